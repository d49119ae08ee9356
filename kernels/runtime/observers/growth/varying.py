"""Growth where the matrix differs from step to step: the stochastic growth rate, and averages of the rest.

The structure is scaled back to a total of 1 at each step, and the logs of the factors are added (Tuljapurkar 1990).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.tangents import accurate_log
from sweep.kernels.runtime.observers.interface import Moment, Reducer
from sweep.kernels.runtime.observers.low_density import LowDensity
from sweep.kernels.runtime.observers.model_checks import fraction_of_conserved_total
from sweep.kernels.runtime.observers.perturbation import initial_residuals
from sweep.kernels.runtime.observers.perturbation.control import Control, PerturbationStep
from sweep.kernels.runtime.observers.reducers import KahanSum, accumulate

from .rare import MAX_CLASSES, Projected, RarePopulation


class Extras(NamedTuple):
    """The part of the memory that serves results other than the growth rate."""

    mean_structure: KahanSum
    second: jax.Array  # a unit vector orthogonal to the structure, which grows at the second rate
    second_total: KahanSum
    # A row for each class: what has become of an individual added to it, relative to the population, averaged over
    # the steps at which it could have been added. So the row's sum is the class's mean reproductive value.
    descendants: jax.Array
    control: Control  # a control for the structure, which detects underflow


class GrowthMemory(NamedTuple):
    """What `VaryingGrowth` carries from step to step."""

    residents: State
    structure: jax.Array
    total: KahanSum  # of the log growth
    has_vanished: jax.Array
    extras: Extras | None
    residuals: State | None  # the rounding errors in the residents, which a solver carries forward
    low_density: LowDensity
    conserved_fraction: jax.Array  # the population's initial fraction of a total that the model conserves, if any


def _orthogonalise(vector: jax.Array, other: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The part of a vector that is orthogonal to another, as a unit vector and a length."""
    rest = vector - other * ((vector * other).sum() / (other * other).sum())
    length = jnp.sqrt((rest * rest).sum())
    return rest / jnp.where(length > 0, length, 1), length


def _orthogonal_direction(structure: jax.Array) -> jax.Array:
    """An arbitrary unit vector that is orthogonal to the structure."""
    return _orthogonalise(jnp.sin(1 + jnp.arange(len(structure), dtype=float) ** 2), structure)[0]


def _rescaled(
    rare: RarePopulation, before: jax.Array, numbers: jax.Array, log_scale: jax.Array
) -> tuple[PerturbationStep, jax.Array]:
    """The structure and the log growth after a step, and the total by which its `numbers` were divided.

    A population that has vanished starts again, and its total is 0.
    """
    total = abs(numbers).sum()
    is_gone = total == 0
    factor = jnp.where(is_gone, 1, total)
    if rare.is_continuous:
        gain = (abs(numbers) - abs(before)).sum()
        log_growth = jnp.where(is_gone, 0, log_scale + accurate_log(factor, gain))
    else:
        log_growth = jnp.log(factor)
    return PerturbationStep(jnp.where(is_gone, rare.uniform_structure, numbers / factor), log_growth), total


@dataclass(frozen=True)
class VaryingGrowth(Reducer):
    """The observer `growth` for a changing matrix. Its rates are log growth per step, averaged after `since`."""

    names: tuple[str, ...]
    classes: int
    since: int
    steps: int  # the last that counts
    is_rate_only: bool = False
    until: int | None = None

    label = "growth"
    reads_run_state = False
    needs_derivatives = True

    def for_derivatives(self) -> "VaryingGrowth":
        return replace(self, is_rate_only=True)

    @property
    def _individuals(self) -> jax.Array:
        """One individual of each class, as the rows of an identity matrix.

        The matrix has no rows if there are more than `MAX_CLASSES` classes.
        """
        return jnp.eye(self.classes if self.classes <= MAX_CLASSES else 0, self.classes)

    def start(self, now: Moment) -> GrowthMemory:
        rare = RarePopulation(now, self.names)
        zero = jnp.zeros(())
        zeros = jnp.zeros(self.classes)
        extras = Extras(
            mean_structure=(zeros, zeros),
            second=_orthogonal_direction(rare.uniform_structure),
            second_total=(zero, zero),
            descendants=0 * self._individuals,
            control=Control.initial(rare.uniform_structure),
        )

        def without_population(state: State) -> State:
            return state | {name: jnp.zeros_like(state[name]) for name in self.names}

        return GrowthMemory(
            residents=rare.residents,
            structure=rare.uniform_structure,
            total=(zero, zero),
            has_vanished=jnp.bool_(False),
            extras=None if self.is_rate_only else extras,
            residuals=initial_residuals(now.system.model, rare.residents),
            low_density=rare.with_low_density(self.steps).low_density,
            conserved_fraction=zero
            if self.is_rate_only
            else fraction_of_conserved_total(now, now.state, without_population),
        )

    def _running_mean_weight(self, t: jax.Array, is_counted: jax.Array) -> jax.Array:
        """The weight of step t in a running mean over the steps after `since`."""
        return jnp.where(is_counted, 1 / jnp.maximum(t - self.since, 1).astype(float), 0)

    def _with_newcomers(self, descendants: jax.Array, t: jax.Array) -> jax.Array:
        """Average a new individual of each class into `descendants`.

        None is added in the last steps, as its descendants would not have time to reach the stable structure.
        """
        last = max(self.steps - self.since, (self.since + self.steps + 1) // 2)
        weight = self._running_mean_weight(t, (t > self.since) & (t <= last))
        return descendants + weight * (self._individuals - descendants)

    def _update_extras(
        self, old: Extras, rare: RarePopulation, grown: Projected, first: PerturbationStep, total: jax.Array
    ) -> Extras:
        """The extras after a step. The rows of `grown` are the structure, second vector, control and descendants."""
        t = rare.now.t
        structure = first.direction
        control, _ = _rescaled(rare, old.control.direction, grown.vectors[2], grown.log_scales[2])
        is_counted = t > self.since
        weight = self._running_mean_weight(t, is_counted)
        second, length = _orthogonalise(grown.vectors[1], structure)
        log_length = jnp.log(jnp.maximum(length, jnp.finfo(length.dtype).tiny)) + grown.log_scales[1]
        return Extras(
            mean_structure=accumulate(old.mean_structure, weight * (structure - old.mean_structure[0])),
            second=jnp.where(length > 0, second, _orthogonal_direction(structure)),
            second_total=accumulate(old.second_total, jnp.where(is_counted, log_length, 0)),
            descendants=grown.relative_to(grown.log_scales[0])[3:] / jnp.where(total == 0, 1, total),
            control=old.control.updated(first, control, is_counted, rare.is_continuous),
        )

    def update(self, memory: GrowthMemory, now: Moment) -> GrowthMemory:
        rare = RarePopulation(now, self.names, memory.low_density)
        extras = memory.extras
        vectors = memory.structure[None]
        if extras:
            descendants = self._with_newcomers(extras.descendants, now.t)
            vectors = jnp.vstack([vectors, extras.second, extras.control.direction, descendants])
        grown = rare.project(memory.residents, memory.structure, vectors, memory.residuals)

        first, total = _rescaled(rare, memory.structure, grown.vectors[0], grown.log_scales[0])
        is_counted = now.t > self.since
        return GrowthMemory(
            residents=now.collector(grown.residents),
            structure=first.direction,
            total=accumulate(memory.total, jnp.where(is_counted, first.log_growth, 0)),
            has_vanished=memory.has_vanished | ((total == 0) & is_counted),
            extras=self._update_extras(extras, rare, grown, first, total) if extras else None,
            residuals=grown.residuals,
            low_density=memory.low_density,
            conserved_fraction=memory.conserved_fraction,
        )

    def results(self, memory: GrowthMemory, now: Moment) -> dict[str, jax.Array]:
        counted = self.steps - self.since
        rate = jnp.where(memory.has_vanished, -jnp.inf, memory.total[0] / counted)
        extras = memory.extras
        if extras is None:
            return {"rate": rate}
        values = extras.descendants.sum(1) if self.classes <= MAX_CLASSES else jnp.full(self.classes, jnp.nan, float)
        return RarePopulation(now, self.names, memory.low_density).diagnostics(memory.residents, memory.structure) | {
            "rate": rate,
            "second_rate": extras.second_total[0] / counted,
            "is_second_exact": jnp.bool_(not RarePopulation(now, self.names).is_continuous),
            **extras.control.results(),
            "share_of_a_total": memory.conserved_fraction,
            "stable": extras.mean_structure[0],
            "reproductive_value": values,
        }
