"""exp and log in float32, for a CPU: as accurate as XLA's, in about half the operations.

Each reduces its argument to a short range and takes a polynomial there (Cody & Waite 1980). Numbers below about
1e-38 are 0, as elsewhere on a CPU. The coefficients are minimax fits of the relative error.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.inversion import polynomial

_LOG_2 = (0.693359375, -2.12194440e-4)  # in two parts, the first so short that its multiples are exact
_EXP = (0.00138146122, 0.00836871801, 0.041668388, 0.166665206, 0.499999934)
TWICE_EXP = tuple(2 * coefficient for coefficient in (*_EXP, 1, 1))  # the coefficients of 2 exp(r)
_LOG = (0.0873491209, -0.143076424, 0.149180026, -0.165704948, 0.199620684, -0.250017557, 0.333339503, -0.499999916)
_ROOT_HALF = 0x3F3504F3  # the bits of √½
_MANTISSA_MASK = 0x7FFFFF  # the last 23 bits of a float32


def round_to_even(x: jax.Array) -> jax.Array:
    """Round to the nearest integer, with ties to even, keeping the float type."""
    return jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN)


def half_exp2(n: jax.Array) -> jax.Array:
    """Return 2^(n - 1) in float32, for a float n with an integer value.

    It is halved because 2^128 would overflow where a result does not. Adding 2^23 leaves n + 126 in the last bits.
    """
    return ((n + (2.0**23 + 126)).view(jnp.int32) << 23).view(jnp.float32)


def exp(x: jax.Array) -> jax.Array:
    """Compute exp(x) as 2^n exp(r), with r small."""
    x = jnp.where(x < -87.5, -87.5, x)  # unlike a maximum, this lets NaN through in one instruction
    x = jnp.where(x > 89, 89, x)
    n = round_to_even(x * np.float32(1 / np.log(2)))
    r = x - n * _LOG_2[0] - n * _LOG_2[1]
    half_scale = half_exp2(n)
    return polynomial(TWICE_EXP, r) * half_scale


def split_log(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return n and log(1 + m), where x = 2^n (1 + m), and 1 + m lies between √½ and √2."""
    bits = x.view(jnp.int32) - _ROOT_HALF
    n = (bits >> 23).astype(jnp.float32)
    m = ((bits & _MANTISSA_MASK) + _ROOT_HALF).view(jnp.float32) - 1
    return n, m + m * m * polynomial(_LOG, m)


def log(x: jax.Array) -> jax.Array:
    """Compute log(x) as n log 2 + log(1 + m), with m small."""
    n, small_log = split_log(x)
    result = n * np.float32(np.log(2)) + small_log
    return jnp.where(x > 0, jnp.where(x < jnp.inf, result, x), jnp.where(x == 0, -jnp.inf, jnp.nan))
