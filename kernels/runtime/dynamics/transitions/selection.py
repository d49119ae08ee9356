"""Choosing which transition fires, from one random word.

Each rate's fraction of the total becomes an integer weight out of 2^31, and the word points into one weight. Sums of
integers are exact, so a rare transition is not rounded away beside common ones, and one with a rate of 0 never fires.

Rounded weights cannot add up to exactly 2^31. So they are given a little less, and the rest goes to an idle transition
that changes nothing. Transitions are made to come that much more often, which leaves the real ones at their own rates,
as in thinning.
"""

from functools import reduce

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

from .base import total_of

PADDING = 1 + 2.0**-12  # the total rate with that idle transition, over the total without
TOTAL_WEIGHT = 2.0**31
_MAX_ROW = 32  # the most weights that are searched one by one


def _search_weights(weights: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Count the weights that, laid end to end, lie wholly before `target`. Also return `target` less their sum."""
    if weights.size > _MAX_ROW:
        return _search_weights_by_rows(weights, target)
    weights = weights.ravel()
    passed = jnp.int32(0)
    beyond = remainder = target
    for i in range(len(weights)):
        beyond = beyond - weights[i]
        passed += beyond >= 0
        remainder = jnp.where(beyond >= 0, beyond, remainder)
    return passed, remainder


def _search_weights_by_rows(weights: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Search many weights as `_search_weights` does, in two levels: first for the row, and then within it."""
    width = weights.shape[-1] if 1 < weights.shape[-1] <= _MAX_ROW else _MAX_ROW // 2
    rows = jnp.pad(weights.ravel(), (0, -weights.size % width)) if weights.size % width else weights
    rows = rows.reshape(-1, width)
    row, remainder = jax.lax.optimization_barrier(_search_weights(rows.sum(1, dtype=jnp.int32), target))
    within, rest = _search_weights(
        jax.lax.dynamic_index_in_dim(rows, row, keepdims=False, allow_negative_indices=False), remainder
    )
    is_past_all = row == len(rows)
    return jnp.where(is_past_all, weights.size, row * width + within), jnp.where(is_past_all, remainder, rest)


def which_fires(rates: State, total: jax.Array, word: jax.Array) -> jax.Array:
    """Draw the index of the firing element, among all the rates in order. The idle one's is one past the last."""
    weight_per_rate = (TOTAL_WEIGHT / PADDING) * (1 / total)
    target = (word >> 1).astype(jnp.int32)
    counts_passed = []
    for rate in rates.values():
        weights = (rate * weight_per_rate + 0.5).astype(jnp.int32)
        counts_passed.append(_search_weights(weights, target)[0])
        target -= total_of(weights)
    return reduce(jnp.add, counts_passed)
