"""What a call did to get a result, as against what the result is.

These notes travel in `ds.encoding`, which xarray keeps in memory and never writes. Programs read them there by key.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import xarray as xr


@dataclass(frozen=True)
class CallNotes:
    source: str | Path | None = None  # the store that holds the result
    changed: bool | None = None  # whether another tool has cut or changed that store; None if that is not known
    computed: int | None = None  # the runs that this call computed, and did not find in the store
    device: str | None = None  # that they were computed on
    verified: str | None = None  # what `verify` compared
    figures: Sequence[Path] | None = None  # the files that were drawn, or found to be current

    @classmethod
    def of(cls, ds: xr.Dataset) -> "CallNotes":
        return cls(**{field.name: ds.encoding.get(field.name) for field in fields(cls)})

    def add_to(self, ds: xr.Dataset) -> None:
        """Notes that are None leave any earlier ones as they are."""
        ds.encoding.update({name: note for name, note in vars(self).items() if note is not None})
