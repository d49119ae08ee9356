"""`sweep.fit`: estimate a model's parameters from counts.

A fit joins three parts: the counts (`data/`), a likelihood (`likelihoods/`) and a method (`methods/`). Likelihoods and
methods know each other only through `interfaces/`. `runner.py` shows the whole path.

Terms that are used throughout:
- A *site* is a series, or a group of rows, that has its own value of some parameters.
- A *column* is a parameter as the model or the likelihood knows it. The parameter vector has one *entry* for a shared
  column, and an entry at each site for a site-specific one. See `parameters/vector.py`.
- A *position* is that vector in unconstrained coordinates, which are 0 at the start. See `parameters/bounds.py`.
- A *pool* is a distribution from which the sites' values of a parameter are drawn. See `parameters/pooling.py`.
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
