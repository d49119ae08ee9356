"""Running some of a store's runs again, to see whether a model is the one that made them.

Another version or device rounds otherwise, and chaos makes much of that. So runs that differ are run once more with
errors of the size of rounding put in, and a difference counts only if it is well beyond what those make.
"""

import threading
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.kernels.elements import declared
from sweep.request.forcing import Forcing
from sweep.request.keys import Request

from .devices import Devices
from .jobs import drive
from .plan import Plan, make_plan, precision_scope
from .readout import PART_BYTES
from .worker import Worker

_PARTS, _EACH = 16, 16  # parts looked into, and runs or cells in each
_USUAL_WORK, _MOST_WORK = 2**31, 2**37  # in the units of Plan.work: about a second, and about a minute
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
_SOLVERS_ERROR = 200  # times rtol, since another version may take other steps

Values = dict[str, np.ndarray]  # with the axes (run or cell, value)


@dataclass(frozen=True)
class Check:
    tried: int
    telling: int = 0  # those that rounding leaves near where they were
    differing: int = 0  # among those
    refutes: bool = False

    def __str__(self) -> str:
        if not self.tried:
            return "no stored result was computed again, as that would take too long"
        said = f"{self.tried} stored results were computed again, and {self.differing or 'none'} of them differ"
        said += ", which rounding can explain" * (self.differing > 0 and not self.refutes)
        return said + f" ({self.tried - self.telling} are too sensitive to rounding to tell)" * (
            self.telling < self.tried
        )


def _nudged(request: Request) -> Request:
    """With an error in every parameter, every argument of a draw, and the state at every step."""
    model = request.model
    growth = 1 + max(8 * float(np.finfo(request.precision).eps), 10 * model.solver.get("rtol", 0))

    def nudge(value: Any) -> Any:
        """Whole numbers may be counts or switches, and stay as they are."""
        if not isinstance(value, jax.Array | np.ndarray) or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        where = np.where if isinstance(value, np.ndarray) else jnp.where
        return where(value % 1 == 0, value, value * growth)

    class NudgedRng:
        def __init__(self, rng: Any) -> None:
            self.rng = rng

        def __getattr__(self, method: str) -> Any:
            return lambda *values, **options: getattr(self.rng, method)(*map(nudge, values), **options)

    def step(state: Any, p: Any, t: Any, rng: Any) -> Any:
        state = jax.tree.map(nudge, state)
        return model.step(state, p, t, NudgedRng(rng)) if model.step else state

    def nudge_all(values: dict[str, Any]) -> dict[str, Any]:
        return {
            name: x if declared(model, name).structural or isinstance(x, Forcing) else nudge(np.asarray(x))
            for name, x in values.items()
        }

    axes = tuple(replace(axis, values=nudge_all(axis.values)) for axis in request.design.axes)
    nudged = model if model.is_curve else replace(model, step=step)
    return replace(request, model=nudged, params=nudge_all(request.params), design=replace(request.design, axes=axes))


def _spread(items: Any, most: int) -> list[int]:
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _choose(plan: Plan, finished: list[int]) -> dict[int, list[int]]:
    """Units, by part."""
    work, size = plan.work * plan.kept.runs_per_unit, plan.readout.run_bytes * plan.kept.held_per_unit
    if work > _MOST_WORK:
        return {}
    most = max(min(_USUAL_WORK // work, PART_BYTES // size, _PARTS * _EACH), 1)
    parts = _spread(finished, min(_PARTS, most))
    return {part: _spread(plan.tiling.span(part), most // len(parts)) for part in parts}


def _read(plan: Plan, stored: xr.Dataset, chosen: dict[int, list[int]]) -> Values:
    def rows(name: str, part: int) -> np.ndarray:
        span = plan.tiling.span(part)
        values = stored[name].variable[plan.tiling.region(part)].values
        return values.reshape(len(span), -1)[np.subtract(chosen[part], span.start)]

    return {name: np.concatenate([rows(name, part) for part in chosen]) for name in plan.kept.columns}


def _compute(plan: Plan, units: np.ndarray, devices: Devices) -> Values:
    with precision_scope(plan.request):
        columns = drive(plan.kept.job(units), Worker(plan, devices.threads[0], threading.Event()).compute)
    return {name: column.values.reshape(len(units), -1) for name, column in columns.items()}


def _gaps(a: Values, b: Values) -> np.ndarray:
    """Each unit's greatest difference, as a share of the size of that variable."""
    gaps = []
    for name in [name for name, values in a.items() if values.size]:
        x, y = a[name].astype(float), b[name].astype(float)
        size = np.abs(x, where=np.isfinite(x), out=np.zeros_like(x))
        with np.errstate(all="ignore"):
            gap = np.nan_to_num(abs(x - y) / np.maximum(size.max(1, keepdims=True), np.median(size)), nan=1, posinf=1)
        gaps.append(np.where((x == y) | (np.isnan(x) & np.isnan(y)), 0, gap).max(1))
    return np.max(gaps, axis=0)


def spot_check(plan: Plan, stored: xr.Dataset, finished: list[int], devices: Devices, exact: bool) -> Check:
    chosen = _choose(plan, finished)
    if not chosen:
        return Check(0)
    units = np.concatenate(list(chosen.values()))
    again = _compute(plan, units, devices)
    gaps = _gaps(again, _read(plan, stored, chosen))
    solvers_error = _SOLVERS_ERROR * plan.request.model.solver.get("rtol", 0)
    tolerance = 0 if exact else max(_TOLERANCE[plan.request.precision], solvers_error)
    if exact or (gaps <= tolerance).all():
        differing = int((gaps > tolerance).sum())
        return Check(len(units), len(units), differing, refutes=differing > 0)
    rounding = _gaps(again, _compute(make_plan(_nudged(plan.request)), units, devices))
    telling = rounding < 0.01
    differing = int((telling & (gaps > 10 * rounding + tolerance)).sum())
    # Where rounding tips some runs, it will by chance tip others than our errors did.
    by_chance = max(0.02 if plan.is_random else 0, 1.5 * (1 - telling.mean()))
    return Check(len(units), int(telling.sum()), differing, refutes=differing > by_chance * telling.sum())
