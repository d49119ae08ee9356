"""Making a store larger, by copying its results to a new store that then takes its place."""

import functools
import shutil
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from . import files, zarr_files
from .format import StoreLayout
from .initial_files import write_initial_files
from .reading import Store, finish_swap, swap_paths
from .syncing import sync, sync_tree
from .variables import Column, stored_request
from .writing import Writer, check_disk_space, discard_replaced_store, explaining_write_errors, temporary_path


def _unfilled_column(column: Column, units: int) -> Column:
    """Return a column like `column` for a number of `units`, holding only its fill value."""
    shape = (units, *column.values.shape[1:])
    return replace(column, values=np.full(shape, column.fill, column.values.dtype))


def _invalidate_torn_summaries(old: Store, part: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a part's variables, with `status_count` set to -1 in each cell whose summary was only partly updated.

    A kill can leave a cell with new counts and some old statistics. Without its counts, no runs are added to that cell,
    and it is computed afresh.
    """
    if "status_count" not in part:
        return part
    has_every_run = part["status_count"].sum(1) == stored_request(old)["replicates"]
    is_half_written = has_every_run & (part["status"] < 0)
    return part | {"status_count": np.where(is_half_written[:, None], -1, part["status_count"])}


def _copy_results(
    old: Store, new: Writer, layout: StoreLayout, old_index_of: Callable[[np.ndarray], np.ndarray], stale: bool
) -> None:
    """Copy the old store's results into the new one, a new part at a time. See `enlarge_store` for the arguments."""
    new.record_warnings(old.run_warnings())
    read = functools.lru_cache(2)(old.read)  # neighbouring new parts mostly draw on the same old ones
    for part in range(layout.chunking.count):
        units = layout.chunking.flat_range(part)
        old_indexes = old_index_of(np.arange(units.start, units.stop))
        copied = np.flatnonzero(old_indexes >= 0)
        if not len(copied):
            continue
        columns = {name: _unfilled_column(column, len(units)) for name, column in layout.columns.items()}
        old_parts = old.chunking.parts_containing(old_indexes[copied])
        for old_part in np.unique(old_parts).tolist():
            new_rows = copied[old_parts == old_part]
            old_rows = old_indexes[new_rows] - old.chunking.flat_range(old_part).start
            for name, values in _invalidate_torn_summaries(old, read(old_part) or {}).items():
                if not (stale and name == "status"):
                    columns[name].values[new_rows] = values[old_rows]
        new.write(part, columns)


def enlarge_store(
    store: Store,
    template: xr.Dataset,
    layout: StoreLayout,
    old_index_of: Callable[[np.ndarray], np.ndarray],
    stale: bool,
) -> None:
    """Replace a store with a larger one, of `template` and `layout`, that holds the old results.

    `old_index_of` maps new units' flat indexes to those in the old store, or to -1 for units that it lacks. If `stale`,
    the old results are copied without their `status`, so that they count as unfinished.
    """
    check_disk_space(store.path, layout.bytes)
    draft = temporary_path(store.path)
    pending, old = swap_paths(store.path)
    try:
        with explaining_write_errors(store.given_path):
            for leftover in (old, pending):  # from an extension that was killed
                files.remove_folder(leftover)
            draft.mkdir()
            write_initial_files(draft, template.assign_attrs(extended=1), layout)
            _copy_results(store, Writer(Store(draft)), layout, old_index_of, stale)
            for entry in store.path.iterdir():  # keep any files that the user has put in the store's folder
                if entry.name not in (*store.arrays, zarr_files.METADATA) and entry.suffix != ".partial":
                    copy = shutil.copytree if entry.is_dir() else shutil.copy2
                    copy(entry, draft / entry.name)
            shutil.copymode(store.path, draft)
            sync_tree(draft)
            store.check_unreplaced()
            files.rename_folder(draft, pending)
            sync(pending.parent)
            files.rename_folder(store.path, old)
            finish_swap(store.path)
    finally:
        files.remove_folder(draft)
    discard_replaced_store(store.path)
