"""Growth where the matrix differs from step to step: the stochastic growth rate, and averages of the rest.

The structure is scaled back to a total of 1 at each step, and the logs of the factors are added (Tuljapurkar 1990).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.tangents import log_of_a_factor
from sweep.kernels.runtime.observers.interface import Moment, Reducer
from sweep.kernels.runtime.observers.low_density import Rarity
from sweep.kernels.runtime.observers.model_checks import share_of_a_conserved_total
from sweep.kernels.runtime.observers.perturbation import first_residuals
from sweep.kernels.runtime.observers.perturbation.control import Control, Grown
from sweep.kernels.runtime.observers.reducers import accumulate

from .rare import MOST_CLASSES, Projected, Rare

Sum = tuple[Any, Any]  # as `accumulate` keeps it


class Extras(NamedTuple):
    """What the results other than the rate need."""

    mean_structure: Sum
    second: jax.Array  # of length 1, and at right angles to the structure. It grows at the second rate.
    second_total: Sum
    # A row for each class: what has become of an individual added to it, relative to the population, averaged over
    # the steps at which it could have been added. So the row's sum is the class's mean reproductive value.
    descendants: jax.Array
    control: Control  # of the structure


class GrowthMemory(NamedTuple):
    residents: State
    structure: jax.Array
    total: Sum  # of the log growth
    has_vanished: jax.Array
    extras: Extras | None
    residuals: State | None  # of the residents
    rarity: Rarity
    share_of_a_total: jax.Array  # that the population began with, if the model conserves one


def _at_right_angles(vector: jax.Array, other: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What is left of a vector without its part along another: as a direction, and as a length."""
    rest = vector - other * ((vector * other).sum() / (other * other).sum())
    length = jnp.sqrt((rest * rest).sum())
    return rest / jnp.where(length > 0, length, 1), length


def _some_direction(structure: jax.Array) -> jax.Array:
    return _at_right_angles(jnp.sin(1 + jnp.arange(len(structure), dtype=float) ** 2), structure)[0]


def _rescaled(rare: Rare, before: jax.Array, numbers: jax.Array, log_scale: jax.Array) -> tuple[Grown, jax.Array]:
    """The structure and the log growth after a step, and the total by which its `numbers` were divided.

    A population that has vanished starts again, and its total is 0.
    """
    total = abs(numbers).sum()
    is_gone = total == 0
    factor = jnp.where(is_gone, 1, total)
    if rare.is_continuous:
        gain = (abs(numbers) - abs(before)).sum()
        log_growth = jnp.where(is_gone, 0, log_scale + log_of_a_factor(factor, gain))
    else:
        log_growth = jnp.log(factor)
    return Grown(jnp.where(is_gone, rare.evenly, numbers / factor), log_growth), total


@dataclass(frozen=True)
class VaryingGrowth(Reducer):
    """Its rates are logs, a step, averaged over the steps after `since`."""

    names: tuple[str, ...]
    classes: int
    since: int
    steps: int
    is_rate_only: bool = False

    label = "growth"
    looks_at_the_state = False
    needs_derivatives = True

    def for_derivatives(self) -> "VaryingGrowth":
        return replace(self, is_rate_only=True)

    @property
    def _individuals(self) -> jax.Array:
        """One of each class, as rows; or none, if the classes are too many."""
        return jnp.eye(self.classes if self.classes <= MOST_CLASSES else 0, self.classes)

    def start(self, now: Moment) -> GrowthMemory:
        rare = Rare(now, self.names)
        zero = jnp.zeros(())
        zeros = jnp.zeros(self.classes)
        extras = Extras(
            mean_structure=(zeros, zeros),
            second=_some_direction(rare.evenly),
            second_total=(zero, zero),
            descendants=0 * self._individuals,
            control=Control.first(rare.evenly),
        )

        def without_it(state: State) -> State:
            return state | {name: jnp.zeros_like(state[name]) for name in self.names}

        return GrowthMemory(
            residents=rare.residents,
            structure=rare.evenly,
            total=(zero, zero),
            has_vanished=jnp.bool_(False),
            extras=None if self.is_rate_only else extras,
            residuals=first_residuals(now.system.model, rare.residents),
            rarity=rare.at_its_own_density(self.steps).rarity,
            share_of_a_total=zero if self.is_rate_only else share_of_a_conserved_total(now, now.state, without_it),
        )

    def _weight_in_a_mean(self, t: jax.Array, is_counted: jax.Array) -> jax.Array:
        """Of step t, in a running mean over the steps after `since`."""
        return jnp.where(is_counted, 1 / jnp.maximum(t - self.since, 1).astype(float), 0)

    def _with_newcomers(self, descendants: jax.Array, t: jax.Array) -> jax.Array:
        """None are added in the last steps, as their descendants would not have time to settle."""
        last = max(self.steps - self.since, (self.since + self.steps + 1) // 2)
        weight = self._weight_in_a_mean(t, (t > self.since) & (t <= last))
        return descendants + weight * (self._individuals - descendants)

    def _later_extras(self, old: Extras, rare: Rare, grown: Projected, first: Grown, total: jax.Array) -> Extras:
        """The rows of `grown` are the structure, the second vector, the control and the descendants."""
        t = rare.now.t
        structure = first.direction
        control, _ = _rescaled(rare, old.control.direction, grown.vectors[2], grown.log_scales[2])
        is_counted = t > self.since
        weight = self._weight_in_a_mean(t, is_counted)
        second, length = _at_right_angles(grown.vectors[1], structure)
        log_length = jnp.log(jnp.maximum(length, jnp.finfo(length.dtype).tiny)) + grown.log_scales[1]
        return Extras(
            mean_structure=accumulate(old.mean_structure, weight * (structure - old.mean_structure[0])),
            second=jnp.where(length > 0, second, _some_direction(structure)),
            second_total=accumulate(old.second_total, jnp.where(is_counted, log_length, 0)),
            descendants=grown.relative_to(grown.log_scales[0])[3:] / jnp.where(total == 0, 1, total),
            control=old.control.after_a_step(first, control, is_counted, rare.is_continuous),
        )

    def update(self, memory: GrowthMemory, now: Moment) -> GrowthMemory:
        rare = Rare(now, self.names, memory.rarity)
        extras = memory.extras
        vectors = memory.structure[None]
        if extras:
            descendants = self._with_newcomers(extras.descendants, now.t)
            vectors = jnp.vstack([vectors, extras.second, extras.control.direction, descendants])
        grown = rare.project(memory.residents, memory.structure, vectors, memory.residuals)

        first, total = _rescaled(rare, memory.structure, grown.vectors[0], grown.log_scales[0])
        is_counted = now.t > self.since
        return GrowthMemory(
            residents=now.watch(grown.residents),
            structure=first.direction,
            total=accumulate(memory.total, jnp.where(is_counted, first.log_growth, 0)),
            has_vanished=memory.has_vanished | ((total == 0) & is_counted),
            extras=self._later_extras(extras, rare, grown, first, total) if extras else None,
            residuals=grown.residuals,
            rarity=memory.rarity,
            share_of_a_total=memory.share_of_a_total,
        )

    def results(self, memory: GrowthMemory, now: Moment) -> dict[str, jax.Array]:
        counted = self.steps - self.since
        rate = jnp.where(memory.has_vanished, -jnp.inf, memory.total[0] / counted)
        extras = memory.extras
        if extras is None:
            return {"rate": rate}
        values = extras.descendants.sum(1) if self.classes <= MOST_CLASSES else jnp.full(self.classes, jnp.nan, float)
        return Rare(now, self.names, memory.rarity).doubts(memory.residents, memory.structure) | {
            "rate": rate,
            "second_rate": extras.second_total[0] / counted,
            "is_second_exact": jnp.bool_(not Rare(now, self.names).is_continuous),
            **extras.control.results(),
            "share_of_a_total": memory.share_of_a_total,
            "stable": extras.mean_structure[0],
            "reproductive_value": values,
        }
