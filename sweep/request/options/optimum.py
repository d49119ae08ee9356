"""Reading `optimum`: the parameters to choose, the objective, and the constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweep import values as read
from sweep.kernels.elements import ElementRef, locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.types import keys_of
from sweep.numerics.search_box import SearchBox
from sweep.request.types.options import Constraint, Optimum

from ..axes.design import Axis, Design
from .adaptive import read_over, read_result_name

MAX_PARAMETERS = 32
MAX_SCAN = 2**16
_CHECKED_POINTS = 512  # of the box, at which the model's rules and delays are checked
_GOALS = {"maximise": "maximise", "maximize": "maximise", "minimise": "minimise", "minimize": "minimise"}


class SearchRange(NamedTuple):
    """The values that one parameter may take."""

    low: float
    high: float
    is_log: bool
    is_integer: bool

    def resolved(self) -> object:
        """The range as a stored request holds it."""
        ends = [self.low, self.high]
        return {"log": ends} if self.is_log else ends


class Limit(NamedTuple):
    """One side of a constraint: the mean or probability of `result` must be `side` ("below" or "above") `level`."""

    result: str
    side: str
    level: float


@dataclass(frozen=True)
class OptimumSpec:
    """A search for the parameter values that make a probability or a mean greatest or least."""

    ranges: dict[str, SearchRange]
    goal: str  # "maximise" or "minimise"
    objective: str
    limits: tuple[Limit, ...]
    over: tuple[str, ...]  # the dimensions that are pooled
    scan: int | None  # points in the first, even scan; None to choose by the cost of one
    resolution: int

    @property
    def constrained(self) -> list[str]:
        """The results that have a constraint."""
        return list(dict.fromkeys(limit.result for limit in self.limits))

    @property
    def names(self) -> list[str]:
        """The objective, and then the constrained results."""
        return [self.objective, *self.constrained]

    @cached_property
    def box(self) -> SearchBox:
        low, high, is_log, is_integer = zip(*self.ranges.values(), strict=True)
        return SearchBox(np.array(low, float), np.array(high, float), np.array(is_log), np.array(is_integer))

    @property
    def axis(self) -> Axis:
        """Points from all over the ranges as an axis, so that they are checked as the values of the grid are."""
        points = self.box.values(self.box.spread_points(_CHECKED_POINTS))
        points = np.concatenate([points, [self.box.low, self.box.high]])
        values = {
            name: column.astype(int) if span.is_integer else column
            for (name, span), column in zip(self.ranges.items(), points.T, strict=True)
        }
        return Axis("optimum", np.arange(len(points)), values, {"method": "scan"})

    def resolved(self) -> dict[str, Any]:
        """The search as a stored request holds it."""
        subject_to: dict[str, dict[str, float]] = {}
        for result, side, level in self.limits:
            subject_to.setdefault(result, {})[side] = level
        optional = {"subject_to": subject_to, "over": list(self.over), "scan": self.scan}
        return {
            "parameters": {name: span.resolved() for name, span in self.ranges.items()},
            self.goal: self.objective,
            "resolution": self.resolution,
            **{key: value for key, value in optional.items() if value},
        }


def _read_range(model: Model, name: str, given: object) -> SearchRange:
    """Read one parameter's range: `[low, high]`, or `{log: [low, high]}`."""
    key = f"optimum.parameters.{name}"
    param = read.scalar_parameter("optimum.parameters", model, name)
    if param.structural or param.choices is not None:
        fix = "it is structural, or a choice; put it on an axis of the grid, and compare the optima along that"
        raise read.refuse("optimum.parameters", name, fix)
    is_log = isinstance(given, Mapping)
    listed = read.mapping(key, given, ("log",)).get("log") if is_log else given
    ends = read.parameter_values(key, param, read.sequence(key, listed)).tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise read.refuse(key, given, "give [low, high], with low below high. A fixed value goes in params")
    if is_log and ends[0] <= 0:
        raise read.refuse(key, given, "a log scale must start above 0")
    if not np.isfinite(ends[1] - ends[0]):
        raise read.refuse(key, given, "the range is too wide for float64")
    return SearchRange(ends[0], ends[1], is_log, param.integer)


def _read_ranges(given: object, model: Model) -> dict[str, SearchRange]:
    """Read `optimum.parameters`."""
    listed = read.mapping("optimum.parameters", given)
    if not 0 < len(listed) <= MAX_PARAMETERS:
        raise read.refuse("optimum.parameters", given, f"give from 1 to {MAX_PARAMETERS}, as {{NAME: [LOW, HIGH]}}")
    ranges = {}
    elements = dict[ElementRef, str]()
    for name, span in listed.items():
        ranges[normalise_key(name)] = _read_range(model, name, span)
        earlier = elements.setdefault(locate_param(model, name), name)
        if earlier != name:
            raise SweepError(f"{earlier} and {name} in optimum.parameters are the same element. Give it once.")
    return ranges


def _read_limits(given: object) -> tuple[Limit, ...]:
    """Read `optimum.subject_to` into one limit for each side of each constraint."""
    limits = []
    for result, sides in read.mapping("optimum.subject_to", given).items():
        key = f"optimum.subject_to.{result}"
        if not isinstance(sides, Mapping) or not read.mapping(key, sides, keys_of(Constraint)):
            raise read.refuse(key, sides, "give {below: LEVEL}, {above: LEVEL}, or both")
        levels = {side: read.number(f"{key}.{side}", level) for side, level in read.mapping(key, sides).items()}
        if levels.get("above", -np.inf) >= levels.get("below", np.inf):
            raise read.refuse(key, sides, "nothing lies between those levels; `above` must be less than `below`")
        limits += [Limit(result, side, level) for side, level in sorted(levels.items())]
    return tuple(limits)


def read_optimum(given: object, model: Model, design: Design) -> OptimumSpec | None:
    """Read `optimum` into a checked search. None if it is not given."""
    if given is None:
        return None
    spec = read.mapping("optimum", given, keys_of(Optimum))
    goals = [key for key in spec if key in _GOALS]
    if "parameters" not in spec or len(goals) != 1:
        fix = "give {parameters: {NAME: [LOW, HIGH]}}, and one of `maximise` and `minimise` with a result's name"
        raise read.refuse("optimum", spec, fix)
    (goal,) = goals
    if isinstance(spec[goal], list | tuple):
        fix = "an optimum has one objective. Put the others in `subject_to`, or see their trade-off with sweep.decide"
        raise read.refuse(f"optimum.{goal}", spec[goal], fix)
    return OptimumSpec(
        ranges=_read_ranges(spec["parameters"], model),
        goal=_GOALS[goal],
        objective=read_result_name(f"optimum.{goal}", spec[goal]),
        limits=_read_limits(spec.get("subject_to")),
        over=read_over("optimum.over", spec.get("over"), design),
        scan=read.integer("optimum.scan", spec["scan"], 8, MAX_SCAN) if "scan" in spec else None,
        resolution=read.integer("optimum.resolution", spec.get("resolution", 4096), 8, 2**40),
    )
