"""A run's parameters at each step: from single values, elements of arrays, and tables that all runs share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.elements import locate_param
from sweep.kernels.model import Model, State

from .system import Alteration, Checked, System
from .tracing.traces import TracedModel
from .trees import Array

PREPARE_STEP = np.uint32(2**32 - 1)  # the step in the counter of `prepare`'s draws, which no run reaches
PREPARED_BY = "_prepared_by"  # in a final state, the entry that holds the key of the draws in `prepare`
SITE = "_site"  # a parameter that, where a model has it, gives the index of the one series of counts that a run is for


class SeriesTable(NamedTuple):
    """One parameter's time series, with the axes (case, row, ...). The other fields have the axis (case,)."""

    values: Array
    length: Array  # in rows
    stride: Array | None = None  # steps per row
    repeats: Array | None = None  # whether the series starts again at its end; otherwise its last row holds
    stream: Array | None = None  # if not 0, rows are drawn at random, with this as the second word of the counter

    @property
    def changes(self) -> bool:
        """Whether the table has more than one row, so that the parameter changes with time."""
        return self.values.shape[1] > 1

    def read(self, case: Array | int, t: Any, key: Key) -> jax.Array:
        """Return a case's value at step `t`.

        Each row holds for `stride` steps. Past its end, a series `repeats` or keeps its last row. If its `stream` is
        not 0, it is resampled: the row is drawn at random with the run's `key`.
        """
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


class ParamPerturbation(NamedTuple):
    """Small changes to some parameters, by which derivatives are found. Each array has its parameter's shape."""

    absolute: State  # an amount to add
    relative: State  # a fraction of the parameter's value to add
    at_zero: State  # an amount to add where the value is 0, which no fraction would move

    def applied_to(self, name: str, value: jax.Array) -> jax.Array:
        """Return the value of the parameter `name` plus its absolute and relative changes, and `at_zero` if it is 0.

        A parameter that has no perturbation is returned unchanged.
        """
        if name not in self.absolute:
            return value
        return value + (
            self.absolute[name] + value * self.relative[name] + jnp.where(value == 0, self.at_zero[name], 0)
        )


def zero_perturbation(model: Model, names: set[str], dtype: np.dtype | str) -> ParamPerturbation:
    """Return a perturbation of zero for each named parameter."""
    return ParamPerturbation(
        *({name: np.zeros(model.params[name].shape, dtype) for name in names} for _ in ParamPerturbation._fields)
    )


class ParamSupply(NamedTuple):
    """The sources of one run's parameter values."""

    given: State  # by parameter or element. For one with a table of several cases, the index of the run's case.
    tables: dict[str, SeriesTable]
    key: Any = None  # the run's random key, for resampled series
    perturbation: ParamPerturbation | None = None

    def values(self, model: Model, t: ArrayLike) -> State:
        """Return every parameter's value at step `t`, with separately given elements and any perturbation applied."""
        by_key = self.given | {
            name: table.read(self.given.get(name, 0), t, self.key) for name, table in self.tables.items()
        }
        by_name = {name: value for name, value in by_key.items() if name in model.params}
        for element in sorted(set(by_key) - set(by_name)):
            name, at = locate_param(model, element)
            is_element = np.zeros(model.params[name].shape, bool)
            is_element[at] = True
            by_name[name] = jnp.where(is_element, by_key[element], by_name[name])
        if self.perturbation is None:
            return by_name
        return {name: self.perturbation.applied_to(name, value) for name, value in by_name.items()}


def prepare(traced: TracedModel, supply: ParamSupply, rng: Callable[[], Rng | Means]) -> Checked:
    """Run the model's `prepare` on the parameters at time 0."""
    return System(traced, supply.values(traced.model, 0)).prepare(rng())


def bind_params(
    traced: TracedModel, supply: ParamSupply, rng: Callable[[], Rng | Means], prepared: Checked | None = None
) -> System:
    """Combine a traced model with one run's parameters, and return the `System` at time 0.

    `rng()` gives `prepare` its draws, the same each time. If `prepare` reads a parameter that changes with time, it is
    run again at each step. Otherwise its result is `prepared`, if the caller has that already.
    """
    changing = [locate_param(traced.model, name).name for name, table in supply.tables.items() if table.changes]
    prepared_once = prepare(traced, supply, rng) if prepared is None else prepared

    def perturbed(perturbation: ParamPerturbation) -> System:
        return bind_params(traced, supply._replace(perturbation=perturbation), rng)

    def system_at(t: ArrayLike, alter: Alteration | None = None) -> System:
        values = supply.values(traced.model, t)
        unprepared = System(traced, alter(values) if alter else values)
        derived, fault = unprepared.prepare(rng()) if any(map(unprepared.prepares_from, changing)) else prepared_once
        later = system_at if changing else None
        return System(traced, unprepared.values | derived, fault, time_varying=later, perturbed=perturbed)

    return system_at(0)
