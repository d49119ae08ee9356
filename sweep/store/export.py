"""Writing results as netCDF or tidy CSV, a slab at a time."""

import contextlib
import os
import re
import shutil
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.limits import format_bytes

from . import reading
from .descriptions import without_inherited_attrs
from .files import replace_file
from .naming import netcdf_names, portable_names
from .netcdf_files import new_netcdf_file
from .paths import describe_failure, read_path
from .syncing import sync
from .units import with_safe_units
from .variables import POINTWISE_LOG_LIKELIHOOD, RISK_TIME, flag_meanings, slabs


def _looks_like_a_formula(text: str) -> bool:
    return text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))


class _LabelEscaper:
    """Escapes the text of a CSV file for spreadsheets, and records the labels that would not be read back unchanged."""

    def __init__(self, exact: bool) -> None:
        self.exact = exact
        self.missing = "" if exact else "NA"
        self.altered: set[str] = set()  # the labels that R or pandas would not read back unchanged

    def __call__(self, value: object) -> str:
        """Return a value as text. Unless `exact`, an apostrophe goes before any that looks like a formula."""
        text = str(value)
        is_escaped = not self.exact and _looks_like_a_formula(text)
        if is_escaped or (text == "NA" and not self.exact):
            self.altered.add(text)
        return f"'{text}" if is_escaped else text


def _is_text(array: xr.DataArray) -> bool:
    return array.dtype.kind in "OUT"


def _statistic_dim(name: str, array: xr.DataArray) -> str | None:
    """Return the dimension of a summary variable's quantiles, or of the labels that it counts, or else None."""
    dim = "quantile" if name.endswith("_quantile") else re.sub("_(share|count)$", "_label", name)
    return dim if dim in array.dims and dim in array.coords else None


def _split_statistics(ds: xr.Dataset) -> xr.Dataset:
    """Split a summary's variables into one for each quantile or label, such as N_quantile_0.5 and status_count_ok.

    A dimension that every variable has is left as it is.
    """
    variables = {}
    for name, array in ds.data_vars.items():
        dim = _statistic_dim(str(name), array)
        if dim is None or all(dim in other.dims for other in ds.data_vars.values()):
            variables[name] = array
            continue
        for i, label in enumerate(array[dim].values.tolist()):
            variables[f"{name}_{'_'.join(str(label).split())}"] = array.isel({dim: i}, drop=True)
    return xr.Dataset(variables)


def _csv_tables(ds: xr.Dataset) -> dict[str, xr.Dataset]:
    """Group a result's variables into CSV tables, keyed by the text that each adds to the file's name.

    The table with the most variables is the main one, and its key is empty. A run's scalar results are repeated beside
    each of its times. A summary repeats nothing but `status`, so that its columns can be summed: it has a table for
    each set of dimensions.
    """
    is_summary = RISK_TIME in ds.dims or any(_statistic_dim(str(name), array) for name, array in ds.data_vars.items())
    if is_summary:
        ds = _split_statistics(ds)
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name in sorted(ds.data_vars, key=lambda name: -ds[name].ndim):
        variable_dims = frozenset(ds[name].dims)
        table = variable_dims if is_summary else next((dims for dims in groups if variable_dims <= dims), variable_dims)
        groups.setdefault(table, []).append(name)

    def count_results(names: list[Hashable]) -> int:
        return sum(not (is_summary and str(name).startswith("status")) for name in names)

    main, *others = sorted(groups.values(), key=count_results, reverse=True)
    suffixes = [f".{names[0]}" for names in others]
    portable = portable_names(suffixes)
    tables = {"": main} | {portable.get(suffix, suffix): names for suffix, names in zip(suffixes, others, strict=True)}
    if is_summary and "status" in ds:
        for names in tables.values():
            if "status" not in names and set(ds["status"].dims) <= set(ds[names[0]].dims):
                names.insert(0, "status")
    return {suffix: ds[names] for suffix, names in tables.items()}


def _csv_values(array: xr.DataArray, escape: _LabelEscaper) -> xr.Variable:
    """Return a variable as it is written in CSV: codes as their labels, text escaped, and booleans as TRUE or FALSE."""
    variable = array.variable
    if flag_meanings(array):
        words = np.array([*map(escape, flag_meanings(array))], object)
        codes = np.nan_to_num(variable.values, nan=-1)
        return variable.copy(data=words[codes.astype(int) + 1])
    if _is_text(array):
        return variable.copy(data=np.vectorize(escape, [object])(variable.values))
    if variable.dtype == bool:
        return variable.copy(data=np.where(variable.values, "TRUE", "FALSE"))
    return variable


def _write_csv(ds: xr.Dataset, path: Path, escape: _LabelEscaper) -> None:
    """Write one tidy CSV file, with a row for each element of the variable that has the most dimensions."""
    # Without a coordinate, a dimension would count from 0 again in each slab.
    ds = ds.assign_coords({dim: np.arange(size) for dim, size in ds.sizes.items() if dim not in ds.coords})
    widest = max(ds.data_vars.values(), key=lambda array: array.ndim)
    names = dict.fromkeys([*widest.dims, *ds.coords, *ds.data_vars])
    with path.open("w", encoding="utf-8", newline="") as file:
        for i, slab in enumerate(slabs(widest, size=2**18)):
            part = ds.isel(slab)
            sizes = dict(widest[slab].sizes)
            columns = {escape(name): _csv_values(part[name], escape).set_dims(sizes).values.ravel() for name in names}
            pd.DataFrame(columns).to_csv(file, header=i == 0, index=False, na_rep=escape.missing, lineterminator="\r\n")


def _add_netcdf_variable(file: Any, name: Hashable, array: xr.DataArray) -> None:
    """Add a variable to an open `netCDF4.Dataset` as xarray would, but a slab at a time."""
    attrs = dict(array.attrs)
    dtype: type = array.dtype.type
    if _is_text(array):
        dtype = str
    elif array.dtype == bool:
        dtype = np.int8
        attrs["dtype"] = "bool"
    if "flag_values" in attrs:
        attrs["flag_values"] = np.array(attrs["flag_values"], dtype)
    if auxiliary := [str(coord) for coord in array.coords if coord not in array.dims]:
        attrs["coordinates"] = " ".join(auxiliary)  # how CF ties a sample's parameters to its results

    fill = np.nan if array.dtype.kind == "f" else False
    variable = file.createVariable(name, dtype, array.dims, zlib=dtype is not str, complevel=1, fill_value=fill)
    variable.setncatts(attrs)
    for slab in slabs(array):
        variable[tuple(slab.values()) or ...] = array[slab].values.astype(object if dtype is str else dtype)


def _write_netcdf(ds: xr.Dataset, path: Path) -> None:
    ds = with_safe_units(ds.rename(netcdf_names([str(name) for name in ds.variables])))
    coords = {}
    for name, coord in ds.coords.items():
        values = coord.values.astype(object) if _is_text(coord) else coord.values
        coords[name] = (coord.dims, values, coord.attrs)
    with new_netcdf_file(path) as file:
        xr.Dataset(coords=coords, attrs=ds.attrs).dump_to_store(xr.backends.NetCDF4DataStore(file))
        for dim in set(ds.dims) - set(file.dimensions):
            file.createDimension(dim, ds.sizes[dim])
        for name, array in ds.data_vars.items():
            _add_netcdf_variable(file, name, array)


def _write_all_or_none(files: dict[Path, xr.Dataset], write: Callable[[xr.Dataset, Path], None]) -> None:
    """Write each dataset to a temporary file with `write`, and rename them into place only when all are complete."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.partial") for path in files}
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write(files[path], draft)
            if path.exists():
                sync(draft)
        for path, draft in drafts.items():
            replace_file(draft, path)
    except OSError as error:
        raise SweepError(f"Could not write {path}: {describe_failure(path, error)}.") from error
    except RuntimeError as error:
        if "NetCDF" not in str(error):
            raise
        if "name" in str(error).lower():
            raise SweepError(f"Could not write {path} ({error}). Rename that variable, or export to CSV.") from error
        raise SweepError(  # the netCDF library gives no more detail about a failed write
            f"Could not write {path} ({error}). The disk or your quota may be full: "
            f"{format_bytes(shutil.disk_usage(path.parent).free)} is free there."
        ) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def export(
    results: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    exact: bool = False,
) -> list[Path]:
    """Write results to CSV or netCDF, a slab at a time. See docs/stores.md#export-to-csv-and-netcdf.

    Args:
        results: A Dataset, one of its variables, or the path of a store.
        path: A name that ends in `.csv` or `.nc`.
        overwrite: True to replace a file.
        exact: True to keep labels as they are, for R or pandas. Otherwise one such as +N gets an apostrophe, so that a
            spreadsheet does not run it.

    Returns:
        The files that were written. In CSV, variables whose dimensions do not fit in the main table go in files beside
        it.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> sweep.export(ds, "extinction.csv")[0].read_text().splitlines()[1].split(",")[:2]
        ['1.0', '0']
    """
    path = read_path("the export", path, "results/mine.csv")
    ds = without_inherited_attrs(reading.as_dataset(results))
    if path.suffix.lower() not in (".nc", ".csv") or not ds.data_vars:
        raise read.refuse("the export", str(path), "give results with variables, and a name that ends in .nc or .csv")
    is_netcdf = path.suffix.lower() == ".nc"
    escape = _LabelEscaper(read.flag("exact", exact))
    if not is_netcdf and len(ds.data_vars) > 1:  # a fit has millions of pointwise log-likelihoods, meant for ArviZ
        ds = ds.drop_vars(POINTWISE_LOG_LIKELIHOOD, errors="ignore")
    if is_netcdf:
        files = {path: ds}
    else:
        files = {path.with_stem(path.stem + suffix): table for suffix, table in _csv_tables(ds).items()}
    for file in files:
        if file.exists() and not overwrite:
            raise SweepError(f"{file} exists, and is left alone. Choose another name, or add overwrite=true.")
    _write_all_or_none(files, _write_netcdf if is_netcdf else partial(_write_csv, escape=escape))
    if escape.altered:
        warnings.warn(
            f"{path} is safe for spreadsheets, so R and pandas will not read these labels as they are: "
            f"{', '.join(sorted(escape.altered)[:6])}. For those programs, add exact=true.",
            SweepWarning,
            stacklevel=2,
        )
    return list(files)
