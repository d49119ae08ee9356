"""Draws of the parameters, each with a hidden path and a last state.

A filter's estimate of the likelihood is unbiased, so it can stand for the likelihood, whatever the number of particles.
The chains are written by hand, as blackjax's would each be one compiled loop, with no batch of filters and no progress.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from .climbing import Climber
from .surface import Surface

PATHS = 1000  # that chains keep, for the bands
TAILS = 5  # degrees of freedom of the proposals
ADAPT_EVERY = 26  # rounds of the warm-up; even, since rounds go in pairs
TRIED_FOR_A_START = 8  # points for each chain

# Points, each with its z, the log of its posterior density, a last state and a path.
_Points = dict[str, Any]


class Draws(NamedTuple):
    z: np.ndarray
    states: Any
    paths: Any  # of some or all of them
    of_paths: np.ndarray  # which
    of_pools: np.ndarray | None = None  # their means and SDs

    def values(self, surface: Surface) -> np.ndarray:
        """Of all that the fit estimates."""
        values = surface.natural(self.z)
        return values if self.of_pools is None else np.hstack([values, self.of_pools])


def rows_of(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def _try(surface: Surface, z: np.ndarray) -> _Points:
    raw = surface.filter(surface.natural(z))
    density = raw["value"] + surface.log_prior(z) + surface.bounds.log_slope(z)
    return {"z": z, "density": density, "state": raw["state"], "path": raw["path"]}


def _student(centre: np.ndarray, covariance: np.ndarray) -> Any:
    return stats.multivariate_t(centre, covariance + 1e-9 * np.diag(np.diag(covariance)), TAILS, allow_singular=True)


def by_importance(
    surface: Surface,
    best: Climber,
    trails: Sequence[tuple[np.ndarray, np.ndarray]],
    count: int,
    rng: np.random.Generator,
) -> tuple[Draws, float]:
    """Draws in proportion to the likelihood, and their effective number.

    This is importance resampling (Rubin 1987). Half of the proposals lie about the maximum, and half along the ridges
    that the profile followed.
    """
    proposals = [_student(best.centre, best.covariance)]
    proposals += [_student(centre, covariance / 2) for centre, covariance in trails]
    shares = np.array([max(len(trails), 1), *[1] * len(trails)])
    sizes = rng.multinomial(count, shares / shares.sum())
    used = [(proposal, size) for proposal, size in zip(proposals, sizes, strict=True) if size]
    z = np.vstack([proposal.rvs(size, rng).reshape(size, -1) for proposal, size in used])
    log_proposed = special.logsumexp([proposal.logpdf(z) + np.log(size) for proposal, size in used], axis=0)

    tried = _try(surface, z)
    weights = special.softmax(np.maximum(tried["density"] - log_proposed, -1e300))
    weights = np.minimum(weights, count**-0.5)  # so that a few lucky filters do not take over (Ionides 2008)
    weights /= weights.sum()

    evenly_spaced = (np.arange(count) + rng.random()) / count
    rows = np.minimum(np.searchsorted(np.cumsum(weights), evenly_spaced), count - 1)
    drawn = rows_of(tried, rng.permutation(rows))
    return Draws(drawn["z"], drawn["state"], drawn["path"], np.arange(count)), 1 / (weights**2).sum()


def _starting_points(surface: Surface, best: Climber, chains: int, rng: np.random.Generator) -> _Points:
    """Scattered about the maximum, leaving out those that are far below it."""
    x = rng.standard_normal((TRIED_FOR_A_START * chains, len(best.centre)))
    tried = _try(surface, best.centre + x @ best.axes.T)
    is_far_below = tried["density"] < tried["density"].max() - 10
    return rows_of(tried, np.argsort(is_far_below, kind="stable")[:chains])


class _Proposals:
    """Two ways to move a chain, both shaped like the posterior."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self.root = np.linalg.cholesky(covariance)
        self.student = _student(centre, covariance)

    def adapted_to(self, z: np.ndarray) -> "_Proposals":
        """With a little of the old covariance, in case the chains have hardly moved (Haario et al. 2001)."""
        return _Proposals(z.mean(0), 0.9 * np.atleast_2d(np.cov(z.T)) + 0.1 * self.covariance)

    def walk(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random step, up to about the best length for a normal posterior (Roberts, Gelman & Gilks 1997)."""
        chains, size = z.shape
        steps = 2.38 / np.sqrt(size) * rng.uniform(0.2, 1.1, (chains, 1)) * rng.standard_normal((chains, size))
        return z + steps @ self.root.T

    def jump(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """A draw that does not depend on where a chain is."""
        return self.student.rvs(chains, rng).reshape(chains, -1)


def _moved(moves: np.ndarray, proposal: _Points, now: _Points) -> _Points:
    return jax.tree.map(lambda new, old: np.where(moves, new.T, old.T).T, proposal, now)


def end_to_end(rounds: list[Any]) -> Any:
    """From an array over the chains for each round, to one array of all the first chain's draws, and so on."""
    return jax.tree.map(
        lambda *arrays: np.stack(arrays, 1).reshape(len(arrays) * len(arrays[0]), *arrays[0].shape[1:]), *rounds
    )


def by_chains(surface: Surface, best: Climber, rng: np.random.Generator) -> tuple[Draws, float]:
    """Particle marginal Metropolis–Hastings (Andrieu, Doucet & Holenstein 2010), and the share of moves accepted.

    Walks take turns with jumps. Both are shaped by the warm-up, and then fixed.
    """
    chains = surface.request.effort.chains
    warmup = surface.request.effort.warmup
    count = surface.request.effort.draws
    stride = math.ceil(chains * count / PATHS)
    now = _starting_points(surface, best, chains, rng)
    proposals = _Proposals(best.centre, best.covariance)
    history: list[np.ndarray] = []
    states = []
    paths = []
    accepted = 0.0
    for number in range(warmup + count):
        if 0 < number <= warmup and number % ADAPT_EVERY == 0:
            proposals = proposals.adapted_to(np.vstack(history[number // 2 :]))
        if number % 2 == 0:  # the jump that follows does not depend on this walk, so both go in one batch
            tried = _try(surface, np.vstack([proposals.walk(now["z"], rng), proposals.jump(chains, rng)]))
            proposal = rows_of(tried, slice(chains))
            log_proposal_ratio = 0
        else:
            proposal = rows_of(tried, slice(chains, None))
            log_proposal_ratio = proposals.student.logpdf(proposal["z"]) - proposals.student.logpdf(now["z"])
        with np.errstate(invalid="ignore"):
            moves = np.log(rng.random(chains)) < proposal["density"] - now["density"] - log_proposal_ratio
        now = _moved(moves, proposal, now)
        history.append(now["z"])
        if number >= warmup:
            states.append(now["state"])
            if (number - warmup) % stride == 0:
                paths.append(now["path"])
            accepted += moves.mean() / count

    of_paths = np.arange(chains * count).reshape(chains, count)[:, ::stride].ravel()
    return Draws(end_to_end(history[warmup:]), end_to_end(states), end_to_end(paths), of_paths), accepted
