"""The species whose growth is followed through a scenario: the invader, and each resident.

Each has a *structure*, which is a vector of length 1 over its stages. `project` gives what the model's `step` or
`rates` makes of that structure, in a community that the scenario sets.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.trees import fill_nones

Change = Callable[[State], State]  # gives every variable's next value, or its rate

_NONLINEARITY_TOLERANCE = 1e-3  # the fraction of a response that may be nonlinear while it still counts as linear
_ROUNDING_ULPS = 100  # units in the last place


def safe_norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm, with no squares that could overflow or underflow."""
    largest = abs(vector).max()
    return largest * jnp.sqrt(jnp.sum((vector / jnp.where(largest > 0, largest, 1)) ** 2))


@dataclass(frozen=True)
class Invader:
    """A rare species, which is projected by the model's derivative at its `density`. That is usually 0."""

    stages: Selection
    initial_structure: jax.Array
    density: jax.Array

    def project(self, change: Change, state: State, structure: jax.Array) -> jax.Array:
        """The derivative of `change` in the invader's stages, applied to a structure."""

        def invader_change(invader: State) -> jax.Array:
            return self.stages.take(change(fill_nones(dict.fromkeys(state) | invader, state)))

        proportions = jax.lax.stop_gradient(abs(structure) / abs(structure).sum())
        invader = self.stages.put(
            state, jnp.where(self.density > 0, self.density * proportions, self.stages.take(state))
        )
        tangent = self.stages.put(jax.tree.map(jnp.zeros_like, invader), structure)
        return jax.jvp(invader_change, (invader,), (tangent,))[1]


@dataclass(frozen=True)
class Resident:
    """A species at the density that the scenario gives it, which is projected by the model itself.

    Its structure develops within the scenario, as the invader's does. So a twin of the invader has the same parts.
    """

    stages: Selection
    units: jax.Array  # each stage's unit in the structure: its mean, so that the model's own units do not matter
    competes: np.ndarray  # for each stage, whether it is among those whose sum the scenario sets

    @classmethod
    def from_record(cls, stages: Selection, quantities: list[Selection], means: State) -> "Resident":
        """The resident with these stages. Its competing stages are those among the `quantities`, or else all."""
        sizes = abs(stages.take(means))
        units = jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))
        is_listed = stages.shared_with(quantities)
        return cls(stages, units, is_listed if is_listed.any() else ~is_listed)

    @property
    def initial_structure(self) -> jax.Array:
        return jnp.full(self.stages.size, self.stages.size**-0.5)

    def _scale(self, state: State, numbers: jax.Array) -> jax.Array:
        """The factor that rescales `numbers`, by stage, to the density of the competing stages in the state."""
        present = self.stages.take(state)
        target, actual = (jnp.sum(jnp.where(self.competes, vector, 0)) for vector in (present, numbers))
        # The stages that compete may be absent for a season.
        is_defined = (target != 0) & (actual != 0)
        return jnp.where(is_defined, target, present.sum()) / jnp.where(is_defined, actual, numbers.sum())

    def _apply(self, change: Change, state: State, numbers: jax.Array) -> jax.Array:
        """Apply `change` with the resident at `numbers`, and return its stages in the structure's units."""
        return self.stages.take(change(state | self.stages.put(state, numbers))) / self.units

    def project(self, change: Change, state: State, structure: jax.Array) -> jax.Array:
        """Apply `change` to a structure, at the density that the state gives the resident."""
        if self.stages.size == 1:
            return structure * self.stages.take(change(state)) / self.stages.take(state)
        numbers = structure * self.units
        scale = self._scale(state, numbers)
        return self._apply(change, state, scale * numbers) / scale

    def competes_by_structure(self, change: Change, state: State) -> jax.Array:
        """Whether the resident's vital rates depend on its stage proportions, which a scenario cannot control.

        If they do not, the model is linear between any two structures of one density.
        """
        if self.stages.size == 1:
            return jnp.bool_(False)
        skew = np.sin(1 + np.arange(self.stages.size) ** 2 * 3.0) / 2
        ends = [self.units * (1 + sign * skew) for sign in (-1, 1)]
        low, high = (numbers * self._scale(state, numbers) for numbers in ends)
        first, middle, last = (self._apply(change, state, numbers) for numbers in (low, (low + high) / 2, high))
        rounding = _ROUNDING_ULPS * jnp.finfo(middle.dtype).eps * abs(middle).max()
        return abs(first + last - 2 * middle).max() > _NONLINEARITY_TOLERANCE * abs(last - first).max() + rounding


Species = Invader | Resident
