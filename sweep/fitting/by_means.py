"""The methods that replace each of a model's draws by its mean."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.kernels.errors import require
from sweep.kernels.runtime.tracing.noise_parameters import noise_of

from . import optimise, result, staircases
from .batches import Batches
from .diagnosis import Diagnosis, diagnose
from .holdout import fitted, forecast
from .mcmc import has_mixed, pointwise, sample
from .optimise import Alternatives, Solution
from .problem import Problem, counted_before_the_start, predictions, usable
from .profiles import profile
from .robust import bootstrap_doubt, robust_spread
from .staircases import Staircase

_MOST_DIVERGENT = 0.01  # of the draws


class Optimum(NamedTuple):
    batches: Batches  # with the values that can be used there
    best: Solution
    staircases: list[Staircase]

    @property
    def alternatives(self) -> Alternatives:
        return [start for stairs in self.staircases for start in stairs.alternatives]


@dataclass
class _Estimates:
    """What a method makes of the optimum."""

    z: np.ndarray
    ends: np.ndarray  # lower and upper
    interval: str  # how those were found
    converged: bool
    identifiable: np.ndarray
    variables: dict[str, Any]  # the method's own
    doubts: list[str] = field(default_factory=list)
    of_pools: np.ndarray = field(default_factory=lambda: np.zeros(0))  # their means and SDs


def _search(batches: Batches) -> Optimum:
    return Optimum(batches, *staircases.search(batches, optimise.estimate(batches)))


def find_optimum(batches: Batches) -> Optimum:
    """Which predictions are zero was judged at the starting values. If the estimate disagrees, go by the estimate."""
    require("optimistix", "fit")
    optimum = _search(batches)
    if not np.isfinite(optimum.best.loss):
        return optimum
    used = usable(batches.problem, optimum.best.z, batches.data)
    if np.array_equal(used, batches.data.used):
        return optimum
    return _search(replace(batches, data=batches.data._replace(used=used)))


def objective(optimum: Optimum) -> dict[str, Any]:
    """The least sum of squares, or the greatest log-likelihood, as a fit's variables."""
    problem = optimum.batches.problem
    best = optimum.best
    if problem.request.method == "mcmc":
        return {"log_likelihood": -best.loss - float(problem.log_prior(best.z, optimum.batches.data))}
    if problem.request.method == "mle":
        return result.likelihoods(-best.loss, len(best.z))
    return {"sum_of_squares": 2 * best.loss}


def _take_draws(estimates: _Estimates, draws: np.ndarray, interval: str, level: float) -> None:
    """Keep the draws, and take their percentiles for the intervals."""
    estimates.variables["draws"] = ("draw", "parameter"), draws
    estimates.interval = interval
    converged = draws[~np.isnan(draws).any(1)]
    tail = (1 - level) / 2
    if len(converged):
        estimates.ends = np.quantile(converged, [tail, 1 - tail], axis=0)
    else:
        estimates.ends = np.full_like(estimates.ends, np.nan)


def _by_mcmc(estimates: _Estimates, batches: Batches, found: Diagnosis) -> None:
    problem = batches.problem
    data = batches.data
    chains, of_pools, diagnostics = sample(batches, estimates.z, found)
    estimates.of_pools = np.median(of_pools, 0)
    estimates.z = np.median(chains, 0)
    estimates.converged = has_mixed(diagnostics) and diagnostics["divergences"] <= _MOST_DIVERGENT * len(chains)
    estimates.variables |= diagnostics | pointwise(problem, data, chains)
    if problem.request.holdout is not None:
        estimates.variables |= forecast(problem, chains, data)
    _take_draws(estimates, np.hstack([data.bounds.natural(chains), of_pools]), "posterior", problem.request.level)


def _by_bootstrap(estimates: _Estimates, optimum: Optimum, found: Diagnosis) -> None:
    batches = optimum.batches
    request = batches.problem.request
    draws = optimise.bootstrap(batches, estimates.z, found.at_bound, optimum.alternatives)
    _take_draws(estimates, draws, "bootstrap percentile", request.level)
    if not (request.likelihood or request.is_robust):
        robust = robust_spread(batches.problem, estimates.z, batches.data, found)
        estimates.doubts.append(bootstrap_doubt(batches.problem, robust))


def _by_profile(estimates: _Estimates, optimum: Optimum, found: Diagnosis) -> None:
    batches = optimum.batches
    robust = None
    if batches.problem.request.is_robust:
        robust = robust_spread(batches.problem, estimates.z, batches.data, found)
    estimates.ends, closes = profile(batches, optimum.best, found, optimum.alternatives, robust)
    estimates.interval = "robust profile" if robust else "profile likelihood"
    estimates.identifiable &= np.isfinite(estimates.ends).all(0) & closes.any(0)


def _solvers_doubts(batches: Batches, z: np.ndarray) -> list[str]:
    problem = batches.problem
    if problem.request.likelihood == "model":
        return []
    codes = np.unique(predictions(problem, z, batches.data).doubt)
    return [f"At the estimate, {problem.traced.cause(code)}." for code in codes if code]


def estimate(batches: Batches) -> xr.Dataset:
    optimum = find_optimum(batches)
    batches = optimum.batches
    best = optimum.best
    problem = batches.problem
    data = batches.data
    request = problem.request
    found = diagnose(problem, best.z, best.loss, data)
    estimates = _Estimates(
        z=best.z,
        ends=found.interval(best.z, data, request.level),
        interval="asymptotic",
        converged=best.converged and found.stationary,
        identifiable=staircases.identified(found, optimum.staircases),
        variables=objective(optimum),
    )
    if request.method == "mcmc":
        _by_mcmc(estimates, batches, found)
    if request.effort.bootstrap:
        _by_bootstrap(estimates, optimum, found)
    if request.method == "mle" or request.is_robust:
        _by_profile(estimates, optimum, found)
    if optimum.staircases and request.method != "mcmc":
        estimates.ends = staircases.with_intervals(estimates.ends, optimum.staircases, batches)
        estimates.interval += ", and a threshold's by its likelihood ratio"

    values = np.append(data.bounds.natural(estimates.z), estimates.of_pools)
    at_bound = np.pad(found.at_bound, (0, len(estimates.of_pools)))
    identifiable = np.pad(estimates.identifiable, (0, len(estimates.of_pools)), constant_values=True)
    variables = result.estimates(values, estimates.ends, estimates.converged, at_bound, identifiable)
    variables |= estimates.variables
    variables |= result.data_variables(request, problem.free, fitted(problem, estimates.z, data), data.used)
    doubts = [*estimates.doubts, *_solvers_doubts(batches, estimates.z)]
    if not request.one_step and counted_before_the_start(request).any():
        doubts.append(
            "The first census is at the model's step 0, before any transition has been counted, so its count is left "
            "out. Give as `start` the time at which the counting began."
        )
    if problem.sites:
        doubts.append(problem.sites.check(problem.columns, request.pools, data.used))
    attrs = {"interval": estimates.interval, "problems": " ".join(filter(None, doubts))}
    if request.likelihood:
        attrs["likelihood"] = request.likelihood
    return xr.Dataset(variables, result.coords(request, problem.reported), attrs)


def noise_only(problem: Problem) -> list[str]:
    """The free parameters that only scale a draw, which these methods cannot estimate."""
    only = noise_of(problem.traced).only
    return [name for name in problem.request.free if name.partition("[")[0] in only]
