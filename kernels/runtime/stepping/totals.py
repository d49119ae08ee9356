"""Running totals of the counts of transitions, for censuses that are several steps apart.

An output that is linear in the counts weighs each step's counts as in that step, since its weights may change with a
series or with the state. Its constant term is that of the census alone. Any other output is given the total counts.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import Model, State
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.contract import counts_in
from sweep.kernels.runtime.tracing.counts import degree_in_counts
from sweep.kernels.runtime.tracing.linearity import Degree

Reader = Callable[[State, str], jax.Array]  # gives the value of an observed variable in a state


class Total(NamedTuple):
    """The running total of one observed variable since its last census. Only one of the fields is in use."""

    counts: State  # for a non-linear output: the total of each count of transitions
    earlier: jax.Array | None = None  # for a linear output: what the counts added to it in earlier steps

    def value(self, read: Reader, state: State, name: str) -> jax.Array:
        """The observed variable's value at a census, with the totals included."""
        return read(state | self.counts, name) if self.earlier is None else read(state, name) + self.earlier


Totals = tuple[Total, ...]  # for each observed variable, since each has censuses of its own


def initial_totals(system: System, state: State, names: Sequence[str], are_outputs: bool = True) -> Totals:
    """The totals at time 0. `are_outputs` is false if the names are of state variables."""
    model = system.model
    if are_outputs and model.outputs:
        system.trace_outputs(model.outputs, state)  # for `degree_in_counts` to read
    are_linear = [are_outputs and degree_in_counts(system.traced, name) == Degree.linear for name in names]
    return tuple(Total({}, jnp.zeros(())) if is_linear else Total(counts_in(model, state)) for is_linear in are_linear)


def next_totals(
    model: Model,
    totals: Totals,
    names: Sequence[str],
    adds: Sequence[jax.Array],
    read_before: Reader,
    before: State,
    after: State,
) -> Totals:
    """The totals after a step from `before` to `after`. `adds` says which totals continue; the others restart."""
    with_no_counts = before | jax.tree.map(jnp.zeros_like, counts_in(model, before))

    def next_total(total: Total, name: str, continues: jax.Array) -> Total:
        if total.earlier is None:
            return Total(
                {count: after[count] + jnp.where(continues, so_far, 0) for count, so_far in total.counts.items()}
            )
        added = read_before(before, name) - read_before(with_no_counts, name)
        return Total({}, jnp.where(continues, total.earlier + added, 0))

    return tuple(next_total(*arguments) for arguments in zip(totals, names, adds, strict=True))
