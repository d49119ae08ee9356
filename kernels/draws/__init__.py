"""The `rng` that a model draws from."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import SweepError
from . import quantiles
from .quantiles import Fence
from .threefry import threefry

Shape = int | tuple[int, ...]

_GAMMA_TRIES = 4  # each is accepted at least 95% of the time, so all fail at most 6 times in a million


def _as_tuple(size: Shape) -> tuple[int, ...]:
    return (size,) if isinstance(size, int) else tuple(size)


def _as_float(word: jax.Array) -> jax.Array:
    return word.astype(jnp.int32).astype(float)


def _to_unit(word: jax.Array) -> jax.Array:
    return (_as_float(word >> 9) + 0.5) * 2.0**-23


def _no_fence(value: Any) -> Any:
    return value


def _broadcast(size: Shape, *values: Any) -> list[jax.Array]:
    shape = jnp.broadcast_shapes(_as_tuple(size), *map(jnp.shape, values))
    return [jnp.broadcast_to(jnp.asarray(value, float), shape) for value in values]


@jax.custom_jvp
def _with_slope_of(draw: jax.Array, mean: jax.Array) -> jax.Array:
    """A count has no derivative; give it that of its mean, so that Lyapunov exponents and invasion rates exist."""
    return draw


_with_slope_of.defjvp(lambda values, tangents: (values[0], tangents[1]))


class Rng:
    """The draws of one run at one step. Each call gives new ones; counts come as floats.

    A draw is Threefry of the run's key, with the step and the draw's place in the step as the counter.
    """

    def __init__(self, key: Any, t: Any, cpu: bool = True, member: tuple[Any, int] | None = None) -> None:
        """A `member` (i, n) gets the draws of element i where n runs draw as one array."""
        self._key, self._t, self._cpu, self._member = key, jnp.asarray(t).astype(jnp.uint32), cpu, member
        self._fence: Fence = jax.lax.optimization_barrier if cpu else _no_fence
        self._used = 0
        self._spare: dict[tuple[int, ...], tuple[jax.Array, jax.Array]] = {}

    def _words(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        count = math.prod(shape)
        first = np.uint32(self._used)
        if self._member:
            first = jnp.uint32(first * self._member[1] + self._member[0] * count)
        self._used += count
        return threefry(
            self._key, (self._t, first + (jnp.arange(count, dtype=jnp.uint32).reshape(shape) if shape else 0))
        )

    def _word(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        """A word for a float32 draw, and its twin, which serves the next such draw or served the last."""
        if shape in self._spare:
            return self._spare.pop(shape)
        first, second = self._words(shape)
        if self._cpu:
            # A loop that XLA makes for a CPU has one output. As one complex number, both words come from one loop.
            pair = self._fence(jax.lax.complex(first.view(jnp.float32), second.view(jnp.float32)))
            first, second = pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)
        self._spare[shape] = second, first
        return first, second

    def _uniform_and_beyond(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array | None]:
        """u and, in float32, 1 - u to 41 bits, which rare events need. The 18 more are those that no u takes."""
        if jnp.result_type(float) == jnp.float64:
            return self.uniform(shape), None
        word, twin = self._word(shape)
        fraction = (_as_float((word & 511) << 9 | twin & 511) + 0.5) * 2.0**-18
        return _to_unit(word), (_as_float(~word >> 9) + fraction) * 2.0**-23

    def uniform(self, size: Shape = ()) -> jax.Array:
        """Uniform between 0 and 1, never either; in steps of 2^-23 in float32 and 2^-52 in float64."""
        if jnp.result_type(float) == jnp.float64:
            high, low = (_as_float(word >> 6) for word in self._words(_as_tuple(size)))
            return self._fence(high * 2.0**-26 + (low + 0.5) * 2.0**-52)
        return _to_unit(self._word(_as_tuple(size))[0])

    def normal(self, size: Shape = ()) -> jax.Array:
        """Standard normal."""
        return quantiles.normal(self.uniform(size), self._fence)

    def poisson(self, rate: Any, size: Shape = ()) -> jax.Array:
        """Poisson, one for each rate."""
        (rate,) = _broadcast(size, rate)
        u, beyond = self._uniform_and_beyond(rate.shape)
        draw = quantiles.poisson(u, self._fence(jax.lax.stop_gradient(rate)), self._fence, beyond)
        return _with_slope_of(draw, rate)

    def binomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        """Successes in n trials of chance p."""
        n, p = _broadcast(size, n, p)
        u, beyond = self._uniform_and_beyond(n.shape)
        draw = quantiles.binomial(u, *jax.lax.stop_gradient((n, p)), self._fence, beyond)
        return _with_slope_of(draw, n * p)

    def gamma(self, shape: Any, size: Shape = ()) -> jax.Array:
        """Gamma with scale 1, by the method of Marsaglia & Tsang (2000) with a fixed number of tries."""
        (shape,) = _broadcast(size, shape)
        d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3
        draw = d
        for _ in range(_GAMMA_TRIES):
            z = self.normal(shape.shape)
            x = z / jnp.sqrt(9 * d)
            # log(1 + x) less its first three terms. Taken directly it cancels to noise when the shape is large.
            series = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 - x / 8))))
            rest = jnp.where(abs(x) < 0.1, series, jnp.log1p(jnp.maximum(x, -0.999)) - x + x**2 / 2 - x**3 / 3)
            accept = (x > -0.999) & (jnp.log(self.uniform(shape.shape)) < 3 * d * rest)
            draw = jnp.where(accept, d + d * x * (3 + x * (3 + x)), draw)
        boost = jnp.exp(jnp.log(self.uniform(shape.shape)) / jnp.where(shape > 0, shape, 1))
        draw = jnp.where(shape < 1, draw * boost, draw)
        return self._fence(jnp.where(shape > 0, draw, jnp.where(shape == 0, 0, jnp.nan)))

    def key(self) -> jax.Array:
        """A new key for any `jax.random` sampler."""
        return jax.random.wrap_key_data(jnp.stack(self._words(())), impl="threefry2x32")


class Means:
    """Stands in for `Rng` when a model predicts: every draw is its mean."""

    def uniform(self, size: Shape = ()) -> jax.Array:
        return jnp.full(size, 0.5, float)

    def normal(self, size: Shape = ()) -> jax.Array:
        return jnp.zeros(size)

    def poisson(self, rate: Any, size: Shape = ()) -> jax.Array:
        return _broadcast(size, rate)[0]

    def binomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        return _broadcast(size, n * p)[0]

    def gamma(self, shape: Any, size: Shape = ()) -> jax.Array:
        return _broadcast(size, shape)[0]

    def key(self) -> jax.Array:
        raise SweepError(
            "Fitting replaces each draw by its mean, which is not known for rng.key(). Use rng.normal, uniform, "
            "poisson, binomial or gamma, or switch that draw off with a true-or-false parameter."
        )
