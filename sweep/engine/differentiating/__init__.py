"""A worker that also finds the `derivatives` of its runs.

An automatic derivative is checked against runs with each parameter moved a little. Where it fails that check, and for
results that have none, paired differences are taken.
"""

import threading
from collections import Counter
from dataclasses import replace

import jax
import numpy as np

from sweep.engine.derivatives import MOST_DIFFERENCED
from sweep.engine.plan import Plan
from sweep.engine.run_ranges import Stretches
from sweep.engine.worker import Tally, Worker
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.parameter_supply import ParamPerturbation
from sweep.kernels.runtime.statuses import Status
from sweep.request.observers.context import count_doubts
from sweep.request.observers.growth import RATE, overflow_warning

from . import differences
from .base_points import Points
from .checking import passes_the_check

__all__ = ["worker_for"]

_LEAST_WORK = 2**26  # in a batch, in the units of Plan.work. The host takes some milliseconds over each.
_MOST_SLOPES = 2**18  # in a CPU's batch. The host holds several copies of them, in float64.


class DifferentiatingWorker(Worker):
    def __init__(self, plan: Plan, device: jax.Device, cancel: threading.Event) -> None:
        super().__init__(plan, device, cancel)
        assert plan.readout.derivatives
        self.planned = plan.readout.derivatives
        self._nudged = Worker(plan, device, cancel)  # whose runs are not counted
        self._automatic = None
        if plan.automatic:
            self._automatic = Worker(replace(plan.automatic, narrow_tile=plan.narrow_tile), device, cancel)

        # Each of these has a value for every number that is differentiated.
        results = self.planned.results
        self._is_random = self._by_number([result.is_random for result in results])
        self._is_a_log = self._by_number([result.name == RATE for result in results])
        self._is_smooth = self._by_number([bool(result.smooth) for result in results])
        self._needs_a_check = self._by_number([bool(own.smooth and not own.smooth.is_by_formula) for own in results])
        self._factors = self._by_number([result.smooth.factor if result.smooth else 1.0 for result in results])

    def batch_size(self, fair_share: int) -> int:
        runs = max(fair_share, _LEAST_WORK // self.plan.work)
        if self.cpu:
            slopes_per_run = len(self._factors) * len(self.planned.directions)
            runs = min(runs, _MOST_SLOPES // slopes_per_run)
        return super().batch_size(runs)

    def _by_number(self, of_each_result: list[bool] | list[float]) -> np.ndarray:
        return np.repeat(of_each_result, [result.column.values.size for result in self.planned.results])

    def _numbers(self, batch: Batch) -> np.ndarray:
        """The results that are differentiated, with the axes (run, number). NaN for a run that failed."""
        columns = {name: column for made in self.plan.readout.by_observer(batch) for name, column in made.items()}
        parts = []
        for result in self.planned.results:
            values = columns[result.name].values.reshape(len(batch.status), -1).astype(float)
            flags = columns.get(f"{result.name}_censored")
            if flags is not None and not result.is_random:  # the event never came, so its time is not known
                values[flags.values] = np.nan
            parts.append(values)
        return np.where((batch.status == Status.ok)[:, None], np.concatenate(parts, 1), np.nan)

    def _rerun(self, runs: Stretches, nudges: ParamPerturbation) -> np.ndarray:
        self._nudged.nudge(nudges)
        return self._numbers(self._nudged.compute(runs))

    def _automatic_slopes(self, points: Points) -> np.ndarray:
        """With the axes (run, number, direction). NaN where there is none, or it fails the check."""
        slopes = np.full((*points.results.shape, len(self.planned.directions)), np.nan)
        if self._automatic is None:
            return slopes
        slopes[:, self._is_smooth] = self._automatic.compute(points.runs).results[0]["slopes"]
        slopes *= self._factors[:, None]
        if self._needs_a_check.any():
            slopes[self._needs_a_check & ~passes_the_check(points, slopes, self._needs_a_check, self._rerun)] = np.nan
        return slopes

    def _slopes(self, points: Points) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """And for each doubt about them, whether it holds for each run."""
        slopes = self._automatic_slopes(points)
        is_lacking = np.isfinite(points.results) & ~np.isfinite(slopes).all(2)
        if not is_lacking.any():
            return slopes, {}
        if len(self.planned.directions) > MOST_DIFFERENCED:
            cause = (
                "an automatic derivative is NaN, or is not borne out by runs close by, and there are too many "
                "parameters for paired differences. List fewer in derivatives.to"
            )
            return slopes, {cause: is_lacking.any(1)}
        return slopes, differences.fill_in(slopes, is_lacking, self._is_random, points, self._rerun)

    def _doubts_of_zeros(self, points: Points, sensitivities: np.ndarray) -> dict[str, np.ndarray]:
        doubts = {}
        for result in self.planned.results:
            own = points.results[:, result.numbers]
            if result.name != RATE:
                doubts[f"{result.name} is 0, so it has no elasticity. Use its sensitivity"] = (own == 0).any(1)
            if f"{result.name}_censored" in self.plan.readout.one_run:
                doubts[f"{result.name} is censored, so its derivatives are NaN"] = np.isnan(own).any(1)
        for place, label in enumerate(self.planned.labels):
            name = self.planned.directions[place].name
            has_an_effect = (abs(sensitivities[..., place]) > 0).any(1)
            if name == label:
                cause = f"{label} is 0, so the elasticity to it is 0 as well, although it matters. Use the sensitivity"
                doubts[cause] = has_an_effect & (points.sizes[:, place] == 0)
            if name == label and name in self.planned.thresholds and not self._is_random.any():
                cause = f"the derivative to {label} is 0, but it sets a threshold, so a larger change may well matter"
                doubts[cause] = (sensitivities[..., place] == 0).all(1)
        return doubts

    def compute(self, runs: Stretches) -> Batch:
        batch = super().compute(runs)
        with np.errstate(all="ignore"):
            points = Points.of(self.plan, runs, self._numbers(batch))
            slopes, doubts = self._slopes(points)
            sensitivities = slopes[..., : len(self.planned.labels)]
            doubts |= self._doubts_of_zeros(points, sensitivities)
            results = points.results[..., None]
            # For a log growth rate, the demographers' are wanted: those of λ.
            is_a_log = self._is_a_log[:, None]
            elasticities = points.relative(slopes) / np.where(is_a_log, 1, np.where(results == 0, np.nan, results))
            batch.derivatives["elasticity"][:] = elasticities
            stored = batch.derivatives["sensitivity"]
            stored[:] = np.where(sensitivities == 0, 0, sensitivities * np.where(is_a_log, np.exp(results), 1))
            has_overflowed = is_a_log & np.isinf(stored) & np.isfinite(sensitivities)
            doubts[overflow_warning(f"{RATE}_sensitivity")] = has_overflowed.any((1, 2))
        self.tally += Tally(Counter(), count_doubts(doubts, batch.status == Status.ok))
        return batch


def worker_for(plan: Plan, device: jax.Device, cancel: threading.Event) -> Worker:
    kind = DifferentiatingWorker if plan.request.derivatives else Worker
    return kind(plan, device, cancel)
