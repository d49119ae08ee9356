"""The compiled code that makes subtotals from the buffers in which a kernel leaves a batch's results."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engine.readout import Readout, Source, power_of_two
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.order_statistics import adjacent_order_statistics
from sweep.kernels.runtime.statuses import CAUSE_STRIDE, Status, status_of
from sweep.kernels.runtime.trees import Tree
from sweep.store.chunking import ceil_div

from .subtotals import Kind, Wanted

_CPU_CHUNK = 2**15  # values that are worked on at a time, so that they stay in the cache
_GPU_CHUNK = 2**25  # and so that a launch is worth its cost
_MOST_EVENT_COUNTS = 2**24  # in one call
_MOST_LEVELS = 12  # each takes its own passes over the values, so for more it is quicker to sort them
_FAN_IN = 4  # terms that are added in one pass


def _pairwise_sum(values: jax.Array) -> jax.Array:
    """Along the second axis, whose length is a power of two. The order is spelt out, as XLA promises none."""
    while (length := values.shape[1]) > 1:
        first, *others = jnp.split(values, min(_FAN_IN, length), axis=1)
        values = jax.lax.optimization_barrier(sum(others, first))
    return values[:, 0]


def _rows(array: jax.Array, places: jax.Array) -> jax.Array:
    """With one last axis for all of a run's values."""
    return jnp.take(array.reshape(len(array), math.prod(array.shape[1:])), places, axis=0, mode="clip")


def _in_chunks(work: Callable[[jax.Array], Tree], count: jax.Array, most: int, chunk: int) -> Tree:
    """The rows that `work` gives for the numbers up to `count`, and then spare ones up to at least `most`."""
    numbers = jnp.arange(chunk, dtype=jnp.int32)

    def blank(part: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((ceil_div(most, chunk) * chunk, *part.shape[1:]), part.dtype)

    def next_chunk(number: jax.Array, found: Tree) -> Tree:
        start = number * chunk
        paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, found, work(start + numbers))

    blanks = jax.tree.map(blank, jax.eval_shape(work, numbers))
    return jax.lax.fori_loop(jnp.int32(0), ceil_div(count, chunk), next_chunk, blanks)


@dataclass(frozen=True)
class Adding:
    """The code that is compiled. Its methods take a batch, and `count` lists of runs by their starts and lengths."""

    wanted: Wanted
    sources: tuple[tuple[str, Source], ...]
    runs: int  # in a batch
    values_a_run: int
    chunk: int  # in values

    @property
    def width(self) -> int:
        """Of a bundle, as it is filled out."""
        return min(self.wanted.bundle, 1 << (self.wanted.replicates - 1).bit_length())

    @property
    def most_bundles(self) -> int:
        return 2 * self.runs // self.width

    @property
    def most_cells(self) -> int:
        return self.runs // self.wanted.replicates + 2

    @property
    def most_cells_for_events(self) -> int:
        return min(self.most_cells, _MOST_EVENT_COUNTS // self.wanted.times.size) if self.wanted.times else self.runs

    def arguments(self, batch: Batch) -> dict[str, tuple[Any, ...]]:
        """For each method that the sweep can use, the shapes and types of what it takes."""
        count = np.int32(0)
        of_bundles = jax.ShapeDtypeStruct((self.most_bundles,), np.int32)
        found: dict[str, tuple[Any, ...]] = {"add_up": (batch, of_bundles, of_bundles, of_bundles, count)}
        holds_whole_cells = self.wanted.are_all and self.wanted.replicates <= self.runs
        if self.wanted.ranked and holds_whole_cells and len(self.wanted.levels) <= _MOST_LEVELS:
            found["rank"] = batch, jax.ShapeDtypeStruct((self.most_cells,), np.int32), count
        return found

    def _read(self, batch: Batch, name: str, pick: Callable[[jax.Array], jax.Array]) -> jax.Array:
        source = dict(self.sources)[name]
        return source.reading({key: pick(source.raw(batch)[key]) for key in source.reading.keys})

    def _listed(self, batch: Batch, starts: jax.Array, lengths: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        """The places of the runs of each list, and their codes. Those that fill a list out are unfinished."""
        offsets = jnp.arange(width, dtype=jnp.int32)
        places = starts[:, None] + offsets
        codes = jnp.take(batch.status, places, mode="clip")
        return places, jnp.where(offsets < lengths[:, None], codes, jnp.int16(Status.unfinished))

    def _of_bundles(self, batch: Batch, starts: jax.Array, lengths: jax.Array) -> dict[str, Any]:
        places, codes = self._listed(batch, starts, lengths, self.width)
        statuses = jnp.where(codes < 0, codes, status_of(codes))[..., None]
        ok = statuses == Status.ok
        successes = ok.sum(1, dtype=jnp.int32)
        pick = functools.partial(_rows, places=places)

        def count(name: str, labels: int) -> jax.Array:
            own = statuses if name == "status" else jnp.where(ok, self._read(batch, name, pick).astype(jnp.int8), -1)
            return jnp.concatenate([(own == label).sum(1, dtype=jnp.int32) for label in range(labels)], -1)

        found: dict[str, Any] = {kind.name: {} for kind in Kind}
        found[Kind.LABELS.name] = {name: count(name, labels) for name, labels in self.wanted.labelled}
        for name in self.wanted.numbers:
            values = jax.lax.optimization_barrier(jnp.where(ok, self._read(batch, name, pick), 0)).astype(float)
            total = _pairwise_sum(values)
            # Otherwise XLA multiplies by the reciprocal, and runs that are all alike seem to differ by its rounding.
            divisor = jax.lax.optimization_barrier(jnp.broadcast_to(successes, total.shape).astype(float))
            gaps = jnp.where(ok, values - (total / divisor)[:, None], 0)
            found[Kind.SUM.name][name] = total
            found[Kind.SQUARES.name][name] = _pairwise_sum(gaps * gaps)
            if name in self.wanted.ranges:
                found[Kind.LEAST.name][name] = jnp.where(ok, values, jnp.inf).min(1)
                found[Kind.GREATEST.name][name] = jnp.where(ok, values, -jnp.inf).max(1)
        return found

    def add_up(self, batch: Batch, starts: jax.Array, lengths: jax.Array, cells: jax.Array, count: jax.Array) -> Tree:
        """Each bundle's subtotals; the events in each of their `cells`; and whether any code tells of a cause."""
        chunk = power_of_two(self.chunk // (self.width * self.values_a_run), 1, self.most_bundles)

        def of_a_chunk(numbers: jax.Array) -> dict[str, Any]:
            return self._of_bundles(batch, starts[numbers], lengths[numbers])

        has_causes = ((batch.status >= CAUSE_STRIDE) & (jnp.arange(self.runs) < (starts + lengths).max())).any()
        events = {name: self._events(batch, name, starts, lengths, cells, count) for name in self.wanted.events}
        return _in_chunks(of_a_chunk, count, self.most_bundles, chunk), events, has_causes

    def _events(
        self, batch: Batch, name: str, starts: jax.Array, lengths: jax.Array, cells: jax.Array, count: jax.Array
    ) -> jax.Array:
        """With the axes (cell, time). Whole numbers add up alike in any order."""
        times = self.wanted.times
        assert times
        chunk = power_of_two(self.chunk // self.width, 1, self.most_bundles)

        def next_chunk(number: jax.Array, counts: jax.Array) -> jax.Array:
            numbers = number * chunk + jnp.arange(chunk, dtype=jnp.int32)
            places, codes = self._listed(batch, starts[numbers], lengths[numbers], self.width)
            pick = functools.partial(jnp.take, indices=places, mode="clip")
            has_come = (codes >= 0) & (status_of(codes) == Status.ok) & ~self._read(batch, f"{name}_censored", pick)
            bins = cells[numbers, None] * times.size + times.places(self._read(batch, name, pick)).astype(jnp.int32)
            return counts.at[jnp.where(has_come, bins, len(counts))].add(1, mode="drop")

        blank = jnp.zeros(self.most_cells_for_events * times.size, jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), ceil_div(count, chunk), next_chunk, blank).reshape(-1, times.size)

    def rank(self, batch: Batch, starts: jax.Array, count: jax.Array) -> dict[str, jax.Array]:
        """The values on each side of whole cells' quantiles, with the axes (cell and value, level, 2)."""
        return {name: self._rank(batch, name, starts, count) for name in self.wanted.ranked}

    def _rank(self, batch: Batch, name: str, starts: jax.Array, count: jax.Array) -> jax.Array:
        replicates = self.wanted.replicates
        source = dict(self.sources)[name]
        size = math.prod(source.raw(batch)[source.reading.keys[0]].shape[1:])

        def of_a_chunk(numbers: jax.Array) -> jax.Array:
            cells, elements = jnp.divmod(numbers, size)
            lengths = jnp.full_like(cells, replicates)
            places, codes = self._listed(batch, starts[cells], lengths, ceil_div(replicates, self.width) * self.width)
            ok = (codes >= 0) & (status_of(codes) == Status.ok)
            values = self._read(
                batch, name, lambda array: array.reshape(-1, size).at[places, elements[:, None]].get(mode="clip")
            )
            ranks = jnp.floor(jnp.array(self.wanted.levels) * (ok.sum(1, keepdims=True) - 1))
            return adjacent_order_statistics(values, ok, ranks.astype(jnp.int32))

        most = self.most_cells * size
        return _in_chunks(of_a_chunk, count * size, most, power_of_two(self.chunk // replicates, 1, most))


def program_for(wanted: Wanted, readout: Readout, runs: int, cpu: bool) -> Adding:
    sources = tuple((name, readout.sources[name]) for name in sorted(wanted.names - {"status"}))
    values_a_run = max(readout.one_run[name].values.size for name in wanted.names)
    return Adding(wanted, sources, runs, values_a_run, _CPU_CHUNK if cpu else _GPU_CHUNK)
