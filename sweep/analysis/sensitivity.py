"""Sensitivity of a result to the sampled parameters: Sobol indices, or partial rank correlations."""

import json
import warnings

import numpy as np
import xarray as xr
from scipy import stats

from sweep.kernels.errors import SweepError, SweepWarning, require
from sweep.store.variables import count_runs, meanings, pick, slabs

Indices = dict[str, np.ndarray]


def _sobol(x: np.ndarray, y: np.ndarray) -> tuple[Indices, int]:
    """Saltelli's design comes in blocks of sets that are compared with each other, so a failure costs its block."""
    count = x.shape[1]
    blocks = y.reshape(-1, count + 2)
    blocks = blocks[np.isfinite(blocks).all(1)]
    found = dict.fromkeys(("S1", "S1_conf", "ST", "ST_conf"), np.full(count, np.nan))
    if len(blocks) > 1 and np.ptp(blocks) > 0:
        problem = {"num_vars": count, "names": list(range(count)), "bounds": [[0, 1]] * count}
        analyse = require("SALib.analyze.sobol", "sensitivity").analyze
        found = analyse(problem, blocks.ravel(), calc_second_order=False, num_resamples=200, seed=1)
    ends = {"": 0, "_low": -1, "_high": 1}
    return {
        f"{s}{end}": found[s] + side * found[f"{s}_conf"] for s in ("S1", "ST") for end, side in ends.items()
    }, blocks.size


def _prcc(x: np.ndarray, y: np.ndarray) -> tuple[Indices, int]:
    """The correlation of ranks that is left when the other parameters' ranks are regressed out; Fisher's interval."""
    used, count = np.isfinite(y), x.shape[1]
    spare, r = used.sum() - count - 2, np.full(count, np.nan)
    if spare > 0 and np.ptp(y[used]) > 0:
        ranks = stats.rankdata(np.column_stack([x[used], y[used]]), axis=0)
        ranks -= ranks.mean(0)
        # The other parameters are regressed out of sums of squares, so the cost does not grow with the sample.
        squares = ranks.T @ ranks
        for i in range(count):
            pair, rest = [i, count], [j for j in range(count) if j != i]
            across = squares[np.ix_(rest, pair)]
            left = squares[np.ix_(pair, pair)] - across.T @ np.linalg.pinv(squares[np.ix_(rest, rest)]) @ across
            r[i] = left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]) if min(np.diag(left)) > 1e-10 * squares[-1, -1] else 0
    z, half = np.arctanh(np.clip(r, -1 + 1e-15, 1 - 1e-15)), stats.norm.isf(0.025) / np.sqrt(max(spare, 1))
    return {"prcc": r, "prcc_low": np.tanh(z - half), "prcc_high": np.tanh(z + half)}, int(used.sum())


def _over_replicates(array: xr.DataArray) -> xr.DataArray:
    """The mean, or NaN if any replicate failed: the rest would be a biased sample."""
    if "replicate" not in array.dims:
        return array.astype(float)
    mean = xr.zeros_like(array.isel(replicate=0, drop=True), float)
    for slab in slabs(array, ["replicate"]):
        mean[slab] = array[slab].astype(float).mean("replicate", skipna=False)
    return mean


def sensitivity(ds: xr.Dataset, result: str | xr.DataArray) -> xr.Dataset:
    """How much a result, averaged over replicates, depends on each sampled parameter, with 95% intervals.

    `result` is a variable's name, or any array made from the sweep's. A `saltelli` sample gives the Sobol indices
    `S1` and `ST`; any other gives `prcc`. Other dimensions are kept. `failed` counts the runs with no result, and
    `used` the parameter sets that remain.
    """
    design = json.loads(ds.attrs.get("request", "{}")).get("sample")
    array = pick(ds, result) if isinstance(result, str) else result
    if not design or "sample" not in getattr(array, "dims", ()):
        raise SweepError("Sensitivity needs a sweep with a `sample`, and the name of a result that varies along it.")
    if meanings(array):
        raise SweepError(
            f"{array.name!r} holds labels. Give a number, such as sweep.labels(ds[{array.name!r}]) == 'some'."
        )
    names = [name for name in design.get("ranges") or design["table"] if ds[name].dtype.kind in "fib"]
    sobol = design["method"] == "saltelli"
    if sobol and not np.array_equal(array["sample"], np.arange(design["n"] * (len(names) + 2))):
        raise SweepError("Sobol indices need the whole sample, in its order. Do not select along `sample` first.")
    x = np.column_stack([array[name].values for name in names]).astype(float)
    status = ds["status"].sel({dim: array[dim] for dim in ds["status"].dims if dim in array.coords})
    bad = (status != 0) | (~np.isfinite(array) if "replicate" not in array.dims else False)
    y = _over_replicates(array).where(~(bad.any("replicate") if "replicate" in bad.dims else bad))

    def analyse(values: np.ndarray) -> tuple[np.ndarray, int]:
        found, used = (_sobol if sobol else _prcc)(x, values)
        return np.array(list(found.values())), used

    found, used = xr.apply_ufunc(
        analyse,
        y,
        input_core_dims=[["sample"]],
        output_core_dims=[["index", "parameter"], []],
        vectorize=True,
        keep_attrs=False,
    )
    indices = [f"{index}{end}" for index in (("S1", "ST") if sobol else ("prcc",)) for end in ("", "_low", "_high")]
    if "status_count" in ds:
        each = count_runs(ds) // ds["status"].size
        bad = each - ds["status_count"].sel(status_label="ok", drop=True).clip(0)
    failed = bad.sum([dim for dim in ("sample", "replicate") if dim in bad.dims])
    if (used < len(x)).any():
        warnings.warn(
            f"{int(failed.sum()):,} runs have no result, so as few as {int(used.min()):,} of {len(x):,} parameter sets "
            "are used. The indices describe only the region where the model works.",
            SweepWarning,
            stacklevel=2,
        )
    table = found.assign_coords(index=indices, parameter=names).to_dataset("index")
    return table.assign(failed=failed, used=used).assign_attrs(result=array.attrs.get("long_name", str(array.name)))
