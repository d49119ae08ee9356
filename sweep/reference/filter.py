"""The bootstrap particle filter, one particle at a time, with SciPy's densities."""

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
from sweep.request.counts.likelihoods import FilterSpec, ObservationModel, UserLikelihood

from .delays import Past
from .rates import Unsolved
from .rounding import float_info
from .run import ReferenceRun
from .stepping import StepResult, step
from .totals import CensusTotal, accumulate_totals, output_at_census

_RESAMPLING_INDEX = np.uint32(2**32 - 1)  # in place of a particle's number, in the key of the filter's own draws
_TRANSFORMS: dict[str, Callable[[float], float]] = {
    "plain": lambda x: x,
    "sqrt": lambda x: np.sqrt(np.maximum(x, 0)),
    "log": np.log,
}
_ULPS_IN_A_WEIGHT = 64


class _Particle(NamedTuple):
    state: State
    has_stopped: bool
    has_failed: bool
    origin: Key  # the key of the particle's first ancestor
    past: Past  # empty unless the model has delays
    totals: Sequence[CensusTotal] = ()  # of the counts of transitions, for each observed variable


def _log_density(errors: ObservationModel, name: str, run: ReferenceRun, t: int, count: float, value: float) -> float:
    """Return the log density of the observed `count` of variable `name`, given the model's `value` at step t."""
    kind = errors.kinds[name]
    params = list(errors.params_of(name))
    if isinstance(kind, UserLikelihood):

        def custom_log_density(p: object, rng: Rng, count: float, value: float) -> float:
            return kind.function(count, value, p, **{param: getattr(p, param) for param in params})

        return run.call(f"likelihood of {name}", custom_log_density, t, count, value)
    error_params = [float(run.values(t)[param]) for param in params]
    if kind == "normal":
        scale = _TRANSFORMS[errors.transform]
        return stats.norm.logpdf(scale(count), scale(value), *error_params)
    if kind == "binomial":
        return stats.binom.logpmf(count, np.round(value), *error_params)
    if kind == "negative_binomial":
        return stats.nbinom.logpmf(count, error_params[0], error_params[0] / (error_params[0] + value))
    return stats.poisson.logpmf(count, value)


def _log_weight(errors: ObservationModel, run: ReferenceRun, particle: _Particle, t: int, counts: np.ndarray) -> float:
    """Return a particle's log weight for one census. `counts` has an entry for each variable, NaN if it is missing."""
    if particle.has_failed:
        return -np.inf
    total = 0.0
    for name, count, totals in zip(errors.kinds, counts, particle.totals, strict=True):
        if not np.isnan(count):
            value = output_at_census(run, totals, particle.state, t, name)
            total += _log_density(errors, name, run, t, count, value)
    return total if total < np.inf else -np.inf


def _make_particle(run: ReferenceRun, stepped: StepResult, t: int, origin: Key) -> _Particle:
    """Make a particle from the result of step t, testing whether it has failed or stopped."""
    state = stepped.state
    has_failed = run.has_failed(state, t)
    has_stopped = not has_failed and (stepped.has_stopped or run.stops(state, t))
    return _Particle(state, has_stopped, has_failed, origin, stepped.past)


def _series_log_likelihood(
    run: ReferenceRun, errors: ObservationModel, counts: np.ndarray, adds: np.ndarray, series: int, size: int
) -> float:
    """Estimate the log-likelihood of one series with a filter of `size` particles.

    `counts` and `adds` have the axes (step, variable). `adds` is true where a step's counts of transitions are added to
    the running total.
    """
    if run.model._has_noise and run.model.stop:  # which may hold between substeps, where no crossings are drawn here
        raise Unsolved
    keys = [threefry(run.key, (np.uint32(index), np.uint32(series))) for index in range(size)]
    resampling_key = threefry(run.key, (_RESAMPLING_INDEX, np.uint32(series)))
    has_long_rows = any(_is_resampled_in_blocks(value, run.model.dt) for value in run.params.values())
    inherits = has_long_rows or (run.model.prepare is not None and takes_rng(run.model.prepare))

    def particle_run(index: int, origin: Key) -> ReferenceRun:
        """Return the run at a particle's index. Copies diverge, as each takes the draws of its new index."""
        return replace(run, key=keys[index], inherited_key=origin if inherits else None)

    starts = [StepResult(particle_run(index, key).start()) for index, key in enumerate(keys)]
    particles = [_make_particle(particle_run(index, key), starts[index], 0, key) for index, key in enumerate(keys)]
    total = 0.0
    for t, census in enumerate(counts):
        previous_totals = [particle.totals for particle in particles]
        for index, particle in enumerate(particles if t else ()):
            current_run = particle_run(index, particle.origin)
            if particle.has_stopped:
                particles[index] = particle._replace(state=current_run.reset_counts(particle.state))
            elif not particle.has_failed:
                stepped = step(current_run, particle.state, t, particle.past)
                particles[index] = _make_particle(current_run, stepped, t, particle.origin)
        particles = [
            particle._replace(
                totals=accumulate_totals(
                    particle_run(index, particle.origin), previous_totals[index], particle.state, t, adds[t]
                )
            )
            for index, particle in enumerate(particles)
        ]
        if np.isnan(census).all():
            continue
        weights = np.array(
            [_log_weight(errors, particle_run(i, x.origin), x, t, census) for i, x in enumerate(particles)]
        )
        if np.isneginf(weights).all():
            return -np.inf
        error = _ULPS_IN_A_WEIGHT * float_info().eps * (1 + np.nanmax(abs(census)) ** 0.5 + abs(weights.max()))
        weights = run.rounding.perturb(weights, error)
        total += special.logsumexp(weights) - np.log(size)
        # Systematic resampling: evenly spaced points, with one random offset.
        points = (np.arange(size) + 1 - float(Rng(resampling_key, t, cpu=False).uniform())) / size
        ancestors = np.searchsorted(np.cumsum(special.softmax(weights)), points)
        particles = [particles[min(ancestor, size - 1)] for ancestor in ancestors]
    return total


def _is_resampled_in_blocks(value: object, dt: float) -> bool:
    """Whether a parameter is a resampled series in which each row lasts for more than one step."""
    return isinstance(value, Forcing) and bool(value.resample) and value.stride(dt) > 1


def log_likelihood(run: ReferenceRun, filtering: FilterSpec) -> float:
    """Estimate the log-likelihood of all the series in `filtering`, with one particle filter for each."""
    counts = filtering.counts
    errors = filtering.errors
    values = np.where(errors.is_usable(counts.values), counts.values, np.nan)
    values = np.pad(values, ((0, 0), (counts.step_offset, 0), (0, 0)), constant_values=np.nan)
    adds = counts.adds_to_total(run.model)
    if adds is None:
        adds = np.zeros(values.shape, bool)
    total = 0.0
    for series, series_counts in enumerate(values):
        inputs = {
            name: Forcing(np.atleast_1d(rows[series]), every=run.model.dt) for name, rows in counts.inputs.items()
        }
        series_run = replace(run, params={**run.params, **inputs})
        total += _series_log_likelihood(
            series_run, errors, series_counts, adds[series], series, filtering.options["particles"]
        )
    return total
