"""`x ** b` on a CPU. XLA would call the C library for each element, which takes several times as long.

With |x| = 2^n (1 + m), the result is 2 to the power of b n + b log2(1 + m). The first term may be large, and
exp(b log x) would magnify its rounding. Here it is exact, since b is split into two parts that are each short enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.inversion import polynomial

from . import exp_log, expm1_log1p
from .exp_log import round_to_even

_LOG_OF_INFINITY = 2.0**90  # stands for the logarithm of 0 or of infinity, and gives no NaN in a product with 0
_TWICE_EXP2 = tuple(coefficient * math.log(2) ** (6 - i) for i, coefficient in enumerate(exp_log.TWICE_EXP))


def _exp2_in_float32(k: jax.Array, r: jax.Array) -> jax.Array:
    """Return 2^k 2^r, for an integer k and a small r."""
    return polynomial(_TWICE_EXP2, r) * exp_log.half_exp2(k)


def _exp2_in_float64(k: jax.Array, r: jax.Array) -> jax.Array:
    """Return 2^k 2^r, for an integer k and a small r."""
    return 2 * jnp.exp(r * math.log(2)) * expm1_log1p.half_exp2(k)


def _split_log_in_float64(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return n and log(1 + m), where x = 2^n (1 + m), and 1 + m lies between √½ and √2."""
    n, near_one = expm1_log1p.split_exponent(x)
    return n, jnp.log(near_one)


class _Precision(NamedTuple):
    """The parts of `pow` that differ between float32 and float64."""

    split: Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # gives n and log(1 + m)
    exp2: Callable[[jax.Array, jax.Array], jax.Array]  # 2^k 2^r, for an integer k and a small r
    bits: type  # the integer of the same width
    huge: float  # an even exponent that takes any base but 1 out of range


PRECISIONS = {
    np.dtype("float32"): _Precision(exp_log.split_log, _exp2_in_float32, np.int32, 2.0**34),
    np.dtype("float64"): _Precision(_split_log_in_float64, _exp2_in_float64, np.int64, 2.0**66),
}


def _nonnegative_power(magnitude: jax.Array, b: jax.Array) -> jax.Array:
    """Return `magnitude ** b` for a magnitude from 0 up, which may be infinite."""
    precision = PRECISIONS[magnitude.dtype]
    limits = np.finfo(magnitude.dtype)
    n, small_log = precision.split(magnitude)
    n = jnp.where(magnitude == 0, -_LOG_OF_INFINITY, jnp.where(magnitude == jnp.inf, _LOG_OF_INFINITY, n))
    b_high = (b.view(precision.bits) & -(2**limits.nexp)).view(b.dtype)  # its zeros leave room for all the bits of n
    large = b_high * n
    small = (b - b_high) * n + b * (1 / math.log(2)) * small_log
    k = round_to_even(large + small)
    result = precision.exp2(k, (large - k) + small)
    return jnp.where(k < limits.minexp, 0, jnp.where(k > limits.maxexp, jnp.inf, result))


def pow(x: jax.Array, b: jax.Array) -> jax.Array:
    """Compute `x ** b`, to within 2 + |b| units in the last place in float32, and 2 + 2 |b| in float64.

    A power of NaN is NaN, and so is a fractional power of minus infinity.
    """
    magnitude = abs(x)
    huge = PRECISIONS[x.dtype].huge
    b = jnp.clip(b, -huge, huge)
    result = _nonnegative_power(magnitude, b)

    # What depends on b alone is grouped, so that it is worked out once if b is a parameter.
    is_integer = jnp.floor(b) == b
    gives_an_integer = (is_integer & (b > 0)) & (jnp.floor(magnitude) == magnitude)
    result = jnp.where(gives_an_integer, round_to_even(result), result)  # or floor(10 ** 3) could be 999
    power_of_minus_one = jnp.where(is_integer, jnp.where(jnp.floor(b / 2) == b / 2, 1, -1), np.float32(np.nan))
    sign = jnp.where(x >= 0, 1, jnp.where(x < 0, power_of_minus_one, x))
    return jnp.where(b == 1, x, sign * result)
