"""Information about the call that returned a result, such as how many runs it computed. None of it is stored.

The information travels in `ds.encoding`, which xarray keeps in memory and never writes. Programs read it there by key.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import xarray as xr


@dataclass(frozen=True)
class CallInfo:
    """The entries of `ds.encoding` that say how one call obtained a result. Each field's name is its key."""

    source: str | Path | None = None  # the store that holds the result
    changed: bool | None = None  # whether another tool has cut or changed that store; None if that is not known
    computed: int | None = None  # the number of runs that this call computed, and did not find in the store
    device: str | None = None  # the device on which those runs were computed
    verified: str | None = None  # what `verify` compared
    figures: Sequence[Path] | None = None  # the figure files that were drawn, or found to be current

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "CallInfo":
        return cls(**{field.name: ds.encoding.get(field.name) for field in fields(cls)})

    def add_to(self, ds: xr.Dataset) -> None:
        """Write these fields into `ds.encoding`. A field that is None leaves any earlier value as it is."""
        ds.encoding.update({name: value for name, value in vars(self).items() if value is not None})
