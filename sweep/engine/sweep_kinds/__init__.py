"""What is kept of a cell: every run, a summary, a summary to a precision, or a threshold.

The rest of the engine knows only the interface, `Kept`. A new kind is a file here, and a line in `KINDS`.
"""

from sweep.request.checked import Request

from .every_run import EveryRun
from .interface import Job, Kept
from .precision import ToAPrecision
from .summary import Summary
from .threshold import Threshold

__all__ = ["EveryRun", "Job", "Kept", "kind_of"]

# The first that a request asks for is taken.
KINDS: tuple[type[Kept], ...] = (
    Threshold,
    ToAPrecision,
    Summary,
    EveryRun,
)


def kind_of(request: Request) -> type[Kept]:
    return next(kind for kind in KINDS if kind.is_asked_for(request))
