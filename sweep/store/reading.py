"""Reading a store."""

import json
import math
import os
import warnings
from pathlib import Path
from typing import Any

import google_crc32c
import xarray as xr
from zarr.storage import LocalStore

from sweep.kernels.errors import SweepError, SweepWarning, require

from .format import FORMAT_VERSION
from .tiling import Tiling

_CHECKED_ON_OPENING = 2**30  # bytes; in a larger store, zarr checks each chunk when it is read


def _sound(file: Path) -> bool:
    data = file.read_bytes()
    return len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def read_metadata(path: Path) -> dict[str, Any] | None:
    """The group's metadata, or None if the folder is not one of our stores."""
    try:
        metadata = json.loads((path / "zarr.json").read_bytes())
        return metadata if isinstance(metadata["attributes"]["ecosweep_format"], int) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


class Store:
    def __init__(self, path: Path) -> None:
        metadata = read_metadata(path)
        if metadata is None:
            problem = "is not an ecosweep store" if path.exists() else "does not exist"
            raise SweepError(f"{path} {problem}. Give the path that a run printed, such as results/name.zarr.")
        self.path, self.attrs = path, metadata["attributes"]
        if self.attrs["ecosweep_format"] > FORMAT_VERSION:
            raise SweepError(
                f"{path} is in format {self.attrs['ecosweep_format']}, from a later ecosweep. Upgrade to open it."
            )
        arrays = metadata["consolidated_metadata"]["metadata"]
        self.variables = {name: len(arrays[name]["shape"]) for name in self.attrs.get("variables", "").split()}
        status = arrays["status"] if self.variables else None
        self.tiling = (
            Tiling(tuple(status["shape"]), tuple(status["chunk_grid"]["configuration"]["chunk_shape"]))
            if status
            else None
        )

    def chunks(self, part: int) -> list[str]:
        assert self.tiling
        position = self.tiling.position(part)
        return [
            ".".join([f"{name}/c", *map(str, position), *["0"] * (rank - len(position))])
            for name, rank in self.variables.items()
        ]

    def missing(self, thorough: bool = True) -> list[int]:
        """The parts with a chunk that is absent or damaged. Unless `thorough`, a large store is not read through."""
        sizes = {
            f"{name}/{entry.name}": entry.stat().st_size
            for name in self.variables
            if (self.path / name).is_dir()
            for entry in os.scandir(self.path / name)
            if not entry.name.endswith(".partial")
        }
        thorough = thorough or sum(sizes.values()) <= _CHECKED_ON_OPENING
        return [
            part
            for part in range(self.tiling.count if self.tiling else 0)
            if not all(key in sizes and (not thorough or _sound(self.path / key)) for key in self.chunks(part))
        ]

    def dataset(self, thorough: bool = False) -> xr.Dataset:
        """The results, read lazily. Every variable of an unfinished part reads as unfinished."""
        missing = self.missing(thorough)
        hidden = {key for part in missing for key in self.chunks(part)}

        class Finished(LocalStore):
            async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
                return None if key in hidden else await super().get(key, *arguments, **options)

        # A part that is half written, or damaged, must not pass for results. Zarr reads an absent chunk as its fill.
        source = Finished(self.path, read_only=True) if hidden else self.path
        ds = xr.open_zarr(source, chunks=None, consolidated=True, zarr_format=3, decode_timedelta=False)
        if self.tiling:
            runs_per_unit = self.attrs["runs"] // math.prod(self.tiling.shape)
            ds = ds[list(self.variables)].assign_coords(ds.coords)
            ds.attrs["missing_runs"] = runs_per_unit * sum(len(self.tiling.span(part)) for part in missing)
        ds.encoding["source"] = str(self.path)
        return ds


def open(path: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """Open a store. Values are read when they are used; with `chunks={}`, through dask, a chunk at a time.

    An unfinished store opens with a warning, and `attrs["missing_runs"]` says how much it lacks.
    """
    ds = Store(Path(path).expanduser()).dataset()
    if ds.attrs.get("missing_runs"):
        warnings.warn(
            f"{path} is unfinished: {ds.attrs['missing_runs']:,} of {ds.attrs['runs']:,} runs are missing, and have "
            f"the status 'unfinished'. To go on: python -m sweep resume {path}",
            SweepWarning,
            stacklevel=2,
        )
    if chunks is not None:
        require("dask", "notebooks")
        for name in ds.data_vars:
            ds[name] = ds[name].chunk(chunks or ds[name].encoding["preferred_chunks"])
    return ds
