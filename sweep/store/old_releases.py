"""Detecting stores that an earlier release may have got wrong. docs/upgrading.md says the same for users.

Some of such a store's results are recomputed as a check before it is returned. Nothing here affects a new result.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.lanes.convolving import mixes_runs
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.kernels.runtime.tracing_rng import draw_p

from .format import environments
from .reading import Store

_SAMPLERS_WITH_LOOPS = ("gamma", "beta", "negative_binomial", "multinomial")
_FORMER_ATOL = 1e-9  # the default up to 0.3.0, which was written into each stored request
_ANALYSES = {"lyapunov", "invasion", "growth", "equilibria"}
_SUMS_OVER_TIME = {"mean", "sd", "period"}

NARROW_INTERVALS_WARNING = (
    "Its robust intervals are from a release that gave them too many degrees of freedom, so they are too narrow where "
    "a few censuses settle an estimate. To renew them, give overwrite=true."
)


class _StoredRequest(NamedTuple):
    """The request and the traced models of a store, which decide whether a release's bugs could have affected it."""

    request: dict[str, Any]  # the request as the store records it
    models: Sequence[TracedModel]  # one for each structure
    is_a_fit: bool

    @property
    def observers(self) -> set[str]:
        """The names of the request's observers."""
        listed = self.request.get("observe") or ()
        return {next(iter(given)) if isinstance(given, dict) else given for given in listed}


def _has_loops_or_indexes(traced: TracedModel) -> bool:
    """Return whether a model has control flow, a sampler with a loop, or an operation that is checked for faults."""
    for _, _, trace in traced.by_role:
        for path, equation in jaxprs.walk(trace.code, into_jax=True):
            if equation.primitive is draw_p:
                is_affected = equation.params["method"] in _SAMPLERS_WITH_LOOPS
            else:
                is_affected = path in trace.watched or equation.primitive.name in ("while", "scan", "cond")
            if is_affected:
                return True
    return False


def _uses_convolution_or_choice(traced: TracedModel) -> bool:
    """Return whether a model has a convolution that could mix runs, or calls `rng.choice`."""
    return any(
        mixes_runs(equation) or (equation.primitive is draw_p and equation.params["method"] == "choice")
        for code in traced.codes
        for equation in jaxprs.equations(code)
    )


def _could_be_wrong_in_0_3_0(stored: _StoredRequest) -> bool:
    """Return whether a bug of release 0.3.0 could have affected a result.

    Its solvers, analyses, sums and searches compared values with fixed scales. Also, its tau-leaps could be too long, a
    convolution could pass one run's NaN to others, and `rng.choice` could return an option of probability 0.
    """
    if stored.is_a_fit or any(traced.model.solver or _uses_convolution_or_choice(traced) for traced in stored.models):
        return True
    has_derivatives_or_threshold = bool(stored.request.get("derivatives") or stored.request.get("threshold"))
    return has_derivatives_or_threshold or bool(stored.observers & (_ANALYSES | _SUMS_OVER_TIME))


def _could_be_wrong_in_0_2_0(stored: _StoredRequest) -> bool:
    """Return whether a bug of release 0.1.0 or 0.2.0 could have affected a result.

    Those releases had the bugs of 0.3.0. Also, an inner loop could read a value that its step had changed, and some bad
    indexes were missed.
    """
    has_a_filter = "log_likelihood" in stored.observers
    return _could_be_wrong_in_0_3_0(stored) or has_a_filter or any(map(_has_loops_or_indexes, stored.models))


_COULD_BE_WRONG: dict[str, Callable[[_StoredRequest], bool]] = {
    "0.1.0": _could_be_wrong_in_0_2_0,
    "0.2.0": _could_be_wrong_in_0_2_0,
    "0.3.0": _could_be_wrong_in_0_3_0,
}


def suspect_release(store: Store, models: Sequence[TracedModel]) -> str:
    """Return the first release that filled some of a store and could get its kind of request wrong, or else ""."""
    stored = _StoredRequest(json.loads(store.attrs["request"]), models, is_a_fit="runs" not in store.attrs)
    releases = [environment["ecosweep"] for environment in environments(store.attrs)]
    return next((name for name in releases if name in _COULD_BE_WRONG and _COULD_BE_WRONG[name](stored)), "")


def has_old_summation_order(attrs: Mapping[str, Any]) -> bool:
    """Return whether some of a result is from a release that summed a cell's runs in another order.

    The order affects only the last bits of the result.
    """
    return any(environment["ecosweep"] in ("0.1.0", "0.2.0", "0.3.0") for environment in environments(attrs))


def with_former_defaults(request: dict[str, Any], stored: dict[str, Any], release: str) -> dict[str, Any]:
    """Return `request` with the solver's old default `atol`, if the `stored` request has that from an old `release`.

    Otherwise a change of default would make the same command differ from its own store.
    """
    new_atol, stored_atol = (each.get("solver", {}).get("atol") for each in (request, stored))
    if release in ("0.1.0", "0.2.0", "0.3.0") and (new_atol, stored_atol) == (0, _FORMER_ATOL):
        return request | {"solver": request["solver"] | {"atol": stored_atol}}
    return request


def old_sample_warning(store: Store) -> str:
    """Return a warning if a store's sample has the weakened correlations of release 0.3.0, or else "".

    This is for a store whose sample is not the one that this release would draw.
    """
    sample = json.loads(store.attrs["request"])["sample"]
    has_integer_range = any(isinstance(given, dict) and "integer" in given for given in sample["ranges"].values())
    if environments(store.attrs)[0]["ecosweep"] != "0.3.0" or not (has_integer_range and sample.get("correlation")):
        return ""
    return (
        "ecosweep 0.3.0 drew its sample, in which a correlation with a whole-number parameter is weaker than was asked "
        "for. The runs are right for the stored sets. For a new sample, compute it again."
    )


class OutdatedStore(SweepError):
    """The error for a store that a release with known bugs made, and that the current engine does not reproduce."""

    def __init__(self, store: Store, release: str, finding: str, model_may_differ: bool) -> None:
        cause = f"ecosweep {release}, which made it, had faults that have since been mended"
        if model_may_differ:
            cause += "; or else the model has changed"
        super().__init__(
            f"{store.given_path} should not be trusted: {finding}. The likely cause is that {cause}. See "
            "docs/upgrading.md. The store is left as it is. To compute it again, choose another output, or give "
            "overwrite=true in place of any extend=true."
        )


def inconclusive_check_warning(release: str, finding: str) -> str:
    """Return the warning for an old release's store that a check could neither confirm nor refute."""
    return (
        f"ecosweep {release} made it, and got some models of this kind wrong (see docs/upgrading.md). That could not "
        f"be ruled out: {finding}. To be sure, compute it again."
    )
