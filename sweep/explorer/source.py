"""The result that is being explored, which is read again whenever its store changes."""

import contextlib
import math
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from sweep.analysis.replay import Replayer
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.store import reading
from sweep.store.call_info import CallInfo
from sweep.store.variables import stored_request, total_and_unit
from sweep.store.zarr_files import METADATA
from sweep.values import expand_home

_MAX_TRAJECTORY_TIMES = 1000  # a longer replayed trajectory is thinned


def _open_quietly(path: Path) -> xr.Dataset:
    """Open a store without the warning that it is unfinished."""
    with warnings.catch_warnings(action="ignore"):  # the explorer itself says how many runs are missing
        return reading.open(path)


def _store_to_follow(given: xr.Dataset | str | os.PathLike[str]) -> Path | None:
    """The store to watch for changes, if any: the path given, or the store of an unfinished dataset that is uncut."""
    if not isinstance(given, xr.Dataset):
        return expand_home(given)
    source = CallInfo.from_dataset(given).source
    if source and given.attrs.get("missing_runs"):
        with contextlib.suppress(SweepError):
            if _open_quietly(Path(source)).sizes == given.sizes:
                return Path(source)
    return None


def _prepare_dataset(ds: Any) -> xr.Dataset:
    """Check that `ds` is a sweep, and number the positions along each dimension that has no coordinate."""
    if "status" not in ds or len(ds.data_vars) < 2:
        raise SweepError("Only a sweep can be explored, with its `status`. For a fit, use `plot`.")
    return ds.assign_coords({dim: range(size) for dim, size in ds.sizes.items() if dim not in ds.coords})


class ExploredSweep:
    """The sweep that an explorer shows, as `ds`, with the path of any store to watch and the model for replays."""

    def __init__(self, given: xr.Dataset | str | os.PathLike[str], model: Model | str | None) -> None:
        self.model = model
        self.path = _store_to_follow(given)  # as the user gave it, for the commands that are shown
        self._absolute_path = self.path and self.path.absolute()
        self._mtimes = self._read_mtimes()
        self.ds = _prepare_dataset(_open_quietly(self.path) if self.path else given)

    def _read_mtimes(self) -> list[int] | None:
        """The modification times of the store's `status` folder and metadata; None if there is no readable store.

        A folder's time changes when a chunk is moved into it.
        """
        if not self._absolute_path:
            return None
        with contextlib.suppress(OSError):
            return [(self._absolute_path / name).stat().st_mtime_ns for name in ("status", METADATA)]
        return None

    def refresh(self) -> None:
        """Open the store again if it has changed, in which case `ds` becomes a new object."""
        mtimes = self._read_mtimes()
        if not self._absolute_path or mtimes == self._mtimes:
            return
        ds = _prepare_dataset(_open_quietly(self._absolute_path))
        if ds.attrs.get("request") != self.ds.attrs.get("request"):  # the store was extended or replaced
            vars(self).pop("replayer", None)
        self.ds = ds
        self._mtimes = mtimes

    @property
    def heading(self) -> str:
        """The sweep's name and description, for the top of the page."""
        return ": ".join(filter(None, (str(self.ds.attrs.get(key, "")) for key in ("name", "description"))))

    @property
    def progress(self) -> str:
        """Text that says how many runs or cells the sweep has and, if it is unfinished, how many are done."""
        total, unit = total_and_unit(self.ds)
        missing = self.ds.attrs.get("missing_runs", 0)
        return f"{total - missing:,} of {total:,} {unit} done" if missing else f"{total:,} {unit}"

    @cached_property
    def replayer(self) -> Replayer:
        """The `Replayer` of this sweep, which also observes a thinned trajectory if the store has none."""
        request = stored_request(self.ds)
        stride = math.ceil(request.get("steps", 0) / _MAX_TRAJECTORY_TIMES)
        is_stored = any("trajectory" in observer for observer in request.get("observe", ()))
        extra_observers = [] if is_stored or not stride else [{"trajectory": {"stride": stride}}]
        return Replayer(self.ds, self.model, extra_observers)
