"""From a request to a plan: the programs to compile, the variables to store, and the parts to fill."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.filtering.particles import Filter, run_filter
from sweep.kernels.runtime.loop import Batch, Unfinished
from sweep.kernels.runtime.observers.growth import Growth
from sweep.kernels.runtime.observers.reducers import Recorder, Reducer
from sweep.kernels.runtime.statuses import Status
from sweep.kernels.runtime.stepping.program import Carry, Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.supply import Supply
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.traces import TracedModel, sketching
from sweep.request.keys import Request
from sweep.request.likelihoods import OBSERVER
from sweep.request.observers.catalogue import Context, Observer, read_observer
from sweep.request.observers.likelihood import log_likelihood
from sweep.request.questions import Search
from sweep.store.format import Layout
from sweep.store.tiling import Tiling
from sweep.store.variables import STATUSES, Column, events

from .inputs import common_inputs, for_runs
from .quantities import Quantity, quantity
from .summary import Form, RiskTimes, Summary
from .threshold import Found, sought

MOST_STRUCTURES = 256
PART_BYTES = 2**25  # of results, as the device gives them or as they are stored


Structure = tuple[tuple[str, Any], ...]


def count_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def precision_scope(request: Request) -> Any:
    """JAX's 64-bit setting, for this thread and this block only."""
    return jax.enable_x64(request.precision == "float64")


@dataclass(frozen=True)
class Kernel:
    """The program for one value of the structural parameters."""

    program: Program
    one_run: Batch  # the shapes and types of its results
    carry: Carry  # and of what it carries from step to step
    state_bytes: int
    held_bytes: int  # what a run needs at hand in a step
    identity: Identity

    @property
    def unfinished(self) -> Unfinished | None:
        """The shapes and types of what is kept of a run between two calls, if runs can retire."""
        return Unfinished(self.carry.status, self.carry) if self.program.retires else None

    @property
    def run_bytes(self) -> int:
        """What a run takes in the kernel's buffers."""
        return count_bytes((self.one_run, self.unfinished))

    @property
    def particles(self) -> int:
        return sum(reducer.particles for reducer in self.program.reducers if isinstance(reducer, Filter))


@dataclass(frozen=True)
class Plan:
    request: Request
    observers: tuple[Observer, ...]
    kernels: dict[Structure, Kernel]
    inputs: Inputs  # for no runs
    chunk: tuple[int, ...] | None = None  # that of a store which is being resumed
    counts_events: bool = True  # in summaries; those of release 0.1.0 do not
    adopted_identity: Identity | None = None  # on a cluster's node, that of the same model where it was submitted

    @cached_property
    def raw(self) -> Batch:
        """Shapes and types of what the device returns for one run."""
        first, *others = (kernel.one_run for kernel in self.kernels.values())
        if any(other != first for other in others):
            raise SweepError(
                "An observed output changes shape with a structural parameter, so one store cannot hold it. "
                "Observe totals, or run one sweep for each value."
            )
        return first

    def by_structure(self, cells: np.ndarray) -> dict[Structure, np.ndarray]:
        """For each structure that some of the cells have, which of them do."""
        values = self.request.design.values(cells)
        found = {}
        for structure in self.kernels:
            is_own = np.ones(len(cells), bool)
            for name, value in structure:
                if name in values:
                    is_own &= values[name] == value
            if is_own.any():
                found[structure] = is_own
        return found

    def blank(self, runs: int) -> Batch:
        return jax.tree.map(lambda leaf: np.zeros((runs, *leaf.shape[1:]), leaf.dtype), self.raw)

    def observed(self, raw: Batch) -> list[dict[str, Column]]:
        """What each observer makes."""
        results, records = iter(raw.results), iter(raw.records)
        with np.errstate(all="ignore"):
            return [
                each.finish(next(records if isinstance(each.device, Recorder) else results)) for each in self.observers
            ]

    def run_columns(self, raw: Batch) -> dict[str, Column]:
        """Each run's variables. A failed run keeps its records up to the failure, and nothing else."""
        columns = {"status": Column(raw.status.astype(np.int8), "status of the run", labels=STATUSES)}
        failed = np.flatnonzero(raw.status != Status.ok)
        for made in self.observed(raw):
            for name, column in made.items():
                if name in columns:
                    raise SweepError(f"Two results are both called {name!r}. Drop or rename one in `observe`.")
                if "time" not in column.dims:
                    column.values[failed] = column.fill
                columns[name] = column
        return columns

    def doubts(self, raw: Batch) -> Counter[str]:
        """What is wrong with the results of runs that did not fail."""
        reducers = [observer for observer in self.observers if isinstance(observer.device, Reducer)]
        pairs = zip(reducers, raw.results, strict=True)
        return sum((each.doubts(results, raw.status == Status.ok) for each, results in pairs if each.doubts), Counter())

    @cached_property
    def one_run(self) -> dict[str, Column]:
        return self.run_columns(self.blank(1))

    @cached_property
    def draws(self) -> bool:
        """Whether replicates can differ."""
        resampled = any(table.stream is not None for table in self.inputs.tables.values())
        return resampled or any(kernel.program.traced.draws_in() for kernel in self.kernels.values())

    @property
    def block(self) -> int:
        """The most replicates of a cell that are held at once, if only summaries are kept."""
        return min(max(1 << (PART_BYTES // count_bytes(self.raw)).bit_length() >> 1, 2**12), 2**19)

    @cached_property
    def form(self) -> Form:
        request, design = self.request, self.request.design
        cells = [*design.earlier_cells, design.cells][0]  # so that the times stay as they are when it is extended
        is_counted = self.counts_events and events(self.one_run)
        times = RiskTimes.of(request.steps, request.model.dt, cells) if is_counted else None
        return Form(self.one_run, request.quantiles or [], times, self.block, request.replicates or 1)

    @cached_property
    def watched(self) -> Quantity:
        request = self.request
        assert request.target
        return quantity("replicates.of", request.target.of, self.one_run, request.steps * request.model.dt)

    @cached_property
    def sought(self) -> tuple[Search, list[Quantity]]:
        return sought(self.request, self.one_run)

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The stored variables, as they are for one unit."""
        request = self.request
        if request.search:
            return Found.blank(1, len(request.search.names)).columns(request)
        if request.quantiles is None:
            return self.one_run
        used = (
            {"replicates_used": Column(np.zeros(1, np.int64), "replicates")} if request.target and self.watched else {}
        )
        return Summary(self.form, 1).columns() | used

    @property
    def runs_per_unit(self) -> int:
        """A store's unit is a run or a cell. If cells' runs are uneven, this errs on the high side."""
        return self.request.runs // self.request.design.cells if self.request.by_cell else 1

    @property
    def counted_in(self) -> tuple[int, str]:
        """For progress: how many of what a unit is."""
        return (1, "cells") if self.request.is_uneven else (self.runs_per_unit, "runs")

    @property
    def held_per_unit(self) -> int:
        """The runs whose results are in memory until their unit is finished."""
        request = self.request
        return request.search.scan if request.search else min(self.runs_per_unit, self.block)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = {axis.name: len(axis.labels) for axis in self.request.design.axes}
        kept = self.request.replicates and not self.request.by_cell
        return {**sizes, "replicate": self.request.replicates or 1} if kept else sizes

    @property
    def unit_bytes(self) -> int:
        return sum(column.values.nbytes for column in self.columns.values())

    @property
    def layout(self) -> Layout:
        return Layout(tuple(self.sizes), self.tiling, self.columns)

    @property
    def work(self) -> int:
        """A run's cost, roughly: bytes of state times steps."""
        steps, filtering = self.request.steps + 1, self.request.filtering
        if filtering:  # a particle takes several times as long to weigh and resample as a small state does to step
            steps += 4 * filtering.options["particles"] * len(filtering.counts.series) * (filtering.counts.steps + 1)
        return steps * max(4, *(kernel.state_bytes for kernel in self.kernels.values()))

    @cached_property
    def tiling(self) -> Tiling:
        """About 64 parts: enough to share out and to lose little in a crash, and few enough for a file quota."""
        if self.chunk is not None:
            return Tiling(tuple(self.sizes.values()), self.chunk)
        runs = self.request.runs
        parts = min(max(runs * self.work // 2**36, 64), 1024)
        units = max(runs // parts, 2**24 // self.work) // self.runs_per_unit
        if self.request.search:  # so that a round of bisection is worth its overhead
            units = max(units, 512 // (self.request.replicates or 1))
        heaviest = max(self.unit_bytes, count_bytes(self.raw) * self.held_per_unit)
        return Tiling.of(tuple(self.sizes.values()), min(units, PART_BYTES // heaviest))

    @cached_property
    def identity(self) -> Identity:
        """The model's, whatever the order in which the design meets its structural values."""
        if self.adopted_identity:
            return self.adopted_identity
        ordered = sorted(self.kernels.items(), key=lambda item: repr(item[0]))
        labels = [column.labels for column in self.columns.values()]
        return Identity.of_all([kernel.identity for _, kernel in ordered], labels)


def _structures(request: Request) -> list[Structure]:
    """Every combination of structural values in the design."""
    structural = {name for name, param in request.model.params.items() if param.structural}
    options = [[tuple((name, value) for name, value in request.params.items() if name in structural)]]
    for axis in request.design.axes:
        columns = [[(name, x) for x in values.tolist()] for name, values in axis.values.items() if name in structural]
        options += [list(dict.fromkeys(zip(*columns, strict=True)))] if columns else []
    if math.prod(map(len, options)) > MOST_STRUCTURES:
        raise SweepError(
            f"The structural parameters ({', '.join(sorted(structural))}) take {math.prod(map(len, options))} "
            f"combinations, and each compiles on its own. Use at most {MOST_STRUCTURES}."
        )
    return [tuple(sorted(itertools.chain(*parts))) for parts in itertools.product(*options)]


def _one_run(program: Program, inputs: Inputs) -> System:
    varying = {name: value[0] for name, value in inputs.varying.items()}
    return program.bind(Supply(inputs.shared | varying, inputs.tables, inputs.seed))


@sketching()
def _context(request: Request, program: Program, inputs: Inputs) -> Context:
    def start(inputs: Inputs) -> tuple[Any, Any]:
        system = _one_run(program, inputs)
        state = program.dynamics.start(system, Rng(inputs.seed, 0)).value
        return state, system.outputs(state).value

    model = request.model
    state, outputs = (
        {name: getattr(x, "shape", ()) for name, x in each.items()} for each in jax.eval_shape(start, inputs)
    )
    for name in model.dims:
        if name in state or name in outputs:
            model.check_shape(name, (state | outputs)[name])
        elif name not in model.params and name not in model.measures:
            raise unknown("name in the model's `dims`:", name, [*model.params, *state, *outputs, *model.measures])
    return Context(model, outputs, state, request.steps)


def _run_axis(program: Program, state: Any) -> int:
    """Runs lie last, unless the model's own last axes are long enough to fill the vector lanes, or it is huge."""
    if not all(map(lanes.is_known, program.traced.codes)):
        return 0
    long = [leaf for leaf in jax.tree.leaves(state) if leaf.shape and leaf.shape[-1] >= 256]
    is_huge = max(count_bytes(state), program.traced.largest) > 2**16
    return 0 if is_huge or 2 * count_bytes(long) > count_bytes(state) else -1


def _held_bytes(program: Program, carry: Any) -> int:
    """Roughly. A solver holds its stages, and a sampler several arrays of the size of its draws."""
    traced = program.traced
    return max(count_bytes(carry) * program.dynamics.copies_of_state, traced.largest, 4 * traced.largest_draw)


def _filtered(program: Program, results: tuple[Any, ...], inputs: Inputs) -> tuple[Any, ...]:
    """One run's results, with those of its filter."""
    one_run = inputs._replace(varying={name: value[0] for name, value in inputs.varying.items()})
    found = []
    for reducer, own in zip(program.reducers, results, strict=True):
        if isinstance(reducer, Filter):
            own = run_filter(replace(program, axis=0), reducer, one_run, inputs.seed)
            del own["fault"]
        found.append(own)
    return tuple(found)


def _observer(request: Request, given: Any, context: Context) -> Observer:
    if request.filtering and isinstance(given, dict) and OBSERVER in given:
        for_a_fit = bool(request.steered) and not request.search
        return log_likelihood(replace(context, key=f"observe.{OBSERVER}"), request.filtering, for_a_fit)
    return read_observer(given, context)


def _kernel(program: Program, inputs: Inputs) -> Kernel:
    def life(inputs: Inputs) -> tuple[Batch, Any]:
        system, t = _one_run(program, inputs), inputs.steps
        carry = program.step(system, inputs.seed, t, program.start(system, inputs.seed, t), t)
        return Batch(*program.results(system, carry, t), program.record(system, carry, t)), carry

    def widen(tree: Any, *sizes: int) -> Any:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*sizes, *leaf.shape), leaf.dtype), tree)

    with sketching():
        out, carry = jax.eval_shape(life, inputs)
        if inputs.censuses:
            out = out._replace(results=jax.eval_shape(partial(_filtered, program), out.results, inputs))
    if with_derivatives := any(isinstance(reducer, Growth) for reducer in program.reducers):
        jax.eval_shape(jax.vmap(life), widen(inputs, 1))  # JAX tells of a missing derivative only in a batch
    records = tuple(widen(now, 1, len(each.times)) for now, each in zip(out.records, program.recorders, strict=True))
    return Kernel(
        program=replace(program, axis=_run_axis(program, carry.state)),
        one_run=widen(out, 1)._replace(records=records),
        carry=widen(carry, 1),
        state_bytes=count_bytes(carry.state),
        held_bytes=_held_bytes(program, carry._replace(notes=())),
        identity=program.traced.identity(with_derivatives),
    )


def make_plan(request: Request, trimmed: bool = True) -> Plan:
    """Trace the model, which finds its mistakes before anything is compiled or written.

    A search's plan is `trimmed` to the observers that it needs.
    """
    with precision_scope(request):
        common = common_inputs(request)
        tables = common.tables | (common.censuses.inputs if common.censuses else {})
        inputs, is_driven = for_runs(common, 1), any(table.changes for table in tables.values())
        traced = {each: TracedModel(request.model, dict(each)) for each in _structures(request)}
        context = _context(request, Program(next(iter(traced.values()))), inputs)
        observers = tuple(_observer(request, given, context) for given in request.observe)
        reducers = tuple(each.device for each in observers if isinstance(each.device, Reducer))
        recorders = tuple(each.device for each in observers if isinstance(each.device, Recorder))
        kernels = {
            each: _kernel(Program(model, reducers, recorders, is_driven=is_driven), inputs)
            for each, model in traced.items()
        }
    plan = Plan(request, observers, kernels, common)
    return _for_a_search(plan) if request.search and trimmed else plan


def _for_a_search(plan: Plan) -> Plan:
    """With the level filled in, and only the observers that are needed: others would keep runs from retiring."""
    search, quantities = plan.sought
    request, needed = replace(plan.request, search=search), {each.column for each in quantities}
    observe = [
        each for each, made in zip(request.observe, plan.observed(plan.blank(1)), strict=True) if needed & set(made)
    ]
    return (
        replace(plan, request=request) if observe == request.observe else make_plan(replace(request, observe=observe))
    )
