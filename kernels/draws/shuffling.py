"""Random permutations: a sort by random keys, in which tied keys are given more bits until they differ.

A plain `argsort` of uniform draws leaves ties in their first order. With 23 bits, 4,000 draws have about one tie.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .threefry import Key, threefry

_MAX_POSITION_BITS = 16  # beyond this, too few of a word's bits would be left for the key

_Pass = tuple[jax.Array, jax.Array, jax.Array]  # an order, its keys, and the parity of the pairs to compare next


def _next(values: jax.Array) -> jax.Array:
    return jnp.roll(values, -1, -1)


def _previous(values: jax.Array) -> jax.Array:
    return jnp.roll(values, 1, -1)


def _sort_by_words(words: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sort the last axis by the words' leading bits. Return the order, and those bits in that order."""
    positions = jax.lax.broadcasted_iota(np.uint32, words.shape, words.ndim - 1)
    position_bits = (words.shape[-1] - 1).bit_length()
    if position_bits > _MAX_POSITION_BITS:
        keys, order = jax.lax.sort((words, positions), num_keys=1)
        return order, keys
    # One word that holds both the key and the position sorts several times as fast as two.
    packed = jnp.sort((words >> position_bits << position_bits) | positions)
    return packed & np.uint32(2**position_bits - 1), packed >> position_bits


def _sort_within_ties(order: jax.Array, keys: jax.Array, is_tied: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Sort each stretch of tied elements by new keys. `is_tied` says whether an element is tied with the next.

    The stretches are short, so this is an odd-even transposition sort, which swaps neighbours.
    """
    parity = jax.lax.broadcasted_iota(np.int32, order.shape, order.ndim - 1) & 1

    def is_out_of_order(keys: jax.Array) -> jax.Array:
        return is_tied & (keys > _next(keys))

    def swap_neighbours(carry: _Pass) -> _Pass:
        order, keys, turn = carry
        moves_on = is_out_of_order(keys) & (parity == turn)
        moves_back = _previous(moves_on)
        order, keys = (jnp.where(moves_on, _next(x), jnp.where(moves_back, _previous(x), x)) for x in (order, keys))
        return order, keys, 1 - turn

    start = order, keys, jnp.int32(0)
    order, keys, _ = jax.lax.while_loop(lambda carry: is_out_of_order(carry[1]).any(), swap_neighbours, start)
    return order, keys


def shuffle(words: Key) -> jax.Array:
    """Return a random order of the last axis's positions, from two arrays of random words. All are equally likely."""
    order, keys = _sort_by_words(words[0])
    has_next = jnp.arange(order.shape[-1]) < order.shape[-1] - 1

    def break_ties(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        order, is_tied, attempt = carry
        new_keys, _ = threefry(words, (attempt, np.uint32(0)))
        order, new_keys = _sort_within_ties(order, new_keys, is_tied)
        return order, is_tied & (new_keys == _next(new_keys)), attempt + 1

    start = order, has_next & (keys == _next(keys)), jnp.uint32(0)
    order, _, _ = jax.lax.while_loop(lambda carry: carry[1].any(), break_ties, start)
    return order.astype(jnp.int32)
