"""Log densities of observation errors.

The density of a count is built from Loader's (2000) form of the Poisson, which keeps its digits in float32
however large the count.
"""

import math

import jax
import jax.numpy as jnp

_LOG_SQRT_TWO_PI = math.log(2 * math.pi) / 2


def _log_poisson_at_mean(k: jax.Array) -> jax.Array:
    """The log Poisson probability of k when the mean is k, by Stirling's series from k = 10 on."""
    small = jnp.clip(k, 1e-30, 10)
    large = jnp.maximum(k, 10)
    stirling = -_LOG_SQRT_TWO_PI - jnp.log(large) / 2 - (1 / 12 - 1 / (360 * large**2)) / large
    return jnp.where(k < 10, small * jnp.log(small) - small - jax.lax.lgamma(small + 1), stirling)


def poisson(count: jax.Array, mean: jax.Array) -> jax.Array:
    """The log Poisson probability of a count. It is minus infinity for a negative mean."""
    ratio = mean / jnp.where(count > 0, count, 1)
    log_probability = jnp.where(count > 0, count * (jnp.log(ratio) - (ratio - 1)) + _log_poisson_at_mean(count), -mean)
    return jnp.where(mean >= 0, log_probability, -jnp.inf)


def binomial(count: jax.Array, trials: jax.Array, probability: jax.Array) -> jax.Array:
    """The log probability of a count, when each of `trials` individuals is detected with the given probability.

    `trials` is rounded to the nearest integer, and a count above it has a log probability of minus infinity.
    """
    trials = jnp.round(trials)
    log_probability = (
        poisson(count, trials * probability)
        + poisson(trials - count, trials * (1 - probability))
        - _log_poisson_at_mean(trials)
    )
    return jnp.where(count <= trials, log_probability, -jnp.inf)


def negative_binomial(count: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    """The log negative binomial probability of a count, whose variance is mean + mean**2 / size."""
    total = count + size
    scale = (count + size) / (mean + size)
    return (
        poisson(count, mean * scale)
        + poisson(size, size * scale)
        + (jnp.log(size / total) - _log_poisson_at_mean(total))
    )


def normal(value: jax.Array, mean: jax.Array | float, sd: jax.Array) -> jax.Array:
    """The log density of a normal distribution."""
    return -(((value - mean) * (1 / sd)) ** 2) / 2 - (jnp.log(sd) + _LOG_SQRT_TWO_PI)
