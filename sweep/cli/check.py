"""`python -m sweep check`: holding one model, or one experiment, to a plain run and to finer settings."""

import warnings
from collections.abc import Iterator
from typing import Any

from sweep.engine import placement
from sweep.engine.devices import find_devices
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.request.options.execution import Storing
from sweep.request.sources.model_loading import load_model
from sweep.request.sources.overlay import overlay
from sweep.runner import prepare
from sweep.verification.refinement import NotConverged
from sweep.verification.sweeps import verify

from . import overrides

_RUNS = 4

Keys = dict[str, Any]


def _usual_requests(model: Model, given: Keys) -> Iterator[tuple[str, Keys]]:
    """The engine compiles a model in different ways: by what is observed, and by which parameters differ by run."""
    own = [*model.events, *model.outcomes, *model.measures]
    general = ["final"] if model.is_curve else ["trajectory", "final", "mean"]
    yield "every output", {"replicates": _RUNS, "observe": [*general, *own]}

    fixed = {name.partition("[")[0] for name in given.get("params") or ()}
    defaults = {
        name: [param.default] * _RUNS
        for name, param in model.params.items()
        if not (param.structural or param.shape or name in fixed)
    }
    sample = {"sample": {"table": defaults}} if defaults else {"replicates": _RUNS}
    yield "parameters that differ by run", sample | {"observe": ["final"]}
    if model.events:
        yield "runs that retire", sample | {"observe": list(model.events)}


def _check_sweep(base: Keys, given: Keys) -> str:
    plan, how = prepare(base, given, Storing.always)  # so that results too large for memory are no reason to refuse
    return str(verify(plan, find_devices(how.device, how.devices, placement.for_sweep(plan))))


def _check_fit(base: Keys, given: Keys) -> str:
    from sweep.fitting import fit_request
    from sweep.store.call_info import CallNotes

    with warnings.catch_warnings(action="ignore"):  # they are about the estimates
        warnings.simplefilter("error", NotConverged)
        fit = fit_request(overlay(base, given) | {"verify": True, "output": None})
        return str(CallNotes.of(fit).verified)


def check(*arguments: str) -> None:
    """The first argument may be a model. A difference from a plain run, or under finer settings, is an error."""
    try:
        with warnings.catch_warnings(action="error", category=NotConverged):
            _check(list(arguments))
    except NotConverged as warning:
        raise SweepError(str(warning)) from None


def _check(listed: list[str]) -> None:
    if listed and "=" not in listed[0] and not listed[0].startswith("-"):
        listed[0] = f"model={listed[0]}"
    base, given = overrides.composed(listed)
    keys = overlay(base, given)
    if "model" not in keys:
        raise SweepError("Say what to check, as in: python -m sweep check my.py:model")
    if "fit" in keys:
        print(f"The fit: {_check_fit(base, given)}.")
    elif {"observe", "grid", "sample", "threshold"} & set(keys):
        print(f"The request: {_check_sweep(base, given)}.")
    else:
        for label, request in _usual_requests(load_model(keys["model"])[0], given):
            print(f"With {label}: {_check_sweep(base | request, given)}.", flush=True)
