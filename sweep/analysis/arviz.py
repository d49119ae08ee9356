"""Converting an MCMC fit to the form that ArviZ takes."""

import os
import warnings
from importlib import import_module, metadata
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.store import reading
from sweep.store.variables import POINTWISE_LOG_LIKELIHOOD

_COUNT_DIMS = ("series", "time", "variable")


def _split_chains(fit: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """Reshape an array whose chains are concatenated along `draw`, so that its first dimensions are (chain, draw)."""
    chains, lengths = np.unique(fit["chain"], return_counts=True)
    if len(set(lengths)) > 1:
        raise SweepError("The fit's chains differ in length, since some draws were cut out. Give the whole fit.")
    array = array.transpose("draw", ...)
    values = array.values[np.argsort(fit["chain"].values, kind="stable")].reshape(len(chains), -1, *array.shape[1:])
    return xr.DataArray(values, {"chain": chains, "draw": np.arange(lengths[0])}, ("chain", *array.dims))


def _posterior(fit: xr.Dataset) -> xr.Dataset:
    """The posterior draws, as a variable for each parameter. A site-specific parameter has the dimension `site`."""
    draws = _split_chains(fit, fit["draws"])
    names = np.array(fit.get("name", fit["parameter"]).values.tolist())
    sites = np.array(fit["site"].values.tolist()) if "site" in fit.coords else np.full(len(names), "")
    variables = {}
    for name in dict.fromkeys(names.tolist()):
        indices = np.flatnonzero(names == name)
        parameter_draws = draws.isel(parameter=indices)
        if sites[indices[0]]:
            variables[name] = parameter_draws.rename(parameter="site").assign_coords(site=sites[indices])
        else:
            variables[name] = parameter_draws.squeeze("parameter")
    return xr.Dataset(variables)


def _observed_counts(fit: xr.Dataset) -> xr.DataArray:
    """The counts along one dimension, `observation`: those with a pointwise likelihood, or else all that were made."""
    observed = fit["observed"].transpose(*_COUNT_DIMS)
    flat_indices = fit["observation"].values if POINTWISE_LOG_LIKELIHOOD in fit else np.flatnonzero(observed.notnull())
    positions = np.unravel_index(flat_indices, observed.shape)
    coords = {
        dim: ("observation", np.array(observed[dim].values.tolist())[indices])
        for dim, indices in zip(_COUNT_DIMS, positions, strict=True)
    }
    return xr.DataArray(
        observed.values[positions], coords | {"observation": np.arange(len(flat_indices))}, "observation"
    )


def to_arviz(fit: xr.Dataset | str | os.PathLike[str]) -> Any:
    """Convert an MCMC fit for use with ArviZ's `plot_trace`, `summary`, `loo` and other functions.

    Args:
        fit: The result of `sweep.fit` with `method="mcmc"`, or the path of its store. The draws of "abc" are one chain.

    Returns:
        An `xarray.DataTree` or, if a version of ArviZ before 1.0 is installed, its `InferenceData`. It has the groups
        `posterior`, `observed_data`, `sample_stats` and `log_likelihood`. A fit by particle filter, or by
        statistics, lacks the last two.

    Example:
        >>> import sweep
        >>> fit = sweep.fit("examples/ricker.py:ricker", "examples/simulated_counts.csv", time="Day", method="mcmc",
        ...                 columns={"N": "Individuals"}, free={"r": 1.0, "K": 100.0}, chains=2)
        >>> sweep.to_arviz(fit)["posterior"]["K"].shape
        (2, 1000)
    """
    fit = fit if isinstance(fit, xr.Dataset) else reading.open(fit)
    if "chain" not in fit or "draws" not in fit:
        raise SweepError('ArviZ takes chains, so give a fit that was made with method="mcmc" or "abc".')
    counts = _observed_counts(fit)
    groups = {"posterior": _posterior(fit), "observed_data": xr.Dataset({"counts": counts})}
    if "diverging" in fit:
        groups["sample_stats"] = xr.Dataset({"diverging": _split_chains(fit, fit["diverging"])})
    if POINTWISE_LOG_LIKELIHOOD in fit:
        terms = _split_chains(fit, fit[POINTWISE_LOG_LIKELIHOOD]).astype(float)
        groups["log_likelihood"] = xr.Dataset({"counts": terms.assign_coords(counts.coords)})
    elif "last_state" not in fit and "statistic" not in fit.dims:
        warnings.warn(
            "This fit kept no likelihood for each count, so `loo` cannot take it. It is kept for up to 16 million "
            "draws times counts, and not by releases before 0.3. Fit again, with fewer draws if need be.",
            SweepWarning,
            stacklevel=2,
        )
    try:
        version = metadata.version("arviz")
    except metadata.PackageNotFoundError:
        version = ""
    if version.startswith("0."):
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
