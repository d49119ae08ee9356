"""The scales on which counts are compared with predictions."""

from typing import Any

import jax.numpy as jnp

TINY = 1e-100  # in place of a prediction of 0, and far below any count in any unit


def transformed(values: Any, transform: str) -> Any:
    """Put values on the "plain", "sqrt" or "log" scale. The last two raise values below `TINY` to that first."""
    if transform == "plain":
        return values
    positive = jnp.maximum(values, TINY)
    return jnp.sqrt(positive) if transform == "sqrt" else jnp.log(positive)
