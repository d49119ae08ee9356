"""The points at which some runs' derivatives are taken: their parameters' values, and their results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sweep.engine.derivatives import DifferentiatedResult, PlannedDerivatives
from sweep.engine.inputs import blank_perturbation, varying_values
from sweep.engine.plan import Plan
from sweep.engine.run_ranges import RunRanges
from sweep.kernels.elements import locate_param
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, SeriesTable
from sweep.request.observers.equilibria import DIM as EQUILIBRIUM
from sweep.request.observers.growth import is_growth_rate
from sweep.request.options.derivatives import DerivativesSpec

_ROUNDING_ULPS = 64  # units in the last place by which rounding may move a result
_SOLVER_ERROR = 10  # the multiple of rtol by which a solver may move a result
RESOLUTION_FACTOR = 4  # a change smaller than this multiple of those errors says little about a derivative

PerturbationField = Literal["absolute", "relative", "at_zero"]
Rerun = Callable[[RunRanges, ParamPerturbation], np.ndarray]  # gives the results, with the axes (run, number)


def _extremes(table: SeriesTable) -> np.ndarray:
    """Return a series' minimum and maximum over time, with the axes (2, case, ...)."""
    is_in_series = np.arange(table.values.shape[1]) < table.length[:, None]
    is_in_series = is_in_series.reshape(*is_in_series.shape, *[1] * (table.values.ndim - 2))
    least = table.values.min(1, where=is_in_series, initial=np.inf)
    return np.array([least, table.values.max(1, where=is_in_series, initial=-np.inf)])


def _element_extremes(plan: Plan, runs: RunRanges) -> np.ndarray:
    """Return the minimum and maximum over time of each element in derivatives.to, with the axes (2, range, element)."""
    request = plan.request
    assert request.derivatives
    model = request.model
    elements = request.derivatives.elements.values()
    count = len(runs.cell)
    arrays: dict[str, Any] = {
        name: np.zeros((2, count, *model.params[name].shape)) for name in {name for name, _ in elements}
    }
    given = plan.inputs.shared | varying_values(request, runs.cell, runs.trial)
    tables = plan.inputs.tables
    for key in sorted({*given, *tables}):  # so a whole array comes before its elements
        name, index = locate_param(model, key)
        if name in arrays:
            values = _extremes(tables[key])[:, np.atleast_1d(given.get(key, 0))] if key in tables else given[key]
            arrays[name][:, :, *index] = values
    return np.stack([arrays[name][:, :, *index] for name, index in elements], -1)


@dataclass(frozen=True)
class BasePoints:
    """The parameter values and results of the runs that are differentiated, with runs along the first axis."""

    plan: Plan
    runs: RunRanges
    results: np.ndarray  # the differentiated results, with the axes (run, number)
    least: np.ndarray  # the minimum over time, with the axes (run, element)
    greatest: np.ndarray  # likewise the maximum; both are just the value, unless it is a series

    @classmethod
    def from_runs(cls, plan: Plan, runs: RunRanges, results: np.ndarray) -> "BasePoints":
        return cls(plan, runs, results, *np.repeat(_element_extremes(plan, runs), runs.length, axis=1))

    @property
    def planned(self) -> PlannedDerivatives:
        assert self.plan.readout.derivatives
        return self.plan.readout.derivatives

    @property
    def asked(self) -> DerivativesSpec:
        assert self.plan.request.derivatives
        return self.plan.request.derivatives

    @cached_property
    def cells(self) -> np.ndarray:
        """A label from 0 for each run, which it shares with its replicates."""
        runs = self.runs
        _, cells = np.unique(np.column_stack([runs.cell, runs.trial]), return_inverse=True, axis=0)
        return np.repeat(cells, runs.length)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The greatest magnitude of each parameter element over time, with the axes (run, element)."""
        return np.maximum(abs(self.least), abs(self.greatest))

    @cached_property
    def elements(self) -> np.ndarray:
        """The index of the element that each direction perturbs."""
        directions = self.planned.directions
        indices = {direction[:2]: element for element, direction in enumerate(directions) if not direction.is_relative}
        return np.array([indices[direction[:2]] for direction in directions])

    @property
    def series(self) -> np.ndarray:
        """The indices of the elements that change with time."""
        return self.elements[len(self.planned.labels) :]

    @cached_property
    def is_equilibrium(self) -> np.ndarray:
        """A mask of the numbers in the results that describe an equilibrium."""
        columns = [result.column for result in self.planned.results]
        return np.repeat([EQUILIBRIUM in column.dims for column in columns], [column.values.size for column in columns])

    def guessed_scale(self, element: int) -> float:
        """Guess the scale of an element that is 0, where the runs show none: its default, or else 1."""
        name, position, _ = self.planned.directions[element]
        return abs(np.ravel(self.plan.request.model.params[name].default)[position]) or 1.0

    @property
    def _relative_error(self) -> float:
        """The relative error that rounding or the solver may leave in a result."""
        request = self.plan.request
        return max(
            _ROUNDING_ULPS * np.finfo(request.precision).eps, _SOLVER_ERROR * request.model.solver.get("rtol", 0)
        )

    @cached_property
    def result_sizes(self) -> np.ndarray:
        """The greatest magnitude in the result that each number belongs to, with the axes (run, number).

        A rate is the log of a factor, and has that factor's error, so its size is at least 1 / dt.
        """
        sizes = np.zeros_like(self.results)
        for result in self.planned.results:
            floor = 1 / self.plan.request.model.dt if result.is_a_rate else 0
            magnitudes = abs(self.results[:, result.numbers])
            sizes[:, result.numbers] = magnitudes.max(1, where=np.isfinite(magnitudes), initial=floor, keepdims=True)
        return sizes

    @cached_property
    def error(self) -> np.ndarray:
        """An absolute bound on each number's error from rounding or the solver, in proportion to `result_sizes`."""
        return self._relative_error * self.result_sizes

    @cached_property
    def elementwise_error(self) -> np.ndarray:
        """An absolute bound on each number's error, in proportion to that number alone and not its whole result."""
        return self._relative_error * abs(self.results)

    @cached_property
    def _single_runs(self) -> RunRanges:
        return self.runs.single_runs()

    def changes(self, chosen: np.ndarray, perturbation: ParamPerturbation, rerun: Rerun) -> np.ndarray:
        """Return the change that a perturbation makes in the results of the chosen runs."""
        if chosen.all():
            return rerun(self.runs, perturbation) - self.results
        return rerun(self._single_runs.where(chosen), perturbation) - self.results[chosen]

    def relative_derivatives(self, jacobian: np.ndarray) -> np.ndarray:
        """Return θ ∂y/∂θ with the axes (run, number, element), from the derivatives in all directions."""
        count = len(self.planned.labels)
        derivatives = jacobian[..., :count] * self.greatest[:, None]
        derivatives[..., self.series] = jacobian[..., count:]
        return derivatives

    def perturbation(
        self, field: PerturbationField, amounts: dict[int, float], into: ParamPerturbation | None = None
    ) -> ParamPerturbation:
        """Make a perturbation of the parameters, or update `into` in place, with `amounts` by the element's index.

        `field` says whether they are added to the values ("absolute"), are fractions of them ("relative"), or are added
        only to values of 0 ("at_zero").
        """
        perturbation = into or blank_perturbation(self.plan.request)
        assert perturbation
        for element, amount in amounts.items():
            name, position, _ = self.planned.directions[element]
            getattr(perturbation, field)[name].flat[position] = amount
        return perturbation


def is_log_of_lambda(result: DifferentiatedResult) -> bool:
    """Whether a result is the rate of `growth`, whose derivatives are given as those of λ.

    Its name cannot tell, since the option `name` changes it, and a model's statistic may be called growth_rate.
    """
    return result.is_a_rate and is_growth_rate(result.column)
