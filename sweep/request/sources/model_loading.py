"""Finding a model by name: built in, `path/to/file.py:name` or `package.module:name`."""

import importlib
import linecache
import pkgutil
import sys
import traceback
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any

from sweep.kernels import models
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Model
from sweep.store import shell
from sweep.values import expand_home, refuse

from .stale_imports import fresh_imports, warn_of_edits

UNNAMED = "<a model defined in Python: pass it as the first argument of sweep.run>"


def built_in_models() -> list[str]:
    """The names of the built-in models."""
    return sorted(module.name for module in pkgutil.iter_modules(models.__path__))


def _run_file(path: Path) -> dict[str, object]:
    """Execute a file afresh, so that an edit counts at once, and return its globals. It may import its neighbours."""
    module = type(sys)(f"_sweep_model_{path.stem}")
    module.__file__ = str(path)
    linecache.checkcache(str(path))  # errors quote its lines
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return vars(module)


def _reference_to(model: Model) -> str:
    """A name by which a model given as an object can be found again, if it has one."""
    first_rate = next((transition.rate for transition in model.transitions.values()), None)
    namespace = getattr(model.step or model.rates or first_rate or model.outputs, "__globals__", {})
    names = [name for name, value in namespace.items() if value is model]
    module = namespace.get("__name__", "__main__")
    if not names or module == "__main__":  # to load a script would be to run it again
        return UNNAMED
    if module.startswith(models.__name__):
        return module.rpartition(".")[2]
    is_in_a_package = "." in module
    return f"{module if is_in_a_package else namespace.get('__file__')}:{names[0]}"


def load_model(given: object) -> tuple[Model, str]:
    """Load a model, and return it with a reference to it that holds from any folder."""
    if isinstance(given, Model):
        warn_of_edits()
        return given, _reference_to(given)
    if not isinstance(given, str) or given == UNNAMED:
        raise refuse("model", given, f"give a sweep.Model, my.py:name, or one of {', '.join(built_in_models())}")
    if given.endswith(".py"):
        raise refuse("model", given, f"add the model's name in that file, as in {given}:my_model")
    if not given.rpartition(":")[0]:
        if given not in built_in_models():
            raise unknown("model", given, built_in_models())
        return importlib.import_module(f"{models.__name__}.{given}").model, given
    return load_named("model", given, lambda value: isinstance(value, Model))


def _advice_if_moved(key: str, given: str) -> str:
    """Say how to name a file that has moved, if its path is absolute, as are those that a store records."""
    source, _, name = given.rpartition(":")
    path = PureWindowsPath(source)  # which reads the paths of every system
    if key != "model" or not path.root:
        return ""
    return f". If it has moved, say where it is: add {shell.quote(f'model={path.name}:{name}')}, with its folder if any"


def load_named(key: str, given: str, is_suitable: Callable[[object], bool]) -> tuple[Any, str]:
    """Load `file.py:name` or `package.module:name`, and return it with a reference that holds from any folder."""
    source, _, name = given.rpartition(":")
    is_file = source.endswith(".py")
    if is_file:
        source = str(expand_home(source).resolve())
        if not Path(source).is_file():
            raise refuse(key, given, f"there is no file {source}{_advice_if_moved(key, given)}")
    try:
        with fresh_imports(Path(source).parent if is_file else None):
            contents = _run_file(Path(source)) if is_file else vars(importlib.import_module(source))
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise SweepError(f"Could not load {source}{line}: {type(error).__name__}: {error}") from error
    found = {variable: value for variable, value in contents.items() if is_suitable(value)}
    if name not in found:
        raise unknown(f"{key} in {source}:", name, found)
    return found[name], f"{source}:{name}"
