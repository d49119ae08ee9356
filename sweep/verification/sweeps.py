"""Choosing the runs and steps of a sweep to check, and checking them."""

import contextlib
import math
import threading
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sweep.engine.devices import Devices, on_the_cpu
from sweep.engine.kernel import Structure
from sweep.engine.plan import Plan, precision_scope, trace_plan
from sweep.engine.run_ranges import Stretches
from sweep.engine.worker import Worker
from sweep.kernels.runtime.loop import SHOWN_RUNS
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.stepping.program import Carry
from sweep.kernels.runtime.trees import Tree
from sweep.reference.filter import log_likelihood
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import Rounding
from sweep.reference.run import PlainRun, key_of
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import OBSERVER

from .agreement import first_difference
from .cell_selection import as_assignments, cells_by_structure, values_of_cell
from .partition import PARTITION_STEPS
from .refinement import NotConverged, refine
from .refinement.results import observer_name
from .steps import RunCheck, first_step_seen

_MOST_STRUCTURES = 4
_FIRST_STEPS = 200  # that are checked in a row
_FIRST_FLOWS = 24  # the same with `rates`, since SciPy takes far longer over each
_FIRST_DELAYED = 64  # with `delays`, for which there are no later spells
_LATER_SPELLS = 4  # spread up to the last step
_SPELL = 3  # steps in each
_BUDGET = 2**32  # bytes of state times steps, for each of those two; a few seconds
_PARTICLES = 16  # in a small filter
_CENSUSES = 12
_SERIES = 2


@dataclass
class Coverage:
    """How much was compared, and found to agree."""

    runs: int = 0
    steps: int = 0
    filters: int = 0
    unsolved: int = 0  # runs that the plain path gave up on
    unchecked: list[str] = field(default_factory=list)  # observers whose results the plain path did not work out
    skipped: set[str] = field(default_factory=set)  # observers with steps that could not be compared
    refinement: str = ""

    def __str__(self) -> str:
        said = f"no difference from a plain run, in {self.runs} run(s) and {self.steps:,} steps in all"
        if self.filters:
            said += f", or in {self.filters} filter(s) of up to {_PARTICLES} particles"
        if self.unsolved:
            said += f"; a plain run could not follow {self.unsolved} of the runs to the end"
        if self.skipped:
            said += f"; not compared after its values ceased to be finite: {', '.join(sorted(self.skipped))}"
        if self.unchecked:
            said += f"; not compared with a plain run: {', '.join(self.unchecked)}"
        return f"{said}; {self.refinement}" if self.refinement else said


def _choose_runs(plan: Plan, trial: np.ndarray | None) -> list[tuple[Structure, Stretches]]:
    """A few runs for each of a few structures, from cells that are spread over the design."""
    request = plan.request
    chosen = []
    for structure, cells in cells_by_structure(plan, _MOST_STRUCTURES, SHOWN_RUNS).items():
        count = SHOWN_RUNS if request.searched else min(SHOWN_RUNS, len(cells) * (request.replicates or 1))
        replicates = np.linspace(0, (request.replicates or 1) - 1, count).round().astype(int)
        values = plan.kept.trial_values(count) if trial is None else np.tile(trial, (count, 1))
        chosen.append((structure, Stretches.of_cells(np.resize(cells, count), replicates, 1, values)))
    return chosen


def _plain_runs(request: Request, runs: Stretches, compiled: dict[Any, Any]) -> list[tuple[PlainRun, str]]:
    """The same runs in the reference implementation, each with a description."""
    found = []
    for cell, replicate, _, trial in zip(*runs, strict=True):
        own = values_of_cell(request, cell, trial)
        label = ", ".join([*as_assignments(own), f"replicate {replicate}"])
        own = {name: request.tables[name][value] if name in request.tables else value for name, value in own.items()}
        key = key_of(request.seed, int(request.design.streams(np.array([cell]))[0]), int(replicate))
        found.append((PlainRun(request.model, request.params | own, key, compiled=compiled), f"the run with {label}"))
    return found


def _spells(plan: Plan, structure: Structure, tile: int) -> list[range]:
    """The steps to check. To show step t, the kernel takes t steps of a whole tile, so late ones are dear."""
    kernel = plan.kernels[structure]
    steps = plan.request.steps
    dynamics = kernel.program.dynamics
    affordable = _BUDGET // (tile * max(kernel.state_bytes, 4) * max(dynamics.copies_of_state, dynamics.work))
    usual = _FIRST_FLOWS if dynamics.is_continuous else _FIRST_STEPS
    if dynamics.remembers_the_past:  # the plain path knows no past but that of its own steps
        return [range(min(steps, _FIRST_DELAYED, max(math.isqrt(2 * affordable), 8)) + 1)]
    first = min(steps, usual, max(math.isqrt(2 * affordable), 8))
    last = min(steps, affordable // (_LATER_SPELLS * _SPELL))
    starts = set(np.linspace(first, last - _SPELL, _LATER_SPELLS + 1)[1:].astype(int).tolist())
    starts |= {first_step_seen(observer) or 0 for observer in kernel.program.reducers}
    later = [range(start, min(start + _SPELL, steps) + 1) for start in sorted(starts) if first < start <= last]
    return [range(first + 1), *later]


def _of_run(tree: Tree, run: int) -> Tree:
    return jax.tree.map(lambda array: array[run], tree)


def _check_spell(check: RunCheck, carries: dict[int, Carry], ended: Tree, coverage: Coverage) -> None:
    spell = range(min(carries), max(carries) + 1)
    if spell.start == 0:
        check.step(None, carries[0], 0)
    elif carries[spell.start].status != Status.unfinished:
        return
    reached = spell.start
    while reached + 1 in spell and carries[reached].status == Status.unfinished:
        reached += 1
        check.step(carries[reached - 1], carries[reached], reached)
        coverage.steps += 1
    check.results({t: carries[t] for t in spell if t <= reached}, ended, spell)


def _check_steps(plan: Plan, device: jax.Device, trial: np.ndarray | None, coverage: Coverage) -> list[str]:
    """Returns the names of the observers that were compared in no run."""
    worker = Worker(plan, device, threading.Event())
    compiled: dict[Any, Any] = {}
    checked = []
    skipped = []
    for structure, runs in _choose_runs(plan, trial):
        tile = worker.sizes[structure].tile
        runs = runs.where(slice(tile))
        checks = [
            RunCheck(run, plan.kernels[structure], label) for run, label in _plain_runs(plan.request, runs, compiled)
        ]
        unsolved = set()
        for spell in _spells(plan, structure, tile):
            shown = worker.show(structure, runs, spell)
            ended = jax.tree.map(np.array, worker.to_the_end(structure, runs, spell[-1]))
            for number, check in enumerate(checks):
                try:
                    _check_spell(check, _of_run(shown, number), _of_run(ended, number), coverage)
                except Unsolved:
                    unsolved.add(number)
        coverage.runs += len(checks)
        coverage.unsolved += len(unsolved)
        checked += [observer for check in checks for observer in check.checked]
        skipped += [observer for check in checks for observer in check.skipped]
    observers = list(zip(plan.request.observe, plan.readout.observers, strict=True))
    coverage.skipped |= {observer_name(given) for given, observer in observers if observer.device in skipped}
    return [observer_name(given) for given, observer in observers if observer.device not in checked]


def _with_a_small_filter(request: Request) -> Request:
    """A plain filter is slow. And among many particles, rounding is sure to tip some resampling."""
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
    return replace(request, filtering=filtering, observe=[{OBSERVER: options}], steps=0, quantiles=None, target=None)


def _plain_filter(run: PlainRun, request: Request, rounding: Rounding) -> dict[str, float]:
    assert request.filtering
    return {OBSERVER: log_likelihood(replace(run, rounding=rounding), request.filtering)}


def _check_filters(request: Request, device: jax.Device, trial: np.ndarray | None, coverage: Coverage) -> None:
    plan = trace_plan(_with_a_small_filter(request))
    worker = Worker(plan, device, threading.Event())
    compiled: dict[Any, Any] = {}
    for structure, runs in _choose_runs(plan, trial):
        runs = runs.where(slice(2))
        ended = worker.to_the_end(structure, runs, 0)
        for number, (run, label) in enumerate(_plain_runs(plan.request, runs, compiled)):
            if status_of(ended.status[number]) != Status.ok:
                continue
            kernel = {OBSERVER: ended.results[0]["value"][number]}
            with contextlib.suppress(Unsolved):
                if difference := first_difference(request.model, kernel, partial(_plain_filter, run, plan.request)):
                    raise difference.as_error(f"in a small filter of {label}")
                coverage.filters += 1


def _without_its_filter(request: Request) -> Plan:
    """The model by itself, over the steps of the data."""
    assert request.filtering
    others = [given for given in request.observe if not (isinstance(given, dict) and OBSERVER in given)]
    steps = request.steps if others else request.filtering.counts.steps
    alone = replace(request, filtering=None, observe=others or ["final"], steps=steps, quantiles=None, target=None)
    return trace_plan(alone)


def _short_partitions(plan: Plan) -> Plan | None:
    """Any partitions by themselves, over few enough steps for the plain path."""
    request = plan.request
    partitions = [
        {"invasion": given["invasion"] | {"start": PARTITION_STEPS // 4}}
        for given, observer in zip(request.observe, plan.readout.observers, strict=True)
        if isinstance(observer.device, Partition)
    ]
    if not partitions or request.steps <= PARTITION_STEPS:
        return None
    return trace_plan(replace(request, observe=partitions, steps=PARTITION_STEPS, derivatives=None, filtering=None))


def compare_with_plain_runs(plan: Plan, devices: Devices, trial: np.ndarray | None = None) -> Coverage:
    """Raise `Mismatch` if some of a plan's runs are not those of the plain path."""
    coverage = Coverage()
    request = plan.request
    device = devices.threads[0]
    with precision_scope(request), on_the_cpu():
        unchecked = _check_steps(_without_its_filter(request) if request.filtering else plan, device, trial, coverage)
        if short := _short_partitions(plan):
            for _ in short.request.observe:
                unchecked.remove("invasion")
            unchecked += _check_steps(short, device, trial, coverage)
        if request.filtering:
            _check_filters(request, device, trial, coverage)
            unchecked += [] if coverage.filters else [OBSERVER]
    coverage.unchecked = [*dict.fromkeys(unchecked), *(["derivatives"] if request.derivatives else [])]
    return coverage


def verify(plan: Plan, devices: Devices, trial: np.ndarray | None = None) -> Coverage:
    """Compare a few runs with the plain path, and then with finer settings. A result that those move gets a warning.

    A fit's plan needs `trial` values of its free parameters.
    """
    coverage = compare_with_plain_runs(plan, devices, trial)
    with on_the_cpu():
        alone = _without_its_filter(plan.request) if plan.request.filtering else plan
        refinement = refine(alone, devices.threads[0], trial)
    if refinement.warning:
        warnings.warn(refinement.warning, NotConverged, stacklevel=5)  # at the line that called `run`
    return replace(coverage, refinement=refinement.summary)
