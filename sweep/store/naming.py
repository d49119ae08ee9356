"""The names that variables have in a store or a netCDF file, where their own cannot be used."""

import re
from collections.abc import Sequence


def without_slashes(name: str) -> str:
    """Replace slashes and backslashes with underscores. A slash, as in n[male/young], would mean a folder or group."""
    return re.sub(r"[/\\]", "_", name)


def file_safe_names(names: Sequence[str], ignores_case: bool = False) -> dict[str, str]:
    """Map each name that cannot be used in a file to a unique one that can. Other names are left out.

    A name cannot be used if it has a slash or, with `ignores_case`, if it differs from an earlier one only in case.
    """
    key = str.casefold if ignores_case else str
    taken = set(map(key, names))
    seen = set()
    new_names = {}
    for name in names:
        new_name = without_slashes(name)
        if new_name != name or key(name) in seen:
            while key(new_name) in taken:
                new_name += "_"
            new_names[name] = new_name
            taken.add(key(new_name))
        seen.add(key(name))
    return new_names
