"""Creating, resuming and filling a store, safely beside other processes that do the same."""

import contextlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError
from sweep.limits import in_words

from . import zarr_files
from .format import SMALLER, Layout, with_maker
from .initial_files import fill_draft
from .reading import Store, finish_swap, read_metadata, swap_places
from .syncing import sync, sync_tree
from .variables import Column

_STALE = 600  # seconds after which a temporary file has no living owner


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SweepError(
            f"Could not write {path}: {error.strerror or error}. Finished parts are kept: mend that, and run the "
            "same command to go on."
        ) from error


def existing(path: Path) -> Store | None:
    """The store at a path, or None if the path is free. Anything else there is refused."""
    finish_swap(path)
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    if read_metadata(path) is None:
        raise SweepError(
            f"output={str(path)!r} exists and is not an ecosweep store, so it is left alone. Choose another."
        )
    return Store(path)


def check_disk(path: Path, needed: int) -> None:
    free = shutil.disk_usage(next(folder for folder in (path, *path.absolute().parents) if folder.exists())).free
    if needed > free:
        raise SweepError(
            f"The sweep is too big for the disk: it may take {in_words(needed)}, and {in_words(free)} is free at "
            f"{path}. Choose another output, or use {SMALLER}."
        )


def beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")


def _put(file: Path, data: bytes, check: Callable[[], None], replaces_results: bool = False) -> None:
    """Write a file whole or not at all. A store that is replaced after the `check` takes the draft away with it.

    A new chunk is not synced: if a power cut spoils it, its checksum tells, and it is computed again.
    """
    draft = beside(file)
    try:
        draft.write_bytes(data)
        if replaces_results:
            sync(draft)
        check()
        draft.replace(file)
    except BaseException:
        draft.unlink(missing_ok=True)
        check()
        raise


def _set_aside(path: Path) -> Path | None:
    """Take any store away in one move, so that no half-deleted one is ever seen."""
    store = existing(path)
    if store is None:
        return None
    store.to_fill()  # which refuses one that another tool has changed
    return path.rename(beside(path))


def remove(path: Path) -> None:
    if old := _set_aside(path):
        shutil.rmtree(old, ignore_errors=True)


def discard_old(path: Path) -> None:
    """Remove a store's old self, once the extended one has taken its place."""
    waiting, old = swap_places(path)
    if old.exists() and not waiting.exists():
        sync(old.parent)  # the renames must reach the disk before the deletion does
        shutil.rmtree(old, ignore_errors=True)


def create(path: Path, skeleton: xr.Dataset, overwrite: bool, layout: Layout | None = None) -> Store:
    """Build a store under another name, then move it into place. Of several creators, the first wins.

    `skeleton` is written whole, and `layout` gives the variables that are to be filled part by part.
    """
    target = path.resolve()
    draft = beside(target)
    try:
        with writing(path):
            draft.mkdir(parents=True)
            fill_draft(draft, skeleton, layout)
            if overwrite:
                sync_tree(draft)
            old = _set_aside(target) if overwrite else None
            finish_swap(target)
            try:
                draft.rename(target)
            except OSError:
                if not read_metadata(target):
                    raise
            if old:
                sync(target.parent)
                shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return Store(path)


def record_maker(store: Store, attrs: Mapping[str, Any]) -> None:
    """Add to the versions with which a store has been filled."""
    group = Store(store.path).metadata  # as it is now: another shard may have added its own
    group["attributes"] |= with_maker(group["attributes"], attrs)
    with writing(store.given):
        data = json.dumps(group, indent=2).encode()
        _put(store.path / zarr_files.METADATA, data, store.check_unreplaced, replaces_results=True)


class Writer:
    """A part's bytes depend on the request alone and each chunk is moved into place whole.

    So two processes that write the same part do no harm.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self._sweep_up()

    def _sweep_up(self) -> None:
        """Remove what killed writers left behind."""
        path = self.store.path
        discard_old(path)
        drafts = [draft for draft in path.parent.glob(".*.partial") if draft.name.startswith(f".{path.name}.")]
        for left in (*path.glob("*.partial"), *path.glob("*/*.partial"), *drafts):
            with contextlib.suppress(OSError):
                if time.time() - left.stat().st_mtime > _STALE:
                    delete = shutil.rmtree if left.is_dir() else os.unlink
                    delete(left)

    def kept(self, part: int) -> dict[str, np.ndarray] | None:
        return self.store.read(part) if self.store.is_extended else None

    def write(self, part: int, columns: dict[str, Column]) -> None:
        store = self.store
        chunking = store.chunking
        # The status goes last: it is what tells a reader with plain xarray that a part is finished. A summary's
        # counts go first, so that while they are the old ones, all else is too, and can be added to.
        turns = {"status_count": -1, "status": 1}
        for name, key in sorted(store.keys(part).items(), key=lambda item: turns.get(item[0], 0)):
            column = columns[store.renamed.get(name, name)]
            own = column.values.shape[1:]
            values = column.values.reshape((*chunking.box(part), *own))
            data = zarr_files.encode(values, zarr_files.chunk_shape(chunking.chunk, own), column.fill)
            with writing(store.given):
                file = store.path / key
                _put(file, data, store.check_unreplaced, replaces_results=store.is_extended and file.exists())

    def dataset(self) -> xr.Dataset:
        self.store.check_unreplaced()
        return Store(self.store.given).dataset()
