"""Rules that replace JAX's own derivatives of the skeleton's predictions and loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from sweep.fitting.parameters.vector import ParameterVector

_STEP = 1e-3  # in unconstrained coordinates; a smaller one would see the solver's own errors

PositionFunction = Callable[[jax.Array], jax.Array]


def with_finite_differences(function: PositionFunction, vector: ParameterVector) -> PositionFunction:
    """Make a function, whose result has the series along its first axis, differentiate by central differences.

    A solution changes smoothly with the time of a switch, but automatic differentiation holds that time fixed.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (position,) = primals
        (tangent,) = tangents
        steps = _STEP * jnp.eye(len(vector.columns))[:, vector.entry_columns]
        neighbours = jax.lax.stop_gradient(position) + jnp.vstack([steps, -steps])
        above, below = jnp.split(jax.vmap(function)(neighbours), 2)
        by_column = (above - below) / (2 * _STEP)
        if vector.sites:
            return wrapped(position), jnp.einsum("sp,ps...->s...", tangent[vector.indices_by_series], by_column)
        return wrapped(position), jnp.tensordot(tangent, by_column, 1)

    wrapped.defjvp(jvp)
    return wrapped


def with_gradient(function: PositionFunction, gradient: PositionFunction) -> PositionFunction:
    """Make a scalar function differentiate by the given gradient, in reverse mode too.

    That lets the gradient be found in forward mode, which passes through any loop and takes no NaN from the unused side
    of a model's `where`.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        (position,) = primals
        (tangent,) = tangents
        return function(position), gradient(position) @ tangent

    wrapped.defjvp(jvp)
    return wrapped
