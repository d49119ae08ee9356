"""A small change to the state that may grow or shrink by any factor in one step, as an invader may."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime.trees import Tree, fill_nones, with_nones_of


class ScaledTangent(NamedTuple):
    """The change is `vector * exp(log_scale)`, which neither underflows nor loses a factor that is very near 1."""

    vector: State  # with None for what it leaves as it is
    log_scale: ArrayLike = 0.0
    within: State | None = None  # for each array that it changes only in some elements, which those are
    # The variables that are a population too rare to affect anything. A flow rescales them, so that they stay so.
    rare: tuple[str, ...] = ()
    # What rounding has left out of the state, for a caller that goes on from it. A flow gives those of its own end.
    residuals: State | None = None
    # For an invader, which is at zero in the state: the total density at which the model is differentiated, with the
    # change as its structure. If that is 0, or None, the derivative is taken at the state itself.
    density: jax.Array | None = None

    def point_of_derivative(self, state: State) -> State:
        """The state at which the model is to be differentiated."""
        if self.density is None:
            return state
        # The derivative along a structure does not change with a small change to the point's structure (Euler).
        vector = jax.lax.stop_gradient(self.vector)
        total = sum(abs(part).sum() for part in jax.tree.leaves(vector))
        numbers = jax.tree.map(lambda part: self.density * (abs(part) / jnp.where(total > 0, total, 1)), vector)
        return fill_nones(jax.tree.map(jnp.add, with_nones_of(vector, state), numbers), state)

    def without_the_invader(self, rates: State) -> State:
        """Rates that were found at that point, with the invader's own left out, so that it stays at zero."""
        if self.density is None:
            return rates
        is_placed = self.density > 0

        def of_the_others(name: str) -> Tree:
            is_left_out = is_placed & (self.within or {}).get(name, True)
            own = with_nones_of(self.vector[name], rates[name])
            return fill_nones(jax.tree.map(lambda rate: jnp.where(is_left_out, 0, rate), own), rates[name])

        return {name: of_the_others(name) for name in rates}


def masked(vector: State, within: State | None) -> State:
    """A change to the state, or its rates, with zeros in the elements that it is not `within`."""
    chosen = {name: elements for name, elements in (within or {}).items() if name in vector}
    return vector | {name: jnp.where(elements, vector[name], 0) for name, elements in chosen.items()}


def dot(first: Tree, second: Tree) -> jax.Array:
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, first, second))
    return sum((product.sum() for product in products), jnp.zeros(()))


def log_of_a_factor(factor: jax.Array, less_one: jax.Array) -> jax.Array:
    """The log of a factor, given also `factor - 1` as found from differences, which keeps the digits of a slow rate."""
    is_near_one = abs(less_one) < 0.5
    return jnp.where(is_near_one, jnp.log1p(jnp.where(is_near_one, less_one, 0)), jnp.log(factor))
