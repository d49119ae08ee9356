"""The store's format: its layout, and the attributes that record where its results came from.

A store is a zarr group (format 3) in which every variable has one chunk, ending in a checksum, for each part of the
sweep. A part is finished if all its chunks are there and pass their checksums. Nothing else records progress, so
nothing can disagree with the data, and no lock can go stale. In a store that was extended, a part may hold old results
beside unfinished ones, so there its `status` is read as well.

A *unit* is one element of `status`: a run if every run is kept, and otherwise a cell. A part is a range of units.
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
# Advice for the messages about results that are too large.
WAYS_TO_SHRINK = "summary=true, fewer runs, a stride on the trajectory, or an observer that reduces"

# What computed some of a store's results: the versions of libraries, the device, and the model's fingerprint.
Environment = dict[str, str]


@functools.cache
def library_versions() -> dict[str, str]:
    """Return the installed versions of ecosweep and of the libraries that a store records."""
    libraries = ("jax", "jaxlib", "numpy", "scipy", "xarray", "zarr")
    return {"ecosweep": __version__, **{library: metadata.version(library) for library in libraries}}


def provenance(request: dict[str, Any], name: str, device: str, fingerprint: str) -> dict[str, Any]:
    """Return the attributes that record a result's request and environment, as text or numbers for netCDF."""
    return {
        "ecosweep_format": FORMAT_VERSION,
        "name": name,
        "request": packing.dumps(request),
        "versions": json.dumps(library_versions()),
        "device": device,
        "fingerprint": fingerprint,
    }


def environments(attrs: Mapping[str, Any]) -> list[Environment]:
    """Return the environment in which a store was begun, and then each one in which it was resumed.

    An *environment* is a dict of the libraries' versions, the device and the model's fingerprint.
    """
    first = json.loads(attrs["versions"])
    later = first.pop("resumed_with", [])
    return [first | {"device": attrs["device"], "fingerprint": attrs["fingerprint"]}, *later]


def with_environment(attrs: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that record a store's environments, with the one from the attributes `later` added.

    An environment that `attrs` already records is not added again.
    """
    recorded = json.loads(attrs["versions"])
    (environment,) = environments(later)
    if environment not in environments(attrs):
        recorded.setdefault("resumed_with", []).append(environment)
    return {"versions": json.dumps(recorded), "device": attrs["device"], "fingerprint": attrs["fingerprint"]}


def compute_seal(path: Path, group: dict[str, Any]) -> str:
    """Return a hash of what is written only once in a store, so that changes by other tools can be detected.

    The hash covers the request, each array's shape and dimensions, and the values of the arrays that are not written
    part by part. `group` is the store's consolidated metadata.
    """
    chunked_variables = group["attributes"].get("variables", "").split()
    digest = hashlib.sha256(group["attributes"]["request"].encode())
    for name, array in sorted(zarr_files.arrays_in(group).items()):
        geometry = zarr_files.ArrayGeometry.from_metadata(array)
        digest.update(json.dumps([name, geometry.shape, geometry.dims]).encode())
        if name not in chunked_variables:
            digest.update(zarr_files.read_single_chunk(path / name))
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class StoreLayout:
    """The shapes of a sweep's variables: the shared `dims`, split into parts by `chunking`, and then their own."""

    dims: tuple[str, ...]
    chunking: Chunking
    columns: dict[str, Column]  # each variable by name, with the values of one unit for their shape and dtype

    @property
    def bytes(self) -> int:
        """The total size of the variables in bytes, before compression."""
        return sum(column.values.nbytes for column in self.columns.values()) * math.prod(self.chunking.shape)
