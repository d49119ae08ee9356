"""The observer `growth`: its options, its results, and when they cannot be trusted."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.observers.growth import MAX_CLASSES, SteadyGrowth, VaryingGrowth, is_steady
from sweep.store.variables import Column

from .context import DifferentiableResult, Observer, ObserverContext, RawResults, count_warnings
from .exponents import (
    conserved_total_warning,
    guard_warning,
    has_underflowed,
    limit_warning,
    read_growth_start,
    underflow_warning,
)

RATE = "growth_rate"
_RATE_DESCRIPTION = "log growth rate"
_MIN_LOG_DAMPING = 1e-4  # the log of a step's damping ratio, below which it cannot be told from none
_RTOL_MARGIN = 30  # times rtol: the least fraction of the first eigenvalue at which a solver can find the second
_MAX_TRANSIENT = 0.05  # the fraction of the starting structure that may remain at `start`
_NEGLIGIBLE_VALUE = 1e-8  # of the largest reproductive value: more than crowding in a rare population can explain
_MIN_REFERENCE_VALUE = 1e-30  # of the largest reproductive value


def _read_stage_variables(context: ObserverContext) -> tuple[str, ...]:
    """Read `variable`, the state variables that hold the population's classes. It may be left out if there is one."""
    if "variable" not in context.options:
        candidates = [name for name in context.state if name not in context.model._counts]
        if len(candidates) == 1:
            return tuple(candidates)
        raise SweepError(
            f"{context.key} needs the `variable` that grows, or a list of those that are its stages. The state has: "
            f"{', '.join(candidates) or 'nothing'}."
        )
    names = tuple(dict.fromkeys(context.state_variables("variable")))
    if elements := [name for name in names if name not in context.state]:
        raise read.refuse(f"{context.key}.variable", elements[0], "name whole variables. For elements, use `invasion`")
    return names


def _constant_matrix_warnings(raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about a constant projection matrix, each with a mask of the runs that it applies to."""
    if raw["rate"].dtype == np.float32:
        if_not_equal = "If they are not truly equal, give precision=float64"
    else:
        if_not_equal = "Study each group of classes by itself"
    return {
        "the two leading eigenvalues of `growth` cannot be told apart, as with like patches that are nearly isolated, "
        "or equal stages with no births. The rate is right, but it may have no derivatives, and the stable structure "
        f"and reproductive values may be wrong. {if_not_equal}": raw["is_tied"] & ~raw["has_negatives"],
        "the matrix of `growth` is reducible: some class never leads to some other, as when the oldest do not breed. "
        "The results are those of a population with every class in it, and another may grow more slowly": (
            raw["is_reducible"]
        ),
        "the matrix of `growth` is periodic, as when only the last age breeds. The rate is right, but a population "
        "cycles for ever about the stable structure": (
            ~raw["is_reducible"] & ~raw["has_survivors"] & (abs(raw["rate"] - raw["second_rate"]) < _MIN_LOG_DAMPING)
        ),
        "the matrix of `growth` has negative elements, so the eigenvalue that was found may not be the largest. "
        "`lyapunov` allows for those": raw["has_negatives"],
        "the matrix of `growth` depends on the structure, and no structure was found that it keeps. The structure "
        "may cycle. Observe `invasion`, which follows it from step to step": raw["is_unsettled"],
    }


def _varying_matrix_warnings(reducer: VaryingGrowth, raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about a matrix that differs from step to step, each with a mask of the runs that it applies to."""
    transient = np.exp((raw["second_rate"] - raw["rate"]) * reducer.since)
    is_unsettled = (transient > _MAX_TRANSIENT) & (reducer.classes > 1)
    lacks_precision = has_underflowed(raw, raw["rate"] * (reducer.steps - reducer.since))
    return {
        "by its `start`, `growth` has not forgotten the structure that it began with. Give more steps. If that does "
        "not help, the life cycle is periodic or reducible": is_unsettled & ~lacks_precision,
        underflow_warning(RATE, raw["rate"].dtype): lacks_precision,
        **conserved_total_warning(RATE, raw),
        f"`growth` finds reproductive values for up to {MAX_CLASSES} classes, so these are NaN": (
            np.full(len(transient), reducer.classes > MAX_CLASSES)
        ),
    }


def _growth_warnings(reducer: SteadyGrowth | VaryingGrowth, raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about the growth rate and the structure, each with a mask of the runs that it applies to."""
    of_the_matrix = (
        _constant_matrix_warnings(raw) if isinstance(reducer, SteadyGrowth) else _varying_matrix_warnings(reducer, raw)
    )
    has_a_rate = np.isfinite(raw["rate"])
    return {cause: applies & has_a_rate for cause, applies in of_the_matrix.items()} | {
        f"`{RATE}` is NaN, because the step or its derivative is not finite when the population is rare": (
            np.isnan(raw["rate"])
        ),
        f"`{RATE}` is minus infinity, because a rare population vanishes at once, as it does under a cutoff": (
            raw["rate"] == -np.inf
        ),
        limit_warning(RATE): raw["has_no_limit"],
        guard_warning(RATE): raw["may_be_under_a_guard"],
        "individuals arrive where there are none, and `growth` leaves them out": raw["has_arrivals"],
    }


def is_growth_rate(column: Column) -> bool:
    """Whether a variable that is among an observer's `rates` is that of `growth`, under whatever name."""
    return column.long_name == _RATE_DESCRIPTION


def overflow_warning(name: str) -> str:
    """The warning for a result that is the exponential of a rate, and has overflowed."""
    return (
        f"`{name}` is infinite, because it is a factor over one unit of time, and too great for the precision. Give "
        "the rates in a shorter unit, such as days for years. float32 holds factors up to e^88, and float64 e^709"
    )


def _reference_class(raw: RawResults) -> np.ndarray:
    """The class whose reproductive value is 1. It is the first, unless that is of a sex in surplus, which has none."""
    values = raw["reproductive_value"]
    per_capita, per_class = (
        weights > _NEGLIGIBLE_VALUE * weights.max(1, keepdims=True) for weights in (values, values * raw["stable"])
    )
    return np.where(raw.get("depends_on_structure", False), (per_capita | per_class).argmax(1), 0)


def growth(context: ObserverContext) -> Observer:
    """The growth of a structured population: `growth_rate`, `X_stable`, `X_reproductive_value` and `damping_ratio`.

    With `name`, they are `NAME_rate`, `X_NAME_stable`, `X_NAME_reproductive_value` and `NAME_damping_ratio`. See
    docs/why.md#population-growth-rate.
    """
    model = context.model
    if model._has_noise:
        raise SweepError(
            f"{context.key} needs a step's projection matrix, which is not found under `diffusion` or `common_noise`. "
            "For the growth rate when rare, observe `invasion`, with the population as the invader."
        )
    names = _read_stage_variables(context)
    shapes = [context.state[name] for name in names]
    sizes = [math.prod(shape) for shape in shapes]
    classes = sum(sizes)
    rate_name = f"{context.result_name('growth')}_rate"
    end = context.end  # which is checked even if the matrix is constant
    reducer: SteadyGrowth | VaryingGrowth
    if classes <= MAX_CLASSES and all(context.inspect_start(lambda now: is_steady(now, names))):
        reducer = SteadyGrowth(names, classes)
    else:
        reducer = VaryingGrowth(names, classes, read_growth_start(context), end, until=context.until)

    def by_variable(values: np.ndarray, suffix: str, what: str) -> dict[str, Column]:
        """Split values with the axes (run, class) into a stored variable for each state variable."""
        parts = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        columns = {}
        for name, shape, part in zip(names, shapes, parts, strict=True):
            column = context.column(name, part.reshape(-1, *shape))
            long_name = f"{what} of {name}" if len(names) > 1 else what
            columns[f"{name}_{context.prefix}{suffix}"] = replace(column, long_name=long_name, units="")
        return columns

    def is_damping_lost(raw: RawResults) -> np.ndarray:
        """Whether the second eigenvalue is too small beside the first for the solver's tolerance, in each run."""
        eigenvalue_ratio = np.exp(raw["second_rate"] - raw["rate"])
        return ~raw["is_second_exact"] & (eigenvalue_ratio < _RTOL_MARGIN * model.solver.get("rtol", 0)) & (classes > 1)

    def damping_ratio(raw: RawResults) -> np.ndarray:
        return np.where(is_damping_lost(raw), np.nan, np.exp((raw["rate"] - raw["second_rate"]) / model.dt))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def finish(raw: RawResults) -> dict[str, Column]:
        has_a_rate = np.isfinite(raw["rate"])
        values = raw["reproductive_value"]
        unit = np.take_along_axis(values, _reference_class(raw)[:, None], 1)
        has_values = has_a_rate & (unit[:, 0] > _MIN_REFERENCE_VALUE * values.max(1))
        damping = damping_ratio(raw)
        stable = np.where(has_a_rate[:, None], raw["stable"], np.nan)
        values = np.where(has_values[:, None], values / unit, np.nan)
        return {
            rate_name: Column(raw["rate"] / model.dt, _RATE_DESCRIPTION, f"1/{model.time_unit}"),
            **by_variable(stable, "stable", "stable share"),
            **by_variable(values, "reproductive_value", "reproductive value"),
            f"{context.prefix}damping_ratio": Column(
                np.where(has_a_rate & (classes > 1), damping, np.nan), "damping ratio"
            ),
        }

    def diagnose(raw: RawResults, ok: np.ndarray) -> Counter[str]:
        with np.errstate(all="ignore"):
            causes = _growth_warnings(reducer, raw)
            # Where the step has no second eigenvalue but for rounding, the ratio is truly infinite.
            gap = raw["rate"] - raw["second_rate"]
            has_a_second = np.isfinite(gap) & ((model.step is None) | (gap < -np.log(np.finfo(gap.dtype).eps)))
            causes[overflow_warning("damping_ratio")] = has_a_second & (damping_ratio(raw) == np.inf) & (classes > 1)
            if model.step is None:  # otherwise `dt` is not free to change, and a step may well leave just one class
                lost = "`damping_ratio` is NaN, because the structure settles wholly within one dt. Give a smaller dt"
                causes[lost] = is_damping_lost(raw) & np.isfinite(raw["rate"])
            return count_warnings(causes, ok)

    differentiable = DifferentiableResult(
        "rate", 1 / model.dt, is_closed_form=isinstance(reducer, SteadyGrowth) and not model.solver
    )
    return Observer(reducer, finish, diagnose=diagnose, differentiable={rate_name: differentiable}, rates=(rate_name,))
