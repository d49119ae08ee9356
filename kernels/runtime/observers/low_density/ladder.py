"""Reading a model's derivatives at a ladder of densities: their limit, and any plateau above it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The densities are powers of 2, so that a model that is proportional to them gives the same digits at each. They reach
# from near the least float32 to above any guard's plateau.
_DOUBLINGS = 3  # from rung to rung
_EXPONENTS = tuple(range(-119, 23, _DOUBLINGS))
_EXPONENTS_IN_FLOAT64 = (-900, -860, -760, -620, -480, -440, -400, -350, -300, -260, -230, -200, -180, -160, -140)
_LOWEST_RUNGS = 4  # among which the limit is sought
_SPARE_RUNGS = 3  # below the first sign of density dependence, for other structures and other years
_ROUNDING = 16  # units in the last place
_ALIKE = 1e-3  # the relative difference within which two derivatives pass for one
_LEEWAY = 64  # times the change from rung to rung, by which a slow approach may still be short of its limit
# How much the derivative may change from rung to rung of a plateau, as a share of its jump from the limit.
_CLEAR_PLATEAU = 0.05
_POSSIBLE_PLATEAU = 0.5
_LEVEL_ENOUGH = 2e-6  # about float32's rounding, which is reached some 10,000 times above a guard


def _is_double() -> bool:
    return bool(jnp.result_type(float) == jnp.float64)


def usual_density() -> float:
    """A density that is rare in any ordinary units, and whose square is still a float."""
    return 2.0**-200 if _is_double() else 2.0**-50


def usual_for_ratios() -> float:
    """The same with a cube that is a float, as the stiff solver's second derivatives of a ratio need."""
    return 2.0**-200 if _is_double() else 2.0**-38


def with_room_for(structure: jax.Array, density: jax.Array) -> jax.Array:
    """The density, with as much of its spare room given back as keeps the smallest class clear of underflow."""
    precision = jnp.finfo(structure.dtype)
    least_share = jnp.where(structure > 0, jax.lax.stop_gradient(structure), 1).min()
    most = jnp.minimum(density * 2.0 ** (_DOUBLINGS * _SPARE_RUNGS), usual_density())
    return jnp.maximum(density, jnp.minimum(precision.tiny / precision.eps / least_share, most))


def ladder_of_densities() -> jax.Array:
    deeper = _EXPONENTS_IN_FLOAT64 if _is_double() else ()
    return jnp.asarray(2.0 ** np.array([*deeper, *_EXPONENTS]), float)


def rounding() -> float:
    return _ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps)


def least_scale(structure: jax.Array, is_a_step: np.ndarray) -> jax.Array:
    """For each phase and class. A step is judged beside what it was given, but the slowest rate must still count."""
    return jnp.where(is_a_step, 1, jnp.finfo(structure.dtype).eps)[:, None] * structure


def difference(first: jax.Array, second: jax.Array, least: jax.Array) -> jax.Array:
    """The greatest relative difference over the last two axes. Infinite if any value is not finite."""
    scale = jnp.maximum(jnp.maximum(abs(first), abs(second)), least)
    relative = jnp.where(first == second, 0, abs(first - second) / scale)
    return jnp.where(jnp.isfinite(first) & jnp.isfinite(second), relative, jnp.inf).max((-2, -1))


class Plateau(NamedTuple):
    """The first stretch of densities above the limit over which the derivative is level again."""

    exists: jax.Array
    is_clear: jax.Array
    is_higher: jax.Array  # whether any class does better there than at the limit
    density: jax.Array  # the lowest at which it is level, or else that at which it is most nearly so
    edge: jax.Array  # the density at which half of the jump to it has been made
    unevenness: jax.Array  # at its density, as a relative difference, and no less than rounding makes it
    least_scale: jax.Array  # beside which that is measured


@dataclass(frozen=True)
class Ladder:
    """What the model makes of a population at each density, with the axes (rung, phase, class)."""

    values: jax.Array
    derivatives: jax.Array  # along the structure
    at_zero: jax.Array  # the derivative there
    structure: jax.Array
    is_a_step: np.ndarray  # for each phase, whether it is the model's `step`

    @cached_property
    def _densities(self) -> jax.Array:
        return ladder_of_densities()

    @cached_property
    def _least(self) -> jax.Array:
        return least_scale(self.structure, self.is_a_step)

    def _unevenness(self, least: jax.Array) -> jax.Array:
        """How far each rung's derivative is from those of its neighbours."""
        gaps = difference(self.derivatives[1:], self.derivatives[:-1], least)
        gaps = jnp.pad(gaps, 1, constant_values=jnp.inf)
        return jnp.maximum(gaps[1:], gaps[:-1])

    @cached_property
    def _own_unevenness(self) -> jax.Array:
        return self._unevenness(self._least)

    def _lowest_level_rung(self, is_allowed: jax.Array) -> jax.Array:
        is_usable = is_allowed & (self._own_unevenness < jnp.inf)
        is_among_the_lowest = is_usable & (jnp.cumsum(is_usable) <= _LOWEST_RUNGS)
        return jnp.where(is_among_the_lowest, self._own_unevenness, jnp.inf).argmin()

    @cached_property
    def is_as_at_zero(self) -> jax.Array:
        """Whether the derivative at zero is the limit."""
        rung = self._lowest_level_rung(self._densities > 0)
        allowed = rounding() + _LEEWAY * jnp.minimum(self._own_unevenness[rung], _ALIKE)
        return difference(self.at_zero, self.derivatives[rung], self._least) <= allowed

    @cached_property
    def _is_above_underflow(self) -> jax.Array:
        """Where the product in f * m / (f + m) underflows, the derivative is steady but wrong.

        Higher powers underflow sooner. That shows as a value that is not the derivative times the density.
        A single class has no such product, and a low power of its density needs the lowest rungs.
        """
        has_squares = self._densities * self.structure.min() > jnp.finfo(self.structure.dtype).tiny ** 0.5
        is_usable = has_squares | (self.structure.size == 1 and _is_double())
        per_head = self.values / self._densities[:, None, None]
        is_proportional = difference(per_head, self.derivatives, self._least) < _ALIKE
        is_proportional &= is_usable & (self._densities <= usual_for_ratios())
        return is_usable & (jnp.arange(len(is_usable)) >= is_proportional.argmax())

    @cached_property
    def _limit(self) -> jax.Array:
        """The rung that stands for the limit."""
        return self._lowest_level_rung(self.is_as_at_zero | self._is_above_underflow)

    @cached_property
    def _jumps(self) -> jax.Array:
        """How far each higher rung's derivative is from the limit."""
        is_higher = jnp.arange(len(self._densities)) > self._limit
        return jnp.where(is_higher, difference(self.derivatives, self.derivatives[self._limit], self._least), 0)

    @property
    def has_no_limit(self) -> jax.Array:
        # The result of such as n / n.sum() does not fall with the density.
        stays_common = abs(self.values[self._limit]).sum() > self._densities[self._limit] ** 0.5
        return (self._own_unevenness[self._limit] > _ALIKE) | (stays_common & ~jnp.isfinite(self.at_zero).all())

    @property
    def is_cut_off(self) -> jax.Array:
        """Whether the step removes a rare population altogether."""
        is_gone = (self.values[self._limit] == 0) & (self.derivatives[self._limit] == 0)
        return (self.is_a_step & is_gone.all(1)).any()

    @property
    def rare_density(self) -> jax.Array:
        """The usual density, or a lower one if the model is not yet at its limit there."""
        is_crowded = self._jumps > rounding()
        highest = jnp.where(is_crowded.any(), jnp.maximum(is_crowded.argmax() - 1 - _SPARE_RUNGS, 0), -1)
        usual = jnp.where(self.is_as_at_zero, usual_density(), usual_for_ratios())
        return jnp.maximum(jnp.minimum(self._densities[highest], usual), self._densities[self._limit])

    @property
    def plateau(self) -> Plateau:
        jumps, at_the_limit = self._jumps, self.derivatives[self._limit]
        least = jnp.maximum(self._least, abs(at_the_limit))  # births may just balance deaths
        unevenness = self._unevenness(least)
        is_level = (jumps > rounding()) & (jumps < jnp.inf) & (unevenness < _POSSIBLE_PLATEAU * jumps)
        is_level &= self._is_above_underflow
        has_ended = jnp.cumsum((jnp.cumsum(is_level) > 0) & ~is_level) > 0
        roughness = jnp.where(is_level & ~has_ended, jnp.maximum(unevenness, _LEVEL_ENOUGH), jnp.inf)
        rung = roughness.argmin()  # the lowest that will do, since the residents feel the population too
        gain = difference(jnp.maximum(self.derivatives[rung], at_the_limit), at_the_limit, self._least)
        return Plateau(
            exists=is_level.any(),
            is_clear=unevenness[rung] < _CLEAR_PLATEAU * jumps[rung],
            is_higher=gain > _CLEAR_PLATEAU * jumps[rung],
            density=self._densities[rung],
            edge=self._densities[(jumps > jumps[rung] / 2).argmax() - 1],
            unevenness=roughness[rung],
            least_scale=least,
        )
