"""A wide search for starts, for a likelihood whose noise far from its maximum hides its slope from a small cloud.

It is SciPy's differential evolution (Storn & Price 1997), which only compares values, whatever their size.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special

from sweep.fitting.parameters.bounds import Bounds

from .evaluator import Evaluator
from .response_surface import sum_over_sites

_MEMBERS_PER_PARAMETER = 6
_FEWEST_MEMBERS = 20
_MAX_GENERATIONS = 60
_SETTLED_SD = 2.0  # of the members' log-likelihoods, at which they all lie on one peak
_MAX_NOISE = 3.0  # the SD of the best member's log-likelihood, above which it is still far from any maximum
# For each attempt, the SD of the first members' positions: of a parameter with one bound, and of one with none.
_SPREADS = ((1.0, 1.0), (2.5, 30.0), (5.0, 1000.0))
_REACH = 8  # of those SDs, beyond which no member goes
_WORST = 1e100  # stands for a likelihood of 0, since SciPy takes the SD of the values


def _evolve(
    function: Callable[[np.ndarray], np.ndarray],
    bounds: Bounds,
    start: np.ndarray,
    spreads: tuple[float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Maximise a function of positions from about `start`. Returns the last generation, with the best first.

    A parameter that has two bounds is tried over its whole range.
    """
    shape = (max(_MEMBERS_PER_PARAMETER * len(start), _FEWEST_MEMBERS), len(start))
    sds = np.where(bounds.is_bounded, *spreads)
    with np.errstate(invalid="ignore"):
        midpoints = np.log((bounds.high - bounds.start) / (bounds.start - bounds.low))
    has_a_range = np.isfinite(bounds.high - bounds.low)
    strata = rng.permuted(np.broadcast_to(np.arange(shape[0])[:, None], shape), axis=0)
    levels = (strata + rng.random(shape)) / shape[0]
    members = np.where(has_a_range, midpoints + special.logit(levels), start + sds * special.ndtri(levels))
    members[0] = start

    result = optimize.differential_evolution(
        lambda columns: np.minimum(np.nan_to_num(-function(columns.T), nan=_WORST), _WORST),
        optimize.Bounds(members.min(0) - _REACH * sds, members.max(0) + _REACH * sds),
        strategy="randtobest1bin",
        maxiter=_MAX_GENERATIONS,
        tol=0,
        atol=_SETTLED_SD,
        recombination=0.9,
        init=members,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    )
    return result.population[np.argsort(result.population_energies, kind="stable")]


def _explore_once(evaluator: Evaluator, spreads: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """Search with all the sites moved together, and then for each site's own parameters. Returns the last members."""
    vector = evaluator.vector
    columns = vector.entry_columns

    def together(positions: np.ndarray) -> np.ndarray:
        return sum_over_sites(evaluator.log_target(positions[:, columns]))

    first_site = evaluator.bounds.select(vector.indices_by_site[0])
    members = _evolve(together, first_site, np.zeros(len(vector.columns)), spreads, rng)[:, columns]
    if not vector.sites:
        return members

    def at_site(site: int, own: np.ndarray, positions: np.ndarray) -> np.ndarray:
        whole = np.tile(members[0], (len(positions), 1))
        whole[:, own] = positions
        return evaluator.evaluate_site(site, whole[:, vector.indices_by_site[site]]) + evaluator.log_prior(whole)

    for site, own in enumerate(vector.sites.specific_indices):
        found = _evolve(partial(at_site, site, own), evaluator.bounds.select(own), members[0, own], spreads, rng)
        members[:, own] = np.resize(found, (len(members), len(own)))
    return members


def explore(evaluator: Evaluator, rng: np.random.Generator) -> np.ndarray:
    """Find positions about the highest peak, with the best first. It looks ever more widely until one is found."""
    attempts = []
    for spreads in _SPREADS:
        members = _explore_once(evaluator, spreads, rng)
        at_best = evaluator.average(evaluator.constrain(members[0]))
        attempts.append((at_best.value + evaluator.log_prior(members[0]), members))
        if max(at_site.sd for at_site in at_best.by_site) <= _MAX_NOISE:
            break
    return max(attempts, key=lambda attempt: attempt[0])[1]
