"""The observer `equilibria`: its options, and the stability of what the device has found."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.observers.equilibria import Equilibria, Range, points_of
from sweep.store.variables import Column

from .context import Context, Observer, Raw, count_doubts

OPTIONS = ("within", "starts", "most", "basins")
DIM = "equilibrium"
_STEPWISE = ("equilibrium_basin", "equilibrium_count", "stable_count")
_ROUNDING = 64  # units in the last place of the Jacobian, within which an eigenvalue cannot be told from neutral
_ORDERING_DIGITS = 4  # of a side of the box. Equilibria that agree so far are ordered by their next variable.


class Stability(NamedTuple):
    """Each has the axes (run, equilibrium)."""

    growth: np.ndarray
    period: np.ndarray


def _read_box(context: Context) -> tuple[Range, ...]:
    key = f"{context.key}.within"
    given = read.mapping(key, context.options.get("within"))
    if not given:
        example = next(iter(context.state), "N")
        raise SweepError(f"{context.key} needs a box to search, such as {{within: {{{example}: [0, 100]}}}}.")
    ranges = []
    for name, ends in given.items():
        locate(context.model, name, context.state, f"state variable in {key}:")
        numbers = [read.number(f"{key}.{name}", end) for end in read.sequence(f"{key}.{name}", ends)]
        if len(numbers) != 2 or numbers[0] >= numbers[1]:
            raise read.refuse(f"{key}.{name}", ends, "give a low end and a higher one, such as [0, 100]")
        ranges.append(Range(tidy(name), *numbers))
    return tuple(ranges)


def _are_found(raw: Raw) -> np.ndarray:
    return np.arange(raw["jacobians"].shape[1]) < raw["count"][:, None]


def _usable_jacobians(model: Model, raw: Raw) -> tuple[np.ndarray, np.ndarray]:
    """Which equilibria have one, and those in a list, with each element in sides of the box."""
    widths = np.where(raw["widths"] > 0, raw["widths"], 1)[:, None].astype(float)
    jacobians = raw["jacobians"] * widths[..., None, :] / widths[..., None]
    is_usable = _are_found(raw) & np.isfinite(jacobians).all((-2, -1))
    # An element that was left out of the box, and that nothing moves, is a constant here, as a trait with no genetic
    # variance is. It is given an eigenvalue that cannot lead.
    is_constant = ~raw["is_in_the_box"][:, None] & (jacobians == 0).all(-1)
    jacobians = jacobians[is_usable]
    rest = 1.0 if model.step else abs(jacobians).sum(-1).max(-1)[:, None, None]
    return is_usable, jacobians - rest * is_constant[is_usable][..., None] * np.eye(jacobians.shape[-1])


def _stability(model: Model, raw: Raw) -> Stability:
    """By the leading eigenvalue. The Jacobian is that of the rates of a flow, or else of the change over a step."""
    is_usable, jacobians = _usable_jacobians(model, raw)
    eigenvalues = np.linalg.eigvals(jacobians).astype(complex)
    noise = _ROUNDING * np.finfo(raw["jacobians"].dtype).eps * abs(jacobians).max((-2, -1))
    if model.step is None:
        growths = eigenvalues.real
        turnings = abs(eigenvalues.imag)
    else:
        growths = np.log(abs(1 + eigenvalues)) / model.dt
        turnings = abs(np.angle(1 + eigenvalues)) / model.dt
        noise /= model.dt
    leading = np.arange(len(growths)), growths.argmax(1)

    growth, period = np.full((2, *is_usable.shape), np.nan, raw["jacobians"].dtype)
    growth[is_usable] = np.where(abs(growths[leading]) > noise, growths[leading], 0)
    period[is_usable] = np.where(turnings[leading] > 0, 2 * np.pi / turnings[leading], np.nan)
    return Stability(growth, period)


def _rising_order(points: dict[str, np.ndarray], widths: np.ndarray) -> np.ndarray:
    """For each run, by the first variable and then by the next. The padding comes last."""
    elements = np.concatenate([values.reshape(*values.shape[:2], -1) for values in points.values()], -1)
    rounded = np.round(elements / widths[:, None], _ORDERING_DIGITS)
    keys = np.concatenate([rounded, elements], -1)
    return np.lexsort(np.moveaxis(keys, -1, 0)[::-1])


def _is_singular(model: Model, raw: Raw) -> np.ndarray:
    """Whether a Jacobian's rows are as good as dependent, whatever their sizes."""
    is_usable, rows = _usable_jacobians(model, raw)
    rows /= np.maximum(abs(rows).max(-1, keepdims=True), np.finfo(float).tiny)
    is_singular = np.zeros_like(is_usable)
    tolerance = _ROUNDING * np.finfo(raw["jacobians"].dtype).eps
    # A determinant is quick, but many moderate singular values can make it small too.
    is_suspect = abs(np.linalg.det(rows)) < tolerance * rows.shape[-1] ** rows.shape[-1]
    is_suspect[is_suspect] = np.linalg.svd(rows[is_suspect], compute_uv=False)[:, -1] < tolerance
    is_singular[is_usable] = is_suspect
    return is_singular


def _doubts(model: Model, raw: Raw, ok: np.ndarray) -> Counter[str]:
    most = raw["jacobians"].shape[1]
    is_singular = _is_singular(model, raw).any(1)
    causes = {
        "the search for `equilibria` converged from none of its starts. There may be none in the box, as when a "
        "variable only ever adds up; if there should be, give more `starts`": ~raw["has_converged"],
        "an equilibrium lies on a line of them, as when a total is conserved, or just at a bifurcation. It is not "
        "counted as stable, and on a line the number found means nothing. Take a conserved variable out of the "
        "state": is_singular,
        f"there are more equilibria than the {most} kept, and the others are left out. Give a greater `most`": (
            (raw["count"] > most) & ~is_singular
        ),
        "the model is not smooth at an equilibrium, as at a cutoff, so its eigenvalues may not tell its stability": (
            (_are_found(raw) & ~raw["are_smooth"]).any(1)
        ),
        "the model changes with time, and its `equilibria` are those of the model as it is in its last step": (
            raw["changes_with_time"]
        ),
    }
    return count_doubts(causes, ok)


def equilibria(context: Context) -> Observer:
    """Where the model can rest, how stably, and from which starts. See docs/why.md#where-can-it-rest.

    Args:
        within: The box to search, as `{variable: [low, high]}`, for variables, arrays or elements. One that is left out
            has no limits, and its starting value is the first guess. So name every species that starts at 0.
        starts: Of Newton's method, and of the runs for basins. By default 64.
        most: How many equilibria are kept. By default 8.
        basins: False leaves them out. They take most of the time.
    """
    model = context.model
    if model.is_curve or Dynamics(model).remembers_the_past:
        raise SweepError("`equilibria` is for a model with `step`, `rates` or `transitions`, and no `delays`.")
    has_basins = read.flag(f"{context.key}.basins", context.options.get("basins", True))
    most = context.whole("most", 8, 1, 256)
    reducer = Equilibria(
        within=_read_box(context),
        starts=context.whole("starts", 64, 4, 2**16),
        most=most,
        has_basins=has_basins,
        steps=max(context.steps, 1),
    )

    def finish(raw: Raw) -> dict[str, Column]:
        points = points_of(reducer, raw)
        order = _rising_order(points, raw["widths"])

        def in_order(values: np.ndarray) -> np.ndarray:
            return values[np.arange(len(values))[:, None], order]

        def by_equilibrium(values: np.ndarray, long_name: str, units: str = "") -> Column:
            return Column(in_order(values), long_name, units, (DIM,))

        growth, period = _stability(model, raw)
        is_stable = growth < 0
        columns = {f"{name}_{DIM}": context.column(name, in_order(x), DIM, (DIM,)) for name, x in points.items()}
        columns["equilibrium_growth"] = by_equilibrium(growth, "growth of a disturbance", f"1/{model.time_unit}")
        columns["equilibrium_period"] = by_equilibrium(period, "period of a disturbance", model.time_unit)
        if has_basins:
            shares = np.where(is_stable, raw["basins"][..., 0], raw["basins"][..., 1])
            columns["equilibrium_basin"] = by_equilibrium(np.where(_are_found(raw), shares, np.nan), "share of starts")
        columns["equilibrium_count"] = Column(_are_found(raw).sum(1, dtype=np.float32), "equilibria")
        columns["stable_count"] = Column(is_stable.sum(1, dtype=np.float32), "stable equilibria")
        return columns

    return Observer(
        reducer,
        finish,
        {DIM: (DIM, np.arange(most))},
        partial(_doubts, model),
        stepwise=_STEPWISE,
        rates=("equilibrium_growth",),
    )
