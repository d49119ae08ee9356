"""Writing results as netCDF or tidy CSV, a slab at a time."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, require

from . import reading
from .variables import meanings, slabs


def _inert(text: Any) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    text = str(text)
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")) else text


def _is_text(array: xr.DataArray) -> bool:
    return array.dtype.kind in "OUT"


def _tables(ds: xr.Dataset) -> dict[str, list[Any]]:
    """Variables by file suffix. Each joins a table that has all its dimensions, and the largest is the main one."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for name in sorted(ds.data_vars, key=lambda name: -ds[name].ndim):
        groups.setdefault(next((dims for dims in groups if set(ds[name].dims) <= set(dims)), ds[name].dims), []).append(
            name
        )
    (_, main), *others = sorted(groups.items(), key=lambda group: -len(group[1]))
    return {"": main} | {f".{names[0]}": names for _, names in others}


def _write_csv(ds: xr.Dataset, path: Path) -> None:
    widest = max(ds.data_vars.values(), key=lambda array: array.ndim)
    with path.open("w", encoding="utf-8", newline="") as file:
        for i, slab in enumerate(slabs(widest, size=2**18)):
            part, sizes, columns = ds.isel(slab), dict(widest[slab].sizes), {}
            for name in dict.fromkeys([*widest.dims, *ds.coords, *ds.data_vars]):
                variable = part[name].variable
                if meanings(part[name]):
                    variable = variable.copy(
                        data=np.array([*map(_inert, meanings(part[name]))], object)[variable.values + 1]
                    )
                elif _is_text(part[name]):
                    variable = variable.copy(data=np.vectorize(_inert, [object])(variable.values))
                elif variable.dtype == bool:
                    variable = variable.copy(data=np.where(variable.values, "TRUE", "FALSE"))
                columns[_inert(name)] = variable.set_dims(sizes).values.ravel()
            pd.DataFrame(columns).to_csv(file, header=i == 0, index=False, na_rep="NA", lineterminator="\r\n")


def _write_netcdf(ds: xr.Dataset, path: Path) -> None:
    netcdf = require("netCDF4", "netcdf")
    coords = {
        name: (c.dims, c.values.astype(object) if _is_text(c) else c.values, c.attrs) for name, c in ds.coords.items()
    }
    xr.Dataset(coords=coords, attrs=ds.attrs).to_netcdf(path, engine="netcdf4")
    with netcdf.Dataset(path, "a") as file:
        for dim in set(ds.dims) - set(file.dimensions):
            file.createDimension(dim, ds.sizes[dim])
        for name, array in ds.data_vars.items():
            kind = str if _is_text(array) else np.int8 if array.dtype == bool else array.dtype.type
            fill = np.nan if array.dtype.kind == "f" else False
            variable = file.createVariable(name, kind, array.dims, zlib=kind is not str, complevel=1, fill_value=fill)
            attrs = {**array.attrs, **({"dtype": "bool"} if array.dtype == bool else {})}
            if "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], kind)
            variable.setncatts(attrs)
            for slab in slabs(array):
                variable[tuple(slab.values()) or ...] = array[slab].values.astype(object if kind is str else kind)


@contextlib.contextmanager
def _whole_or_not_at_all(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise SweepError(f"Could not write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def export(
    results: xr.Dataset | str | os.PathLike[str], path: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Write a Dataset or a store to `path`, which ends in .nc or .csv, and return the files written.

    A CSV file has a row for each run (and time), and words for labels. Variables whose dimensions do not fit in that
    table go in files beside it.
    """
    ds, path = results if isinstance(results, xr.Dataset) else reading.open(results), Path(path).expanduser()
    if path.suffix.lower() not in (".nc", ".csv") or not ds.data_vars:
        raise read.refuse("the export", str(path), "give results with variables, and a name that ends in .nc or .csv")
    netcdf = path.suffix.lower() == ".nc"
    files = {path: ds} if netcdf else {path.with_stem(path.stem + end): ds[names] for end, names in _tables(ds).items()}
    for file in files:
        if file.exists() and not overwrite:
            raise SweepError(f"{file} exists, and is left alone. Choose another name, or add overwrite=true.")
    for file, part in files.items():
        with _whole_or_not_at_all(file) as draft:
            (_write_netcdf if netcdf else _write_csv)(part, draft)
    return list(files)
