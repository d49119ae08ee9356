"""A worker: one thread's use of one device, on which it computes batches of runs."""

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
from sweep.kernels.runtime.stepping.stop_findings import NOTE_PREFIX
from sweep.kernels.runtime.stepping.tile import GPU_SEGMENT
from sweep.resources import cores
from sweep.store.run_warnings import RunWarnings
from sweep.store.variables import STATUSES

from .batch_sizes import Sizes, cpu_sizes, gpu_sizes, host_memory_of, memory_of
from .compiling import CompiledKernel, buffer_shapes, compile_kernel
from .devices import is_out_of_memory, on_the_cpu
from .kernel import Kernel, Structure
from .plan import Plan, precision_scope
from .run_ranges import RunRanges
from .statistics import on_host
from .statistics.on_device import DeviceAggregator
from .statistics.subtotals import Statistic, Subtotals
from .threads import Cancelled
from .transfers import CpuTransfer, GpuTransfer

_MAX_COMPILERS = 8  # threads; more would only wait for their turn to trace
_PACKING_COST = 5  # the cost of packing one unfinished run, in steps
_FIRST_SPAN = 16  # steps before the first packing
_CPU_SEGMENT = 4  # steps; a span is a multiple of this
_MAX_WORK_PER_BATCH = 2**32  # On a CPU, in the units of Plan.work: a few seconds, so that progress is seen and saved.
_TOO_LARGE = "The runs do not fit in the device's memory. Record less, or shrink the model."


@dataclass
class RunCounts:
    """The number of runs with each status, and with each known cause of a failure or a warning."""

    statuses: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)
    notes: set[str] = field(default_factory=set)  # what was found of some runs that is kept, but not warned of

    def __add__(self, other: "RunCounts") -> "RunCounts":
        return RunCounts(self.statuses + other.statuses, self.causes + other.causes, self.notes | other.notes)

    def add_cause(self, cause: str, runs: int) -> None:
        """Count some runs under each line of a cause."""
        for line in cause.splitlines():
            if line.startswith(NOTE_PREFIX):
                self.notes.add(line.removeprefix(NOTE_PREFIX))
            else:
                self.causes[line] += runs

    @property
    def warnings(self) -> RunWarnings:
        return RunWarnings(frozenset(self.causes), frozenset(self.notes))


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def _round_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def _next_span(span: int, before: int, after: int) -> int:
    """Choose the steps to take before the next packing, which drops the runs that have ended from a batch.

    In the last `span` steps, the unfinished runs fell from `before` to `after`. The choice balances the cost of packing
    against the steps that are wasted on runs that have ended.
    """
    hazard = math.log(before / after) / span
    if not hazard:
        return 2 * span
    return min(2 * span, math.ceil(math.sqrt(2 * _PACKING_COST / hazard)))


class Worker:
    """One thread's compiled kernels and buffers on one device, with which it computes batches of runs."""

    def __init__(self, plan: Plan, device: jax.Device, cancel: threading.Event) -> None:
        self.plan = plan
        self.device = device
        self.cancel = cancel
        self.cpu = is_cpu(device)
        self.transfer = (CpuTransfer if self.cpu else GpuTransfer)(device, plan.request)
        self.sizes = {structure: self._sizes_for(kernel) for structure, kernel in plan.kernels.items()}
        self.run_counts = RunCounts()
        with precision_scope(plan.request):  # a long series goes to the device once
            self._common_inputs = jax.device_put(plan.inputs, device)
        self._compiled: dict[tuple[Structure, Sizes], CompiledKernel] = {}
        self._buffers: dict[Structure, Buffers] = {}  # the last batch's buffers, to be used again
        self._aggregators: dict[int, DeviceAggregator] = {}  # by the runs in a batch

    def _sizes_for(self, kernel: Kernel) -> Sizes:
        if self.cpu:
            return cpu_sizes(kernel, self.plan.narrow_tile)
        return gpu_sizes(self.plan.request, kernel, memory_of(self.device), host_memory_of(self.device))

    def batch_size(self, fair_share: int) -> int:
        """Round a number of runs up to whole tiles, but to no more than the kernels hold.

        On a CPU, a batch is also limited to a few seconds of work.
        """
        if self.cpu:
            fair_share = min(fair_share, _MAX_WORK_PER_BATCH // self.plan.work)
        tile = max(sizes.tile for sizes in self.sizes.values())
        capacity = min(sizes.runs for sizes in self.sizes.values())
        return min(_round_up(max(fair_share, 1), tile), capacity)

    def set_perturbation(self, perturbation: ParamPerturbation | None) -> None:
        """Set the perturbation of the parameters for the runs that follow."""
        with precision_scope(self.plan.request):
            self._common_inputs = self._common_inputs._replace(perturbation=jax.device_put(perturbation, self.device))

    def results_for(self, runs: RunRanges) -> Batch | Subtotals:
        """Compute the runs that a job asked for, and return their raw results or subtotals, as its kind requires."""
        spec = self.plan.kind.subtotal_spec
        if spec is None:
            return self.compute(runs)
        # Bundles of one run need no adding, and so come out the same on the host.
        if not self.plan.adds_up_on_the_device or runs.length.max() == 1:
            return on_host.add_up(spec, runs, self.plan.readout.columns(self.compute(runs)))
        present = self._compile_for(runs)
        parts = [
            part
            for structure, has_structure in present.items()
            for part in self._add_up(structure, runs.where(has_structure))
        ]
        if len(present) == 1:
            return Subtotals.concatenate(parts)
        return Subtotals.concatenate(
            parts, np.concatenate([np.flatnonzero(has_structure) for has_structure in present.values()])
        )

    def _add_up(self, structure: Structure, bundles: RunRanges) -> Iterator[Subtotals]:
        """Yield the subtotals of bundles of one structure, a batch at a time, and add their runs to `run_counts`."""
        while len(bundles.cell):
            sizes = self.sizes[structure]
            taken = bundles.where(slice(sizes.cells)).prefix_within(sizes.runs)
            if not len(taken.cell):
                raise SweepError(_TOO_LARGE)
            try:
                aggregator = self._aggregator(structure)
                batch = self._run_on_device(structure, taken, self.plan.request.steps)
                subtotals, has_causes = aggregator.add_up(batch, taken)
            except Exception as error:
                self._halve_batch(structure, error)
                continue
            if has_causes:
                self._count_causes(structure, self.transfer.fetch(batch.status, taken.run_count))
            counts = subtotals[Statistic.LABELS, "status"].sum(0).tolist()
            self.run_counts.statuses.update(dict(zip(STATUSES, counts, strict=True)))
            yield subtotals
            bundles = bundles.without_prefix(taken)

    def _aggregator(self, structure: Structure) -> DeviceAggregator:
        """Return the aggregator for this structure's batch size, making it on first use."""
        sizes = self.sizes[structure]
        if sizes.runs not in self._aggregators:
            assert self.plan.kind.subtotal_spec
            shapes = buffer_shapes(self.plan.kernels[structure], sizes).batch
            self._aggregators[sizes.runs] = DeviceAggregator(
                self.plan.kind.subtotal_spec, self.plan.readout, shapes, self.transfer, self.cpu
            )
        return self._aggregators[sizes.runs]

    def compute(self, runs: RunRanges) -> Batch:
        """Compute some runs, add them to `run_counts`, and return their raw results."""
        raw = self.plan.readout.blank(runs.run_count)
        present = self._compile_for(runs)
        for structure, has_structure in present.items():
            if has_structure.all():
                self._compute_into(raw, None, structure, runs)
            else:
                self._compute_into(
                    raw, np.flatnonzero(np.repeat(has_structure, runs.length)), structure, runs.where(has_structure)
                )
        statuses = Counter({name: np.count_nonzero(raw.status == code) for code, name in enumerate(STATUSES)})
        self.run_counts += RunCounts(statuses, self.plan.readout.count_warnings(raw))
        return raw

    def _kernel(self, structure: Structure) -> CompiledKernel:
        """Return a structure's compiled kernel, compiling it on first use."""
        if self.cancel.is_set():
            raise Cancelled
        sizes = self.sizes[structure]
        if (structure, sizes) not in self._compiled:
            with precision_scope(self.plan.request), on_the_cpu():
                kernel = compile_kernel(self.plan, self.plan.kernels[structure], sizes, self.cpu, self.device)
            self._compiled[structure, sizes] = kernel
        return self._compiled[structure, sizes]

    def _compile_for(self, runs: RunRanges) -> dict[Structure, np.ndarray]:
        """Compile the kernels that the runs need, and map each of their structures to a mask of its ranges.

        Kernels are compiled side by side, since XLA uses little more than one core for each. A single kernel is left
        until its first use, and so is any error, which recurs there and is handled.
        """
        present = self.plan.by_structure(runs.cell)
        uncompiled = [structure for structure in present if (structure, self.sizes[structure]) not in self._compiled]
        if len(uncompiled) > 1:
            with ThreadPoolExecutor(min(cores() + 1, _MAX_COMPILERS)) as pool:
                for structure in uncompiled:
                    pool.submit(self._kernel, structure)
        return present

    def _compute_into(self, raw: Batch, positions: np.ndarray | None, structure: Structure, runs: RunRanges) -> None:
        """Compute runs of one structure, and write their results at `positions` in `raw`, or in order if None."""
        runs = runs.drop_empty()
        start = 0
        count = runs.run_count
        while start < count:
            sizes = self.sizes[structure]
            taken = runs.where(slice(sizes.cells)).cut(0, sizes.runs)
            try:
                done = self.run_batch(structure, taken, self.plan.request.steps)
            except Exception as error:
                self._halve_batch(structure, error)
                continue
            done = done._replace(status=self._count_causes(structure, done.status))
            rows = slice(start, start + taken.run_count)
            for whole, part in zip(jax.tree.leaves(raw._replace(derivatives=())), jax.tree.leaves(done), strict=True):
                whole[rows if positions is None else positions[rows]] = part
            runs = runs.without_prefix(taken)
            start = rows.stop

    def _count_causes(self, structure: Structure, codes: np.ndarray) -> np.ndarray:
        """Add the causes of failures or warnings in status codes to `run_counts`, and return the plain statuses."""
        if codes.max() < CAUSE_STRIDE:
            return codes
        traced = self.plan.kernels[structure].program.traced
        for code, count in zip(*np.unique(codes[codes >= CAUSE_STRIDE], return_counts=True), strict=True):
            self.run_counts.add_cause(traced.cause(code), int(count))
        return status_of(codes)

    def _halve_batch(self, structure: Structure, error: Exception) -> None:
        """Halve a structure's batches from here on, if the error is that the device's memory ran out.

        Any other error is raised again, and a `SweepError` is raised if a batch is already a single run.
        """
        if not is_out_of_memory(error):
            raise error
        if self.sizes[structure].runs == 1:
            raise SweepError(_TOO_LARGE) from error
        self._buffers.clear()
        self.sizes[structure] = self.sizes[structure].halved()

    def _load(self, structure: Structure, runs: RunRanges, steps: int) -> Callable[[int, int, int], int]:
        """Put a batch of runs of `steps` steps on the device, and return a function that advances them.

        That function takes `count` runs from step `first` to step `last`, and returns the number still unfinished.
        """
        request = self.plan.request
        sizes = self.sizes[structure]
        kernel = self._kernel(structure)
        run_index = self.transfer.run_index(runs, sizes)
        inputs = self._common_inputs._replace(varying=self.transfer.varying_params(runs, sizes))
        if steps != request.steps:
            inputs = inputs._replace(steps=np.int32(steps))
        if structure not in self._buffers:
            self._buffers.clear()
            self._buffers[structure] = self.transfer.blank(buffer_shapes(self.plan.kernels[structure], sizes))

        def advance(count: int, first: int, last: int) -> int:
            if self.cancel.is_set():
                raise Cancelled
            donated = self._buffers.pop(structure)  # the kernel writes over them
            self._buffers[structure], unfinished = kernel(
                donated, inputs, run_index, *np.array([count, first, last], np.int32)
            )
            return int(unfinished)

        return advance

    def run_batch(self, structure: Structure, runs: RunRanges, steps: int) -> Batch:
        """Compute one batch, and fetch its status codes and results. The worker's next use may overwrite them."""
        return self.transfer.fetch(self._run_on_device(structure, runs, steps), runs.run_count)

    def _run_on_device(self, structure: Structure, runs: RunRanges, steps: int) -> Batch:
        """Advance a batch until all its runs have ended, and return its buffers, which stay on the device."""
        advance = self._load(structure, runs, steps)
        retires = self.plan.kernels[structure].program.retires
        segment = _CPU_SEGMENT if self.cpu else GPU_SEGMENT
        count = runs.run_count
        t = 0
        span = _FIRST_SPAN
        while True:
            if count <= self.sizes[structure].tile:  # there is nothing more to gain by packing
                span = max(span, t)
            until = min(t + _round_up(span, segment), steps) if retires else steps
            unfinished = advance(count, t, until)
            if not unfinished:
                return self._buffers[structure].batch
            span = _next_span(until - t, count, unfinished)
            count = unfinished
            t = until

    def carries_after(self, structure: Structure, runs: RunRanges, steps: range) -> dict[int, Carry]:
        """Return the carry of a few runs after each of these steps, with the runs along the first axis."""
        advance = self._load(structure, runs, self.plan.request.steps)
        carries = {}
        for t in steps:
            advance(runs.run_count, 0, t)
            carries[t] = jax.tree.map(np.array, self._buffers[structure].shown)
        return carries
