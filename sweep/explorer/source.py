"""The result that is being explored, kept up with its store."""

import contextlib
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
from sweep.store.notes import CallNotes
from sweep.store.variables import extent, stored_request

_MOST_TIMES = 1000  # of a replayed trajectory


def _quietly(path: Path) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):  # the page says how much is missing
        return reading.open(path)


class Source:
    def __init__(self, given: xr.Dataset | str | os.PathLike[str], model: Model | str | None) -> None:
        self.model = model
        self.path = None
        if not isinstance(given, xr.Dataset):
            self.path = Path(given).expanduser()
        elif given.attrs.get("missing_runs") and (own := CallNotes.of(given).source):
            with contextlib.suppress(SweepError):
                self.path = Path(own) if _quietly(Path(own)).sizes == given.sizes else None
        self._where = self.path and self.path.absolute()
        self._stamp = self._read_stamp()
        self._take(_quietly(self.path) if self.path else given)

    def _take(self, ds: Any) -> None:
        if "status" not in ds or len(ds.data_vars) < 2:
            raise SweepError("Only a sweep can be explored, with its `status`. For a fit, use `plot`.")
        if ds.attrs.get("request") != getattr(self, "ds", ds).attrs.get("request"):
            vars(self).pop("replayer", None)
        self.ds = ds.assign_coords({dim: range(size) for dim, size in ds.sizes.items() if dim not in ds.coords})

    def _read_stamp(self) -> Any:
        """A folder's time changes when a chunk is moved into it."""
        with contextlib.suppress(OSError):
            return self._where and [(self._where / name).stat().st_mtime_ns for name in ("status", "zarr.json")]
        return None

    def refresh(self) -> None:
        """`ds` becomes another object if the store has changed."""
        if self._where and (stamp := self._read_stamp()) != self._stamp:
            self._take(_quietly(self._where))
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
        stride = -(-request.get("steps", 0) // _MOST_TIMES)
        is_stored = any("trajectory" in each for each in request.get("observe", ()))
        return Replayer(self.ds, self.model, [] if is_stored or not stride else [{"trajectory": {"stride": stride}}])
