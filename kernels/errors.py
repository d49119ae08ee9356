"""The exception that bad input raises, the warning for a suspect result, and helpers that word errors."""

import difflib
import importlib
import reprlib
from collections.abc import Iterable
from types import ModuleType

import numpy as np

_SHORT_REPR = reprlib.Repr()
_SHORT_REPR.maxlevel = 3
_SHORT_REPR.maxstring = 117
_SHORT_REPR.maxother = 117


class SweepError(ValueError):
    """The error raised for a request, model, table or store that cannot be used. Its message says why and what to do.

    Example:
        >>> import sweep
        >>> try:
        ...     sweep.run("examples/ricker.py:ricker", params={"k": 10})
        ... except sweep.SweepError as error:
        ...     print("Did you mean 'K'?" in str(error))
        True
    """


class SweepWarning(UserWarning):
    """The warning given for a result that needs a second look, such as failed runs or a fit on a bound.

    Example:
        >>> import warnings
        >>> import sweep
        >>> warnings.simplefilter("error", sweep.SweepWarning)  # so that a script stops at one
    """


def unknown(what: str, name: object, known: Iterable[object]) -> SweepError:
    """Build the error for a name that is not among `known`, with the nearest one suggested."""
    names = [str(option) for option in known]
    folded = {option.lower(): option for option in names}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    choices = f"Choose from: {listed}." if names else "There are none to choose from."
    return SweepError(f"Unknown {what} {name!r}.{hint} {choices}")


def refuse(key: str, value: object, fix: str) -> SweepError:
    """Return an error, for the caller to raise, that says that `key=value` cannot be used and gives the `fix`."""
    shown = _SHORT_REPR.repr(value.item() if isinstance(value, np.generic) else value)
    if len(shown) >= 120:
        shown = shown[:117] + "..."
    return SweepError(f"{key}={shown} cannot be used: {fix}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or raise a `SweepError` that says which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SweepError(
            f'This needs {module}, which is not installed. In your clone of ecosweep, run: pip install ".[{extra}]"'
        ) from error
