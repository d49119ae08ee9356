"""Approximate Bayesian computation (ABC): keep the parameter values whose simulations come nearest to the counts.

The sampler moves *scores*, one for each parameter, whose prior is a standard normal (`priors.py`). It goes through
generations (`generations.py`). Each proposes scores near the last one's (`proposals.py`), and accepts those whose
statistics lie within a smaller tolerance of the observed ones, by a distance that it learns (`distances.py`).
"""

import numpy as np
from scipy import special, stats

from sweep.engine.progress import progress
from sweep.fitting.interfaces.inference import Inference
from sweep.fitting.interfaces.likelihood import Likelihood
from sweep.fitting.interfaces.method import Method
from sweep.fitting.request import FitContext
from sweep.numerics.resampling import systematic_resample
from sweep.numerics.unit_cube import sample_unit_cube

from .distances import widening
from .generations import Outcome, Sampler
from .priors import Priors

_MAX_WIDENING = 1.15
_MIN_EFFECTIVE_DRAWS = 200  # with fewer, an end of a 95% interval is out by a fifth of an SD or more
_MAX_FAILED_SHARE = 0.2  # of the simulations at draws from the prior
_PRIOR_DRAWS = 4000


def _contraction(posterior: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The share of each parameter's prior variance that the counts remove, in ranks, so that its scale is no matter."""
    shares = []
    for after, before in zip(posterior.T, np.sort(prior, 0).T, strict=True):
        ranks = [before.searchsorted(values) + before.searchsorted(values, "right") for values in (after, before)]
        shares.append(1 - ranks[0].var() / (ranks[1].var() or np.nan))
    return np.array(shares)


def _warnings(outcome: Outcome, names: list[str], factors: np.ndarray, context: FitContext) -> list[str]:
    """Say whether the tolerance is still wide, and whether the effective sample is small."""
    effort = context.request.effort
    more = f"Give more `simulations` than {effort.budget:,}"
    messages = []
    if (factors > _MAX_WIDENING).any():
        wide = [
            f"{names[i]} (at least {factors[i]:.3g} times)"
            for i in np.argsort(-factors)[:8]
            if factors[i] > _MAX_WIDENING
        ]
        messages.append(
            f"The tolerance is still wide, so the intervals are wider than the statistics allow: {', '.join(wide)}. "
            f'{more}, narrow the priors, or use method="mcmc" with likelihood="synthetic".'
        )
    effective = outcome.population.effective_size
    if effective < min(_MIN_EFFECTIVE_DRAWS, effort.draws / 2):
        messages.append(f"The draws are worth only {effective:.0f} independent ones. {more}.")
    return messages


def _infer(likelihood: Likelihood, context: FitContext) -> Inference:
    """Sample the approximate posterior. The estimate is its median, and the intervals are its quantiles."""
    request = context.request
    vector = likelihood.vector
    simulator = likelihood.simulator
    assert simulator
    priors = Priors(vector)
    rng = np.random.default_rng([request.seed, 5])
    # This compiles the kernel, which would otherwise count in the rate and the time that is left.
    simulator.simulate(priors.values(np.zeros((1, priors.size))), 0)
    with progress(request.effort.budget, context.shows_progress, "simulations", "Sampling") as report:
        outcome = Sampler(simulator, priors, request.effort, rng, context.checkpoint, report).run()

    population = outcome.population
    values = priors.values(population.scores)
    tail = (1 - request.level) / 2
    order = np.argsort(values, 0)
    cumulative = np.cumsum(population.weights[order], 0) - population.weights[order] / 2
    columns = zip(cumulative.T, np.take_along_axis(values, order, 0).T, strict=True)
    quantiles = np.transpose([np.interp([0.5, tail, 1 - tail], levels, column) for levels, column in columns])
    draws = values[systematic_resample(population.weights, request.effort.draws, rng)]

    size = values.shape[1]
    stratified = special.ndtri(sample_unit_cube("lhs", _PRIOR_DRAWS, size, request.seed))
    prior_draws = vector.values_of(priors.values(stratified))
    factors = widening(population.differences, stats.rankdata(values, axis=0), population.weights)
    warnings = _warnings(outcome, list(vector.reported), factors, context)
    converged = not warnings
    if outcome.failed_share > _MAX_FAILED_SHARE:
        warnings.append(
            f"At draws from the prior, {outcome.failed_share:.0%} of the simulations fail, since "
            f"{outcome.failure_cause}. They count as unlike the counts, so check that those values can be ruled out."
        )
    return Inference(
        position=np.median(population.scores, 0),
        estimate=quantiles[0],
        ends=quantiles[1:],
        interval="approximate posterior",
        converged=converged,
        at_bound=np.zeros(size, bool),
        identifiable=np.ones(size, bool),
        used=likelihood.used,
        variables={
            "chain": ("draw", np.zeros(len(draws), int)),
            "prior_draws": (("prior_draw", "parameter"), prior_draws),
            "contraction": (
                "parameter",
                _contraction(vector.values_of(draws), prior_draws),
                {"long_name": "share of the prior's variance that the counts remove"},
            ),
            "widening": ("parameter", factors, {"long_name": "factor by which the tolerance widens the interval"}),
            "effective_draws": population.effective_size,
            "generations": outcome.generations,
        },
        draws=draws,
        warnings=tuple(warnings),
    )


ABC = Method(
    infer=_infer,
    options=lambda kind: ("draws", "holdout"),
    likelihood="synthetic",
    needs_simulator=True,
    is_bayesian=True,
)
