"""What a store holds.

A store is a zarr group (format 3) in which every variable has one chunk, ending in a checksum, for each part of the
sweep. A part is finished if all its chunks are there and sound. Nothing else records progress, so nothing can
disagree with the data, and no lock can go stale. In a store that was extended, a part may hold old results beside
unfinished ones, so there its `status` is read as well.
"""

import functools
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from sweep import __version__, packing

from . import zarr_files
from .chunking import Chunking
from .variables import Column

FORMAT_VERSION = 1
SMALLER = "summary=true, fewer runs, a stride on the trajectory, or an observer that reduces"

# What made some of a store's results: the versions of libraries, the device, and the model's fingerprint.
Maker = dict[str, str]


@functools.cache
def versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "numpy", "scipy", "xarray", "zarr")
    return {"ecosweep": __version__, **{library: metadata.version(library) for library in libraries}}


def provenance(request: dict[str, Any], name: str, device: str, fingerprint: str) -> dict[str, Any]:
    """Attributes are text or numbers only, as netCDF needs."""
    return {
        "ecosweep_format": FORMAT_VERSION,
        "name": name,
        "request": packing.dumps(request),
        "versions": json.dumps(versions()),
        "device": device,
        "fingerprint": fingerprint,
    }


def makers(attrs: Mapping[str, Any]) -> list[Maker]:
    """The versions, device and fingerprint with which a store was begun, and each with which it went on."""
    first = json.loads(attrs["versions"])
    later = first.pop("resumed_with", [])
    return [first | {"device": attrs["device"], "fingerprint": attrs["fingerprint"]}, *later]


def with_maker(attrs: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that say what made a store, once what made `later` has gone on with it."""
    versions = json.loads(attrs["versions"])
    (maker,) = makers(later)
    if maker not in makers(attrs):
        versions.setdefault("resumed_with", []).append(maker)
    return {"versions": json.dumps(versions), "device": attrs["device"], "fingerprint": attrs["fingerprint"]}


def seal(path: Path, group: dict[str, Any]) -> str:
    """A digest of all that is written once: the request, each array's shape, and the values of those not in parts."""
    in_parts = group["attributes"].get("variables", "").split()
    digest = hashlib.sha256(group["attributes"]["request"].encode())
    for name, array in sorted(zarr_files.arrays_in(group).items()):
        form = zarr_files.Form.of(array)
        digest.update(json.dumps([name, form.shape, form.dims]).encode())
        if name not in in_parts:
            digest.update(zarr_files.only_chunk(path / name))
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Layout:
    """A sweep's variables. Each has the dimensions `dims`, cut into parts by `chunking`, and then its own."""

    dims: tuple[str, ...]
    chunking: Chunking
    columns: dict[str, Column]  # of one run or, if summarised, one cell

    @property
    def bytes(self) -> int:
        """Before compression."""
        return sum(column.values.nbytes for column in self.columns.values()) * math.prod(self.chunking.shape)
