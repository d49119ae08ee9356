"""Which transition fires, by one random word.

Each rate's share of the total is made a whole number of 2^31 parts, and the word points at one part. Sums of whole
numbers are exact, so a rare transition is not rounded away beside common ones, and one with a rate of 0 never fires.

Rounded shares cannot add up to just the whole. So they are given a little less, and the rest goes to a transition that
changes nothing. Transitions are made to come that much more often, which leaves the real ones at their own rates.
"""

from functools import reduce

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

from .base import sum_of

PADDING = 1 + 2.0**-12  # the total rate with that idle transition, over the total without
PARTS = 2.0**31
_LONGEST_ROW = 32  # of weights, that are gone through one by one


def _passed(weights: jax.Array, mark: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How many of some weights, laid end to end, lie wholly before a mark; and the mark less those."""
    if weights.size > _LONGEST_ROW:
        return _passed_by_rows(weights, mark)
    weights = weights.ravel()
    passed = jnp.int32(0)
    beyond = left = mark
    for i in range(len(weights)):
        beyond = beyond - weights[i]
        passed += beyond >= 0
        left = jnp.where(beyond >= 0, beyond, left)
    return passed, left


def _passed_by_rows(weights: jax.Array, mark: jax.Array) -> tuple[jax.Array, jax.Array]:
    width = weights.shape[-1] if 1 < weights.shape[-1] <= _LONGEST_ROW else _LONGEST_ROW // 2
    rows = jnp.pad(weights.ravel(), (0, -weights.size % width)) if weights.size % width else weights
    rows = rows.reshape(-1, width)
    row, left = jax.lax.optimization_barrier(_passed(rows.sum(1, dtype=jnp.int32), mark))
    within, rest = _passed(jax.lax.dynamic_index_in_dim(rows, row, keepdims=False, allow_negative_indices=False), left)
    is_past_all = row == len(rows)
    return jnp.where(is_past_all, weights.size, row * width + within), jnp.where(is_past_all, left, rest)


def which_fires(rates: State, total: jax.Array, word: jax.Array) -> jax.Array:
    """Its number, among the elements of all the rates in order. The idle transition's is one past the last."""
    parts_a_rate = (PARTS / PADDING) * (1 / total)
    mark = (word >> 1).astype(jnp.int32)
    numbers = []
    for rate in rates.values():
        weights = (rate * parts_a_rate + 0.5).astype(jnp.int32)
        numbers.append(_passed(weights, mark)[0])
        mark -= sum_of(weights)
    return reduce(jnp.add, numbers)
