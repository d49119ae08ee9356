"""Reading the keys of adaptive sweeps: `replicates` that go on to a standard error, and `threshold`."""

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

from ..axes.design import Axis, Design

MAX_REPLICATES = 2**40
_MAX_SEM = 1e150  # its square fits in a float64, as does that of its inverse
_TIME_REDUCTIONS = ("final", "mean", "sd", "min", "max", "sum")


@dataclass(frozen=True)
class PrecisionTarget:
    """The standard error `sem` of the result `of`, at which a cell stops, with from `least` to `most` replicates."""

    of: str
    sem: float
    least: int
    most: int


@dataclass(frozen=True)
class ThresholdSpec:
    """A search for the value of a parameter at which a probability or a mean crosses a level."""

    parameter: list[str]  # all take the same value
    between: list[float]
    of: str | list[str]  # the result; a list of them makes a dimension
    level: float | None
    scale: str
    scan: int  # values in the first, even scan
    resolution: int  # the crossing is found to within 1 / resolution of the range
    is_integer: bool  # whether a searched parameter takes only integers
    over: tuple[str, ...] = ()  # the dimensions that are pooled

    @property
    def names(self) -> list[str]:
        """The results whose crossings are sought."""
        return [self.of] if isinstance(self.of, str) else self.of

    def values(self, fractions: np.ndarray) -> np.ndarray:
        """The parameter's values at `fractions` of the way along its range, on the search's scale."""
        low, high = self.between
        if self.scale == "log":
            values = low * (high / low) ** fractions
        else:
            values = low + (high - low) * fractions
        return np.clip(np.round(values) if self.is_integer else values, low, high)

    @property
    def axis(self) -> Axis:
        """The values of the first scan as an axis, so that they are checked as those of the grid are."""
        values = np.unique(self.values(np.linspace(0, 1, self.scan)))
        return Axis("threshold", values, dict.fromkeys(self.parameter, values), {"method": "scan"})

    def resolved(self) -> dict[str, Any]:
        """The search as a stored request holds it."""
        always = {key: value for key, value in asdict(self).items() if key not in ("is_integer", "over")}
        return always | {"over": list(self.over)} if self.over else always


def read_result_name(key: str, given: object) -> str:
    """Check that the name of a result is text. Whether the sweep has that result is checked later."""
    if not isinstance(given, str):
        raise read.refuse(key, given, "give the name of a result, such as extinction, N_final or outcome.coexistence")
    return given


def read_over(key: str, given: object, design: Design) -> tuple[str, ...]:
    """Read a list of the design's dimensions, and return them in the design's order."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return ()
    dims = [axis.name for axis in design.axes]
    listed = [name for name in read.sequence(key, given) if name != "replicate"]  # replicates are always pooled
    if listed and not dims:
        raise read.refuse(key, given, "the sweep has no grid or sample, and so no such dimension")
    chosen = {read.choice(f"dimension in {key}:", name, dims) for name in listed}
    return tuple(dim for dim in dims if dim in chosen)


def read_replicates(given: object) -> tuple[int | None, PrecisionTarget | None]:
    """Read `replicates`: the maximum number for a cell, and any standard error at which it stops sooner."""
    if given is None:
        return None, None
    if not isinstance(given, Mapping):
        return read.integer("replicates", given, 1, MAX_REPLICATES), None
    spec = read.mapping("replicates", given, keys_of(ReplicateTarget))
    if "of" not in spec or "sem" not in spec:
        raise read.refuse("replicates", spec, "give a number, or {of: RESULT, sem: STANDARD_ERROR, most: RUNS}")
    sem = read.number("replicates.sem", spec["sem"])
    if sem <= 0:
        raise read.refuse("replicates.sem", sem, "give a standard error above 0")
    if not 1 / _MAX_SEM <= sem <= _MAX_SEM:
        raise read.refuse("replicates.sem", sem, "its square is beyond float64, so observe the result in other units")
    most = read.integer("replicates.most", spec.get("most", 100_000), 2, MAX_REPLICATES)
    least = read.integer("replicates.least", spec.get("least", min(100, most)), 2, most)
    return most, PrecisionTarget(read_result_name("replicates.of", spec["of"]), sem, least, most)


def read_threshold(given: object, model: Model, design: Design) -> ThresholdSpec | None:
    """Read `threshold` into a checked search, with its defaults filled in. None if it is not given."""
    if given is None:
        return None
    spec = read.mapping("threshold", given, keys_of(Threshold))
    if not {"parameter", "between", "of"} <= set(spec):
        raise read.refuse("threshold", spec, "give {parameter: NAME, between: [LOW, HIGH], of: RESULT}")
    names = read.sequence("threshold.parameter", spec["parameter"])
    params = [read.scalar_parameter("threshold.parameter", model, name) for name in names]
    if any(param.structural for param in params):
        raise read.refuse("threshold.parameter", spec["parameter"], "it is structural; put it on an axis of the grid")
    between = read.sequence("threshold.between", spec["between"])
    for param in params:
        ends = read.parameter_values("threshold.between", param, between).tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise read.refuse("threshold.between", spec["between"], "give [low, high], with low below high")
    scale = read.choice("threshold.scale", spec.get("scale", "linear"), choices_of(Scale))
    if scale == "log" and ends[0] <= 0:
        raise read.refuse("threshold.between", ends, "a log scale must start above 0")
    of = list(
        dict.fromkeys(read_result_name("threshold.of", name) for name in read.sequence("threshold.of", spec["of"]))
    )
    return ThresholdSpec(
        parameter=[normalise_key(name) for name in names],
        between=ends,
        of=spec["of"] if isinstance(spec["of"], str) else of,
        level=read.number("threshold.level", spec["level"]) if "level" in spec else None,
        scale=scale,
        scan=read.integer("threshold.scan", spec.get("scan", 17), 2, 4097),
        resolution=read.integer("threshold.resolution", spec.get("resolution", 4096), 1, 2**50),
        is_integer=any(param.integer for param in params),
        over=read_over("threshold.over", spec.get("over"), design),
    )


def _observer_for_result(result: str, named_after_result: list[str]) -> tuple[str, str]:
    """The names of the observer and of the output behind a result: ("final", "N") for N_final."""
    variable = result.partition(".")[0]
    stem, _, suffix = variable.rpartition("_")
    for name in (variable, stem):
        if name in named_after_result:
            return name, stem
    return suffix, stem


def _kind_unless_named(observer: object) -> object:
    """The kind of observer in an entry of `observe`, or None if `name` gives its results other names."""
    if not isinstance(observer, dict):
        return observer
    kind, options = next(iter(observer.items()), (None, None))
    return None if isinstance(options, dict) and options.get("name", kind) != kind else kind


def with_observers_of(
    key: str, results: list[str], model: Model, observe: list[Any], only_those: bool = False
) -> list[Any]:
    """Add to `observe` the observers of the results that a search names, unless they are listed already.

    With `only_those`, an observer that is added leaves out the model's other outputs.
    """
    listed = [_kind_unless_named(observer) for observer in observe]
    declared = model._observers
    # An observer such as `time_to` gives a result of its own name, or of the one in its option `name`.
    given_names = [
        str(options.get("name", kind))
        for observer in observe
        if isinstance(observer, dict)
        for kind, options in observer.items()
        if isinstance(options, dict) and (kind == "time_to" or (kind in declared and "name" in options))
    ]
    named_after_result = [*declared, "lyapunov", "period", *given_names]
    added = list[Any]()
    for result in results:
        name, output = _observer_for_result(result, named_after_result)
        if name not in (*named_after_result, *_TIME_REDUCTIONS) or name in (*listed, *given_names):
            continue
        is_of_one_output = name not in declared and name in _TIME_REDUCTIONS and (only_those or "[" in output)
        observer = {name: {"variables": [output]}} if is_of_one_output else name
        if observer not in added:
            added.append(observer)
    if not observe and not added:
        raise SweepError(
            f"{key}={results[0] if len(results) == 1 else results!r} is none of the model's events, outcomes or "
            f"measures ({', '.join(declared) or 'it has none'}). Name a result such as N_final, or list its observer "
            "in observe."
        )
    return observe + added
