"""Which runs a batch holds. They are listed by stretches of a cell's replicates, and the kernel works out the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


def _bytes_reversed(word: jax.Array) -> jax.Array:
    return (word << 24) | ((word & 0xFF00) << 8) | ((word >> 8) & 0xFF00) | (word >> 24)


class Listing(NamedTuple):
    """A 64-bit number is a row of two uint32 words, the low one first, since a device in float32 has no such type."""

    rows: Any  # for each run, the number of its stretch
    streams: Any  # for each stretch, the number from which its cell's draws are made
    offsets: Any  # for each stretch, what to add to a run's place in the batch for its replicate, modulo 2^64

    @classmethod
    def shapes(cls, runs: int, stretches: int) -> "Listing":
        numbers = jax.ShapeDtypeStruct((stretches, 2), jnp.uint32)
        return cls(jax.ShapeDtypeStruct((runs,), jnp.int32), numbers, numbers)

    def rows_of(self, places: jax.Array) -> jax.Array:
        return jnp.take(self.rows, places, mode="clip")

    def identities(self, places: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """64 bits a run, as two words: the stream from the low bytes up, and the replicate from the high bytes down.

        Within 2^40 runs the two never meet, and neither depends on the size of the other's axis.
        """
        stream_low, stream_high = jnp.take(self.streams, rows, axis=0, mode="clip").T
        offset_low, offset_high = jnp.take(self.offsets, rows, axis=0, mode="clip").T
        replicate_low = offset_low + places.astype(jnp.uint32)
        replicate_high = offset_high + (replicate_low < offset_low)
        return stream_low | _bytes_reversed(replicate_high), stream_high | _bytes_reversed(replicate_low)
