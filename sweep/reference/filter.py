"""The bootstrap particle filter, a particle at a time, with SciPy's densities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.model import State
from sweep.kernels.runtime.tracing.contract import takes_rng
from sweep.request.axes.forcing import Forcing
from sweep.request.counts.likelihoods import Density, Errors, Filtering

from .delays import Past
from .rounding import limits
from .run import PlainRun
from .stepping import Stepped, step
from .totals import Total, added_up, output_at_a_census

_RESAMPLING = np.uint32(2**32 - 1)  # in place of a particle's number, in the key of the filter's own draws
_SCALES: dict[str, Callable[[float], float]] = {
    "plain": lambda x: x,
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "log": np.log,
}
_ULPS_IN_A_WEIGHT = 64


class _Particle(NamedTuple):
    state: State
    has_stopped: bool
    has_failed: bool
    origin: Key  # that of its first ancestor
    past: Past
    totals: Sequence[Total] = ()  # of the counts of transitions, for each observed variable


def _log_density(errors: Errors, name: str, run: PlainRun, t: int, count: float, value: float) -> float:
    kind = errors.kinds[name]
    params = list(errors.params_of(name))
    if isinstance(kind, Density):

        def own(p: object, rng: Rng, count: float, value: float) -> float:
            return kind.function(count, value, p, **{param: getattr(p, param) for param in params})

        return run.call(f"likelihood of {name}", own, t, count, value)
    spread = [float(run.values(t)[param]) for param in params]
    if kind == "normal":
        scale = _SCALES[errors.transform]
        return stats.norm.logpdf(scale(count), scale(value), *spread)
    if kind == "binomial":
        return stats.binom.logpmf(count, np.round(value), *spread)
    if kind == "negative_binomial":
        return stats.nbinom.logpmf(count, spread[0], spread[0] / (spread[0] + value))
    return stats.poisson.logpmf(count, value)


def _log_weight(errors: Errors, run: PlainRun, particle: _Particle, t: int, counts: np.ndarray) -> float:
    if particle.has_failed:
        return -np.inf
    total = 0.0
    for name, count, totals in zip(errors.kinds, counts, particle.totals, strict=True):
        if not np.isnan(count):
            value = output_at_a_census(run, totals, particle.state, t, name)
            total += _log_density(errors, name, run, t, count, value)
    return total if total < np.inf else -np.inf


def _judged(run: PlainRun, stepped: Stepped, t: int, origin: Key) -> _Particle:
    state = stepped.state
    has_failed = run.has_failed(state, t)
    has_stopped = not has_failed and (stepped.has_stopped or run.stops(state, t))
    return _Particle(state, has_stopped, has_failed, origin, stepped.past)


def _of_one_series(
    run: PlainRun, errors: Errors, counts: np.ndarray, adds: np.ndarray, series: int, size: int
) -> float:
    keys = [threefry(run.key, (np.uint32(place), np.uint32(series))) for place in range(size)]
    own_key = threefry(run.key, (_RESAMPLING, np.uint32(series)))
    has_spells = any(_is_resampled_in_spells(value, run.model.dt) for value in run.given.values())
    inherits = has_spells or (run.model.prepare is not None and takes_rng(run.model.prepare))

    def run_of(place: int, origin: Key) -> PlainRun:
        """Copies of a particle part ways, as each takes the draws of its new place."""
        return replace(run, key=keys[place], inherited_key=origin if inherits else None)

    starts = [Stepped(run_of(place, key).start()) for place, key in enumerate(keys)]
    cloud = [_judged(run_of(place, key), starts[place], 0, key) for place, key in enumerate(keys)]
    total = 0.0
    for t, census in enumerate(counts):
        before = [particle.totals for particle in cloud]
        for place, particle in enumerate(cloud if t else ()):
            own = run_of(place, particle.origin)
            if particle.has_stopped:
                cloud[place] = particle._replace(state=own.at_rest(particle.state))
            elif not particle.has_failed:
                cloud[place] = _judged(own, step(own, particle.state, t, particle.past), t, particle.origin)
        cloud = [
            particle._replace(
                totals=added_up(run_of(place, particle.origin), before[place], particle.state, t, adds[t])
            )
            for place, particle in enumerate(cloud)
        ]
        if np.isnan(census).all():
            continue
        weights = np.array([_log_weight(errors, run_of(i, x.origin), x, t, census) for i, x in enumerate(cloud)])
        if np.isneginf(weights).all():
            return -np.inf
        error = _ULPS_IN_A_WEIGHT * limits().eps * (1 + np.nanmax(abs(census)) ** 0.5 + abs(weights.max()))
        weights = run.rounding.blur(weights, error)
        total += special.logsumexp(weights) - np.log(size)
        # Systematic resampling: evenly spaced points, with one random offset.
        points = (np.arange(size) + 1 - float(Rng(own_key, t, cpu=False).uniform())) / size
        ancestors = np.searchsorted(np.cumsum(special.softmax(weights)), points)
        cloud = [cloud[min(ancestor, size - 1)] for ancestor in ancestors]
    return total


def _is_resampled_in_spells(value: object, dt: float) -> bool:
    return isinstance(value, Forcing) and bool(value.resample) and value.stride(dt) > 1


def log_likelihood(run: PlainRun, filtering: Filtering) -> float:
    counts = filtering.counts
    errors = filtering.errors
    values = np.where(errors.usable(counts.values), counts.values, np.nan)
    values = np.pad(values, ((0, 0), (counts.lead, 0), (0, 0)), constant_values=np.nan)
    adds = counts.adds_to_total(run.model)
    if adds is None:
        adds = np.zeros(values.shape, bool)
    total = 0.0
    for series, own_counts in enumerate(values):
        inputs = {
            name: Forcing(np.atleast_1d(rows[series]), every=run.model.dt) for name, rows in counts.inputs.items()
        }
        own = replace(run, given={**run.given, **inputs})
        total += _of_one_series(own, errors, own_counts, adds[series], series, filtering.options["particles"])
    return total
