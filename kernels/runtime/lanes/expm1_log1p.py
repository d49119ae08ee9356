"""expm1 and log1p in float64, for a CPU. Escape from a clumped parasitoid, (1 + a P / k)^-k, is made of these two.

XLA works out two formulas for each, one for small arguments and one for large, and picks. Here one serves for all: the
argument is brought to a short range, where the power series is quick.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.inversion import polynomial

from .exp_log import round_to_even

_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # in two parts, the first so short that its multiples are exact
_EXP_AFTER_TWO_TERMS = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_AFTER_ONE_TERM = tuple(2 / k for k in range(21, 1, -2))  # of twice the function, in powers of the square

# The bits of some float64 numbers
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_MANTISSA_MASK = 2**52 - 1


def half_exp2(n: jax.Array) -> jax.Array:
    """Return 2^(n - 1) in float64, for a float n with an integer value.

    It is halved because 2^1024 would overflow where a result does not. Adding 2^52 leaves n + 1022 in the last bits.
    """
    return ((n + (2.0**52 + 1022)).view(jnp.int64) << 52).view(jnp.float64)


def split_exponent(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return n and x / 2^n, which lies between √½ and √2.

    AVX2 cannot convert a 64-bit integer to a float, so n is written into the last bits of 2^52.
    """
    bits = x.view(jnp.uint64) + np.uint64(_ONE - _ROOT_HALF)
    n = ((bits >> 52) | np.uint64(_TWO_TO_52)).view(jnp.float64) - (2.0**52 + 1023)
    near_one = ((bits & np.uint64(_MANTISSA_MASK)) + np.uint64(_ROOT_HALF)).view(jnp.float64)
    return n, near_one


def expm1(x: jax.Array) -> jax.Array:
    """Compute expm1(x) as 2^n (1 + expm1(r)) - 1, with r small."""
    x = jnp.where(x < -40, -40, x)
    x = jnp.where(x > 710, 710, x)
    n = round_to_even(x * (1 / math.log(2)))
    r = x - n * _LOG_2[0] - n * _LOG_2[1]
    small = r + r * r * polynomial(_EXP_AFTER_TWO_TERMS, r)
    half_scale = half_exp2(n)
    return jnp.where(n == 0, small, 2 * (half_scale * small + (half_scale - 0.5)))


def log1p(x: jax.Array) -> jax.Array:
    """Compute log1p(x) as n log 2 + log(1 + m), with m small. The second term is twice the atanh of m / (2 + m)."""
    n, near_one = split_exponent(1 + x)
    shrink = half_exp2(1 - n)
    # Adding 1 has rounded away the last digits of x, so m is worked out anew, unless x is too large for that to matter.
    m = jnp.where(n < 64, x * shrink + (shrink - 1), near_one - 1)
    s = m / (2 + m)
    result = n * math.log(2) + (m - s * (m - s * s * polynomial(_ATANH_AFTER_ONE_TERM, s * s)))
    return jnp.where(x > -1, jnp.where(x < jnp.inf, result, x), jnp.where(x == -1, -jnp.inf, jnp.nan))
