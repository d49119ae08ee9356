"""The wording of what the check of a stopped run can find, and the reading of it back from a result's warnings.

A run's code stands for one cause, so several findings are joined, a line each. A *note* is a finding that a sweep keeps
but does not warn of, since it matters only if the runs are later compared, or their mean time is estimated.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

NOTE_PREFIX = "note: "

HeldOutput = tuple[str, str]  # the output, and the observer whose result it entered


def counted_value(name: str, label: str, is_a_statistic: bool = False) -> str:
    """Say that the observer `label` counts a held value of the output `name` again and again."""
    leave_out = f"leave {name} out of {'the statistic' if is_a_statistic else '`variables`'}"
    return (
        f"`stop` held {name} at a value that the model would have left, and `{label}` counts that value at every later "
        f"step. Remove `stop`, make it true only once {name} has come to rest, or {leave_out}"
    )


def value_at_stop(name: str, label: str) -> str:
    """Say that the observer `label` would have given another value of `name`, had the run gone on."""
    return (
        f"`stop` held {name} at a value that the model would have left, and `{label}` takes no account of what would "
        f"have followed. Remove `stop`, or make it true only once {name} has come to rest"
    )


def missed_event(event: str, was_changing: bool) -> str:
    """Say that a run was stopped before it had an event."""
    if not was_changing:
        return f"`stop` ended the run before `{event}`"
    return (
        f"`stop` ended the run before `{event}`, while it was still changing, so it counts as never having that event. "
        "Unless the event was by then out of reach, remove `stop` or make it true later"
    )


class StopFindings(NamedTuple):
    """What `stop` did to some runs of a sweep. Each run names only the first output that would have moved."""

    counted: set[HeldOutput]
    taken_at_stop: set[HeldOutput]
    missed_events: set[str]  # which some stopped run had not had
    forestalled_events: set[str]  # those of them that it might yet have had

    @classmethod
    def from_causes(cls, causes: Iterable[str]) -> "StopFindings":
        """Pick out the findings from a result's warnings and notes."""
        findings = cls(set(), set(), set(), set())
        for cause in causes:
            if held := re.match(r"`stop` held (.+) at a value that .+?, and `(.+?)` (counts|takes)", cause):
                (findings.counted if held[3] == "counts" else findings.taken_at_stop).add((held[1], held[2]))
            elif missed := re.match(r"`stop` ended the run before `(.+?)`(, while)?", cause):
                findings.missed_events.add(missed[1])
                if missed[2]:
                    findings.forestalled_events.add(missed[1])
        return findings
