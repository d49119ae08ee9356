"""How a run ended, and why.

On the device one integer, the *code*, holds both: status + `CAUSE_STRIDE` * (1 + the index of the fault that caused
it). With no known cause, the code is just the status.
"""

from enum import IntEnum
from typing import Any, NamedTuple

CAUSE_STRIDE = 4  # a power of two, above every status


class Status(IntEnum):
    """How a run ended. Stores hold these names and numbers."""

    unfinished = -1
    ok = 0
    overflow = 1  # the state became infinite or NaN, or an integer wrapped round
    out_of_domain = 2


class Fault(NamedTuple):
    """Something that can go wrong in a run. One with the status `ok` is only a warning, and the results are kept."""

    status: Status
    cause: str  # in words, for a warning


def status_of(codes: Any) -> Any:
    """Extract the status from the code of a finished run, or from an array of such codes."""
    return codes & (CAUSE_STRIDE - 1)
