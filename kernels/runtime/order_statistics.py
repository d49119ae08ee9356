"""Order statistics without a sort, which on a CPU XLA does many times more slowly than it counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .radix_keys import decode, encode
from .trees import tree_where


class _Bracket(NamedTuple):
    """A closed interval of radix keys that contains the key of some rank. Each field has the axes (row, rank)."""

    low: jax.Array
    high: jax.Array
    below: jax.Array  # the number of keys below `low`
    up_to: jax.Array  # the number of keys that are at most `high`

    def is_wide(self) -> jax.Array:
        """Test whether any bracket may still hold two different values."""
        return ((self.low < self.high) & (self.up_to - self.below > 1)).any()


def adjacent_order_statistics(values: jax.Array, is_included: jax.Array, ranks: jax.Array) -> jax.Array:
    """Return the value of each rank in each row, and that of the next rank, with the axes (row, rank, 2).

    `values` and the mask `is_included` have the axes (row, value). `ranks` has the axes (row, rank), and counts from 0.
    The value after the last is NaN, and so are all the results of a row that includes a NaN. Each is found by bisection
    over the floats' bits, counting the values below a trial key. So it is exact, and takes at most one pass for each
    bit.
    """
    keys = encode(values)
    nan_key = ~jnp.zeros((), keys.dtype)  # the key of a NaN, above that of every number
    keys = jax.lax.optimization_barrier(jnp.where(is_included, keys, nan_key))[:, None, :]

    def bisect(bracket: _Bracket) -> _Bracket:
        trial = bracket.high - (bracket.high - bracket.low) // 2
        under = (keys < trial[..., None]).sum(-1, dtype=jnp.int32)
        upper = bracket._replace(low=trial, below=under)
        lower = bracket._replace(high=trial - 1, up_to=under)
        return tree_where(under <= ranks, upper, lower)

    full_range = _Bracket(
        low=keys.min(-1),
        high=jnp.where(is_included[:, None, :], keys, 0).max(-1),
        below=jnp.int32(0),
        up_to=is_included.sum(-1, keepdims=True, dtype=jnp.int32),
    )
    initial = _Bracket(*(jnp.broadcast_to(field, ranks.shape) for field in full_range))
    bracket = jax.lax.while_loop(_Bracket.is_wide, bisect, initial)
    at_rank = jnp.where(keys >= bracket.low[..., None], keys, nan_key).min(-1)
    next_higher = jnp.where(keys > bracket.high[..., None], keys, nan_key).min(-1)
    following = jnp.where(bracket.up_to > ranks + 1, at_rank, next_higher)
    pairs = decode(jnp.stack([at_rank, following], -1), values.dtype)
    return jnp.where((is_included & jnp.isnan(values)).any(-1)[:, None, None], jnp.nan, pairs)
