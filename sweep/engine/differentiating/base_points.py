"""The points at which some runs' derivatives are taken: their parameters' values, and their results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sweep.engine.derivatives import PlannedDerivatives
from sweep.engine.inputs import blank_nudges, varying_values
from sweep.engine.plan import Plan
from sweep.engine.run_ranges import Stretches
from sweep.kernels.elements import locate_param
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, SeriesTable
from sweep.request.observers.equilibria import DIM as EQUILIBRIUM
from sweep.request.options.derivatives import AskedDerivatives

_ULPS = 64  # by which rounding may move a result
_SOLVERS_ERROR = 10  # times rtol, likewise
RESOLVED = 4  # times those errors: a smaller change says little of a slope

Rerun = Callable[[Stretches, ParamPerturbation], np.ndarray]  # gives the results, with the axes (run, number)


def _extremes(table: SeriesTable) -> np.ndarray:
    """The least and greatest value over time, with the axes (2, case, ...)."""
    is_a_row = np.arange(table.values.shape[1]) < table.length[:, None]
    is_a_row = is_a_row.reshape(*is_a_row.shape, *[1] * (table.values.ndim - 2))
    least = table.values.min(1, where=is_a_row, initial=np.inf)
    return np.array([least, table.values.max(1, where=is_a_row, initial=-np.inf)])


def _ranges(plan: Plan, runs: Stretches) -> np.ndarray:
    """The same for each element in derivatives.to, with the axes (2, stretch, element)."""
    request = plan.request
    assert request.derivatives
    model = request.model
    elements = request.derivatives.elements.values()
    count = len(runs.cell)
    whole: dict[str, Any] = {
        name: np.zeros((2, count, *model.params[name].shape)) for name in {name for name, _ in elements}
    }
    given = plan.inputs.shared | varying_values(request, runs.cell, runs.trial)
    tables = plan.inputs.tables
    for key in sorted({*given, *tables}):  # so a whole array comes before its elements
        name, at = locate_param(model, key)
        if name in whole:
            values = _extremes(tables[key])[:, np.atleast_1d(given.get(key, 0))] if key in tables else given[key]
            whole[name][:, :, *at] = values
    return np.stack([whole[name][:, :, *at] for name, at in elements], -1)


@dataclass(frozen=True)
class Points:
    """The arrays have the runs along their first axis."""

    plan: Plan
    runs: Stretches
    results: np.ndarray  # those that are differentiated, as one row of numbers
    least: np.ndarray  # of each element in derivatives.to, over time
    greatest: np.ndarray

    @classmethod
    def of(cls, plan: Plan, runs: Stretches, results: np.ndarray) -> "Points":
        return cls(plan, runs, results, *np.repeat(_ranges(plan, runs), runs.length, axis=1))

    @property
    def planned(self) -> PlannedDerivatives:
        assert self.plan.readout.derivatives
        return self.plan.readout.derivatives

    @property
    def asked(self) -> AskedDerivatives:
        assert self.plan.request.derivatives
        return self.plan.request.derivatives

    @cached_property
    def cells(self) -> np.ndarray:
        """For each run, a number from 0 that it shares with its replicates."""
        runs = self.runs
        _, cells = np.unique(np.column_stack([runs.cell, runs.trial]), return_inverse=True, axis=0)
        return np.repeat(cells, runs.length)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.maximum(abs(self.least), abs(self.greatest))

    @cached_property
    def elements(self) -> np.ndarray:
        """For each direction, the place of the element that it changes."""
        directions = self.planned.directions
        places = {direction[:2]: place for place, direction in enumerate(directions) if not direction.is_relative}
        return np.array([places[direction[:2]] for direction in directions])

    @property
    def series(self) -> np.ndarray:
        """The places of the elements that change with time."""
        return self.elements[len(self.planned.labels) :]

    @cached_property
    def is_of_an_equilibrium(self) -> np.ndarray:
        """For each number in the results."""
        columns = [result.column for result in self.planned.results]
        return np.repeat([EQUILIBRIUM in own.dims for own in columns], [own.values.size for own in columns])

    def guessed_scale(self, place: int) -> float:
        """The scale of an element that is 0, where the runs show none: its default, or else 1."""
        name, position, _ = self.planned.directions[place]
        return abs(np.ravel(self.plan.request.model.params[name].default)[position]) or 1.0

    @property
    def _relative_error(self) -> float:
        request = self.plan.request
        return max(_ULPS * np.finfo(request.precision).eps, _SOLVERS_ERROR * request.model.solver.get("rtol", 0))

    @cached_property
    def result_sizes(self) -> np.ndarray:
        """For each number, the greatest in its result. A rate is the log of a factor, and has that factor's error."""
        sizes = np.zeros_like(self.results)
        for result in self.planned.results:
            least = 1 / self.plan.request.model.dt if result.is_a_rate else 0
            own = abs(self.results[:, result.numbers])
            sizes[:, result.numbers] = own.max(1, where=np.isfinite(own), initial=least, keepdims=True)
        return sizes

    @cached_property
    def error(self) -> np.ndarray:
        """By how much rounding or the solver may have moved each number, if it came of others in its result."""
        return self._relative_error * self.result_sizes

    @cached_property
    def own_error(self) -> np.ndarray:
        """The same, if it did not."""
        return self._relative_error * abs(self.results)

    @cached_property
    def _single_runs(self) -> Stretches:
        return self.runs.singly()

    def changes(self, chosen: np.ndarray, nudges: ParamPerturbation, rerun: Rerun) -> np.ndarray:
        """How some changes to the parameters change the results of the chosen runs."""
        if chosen.all():
            return rerun(self.runs, nudges) - self.results
        return rerun(self._single_runs.where(chosen), nudges) - self.results[chosen]

    def relative(self, slopes: np.ndarray) -> np.ndarray:
        """θ ∂y/∂θ for each element, from the slopes in all directions."""
        count = len(self.planned.labels)
        found = slopes[..., :count] * self.greatest[:, None]
        found[..., self.series] = slopes[..., count:]
        return found

    def nudges(self, field: str, amounts: dict[int, float], into: ParamPerturbation | None = None) -> ParamPerturbation:
        """With these amounts for the elements at some places."""
        nudges = into or blank_nudges(self.plan.request)
        assert nudges
        for place, amount in amounts.items():
            name, position, _ = self.planned.directions[place]
            getattr(nudges, field)[name].flat[position] = amount
        return nudges
