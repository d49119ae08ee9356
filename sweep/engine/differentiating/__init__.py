"""A worker that also finds the `derivatives` of its runs.

An automatic derivative is checked against runs with each parameter perturbed. Where it fails that check, and for
results that have none, paired differences are taken: finite differences with common random numbers.

In this package, an axis called *number* runs over the flattened values of all the differentiated results, and an
*element* is one scalar among the parameters in derivatives.to.
"""

import threading
from collections import Counter
from dataclasses import replace

import jax
import numpy as np

from sweep.engine.derivatives import MAX_DIFFERENCED
from sweep.engine.plan import Plan
from sweep.engine.run_ranges import RunRanges
from sweep.engine.worker import RunCounts, Worker
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.parameter_supply import ParamPerturbation
from sweep.kernels.runtime.statuses import Status
from sweep.request.observers.context import count_warnings
from sweep.request.observers.growth import RATE, overflow_warning

from . import differences
from .base_points import BasePoints, is_log_of_lambda
from .checking import check_derivatives

__all__ = ["worker_for"]

_MIN_WORK = 2**26  # in a batch, in the units of Plan.work. The host takes some milliseconds over each.
_MAX_DERIVATIVES = 2**18  # in a CPU's batch. The host holds several copies of them, in float64.


class DifferentiatingWorker(Worker):
    """A worker whose batches also hold each run's sensitivities and elasticities."""

    def __init__(self, plan: Plan, device: jax.Device, cancel: threading.Event) -> None:
        super().__init__(plan, device, cancel)
        assert plan.readout.derivatives
        self.planned = plan.readout.derivatives
        self._perturbed_worker = Worker(plan, device, cancel)  # whose runs are not counted
        self._autodiff_worker = None
        if plan.autodiff_plan:
            self._autodiff_worker = Worker(replace(plan.autodiff_plan, narrow_tile=plan.narrow_tile), device, cancel)

        # Each of these has a value for every number that is differentiated.
        results = self.planned.results
        self._is_random = self._by_number([result.is_random for result in results])
        self._is_log = self._by_number([is_log_of_lambda(result) for result in results])
        self._is_smooth = self._by_number([bool(result.smooth) for result in results])
        self._needs_check = self._by_number(
            [bool(result.smooth and not result.smooth.is_closed_form) for result in results]
        )
        self._factors = self._by_number([result.smooth.factor if result.smooth else 1.0 for result in results])

    def batch_size(self, fair_share: int) -> int:
        """Choose a batch that is large enough to repay the host's work, and on a CPU small enough for its memory."""
        runs = max(fair_share, _MIN_WORK // self.plan.work)
        if self.cpu:
            derivatives_per_run = len(self._factors) * len(self.planned.directions)
            runs = min(runs, _MAX_DERIVATIVES // derivatives_per_run)
        return super().batch_size(runs)

    def _by_number(self, by_result: list[bool] | list[float]) -> np.ndarray:
        """Repeat a value of each result for each of that result's numbers."""
        return np.repeat(by_result, [result.column.values.size for result in self.planned.results])

    def _flat_results(self, batch: Batch) -> np.ndarray:
        """Return the results that are differentiated, with the axes (run, number). NaN for a run that failed."""
        columns = {
            name: column for variables in self.plan.readout.by_observer(batch) for name, column in variables.items()
        }
        parts = []
        for result in self.planned.results:
            values = columns[result.name].values.reshape(len(batch.status), -1).astype(float)
            flags = columns.get(f"{result.name}_censored")
            if flags is not None and not result.is_random:  # the event never came, so its time is not known
                values[flags.values] = np.nan
            parts.append(values)
        return np.where((batch.status == Status.ok)[:, None], np.concatenate(parts, 1), np.nan)

    def _rerun(self, runs: RunRanges, perturbation: ParamPerturbation) -> np.ndarray:
        """Compute some runs with perturbed parameters, and return their results with the axes (run, number)."""
        self._perturbed_worker.set_perturbation(perturbation)
        return self._flat_results(self._perturbed_worker.compute(runs))

    def _autodiff_jacobian(self, points: BasePoints) -> np.ndarray:
        """Return the automatic derivatives, with the axes (run, number, direction).

        They are NaN where there is none, or where it fails the check.
        """
        jacobian = np.full((*points.results.shape, len(self.planned.directions)), np.nan)
        if self._autodiff_worker is None:
            return jacobian
        jacobian[:, self._is_smooth] = self._autodiff_worker.compute(points.runs).results[0]["slopes"]
        jacobian *= self._factors[:, None]
        if self._needs_check.any():
            jacobian[self._needs_check & ~check_derivatives(points, jacobian, self._needs_check, self._rerun)] = np.nan
        return jacobian

    def _jacobian(self, points: BasePoints) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the derivatives by either method, and a mask of the runs that get each warning about them."""
        jacobian = self._autodiff_jacobian(points)
        is_missing = np.isfinite(points.results) & ~np.isfinite(jacobian).all(2)
        if not is_missing.any():
            return jacobian, {}
        if len(self.planned.directions) > MAX_DIFFERENCED:
            cause = (
                "an automatic derivative is NaN, or is not borne out by runs close by, and there are too many "
                "parameters for paired differences. List fewer in derivatives.to"
            )
            return jacobian, {cause: is_missing.any(1)}
        return jacobian, differences.fill_by_differences(jacobian, is_missing, self._is_random, points, self._rerun)

    def _zero_warnings(self, points: BasePoints, sensitivities: np.ndarray) -> dict[str, np.ndarray]:
        """Map each warning about a zero or censored value to a mask of the runs that get it."""
        warnings = {}
        for result in self.planned.results:
            values = points.results[:, result.numbers]
            if not is_log_of_lambda(result):
                warnings[f"{result.name} is 0, so it has no elasticity. Use its sensitivity"] = (values == 0).any(1)
            if f"{result.name}_censored" in self.plan.readout.one_run:
                warnings[f"{result.name} is censored, so its derivatives are NaN"] = np.isnan(values).any(1)
        for element, label in enumerate(self.planned.labels):
            name = self.planned.directions[element].name
            has_an_effect = (abs(sensitivities[..., element]) > 0).any(1)
            if name == label:
                cause = f"{label} is 0, so the elasticity to it is 0 as well, although it matters. Use the sensitivity"
                warnings[cause] = has_an_effect & (points.sizes[:, element] == 0)
            if name == label and name in self.planned.thresholds and not self._is_random.any():
                cause = f"the derivative to {label} is 0, but it sets a threshold, so a larger change may well matter"
                warnings[cause] = (sensitivities[..., element] == 0).all(1)
        return warnings

    def compute(self, runs: RunRanges) -> Batch:
        """Compute some runs, and return their raw results with the sensitivities and elasticities filled in."""
        batch = super().compute(runs)
        with np.errstate(all="ignore"):
            points = BasePoints.from_runs(self.plan, runs, self._flat_results(batch))
            jacobian, warnings = self._jacobian(points)
            sensitivities = jacobian[..., : len(self.planned.labels)]
            warnings |= self._zero_warnings(points, sensitivities)
            results = points.results[..., None]
            # For a log growth rate, give the sensitivity and elasticity of λ, as demographers do.
            is_log = self._is_log[:, None]
            elasticities = points.relative_derivatives(jacobian) / np.where(
                is_log, 1, np.where(results == 0, np.nan, results)
            )
            batch.derivatives["elasticity"][:] = elasticities
            stored = batch.derivatives["sensitivity"]
            stored[:] = np.where(sensitivities == 0, 0, sensitivities * np.where(is_log, np.exp(results), 1))
            has_overflowed = is_log & np.isinf(stored) & np.isfinite(sensitivities)
            warnings[overflow_warning(f"{RATE}_sensitivity")] = has_overflowed.any((1, 2))
        self.run_counts += RunCounts(Counter(), count_warnings(warnings, batch.status == Status.ok))
        return batch


def worker_for(plan: Plan, device: jax.Device, cancel: threading.Event) -> Worker:
    """Make a worker for a plan, which differentiates if the request has `derivatives`."""
    kind = DifferentiatingWorker if plan.request.derivatives else Worker
    return kind(plan, device, cancel)
