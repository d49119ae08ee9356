"""`sweep.fit`: estimate a model's parameters from counts.

A fit joins three parts: the counts (`data/`), a likelihood (`likelihoods/`) and a method (`methods/`). Likelihoods and
methods know each other only through `interfaces/`. `runner.py` shows the whole path.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import fit
    from .runner import fit_request

__all__ = ["fit", "fit_request"]

# Each is loaded on first use, so that importing `sweep.fitting.types` loads no heavy library.
_MODULES = {"fit": "api", "fit_request": "runner"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
