"""Draws of the parameters of several sites.

Filters of many sites together are too noisy, and their parameters too many, to be accepted or weighed as a whole. But
given what they share the sites are independent, so each site's own parameters are judged by its own filter alone.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from sweep.fitting.pooling import Hierarchy, guide_at

from .climbing import Climber
from .samplers import ADAPT_EVERY, PATHS, TAILS, TRIED_FOR_A_START, Draws, end_to_end, rows_of
from .surface import Surface

_TRIES_A_SITE = 8  # for each value of the shared parameters


class _Points(NamedTuple):
    """Each array has the points along its first axis, and those after `common` have the sites along their second."""

    z: np.ndarray
    of_pools: np.ndarray
    common: np.ndarray  # the log density of the shared parameters' priors
    own: np.ndarray  # and of each site's priors and counts
    state: Any
    path: Any


class _Posterior:
    """As a function of the u of `pooling.py`, which is z where nothing is pooled."""

    def __init__(self, surface: Surface, best: Climber) -> None:
        assert surface.sites
        pools = surface.request.pools
        information = np.diag(np.linalg.pinv(best.covariance))
        guide = guide_at(surface.free, pools, surface.bounds, best.centre, information)
        hierarchy = Hierarchy(surface.free, pools, surface.bounds, guide)
        self.surface = surface
        self.sites = surface.sites
        self._unfold = jax.jit(jax.vmap(hierarchy.unfold))

        count = len(best.centre)
        scales = np.where(hierarchy.is_pooled, np.sqrt(guide.information), 1)
        covariance = 0.05 * np.eye(len(hierarchy.centre))
        covariance[:count, :count] = best.covariance * np.outer(scales, scales)
        shared = np.append(self.sites.shared, np.arange(count, len(covariance)))
        self.first_shape = _Shape(hierarchy.centre, covariance, shared, self.sites.own)

    def at(self, u: np.ndarray) -> _Points:
        z, of_pools, priors, common = jax.device_get(self._unfold(u))
        raw = self.surface.filter(self.surface.natural(np.nan_to_num(z)))
        common = common + priors[:, self.sites.shared].sum(1)
        own = raw["by_site"] + priors[:, self.sites.own].sum(2)
        common, own = (np.where(np.isnan(logs), -np.inf, logs) for logs in (common, own))
        return _Points(z, of_pools, common, own, raw["state"], raw["path"])


class _Shape:
    """A normal distribution like the posterior. It turns u into standard numbers: shared ones, and each site's own."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray, shared: np.ndarray, own: np.ndarray) -> None:
        self.centre = centre
        self.covariance = covariance
        self.shared = shared
        self.own = own
        self.root = np.linalg.cholesky(covariance[np.ix_(shared, shared)])
        # How each site's own parameters follow the shared ones, and how they vary beside that.
        self.following = covariance[own[:, :, None], shared] @ np.linalg.inv(self.root).T
        left = covariance[own[:, :, None], own[:, None, :]] - self.following @ np.swapaxes(self.following, 1, 2)
        self.own_roots = np.linalg.cholesky(left)

    def adapted_to(self, u: np.ndarray) -> "_Shape":
        covariance = 0.9 * np.atleast_2d(np.cov(u.T)) + 0.1 * self.covariance
        return _Shape(u.mean(0), covariance, self.shared, self.own)

    def _followed(self, shared: np.ndarray) -> np.ndarray:
        return self.centre[self.own] + np.einsum("slg,ng->nsl", self.following, shared)

    def standard(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared = (u - self.centre)[:, self.shared] @ np.linalg.inv(self.root).T
        return shared, np.einsum("slk,nsk->nsl", np.linalg.inv(self.own_roots), u[:, self.own] - self._followed(shared))

    def point(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        u = np.tile(self.centre, (len(shared), 1))
        u[:, self.shared] += shared @ self.root.T
        u[:, self.own] = self._followed(shared) + np.einsum("slk,nsk->nsl", self.own_roots, own)
        return u


def _student(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Along the last axis."""
    return rng.standard_normal(shape) / np.sqrt(rng.chisquare(TAILS, (*shape[:-1], 1)) / TAILS)


def _log_student(x: np.ndarray) -> np.ndarray:
    return -(TAILS + x.shape[-1]) / 2 * np.log1p((x**2).sum(-1) / TAILS)


def _propose(x: np.ndarray, jumps: bool, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    """A move along the last axis, and the log of how much likelier it is than the move back."""
    if jumps:
        new = _student(x.shape, rng)
        return new, _log_student(new) - _log_student(x)
    lengths = 2.38 / np.sqrt(x.shape[-1]) * rng.uniform(0.2, 1.1, (*x.shape[:-1], 1))
    return x + lengths * rng.standard_normal(x.shape), 0


def _where(moves: np.ndarray, new: Any, old: Any) -> Any:
    """`moves` lies along the leading axes of each array."""
    return jax.tree.map(lambda a, b: np.where(moves.T, a.T, b.T).T, new, old)


def _accepts(log_ratio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.log(rng.random(log_ratio.shape)) < log_ratio


class _Chains:
    def __init__(self, posterior: _Posterior, count: int, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.shape = posterior.first_shape
        self.rng = rng
        tries = TRIED_FOR_A_START * count
        shared = rng.normal(0, 0.7, (tries, len(self.shape.shared)))
        u = self.shape.point(shared, rng.normal(0, 0.7, (tries, *self.shape.own.shape)))
        tried = posterior.at(u)
        highest = np.argsort(-(tried.common + tried.own.sum(1)))[:count]
        self.u, self.now = rows_of((u, tried), highest)

    def move_what_is_shared(self, jumps: bool) -> np.ndarray:
        """The sites' own parameters follow."""
        shared, own = self.shape.standard(self.u)
        shared, log_odds = _propose(shared, jumps, self.rng)
        u = self.shape.point(shared, own)
        new = self.posterior.at(u)
        moves = _accepts(new.common + new.own.sum(1) - self.now.common - self.now.own.sum(1) - log_odds, self.rng)
        self.u, self.now = _where(moves, (u, new), (self.u, self.now))
        return moves

    def move_each_site(self, jumps: bool) -> np.ndarray:
        shared, own = self.shape.standard(self.u)
        own, log_odds = _propose(own, jumps, self.rng)
        u = self.u.copy()
        places = self.shape.own
        u[:, places] = self.shape.point(shared, own)[:, places]
        new = self.posterior.at(u)
        moves = _accepts(new.own - self.now.own - log_odds, self.rng)
        z = self.now.z.copy()
        u[:, places], z[:, places] = _where(moves, (u[:, places], new.z[:, places]), (self.u[:, places], z[:, places]))
        self.u = u
        self.now = _Points(z, self.now.of_pools, self.now.common, *_where(moves, new[3:], self.now[3:]))
        return moves


def by_chains(surface: Surface, best: Climber, rng: np.random.Generator) -> tuple[Draws, float]:
    """Particle marginal Metropolis–Hastings within Gibbs sampling, and the share of the hardest moves accepted."""
    effort = surface.request.effort
    stride = math.ceil(effort.chains * effort.draws / PATHS)
    chains = _Chains(_Posterior(surface, best), effort.chains, rng)
    history: list[np.ndarray] = []
    kept = []
    paths = []
    accepted = 0.0
    for number in range(effort.warmup + effort.draws):
        if 0 < number <= effort.warmup and number % ADAPT_EVERY == 0:
            chains.shape = chains.shape.adapted_to(np.vstack(history[number // 2 :]))
        jumps = number % 2 == 1
        with np.errstate(invalid="ignore"):
            moves = chains.move_each_site(jumps)
            if len(chains.shape.shared):
                moves = chains.move_what_is_shared(jumps)
        if number < effort.warmup:
            history.append(chains.u)
            continue
        kept.append((chains.now.z, chains.now.state, chains.now.of_pools))
        if (number - effort.warmup) % stride == 0:
            paths.append(chains.now.path)
        accepted += moves.mean() / effort.draws

    z, states, of_pools = end_to_end(kept)
    of_paths = np.arange(len(z)).reshape(effort.chains, -1)[:, ::stride].ravel()
    return Draws(z, states, end_to_end(paths), of_paths, of_pools), accepted


def by_importance(surface: Surface, best: Climber, count: int, rng: np.random.Generator) -> tuple[Draws, float]:
    """Draws in proportion to the likelihood, and their effective number.

    Each value of the shared parameters is tried with several of each site's own. It is weighed by the product of the
    sites' means, and then each site picks among its tries.
    """
    posterior = _Posterior(surface, best)
    shape = posterior.first_shape
    groups = max(2 * count // _TRIES_A_SITE, 1)
    shared = _student((groups, len(shape.shared)), rng)
    own = _student((groups * _TRIES_A_SITE, *shape.own.shape), rng)
    tried = posterior.at(shape.point(np.repeat(shared, _TRIES_A_SITE, 0), own))

    log_weights = np.maximum(tried.own - _log_student(own), -1e300).reshape(groups, _TRIES_A_SITE, -1)
    of_groups = tried.common[::_TRIES_A_SITE] - _log_student(shared) + special.logsumexp(log_weights, 1).sum(1)
    weights = np.minimum(special.softmax(np.maximum(of_groups, -1e300)), groups**-0.5)
    weights /= weights.sum()

    group = rng.choice(groups, count, p=weights)
    # The largest of the log weights with Gumbel noise added is a draw in proportion to the weights.
    rows = _TRIES_A_SITE * group[:, None] + (log_weights[group] + rng.gumbel(size=log_weights[group].shape)).argmax(1)
    z = tried.z[rows[:, 0]]
    z[:, shape.own] = tried.z[rows[:, :, None], shape.own]
    states, paths = rows_of((tried.state, tried.path), (rows, np.arange(rows.shape[1])))
    return Draws(z, states, paths, np.arange(count)), 1 / (weights**2).sum()
