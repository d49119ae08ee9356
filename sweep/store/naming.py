"""The names that variables have in a store or a netCDF file, where their own cannot be used."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from .paths import DEVICE_NAME, FORBIDDEN_ON_WINDOWS
from .zarr_files import METADATA

_MAX_NAME_BYTES = 240  # of the 255 that most disks allow, with room for underscores


def _allowed_in_netcdf(name: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"[/\\]", "_", name))


def _portable(name: str) -> str:
    """Change a name as little as it takes for Linux, macOS and Windows all to allow it as a folder's."""
    name = FORBIDDEN_ON_WINDOWS.sub("_", name.replace("<", "lt").replace(">", "gt"))
    name = DEVICE_NAME.sub(r"\1_", name)
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    return f"{name}_" if name.endswith((".", " ")) or name.casefold() == METADATA else name


def folded(name: str) -> str:
    """Fold a name as macOS does in comparing those of files: without regard to case, or to how accents are encoded."""
    return unicodedata.normalize("NFD", name).casefold()


def _unique_renames(names: Sequence[str], allowed: Callable[[str], str], key: Callable[[str], str]) -> dict[str, str]:
    """Map each name that `allowed` changes, or whose `key` an earlier name has, to a new one with a key of its own."""
    taken = set(map(key, names))
    seen = set()
    new_names = {}
    for name in dict.fromkeys(names):
        new_name = allowed(name)
        if new_name != name or key(name) in seen:
            while key(new_name) in taken:
                new_name += "_"
            new_names[name] = new_name
            taken.add(key(new_name))
        seen.add(key(name))
    return new_names


def portable_names(names: Sequence[str], ignores_case: bool = True) -> dict[str, str]:
    """Map each name that some system forbids for a file, or confuses with an earlier one, to one that all allow.

    Other names are left out. Unless the disk `ignores_case`, names such as N and n are both kept: they are common,
    and programs read them with plain xarray.
    """
    return _unique_renames(names, _portable, folded if ignores_case else str)


def netcdf_names(names: Sequence[str]) -> dict[str, str]:
    """Map each name that netCDF would not keep to a unique one that it will.

    It takes a slash for a group, and joins each accent to its letter.
    """
    return _unique_renames(names, _allowed_in_netcdf, str)
