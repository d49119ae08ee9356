"""Arithmetic that population models need to be quick, and safe at zero in values and gradients."""

from typing import Any

import jax
import jax.numpy as jnp


def power(x: Any, b: Any) -> jax.Array:
    """`x ** b` for use in a model. It has a finite derivative at x = 0, which a fit needs, and is quicker on a CPU.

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
def _power(x: Any, b: Any) -> jax.Array:
    return jnp.where(b == 0, 1.0, jnp.exp(b * jnp.log(x)))


@_power.defjvp
def _power_slope(values: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    x, b = values
    dx, db = tangents
    result = _power(x, b)
    safe = jnp.where(x > 0, x, 1.0)
    by_x = jnp.where(x > 0, b * result / safe, jnp.where(b == 1, 1.0, 0.0))
    return result, by_x * dx + result * jnp.log(safe) * db


def ratio(top: Any, bottom: Any, otherwise: Any) -> jax.Array:
    """`top / bottom`, or `otherwise` where the bottom is zero."""
    return jnp.where(bottom != 0, top / jnp.where(bottom != 0, bottom, 1.0), otherwise)


def bisect(falling: Any, low: Any, high: Any) -> jax.Array:
    """Where a falling function crosses zero between `low` and `high`; the nearer end if it does not."""

    def halve(_: int, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (ends[0] + ends[1]) / 2
        beyond = falling(middle) > 0
        return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

    low, high = jax.lax.fori_loop(0, 60, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))
    return (low + high) / 2
