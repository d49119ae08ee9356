"""Reading the keys that ask a question of each cell: replicates to a precision, and a threshold."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.types import choices_of, keys_of
from sweep.request.types.options import ReplicateTarget, Scale, Threshold

from ..axes.design import Axis

MOST_REPLICATES = 2**40
_LARGEST_SEM = 1e150  # whose square fits in a float64, as does that of its inverse
_OVER_TIME = ("final", "mean", "sd", "min", "max")


@dataclass(frozen=True)
class Target:
    """A standard error, at which a cell has had enough replicates."""

    of: str
    sem: float
    least: int
    most: int


@dataclass(frozen=True)
class Search:
    """For the value of a parameter at which a share or a mean crosses a level."""

    parameter: list[str]  # all take the same value
    between: list[float]
    of: str | list[str]  # a list makes a dimension
    level: float | None
    scale: str
    scan: int  # values in the first, even scan
    resolution: int  # the crossing is found to one part in so many of the range
    is_whole: bool

    @property
    def names(self) -> list[str]:
        return [self.of] if isinstance(self.of, str) else self.of

    def values(self, shares: Any) -> np.ndarray:
        """The parameter, at shares of the way along its range."""
        low, high = self.between
        if self.scale == "log":
            values = low * (high / low) ** shares
        else:
            values = low + (high - low) * shares
        return np.clip(np.round(values) if self.is_whole else values, low, high)

    @property
    def axis(self) -> Axis:
        """The first scan, to be checked as an axis of the grid is."""
        values = np.unique(self.values(np.linspace(0, 1, self.scan)))
        return Axis("threshold", values, dict.fromkeys(self.parameter, values), {"method": "scan"})

    def resolved(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "is_whole"}


def _name(key: str, given: Any) -> str:
    if not isinstance(given, str):
        raise read.refuse(key, given, "give the name of a result, such as extinction, N_final or outcome.coexistence")
    return given


def read_replicates(given: Any) -> tuple[int | None, Target | None]:
    """The most replicates of a cell, and any precision at which it stops sooner."""
    if given is None:
        return None, None
    if not isinstance(given, Mapping):
        return read.integer("replicates", given, 1, MOST_REPLICATES), None
    spec = read.mapping("replicates", given, keys_of(ReplicateTarget))
    if "of" not in spec or "sem" not in spec:
        raise read.refuse("replicates", spec, "give a number, or {of: RESULT, sem: STANDARD_ERROR, most: RUNS}")
    sem = read.number("replicates.sem", spec["sem"])
    if sem <= 0:
        raise read.refuse("replicates.sem", sem, "give a standard error above 0")
    if not 1 / _LARGEST_SEM <= sem <= _LARGEST_SEM:
        raise read.refuse("replicates.sem", sem, "its square is beyond float64, so observe the result in other units")
    most = read.integer("replicates.most", spec.get("most", 100_000), 2, MOST_REPLICATES)
    least = read.integer("replicates.least", spec.get("least", min(100, most)), 2, most)
    return most, Target(_name("replicates.of", spec["of"]), sem, least, most)


def read_search(given: Any, model: Model) -> Search | None:
    if given is None:
        return None
    spec = read.mapping("threshold", given, keys_of(Threshold))
    if not {"parameter", "between", "of"} <= set(spec):
        raise read.refuse("threshold", spec, "give {parameter: NAME, between: [LOW, HIGH], of: RESULT}")
    names = read.sequence("threshold.parameter", spec["parameter"])
    params = [read.scalar_parameter("threshold.parameter", model, name) for name in names]
    if any(param.structural for param in params):
        raise read.refuse("threshold.parameter", spec["parameter"], "it is structural; put it on an axis of the grid")
    for param in params:
        ends = read.parameter_values(
            "threshold.between", param, read.sequence("threshold.between", spec["between"])
        ).tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise read.refuse("threshold.between", spec["between"], "give [low, high], with low below high")
    scale = read.choice("threshold.scale", spec.get("scale", "linear"), choices_of(Scale))
    if scale == "log" and ends[0] <= 0:
        raise read.refuse("threshold.between", ends, "a log scale must start above 0")
    of = list(dict.fromkeys(_name("threshold.of", name) for name in read.sequence("threshold.of", spec["of"])))
    return Search(
        parameter=[normalise_key(name) for name in names],
        between=ends,
        of=spec["of"] if isinstance(spec["of"], str) else of,
        level=read.number("threshold.level", spec["level"]) if "level" in spec else None,
        scale=scale,
        scan=read.integer("threshold.scan", spec.get("scan", 17), 2, 4097),
        resolution=read.integer("threshold.resolution", spec.get("resolution", 4096), 1, 2**50),
        is_whole=any(param.integer for param in params),
    )


def _observer_behind(result: str, own: list[str]) -> tuple[str, str]:
    """The name of the observer that would give a result, such as N_final, and what it would be of."""
    variable = result.partition(".")[0]
    stem, _, suffix = variable.rpartition("_")
    for name in (variable, stem):
        if name in own:
            return name, stem
    return suffix, stem


def with_observers(search: Search, model: Model, observe: list[Any]) -> list[Any]:
    """Add those that `of` names, where they are not listed with options of their own."""
    listed = [next(iter(observer), None) if isinstance(observer, dict) else observer for observer in observe]
    the_models = [*model.events, *model.outcomes, *model.measures]
    named_after_result = [*the_models, "lyapunov", "period"]
    added = list[Any]()
    for result in search.names:
        name, output = _observer_behind(result, named_after_result)
        if name not in (*named_after_result, *_OVER_TIME) or name in listed:
            continue
        is_of_an_element = name in _OVER_TIME and "[" in output
        observer = {name: {"variables": [output]}} if is_of_an_element else name
        if observer not in added:
            added.append(observer)
    if not observe and not added:
        raise SweepError(
            f"threshold.of={search.of!r} is none of the model's events, outcomes or measures "
            f"({', '.join(the_models) or 'it has none'}). Name a result such as N_final, or list its observer in "
            "observe."
        )
    return observe + added
