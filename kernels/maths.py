"""Arithmetic that population models need to be quick, and safe at zero in values and gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def power(x: ArrayLike, b: ArrayLike) -> jax.Array:
    """Compute `x ** b` in a model, with the finite derivative at x = 0 that a fit needs. It is also quicker on a CPU.

    Args:
        x: Numbers from 0 up.
        b: The exponent.

    Returns:
        A JAX array.

    Example:
        >>> import sweep
        >>> round(float(sweep.power(9.0, 0.5)), 4)
        3.0
    """
    return _power(jnp.asarray(x, jnp.result_type(x, 1.0)), jnp.asarray(b, jnp.result_type(b, 1.0)))


@jax.custom_jvp
def _power(x: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b == 0, 1.0, jnp.exp(b * jnp.log(x)))


@_power.defjvp
def _power_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Differentiate x ** b. At x = 0, the derivative with respect to x is taken as 1 if b is 1, and otherwise as 0."""
    x, b = primals
    dx, db = tangents
    result = _power(x, b)
    safe_x = jnp.where(x > 0, x, 1.0)
    d_dx = jnp.where(x > 0, b * result / safe_x, jnp.where(b == 1, 1.0, 0.0))
    return result, d_dx * dx + result * jnp.log(safe_x) * db


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike) -> jax.Array:
    """Return `top / bottom`, or `otherwise` where `bottom` is zero. The gradient is safe there too."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1.0), otherwise)


def bisect(falling: Callable[[jax.Array], jax.Array], low: jax.Array | float, high: jax.Array | float) -> jax.Array:
    """Find the root of a decreasing function between `low` and `high` by bisection; the nearer end if there is none."""

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        root_is_above = falling(middle) > 0
        return jnp.where(root_is_above, middle, ends[0]), jnp.where(root_is_above, ends[1], middle)

    lower, upper = jax.lax.fori_loop(0, 60, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))
    return (lower + upper) / 2
