"""The compiled code that makes subtotals from the buffers in which a kernel leaves a batch's results."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from sweep.engine.readout import Readout, Source, clipped_power_of_two
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.order_statistics import adjacent_order_statistics
from sweep.kernels.runtime.statuses import CAUSE_STRIDE, Status, status_of
from sweep.kernels.runtime.trees import Tree
from sweep.store.chunking import ceil_div

from .subtotals import Statistic, SubtotalSpec

_CPU_CHUNK = 2**15  # values that are worked on at a time, so that they stay in the cache
_GPU_CHUNK = 2**25  # likewise on a GPU, so that a launch is worth its cost
_MAX_EVENT_COUNTS = 2**24  # in one call
_MAX_LEVELS = 12  # of quantiles. Each takes its own passes over the values, so for more it is quicker to sort.
_FAN_IN = 4  # terms that are added in one pass


def _pairwise_sum(values: jax.Array) -> jax.Array:
    """Sum along the second axis, whose length is a power of two, in a fixed order. XLA itself promises no order."""
    while (length := values.shape[1]) > 1:
        first, *others = jnp.split(values, min(_FAN_IN, length), axis=1)
        values = jax.lax.optimization_barrier(sum(others, first))
    return values[:, 0]


def _take_rows(array: jax.Array, positions: jax.Array) -> jax.Array:
    """Gather the runs at `positions`, with all of a run's values flattened into one last axis."""
    return jnp.take(array.reshape(len(array), math.prod(array.shape[1:])), positions, axis=0, mode="clip")


def _map_in_chunks(work: Callable[[jax.Array], Tree], count: jax.Array, capacity: int, chunk: int) -> Tree:
    """Apply `work` to the indices below `count`, a chunk at a time, and stack its rows.

    The result is padded with spare rows to at least `capacity`.
    """
    numbers = jnp.arange(chunk, dtype=jnp.int32)

    def blank(part: jax.ShapeDtypeStruct) -> jax.Array:
        return jnp.zeros((ceil_div(capacity, chunk) * chunk, *part.shape[1:]), part.dtype)

    def next_chunk(number: jax.Array, stacked: Tree) -> Tree:
        start = number * chunk
        paste = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(paste, stacked, work(start + numbers))

    blanks = jax.tree.map(blank, jax.eval_shape(work, numbers))
    return jax.lax.fori_loop(jnp.int32(0), ceil_div(count, chunk), next_chunk, blanks)


@dataclass(frozen=True)
class SubtotalKernel:
    """The code that computes subtotals on a device, whose methods `add_up` and `rank` are compiled.

    They take a batch, and `count` ranges of its runs, which are given by their starts and lengths.
    """

    spec: SubtotalSpec
    sources: tuple[tuple[str, Source], ...]
    runs: int  # in a batch
    values_per_run: int
    chunk: int  # in values

    @property
    def width(self) -> int:
        """The length to which a bundle is padded: a power of two."""
        return min(self.spec.bundle, 1 << (self.spec.replicates - 1).bit_length())

    @property
    def max_bundles(self) -> int:
        """The most bundles that one call of `add_up` takes."""
        return 2 * self.runs // self.width

    @property
    def max_cells(self) -> int:
        """The most cells that one call takes."""
        return self.runs // self.spec.replicates + 2

    @property
    def max_cells_for_events(self) -> int:
        """The most cells that one call of `add_up` takes, given the memory for their counts of events."""
        return min(self.max_cells, _MAX_EVENT_COUNTS // self.spec.times.size) if self.spec.times else self.runs

    def arguments(self, batch: Batch) -> dict[str, tuple[Tree, ...]]:
        """Map the name of each method that the sweep can use to the shapes and types of its arguments."""
        count = np.int32(0)
        per_bundle = jax.ShapeDtypeStruct((self.max_bundles,), np.int32)
        arguments: dict[str, tuple[Tree, ...]] = {"add_up": (batch, per_bundle, per_bundle, per_bundle, count)}
        holds_whole_cells = self.spec.is_whole_cell and self.spec.replicates <= self.runs
        if self.spec.ranked and holds_whole_cells and len(self.spec.levels) <= _MAX_LEVELS:
            arguments["rank"] = batch, jax.ShapeDtypeStruct((self.max_cells,), np.int32), count
        return arguments

    def _read(self, batch: Batch, name: str, pick: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Compute a variable from the raw results of the runs that `pick` selects."""
        source = dict(self.sources)[name]
        return source.reading({key: pick(source.raw(batch)[key]) for key in source.reading.keys})

    def _positions_and_codes(
        self, batch: Batch, starts: jax.Array, lengths: jax.Array, width: int
    ) -> tuple[jax.Array, jax.Array]:
        """Return the positions and status codes of each range's runs, with the axes (range, run).

        Ranges are padded to `width` with runs that count as unfinished.
        """
        offsets = jnp.arange(width, dtype=jnp.int32)
        positions = starts[:, None] + offsets
        codes = jnp.take(batch.status, positions, mode="clip")
        return positions, jnp.where(offsets < lengths[:, None], codes, jnp.int16(Status.unfinished))

    def _bundle_subtotals(self, batch: Batch, starts: jax.Array, lengths: jax.Array) -> dict[str, Tree]:
        """Compute the counts, sums, squares and extremes of some bundles, by statistic and then by variable."""
        positions, codes = self._positions_and_codes(batch, starts, lengths, self.width)
        statuses = jnp.where(codes < 0, codes, status_of(codes))[..., None]
        ok = statuses == Status.ok
        successes = ok.sum(1, dtype=jnp.int32)
        pick = functools.partial(_take_rows, positions=positions)

        def count(name: str, labels: int) -> jax.Array:
            codes_to_count = (
                statuses if name == "status" else jnp.where(ok, self._read(batch, name, pick).astype(jnp.int8), -1)
            )
            return jnp.concatenate([(codes_to_count == label).sum(1, dtype=jnp.int32) for label in range(labels)], -1)

        subtotals: dict[str, Tree] = {kind.name: {} for kind in Statistic}
        subtotals[Statistic.LABELS.name] = {name: count(name, labels) for name, labels in self.spec.labelled}
        for name in self.spec.numbers:
            values = jax.lax.optimization_barrier(jnp.where(ok, self._read(batch, name, pick), 0)).astype(float)
            total = _pairwise_sum(values)
            # Otherwise XLA multiplies by the reciprocal, and runs that are all alike seem to differ by its rounding.
            divisor = jax.lax.optimization_barrier(jnp.broadcast_to(successes, total.shape).astype(float))
            deviations = jnp.where(ok, values - (total / divisor)[:, None], 0)
            subtotals[Statistic.SUM.name][name] = total
            subtotals[Statistic.SQUARES.name][name] = _pairwise_sum(deviations * deviations)
            if name in self.spec.ranges:
                subtotals[Statistic.LEAST.name][name] = jnp.where(ok, values, jnp.inf).min(1)
                subtotals[Statistic.GREATEST.name][name] = jnp.where(ok, values, -jnp.inf).max(1)
        return subtotals

    def add_up(self, batch: Batch, starts: jax.Array, lengths: jax.Array, cells: jax.Array, count: jax.Array) -> Tree:
        """Return each bundle's subtotals, the event counts of their `cells`, and whether any status has a cause."""
        chunk = clipped_power_of_two(self.chunk // (self.width * self.values_per_run), 1, self.max_bundles)

        def compute_chunk(numbers: jax.Array) -> dict[str, Tree]:
            return self._bundle_subtotals(batch, starts[numbers], lengths[numbers])

        has_causes = ((batch.status >= CAUSE_STRIDE) & (jnp.arange(self.runs) < (starts + lengths).max())).any()
        events = {name: self._event_counts(batch, name, starts, lengths, cells, count) for name in self.spec.events}
        return _map_in_chunks(compute_chunk, count, self.max_bundles, chunk), events, has_causes

    def _event_counts(
        self, batch: Batch, name: str, starts: jax.Array, lengths: jax.Array, cells: jax.Array, count: jax.Array
    ) -> jax.Array:
        """Count one event, with the axes (cell, time). Integers add up alike in any order."""
        times = self.spec.times
        assert times
        chunk = clipped_power_of_two(self.chunk // self.width, 1, self.max_bundles)

        def next_chunk(number: jax.Array, counts: jax.Array) -> jax.Array:
            numbers = number * chunk + jnp.arange(chunk, dtype=jnp.int32)
            positions, codes = self._positions_and_codes(batch, starts[numbers], lengths[numbers], self.width)
            pick = functools.partial(jnp.take, indices=positions, mode="clip")
            has_occurred = (codes >= 0) & (status_of(codes) == Status.ok) & ~self._read(batch, f"{name}_censored", pick)
            bins = cells[numbers, None] * times.size + times.bin_indices(self._read(batch, name, pick)).astype(
                jnp.int32
            )
            return counts.at[jnp.where(has_occurred, bins, len(counts))].add(1, mode="drop")

        blank = jnp.zeros(self.max_cells_for_events * times.size, jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), ceil_div(count, chunk), next_chunk, blank).reshape(-1, times.size)

    def rank(self, batch: Batch, starts: jax.Array, count: jax.Array) -> dict[str, jax.Array]:
        """Find the order statistics round whole cells' quantiles, with the axes (cell and value, level, 2)."""
        return {name: self._rank_variable(batch, name, starts, count) for name in self.spec.ranked}

    def _rank_variable(self, batch: Batch, name: str, starts: jax.Array, count: jax.Array) -> jax.Array:
        replicates = self.spec.replicates
        source = dict(self.sources)[name]
        size = math.prod(source.raw(batch)[source.reading.keys[0]].shape[1:])

        def compute_chunk(numbers: jax.Array) -> jax.Array:
            cells, elements = jnp.divmod(numbers, size)
            lengths = jnp.full_like(cells, replicates)
            positions, codes = self._positions_and_codes(
                batch, starts[cells], lengths, ceil_div(replicates, self.width) * self.width
            )
            ok = (codes >= 0) & (status_of(codes) == Status.ok)
            values = self._read(
                batch, name, lambda array: array.reshape(-1, size).at[positions, elements[:, None]].get(mode="clip")
            )
            ranks = jnp.floor(jnp.array(self.spec.levels) * (ok.sum(1, keepdims=True) - 1))
            return adjacent_order_statistics(values, ok, ranks.astype(jnp.int32))

        capacity = self.max_cells * size
        return _map_in_chunks(
            compute_chunk, count * size, capacity, clipped_power_of_two(self.chunk // replicates, 1, capacity)
        )


def subtotal_kernel_for(spec: SubtotalSpec, readout: Readout, runs: int, cpu: bool) -> SubtotalKernel:
    """Build the subtotal kernel for batches of `runs` runs."""
    sources = tuple((name, readout.sources[name]) for name in sorted(spec.names - {"status"}))
    values_per_run = max(readout.one_run[name].values.size for name in spec.names)
    return SubtotalKernel(spec, sources, runs, values_per_run, _CPU_CHUNK if cpu else _GPU_CHUNK)
