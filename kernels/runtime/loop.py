"""The kernel: it advances the unfinished runs of a batch, one tile at a time.

A run *retires* when all its results are known before the last step. If runs can retire, each call packs those that are
left into the first tiles, so finished ones cost nothing more.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State

from .run_indexing import RunIndex
from .statuses import Status
from .stepping.ensembles import add_ensembles
from .stepping.program import Carry, Program
from .stepping.tile import Inputs, Records, Tile
from .trees import Tree

SHOWN_RUNS = 4  # how many runs of the last tile a call returns with their whole carry, for `verify`


class Unfinished(NamedTuple):
    """The runs that are not finished, packed together along `program.axis`."""

    indexes: jax.Array  # each run's index in the batch
    carry: Carry


class Batch(NamedTuple):
    """The results of a batch of runs, which lie along the first axis in the order in which they were given."""

    status: Tree
    results: tuple[State, ...]  # one for each reducer
    records: Records  # with the axes (run, time, ...)
    derivatives: Tree = ()  # filled in by the host


class Buffers(NamedTuple):
    """What stays on the device from one call of the kernel to the next."""

    batch: Batch
    unfinished: Unfinished | None  # only if runs can retire
    # Every kernel returns a few runs' carries, so that `verify` can check the same compiled code that computes a sweep.
    shown: Carry


def _with_barriers(tree: Tree) -> Tree:
    """Put an optimisation barrier on each array, to keep a tile's arithmetic apart from the batch's.

    If the two were fused, results could round differently for another size of batch.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def _prevent_hoisting(counter: jax.Array, tree: Tree) -> tuple[Tree, jax.Array]:
    """Tie values to a loop's counter, so that XLA cannot hoist what is computed from them out of the loop.

    XLA compiles a whole loop as one function. Each operation that it lifts out is compiled by itself, and a few dozen
    scalar operations then add about a tenth to the time that a small model takes to compile. Use the values and the
    counter that are returned in place of those given.
    """
    return jax.lax.optimization_barrier((tree, counter))


def _take(tree: Tree, indexes: jax.Array, axis: int = 0) -> Tree:
    """Take the elements at these indexes along an axis of each array. An index out of range gets the nearest."""
    return jax.tree.map(lambda array: jnp.take(array, indexes, axis, mode="clip"), tree)


def _slice(tree: Tree, start: jax.Array, size: int, axis: int) -> Tree:
    """Slice `size` elements from `start` on, along an axis of each array."""

    def cut(array: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(array, start, size, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(cut, tree)


def _update_slice(tree: Tree, parts: Tree, start: jax.Array, axis: int = 0) -> Tree:
    """Overwrite each array from `start` on, along an axis, with the matching array of `parts`."""

    def paste(array: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(array, part, start, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(paste, tree, parts)


def _scatter(whole: jax.Array, indexes: jax.Array, chosen: jax.Array, rows: jax.Array) -> jax.Array:
    """Write the `chosen` rows into `whole` at their indexes, which must be distinct.

    The other rows go to distinct indexes past the end. If two indexes might be the same, a GPU in deterministic
    mode would first sort them all.
    """
    past_the_end = len(whole) + jnp.arange(len(indexes), dtype=jnp.int32)
    return whole.at[jnp.where(chosen, indexes, past_the_end)].set(rows, mode="drop", unique_indices=True)


def _true_indexes(chosen: jax.Array) -> jax.Array:
    """The indexes of the true elements, in order, padded with zeros."""
    positions = jnp.arange(len(chosen), dtype=jnp.int32)
    ranks = jnp.cumsum(chosen, dtype=jnp.int32) - 1
    return _scatter(jnp.zeros_like(ranks), ranks, chosen, positions)


@dataclass(frozen=True)
class _KernelCall:
    """The arguments of one call of the kernel, as in `advance`. A method's `start` is where its tile begins."""

    program: Program
    tile_size: int
    inputs: Inputs
    run_index: RunIndex
    count: jax.Array
    first: jax.Array
    last: jax.Array

    def _slots(self, start: jax.Array) -> jax.Array:
        """The positions of the tile that begins at `start`. In the last tile, some may lie past the last run."""
        return start + jnp.arange(self.tile_size, dtype=jnp.int32)

    def _tile(self, indexes: jax.Array) -> Tile:
        """The tile of the runs with these indexes in the batch."""
        rows = self.run_index.rows_of(indexes)
        varying, identity = _with_barriers((_take(self.inputs.varying, rows), self.run_index.run_ids(indexes, rows)))
        return Tile(self.program, self.inputs._replace(varying=varying, identity=identity))

    def _first_runs(self, carry: Carry) -> Carry:
        """The carries of a tile's first `SHOWN_RUNS` runs, for `verify`, with runs along the first axis."""
        return jax.tree.map(lambda array: jnp.moveaxis(array, self.program.axis, 0)[:SHOWN_RUNS], carry)

    def run_to_end(self, start: jax.Array, buffers: Buffers, kept: jax.Array) -> tuple[Buffers, jax.Array]:
        """Take a tile through all its steps in one call, and store its results. This is for runs that cannot retire.

        No run is left unfinished, so their count, `kept`, is returned as it came.
        """
        indexes = jnp.minimum(self._slots(start), self.count - 1)  # the last tile is filled out with the last run
        tile = self._tile(indexes)
        carry, records = tile.advance(tile.start(), self.first, self.last)
        status, results = add_ensembles(tile, *tile.results(carry, self.last))
        batch = _update_slice(buffers.batch, _with_barriers(Batch(status, results, records)), start)
        return Buffers(batch, None, self._first_runs(_with_barriers(carry))), kept

    def run_and_pack(self, start: jax.Array, buffers: Buffers, kept: jax.Array) -> tuple[Buffers, jax.Array]:
        """Advance a tile of runs that can retire, store its results, and pack the runs that are unfinished.

        They go after the `kept` unfinished runs of earlier tiles. The new count is returned with the buffers.
        """
        axis = self.program.axis
        slots = self._slots(start)
        is_a_run = slots < self.count
        pending = _slice(buffers.unfinished, start, self.tile_size, axis)
        indexes = jnp.where(self.first == 0, jnp.minimum(slots, self.count - 1), pending.indexes)
        tile = self._tile(indexes)
        carry = jax.lax.cond(self.first == 0, tile.start, lambda: _with_barriers(pending.carry))
        carry, _ = tile.advance(carry, self.first, self.last)
        carry, (status, results) = _with_barriers((carry, tile.results(carry, self.last)))

        def store(whole: jax.Array, part: jax.Array) -> jax.Array:
            return _scatter(whole, indexes, is_a_run, part)

        batch = jax.tree.map(store, buffers.batch, Batch(status, results, ()))
        is_unfinished = is_a_run & (carry.status == Status.unfinished)
        # This overwrites only tiles that have been read, since no more runs are kept than were read.
        packed = _take(Unfinished(indexes, carry), _true_indexes(is_unfinished), axis)
        unfinished = _update_slice(buffers.unfinished, packed, kept, axis)
        return Buffers(batch, unfinished, self._first_runs(carry)), kept + is_unfinished.sum(dtype=jnp.int32)


def advance(
    program: Program,
    tile_size: int,
    buffers: Buffers,
    inputs: Inputs,
    run_index: RunIndex,
    count: jax.Array,
    first: jax.Array,
    last: jax.Array,
) -> tuple[Buffers, jax.Array]:
    """Advance `count` runs from step `first` to `last`. Return the new buffers and the number still unfinished.

    `inputs.varying`, the parameters that differ between runs, has a value for each range of runs in `run_index`.
    """

    def next_tile(tile_index: jax.Array, so_far: tuple[Buffers, jax.Array]) -> tuple[Buffers, jax.Array]:
        common = inputs.shared, inputs.seed, inputs.steps, count, first, last
        if program.cpu:
            common, tile_index = _prevent_hoisting(tile_index, common)
        shared, seed, steps, *extent = common
        call = _KernelCall(
            program, tile_size, inputs._replace(shared=shared, seed=seed, steps=steps), run_index, *extent
        )
        run_tile = call.run_and_pack if program.retires else call.run_to_end
        return run_tile(tile_index * tile_size, *so_far)

    tiles = (count + tile_size - 1) // tile_size
    return jax.lax.fori_loop(jnp.int32(0), tiles, next_tile, (buffers, jnp.int32(0)))
