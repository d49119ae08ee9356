"""Keeping rounding out of the variables that transitions change.

A float32 near 4 million moves in quarters, so a change of 0.1 would be lost however often it came. What each sum rounds
away is therefore carried to the next, as a *remainder* (Kahan 1965). Counts below 2^24 leave none.
"""

import jax
import jax.numpy as jnp

from sweep.kernels.draws.inversion import rounding_tolerance
from sweep.kernels.model import State

# A fraction of one change. Ten changes of -0.1 miss 0 by a rounding error, so a value this near 0 is taken for 0.
SLACK = 2.0**-10
# A fraction of an individual. In a large float32 count, every value is within a few last places of an integer.
_MAX_ROUNDED = 1 / 32


def compensated_add(value: jax.Array, remainder: jax.Array, change: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Add a change by Kahan summation, and return the new value and its remainder."""
    corrected = change + remainder
    total = value + corrected
    return total, corrected - (total - value)


def valid_remainders(remainders: State, state: State) -> State:
    """Return the remainders for a new step, without any whose variable the model's `step` has made much smaller."""
    return {
        name: jnp.where(abs(remainder) <= jnp.finfo(remainder.dtype).eps * abs(state[name]), remainder, 0)
        for name, remainder in remainders.items()
    }


def round_count(count: jax.Array) -> jax.Array:
    """Remove a count's rounding error, such as that of 0.15 × 100. Any other fraction stays."""
    count = jax.lax.optimization_barrier(count)  # or XLA might take the error of the product before it is rounded
    error = jax.lax.stop_gradient(count - jnp.round(count))
    tolerance = jnp.minimum(rounding_tolerance(count) * jnp.maximum(abs(count), 1), _MAX_ROUNDED)
    return jnp.where(abs(error) <= tolerance, count - error, count)
