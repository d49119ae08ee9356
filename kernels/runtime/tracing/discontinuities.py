"""Which parameters can move a jump, as T does in `where(N < T, r, -d)`. A derivative does not show that."""

from collections.abc import Callable, Collection, Iterable

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.tracing_rng import draw_p

from .traces import Trace, TracedModel

_JUMPING = ("lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin")
_SMOOTH_DRAWS = ("normal", "uniform", "exponential", "multivariate_normal")
_ONLY_JUDGING = ("event", "outcome", "domain")  # roles whose answers reach no other function


def _jumps(equation: Equation) -> bool:
    """Whether an operation's result jumps as a float changes."""
    if not any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars):
        return False
    if equation.primitive.name == "convert_element_type":
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return equation.primitive.name in _JUMPING


def _jumps_or_counts(equation: Equation) -> bool:
    """A count jumps too, as does a draw that is made by rejecting some tries."""
    return _jumps(equation) or (equation.primitive is draw_p and equation.params["method"] not in _SMOOTH_DRAWS)


def _reaches_a_jump(code: Code, positions: Iterable[int], jumps: Callable[[Equation], bool] = _jumps) -> bool:
    """Whether any of the arguments at these positions may."""
    reached = {code.jaxpr.invars[position] for position in positions}
    for equation in code.jaxpr.eqns:
        operands = [i for i, operand in enumerate(equation.invars) if reached.intersection(jaxprs.variables([operand]))]
        if not operands:
            continue
        reached.update(equation.outvars)
        name = equation.primitive.name
        if jumps(equation):
            return True
        if name.startswith(("custom_jvp", "custom_vjp")):  # whoever wrote it has said what its derivative is
            continue
        for called in jaxprs.inner(equation).values():
            if _reaches_a_jump(called, operands if name == "jit" else range(len(called.jaxpr.invars)), jumps):
                return True
    return False


def _positions(layout: jax.tree_util.PyTreeDef, names: Collection[str]) -> list[int]:
    """Of some parameters among a trace's arguments."""
    params, *_ = jax.tree.unflatten(layout, range(layout.num_leaves))
    return jax.tree.leaves([places for name, places in params.items() if name in names])


def _made_from(trace: Trace, positions: list[int]) -> set[str]:
    depends = jax.tree.unflatten(jax.tree.structure(trace.results), jaxprs.depend_on(trace.code, positions))
    return {name for name, parts in depends.items() if any(jax.tree.leaves(parts))}


def with_what_is_prepared(traced: TracedModel, names: Collection[str]) -> set[str]:
    found = set(names)
    for role, layout, trace in traced.by_role:
        if role == "prepare":
            found |= _made_from(trace, _positions(layout, names))
    return found


def sets_a_threshold(traced: TracedModel, name: str) -> bool:
    """Whether a parameter reaches a jump directly, and not only by way of the state."""
    names = with_what_is_prepared(traced, [name])
    if _move_a_switch_in_history(traced, names):
        return True
    return any(_reaches_a_jump(trace.code, _positions(layout, names)) for _, layout, trace in traced.by_role)


def _move_a_switch_in_history(traced: TracedModel, names: Collection[str]) -> bool:
    """Whether some parameters can change the time at which a switch in `history` is read, as a delay does."""
    traces = traced.by_role
    move_a_delay = any(
        any(jaxprs.depend_on(trace.code, _positions(layout, names)))
        for role, layout, trace in traces
        if role.startswith("delay ")
    )
    for role, layout, trace in traces:
        if role == "history":
            time = [layout.num_leaves - 1] if move_a_delay else []
            return _reaches_a_jump(trace.code, [*_positions(layout, names), *time])
    return False


def move_a_switch(traced: TracedModel, names: Collection[str]) -> bool:
    """Whether some parameters can change the time at which `rates` switch, directly or by way of the state."""
    names = with_what_is_prepared(traced, names)
    if _move_a_switch_in_history(traced, names):
        return True
    for role, layout, trace in traced.by_role:
        if role == "rates":
            _, state, _ = jax.tree.unflatten(layout, range(layout.num_leaves))
            return _reaches_a_jump(trace.code, [*_positions(layout, names), *jax.tree.leaves(state)])
    return False


def may_make_a_run_jump(traced: TracedModel, names: Collection[str]) -> bool:
    """Whether a run can jump as some parameters change, directly or by way of its state."""
    names = with_what_is_prepared(traced, names)
    for role, layout, trace in traced.by_role:
        if role.startswith(_ONLY_JUDGING):
            continue
        _, *others = jax.tree.unflatten(layout, range(layout.num_leaves))
        state = jax.tree.leaves(others[:1])
        if _reaches_a_jump(trace.code, [*_positions(layout, names), *state], _jumps_or_counts):
            return True
    return False


def reads_the_time(traced: TracedModel) -> bool:
    """Whether a step depends on when it is taken."""
    codes = [trace.code for role, _, trace in traced.by_role if role in ("step", "rates", "transitions")]
    return any(any(jaxprs.depend_on(code, [len(code.jaxpr.invars) - 1])) for code in codes)
