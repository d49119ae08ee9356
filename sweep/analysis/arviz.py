"""A fit by `mcmc`, in the form that ArviZ takes."""

import os
import warnings
from importlib import import_module, metadata
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.store import reading
from sweep.store.variables import POINTWISE

_OF_COUNTS = ("series", "time", "variable")


def _by_chain(fit: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    """With the dimensions (chain, draw), in place of the chains end to end."""
    chains, lengths = np.unique(fit["chain"], return_counts=True)
    if len(set(lengths)) > 1:
        raise SweepError("The fit's chains differ in length, since some draws were cut out. Give the whole fit.")
    array = array.transpose("draw", ...)
    values = array.values[np.argsort(fit["chain"].values, kind="stable")].reshape(len(chains), -1, *array.shape[1:])
    return xr.DataArray(values, {"chain": chains, "draw": np.arange(lengths[0])}, ("chain", *array.dims))


def _posterior(fit: xr.Dataset) -> xr.Dataset:
    """A variable for each parameter. One that differs between sites has the dimension `site`."""
    draws = _by_chain(fit, fit["draws"])
    names = np.array(fit.get("name", fit["parameter"]).values.tolist())
    sites = np.array(fit["site"].values.tolist()) if "site" in fit.coords else np.full(len(names), "")
    variables = {}
    for name in dict.fromkeys(names.tolist()):
        places = np.flatnonzero(names == name)
        own = draws.isel(parameter=places)
        if sites[places[0]]:
            variables[name] = own.rename(parameter="site").assign_coords(site=sites[places])
        else:
            variables[name] = own.squeeze("parameter")
    return xr.Dataset(variables)


def _counts(fit: xr.Dataset) -> xr.DataArray:
    """Those that have a likelihood, or else all that were made, in one row."""
    observed = fit["observed"].transpose(*_OF_COUNTS)
    places = fit["observation"].values if POINTWISE in fit else np.flatnonzero(observed.notnull())
    positions = np.unravel_index(places, observed.shape)
    coords = {
        dim: ("observation", np.array(observed[dim].values.tolist())[own])
        for dim, own in zip(_OF_COUNTS, positions, strict=True)
    }
    return xr.DataArray(observed.values[positions], coords | {"observation": np.arange(len(places))}, "observation")


def to_arviz(fit: xr.Dataset | str | os.PathLike[str]) -> Any:
    """Give a fit by "mcmc" to ArviZ, for its `plot_trace`, `summary`, `loo` and the rest.

    Args:
        fit: The result of `sweep.fit`, or the path of its store.

    Returns:
        An `xarray.DataTree` or, if ArviZ before 1.0 is installed, its `InferenceData`. It has the groups `posterior`,
        `observed_data`, `sample_stats` and `log_likelihood`. A filter has neither of the last two.

    Example:
        >>> import sweep
        >>> fit = sweep.fit("examples/ricker.py:ricker", "examples/simulated_counts.csv", time="Day", method="mcmc",
        ...                 columns={"N": "Individuals"}, free={"r": 1.0, "K": 100.0}, chains=2)
        >>> sweep.to_arviz(fit)["posterior"]["K"].shape
        (2, 1000)
    """
    fit = fit if isinstance(fit, xr.Dataset) else reading.open(fit)
    if "chain" not in fit or "draws" not in fit:
        raise SweepError('ArviZ takes chains, so give a fit that was made with method="mcmc".')
    counts = _counts(fit)
    groups = {"posterior": _posterior(fit), "observed_data": xr.Dataset({"counts": counts})}
    if "diverging" in fit:
        groups["sample_stats"] = xr.Dataset({"diverging": _by_chain(fit, fit["diverging"])})
    if POINTWISE in fit:
        terms = _by_chain(fit, fit[POINTWISE]).astype(float)
        groups["log_likelihood"] = xr.Dataset({"counts": terms.assign_coords(counts.coords)})
    elif "last_state" not in fit:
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
