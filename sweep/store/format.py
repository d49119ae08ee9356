"""What a store holds.

A store is a zarr group (format 3) in which every variable has one chunk, ending in a checksum, for each part of the
sweep. A part is finished if all its chunks are there and sound. Nothing else records progress, so nothing can
disagree with the data, and no lock can go stale.
"""

import json
import math
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from sweep import __version__

from .tiling import Tiling
from .variables import Column

FORMAT_VERSION = 1
SMALLER = "summary=true, fewer runs, a stride on the trajectory, or an observer that reduces"


def provenance(request: dict[str, Any], name: str, device: str) -> dict[str, Any]:
    """Attributes are text or numbers only, as netCDF needs."""
    versions = {package: metadata.version(package) for package in ("jax", "jaxlib", "numpy", "xarray", "zarr")}
    return {
        "ecosweep_format": FORMAT_VERSION,
        "name": name,
        "request": json.dumps(request),
        "versions": json.dumps({"ecosweep": __version__, **versions}),
        "device": device,
    }


@dataclass(frozen=True)
class Layout:
    """A sweep's variables. Each has the dimensions `dims`, cut into parts by `tiling`, and then its own."""

    dims: tuple[str, ...]
    tiling: Tiling
    columns: dict[str, Column]  # of one run or, if summarised, one cell

    @property
    def bytes(self) -> int:
        """Before compression."""
        return sum(column.values.nbytes for column in self.columns.values()) * math.prod(self.tiling.shape)
