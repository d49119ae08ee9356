"""The record of what a sweep's runs warned of, so that whoever uses the result later is told too.

In a store, each cause is a small file that is named by its hash, and is written before the results of the run that gave
it. So shards cannot undo each other's, a kill loses none, and the store's bytes still depend on its request alone. The
files are in the folder of `status`, where zarr's readers do not look. In a dataset, the causes are attributes.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep.kernels.runtime.stepping.stop_findings import StopFindings

from . import files

_WARNINGS_ATTR = "run_warnings"
_NOTES_ATTR = "run_notes"
_MAX_LISTED = 5  # causes in one message


@dataclass(frozen=True)
class RunWarnings:
    """The causes of some runs' failures and warnings, and the notes that only a later analysis may warn of."""

    causes: frozenset[str] = frozenset()
    notes: frozenset[str] = frozenset()

    def __or__(self, other: "RunWarnings") -> "RunWarnings":
        return RunWarnings(self.causes | other.causes, self.notes | other.notes)

    def __sub__(self, other: "RunWarnings") -> "RunWarnings":
        return RunWarnings(self.causes - other.causes, self.notes - other.notes)

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "RunWarnings":
        """Read the record in a result's attributes."""
        return cls(*(frozenset(json.loads(attrs.get(name, "[]"))) for name in (_WARNINGS_ATTR, _NOTES_ATTR)))

    @classmethod
    def from_files(cls, store: Path) -> "RunWarnings":
        """Read the record in a store's folder."""

        def read(suffix: str) -> frozenset[str]:
            texts = (files.read_bytes(file) for file in store.glob(f"status/[!.]*.{suffix}"))
            return frozenset(text.decode(errors="replace") for text in texts if text)

        return cls(read("warning"), read("note"))

    @property
    def attrs(self) -> dict[str, str]:
        """The record as attributes, of which there are none if it is empty."""
        lists = {_WARNINGS_ATTR: self.causes, _NOTES_ATTR: self.notes}
        return {name: json.dumps(sorted(texts)) for name, texts in lists.items() if texts}

    @property
    def file_contents(self) -> dict[str, bytes]:
        """The record as files, by their paths within a store."""
        return {
            f"status/{hashlib.sha256(text.encode()).hexdigest()[:16]}.{suffix}": text.encode()
            for suffix, texts in (("warning", self.causes), ("note", self.notes))
            for text in texts
        }

    @property
    def stop_findings(self) -> StopFindings:
        return StopFindings.from_causes(self.causes | self.notes)

    def message(self, counted: Iterable[tuple[str, int]] = ()) -> str:
        """List the causes, or return "" if there are none. Those that were `counted` come first, with their runs."""
        openings = {cause: f"For {count:,} {'run' if count == 1 else 'runs'}" for cause, count in counted}
        openings |= dict.fromkeys(sorted(self.causes - set(openings)), "For some runs")
        sentences = [f"{opening}: {cause}." for cause, opening in openings.items()]
        if len(sentences) > _MAX_LISTED:
            sentences[_MAX_LISTED:] = [f"The attribute `{_WARNINGS_ATTR}` lists all {len(sentences):,} causes."]
        return " ".join(sentences)
