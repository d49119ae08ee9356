"""The random number generator, `rng`, that a model draws from."""

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from . import inversion
from .inversion import Barrier, as_float, pair_to_unit_interval, to_unit_interval
from .means import Means
from .shapes import Argument, Shape, as_tuple, broadcast, broadcast_batch_axes, no_barrier, read_length
from .shuffling import shuffle
from .sorted_search import count_below, skip_zero_probabilities
from .threefry import Key, threefry

__all__ = ["Means", "Rng"]

T = TypeVar("T")
_Count = np.uint32 | jax.Array  # a number of counter positions, which is traced inside a loop
_Spares = dict[tuple[int, ...], tuple[jax.Array, jax.Array]]  # unused random words, by the shape of their draw

_GAMMA_ATTEMPTS = 4  # each is accepted at least 95% of the time, so all fail at most 6 times in a million
_TRANSITION_COUNTER = np.uint32(2**30)  # where transitions start in the counter, beyond any draw of `step`


@jax.custom_jvp
def _with_derivative_of(draw: jax.Array, mean: jax.Array) -> jax.Array:
    """Return `draw`, with the derivative of `mean` as its derivative.

    A count has no derivative of its own, and Lyapunov exponents and invasion rates need one.
    """
    return draw


_with_derivative_of.defjvp(lambda values, tangents: (values[0], tangents[1]))


def _are_probabilities(p: jax.Array) -> jax.Array:
    """Test whether `p` is non-negative and sums to 1 along its last axis, to within rounding."""
    return (p >= -inversion.rounding_tolerance(p)).all(-1) & (abs(p.sum(-1) - 1) <= 1e-4)


def _semidefinite_cholesky(cov: jax.Array) -> jax.Array:
    """Return the Cholesky factor of a covariance matrix that may be singular, or NaN if there is none.

    A variable that earlier ones determine gets a column of zeros.
    """
    variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
    count = cov.shape[-1]
    tolerance = inversion.rounding_tolerance(cov) * count
    residual = cov
    columns = []
    for i in range(count):
        is_independent = residual[..., i, i, None] > tolerance * variances[..., i, None]
        scale = jnp.sqrt(jnp.where(is_independent, residual[..., i, i, None], 1))
        columns.append(jnp.where(is_independent & (np.arange(count) >= i), residual[..., i] / scale, 0))
        residual = residual - columns[-1][..., None] * columns[-1][..., None, :]
    sds = jnp.sqrt(variances)
    is_factorised = (abs(residual) <= tolerance**0.5 * sds[..., None] * sds[..., None, :]).all((-2, -1), keepdims=True)
    return jnp.where(is_factorised, jnp.stack(columns, -1), jnp.nan)


class Rng:
    """The random draws of one run at one step, as a model's `init`, `step` and `prepare` get them.

    Each call gives new numbers, and takes an optional `size`. Counts come as floats. Draw outside `jax.lax` loops and
    branches, and pass the draws in. See docs/model_details.md#random-draws.

    Example:
        >>> def step(state, p, t, rng):
        ...     return {"N": rng.poisson(p.r * rng.binomial(state["N"], p.survival))}
    """

    def __init__(self, key: Key, t: ArrayLike, cpu: bool = True, member: tuple[ArrayLike, int] | None = None) -> None:
        """Set up the draws of the run with this `key` at step `t`.

        A draw is Threefry (Salmon et al. 2011) of the key. Its counter is the step and the draw's position in the step.
        `cpu` chooses the code that is quickest on a CPU. `member` is (i, n) for run i of n that share the key.
        Each draw is then row i of the draw that all n would make as one array.
        """
        self._key = key
        self._t = jnp.asarray(t).astype(jnp.uint32)
        self._cpu = cpu
        self._member = member
        self._barrier: Barrier = jax.lax.optimization_barrier if cpu else no_barrier
        self._used = 0  # counter positions used so far in this step
        self._skipped: _Count = np.uint32(0)  # counter positions used by the earlier iterations of `_repeat`
        # Threefry gives two words, and a float32 draw takes one. The other waits here, for a draw of the same shape.
        self._spare: _Spares = {}

    def _fork(self) -> "Rng":
        """Return a copy that will give the same draws as this generator from here on."""
        other = copy.copy(self)
        other._spare = dict(self._spare)
        return other

    def _repeat(self, times: int, function: Callable[["Rng", T], T], value: T) -> T:
        """Apply `value = function(rng, value)` repeatedly, in a loop that compiles once but draws as if unrolled."""
        used = []

        def iteration(_: jax.Array, carry: tuple[T, _Count, _Spares]) -> tuple[T, _Count, _Spares]:
            rng = self._fork()
            value, rng._skipped, rng._spare = carry
            value = function(rng, value)
            used.append(rng._used - self._used)
            return value, rng._skipped + np.uint32(used[0]), rng._spare

        start = value, self._skipped, self._spare
        value, _, self._spare = jax.lax.fori_loop(0, times, iteration, start, unroll=not self._cpu)
        self._used += times * used[0]
        return value

    def _words(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        """Return two arrays of random uint32 words, and advance the counter by one position per element."""
        count = math.prod(shape)
        first = np.uint32(self._used) + self._skipped
        if self._member:
            first = jnp.uint32(first * self._member[1] + self._member[0] * count)
        self._used += count
        offsets = jnp.arange(count, dtype=jnp.uint32).reshape(shape) if shape else 0
        return threefry(self._key, (self._t, first + offsets))

    def _transition_key(self, number: ArrayLike = 0) -> Key:
        """Return the key for this step's transitions, or for the leap with this number."""
        key = self._key
        if self._member:
            key = threefry(key, (jnp.uint32(self._member[0]), _TRANSITION_COUNTER - 1))
        return threefry(key, (self._t, _TRANSITION_COUNTER + jnp.uint32(number)))

    def _fuse_words(self, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return two arrays of words unchanged, but make XLA compute both in one loop on a CPU.

        There, a fused loop has only one output, so the words pass through a barrier as one complex number.
        """
        if not self._cpu:
            return first, second
        pair = self._barrier(jax.lax.complex(first.view(jnp.float32), second.view(jnp.float32)))
        return pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)

    def _word(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        """Return a word for a float32 draw, and the other word of its Threefry pair.

        The second word serves the next draw of this shape, or has served the previous one.
        """
        if shape in self._spare:
            return self._spare.pop(shape)
        first, second = self._fuse_words(*self._words(shape))
        self._spare[shape] = second, first
        return first, second

    def _uniform_with_complement(self, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array | None]:
        """Return a uniform draw u and, in float32, 1 - u to 41 bits, which rare events need. In float64 that is None.

        The 18 extra bits are the low bits of a pair of words, which no uniform draw uses.
        """
        if jnp.result_type(float) == jnp.float64:
            return self.uniform(shape), None
        word, other_word = self._word(shape)
        spare_bits = ((word & 511) << 9) | (other_word & 511)
        fraction = (as_float(spare_bits) + 0.5) * 2.0**-18
        return to_unit_interval(word), (as_float(~word >> 9) + fraction) * 2.0**-23

    def uniform(self, size: Shape = ()) -> jax.Array:
        """Uniform draws strictly between 0 and 1, in steps of 2^-23 in float32 and 2^-52 in float64."""
        if jnp.result_type(float) == jnp.float64:
            return self._barrier(pair_to_unit_interval(*self._words(as_tuple(size))))
        return to_unit_interval(self._word(as_tuple(size))[0])

    def normal(self, size: Shape = ()) -> jax.Array:
        """Standard normal draws."""
        return inversion.normal(self.uniform(size), self._barrier)

    def poisson(self, rate: Argument, size: Shape = ()) -> jax.Array:
        """Poisson counts, one for each rate. A negative rate gives NaN."""
        (rate,) = broadcast(size, rate)
        u, complement = self._uniform_with_complement(rate.shape)
        draw = inversion.poisson(u, self._barrier(jax.lax.stop_gradient(rate)), self._barrier, complement)
        return _with_derivative_of(draw, rate)

    def binomial(self, n: Argument, p: Argument, size: Shape = ()) -> jax.Array:
        """The number of successes in n trials, each with probability p. An invalid n or p gives NaN."""
        n, p = broadcast(size, n, p)
        u, complement = self._uniform_with_complement(n.shape)
        draw = inversion.binomial(u, *jax.lax.stop_gradient((n, p)), self._barrier, complement)
        return _with_derivative_of(draw, n * p)

    def _gamma(self, shape: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Draw gamma variates by Marsaglia & Tsang's (2000) method, with a fixed number of attempts.

        Returns a draw and the log of a factor. Where `shape` is below 1, the draw is for `shape + 1`, and the caller
        must multiply it by the factor.
        """
        d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

        def attempt(rng: Rng, draw: jax.Array) -> jax.Array:
            z = rng.normal(shape.shape)
            x = z / jnp.sqrt(9 * d)
            # log(1 + x) less its first three terms. Computed directly, it cancels to noise when the shape is large.
            series = x**4 * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 - x / 8))))
            remainder = jnp.where(abs(x) < 0.1, series, jnp.log1p(jnp.maximum(x, -0.999)) - x + x**2 / 2 - x**3 / 3)
            accept = (x > -0.999) & (jnp.log(rng.uniform(shape.shape)) < 3 * d * remainder)
            return jnp.where(accept, d + d * x * (3 + x * (3 + x)), draw)

        draw = self._repeat(_GAMMA_ATTEMPTS, attempt, d)
        return draw, jnp.log(self.uniform(shape.shape)) / jnp.where(shape > 0, shape, 1)

    def gamma(self, shape: Argument, size: Shape = ()) -> jax.Array:
        """Gamma draws with scale 1."""
        (shape,) = broadcast(size, shape)
        draw, log_factor = self._gamma(shape)
        draw = jnp.where(shape < 1, draw * jnp.exp(log_factor), draw)
        return self._barrier(jnp.where(shape > 0, draw, jnp.where(shape == 0, 0, jnp.nan)))

    def exponential(self, size: Shape = ()) -> jax.Array:
        """Exponential draws with mean 1."""
        u, complement = self._uniform_with_complement(as_tuple(size))
        return self._barrier(-jnp.log(u if complement is None else complement))

    def beta(self, a: Argument, b: Argument, size: Shape = ()) -> jax.Array:
        """Beta draws with mean a / (a + b). A draw is 0 if a is 0, and 1 if b is 0."""
        a, b = broadcast(size, a, b)
        shapes = jnp.stack([a, b])
        draws, log_factors = self._gamma(shapes)
        # Work in logarithms, since with small shapes both gamma draws would round to 0.
        log_factors = jnp.where(shapes < 1, log_factors, 0)
        fraction = jax.nn.sigmoid(jnp.log(draws[0] / draws[1]) + log_factors[0] - log_factors[1])
        fraction = jnp.where(a == 0, 0, jnp.where(b == 0, 1, fraction))
        return self._barrier(jnp.where((a >= 0) & (b >= 0) & (a + b > 0), fraction, jnp.nan))

    def negative_binomial(self, mean: Argument, k: Argument, size: Shape = ()) -> jax.Array:
        """Negative binomial counts with variance mean + mean^2 / k. An infinite k gives Poisson counts."""
        mean, k = broadcast(size, mean, k)
        finite = jax.lax.stop_gradient(jnp.minimum(k, 1e30))
        draw = self.poisson(jax.lax.stop_gradient(mean) * (self.gamma(finite) / finite))
        return _with_derivative_of(
            jnp.where((k > 0) & (mean >= -inversion.rounding_tolerance(mean)), draw, jnp.nan), mean
        )

    def choice(self, n: Argument, p: Argument | None = None, size: Shape = ()) -> jax.Array:
        """An index from 0 to n - 1, drawn uniformly or with the probabilities along p's last axis.

        The index is an integer. It is -1 if n or p is invalid, or if there is nothing to pick from. The run is then
        flagged, unless the pick reaches no result, as when `jnp.where` or the `fill` of `births` leaves it out.
        """
        if p is None:
            (n,) = broadcast(size, n)
            valid = (n >= 1) & (n < 2.0**31) & (n == jnp.floor(n))
            index = self._words(n.shape)[0] % jnp.where(valid, n, 1).astype(jnp.uint32)
        else:
            p = jnp.asarray(p, float)  # not broadcast, so that probabilities shared by many draws are summed once
            n, _ = broadcast_batch_axes(size, (n, 0), (p, 1))
            valid = _are_probabilities(p) & (n == p.shape[-1])
            cumulative = jnp.cumsum(jnp.maximum(p, 0), -1)
            target = self.uniform(n.shape) * cumulative[..., -1]
            index = skip_zero_probabilities(count_below(cumulative, target, self._cpu), p, self._cpu)
        return self._barrier(jnp.where(valid, index.astype(jnp.int32), -1))

    def permutation(self, n: int, size: Shape = ()) -> jax.Array:
        """The integers from 0 to n - 1 in a random order, along the last axis. n is fixed, as an array's length is."""
        shape = (*as_tuple(size), read_length(n))
        if n < 2:
            return jnp.zeros(shape, jnp.int32)
        return self._barrier(shuffle(self._fuse_words(*self._words(shape))))

    def multinomial(self, n: Argument, p: Argument, size: Shape = ()) -> jax.Array:
        """Counts of n trials in the categories whose probabilities lie along p's last axis."""
        # Each category in turn takes a binomial draw from the trials that remain.
        n, p = broadcast_batch_axes(size, (n, 0), (p, 1))
        probabilities = jnp.moveaxis(jnp.maximum(jax.lax.stop_gradient(p), 0), -1, 0)
        tail_sums = jax.lax.cumsum(probabilities, reverse=True)
        later = jnp.concatenate([tail_sums[1:], jnp.zeros_like(probabilities[:1])])
        # Whichever of this category and all later ones is rarer is drawn, so a tiny probability is not rounded away.
        rarer = jnp.minimum(probabilities, later) / jnp.where(tail_sums > 0, tail_sums, 1)

        def draw_category(remaining: jax.Array, category: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            (u, complement), probability, is_rarer = category
            drawn = inversion.binomial(u, remaining, probability, self._barrier, complement)
            count = jnp.where(is_rarer, drawn, jnp.round(remaining) - drawn)
            return jnp.round(remaining) - count, count

        categories = self._uniform_with_complement(probabilities.shape), rarer, probabilities <= later
        _, counts = jax.lax.scan(draw_category, jax.lax.stop_gradient(n), categories)
        counts = jnp.where(_are_probabilities(p), counts, jnp.nan)
        return _with_derivative_of(jnp.moveaxis(counts, 0, -1), n[..., None] * p)

    def multivariate_normal(self, mean: Argument, cov: Argument, size: Shape = ()) -> jax.Array:
        """Normal vectors along the mean's last axis. The covariance may be singular, as when a correlation is 1."""
        mean, _ = broadcast_batch_axes(size, (mean, 1), (cov, 2))
        factor = _semidefinite_cholesky(jnp.asarray(cov, float))
        independent = self.normal(mean.shape)
        return self._barrier(mean + (factor * independent[..., None, :]).sum(-1))

    def key(self) -> jax.Array:
        """A new key for any `jax.random` sampler."""
        return jax.random.wrap_key_data(jnp.stack(self._words(())), impl="threefry2x32")
