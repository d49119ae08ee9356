"""The observer `equilibria`: its options, results and warnings."""

from collections import Counter
from functools import partial

import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.observers.equilibria import Equilibria, Range, equilibrium_points
from sweep.kernels.runtime.tracing.compared_draws import COMPARED_DRAW
from sweep.numerics.ordering import lexicographic_order
from sweep.numerics.stability import Linearisation, Stability, linear_stability
from sweep.store.variables import Column

from .context import Observer, ObserverContext, RawResults, count_warnings

DIM = "equilibrium"
_STEPWISE = ("equilibrium_basin", "equilibrium_count", "stable_count")
_MAX_RELATIVE_ERROR = 0.1  # for the bound on an equilibrium's error. The error itself is then about 1%.
_MAX_MISSING_BASIN = 0.05  # as a fraction of the starts: about the sampling error of a basin
_E_FOLDINGS_TO_ARRIVE = 10  # a perturbation as large as the box is then well within the 2% that counts as arrival
# The `steps`, each worth five of the solver's own, in which a run of a flow goes once round a focus.
_STEPS_PER_CYCLE = 4


def _read_box(context: ObserverContext) -> tuple[Range, ...]:
    """Read `within`, the range to search for each state variable."""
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
        ranges.append(Range(normalise_key(name), *numbers))
    return tuple(ranges)


def _are_found(raw: RawResults) -> np.ndarray:
    """Which entries along the axes (run, equilibrium) hold an equilibrium, and not padding."""
    return np.arange(raw["jacobians"].shape[1]) < raw["count"][:, None]


def _stability(raw: RawResults, dt: float) -> Stability:
    """The linear stability of each equilibrium, from the Jacobians in the observer's raw results."""
    linearisation = Linearisation(
        is_found=_are_found(raw),
        jacobians=raw["jacobians"],
        errors=raw["jacobian_errors"],
        damping=raw["damping"],
        sizes=np.where(raw["are_absent"], 0, raw["scales"]),
        laws=raw["laws"],
        is_in_the_box=raw["is_in_the_box"],
        is_a_flow=raw["is_a_flow"],
    )
    return linear_stability(linearisation, dt)


def _basins(raw: RawResults, is_stable: np.ndarray) -> np.ndarray:
    """The fraction of starts whose runs end at each equilibrium. Passing near an unstable one does not count."""
    return np.where(is_stable, raw["basins"][..., 0], raw["basins"][..., 1])


def _basins_need_more_steps(raw: RawResults, linear: Stability, steps: int, dt: float) -> np.ndarray:
    """Whether a stable equilibrium may have lost part of its basin, because some runs were still on their way.

    Unfinished runs are taken to be cycling if an equilibrium is unstable with oscillations, unless the return to a
    stable one is too slow for the steps that they had.
    """
    is_stable = linear.growth < 0
    missing = np.minimum(raw["unfinished"], 1 - _basins(raw, is_stable).sum(1))
    has_a_cycle = ((linear.growth >= 0) & np.isfinite(linear.period)).any(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return_time = _E_FOLDINGS_TO_ARRIVE / -linear.growth
        steps_needed = np.where(
            raw["is_a_flow"][:, None], _STEPS_PER_CYCLE * return_time / linear.period, return_time / dt
        )
    is_slow = (is_stable & (steps_needed > steps)).any(1)
    return (missing > _MAX_MISSING_BASIN) & is_stable.any(1) & (is_slow | ~has_a_cycle)


def _diagnose(model: Model, steps: int, raw: RawResults, ok: np.ndarray) -> Counter[str]:
    """Count the runs that each warning about the equilibria applies to."""
    most = raw["jacobians"].shape[1]
    linear = _stability(raw, model.dt)
    is_singular = linear.is_singular.any(1)
    is_imprecise = (_are_found(raw) & (raw["relative_errors"] > _MAX_RELATIVE_ERROR)).any(1)
    if raw["jacobians"].dtype == np.float32:
        advice = "If a change is only very slow, give precision=float64"
    else:
        advice = "If a change is only very slow, give a longer dt"
    causes = {
        "the search for `equilibria` converged from none of its starts. There may be none in the box, as when a "
        "variable only ever adds up; if there should be, give more `starts`": ~raw["has_converged"],
        "an equilibrium lies on a line of them, as when an epidemic can end with any number left, or just at a "
        "bifurcation. It is not counted as stable, and on a line the number found means nothing. Take out of the "
        f"state any variable that only adds up. {advice}": is_singular,
        f"rounding may have moved an equilibrium by over 1%, as it can just at a bifurcation. {advice}": is_imprecise
        & ~is_singular,
        f"there are more equilibria than the {most} kept, and the others are left out. Give a greater `most`": (
            (raw["count"] > most) & ~is_singular
        ),
        "the model is not smooth at an equilibrium, as at a cutoff, so its eigenvalues may not tell its stability": (
            (_are_found(raw) & ~raw["are_smooth"]).any(1)
        ),
        "the model changes with time, and its `equilibria` are those of the model as it is in its last step": (
            raw["changes_with_time"]
        ),
        f"for `equilibria`, {COMPARED_DRAW}": raw["compares_a_draw"],
    }
    if "basins" in raw:
        cause = (
            "some runs for `equilibrium_basin` had reached no equilibrium when their steps ran out, so a basin may be "
            "too small. Give more `steps`, 30 times as many at first. If that changes nothing, those runs cycle"
        )
        causes[cause] = _basins_need_more_steps(raw, linear, steps, model.dt) & ~is_singular
    for key in raw:
        if key.startswith("ramp "):
            name = key.removeprefix("ramp ")
            cause = (
                f"{name} never stops changing, and the `equilibria` are those of the other variables while it has "
                "its starting value. To see how they move with it, make it a parameter"
            )
            causes[cause] = raw[key]
    return count_warnings(causes, ok)


def equilibria(context: ObserverContext) -> Observer:
    """The model's equilibria, their stability and their basins. See docs/why.md#equilibria-and-stability."""
    model = context.model
    if model.is_curve or Dynamics(model).remembers_the_past:
        raise SweepError("`equilibria` is for a model with `step`, `rates` or `transitions`, and no `delays`.")
    has_basins = read.flag(f"{context.key}.basins", context.options.get("basins", True))
    most = context.integer_option("most", 8, 1, 256)
    reducer = Equilibria(
        within=_read_box(context),
        starts=context.integer_option("starts", 64, 4, 2**16),
        most=most,
        has_basins=has_basins,
        steps=max(context.steps, 1),
    )

    def finish(raw: RawResults) -> dict[str, Column]:
        points = equilibrium_points(reducer, raw)
        elements = np.concatenate([values.reshape(*values.shape[:2], -1) for values in points.values()], -1)
        order = lexicographic_order(elements)

        def in_order(values: np.ndarray) -> np.ndarray:
            return values[np.arange(len(values))[:, None], order]

        def by_equilibrium(values: np.ndarray, long_name: str, units: str = "") -> Column:
            return Column(in_order(values), long_name, units, (DIM,))

        growth, period, _ = _stability(raw, model.dt)
        is_stable = growth < 0
        columns = {f"{name}_{DIM}": context.column(name, in_order(x), DIM, (DIM,)) for name, x in points.items()}
        columns["equilibrium_growth"] = by_equilibrium(growth, "growth of a disturbance", f"1/{model.time_unit}")
        columns["equilibrium_period"] = by_equilibrium(period, "period of a disturbance", model.time_unit)
        if has_basins:
            fractions = _basins(raw, is_stable)
            columns["equilibrium_basin"] = by_equilibrium(
                np.where(_are_found(raw), fractions, np.nan), "share of starts"
            )
        columns["equilibrium_count"] = Column(_are_found(raw).sum(1, dtype=np.float32), "equilibria")
        columns["stable_count"] = Column(is_stable.sum(1, dtype=np.float32), "stable equilibria")
        return columns

    return Observer(
        reducer,
        finish,
        {DIM: (DIM, np.arange(most))},
        partial(_diagnose, model, reducer.steps),
        stepwise=_STEPWISE,
        rates=("equilibrium_growth",),
    )
