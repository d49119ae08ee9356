"""Checking that a stored fit is the one that is asked for, and still holds, whatever its likelihood and method."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep.store.comparing import StoreMismatch, check_same_request
from sweep.store.old_releases import NARROW_INTERVALS_WARNING, OutdatedStore, suspect_release
from sweep.store.reading import Store

from .interfaces.likelihood import Likelihood
from .interfaces.objective import data_at_estimate, loss_at, loss_unit
from .methods.derivative_free.evaluator import Evaluator
from .methods.gradient.optimum import find_optimum, goodness_of_fit
from .request import FitContext, FitRequest
from .result import result_coords

_TOLERANCE = 0.05  # in log-likelihood, between a stored optimum and a new one


def check_stored(likelihood: Likelihood, context: FitContext, store: Store, attrs: Mapping[str, Any]) -> str:
    """Refuse a store that holds another fit, has been altered, or that a faulty release got wrong.

    If the model's code cannot be compared with the store's, or the release is suspect, the stored estimate is evaluated
    again, and may be optimised again. Returns a caveat for the user, or "".
    """
    incomparable = check_same_request(store, attrs)
    store.units_to_fill()
    release = suspect_release(store, likelihood.models)
    if incomparable is None and not release:
        return ""

    stored = store.dataset()
    if likelihood.reproduces:
        _check_contents(likelihood, context.request, store, stored)
        finding = "" if likelihood.reproduces(stored) else "the model no longer gives the stored fitted values"
        conclusion = "so it has changed"
        agreement = "the fitted values were computed again, and agree"
    else:
        finding = _log_likelihood_change(likelihood, stored)
        conclusion = "so the model has changed"
        agreement = "the likelihood was computed again, and agrees"
    if finding and not release:
        raise StoreMismatch(store, [f"{finding}, {conclusion}"])
    if not finding and release and likelihood.has_exact_gradient:
        finding = _optimum_change(likelihood, context, stored)
    if finding:
        raise OutdatedStore(store, release, finding, model_may_differ=bool(incomparable))

    caveats = [NARROW_INTERVALS_WARNING] if release and context.request.is_robust else []
    if incomparable:
        caveats.append(
            "Its request and data match, but the model's code cannot be compared with the store's, as "
            f"{incomparable.why}. In its place, {agreement}. If you have edited the model, use overwrite=true."
        )
    return " ".join(caveats)


def _are_equal(old: ArrayLike, new: ArrayLike) -> bool:
    """Whether two arrays have the same shape and values, with NaN equal to NaN."""
    old = np.asarray(old)
    new = np.asarray(new)
    if new.dtype.kind == "f":
        return np.array_equal(old, new, equal_nan=True)
    return old.tolist() == new.tolist()


def _check_contents(likelihood: Likelihood, request: FitRequest, store: Store, stored: xr.Dataset) -> None:
    """Refuse a store whose counts, coordinates or number of draws are not the request's."""
    coords = xr.Coordinates(result_coords(request, likelihood.vector.reported))
    expected = {name: coord.values for name, coord in coords.items()}
    expected.pop("date", None)
    expected["observed"] = request.counts.values
    if not all(name in stored and _are_equal(stored[name], values) for name, values in expected.items()):
        raise StoreMismatch(store, ["the data changed"])
    effort = request.effort
    draws = effort.chains * effort.draws if request.is_bayesian else effort.bootstrap
    if likelihood.simulator:
        draws = effort.chains * effort.draws if "r_hat" in stored else effort.draws
    if stored.sizes.get("draw", 0) != draws or not {"estimate", "fitted"} <= set(stored):
        raise StoreMismatch(store, ["some of its draws or variables have been cut out"])


def _log_likelihood_change(likelihood: Likelihood, stored: xr.Dataset) -> str:
    """Say how the log-likelihood at the stored estimate has changed; nothing, if Monte Carlo error explains it."""
    was = stored["log_likelihood"].item()
    now = Evaluator(likelihood).average(stored["estimate"].values[: likelihood.vector.size])
    below = above = 5 * math.hypot(now.standard_error, stored["log_likelihood_se"].item()) + 0.01
    if "r_hat" in stored:  # the likelihood at a posterior's median is a little below that at its mode
        below += stored.sizes["parameter"]
        above += 1
    if was - below <= now.value <= was + above:
        return ""
    return f"the log-likelihood at its estimate was {was:.2f} and is now {now.value:.2f}"


def _optimum_change(likelihood: Likelihood, context: FitContext, stored: xr.Dataset) -> str:
    """Optimise again, and say how the optimum has changed; nothing, if it is just as good as the stored one."""
    assert likelihood.gradient
    objective, data = likelihood.gradient
    optimum = find_optimum(likelihood, context)
    name, now = goodness_of_fit(optimum, context.request)
    was = stored[name].item()
    loss_change = abs(was - now) / (2 if objective.has_residuals else 1)
    if not context.request.is_bayesian:  # a posterior's median is no optimum
        used = stored["residual"].notnull().values
        position, at_estimate = data_at_estimate(data._replace(used=used), stored["estimate"].values)
        loss_change = max(loss_change, float(loss_at(objective, position, at_estimate)) - optimum.best.loss)
    if loss_change <= _TOLERANCE * loss_unit(objective, data, optimum.best.loss) + 1e-4 * abs(optimum.best.loss):
        return ""
    return f"fitting again ends elsewhere, with a {name} of {now:.6g}, where the store has {was:.6g}"
