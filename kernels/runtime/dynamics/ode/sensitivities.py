"""Differentiating through the solver, with steps that are short enough for the derivatives too.

A state at rest has no error, however long the step, while its derivatives to the parameters may be changing quickly.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.trees import Tree, tree_max

_DIRECTIONS = "directions of derivatives"  # the name of an axis of `jax.vmap`


def jacfwd(function: Callable[[jax.Array], Tree], has_aux: bool = False) -> Callable[[jax.Array], Tree]:
    """Apply `jax.jacfwd` to a function of one vector, with any solver in it controlling the derivatives' error too."""

    def jacobian(point: jax.Array) -> Tree:
        def directional_derivative(direction: jax.Array) -> Tree:
            return jax.jvp(function, (point,), (direction,), has_aux=has_aux)[1:]

        out_axes = (-1, None) if has_aux else (-1,)
        results = jax.vmap(directional_derivative, out_axes=out_axes, axis_name=_DIRECTIONS)(
            jnp.eye(len(point), dtype=point.dtype)
        )
        return results if has_aux else results[0]

    return jacobian


def is_differentiating() -> bool:
    """Whether the code that is being traced lies within this module's `jacfwd`."""
    try:
        jax.lax.axis_size(_DIRECTIONS)
    except NameError:
        return False
    return True


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def max_scaled_error(scaled_error: Callable[..., jax.Array], h: jax.Array, *trees: Tree) -> jax.Array:
    """Return the greatest `scaled_error(h, *tangents)`, over the tangents of the trees' arrays and all directions.

    NaN counts as 0, and so do trees with no derivatives. All directions get one answer, and so share their steps.
    """
    return jnp.zeros(())


@max_scaled_error.defjvp
def _max_scaled_error_jvp(scaled_error: Callable[..., jax.Array], primals: Tree, derivatives: Tree) -> Tree:
    """Compute the error from the tangents, and return it as the primal result."""
    h, trees = jax.lax.stop_gradient((primals[0], derivatives[1:]))
    errors = jax.tree.map(partial(scaled_error, h), *trees)
    worst = tree_max(jax.tree.map(lambda error: jnp.where(error > 0, error, 0), errors))
    return jax.lax.pmax(worst, _DIRECTIONS), jnp.zeros_like(worst)
