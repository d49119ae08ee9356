"""The layout of a fit's parameter vector, and its prior."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.tables.series import Series

from .free import FittedParam, Pool
from .sites import Sites


@dataclass(frozen=True)
class ParameterVector:
    """What each entry of the parameter vector stands for.

    A *column* is a parameter as the model or the likelihood knows it. A shared one has one *entry* in the vector, and a
    site-specific one has an entry for each site.
    """

    columns: dict[str, FittedParam]  # the model's parameters, then the likelihood's
    entries: dict[str, FittedParam]  # with labels such as K[pond]
    sites: Sites | None  # None if every parameter is shared
    pools: tuple[Pool, ...]
    series_count: int

    @classmethod
    def from_columns(
        cls, columns: dict[str, FittedParam], series: Series, pools: tuple[Pool, ...]
    ) -> "ParameterVector":
        """Lay out the parameters over the sites of these series."""
        sites = Sites.from_series(series, columns)
        return cls(columns, sites.expand(columns) if sites else columns, sites, pools, len(series.labels))

    @property
    def size(self) -> int:
        return len(self.entries)

    @property
    def reported(self) -> dict[str, FittedParam]:
        """All that the fit estimates: the vector's entries, and then the pools' free means and SDs."""
        return self.entries | free_hyperparameters(self.pools)

    @property
    def unpooled_count(self) -> int:
        """The number of entries that no pool informs, and so the fewest counts that can settle the fit."""
        return sum(not parameter.pool for parameter in self.entries.values())

    @property
    def entry_columns(self) -> np.ndarray:
        """The column behind each entry."""
        return self.sites.entry_columns if self.sites else np.arange(self.size)

    @property
    def indices_by_site(self) -> np.ndarray:
        """The index of each site's parameters in the vector, by (site, column). One row, if all are shared."""
        return self.sites.indices if self.sites else np.arange(self.size)[None]

    @property
    def indices_by_series(self) -> np.ndarray:
        """The index of each series' parameters in the vector, by (series, column)."""
        if self.sites:
            return self.sites.indices[list(self.sites.series_sites)]
        return np.tile(np.arange(self.size), (self.series_count, 1))

    def values_of(self, reals: np.ndarray) -> np.ndarray:
        """Round the whole-number parameters in an array that has the entries, and any more, along its last axis."""
        values = np.array(reals, float)
        for index, entry in enumerate(self.entries.values()):
            if entry.is_integer:
                values[..., index] = entry.value_of(values[..., index])
        return values

    def for_one_site(self) -> "ParameterVector":
        """The layout of a single site's parameters, with one entry for each column."""
        return replace(self, entries=self.columns, sites=None, series_count=1)

    def sum_by_site(self, by_series: np.ndarray) -> np.ndarray:
        """Add up terms with the axes (point, series) to give (point, site). With no sites, all series are one."""
        if not self.sites:
            return by_series.sum(1, keepdims=True)
        return np.array([np.bincount(self.sites.series_sites, terms) for terms in by_series])

    def check_sites(self, used: np.ndarray) -> str:
        """Refuse sites with too few `used` counts for their own parameters. Returns any warning about sparse ones."""
        return self.sites.check(self.columns, self.pools, used) if self.sites else ""


def free_hyperparameters(pools: tuple[Pool, ...]) -> dict[str, FittedParam]:
    """The pools' means and SDs that have no value in `params`, and so are estimated."""
    hyperparameters = {name: value for pool in pools for name, value in pool.hyperparameters.items()}
    return {name: value for name, value in hyperparameters.items() if isinstance(value, FittedParam)}


def log_priors(free: Iterable[FittedParam], values: Any, xp: ModuleType = jnp) -> Any:
    """The log prior density of each parameter, along the last axis of `values`. One with no prior has a flat one."""
    free = list(free)
    terms = xp.zeros_like(values)
    for prior in dict.fromkeys(parameter.prior for parameter in free if parameter.prior):
        has_prior = np.array([parameter.prior == prior for parameter in free])
        # The other parameters borrow the value of one that has this prior, since theirs might lie outside its support.
        in_support = xp.where(has_prior, values, values[..., has_prior.argmax(), None])
        terms = xp.where(has_prior, prior.log_density(xp, in_support), terms)
    return terms


def log_prior(free: Iterable[FittedParam], values: Any, xp: ModuleType = jnp) -> Any:
    """The joint log prior density of the parameters, which lie along the last axis of `values`."""
    free = list(free)
    if any(parameter.at_site for parameter in free):  # a term for each site would be slow to compile
        return log_priors(free, values, xp).sum(-1)
    priors = [parameter.prior for parameter in free]
    return sum(prior.log_density(xp, values[..., i]) for i, prior in enumerate(priors) if prior)
