"""What a fit by statistics adds to its result: simulations at its draws, their checks, and states to forecast from."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import spatial

from sweep.engine.devices import Devices
from sweep.fitting.data.counts import DIMS
from sweep.fitting.data.holdout import forecast_variables
from sweep.fitting.interfaces.inference import Inference
from sweep.fitting.interfaces.likelihood import Report
from sweep.fitting.likelihoods.last_states import last_state_attrs, last_state_variable
from sweep.fitting.request import FitRequest
from sweep.kernels.runtime.trees import Tree
from sweep.store.variables import VariableSpec

from .diagnostics import FIRST_DIAGNOSTIC, failure_warnings, mismatch_warnings, normality_warnings, resolution_warnings
from .evaluating import SimulatedStatistics
from .planning import PlannedFit
from .simulations import Results, Simulations, joined

PREDICTIVE_SIMULATIONS = 2000  # of each series
_MAX_STATE_VALUES = 2**23  # in the last states of all draws and series, beyond which they are not kept
_CANDIDATES = 8  # simulations at each draw, in one round of the search for its last state
_MOST_CANDIDATES = 128  # in all the rounds
_SMALL_MISS = 0.02  # far below what a forecast warns of, since a chaotic model magnifies it
_LARGE_MISS = 0.5
_MIN_SHARE_OF_DONORS = 0.8  # with fewer, the states are kept as they are, and a forecast warns
_RECENT_CHANGES = 10
_MIN_WARNED_SHARE = 0.01  # of the simulations, for a solver's warning to be passed on


def predictive_draws(draws: np.ndarray) -> np.ndarray:
    """The draws, evenly thinned or repeated, at which the posterior predictive sample is simulated."""
    return draws[np.arange(PREDICTIVE_SIMULATIONS) * len(draws) // PREDICTIVE_SIMULATIONS]


class _Predicted(NamedTuple):
    """The posterior predictive sample of one series."""

    statistics: np.ndarray  # by (simulation, statistic)
    quantiles: np.ndarray  # of the counts: the median and the ends of the interval, by (quantile, time, variable)
    held_out: np.ndarray  # the counts at the times that were not fitted, by (simulation, time, variable)
    at_last_census: np.ndarray  # the counts then, by (simulation, variable)


def _fitted_counts(request: FitRequest, series: int) -> tuple[np.ndarray, int]:
    """One series' counts by (time, variable), without any that are held out, and the index of their last census."""
    counts = np.where(request.counts.is_fitted_time[:, None], request.counts.values[series], np.nan)
    return counts, max(np.flatnonzero(~np.isnan(counts).all(1)).tolist(), default=0)


def counts_by_time(statistics: SimulatedStatistics, results: Results) -> np.ndarray:
    """Simulated counts by (point, replicate, time of the table, variable). They are NaN where none was recorded."""
    counts = statistics.request.counts
    recorder = statistics.comparison.observer.recorder
    recorded = np.stack([results["counts"][name] for name in recorder.names], -1)
    times = np.array(recorder.times) - counts.step_offset
    table = np.full((*recorded.shape[:2], *counts.values.shape[1:]), np.nan, recorded.dtype)
    table[:, :, times[times >= 0]] = recorded[:, :, times >= 0]
    return table


def _predict(statistics: SimulatedStatistics, histories: Simulations, series: int, draws: np.ndarray) -> _Predicted:
    """Simulate one series at the draws."""

    def keep(series: int, results: Results) -> tuple[np.ndarray, np.ndarray]:
        return results["value"][:, 0], counts_by_time(statistics, results)[:, 0]

    rows = statistics.rows_by_series(predictive_draws(draws), [series])
    values, counts = joined(histories.map(keep, rows, FIRST_DIAGNOSTIC, replicates=1)[series])
    tail = (1 - statistics.request.level) / 2
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # about times that have no counts
        quantiles = np.nanquantile(counts, [0.5, tail, 1 - tail], axis=0)
    _, last = _fitted_counts(statistics.request, series)
    return _Predicted(values, quantiles, counts[:, statistics.request.counts.held_out], counts[:, last].astype(float))


def _yardstick(counts: np.ndarray, simulated: np.ndarray) -> float:
    """The scale on which to judge a miss of one variable's last census, from its counts and its simulated values.

    That is the simulated SD or, if it is less, the usual change between the last few censuses.
    """
    simulated = simulated[np.isfinite(simulated)]
    changes = np.diff(counts[~np.isnan(counts)])[-_RECENT_CHANGES:]
    scales = [math.sqrt(np.mean(values**2)) for values in (simulated - np.mean(simulated), changes) if len(values)]
    return min((scale for scale in scales if scale > 0), default=math.inf)


def _last_states(
    statistics: SimulatedStatistics, histories: Simulations, series: int, draws: np.ndarray, predicted: _Predicted
) -> tuple[Tree, float]:
    """For each draw, the final state of whichever of several simulations comes nearest to the series' last census.

    Also returns the root mean square of the misses, in units of `_yardstick`. More are simulated until that is small,
    or they have cost half as much as the fit.
    """
    effort = statistics.request.effort
    counts, last = _fitted_counts(statistics.request, series)
    is_counted = ~np.isnan(counts[last])
    scales = np.array([_yardstick(*pair) for pair in zip(counts.T, predicted.at_last_census.T, strict=True)])

    def nearest(series: int, results: Results) -> tuple[Tree, np.ndarray]:
        simulated = counts_by_time(statistics, results)[:, :, last]
        misses = abs(simulated - counts[last]) / scales
        # However small a population is beside its usual changes, it is not near to one that has died out.
        with np.errstate(invalid="ignore"):
            relative = np.nan_to_num(abs(simulated - counts[last]) / (abs(simulated) + counts[last]))
        misses = np.maximum(misses, np.where((counts < 0).any(0), 0, relative))[..., is_counted]
        squares = np.nan_to_num((misses**2).sum(-1) / max(is_counted.sum(), 1), nan=np.inf, posinf=np.inf)
        chosen = np.arange(len(squares)), squares.argmin(1)
        return jax.tree.map(lambda array: array[chosen], results["state"]), squares[chosen]

    rows = statistics.rows_by_series(draws, [series])
    first = FIRST_DIAGNOSTIC + PREDICTIVE_SIMULATIONS
    states, squares = joined(histories.map(nearest, rows, first, _CANDIDATES)[series])
    affordable = min((effort.budget // len(draws) or effort.simulations) // 2, _MOST_CANDIDATES)
    for tried in range(_CANDIDATES, affordable, _CANDIDATES):
        if squares.mean() <= _SMALL_MISS**2:
            break
        others, other_squares = joined(histories.map(nearest, rows, first + tried * len(draws), _CANDIDATES)[series])
        is_nearer = other_squares < squares
        for kept, other in zip(
            jax.tree.leaves((states, squares)), jax.tree.leaves((others, other_squares)), strict=True
        ):
            kept[is_nearer] = other[is_nearer]
    donors = _donors(draws, squares <= _LARGE_MISS**2)
    return jax.tree.map(lambda array: array[donors], states), math.sqrt(squares[donors].mean())


def _donors(draws: np.ndarray, has_a_state: np.ndarray) -> np.ndarray:
    """For each draw, itself or, if a few have no state near the last census, the nearest draw that has one."""
    if has_a_state.mean() < _MIN_SHARE_OF_DONORS:
        return np.arange(len(draws))
    standardised = draws / np.where(draws.std(0) > 0, draws.std(0), 1)
    _, nearest = spatial.KDTree(standardised[has_a_state]).query(standardised)
    return np.where(has_a_state, np.arange(len(draws)), np.flatnonzero(has_a_state)[nearest])


def _first_census_warnings(statistics: SimulatedStatistics, predicted: Sequence[_Predicted]) -> list[str]:
    """Warn if a census at step 0 is compared with a value from `init` that is always the same, and is far from it."""
    counts = statistics.request.counts
    for series, variable in np.argwhere(statistics.comparison.used[:, 0] & (counts.step_offset == 0)):
        observed = counts.values[series, :, variable]
        _, low, high = predicted[series].quantiles[:, 0, variable]
        usual_change = _yardstick(observed, np.zeros(1))
        if low == high != observed[0] and (low == 0 or abs(low - observed[0]) > usual_change):
            return [
                f"The first census is the model's step 0, where `init` makes {counts.series.names[variable]} {low:g} "
                f"in every simulation, and {observed[0]:g} was counted. That biases the statistics. Draw the count in "
                "`init` too, or give the fit a `start` before the first census."
            ]
    return []


def _keeps_states(planned: PlannedFit, draws: int, series: int) -> bool:
    """Whether a forecast could start from the last states, and they are few enough to keep."""
    (kernel,) = planned.plan.kernels.values()
    values = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(kernel.carry.state))
    return 0 < values * draws * series <= _MAX_STATE_VALUES and not kernel.program.dynamics.remembers_the_past


def report(
    statistics: SimulatedStatistics,
    planned: PlannedFit,
    devices: Devices,
    messages: Sequence[str],
    inference: Inference,
) -> Report:
    """Simulate the counts at the fit's draws, and check the statistics against those. `messages` are earlier warnings.

    A fitted value is the median of the simulated counts, which know nothing of the counts before.
    """
    assert inference.draws is not None
    request = statistics.request
    comparison = statistics.comparison
    labels = request.counts.series.labels
    draws = inference.draws[:, : statistics.vector.size]
    keeps_states = _keeps_states(planned, len(draws), len(labels))
    observer = replace(comparison.observer, keeps_counts=True, keeps_state=keeps_states)
    histories = Simulations(planned.plan_with(observer), devices)

    predicted = [_predict(statistics, histories, series, draws) for series in range(len(labels))]
    simulated = np.stack([of_series.statistics for of_series in predicted], 1)
    median, lower, upper = np.stack([of_series.quantiles for of_series in predicted], 1)
    variables: dict[str, VariableSpec] = {
        "statistic": np.array(comparison.labels, object),
        "observed_statistic": (("series", "statistic"), comparison.observed),
        "simulated_statistic": (("simulation", "series", "statistic"), simulated),
        "fitted_lower": (DIMS, lower),
        "fitted_upper": (DIMS, upper),
    }
    if request.counts.holdout is not None:
        held_out = np.stack([of_series.held_out for of_series in predicted], 1)
        variables |= forecast_variables(request.counts, held_out, request.level)

    messages = [*messages, *mismatch_warnings(comparison, labels, simulated), *failure_warnings(statistics, draws)]
    messages += _first_census_warnings(statistics, predicted)
    if request.effort.simulations:
        messages += normality_warnings(statistics, inference.estimate[: statistics.vector.size], draws)
    else:
        messages += resolution_warnings(statistics, simulated)
    for cause, count in histories.causes(are_warnings=True).most_common(2):
        if count > _MIN_WARNED_SHARE * PREDICTIVE_SIMULATIONS * len(labels):
            messages.append(f"In simulations of the fitted model, {cause}.")

    attrs = {"likelihood": "synthetic"} if request.effort.simulations else {}
    if keeps_states:
        by_series = [_last_states(statistics, histories, series, draws, own) for series, own in enumerate(predicted)]
        states = jax.tree.map(lambda *arrays: np.stack(arrays, 1), *(states for states, _ in by_series))
        long_name = "distance of the last states from the last census, in units of the usual change between censuses"
        variables["last_state"] = last_state_variable(states)
        variables["last_state_miss"] = ("series", [miss for _, miss in by_series], {"long_name": long_name})
        attrs |= last_state_attrs(request, states)
    return Report(median.astype(float), variables, attrs, messages)
