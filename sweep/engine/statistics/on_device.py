"""Adding up bundles on the device: the host's side, which lists them and collects their subtotals."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from sweep.engine.readout import Readout
from sweep.engine.run_ranges import RunRanges
from sweep.engine.transfers import CpuTransfer, sharding_for
from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.trees import Tree

from .moments import Groups
from .on_host import Tables, values_for_quantiles
from .quantiles import interpolate
from .subtotal_kernel import SubtotalKernel, subtotal_kernel_for
from .subtotals import Statistic, Subtotals, SubtotalSpec, Table

_COMPILE_LOCK = threading.Lock()

_LeafType = tuple[tuple[int, ...], np.dtype]  # an array's shape and dtype


@functools.lru_cache(maxsize=64)
def _compiled(
    program: SubtotalKernel,
    method: str,
    layout: jax.tree_util.PyTreeDef,
    shapes: tuple[_LeafType, ...],
    device: jax.Device,
) -> jax.stages.Compiled:
    """Compile and cache a method, given its arguments' tree structure (`layout`) and each leaf's (shape, dtype)."""
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding_for(device)) for shape, dtype in shapes]
    lowered = jax.jit(getattr(program, method)).lower(*jax.tree.unflatten(layout, leaves))
    return lowered.compile(compiler.options_for(device))


def _compile_once(
    program: SubtotalKernel, method: str, arguments: tuple[Tree, ...], device: jax.Device
) -> jax.stages.Compiled:
    """Compile one method of a subtotal kernel in 64-bit mode, or find it in the cache."""
    leaves, layout = jax.tree.flatten(arguments)
    with _COMPILE_LOCK, jax.enable_x64(True):
        return _compiled(program, method, layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device)


class DeviceAggregator:
    """One worker's means of adding up batches of these `shapes` on its device.

    It starts to compile in the background at once, so that this overlaps with compiling the model's kernel.
    """

    def __init__(self, spec: SubtotalSpec, readout: Readout, shapes: Batch, transfer: CpuTransfer, cpu: bool) -> None:
        self.spec = spec
        self.readout = readout
        self.transfer = transfer
        self.program = subtotal_kernel_for(spec, readout, len(shapes.status), cpu)
        pool = ThreadPoolExecutor(1)
        self._methods = {
            method: pool.submit(_compile_once, self.program, method, arguments, transfer.device)
            for method, arguments in self.program.arguments(shapes).items()
        }
        pool.shutdown(wait=False)

    def _call(self, method: str, *arguments: Tree) -> Tree:
        """Call a compiled method, waiting for its compilation if necessary."""
        with jax.enable_x64(True):
            return self._methods[method].result()(*arguments)

    def _call_slices(self, cells: np.ndarray) -> Iterator[slice]:
        """Yield the slice of bundles that each call takes, given the number of each bundle's cell in the batch."""
        start = 0
        while start < len(cells):
            too_many_cells = np.searchsorted(cells, cells[start] + self.program.max_cells_for_events)
            stop = min(start + self.program.max_bundles, int(too_many_cells))
            yield slice(start, stop)
            start = stop

    def _subtotals(
        self, batch: Batch, starts: np.ndarray, lengths: np.ndarray, cells: np.ndarray
    ) -> tuple[Subtotals, bool]:
        """Add up the bundles of one call, given each one's first run in the batch, its length and its cell's number.

        Returns their subtotals, and whether any run's status code also names the cause of a failure or a warning.
        """
        cells = cells - cells[0]
        count = len(cells)
        lists = np.zeros((3, self.program.max_bundles), np.int32)
        lists[:, :count] = starts, lengths, cells
        by_bundle, events, has_causes = self._call("add_up", batch, *lists, np.int32(count))

        numbers = np.arange(count)
        fetched = self.transfer.fetch(by_bundle, count)
        tables = {
            (kind, name): Table(numbers, values) for kind in Statistic for name, values in fetched[kind.name].items()
        }
        if events:
            firsts = np.flatnonzero(np.diff(cells, prepend=-1))
            tables |= {
                (Statistic.EVENTS, name): Table(firsts, values)
                for name, values in self.transfer.fetch(events, len(firsts)).items()
            }
        return Subtotals(count, tables), bool(has_causes)

    def _quantiles(self, batch: Batch, firsts: np.ndarray, starts: np.ndarray, successes: np.ndarray) -> Tables:
        """Compute the quantiles of the whole cells whose first bundles are `firsts`, and first runs `starts`."""
        listed = np.zeros(self.program.max_cells, np.int32)
        listed[: len(starts)] = starts
        fractions = (np.array(self.spec.levels) * (successes[:, None, None] - 1)) % 1
        tables = {}
        for name, pairs in self._call("rank", batch, listed, np.int32(len(starts))).items():
            size = self.readout.one_run[name].values.size
            pairs = self.transfer.fetch(pairs, len(starts) * size).reshape(len(starts), size, len(self.spec.levels), 2)
            quantiles = interpolate(pairs[..., 0], pairs[..., 1], fractions)
            quantiles[successes == 0] = np.nan
            tables[Statistic.QUANTILES, name] = Table(firsts, quantiles)
        return tables

    def _quantile_tables(self, batch: Batch, bundles: RunRanges, starts: np.ndarray, subtotals: Subtotals) -> Tables:
        """Tabulate the quantiles of the cells that lie whole in the batch, and the runs' values of the others."""
        firsts = np.flatnonzero(bundles.begins_a_cell)
        is_whole = np.add.reduceat(bundles.length, firsts) == self.spec.replicates
        is_whole &= "rank" in self._methods
        tables: Tables = {}
        if is_whole.any():
            successes = np.add.reduceat(subtotals[Statistic.LABELS, "status"][:, Status.ok], firsts)
            tables |= self._quantiles(batch, firsts[is_whole], starts[firsts[is_whole]], successes[is_whole])
        if not is_whole.all():
            is_partial = np.repeat(~is_whole, np.diff(firsts, append=len(starts)))
            runs = np.flatnonzero(np.repeat(is_partial, bundles.length))
            raw = jax.tree.map(lambda array: array[runs], self.transfer.fetch(batch, int(runs[-1]) + 1))
            columns = self.readout.columns(raw._replace(status=status_of(raw.status)))
            tables |= values_for_quantiles(
                self.spec, Groups(np.flatnonzero(is_partial), bundles.length[is_partial]), columns
            )
        return tables

    def add_up(self, batch: Batch, bundles: RunRanges) -> tuple[Subtotals, bool]:
        """Add up the bundles in a batch's buffers. Returns their subtotals, and whether any status has a cause."""
        starts = np.cumsum(bundles.length) - bundles.length
        cells = np.cumsum(bundles.begins_a_cell)
        parts = [
            self._subtotals(batch, starts[call], bundles.length[call], cells[call]) for call in self._call_slices(cells)
        ]
        combined = Subtotals.concatenate([subtotals for subtotals, _ in parts])
        if self.spec.ranked:
            combined.tables.update(self._quantile_tables(batch, bundles, starts, combined))
        return combined, any(has_causes for _, has_causes in parts)
