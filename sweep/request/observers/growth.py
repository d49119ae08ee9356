"""The observer `growth`: its options, its results, and when they cannot be trusted."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.observers.growth import MOST_CLASSES, SteadyGrowth, VaryingGrowth, is_steady
from sweep.store.variables import Column

from .context import Context, Observer, Raw, Smooth, count_doubts
from .exponents import (
    first_counted,
    guard_warning,
    has_underflowed,
    limit_warning,
    problem_of_a_total,
    underflow_warning,
)

RATE = "growth_rate"
_NO_DAMPING = 1e-4  # the log of a step's damping ratio, below which it cannot be told from none
_CLEAR_OF_ERROR = 30  # times rtol: the least share of the first eigenvalue at which a solver can find the second
_FORGOTTEN = 0.05  # of the starting structure
_TRACE = 1e-8  # of the largest reproductive value: more than the crowding in a rare population can account for
_NO_VALUE = 1e-30  # of the largest reproductive value


def _read_names(context: Context) -> tuple[str, ...]:
    if "variable" not in context.options:
        own = [name for name in context.state if name not in context.model._counts]
        if len(own) == 1:
            return tuple(own)
        raise SweepError(
            f"{context.key} needs the `variable` that grows, or a list of those that are its stages. The state has: "
            f"{', '.join(own) or 'nothing'}."
        )
    names = tuple(dict.fromkeys(context.state_variables("variable")))
    if elements := [name for name in names if name not in context.state]:
        raise read.refuse(f"{context.key}.variable", elements[0], "name whole variables. For elements, use `invasion`")
    return names


def _of_a_steady_matrix(raw: Raw) -> dict[str, np.ndarray]:
    return {
        "the matrix of `growth` is reducible: some class never leads to some other, as when the oldest do not breed. "
        "The results are those of a population with every class in it, and another may grow more slowly": (
            raw["is_reducible"]
        ),
        "the matrix of `growth` is periodic, as when only the last age breeds. The rate is right, but a population "
        "cycles for ever about the stable structure": (
            ~raw["is_reducible"] & ~raw["has_survivors"] & (abs(raw["rate"] - raw["second_rate"]) < _NO_DAMPING)
        ),
        "the matrix of `growth` has negative elements, so the eigenvalue that was found may not be the largest. "
        "`lyapunov` allows for those": raw["has_negatives"],
        "the matrix of `growth` depends on the structure, and no structure was found that it keeps. The structure "
        "may cycle. Observe `invasion`, which follows it from step to step": raw["is_unsettled"],
    }


def _of_a_varying_matrix(reducer: VaryingGrowth, raw: Raw) -> dict[str, np.ndarray]:
    remembered = np.exp((raw["second_rate"] - raw["rate"]) * reducer.since)
    is_unsettled = (remembered > _FORGOTTEN) & (reducer.classes > 1)
    lacks_precision = has_underflowed(raw, raw["rate"] * (reducer.steps - reducer.since))
    return {
        "by its `start`, `growth` has not forgotten the structure that it began with. Give more steps. If that does "
        "not help, the life cycle is periodic or reducible": is_unsettled & ~lacks_precision,
        underflow_warning(RATE, raw["rate"].dtype): lacks_precision,
        **problem_of_a_total(RATE, raw),
        f"`growth` finds reproductive values for up to {MOST_CLASSES} classes, so these are NaN": (
            np.full(len(remembered), reducer.classes > MOST_CLASSES)
        ),
    }


def _doubts(reducer: SteadyGrowth | VaryingGrowth, raw: Raw) -> dict[str, np.ndarray]:
    own = _of_a_steady_matrix(raw) if isinstance(reducer, SteadyGrowth) else _of_a_varying_matrix(reducer, raw)
    has_a_rate = np.isfinite(raw["rate"])
    return {cause: is_so & has_a_rate for cause, is_so in own.items()} | {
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


def overflow_warning(name: str) -> str:
    """For a result that is the exponential of a rate."""
    return (
        f"`{name}` is infinite, because it is a factor over one unit of time, and too great for the precision. Give "
        "the rates in a shorter unit, such as days for years. float32 holds factors up to e^88, and float64 e^709"
    )


def _class_of_reference(raw: Raw) -> np.ndarray:
    """The class whose reproductive value is 1. It is the first, unless that is of a sex in surplus, which has none."""
    values = raw["reproductive_value"]
    by_head, by_class = (own > _TRACE * own.max(1, keepdims=True) for own in (values, values * raw["stable"]))
    return np.where(raw.get("depends_on_structure", False), (by_head | by_class).argmax(1), 0)


def growth(context: Context) -> Observer:
    """`growth_rate`, `X_stable`, `X_reproductive_value` and `damping_ratio`. See docs/why.md#population-growth-rate."""
    model = context.model
    names = _read_names(context)
    shapes = [context.state[name] for name in names]
    sizes = [math.prod(shape) for shape in shapes]
    classes = sum(sizes)
    reducer: SteadyGrowth | VaryingGrowth
    if classes <= MOST_CLASSES and all(context.ask(lambda now: is_steady(now, names))):
        reducer = SteadyGrowth(names, classes)
    else:
        reducer = VaryingGrowth(names, classes, first_counted(context), context.steps)

    def by_variable(values: np.ndarray, suffix: str, what: str) -> dict[str, Column]:
        parts = np.split(values, np.cumsum(sizes)[:-1], axis=1)
        columns = {}
        for name, shape, part in zip(names, shapes, parts, strict=True):
            column = context.column(name, part.reshape(-1, *shape))
            long_name = f"{what} of {name}" if len(names) > 1 else what
            columns[f"{name}_{suffix}"] = replace(column, long_name=long_name, units="")
        return columns

    def is_damping_lost(raw: Raw) -> np.ndarray:
        share = np.exp(raw["second_rate"] - raw["rate"])
        return ~raw["is_second_exact"] & (share < _CLEAR_OF_ERROR * model.solver.get("rtol", 0)) & (classes > 1)

    def damping_ratio(raw: Raw) -> np.ndarray:
        return np.where(is_damping_lost(raw), np.nan, np.exp((raw["rate"] - raw["second_rate"]) / model.dt))

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def finish(raw: Raw) -> dict[str, Column]:
        has_a_rate = np.isfinite(raw["rate"])
        values = raw["reproductive_value"]
        unit = np.take_along_axis(values, _class_of_reference(raw)[:, None], 1)
        has_values = has_a_rate & (unit[:, 0] > _NO_VALUE * values.max(1))
        damping = damping_ratio(raw)
        stable = np.where(has_a_rate[:, None], raw["stable"], np.nan)
        values = np.where(has_values[:, None], values / unit, np.nan)
        return {
            RATE: Column(raw["rate"] / model.dt, "log growth rate", f"1/{model.time_unit}"),
            **by_variable(stable, "stable", "stable share"),
            **by_variable(values, "reproductive_value", "reproductive value"),
            "damping_ratio": Column(np.where(has_a_rate & (classes > 1), damping, np.nan), "damping ratio"),
        }

    def doubts(raw: Raw, ok: np.ndarray) -> Counter[str]:
        with np.errstate(all="ignore"):
            causes = _doubts(reducer, raw)
            # Where the step has no second eigenvalue but for rounding, the ratio is truly infinite.
            gap = raw["rate"] - raw["second_rate"]
            has_a_second = np.isfinite(gap) & ((model.step is None) | (gap < -np.log(np.finfo(gap.dtype).eps)))
            causes[overflow_warning("damping_ratio")] = has_a_second & (damping_ratio(raw) == np.inf) & (classes > 1)
            if model.step is None:  # otherwise `dt` is not free to change, and a step may well leave just one class
                lost = "`damping_ratio` is NaN, because the structure settles wholly within one dt. Give a smaller dt"
                causes[lost] = is_damping_lost(raw) & np.isfinite(raw["rate"])
            return count_doubts(causes, ok)

    smooth = Smooth("rate", 1 / model.dt, is_by_formula=isinstance(reducer, SteadyGrowth) and not model.solver)
    return Observer(reducer, finish, doubts=doubts, smooth={RATE: smooth}, rates=(RATE,))
