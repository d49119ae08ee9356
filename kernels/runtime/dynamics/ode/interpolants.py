"""The solution over one of the solver's steps, as a polynomial in the fraction of that step that has passed.

Its form is that of the dense output in Hairer, Nørsett & Wanner (1993), section II.6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.runtime.trees import Tree

from .interval_arithmetic import Interval


class Interpolant(NamedTuple):
    """The dense output of one step: a quartic's coefficients. Each field has the layout of the values."""

    start: Tree
    increment: Tree  # from start to end. The others bend the straight line between the two.
    square: Tree
    cubic: Tree
    quartic: Tree

    @classmethod
    def constant(cls, values: Tree) -> "Interpolant":
        """Return an interpolant that is constant at these values."""
        zeros = jax.tree.map(jnp.zeros_like, values)
        return cls(values, zeros, zeros, zeros, zeros)

    def at(self, fraction: ArrayLike) -> Tree:
        """Evaluate the solution at a fraction of the step. Outside 0 to 1, the polynomial is extrapolated."""
        rest = 1 - jnp.asarray(fraction)

        def value(start: Tree, increment: Tree, square: Tree, cubic: Tree, quartic: Tree) -> jax.Array:
            return start + fraction * (increment + rest * (square + fraction * (cubic + rest * quartic)))

        return jax.tree.map(value, *self)

    def bounds(self, first: jax.Array, last: jax.Array) -> Tree:
        """Return, for each array, an interval that holds all its values between two fractions of the step."""

        def interval(before: Tree, after: Tree, square: Tree, cubic: Tree, quartic: Tree) -> Interval:
            max_second_derivative = 2 * abs(square) + 4 * abs(cubic) + 2 * abs(quartic)
            sag = max_second_derivative * (last - first) ** 2 / 8  # how far a curve can stray from its chord
            return Interval(jnp.minimum(before, after) - sag, jnp.maximum(before, after) + sag)

        return jax.tree.map(interval, self.at(first), self.at(last), self.square, self.cubic, self.quartic)
