"""The methods that replace each of a model's draws by its mean."""

from typing import Any

import numpy as np
import xarray as xr

from sweep.engine.devices import Devices
from sweep.kernels.errors import require
from sweep.kernels.runtime.tracing.noise import noise_of

from . import optimise, result
from .batches import Batches
from .diagnosis import bootstrap_doubt, diagnose
from .forecast import fitted, forecast
from .mcmc import has_mixed, sample
from .problem import Data, Problem, usable


def _best(batches: Batches) -> tuple[Batches, optimise.Solution]:
    """Which predictions are zero was judged at the starting values. If the estimate disagrees, go by the estimate."""
    problem, data, best = batches.problem, batches.data, optimise.estimate(batches)
    if not np.isfinite(best.loss) or np.array_equal(used := usable(problem, best.z, data), data.used):
        return batches, best
    batches = Batches(problem, data._replace(used=used), batches.devices)
    return batches, optimise.estimate(batches)


def estimate(problem: Problem, data: Data, devices: Devices) -> xr.Dataset:
    require("optimistix", "fit")
    request, (batches, best) = problem.request, _best(Batches(problem, data, devices))
    data, z = batches.data, best.z
    found = diagnose(problem, z, best.loss, data)
    identifiable, converged, doubt = found.identifiable, best.converged and found.stationary, ""
    extra: dict[str, Any] = {"sum_of_squares": 2 * best.loss}
    draws, interval, ends = None, "asymptotic", found.interval(z, data, request.level)
    if request.method == "mcmc":
        chains, diagnostics = sample(batches, z, found)
        extra = {"log_likelihood": -best.loss - float(problem.log_prior(z, data)), **diagnostics}
        z, draws, interval = np.median(chains, 0), np.asarray(data.bounds.natural(chains)), "posterior"
        extra |= forecast(problem, chains, data) if request.holdout is not None else {}
        converged = has_mixed(diagnostics) and diagnostics["divergences"] <= 0.01 * len(chains)
    elif request.method == "mle":
        extra = result.likelihoods(-best.loss, len(z))
    if request.counts["bootstrap"]:
        draws, interval = optimise.bootstrap(batches, z, found.at_bound), "bootstrap percentile"
        doubt = "" if request.likelihood else bootstrap_doubt(problem, z, data, found)
    if draws is not None:
        extra["draws"] = ("draw", "parameter"), draws
        kept, tail = draws[~np.isnan(draws).any(1)], (1 - request.level) / 2
        ends = np.quantile(kept, [tail, 1 - tail], axis=0) if len(kept) else ends * np.nan
    if request.method == "mle":
        (ends, closes), interval = optimise.profile(batches, best, found), "profile likelihood"
        identifiable = identifiable & np.isfinite(ends).all(0) & closes.any(0)
    variables = result.estimates(data.bounds.natural(z), ends, converged, found.at_bound, identifiable)
    variables |= extra | result.data_variables(request, fitted(problem, z, data), data.used)
    attrs = {"interval": interval, "problems": doubt} | (
        {"likelihood": request.likelihood} if request.likelihood else {}
    )
    return xr.Dataset(variables, result.coords(request, problem.free), attrs)


def idle(problem: Problem) -> list[str]:
    """The free parameters that only scale a draw."""
    only = noise_of(problem.traced).only
    return [name for name in problem.request.free if name.partition("[")[0] in only]
