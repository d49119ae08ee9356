"""The model contract. A model is written for one run; the engine does the batching."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

from .errors import SweepError, unknown

State = dict[str, Any]


class Params:
    """A run's parameters, read as attributes: `p.r`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise unknown("parameter, read by the model:", name, vars(self))


@dataclass(frozen=True)
class Param:
    """A parameter's default and the values it may take.

    `low` and `high` are allowed values themselves; `above` is a lower limit that is not. A `structural` parameter
    changes shapes or equations: the model gets it as a plain Python value and compiles once per value. Parameters
    with `choices`, and true-or-false ones, are always structural.
    """

    default: Any
    _: KW_ONLY
    low: float | None = None
    above: float | None = None
    high: float | None = None
    integer: bool = False
    choices: Sequence[Any] | None = None
    structural: bool = False
    unit: str = ""
    doc: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.default, bool):
            object.__setattr__(self, "choices", (False, True))
        if self.choices is not None:
            object.__setattr__(self, "structural", True)
        elif not isinstance(self.default, Real):
            raise SweepError(
                f"The default {self.default!r} is not a number. For a word, list the options: "
                "Param('a', choices=['a', 'b']). Keep arrays as constants of the model, or build them in `prepare`."
            )
        elif self.structural and isinstance(self.default, int):
            object.__setattr__(self, "integer", True)

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.choices is not None:
            return "one of " + ", ".join(map(str, self.choices))
        limits = {"at least": self.low, "above": self.above, "at most": self.high}
        words = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
        return f"a {'whole' if self.integer else 'finite'} number {words}".strip()


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A population model in discrete time. Only `params` and either `init` and `step`, or `outputs`, are needed.

    params: name -> `Param`, or just a default.
    init(p, rng), step(state, p, t, rng): the state, a dict, at time 0 and at time t = 1..steps.
    outputs(state, p): what observers see; by default, the state. With no `init` and `step`, the model is a curve.
    prepare(p): work done before the loop; the dict it returns is added to `p`.
    stop(state, p, t): true when the run has ended. Its state is then held.
    domain(state, p): false when the state makes no sense. The run is then flagged.
    events: name -> f(state, p, t). Each is an observer: the first time that it is true.
    outcomes: name -> {label: f(state, p)}. Each is an observer: the first label that is true at the end.
    measures: name -> f(state, p). Each is an observer: its value at the end.
    rules: message -> f(p), on NumPy arrays. A request that makes one false is refused with the message.
    log_likelihood(before, after, p): for fitting; of counts with axes (step, series), NaN where missing.
    about: variable -> (description, unit).
    steps, precision: defaults for requests.
    """

    params: Mapping[str, Any]
    init: Callable[..., State] | None = None
    step: Callable[..., State] | None = None
    outputs: Callable[..., State] | None = None
    prepare: Callable[..., State] | None = None
    stop: Callable[..., Any] | None = None
    domain: Callable[..., Any] | None = None
    events: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    outcomes: Mapping[str, Mapping[str, Callable[..., Any]]] = field(default_factory=dict)
    measures: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    rules: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    log_likelihood: Callable[..., Any] | None = None
    about: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    doc: str = ""
    time_unit: str = "step"
    steps: int = 100
    precision: str = "float32"

    def __post_init__(self) -> None:
        if (self.init is None) != (self.step is None) or (self.step is None and self.outputs is None):
            raise SweepError("A model needs both `init` and `step`, or, if it is a curve, `outputs` alone.")
        for name in self.params:
            if not str(name).isidentifier():
                raise SweepError(f"The parameter name {name!r} cannot be read as p.{name}. Use letters, digits and _.")
        params = {name: each if isinstance(each, Param) else Param(each) for name, each in self.params.items()}
        object.__setattr__(self, "params", params)
        if self.step is None:
            object.__setattr__(self, "steps", 0)
