"""Turning a request into a plan: the kernels to compile, the kind of sweep, and the parts to compute."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeVar

import jax
import numpy as np

from sweep.engine.longest_delay import required_history
from sweep.kernels.draws import Rng
from sweep.kernels.errors import unknown
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.history_size import HistorySize
from sweep.kernels.runtime.observers.interface import DeviceObserver, Moment, Recorder
from sweep.kernels.runtime.observers.reducers import TimeTo
from sweep.kernels.runtime.stepping.program import Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.system import FaultCollector
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.noise_parameters import find_noise_parameters
from sweep.kernels.runtime.tracing.traces import TracedModel, shape_only_tracing
from sweep.kernels.runtime.trees import Tree
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import FILTER_OBSERVER
from sweep.request.observers.catalogue import Observer, ObserverContext, read_observer
from sweep.request.observers.likelihood import log_likelihood
from sweep.request.observers.synthetic import synthetic_likelihood
from sweep.store.chunking import Chunking
from sweep.store.format import StoreLayout

from .batch_sizes import cpu_sizes, narrow_tile_for
from .derivatives import plan_derivatives
from .inputs import common_inputs, with_blank_runs
from .kernel import Kernel, Structure, first_system, structures_of, trace_kernel
from .readout import PART_BYTES, Readout
from .sweep_kinds import SweepKind, kind_of

T = TypeVar("T")

# Parts must be enough to share out and to lose little in a crash, and few enough for a file quota.
_MIN_PARTS = 64
_MAX_PARTS = 1024
_MIN_WORK_PER_PART = 2**24  # in the units of Plan.work
_MAX_WORK_PER_PART = 2**36
# NumPy adds up fewer values than this in the time that it takes to compile the device's sums.
_MIN_VALUES_FOR_DEVICE = 2**23
_MIN_BUNDLE = 8  # runs. The subtotals of a shorter bundle are as large as its results.


def precision_scope(request: Request) -> AbstractContextManager[object]:
    """Return a context that sets JAX's 64-bit mode to the request's precision, for this thread only."""
    return jax.enable_x64(request.precision == "float64")


@dataclass(frozen=True)
class Plan:
    """All that is needed to compute a request. A plan is immutable: a store that is resumed or extended gets a copy."""

    request: Request
    kernels: Mapping[Structure, Kernel]
    readout: Readout
    inputs: Inputs  # the inputs that all runs share
    autodiff_plan: "Plan | None" = None  # the plan whose kernels find `derivatives` by automatic differentiation
    chunk: tuple[int, ...] | None = None  # the chunk shape of a store that is being resumed
    counts_events: bool = True  # whether summaries count events by time; those of release 0.1.0 do not
    narrow_tile: int | None = None  # a smaller tile for a CPU, in a sweep of a few long runs
    adopted_identity: Identity | None = None  # on a cluster's node, the model's identity where it was submitted

    @cached_property
    def kind(self) -> SweepKind:
        """The kind of sweep, which decides the runs that a cell gets and what is stored of them."""
        # A bundle is as long as a CPU's tile, so bundling does not limit how finely cores can share the runs.
        bundle = min(cpu_sizes(kernel, self.narrow_tile).tile for kernel in self.kernels.values())
        kind_class = kind_of(self.request)
        return kind_class(self.request, self.readout, self.is_random, self._noise_switches, self.counts_events, bundle)

    @cached_property
    def adds_up_on_the_device(self) -> bool:
        """Whether subtotals are computed on the device, and not in NumPy on the host.

        The choice must depend on the request alone, since the host adds in another order.
        """
        spec = self.kind.subtotal_spec
        if spec is None or not spec.names - {"status"} <= set(self.readout.sources):
            return False
        sizes = [self.readout.one_run[name].values.size for name in spec.names]
        is_worth_compiling = self.kind.expected_runs * sum(sizes) >= _MIN_VALUES_FOR_DEVICE
        return is_worth_compiling and min(spec.bundle, spec.replicates) >= _MIN_BUNDLE and all(sizes)

    @cached_property
    def is_random(self) -> bool:
        """Whether replicates can differ."""
        return self._resamples_a_series or any(kernel.program.is_random for kernel in self.kernels.values())

    @property
    def _resamples_a_series(self) -> bool:
        return any(table.stream is not None for table in self.inputs.tables.values())

    @property
    def _noise_switches(self) -> frozenset[frozenset[str]]:
        """Sets of parameters such that the model is deterministic if some parameter of each set is 0.

        An empty set stands for noise that no parameter turns off. Only a threshold search needs these, so for other
        sweeps they are not worked out.
        """
        if not self.request.search or self._resamples_a_series or Dynamics(self.request.model).is_random:
            return frozenset([frozenset()])
        return frozenset().union(
            *(find_noise_parameters(kernel.program.traced).switches for kernel in self.kernels.values())
        )

    @property
    def work(self) -> int:
        """A rough measure of one run's cost: bytes of state times steps."""
        steps = self.request.steps + 1
        if self.readout.derivatives:
            steps *= self.readout.derivatives.cost
        if filtering := self.request.filtering:
            # A particle takes several times as long to weigh and resample as a small state does to step.
            particles = filtering.ensemble_size * len(filtering.counts.series)
            steps += 4 * particles * (filtering.counts.steps + 1)
        state_bytes = max(4, *(kernel.state_bytes for kernel in self.kernels.values()))
        return steps * state_bytes * Dynamics(self.request.model).work

    @cached_property
    def chunking(self) -> Chunking:
        """How the store's units, which are runs or cells, are cut into parts."""
        shape = tuple(self.kind.sizes.values())
        if self.chunk is not None:
            return Chunking(shape, self.chunk)
        return Chunking.with_max_size(shape, _units_per_part(self.kind, self.work))

    @property
    def layout(self) -> StoreLayout:
        """The store's dimensions, chunks and variables."""
        return StoreLayout(tuple(self.kind.sizes), self.chunking, self.kind.columns)

    @cached_property
    def identity(self) -> Identity:
        """The model's fingerprint, over all its kernels and its results' labels.

        The order of the structural values in the design does not affect it.
        """
        if self.adopted_identity:
            return self.adopted_identity
        identities = [self.kernels[structure].identity for structure in sorted(self.kernels, key=repr)]
        labels = [column.labels for column in self.kind.columns.values()]
        return Identity.combine(identities, labels)

    def by_structure(self, cells: np.ndarray) -> dict[Structure, np.ndarray]:
        """Map each structure that occurs among `cells` to a mask of the cells that have it."""
        if len(self.kernels) == 1:
            return dict.fromkeys(self.kernels, np.ones(len(cells), bool)) if len(cells) else {}
        values = self.request.design.values(cells)
        masks = {}
        for structure in self.kernels:
            has_structure = np.ones(len(cells), bool)
            for name, value in structure:
                if name in values:
                    has_structure &= values[name] == value
            if has_structure.any():
                masks[structure] = has_structure
        return masks


def _units_per_part(kind: SweepKind, work_per_run: int) -> int:
    """Choose the most units in a part, from the work of the sweep and the memory that its results take."""
    runs = kind.request.runs
    parts = runs * work_per_run // _MAX_WORK_PER_PART
    parts = min(max(parts, _MIN_PARTS), _MAX_PARTS)
    runs_per_part = max(runs // parts, _MIN_WORK_PER_PART // work_per_run)
    units = max(runs_per_part // kind.runs_per_unit, kind.min_units_per_part)

    stored_bytes = sum(column.values.nbytes for column in kind.columns.values())
    held_bytes = kind.readout.run_bytes * kind.runs_held_per_unit
    return min(units, PART_BYTES // max(stored_bytes, held_bytes))


def _shapes(arrays: dict[str, Tree]) -> dict[str, tuple[int, ...]]:
    return {name: getattr(array, "shape", ()) for name, array in arrays.items()}


def _first_moment(program: Program, inputs: Inputs) -> Moment:
    """Build the `Moment` (the view of a run that observers get) for the first run's initial state."""
    system = first_system(program, inputs)
    state = program.dynamics.initial_state(system, Rng(inputs.seed, 0)).value
    return Moment(system, state, np.int32(1), FaultCollector(), key=inputs.seed)


def _query_programs(programs: list[Program], inputs: Inputs, question: Callable[[Moment], T]) -> list[T]:
    """Call `question` on each program's first moment, under abstract evaluation, and list the answers."""
    answers: list[T] = []
    for program in programs:
        jax.eval_shape(lambda inputs, bound=program: answers.append(question(_first_moment(bound, inputs))), inputs)
    return answers


@shape_only_tracing()
def _observer_context(request: Request, programs: list[Program], inputs: Inputs) -> ObserverContext:
    """Find the shapes of the model's state and outputs, check its `dims`, and return the context for observers."""

    def start(inputs: Inputs) -> tuple[Tree, Tree]:
        now = _first_moment(programs[0], inputs)
        return now.state, now.outputs

    model = request.model
    state, outputs = map(_shapes, jax.eval_shape(start, inputs))
    for name in model.dims:
        if name in state or name in outputs:
            model.check_shape(name, (state | outputs)[name])
        elif name not in (others := [*model.params, *model.measures, *model.statistics]):
            raise unknown("name in the model's `dims`:", name, [*state, *outputs, *others])
    return ObserverContext(model, outputs, state, request.steps, partial(_query_programs, programs, inputs))


def _build_observer(request: Request, given: Any, context: ObserverContext) -> Observer:
    """Build the observer for one entry of `observe`. A fit's entry may be a function of the context."""
    if callable(given):
        return given(context)
    if request.filtering and isinstance(given, dict) and FILTER_OBSERVER in given:
        context = replace(context, key=f"observe.{FILTER_OBSERVER}")
        if request.filtering.statistics:
            changing = [*request.series_params, *request.design.varying, *request.searched]
            return synthetic_likelihood(context, request.filtering, request.params, changing)
        return log_likelihood(context, request.filtering, request.is_for_a_fit, request.series_params)
    return read_observer(given, context)


def _with_derivatives(plan: Plan, inputs: Inputs) -> Plan:
    """Add the request's `derivatives` to a plan, with kernels for those that are found automatically."""
    readout = plan.readout
    results = list(zip(readout.observers, readout.by_observer(readout.blank(1)), strict=True))
    derivatives = plan_derivatives(plan.request, results, list(plan.kernels.values()), plan.inputs, plan.is_random)
    plan = replace(plan, readout=readout.with_derivatives(derivatives))
    if derivatives.analysis is None:
        return plan
    kernels = {
        structure: trace_kernel(replace(kernel.program, observers=(derivatives.analysis,), recorders=()), inputs)
        for structure, kernel in plan.kernels.items()
    }
    observers = (Observer(derivatives.analysis, lambda raw: {}),)
    return replace(
        plan,
        autodiff_plan=Plan(
            plan.request, MappingProxyType(kernels), Readout.from_kernels(observers, kernels.values()), plan.inputs
        ),
    )


def _size_of_history(request: Request) -> HistorySize | None:
    """Size the history that a model with delays keeps, over all the request's parameter values."""
    axes = [*request.design.axes, *request.search_axes]
    steps = max(request.steps, request.filtering.counts.steps if request.filtering else 0)
    is_filtered = request.filtering is not None and not request.filtering.statistics
    return required_history(request.model, request.params, axes, steps, is_filtered)


def trace_plan(request: Request) -> Plan:
    """Trace a kernel for each structure, with every observer that the request lists, and return the plan."""
    with precision_scope(request):
        common = common_inputs(request)
        inputs = with_blank_runs(common, 1)
        tables = common.tables | (common.censuses.inputs if common.censuses else {})
        is_driven = any(table.changes for table in tables.values())

        size = _size_of_history(request)
        models = {structure: TracedModel(request.model, dict(structure), size) for structure in structures_of(request)}
        context = _observer_context(request, [Program(model) for model in models.values()], inputs)
        observers = tuple(_build_observer(request, given, context) for given in request.observe)
        on_device = tuple(observer.device for observer in observers if isinstance(observer.device, DeviceObserver))
        on_device += tuple(observer.companion for observer in observers if observer.companion)
        recorders = tuple(observer.device for observer in observers if isinstance(observer.device, Recorder))
        events = [next(iter(observer.readings)) for observer in observers if isinstance(observer.device, TimeTo)]
        program = partial(
            Program,
            is_driven=is_driven,
            warns=True,
            # An optimum would seek out the policies whose runs stop on a good value that is counted again and again.
            rejects_held_state=bool(request.optimum),
            is_searched=bool(request.optimum or request.search),
            event_names=tuple(events),
        )
        kernels = {
            structure: trace_kernel(program(model, on_device, recorders), inputs) for structure, model in models.items()
        }
        plan = Plan(request, MappingProxyType(kernels), Readout.from_kernels(observers, kernels.values()), common)
        return _with_derivatives(plan, inputs) if request.derivatives else plan


def make_plan(request: Request) -> Plan:
    """Plan a request. Tracing the model finds its mistakes before anything is compiled or written.

    Unlike `trace_plan`, this lets the kind of sweep finalise the request, and chooses any narrow tile.
    """
    plan = trace_plan(request)
    finalised = plan.kind.finalised_request()
    if (finalised.observe, finalised.derivatives) != (request.observe, request.derivatives):
        plan = trace_plan(finalised)
    return replace(plan, request=finalised, narrow_tile=narrow_tile_for(finalised, plan.kernels.values()))
