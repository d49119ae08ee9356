"""Refinement: running a few cells again in float64, with tighter tolerances and shorter steps.

The reference implementation takes the same leaps and tolerances as the engine, so it cannot show that they suit the
model. A result that changes when they are refined shows that they do not.
"""

import threading
import warnings
from dataclasses import dataclass, replace

import jax
import numpy as np

from sweep.engine.differentiating import worker_for
from sweep.engine.inputs import common_inputs
from sweep.engine.perturbing import perturbable, perturbed
from sweep.engine.plan import Plan, precision_scope, trace_plan
from sweep.engine.run_ranges import RunRanges
from sweep.kernels.elements import element_name
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.request.checked import Request
from sweep.verification.cell_selection import cell_parameters, cells_by_structure, format_assignments

from .comparing import StatisticChange, differences
from .results import ComparedResult, ResultReader
from .settings import Settings, apply_settings, expected_error, format_settings, refinements

_MAX_STRUCTURES = 2  # each is compiled twice or more
_CELLS = 16  # cells of each structure, if the model is deterministic
_RANDOM_CELLS = 4  # the same, if it is stochastic
_MAX_REPLICATES = 256  # enough to detect a bias of half a standard deviation
_MIN_REPLICATES = 32
_USUAL_WORK = 2**30  # in the units of Plan.work: about a second before refinement
_MAX_WORK = 2**35
_MAX_BYTES = 2**27  # of results
_PERTURBATIONS = 24

_FAILS_WHEN_REFINED = (
    "Some runs finish with your settings and fail with finer ones, so their results may be wrong. Run them with "
    "precision=float64 and, for `rates`, solver={rtol: 1e-9} to see the cause."
)

Results = dict[str, ComparedResult]
Changes = list[tuple[str, StatisticChange]]  # each difference that is too large, with its result's name


class NotConverged(SweepWarning):
    """A result depends on the precision, the tolerances or the length of the steps."""


@dataclass(frozen=True)
class Refinement:
    """The outcome of the comparison with finer settings, as text for the user."""

    summary: str
    warning: str = ""  # if a result changes: which one, and the setting that corrects it


@dataclass(frozen=True)
class _Sample:
    """The runs that are compared, and the means to compute their results under any settings."""

    reader: ResultReader
    runs: RunRanges
    device: jax.Device
    error: float  # the relative error that is expected of the request as it was asked for

    def plan(self, request: Request) -> Plan:
        """Plan a request for these runs, with a narrow tile if they are few."""
        with warnings.catch_warnings(action="ignore"):  # the user has had the warnings about this model
            plan = trace_plan(request)
        if self.runs.run_count > _CELLS:
            return plan
        return replace(plan, narrow_tile=1 << (self.runs.run_count - 1).bit_length())

    def compute(self, plan: Plan) -> Results:
        """Compute these runs under `plan`, and return their results by name."""
        with precision_scope(plan.request):
            batch = worker_for(plan, self.device, threading.Event()).compute(self.runs)
        return self.reader.read(plan, batch, len(self.runs.cell), self.error)


def _choose_runs(plan: Plan, trial: np.ndarray | None) -> RunRanges | None:
    """Choose the cells and replicates to compare. Returns None if even the minimum needs too much time or memory."""
    max_cells = _RANDOM_CELLS if plan.is_random else _CELLS
    min_replicates, max_replicates = (_MIN_REPLICATES, _MAX_REPLICATES) if plan.is_random else (1, 1)
    possible_runs = min(_MAX_WORK // plan.work, _MAX_BYTES // plan.readout.run_bytes)
    if possible_runs < min_replicates:
        return None
    usual_runs = max(min(_USUAL_WORK // plan.work, possible_runs), min_replicates)
    by_structure = cells_by_structure(plan, _MAX_STRUCTURES, min(max_cells, usual_runs // min_replicates))
    cells = np.concatenate(list(by_structure.values()))
    if trial is not None:
        values: np.ndarray | None = np.tile(trial, (len(cells), 1))
    else:
        if plan.request.search_axes:  # even one cell is run at several values
            cells = np.resize(cells, max(len(cells), min(max_cells, usual_runs // min_replicates)))
        values = plan.kind.trial_values(len(cells))
    return RunRanges.from_cells(
        cells, 0, int(np.clip(usual_runs // len(cells), min_replicates, max_replicates)), values
    )


def _reuse_kernels(plan: Plan, request: Request) -> Plan:
    """Return a plan that reuses these kernels, for a request that differs only in its parameters' values."""
    automatic = plan.autodiff_plan and _reuse_kernels(plan.autodiff_plan, request)
    return replace(plan, request=request, inputs=common_inputs(request), autodiff_plan=automatic)


class _RefinedResults:
    """The results with every setting refined, and their sensitivity to small perturbations."""

    def __init__(self, sample: _Sample, settings: Settings) -> None:
        self._sample = sample
        self._plan = sample.plan(perturbable(apply_settings(sample.reader.request, settings)))
        self.results = sample.compute(self._plan)
        self._perturbed: list[Results] = []

    def _perturbed_results(self, number: int) -> Results:
        """Return the refined results under perturbation `number`, computed lazily as few requests need any.

        They have one run for each cell, and must first be asked for in order of `number`.
        """
        if number == len(self._perturbed):
            request = perturbed(self._plan.request, self._sample.error, number)
            one_run_a_cell = self._sample.runs._replace(length=np.ones_like(self._sample.runs.length))
            sample = replace(self._sample, runs=one_run_a_cell)
            self._perturbed.append(sample.compute(_reuse_kernels(self._plan, request)))
        return self._perturbed[number]

    def changes(self, results: Results) -> Changes:
        """List the differences from `results` that tolerance, sampling error and ill-conditioning do not explain.

        Each result gives at most one.
        """
        changes = []
        for name, result in results.items():
            constant, *random = differences(result, self.results[name])
            for number in range(_PERTURBATIONS):
                if not constant.has_moved.any():
                    break
                constant = constant.widened_for(self._perturbed_results(number)[name])
            changes += [(name, difference) for difference in (constant, *random) if difference.has_moved.any()][:1]
        return changes


def _describe_change(sample: _Sample, name: str, result: ComparedResult, difference: StatisticChange) -> str:
    """Describe the largest relative change in one result, as a sentence for the warning."""
    request = sample.reader.request
    index = np.unravel_index(np.argmax(difference.relative_changes), difference.original.shape)
    cell, _, *element = map(int, index)
    shape = difference.original.shape[2:]
    when = ""
    if result.times is not None:
        when = f" at time {result.times[element.pop(0)]:g}"
        shape = shape[1:]
    if result.labels:
        what = f"the fraction of runs in which {name} is {result.labels[element[-1]]!r}"
    else:
        what = difference.statistic + element_name(request.model, name, shape, tuple(element))
    values = format_assignments(cell_parameters(request, sample.runs.cell[cell], sample.runs.trial[cell]))
    where = f" with {', '.join(values)}" if values else ""
    original, finer = difference.original[index], difference.refined[index]
    digits = next(count for count in range(4, 18) if f"{original:.{count - 1}g}" != f"{finer:.{count - 1}g}")
    return f"For one, {what}{when}{where} goes from {original:.{digits}g} to {finer:.{digits}g}"


def _find_remedy(sample: _Sample, finest: _RefinedResults, candidates: list[Settings]) -> Settings:
    """Return the first of the `candidates` that alone gives the refined results, or else all of them together."""
    *singles, together = candidates
    for settings in singles:
        results = sample.compute(sample.plan(apply_settings(sample.reader.request, settings)))
        if _finished_cells(results) >= _finished_cells(finest.results) and not finest.changes(results):
            return settings
    return together


def _finished_cells(results: Results) -> set[int]:
    """Return the indices of the cells in which some run has some result."""
    cells = [np.nonzero(~np.isnan(result.values))[0] for result in results.values()]
    return set(np.unique(np.concatenate(cells)).tolist())


def refine(plan: Plan, device: jax.Device, trial: np.ndarray | None = None) -> Refinement:
    """Compare a few cells with the same under finer settings. A fit's plan needs `trial` values of its parameters."""
    candidates = refinements(plan.request)
    if not candidates:
        return Refinement("there are no finer settings to try")
    runs = _choose_runs(plan, trial)
    if runs is None:
        return Refinement("the runs are too large to try finer settings")
    sample = _Sample(ResultReader.from_plan(plan), runs, device, expected_error(plan.request))
    original = sample.compute(sample.plan(sample.reader.request))
    try:
        finest = _RefinedResults(sample, candidates[-1])
    except (SweepError, TypeError) as error:  # as where a model's own code names float32
        return Refinement(f"finer settings could not be tried ({str(error).splitlines()[0].rstrip('.')})")
    with np.errstate(all="ignore"):
        changes = finest.changes(original)
        if not changes:
            compared = len(_finished_cells(original) & _finished_cells(finest.results))
            cells = len(runs.cell)
            if compared < cells:
                summary = f"only {compared} of {cells} cell(s) had results to compare with finer settings"
                return Refinement(summary, _FAILS_WHEN_REFINED if compared < len(_finished_cells(original)) else "")
            return Refinement(f"no change with finer settings, in {cells} cell(s)")
        summary = f"finer settings change {', '.join(name for name, _ in changes)}"
        name, difference = max(changes, key=lambda change: change[1].relative_changes.max())
        example = _describe_change(sample, name, original[name], difference)
        remedy = format_settings(_find_remedy(sample, finest, candidates))
    warning = f"The numerical error is too large: {summary}. {example}. Give {remedy}, and check again."
    return Refinement(summary, warning)
