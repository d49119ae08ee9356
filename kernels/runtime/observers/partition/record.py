"""The record of the community without the invader, and the states and parameters that a scenario builds from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree

from .scenarios import AT_MEAN


class Record(NamedTuple):
    """The community's history without the invader. Steps lie along the first axis, counted from 0."""

    starts: State  # the state at the start of each step
    before_map: State  # the state that the model's `step` was given, after any continuous phase
    params: State  # the parameters that the partition names
    means: State  # the time mean of each named variable or parameter, over the steps that count; no axis of steps


def row_of(series: Tree, row: ArrayLike) -> Tree:
    """One step's entry of each array in a record."""
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, row, keepdims=False), series)


def mean_after(since: int, series: jax.Array) -> jax.Array:
    """The mean along the first axis, from row `since` on. A second pass removes the rounding error of a long sum."""
    rough = series[since:].mean(0)
    return rough + (series[since:] - rough).mean(0)


@dataclass(frozen=True)
class AppliedScenario:
    """One scenario applied to a record. `orders` gives each quantity a row of `Scenarios.orders`, or `AT_MEAN`."""

    system: System
    record: Record
    quantities: list[Selection]
    orders: jax.Array

    def _altered(self, values: State, names: State, sources: list[State]) -> State:
        """Replace each quantity among `names` by its mean, or by its value in its own source."""
        values = dict(values)
        for quantity, order, source in zip(self.quantities, self.orders, sources, strict=True):
            for name in sorted(quantity.masks.keys() & names.keys()):
                taken = jnp.where(order == AT_MEAN, self.record.means[name], source[name])
                values[name] = jnp.where(quantity.masks[name], taken, values[name])
        return values

    def state(self, unaltered: State, sources: list[State]) -> State:
        """The state in which each quantity is at its mean, or has its value in its own entry of `sources`."""
        return self._altered(unaltered, unaltered, sources)

    def system_at(self, row: jax.Array, own_rows: list[jax.Array]) -> System:
        """The system of one step, in which each listed parameter is at its mean, or is read from its own row."""
        sources = [row_of(self.record.params, own_row) for own_row in own_rows]
        system = self.system.at(row, lambda values: self._altered(values, self.record.params, sources))
        return replace(system, time_varying=None, is_one_sided=True)
