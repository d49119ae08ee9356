"""Reading `dt` and `solver`, which a model gives and a request may change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import KINDS, Dynamics

_SOLVER_KEYS = [key for kind in KINDS for key in kind.solver_defaults]


def _read_positive(key: str, given: Any) -> float:
    number = read.number(key, given)
    if number <= 0:
        raise read.refuse(key, number, "give a number above 0")
    return number


def _read_solver(model: Model, given: Any, dt: float) -> dict[str, Any]:
    """With every default filled in. `max_step` has none, and is there only if it was given."""
    defaults = Dynamics(model).solver_defaults
    own = read.mapping("the model's solver", model.solver, _SOLVER_KEYS) | read.mapping("solver", given, _SOLVER_KEYS)
    if not defaults:
        if own:
            raise SweepError("`solver` is for a model with `rates`, and this one has none. Remove it.")
        return {}
    spec = {**defaults, **own}
    solver = {
        "stiff": read.flag("solver.stiff", spec["stiff"]),
        "rtol": _read_positive("solver.rtol", spec["rtol"]),
        "atol": _read_positive("solver.atol", spec["atol"]),
        "max_steps": read.whole("solver.max_steps", spec["max_steps"], 1, 10**8),
    }
    if spec["max_step"] is None:
        return solver
    longest = _read_positive("solver.max_step", spec["max_step"])
    if dt / longest > solver["max_steps"]:
        fix = f"a dt of {dt:g} would take more than max_steps={solver['max_steps']:,} such steps, so raise that too"
        raise read.refuse("solver.max_step", longest, fix)
    return solver | {"max_step": longest}


def with_timing(model: Model, keys: Mapping[str, Any]) -> Model:
    dt = read.number("dt", keys.get("dt", model.dt))
    if dt <= 0:
        raise read.refuse("dt", dt, "give the time in one step, above 0")
    if "dt" in model.params and (dt != 1 or Dynamics(model).is_continuous):
        raise SweepError(
            "The model has a parameter called dt, which is not the time in its step. Rename it, or set it as params.dt."
        )
    return replace(model, dt=dt, solver=_read_solver(model, keys.get("solver"), dt))


def timing(model: Model) -> dict[str, Any]:
    """As a stored request holds them: not at all, for a model in plain steps."""
    if model.solver:
        return {"dt": model.dt, "solver": dict(model.solver)}
    return {"dt": model.dt} if model.dt != 1 else {}
