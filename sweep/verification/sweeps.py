"""Choosing the runs and steps of a sweep to check, and checking them."""

import contextlib
import math
import threading
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np

from sweep.engine.devices import Devices, on_the_cpu
from sweep.engine.kernel import Structure, count_bytes
from sweep.engine.plan import Plan, precision_scope, trace_plan
from sweep.engine.run_ranges import RunRanges
from sweep.engine.worker import Worker
from sweep.kernels.model import State
from sweep.kernels.runtime.loop import SHOWN_RUNS
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.stepping.program import Carry
from sweep.kernels.runtime.trees import Tree
from sweep.reference.filter import log_likelihood
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import Rounding
from sweep.reference.run import CompileCache, ReferenceRun, run_key
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import FILTER_OBSERVER

from .agreement import first_difference
from .cell_selection import cell_parameters, cells_by_structure, format_assignments
from .partition import PARTITION_STEPS
from .refinement import NotConverged, refine
from .refinement.results import observer_name
from .steps import RunCheck, first_observed_step

_MAX_STRUCTURES = 4
_FIRST_STEPS = 200  # consecutive steps that are checked from the start
_FIRST_CONTINUOUS_STEPS = 24  # the same in continuous time, since SciPy takes far longer over each step
_FIRST_DELAYED_STEPS = 64  # the same with `delays`, for which no later windows are checked
_LATER_WINDOWS = 4  # short ranges of steps, spread up to the last step
_WINDOW_STEPS = 3  # steps in each later window
_BUDGET = 2**32  # bytes of state × steps, for the first window and again for the later ones: a few seconds
_RECORDS_BUDGET = 2**26  # bytes of a run's records for statistics × steps, since each step shown comes with them
_PARTICLES = 16  # this and the next two are the size of the small filter that is checked
_CENSUSES = 12
_SERIES = 2


@dataclass
class VerificationReport:
    """A tally of what was compared and found to agree. Its string is the report that the user sees."""

    runs: int = 0
    steps: int = 0
    filters: int = 0
    unsolved: int = 0  # runs that the reference implementation gave up on
    unchecked: list[str] = field(default_factory=list)  # observers that were compared in no run
    skipped: set[str] = field(default_factory=set)  # observers with steps that could not be compared
    refinement: str = ""  # the summary of the comparison with finer settings

    def __str__(self) -> str:
        text = "no difference from the reference implementation, "
        text += f"in {self.runs} run(s) and {self.steps:,} steps in all"
        if self.filters:
            text += f", or in {self.filters} filter(s) of up to {_PARTICLES} particles"
        if self.unsolved:
            text += f"; the reference implementation could not follow {self.unsolved} of the runs to the end"
        if self.skipped:
            text += f"; not compared after its values ceased to be finite: {', '.join(sorted(self.skipped))}"
        if self.unchecked:
            text += f"; not compared with the reference implementation: {', '.join(self.unchecked)}"
        return f"{text}; {self.refinement}" if self.refinement else text


def _choose_runs(plan: Plan, trial: np.ndarray | None) -> list[tuple[Structure, RunRanges]]:
    """Choose a few runs for each of a few structures, from cells that are spread over the design."""
    request = plan.request
    chosen = []
    for structure, cells in cells_by_structure(plan, _MAX_STRUCTURES, SHOWN_RUNS).items():
        count = SHOWN_RUNS if request.searched else min(SHOWN_RUNS, len(cells) * (request.replicates or 1))
        replicates = np.linspace(0, (request.replicates or 1) - 1, count).round().astype(int)
        values = plan.kind.trial_values(count) if trial is None else np.tile(trial, (count, 1))
        chosen.append((structure, RunRanges.from_cells(np.resize(cells, count), replicates, 1, values)))
    return chosen


def _reference_runs(request: Request, runs: RunRanges, compiled: CompileCache) -> list[tuple[ReferenceRun, str]]:
    """Build the reference run for each of the engine's `runs`, with a description for messages."""
    references = []
    for cell, replicate, _, trial in zip(*runs, strict=True):
        values = cell_parameters(request, cell, trial)
        label = ", ".join([*format_assignments(values), f"replicate {replicate}"])
        values = {
            name: request.tables[name][value] if name in request.tables else value for name, value in values.items()
        }
        key = run_key(request.seed, int(request.design.streams(np.array([cell]))[0]), int(replicate))
        references.append(
            (ReferenceRun(request.model, request.params | values, key, compiled=compiled), f"the run with {label}")
        )
    return references


def _choose_windows(plan: Plan, structure: Structure, tile: int) -> list[range]:
    """Choose the windows of consecutive steps to check.

    To show step t, the kernel takes t steps of a whole tile, so late steps are costly.
    """
    kernel = plan.kernels[structure]
    steps = plan.request.steps
    dynamics = kernel.program.dynamics
    affordable = _BUDGET // (tile * max(kernel.state_bytes, 4) * max(dynamics.copies_of_state, dynamics.work))
    max_first_steps = _FIRST_CONTINUOUS_STEPS if dynamics.is_continuous else _FIRST_STEPS
    affordable_first = max(
        min(math.isqrt(2 * affordable), _RECORDS_BUDGET // (count_bytes(kernel.carry.records) or 1)), 8
    )
    if dynamics.remembers_the_past:  # the reference implementation has no past but that of its own steps
        return [range(min(steps, _FIRST_DELAYED_STEPS, affordable_first) + 1)]
    first = min(steps, max_first_steps, affordable_first)
    last = min(steps, affordable // (_LATER_WINDOWS * _WINDOW_STEPS))
    starts = set(np.linspace(first, last - _WINDOW_STEPS, _LATER_WINDOWS + 1)[1:].astype(int).tolist())
    starts |= {first_observed_step(observer) or 0 for observer in kernel.program.reducers}
    later = [range(start, min(start + _WINDOW_STEPS, steps) + 1) for start in sorted(starts) if first < start <= last]
    return [range(first + 1), *later]


def _select_run(tree: Tree, run: int) -> Tree:
    """Select one run from a pytree whose arrays have the runs along the first axis."""
    return jax.tree.map(lambda array: array[run], tree)


def _check_window(check: RunCheck, carries: dict[int, Carry], ended: Tree, report: VerificationReport) -> None:
    """Check each step of one window of a run, and then the results of the run that `ended` with that window.

    Nothing is checked if the run had ended before a later window began.
    """
    window = range(min(carries), max(carries) + 1)
    if window.start == 0:
        check.check_step(None, carries[0], 0)
    elif carries[window.start].status != Status.unfinished:
        return
    reached = window.start
    while reached + 1 in window and carries[reached].status == Status.unfinished:
        reached += 1
        check.check_step(carries[reached - 1], carries[reached], reached)
        report.steps += 1
    check.check_results({t: carries[t] for t in window if t <= reached}, ended, window)


def _check_statistics(
    worker: Worker, structure: Structure, runs: RunRanges, checks: list[RunCheck], states: dict[int, State]
) -> None:
    """Take some runs to their end, and check their statistics. `states` are theirs at the steps that were checked."""
    steps = worker.plan.request.steps
    last = worker.carries_after(structure, runs, range(steps, steps + 1))[steps]
    ended = jax.tree.map(np.array, worker.run_batch(structure, runs, steps))
    for number, check in enumerate(checks):
        check.check_statistics(*_select_run((states, last, ended), number))


def _check_steps(plan: Plan, device: jax.Device, trial: np.ndarray | None, report: VerificationReport) -> list[str]:
    """Check a few runs step by step, adding to `report`. Returns the names of observers that no run compared."""
    worker = Worker(plan, device, threading.Event())
    compiled: CompileCache = {}
    checked = []
    skipped = []
    for structure, runs in _choose_runs(plan, trial):
        tile = worker.sizes[structure].tile
        runs = runs.where(slice(tile))
        checks = [
            RunCheck(run, plan.kernels[structure], label)
            for run, label in _reference_runs(plan.request, runs, compiled)
        ]
        unsolved = set()
        states: dict[int, State] = {}
        for window in _choose_windows(plan, structure, tile):
            shown = worker.carries_after(structure, runs, window)
            states |= {t: carry.state for t, carry in shown.items()}
            ended = jax.tree.map(np.array, worker.run_batch(structure, runs, window[-1]))
            for number, check in enumerate(checks):
                try:
                    _check_window(check, _select_run(shown, number), _select_run(ended, number), report)
                except Unsolved:
                    unsolved.add(number)
        if plan.kernels[structure].program.statistics:
            _check_statistics(worker, structure, runs, checks, states)
        report.runs += len(checks)
        report.unsolved += len(unsolved)
        checked += [observer for check in checks for observer in check.checked]
        skipped += [observer for check in checks for observer in check.skipped]
    observers = list(zip(plan.request.observe, plan.readout.observers, strict=True))
    report.skipped |= {observer_name(spec) for spec, observer in observers if observer.device in skipped}
    return [observer_name(spec) for spec, observer in observers if observer.device not in checked]


def _shrink_filter(request: Request) -> Request:
    """Return the request with its filter cut to a few particles, censuses and series.

    The reference filter is slow. And among many particles, rounding is sure to change some resampling.
    """
    filtering = request.filtering
    assert filtering
    counts = filtering.counts
    counts = counts._replace(
        values=counts.values[:_SERIES, :_CENSUSES],
        inputs={name: rows[:_SERIES] for name, rows in counts.inputs.items()},
        series=counts.series[:_SERIES],
        times=counts.times[:_CENSUSES],
    )
    options = filtering.options | {"particles": min(filtering.options["particles"], _PARTICLES)}
    filtering = filtering._replace(options=options, counts=counts)
    return replace(
        request, filtering=filtering, observe=[{FILTER_OBSERVER: options}], steps=0, quantiles=None, target=None
    )


def _reference_filter(run: ReferenceRun, request: Request, rounding: Rounding) -> dict[str, float]:
    """Return the reference filter's log-likelihood in one rounding trial, keyed by the observer's name."""
    assert request.filtering
    return {FILTER_OBSERVER: log_likelihood(replace(run, rounding=rounding), request.filtering)}


def _check_filters(request: Request, device: jax.Device, trial: np.ndarray | None, report: VerificationReport) -> None:
    """Compare the log-likelihoods of a few small filters with the reference filter's, adding to `report`."""
    plan = trace_plan(_shrink_filter(request))
    worker = Worker(plan, device, threading.Event())
    compiled: CompileCache = {}
    for structure, runs in _choose_runs(plan, trial):
        runs = runs.where(slice(2))
        ended = worker.run_batch(structure, runs, 0)
        for number, (run, label) in enumerate(_reference_runs(plan.request, runs, compiled)):
            if status_of(ended.status[number]) != Status.ok:
                continue
            kernel = {FILTER_OBSERVER: ended.results[0]["value"][number]}
            with contextlib.suppress(Unsolved):
                if difference := first_difference(request.model, kernel, partial(_reference_filter, run, plan.request)):
                    raise difference.as_error(f"in a small filter of {label}")
                report.filters += 1


def _plan_without_filter(request: Request) -> Plan:
    """Plan the model without its filter: with its other observers, or else with `final` over the steps of the data."""
    assert request.filtering
    others = [spec for spec in request.observe if not (isinstance(spec, dict) and FILTER_OBSERVER in spec)]
    steps = request.steps if others else request.filtering.counts.steps
    unfiltered = replace(request, filtering=None, observe=others or ["final"], steps=steps, quantiles=None, target=None)
    return trace_plan(unfiltered)


def _plan_short_partitions(plan: Plan) -> Plan | None:
    """Plan the request's partitions alone, over few enough steps for the reference implementation.

    Returns None if there are none, or if the request is already that short.
    """
    request = plan.request
    partitions = [
        {"invasion": spec["invasion"] | {"start": PARTITION_STEPS // 4, "end": PARTITION_STEPS}}
        for spec, observer in zip(request.observe, plan.readout.observers, strict=True)
        if isinstance(observer.device, Partition)
    ]
    if not partitions or request.steps <= PARTITION_STEPS:
        return None
    return trace_plan(replace(request, observe=partitions, steps=PARTITION_STEPS, derivatives=None, filtering=None))


def compare_with_reference(plan: Plan, devices: Devices, trial: np.ndarray | None = None) -> VerificationReport:
    """Compare a few of a plan's runs with the reference implementation, and raise `Mismatch` if they differ."""
    report = VerificationReport()
    request = plan.request
    device = devices.threads[0]
    with precision_scope(request), on_the_cpu():
        unchecked = _check_steps(_plan_without_filter(request) if request.filtering else plan, device, trial, report)
        if short := _plan_short_partitions(plan):
            for _ in short.request.observe:
                unchecked.remove("invasion")
            unchecked += _check_steps(short, device, trial, report)
        if request.filtering:
            if not request.filtering.statistics:
                _check_filters(request, device, trial, report)
            unchecked += [] if report.filters else [FILTER_OBSERVER]
    report.unchecked = [*dict.fromkeys(unchecked), *(["derivatives"] if request.derivatives else [])]
    return report


def verify(plan: Plan, devices: Devices, trial: np.ndarray | None = None) -> VerificationReport:
    """Compare a few runs with the reference implementation, and then with finer settings.

    A difference from the reference raises `Mismatch`, and a result that finer settings change gives the warning
    `NotConverged`. A fit's plan needs `trial` values of its free parameters.
    """
    report = compare_with_reference(plan, devices, trial)
    with on_the_cpu():
        unfiltered = _plan_without_filter(plan.request) if plan.request.filtering else plan
        refinement = refine(unfiltered, devices.threads[0], trial)
    if refinement.warning:
        warnings.warn(refinement.warning, NotConverged, stacklevel=5)  # at the line that called `run`
    return replace(report, refinement=refinement.summary)
