"""ecosweep: parameter sweeps for population models, as batched JAX scans."""

import importlib
import os
from typing import TYPE_CHECKING, Any

# In a clone, `kernels` and `conf` are links to the folders beside this one. Without links, as on Windows, look there.
if not os.path.isdir(os.path.join(__path__[0], "kernels")):
    __path__.append(os.path.dirname(__path__[0]))

from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model, Param, Params, State, Transition

if TYPE_CHECKING:
    from . import types as types  # not in `__all__`, where `import *` would hide the standard module
    from .analysis.arviz import to_arviz
    from .analysis.decisions import decide
    from .analysis.matching import match
    from .analysis.probes import probes, wavelet
    from .analysis.replay import replay
    from .analysis.risk import risk
    from .analysis.sensitivity import sensitivity
    from .explorer import explore
    from .figures import plot
    from .fitting import fit
    from .kernels.draws import Rng
    from .kernels.individuals import arrivals, births
    from .kernels.lags import lagged
    from .kernels.maths import power
    from .runner import run
    from .store.export import export
    from .store.reading import open
    from .store.variables import labels

__version__ = "0.4.0"

# Each name loads its libraries on first use, so that a command pays only for what it needs.
_HOMES = {
    "Rng": "kernels.draws",
    "arrivals": "kernels.individuals",
    "births": "kernels.individuals",
    "decide": "analysis.decisions",
    "explore": "explorer",
    "export": "store.export",
    "fit": "fitting",
    "labels": "store.variables",
    "lagged": "kernels.lags",
    "match": "analysis.matching",
    "open": "store.reading",
    "plot": "figures",
    "power": "kernels.maths",
    "probes": "analysis.probes",
    "replay": "analysis.replay",
    "risk": "analysis.risk",
    "run": "runner",
    "sensitivity": "analysis.sensitivity",
    "to_arviz": "analysis.arviz",
    "wavelet": "analysis.probes",
}

__all__ = [
    "Model",
    "Param",
    "Params",
    "Rng",
    "State",
    "SweepError",
    "SweepWarning",
    "Transition",
    "arrivals",
    "births",
    "decide",
    "explore",
    "export",
    "fit",
    "labels",
    "lagged",
    "match",
    "open",
    "plot",
    "power",
    "probes",
    "replay",
    "risk",
    "run",
    "sensitivity",
    "to_arviz",
    "wavelet",
]


def __getattr__(name: str) -> Any:
    """Import a public name's module on first use, and return the object of that name."""
    if name == "types":
        return importlib.import_module(".types", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'sweep' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
