"""Reading `dt` and `solver`, which a model gives and a request may change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime import history_size
from sweep.kernels.runtime.dynamics import KINDS, Dynamics
from sweep.kernels.runtime.dynamics.transitions.base import METHODS, MOST_SUBSTEPS

from .delays import default_max_history

_SOLVER_KEYS = list(dict.fromkeys(key for kind in KINDS for key in kind.solver_defaults))


def _read_positive(key: str, given: Any) -> float:
    number = read.number(key, given)
    if number <= 0:
        raise read.refuse(key, number, "give a number above 0")
    return number


def _read_atol(given: Any) -> float:
    atol = read.number("solver.atol", given)
    if atol < 0:
        raise read.refuse("solver.atol", atol, "give a number above 0, or 0 to control only the relative error")
    return float(atol)


def _read_max_step(given: Any, dt: float, max_steps: int) -> float:
    longest = _read_positive("solver.max_step", given)
    if dt / longest > max_steps:
        fix = f"a dt of {dt:g} would take more than max_steps={max_steps:,} such steps, so raise that too"
        raise read.refuse("solver.max_step", longest, fix)
    return longest


def _read_method(spec: Mapping[str, Any]) -> dict[str, Any]:
    """For transitions."""
    method = read.choice("solver.method", spec["method"], METHODS)
    substeps = read.whole("solver.substeps", spec["substeps"], 1, MOST_SUBSTEPS)
    if method == "leap" and read.flag("solver.locate", spec["locate"]):
        raise SweepError("Leaps have no times between them, so solver.locate needs the method exact or mean.")
    return {"method": method, "substeps": substeps} if method == "leap" else {"method": method}


def _read_solver(model: Model, keys: Mapping[str, Any], dt: float) -> dict[str, Any]:
    """With every default filled in. `max_step` and `locate` are there only if asked for, as earlier stores need."""
    own = read.mapping("the model's solver", model.solver, _SOLVER_KEYS)
    own |= read.mapping("solver", keys.get("solver"), _SOLVER_KEYS)
    defaults = Dynamics(replace(model, solver={})).solver_defaults
    if own and not defaults:
        raise SweepError("`solver` is for a model with `rates` or `transitions`, and this one has none. Remove it.")
    for key in own:
        if key not in defaults:
            needed = "delays" if key == "max_history" else "transitions"
            raise SweepError(f"solver.{key} is for a model with `{needed}`, and this one has none. Remove it.")
    if not defaults:
        return {}
    spec = {**defaults, **own}
    solver: dict[str, Any] = {
        "stiff": read.flag("solver.stiff", spec["stiff"]),
        "rtol": _read_positive("solver.rtol", spec["rtol"]),
        "atol": _read_atol(spec["atol"]),
        "max_steps": read.whole("solver.max_steps", spec["max_steps"], 1, 10**8),
    }
    if spec["max_step"] is not None:
        solver["max_step"] = _read_max_step(spec["max_step"], dt, solver["max_steps"])
    if read.flag("solver.locate", spec["locate"]):
        solver["locate"] = True
    if "max_history" in spec:
        history = spec["max_history"]
        if history is None:
            history = default_max_history(model, keys.get("params"), solver["rtol"], dt)
        solver["max_history"] = read.whole("solver.max_history", history, 8, history_size.MOST)
    return solver | _read_method(spec) if "method" in spec else solver


def with_timing(model: Model, keys: Mapping[str, Any]) -> Model:
    dt = read.number("dt", keys.get("dt", model.dt))
    if dt <= 0:
        raise read.refuse("dt", dt, "give the time in one step, above 0")
    if "dt" in model.params and (dt != 1 or Dynamics(model).is_continuous):
        raise SweepError(
            "The model has a parameter called dt, which is not the time in its step. Rename it, or set it as params.dt."
        )
    return replace(model, dt=dt, solver=_read_solver(model, keys, dt))


def timing(model: Model) -> dict[str, Any]:
    """As a stored request holds them: not at all, for a model in plain steps."""
    if model.solver:
        return {"dt": model.dt, "solver": dict(model.solver)}
    return {"dt": model.dt} if model.dt != 1 else {}
