"""Finding the density at which a population is rare, in the model's own units.

Growth when rare is a limit as the density falls. The derivative at zero is that limit only for a smooth model, and not
where births depend on the ratio of two sexes. Nor will any one small density do for all units. So the model's functions
are differentiated on a geometric grid of densities, and one is chosen at which the result has stopped changing.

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
from sweep.kernels.runtime.dynamics import Dynamics, StepContext, reads_the_time
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.smoothness import is_smooth_everywhere
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import fill_nones, tree_max

from .density_scan import (
    DensityScan,
    Plateau,
    clear_of_underflow,
    density_grid,
    relative_difference,
    relative_rounding,
    scale_floor,
    usual_density,
    usual_density_for_ratios,
)

__all__ = ["DensityTester", "LowDensity", "has_a_varying_environment", "usual_density"]

# Guards are written as 1e-6 or less, whatever the units. Nothing else tells them from an Allee effect.
_MAX_GUARD = 2e-5
_MAX_POSSIBLE_GUARD = 1e-2  # far under one individual
_MAX_GUARD_FRACTION = 1e-2  # a guard is at most this fraction of the initial population

# steps at which a varying model is tested, enough to find a breeding season of a fortnight in a year
_MAX_TEST_STEPS = 48
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples are in phase with no season
_TRIAL_DENSITY = 2.0**-10  # the density for those tests, as a fraction of the initial population
_SIGNIFICANT_DIFFERENCE = 1e-2  # well above the variation along a plateau
_SKEW = 64.0  # the factor by which classes are skewed, to test whether the structure matters
_SKEW_ON_A_PLATEAU = 4.0  # a skew that moves no class as far as the next density of the grid
# times the plateau's variation, as two such skews may move a class by more than one spacing of the grid
_VARIATION_MARGIN = 8
_UNDIMINISHED = 0.75  # at twice the density, a ratio keeps all of its effect, and an Allee effect half or less


def has_a_varying_environment(system: System) -> bool:
    """Whether a step reads a series, the time or a draw."""
    has_draws = system.traced.draws_in("step") or system.model._has_noise
    return bool(system.time_varying or reads_the_time(system.traced) or has_draws)


class LowDensity(NamedTuple):
    """The total density at which to differentiate a model, with diagnostics from the search for it."""

    density: jax.Array
    limit_is_at_zero: jax.Array  # whether the derivative at zero equals the limit
    is_finite_at_zero: jax.Array
    has_no_limit: jax.Array
    is_above_a_guard: jax.Array
    may_be_under_a_guard: jax.Array
    depends_on_structure: jax.Array
    # above a guard, the relative change in the derivative between neighbouring densities; otherwise 0
    variation: jax.Array

    @classmethod
    def usual(cls) -> "LowDensity":
        """The default for a smooth model: the usual low density, with no diagnostic raised."""
        false = jnp.bool_(False)
        return cls(jnp.asarray(usual_density(), float), ~false, ~false, false, false, false, false, jnp.zeros(()))

    def numbers(self, structure: jax.Array) -> jax.Array:
        """The abundance of each class in a rare population with this structure."""
        return clear_of_underflow(structure, self.density) * structure


class _Response(NamedTuple):
    """The results of the rates and of the step for a population, with the axes (phase, class)."""

    value: jax.Array
    derivative: jax.Array  # the directional derivative, along the population's structure


@dataclass(frozen=True)
class DensityTester:
    """Evaluates the model with a population at chosen densities, and the rest of the state as it is `now`.

    The population is made of the variables or elements that `keys` name. A *phase* is one stage of a step: the model's
    continuous time, or its discrete `step`.
    """

    now: Moment
    keys: tuple[str, ...]
    start: State  # the initial state, which gives the scale and the structure of the population

    @property
    def stages(self) -> Selection:
        return Selection.from_keys(self.now.system.model, self.keys, self.now.state)

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.now.system.model, as_skeleton=True)

    @property
    def _starting_numbers(self) -> jax.Array:
        return abs(self.stages.take(self.start)).astype(float)

    @property
    def _structure(self) -> jax.Array:
        """The population's initial proportions, with each empty class set to the smallest of the others."""
        numbers = self._starting_numbers
        least = jnp.where(numbers > 0, numbers, jnp.inf).min()
        numbers = jnp.where(numbers > 0, numbers, jnp.where(least < jnp.inf, least, 1))
        return numbers / numbers.sum()

    @property
    def _scale(self) -> jax.Array:
        """The initial total of the population. If that is 0, the largest value in the state is used, up to 1."""
        total = self._starting_numbers.sum()
        others = tree_max(jax.tree.map(lambda array: abs(array).astype(float), self.start))
        return jnp.where(total > 0, total, jnp.where(others > 0, jnp.minimum(others, 1), 1))

    def changes(self, t: jax.Array, numbers: jax.Array) -> jax.Array:
        """For each phase, the population's change over `dt` at its present rates, or its numbers after `step`."""
        system = replace(self.now.system.at(t - 1), is_one_sided=True)
        state = fill_nones(dict.fromkeys(self.now.state) | self.stages.put(self.now.state, numbers), self.now.state)
        context = StepContext(t, self.now.rng(t))
        dt = system.model.dt
        by_phase = []
        for phase in self._dynamics.phases:
            if phase.is_continuous:
                rates = phase.derivatives(system, state, context.start_time(dt)) or {}
                by_phase.append(dt * self.stages.take(jax.tree.map(jnp.zeros_like, state) | rates))
            else:
                by_phase.append(self.stages.take(phase.advance(system, state, context, None).state))
        return jnp.stack(by_phase)

    def _responses(self, times: jax.Array, densities: jax.Array, skews: jax.Array) -> _Response:
        """The response for each triple of a step, a density and a skew, along a first axis.

        A skew multiplies the classes by different factors, of up to `skew` either way. A skew of 1 leaves the structure
        as it is.
        """
        structure = self._structure
        pattern = np.sin(1 + np.arange(self.stages.size) ** 2 * 3.0).astype(structure.dtype)

        def respond(row: tuple[jax.Array, jax.Array, jax.Array]) -> _Response:
            t, density, skew = row
            numbers = density * structure * jnp.where(skew == 1, 1, skew**pattern)
            # A change in equal parts would be the same to `minimum(f, m)` whichever sex is the rarer.
            change = structure * jnp.where(skew == 1, 1, 1 + pattern / 2)
            return _Response(*jax.jvp(lambda abundances: self.changes(t, abundances), (numbers,), (change,)))

        with explain_jvp_errors("`growth` and `invasion` need"):
            return jax.lax.stop_gradient(jax.lax.map(respond, (times, densities, skews)))

    @property
    def is_a_step(self) -> np.ndarray:
        """For each phase, whether it is the model's discrete `step`."""
        return np.array([not phase.is_continuous for phase in self._dynamics.phases])

    def _difference(self, first: jax.Array, second: jax.Array) -> jax.Array:
        """The greatest relative difference between two derivatives, over phases and classes."""
        return relative_difference(first, second, scale_floor(self._structure, self.is_a_step))

    @property
    def can_evaluate(self) -> bool:
        """Whether the model can be evaluated. A shape-only trace has no values, and `delays` are refused later."""
        return not (is_shape_only() or self._dynamics.remembers_the_past)

    @property
    def is_smooth(self) -> bool:
        """Whether the model's code alone shows that the derivative at zero is the limit."""
        return is_smooth_everywhere(
            jax.make_jaxpr(lambda numbers: self.changes(jnp.int32(1), numbers))(self._structure)
        )

    @property
    def is_linear(self) -> bool:
        """Whether the model's code alone shows that the derivative is the same at any density."""

        def derivative(numbers: jax.Array) -> jax.Array:
            return jax.jvp(lambda abundances: self.changes(jnp.int32(1), abundances), (numbers,), (self._structure,))[1]

        with explain_jvp_errors("`growth` and `invasion` need"):
            return not any(jaxprs.results_depend_on(jax.make_jaxpr(derivative)(self._structure), [0]))

    def most_density_dependent_step(self, steps: int) -> jax.Array:
        """The step, of a sample through the run, at which density matters most. Births may be seasonal."""
        if not has_a_varying_environment(self.now.system):
            return jnp.int32(1)
        spread = (np.arange(_MAX_TEST_STEPS) * _INVERSE_GOLDEN_RATIO % 1 * steps).astype(np.int32)
        times = 1 + jnp.asarray(spread if steps > _MAX_TEST_STEPS else np.arange(steps, dtype=np.int32))
        densities = jnp.repeat(jnp.array([0, _TRIAL_DENSITY], float) * self._scale, len(times))
        derivatives = self._responses(jnp.tile(times, 2), densities, jnp.ones_like(densities)).derivative
        return times[self._difference(*jnp.split(derivatives, 2)).argmax()]

    def _has_a_ratio_on(self, plateau: Plateau, t: jax.Array) -> jax.Array:
        """Whether the derivative on a plateau depends on the structure, and as much so at twice the density."""
        if self.stages.size == 1:
            return jnp.bool_(False)
        densities = plateau.density * jnp.array([1, 2, 1, 2])
        skews = jnp.repeat(jnp.array([_SKEW_ON_A_PLATEAU, 1 / _SKEW_ON_A_PLATEAU]), 2)
        one_way, other_way = jnp.split(self._responses(jnp.full(4, t), densities, skews).derivative, 2)
        effect, effect_at_twice = relative_difference(one_way, other_way, plateau.scale_floor)
        return (effect > _VARIATION_MARGIN * plateau.variation) & (effect_at_twice > _UNDIMINISHED * effect)

    def find_low_density(self, t: jax.Array) -> LowDensity:
        """Scan the densities at step t, and choose the one at which to differentiate."""
        densities = density_grid()
        count = len(densities)
        # After the grid come zero, and two structures at each of two densities: a very low one and a moderate one.
        for_structures = jnp.repeat(jnp.stack([usual_density_for_ratios(), _TRIAL_DENSITY * self._scale]), 2)
        all_densities = jnp.concatenate([densities, jnp.zeros(1), for_structures])
        skews = jnp.concatenate([jnp.ones(count + 1), jnp.tile(jnp.array([_SKEW, 1 / _SKEW]), 2)])
        values, derivatives = self._responses(jnp.full(len(all_densities), t), all_densities, skews)
        scan = DensityScan(values[:count], derivatives[:count], derivatives[count], self._structure, self.is_a_step)

        plateau = scan.plateau
        is_like_a_guard = plateau.exists & (plateau.edge <= _MAX_GUARD_FRACTION * self._scale) & ~scan.is_cut_off
        is_guarded = is_like_a_guard & plateau.is_higher & plateau.is_clear & (plateau.edge <= _MAX_GUARD)
        is_guarded &= self._has_a_ratio_on(plateau, t)
        # Density dependence lowers growth, but so may the end of a guard in a ratio of two classes.
        has_ratios = (self.stages.size > 1) & (self._starting_numbers.sum() > 0)
        may_be_guarded = is_like_a_guard & (plateau.is_higher | has_ratios) & (plateau.edge <= _MAX_POSSIBLE_GUARD)

        at_low, at_moderate = jnp.split(derivatives[count + 1 :], 2)
        by_structure = jnp.where(is_guarded, at_moderate, at_low)
        return LowDensity(
            density=jnp.where(is_guarded, plateau.density, scan.rare_density),
            limit_is_at_zero=scan.limit_is_at_zero & ~is_guarded,
            is_finite_at_zero=jnp.isfinite(scan.at_zero).all(),
            has_no_limit=scan.has_no_limit,
            is_above_a_guard=is_guarded,
            may_be_under_a_guard=may_be_guarded & ~is_guarded,
            depends_on_structure=self._difference(*by_structure) > relative_rounding(),
            variation=jnp.where(is_guarded, plateau.variation, 0),
        )

    def differs_at(self, t: jax.Array, density: jax.Array, other: jax.Array) -> jax.Array:
        """Whether two densities give different derivatives."""
        derivatives = self._responses(jnp.full(2, t), jnp.stack([density, other]), jnp.ones(2)).derivative
        return self._difference(*derivatives) > _SIGNIFICANT_DIFFERENCE
