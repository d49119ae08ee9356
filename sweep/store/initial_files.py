"""The files of a new store, before it has any results: its metadata and its coordinates."""

import json
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from zarr.storage import MemoryStore

from . import units, zarr_files
from .format import StoreLayout, compute_seal
from .naming import portable_names
from .variables import result_attrs

_FOUND_BY_NAME = ("status", "status_count", "estimate")  # the arrays that a reader looks for on the disk


def _ignores_case(draft: Path) -> bool:
    """Return whether the file system ignores case, by looking for an existing `draft` with its suffix in capitals."""
    return draft.with_suffix(draft.suffix.upper()).exists()


def _build_files(template: xr.Dataset, layout: StoreLayout | None, file_names: dict[str, str]) -> dict[str, bytes]:
    """Return the contents of a new store's files, by their paths within the store.

    The files are built in memory, since zarr needs hard links to make them on a disk. `file_names` gives the name on
    disk of each variable that cannot be stored under its own.
    """
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    columns = layout.columns if layout else {}
    template = template.rename({name: new for name, new in file_names.items() if name in template.variables})
    if layout:
        template = template.assign_attrs(variables=" ".join(file_names.get(name, name) for name in columns))
    if file_names:
        template = template.assign_attrs(renamed=json.dumps({new: name for name, new in file_names.items()}))
    single_chunk_encoding = {
        name: {"chunks": zarr_files.chunk_shape((), variable.shape)} for name, variable in template.variables.items()
    }
    units.with_safe_units(template).to_zarr(memory, zarr_format=3, consolidated=False, encoding=single_chunk_encoding)
    attrs = result_attrs(columns)
    for name, column in columns.items():
        assert layout
        trailing_shape = column.values.shape[1:]
        zarr.create_array(
            memory,
            name=file_names.get(name, name),
            shape=(*layout.chunking.shape, *trailing_shape),
            chunks=zarr_files.chunk_shape(layout.chunking.chunk, trailing_shape),
            dtype=column.values.dtype,
            fill_value=column.fill,
            dimension_names=[file_names.get(dim, dim) for dim in (*layout.dims, *column.dims)],
            attributes=units.attrs_for_writing(attrs[name]),
            **zarr_files.array_options(),
        )
    # Consolidated metadata is not yet in the specification, but xarray warns on opening a store without it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def write_initial_files(draft: Path, template: xr.Dataset, layout: StoreLayout | None) -> None:
    """Write a new store's metadata, seal and `template` dataset into the temporary folder `draft`.

    The variables of `layout` are declared, and have no chunks yet.
    """
    names = [*(layout.columns if layout else ()), *map(str, template.variables)]
    names.sort(key=lambda name: name not in _FOUND_BY_NAME)  # of two names that clash, the first is kept
    files = _build_files(template, layout, portable_names(names, _ignores_case(draft)))
    group = json.loads(files.pop(zarr_files.METADATA))
    for key, data in files.items():
        (draft / key).parent.mkdir(parents=True, exist_ok=True)
        (draft / key).write_bytes(data)
    group["attributes"]["seal"] = compute_seal(draft, group)
    (draft / zarr_files.METADATA).write_bytes(json.dumps(group, indent=2).encode())
