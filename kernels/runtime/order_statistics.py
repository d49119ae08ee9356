"""Order statistics without a sort, which on a CPU XLA does many times more slowly than it counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .radix_keys import decoded, encoded
from .trees import choose


class _Bracket(NamedTuple):
    """The keys between which that of some rank lies, both included."""

    low: jax.Array
    high: jax.Array
    below: jax.Array  # the number of values under `low`
    up_to: jax.Array  # and of those that are not over `high`

    def is_wide(self) -> jax.Array:
        """Whether any may still hold two different values."""
        return ((self.low < self.high) & (self.up_to - self.below > 1)).any()


def neighbours(values: jax.Array, counts: jax.Array, ranks: jax.Array) -> jax.Array:
    """In each row, the value of each rank and that of the next, with the axes (row, rank, 2).

    `counts` says which values count, and `ranks` has the axes (row, rank), from 0. The value after the last is NaN, and
    so are all of a row that has one. Each is found by bisection over the floats' bits, by counting the values below a
    trial. So it is exact, and takes at most a pass for each bit.
    """
    keys = encoded(values)
    beyond = ~jnp.zeros((), keys.dtype)  # the key of a NaN, above that of every number
    keys = jax.lax.optimization_barrier(jnp.where(counts, keys, beyond))[:, None, :]

    def halved(bracket: _Bracket) -> _Bracket:
        trial = bracket.high - (bracket.high - bracket.low) // 2
        under = (keys < trial[..., None]).sum(-1, dtype=jnp.int32)
        upper = bracket._replace(low=trial, below=under)
        lower = bracket._replace(high=trial - 1, up_to=under)
        return choose(under <= ranks, upper, lower)

    whole = _Bracket(
        low=keys.min(-1),
        high=jnp.where(counts[:, None, :], keys, 0).max(-1),
        below=jnp.int32(0),
        up_to=counts.sum(-1, keepdims=True, dtype=jnp.int32),
    )
    for_each_rank = _Bracket(*(jnp.broadcast_to(field, ranks.shape) for field in whole))
    bracket = jax.lax.while_loop(_Bracket.is_wide, halved, for_each_rank)
    found = jnp.where(keys >= bracket.low[..., None], keys, beyond).min(-1)
    next_higher = jnp.where(keys > bracket.high[..., None], keys, beyond).min(-1)
    following = jnp.where(bracket.up_to > ranks + 1, found, next_higher)
    pairs = decoded(jnp.stack([found, following], -1), values.dtype)
    return jnp.where((counts & jnp.isnan(values)).any(-1)[:, None, None], jnp.nan, pairs)
