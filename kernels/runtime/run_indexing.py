"""The cell and replicate of each run in a batch, worked out on the device from ranges of a cell's replicates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


def _reverse_bytes(word: jax.Array) -> jax.Array:
    return (word << 24) | ((word & 0xFF00) << 8) | ((word >> 8) & 0xFF00) | (word >> 24)


class RunIndex(NamedTuple):
    """The runs of a batch, listed as ranges of consecutive replicates of one cell.

    A cell's *stream* is the 64-bit number from which its draws are made, and a run's *row* is the number of its range.
    A 64-bit number is a pair of uint32 words, the low one first, since a device in float32 has no such type.
    """

    rows: Any  # for each run, the number of its range
    streams: Any  # for each range, the number from which its cell's draws are made
    offsets: Any  # for each range, what to add to a run's position in the batch to get its replicate, modulo 2^64

    @classmethod
    def shapes(cls, runs: int, ranges: int) -> "RunIndex":
        """Return the shapes and dtypes of the fields, for compiling."""
        numbers = jax.ShapeDtypeStruct((ranges, 2), jnp.uint32)
        return cls(jax.ShapeDtypeStruct((runs,), jnp.int32), numbers, numbers)

    def rows_of(self, positions: jax.Array) -> jax.Array:
        """Return the number of the range that holds the run at each position in the batch."""
        return jnp.take(self.rows, positions, mode="clip")

    def run_ids(self, positions: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return each run's 64-bit identifier as two words, given the runs' positions and their `rows_of`.

        The stream fills it from the low bytes up, and the replicate from the high bytes down. Within 2^40 runs the two
        never meet, and neither depends on the size of the other's axis.
        """
        stream_low, stream_high = jnp.take(self.streams, rows, axis=0, mode="clip").T
        offset_low, offset_high = jnp.take(self.offsets, rows, axis=0, mode="clip").T
        replicate_low = offset_low + positions.astype(jnp.uint32)
        replicate_high = offset_high + (replicate_low < offset_low)
        return stream_low | _reverse_bytes(replicate_high), stream_high | _reverse_bytes(replicate_low)
