"""Noticing that a user's module has been edited since Python imported it, as in a notebook."""

import contextlib
import importlib
import os
import struct
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from sweep.kernels.errors import SweepWarning

_LIBRARIES = (sysconfig.get_path("stdlib"), os.path.dirname(os.__file__))
_seen: dict[str, tuple[Any, Any]] = {}  # each module's spec, which a reload replaces, and its file's stamp
_ours: set[str] = set()  # those that loading a model imported, and that may therefore be imported afresh
_not_the_users: set[str] = set()  # thousands, which would take longer to look at again than a small sweep does
_waiting: dict[str, Any] = {}  # those of ours that are known to be edited, and are not yet imported afresh


def _is_the_users(name: str, module: ModuleType) -> bool:
    file = getattr(vars(module).get("__spec__"), "origin", None) or ""
    is_library = "-packages" in file or file.startswith(_LIBRARIES)
    is_exempt = name.partition(".")[0] in ("sweep", "__main__")
    return file.endswith(".py") and not is_library and not is_exempt


def _users_modules() -> dict[str, Any]:
    """The spec of each, by its name."""
    modules = sys.modules.copy()
    found = {}
    for name in sorted(modules.keys() - _not_the_users):
        module = modules[name]
        if type(module) is ModuleType and _is_the_users(name, module):
            found[name] = module.__spec__
        else:
            _not_the_users.add(name)
    return found


def _stamp(spec: Any) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        stat = os.stat(spec.origin)
        return stat.st_mtime_ns, stat.st_size
    return None


def _differs_from_its_bytecode(spec: Any) -> bool:
    """For a module that we had not seen: Python noted its source's time and size when it imported it."""
    with contextlib.suppress(OSError, TypeError, struct.error), open(spec.cached, "rb") as file:
        by_hash, seconds, size = struct.unpack("<4xIII", file.read(16))  # the header of PEP 552
        stat = os.stat(spec.origin)
        if not by_hash and not sys.dont_write_bytecode:
            return (seconds, size) != (int(stat.st_mtime), stat.st_size)
    return False


def _newly_edited() -> dict[str, Any]:
    edited = {}
    for name, spec in _users_modules().items():
        earlier_spec, earlier_stamp = _seen.get(name, (None, None))
        stamp = _stamp(spec)
        _seen[name] = spec, stamp
        if earlier_spec is spec:
            is_edited = stamp != earlier_stamp
        else:
            is_edited = _differs_from_its_bytecode(spec)
        if stamp and is_edited:
            edited[name] = spec
    return edited


def _warn(names: list[str]) -> None:
    if names:
        warnings.warn(
            f"{', '.join(names)} was edited after Python imported it, so its old code runs. If the model uses it, "
            "restart Python or reload it with importlib.reload.",
            SweepWarning,
            stacklevel=2,
        )


def warn_of_edits() -> None:
    """For a model that is given as an object, which we cannot load again."""
    edited = _newly_edited()
    _waiting.update({name: spec for name, spec in edited.items() if name in _ours})
    _warn(list(edited))


def _is_shadowed(name: str, spec: Any, folder: Path) -> bool:
    """Whether a model's folder has its own module of a name that another model's folder gave us."""
    own = [path for path in (folder / f"{name}.py", folder / name / "__init__.py") if path.is_file()]
    return bool(own) and Path(spec.origin) not in own


@contextlib.contextmanager
def fresh_imports(folder: Path | None) -> Iterator[None]:
    """Within this, a model's imports get the code that is now in their files, from its `folder` first."""
    edited = _waiting | _newly_edited()
    present = _users_modules()
    _waiting.clear()
    shadowed = [name for name, spec in present.items() if folder and _is_shadowed(name, spec, folder)]
    if _ours & {*edited, *shadowed}:
        for name in _ours & set(present):  # all, since one may hold a value that it imported from another
            del sys.modules[name]
            with contextlib.suppress(OSError, TypeError):
                os.unlink(present[name].cached)  # Python misses an edit of the same size within a second
        importlib.invalidate_caches()
    _warn([name for name in edited if name not in _ours])
    for name in set(shadowed) - _ours:
        message = (
            f"The model gets {name} from {present[name].origin}, which Python had imported, and not from {folder}."
        )
        warnings.warn(message, SweepWarning, stacklevel=2)
    before = set(sys.modules)
    _ours.intersection_update(before)
    if folder:
        sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        if folder:
            sys.path.remove(str(folder))
        _ours.update(set(_users_modules()) - before)
        _newly_edited()
