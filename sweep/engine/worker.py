"""One thread's use of one device: it takes batches of runs to their end."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import jax
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.loop import Batch, Buffers
from sweep.kernels.runtime.parameter_supply import ParamPerturbation
from sweep.kernels.runtime.statuses import CAUSE_STRIDE, status_of
from sweep.kernels.runtime.stepping.program import Carry
from sweep.kernels.runtime.stepping.tile import GPU_SEGMENT
from sweep.resources import cores
from sweep.store.variables import STATUSES

from .batch_sizes import Sizes, cpu_sizes, gpu_sizes, host_memory_of, memory_of
from .compiling import CompiledKernel, buffer_shapes, compiled
from .devices import is_out_of_memory, on_the_cpu
from .kernel import Kernel, Structure
from .plan import Plan, precision_scope
from .run_ranges import Stretches
from .statistics import on_host
from .statistics.on_device import Reducer
from .statistics.subtotals import Kind, Subtotals
from .threads import Cancelled
from .transfers import Bus, SharedMemory

_MOST_COMPILERS = 8  # beyond that, they would wait for their turn to trace
_PACKING = 5  # steps' worth of work that it takes to pack a run that goes on
_FIRST_SPAN = 16  # steps before the first packing
_CPU_SEGMENT = 4  # steps; a span is a whole number of these
_MOST_WORK_AT_ONCE = 2**32  # on a CPU, in the units of Plan.work: a few seconds, so that progress is seen and saved
_TOO_LARGE = "The runs do not fit in the device's memory. Record less, or shrink the model."


@dataclass
class Tally:
    """The runs with each status, and with each known cause of a failure or of a doubtful result."""

    statuses: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.statuses + other.statuses, self.causes + other.causes)


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def _round_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def _next_span(span: int, before: int, after: int) -> int:
    """The steps to take before packing again, if `before` runs became `after` in the last `span`.

    It balances the cost of packing against the steps that are wasted on runs that have ended.
    """
    hazard = math.log(before / after) / span
    if not hazard:
        return 2 * span
    return min(2 * span, math.ceil(math.sqrt(2 * _PACKING / hazard)))


class Worker:
    def __init__(self, plan: Plan, device: jax.Device, cancel: threading.Event) -> None:
        self.plan = plan
        self.device = device
        self.cancel = cancel
        self.cpu = is_cpu(device)
        self.link = (SharedMemory if self.cpu else Bus)(device, plan.request)
        self.sizes = {structure: self._sizes_for(kernel) for structure, kernel in plan.kernels.items()}
        self.tally = Tally()
        with precision_scope(plan.request):  # a long series goes to the device once
            self._common_inputs = jax.device_put(plan.inputs, device)
        self._compiled: dict[tuple[Structure, Sizes], CompiledKernel] = {}
        self._buffers: dict[Structure, Buffers] = {}  # those of the last batch, to be used again
        self._reducers: dict[int, Reducer] = {}  # by the runs in a batch

    def _sizes_for(self, kernel: Kernel) -> Sizes:
        if self.cpu:
            return cpu_sizes(kernel, self.plan.narrow_tile)
        return gpu_sizes(self.plan.request, kernel, memory_of(self.device), host_memory_of(self.device))

    def batch_size(self, fair_share: int) -> int:
        """The runs to take at once: whole tiles, and no more than the kernels hold."""
        if self.cpu:
            fair_share = min(fair_share, _MOST_WORK_AT_ONCE // self.plan.work)
        tile = max(sizes.tile for sizes in self.sizes.values())
        capacity = min(sizes.runs for sizes in self.sizes.values())
        return min(_round_up(max(fair_share, 1), tile), capacity)

    def nudge(self, nudges: ParamPerturbation | None) -> None:
        """Change the parameters of the runs that follow."""
        with precision_scope(self.plan.request):
            self._common_inputs = self._common_inputs._replace(nudges=jax.device_put(nudges, self.device))

    def answer(self, runs: Stretches) -> Batch | Subtotals:
        """What a job is sent for the runs that it asked for."""
        wanted = self.plan.kept.wanted
        if wanted is None:
            return self.compute(runs)
        # Lone runs need no adding, and so come out the same on the host.
        if not self.plan.adds_up_on_the_device or runs.length.max() == 1:
            return on_host.add_up(wanted, runs, self.plan.readout.columns(self.compute(runs)))
        present = self._compile_for(runs)
        parts = [part for structure, is_own in present.items() for part in self._add_up(structure, runs.where(is_own))]
        if len(present) == 1:
            return Subtotals.joined(parts)
        return Subtotals.joined(parts, np.concatenate([np.flatnonzero(is_own) for is_own in present.values()]))

    def _add_up(self, structure: Structure, bundles: Stretches) -> Iterator[Subtotals]:
        """The subtotals of bundles of one structure, a batch at a time. Their runs are counted in the tally."""
        while len(bundles.cell):
            sizes = self.sizes[structure]
            taken = bundles.where(slice(sizes.cells)).whole_within(sizes.runs)
            if not len(taken.cell):
                raise SweepError(_TOO_LARGE)
            try:
                reducer = self._reducer(structure)
                batch = self._left_on_the_device(structure, taken, self.plan.request.steps)
                subtotals, has_causes = reducer.add_up(batch, taken)
            except Exception as error:
                self._shrink(structure, error)
                continue
            if has_causes:
                self._note_causes(structure, self.link.fetch(batch.status, taken.runs))
            counts = subtotals[Kind.LABELS, "status"].sum(0).tolist()
            self.tally.statuses.update(dict(zip(STATUSES, counts, strict=True)))
            yield subtotals
            bundles = bundles.without_its_first(taken)

    def _reducer(self, structure: Structure) -> Reducer:
        sizes = self.sizes[structure]
        if sizes.runs not in self._reducers:
            assert self.plan.kept.wanted
            shapes = buffer_shapes(self.plan.kernels[structure], sizes).batch
            self._reducers[sizes.runs] = Reducer(self.plan.kept.wanted, self.plan.readout, shapes, self.link, self.cpu)
        return self._reducers[sizes.runs]

    def compute(self, runs: Stretches) -> Batch:
        """The raw results of some runs, which are counted in the tally."""
        raw = self.plan.readout.blank(runs.runs)
        present = self._compile_for(runs)
        for structure, is_own in present.items():
            if is_own.all():
                self._fill(raw, None, structure, runs)
            else:
                self._fill(raw, np.flatnonzero(np.repeat(is_own, runs.length)), structure, runs.where(is_own))
        statuses = Counter({name: np.count_nonzero(raw.status == code) for code, name in enumerate(STATUSES)})
        self.tally += Tally(statuses, self.plan.readout.doubts(raw))
        return raw

    def _kernel(self, structure: Structure) -> CompiledKernel:
        if self.cancel.is_set():
            raise Cancelled
        sizes = self.sizes[structure]
        if (structure, sizes) not in self._compiled:
            with precision_scope(self.plan.request), on_the_cpu():
                kernel = compiled(self.plan, self.plan.kernels[structure], sizes, self.cpu, self.device)
            self._compiled[structure, sizes] = kernel
        return self._compiled[structure, sizes]

    def _compile_for(self, runs: Stretches) -> dict[Structure, np.ndarray]:
        """For each structure that some of the stretches have, which of them do.

        Their kernels are compiled side by side, since XLA uses little more than one core for each. An error is left to
        come again where it is handled.
        """
        present = self.plan.by_structure(runs.cell)
        lacking = [structure for structure in present if (structure, self.sizes[structure]) not in self._compiled]
        if len(lacking) > 1:
            with ThreadPoolExecutor(min(cores() + 1, _MOST_COMPILERS)) as pool:
                for structure in lacking:
                    pool.submit(self._kernel, structure)
        return present

    def _fill(self, raw: Batch, places: np.ndarray | None, structure: Structure, runs: Stretches) -> None:
        """Put the results of runs of one structure at their `places` in `raw`; with None, in order."""
        runs = runs.without_empty_ones()
        start = 0
        count = runs.runs
        while start < count:
            sizes = self.sizes[structure]
            taken = runs.where(slice(sizes.cells)).cut(0, sizes.runs)
            try:
                done = self.to_the_end(structure, taken, self.plan.request.steps)
            except Exception as error:
                self._shrink(structure, error)
                continue
            done = done._replace(status=self._note_causes(structure, done.status))
            rows = slice(start, start + taken.runs)
            for whole, part in zip(jax.tree.leaves(raw._replace(derivatives=())), jax.tree.leaves(done), strict=True):
                whole[rows if places is None else places[rows]] = part
            runs = runs.without_its_first(taken)
            start = rows.stop

    def _note_causes(self, structure: Structure, codes: np.ndarray) -> np.ndarray:
        """The statuses, from codes that also tell their causes."""
        if codes.max() < CAUSE_STRIDE:
            return codes
        traced = self.plan.kernels[structure].program.traced
        for code, count in zip(*np.unique(codes[codes >= CAUSE_STRIDE], return_counts=True), strict=True):
            self.tally.causes[traced.cause(code)] += int(count)
        return status_of(codes)

    def _shrink(self, structure: Structure, error: Exception) -> None:
        """Halve the batch, if the error is that the device's memory ran out. Any other is raised again."""
        if not is_out_of_memory(error):
            raise error
        if self.sizes[structure].runs == 1:
            raise SweepError(_TOO_LARGE) from error
        self._buffers.clear()
        self.sizes[structure] = self.sizes[structure].halved()

    def _load(self, structure: Structure, runs: Stretches, steps: int) -> Callable[[int, int, int], int]:
        """Put a batch of runs of so many steps on the device.

        The result advances `count` of them from step `first` to `last`, and gives the number that are unfinished.
        """
        request = self.plan.request
        sizes = self.sizes[structure]
        kernel = self._kernel(structure)
        listing = self.link.listing(runs, sizes)
        inputs = self._common_inputs._replace(varying=self.link.varying(runs, sizes))
        if steps != request.steps:
            inputs = inputs._replace(steps=np.int32(steps))
        if structure not in self._buffers:
            self._buffers.clear()
            self._buffers[structure] = self.link.blank(buffer_shapes(self.plan.kernels[structure], sizes))

        def advance(count: int, first: int, last: int) -> int:
            if self.cancel.is_set():
                raise Cancelled
            spent = self._buffers.pop(structure)  # the kernel writes over them
            self._buffers[structure], left = kernel(spent, inputs, listing, *np.array([count, first, last], np.int32))
            return int(left)

        return advance

    def to_the_end(self, structure: Structure, runs: Stretches, steps: int) -> Batch:
        """The codes and results of one batch. They may change when the worker is next used."""
        return self.link.fetch(self._left_on_the_device(structure, runs, steps), runs.runs)

    def _left_on_the_device(self, structure: Structure, runs: Stretches, steps: int) -> Batch:
        """The buffers of a batch, once all its runs have ended."""
        advance = self._load(structure, runs, steps)
        retires = self.plan.kernels[structure].program.retires
        segment = _CPU_SEGMENT if self.cpu else GPU_SEGMENT
        count = runs.runs
        t = 0
        span = _FIRST_SPAN
        while True:
            if count <= self.sizes[structure].tile:  # there is nothing more to gain by packing
                span = max(span, t)
            until = min(t + _round_up(span, segment), steps) if retires else steps
            left = advance(count, t, until)
            if not left:
                return self._buffers[structure].batch
            span = _next_span(until - t, count, left)
            count = left
            t = until

    def show(self, structure: Structure, runs: Stretches, steps: range) -> dict[int, Carry]:
        """All that a few runs carry after each of these steps, with the runs along the first axis."""
        advance = self._load(structure, runs, self.plan.request.steps)
        shown = {}
        for t in steps:
            advance(runs.runs, 0, t)
            shown[t] = jax.tree.map(np.array, self._buffers[structure].shown)
        return shown
