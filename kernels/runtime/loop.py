"""The kernel: it advances the unfinished runs of a batch, one tile at a time.

If runs can retire early, each call packs those that are left into the first tiles, so finished ones cost nothing more.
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

SHOWN_RUNS = 4  # of the last tile, whose whole state a call gives back


class Unfinished(NamedTuple):
    """The runs that go on, packed together along `program.axis`."""

    places: jax.Array  # of each in the batch
    carry: Carry


class Batch(NamedTuple):
    """The results of some runs, which lie along the first axis in the order in which they were given."""

    status: Tree
    results: tuple[State, ...]  # one for each reducer
    records: Records  # with the axes (run, time, ...)
    derivatives: Tree = ()  # which the host adds


class Buffers(NamedTuple):
    """What stays on the device from one call of the kernel to the next."""

    batch: Batch
    unfinished: Unfinished | None  # only if runs can retire
    # Every kernel shows a few runs, so that `verify` can look into the very code that computes a sweep.
    shown: Carry


def _fenced(tree: Tree) -> Tree:
    """Keeps a tile's arithmetic apart from the batch's. Fused with it, it could round otherwise for another size."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def _tied_to(counter: jax.Array, tree: Tree) -> tuple[Tree, jax.Array]:
    """Keeps what is worked out from these values inside the loop that has this counter.

    XLA compiles a whole loop as one function. Each operation that it lifts out is compiled by itself, and a few dozen
    sums of lone numbers then add about a tenth to the time that a small model takes to compile.
    """
    return jax.lax.optimization_barrier((tree, counter))


def _take(tree: Tree, places: jax.Array, axis: int = 0) -> Tree:
    return jax.tree.map(lambda array: jnp.take(array, places, axis, mode="clip"), tree)


def _cut(tree: Tree, start: jax.Array, size: int, axis: int) -> Tree:
    def cut(array: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(array, start, size, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(cut, tree)


def _paste(tree: Tree, parts: Tree, start: jax.Array, axis: int = 0) -> Tree:
    def paste(array: jax.Array, part: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(array, part, start, axis % array.ndim, allow_negative_indices=False)

    return jax.tree.map(paste, tree, parts)


def _scatter(whole: jax.Array, places: jax.Array, chosen: jax.Array, rows: jax.Array) -> jax.Array:
    """Put the `chosen` rows at their places, which must differ.

    The other rows go to distinct places past the end. If two indexes might be the same, a GPU that is asked to repeat
    its bits would first sort them all.
    """
    past_the_end = len(whole) + jnp.arange(len(places), dtype=jnp.int32)
    return whole.at[jnp.where(chosen, places, past_the_end)].set(rows, mode="drop", unique_indices=True)


def _true_positions(chosen: jax.Array) -> jax.Array:
    """The positions of the true elements, in order; and then zeros."""
    positions = jnp.arange(len(chosen), dtype=jnp.int32)
    ranks = jnp.cumsum(chosen, dtype=jnp.int32) - 1
    return _scatter(jnp.zeros_like(ranks), ranks, chosen, positions)


@dataclass(frozen=True)
class _Call:
    """The arguments of one call of the kernel. Each method takes the tile that begins at the run `start`."""

    program: Program
    tile_size: int
    inputs: Inputs
    listing: RunIndex
    count: jax.Array
    first: jax.Array
    last: jax.Array

    def _numbers(self, start: jax.Array) -> jax.Array:
        return start + jnp.arange(self.tile_size, dtype=jnp.int32)

    def _tile(self, places: jax.Array) -> Tile:
        rows = self.listing.rows_of(places)
        varying, identity = _fenced((_take(self.inputs.varying, rows), self.listing.run_ids(places, rows)))
        return Tile(self.program, self.inputs._replace(varying=varying, identity=identity))

    def _shown(self, carry: Carry) -> Carry:
        return jax.tree.map(lambda array: jnp.moveaxis(array, self.program.axis, 0)[:SHOWN_RUNS], carry)

    def run_through(self, start: jax.Array, buffers: Buffers, kept: jax.Array) -> tuple[Buffers, jax.Array]:
        """For runs that cannot retire, and so take all their steps in one call."""
        places = jnp.minimum(self._numbers(start), self.count - 1)  # the last tile is filled out with the last run
        tile = self._tile(places)
        carry, records = tile.advance(tile.start(), self.first, self.last)
        status, results = add_ensembles(tile, *tile.results(carry, self.last))
        batch = _paste(buffers.batch, _fenced(Batch(status, results, records)), start)
        return Buffers(batch, None, self._shown(_fenced(carry))), kept

    def run_and_pack(self, start: jax.Array, buffers: Buffers, kept: jax.Array) -> tuple[Buffers, jax.Array]:
        """For runs that can retire. Those that go on are put after the `kept` ones of earlier tiles."""
        axis = self.program.axis
        numbers = self._numbers(start)
        is_a_run = numbers < self.count
        held = _cut(buffers.unfinished, start, self.tile_size, axis)
        places = jnp.where(self.first == 0, jnp.minimum(numbers, self.count - 1), held.places)
        tile = self._tile(places)
        carry = jax.lax.cond(self.first == 0, tile.start, lambda: _fenced(held.carry))
        carry, _ = tile.advance(carry, self.first, self.last)
        carry, (status, results) = _fenced((carry, tile.results(carry, self.last)))

        def store(whole: jax.Array, part: jax.Array) -> jax.Array:
            return _scatter(whole, places, is_a_run, part)

        batch = jax.tree.map(store, buffers.batch, Batch(status, results, ()))
        goes_on = is_a_run & (carry.status == Status.unfinished)
        # This overwrites only tiles that have been read, since no more runs are kept than were read.
        packed = _take(Unfinished(places, carry), _true_positions(goes_on), axis)
        unfinished = _paste(buffers.unfinished, packed, kept, axis)
        return Buffers(batch, unfinished, self._shown(carry)), kept + goes_on.sum(dtype=jnp.int32)


def advance(
    program: Program,
    tile_size: int,
    buffers: Buffers,
    inputs: Inputs,
    listing: RunIndex,
    count: jax.Array,
    first: jax.Array,
    last: jax.Array,
) -> tuple[Buffers, jax.Array]:
    """Take `count` runs from step `first` to `last`, and count those that are still unfinished.

    `inputs.varying` has a value for each stretch of the `listing`.
    """

    def next_tile(number: jax.Array, so_far: tuple[Buffers, jax.Array]) -> tuple[Buffers, jax.Array]:
        common = inputs.shared, inputs.seed, inputs.steps, count, first, last
        if program.cpu:
            common, number = _tied_to(number, common)
        shared, seed, steps, *extent = common
        call = _Call(program, tile_size, inputs._replace(shared=shared, seed=seed, steps=steps), listing, *extent)
        run_tile = call.run_and_pack if program.retires else call.run_through
        return run_tile(number * tile_size, *so_far)

    tiles = (count + tile_size - 1) // tile_size
    return jax.lax.fori_loop(jnp.int32(0), tiles, next_tile, (buffers, jnp.int32(0)))
