"""How a run ended, and why.

On the device one whole number, the *code*, tells both: status + CAUSE * (1 + the number of the fault that caused it).
With no known cause, the code is just the status.
"""

from enum import IntEnum
from typing import Any, NamedTuple

CAUSE = 4  # a power of two, above every status


class Status(IntEnum):
    unfinished = -1
    ok = 0
    overflow = 1  # the state became infinite or NaN, or a whole number wrapped round
    out_of_domain = 2


class Fault(NamedTuple):
    """Something that can go wrong in a run. With the status `ok` it is only a doubt, and the results are kept."""

    status: Status
    cause: str  # in words, for a warning


def status_of(codes: Any) -> Any:
    """The statuses of finished runs, without their causes: of one code, or of an array of them."""
    return codes & (CAUSE - 1)
