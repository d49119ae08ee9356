"""A run's parameters at each step: from single values, elements of arrays, and tables that all runs share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.threefry import threefry
from sweep.kernels.elements import locate_param
from sweep.kernels.model import Model, State

from .system import Alteration, Checked, System
from .tracing.traces import TracedModel

PREPARING = np.uint32(2**32 - 1)  # the step in the counter of `prepare`'s draws, which no run reaches


class SeriesTable(NamedTuple):
    """One parameter's values, with the axes (case, row, ...). The other fields lie along the cases."""

    values: Any
    length: Any
    stride: Any = None  # steps a row
    repeats: Any = None  # whether it starts again at its end; otherwise its last row holds
    stream: Any = None  # if not 0, rows are drawn at random, with this place in the counter

    @property
    def changes(self) -> bool:
        return self.values.shape[1] > 1

    def read(self, case: Any, t: Any, key: Any) -> jax.Array:
        """A case's value at a step. The run's `key` picks the row of a series that is resampled."""
        length = self.length[case]
        elapsed = t if self.stride is None else t // self.stride[case]  # in rows
        row = elapsed
        if self.repeats is not None:
            row = jnp.where(self.repeats[case], elapsed % length, elapsed)
        row = jnp.minimum(row, length - 1)
        if self.stream is not None:
            word, _ = threefry(key, (jnp.asarray(elapsed).astype(jnp.uint32), self.stream[case]))
            drawn = (word % length.astype(jnp.uint32)).astype(jnp.int32)
            row = jnp.where(self.stream[case] > 0, drawn, row)
        return jnp.asarray(self.values)[case, row if self.changes else 0]


class Nudges(NamedTuple):
    """Small changes to some parameters, by which derivatives are found. Each is an array of its parameter's shape."""

    added: State
    shares: State  # of its own value, added
    at_zero: State  # added where the value is 0, which no share would move

    def applied_to(self, name: str, value: jax.Array) -> jax.Array:
        if name not in self.added:
            return value
        return value + (self.added[name] + value * self.shares[name] + jnp.where(value == 0, self.at_zero[name], 0))


def no_nudges(model: Model, names: set[str], dtype: np.dtype | str) -> Nudges:
    return Nudges(*({name: np.zeros(model.params[name].shape, dtype) for name in names} for _ in Nudges._fields))


class Supply(NamedTuple):
    given: State  # by parameter or element. For one with a table of several cases, the run's case.
    tables: dict[str, SeriesTable]
    key: Any = None
    nudges: Nudges | None = None

    def values(self, model: Model, t: Any) -> State:
        """Each parameter whole, with any elements that are given by themselves put in their places."""
        found = self.given | {
            name: table.read(self.given.get(name, 0), t, self.key) for name, table in self.tables.items()
        }
        whole = {name: value for name, value in found.items() if name in model.params}
        for element in sorted(set(found) - set(whole)):
            name, at = locate_param(model, element)
            is_there = np.zeros(model.params[name].shape, bool)
            is_there[at] = True
            whole[name] = jnp.where(is_there, found[element], whole[name])
        if self.nudges is None:
            return whole
        return {name: self.nudges.applied_to(name, value) for name, value in whole.items()}


def prepare(traced: TracedModel, supply: Supply, rng: Callable[[], Any]) -> Checked:
    """What the model makes from its parameters before the loop."""
    return System(traced, supply.values(traced.model, 0)).prepare(rng())


def bind(traced: TracedModel, supply: Supply, rng: Callable[[], Any], prepared: Checked | None = None) -> System:
    """A run's system at time 0. `rng()` gives `prepare` its draws, the same each time.

    If `prepare` reads a parameter that changes with time, it is done again at each step.
    """
    changing = [locate_param(traced.model, name).name for name, table in supply.tables.items() if table.changes]
    once = prepare(traced, supply, rng) if prepared is None else prepared

    def nudged(nudges: Nudges) -> System:
        return bind(traced, supply._replace(nudges=nudges), rng)

    def at(t: Any, alter: Alteration | None = None) -> System:
        values = supply.values(traced.model, t)
        bare = System(traced, alter(values) if alter else values)
        made, fault = bare.prepare(rng()) if any(map(bare.prepares_from, changing)) else once
        return System(traced, bare.values | made, fault, later=at if changing else None, nudged=nudged)

    return at(0)
