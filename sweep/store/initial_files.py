"""The files of a new store, before it has any results: its metadata and its coordinates."""

import json
import warnings
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from zarr.storage import MemoryStore

from . import units, zarr_files
from .format import Layout, seal
from .naming import names_in_a_file
from .variables import described


def _ignores_case(draft: Path) -> bool:
    """Whether a draft is also found as .PARTIAL."""
    return draft.with_suffix(draft.suffix.upper()).exists()


def _files(skeleton: xr.Dataset, layout: Layout | None, names: dict[str, str]) -> dict[str, Any]:
    """A new store's files, made in memory since zarr needs hard links to make them on a disk."""
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    columns = layout.columns if layout else {}
    skeleton = skeleton.rename({name: new for name, new in names.items() if name in skeleton.variables})
    if layout:
        skeleton = skeleton.assign_attrs(variables=" ".join(names.get(name, name) for name in columns))
    if names:
        skeleton = skeleton.assign_attrs(renamed=json.dumps({new: name for name, new in names.items()}))
    whole = {
        name: {"chunks": zarr_files.chunk_shape((), variable.shape)} for name, variable in skeleton.variables.items()
    }
    units.with_safe_units(skeleton).to_zarr(memory, zarr_format=3, consolidated=False, encoding=whole)
    attrs = described(columns)
    for name, column in columns.items():
        assert layout
        own = column.values.shape[1:]
        zarr.create_array(
            memory,
            name=names.get(name, name),
            shape=(*layout.chunking.shape, *own),
            chunks=zarr_files.chunk_shape(layout.chunking.chunk, own),
            dtype=column.values.dtype,
            fill_value=column.fill,
            dimension_names=[names.get(dim, dim) for dim in (*layout.dims, *column.dims)],
            attributes=units.for_a_file(attrs[name]),
            **zarr_files.array_options(),
        )
    # Consolidated metadata is not yet in the specification, but xarray warns on opening a store without it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def fill_draft(draft: Path, skeleton: xr.Dataset, layout: Layout | None) -> None:
    names = [*(layout.columns if layout else ()), *map(str, skeleton.variables)]
    files = _files(skeleton, layout, names_in_a_file(names, _ignores_case(draft)))
    group = json.loads(files.pop(zarr_files.METADATA))
    for key, data in files.items():
        (draft / key).parent.mkdir(parents=True, exist_ok=True)
        (draft / key).write_bytes(data)
    group["attributes"]["seal"] = seal(draft, group)
    (draft / zarr_files.METADATA).write_text(json.dumps(group, indent=2))
