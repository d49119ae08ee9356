"""Adding individuals to a population that is held as a fixed number of slots, with a mask of those in use."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .draws.inversion import rounding_tolerance
from .errors import SweepError
from .slots import FREE, MAX_SLOTS, assign_slots_p

Traits = TypeVar("Traits")  # an array with the slots along its first axis, or a dict or list of such arrays

BAD_COUNT = "sweep.births or sweep.arrivals got a number of individuals that is negative, not whole or not finite"


class Recruits(NamedTuple):
    """Where a population's new individuals are. Each field has an element for each slot."""

    alive: jax.Array  # whether the slot is in use, by a survivor or by a new individual
    is_new: jax.Array
    parent: jax.Array  # the slot that a newborn's parent had. Any other slot has its own index.

    def fill(self, old: Traits, new: Traits | ArrayLike) -> Traits:
        """Return traits that have the values `new` in the slots of new individuals, and `old` elsewhere."""
        if jax.tree_util.all_leaves([new]):  # one value serves for every trait
            new = jax.tree.map(lambda _: new, old)
        if _trait_names(new) != _trait_names(old):
            raise SweepError(
                f"`fill` got the traits {_trait_names(old)}, and new values for {_trait_names(new)}. Give a new value "
                'for each trait, or fill only some of them, as in state | {"age": born.fill(state["age"], 0)}.'
            )
        return jax.tree.map(self._fill_trait, old, new)

    def _fill_trait(self, old: ArrayLike, new: ArrayLike) -> jax.Array:
        shape, new_shape = jnp.shape(old), jnp.shape(new)
        # One value for each slot must not be taken for one individual's array of the same length.
        fits = len(new_shape) in (0, len(shape)) and all(n in (1, m) for n, m in zip(new_shape, shape, strict=False))
        axes = self.is_new.ndim  # more than one in a result of `jax.vmap`
        if shape[:axes] != self.is_new.shape or not fits:
            slots = f"the {self.is_new.shape[-1]} slots"
            layout = f"{slots} as its first axis" if axes == 1 else f"first axes {self.is_new.shape}, ending in {slots}"
            raise SweepError(
                f"`fill` got a trait of the shape {shape}, and new values of the shape {new_shape}. The trait needs "
                f"{layout}, and the new values must be one number or have the same axes."
            )
        return jnp.where(jnp.expand_dims(self.is_new, range(axes, len(shape))), new, old)


def _trait_names(traits: object) -> str:
    """Name the arrays in a dict or list of traits, for a message."""
    names = [jax.tree_util.keystr(path) or "one array" for path, _ in jax.tree.leaves_with_path(traits)]
    return f"({', '.join(names)})"


def has_too_few_slots(alive: jax.Array, offspring: jax.Array) -> jax.Array:
    """Test whether the offspring outnumber the free slots, along the last axis."""
    return jnp.round(offspring).sum(-1) > (~alive).sum(-1, dtype=offspring.dtype)


def has_bad_count(offspring: jax.Array) -> jax.Array:
    """Test whether any number of offspring along the last axis is negative, not whole or not finite."""
    counts = jnp.round(offspring)
    is_count = (counts >= 0) & (abs(offspring - counts) <= rounding_tolerance(counts) * jnp.maximum(counts, 1))
    return (~is_count).sum(-1, dtype=counts.dtype) > 0  # a sum is vectorised, and `any` is not


def _read_mask(function: str, alive: ArrayLike) -> jax.Array:
    """Check a population's mask, and return it as an array."""
    mask = jnp.asarray(alive)
    if mask.dtype != bool or mask.ndim != 1 or not mask.size:
        raise SweepError(
            f"In sweep.{function}, `alive` must be a vector with True or False for each slot, such as `size > 0`. "
            f"It has the type {mask.dtype} and the shape {mask.shape}."
        )
    if mask.size > MAX_SLOTS:
        raise SweepError(f"sweep.{function} takes at most {MAX_SLOTS:,} slots, and `alive` has {mask.size:,}.")
    return mask


def _assign(alive: jax.Array, offspring: jax.Array) -> jax.Array:
    """Assign slots. In traced code the engine checks for faults, and on concrete arrays they are raised here."""
    offspring = jax.lax.stop_gradient(offspring)
    source = assign_slots_p.bind(alive, offspring)
    if isinstance(source, jax.core.Tracer):
        return source
    if has_bad_count(offspring):
        raise SweepError(f"{BAD_COUNT}.")
    if has_too_few_slots(alive, offspring):
        needed = int(alive.sum()) + int(jnp.round(offspring).sum())
        raise SweepError(f"The population outgrew its {len(alive):,} slots: it needs {needed:,}.")
    return source


def births(alive: ArrayLike, offspring: ArrayLike) -> Recruits:
    """Put each individual's offspring into free slots, in an individual-based model.

    Survivors keep their slots. A run with too few free slots is flagged, and a call on concrete arrays raises a
    `SweepError`. See docs/individuals.md.

    Args:
        alive: For each slot, whether its individual lives on. A parent that dies frees its slot for the newborn.
        offspring: For each slot, the number of offspring. It must be 0 for an empty slot. That cannot be checked,
            since an empty slot looks like that of a parent who dies.

    Returns:
        A named tuple, with an element for each slot in `alive` (the new mask), `is_new` and `parent` (the slot of a
        newborn's parent, and otherwise the slot itself). Its method `fill(old, new)` gives a trait, or a dict of them,
        the values `new` in the slots of the newborn.

    Example:
        >>> import jax.numpy as jnp
        >>> import sweep
        >>> size = jnp.array([3.0, 5.0, 0.0, 0.0])
        >>> born = sweep.births(size > 0, jnp.array([0, 2, 0, 0]))
        >>> born.fill(size, size[born.parent] / 2).tolist()
        [3.0, 5.0, 2.5, 2.5]
    """
    alive = _read_mask("births", alive)
    offspring = jnp.asarray(offspring, float)
    if offspring.shape != alive.shape:
        raise SweepError(
            f"In sweep.births, `offspring` must have a number for each of the {len(alive)} slots, and it has the shape "
            f"{offspring.shape}. To add a total number of individuals, use sweep.arrivals."
        )
    source = _assign(alive, offspring)
    own_slot = jnp.arange(len(alive), dtype=source.dtype)
    return Recruits(source != FREE, source >= 0, jnp.where(source >= 0, source, own_slot))


def arrivals(alive: ArrayLike, count: ArrayLike) -> Recruits:
    """Put a number of individuals into free slots: founders, immigrants, or young whose parents are drawn afterwards.

    A run with too few free slots is flagged. See docs/individuals.md.

    Args:
        alive: For each slot, whether it is in use.
        count: The number of individuals to add.

    Returns:
        The same as `births` does. Each slot is its own `parent`.

    Example:
        >>> import jax.numpy as jnp
        >>> import sweep
        >>> sweep.arrivals(jnp.zeros(4, bool), 3).alive.tolist()
        [True, True, True, False]
    """
    alive = _read_mask("arrivals", alive)
    count = jnp.asarray(count, float)
    if count.shape:
        raise SweepError(
            f"In sweep.arrivals, `count` must be one number, and it has the shape {count.shape}. To give each "
            "individual its own offspring, use sweep.births."
        )
    source = _assign(alive, count[None])
    return Recruits(source != FREE, source >= 0, jnp.arange(len(alive), dtype=source.dtype))
