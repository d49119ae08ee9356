"""The direction of a disturbance, and the units in which its length is measured."""

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.tangents import dot, log_of_a_factor, masked
from sweep.kernels.runtime.trees import tree_max

# Variables within this factor of each other keep the model's units, so that stored exponents stay as they are. That can
# change the total log growth of a run by at most about 7.
_ALIKE_IN_SIZE = 1e-3


def length_of(direction: State) -> jax.Array:
    leaves = jax.tree.leaves(direction)
    if len(leaves) == 1:
        return jnp.sqrt(jnp.sum(leaves[0] ** 2))
    # Variables may be in such different units that a square would overflow or underflow.
    size = jax.lax.stop_gradient(tree_max([abs(leaf) for leaf in leaves]))
    return size * jnp.sqrt(sum(jnp.sum((leaf / jnp.where(size > 0, size, 1)) ** 2) for leaf in leaves))


def peaks_of(state: State) -> State:
    """The greatest finite size in each array."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), abs(x), 0).max(initial=0), jax.lax.stop_gradient(state))


def units_from(peaks: State) -> State:
    """Each variable's peak, as a share of the greatest. One that has only been 0 is taken to be like the least."""
    sizes = jnp.stack(jax.tree.leaves(peaks))
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()
    shares = jnp.where(sizes.max() > 0, jnp.where(sizes > 0, sizes, least) / sizes.max(), 1)
    shares = jnp.where(shares.min() > _ALIKE_IN_SIZE, 1, shares)
    shares = jnp.maximum(shares, jnp.finfo(shares.dtype).tiny ** 0.5)  # which leaves room for growth in a step
    return jax.tree.unflatten(jax.tree.structure(peaks), list(shares))


def in_units(vector: State, units: State | None) -> State:
    return vector if units is None else jax.tree.map(jnp.divide, vector, units)


def from_units(vector: State, units: State | None) -> State:
    return vector if units is None else jax.tree.map(jnp.multiply, vector, units)


def first_direction(state: State, mask: State) -> State:
    """Positive, of length 1, and unequal in its parts, so that no symmetry of the model can hold it."""
    leaves, layout = jax.tree.flatten(state)
    parts = [2 + jnp.sin(i + jnp.arange(x.size, dtype=float) ** 2).reshape(x.shape) for i, x in enumerate(leaves)]
    direction = masked(jax.tree.unflatten(layout, parts), mask)
    length = length_of(direction)
    return jax.tree.map(lambda part: part / length, direction)


def log_growth_between(before: State, after: State, units: State | None, length: jax.Array) -> jax.Array:
    """The log of the ratio of two vectors' lengths in some units, where the first is 1 but for rounding."""
    gain = dot(*(in_units(jax.tree.map(combine, after, before), units) for combine in (jnp.subtract, jnp.add)))
    return log_of_a_factor(length, gain / (1 + length))
