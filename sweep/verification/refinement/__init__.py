"""Refinement: running a few cells again in float64, with tighter tolerances and shorter steps.

The reference implementation takes the same leaps and tolerances as the engine, so it cannot show that they suit the
model. A result that moves when they are refined shows that they do not.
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
from sweep.engine.run_ranges import Stretches
from sweep.kernels.elements import element_name
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.request.checked import Request
from sweep.verification.cell_selection import as_assignments, cells_by_structure, values_of_cell

from .comparing import Difference, differences
from .results import Compared, Result
from .settings import Settings, expected_error, in_words, refined, refinements

_MOST_STRUCTURES = 2  # each is compiled twice or more
_CELLS = 16  # of each structure, if the model is deterministic
_RANDOM_CELLS = 4
_MOST_REPLICATES = 256  # with which a bias of half a standard deviation shows
_FEWEST_REPLICATES = 32
_USUAL_WORK = 2**30  # in the units of Plan.work: about a second before refinement
_MOST_WORK = 2**35
_MOST_BYTES = 2**27  # of results
_PERTURBATIONS = 24

_FAILS_WHEN_REFINED = (
    "Some runs finish with your settings and fail with finer ones, so their results may be wrong. Run them with "
    "precision=float64 and, for `rates`, solver={rtol: 1e-9} to see the cause."
)

Results = dict[str, Result]
Moves = list[tuple[str, Difference]]  # each with its result's name


class NotConverged(SweepWarning):
    """A result depends on the precision, the tolerances or the length of the steps."""


@dataclass(frozen=True)
class Refinement:
    summary: str
    warning: str = ""  # if a result moves: which, and the setting that mends it


@dataclass(frozen=True)
class _Sample:
    """The runs that are compared."""

    compared: Compared
    runs: Stretches
    device: jax.Device
    error: float  # the relative error that is expected of the request as it was asked for

    def plan(self, request: Request) -> Plan:
        with warnings.catch_warnings(action="ignore"):  # those about the model have been given
            plan = trace_plan(request)
        if self.runs.runs > _CELLS:
            return plan
        return replace(plan, narrow_tile=1 << (self.runs.runs - 1).bit_length())

    def compute(self, plan: Plan) -> Results:
        with precision_scope(plan.request):
            batch = worker_for(plan, self.device, threading.Event()).compute(self.runs)
        return self.compared.read(plan, batch, len(self.runs.cell), self.error)


def _choose_runs(plan: Plan, trial: np.ndarray | None) -> Stretches | None:
    """None if even the fewest would take too long, or too much memory."""
    most_cells = _RANDOM_CELLS if plan.is_random else _CELLS
    fewest, most = (_FEWEST_REPLICATES, _MOST_REPLICATES) if plan.is_random else (1, 1)
    possible_runs = min(_MOST_WORK // plan.work, _MOST_BYTES // plan.readout.run_bytes)
    if possible_runs < fewest:
        return None
    usual_runs = max(min(_USUAL_WORK // plan.work, possible_runs), fewest)
    by_structure = cells_by_structure(plan, _MOST_STRUCTURES, min(most_cells, usual_runs // fewest))
    cells = np.concatenate(list(by_structure.values()))
    if trial is not None:
        values: np.ndarray | None = np.tile(trial, (len(cells), 1))
    else:
        if plan.request.search:  # even one cell is run at several values
            cells = np.resize(cells, max(len(cells), min(most_cells, usual_runs // fewest)))
        values = plan.kept.trial_values(len(cells))
    return Stretches.of_cells(cells, 0, int(np.clip(usual_runs // len(cells), fewest, most)), values)


def _with_values(plan: Plan, request: Request) -> Plan:
    """The same kernels, for a request that differs only in its parameters' values."""
    automatic = plan.automatic and _with_values(plan.automatic, request)
    return replace(plan, request=request, inputs=common_inputs(request), automatic=automatic)


class _Reference:
    """The results with every setting refined, and what small perturbations make of them."""

    def __init__(self, sample: _Sample, settings: Settings) -> None:
        self._sample = sample
        self._plan = sample.plan(perturbable(refined(sample.compared.request, settings)))
        self.results = sample.compute(self._plan)
        self._perturbed: list[Results] = []

    def _perturbation(self, number: int) -> Results:
        """Computed only when it is needed, which for most requests is never."""
        if number == len(self._perturbed):
            request = perturbed(self._plan.request, self._sample.error, number)
            one_run_a_cell = self._sample.runs._replace(length=np.ones_like(self._sample.runs.length))
            sample = replace(self._sample, runs=one_run_a_cell)
            self._perturbed.append(sample.compute(_with_values(self._plan, request)))
        return self._perturbed[number]

    def moves(self, results: Results) -> Moves:
        """The differences from these results that nothing excuses."""
        moves = []
        for name, result in results.items():
            constant, *random = differences(result, self.results[name])
            for number in range(_PERTURBATIONS):
                if not constant.has_moved.any():
                    break
                constant = constant.allowing_for(self._perturbation(number)[name])
            moves += [(name, difference) for difference in (constant, *random) if difference.has_moved.any()][:1]
        return moves


def _describe(sample: _Sample, name: str, result: Result, difference: Difference) -> str:
    """The greatest move of one result."""
    request = sample.compared.request
    place = np.unravel_index(np.argmax(difference.relative_moves), difference.asked.shape)
    cell, _, *element = map(int, place)
    shape = difference.asked.shape[2:]
    when = ""
    if result.times is not None:
        when = f" at time {result.times[element.pop(0)]:g}"
        shape = shape[1:]
    if result.labels:
        what = f"the share of runs in which {name} is {result.labels[element[-1]]!r}"
    else:
        what = difference.statistic + element_name(request.model, name, shape, tuple(element))
    values = as_assignments(values_of_cell(request, sample.runs.cell[cell], sample.runs.trial[cell]))
    where = f" with {', '.join(values)}" if values else ""
    asked, finer = difference.asked[place], difference.refined[place]
    digits = next(count for count in range(4, 18) if f"{asked:.{count - 1}g}" != f"{finer:.{count - 1}g}")
    return f"For one, {what}{when}{where} goes from {asked:.{digits}g} to {finer:.{digits}g}"


def _remedy(sample: _Sample, reference: _Reference, ways: list[Settings]) -> Settings:
    """The first setting that gives the refined results by itself; or else all of them."""
    *alone, together = ways
    for settings in alone:
        results = sample.compute(sample.plan(refined(sample.compared.request, settings)))
        if _finished_cells(results) >= _finished_cells(reference.results) and not reference.moves(results):
            return settings
    return together


def _finished_cells(results: Results) -> set[int]:
    """The places of the cells in which some run has some result."""
    cells = [np.nonzero(~np.isnan(result.values))[0] for result in results.values()]
    return set(np.unique(np.concatenate(cells)).tolist())


def refine(plan: Plan, device: jax.Device, trial: np.ndarray | None = None) -> Refinement:
    """Compare a few cells with the same under finer settings. A fit's plan needs `trial` values of its parameters."""
    ways = refinements(plan.request)
    if not ways:
        return Refinement("there are no finer settings to try")
    runs = _choose_runs(plan, trial)
    if runs is None:
        return Refinement("the runs are too large to try finer settings")
    sample = _Sample(Compared.of(plan), runs, device, expected_error(plan.request))
    asked = sample.compute(sample.plan(sample.compared.request))
    try:
        reference = _Reference(sample, ways[-1])
    except (SweepError, TypeError) as error:  # as where a model's own code names float32
        return Refinement(f"finer settings could not be tried ({str(error).splitlines()[0].rstrip('.')})")
    with np.errstate(all="ignore"):
        moves = reference.moves(asked)
        if not moves:
            compared = len(_finished_cells(asked) & _finished_cells(reference.results))
            cells = len(runs.cell)
            if compared < cells:
                summary = f"only {compared} of {cells} cell(s) had results to compare with finer settings"
                return Refinement(summary, _FAILS_WHEN_REFINED if compared < len(_finished_cells(asked)) else "")
            return Refinement(f"no change with finer settings, in {cells} cell(s)")
        summary = f"finer settings change {', '.join(name for name, _ in moves)}"
        name, difference = max(moves, key=lambda move: move[1].relative_moves.max())
        example = _describe(sample, name, asked[name], difference)
        remedy = in_words(_remedy(sample, reference, ways))
    warning = f"The numerical error is too large: {summary}. {example}. Give {remedy}, and check again."
    return Refinement(summary, warning)
