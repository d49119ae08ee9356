"""Choosing a request's method and likelihood from their lists, and refusing options that do not go with them."""

from collections.abc import Mapping
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.tables.times import TIME_OPTIONS as TIME_OPTIONS

from .interfaces.likelihood import LikelihoodKind
from .interfaces.method import Method
from .likelihoods import LIKELIHOODS
from .methods import METHODS

_NEEDING_TIME = ("start", "time_step", "holdout", "prediction", "gaps", *TIME_OPTIONS)


def choose_method_and_likelihood(spec: Mapping[str, Any], model: Model) -> tuple[str, str]:
    """The names of the method and the likelihood that the `fit` mapping asks for. Refuses options that they lack."""
    method_name = read.choice("method", spec.get("method", "cls" if "time" in spec else "curve"), METHODS)
    method = METHODS[method_name]
    default = method.likelihood or ("one_step" if "time" in spec else "curve")
    asked = [name for name, kind in LIKELIHOODS.items() if kind.key and _is_text(spec.get(kind.key), name)]
    if len(asked) > 1:
        raise SweepError(f"The likelihood {asked[1]!r} simulates the counts, and takes no `prediction`. Remove it.")
    name = asked[0] if asked and not method.likelihood else default
    kind = LIKELIHOODS[name]

    allowed = _options_of(method, kind)
    choice = f"method={method_name}"
    if allowed != _options_of(method, LIKELIHOODS[default]):
        choice += f" and {kind.key}={name}"
    _check_options(spec, allowed, choice, method_name)
    _check_time(spec, kind, choice, model)
    if "prediction" in spec:
        predictions = [name for name, kind in LIKELIHOODS.items() if kind.key == "prediction"]
        read.choice("prediction", spec["prediction"], predictions)
    return method_name, name


def _is_text(value: object, text: str) -> bool:
    """Whether an unchecked value, which may be an array, is this very string."""
    return isinstance(value, str) and value == text


def _options_of(method: Method, kind: LikelihoodKind) -> set[str]:
    """The keys that a method and a likelihood take together, beyond those that every fit takes."""
    return {*method.options(kind), *kind.options}


def _check_options(spec: Mapping[str, Any], allowed: set[str], choice: str, method_name: str) -> None:
    """Refuse a key that belongs only to other methods or likelihoods. `choice` names this fit's, for the message."""
    special = {key for method in METHODS.values() for kind in LIKELIHOODS.values() for key in _options_of(method, kind)}
    for key, value in spec.items():
        if key in special - allowed:
            raise SweepError(f"The option {key!r} does not go with {choice}. {_advice_on(key, value, method_name)}.")


def _advice_on(key: str, value: object, method_name: str) -> str:
    """What the user should do about an option that the method does not take."""
    if key == "particles" or (key == "prediction" and value == "filter"):
        return 'A filter needs prediction="filter", and mle or mcmc'
    if key in ("statistics", "simulations") or _is_text(value, "synthetic"):
        return (
            'To fit by statistics, give method="abc" with no `likelihood`, or mle or mcmc with likelihood="synthetic"'
        )
    if key == "prediction" and value == "trajectory" and method_name == "cls":
        return 'For least squares on the whole trajectory, give method="trajectory" in its place'
    return "Remove it"


def _check_time(spec: Mapping[str, Any], kind: LikelihoodKind, choice: str, model: Model) -> None:
    """Refuse a `time` that is lacking or out of place, and options that are only for data with one, or without."""
    if "time" in spec:
        if not kind.needs_time or model.is_curve:
            raise SweepError("A curve has no `time`. Use `inputs` to say which column sets which parameter.")
        if "steps" in spec:
            raise SweepError("The option 'steps' is for data with no `time`. Remove it.")
        return
    if kind.needs_time and "prediction" not in spec:
        raise SweepError(f"{choice} needs `time`, the name of the column of times.")
    for key in _NEEDING_TIME:
        if key in spec:
            raise SweepError(f"The option {key!r} is for data with a `time`. Remove it.")
