"""The direction of a perturbation, and the units in which its length is measured."""

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.tangents import accurate_log, mask_tangent, tree_dot
from sweep.kernels.runtime.trees import tree_max

# Variables within this factor of each other keep the model's units, so that stored exponents stay as they are. That can
# change the total log growth of a run by at most about 7.
_SIMILAR_SIZE_RATIO = 1e-3


def tree_norm(direction: State) -> jax.Array:
    """The Euclidean norm of a perturbation, over all its arrays."""
    leaves = jax.tree.leaves(direction)
    if len(leaves) == 1:
        return jnp.sqrt(jnp.sum(leaves[0] ** 2))
    # Variables may be in such different units that a square would overflow or underflow.
    size = jax.lax.stop_gradient(tree_max([abs(leaf) for leaf in leaves]))
    return size * jnp.sqrt(sum(jnp.sum((leaf / jnp.where(size > 0, size, 1)) ** 2) for leaf in leaves))


def peaks_of(state: State) -> State:
    """The greatest finite size in each array."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), abs(x), 0).max(initial=0), jax.lax.stop_gradient(state))


def units_from_peaks(peaks: State) -> State:
    """Each variable's unit: its peak as a fraction of the highest. One that has only been 0 gets the smallest unit.

    If all the peaks are of similar size, by `_SIMILAR_SIZE_RATIO`, every unit is 1.
    """
    sizes = jnp.stack(jax.tree.leaves(peaks))
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()
    fractions = jnp.where(sizes.max() > 0, jnp.where(sizes > 0, sizes, least) / sizes.max(), 1)
    fractions = jnp.where(fractions.min() > _SIMILAR_SIZE_RATIO, 1, fractions)
    fractions = jnp.maximum(fractions, jnp.finfo(fractions.dtype).tiny ** 0.5)  # which leaves room for growth in a step
    return jax.tree.unflatten(jax.tree.structure(peaks), list(fractions))


def to_units(vector: State, units: State | None) -> State:
    """Divide each variable by its unit, if there are units."""
    return vector if units is None else jax.tree.map(jnp.divide, vector, units)


def from_units(vector: State, units: State | None) -> State:
    """Multiply each variable by its unit, if there are units."""
    return vector if units is None else jax.tree.map(jnp.multiply, vector, units)


def initial_direction(state: State, mask: State) -> State:
    """An initial direction: positive, of length 1, and unequal in its elements, so that no symmetry can trap it."""
    leaves, layout = jax.tree.flatten(state)
    parts = [2 + jnp.sin(i + jnp.arange(x.size, dtype=float) ** 2).reshape(x.shape) for i, x in enumerate(leaves)]
    direction = mask_tangent(jax.tree.unflatten(layout, parts), mask)
    length = tree_norm(direction)
    return jax.tree.map(lambda part: part / length, direction)


def log_growth_between(before: State, after: State, units: State | None, length: jax.Array) -> jax.Array:
    """The log of the ratio of two vectors' lengths in some units, without cancellation if they are close.

    `before` has length 1 apart from rounding, and `length` is that of `after`.
    """
    gain = tree_dot(*(to_units(jax.tree.map(combine, after, before), units) for combine in (jnp.subtract, jnp.add)))
    return accurate_log(length, gain / (1 + length))
