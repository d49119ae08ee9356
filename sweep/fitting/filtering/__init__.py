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
from sweep.store.identity import Different, Outdated, compare, faulty_release
from sweep.store.reading import Store

from .climbing import Climber, summit
from .profile import Walker, walk
from .sampling import Draws, by_chains, by_importance
from .states import state_attrs, state_variables
from .surface import Surface

_REPEATS = 48  # filters at the estimate
_ROUGH = 1.5  # the SD of a log-likelihood beyond which chains stick and intervals widen


class Height(NamedTuple):
    """The log-likelihood at one point, from the mean of several filters."""

    value: float
    error: float
    noise: float  # the SD of one
    collapses: Counter[str]


class Found(NamedTuple):
    variables: dict[str, Any]
    draws: Draws
    top: Height
    doubts: list[str]


def _height(surface: Surface, values: np.ndarray) -> Height:
    raw = surface.filter(np.tile(values, (_REPEATS, 1)))
    filtering = surface.plan.request.filtering
    assert filtering
    found = collapses(
        raw,
        has_collapsed(raw, filtering.options["particles"]) & (raw["step"] >= filtering.counts.lead),
        filtering.counts,
    )
    if not np.isfinite(raw["value"]).any():
        return Height(-math.inf, math.inf, math.inf, found)
    value = special.logsumexp(raw["value"]) - math.log(_REPEATS)
    error = np.exp(raw["value"] - value).std(ddof=1) / math.sqrt(_REPEATS)
    return Height(value, error, raw["value"][np.isfinite(raw["value"])].std(), found)


def _no_likelihood(surface: Surface) -> SweepError:
    censuses = _height(surface, surface.bounds.start).collapses
    faults = [each.cause for kernel in surface.plan.kernels.values() for each in kernel.program.traced.faults]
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
    starts = rng.normal(0, np.where(bounded, 0.7, 0.5), (surface.request.counts["starts"], size))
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
            height, point = max((each.highest for each in walkers), key=lambda each: each[0])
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
    found = np.zeros(len(best.centre), bool)
    for side, which in zip(*np.nonzero(is_open), strict=True):
        if np.isfinite((surface.bounds.low, surface.bounds.high)[side][which]):
            there = _height(surface, surface.natural(best.centre + 12 * (2 * side - 1) * np.eye(len(found))[which]))
            found[which] |= there.value > top.value - 0.05 - 2 * top.error
    return found & ~is_open.all(0)


def _by_likelihood(surface: Surface, best: Climber, rng: np.random.Generator) -> Found:
    best, top, walkers = _profile(surface, best, rng)
    ends = np.array([each.reached for each in walkers]).reshape(-1, 2).T
    is_open = np.isinf(ends)
    bounds = surface.bounds
    ends = np.where(is_open, [bounds.low, bounds.high], surface.natural(np.where(is_open, 0, ends)))
    count = surface.request.counts["draws"]
    with surface.stage("Drawing"):
        at_bound = _on_bounds(surface, best, top, is_open)
        draws, effective = by_importance(surface, best, [x for each in walkers for x in each.trail], count, rng)
    variables = result.estimates(
        surface.natural(best.centre), ends, best.calm > 0, at_bound, np.isfinite(ends).all(0) & ~is_open.all(0)
    )
    doubts = []
    if unsettled := dict.fromkeys(list(surface.free)[each.which] for each in walkers if each.end is None):
        doubts.append(
            f"The profile of {', '.join(unsettled)} did not settle, so its interval is rough. Use more particles."
        )
    if effective < min(30, count / 10):
        doubts.append(f"The draws are worth only {effective:.0f} independent ones: give more, or use mcmc.")
    variables |= result.likelihoods(top.value, len(best.centre)) | {"effective_draws": effective}
    return Found(variables, draws, top, doubts)


def _by_posterior(surface: Surface, best: Climber, rng: np.random.Generator) -> Found:
    counts = surface.request.counts
    tail = (1 - surface.request.level) / 2
    size = len(best.centre)
    top = _height(surface, surface.natural(best.centre))
    with surface.stage("Sampling", counts["chains"] * (8 + counts["warmup"] + counts["draws"])):
        draws, acceptance = by_chains(surface, best, rng)
    values = surface.natural(draws.z)
    diagnostics = mixing(values.reshape(counts["chains"], -1, size))
    middle, *ends = np.quantile(values, [0.5, tail, 1 - tail], axis=0)
    variables = result.estimates(middle, ends, has_mixed(diagnostics), np.zeros(size, bool), np.ones(size, bool))
    return Found(variables | diagnostics | {"log_likelihood": top.value, "acceptance": acceptance}, draws, top, [])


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
    variables, draws, top, doubts = (_by_likelihood if is_mle else _by_posterior)(surface, search(surface, rng), rng)
    hidden, fitted = state_variables(surface, draws, rng)
    variables |= hidden | {
        "draws": (("draw", "parameter"), surface.natural(draws.z)),
        "log_likelihood_se": ((), top.error, {"long_name": "Monte Carlo error of log_likelihood"}),
        "log_likelihood_sd": ((), top.noise, {"long_name": "SD of one filter's log-likelihood"}),
    }
    attrs = state_attrs(surface, draws) | {
        "interval": "profile likelihood, widened by its Monte Carlo error" if is_mle else "posterior",
        "problems": " ".join(_doubts(top, request.counts["particles"]) + doubts),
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
