"""A store as zarr reads it for us: the parts that were finished when it was opened, and only while it is that store."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import LocalStore

from .codecs import check_codecs
from .zarr_files import NAMING_CODECS


class Snapshot(Store):
    """Not a subclass of LocalStore, so that no quicker way of reading that zarr adds can go round `get`."""

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, path: Path, hidden: Collection[str], check: Callable[[], None]) -> None:
        """Zarr reads an absent chunk as its fill value, so the `hidden` ones read as unfinished."""
        super().__init__(read_only=True)
        self.files = LocalStore(path, read_only=True)
        self.hidden = hidden
        self.check = check

    def __eq__(self, other: object) -> bool:
        return other is self

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        self.check()
        if key in self.hidden:
            return None
        found = await self.files.get(key, *arguments, **options)
        if found is not None and key.rpartition("/")[2] in NAMING_CODECS:
            check_codecs(self.files.root, found.to_bytes())
        return found

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key not in self.hidden and await self.files.exists(key)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.files.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.files.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.files.list_dir(prefix)
