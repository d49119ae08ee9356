"""How a model's outputs and state variables depend on the counts of its transitions."""

from collections.abc import Collection, Iterable
from typing import TypeVar

import jax

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Variable

from .discontinuities import with_prepared_dependents
from .linearity import Degree, degrees_in
from .traces import Trace, TracedModel

T = TypeVar("T")

_SHIFTS = ("slice", "dynamic_slice", "gather")  # these may move an array's elements along, as a queue does


def _trace_with_positions(traced: TracedModel, role: str) -> tuple[Trace, State, State] | None:
    """Return the trace with this role, and the argument positions of its parameters and its state, by name.

    None if no function with the role has been traced.
    """
    for trace_role, treedef, trace in traced.by_role:
        if trace_role == role:
            params, state, *_ = jax.tree.unflatten(treedef, range(treedef.num_leaves))
            return trace, params, state
    return None


def _positions(positions_by_name: State, names: Iterable[str]) -> list[int]:
    """List the argument positions of all the arrays under these names."""
    return jax.tree.leaves([positions_by_name.get(name) for name in names])


def _group_by_result(trace: Trace, values: list[T]) -> dict[str, list[T]]:
    """Group a list that has one entry for each of a trace's result arrays by the name of the result."""
    tree = jax.tree.unflatten(jax.tree.structure(trace.results), values)
    return {name: jax.tree.leaves(parts) for name, parts in tree.items()}


def _containing_key(observed: str, values: State) -> str:
    """Return the key of `values` that holds an observed quantity, which may be an element or a part of a container."""
    name = observed.partition("[")[0]
    if name in values:
        return name
    nested = [key for key, value in values.items() if not jax.tree_util.all_leaves([value])]
    return next((key for key in nested if name.startswith(f"{key}_")), name)


def _reads(trace: Trace, observed: str, positions: list[int]) -> bool:
    """Test whether an observed result of a trace may depend on the arguments at these positions."""
    depends = _group_by_result(trace, jaxprs.results_depend_on(trace.code, positions))
    return any(depends[_containing_key(observed, trace.results)])


def _outputs_trace_for(traced: TracedModel, observed: str) -> tuple[Trace, State, State] | None:
    """Return `_trace_with_positions` for the model's `outputs` if that makes the observed quantity, or else None."""
    found = _trace_with_positions(traced, "outputs")
    return found if found and _containing_key(observed, found[0].results) in found[0].results else None


def degree_in_counts(traced: TracedModel, observed: str) -> Degree | None:
    """Return whether an output is constant, linear or nonlinear in the counts. None if `outputs` does not make it."""
    if not (found := _outputs_trace_for(traced, observed)):
        return None
    trace, _, state = found
    degrees = degrees_in(trace.code, _positions(state, traced.model._counts))
    return max(_group_by_result(trace, degrees)[_containing_key(observed, trace.results)])


def variables_read_by(traced: TracedModel, observed: str) -> set[str]:
    """Return the names of the state variables and counts that an output is made from."""
    if found := _outputs_trace_for(traced, observed):
        trace, _, state = found
        return {name for name in state if _reads(trace, observed, _positions(state, [name]))}
    step = _trace_with_positions(traced, "step")
    return {_containing_key(observed, step[2] if step else {})}


def params_read_by(traced: TracedModel, observed: str, among: Collection[str]) -> set[str]:
    """Return the parameters in `among` that an output reads, directly or by way of `prepare`."""
    if not (found := _outputs_trace_for(traced, observed)):
        return set()
    trace, params, _ = found
    return {
        name for name in among if _reads(trace, observed, _positions(params, with_prepared_dependents(traced, [name])))
    }


def reads_a_count(traced: TracedModel, observed: str) -> bool:
    """Test whether an output, or an element of one, is a transition's `count` or is made from one."""
    return not variables_read_by(traced, observed).isdisjoint(traced.model._counts)


def _is_carried_over(code: Code, argument: Variable, result: Variable) -> bool:
    """Test whether a result depends on an argument by operations that do not shift the argument's elements."""
    reached = {argument}
    for equation in code.jaxpr.eqns:
        may_shift = equation.primitive.name in _SHIFTS or is_roll(equation)
        if not may_shift and reached.intersection(jaxprs.variables(equation.invars)):
            reached.update(equation.outvars)
    return not reached.isdisjoint(jaxprs.variables([result]))


def possible_flows(traced: TracedModel) -> set[str]:
    """Return the state variables that may be flows: amounts per step, such as new cases, as counts are.

    These are the variables that `step` sets anew from counts, at once or after a lag. One that builds on its own last
    value is a stock or a running total, and is not among them.
    """
    if not (found := _trace_with_positions(traced, "step")):
        return set()
    trace, _, state = found
    counts = set(traced.model._counts)
    fed_by_counts = set(counts)
    for _ in state:  # no chain of variables is longer
        depends = _group_by_result(trace, jaxprs.results_depend_on(trace.code, _positions(state, fed_by_counts)))
        fed_by_counts |= {name for name, parts in depends.items() if any(parts)}

    jaxpr = trace.code.jaxpr
    results = _group_by_result(trace, list(range(len(jaxpr.outvars))))

    def is_a_stock(name: str) -> bool:
        pairs = zip(_positions(state, [name]), results[name], strict=True)
        return all(_is_carried_over(trace.code, jaxpr.invars[old], jaxpr.outvars[new]) for old, new in pairs)

    return {name for name in fed_by_counts - counts if not is_a_stock(name)}
