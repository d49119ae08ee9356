"""Probe matching: principal components of a sweep's probes, and the parameter sets nearest to observed series."""

import warnings

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning


def _probe_matrix(ds: xr.Dataset, names: list[str], rows: str) -> tuple[np.ndarray, list[str]]:
    """A matrix of the probes in `names`, averaged over replicates, and the name of each of its columns.

    There is a row for each value of the dimension `rows`. Wavelet power has a column for each period.
    """
    columns: dict[str, np.ndarray] = {}
    for name in names:
        array = ds[name]
        if "replicate" in array.dims:
            array = array.mean("replicate", skipna=False)
        extra = [dim for dim in array.dims if dim not in (rows, "probe_period")]
        if any(array.sizes[dim] > 1 for dim in extra):
            raise SweepError(
                f"{name} also varies along {extra[0]!r}. Pick one value first, with ds.sel({extra[0]}=...)."
            )
        array = array.squeeze(extra)
        if "probe_period" in array.dims:
            for period in array["probe_period"].values:
                columns[f"{name}_{period:g}"] = array.sel(probe_period=period).values
        else:
            columns[name] = array.values
    return np.column_stack(list(columns.values())).astype(float), list(columns)


def match(ds: xr.Dataset, observed: xr.Dataset | None = None, *, nearest: int = 5, components: int = 3) -> xr.Dataset:
    """Find the sampled parameter sets whose simulated dynamics are most like those of observed time series.

    Series are compared by their probes: mean log abundance, and wavelet power at some periods. The probes are
    standardised, and distances are measured between their principal components.

    Args:
        ds: A result of `sweep.run` that has a `sample` of parameter sets and the observer `probes`.
        observed: The probes of your data, from `sweep.probes`. The data should have the same census interval as the
            runs, and a similar length. Without this, only the principal components are returned.
        nearest: The number of best-matching parameter sets to return for each observed series.
        components: The number of principal components to keep, and in which distances are measured.

    Returns:
        A dataset with the components' `scores` and `loadings`, and the fraction of the variance `explained` by each.
        With `observed`, it also has the sample numbers of the `nearest` sets, and their `distance` and `parameters`.

    Example:
        >>> import sweep
        >>> design = {"n": 200, "ranges": {"r": [0.5, 2.5], "K": [50, 150]}}
        >>> ds = sweep.run("examples/ricker.py:ricker", sample=design, steps=39, observe=["probes"])
        >>> counts = sweep.probes("examples/simulated_counts.csv", time="Day", columns={"N": "Individuals"})
        >>> sweep.match(ds, counts, nearest=3).sizes["rank"]
        3
    """
    names = [str(name) for name in ds.data_vars if str(name).endswith(("_log_mean", "_power"))]
    if not names or "sample" not in ds.dims:
        raise SweepError("Matching needs a sweep with a `sample` that observed `probes`, and kept every run.")
    if observed is not None:
        names = [name for name in names if name in observed]
        if not names or not np.array_equal(observed["probe_period"], ds["probe_period"]):
            raise SweepError("The observed probes must have the sweep's periods, and its outputs' names as `columns`.")
    simulated, probes = _probe_matrix(ds, names, "sample")
    usable = np.isfinite(simulated).all(1)
    if usable.sum() < 3:
        raise SweepError(f"Only {usable.sum()} parameter sets have probes. Principal components need at least 3.")
    if not usable.all():
        warnings.warn(f"{(~usable).sum()} failed parameter sets have no probes, and are left out.", SweepWarning, 2)
    centre = simulated[usable].mean(0)
    spread = simulated[usable].std(0, ddof=1)
    is_constant = np.ptp(simulated[usable], 0) == 0  # rounding can leave a constant's SD above 0
    spread[is_constant] = 1
    standardised = (simulated - centre) / spread
    _, singular, loadings = np.linalg.svd(standardised[usable], full_matrices=False)
    component_count = min(read.integer("components", components, 1, 10**6), len(singular))
    loadings = loadings[:component_count]
    # A component's sign is arbitrary. Its largest loading is made positive.
    largest = loadings[range(component_count), abs(loadings).argmax(1)]
    loadings = loadings * np.sign(largest)[:, None]
    scores = standardised @ loadings.T
    result = xr.Dataset(
        {
            "scores": (("sample", "component"), scores),
            "loadings": (("component", "probe"), loadings),
            "explained": ("component", (singular**2 / (singular**2).sum())[:component_count]),
            "failed": int((~usable).sum()),
        },
        {"sample": ds["sample"].values, "component": np.arange(1, component_count + 1), "probe": probes},
    )
    if observed is None:
        return result

    observed_probes, _ = _probe_matrix(observed, names, "series")
    projected = (observed_probes - centre) / spread @ loadings.T
    distance = np.linalg.norm(projected[:, None] - scores, axis=-1)
    count = min(read.integer("nearest", nearest, 1, 10**9), int(usable.sum()))
    order = np.argsort(distance, 1)[:, :count]
    along_sample = [name for name, coord in ds.coords.items() if coord.dims == ("sample",) and name != "sample"]
    sampled = [str(name) for name in along_sample if ds[name].dtype.kind in "fi"]
    result = result.assign_coords(series=observed["series"].values, rank=np.arange(count), parameter=sampled)
    return result.assign(
        observed_scores=(("series", "component"), projected),
        nearest=(("series", "rank"), ds["sample"].values[order]),
        distance=(("series", "rank"), np.take_along_axis(distance, order, 1)),
        parameters=(("series", "rank", "parameter"), np.stack([ds[name].values[order] for name in sampled], -1)),
    )
