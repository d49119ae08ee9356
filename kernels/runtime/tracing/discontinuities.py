"""Finding the parameters that can move a discontinuity, as T does in `where(N < T, r, -d)`. Derivatives miss those."""

from collections.abc import Callable, Collection, Iterable

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.tracing_rng import draw_p

from .traces import Trace, TracedModel

_DISCONTINUOUS = ("lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin")
_SMOOTH_DRAWS = ("normal", "uniform", "exponential", "multivariate_normal")
_CONDITION_ROLES = ("event", "outcome", "domain")  # roles whose answers reach no other function


def is_discontinuous(equation: Equation) -> bool:
    """Test whether an operation is discontinuous in a float operand, as `<` and rounding are. `==` is not counted."""
    if not any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars):
        return False
    if equation.primitive.name == "convert_element_type":
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return equation.primitive.name in _DISCONTINUOUS


def decides(equation: Equation) -> bool:
    """Test whether an operation compares or rounds."""
    name = equation.primitive.name
    is_made_boolean = name == "convert_element_type" and equation.outvars[0].aval.dtype == jnp.bool_
    return is_discontinuous(equation) or is_made_boolean or name in ("eq", "ne")


def _is_discontinuous_with_draws(equation: Equation) -> bool:
    """Test whether an operation is discontinuous, or is a draw that is: a count, or one made by rejection sampling."""
    is_discontinuous_draw = equation.primitive is draw_p and equation.params["method"] not in _SMOOTH_DRAWS
    return is_discontinuous(equation) or is_discontinuous_draw


def reaches_discontinuity(
    code: Code, positions: Iterable[int], counts: Callable[[Equation], bool] = is_discontinuous
) -> bool:
    """Test whether an argument at any of these positions may reach an operation that `counts` as a discontinuity.

    A function with a custom derivative rule is not looked into.
    """
    reached = {code.jaxpr.invars[position] for position in positions}
    for equation in code.jaxpr.eqns:
        operands = [i for i, operand in enumerate(equation.invars) if reached.intersection(jaxprs.variables([operand]))]
        if not operands:
            continue
        reached.update(equation.outvars)
        name = equation.primitive.name
        if counts(equation):
            return True
        if name.startswith(("custom_jvp", "custom_vjp")):  # whoever wrote it has said what its derivative is
            continue
        for called in jaxprs.sub_jaxprs(equation).values():
            if reaches_discontinuity(called, operands if name == "jit" else range(len(called.jaxpr.invars)), counts):
                return True
    return False


def _param_positions(treedef: jax.tree_util.PyTreeDef, names: Collection[str]) -> list[int]:
    """List the positions of the named parameters among a trace's arguments."""
    params, *_ = jax.tree.unflatten(treedef, range(treedef.num_leaves))
    return jax.tree.leaves([positions for name, positions in params.items() if name in names])


def _dependent_results(trace: Trace, positions: list[int]) -> set[str]:
    """Return the names of a trace's results that may depend on the arguments at these positions."""
    depends = jax.tree.unflatten(jax.tree.structure(trace.results), jaxprs.results_depend_on(trace.code, positions))
    return {name for name, parts in depends.items() if any(jax.tree.leaves(parts))}


def with_prepared_dependents(traced: TracedModel, names: Collection[str]) -> set[str]:
    """Return the names of some parameters, together with those of the values that `prepare` derives from them."""
    dependents = set(names)
    for role, treedef, trace in traced.by_role:
        if role == "prepare":
            dependents |= _dependent_results(trace, _param_positions(treedef, names))
    return dependents


def sets_a_threshold(traced: TracedModel, name: str) -> bool:
    """Test whether a parameter reaches a discontinuity directly, and not only by way of the state.

    A delay counts too, if it shifts the time at which a switch in the model's `history` is read.
    """
    names = with_prepared_dependents(traced, [name])
    if _can_move_a_switch_in_history(traced, names):
        return True
    return any(
        reaches_discontinuity(trace.code, _param_positions(treedef, names)) for _, treedef, trace in traced.by_role
    )


def _can_move_a_switch_in_history(traced: TracedModel, names: Collection[str]) -> bool:
    """Test whether some parameters can move a discontinuity in `history`, the model's state before time 0.

    They can do so directly, or by changing a delay and so the time at which `history` is read.
    """
    traces = traced.by_role
    can_move_a_delay = any(
        any(jaxprs.results_depend_on(trace.code, _param_positions(treedef, names)))
        for role, treedef, trace in traces
        if role.startswith("delay ")
    )
    for role, treedef, trace in traces:
        if role == "history":
            time = [treedef.num_leaves - 1] if can_move_a_delay else []
            return reaches_discontinuity(trace.code, [*_param_positions(treedef, names), *time])
    return False


def can_move_a_switch(traced: TracedModel, names: Collection[str]) -> bool:
    """Test whether some parameters can change the time at which `rates` switch, directly or by way of the state.

    Any switch on the state counts, whichever the parameters. So does one that they can move in `history`.
    """
    names = with_prepared_dependents(traced, names)
    if _can_move_a_switch_in_history(traced, names):
        return True
    for role, treedef, trace in traced.by_role:
        if role == "rates":
            _, state, _ = jax.tree.unflatten(treedef, range(treedef.num_leaves))
            return reaches_discontinuity(trace.code, [*_param_positions(treedef, names), *jax.tree.leaves(state)])
    return False


def may_make_a_run_jump(traced: TracedModel, names: Collection[str]) -> bool:
    """Test whether a run can be discontinuous in some parameters, directly or by way of its state.

    Any discontinuity that the state reaches counts, whichever the parameters, and discrete draws are among those.
    Events, outcomes and `domain` are left out.
    """
    names = with_prepared_dependents(traced, names)
    for role, treedef, trace in traced.by_role:
        if role.startswith(_CONDITION_ROLES):
            continue
        _, *others = jax.tree.unflatten(treedef, range(treedef.num_leaves))
        state = jax.tree.leaves(others[:1])
        if reaches_discontinuity(trace.code, [*_param_positions(treedef, names), *state], _is_discontinuous_with_draws):
            return True
    return False
