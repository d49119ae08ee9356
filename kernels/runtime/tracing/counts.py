"""How a model's outputs and state variables depend on the counts of its transitions."""

from collections.abc import Collection, Iterable
from typing import Any

import jax

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Variable

from .discontinuities import with_what_is_prepared
from .linearity import Degree, degrees_in
from .traces import Trace, TracedModel

_SHIFTS = ("slice", "dynamic_slice", "gather")  # which may move an array's elements along, as a queue does


def _function(traced: TracedModel, role: str) -> tuple[Trace, State, State] | None:
    """A function's trace, with the positions of the parameters and the state variables among its arguments."""
    for own_role, layout, trace in traced.by_role:
        if own_role == role:
            params, state, *_ = jax.tree.unflatten(layout, range(layout.num_leaves))
            return trace, params, state
    return None


def _positions(places: State, names: Iterable[str]) -> list[int]:
    return jax.tree.leaves([places.get(name) for name in names])


def _by_result(trace: Trace, values: list[Any]) -> dict[str, list[Any]]:
    """Group a value for each of a trace's arrays by the name of its result."""
    tree = jax.tree.unflatten(jax.tree.structure(trace.results), values)
    return {name: jax.tree.leaves(parts) for name, parts in tree.items()}


def _owner(observed: str, values: State) -> str:
    """The key under which to find what is observed, which may be an element, or a part of a list or a dict."""
    name = observed.partition("[")[0]
    if name in values:
        return name
    nested = [key for key, value in values.items() if not jax.tree_util.all_leaves([value])]
    return next((key for key in nested if name.startswith(f"{key}_")), name)


def _reads(trace: Trace, observed: str, positions: list[int]) -> bool:
    return any(_by_result(trace, jaxprs.depend_on(trace.code, positions))[_owner(observed, trace.results)])


def _outputs_with(traced: TracedModel, observed: str) -> tuple[Trace, State, State] | None:
    """The function `outputs`, if it makes what is observed."""
    found = _function(traced, "outputs")
    return found if found and _owner(observed, found[0].results) in found[0].results else None


def degree_in_counts(traced: TracedModel, observed: str) -> Degree | None:
    """The degree of an output in the counts of transitions. None if `outputs` does not make it."""
    if not (found := _outputs_with(traced, observed)):
        return None
    trace, _, state = found
    degrees = degrees_in(trace.code, _positions(state, traced.model._counts))
    return max(_by_result(trace, degrees)[_owner(observed, trace.results)])


def variables_behind(traced: TracedModel, observed: str) -> set[str]:
    """The state variables and counts that an output is made from."""
    if found := _outputs_with(traced, observed):
        trace, _, state = found
        return {name for name in state if _reads(trace, observed, _positions(state, [name]))}
    step = _function(traced, "step")
    return {_owner(observed, step[2] if step else {})}


def params_behind(traced: TracedModel, observed: str, among: Collection[str]) -> set[str]:
    """Those of some parameters that an output reads, directly or by way of `prepare`."""
    if not (found := _outputs_with(traced, observed)):
        return set()
    trace, params, _ = found
    return {
        name for name in among if _reads(trace, observed, _positions(params, with_what_is_prepared(traced, [name])))
    }


def reads_a_count(traced: TracedModel, observed: str) -> bool:
    """Whether an output, or an element of one, is a transition's `count` or is made from one."""
    return not variables_behind(traced, observed).isdisjoint(traced.model._counts)


def _is_carried_over(code: Code, argument: Variable, result: Variable) -> bool:
    """Whether a result is made from an argument whose elements stay in their places."""
    reached = {argument}
    for equation in code.jaxpr.eqns:
        may_shift = equation.primitive.name in _SHIFTS or is_roll(equation)
        if not may_shift and reached.intersection(jaxprs.variables(equation.invars)):
            reached.update(equation.outvars)
    return not reached.isdisjoint(jaxprs.variables([result]))


def possible_flows(traced: TracedModel) -> set[str]:
    """The state variables that `step` sets anew from counts, at once or after a lag, and which may so be counts too.

    A variable that builds on its own last value is a stock or a running total, and is not among them.
    """
    if not (found := _function(traced, "step")):
        return set()
    trace, _, state = found
    counts = set(traced.model._counts)
    fed = set(counts)
    for _ in state:  # no chain of variables is longer
        depends = _by_result(trace, jaxprs.depend_on(trace.code, _positions(state, fed)))
        fed |= {name for name, parts in depends.items() if any(parts)}

    jaxpr = trace.code.jaxpr
    results = _by_result(trace, list(range(len(jaxpr.outvars))))

    def is_a_stock(name: str) -> bool:
        pairs = zip(_positions(state, [name]), results[name], strict=True)
        return all(_is_carried_over(trace.code, jaxpr.invars[old], jaxpr.outvars[new]) for old, new in pairs)

    return {name for name in fed - counts if not is_a_stock(name)}
