"""Log densities of observation errors.

A count's is built from Loader's (2000) form of the Poisson, which keeps its digits in float32 however large the count.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2


def _at_its_mean(k: Any) -> jax.Array:
    """The log of the Poisson probability of k, when that is the mean."""
    small = jnp.clip(k, 1e-30, 10)
    large = jnp.maximum(k, 10)
    stirling = -_LOG_ROOT_TAU - jnp.log(large) / 2 - (1 / 12 - 1 / (360 * large**2)) / large
    return jnp.where(k < 10, small * jnp.log(small) - small - jax.lax.lgamma(small + 1), stirling)


def poisson(count: Any, mean: Any) -> jax.Array:
    ratio = mean / jnp.where(count > 0, count, 1)
    found = jnp.where(count > 0, count * (jnp.log(ratio) - (ratio - 1)) + _at_its_mean(count), -mean)
    return jnp.where(mean >= 0, found, -jnp.inf)


def binomial(count: Any, trials: Any, chance: Any) -> jax.Array:
    """Each of `trials` individuals is seen with that chance."""
    trials = jnp.round(trials)
    found = poisson(count, trials * chance) + poisson(trials - count, trials * (1 - chance)) - _at_its_mean(trials)
    return jnp.where(count <= trials, found, -jnp.inf)


def negative_binomial(count: Any, mean: Any, size: Any) -> jax.Array:
    total = count + size
    scale = (count + size) / (mean + size)
    return poisson(count, mean * scale) + poisson(size, size * scale) + (jnp.log(size / total) - _at_its_mean(total))


def normal(value: Any, mean: Any, sd: Any) -> jax.Array:
    return -(((value - mean) * (1 / sd)) ** 2) / 2 - (jnp.log(sd) + _LOG_ROOT_TAU)
