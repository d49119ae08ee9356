"""Checkpoints: the answers that a long search has had so far, so that after a kill it need not compute them again.

A search takes the same course every time, so it is resumed by running it from the start, with the saved answers.
"""

import contextlib
import hashlib
import io
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_INTERVAL = 5.0  # seconds between saves. A part that takes less writes nothing.
_LENGTH_BYTES = 8

Arrays = Sequence[np.ndarray]


class Checkpoint:
    """The saved answers of one part, each of which is some arrays. With no file, nothing is saved or recalled.

    The file is a series of records, each the length of an .npz archive and then that archive. The archives' checksums
    show where a kill or a power cut spoilt it, and the records before that are kept.
    """

    def __init__(self, file: Path | None = None, context: str = "") -> None:
        """Read any saved answers. Those that were saved with another `context` are never recalled."""
        self.file = file
        self.context = context
        self._saved: dict[str, list[np.ndarray]] = {}
        self._unsaved: dict[str, Any] = {}
        self._last_save = time.monotonic()
        if file:
            self.use_file(file, context)

    def use_file(self, file: Path, context: str) -> None:
        """Read the answers that a file holds, and save later ones there."""
        self.file = file
        self.context = context
        with contextlib.suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            self._read(file)

    def _read(self, file: Path) -> None:
        """Load the file's sound records, and cut off whatever follows them."""
        with file.open("r+b") as stream:
            end = 0
            size = file.stat().st_size
            with contextlib.suppress(zipfile.BadZipFile, ValueError, EOFError):
                while 0 < (length := int.from_bytes(stream.read(_LENGTH_BYTES))) <= size:
                    with np.load(io.BytesIO(stream.read(length))) as archive:
                        arrays = dict(archive)
                    answers: dict[str, list[np.ndarray]] = {}
                    for name, array in arrays.items():
                        answers.setdefault(name.partition("_")[0], []).append(array)
                    self._saved |= answers
                    end = stream.tell()
            stream.truncate(end)

    def _key(self, question: Arrays) -> str:
        digest = hashlib.sha256(self.context.encode())
        for array in question:
            digest.update(repr(array.shape).encode() + array.tobytes())
        return digest.hexdigest()

    def recall(self, question: Arrays) -> list[np.ndarray] | None:
        """Return the saved answer to a question, or None if there is none."""
        return self._saved.get(self._key(question)) if self._saved else None

    def remember(self, question: Arrays, answer: Arrays) -> None:
        """Note an answer, and save those that are noted if it is time to."""
        if self.file is None:
            return
        key = self._key(question)
        self._unsaved |= {f"{key}_{number}": array for number, array in enumerate(answer)}
        if time.monotonic() - self._last_save < _INTERVAL:
            return
        record = io.BytesIO()
        np.savez(record, **self._unsaved)
        # A checkpoint only saves time. If the disk is full, writing the results will say so.
        with contextlib.suppress(OSError), self.file.open("ab") as stream:
            stream.write(record.tell().to_bytes(_LENGTH_BYTES) + record.getvalue())
        self._unsaved.clear()
        self._last_save = time.monotonic()

    def discard(self) -> None:
        """Delete the file, once the part's results are in the store."""
        if self.file:
            with contextlib.suppress(OSError):
                self.file.unlink()
