"""Helpers for pytrees, JAX's nested containers of arrays. A model's state is one."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree: TypeAlias = Any  # an array, or any dict, list or tuple of trees
Array = jax.Array | np.ndarray  # an array on the device or on the host


def tree_where(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` with one condition to each pair of leaves of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def group_by_shape(arrays: Iterable[jax.Array]) -> list[list[jax.Array]]:
    """Group arrays by shape. Each group can be combined before it is reduced, which saves passes."""
    groups: dict[tuple[int, ...], list[jax.Array]] = {}
    for array in arrays:
        groups.setdefault(jnp.shape(array), []).append(array)
    return list(groups.values())


def tree_max(tree: Tree) -> jax.Array:
    """Return the greatest element of a tree that has none below 0, or 0 if it is empty. For booleans, this is `any`."""
    arrays = [reduce(jnp.maximum, group) for group in group_by_shape(jax.tree.leaves(tree))]
    greatest = [array.max() if array.shape else array for array in arrays if array.size]
    return reduce(jnp.maximum, greatest) if greatest else jnp.zeros((), arrays[0].dtype if arrays else float)


def is_finite(tree: Tree) -> jax.Array:
    """Test whether no number in the tree is infinite or NaN."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # x * 0 is 0 for a finite x and NaN for any other, and a sum is cheaper than many comparisons.
    zeros = [reduce(jnp.add, [leaf * 0 for leaf in group]) for group in group_by_shape(floats)]
    total = sum(zero.sum() if zero.shape else zero for zero in zeros)
    return jnp.asarray(total == 0)


def _is_none(value: object) -> bool:
    return value is None


def fill_nones(part: Tree, whole: Tree) -> Tree:
    """Return `part`, with each None replaced by the matching subtree of `whole`."""
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=_is_none)


def with_nones_of(part: Tree, whole: Tree) -> Tree:
    """Return `whole`, with None wherever `part` has None."""
    return jax.tree.map(lambda kept, value: None if kept is None else value, part, whole, is_leaf=_is_none)
