"""ecosweep: parameter sweeps for population models, as batched JAX scans."""

import importlib
from typing import TYPE_CHECKING, Any

from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model, Param

if TYPE_CHECKING:
    from .exporting import export
    from .figures import plot
    from .fitting import fit
    from .indices import sensitivity
    from .kernels.maths import power
    from .matching import match
    from .results import labels
    from .runner import run
    from .series_probes import probes, wavelet
    from .store import open

__version__ = "0.1.0"

# Each name loads its libraries on first use, so that a command pays only for what it needs.
_HOMES = {
    "export": "exporting",
    "fit": "fitting",
    "labels": "results",
    "match": "matching",
    "open": "store",
    "plot": "figures",
    "power": "kernels.maths",
    "probes": "series_probes",
    "run": "runner",
    "sensitivity": "indices",
    "wavelet": "series_probes",
}

__all__ = [
    "Model",
    "Param",
    "SweepError",
    "SweepWarning",
    "export",
    "fit",
    "labels",
    "match",
    "open",
    "plot",
    "power",
    "probes",
    "run",
    "sensitivity",
    "wavelet",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
