"""Checking that no alternative can win because `stop` ended its runs."""

from collections.abc import Iterator

from sweep.kernels.errors import SweepError
from sweep.store.run_warnings import RunWarnings
from sweep.store.variables import event_names

from .objectives import Objective

_RISK = "An alternative could win by stopping."
_CHECKED_IN_FULL = (
    "_sum",
    "_mean",
    "_sd",
)  # results that have findings of their own, if `stop` changed them


def _fix(output: str) -> str:
    return f"Run the sweep again with no `stop`, or one that is true only once {output} has come to rest."


def check_stopped_runs(objective: Objective) -> Iterator[str]:
    """Refuse an objective that counts what `stop` wrongly held, and yield a warning if `stop` may have changed it.

    A run names only one of the outputs that would have moved, and the user may have computed the objective from any
    result. So a finding about one result is a reason to doubt others.
    """
    ds = objective.ds
    findings = RunWarnings.from_attrs(ds.attrs).stop_findings
    result = objective.quantity.column
    if result in ds.coords:
        return

    event = objective.timed_event or result.removesuffix("_censored")
    if event in event_names(ds.data_vars):
        if event in findings.forestalled_events:
            yield (
                f"`stop` ended some runs before {event}, while they were still changing, and they count as never "
                f"having it. {_RISK} Unless {event} was by then out of reach, run the sweep again with no `stop`."
            )
        return

    def is_the_objective(held: tuple[str, str]) -> bool:
        output, observer = held
        return result in (observer, f"{output}_{observer}")

    doubts = [(held, "counted it at every later step") for held in sorted(findings.counted)]
    at_stop = [(held, "took no account of what would have followed") for held in sorted(findings.taken_at_stop)]
    doubts += [(held, use) for held, use in at_stop if is_the_objective(held) or not result.endswith(_CHECKED_IN_FULL)]
    if not doubts:
        return
    held, use = max(doubts, key=lambda doubt: is_the_objective(doubt[0]))
    output, observer = held
    problem = f"In some runs, `stop` held {output} at a value that the model would have left, and `{observer}` {use}."
    if not is_the_objective(held):
        yield f"{problem} If it changed {objective.name} too, an alternative could win by stopping. {_fix(output)}"
    elif held in findings.counted:
        raise SweepError(f"{problem} {_RISK} {_fix(output)}")
    else:
        yield f"{problem} {_RISK} {_fix(output)}"
