"""Sensitivity of a result to the sampled parameters: Sobol indices, or partial rank correlations."""

import warnings

import numpy as np
import xarray as xr
from scipy import stats

from sweep.kernels.errors import SweepError, SweepWarning, require
from sweep.store.descriptions import uninherited_attrs
from sweep.store.variables import count_runs, event_names, flag_meanings, slabs, stored_request, variable_or_mean

Indices = dict[str, np.ndarray]  # sensitivity indices and their intervals' ends, each with a value per parameter

_INTERVAL_SUFFIXES = ("", "_low", "_high")
_MAX_CENSORED_FRACTION = 0.05  # a larger fraction of censored runs gets a warning


def _sobol_indices(x: np.ndarray, y: np.ndarray) -> tuple[Indices, int]:
    """The first-order and total Sobol indices with their 95% intervals, and the number of parameter sets used.

    `x` has the axes (set, parameter), and `y` has each set's result. Saltelli's design comes in blocks of sets, so one
    failure costs its whole block.
    """
    parameter_count = x.shape[1]
    blocks = y.reshape(-1, parameter_count + 2)
    blocks = blocks[np.isfinite(blocks).all(1)]
    estimates = dict.fromkeys(("S1", "S1_conf", "ST", "ST_conf"), np.full(parameter_count, np.nan))
    if len(blocks) > 1 and np.ptp(blocks) > 0:
        problem = {
            "num_vars": parameter_count,
            "names": list(range(parameter_count)),
            "bounds": [[0, 1]] * parameter_count,
        }
        analyse = require("SALib.analyze.sobol", "sensitivity").analyze
        estimates = analyse(problem, blocks.ravel(), calc_second_order=False, num_resamples=200, seed=1)
    indices: Indices = {}
    for name in ("S1", "ST"):
        estimate = estimates[name]
        half_width = estimates[f"{name}_conf"]
        indices |= {name: estimate, f"{name}_low": estimate - half_width, f"{name}_high": estimate + half_width}
    return indices, blocks.size


def _partial_correlation(cross_products: np.ndarray, index: int) -> float:
    """The partial correlation of column `index` with the last column, given all the others.

    `cross_products` holds the centred columns' sums of squares and products, so the cost does not grow with the sample.
    """
    last = len(cross_products) - 1
    pair = [index, last]
    others = [column for column in range(last) if column != index]
    with_pair = cross_products[np.ix_(others, pair)]
    inverse = np.linalg.pinv(cross_products[np.ix_(others, others)], rcond=1e-12)  # two parameters may be collinear
    residual = cross_products[np.ix_(pair, pair)] - with_pair.T @ inverse @ with_pair
    # The data are ranks, so the tolerance holds in any units. It is far above rounding error, and below the effect of
    # most swaps of two ranks.
    parameter_is_determined, result_is_determined = np.diag(residual) <= 1e-10 * cross_products[last, last]
    if parameter_is_determined:  # it never varies apart from the other parameters, so its effect cannot be seen
        return np.nan
    if result_is_determined:  # the other parameters explain all of the result
        return 0.0
    return residual[0, 1] / np.sqrt(residual[0, 0] * residual[1, 1])


def _prcc(x: np.ndarray, y: np.ndarray) -> tuple[Indices, int]:
    """The partial rank correlation coefficients with Fisher's 95% intervals, and the number of parameter sets used.

    Each is the correlation between the ranks of a parameter and of the result, once the other parameters' ranks are
    regressed out. `x` has the axes (set, parameter), and `y` has each set's result.
    """
    used = np.isfinite(y)
    parameter_count = x.shape[1]
    degrees_of_freedom = used.sum() - parameter_count - 2
    r = np.full(parameter_count, np.nan)
    if degrees_of_freedom > 0 and np.ptp(y[used]) > 0:
        ranks = stats.rankdata(np.column_stack([x[used], y[used]]), axis=0)
        ranks -= ranks.mean(0)
        cross_products = ranks.T @ ranks
        r = np.array([_partial_correlation(cross_products, index) for index in range(parameter_count)])
    z = np.arctanh(np.clip(r, -1 + 1e-15, 1 - 1e-15))
    half_width = stats.norm.isf(0.025) / np.sqrt(max(degrees_of_freedom, 1))
    return {"prcc": r, "prcc_low": np.tanh(z - half_width), "prcc_high": np.tanh(z + half_width)}, int(used.sum())


def _mean_over_replicates(array: xr.DataArray) -> xr.DataArray:
    """The mean over replicates, or NaN if any replicate failed, since the rest would be a biased sample."""
    if "replicate" not in array.dims:
        return array.astype(float)
    mean = xr.zeros_like(array.isel(replicate=0, drop=True), float)
    for slab in slabs(array, ["replicate"]):
        mean[slab] = array[slab].astype(float).mean("replicate", skipna=False)
    return mean


def _select_like(variable: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """Select from a variable of the sweep the same cells that `array` has."""
    return variable.sel({dim: array[dim] for dim in variable.dims if dim in array.coords})


def _censoring_warning(ds: xr.Dataset, array: xr.DataArray) -> str:
    """The text of a warning if `array` is an event time that is censored in over 5% of runs, and otherwise ""."""
    event = next((name for name in event_names(ds.data_vars) if array.name in (name, f"{name}_mean")), None)
    if event is None:
        return ""
    censored = _mean_over_replicates(_select_like(variable_or_mean(ds, f"{event}_censored"), array))
    fraction = float(censored.mean("sample").max())
    if not fraction > _MAX_CENSORED_FRACTION:
        return ""
    where = " in the worst cell" if censored.ndim > 1 else ""
    return (
        f"{fraction:.0%} of the times to {event} are censored{where}, and count as the last step, so the indices say "
        f"little of the true times. Give more steps, or ask for the sensitivity of {event}_censored."
    )


def _constant_result_warning(y: xr.DataArray, name: object) -> str:
    """The text of a warning if the result `y` is the same for every parameter set in some cell, and otherwise ""."""
    is_constant = y.max("sample") == y.min("sample")
    if not is_constant.any():
        return ""
    where = f" in {int(is_constant.sum()):,} of {is_constant.size:,} cells" if is_constant.size > 1 else ""
    return f"The indices are NaN{where}, because {name or 'the result'} is the same for every parameter set."


def _collinearity_warning(prcc: xr.DataArray, x: np.ndarray) -> str:
    """The text of a warning that names the parameters whose ranks the other parameters determine, or "" if none."""
    if len(x) <= x.shape[1] + 2 or prcc.notnull().all():
        return ""
    ranks = stats.rankdata(np.column_stack([x, np.arange(len(x))]), axis=0)
    ranks -= ranks.mean(0)
    cross_products = ranks.T @ ranks
    names = [
        str(name)
        for i, name in enumerate(prcc["parameter"].values)
        if np.isnan(_partial_correlation(cross_products, i))
    ]
    if not names:
        return ""
    return (
        f"The partial correlation is undefined (NaN) for {', '.join(names)}: in this sample each is constant, or is "
        "determined by the other parameters. Give a sample.correlation between -1 and 1, or sample only one of them."
    )


def sensitivity(ds: xr.Dataset, result: str | xr.DataArray) -> xr.Dataset:
    """Measure how much a result, averaged over replicates, depends on each sampled parameter.

    See docs/studies.md#sensitivity-analysis-sobol-prcc.

    Args:
        ds: A result of `sweep.run` that has a `sample` of parameter sets.
        result: The quantity to analyse: the name of a variable in `ds`, or a `DataArray` computed from its variables.
            Any dimension besides `sample` and `replicate` is kept, with separate indices along it.

    Returns:
        A dataset along the dimension `parameter`. For a `saltelli` sample it has the first-order and total Sobol
        indices, `S1` and `ST`; for any other, the partial rank correlation coefficients, `prcc`. Each has a 95%
        interval, in variables that end in `_low` and `_high`. `failed` counts the runs with no result, and `used` the
        parameter sets that remain.

    Example:
        >>> import sweep
        >>> design = {"n": 200, "ranges": {"r": [0.5, 2.5], "K": [50, 150]}}
        >>> ds = sweep.run("examples/ricker.py:ricker", sample=design, observe=["mean"])
        >>> sweep.sensitivity(ds, "N_mean")["prcc"].idxmax().item()
        'K'
    """
    design = stored_request(ds).get("sample")
    array = variable_or_mean(ds, result) if isinstance(result, str) else result
    if not design or "sample" not in getattr(array, "dims", ()):
        raise SweepError("Sensitivity needs a sweep with a `sample`, and the name of a result that varies along it.")
    array = array.copy(deep=False)
    array.attrs = uninherited_attrs(array)
    if flag_meanings(array):
        example = f"sweep.labels(ds[{array.name!r}]) == 'some'"
        raise SweepError(f"{array.name!r} holds labels. Give a number, such as {example}.")
    names = [name for name in design.get("ranges") or design["table"] if ds[name].dtype.kind in "fib"]
    is_sobol = design["method"] == "saltelli"
    if is_sobol and not np.array_equal(array["sample"], np.arange(design["n"] * (len(names) + 2))):
        raise SweepError("Sobol indices need the whole sample, in its order. Do not select along `sample` first.")

    x = np.column_stack([array[name].values for name in names]).astype(float)
    has_failed = _select_like(ds["status"], array) != 0
    if "replicate" not in array.dims:
        has_failed = has_failed | ~np.isfinite(array)
    is_lost = has_failed.any("replicate") if "replicate" in has_failed.dims else has_failed
    y = _mean_over_replicates(array).where(~is_lost)

    def analyse(values: np.ndarray) -> tuple[np.ndarray, int]:
        indices, used = _sobol_indices(x, values) if is_sobol else _prcc(x, values)
        return np.array(list(indices.values())), used

    estimates, used = xr.apply_ufunc(
        analyse,
        y,
        input_core_dims=[["sample"]],
        output_core_dims=[["index", "parameter"], []],
        vectorize=True,
        keep_attrs=False,
    )
    failures = has_failed
    if "status_count" in ds:
        runs_in_a_cell = count_runs(ds) // ds["status"].size
        failures = runs_in_a_cell - ds["status_count"].sel(status_label="ok", drop=True).clip(0)
    failed = failures.sum([dim for dim in ("sample", "replicate") if dim in failures.dims])

    indices = [
        f"{index}{suffix}" for index in (("S1", "ST") if is_sobol else ("prcc",)) for suffix in _INTERVAL_SUFFIXES
    ]
    table = estimates.assign_coords(index=indices, parameter=names).to_dataset("index")

    messages = [_censoring_warning(ds, array), _constant_result_warning(y, array.name)]
    if not is_sobol:
        messages.append(_collinearity_warning(table["prcc"], x))
    if (used < len(x)).any():
        messages.append(
            f"{int(failed.sum()):,} runs have no result, so as few as {int(used.min()):,} of {len(x):,} parameter sets "
            "are used. The indices describe only the region where the model works."
        )
    for message in filter(None, messages):
        warnings.warn(message, SweepWarning, stacklevel=2)
    return table.assign(failed=failed, used=used).assign_attrs(result=array.attrs.get("long_name", str(array.name)))
