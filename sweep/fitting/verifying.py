"""`verify`, for the fits that replace each draw by its mean: their predictions, against the plain path's."""

import contextlib
from collections import OrderedDict
from dataclasses import replace

import jax
import numpy as np
import xarray as xr

from sweep.kernels.elements import locate, take
from sweep.kernels.model import State
from sweep.reference.delays import Past
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import Rounding
from sweep.reference.run import PlainRun
from sweep.reference.stepping import step
from sweep.reference.totals import Total, added_up, output_at_a_census
from sweep.request.axes.forcing import Forcing
from sweep.verification.agreement import Difference, first_difference

from .batches import Batches
from .diagnosis import loss_at, loss_unit
from .problem import Data, Problem, at_the_estimate
from .request import FitRequest

_MOST_SERIES = 4
_MOST_STEPS = 200


def _predict(run: PlainRun, request: FitRequest, observed: np.ndarray, adds: np.ndarray) -> np.ndarray:
    """Of counts with the axes (step from 0, variable). `adds` is as the request's `adds_to_total`."""
    if request.one_step:  # each step starts from the data, wherever the model would have stopped, and has no outputs
        run = replace(run, model=replace(run.model, stop=None, outputs=None))
    state = run.start()
    has_stopped = False
    past: Past = ()
    rows = []
    totals: list[Total] = []
    for t, counts in enumerate(observed):
        if has_stopped:
            state = run.at_rest(state)
        elif t:
            state, _, has_stopped, past = step(run, state, t, past)
        totals = added_up(run, totals, state, t, adds[t])
        pairs = zip(totals, request.series.names, strict=True)
        if request.one_step:
            rows.append([float(take(run.model, state | total.counts, name)) for total, name in pairs])
            state = _with_counts(run, state, dict(zip(request.series.names, counts, strict=True)))
        else:
            rows.append([output_at_a_census(run, total, state, t, name) for total, name in pairs])
            has_stopped = has_stopped or run.stops(state, t)
    return np.array(rows)


def _with_counts(run: PlainRun, state: State, counts: dict[str, float]) -> State:
    state = dict(state)
    for key, count in counts.items():
        name, at = locate(run.model, key, {name: getattr(x, "shape", ()) for name, x in state.items()}, "variable")
        if not np.isnan(count):
            state[name] = np.array(state[name])
            state[name][at] = count
    return state


def _plain_run(request: FitRequest, estimates: dict[str, float], series: int) -> PlainRun:
    given = request.fixed | estimates
    for name, values in request.series.inputs.items():
        own = values[series]
        given[name] = Forcing(np.pad(own, (request.lead, 0), "edge"), every=request.model.dt) if own.ndim else own
    return PlainRun(request.model, given, key=None)


def _check_series(run: PlainRun, request: FitRequest, series: int, kernel: np.ndarray) -> int:
    """Returns the number of censuses that were compared."""
    observed = np.pad(request.series.values[series], ((request.lead, 0), (0, 0)), constant_values=np.nan)
    observed = observed[: request.lead + _MOST_STEPS]
    adds = request.adds_to_total
    own_adds = np.zeros(observed.shape, bool) if adds is None else adds[series]
    label = request.series.labels[series]
    names = [f"{name} at time {time:g}" for time in request.series.times for name in request.series.names]

    def by_census(predictions: np.ndarray) -> State:
        """In order of time, so that the first difference is named."""
        return OrderedDict(zip(names, predictions[: len(observed) - request.lead].ravel(), strict=False))

    def plainly(rounding: Rounding) -> State:
        return by_census(_predict(replace(run, rounding=rounding), request, observed, own_adds)[request.lead :])

    if difference := first_difference(request.model, by_census(kernel), plainly):
        raise difference.as_error(f"in the predictions of series {label}")
    return len(observed) - request.lead


def _predictions(problem: Problem, data: Data, z: jax.Array) -> jax.Array:
    return problem.predictions(z, data)


def _check_objective(problem: Problem, data: Data, z: np.ndarray, fit: xr.Dataset) -> None:
    """The optimiser's own loss, against the same worked out with the default options."""
    if problem.request.method == "mcmc":  # whose estimate is a median, and not where that loss is from
        return
    loss = float(loss_at(problem, z, data))
    name, plain = ("log_likelihood", -loss) if problem.request.likelihood else ("sum_of_squares", 2 * loss)
    unit = loss_unit(problem, data, loss)
    if abs(fit[name].item() - plain) > 0.01 * unit + 1e-6 * abs(plain):
        raise Difference(name, fit[name].item(), plain).as_error("at the estimate")


def verify(batches: Batches, fit: xr.Dataset) -> str:
    """Raise `Mismatch` if a fit's predictions at its estimate are not those of the plain path."""
    problem = batches.problem
    request = problem.request
    z, data = at_the_estimate(problem, batches.data, fit)
    _check_objective(problem, data, z, fit)
    if request.likelihood == "model":
        return "no difference from a plain computation of the likelihood"
    (kernel,) = replace(batches, data=data).map(_predictions, 1, lambda lanes: (z[None][lanes],))
    censuses = 0
    for series in range(min(len(kernel), _MOST_SERIES)):
        estimates = dict(zip(request.free, fit["estimate"].values[problem.places[series]], strict=False))
        with contextlib.suppress(Unsolved):
            censuses += _check_series(_plain_run(request, estimates, series), request, series, kernel[series])
    return f"no difference from a plain run, in the predictions of {censuses:,} censuses"
