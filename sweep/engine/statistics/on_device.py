"""Adding up bundles on the device: the host's side, which lists them and collects their subtotals."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from sweep.engine.readout import Readout
from sweep.engine.run_ranges import Stretches
from sweep.engine.transfers import SharedMemory, on
from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.statuses import Status, status_of

from .moments import Groups
from .on_host import Tables, values_for_quantiles
from .quantiles import between
from .subtotal_kernel import Adding, program_for
from .subtotals import Kind, Subtotals, Table, Wanted

_COMPILING = threading.Lock()


@functools.lru_cache(maxsize=64)
def _compiled(program: Adding, method: str, layout: Any, shapes: tuple[Any, ...], device: jax.Device) -> Any:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=on(device)) for shape, dtype in shapes]
    lowered = jax.jit(getattr(program, method)).lower(*jax.tree.unflatten(layout, leaves))
    return lowered.compile(compiler.options_for(device))


def _compile_once(program: Adding, method: str, arguments: tuple[Any, ...], device: jax.Device) -> Any:
    leaves, layout = jax.tree.flatten(arguments)
    with _COMPILING, jax.enable_x64(True):
        return _compiled(program, method, layout, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device)


class Reducer:
    """One worker's, for batches of these `shapes`. It begins to compile at once, so as to do so beside the kernel."""

    def __init__(self, wanted: Wanted, readout: Readout, shapes: Batch, link: SharedMemory, cpu: bool) -> None:
        self.wanted = wanted
        self.readout = readout
        self.link = link
        self.program = program_for(wanted, readout, len(shapes.status), cpu)
        pool = ThreadPoolExecutor(1)
        self._methods = {
            method: pool.submit(_compile_once, self.program, method, own, link.device)
            for method, own in self.program.arguments(shapes).items()
        }
        pool.shutdown(wait=False)

    def _call(self, method: str, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return self._methods[method].result()(*arguments)

    def _calls(self, cells: np.ndarray) -> Iterator[slice]:
        """The bundles that each call takes, given the number of each one's cell in the batch."""
        start = 0
        while start < len(cells):
            too_many_cells = np.searchsorted(cells, cells[start] + self.program.most_cells_for_events)
            stop = min(start + self.program.most_bundles, int(too_many_cells))
            yield slice(start, stop)
            start = stop

    def _sums(self, batch: Batch, starts: np.ndarray, lengths: np.ndarray, cells: np.ndarray) -> tuple[Subtotals, bool]:
        cells = cells - cells[0]
        count = len(cells)
        lists = np.zeros((3, self.program.most_bundles), np.int32)
        lists[:, :count] = starts, lengths, cells
        of_bundles, events, has_causes = self._call("add_up", batch, *lists, np.int32(count))

        numbers = np.arange(count)
        found = self.link.fetch(of_bundles, count)
        tables = {(kind, name): Table(numbers, own) for kind in Kind for name, own in found[kind.name].items()}
        if events:
            firsts = np.flatnonzero(np.diff(cells, prepend=-1))
            tables |= {
                (Kind.EVENTS, name): Table(firsts, own) for name, own in self.link.fetch(events, len(firsts)).items()
            }
        return Subtotals(count, tables), bool(has_causes)

    def _quantiles(self, batch: Batch, firsts: np.ndarray, starts: np.ndarray, successes: np.ndarray) -> Tables:
        """Of the whole cells that begin with the bundles `firsts`, and at the runs `starts`."""
        listed = np.zeros(self.program.most_cells, np.int32)
        listed[: len(starts)] = starts
        shares = (np.array(self.wanted.levels) * (successes[:, None, None] - 1)) % 1
        tables = {}
        for name, pairs in self._call("rank", batch, listed, np.int32(len(starts))).items():
            size = self.readout.one_run[name].values.size
            pairs = self.link.fetch(pairs, len(starts) * size).reshape(len(starts), size, len(self.wanted.levels), 2)
            found = between(pairs[..., 0], pairs[..., 1], shares)
            found[successes == 0] = np.nan
            tables[Kind.QUANTILES, name] = Table(firsts, found)
        return tables

    def _for_quantiles(self, batch: Batch, bundles: Stretches, starts: np.ndarray, found: Subtotals) -> Tables:
        """Those of the cells that are here whole. The others' values must go to the host."""
        firsts = np.flatnonzero(bundles.begins_a_cell)
        is_whole = np.add.reduceat(bundles.length, firsts) == self.wanted.replicates
        is_whole &= "rank" in self._methods
        tables: Tables = {}
        if is_whole.any():
            successes = np.add.reduceat(found[Kind.LABELS, "status"][:, Status.ok], firsts)
            tables |= self._quantiles(batch, firsts[is_whole], starts[firsts[is_whole]], successes[is_whole])
        if not is_whole.all():
            is_left = np.repeat(~is_whole, np.diff(firsts, append=len(starts)))
            runs = np.flatnonzero(np.repeat(is_left, bundles.length))
            raw = jax.tree.map(lambda array: array[runs], self.link.fetch(batch, int(runs[-1]) + 1))
            columns = self.readout.columns(raw._replace(status=status_of(raw.status)))
            tables |= values_for_quantiles(
                self.wanted, Groups(np.flatnonzero(is_left), bundles.length[is_left]), columns
            )
        return tables

    def add_up(self, batch: Batch, bundles: Stretches) -> tuple[Subtotals, bool]:
        """From a batch's buffers. It also says whether any run's code tells of a cause."""
        starts = np.cumsum(bundles.length) - bundles.length
        cells = np.cumsum(bundles.begins_a_cell)
        parts = [self._sums(batch, starts[own], bundles.length[own], cells[own]) for own in self._calls(cells)]
        found = Subtotals.joined([subtotals for subtotals, _ in parts])
        if self.wanted.ranked:
            found.tables.update(self._for_quantiles(batch, bundles, starts, found))
        return found, any(has_causes for _, has_causes in parts)
