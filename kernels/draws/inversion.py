"""Quantile functions that turn a uniform draw into another, without branches, so that no run waits for another.

Written by hand because the rejection loops of `jax.random` are slow in a batch and, at large rates, wrong
(`python -m benchmarks poisson binomial`). A Poisson or binomial count with a mean below 10 is found by adding up
its probabilities. From 10 up it comes from an expansion about the normal distribution (Cornish–Fisher), whose
total variation error is at most 1e-4 and falls as the mean grows.

`barrier` is an optimisation barrier or the identity. It marks values that a CPU should compute once and keep.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Barrier = Callable[[Any], Any]  # returns its pytree of arrays unchanged

_jit = partial(jax.jit, static_argnames="barrier")

_SMALL_MEAN = 10.0
_TINY_MEAN = 2.0**-7  # a mean below which three terms give 1 - exp(-mean) to float32's precision
_TERMS = 31  # a Poisson count of mean 10 exceeds this once in 4e7 draws

# A minimax fit of (normal quantile) / x in w = -log(1 - x^2), 0 <= w <= 16, to a relative error of 3e-7.
_NORMAL_NUMERATOR = (1.05158782e-05, 0.0011487934, 0.0137297777, 0.102561705, 0.498999605, 1.25331449)
_NORMAL_DENOMINATOR = (0.000122793095, 0.00319610178, 0.0330746361, 0.136351943, 1.0)


def polynomial(coefficients: Sequence[ArrayLike], x: ArrayLike) -> Any:
    """Evaluate a polynomial by Horner's rule. The coefficient of the highest power comes first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def as_float(word: jax.Array) -> jax.Array:
    """Convert a uint32 word below 2^31 to a float."""
    return word.astype(jnp.int32).astype(float)


def to_unit_interval(word: jax.Array) -> jax.Array:
    """Map the top 23 bits of a word to the midpoint of one of 2^23 equal subintervals of (0, 1)."""
    return (as_float(word >> 9) + 0.5) * 2.0**-23


def pair_to_unit_interval(high: jax.Array, low: jax.Array) -> jax.Array:
    """Map the top 26 bits of two words to the midpoint of one of 2^52 equal subintervals of (0, 1), in float64."""
    return as_float(high >> 6) * 2.0**-26 + (as_float(low >> 6) + 0.5) * 2.0**-52


def _log(x: jax.Array) -> jax.Array:
    """Return the logarithm of a positive, finite float32. Skipping the special cases halves the cost."""
    root_half = 0x3F3504F3
    bits = jax.lax.bitcast_convert_type(x, jnp.int32) - root_half
    mantissa = jax.lax.bitcast_convert_type((bits & 0x7FFFFF) + root_half, jnp.float32)
    s = (mantissa - 1) / (mantissa + 1)
    return s * polynomial((2 / 7, 2 / 5, 2 / 3, 2.0), s * s) + (bits >> 23).astype(jnp.float32) * float(np.log(2))


@_jit
def normal(u: jax.Array, barrier: Barrier) -> jax.Array:
    """Return the standard normal quantile at `u`."""
    x = 2 * u - 1
    if u.dtype == jnp.float64:
        return barrier(float(np.sqrt(2)) * jax.lax.erf_inv(x))
    w = barrier(-_log(4 * u * (1 - u)))
    return barrier(x * polynomial(_NORMAL_NUMERATOR, w) / polynomial(_NORMAL_DENOMINATOR, w))


def exponential(word: jax.Array) -> jax.Array:
    """Turn a random uint32 word into an exponential draw with mean 1.

    The draw is the quantile at the midpoint of one of 2^31 equal subintervals of (0, 1). Small values keep all those
    bits in float32 too, since a rare transition needs them.
    """
    u = ((word >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31
    if u.dtype == jnp.float64:
        return -jnp.log1p(-u)
    return jnp.where(u < _TINY_MEAN, u * polynomial((1 / 3, 1 / 2, 1.0), u), -_log(jnp.maximum(1 - u, 2.0**-26)))


def _sequential_search(
    u: jax.Array,
    complement: jax.Array | None,
    hazard: jax.Array,
    ratio: Callable[[int], jax.Array],
    barrier: Barrier,
    terms: int = _TERMS,
) -> jax.Array:
    """Return a count's quantile at `u` by sequential search, given P(0) = exp(-hazard) and ratio(k) = P(k + 1) / P(k).

    Where P(0) is so near 1 that float32 would round away the rest, the search starts from `complement`, which is 1 - u
    to more bits.
    """
    term = barrier(jnp.exp(-hazard))
    remaining = u - term
    # Rounding can leave a tiny remainder of u. Without this floor, it would carry the count on to the last term.
    floor = jnp.finfo(u.dtype).eps / 8
    if complement is not None:
        p_nonzero = hazard * polynomial((1 / 6, -1 / 2, 1.0), hazard)
        remaining = jnp.where(hazard < _TINY_MEAN, p_nonzero - complement, remaining)
        floor = jnp.where(hazard < _TINY_MEAN, floor * hazard, floor)
    count = zeros = jnp.zeros_like(u)
    ones = zeros + 1
    for k in range(terms):
        term = term * ratio(k)
        count = count + jax.lax.select((remaining > 0) & (term > floor), ones, zeros)
        remaining = remaining - term
    return barrier(count)


def _cornish_fisher(z: jax.Array, mean: jax.Array, p: jax.Array | float) -> jax.Array:
    """Approximate the binomial quantile by a series in 1 / SD about the normal quantile z. p = 0 gives the Poisson's.

    The coefficients of the last term are least-squares fits to exact quantiles.
    """
    q = 1 - p
    v = p * q
    zz = z * z
    sd = jnp.sqrt(mean * q)
    last = [polynomial(row, v) for row in ((36, 468, -207), (1026, 1615, -549), (-1734, -5420, 2685))]
    terms = (
        z * polynomial(last, zz) * (1 / 155520),
        (p - q) * (2 + v) * polynomial((-3, -7, 16), zz) * (1 / 1620),
        z * (14 * v - 2 - (1 + 2 * v) * zz) * (1 / 72),
        (2 + 2 * p + (q - p) * zz) * (1 / 6),
    )
    # The integer part of the mean is added last, so that a large mean does not round away the fraction.
    integer_part = jnp.floor(mean)
    return jnp.maximum(integer_part + jnp.floor(mean - integer_part + sd * z + polynomial(terms, 1 / sd)), 0)


def rounding_tolerance(value: jax.Array) -> float:
    """Return how far rounding may carry a fraction or a count of this dtype past its limit without being an error."""
    return 16 * float(jnp.finfo(value.dtype).eps)


@partial(jax.jit, static_argnames=("barrier", "terms"))
def small_poisson(
    u: jax.Array, rate: jax.Array, barrier: Barrier, complement: jax.Array | None, terms: int
) -> jax.Array:
    """Return what `poisson` does if that is below `terms` and is found by a search, and otherwise `terms`."""
    count = _sequential_search(u, complement, rate, lambda k: rate * (1 / (k + 1)), barrier, terms)
    return jnp.where((rate >= 0) & (rate < _SMALL_MEAN), count, terms)


@_jit
def poisson(u: jax.Array, rate: jax.Array, barrier: Barrier, complement: jax.Array | None = None) -> jax.Array:
    """Return the Poisson quantile at `u`, or NaN for a negative rate. `complement` is 1 - u to more bits."""
    small = _sequential_search(u, complement, rate, lambda k: rate * (1 / (k + 1)), barrier)
    large = _cornish_fisher(normal(u, barrier), rate, 0.0)
    return barrier(jnp.where(rate >= -rounding_tolerance(u), jnp.where(rate < _SMALL_MEAN, small, large), jnp.nan))


@_jit
def binomial(
    u: jax.Array, n: jax.Array, p: jax.Array, barrier: Barrier, complement: jax.Array | None = None
) -> jax.Array:
    """Turn the uniform draw `u` into a binomial number of successes. `complement` is 1 - u to more bits.

    The quantile at `u` is taken for the rarer outcome, so where p > 0.5 the result is n less that of the failures. The
    result is NaN unless n is an integer >= 0 and 0 <= p <= 1, to within rounding.
    """
    trials = jax.lax.round(n, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rare = jnp.minimum(p, 1 - p)
    valid = (
        (rare >= -rounding_tolerance(u))
        & (trials >= 0)
        & (abs(n - trials) <= rounding_tolerance(u) * jnp.maximum(n, 1))
    )
    rare = jnp.maximum(rare, 0)
    mean = trials * rare
    odds = rare / (1 - rare)
    scaled_odds = (trials + 1) * odds
    hazard = barrier(-trials * jnp.log1p(-rare))
    small = _sequential_search(u, complement, hazard, lambda k: scaled_odds * (1 / (k + 1)) - odds, barrier)
    count = jnp.minimum(jnp.where(mean < _SMALL_MEAN, small, _cornish_fisher(normal(u, barrier), mean, rare)), trials)
    return barrier(jnp.where(valid, jnp.where(p > 0.5, trials - count, count), jnp.nan))
