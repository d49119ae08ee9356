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
_reloadable: set[str] = set()  # modules that loading a model imported, and that may therefore be imported afresh
_library_modules: set[str] = set()  # cached, since checking thousands again takes longer than a small sweep
_pending_reload: dict[str, Any] = {}  # reloadable modules that are edited, and not yet imported afresh


def _is_user_module(name: str, module: ModuleType) -> bool:
    """Whether a module is Python source that belongs to no library, nor to ecosweep or the running script."""
    file = getattr(vars(module).get("__spec__"), "origin", None) or ""
    is_library = "-packages" in file or file.startswith(_LIBRARIES)
    is_exempt = name.partition(".")[0] in ("sweep", "__main__")
    return file.endswith(".py") and not is_library and not is_exempt


def _user_modules() -> dict[str, Any]:
    """The import spec of each of the user's imported modules, by name."""
    modules = sys.modules.copy()
    specs = {}
    for name in sorted(modules.keys() - _library_modules):
        module = modules[name]
        if type(module) is ModuleType and _is_user_module(name, module):
            specs[name] = module.__spec__
        else:
            _library_modules.add(name)
    return specs


def _file_stamp(spec: Any) -> tuple[int, int] | None:
    """The modification time and size of a module's file. None if it cannot be read."""
    with contextlib.suppress(OSError):
        stat = os.stat(spec.origin)
        return stat.st_mtime_ns, stat.st_size
    return None


def _differs_from_its_bytecode(spec: Any) -> bool:
    """Whether a module's source differs in time or size from what its bytecode recorded when it was imported."""
    with contextlib.suppress(OSError, TypeError, struct.error), open(spec.cached, "rb") as file:
        by_hash, seconds, size = struct.unpack("<4xIII", file.read(16))  # the header of PEP 552
        stat = os.stat(spec.origin)
        if not by_hash and not sys.dont_write_bytecode:
            return (seconds, size) != (int(stat.st_mtime), stat.st_size)
    return False


def _newly_edited() -> dict[str, Any]:
    """The specs of the user's modules that were edited since the last call or, if new to it, since their import.

    Each file's time and size are recorded, so an edit is reported only once.
    """
    edited = {}
    for name, spec in _user_modules().items():
        earlier_spec, earlier_stamp = _seen.get(name, (None, None))
        stamp = _file_stamp(spec)
        _seen[name] = spec, stamp
        if earlier_spec is spec:
            is_edited = stamp != earlier_stamp
        else:
            is_edited = _differs_from_its_bytecode(spec)
        if stamp and is_edited:
            edited[name] = spec
    return edited


def _warn_of_stale_code(names: list[str]) -> None:
    """Warn that the modules in `names`, if there are any, still run the code that they had before an edit."""
    if names:
        warnings.warn(
            f"{', '.join(names)} was edited after Python imported it, so its old code runs. If the model uses it, "
            "restart Python or reload it with importlib.reload.",
            SweepWarning,
            stacklevel=2,
        )


def warn_of_edits() -> None:
    """Warn of edited modules, for a model that is given as an object and so cannot be loaded again.

    Those that can be imported afresh are noted for the next `fresh_imports`.
    """
    edited = _newly_edited()
    _pending_reload.update({name: spec for name, spec in edited.items() if name in _reloadable})
    _warn_of_stale_code(list(edited))


def _is_shadowed(name: str, spec: Any, folder: Path) -> bool:
    """Whether a model's folder has its own module of a name that was imported from somewhere else."""
    candidates = [path for path in (folder / f"{name}.py", folder / name / "__init__.py") if path.is_file()]
    return bool(candidates) and Path(spec.origin) not in candidates


@contextlib.contextmanager
def fresh_imports(folder: Path | None) -> Iterator[None]:
    """A context in which a model's imports get the code that is now in their files, from its `folder` first.

    If a module that loading a model imported is edited or shadowed, all such modules are removed from `sys.modules`,
    and their bytecode files are deleted. A module that the user imported is left alone, with a warning.
    """
    edited = _pending_reload | _newly_edited()
    present = _user_modules()
    _pending_reload.clear()
    shadowed = [name for name, spec in present.items() if folder and _is_shadowed(name, spec, folder)]
    if _reloadable & {*edited, *shadowed}:
        for name in _reloadable & set(present):  # all, since one may hold a value that it imported from another
            del sys.modules[name]
            with contextlib.suppress(OSError, TypeError):
                os.unlink(present[name].cached)  # Python misses an edit of the same size within a second
        importlib.invalidate_caches()
    _warn_of_stale_code([name for name in edited if name not in _reloadable])
    for name in set(shadowed) - _reloadable:
        message = (
            f"The model gets {name} from {present[name].origin}, which Python had imported, and not from {folder}."
        )
        warnings.warn(message, SweepWarning, stacklevel=2)
    before = set(sys.modules)
    _reloadable.intersection_update(before)
    if folder:
        sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        if folder:
            sys.path.remove(str(folder))
        _reloadable.update(set(_user_modules()) - before)
        _newly_edited()
