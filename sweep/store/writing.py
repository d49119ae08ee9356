"""Creating, resuming and filling a store, safely beside other processes that do the same."""

import contextlib
import json
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.values import in_words

from .format import SMALLER, Layout
from .reading import Store, read_metadata
from .variables import Column

_STALE = 600  # seconds after which a temporary file has no living owner


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SweepError(
            f"Could not write {path}: {error.strerror or error}. Finished parts are kept: mend that, and run the "
            "same command to go on."
        ) from error


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
        if old == new and list(old) != list(new) and key.endswith(("grid", "cases", "ranges")):
            yield f"the order of {key} was {list(old)} and is now {list(new)}"
    elif old != new:
        was, now = (text if len(text) < 60 else text[:57] + "..." for text in (json.dumps(old), json.dumps(new)))
        yield f"{key} was {was} and is now {now}"


def check_target(path: Path, attrs: dict[str, Any] | None) -> None:
    """Refuse a path that holds anything but one of our stores or, if `attrs` is given, any other result."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if read_metadata(path) is None:
        raise SweepError(
            f"output={str(path)!r} exists and is not an ecosweep store, so it is left alone. Choose another."
        )
    if attrs is None:
        return
    stored = Store(path).attrs
    old, new = json.loads(stored["request"]), json.loads(attrs["request"])
    changed = stored.get("fingerprint") != attrs.get("fingerprint")
    if not changed:  # the same code may have moved to another file
        new["model"] = old["model"]
    found = list(_differences(old, new, ""))
    if changed and not found:
        was, now = json.loads(stored["versions"]), json.loads(attrs["versions"])
        found = [
            f"{name} was {was[name]} and is now {now[name]}" for name in ("ecosweep", "jax") if was[name] != now[name]
        ]
        found = found or [
            "the model's code has changed" if "runs" in stored else "the model's code or the data changed"
        ]
    if found:
        raise SweepError(
            f"{path} holds a different request: {'; '.join(found[:6])}. Choose another output, or add "
            "overwrite=true to replace it."
        )


def _check_disk(path: Path, needed: int) -> None:
    free = shutil.disk_usage(next(folder for folder in (path, *path.absolute().parents) if folder.exists())).free
    if needed > free:
        raise SweepError(
            f"The sweep is too big for the disk: it may take {in_words(needed)}, and {in_words(free)} is free at "
            f"{path}. Choose another output, or use {SMALLER}."
        )


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")


def remove(path: Path) -> None:
    """Take a store away in one move, so that no half-deleted one is ever seen."""
    check_target(path, None)
    if read_metadata(path):
        shutil.rmtree(path.rename(_beside(path)), ignore_errors=True)


def create(path: Path, bare: xr.Dataset, overwrite: bool, add: Callable[[Path], None] = lambda draft: None) -> None:
    """Build the store under another name, then move it into place. Of several creators, the first wins."""
    path = path.resolve()
    draft = _beside(path)
    try:
        with _writing(path), warnings.catch_warnings():
            # Consolidated metadata is not yet in the specification, but xarray warns on opening a store without it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            path.parent.mkdir(parents=True, exist_ok=True)
            whole = {name: {"chunks": tuple(max(n, 1) for n in each.shape)} for name, each in bare.variables.items()}
            bare.to_zarr(draft, zarr_format=3, consolidated=False, encoding=whole)
            add(draft)
            zarr.consolidate_metadata(draft)
            if overwrite:
                remove(path)
            try:
                draft.rename(path)
            except OSError:
                if not read_metadata(path):
                    raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _add_variables(draft: Path, layout: Layout) -> None:
    group = zarr.open_group(draft)
    for name, column in layout.columns.items():
        own = column.values.shape[1:]
        group.create_array(
            name,
            shape=(*layout.tiling.shape, *own),
            chunks=(*layout.tiling.chunk, *own),
            dtype=column.values.dtype,
            fill_value=column.fill,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=(*layout.dims, *column.dims),
            attributes=column.attrs,
        )


class Writer(Store):
    """A part's bytes depend on the request alone and each chunk is moved into place whole.

    So two processes that write the same part do no harm.
    """

    def __init__(self, path: Path, layout: Layout, bare: xr.Dataset, overwrite: bool) -> None:
        check_target(path, None if overwrite else bare.attrs)
        if overwrite or not read_metadata(path):
            _check_disk(path, layout.bytes)
            listed = bare.assign_attrs(variables=" ".join(layout.columns))
            create(path, listed, overwrite, lambda draft: _add_variables(draft, layout))
            check_target(path, bare.attrs)
        super().__init__(path)
        self.layout, self.stamp = layout, self._stamp()
        self.arrays = {
            name: zarr.open_array(path / name).with_config({"write_empty_chunks": True}) for name in layout.columns
        }
        self._sweep_up()
        was, now = (attrs["device"].partition(",")[0] for attrs in (self.attrs, bare.attrs))
        if was != now:
            message = (
                f"{path} was begun on {was}. Runs made now on {now} follow the same model, but may round otherwise."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)

    def _stamp(self) -> tuple[int, int]:
        stat = (self.path / "zarr.json").stat()
        return stat.st_ino, stat.st_mtime_ns

    def _sweep_up(self) -> None:
        """Remove what killed writers left behind."""
        drafts = [each for each in self.path.parent.glob(".*.partial") if each.name.startswith(f".{self.path.name}.")]
        for left in (*self.path.glob("*/*.partial"), *drafts):
            with contextlib.suppress(OSError):
                if time.time() - left.stat().st_mtime > _STALE:
                    shutil.rmtree(left) if left.is_dir() else left.unlink()

    def write(self, part: int, columns: dict[str, Column]) -> None:
        tiling = self.layout.tiling
        with _writing(self.path):
            if self._stamp() != self.stamp:
                raise SweepError(f"{self.path} was replaced by another command while this one ran, so this one stops.")
            # The status goes last: it is what tells a reader with plain xarray that a part is finished.
            for name in sorted(columns, key=lambda name: name == "status"):
                column, array = columns[name], self.arrays[name]
                array[tiling.region(part)] = np.reshape(column.values, (*tiling.box(part), *column.values.shape[1:]))
