"""Creating, resuming and filling a store, safely beside other processes that do the same."""

import contextlib
import json
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError
from sweep.limits import format_bytes

from . import files, zarr_files
from .checkpoints import Checkpoint
from .format import WAYS_TO_SHRINK, StoreLayout, with_environment
from .initial_files import write_initial_files
from .paths import describe_failure
from .reading import Store, finish_swap, read_metadata, swap_paths
from .run_warnings import RunWarnings
from .syncing import sync, sync_tree
from .variables import Column

_STALE_SECONDS = 600  # the age at which a temporary file is taken to have no living owner


@contextlib.contextmanager
def explaining_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError within the block into a SweepError that names `path` and says how to go on."""
    try:
        yield
    except OSError as error:
        raise SweepError(
            f"Could not write {path}: {describe_failure(path, error)}. Finished parts are kept: fix that, and run the "
            "same command to go on."
        ) from error


def _is_absent_or_empty(path: Path) -> bool:
    """Return whether nothing, or only an empty folder, is at a path. Another shard may remove that at any moment."""
    try:
        return not any(path.iterdir()) if path.is_dir() else not path.exists()
    except FileNotFoundError:
        return True


def existing_store(path: Path) -> Store | None:
    """Return the store at a path, or None if nothing or an empty folder is there. Raise an error for anything else."""
    finish_swap(path)
    if _is_absent_or_empty(path):
        return None
    if read_metadata(path) is None:
        raise SweepError(
            f"output={str(path)!r} exists and is not an ecosweep store, so it is left alone. Choose another."
        )
    with explaining_write_errors(path):
        return Store(path)


def check_disk_space(path: Path, needed_bytes: int) -> None:
    """Raise an error if the disk that would hold `path` has less than `needed_bytes` free."""
    nearest = next(filter(os.path.exists, (path, *path.absolute().parents)), path)
    with explaining_write_errors(path):
        free = shutil.disk_usage(nearest).free
    if needed_bytes > free:
        raise SweepError(
            f"The sweep is too big for the disk: it may take {format_bytes(needed_bytes)}, and {format_bytes(free)} "
            f"is free at {path}. Choose another output, or use {WAYS_TO_SHRINK}."
        )


def temporary_path(path: Path) -> Path:
    """Return a unique hidden path in the same folder as `path`, for a draft that will be renamed into place."""
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")  # short, as Windows limits a path's length


def _write_atomically(file: Path, data: bytes, check: Callable[[], None], must_last: bool = False) -> None:
    """Write a file completely or not at all, by renaming a draft into place.

    `check` is called just before the rename, and should raise an error if the store has been replaced. A store that is
    replaced after the check takes the draft away with it.

    The draft is flushed to the disk only if it `must_last`, as when it replaces results. A new chunk need not be: if a
    power cut spoils it, its checksum fails, and it is computed again.
    """
    draft = temporary_path(file)
    try:
        draft.write_bytes(data)
        if must_last:
            sync(draft)
        check()
        files.replace_file(draft, file)
    except BaseException:
        draft.unlink(missing_ok=True)
        check()
        raise


def _move_store_aside(path: Path) -> Path | None:
    """Rename any store at `path` to a temporary path, and return that path, or None if there is no store.

    A rename is atomic, so no other process sees a half-deleted store. Raise an error if something else is at the path,
    or if another tool has changed the store.
    """
    store = existing_store(path)
    if store is None:
        return None
    store.units_to_fill()  # raises an error if another tool has changed the store
    aside = temporary_path(path)
    files.rename_folder(path, aside)
    return aside


def remove_store(path: Path) -> None:
    """Delete the store at `path`, if there is one. Raise an error if another tool has changed it."""
    with explaining_write_errors(path):
        old = _move_store_aside(path)
    if old:
        files.remove_folder(old)


def discard_replaced_store(path: Path) -> None:
    """Delete the old copy of a store that an extension leaves, once the extended store has taken its place."""
    pending, old = swap_paths(path)
    if old.exists() and not pending.exists():
        sync(old.parent)  # the renames must reach the disk before the deletion does
        files.remove_folder(old)


def create_store(path: Path, template: xr.Dataset, overwrite: bool, layout: StoreLayout | None = None) -> Store:
    """Build a store under a temporary name, move it into place, and open it.

    The dataset `template` is written in full, and `layout` gives the variables that are to be filled part by part. If
    several processes create the store at once, the first wins, so the one that is returned may be another's. With
    `overwrite`, a store that is already there is deleted once the new one is in place.
    """
    target = path.resolve()
    draft = temporary_path(target)
    try:
        with explaining_write_errors(path):
            draft.mkdir(parents=True)
            write_initial_files(draft, template, layout)
            if overwrite:
                sync_tree(draft)
            old = _move_store_aside(target) if overwrite else None
            finish_swap(target)
            try:
                files.rename_folder(draft, target)
            except OSError:
                if not read_metadata(target):
                    if old:
                        files.rename_folder(old, target)
                    raise
            if old:
                sync(target.parent)
                files.remove_folder(old)
    finally:
        files.remove_folder(draft)
    with explaining_write_errors(path):
        return Store(path)


def record_environment(store: Store, attrs: Mapping[str, Any]) -> None:
    """Add the environment in `attrs` to those that a store records as having filled it."""
    group = Store(store.path).metadata  # read afresh, since another shard may have changed it
    group["attributes"] |= with_environment(group["attributes"], attrs)
    with explaining_write_errors(store.given_path):
        data = json.dumps(group, indent=2).encode()
        _write_atomically(store.path / zarr_files.METADATA, data, store.check_unreplaced, must_last=True)


class Writer:
    """Writes a sweep's results to a store, a part at a time.

    A part's bytes depend on the request alone, and each chunk is renamed into place when complete. So two processes
    that write the same part do no harm.
    """

    def __init__(self, store: Store) -> None:
        """Prepare to write to a store, and delete the stale files that killed writers left in it or beside it."""
        self.store = store
        self._recorded = RunWarnings()
        self._remove_stale_files()

    def _remove_stale_files(self) -> None:
        """Remove the temporary files and folders that killed writers left behind."""
        path = self.store.path
        discard_replaced_store(path)
        drafts = [draft for draft in path.parent.glob(".*.partial") if draft.name.startswith(f".{path.name}.")]
        for leftover in (*path.glob("*.partial"), *path.glob("*/*.partial"), *drafts):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > _STALE_SECONDS:
                    delete = files.remove_folder if leftover.is_dir() else os.unlink
                    delete(leftover)

    def stored_part(self, part: int) -> dict[str, np.ndarray] | None:
        """Return the variables that a part of an extended store already holds, or None if there are none to reuse."""
        return self.store.read(part) if self.store.is_extended else None

    def checkpoint(self, part: int) -> Checkpoint:
        """Return a part's checkpoint. It is kept in the folder of `status`, where zarr's readers do not look."""
        context = self.store.attrs["request"] + self.store.attrs["fingerprint"]
        return Checkpoint(self.store.path / "status" / f"{part}.checkpoint", context)

    def write(self, part: int, columns: dict[str, Column]) -> None:
        """Write one chunk for each variable of a part. Each column has the part's units along its first axis."""
        store = self.store
        chunking = store.chunking
        # `status` is written last, since it tells a reader with plain xarray that a part is finished. A summary's
        # `status_count` is written first: while it is old, every other variable is too, and runs can be added.
        write_order = {"status_count": -1, "status": 1}
        for name, key in sorted(store.chunk_keys(part).items(), key=lambda item: write_order.get(item[0], 0)):
            column = columns[store.renamed.get(name, name)]
            trailing_shape = column.values.shape[1:]
            values = column.values.reshape((*chunking.part_shape(part), *trailing_shape))
            data = zarr_files.encode(values, zarr_files.chunk_shape(chunking.chunk, trailing_shape), column.fill)
            with explaining_write_errors(store.given_path):
                file = store.path / key
                _write_atomically(file, data, store.check_unreplaced, must_last=store.is_extended and file.exists())

    def record_warnings(self, found: RunWarnings) -> None:
        """Add to the store's record of what its runs warned of."""
        for key, data in (found - self._recorded).file_contents.items():
            with explaining_write_errors(self.store.given_path):
                # Unlike a chunk, this would not be made again if a power cut spoilt it.
                _write_atomically(self.store.path / key, data, self.store.check_unreplaced, must_last=True)
        self._recorded |= found  # if another thread's addition is lost here, its files are only written again

    def dataset(self) -> xr.Dataset:
        """Open the store afresh, and return its results as a lazily read dataset."""
        self.store.check_unreplaced()
        return Store(self.store.given_path).dataset()
