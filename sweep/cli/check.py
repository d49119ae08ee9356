"""`python -m sweep check`: comparing a model or request with the reference implementation and finer settings."""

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

_RUNS_PER_CHECK = 4

Keys = dict[str, Any]


def _default_requests(model: Model, given: Keys) -> Iterator[tuple[str, Keys]]:
    """Yield a label and a request's keys for each of the ways in which the engine may compile a model.

    The compiled code depends on what is observed, and on which parameters differ between runs.
    """
    general = ["final"] if model.is_curve else ["trajectory", "final", "mean"]
    yield "every output", {"replicates": _RUNS_PER_CHECK, "observe": [*general, *model._observers]}

    fixed = {name.partition("[")[0] for name in given.get("params") or ()}
    defaults = {
        name: [param.default] * _RUNS_PER_CHECK
        for name, param in model.params.items()
        if not (param.structural or param.shape or name in fixed)
    }
    sample = {"sample": {"table": defaults}} if defaults else {"replicates": _RUNS_PER_CHECK}
    yield "parameters that differ by run", sample | {"observe": ["final"]}
    if model.events:
        yield "runs that stop early", sample | {"observe": list(model.events)}


def _check_sweep(base: Keys, given: Keys) -> str:
    """Verify the sweep that the keys `given`, laid over `base`, describe, and return what was compared, in words."""
    # Planned as if stored, so that results too large for memory are no reason to refuse.
    plan, execution = prepare(base, given, Storing.always)
    return str(verify(plan, find_devices(execution.device, execution.devices, placement.for_sweep(plan))))


def _check_fit(base: Keys, given: Keys) -> str:
    """Run and verify the fit that the keys `given`, laid over `base`, describe, and return what was compared."""
    from sweep.fitting import fit_request
    from sweep.store.call_info import CallInfo

    with warnings.catch_warnings(action="ignore"):  # the fit's warnings are about its estimates
        warnings.simplefilter("error", NotConverged)
        fit = fit_request(overlay(base, given) | {"verify": True, "output": None})
        return str(CallInfo.from_dataset(fit).verified)


def check(*arguments: str) -> None:
    """Run the `check` command on its arguments, of which the first may be a model and the rest are overrides.

    A difference from the reference implementation, or under finer settings, is an error.
    """
    try:
        with warnings.catch_warnings(action="error", category=NotConverged):
            _check_arguments(list(arguments))
    except NotConverged as warning:
        raise SweepError(str(warning)) from None


def _check_arguments(arguments: list[str]) -> None:
    """Check the fit, the sweep or the bare model that the arguments describe, and print each verdict."""
    if arguments and "=" not in arguments[0] and not arguments[0].startswith("-"):
        arguments[0] = f"model={arguments[0]}"
    base, given = overrides.compose_keys(arguments)
    keys = overlay(base, given)
    if "model" not in keys:
        raise SweepError("Say what to check, as in: python -m sweep check my.py:model")
    if "fit" in keys:
        print(f"The fit: {_check_fit(base, given)}.")
    elif {"observe", "grid", "sample", "threshold", "optimum"} & set(keys):
        print(f"The request: {_check_sweep(base, given)}.")
    else:
        for label, request in _default_requests(load_model(keys["model"])[0], given):
            print(f"With {label}: {_check_sweep(base | request, given)}.", flush=True)
