"""The solution over one of the solver's steps, as a polynomial in the share of that step that has passed.

Its form is that of the dense output in Hairer, Nørsett & Wanner (1993), section II.6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.runtime.trees import Tree

from .interval_arithmetic import Span


class Piece(NamedTuple):
    """Each field has the layout of the values."""

    start: Tree
    rise: Tree  # to the end. The others bend the straight line between the two.
    square: Tree
    cubic: Tree
    quartic: Tree

    @classmethod
    def level(cls, values: Tree) -> "Piece":
        zeros = jax.tree.map(jnp.zeros_like, values)
        return cls(values, zeros, zeros, zeros, zeros)

    def at(self, share: ArrayLike) -> Tree:
        rest = 1 - jnp.asarray(share)

        def value(start: Tree, rise: Tree, square: Tree, cubic: Tree, quartic: Tree) -> jax.Array:
            return start + share * (rise + rest * (square + share * (cubic + rest * quartic)))

        return jax.tree.map(value, *self)

    def over(self, first: jax.Array, last: jax.Array) -> Tree:
        """For each array, a span that holds all its values between two shares."""

        def span(before: Tree, after: Tree, square: Tree, cubic: Tree, quartic: Tree) -> Span:
            most_curvature = 2 * abs(square) + 4 * abs(cubic) + 2 * abs(quartic)
            sag = most_curvature * (last - first) ** 2 / 8  # how far a curve can stray from its chord
            return Span(jnp.minimum(before, after) - sag, jnp.maximum(before, after) + sag)

        return jax.tree.map(span, self.at(first), self.at(last), self.square, self.cubic, self.quartic)
