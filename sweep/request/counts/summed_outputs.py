"""Warnings about observed variables that are made from counts of transitions, but may not be summed as intended."""

from collections.abc import Iterable, Sequence

import numpy as np

from sweep.kernels.runtime.tracing.counts import degree_in_counts, params_read_by, possible_flows, variables_read_by
from sweep.kernels.runtime.tracing.linearity import Degree
from sweep.kernels.runtime.tracing.traces import TracedModel

_SET_BY_STEP = (
    "{name} is taken from the step of each census alone, since only a transition's `count` is added up between "
    "censuses. But `step` makes {variables} from a count. If the data are totals, make the output from the count in "
    "`outputs`, as in p.share * state[{count!r}], and leave any draw to the likelihood. Or have `step` return the new "
    "value under the count's own name, and fit that. If the data are each of one step, the fit is right."
)
_NOT_LINEAR = (
    "{name} is not linear in the counts of transitions, so it is worked out from their totals, with {variables} as at "
    "the census alone. For each step's counts to have that step's weight, write the output as a weight times a count, "
    "plus any constant, and leave a log or a root to `transform`. Or apply the weight in `step`, and return the "
    "result under the count's own name."
)


def summed_output_warnings(
    traced: TracedModel, names: Sequence[str], adds: np.ndarray | None, series: Iterable[str]
) -> list[str]:
    """The warnings about the observed outputs `names` that are totals between censuses.

    `adds` is as `adds_to_total` gives it. `series` are the parameters, or elements, that change with time.
    """
    if adds is None:
        return []
    counts = traced.model._counts
    changing_params = {key.partition("[")[0] for key in series}
    flows = possible_flows(traced)
    messages = []
    for name, has_totals in zip(names, np.asarray(adds.any((0, 1))), strict=True):
        if not has_totals:
            continue
        variables = variables_read_by(traced, name).difference(counts)
        if flows_read := variables & flows:
            messages.append(_SET_BY_STEP.format(name=name, variables=_join_names(flows_read), count=next(iter(counts))))
        changing = variables | params_read_by(traced, name, changing_params)
        if changing and degree_in_counts(traced, name) == Degree.nonlinear:
            messages.append(_NOT_LINEAR.format(name=name, variables=_join_names(changing)))
    return messages


def _join_names(names: Iterable[str]) -> str:
    """The names in alphabetical order, joined by "and"."""
    return " and ".join(sorted(names))
