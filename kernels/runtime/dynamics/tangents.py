"""Tangents (perturbations of the state) that may grow or shrink by any factor in one step, as an invader may."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime.trees import Tree, fill_nones, with_nones_of


class ScaledTangent(NamedTuple):
    """A tangent stored as `vector * exp(log_scale)`, which neither underflows nor loses a factor very near 1."""

    vector: State  # with None for the variables that are not perturbed
    log_scale: ArrayLike = 0.0
    within: State | None = None  # a mask for each array that is perturbed in only some elements
    # The variables that are a population too rare to affect anything. A flow rescales them, so that they stay so.
    rare: tuple[str, ...] = ()
    # The state's compensated-summation residuals, for a caller that continues from it. A flow returns updated ones.
    residuals: State | None = None
    # For an invader, which is at zero in the state: the total density at which the model is differentiated, with
    # `vector` as its structure. If the density is 0 or None, the derivative is taken at the state itself.
    density: jax.Array | None = None

    def linearisation_point(self, state: State) -> State:
        """Return the state at which the model is differentiated: `state`, plus any invader at its `density`."""
        if self.density is None:
            return state
        # By Euler's theorem, perturbing the point's structure does not change the derivative along that structure.
        vector = jax.lax.stop_gradient(self.vector)
        total = sum(abs(part).sum() for part in jax.tree.leaves(vector))
        densities = jax.tree.map(lambda part: self.density * (abs(part) / jnp.where(total > 0, total, 1)), vector)
        return fill_nones(jax.tree.map(jnp.add, with_nones_of(vector, state), densities), state)

    def without_invader_rates(self, rates: State) -> State:
        """Zero the invader's entries in rates found at the linearisation point, so that it stays at zero."""
        if self.density is None:
            return rates
        is_present = self.density > 0

        def residents_rates(name: str) -> Tree:
            is_left_out = is_present & (self.within or {}).get(name, True)
            invader_rates = with_nones_of(self.vector[name], rates[name])
            return fill_nones(jax.tree.map(lambda rate: jnp.where(is_left_out, 0, rate), invader_rates), rates[name])

        return {name: residents_rates(name) for name in rates}


def mask_tangent(vector: State, within: State | None) -> State:
    """Zero the elements of a tangent, or of its rates, that lie outside the masks `within`."""
    masks = {name: elements for name, elements in (within or {}).items() if name in vector}
    return vector | {name: jnp.where(elements, vector[name], 0) for name, elements in masks.items()}


def tree_dot(first: Tree, second: Tree) -> jax.Array:
    """Return the inner product of two pytrees, over all their elements."""
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, first, second))
    return sum((product.sum() for product in products), jnp.zeros(()))


def accurate_log(factor: jax.Array, factor_minus_one: jax.Array) -> jax.Array:
    """Return log(factor), using a separately computed `factor - 1` near 1 to keep the digits of a slow rate."""
    is_near_one = abs(factor_minus_one) < 0.5
    return jnp.where(is_near_one, jnp.log1p(jnp.where(is_near_one, factor_minus_one, 0)), jnp.log(factor))
