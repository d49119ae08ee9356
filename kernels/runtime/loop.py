"""The device loop: advance the unfinished runs of a batch, one tile at a time.

If runs can retire early, each call packs those that are left into the first tiles, so finished ones cost nothing more.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

from .filtering.particles import with_filter
from .statuses import Status
from .stepping.program import Carry, Program
from .stepping.tile import Inputs, Records, Tile


class Unfinished(NamedTuple):
    """The runs that go on, packed together along `program.axis`."""

    places: Any  # of each in the batch
    carry: Carry


class Batch(NamedTuple):
    """The first three have runs along the first axis, in the order in which they were given."""

    status: Any
    results: tuple[State, ...]  # one for each reducer
    records: Records  # with the axes (run, time, ...)
    unfinished: Unfinished | None = None  # only if runs can retire


def _fenced(tree: Any) -> Any:
    """Keeps a tile's arithmetic apart from the batch's. Fused with it, it could round otherwise for another size."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def _take(tree: Any, places: jax.Array, axis: int = 0) -> Any:
    return jax.tree.map(lambda array: jnp.take(array, places, axis, mode="clip"), tree)


def _cut(tree: Any, start: Any, size: int, axis: int = 0) -> Any:
    def cut(array: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(array, start, size, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(cut, tree)


def _paste(tree: Any, parts: Any, start: Any, axis: int = 0) -> Any:
    def paste(array: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(array, part, start, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(paste, tree, parts)


def _tile(program: Program, inputs: Inputs, rows: jax.Array, places: jax.Array) -> Tile:
    varying, identity = _fenced((_take(inputs.varying, _take(rows, places)), _take(inputs.identity, places)))
    return Tile(program, inputs._replace(varying=varying, identity=identity))


def _positions(chosen: jax.Array) -> jax.Array:
    """Of the true elements, in order; and then zeros."""
    ranks = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, len(chosen))
    return jnp.zeros_like(ranks).at[ranks].set(jnp.arange(len(chosen), dtype=jnp.int32), mode="drop")


def advance(
    program: Program, size: int, batch: Batch, inputs: Inputs, rows: Any, count: Any, first: Any, last: Any
) -> tuple[Batch, Any]:
    """Take `count` runs from time `first` to `last`, in tiles of `size`, and count those that are still unfinished.

    `rows` gives each run's row of `inputs.varying`.
    """

    def whole_lives(start: Any, batch: Batch, kept: Any) -> tuple[Batch, Any]:
        tile = _tile(program, inputs, rows, jnp.minimum(start + jnp.arange(size, dtype=jnp.int32), count - 1))
        carry, records = tile.advance(tile.start(), first, last)
        return _paste(batch, _fenced(Batch(*with_filter(tile, *tile.results(carry, last)), records)), start), kept

    def part_of_lives(start: Any, batch: Batch, kept: Any) -> tuple[Batch, Any]:
        numbers, held = start + jnp.arange(size, dtype=jnp.int32), _cut(batch.unfinished, start, size, program.axis)
        places = jnp.where(first == 0, jnp.minimum(numbers, count - 1), held.places)
        tile = _tile(program, inputs, rows, places)
        carry, _ = tile.advance(jax.lax.cond(first == 0, tile.start, lambda: _fenced(held.carry)), first, last)
        carry, done = _fenced((carry, tile.results(carry, last)))
        targets = jnp.where(numbers < count, places, len(batch.status))
        status, results = jax.tree.map(
            lambda whole, part: whole.at[targets].set(part, mode="drop"), (batch.status, batch.results), done
        )
        goes_on = (numbers < count) & (carry.status == Status.unfinished)
        # This overwrites only tiles that have been read, since no more runs are kept than were read.
        packed = _take(Unfinished(places, carry), _positions(goes_on), program.axis)
        unfinished = _paste(batch.unfinished, packed, kept, program.axis)
        return Batch(status, results, (), unfinished), kept + goes_on.sum(dtype=jnp.int32)

    one_tile = part_of_lives if program.retires else whole_lives
    return jax.lax.fori_loop(
        jnp.int32(0), -(-count // size), lambda i, loop: one_tile(i * size, *loop), (batch, jnp.int32(0))
    )
