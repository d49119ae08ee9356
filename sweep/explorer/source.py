"""The result that is being explored, kept up with its store."""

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
from sweep.store.call_info import CallNotes
from sweep.store.variables import extent, stored_request
from sweep.store.zarr_files import METADATA

_MOST_TIMES = 1000  # of a replayed trajectory


def _quietly(path: Path) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):  # the page says how much is missing
        return reading.open(path)


def _store_to_follow(given: xr.Dataset | str | os.PathLike[str]) -> Path | None:
    """That of a path, or of an unfinished dataset that has not been cut."""
    if not isinstance(given, xr.Dataset):
        return Path(given).expanduser()
    source = CallNotes.of(given).source
    if source and given.attrs.get("missing_runs"):
        with contextlib.suppress(SweepError):
            if _quietly(Path(source)).sizes == given.sizes:
                return Path(source)
    return None


def _ready_to_show(ds: Any) -> xr.Dataset:
    if "status" not in ds or len(ds.data_vars) < 2:
        raise SweepError("Only a sweep can be explored, with its `status`. For a fit, use `plot`.")
    return ds.assign_coords({dim: range(size) for dim, size in ds.sizes.items() if dim not in ds.coords})


class Source:
    def __init__(self, given: xr.Dataset | str | os.PathLike[str], model: Model | str | None) -> None:
        self.model = model
        self.path = _store_to_follow(given)  # as the user gave it, for the commands that are shown
        self._absolute = self.path and self.path.absolute()
        self._stamp = self._read_stamp()
        self.ds = _ready_to_show(_quietly(self.path) if self.path else given)

    def _read_stamp(self) -> Any:
        """A folder's time changes when a chunk is moved into it."""
        with contextlib.suppress(OSError):
            return self._absolute and [(self._absolute / name).stat().st_mtime_ns for name in ("status", METADATA)]
        return None

    def refresh(self) -> None:
        """`ds` becomes another object if the store has changed."""
        stamp = self._read_stamp()
        if not self._absolute or stamp == self._stamp:
            return
        ds = _ready_to_show(_quietly(self._absolute))
        if ds.attrs.get("request") != self.ds.attrs.get("request"):  # it was extended, or replaced
            vars(self).pop("replayer", None)
        self.ds = ds
        self._stamp = stamp

    @property
    def heading(self) -> str:
        return ": ".join(filter(None, (str(self.ds.attrs.get(key, "")) for key in ("name", "description"))))

    @property
    def progress(self) -> str:
        total, unit = extent(self.ds)
        missing = self.ds.attrs.get("missing_runs", 0)
        return f"{total - missing:,} of {total:,} {unit} done" if missing else f"{total:,} {unit}"

    @cached_property
    def replayer(self) -> Replayer:
        request = stored_request(self.ds)
        stride = math.ceil(request.get("steps", 0) / _MOST_TIMES)
        is_stored = any("trajectory" in observer for observer in request.get("observe", ()))
        more = [] if is_stored or not stride else [{"trajectory": {"stride": stride}}]
        return Replayer(self.ds, self.model, more)
