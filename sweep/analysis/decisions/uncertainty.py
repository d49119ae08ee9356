"""The states of nature over which a decision is uncertain: their weights, and the error of a mean over them.

A *state* is one combination of the dimensions in `over`. The sets along `sample` are draws from the uncertainty, so a
mean over them has sampling error. The values of any other dimension are scenarios, which are all that could happen.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import stdtrit

from sweep import values as read
from sweep.analysis.dependence import independent_batches
from sweep.analysis.pairing import paired_dims
from sweep.analysis.selecting import match_mask
from sweep.kernels.errors import SweepError


def _weights_along(coord: xr.DataArray, given: object) -> np.ndarray:
    """Read the weights of one dimension: by label if they have labels, and otherwise in its order."""
    key = f"weights.{coord.name}"
    if isinstance(given, xr.DataArray):
        if given.dims != (coord.name,):
            raise SweepError(f"{key} must lie along {coord.name} alone, and has the dimensions {given.dims}.")
        given = given.to_series() if coord.name in given.coords else given.values
    if isinstance(given, pd.DataFrame):
        raise SweepError(f"{key} is a table. Give one of its columns, with the values of {coord.name} as the index.")
    if not isinstance(given, Mapping | pd.Series):
        weights = read.numbers(key, read.sequence(key, given))
        if len(weights) != coord.size:
            raise read.refuse(key, given, f"give one weight for each of the {coord.size:,} values of {coord.name}")
        return weights
    weights = np.full(coord.size, np.nan)
    for label, weight in given.items():
        is_match = match_mask(key, coord.values, read.parse_bool(label) if coord.dtype == bool else label)
        if not is_match.any():
            raise read.refuse(key, label, f"{coord.name} has no such value")
        if not np.isnan(weights[is_match]).all():
            raise read.refuse(key, label, "that value has two weights")
        weights[is_match] = read.number(key, weight)
    if np.isnan(weights).any():
        raise read.refuse(key, given, f"{coord.name}={coord.values[np.isnan(weights)][0]} needs a weight too")
    return weights


def _joint_weights(ds: xr.Dataset, over: list[str], given: xr.DataArray) -> xr.Variable:
    """Read an array of weights, matching its labels to the sweep's."""
    if not set(given.dims) <= set(over):
        raise SweepError(
            f"`weights` may vary only along `over` ({', '.join(over)}), and has the dimensions {given.dims}."
        )
    for dim in given.dims:
        positions: Any = range(given.sizes[dim])
        if dim in given.coords and not np.array_equal(given[dim], ds[dim]):
            positions = pd.Series(positions, given[dim].values)
        given = given.isel({dim: _weights_along(ds[dim], positions).astype(int)})
    return given.variable.astype(float)


def _read_weights(ds: xr.Dataset, over: list[str], given: Any) -> np.ndarray:
    """Read `weights` into the probability of each state, in row-major order."""
    sizes = {dim: ds.sizes[dim] for dim in over}
    if given is None:
        return np.full(math.prod(sizes.values()), 1 / math.prod(sizes.values()))
    if isinstance(given, pd.Series) and set(given.index.names) <= set(over):
        given = {given.index.name: given} if given.index.nlevels == 1 else given.to_xarray()
    scenarios = [dim for dim in over if dim != "sample"] or over
    if isinstance(given, xr.DataArray):
        factors = [_joint_weights(ds, over, given)]
    elif isinstance(given, Mapping) and given and set(given) <= set(over):
        factors = [xr.Variable(dim, _weights_along(ds[dim], along)) for dim, along in given.items()]
    elif len(scenarios) == 1:
        factors = [xr.Variable(scenarios, _weights_along(ds[scenarios[0]], given))]
    else:
        raise read.refuse("weights", given, "name the dimensions of `over` that they are for, as {dimension: [...]}")
    if not all(np.isfinite(factor).all() and factor.min() >= 0 and factor.max() > 0 for factor in factors):
        raise read.refuse("weights", given, "give finite numbers of 0 or more, which are not all 0")
    weights = np.prod([(factor / factor.max()).set_dims(sizes).values.ravel() for factor in factors], 0)
    return weights / weights.sum()


class Variance(NamedTuple):
    """The variance of a mean over the states, in two parts that add up."""

    sampling: np.ndarray  # from the sets that happened to be drawn, with any noise that is each set's own
    noise: np.ndarray  # from the rest of the noise in the runs


class Uncertainty:
    """The states that have any weight, and which of them are independent."""

    def __init__(self, ds: xr.Dataset, over: list[str], weights: object) -> None:
        self.ds = ds
        self.dims = over
        all_weights = _read_weights(ds, over, weights)
        self.states = np.flatnonzero(all_weights)  # among all combinations, in row-major order
        self.weights = all_weights[self.states]
        shape = [ds.sizes[dim] for dim in over]
        self.positions = dict(zip(over, np.unravel_index(self.states, shape), strict=True)) if over else {}
        paired = paired_dims(ds)
        # States with the same stream had the same draws.
        self.streams = self._groups([self.positions[dim] for dim in over if dim not in paired])
        self.is_sampled = "sample" in over
        # Whether each set had its own draws, so that the scatter of the sets includes the noise in their runs.
        self.shows_all_noise = self.is_sampled and "sample" not in paired

    def _groups(self, keys: Sequence[np.ndarray]) -> np.ndarray:
        """Number the states from 0, so that two have the same number if they agree in all of `keys`."""
        groups = np.zeros(len(self.states), int)
        for key in keys:
            distinct, codes = np.unique(key, return_inverse=True)
            groups = np.unique(groups * len(distinct) + codes, return_inverse=True)[1]
        return groups

    def summing_matrix(self, *keys: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a weighted sum of each group of states that agree in all of `keys`."""
        return sparse.csr_array((self.weights, (self._groups(keys), np.arange(len(self.states)))))

    @cached_property
    def batch_of_each_set(self) -> np.ndarray:
        """A number for each set along `sample`, which those that are not independent share."""
        return independent_batches(self.ds)

    @cached_property
    def _batches(self) -> np.ndarray:
        return self.batch_of_each_set[self.positions["sample"]]

    @cached_property
    def _by_stream(self) -> sparse.csr_array:
        return self.summing_matrix(self.streams)

    @cached_property
    def _by_batch(self) -> sparse.csr_array:
        return self.summing_matrix(self._batches)

    @cached_property
    def _by_batch_and_stream(self) -> sparse.csr_array:
        return self.summing_matrix(self._batches, self.streams)

    def variance(self, values: np.ndarray, fold_shares: np.ndarray) -> Variance:
        """Estimate the variance of each alternative's mean. `values` has the axes (state, fold, alternative)."""
        means = fold_shares @ values
        deviations = values - means[:, None]
        zeros = np.zeros(values.shape[-1])
        if not self.is_sampled:
            return Variance(zeros, _noise_variance(self._by_stream, deviations, fold_shares))
        batches = self._by_batch.shape[0]
        if batches < 2:
            return Variance(zeros + np.nan, zeros)
        totals = self._by_batch @ (means - self.weights @ means)
        sampling = (totals**2).sum(0) * batches / (batches - 1)
        if self.shows_all_noise:
            return Variance(sampling, zeros)
        # Noise that all sets share does not show in their differences. Noise that does show must not be counted twice.
        noise = _noise_variance(self._by_stream, deviations, fold_shares)
        counted = np.minimum(_noise_variance(self._by_batch_and_stream, deviations, fold_shares), sampling)
        return Variance(sampling, np.maximum(noise - counted, 0))

    def independent_runs(self, replicates: int | None) -> float:
        """The effective number of independent runs behind a mean. `replicates` is None if the runs have no noise.

        A sampled set counts once, since a rare outcome may belong to rare sets.
        """
        of_noise = math.inf if replicates is None else replicates * _effective_count(self._by_stream)
        return min(of_noise, _effective_count(self._by_batch)) if self.is_sampled else of_noise

    def margin(self, variance: Variance, folds: int, tail: float) -> np.ndarray:
        """The error that is exceeded with the probability `tail`, by Welch's approximation to Student's t."""
        total = variance.sampling + variance.noise
        noise_fraction = np.divide(variance.noise, total, out=np.zeros_like(total), where=total > 0)
        of_noise = max(folds - 1, 1) * _effective_count(self._by_stream)
        of_sampling = max(_effective_count(self._by_batch) - 1, 1) if self.is_sampled else of_noise
        degrees_of_freedom = 1 / (noise_fraction**2 / of_noise + (1 - noise_fraction) ** 2 / of_sampling)
        return stdtrit(degrees_of_freedom, 1 - tail) * np.sqrt(total)


def _effective_count(groups: sparse.csr_array) -> float:
    """The number of groups of equal weight whose mean would have the same variance."""
    return 1 / (groups.sum(1) ** 2).sum()


def _noise_variance(independent_groups: sparse.csr_array, deviations: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The variance of a weighted mean over states, from the deviations of the folds of each independent group."""
    states, folds, alternatives = deviations.shape
    totals = (independent_groups @ deviations.reshape(states, -1)).reshape(-1, folds, alternatives)
    return shares @ (totals**2).sum(0) / max(folds - 1, 1)
