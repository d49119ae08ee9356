"""Reading `dt` and `solver`, which a model gives and a request may change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.dynamics.options import Option
from sweep.kernels.types import SolverOptions, choices_of, keys_of

_SOLVER_KEYS = keys_of(SolverOptions)
_NEEDED_FOR = {
    "max_history": "`delays`",
    "calculus": "`diffusion` or `common_noise`",
    "substeps": "`transitions`, `diffusion` or `common_noise`",
}


def _read_real(key: str, given: object, option: Option) -> float:
    """Read a solver's option that must be above 0, or may be 0 if the option gives that a meaning."""
    number = read.number(key, given)
    if number < 0 or (number == 0 and not option.zero_is_for):
        or_zero = f", or 0 to {option.zero_is_for}" if option.zero_is_for else ""
        raise read.refuse(key, number, f"give a number above 0{or_zero}")
    return number


def _read_option(name: str, given: object, option: Option) -> bool | int | float | str:
    """Check one option against its type in `SolverOptions`, and against the limits that its dynamics declare."""
    key = f"solver.{name}"
    annotation = SolverOptions.__annotations__[name]
    if annotation is bool:
        return read.flag(key, given)
    if annotation is int:
        return read.integer(key, given, *option.integer_range)
    if annotation is float:
        return _read_real(key, given, option)
    return read.choice(key, given, choices_of(annotation))


def _read_solver(model: Model, keys: Mapping[str, Any], dt: float) -> SolverOptions:
    """The solver's options: the request's override the model's, and every default is filled in."""
    given = read.mapping("the model's solver", model.solver, _SOLVER_KEYS)
    given |= read.mapping("solver", keys.get("solver"), _SOLVER_KEYS)
    dynamics = Dynamics(replace(model, dt=dt, solver={}))
    declared = dynamics.solver_options
    if given and not declared:
        raise SweepError("`solver` is for a model with `rates` or `transitions`, and this one has none. Remove it.")
    for name in given:
        if name not in declared:
            needed = _NEEDED_FOR.get(name, "`transitions`")
            raise SweepError(f"solver.{name} is for a model with {needed}, and this one has none. Remove it.")
    options = {
        name: _read_option(name, given[name], option) if name in given else option.default
        for name, option in declared.items()
    }
    params = keys.get("params")
    return cast(SolverOptions, dynamics.settle_options(options, params if isinstance(params, Mapping) else {}))


def with_timing(model: Model, keys: Mapping[str, Any]) -> Model:
    """The model with the `dt` and `solver` that a request's keys give it."""
    dt = read.number("dt", keys.get("dt", model.dt))
    if dt <= 0:
        raise read.refuse("dt", dt, "give the time in one step, above 0")
    if "dt" in model.params and (dt != 1 or Dynamics(model).is_continuous):
        raise SweepError(
            "The model has a parameter called dt, which is not the time in its step. Rename it, or set it as params.dt."
        )
    return replace(model, dt=dt, solver=_read_solver(model, keys, dt))


def stored_timing(model: Model) -> dict[str, Any]:
    """The keys `dt` and `solver` as a stored request holds them. A discrete model with dt=1 has neither."""
    if model.solver:
        return {"dt": model.dt, "solver": dict(model.solver)}
    return {"dt": model.dt} if model.dt != 1 else {}
