"""Making a store larger. Its results are copied to a larger one, which then takes its place."""

import contextlib
import functools
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from . import zarr_files
from .format import Layout
from .initial_files import fill_draft
from .reading import Store, finish_swap, swap_places
from .syncing import sync, sync_tree
from .variables import Column, stored_request
from .writing import Writer, beside, check_disk, discard_old, writing


def _lock(file: Path, held: contextlib.ExitStack) -> None:
    """Its last holder removes the file, so one that is gone once it is locked must be made again."""
    if sys.platform == "win32":
        return
    import fcntl

    while True:
        opened = held.enter_context(file.open("ab"))
        fcntl.flock(opened, fcntl.LOCK_EX)
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(opened.fileno()), file.stat()):
                return
        opened.close()


def _unlock(file: Path) -> None:
    with contextlib.suppress(OSError):
        file.unlink()


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Of shards that start together, one extends the store while the others wait. A kill frees the lock.

    It is on a file of its own, since on some disks, such as SMB's, a locked file cannot be read.
    """
    path = path.resolve()
    file = path.with_name(f".{path.name}.lock")
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # there is no such folder yet, or the disk has no locks
            _lock(file, held)
        held.callback(_unlock, file)
        yield


def _blank(column: Column, units: int) -> Column:
    shape = (units, *column.values.shape[1:])
    return replace(column, values=np.full(shape, column.fill, column.values.dtype))


def _without_half_written(old: Store, part: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A summary that a kill left part new and part old loses its counts, so that nothing is added to it."""
    if "status_count" not in part:
        return part
    has_every_run = part["status_count"].sum(1) == stored_request(old)["replicates"]
    is_half_written = has_every_run & (part["status"] < 0)
    return part | {"status_count": np.where(is_half_written[:, None], -1, part["status_count"])}


def _copy(old: Store, new: Writer, layout: Layout, sources: Callable[[np.ndarray], np.ndarray], stale: bool) -> None:
    read = functools.lru_cache(2)(old.read)  # neighbouring new parts mostly draw on the same old ones
    for part in range(layout.chunking.count):
        units = layout.chunking.span(part)
        old_numbers = sources(np.arange(units.start, units.stop))
        places = np.flatnonzero(old_numbers >= 0)
        if not len(places):
            continue
        columns = {name: _blank(column, len(units)) for name, column in layout.columns.items()}
        old_parts = old.chunking.parts_of(old_numbers[places])
        for old_part in np.unique(old_parts).tolist():
            new_places = places[old_parts == old_part]
            old_places = old_numbers[new_places] - old.chunking.span(old_part).start
            for name, values in _without_half_written(old, read(old_part) or {}).items():
                if not (stale and name == "status"):
                    columns[name].values[new_places] = values[old_places]
        new.write(part, columns)


def enlarge(
    store: Store, skeleton: xr.Dataset, layout: Layout, sources: Callable[[np.ndarray], np.ndarray], stale: bool
) -> None:
    """`sources` gives each new unit's number in the old store, or -1. `stale` results are kept, but as unfinished."""
    check_disk(store.path, layout.bytes)
    draft = beside(store.path)
    waiting, old = swap_places(store.path)
    try:
        with writing(store.given):
            for left in (old, waiting):  # by a kill
                shutil.rmtree(left, ignore_errors=True)
            draft.mkdir()
            fill_draft(draft, skeleton.assign_attrs(extended=1), layout)
            _copy(store, Writer(Store(draft)), layout, sources, stale)
            for theirs in store.path.iterdir():  # what the user keeps in the folder
                if theirs.name not in (*store.arrays, zarr_files.METADATA) and theirs.suffix != ".partial":
                    copy = shutil.copytree if theirs.is_dir() else shutil.copy2
                    copy(theirs, draft / theirs.name)
            shutil.copymode(store.path, draft)
            sync_tree(draft)
            store.check_unreplaced()
            draft.rename(waiting)
            sync(waiting.parent)
            store.path.rename(old)
            finish_swap(store.path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    discard_old(store.path)
