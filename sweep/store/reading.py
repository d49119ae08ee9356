"""Reading a store."""

import contextlib
import json
import math
import os
import unicodedata
import warnings
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError, SweepWarning, require
from sweep.values import expand_home

from . import files, shell, units, zarr_files
from .call_info import CallInfo
from .chunking import Chunking
from .format import FORMAT_VERSION, compute_seal
from .naming import folded
from .run_warnings import RunWarnings
from .snapshot import Snapshot
from .variables import NO_LABEL, count_runs, count_statuses, runs_per_unit, total_and_unit
from .zarr_files import ArrayGeometry

_MAX_BYTES_CHECKED_ON_OPENING = 2**30  # in a larger store, zarr checks each chunk when it is read


def _read_json(file: Path) -> Any:
    """Return the parsed contents of a JSON file, or None if it cannot be read or parsed."""
    with contextlib.suppress(OSError, ValueError, RecursionError):
        return json.loads(files.read_bytes(file))
    return None


def read_metadata(path: Path) -> dict[str, Any] | None:
    """Return a store's group metadata, or None if the folder is neither an ecosweep store nor made from one."""
    metadata = _read_json(path / zarr_files.METADATA) or {
        "attributes": _read_json(path / zarr_files.FORMAT_2_ATTRIBUTES)
    }
    with contextlib.suppress(KeyError, TypeError):
        if isinstance(metadata["attributes"]["ecosweep_format"], int):
            return metadata
    return None


def swap_paths(path: Path) -> tuple[Path, Path]:
    """Return the two hidden paths used in extending a store: for the finished larger store, and for the old one."""
    path = path.resolve()
    return path.with_name(f".{path.name}.next"), path.with_name(f".{path.name}.old")


def finish_swap(path: Path) -> Path:
    """Complete an extension that was killed between its two renames, if there is one, and return `path`.

    The first rename moves the old store aside, and the second puts the extended store in its place. Any process that
    looks at the path next can do the second.
    """
    if not path.exists():
        pending, old = swap_paths(path)
        with contextlib.suppress(OSError):
            if old.exists():
                files.rename_folder(pending, path.resolve())
    return path


def _open_with_xarray(name: Path, source: Snapshot, consolidated: bool) -> xr.Dataset:
    """Open a snapshot lazily, with its units and dates restored. `name` is for the message if the store is damaged."""
    try:
        ds = xr.open_zarr(source, chunks=None, consolidated=consolidated, decode_times=False, decode_timedelta=False)
        return units.restore_units_and_dates(ds)
    except SweepError:
        raise
    except Exception as error:
        raise SweepError(f"{name} is damaged, and cannot be opened: {error}") from error


class Store:
    """A store on the disk, for reading its metadata, which of its parts are finished, and its results."""

    def __init__(self, path: Path) -> None:
        """Read the metadata at `path`, after completing any extension that was killed between its renames.

        Raise an error if there is no store there, or if its format is from a later release.
        """
        metadata = read_metadata(finish_swap(path))
        if metadata is None:
            problem = "is not an ecosweep store" if path.exists() else "does not exist"
            raise SweepError(f"{path} {problem}. Give the path that a run printed, such as results/name.zarr.")
        self.given_path = path  # as the user gave it, for messages
        self.path = path.resolve()  # values are read later, perhaps from another working folder
        self.metadata = metadata
        self.attrs = metadata["attributes"]
        if self.attrs["ecosweep_format"] > FORMAT_VERSION:
            raise SweepError(
                f"{path} is in format {self.attrs['ecosweep_format']}, from a later ecosweep. Upgrade to open it."
            )
        self.arrays = zarr_files.arrays_in(metadata)
        self.variables = self.attrs.get("variables", "").split()  # those written part by part; a fit has none
        self.renamed = json.loads(self.attrs.get("renamed", "{}"))  # from names on the disk to true names
        self.is_extended = "extended" in self.attrs
        self._file_identity = self._read_file_identity()
        self._check_case()

    def _check_case(self) -> None:
        """Raise an error if two arrays whose names differ only in case share one folder, as after a copy."""
        spellings: dict[str, str] = {}
        for name in self.arrays:
            other = spellings.setdefault(folded(name), name)
            with contextlib.suppress(OSError):
                if other != name and (self.path / name).samefile(self.path / other):
                    raise SweepError(
                        f"{self.given_path} holds both {other!r} and {name!r}, which were mixed when it was copied to "
                        "this disk, as it ignores case. Export it to netCDF where it was made, and copy that."
                    )

    def _read_file_identity(self) -> tuple[int, int] | None:
        """Return the inode and modification time of the group's metadata file, or None if it cannot be found."""
        with contextlib.suppress(OSError):
            stat = (self.path / zarr_files.METADATA).stat()
            return stat.st_ino, stat.st_mtime_ns
        return None

    def check_unreplaced(self) -> None:
        """Raise an error if the path no longer holds the result that it held when it was opened."""
        if (identity := self._read_file_identity()) != self._file_identity:
            current_attrs = (read_metadata(self.path) or {}).get("attributes", {})
            if any(current_attrs.get(key) != self.attrs.get(key) for key in ("request", "fingerprint", "seal")):
                raise SweepError(
                    f"{self.given_path} was replaced or removed while it was in use. To keep a result that is about to "
                    "be overwritten, call .load() on it first."
                )
            self._file_identity = identity

    @cached_property
    def chunking(self) -> Chunking:
        """The division of the sweep's units into parts, as the metadata of `status` gives it."""
        status = ArrayGeometry.from_metadata(self.arrays["status"])
        return Chunking(status.shape, status.chunk)

    def _trailing_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a variable's axes beyond those of `status`. A chunk holds those axes in full."""
        return ArrayGeometry.from_metadata(self.arrays[name]).shape[len(self.chunking.shape) :]

    def _is_unmodified(self) -> bool:
        """Return whether the metadata and coordinates are still as ecosweep wrote them.

        A store of release 0.1.0 has no seal, so only its structure is checked.
        """
        # Some of a Mac's disks list an accented letter as a letter and an accent, however it was written.
        spellings = {unicodedata.normalize("NFD", name): name for name in self.arrays} | {n: n for n in self.arrays}
        on_disk = {
            spellings.get(file.parent.name, file.parent.name): ArrayGeometry.from_metadata(_read_json(file) or {})
            for file in self.path.glob(f"*/{zarr_files.METADATA}")
        }
        if not self.arrays or on_disk != {
            name: ArrayGeometry.from_metadata(array) for name, array in self.arrays.items()
        }:
            return False
        if not {"request", "versions", "device", "fingerprint"} <= set(self.attrs) or "missing_runs" in self.attrs:
            return False
        if "seal" in self.attrs and self.attrs["seal"] != compute_seal(self.path, self.metadata):
            return False
        if not self.variables:
            return True
        if not all(name in self.arrays and zarr_files.has_our_options(self.arrays[name]) for name in self.variables):
            return False
        if self._runs_per_unit and math.prod(self.chunking.shape) * self._runs_per_unit != self.attrs["runs"]:
            return False
        coordinates = [geometry for name, geometry in on_disk.items() if name not in self.variables]
        return all(len(geometry.shape) == 1 for geometry in coordinates)

    @cached_property
    def _runs_per_unit(self) -> int | None:
        return runs_per_unit(json.loads(self.attrs["request"]))

    def chunk_keys(self, part: int) -> dict[str, str]:
        """Return the path within the store of each variable's chunk of a part, by the variable's name on disk."""
        position = self.chunking.position(part)
        keys = {}
        for name in self.variables:
            trailing_position = [0] * len(self._trailing_shape(name))
            keys[name] = zarr_files.chunk_key(name, [*position, *trailing_position])
        return keys

    def _files_present(self) -> set[str]:
        """Return the paths, within the store, of all the files in the folders of its chunked variables."""
        return {f"{name}/{file}" for name in self.variables for file in os.listdir(self.path / name)}

    def absent_parts(self) -> list[int]:
        """Return the parts that lack a chunk's file. Only the files' names are read, so damage is not detected."""
        present = self._files_present()
        return [part for part in range(self.chunking.count) if not present.issuperset(self.chunk_keys(part).values())]

    def _read_chunk(self, part: int, name: str) -> np.ndarray | None:
        """Return one variable of a part, with units along the first axis, or None if its chunk is absent or damaged."""
        try:
            data = files.read_bytes(self.path / self.chunk_keys(part)[name])
        except FileNotFoundError:
            data = b""
        self.check_unreplaced()
        if not zarr_files.has_valid_checksum(data):
            return None
        trailing_shape = self._trailing_shape(name)
        values = zarr_files.decode(data, self.arrays[name])
        unpadded = values[tuple(map(slice, (*self.chunking.part_shape(part), *trailing_shape)))]
        return np.array(unpadded).reshape(len(self.chunking.flat_range(part)), *trailing_shape)

    def read(self, part: int) -> dict[str, np.ndarray] | None:
        """Return a part's variables by name, with units along the first axis, or None if any is absent or damaged."""
        variables = {}
        # `status` is read first because it is written last, so the other variables are then at least as new.
        # A summary's `status_count` is read last because it is written first.
        read_order = {"status": -1, "status_count": 1}
        for name in sorted(self.variables, key=lambda name: read_order.get(name, 0)):
            if (values := self._read_chunk(part, name)) is None:
                return None
            variables[self.renamed.get(name, name)] = values
        return variables

    def unfinished_units(self, missing_parts: Collection[int]) -> dict[int, int]:
        """Return the number of unfinished units in each part that has any, by the part's number.

        Every unit of the `missing_parts` is unfinished. In an extended store other parts may have some too, so their
        `status` is read.
        """
        counts = {part: len(self.chunking.flat_range(part)) for part in missing_parts}
        if self.is_extended:
            for part in set(range(self.chunking.count)) - set(missing_parts):
                status = self._read_chunk(part, "status")
                counts[part] = (
                    len(self.chunking.flat_range(part)) if status is None else int(np.count_nonzero(status < 0))
                )
        return {part: count for part, count in sorted(counts.items()) if count}

    def missing_parts(self, thorough: bool = True) -> list[int] | None:
        """Return the parts with an absent or damaged chunk, or None if another tool has cut or changed the store.

        Unless `thorough`, the checksums of a large store are not verified.
        """
        if not self._is_unmodified():
            return None
        if not self.variables:
            return []
        missing = set(self.absent_parts())
        present = [part for part in range(self.chunking.count) if part not in missing]
        chunks = {self.path / key: part for part in present for key in self.chunk_keys(part).values()}
        if thorough or sum(file.stat().st_size for file in chunks) <= _MAX_BYTES_CHECKED_ON_OPENING:
            for file, part in chunks.items():
                if not zarr_files.has_valid_checksum(data := files.read_bytes(file)):
                    missing.add(part)
                elif "seal" in self.attrs and not zarr_files.is_signed(data):
                    return None
        return sorted(missing)

    def units_to_fill(self) -> dict[int, int]:
        """Return the number of unfinished units in each part that has any, after verifying every chunk.

        Raise an error if another tool has cut or changed the store, since it must not then be written to.
        """
        if (missing := self.missing_parts()) is None:
            raise SweepError(
                f"{self.given_path} has been cut or changed by another tool, so it is left alone: its runs may no "
                "longer be those of its request. sweep.open reads it as it is. To compute, choose another output."
            )
        return self.unfinished_units(missing)

    def run_warnings(self) -> RunWarnings:
        """Return what the store's runs have warned of so far."""
        return RunWarnings.from_attrs(self.attrs) | RunWarnings.from_files(self.path)

    def dataset(self, thorough: bool = False) -> xr.Dataset:
        """Return the results as a lazily read dataset, in which every variable of a missing part reads as unfinished.

        A sweep gets the attributes `runs` and `missing_runs`. A store that another tool has changed is read as it is,
        and `CallInfo.changed` says so. With `thorough`, every chunk's checksum is verified first, however large the
        store.
        """
        missing = self.missing_parts(thorough)
        hidden = {key for part in missing or () for key in self.chunk_keys(part).values()}
        source = Snapshot(self.path, hidden, self.check_unreplaced)
        ds = _open_with_xarray(self.given_path, source, consolidated=missing is not None)
        listed = [name for name in self.variables if name in ds]
        ds = ds[list(dict.fromkeys([*listed, *ds.data_vars]))].assign_coords(ds.coords)
        ds = ds.rename({name: true for name, true in self.renamed.items() if name in ds.variables or name in ds.dims})
        ds.attrs.pop("renamed", None)
        ds.attrs |= self.run_warnings().attrs
        if missing is None and "status" in ds:
            ds.attrs |= {"runs": count_runs(ds), "missing_runs": count_statuses(ds)[NO_LABEL]}
        elif missing is not None and self.variables:
            missing_units = sum(self.unfinished_units(missing).values())
            ds.attrs |= {"runs": count_runs(ds), "missing_runs": (self._runs_per_unit or 1) * missing_units}
        CallInfo(source=str(self.given_path), changed=missing is None).add_to(ds)
        return ds


def as_dataset(results: object) -> xr.Dataset:
    """Return a result as a dataset, given the dataset itself, one of its variables, or the path of its store."""
    if isinstance(results, xr.Dataset):
        return results
    if isinstance(results, xr.DataArray):
        name = "value" if results.name is None or results.name in (*results.coords, *results.dims) else results.name
        return results.to_dataset(name=str(name))
    if not isinstance(results, str | os.PathLike):
        raise SweepError(
            f"Give a result, one of its variables or the path of a store, and not a {type(results).__name__}."
        )
    return open(results)


def resume_command(path: Path) -> str:
    """Return the shell command that finishes a store, for messages."""
    return shell.command("resume", path)


def open(path: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """Open a store. See docs/stores.md.

    Args:
        path: The path of the store.
        chunks: `{}` gives dask arrays, which are worked through a chunk at a time.

    Returns:
        An `xarray.Dataset`, whose values are read when they are used. An unfinished store opens with a warning, and
        `attrs["missing_runs"]` says how much it lacks. Any warnings that its runs gave are given again. A store that
        another tool has cut or changed opens as the data that it is.

    Example:
        >>> import sweep
        >>> _ = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, output="ricker.zarr", figures=False)
        >>> sweep.open("ricker.zarr").attrs["missing_runs"]
        0
    """
    folder = finish_swap(expand_home(path))
    has_results = any((folder / name / zarr_files.METADATA).is_file() for name in ("status", "estimate"))
    if has_results and read_metadata(folder) is None:
        # xarray drops a group's attributes when it adds a variable.
        ds = _open_with_xarray(folder, Snapshot(folder.resolve(), (), lambda: None), consolidated=False)
    else:
        ds = Store(folder).dataset()
    if ds.attrs.get("missing_runs"):
        advice = f" To go on: {resume_command(Path(path))}" if CallInfo.from_dataset(ds).changed is False else ""
        total, unit = total_and_unit(ds)
        warnings.warn(
            f"{path} is unfinished: {ds.attrs['missing_runs']:,} of {total:,} {unit} are missing, and have "
            f"the status 'unfinished'.{advice}",
            SweepWarning,
            stacklevel=2,
        )
    if message := RunWarnings.from_attrs(ds.attrs).message():
        warnings.warn(f"The runs in {path} gave warnings. {message}", SweepWarning, stacklevel=2)
    if chunks is not None:
        require("dask", "notebooks")
        for name in ds.data_vars:
            ds[name] = ds[name].chunk(chunks or ds[name].encoding["preferred_chunks"])
    return ds
