"""Finding where picks fall among cumulative chances (`python -m benchmarks choice`)."""

import jax
import jax.numpy as jnp
import numpy as np

# With fewer of either, it is about as quick to compare each pick with each sum, and that compiles sooner.
_FEWEST_CHOICES = 64
_FEWEST_PICKS = 16  # from each row of sums


def _are_many(rows: jax.Array, picks: jax.Array, cpu: bool) -> bool:
    choices = rows.shape[-1]
    return cpu and choices >= _FEWEST_CHOICES and picks.size >= _FEWEST_PICKS * (rows.size // choices) > 0


def _first_places(rows: jax.Array) -> np.ndarray:
    """Of each row, once they are flattened."""
    return np.arange(0, rows.size, rows.shape[-1], dtype=np.int32).reshape(rows.shape[:-1])


def with_a_chance(picks: jax.Array, chances: jax.Array, cpu: bool) -> jax.Array:
    """Each pick, or if its chance is 0, the last index before it that has one.

    XLA adds up in blocks, so by rounding a cumulative sum can change where 0 is added. An extinct species could then
    be picked.
    """
    indexes = jnp.arange(chances.shape[-1], dtype=jnp.int32)
    possible = jnp.where(chances > 0, indexes, 0)
    if not _are_many(chances, picks, cpu):
        return jnp.where(indexes <= picks[..., None], possible, 0).max(-1)
    last_possible = jax.lax.cummax(possible, possible.ndim - 1).ravel()
    return last_possible.at[_first_places(chances) + picks].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(sums: jax.Array, points: jax.Array, cpu: bool) -> jax.Array:
    """How many of the sums along the last axis are below each point. No point may be above them all."""
    if _are_many(sums, points, cpu):
        return _by_bisection(*jax.lax.stop_gradient((sums, points)))
    return (sums < points[..., None]).sum(-1)


def _by_bisection(sums: jax.Array, points: jax.Array) -> jax.Array:
    # XLA adds up in blocks, so by rounding a cumulative sum can fall. Sorted, it gives the very same count.
    flat = jnp.sort(sums).ravel()
    choices = sums.shape[-1]
    firsts = _first_places(sums)
    strides: list[int] = []
    while (left := choices - sum(strides)) > 1:
        strides.append(left // 2)

    def advance(places: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        last_passed = flat.at[places + (stride - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(last_passed < points, places + stride, places), None

    places, _ = jax.lax.scan(advance, jnp.broadcast_to(firsts, points.shape), jnp.array(strides, np.int32))
    return places - firsts
