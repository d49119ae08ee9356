"""Checking a finished fit by statistics: against the reference implementation, or against its store."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import stats

from sweep.engine.devices import Devices
from sweep.engine.plan import trace_plan
from sweep.verification.agreement import Mismatch
from sweep.verification.sweeps import verify as verify_plan

from .diagnostics import FIRST_DIAGNOSTIC
from .evaluating import SimulatedStatistics
from .planning import PlannedFit
from .predictive import counts_by_time, predictive_draws
from .simulations import Simulations

_CHECKED_SERIES = 4
_CHECKED_SIMULATIONS = 8  # of each
_TOLERANCE = 0.01  # of a statistic's SD over the simulations, which is too little to move a fit
_RELATIVE_TOLERANCE = 1e-4  # for a statistic that hardly varies: many times float32's rounding
_FALSE_ALARM = 1e-6  # the chance that an unchanged model is taken to have changed


def reproduces(statistics: SimulatedStatistics, stored: xr.Dataset) -> bool:
    """Whether the model still gives the stored statistics, in distribution, since rounding can move a chaotic run."""
    observed = statistics.comparison.observed
    old_observed = stored["observed_statistic"].values
    if old_observed.shape != observed.shape or not _are_close(old_observed, observed):
        return False
    new, _ = statistics.simulate(predictive_draws(stored["draws"].values), FIRST_DIAGNOSTIC)
    old = stored["simulated_statistic"].values[:, np.isfinite(observed)]
    if _are_close(new, old):
        return True
    p_values = stats.ks_2samp(np.nan_to_num(new), np.nan_to_num(old), method="asymp").pvalue
    return bool(p_values.min() > _FALSE_ALARM / len(p_values))


def _are_close(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)


def _as_for_the_counts(planned: PlannedFit, series: int, table: np.ndarray) -> np.ndarray:
    """The statistics of a simulated `table` of one series, by (time, variable), worked out as the real one's were."""
    observer = planned.comparison.observer
    values = [np.full(statistic.size, np.nan) for statistic in observer.applied]
    for statistic, padded in zip(observer.applied, values, strict=True):
        if steps := [observer.recorder.times[row] for row in statistic.rows[series]]:
            counts = table[np.array(steps) - planned.comparer.counts.step_offset]
            value = planned.comparer.apply(statistic.name, statistic.columns, series, np.array(steps), counts)
            padded[: value.size] = value.ravel()
    return np.concatenate(values)


def _check_statistics(statistics: SimulatedStatistics, planned: PlannedFit, devices: Devices, fit: xr.Dataset) -> int:
    """Compare the statistics of a few simulations with those of their counts. Returns how many were compared."""
    observer = replace(statistics.comparison.observer, keeps_counts=True)
    rows = statistics.rows_by_series(fit["estimate"].values[None], list(statistics.masks)[:_CHECKED_SERIES])
    histories = Simulations(planned.plan_with(observer), devices)
    by_series = histories.map(lambda series, results: results, rows, FIRST_DIAGNOSTIC, _CHECKED_SIMULATIONS)
    checked = 0
    for series, (results,) in by_series.items():
        spread = np.ma.masked_invalid(fit["simulated_statistic"].values[:, series]).std(0).filled(0)
        for values, table in zip(results["value"][0], counts_by_time(statistics, results)[0], strict=True):
            if np.isnan(values).all():  # the simulation failed
                continue
            expected = _as_for_the_counts(planned, series, table)
            differs = abs(values - expected) > _TOLERANCE * spread + _RELATIVE_TOLERANCE * abs(expected)
            if differs.any():
                index = differs.argmax()
                raise Mismatch(
                    f"The statistic `{statistics.comparison.labels[index]}` of a simulation is {values[index]:.6g}, "
                    f"but {expected[index]:.6g} when it is worked out as for the counts, in float64. Give "
                    "precision=float64."
                )
            checked += 1
    return checked


def verify(statistics: SimulatedStatistics, planned: PlannedFit, devices: Devices, fit: xr.Dataset) -> str:
    """Verify the model's steps at the first site's estimate, and the statistics of a few simulations."""
    request = replace(planned.plan.request, observe=["final"])
    trial = fit["estimate"].values[statistics.vector.indices_by_site[0]]
    steps = verify_plan(trace_plan(request), devices, trial)
    return f"{steps}; the statistics of {_check_statistics(statistics, planned, devices, fit)} simulations agree too"
