"""A model's derivatives on a geometric grid of densities: their limit at low density, and any plateau above it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The densities are powers of 2, so that a model that is proportional to them gives the same digits at each. They reach
# from near the least float32 to above any guard's plateau.
_DOUBLINGS = 3  # between neighbouring densities of the grid
_EXPONENTS = tuple(range(-119, 23, _DOUBLINGS))
_EXPONENTS_IN_FLOAT64 = (-900, -860, -760, -620, -480, -440, -400, -350, -300, -260, -230, -200, -180, -160, -140)
_LIMIT_CANDIDATES = 4  # the number of lowest usable densities among which the limit is sought
_SPARE_POINTS = 3  # grid points left below the first sign of density dependence, for other structures and other years
_ROUNDING_ULPS = 16  # units in the last place
_RTOL = 1e-3  # the relative difference within which two derivatives count as equal
_LEEWAY = 64  # a slow approach may be short of its limit by this many times the change between neighbouring densities
# How much the derivative may change between neighbours on a plateau, as a fraction of its jump from the limit.
_CLEAR_PLATEAU = 0.05
_POSSIBLE_PLATEAU = 0.5
_LEVEL_ENOUGH = 2e-6  # about float32's rounding, which is reached some 10,000 times above a guard


def _is_float64() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def usual_density() -> float:
    """A density that is rare in any ordinary units, and whose square is still a float."""
    return 2.0**-200 if _is_float64() else 2.0**-50


def usual_density_for_ratios() -> float:
    """A low density whose cube is still a float, as the stiff solver's second derivatives of a ratio need."""
    return 2.0**-200 if _is_float64() else 2.0**-38


def clear_of_underflow(structure: jax.Array, density: jax.Array) -> jax.Array:
    """Raise a density, within its margin below density dependence, until the smallest class is clear of underflow."""
    precision = jnp.finfo(structure.dtype)
    min_fraction = jnp.where(structure > 0, jax.lax.stop_gradient(structure), 1).min()
    highest = jnp.minimum(density * 2.0 ** (_DOUBLINGS * _SPARE_POINTS), usual_density())
    return jnp.maximum(density, jnp.minimum(precision.tiny / precision.eps / min_fraction, highest))


def density_grid() -> jax.Array:
    """The densities to scan, in increasing order. They reach lower in float64."""
    deeper = _EXPONENTS_IN_FLOAT64 if _is_float64() else ()
    return jnp.asarray(2.0 ** np.array([*deeper, *_EXPONENTS]), float)


def relative_rounding() -> float:
    """The relative difference that rounding alone may cause."""
    return _ROUNDING_ULPS * float(jnp.finfo(jnp.result_type(float)).eps)


def scale_floor(structure: jax.Array, is_a_step: np.ndarray) -> jax.Array:
    """The smallest scale against which derivatives are compared, with the axes (phase, class).

    A step's derivative is judged against its input. A rate's has a far lower floor, since the slowest must still count.
    """
    return jnp.where(is_a_step, 1, jnp.finfo(structure.dtype).eps)[:, None] * structure


def relative_difference(first: jax.Array, second: jax.Array, least: jax.Array) -> jax.Array:
    """The greatest relative difference over the last two axes. Infinite if any value is not finite."""
    scale = jnp.maximum(jnp.maximum(abs(first), abs(second)), least)
    relative = jnp.where(first == second, 0, abs(first - second) / scale)
    return jnp.where(jnp.isfinite(first) & jnp.isfinite(second), relative, jnp.inf).max((-2, -1))


class Plateau(NamedTuple):
    """The first range of densities above the limit over which the derivative is level again."""

    exists: jax.Array
    is_clear: jax.Array
    is_higher: jax.Array  # whether any class does better there than at the limit
    density: jax.Array  # the lowest at which the derivative is level, or else the one at which it is most nearly so
    edge: jax.Array  # the density at which half of the jump to the plateau has been made
    variation: jax.Array  # the relative change in the derivative around `density`, no less than rounding causes
    scale_floor: jax.Array  # the smallest scale against which that change is measured


@dataclass(frozen=True)
class DensityScan:
    """The model's response to a population at each density of the grid, with the axes (density, phase, class)."""

    values: jax.Array
    derivatives: jax.Array  # along the structure
    at_zero: jax.Array  # the derivative at a density of 0
    structure: jax.Array
    is_a_step: np.ndarray  # for each phase, whether it is the model's `step`

    @cached_property
    def _densities(self) -> jax.Array:
        return density_grid()

    @cached_property
    def _floor(self) -> jax.Array:
        return scale_floor(self.structure, self.is_a_step)

    def _variation_against(self, least: jax.Array) -> jax.Array:
        """The largest relative difference between the derivative at each density and those at its neighbours."""
        gaps = relative_difference(self.derivatives[1:], self.derivatives[:-1], least)
        gaps = jnp.pad(gaps, 1, constant_values=jnp.inf)
        return jnp.maximum(gaps[1:], gaps[:-1])

    @cached_property
    def _variation(self) -> jax.Array:
        return self._variation_against(self._floor)

    def _most_level_low_index(self, is_allowed: jax.Array) -> jax.Array:
        """The index at which the derivative varies least, among the lowest few densities that are allowed."""
        is_usable = is_allowed & (self._variation < jnp.inf)
        is_among_the_lowest = is_usable & (jnp.cumsum(is_usable) <= _LIMIT_CANDIDATES)
        return jnp.where(is_among_the_lowest, self._variation, jnp.inf).argmin()

    @cached_property
    def limit_is_at_zero(self) -> jax.Array:
        """Whether the derivative at zero is the limit."""
        index = self._most_level_low_index(self._densities > 0)
        allowed = relative_rounding() + _LEEWAY * jnp.minimum(self._variation[index], _RTOL)
        return relative_difference(self.at_zero, self.derivatives[index], self._floor) <= allowed

    @cached_property
    def _is_above_underflow(self) -> jax.Array:
        """Whether each density is high enough for its derivative to be free of underflow.

        Where the product in f * m / (f + m) underflows, the derivative is steady but wrong.

        Higher powers underflow sooner. That shows as a value that is not the derivative times the density.
        A single class has no such product, and a low power of its density needs the lowest densities.
        """
        has_squares = self._densities * self.structure.min() > jnp.finfo(self.structure.dtype).tiny ** 0.5
        is_usable = has_squares | (self.structure.size == 1 and _is_float64())
        per_head = self.values / self._densities[:, None, None]
        is_proportional = relative_difference(per_head, self.derivatives, self._floor) < _RTOL
        is_proportional &= is_usable & (self._densities <= usual_density_for_ratios())
        return is_usable & (jnp.arange(len(is_usable)) >= is_proportional.argmax())

    @cached_property
    def _limit(self) -> jax.Array:
        """The index of the density that stands for the limit."""
        return self._most_level_low_index(self.limit_is_at_zero | self._is_above_underflow)

    @cached_property
    def _jumps(self) -> jax.Array:
        """The relative difference of each derivative from the limit, or 0 at and below the limit's density."""
        is_higher = jnp.arange(len(self._densities)) > self._limit
        return jnp.where(
            is_higher, relative_difference(self.derivatives, self.derivatives[self._limit], self._floor), 0
        )

    @property
    def has_no_limit(self) -> jax.Array:
        """Whether the derivative fails to converge as the density falls."""
        # A result such as n / n.sum() does not fall with the density.
        stays_common = abs(self.values[self._limit]).sum() > self._densities[self._limit] ** 0.5
        return (self._variation[self._limit] > _RTOL) | (stays_common & ~jnp.isfinite(self.at_zero).all())

    @property
    def is_cut_off(self) -> jax.Array:
        """Whether the step removes a rare population altogether."""
        is_gone = (self.values[self._limit] == 0) & (self.derivatives[self._limit] == 0)
        return (self.is_a_step & is_gone.all(1)).any()

    @property
    def rare_density(self) -> jax.Array:
        """The usual density, or a lower one if the model is not yet at its limit there."""
        is_crowded = self._jumps > relative_rounding()
        highest = jnp.where(is_crowded.any(), jnp.maximum(is_crowded.argmax() - 1 - _SPARE_POINTS, 0), -1)
        usual = jnp.where(self.limit_is_at_zero, usual_density(), usual_density_for_ratios())
        return jnp.maximum(jnp.minimum(self._densities[highest], usual), self._densities[self._limit])

    @property
    def plateau(self) -> Plateau:
        """The first plateau above the limit. Its other fields are meaningless unless it `exists`."""
        jumps, at_the_limit = self._jumps, self.derivatives[self._limit]
        least = jnp.maximum(self._floor, abs(at_the_limit))  # births may just balance deaths
        variation = self._variation_against(least)
        is_level = (jumps > relative_rounding()) & (jumps < jnp.inf) & (variation < _POSSIBLE_PLATEAU * jumps)
        is_level &= self._is_above_underflow
        has_ended = jnp.cumsum((jnp.cumsum(is_level) > 0) & ~is_level) > 0
        roughness = jnp.where(is_level & ~has_ended, jnp.maximum(variation, _LEVEL_ENOUGH), jnp.inf)
        index = roughness.argmin()  # the lowest that will do, since the residents feel the population too
        gain = relative_difference(jnp.maximum(self.derivatives[index], at_the_limit), at_the_limit, self._floor)
        return Plateau(
            exists=is_level.any(),
            is_clear=variation[index] < _CLEAR_PLATEAU * jumps[index],
            is_higher=gain > _CLEAR_PLATEAU * jumps[index],
            density=self._densities[index],
            edge=self._densities[(jumps > jumps[index] / 2).argmax() - 1],
            variation=roughness[index],
            scale_floor=least,
        )
