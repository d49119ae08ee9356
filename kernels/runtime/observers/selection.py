"""The elements of a state, or of the parameters, that make up one species or one quantity."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import locate
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.trees import with_nones_of


@dataclass(frozen=True)
class Selection:
    """A subset of the floating-point elements of some named arrays, which is read and written as one vector."""

    masks: State  # a boolean mask for each selected variable, with None in place of any integer array

    @classmethod
    def from_keys(cls, model: Model, keys: Iterable[str], values: State) -> "Selection":
        """Select from `values` the variables or elements that `keys` name, such as `N` or `N[0]`."""

        def empty_mask(array: jax.Array) -> np.ndarray | None:
            return np.zeros(array.shape, bool) if jnp.issubdtype(array.dtype, jnp.floating) else None

        shapes = {name: getattr(value, "shape", ()) for name, value in values.items()}
        masks: State = {}
        for key in keys:
            name, at = locate(model, key, shapes, "variable:")
            for mask in jax.tree.leaves(masks.setdefault(name, jax.tree.map(empty_mask, values[name]))):
                mask[at] = True
        return cls(masks)

    @property
    def size(self) -> int:
        return sum(int(mask.sum()) for mask in jax.tree.leaves(self.masks))

    def _arrays(self, values: State) -> list[jax.Array]:
        """The arrays of `values` that correspond to the masks, in the same order."""
        return jax.tree.leaves(self.variables(values))

    def variables(self, values: State) -> State:
        """The selected variables of `values`, with None in place of any integer arrays in them."""
        return with_nones_of(self.masks, {name: values[name] for name in self.masks})

    def take(self, values: State) -> jax.Array:
        """Gather the selected elements of `values` into a vector."""
        parts = []
        for mask, array in zip(jax.tree.leaves(self.masks), self._arrays(values), strict=True):
            flat = jnp.ravel(array)
            parts.append(flat if mask.all() else flat[np.flatnonzero(mask)])
        return jnp.concatenate(parts)

    def put(self, values: State, vector: jax.Array) -> State:
        """The selected variables of `values`, with their selected elements replaced by `vector`."""
        masks, layout = jax.tree.flatten(self.masks)
        parts = jnp.split(vector, np.cumsum([mask.sum() for mask in masks])[:-1])
        arrays = []
        for mask, array, part in zip(masks, self._arrays(values), parts, strict=True):
            flat = part if mask.all() else jnp.ravel(array).at[np.flatnonzero(mask)].set(part)
            arrays.append(flat.reshape(mask.shape).astype(array.dtype))
        return jax.tree.unflatten(layout, arrays)

    def shared_with(self, others: Iterable["Selection"]) -> np.ndarray:
        """A mask of the vector's elements that any of the other selections has too."""
        shared = {name: np.zeros_like(mask) for name, mask in self.masks.items()}
        for other in others:
            for name in shared.keys() & other.masks.keys():
                shared[name] |= other.masks[name]
        return np.concatenate([shared[name][self.masks[name]].ravel() for name in sorted(shared)])
