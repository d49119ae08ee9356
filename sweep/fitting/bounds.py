"""Optimisers and samplers work without bounds. This maps their numbers, z, to parameters within bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .request import Free

_FAR = 30.0  # beyond this a bound is reached, to 13 digits, and z has no more effect


class Bounds(NamedTuple):
    """Logistic between two bounds, exponential from one, and linear with none. z = 0 is the start."""

    low: Any
    high: Any
    start: Any

    @classmethod
    def of(cls, free: Sequence[Free]) -> "Bounds":
        low, high, start = (np.array([getattr(each, name) for each in free], float) for name in cls._fields)
        inside = np.where(np.isfinite(high - low), (high - low) / 100, 0.01)  # a start on a bound could never leave it
        return cls(low, high, np.where(start == low, start + inside, np.where(start == high, start - inside, start)))

    @property
    def bounded(self) -> Any:
        return (self.low > -np.inf) | (self.high < np.inf)

    def natural(self, z: Any) -> jax.Array:
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        below, above = jnp.where(has_low, self.start - self.low, 1), jnp.where(has_high, self.high - self.start, 1)
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        grown = jnp.exp(jnp.clip(z, -_FAR, _FAR))
        between = low + (high - low) * below * grown / (above + below * grown)
        unbounded = self.start + z * jnp.where(self.start == 0, 1, abs(self.start))
        return jnp.where(
            has_low,
            jnp.where(has_high, between, low + below * grown),
            jnp.where(has_high, high - above / grown, unbounded),
        )

    def slope(self, z: Any) -> jax.Array:
        """Of each parameter in its own z."""
        return jax.jvp(self.natural, (z,), (jnp.ones_like(z),))[1]

    def touches(self, values: Any) -> np.ndarray:
        """Whether values have come 10,000 times as near a bound as the start was."""
        with np.errstate(invalid="ignore"):
            return ((values - self.low) / (self.start - self.low) < 1e-4) | (
                (self.high - values) / (self.high - self.start) < 1e-4
            )
