"""The derivative of a maximum or minimum whose operands are equal.

JAX then takes the mean of the two derivatives. A rare species sits just at such a tie if the model guards it with
`jnp.maximum(n, 0)`, and its growth would be halved. Here the derivative is one-sided, in the tangent's direction.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Path

Extremum = Callable[[jax.Array, jax.Array], jax.Array]
EXTREMA: dict[str, Extremum] = {"max": jax.lax.max, "min": jax.lax.min}
_ONLY_AT_ZERO = ContextVar("only_at_zero", default=False)


def find_ties(code: Code) -> set[Path]:
    """Return the paths of the maxima and minima of floats, at which a tie can occur."""
    return {
        path
        for path, equation in jaxprs.walk(code, into_jax=True)
        if equation.primitive.name in EXTREMA and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    }


@contextlib.contextmanager
def one_sided_only_at_zero() -> Iterator[None]:
    """Make derivatives one-sided only at ties at 0, within this context.

    Other ties get the mean of the two derivatives, which is linear in the tangent. That matters where a matrix is built
    a column at a time: with births `minimum(f, m)` and equal numbers, neither sex alone adds any.
    """
    token = _ONLY_AT_ZERO.set(True)
    try:
        yield
    finally:
        _ONLY_AT_ZERO.reset(token)


def one_sided(extremum: Extremum, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `extremum(a, b)`, a maximum or minimum, with a one-sided derivative where a equals b."""
    return _one_sided_extremum(extremum, _ONLY_AT_ZERO.get(), a, b)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _one_sided_extremum(extremum: Extremum, only_at_zero: bool, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `extremum(a, b)`. The custom rule below decides its derivative at a tie."""
    return extremum(a, b)


@_one_sided_extremum.defjvp
def _one_sided_jvp(
    extremum: Extremum, only_at_zero: bool, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    a, b = primals
    da, db = tangents
    result = extremum(a, b)
    at_a_tie = extremum(da, db)
    if only_at_zero:
        at_a_tie = jnp.where(a == 0, at_a_tie, (da + db) / 2)
    return result, jnp.where(a == b, at_a_tie, jnp.where(result == a, da, db))
