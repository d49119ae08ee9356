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
    """`jax.jacfwd` for a function of one vector. Any solver within it also controls the error of the derivatives."""

    def jacobian(point: jax.Array) -> Tree:
        def along(direction: jax.Array) -> Tree:
            return jax.jvp(function, (point,), (direction,), has_aux=has_aux)[1:]

        out_axes = (-1, None) if has_aux else (-1,)
        results = jax.vmap(along, out_axes=out_axes, axis_name=_DIRECTIONS)(jnp.eye(len(point), dtype=point.dtype))
        return results if has_aux else results[0]

    return jacobian


def are_being_taken() -> bool:
    """Whether the code that is being traced lies within this module's `jacfwd`."""
    try:
        jax.lax.axis_size(_DIRECTIONS)
    except NameError:
        return False
    return True


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def worst_error(of_an_array: Callable[..., jax.Array], h: jax.Array, *trees: Tree) -> jax.Array:
    """The greatest value of `of_an_array(h, *derivatives)`, over the trees' arrays and the directions.

    NaN counts as 0, and so do trees with no derivatives. All directions get one answer, and so share their steps.
    """
    return jnp.zeros(())


@worst_error.defjvp
def _of_the_derivatives(of_an_array: Callable[..., jax.Array], primals: Tree, derivatives: Tree) -> Tree:
    h, trees = jax.lax.stop_gradient((primals[0], derivatives[1:]))
    errors = jax.tree.map(partial(of_an_array, h), *trees)
    worst = tree_max(jax.tree.map(lambda error: jnp.where(error > 0, error, 0), errors))
    return jax.lax.pmax(worst, _DIRECTIONS), jnp.zeros_like(worst)
