"""From a request to a plan: the kernels to compile, what is kept of their runs, and the parts to fill."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import jax
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.errors import unknown
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.history_size import HistorySize
from sweep.kernels.runtime.observers.interface import DeviceObserver, Moment, Recorder
from sweep.kernels.runtime.stepping.program import Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.system import Watch
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.noise_parameters import find_noise_parameters
from sweep.kernels.runtime.tracing.traces import TracedModel, shape_only_tracing
from sweep.kernels.runtime.trees import Tree
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import OBSERVER
from sweep.request.observers.catalogue import Context, Observer, read_observer
from sweep.request.observers.likelihood import log_likelihood
from sweep.request.options.delays import past_size
from sweep.store.chunking import Chunking
from sweep.store.format import StoreLayout

from .batch_sizes import cpu_sizes, narrow_tile_for
from .derivatives import plan_derivatives
from .inputs import common_inputs, for_runs
from .kernel import Kernel, Structure, first_system, structures_of, trace_kernel
from .readout import PART_BYTES, Readout
from .sweep_kinds import Kept, kind_of

# Parts must be enough to share out and to lose little in a crash, and few enough for a file quota.
_FEWEST_PARTS = 64
_MOST_PARTS = 1024
_LEAST_WORK_A_PART = 2**24  # in the units of Plan.work
_MOST_WORK_A_PART = 2**36
_FEWEST_VALUES_FOR_THE_DEVICE = 2**23  # NumPy adds up fewer in the time that it takes to compile the device's sums
_SHORTEST_BUNDLE = 8  # runs. The subtotals of a shorter one are as large as its results.


def precision_scope(request: Request) -> AbstractContextManager[Any]:
    """JAX's 64-bit setting, for this thread and this block only."""
    return jax.enable_x64(request.precision == "float64")


@dataclass(frozen=True)
class Plan:
    """All that is needed to compute a request. It never changes: a store that is resumed or extended gets a copy."""

    request: Request
    kernels: Mapping[Structure, Kernel]
    readout: Readout
    inputs: Inputs  # those that all runs share
    automatic: "Plan | None" = None  # of the kernels that find `derivatives` by automatic differentiation
    chunk: tuple[int, ...] | None = None  # that of a store which is being resumed
    counts_events: bool = True  # in summaries; those of release 0.1.0 do not
    narrow_tile: int | None = None  # on a CPU, for a sweep of a few long runs
    adopted_identity: Identity | None = None  # on a cluster's node, that of the same model where it was submitted

    @cached_property
    def kept(self) -> Kept:
        """What is kept of each cell."""
        # A bundle is as long as a CPU's tile, so that it takes nothing from the sharing of runs among cores.
        bundle = min(cpu_sizes(kernel, self.narrow_tile).tile for kernel in self.kernels.values())
        kind = kind_of(self.request)
        return kind(self.request, self.readout, self.is_random, self._switches_of_noise, self.counts_events, bundle)

    @cached_property
    def adds_up_on_the_device(self) -> bool:
        """It depends on the request alone, since the host adds in another order."""
        wanted = self.kept.wanted
        if wanted is None or not wanted.names - {"status"} <= set(self.readout.sources):
            return False
        sizes = [self.readout.one_run[name].values.size for name in wanted.names]
        is_worth_compiling = self.kept.expected_runs * sum(sizes) >= _FEWEST_VALUES_FOR_THE_DEVICE
        return is_worth_compiling and min(wanted.bundle, wanted.replicates) >= _SHORTEST_BUNDLE and all(sizes)

    @cached_property
    def is_random(self) -> bool:
        """Whether replicates can differ."""
        return self._resamples_a_series or any(kernel.program.is_random for kernel in self.kernels.values())

    @property
    def _resamples_a_series(self) -> bool:
        return any(table.stream is not None for table in self.inputs.tables.values())

    @property
    def _switches_of_noise(self) -> frozenset[frozenset[str]]:
        """Only a threshold asks for them. An empty set stands for noise that no parameter turns off."""
        if not self.request.search or self._resamples_a_series or Dynamics(self.request.model).is_random:
            return frozenset([frozenset()])
        return frozenset().union(
            *(find_noise_parameters(kernel.program.traced).switches for kernel in self.kernels.values())
        )

    @property
    def work(self) -> int:
        """A run's cost, roughly: bytes of state times steps."""
        steps = self.request.steps + 1
        if self.readout.derivatives:
            steps *= self.readout.derivatives.cost
        if filtering := self.request.filtering:
            # A particle takes several times as long to weigh and resample as a small state does to step.
            particles = filtering.options["particles"] * len(filtering.counts.series)
            steps += 4 * particles * (filtering.counts.steps + 1)
        state_bytes = max(4, *(kernel.state_bytes for kernel in self.kernels.values()))
        return steps * state_bytes * Dynamics(self.request.model).work

    @cached_property
    def chunking(self) -> Chunking:
        """How the store's units, which are runs or cells, are cut into parts."""
        shape = tuple(self.kept.sizes.values())
        if self.chunk is not None:
            return Chunking(shape, self.chunk)
        return Chunking.with_max_size(shape, _units_per_part(self.kept, self.work))

    @property
    def layout(self) -> StoreLayout:
        return StoreLayout(tuple(self.kept.sizes), self.chunking, self.kept.columns)

    @cached_property
    def identity(self) -> Identity:
        """The model's, whatever the order in which the design meets its structural values."""
        if self.adopted_identity:
            return self.adopted_identity
        identities = [self.kernels[structure].identity for structure in sorted(self.kernels, key=repr)]
        labels = [column.labels for column in self.kept.columns.values()]
        return Identity.combine(identities, labels)

    def by_structure(self, cells: np.ndarray) -> dict[Structure, np.ndarray]:
        """For each structure that some of the cells have, which of them do."""
        if len(self.kernels) == 1:
            return dict.fromkeys(self.kernels, np.ones(len(cells), bool)) if len(cells) else {}
        values = self.request.design.values(cells)
        found = {}
        for structure in self.kernels:
            has_it = np.ones(len(cells), bool)
            for name, value in structure:
                if name in values:
                    has_it &= values[name] == value
            if has_it.any():
                found[structure] = has_it
        return found


def _units_per_part(kept: Kept, work_per_run: int) -> int:
    runs = kept.request.runs
    parts = runs * work_per_run // _MOST_WORK_A_PART
    parts = min(max(parts, _FEWEST_PARTS), _MOST_PARTS)
    runs_per_part = max(runs // parts, _LEAST_WORK_A_PART // work_per_run)
    units = max(runs_per_part // kept.runs_per_unit, kept.fewest_units_per_part)

    stored_bytes = sum(column.values.nbytes for column in kept.columns.values())
    held_bytes = kept.readout.run_bytes * kept.held_per_unit
    return min(units, PART_BYTES // max(stored_bytes, held_bytes))


def _shapes(arrays: dict[str, Tree]) -> dict[str, tuple[int, ...]]:
    return {name: getattr(array, "shape", ()) for name, array in arrays.items()}


def _first_moment(program: Program, inputs: Inputs) -> Moment:
    system = first_system(program, inputs)
    state = program.dynamics.start(system, Rng(inputs.seed, 0)).value
    return Moment(system, state, np.int32(1), Watch(), key=inputs.seed)


def _ask(programs: list[Program], inputs: Inputs, question: Callable[[Moment], Any]) -> list[Any]:
    answers: list[Any] = []
    for program in programs:
        jax.eval_shape(lambda inputs, own=program: answers.append(question(_first_moment(own, inputs))), inputs)
    return answers


@shape_only_tracing()
def _what_can_be_observed(request: Request, programs: list[Program], inputs: Inputs) -> Context:
    def start(inputs: Inputs) -> tuple[Tree, Tree]:
        now = _first_moment(programs[0], inputs)
        return now.state, now.outputs

    model = request.model
    state, outputs = map(_shapes, jax.eval_shape(start, inputs))
    for name in model.dims:
        if name in state or name in outputs:
            model.check_shape(name, (state | outputs)[name])
        elif name not in model.params and name not in model.measures:
            raise unknown("name in the model's `dims`:", name, [*model.params, *state, *outputs, *model.measures])
    return Context(model, outputs, state, request.steps, partial(_ask, programs, inputs))


def _observer(request: Request, given: str | dict[str, Any], context: Context) -> Observer:
    if request.filtering and isinstance(given, dict) and OBSERVER in given:
        series = [name for name, cases in request.tables.items() if any(isinstance(own, Forcing) for own in cases)]
        own_context = replace(context, key=f"observe.{OBSERVER}")
        return log_likelihood(own_context, request.filtering, request.is_for_a_fit, series)
    return read_observer(given, context)


def _with_derivatives(plan: Plan, inputs: Inputs) -> Plan:
    readout = plan.readout
    results = list(zip(readout.observers, readout.by_observer(readout.blank(1)), strict=True))
    derivatives = plan_derivatives(plan.request, results, list(plan.kernels.values()), plan.inputs, plan.is_random)
    plan = replace(plan, readout=readout.with_derivatives(derivatives))
    if derivatives.reducer is None:
        return plan
    kernels = {
        structure: trace_kernel(replace(kernel.program, observers=(derivatives.reducer,), recorders=()), inputs)
        for structure, kernel in plan.kernels.items()
    }
    observers = (Observer(derivatives.reducer, lambda raw: {}),)
    return replace(
        plan,
        automatic=Plan(plan.request, MappingProxyType(kernels), Readout.of(observers, kernels.values()), plan.inputs),
    )


def _past_size(request: Request) -> HistorySize | None:
    axes = [*request.design.axes, *([request.search.axis] if request.search else [])]
    steps = max(request.steps, request.filtering.counts.steps if request.filtering else 0)
    return past_size(request.model, request.params, axes, steps, is_filtered=bool(request.filtering))


def trace_plan(request: Request) -> Plan:
    """A plan with every observer that the request lists."""
    with precision_scope(request):
        common = common_inputs(request)
        inputs = for_runs(common, 1)
        tables = common.tables | (common.censuses.inputs if common.censuses else {})
        is_driven = any(table.changes for table in tables.values())

        size = _past_size(request)
        models = {structure: TracedModel(request.model, dict(structure), size) for structure in structures_of(request)}
        context = _what_can_be_observed(request, [Program(model) for model in models.values()], inputs)
        observers = tuple(_observer(request, given, context) for given in request.observe)
        on_device = tuple(observer.device for observer in observers if isinstance(observer.device, DeviceObserver))
        on_device += tuple(observer.companion for observer in observers if observer.companion)
        recorders = tuple(observer.device for observer in observers if isinstance(observer.device, Recorder))
        kernels = {
            structure: trace_kernel(Program(model, on_device, recorders, is_driven=is_driven, warns=True), inputs)
            for structure, model in models.items()
        }
        plan = Plan(request, MappingProxyType(kernels), Readout.of(observers, kernels.values()), common)
        return _with_derivatives(plan, inputs) if request.derivatives else plan


def make_plan(request: Request) -> Plan:
    """Trace the model, which finds its mistakes before anything is compiled or written."""
    plan = trace_plan(request)
    settled = plan.kept.settled_request()
    if (settled.observe, settled.derivatives) != (request.observe, request.derivatives):
        plan = trace_plan(settled)
    return replace(plan, request=settled, narrow_tile=narrow_tile_for(settled, plan.kernels.values()))
