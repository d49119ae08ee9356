"""`mle` and `mcmc` with `prediction="filter"`."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from sweep.fitting import result
from sweep.fitting.mcmc import has_mixed, mixing
from sweep.fitting.problem import fitted_times
from sweep.kernels.errors import SweepError
from sweep.request.observers.likelihood import collapses, has_collapsed
from sweep.store.comparing import Different, Outdated, compare, faulty_release
from sweep.store.reading import Store

from .climbing import Climber, summit
from .profile import Walker, walk
from .samplers import TRIED_FOR_A_START, Draws, by_chains, by_importance
from .states import state_attrs, state_variables
from .surface import Surface

_REPEATS = 48  # filters at the estimate
_TO_A_BOUND = 12  # in z
_ROUGH = 1.5  # the SD of a log-likelihood beyond which chains stick and intervals widen


class Height(NamedTuple):
    """The log-likelihood at one point, from the mean of several filters."""

    value: float
    error: float  # the standard error of that
    noise: float  # the SD of one
    collapses: Counter[str]  # the filters that collapsed at each census


class _Inference(NamedTuple):
    """What a method makes of the maximum."""

    variables: dict[str, Any]
    draws: Draws
    top: Height
    doubts: list[str]


def _height(surface: Surface, values: np.ndarray) -> Height:
    raw = surface.filter(np.tile(values, (_REPEATS, 1)))
    filtering = surface.plan.request.filtering
    assert filtering
    collapsed = has_collapsed(raw, filtering.options["particles"]) & (raw["step"] >= filtering.counts.lead)
    censuses = collapses(raw, collapsed, filtering.counts)
    logs = raw["value"]
    if not np.isfinite(logs).any():
        return Height(-math.inf, math.inf, math.inf, censuses)
    # It is the likelihood that a filter estimates without bias, so that is averaged, and not its log.
    log_of_mean = special.logsumexp(logs) - math.log(_REPEATS)
    error = np.exp(logs - log_of_mean).std(ddof=1) / math.sqrt(_REPEATS)
    return Height(log_of_mean, error, logs[np.isfinite(logs)].std(), censuses)


def _no_likelihood(surface: Surface) -> SweepError:
    censuses = _height(surface, surface.bounds.start).collapses
    faults = [fault.cause for kernel in surface.plan.kernels.values() for fault in kernel.program.traced.faults]
    causes = [cause for worker in surface.workers for cause in worker.tally.causes if cause in faults]
    where = f"at {censuses.most_common(1)[0][0]}" if censuses else "at first"
    why = f"The model fails: {causes[0]}." if causes else f"No particle can explain the count {where}."
    return SweepError(
        f"The likelihood is 0 at and around the starting values in `free`. {why} Start elsewhere, check that count, "
        "or allow more noise."
    )


def search(surface: Surface, rng: np.random.Generator) -> Climber:
    """The maximum, from the given start and others scattered about it."""
    bounded = surface.bounds.bounded
    size = len(surface.free)
    starts = rng.normal(0, np.where(bounded, 0.7, 0.5), (surface.request.effort.starts, size))
    starts[0] = 0
    with surface.stage("Searching"):
        best = summit([Climber(start, 0.2 * np.eye(size), bounded) for start in starts], surface, rng)
    if best.height == -math.inf:
        raise _no_likelihood(surface)
    return best


def _profile(surface: Surface, best: Climber, rng: np.random.Generator) -> tuple[Climber, Height, list[Walker]]:
    """If a walk comes upon ground about as high, that is climbed too. If it is higher, the walks begin again."""
    fall = stats.chi2.ppf(surface.request.level, 1) / 2
    with surface.stage("Profiling"):
        top = _height(surface, surface.natural(best.centre))
        for tries_left in (2, 1, 0):
            # The top is an estimate too, and one that is too high would narrow every interval.
            walkers = walk(surface, best, top.value, fall + top.error, rng)
            before = top.value
            height, point = max((walker.highest for walker in walkers), key=lambda spot: spot.height)
            if tries_left and height > top.value - 0.25:
                other = summit([Climber(point, best.axes, best.bounded)], surface, rng)
                there = _height(surface, surface.natural(other.centre))
                if there.value - there.error > top.value - top.error:
                    best = other
                    top = there
            if top.value < before + 0.2:
                break
    return best, top, walkers


def _on_bounds(surface: Surface, best: Climber, top: Height, is_open: np.ndarray) -> np.ndarray:
    """Whether each parameter does as well at the bound to which its interval runs."""
    at_bound = np.zeros(len(best.centre), bool)
    for end, which in zip(*np.nonzero(is_open), strict=True):
        bounds = surface.bounds.high if end else surface.bounds.low
        if np.isfinite(bounds[which]):
            z = best.centre.copy()
            z[which] += _TO_A_BOUND if end else -_TO_A_BOUND
            at_bound[which] |= _height(surface, surface.natural(z)).value > top.value - 0.05 - 2 * top.error
    return at_bound & ~is_open.all(0)


def _by_likelihood(surface: Surface, best: Climber, rng: np.random.Generator) -> _Inference:
    best, top, walkers = _profile(surface, best, rng)
    ends_in_z = np.array([walker.reached for walker in walkers]).reshape(-1, 2).T  # with the axes (end, parameter)
    is_open = np.isinf(ends_in_z)
    bounds = surface.bounds
    ends = np.where(is_open, [bounds.low, bounds.high], surface.natural(np.where(is_open, 0, ends_in_z)))
    identifiable = np.isfinite(ends).all(0) & ~is_open.all(0)

    count = surface.request.effort.draws
    trails = [spot for walker in walkers for spot in walker.trail]
    with surface.stage("Drawing"):
        at_bound = _on_bounds(surface, best, top, is_open)
        draws, effective = by_importance(surface, best, trails, count, rng)
    variables = result.estimates(surface.natural(best.centre), ends, best.calm > 0, at_bound, identifiable)
    variables |= result.likelihoods(top.value, len(best.centre))
    variables["effective_draws"] = effective

    doubts = []
    names = list(surface.free)
    unsettled = ", ".join(dict.fromkeys(names[walker.which] for walker in walkers if walker.end is None))
    if unsettled:
        doubts.append(f"The profile of {unsettled} did not settle, so its interval is rough. Use more particles.")
    if effective < min(30, count / 10):
        doubts.append(f"The draws are worth only {effective:.0f} independent ones: give more, or use mcmc.")
    return _Inference(variables, draws, top, doubts)


def _by_posterior(surface: Surface, best: Climber, rng: np.random.Generator) -> _Inference:
    effort = surface.request.effort
    size = len(best.centre)
    top = _height(surface, surface.natural(best.centre))
    with surface.stage("Sampling", effort.chains * (TRIED_FOR_A_START + effort.warmup + effort.draws)):
        draws, acceptance = by_chains(surface, best, rng)
    values = surface.natural(draws.z)
    diagnostics = mixing(values.reshape(effort.chains, -1, size))

    tail = (1 - surface.request.level) / 2
    median, *ends = np.quantile(values, [0.5, tail, 1 - tail], axis=0)
    variables = result.estimates(median, ends, has_mixed(diagnostics), np.zeros(size, bool), np.ones(size, bool))
    variables |= diagnostics | {"log_likelihood": top.value, "acceptance": acceptance}
    return _Inference(variables, draws, top, [])


def _doubts(top: Height, particles: int) -> list[str]:
    said = []
    if top.collapses.total() > _REPEATS / 4:
        said.append(
            f"The particles collapse at {top.collapses.most_common(1)[0][0]}, so the fit may be wrong: check that "
            "count, give more particles, or use a likelihood with heavier tails."
        )
    if top.noise > _ROUGH:
        needed = int(float(f"{particles * min(top.noise, 100) ** 2:.1g}"))
        said.append(f"A filter's log-likelihood has an SD of {top.noise:.2g}. For about 1, give particles={needed}.")
    return said


def estimate(surface: Surface) -> xr.Dataset:
    request = surface.request
    rng = np.random.default_rng([surface.request.seed, 4])
    assert request.errors
    used = request.errors.usable(request.series.values) & fitted_times(request)[:, None]
    if used.sum() < len(surface.free):
        raise SweepError(f"Only {used.sum()} values can be used, for {len(surface.free)} parameters.")
    is_mle = request.method == "mle"
    method = _by_likelihood if is_mle else _by_posterior
    variables, draws, top, doubts = method(surface, search(surface, rng), rng)
    hidden, fitted = state_variables(surface, draws, rng)
    variables |= hidden | {
        "draws": (("draw", "parameter"), surface.natural(draws.z)),
        "log_likelihood_se": ((), top.error, {"long_name": "Monte Carlo error of log_likelihood"}),
        "log_likelihood_sd": ((), top.noise, {"long_name": "SD of one filter's log-likelihood"}),
    }
    attrs = state_attrs(surface, draws) | {
        "interval": "profile likelihood, widened by its Monte Carlo error" if is_mle else "posterior",
        "problems": " ".join(_doubts(top, request.effort.particles) + doubts),
    }
    data = result.data_variables(request, fitted, used)
    return xr.Dataset(variables | data, result.coords(request, surface.free), attrs)


def _is_as_stored(now: Height, stored: xr.Dataset) -> bool:
    was = stored["log_likelihood"].item()
    below = above = 5 * math.hypot(now.error, stored["log_likelihood_se"].item()) + 0.01
    if "r_hat" in stored:  # a posterior's median lies a little below its top
        below += stored.sizes["parameter"]
        above += 1
    return was - below <= now.value <= was + above


def check_stored(surface: Surface, store: Store, attrs: Mapping[str, Any]) -> str:
    """Refuse another fit, or one that a faulty release got wrong.

    If the model's code cannot be compared with the store's, its likelihood at the estimate is, and the result says so.
    """
    doubt = compare(store, attrs)
    store.to_fill()
    if doubt is None and not faulty_release(store):
        return ""
    stored = store.dataset()
    used = surface.used
    now = _height(surface, stored["estimate"].values)
    surface.used = used  # so that a fit that follows gets its own draws
    if not _is_as_stored(now, stored):
        was = stored["log_likelihood"].item()
        finding = f"the log-likelihood at its estimate was {was:.2f} and is now {now.value:.2f}"
        if faulty_release(store):
            raise Outdated(store, finding, doubt)
        raise Different(store, [f"{finding}, so the model has changed"])
    if doubt is None:
        return ""
    return (
        f"Its request and data match, but the model's code cannot be compared with the store's, as {doubt.why}. In its "
        "place, the likelihood was computed again, and agrees. If you have edited the model, use overwrite=true."
    )
