"""Which stores an earlier release may have got wrong. docs/upgrading.md says the same for users.

Such a store is computed again in part before it is returned. Nothing here has any bearing on a new result.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.lanes.convolving import mixes_runs
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.kernels.runtime.tracing_rng import draw_p

from .format import makers
from .reading import Store

_SAMPLERS_WITH_LOOPS = ("gamma", "beta", "negative_binomial", "multinomial")
_FORMER_ATOL = 1e-9  # the default up to 0.3.0, which was written into each stored request
_ANALYSES = {"lyapunov", "invasion", "growth", "equilibria"}
_SUMS_OVER_TIME = {"mean", "sd", "period"}

NARROW_INTERVALS = (
    "Its robust intervals are from a release that gave them too many degrees of freedom, so they are too narrow where "
    "a few censuses settle an estimate. To renew them, give overwrite=true."
)


class _Made(NamedTuple):
    """What a store was made from."""

    request: dict[str, Any]  # as it is stored
    models: Sequence[TracedModel]  # one for each structure
    is_a_fit: bool

    @property
    def observers(self) -> set[str]:
        listed = self.request.get("observe") or ()
        return {next(iter(given)) if isinstance(given, dict) else given for given in listed}


def _has_loops_or_indexes(traced: TracedModel) -> bool:
    for _, _, trace in traced.by_role:
        for path, equation in jaxprs.walk(trace.code, into_jax=True):
            if equation.primitive is draw_p:
                is_prone = equation.params["method"] in _SAMPLERS_WITH_LOOPS
            else:
                is_prone = path in trace.watched or equation.primitive.name in ("while", "scan", "cond")
            if is_prone:
                return True
    return False


def _convolves_or_picks(traced: TracedModel) -> bool:
    return any(
        mixes_runs(equation) or (equation.primitive is draw_p and equation.params["method"] == "choice")
        for code in traced.codes
        for equation in jaxprs.equations(code)
    )


def _could_be_wrong_in_0_3_0(made: _Made) -> bool:
    """Solvers, analyses, sums and searches compared values with fixed scales.

    Besides, leaps could be too long, a convolution could pass one run's NaN to others, and a pick could have no chance.
    """
    if made.is_a_fit or any(traced.model.solver or _convolves_or_picks(traced) for traced in made.models):
        return True
    is_a_question = bool(made.request.get("derivatives") or made.request.get("threshold"))
    return is_a_question or bool(made.observers & (_ANALYSES | _SUMS_OVER_TIME))


def _could_be_wrong_in_0_2_0(made: _Made) -> bool:
    """Besides, an inner loop could read a value that its step had changed, and some bad indexes were missed."""
    has_a_filter = "log_likelihood" in made.observers
    return _could_be_wrong_in_0_3_0(made) or has_a_filter or any(map(_has_loops_or_indexes, made.models))


_COULD_BE_WRONG: dict[str, Callable[[_Made], bool]] = {
    "0.1.0": _could_be_wrong_in_0_2_0,
    "0.2.0": _could_be_wrong_in_0_2_0,
    "0.3.0": _could_be_wrong_in_0_3_0,
}


def suspect_release(store: Store, models: Sequence[TracedModel]) -> str:
    """The release that filled some of a store, if it could get a request of this kind wrong. Otherwise nothing."""
    made = _Made(json.loads(store.attrs["request"]), models, is_a_fit="runs" not in store.attrs)
    releases = [maker["ecosweep"] for maker in makers(store.attrs)]
    return next((name for name in releases if name in _COULD_BE_WRONG and _COULD_BE_WRONG[name](made)), "")


def adds_up_in_another_order(attrs: Mapping[str, Any]) -> bool:
    """Whether a release that summed each cell's runs otherwise filled some of a result. Only its last bits show it."""
    return any(maker["ecosweep"] in ("0.1.0", "0.2.0", "0.3.0") for maker in makers(attrs))


def with_former_defaults(request: dict[str, Any], stored: dict[str, Any], release: str) -> dict[str, Any]:
    """Today's request, with a default that has changed put back to what the `stored` one has from its release."""
    now, was = (own.get("solver", {}).get("atol") for own in (request, stored))
    if release in ("0.1.0", "0.2.0", "0.3.0") and (now, was) == (0, _FORMER_ATOL):
        return request | {"solver": request["solver"] | {"atol": was}}
    return request


def warning_of_a_former_sample(store: Store) -> str:
    """For a store whose sample is not the one that would be drawn today. Nothing, unless a mended fault is why."""
    sample = json.loads(store.attrs["request"])["sample"]
    has_ties = any(isinstance(given, dict) and "integer" in given for given in sample["ranges"].values())
    if makers(store.attrs)[0]["ecosweep"] != "0.3.0" or not (has_ties and sample.get("correlation")):
        return ""
    return (
        "ecosweep 0.3.0 drew its sample, in which a correlation with a whole-number parameter is weaker than was asked "
        "for. The runs are right for the stored sets. For a new sample, compute it again."
    )


class Outdated(SweepError):
    """A faulty release made the store, and today's engine does not agree with it."""

    def __init__(self, store: Store, release: str, finding: str, model_may_differ: bool) -> None:
        cause = f"ecosweep {release}, which made it, had faults that have since been mended"
        if model_may_differ:
            cause += "; or else the model has changed"
        super().__init__(
            f"{store.given} should not be trusted: {finding}. The likely cause is that {cause}. See docs/upgrading.md. "
            "The store is left as it is. To compute it again, choose another output, or give overwrite=true in place "
            "of any extend=true."
        )


def not_ruled_out(release: str, finding: str) -> str:
    """The warning for a store that a check could neither refute nor bear out."""
    return (
        f"ecosweep {release} made it, and got some models of this kind wrong (see docs/upgrading.md). That could not "
        f"be ruled out: {finding}. To be sure, compute it again."
    )
