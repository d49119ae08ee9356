"""The derivative of a maximum or minimum whose operands are equal.

JAX then takes the mean of the two slopes. A rare species sits just at such a tie if the model guards it with
`jnp.maximum(n, 0)`, and its growth would be halved. Here the slope is that of the side to which the change leads.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Path

Pick = Callable[[jax.Array, jax.Array], jax.Array]
PICKS: dict[str, Pick] = {"max": jax.lax.max, "min": jax.lax.min}


def find_ties(code: Code) -> set[Path]:
    """The operations at which there can be one."""
    return {
        path
        for path, equation in jaxprs.walk(code, into_jax=True)
        if equation.primitive.name in PICKS and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    }


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def one_sided(pick: Pick, a: jax.Array, b: jax.Array) -> jax.Array:
    return pick(a, b)


@one_sided.defjvp
def _slope(pick: Pick, values: tuple[jax.Array, ...], changes: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    a, b = values
    of_a, of_b = changes
    picked = pick(a, b)
    return picked, jnp.where(a == b, pick(of_a, of_b), jnp.where(picked == a, of_a, of_b))
