"""Reading `dt` and `solver`, which a model gives and a request may change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics.solver import DEFAULTS


def _read_solver(model: Model, given: Any) -> dict[str, Any]:
    own = read.mapping("the model's solver", model.solver, DEFAULTS) | read.mapping("solver", given, DEFAULTS)
    if model.rates is None:
        if own:
            raise SweepError("`solver` is for a model with `rates`, and this one has none. Remove it.")
        return {}
    spec = DEFAULTS | own
    tolerances = {name: read.number(f"solver.{name}", spec[name]) for name in ("rtol", "atol")}
    for name, tolerance in tolerances.items():
        if tolerance <= 0:
            raise read.refuse(f"solver.{name}", tolerance, "give a number above 0")
    steps = read.whole("solver.max_steps", spec["max_steps"], 1, 10**8)
    return {"stiff": read.flag("solver.stiff", spec["stiff"]), **tolerances, "max_steps": steps}


def with_timing(model: Model, keys: Mapping[str, Any]) -> Model:
    dt = read.number("dt", keys.get("dt", model.dt))
    if dt <= 0:
        raise read.refuse("dt", dt, "give the time in one step, above 0")
    if "dt" in model.params and (dt != 1 or model.rates):
        raise SweepError(
            "The model has a parameter called dt, which is not the time in its step. Rename it, or set it as params.dt."
        )
    return replace(model, dt=dt, solver=_read_solver(model, keys.get("solver")))


def timing(model: Model) -> dict[str, Any]:
    """As a stored request holds them: not at all, for a model in plain steps."""
    if model.rates:
        return {"dt": model.dt, "solver": dict(model.solver)}
    return {"dt": model.dt} if model.dt != 1 else {}
