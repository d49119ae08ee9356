"""`verify` for the skeleton: comparing its predictions at the estimate with the reference implementation's."""

import contextlib
from collections import OrderedDict
from dataclasses import replace

import jax
import numpy as np
import xarray as xr

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.objective import Data, data_at_estimate, loss_at, loss_unit
from sweep.fitting.request import FitRequest
from sweep.kernels.elements import locate, value_for_key
from sweep.kernels.model import State
from sweep.reference.delays import Past
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import Rounding
from sweep.reference.run import ReferenceRun
from sweep.reference.stepping import step
from sweep.reference.totals import CensusTotal, accumulate_totals, output_at_census
from sweep.request.axes.forcing import Forcing
from sweep.verification.agreement import Difference, first_difference

from .objective import SkeletonObjective

_MAX_SERIES = 4
_MAX_STEPS = 200


def verify(objective: SkeletonObjective, batches: Batches, fit: xr.Dataset) -> str:
    """Raise `Mismatch` if a fit's predictions at its estimate are not the reference's. Otherwise say what agreed.

    Only the first `_MAX_SERIES` series and `_MAX_STEPS` steps are compared. The stored loss is checked too, unless the
    fit is Bayesian. With the model's own likelihood, no predictions are compared.
    """
    request = objective.request
    position, data = data_at_estimate(batches.data, fit["estimate"].values)
    if not objective.uses_model_likelihood:
        data = data._replace(used=fit["residual"].notnull().values)
    if not request.is_bayesian:  # whose estimate is a median, and not the point at which the stored loss was found
        _check_loss(objective, data, position, fit)
    if objective.uses_model_likelihood and request.is_bayesian:
        return (
            "nothing was compared, since the model's own likelihood under mcmc has no predictions or optimum to check"
        )
    if objective.uses_model_likelihood:
        return "no difference from the reference computation of the likelihood"
    (predicted,) = replace(batches, data=data).map(_predictions, 1, lambda lanes: (position[None][lanes],))
    censuses = 0
    for series in range(min(len(predicted), _MAX_SERIES)):
        values = fit["estimate"].values[objective.vector.indices_by_series[series]]
        estimates = dict(zip(request.free, values, strict=False))
        with contextlib.suppress(Unsolved):
            censuses += _check_series(_reference_run(request, estimates, series), request, series, predicted[series])
    return f"no difference from the reference implementation, in the predictions of {censuses:,} censuses"


def _predictions(objective: SkeletonObjective, data: Data, position: jax.Array) -> jax.Array:
    """`objective.predictions`, with its arguments in the order that `Batches.map` gives them."""
    return objective.predictions(position, data)


def _check_loss(objective: SkeletonObjective, data: Data, position: np.ndarray, fit: xr.Dataset) -> None:
    """Compare the optimiser's loss with the same one compiled with XLA's default options."""
    loss = float(loss_at(objective, position, data))
    name, expected = ("sum_of_squares", 2 * loss) if objective.has_residuals else ("log_likelihood", -loss)
    if abs(fit[name].item() - expected) > 0.01 * loss_unit(objective, data, loss) + 1e-6 * abs(expected):
        raise Difference(name, fit[name].item(), expected).as_error("at the estimate")


def _reference_run(request: FitRequest, estimates: dict[str, float], series: int) -> ReferenceRun:
    """A reference run of the skeleton, with the estimates and inputs of one series."""
    params = request.fixed | estimates
    for name, by_series in request.counts.series.inputs.items():
        values = by_series[series]
        if values.ndim:
            values = Forcing(np.pad(values, (request.counts.step_offset, 0), "edge"), every=request.model.dt)
        params[name] = values
    return ReferenceRun(request.model, params, key=None)


def _check_series(run: ReferenceRun, request: FitRequest, series: int, predicted: np.ndarray) -> int:
    """Compare the fit's predictions of one series with a reference run's. Returns the number of censuses compared."""
    counts = request.counts
    observed = np.pad(counts.values[series], ((counts.step_offset, 0), (0, 0)), constant_values=np.nan)
    observed = observed[: counts.step_offset + _MAX_STEPS]
    by_series = counts.adds_to_total(request.model)
    adds_to_total = np.zeros(observed.shape, bool) if by_series is None else by_series[series]
    labels = [f"{name} at time {time:g}" for time in counts.series.times for name in counts.series.names]

    def labelled(predictions: np.ndarray) -> State:
        """The predictions in order of time, so that the first difference is the one that is named."""
        return OrderedDict(zip(labels, predictions[: len(observed) - counts.step_offset].ravel(), strict=False))

    def reference(rounding: Rounding) -> State:
        predictions = _reference_predictions(replace(run, rounding=rounding), request, observed, adds_to_total)
        return labelled(predictions[counts.step_offset :])

    if difference := first_difference(request.model, labelled(predicted), reference):
        raise difference.as_error(f"in the predictions of series {counts.series.labels[series]}")
    return len(observed) - counts.step_offset


def _reference_predictions(
    run: ReferenceRun, request: FitRequest, observed: np.ndarray, adds_to_total: np.ndarray
) -> np.ndarray:
    """Predict one series with the reference implementation. Every array has the axes (step from 0, variable)."""
    names = request.counts.series.names
    if request.one_step:  # each step starts from the data, wherever the model would have stopped, and has no outputs
        run = replace(run, model=replace(run.model, stop=None, outputs=None))
    state = run.start()
    has_stopped = False
    past: Past = ()
    rows = []
    totals: list[CensusTotal] = []
    for t, counts in enumerate(observed):
        if has_stopped:
            state = run.reset_counts(state)
        elif t:
            state, _, has_stopped, past = step(run, state, t, past)
        totals = accumulate_totals(run, totals, state, t, adds_to_total[t])
        pairs = zip(totals, names, strict=True)
        if request.one_step:
            rows.append([float(value_for_key(run.model, state | total.counts, name)) for total, name in pairs])
            state = _state_with_counts(run, state, dict(zip(names, counts, strict=True)))
        else:
            rows.append([output_at_census(run, total, state, t, name) for total, name in pairs])
            has_stopped = has_stopped or run.stops(state, t)
    return np.array(rows)


def _state_with_counts(run: ReferenceRun, state: State, counts: dict[str, float]) -> State:
    """A copy of the state in which each variable or element that was counted has its count."""
    state = dict(state)
    for key, count in counts.items():
        name, at = locate(run.model, key, {name: getattr(x, "shape", ()) for name, x in state.items()}, "variable")
        if not np.isnan(count):
            state[name] = np.array(state[name])
            state[name][at] = count
    return state
