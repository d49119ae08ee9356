"""The kinds of sweep, by what is kept of a cell: every run, a summary, an adaptive summary, a threshold or an optimum.

The rest of the engine knows only the interface, `SweepKind`. A new kind is a file here, and a line in `KINDS`.
"""

from sweep.request.checked import Request

from .every_run import EveryRun
from .interface import Job, SweepKind
from .optimum import Optimum
from .precision import AdaptiveSummary
from .summary import Summary
from .threshold import Threshold

__all__ = ["EveryRun", "Job", "SweepKind", "kind_of"]

# In order of precedence: the first kind that a request asks for is used.
KINDS: tuple[type[SweepKind], ...] = (
    Optimum,
    Threshold,
    AdaptiveSummary,
    Summary,
    EveryRun,
)


def kind_of(request: Request) -> type[SweepKind]:
    """Return the kind of sweep that a request asks for."""
    return next(kind for kind in KINDS if kind.is_asked_for(request))
