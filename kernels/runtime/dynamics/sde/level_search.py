"""Finding where a curve of points first passes a gap's level, by bisection.

Only the gap's sign decides where that is. So the answer is the same however a condition is written, as a share or as a
ratio, and however poor a guide the gap's slope is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .conditions import Gap, Point

_RESOLUTION = 2.0**-16  # of a curve's length

Curve = Callable[[jax.Array], Point]  # from 0 to 1


class Passage(NamedTuple):
    """Where a curve passes a level, with a margin on each side that rounding is unlikely to undo."""

    is_found: jax.Array
    before: jax.Array
    after: jax.Array


@dataclass(frozen=True)
class LevelSearch:
    """One gap along one curve."""

    gap: Gap
    curve: Curve

    def _value_and_slope(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda position: self.gap(self.curve(position)), (position,), (jnp.ones_like(position),))

    @cached_property
    def at_start(self) -> tuple[jax.Array, jax.Array]:
        """The gap and its slope at the start of the curve. It must first be read outside a loop."""
        return self._value_and_slope(jnp.zeros(()))

    def is_beyond(self, position: jax.Array, may_turn: jax.Array | bool = True) -> jax.Array:
        """Whether the curve has passed the level by here or, if it `may_turn`, has passed its nearest to the level."""
        start, _ = self.at_start
        side = self.gap.side_of(start)
        value, slope = self._value_and_slope(position)
        has_turned = (side * slope > 0) | (side * value > side * start)
        return (self.gap.side_of(value) != side) | jnp.isnan(value) | (may_turn & has_turned)

    def find(self, is_wanted: jax.Array, may_turn: jax.Array | bool = True) -> Passage:
        """Find where the curve passes the level. The work is skipped, and nothing is found, unless it `is_wanted`."""
        start, _ = self.at_start

        def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, width = bracket
            middle = low + width / 2
            return jnp.where(self.is_beyond(middle, may_turn), low, middle), width / 2

        whole = jnp.zeros(()), jnp.ones(())
        low, width = jax.lax.while_loop(lambda bracket: is_wanted & (bracket[1] > _RESOLUTION), halve, whole)
        before, after = jnp.maximum(low - width / 2, 0), jnp.minimum(low + 1.5 * width, 1)
        value = self.gap(self.curve(after))
        has_passed = (self.gap.side_of(value) != self.gap.side_of(start)) & ~jnp.isnan(value)
        return Passage(is_wanted & has_passed, before, after)
