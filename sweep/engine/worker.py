"""One thread's use of one device: take batches of runs to their end."""

import math
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.statuses import CAUSE, status_of
from sweep.kernels.runtime.stepping.tile import GPU_SEGMENT
from sweep.store.variables import STATUSES

from .compiling import batch_shapes, compiled
from .devices import cores
from .inputs import varying_values
from .links import Bus, SharedMemory
from .plan import Plan, Structure, precision_scope
from .sizes import Sizes, cpu_sizes, gpu_sizes, memory_of
from .stretches import Stretches

_MOST_COMPILERS = 8  # beyond that, they would wait for their turn to trace
_PACKING = 5  # steps' worth of work that it takes to pack a run that goes on


class Cancelled(Exception):
    pass


@dataclass
class Tally:
    """The runs with each status, and with each known cause of a failure or of a doubtful result."""

    statuses: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.statuses + other.statuses, self.causes + other.causes)


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def _next_span(span: int, before: int, after: int) -> int:
    """The steps to take before packing again, if `before` runs became `after` in the last `span`.

    It balances the cost of packing against the steps that are wasted on runs that have ended.
    """
    hazard = math.log(before / after) / span
    return min(2 * span, math.ceil(math.sqrt(2 * _PACKING / hazard))) if hazard else 2 * span


class Worker:
    def __init__(self, plan: Plan, device: Any, cancel: threading.Event) -> None:
        self.plan, self.device, self.cancel, self.cpu = plan, device, cancel, is_cpu(device)
        self.link = SharedMemory(device) if self.cpu else Bus(device)
        self.sizes = {
            structure: cpu_sizes(kernel) if self.cpu else gpu_sizes(plan, kernel, memory_of(device))
            for structure, kernel in plan.kernels.items()
        }
        self.tally = Tally()
        with precision_scope(plan.request):  # a long series goes to the device once
            self._common = jax.device_put(plan.inputs, device)
        self._compiled: dict[tuple[Structure, Sizes], Any] = {}
        self._batches: dict[Structure, Batch] = {}

    def appetite(self, share: int) -> int:
        """The runs to take at once, if this worker's fair share is so many."""
        if self.cpu:  # a few seconds' work at most, so that progress is seen and saved
            share = min(share, 2**32 // self.plan.work)
        tile = max(sizes.tile for sizes in self.sizes.values())
        return min(max(-(-share // tile), 1) * tile, *(sizes.runs for sizes in self.sizes.values()))

    def compute(self, runs: Stretches) -> Batch:
        """The raw results of some runs."""
        raw, values = self.plan.blank(runs.runs), self.plan.request.design.values(runs.cell)
        present: dict[Structure, np.ndarray] = {}
        for structure in self.sizes:
            matches = np.ones(len(runs.cell), bool)
            for name, value in structure:
                matches &= values[name] == value if name in values else True
            present |= {structure: matches} if matches.any() else {}
        self._compile_together([each for each in present if (each, self.sizes[each]) not in self._compiled])
        for structure, matches in present.items():
            places = None if matches.all() else np.flatnonzero(np.repeat(matches, runs.length))
            self._fill(raw, places, structure, runs.where(matches))
        statuses = Counter({name: np.count_nonzero(raw.status == code) for code, name in enumerate(STATUSES)})
        self.tally += Tally(statuses, self.plan.doubts(raw))
        return raw

    def _kernel(self, structure: Structure) -> Any:
        if self.cancel.is_set():
            raise Cancelled
        if (key := (structure, self.sizes[structure])) not in self._compiled:
            with precision_scope(self.plan.request):
                self._compiled[key] = compiled(self.plan, self.plan.kernels[structure], key[1], self.cpu, self.device)
        return self._compiled[key]

    def _compile_together(self, structures: list[Structure]) -> None:
        """XLA compiles a kernel on little more than one core. An error is left to come again where it is handled."""
        if len(structures) > 1:
            with ThreadPoolExecutor(min(cores() + 1, _MOST_COMPILERS)) as pool:
                for structure in structures:
                    pool.submit(self._kernel, structure)

    def _fill(self, raw: Batch, places: np.ndarray | None, structure: Structure, runs: Stretches) -> None:
        start = 0
        while start < runs.runs:
            taken = runs.cut(start, start + self.sizes[structure].runs).where(slice(self.sizes[structure].cells))
            try:
                done = self._to_the_end(structure, taken)
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX's fast path raises the second
                self._shrink(structure, error)
                continue
            where = slice(start, start + taken.runs)
            done = done._replace(status=self._note_causes(structure, done.status))
            for whole, part in zip(jax.tree.leaves(raw), jax.tree.leaves(done), strict=True):
                whole[where if places is None else places[where]] = part
            start = where.stop

    def _note_causes(self, structure: Structure, codes: np.ndarray) -> np.ndarray:
        """The statuses, from codes that also tell their causes."""
        for code, count in zip(*np.unique(codes[codes >= CAUSE], return_counts=True), strict=True):
            self.tally.causes[self.plan.kernels[structure].program.traced.cause(code)] += int(count)
        return status_of(codes)

    def _shrink(self, structure: Structure, error: Exception) -> None:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise error
        if self.sizes[structure].runs == 1:
            raise SweepError("The runs do not fit in the device's memory. Record less, or shrink the model.") from error
        self._batches.clear()
        self.sizes[structure] = self.sizes[structure].halved()

    def _to_the_end(self, structure: Structure, runs: Stretches) -> Batch:
        request, kernel, sizes = self.plan.request, self.plan.kernels[structure], self.sizes[structure]
        advance = self._kernel(structure)
        rows, identity = self.link.list_runs(request.design.streams(runs.cell), runs.first, runs.length, sizes.runs)
        varying = self.link.send(varying_values(request, runs.cell, runs.steered), sizes.cells)
        inputs = self._common._replace(varying=varying, identity=identity)
        batch = self._batches.pop(structure, None) or self.link.blank(batch_shapes(kernel, sizes))
        count, t, span, unit = runs.runs, 0, 16, 4 if self.cpu else GPU_SEGMENT
        while count:
            if self.cancel.is_set():
                raise Cancelled
            if count <= sizes.tile and t:  # there is nothing more to gain by packing
                span = max(span, t)
            until = min(t + -(-span // unit) * unit, request.steps) if kernel.program.retires else request.steps
            batch, left = advance(batch, inputs, rows, *np.array([count, t, until], np.int32))
            before, count = count, int(left)
            span, t = count and _next_span(until - t, before, count), until
        self._batches = {structure: batch}
        return self.link.fetch(batch._replace(unfinished=None), runs.runs)
