"""Running some of a store's runs again, to see whether a model is the one that made them.

Another version or device rounds otherwise, and chaos makes much of that. So runs that differ are run once more with
errors of the size of rounding put in, and a difference counts only if it is well beyond what those make.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.kernels.elements import declared_param
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request

from .devices import Devices
from .differentiating import worker_for
from .jobs import drive
from .perturbing import perturbable, perturbed
from .plan import Plan, make_plan, precision_scope
from .readout import PART_BYTES
from .statistics.rounding import allowed_difference, was_added_up_otherwise

_MOST_PARTS = 16  # that are looked into
_MOST_UNITS = 256  # runs or cells, in all
_USUAL_WORK = 2**31  # in the units of Plan.work: about a second
_MOST_WORK = 2**37  # about a minute
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
_MOST_WARNINGS = 3
_SOLVERS_ERROR = 200  # times rtol, since another version may take other steps

Values = dict[str, np.ndarray]  # with the axes (run or cell, value)


@dataclass(frozen=True)
class Check:
    tried: int
    telling: int = 0  # those that rounding leaves near where they were
    differing: int = 0  # among those
    refutes: bool = False
    warnings: tuple[str, ...] = ()  # the commonest that the runs got when they were computed again

    def __str__(self) -> str:
        if not self.tried:
            return "no stored result was computed again, as that would take too long"
        said = f"{self.tried} stored results were computed again, and {self.differing or 'none'} of them differ"
        if self.differing and not self.refutes:
            said += ", which rounding can explain"
        if self.telling < self.tried:
            said += f" ({self.tried - self.telling} are too sensitive to rounding to tell)"
        return said


def _with_errors(plan: Plan) -> Request:
    """The plan's request, with errors as large as another version's rounding or solver would make."""
    request = plan.request
    size = max(8 * float(np.finfo(request.precision).eps), 10 * request.model.solver.get("rtol", 0))
    takes_steps = not any(kernel.program.has_analyses for kernel in plan.kernels.values())
    if plan.is_random or (request.model.step and takes_steps):
        return _with_errors_at_every_step(request, 1 + size)
    return perturbed(perturbable(request), size, 0)  # an error at every step would move an equilibrium, or a slow drift


def _with_errors_at_every_step(request: Request, growth: float) -> Request:
    """With every parameter, every argument of a draw, and the state at every step multiplied by `growth`."""
    model = request.model

    def nudge(value: Any) -> Any:
        """Whole numbers may be counts or switches, and stay as they are."""
        if not isinstance(value, jax.Array | np.ndarray) or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        where: Any = np.where if isinstance(value, np.ndarray) else jnp.where
        return where(value % 1 == 0, value, value * growth)

    class NudgedRng:
        def __init__(self, rng: Any) -> None:
            self.rng = rng

        def __getattr__(self, method: str) -> Any:
            return lambda *values, **options: getattr(self.rng, method)(*map(nudge, values), **options)

    def step(state: Any, p: Any, t: Any, rng: Any) -> Any:
        state = jax.tree.map(nudge, state)
        rng = NudgedRng(rng)
        return model.step(state, p, t, rng) if model.step else state

    def nudge_all(values: dict[str, Any]) -> dict[str, Any]:
        return {
            name: x if declared_param(model, name).structural or isinstance(x, Forcing) else nudge(np.asarray(x))
            for name, x in values.items()
        }

    axes = tuple(replace(axis, values=nudge_all(axis.values)) for axis in request.design.axes)
    nudged = model if model.is_curve else replace(model, step=step)
    return replace(request, model=nudged, params=nudge_all(request.params), design=replace(request.design, axes=axes))


def _evenly_spaced(items: Sequence[int], most: int) -> list[int]:
    places = np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))
    return [items[place] for place in places]


def _choose(plan: Plan, finished: list[int]) -> dict[int, list[int]]:
    """The units to compute again, by part."""
    unit_work = plan.work * plan.kept.runs_per_unit
    unit_bytes = plan.readout.run_bytes * plan.kept.held_per_unit
    if unit_work > _MOST_WORK:
        return {}
    units = max(min(_USUAL_WORK // unit_work, PART_BYTES // unit_bytes, _MOST_UNITS), 1)
    parts = _evenly_spaced(finished, min(_MOST_PARTS, units))
    return {part: _evenly_spaced(plan.chunking.flat_range(part), units // len(parts)) for part in parts}


def _read(plan: Plan, stored: xr.Dataset, chosen: dict[int, list[int]]) -> Values:
    def rows(name: str, part: int) -> np.ndarray:
        span = plan.chunking.flat_range(part)
        values = stored[name].variable[plan.chunking.region(part)].values
        return values.reshape(len(span), -1)[np.subtract(chosen[part], span.start)]

    return {name: np.concatenate([rows(name, part) for part in chosen]) for name in plan.kept.columns}


def _compute(plan: Plan, units: np.ndarray, devices: Devices) -> tuple[Values, tuple[str, ...]]:
    """The units' values, and the commonest warnings about their runs."""
    with precision_scope(plan.request):
        worker = worker_for(plan, devices.threads[0], threading.Event())
        columns = drive(plan.kept.job(units), worker.answer)
    values = {name: column.values.reshape(len(units), -1) for name, column in columns.items()}
    return values, tuple(cause for cause, _ in worker.tally.causes.most_common(_MOST_WARNINGS))


def _relative_gap(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Each unit's greatest difference in one variable, as a share of its size there or of its usual size."""
    sizes = np.where(np.isfinite(ours), abs(ours), 0)
    scale = np.maximum(sizes.max(1, keepdims=True), np.median(sizes))
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(abs(ours - theirs) / scale, nan=1, posinf=1)
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return np.where(is_same, 0, gaps).max(1)


def _gaps(ours: Values, theirs: Values) -> np.ndarray:
    """Each unit's greatest relative difference in any variable."""
    names = [name for name, values in ours.items() if values.size]
    return np.max([_relative_gap(ours[name].astype(float), theirs[name].astype(float)) for name in names], axis=0)


def _less_rounding(held: Values, again: Values) -> Values:
    """The stored values, with the new one in the place of each that differs only as sums in another order do."""
    with np.errstate(invalid="ignore"):
        return {
            name: np.where(abs(values - again[name]) <= allowed_difference(held, name), again[name], values)
            if values.dtype.kind == "f"
            else values
            for name, values in held.items()
        }


def spot_check(plan: Plan, stored: xr.Dataset, finished: list[int], devices: Devices, exact: bool) -> Check:
    """Compute some units of the `finished` parts again. If they were made as they are now, they must be `exact`."""
    chosen = _choose(plan, finished)
    if not chosen:
        return Check(0)
    units = np.concatenate(list(chosen.values()))
    again, warnings = _compute(plan, units, devices)
    held = _read(plan, stored, chosen)
    gaps = _gaps(again, _less_rounding(held, again) if was_added_up_otherwise(stored) else held)
    solvers_error = _SOLVERS_ERROR * plan.request.model.solver.get("rtol", 0)
    tolerance = 0 if exact else max(_TOLERANCE[plan.request.precision], solvers_error)
    if exact or (gaps <= tolerance).all():
        differing = int((gaps > tolerance).sum())
        return Check(len(units), len(units), differing, refutes=differing > 0, warnings=warnings)
    with_errors, _ = _compute(make_plan(_with_errors(plan)), units, devices)
    rounding = _gaps(again, with_errors)
    telling = rounding < 0.01
    differing = int((telling & (gaps > 10 * rounding + tolerance)).sum())
    # Where rounding tips some runs, it will by chance tip others than our errors did.
    by_chance = max(0.02 if plan.is_random else 0, 1.5 * (1 - telling.mean()))
    refutes = bool(differing > by_chance * telling.sum())
    return Check(len(units), int(telling.sum()), differing, refutes, warnings)
