"""Partial pooling: the sites' values of a parameter as draws from a distribution whose mean and SD are estimated too.

When that SD is small the sites' values are squeezed together, and a sampler sticks in the neck of the funnel. So chains
move in other numbers, u: each site's distance from where the pool and its own counts would put it, in SDs. This is the
partial non-centring of Papaspiliopoulos, Roberts & Sköld (2003). The pools' own numbers follow those of the parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from .bounds import Bounds, log_prior, log_priors
from .free import Free, Pool


class Guide(NamedTuple):
    """What is known before the chains start. The posterior does not depend on it, but their speed does."""

    z: Any  # at the optimum
    information: Any  # about each z there, given the others
    pool_starts: Any


class Unfolded(NamedTuple):
    """What some u stand for. The logs of their prior density add up to `own.sum() + common`."""

    z: jax.Array
    of_pools: jax.Array  # their means and SDs
    own: jax.Array  # for each z
    common: jax.Array


def estimated(pools: tuple[Pool, ...]) -> dict[str, Free]:
    """The means and SDs that have no value in `params`."""
    return {name: value for pool in pools for name, value in pool.by_name.items() if isinstance(value, Free)}


def _members(free: Mapping[str, Free], pool: Pool) -> np.ndarray:
    return np.flatnonzero([own.of is not None and own.of.parameter == pool.parameter for own in free.values()])


def _on_its_scale(pool: Pool, values: Any) -> jax.Array:
    return jnp.log(values) if pool.family == "lognormal" else jnp.asarray(values)


def guide_at(free: Mapping[str, Free], pools: tuple[Pool, ...], bounds: Bounds, z: Any, information: Any) -> Guide:
    starts = []
    for pool in pools:
        values = np.asarray(_on_its_scale(pool, bounds.natural(z)[_members(free, pool)]))
        for own, seen in zip(pool.by_name.values(), (values.mean(), values.std()), strict=True):
            if isinstance(own, Free):
                starts.append(seen if own.low < seen < own.high and abs(seen) > 1e-3 * abs(own.start) else own.start)
    within = [replace(own, start=start) for own, start in zip(estimated(pools).values(), starts, strict=True)]
    return Guide(np.asarray(z), np.maximum(np.nan_to_num(information), 1e-6), Bounds.of(within).start)


@dataclass(frozen=True)
class Hierarchy:
    free: Mapping[str, Free]
    pools: tuple[Pool, ...]
    bounds: Bounds
    guide: Guide

    @property
    def is_pooled(self) -> np.ndarray:
        return np.array([own.pool is not None for own in self.free.values()])

    @property
    def centre(self) -> np.ndarray:
        """The u of about the optimum."""
        return np.append(np.where(self.is_pooled, 0, self.guide.z), np.zeros(len(self.guide.pool_starts)))

    def _of_one_pool(self, pool: Pool, u: jax.Array, mean: Any, sd: Any) -> tuple[jax.Array, jax.Array]:
        """Its members' z, and the log of the slope of each in its u."""
        members = _members(self.free, pool)
        guide = jnp.asarray(self.guide.z)
        there, slope = jax.jvp(
            lambda z: _on_its_scale(pool, self.bounds.natural(z)[members]), (guide,), (jnp.ones_like(guide),)
        )
        precision = jnp.asarray(self.guide.information)[members] + (slope / sd) ** 2
        expected = guide[members] + slope * (mean - there) / sd**2 / precision
        return expected + u[members] / jnp.sqrt(precision), -jnp.log(precision) / 2

    def _log_density(self, pool: Pool, values: jax.Array, mean: Any, sd: Any) -> jax.Array:
        """The distribution is cut off at the parameter's bounds."""
        first = list(self.free.values())[_members(self.free, pool)[0]]
        with np.errstate(divide="ignore"):
            low, high = np.log([first.low, first.high]) if pool.family == "lognormal" else (first.low, first.high)
        within = (norm.cdf(high, mean, sd) if high < np.inf else 1) - (norm.cdf(low, mean, sd) if low > -np.inf else 0)
        scaled = _on_its_scale(pool, values)
        return norm.logpdf(scaled, mean, sd) - jnp.log(within) - (scaled if pool.family == "lognormal" else 0)

    def unfold(self, u: jax.Array) -> Unfolded:
        """Of one point."""
        count = len(self.free)
        of_pools = estimated(self.pools)
        pools_bounds = Bounds.of(list(of_pools.values()))._replace(start=self.guide.pool_starts)
        pools_values = pools_bounds.natural(u[count:])
        common = log_prior(of_pools.values(), pools_values) + jnp.log(pools_bounds.slope(u[count:])).sum()
        by_name = dict(zip(of_pools, pools_values, strict=True))
        settings = [[by_name.get(name, given) for name, given in pool.by_name.items()] for pool in self.pools]

        z = u[:count]
        for pool, (mean, sd) in zip(self.pools, settings, strict=True):
            own_z, log_slopes = self._of_one_pool(pool, u, mean, sd)
            z = z.at[_members(self.free, pool)].set(own_z)
            common += log_slopes.sum()

        values = self.bounds.natural(z)
        own = log_priors([replace(x, prior=None) if x.pool else x for x in self.free.values()], values)
        for pool, (mean, sd) in zip(self.pools, settings, strict=True):
            members = _members(self.free, pool)
            own = own.at[members].set(self._log_density(pool, values[members], mean, sd))
        return Unfolded(z, pools_values, own + jnp.log(self.bounds.slope(z)), common)
