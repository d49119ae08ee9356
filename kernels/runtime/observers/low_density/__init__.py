"""Finding the density at which a population is rare, in the model's own units.

Growth when rare is a limit as the density falls. The derivative at zero is that limit only for a smooth model, and not
where births depend on the ratio of two sexes. Nor will any one small density do for all units. So the model's functions
are differentiated at a ladder of densities, and one is chosen at which the result has stopped changing.

A guard against dividing by zero, as in `f * m / (f + m + 1e-9)`, has the form of an Allee effect, and only its size
tells it from one. The limit that its author means is on the plateau between the guard and density dependence. But
`n / (n + 1e-9)` would be 1 without its constant, so that is taken at its word: a guard is for a ratio of classes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics import Dynamics, Turn, reads_the_time
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.smoothness import is_smooth_everywhere
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import fill_nones, tree_max

from .ladder import (
    Ladder,
    Plateau,
    difference,
    ladder_of_densities,
    least_scale,
    rounding,
    usual_density,
    usual_for_ratios,
    with_room_for,
)

__all__ = ["Probe", "Rarity", "has_a_varying_environment", "usual_density"]

# Guards are written as 1e-6 or less, whatever the units. Nothing else tells them from an Allee effect.
_GREATEST_GUARD = 2e-5
_GREATEST_POSSIBLE_GUARD = 1e-2  # far under one individual
_BELOW_THE_START = 1e-2  # a guard is at most this share of the starting population

_MOST_TIMES = 48  # at which a model that varies is tried, which finds a breeding season of a fortnight in a year
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # whose multiples fall in step with no season
_TRIAL_DENSITY = 2.0**-10  # of the starting population, for those tries
_TELLING_DIFFERENCE = 1e-2  # well above the unevenness of a plateau
_TILT = 64.0  # of a structure, to see whether that matters
_TILT_ON_A_PLATEAU = 4.0  # which moves no class as far as the next rung
_CLEAR_OF_UNEVENNESS = 8  # times, as two such tilts may move a class by over a rung
_UNDIMINISHED = 0.75  # at twice the density, a ratio keeps all of its effect, and an Allee effect half or less


def has_a_varying_environment(system: System) -> bool:
    """Whether a step reads a series, the time or a draw."""
    return bool(system.later or reads_the_time(system.traced) or system.traced.draws_in("step"))


class Rarity(NamedTuple):
    """The total density at which to differentiate a model, and what was learnt in finding it."""

    density: jax.Array
    is_as_at_zero: jax.Array  # whether the derivative at zero will do
    is_finite_at_zero: jax.Array
    has_no_limit: jax.Array
    is_above_a_guard: jax.Array
    may_be_under_a_guard: jax.Array
    depends_on_structure: jax.Array
    unevenness: jax.Array  # above a guard, the relative change in the derivative from rung to rung; otherwise 0

    @classmethod
    def usual(cls) -> "Rarity":
        no = jnp.bool_(False)
        return cls(jnp.asarray(usual_density(), float), ~no, ~no, no, no, no, no, jnp.zeros(()))

    def numbers(self, structure: jax.Array) -> jax.Array:
        """A rare population with this structure."""
        return with_room_for(structure, self.density) * structure


class _Response(NamedTuple):
    """What the rates and the step make of a population, with the axes (phase, class)."""

    value: jax.Array
    derivative: jax.Array  # along its structure


@dataclass(frozen=True)
class Probe:
    """Tries the model's functions on some variables or elements, beside the rest of the state as it is `now`."""

    now: Moment
    keys: tuple[str, ...]
    start: State  # as the run began, which gives the scale and the structure of the population

    @property
    def stages(self) -> Selection:
        return Selection.of(self.now.system.model, self.keys, self.now.state)

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.now.system.model, by_means=True)

    @property
    def _starting_numbers(self) -> jax.Array:
        return abs(self.stages.take(self.start)).astype(float)

    @property
    def _structure(self) -> jax.Array:
        """That of the start, with each empty class like the smallest of the others."""
        numbers = self._starting_numbers
        least = jnp.where(numbers > 0, numbers, jnp.inf).min()
        numbers = jnp.where(numbers > 0, numbers, jnp.where(least < jnp.inf, least, 1))
        return numbers / numbers.sum()

    @property
    def _scale(self) -> jax.Array:
        """The starting population. One that starts at zero is taken to be like the residents, but at most 1."""
        own = self._starting_numbers.sum()
        others = tree_max(jax.tree.map(lambda array: abs(array).astype(float), self.start))
        return jnp.where(own > 0, own, jnp.where(others > 0, jnp.minimum(others, 1), 1))

    def changes(self, t: jax.Array, numbers: jax.Array) -> jax.Array:
        """The population's change over a dt at its present rates, and its numbers after the model's `step`."""
        system = replace(self.now.system.at(t - 1), is_one_sided=True)
        state = fill_nones(dict.fromkeys(self.now.state) | self.stages.put(self.now.state, numbers), self.now.state)
        turn = Turn(t, self.now.rng(t))
        dt = system.model.dt
        found = []
        for phase in self._dynamics.phases:
            if phase.is_continuous:
                rates = phase.derivatives(system, state, turn.start_time(dt)) or {}
                found.append(dt * self.stages.take(jax.tree.map(jnp.zeros_like, state) | rates))
            else:
                found.append(self.stages.take(phase.advance(system, state, turn, None).state))
        return jnp.stack(found)

    def _responses(self, times: jax.Array, densities: jax.Array, tilts: jax.Array) -> _Response:
        """One for each row of the arguments. A tilt of 1 leaves the structure as it is."""
        structure = self._structure
        pattern = np.sin(1 + np.arange(self.stages.size) ** 2 * 3.0).astype(structure.dtype)

        def one(row: tuple[jax.Array, jax.Array, jax.Array]) -> _Response:
            t, density, tilt = row
            numbers = density * structure * jnp.where(tilt == 1, 1, tilt**pattern)
            # A change in equal parts would be the same to `minimum(f, m)` whichever sex is the rarer.
            change = structure * jnp.where(tilt == 1, 1, 1 + pattern / 2)
            return _Response(*jax.jvp(lambda own: self.changes(t, own), (numbers,), (change,)))

        with explain_jvp_errors("`growth` and `invasion` need"):
            return jax.lax.stop_gradient(jax.lax.map(one, (times, densities, tilts)))

    @property
    def is_a_step(self) -> np.ndarray:
        return np.array([not phase.is_continuous for phase in self._dynamics.phases])

    def _difference(self, first: jax.Array, second: jax.Array) -> jax.Array:
        return difference(first, second, least_scale(self._structure, self.is_a_step))

    @property
    def can_be_tried(self) -> bool:
        """A sketch has no values, and `delays` are refused at the first step."""
        return not (is_shape_only() or self._dynamics.remembers_the_past)

    @property
    def is_smooth(self) -> bool:
        """Whether the model's code alone shows that the derivative at zero is the limit."""
        return is_smooth_everywhere(jax.make_jaxpr(lambda own: self.changes(jnp.int32(1), own))(self._structure))

    @property
    def is_linear(self) -> bool:
        """Whether the model's code alone shows that the derivative is the same at any density."""

        def derivative(numbers: jax.Array) -> jax.Array:
            return jax.jvp(lambda own: self.changes(jnp.int32(1), own), (numbers,), (self._structure,))[1]

        with explain_jvp_errors("`growth` and `invasion` need"):
            return not any(jaxprs.results_depend_on(jax.make_jaxpr(derivative)(self._structure), [0]))

    def most_telling_step(self, steps: int) -> jax.Array:
        """Of steps spread through the run, that at which density matters most. Births may have a season."""
        if not has_a_varying_environment(self.now.system):
            return jnp.int32(1)
        spread = (np.arange(_MOST_TIMES) * _GOLDEN_RATIO % 1 * steps).astype(np.int32)
        times = 1 + jnp.asarray(spread if steps > _MOST_TIMES else np.arange(steps, dtype=np.int32))
        densities = jnp.repeat(jnp.array([0, _TRIAL_DENSITY], float) * self._scale, len(times))
        derivatives = self._responses(jnp.tile(times, 2), densities, jnp.ones_like(densities)).derivative
        return times[self._difference(*jnp.split(derivatives, 2)).argmax()]

    def _has_a_ratio_on(self, plateau: Plateau, t: jax.Array) -> jax.Array:
        """Whether the derivative there depends on the structure, and as much so at twice the density."""
        if self.stages.size == 1:
            return jnp.bool_(False)
        densities = plateau.density * jnp.array([1, 2, 1, 2])
        tilts = jnp.repeat(jnp.array([_TILT_ON_A_PLATEAU, 1 / _TILT_ON_A_PLATEAU]), 2)
        one_way, other_way = jnp.split(self._responses(jnp.full(4, t), densities, tilts).derivative, 2)
        effect, effect_at_twice = difference(one_way, other_way, plateau.least_scale)
        return (effect > _CLEAR_OF_UNEVENNESS * plateau.unevenness) & (effect_at_twice > _UNDIMINISHED * effect)

    def rarity(self, t: jax.Array) -> Rarity:
        """As the model is at step t."""
        densities = ladder_of_densities()
        count = len(densities)
        # After the ladder come zero, and two structures at each of two densities: a very low one and a moderate one.
        of_structures = jnp.repeat(jnp.stack([usual_for_ratios(), _TRIAL_DENSITY * self._scale]), 2)
        tried = jnp.concatenate([densities, jnp.zeros(1), of_structures])
        tilts = jnp.concatenate([jnp.ones(count + 1), jnp.tile(jnp.array([_TILT, 1 / _TILT]), 2)])
        values, derivatives = self._responses(jnp.full(len(tried), t), tried, tilts)
        ladder = Ladder(values[:count], derivatives[:count], derivatives[count], self._structure, self.is_a_step)

        plateau = ladder.plateau
        is_like_a_guard = plateau.exists & (plateau.edge <= _BELOW_THE_START * self._scale) & ~ladder.is_cut_off
        is_guarded = is_like_a_guard & plateau.is_higher & plateau.is_clear & (plateau.edge <= _GREATEST_GUARD)
        is_guarded &= self._has_a_ratio_on(plateau, t)
        # Density dependence lowers growth, but so may the end of a guard in a ratio of two classes.
        has_ratios = (self.stages.size > 1) & (self._starting_numbers.sum() > 0)
        may_be_guarded = is_like_a_guard & (plateau.is_higher | has_ratios) & (plateau.edge <= _GREATEST_POSSIBLE_GUARD)

        at_low, at_moderate = jnp.split(derivatives[count + 1 :], 2)
        by_structure = jnp.where(is_guarded, at_moderate, at_low)
        return Rarity(
            density=jnp.where(is_guarded, plateau.density, ladder.rare_density),
            is_as_at_zero=ladder.is_as_at_zero & ~is_guarded,
            is_finite_at_zero=jnp.isfinite(ladder.at_zero).all(),
            has_no_limit=ladder.has_no_limit,
            is_above_a_guard=is_guarded,
            may_be_under_a_guard=may_be_guarded & ~is_guarded,
            depends_on_structure=self._difference(*by_structure) > rounding(),
            unevenness=jnp.where(is_guarded, plateau.unevenness, 0),
        )

    def differs_at(self, t: jax.Array, density: jax.Array, other: jax.Array) -> jax.Array:
        """Whether two densities give different derivatives."""
        found = self._responses(jnp.full(2, t), jnp.stack([density, other]), jnp.ones(2)).derivative
        return self._difference(*found) > _TELLING_DIFFERENCE
