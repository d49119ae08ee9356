"""Fits in which some parameters differ between sites: where each site's values lie in the parameter vector.

A site's likelihood depends only on the shared parameters and its site-specific ones. So changing a parameter at every
site at once gives all its derivatives, and the work grows only in proportion to the sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sweep.kernels.errors import SweepError, unknown
from sweep.tables.series import Series

from .free import MAX_FREE, FittedParam, Pool, SiteEntry

_MIN_SPARE_COUNTS = 3  # beyond the number of its site-specific parameters, or the site gets a warning
_MIN_POOLED_SITES = 3


@dataclass(frozen=True)
class Sites:
    """The sites of a fit. A *column* is a parameter as the model knows it, and an *entry* is one of the vector's."""

    labels: tuple[str, ...]
    series_sites: tuple[int, ...]  # each series' site. Only in a curve, whose rows are series, can several share one.
    is_site_specific: tuple[bool, ...]  # for each column

    @classmethod
    def from_series(cls, series: Series, columns: dict[str, FittedParam]) -> "Sites | None":
        """Find the sites of these series. Returns None if every parameter is shared."""
        if not any(parameter.is_by_site for parameter in columns.values()):
            return None
        site_labels = series.sites or series.labels
        numbers = {label: number for number, label in enumerate(dict.fromkeys(site_labels))}
        is_site_specific = tuple(parameter.is_by_site for parameter in columns.values())
        sites = cls(tuple(numbers), tuple(numbers[label] for label in site_labels), is_site_specific)
        if len(sites.entry_columns) > MAX_FREE:
            raise SweepError(
                f"With {len(numbers):,} sites there would be {len(sites.entry_columns):,} parameters, and a fit takes "
                f"{MAX_FREE:,}. Let fewer differ by series."
            )
        return sites

    @cached_property
    def entry_columns(self) -> np.ndarray:
        """The model parameter, as its column, behind each entry of the parameter vector."""
        return np.repeat(np.arange(len(self.is_site_specific)), np.where(self.is_site_specific, len(self.labels), 1))

    @cached_property
    def indices(self) -> np.ndarray:
        """The index of each site's parameters in the vector, with the axes (site, column)."""
        firsts = np.searchsorted(self.entry_columns, np.arange(len(self.is_site_specific)))
        return firsts + np.outer(np.arange(len(self.labels)), self.is_site_specific)

    @property
    def shared_indices(self) -> np.ndarray:
        """The indices in the vector of the parameters that all sites share."""
        return self.indices[0, ~np.array(self.is_site_specific)]

    @property
    def specific_indices(self) -> np.ndarray:
        """The indices in the vector of the site-specific parameters, with a row for each site."""
        return self.indices[:, np.array(self.is_site_specific)]

    @cached_property
    def entry_sites(self) -> np.ndarray:
        """The site of each entry of the parameter vector, or -1 for a shared one."""
        sites = np.full(len(self.entry_columns), -1)
        sites[self.specific_indices] = np.arange(len(self.labels))[:, None]
        return sites

    def expand(self, columns: dict[str, FittedParam]) -> dict[str, FittedParam]:
        """The entries of the parameter vector, in which a site-specific parameter has labels such as K[pond]."""
        entries = {}
        for name, parameter in columns.items():
            if not parameter.is_by_site:
                entries[name] = parameter
                continue
            starts = dict(parameter.site_starts)
            for site in starts:
                if site not in self.labels:
                    raise unknown(f"series in free.{name}.start:", site, self.labels)
            for site in self.labels:
                start = starts.get(site, parameter.start)
                entry = replace(parameter, start=start, site_starts=(), at_site=SiteEntry(name, site))
                entries[f"{name}[{site}]"] = entry
        return entries

    def check(self, columns: dict[str, FittedParam], pools: tuple[Pool, ...], used: np.ndarray) -> str:
        """Refuse sites that cannot settle their own parameters. Returns a warning about any that barely can."""
        for pool in pools:
            has_flat_prior = isinstance(pool.sd, FittedParam) and not pool.sd.prior and np.isinf(pool.sd.high)
            if has_flat_prior and len(self.labels) < _MIN_POOLED_SITES:
                raise SweepError(
                    f"{len(self.labels)} site(s) cannot tell how much {pool.parameter} varies. Give "
                    f"{pool.parameter}_sd a prior in free, or a value in params."
                )
        without_prior = [name for name, parameter in columns.items() if parameter.is_by_site and not parameter.prior]
        counts = np.bincount(self.series_sites, used.sum((1, 2)), len(self.labels)).astype(int)

        def sites_with_under(minimum: int) -> str:
            return ", ".join(f"{self.labels[site]} ({counts[site]})" for site in np.flatnonzero(counts < minimum)[:12])

        names = ", ".join(without_prior)
        fix = 'Leave it out with `where`, share a parameter, or use method="mcmc" with a `pool`'
        if too_few := sites_with_under(len(without_prior)):
            raise SweepError(
                f"Too few counts can be used for a site's own {names}: {too_few}. {fix}. A one-step fit "
                'does not use a count that follows a gap, and transform="log" does not use a step to or from 0.'
            )
        if without_prior and (few := sites_with_under(len(without_prior) + _MIN_SPARE_COUNTS)):
            return f"A site's own {names} rest on very few counts at {few}. {fix}."
        return ""


def _clip_negative_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return (eigenvectors * np.maximum(eigenvalues, 0)[..., None, :]) @ np.swapaxes(eigenvectors, -1, -2)


def other_sites_quadratic(sites: Sites, gradients: np.ndarray, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each site, the gradient and Hessian of all other sites' loss, with their site-specific parameters refitted.

    The arguments are each site's at the optimum, with the axes (site, column) and (site, column, column). With this
    quadratic in place of the other sites, the profile of a site-specific parameter takes only that site's counts. That
    is exact for a linear model, and close if sites are many.
    """
    specific = np.array(sites.is_site_specific)
    shared = ~specific
    across = hessians[:, shared][:, :, specific]
    within = _clip_negative_eigenvalues(hessians[:, specific][:, :, specific])
    inverse = np.linalg.pinv(within, rcond=1e-10, hermitian=True)
    profiled = hessians[:, shared][:, :, shared] - across @ inverse @ np.swapaxes(across, 1, 2)
    others = np.zeros_like(hessians)
    others[np.ix_(np.arange(len(others)), shared, shared)] = _clip_negative_eigenvalues(profiled.sum(0) - profiled)
    # At the optimum the sites' gradients add up to 0, so the others' is the negative of a site's own.
    return np.where(specific, 0, -gradients), others
