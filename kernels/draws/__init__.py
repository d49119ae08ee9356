"""The `rng` that a model draws from."""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import inversion
from .inversion import Fence
from .means import Means
from .shapes import Shape, as_tuple, broadcast, no_fence, with_last_axes
from .sorted_search import count_below, with_a_chance
from .threefry import threefry

__all__ = ["Means", "Rng"]

_GAMMA_TRIES = 4  # each is accepted at least 95% of the time, so all fail at most 6 times in a million
_BETWEEN_STEPS = np.uint32(2**30)  # the first place in the counter for transitions, beyond any that `step` reaches


def _as_float(word: jax.Array) -> jax.Array:
    return word.astype(jnp.int32).astype(float)


def _to_unit(word: jax.Array) -> jax.Array:
    """The top 23 bits of a word, as the middle of one of 2^23 equal parts of (0, 1)."""
    return (_as_float(word >> 9) + 0.5) * 2.0**-23


@jax.custom_jvp
def _with_slope_of(draw: jax.Array, mean: jax.Array) -> jax.Array:
    """A count has no derivative; give it that of its mean, so that Lyapunov exponents and invasion rates exist."""
    return draw


_with_slope_of.defjvp(lambda values, tangents: (values[0], tangents[1]))


def _are_chances(p: jax.Array) -> jax.Array:
    return (p >= -inversion.rounding(p)).all(-1) & (abs(p.sum(-1) - 1) <= 1e-4)


def _root(cov: jax.Array) -> jax.Array:
    """Cholesky's factor, with a column of zeros for a variable that earlier ones decide. NaN if there is none."""
    variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
    count = cov.shape[-1]
    slack = inversion.rounding(cov) * count
    rest = cov
    columns = []
    for i in range(count):
        is_free = rest[..., i, i, None] > slack * variances[..., i, None]
        scale = jnp.sqrt(jnp.where(is_free, rest[..., i, i, None], 1))
        columns.append(jnp.where(is_free & (np.arange(count) >= i), rest[..., i] / scale, 0))
        rest = rest - columns[-1][..., None] * columns[-1][..., None, :]
    sizes = jnp.sqrt(variances)
    is_whole = (abs(rest) <= slack**0.5 * sizes[..., None] * sizes[..., None, :]).all((-2, -1), keepdims=True)
    return jnp.where(is_whole, jnp.stack(columns, -1), jnp.nan)


class Rng:
    """The random draws of one run at one step, as a model's `init`, `step` and `prepare` get them.

    Each call gives new numbers, and takes an optional `size`. Counts come as floats. Draw outside `jax.lax` loops and
    branches, and pass the draws in. See docs/model_details.md#random-draws.

    Example:
        >>> def step(state, p, t, rng):
        ...     return {"N": rng.poisson(p.r * rng.binomial(state["N"], p.survival))}
    """

    def __init__(self, key: Any, t: Any, cpu: bool = True, member: tuple[Any, int] | None = None) -> None:
        """A draw is Threefry (Salmon et al. 2011) of the run's key, with the step and its place in it as the counter.

        A `member` (i, n) gets the draws of element i where n runs draw as one array.
        """
        self._key = key
        self._t = jnp.asarray(t).astype(jnp.uint32)
        self._cpu = cpu
        self._member = member
        self._fence: Fence = jax.lax.optimization_barrier if cpu else no_fence
        self._used = 0  # places in this step
        self._skipped: Any = np.uint32(0)  # by the earlier passes of a loop
        # Threefry gives two words, and a float32 draw takes one. The other waits here, for a draw of the same shape.
        self._spare: dict[tuple[int, ...], tuple[jax.Array, jax.Array]] = {}

    def _fork(self) -> "Rng":
        """Another that will give the same draws from here on."""
        other = copy.copy(self)
        other._spare = dict(self._spare)
        return other

    def _repeat(self, times: int, function: Callable[["Rng", Any], Any], value: Any) -> Any:
        """`value = function(rng, value)` so many times, as a loop that compiles once but draws as if written out."""
        used = []

        def one_pass(_: Any, loop: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            rng = self._fork()
            value, rng._skipped, rng._spare = loop
            value = function(rng, value)
            used.append(rng._used - self._used)
            return value, rng._skipped + np.uint32(used[0]), rng._spare

        start = value, self._skipped, self._spare
        value, _, self._spare = jax.lax.fori_loop(0, times, one_pass, start, unroll=not self._cpu)
        self._used += times * used[0]
        return value

    def _words(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        count = math.prod(shape)
        first = np.uint32(self._used) + self._skipped
        if self._member:
            first = jnp.uint32(first * self._member[1] + self._member[0] * count)
        self._used += count
        offsets = jnp.arange(count, dtype=jnp.uint32).reshape(shape) if shape else 0
        return threefry(self._key, (self._t, first + offsets))

    def _between_steps(self, number: Any = 0) -> tuple[jax.Array, jax.Array]:
        """A key for this step's transitions, or for its leap with this number."""
        key = self._key
        if self._member:
            key = threefry(key, (jnp.uint32(self._member[0]), _BETWEEN_STEPS - 1))
        return threefry(key, (self._t, _BETWEEN_STEPS + jnp.uint32(number)))

    def _together(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A loop that XLA makes for a CPU has one output. As one complex number, two words come from one loop."""
        if not self._cpu:
            return first, second
        pair = self._fence(jax.lax.complex(first.view(jnp.float32), second.view(jnp.float32)))
        return pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)

    def _word(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        """A word for a float32 draw, and its twin, which serves the next such draw or served the last."""
        if shape in self._spare:
            return self._spare.pop(shape)
        first, second = self._together(*self._words(shape))
        self._spare[shape] = second, first
        return first, second

    def _uniform_and_beyond(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array | None]:
        """u and, in float32, 1 - u to 41 bits, which rare events need. The 18 more are those that no u takes."""
        if jnp.result_type(float) == jnp.float64:
            return self.uniform(shape), None
        word, twin = self._word(shape)
        spare_bits = ((word & 511) << 9) | (twin & 511)
        fraction = (_as_float(spare_bits) + 0.5) * 2.0**-18
        return _to_unit(word), (_as_float(~word >> 9) + fraction) * 2.0**-23

    def uniform(self, size: Shape = ()) -> jax.Array:
        """Uniform between 0 and 1, never either; in steps of 2^-23 in float32 and 2^-52 in float64."""
        if jnp.result_type(float) == jnp.float64:
            high, low = (_as_float(word >> 6) for word in self._words(as_tuple(size)))
            return self._fence(high * 2.0**-26 + (low + 0.5) * 2.0**-52)
        return _to_unit(self._word(as_tuple(size))[0])

    def normal(self, size: Shape = ()) -> jax.Array:
        """Standard normal."""
        return inversion.normal(self.uniform(size), self._fence)

    def poisson(self, rate: Any, size: Shape = ()) -> jax.Array:
        """Poisson, one for each rate."""
        (rate,) = broadcast(size, rate)
        u, beyond = self._uniform_and_beyond(rate.shape)
        draw = inversion.poisson(u, self._fence(jax.lax.stop_gradient(rate)), self._fence, beyond)
        return _with_slope_of(draw, rate)

    def binomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        """Successes in n trials of chance p."""
        n, p = broadcast(size, n, p)
        u, beyond = self._uniform_and_beyond(n.shape)
        draw = inversion.binomial(u, *jax.lax.stop_gradient((n, p)), self._fence, beyond)
        return _with_slope_of(draw, n * p)

    def _gamma(self, shape: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Marsaglia & Tsang's (2000) method, with a fixed number of tries. Gives a draw, and the log of its factor."""
        d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

        def one_try(rng: Rng, draw: jax.Array) -> jax.Array:
            z = rng.normal(shape.shape)
            x = z / jnp.sqrt(9 * d)
            # log(1 + x) less its first three terms. Taken directly it cancels to noise when the shape is large.
            series = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 - x / 8))))
            rest = jnp.where(abs(x) < 0.1, series, jnp.log1p(jnp.maximum(x, -0.999)) - x + x**2 / 2 - x**3 / 3)
            accept = (x > -0.999) & (jnp.log(rng.uniform(shape.shape)) < 3 * d * rest)
            return jnp.where(accept, d + d * x * (3 + x * (3 + x)), draw)

        draw = self._repeat(_GAMMA_TRIES, one_try, d)
        return draw, jnp.log(self.uniform(shape.shape)) / jnp.where(shape > 0, shape, 1)

    def gamma(self, shape: Any, size: Shape = ()) -> jax.Array:
        """Gamma with scale 1."""
        (shape,) = broadcast(size, shape)
        draw, log_factor = self._gamma(shape)
        draw = jnp.where(shape < 1, draw * jnp.exp(log_factor), draw)
        return self._fence(jnp.where(shape > 0, draw, jnp.where(shape == 0, 0, jnp.nan)))

    def exponential(self, size: Shape = ()) -> jax.Array:
        """Exponential with mean 1."""
        u, beyond = self._uniform_and_beyond(as_tuple(size))
        return self._fence(-jnp.log(u if beyond is None else beyond))

    def beta(self, a: Any, b: Any, size: Shape = ()) -> jax.Array:
        """Beta with mean a / (a + b). It is 0 if a is, and 1 if b is."""
        a, b = broadcast(size, a, b)
        shapes = jnp.stack([a, b])
        draws, log_factors = self._gamma(shapes)
        # By logarithms, since with small shapes both gamma draws would round to 0.
        log_factors = jnp.where(shapes < 1, log_factors, 0)
        share = jax.nn.sigmoid(jnp.log(draws[0] / draws[1]) + log_factors[0] - log_factors[1])
        share = jnp.where(a == 0, 0, jnp.where(b == 0, 1, share))
        return self._fence(jnp.where((a >= 0) & (b >= 0) & (a + b > 0), share, jnp.nan))

    def negative_binomial(self, mean: Any, k: Any, size: Shape = ()) -> jax.Array:
        """Counts with variance mean + mean^2 / k. With an infinite k, Poisson."""
        mean, k = broadcast(size, mean, k)
        finite = jax.lax.stop_gradient(jnp.minimum(k, 1e30))
        draw = self.poisson(jax.lax.stop_gradient(mean) * (self.gamma(finite) / finite))
        return _with_slope_of(jnp.where((k > 0) & (mean >= -inversion.rounding(mean)), draw, jnp.nan), mean)

    def choice(self, n: Any, p: Any = None, size: Shape = ()) -> jax.Array:
        """An index from 0 to n - 1: each as likely as another, or with the chances along p's last axis."""
        if p is None:
            (n,) = broadcast(size, n)
            valid = (n >= 1) & (n < 2.0**31) & (n == jnp.floor(n))
            index = self._words(n.shape)[0] % jnp.where(valid, n, 1).astype(jnp.uint32)
        else:
            p = jnp.asarray(p, float)  # not broadcast, so that chances which many picks share are added up once
            n, _ = with_last_axes(size, (n, 0), (p, 1))
            valid = _are_chances(p) & (n == p.shape[-1])
            below = jnp.cumsum(jnp.maximum(p, 0), -1)
            reach = self.uniform(n.shape) * below[..., -1]
            index = with_a_chance(count_below(below, reach, self._cpu), p, self._cpu)
        return self._fence(jnp.where(valid, index.astype(jnp.int32), -1))

    def multinomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        """n trials shared among the chances along p's last axis, by a binomial for each."""
        n, p = with_last_axes(size, (n, 0), (p, 1))
        chances = jnp.moveaxis(jnp.maximum(jax.lax.stop_gradient(p), 0), -1, 0)
        from_here = jax.lax.cumsum(chances, reverse=True)
        later = jnp.concatenate([from_here[1:], jnp.zeros_like(chances[:1])])
        # Whichever of this category and all later ones is rarer is drawn, so that a tiny chance is not rounded away.
        rarer = jnp.minimum(chances, later) / jnp.where(from_here > 0, from_here, 1)

        def share_out(left: jax.Array, category: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            (u, beyond), chance, is_own = category
            drawn = inversion.binomial(u, left, chance, self._fence, beyond)
            count = jnp.where(is_own, drawn, jnp.round(left) - drawn)
            return jnp.round(left) - count, count

        categories = self._uniform_and_beyond(chances.shape), rarer, chances <= later
        _, counts = jax.lax.scan(share_out, jax.lax.stop_gradient(n), categories)
        counts = jnp.where(_are_chances(p), counts, jnp.nan)
        return _with_slope_of(jnp.moveaxis(counts, 0, -1), n[..., None] * p)

    def multivariate_normal(self, mean: Any, cov: Any, size: Shape = ()) -> jax.Array:
        """Along the mean's last axis. The covariance may be singular, as when a correlation is 1."""
        mean, _ = with_last_axes(size, (mean, 1), (cov, 2))
        root = _root(jnp.asarray(cov, float))
        independent = self.normal(mean.shape)
        return self._fence(mean + (root * independent[..., None, :]).sum(-1))

    def key(self) -> jax.Array:
        """A new key for any `jax.random` sampler."""
        return jax.random.wrap_key_data(jnp.stack(self._words(())), impl="threefry2x32")
