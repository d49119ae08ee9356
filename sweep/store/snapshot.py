"""A read-only view of a store for zarr, which shows only the parts that were finished when it was opened."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import LocalStore

from .codecs import check_codecs
from .zarr_files import FILES_NAMING_CODECS


class Snapshot(Store):
    """A read-only zarr store that hides some chunks, refuses unsafe codecs, and calls a check before each read.

    It is not a subclass of LocalStore, so that no quicker way of reading that zarr adds can bypass `get`.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, path: Path, hidden: Collection[str], check: Callable[[], None]) -> None:
        """View the store at `path`. `check` should raise an error if that store has been replaced.

        The chunks whose keys are in `hidden` seem absent. Zarr reads those as the fill value, which means unfinished.
        """
        super().__init__(read_only=True)
        self.files = LocalStore(path, read_only=True)
        self.hidden = hidden
        self.check = check

    def __eq__(self, other: object) -> bool:
        return other is self

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer | None:
        self.check()
        if key in self.hidden:
            return None
        buffer = await self.files.get(key, *arguments, **options)
        if buffer is not None and key.rpartition("/")[2] in FILES_NAMING_CODECS:
            check_codecs(self.files.root, buffer.to_bytes())
        return buffer

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key not in self.hidden and await self.files.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.files.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.files.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.files.list_dir(prefix)
