"""exp and log in float32, for a CPU: as accurate as XLA's, in about half the operations. And a power from them.

Each reduces its argument to a short range and takes a polynomial there (Cody & Waite 1980). Numbers below about
1e-38 are 0, as elsewhere on a CPU. The coefficients are minimax fits of the relative error.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.inversion import polynomial

_LOG_2 = (0.693359375, -2.12194440e-4)  # in two parts, the first so short that its multiples are exact
_EXP = (0.00138146122, 0.00836871801, 0.041668388, 0.166665206, 0.499999934)
_TWICE_EXP = tuple(2 * coefficient for coefficient in (*_EXP, 1, 1))
_TWICE_EXP2 = tuple(coefficient * math.log(2) ** (6 - i) for i, coefficient in enumerate(_TWICE_EXP))
_LOG = (0.0873491209, -0.143076424, 0.149180026, -0.165704948, 0.199620684, -0.250017557, 0.333339503, -0.499999916)
_ROOT_HALF = 0x3F3504F3  # the bits of √½
_HUGE = 2.0**34  # an even exponent that takes any base but 1 out of range
_ENDLESS = 2.0**90  # stands for the logarithm of 0 or of infinity, and gives no NaN in a product with 0
_FRACTION = 0x7FFFFF  # the last 23 bits of a float32


def _nearest_whole(x: jax.Array) -> jax.Array:
    return jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)


def _half_of_two_to(n: jax.Array) -> jax.Array:
    """Half, since 2^128 would overflow where a result does not. The sum below has n + 126 in its last bits."""
    return ((n + (2.0**23 + 126)).view(jnp.int32) << 23).view(jnp.float32)


def exp(x: jax.Array) -> jax.Array:
    """2^n exp(r), with r small."""
    x = jnp.where(x < -87.5, -87.5, x)  # unlike a maximum, this lets NaN through in one instruction
    x = jnp.where(x > 89, 89, x)
    n = _nearest_whole(x * np.float32(1 / np.log(2)))
    r = x - n * _LOG_2[0] - n * _LOG_2[1]
    half_scale = _half_of_two_to(n)
    return polynomial(_TWICE_EXP, r) * half_scale


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """n and log(1 + m), where x = 2^n (1 + m), and 1 + m lies between √½ and √2."""
    bits = x.view(jnp.int32) - _ROOT_HALF
    n = (bits >> 23).astype(jnp.float32)
    m = ((bits & _FRACTION) + _ROOT_HALF).view(jnp.float32) - 1
    return n, m + m * m * polynomial(_LOG, m)


def log(x: jax.Array) -> jax.Array:
    n, small_log = _split(x)
    usual = n * np.float32(np.log(2)) + small_log
    return jnp.where(x > 0, jnp.where(x < jnp.inf, usual, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _power_of_a_size(size: jax.Array, b: jax.Array) -> jax.Array:
    """size ** b, as 2^k 2^r with r small.

    The exponent of 2 is b n + b log2(1 + m). The first term may be large, and exp(b log x) would magnify its rounding.
    Here it is exact, since b is split into two parts that are each short enough.
    """
    n, small_log = _split(size)
    n = jnp.where(size == 0, -_ENDLESS, jnp.where(size == jnp.inf, _ENDLESS, n))
    b_high = (b.view(jnp.int32) & ~0xFF).view(jnp.float32)
    large = b_high * n
    small = (b - b_high) * n + b * np.float32(1 / np.log(2)) * small_log
    k = _nearest_whole(large + small)
    usual = polynomial(_TWICE_EXP2, (large - k) + small) * _half_of_two_to(k)
    return jnp.where(k < -126, 0, jnp.where(k > 128, jnp.inf, usual))


def pow(x: jax.Array, b: jax.Array) -> jax.Array:
    """XLA would call the C library for each element, which takes several times as long.

    The error is under 2 + |b| in the last place. A power of NaN is NaN, and so is a fractional power of minus infinity.
    """
    size = abs(x)
    b = jnp.clip(b, -_HUGE, _HUGE)
    result = _power_of_a_size(size, b)

    # What depends on b alone is grouped, so that it is worked out once if b is a parameter.
    is_whole = jnp.floor(b) == b
    gives_a_whole_number = (is_whole & (b > 0)) & (jnp.floor(size) == size)
    result = jnp.where(gives_a_whole_number, _nearest_whole(result), result)  # or floor(10 ** 3) could be 999
    power_of_minus_one = jnp.where(is_whole, jnp.where(jnp.floor(b / 2) == b / 2, 1, -1), np.float32(np.nan))
    sign = jnp.where(x >= 0, 1, jnp.where(x < 0, power_of_minus_one, x))
    return jnp.where(b == 1, x, sign * result)
