"""The settings that make a request's numerical error smaller."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from sweep.kernels.types import SolverOptions
from sweep.request.checked import Request

# Request keys, as the command line has them: {"precision": "float64", "solver.rtol": 1e-8}.
Settings = dict[str, Any]

_RTOL_DIVISOR = 100  # a refinement divides rtol by this
_MIN_RTOL = 1e-12  # below which float64's own rounding is the larger error
_LEAPS_FACTOR = 16
_MAX_LEAPS = 10**6  # the limit of solver.substeps
_MAX_PIECES = 256  # pieces into which `max_step` may cut a dt
_MAX_PIECES_IN_A_RUN = 2**20  # a few seconds
_MAX_HISTORY = 2**20  # the limit of solver.max_history
_STEPS_FACTOR = 8  # A method of order 4 or 5 takes about three times the steps for a hundredth of the error.
_ULPS = 32  # the rounding error that a well-conditioned run accumulates, in units in the last place
_GLOBAL_ERROR = 30  # in multiples of rtol, which bounds only the local error of each solver step


def _solves_equations(request: Request) -> bool:
    """Whether the model is solved as differential equations, and not as a map, with noise or by transitions."""
    solver = request.model.solver
    return bool(solver) and not request.model._has_noise and solver.get("method", "mean") == "mean"


def expected_error(request: Request) -> float:
    """Return the relative error that a well-conditioned model is expected to have."""
    rounding = _ULPS * float(np.finfo(request.precision).eps)
    if _solves_equations(request):
        return max(rounding, _GLOBAL_ERROR * request.model.solver["rtol"])
    return rounding


def _more_leaps(request: Request) -> Settings:
    """Return the setting for more leaps or substeps in a step, or nothing if the model has none or is at the limit."""
    substeps = request.model.solver.get("substeps", _MAX_LEAPS)
    if substeps >= _MAX_LEAPS:
        return {}
    return {"solver.substeps": min(_LEAPS_FACTOR * substeps, _MAX_LEAPS)}


def _shorter_steps(request: Request) -> Settings:
    """Return a smaller `max_step` for the solver, or nothing if there is none that applies and is affordable."""
    pieces = min(_MAX_PIECES, _MAX_PIECES_IN_A_RUN // max(request.steps, 1))
    if not _solves_equations(request) or pieces < 2:
        return {}
    max_step = float(f"{request.model.dt / pieces:.2g}")
    return {"solver.max_step": max_step} if max_step < request.model.solver.get("max_step", np.inf) else {}


def _tighter_tolerances(request: Request) -> Settings:
    """Return a smaller `rtol` and an `atol` of 0, as far as each applies."""
    solver = request.model.solver
    if not _solves_equations(request):
        return {}
    settings: Settings = {"solver.atol": 0} if solver["atol"] else {}
    if solver["rtol"] > _MIN_RTOL:
        settings["solver.rtol"] = float(f"{max(solver['rtol'] / _RTOL_DIVISOR, _MIN_RTOL):.2g}")
    return settings


def refinements(request: Request) -> list[Settings]:
    """List each way to refine a request, and last all of them together. The list is empty if there is no way."""
    float64 = {"precision": "float64"} if request.precision == "float32" else {}
    tolerances = _tighter_tolerances(request)
    ways = [float64, _more_leaps(request), _shorter_steps(request), tolerances and float64 | tolerances]
    together = {key: value for way in ways for key, value in way.items()}
    return [*(way for way in ways if way and way != together), together] if together else []


def apply_settings(request: Request, settings: Settings) -> Request:
    """Return the request with these settings, and with the solver's limits raised for the steps that they add."""
    solver: dict[str, Any] = dict(request.model.solver)
    solver |= {key.removeprefix("solver."): value for key, value in settings.items() if key != "precision"}
    if _solves_equations(request):
        added_steps = round(request.model.dt / settings.get("solver.max_step", np.inf))
        solver["max_steps"] = _STEPS_FACTOR * solver["max_steps"] + added_steps
        if "max_history" in solver:
            history = _STEPS_FACTOR * solver["max_history"] + added_steps * request.steps
            solver["max_history"] = min(1 << history.bit_length(), _MAX_HISTORY)
    model = replace(request.model, solver=cast(SolverOptions, solver))
    return replace(request, model=model, precision=settings.get("precision", request.precision))


def format_settings(settings: Settings) -> str:
    """Format settings as they are given on the command line."""
    return " ".join(f"{key}={value}" for key, value in settings.items())
