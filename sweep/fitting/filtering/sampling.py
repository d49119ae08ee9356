"""Draws of the parameters, each with a hidden path and a last state.

A filter's estimate of the likelihood is unbiased, so it can stand for the likelihood, whatever the number of particles.
The chains are written by hand, as blackjax's would each be one compiled loop,
with no batch of filters and no progress.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from .climbing import Climber
from .surface import Surface

_PATHS = 1000  # that chains keep, for the bands
_TAILS = 5  # degrees of freedom of the proposals


class Draws(NamedTuple):
    z: np.ndarray
    states: Any
    paths: Any  # of some or all of them
    of_paths: np.ndarray  # which


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def _try(surface: Surface, z: np.ndarray) -> dict[str, Any]:
    """Points, each with the log of its posterior density, a last state and a path."""
    raw = surface.filter(surface.natural(z))
    density = raw["value"] + surface.log_prior(z) + surface.bounds.log_slope(z)
    return {"z": z, "density": density, "state": raw["state"], "path": raw["path"]}


def _student(centre: np.ndarray, covariance: np.ndarray) -> Any:
    return stats.multivariate_t(centre, covariance + 1e-9 * np.diag(np.diag(covariance)), _TAILS, allow_singular=True)


def by_importance(
    surface: Surface,
    best: Climber,
    trails: Sequence[tuple[np.ndarray, np.ndarray]],
    count: int,
    rng: np.random.Generator,
) -> tuple[Draws, float]:
    """In proportion to the likelihood, from proposals about the maximum and its ridges; and their effective number."""
    parts = [_student(best.centre, best.covariance), *(_student(centre, spread / 2) for centre, spread in trails)]
    sizes = rng.multinomial(count, np.array([max(len(trails), 1), *[1] * len(trails)]) / max(2 * len(trails), 1))
    used = [(part, size) for part, size in zip(parts, sizes, strict=True) if size]
    z = np.vstack([part.rvs(size, rng).reshape(size, -1) for part, size in used])
    proposed = special.logsumexp([part.logpdf(z) + np.log(size) for part, size in used], axis=0)
    tried = _try(surface, z)
    weights = special.softmax(np.maximum(tried["density"] - proposed, -1e300))
    weights = np.minimum(weights, count**-0.5)  # so that a few lucky filters do not take over
    weights /= weights.sum()
    places = (np.arange(count) + rng.random()) / count
    rows = rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), places), count - 1))
    drawn = _rows(tried, rows)
    return Draws(drawn["z"], drawn["state"], drawn["path"], np.arange(count)), 1 / (weights**2).sum()


def by_chains(surface: Surface, best: Climber, rng: np.random.Generator) -> tuple[Draws, float]:
    """Particle marginal Metropolis–Hastings, with the chains end to end; and the share of moves that were accepted.

    Steps of a random walk take turns with draws from a t distribution. Both are shaped by the warm-up, and then fixed.
    """
    chains, warmup, count = (surface.request.counts[key] for key in ("chains", "warmup", "draws"))
    size = len(best.centre)
    centre = best.centre
    covariance = best.covariance
    tried = _try(surface, centre + rng.standard_normal((8 * chains, size)) @ best.axes.T)
    now = _rows(tried, np.argsort(tried["density"] < tried["density"].max() - 10, kind="stable")[:chains])
    history = list[np.ndarray]()
    states = list[Any]()
    paths = list[Any]()
    accepted = 0.0
    stride = -(-chains * count // _PATHS)
    for number in range(warmup + count):
        if number % 26 == 0 and number <= warmup:
            if number:
                recent = np.vstack(history[number // 2 :])
                centre = recent.mean(0)
                covariance = 0.9 * np.atleast_2d(np.cov(recent.T)) + 0.1 * covariance
            wide = _student(centre, covariance)
            root = np.linalg.cholesky(covariance)
        if number % 2 == 0:  # the draw that follows does not depend on this step, so both go in one batch
            steps = 2.38 / np.sqrt(size) * rng.uniform(0.2, 1.1, (chains, 1)) * rng.standard_normal((chains, size))
            tried = _try(surface, np.vstack([now["z"] + steps @ root.T, wide.rvs(chains, rng).reshape(chains, size)]))
            proposal = _rows(tried, slice(chains))
            unfairness = 0
        else:
            proposal = _rows(tried, slice(chains, None))
            unfairness = wide.logpdf(proposal["z"]) - wide.logpdf(now["z"])
        with np.errstate(invalid="ignore"):
            moves = np.log(rng.random(chains)) < proposal["density"] - now["density"] - unfairness
        now = jax.tree.map(lambda new, old, moves=moves: np.where(moves, new.T, old.T).T, proposal, now)
        history.append(now["z"])
        if number >= warmup:
            states.append(now["state"])
            if (number - warmup) % stride == 0:
                paths.append(now["path"])
            accepted += moves.mean() / count

    def end_to_end(rounds: list[Any]) -> Any:
        return jax.tree.map(lambda *each: np.stack(each, 1).reshape(-1, *each[0].shape[1:]), *rounds)

    of_paths = np.arange(chains * count).reshape(chains, count)[:, ::stride].ravel()
    return Draws(end_to_end(history[warmup:]), end_to_end(states), end_to_end(paths), of_paths), accepted
