"""Finding where uniform draws fall among cumulative probabilities (`python -m benchmarks choice`)."""

import jax
import jax.numpy as jnp
import numpy as np

# With fewer choices or draws, comparing every draw with every sum is about as quick as a search, and compiles sooner.
_MIN_CHOICES = 64
_MIN_DRAWS = 16  # from each row of sums


def _is_worth_searching(rows: jax.Array, drawn: jax.Array, cpu: bool) -> bool:
    """Test whether a search pays off: on a CPU only, with enough choices and enough draws from each row."""
    choices = rows.shape[-1]
    return cpu and choices >= _MIN_CHOICES and drawn.size >= _MIN_DRAWS * (rows.size // choices) > 0


def _row_starts(rows: jax.Array) -> np.ndarray:
    """Return the index at which each row starts in the flattened array."""
    return np.arange(0, rows.size, rows.shape[-1], dtype=np.int32).reshape(rows.shape[:-1])


def skip_zero_probabilities(drawn: jax.Array, probabilities: jax.Array, cpu: bool) -> jax.Array:
    """Replace each drawn index that has probability 0 by the last index before it whose probability is positive.

    XLA adds up in blocks, so by rounding a cumulative sum can change where 0 is added. An extinct species could then
    be picked.
    """
    indexes = jnp.arange(probabilities.shape[-1], dtype=jnp.int32)
    possible = jnp.where(probabilities > 0, indexes, 0)
    if not _is_worth_searching(probabilities, drawn, cpu):
        return jnp.where(indexes <= drawn[..., None], possible, 0).max(-1)
    last_possible = jax.lax.cummax(possible, possible.ndim - 1).ravel()
    positions = _row_starts(probabilities) + drawn
    return last_possible.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(sums: jax.Array, points: jax.Array, cpu: bool) -> jax.Array:
    """Count the cumulative sums along the last axis that are below each point. No point may be above them all."""
    if _is_worth_searching(sums, points, cpu):
        return _count_by_bisection(*jax.lax.stop_gradient((sums, points)))
    return (sums < points[..., None]).sum(-1)


def _count_by_bisection(sums: jax.Array, points: jax.Array) -> jax.Array:
    """Count the cumulative sums below each point by binary search."""
    # XLA adds up in blocks, so by rounding a cumulative sum can fall. Sorted, it gives the very same count.
    flat = jnp.sort(sums).ravel()
    choices = sums.shape[-1]
    row_starts = _row_starts(sums)
    strides: list[int] = []
    while (remaining := choices - sum(strides)) > 1:
        strides.append(remaining // 2)

    def advance(positions: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        last_passed = flat.at[positions + (stride - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(last_passed < points, positions + stride, positions), None

    positions, _ = jax.lax.scan(advance, jnp.broadcast_to(row_starts, points.shape), jnp.array(strides, np.int32))
    return positions - row_starts
