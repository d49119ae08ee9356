"""Recomputing some of a store's results, to see whether a model is the one that made them.

Another version or device rounds differently, and chaos amplifies that. So runs that differ are computed once more with
perturbations of the size of rounding error, and a difference counts only if it is well beyond their effect.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from sweep.kernels.draws import Rng
from sweep.kernels.elements import declared_param
from sweep.kernels.model import Params, State
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request
from sweep.values import ParamValue

from .devices import Devices
from .differentiating import worker_for
from .jobs import run_job
from .perturbing import perturbable, perturbed
from .plan import Plan, make_plan, precision_scope
from .readout import PART_BYTES
from .statistics.rounding import allowed_difference, has_other_summation_order

_MAX_PARTS = 16  # parts that are sampled
_MAX_UNITS = 256  # runs or cells, in all
_USUAL_WORK = 2**31  # in the units of Plan.work: about a second
_MAX_WORK = 2**37  # about a minute
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
_MAX_WARNINGS = 3
_SOLVER_ERROR = 200  # times rtol, since another version may take other steps

Values = dict[str, np.ndarray]  # by variable, with the axes (run or cell, value)


@dataclass(frozen=True)
class SpotCheck:
    """The outcome of a spot check, in numbers of units. Its `str` is a clause for a message."""

    recomputed: int
    conclusive: int = 0  # those that are insensitive enough to rounding for a comparison to count
    differing: int = 0  # those of the conclusive units that differ from the store's
    refutes: bool = False  # whether too many differ for the model to be the store's
    warnings: tuple[str, ...] = ()  # the commonest warnings about the recomputed runs

    def __str__(self) -> str:
        if not self.recomputed:
            return "no stored result was computed again, as that would take too long"
        message = f"{self.recomputed} stored results were computed again, and {self.differing or 'none'} of them differ"
        if self.differing and not self.refutes:
            message += ", which rounding can explain"
        if self.conclusive < self.recomputed:
            message += f" ({self.recomputed - self.conclusive} are too sensitive to rounding to tell)"
        return message


def _perturbed_request(plan: Plan) -> Request:
    """Return the plan's request, perturbed by about as much as another version's rounding or solver would."""
    request = plan.request
    size = max(8 * float(np.finfo(request.precision).eps), 10 * request.model.solver.get("rtol", 0))
    takes_steps = not any(kernel.program.has_analyses for kernel in plan.kernels.values())
    if plan.is_random or (request.model.step and takes_steps):
        return _perturbed_at_every_step(request, 1 + size)
    return perturbed(perturbable(request), size, 0)  # an error at every step would move an equilibrium, or a slow drift


def _perturbed_at_every_step(request: Request, factor: float) -> Request:
    """Return the request with each parameter, argument of a draw, and step's state multiplied by `factor`.

    Values that are whole numbers, structural parameters and series stay as they are.
    """
    model = request.model

    def perturb(value: Any) -> Any:
        """Scale a float array by the factor. Integer values may be counts or switches, and stay as they are."""
        if not isinstance(value, jax.Array | np.ndarray) or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        where: Any = np.where if isinstance(value, np.ndarray) else jnp.where
        return where(value % 1 == 0, value, value * factor)

    class PerturbedRng:
        """A wrapper of `Rng` that perturbs the positional arguments of every draw."""

        def __init__(self, rng: Rng) -> None:
            self.rng = rng

        def __getattr__(self, method: str) -> Callable[..., jax.Array]:
            return lambda *values, **options: getattr(self.rng, method)(*map(perturb, values), **options)

    def step(state: State, p: Params, t: jax.Array, rng: Any) -> Mapping[str, Any]:
        state = jax.tree.map(perturb, state)
        rng = PerturbedRng(rng)
        return model.step(state, p, t, rng) if model.step else state

    def perturb_all(values: dict[str, ParamValue]) -> dict[str, ParamValue]:
        return {
            name: x if declared_param(model, name).structural or isinstance(x, Forcing) else perturb(np.asarray(x))
            for name, x in values.items()
        }

    axes = tuple(replace(axis, values=perturb_all(axis.values)) for axis in request.design.axes)
    perturbed_model = model if model.is_curve else replace(model, step=step)
    return replace(
        request, model=perturbed_model, params=perturb_all(request.params), design=replace(request.design, axes=axes)
    )


def _evenly_spaced(items: Sequence[int], count: int) -> list[int]:
    """Pick up to `count` evenly spaced items, starting with the first."""
    indices = np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))
    return [items[index] for index in indices]


def _choose_units(plan: Plan, finished: list[int]) -> dict[int, list[int]]:
    """Choose the units to recompute, by part. There are none if even one would take too long."""
    unit_work = plan.work * plan.kind.runs_per_unit
    unit_bytes = plan.readout.run_bytes * plan.kind.runs_held_per_unit
    if unit_work > _MAX_WORK:
        return {}
    units = max(min(_USUAL_WORK // unit_work, PART_BYTES // unit_bytes, _MAX_UNITS), 1)
    parts = _evenly_spaced(finished, min(_MAX_PARTS, units))
    return {part: _evenly_spaced(plan.chunking.flat_range(part), units // len(parts)) for part in parts}


def _read_units(plan: Plan, stored: xr.Dataset, chosen: dict[int, list[int]]) -> Values:
    """Read the stored values of the chosen units."""

    def rows(name: str, part: int) -> np.ndarray:
        span = plan.chunking.flat_range(part)
        values = stored[name].variable[plan.chunking.region(part)].values
        return values.reshape(len(span), -1)[np.subtract(chosen[part], span.start)]

    return {name: np.concatenate([rows(name, part) for part in chosen]) for name in plan.kind.columns}


def _compute_units(plan: Plan, units: np.ndarray, devices: Devices) -> tuple[Values, tuple[str, ...]]:
    """Compute some units, and return their values and the commonest warnings about their runs."""
    with precision_scope(plan.request):
        worker = worker_for(plan, devices.threads[0], threading.Event())
        columns = run_job(plan.kind.job(units), worker.results_for)
    values = {name: column.values.reshape(len(units), -1) for name, column in columns.items()}
    return values, tuple(cause for cause, _ in worker.run_counts.causes.most_common(_MAX_WARNINGS))


def _relative_difference(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return each unit's greatest difference in one variable, relative to the variable's size.

    The size is the unit's greatest magnitude, or the median magnitude over all units if that is larger.
    """
    sizes = np.where(np.isfinite(ours), abs(ours), 0)
    scale = np.maximum(sizes.max(1, keepdims=True), np.median(sizes))
    with np.errstate(all="ignore"):
        differences = np.nan_to_num(abs(ours - theirs) / scale, nan=1, posinf=1)
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return np.where(is_same, 0, differences).max(1)


def _max_relative_differences(ours: Values, theirs: Values) -> np.ndarray:
    """Return each unit's greatest relative difference in any variable."""
    names = [name for name, values in ours.items() if values.size]
    return np.max(
        [_relative_difference(ours[name].astype(float), theirs[name].astype(float)) for name in names], axis=0
    )


def _ignore_summation_order(old: Values, new: Values) -> Values:
    """Return the old values, but with the new one wherever the order of summation could explain the difference."""
    with np.errstate(invalid="ignore"):
        return {
            name: np.where(abs(values - new[name]) <= allowed_difference(old, name), new[name], values)
            if values.dtype.kind == "f"
            else values
            for name, values in old.items()
        }


def spot_check(plan: Plan, stored: xr.Dataset, finished: list[int], devices: Devices, exact: bool) -> SpotCheck:
    """Recompute some units of the `finished` parts, and compare them with the store's.

    `exact` is for a store that was made in the same way as now, whose values must then be identical.
    """
    chosen = _choose_units(plan, finished)
    if not chosen:
        return SpotCheck(0)
    units = np.concatenate(list(chosen.values()))
    new, warnings = _compute_units(plan, units, devices)
    old = _read_units(plan, stored, chosen)
    differences = _max_relative_differences(
        new, _ignore_summation_order(old, new) if has_other_summation_order(stored) else old
    )
    solver_error = _SOLVER_ERROR * plan.request.model.solver.get("rtol", 0)
    tolerance = 0 if exact else max(_TOLERANCE[plan.request.precision], solver_error)
    if exact or (differences <= tolerance).all():
        differing = int((differences > tolerance).sum())
        return SpotCheck(len(units), len(units), differing, refutes=differing > 0, warnings=warnings)
    perturbed_values, _ = _compute_units(make_plan(_perturbed_request(plan)), units, devices)
    rounding = _max_relative_differences(new, perturbed_values)
    is_conclusive = rounding < 0.01
    differing = int((is_conclusive & (differences > 10 * rounding + tolerance)).sum())
    # If rounding changes the course of some runs, it will by chance change others than our perturbation did.
    by_chance = max(0.02 if plan.is_random else 0, 1.5 * (1 - is_conclusive.mean()))
    refutes = bool(differing > by_chance * is_conclusive.sum())
    return SpotCheck(len(units), int(is_conclusive.sum()), differing, refutes, warnings)
