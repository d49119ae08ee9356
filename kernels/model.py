"""The model contract. A model is written for one run; the engine does the batching."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import types
from .errors import SweepError
from .params import Param, Params
from .types import State

__all__ = ["Model", "Param", "Params", "State", "Transition"]


@dataclass(frozen=True)
class Transition:
    """One kind of birth, death, infection or move, which happens at random times. See docs/transitions_and_delays.md.

    Args:
        rate: `f(state, p, t)`, how often it happens in a unit of time. An array has a rate for each patch or class.
        change: What is added to each variable, as `{"S": -1, "I": 1}`. In a variable of the rate's shape, a number goes
            to the element that fired. For moves, give a function `(state, p, index)` that returns such a dict. The
            index is a number if the rate is a vector, and a tuple if it has more axes.
        count: The name of a new output, which holds how many times it happened in the last step.

    Example:
        >>> import sweep
        >>> death = sweep.Transition(lambda state, p, t: p.d * state["N"], {"N": -1}, count="deaths")
    """

    rate: types.TimedFunction
    change: Mapping[str, Any] | types.Change
    count: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.rate):
            raise SweepError(
                f"A transition's rate is a function, as in lambda state, p, t: p.d * state['N'], and not {self.rate!r}."
            )
        if not (callable(self.change) or isinstance(self.change, Mapping)):
            raise SweepError(
                f"A transition's change is a dict, as in {{'N': -1}}, or a function (state, p, index) that returns "
                f"one, and not {self.change!r}."
            )
        if self.count is not None and not (isinstance(self.count, str) and self.count.isidentifier()):
            raise SweepError(f"A transition's count is a name of letters, digits and _, and not {self.count!r}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A population model, written for one run. See docs/writing_a_model.md.

    It needs `params`, and `init` with `step`, `rates` or `transitions`. A *curve* has `outputs` alone.

    Args:
        params: For each name, a `Param`, or just a default.
        init: `f(p, rng)`, the state at time 0, as a dict.
        step: `f(state, p, t, rng)`, the state after step t, which counts from 1.
        rates: `f(state, p, t)`, each variable's derivative at time t. If there is a `step` too, that follows each `dt`.
        delays: For each name, `f(p)`, a length of time. `rates` is then also given `past`, which has the state as it
            was that long ago.
        history: With `delays`, `f(p, t)`, the state at a time before 0. By default, that of `init`.
        transitions: For each name, a `Transition`. They take the place of `rates`, for individuals that come and go one
            at a time.
        dt: The time in one step.
        solver: For `rates`, such as `{"stiff": True}`; for `transitions`, such as `{"method": "leap"}`. See
            docs/model_details.md#ode-solver.
        coords: For each axis of the model's arrays, its labels.
        dims: For each parameter or variable that is an array, its axes.
        outputs: `f(state, p)`, a dict of what observers see. By default, the state.
        prepare: `f(p)`, work that is done before the steps. The dict that it returns is added to `p`. As `f(p, rng)`,
            it draws once a run.
        stop: `f(state, p, t)`, true when the run has ended. Its state is then held.
        domain: `f(state, p)`, false when the state makes no sense. The run is then flagged.
        events: For each name, `f(state, p, t)`. Each is an observer of the first time that it is true, from 0 on, with
            `NAME_censored`.
        outcomes: For each name, `{label: f(state, p)}`. Each is an observer of the first label that is true at the end.
        measures: For each name, `f(state, p)`. Each is an observer of its value at the end. With `steps=0` it is a
            function of the parameters.
        rules: For each message, `f(p)`, on NumPy arrays. A request that makes one false is refused with the message.
        log_likelihood: `f(before, after, p)`, for fitting. See docs/fit_details.md#likelihoods.
        about: For each variable, its description and unit.
        doc, time_unit: For figures and listings.
        steps, precision: Defaults for requests, as `dt` and `solver` are.

    Example:
        >>> import sweep
        >>> model = sweep.Model(init=lambda p, rng: {"N": 1.0}, params={"r": 2.0},
        ...                     step=lambda state, p, t, rng: {"N": p.r * state["N"]})
        >>> sweep.run(model, steps=3)["N"].values.tolist()
        [1.0, 2.0, 4.0, 8.0]
    """

    params: Mapping[str, Any]
    init: types.Init | None = None
    step: types.Step | None = None
    rates: types.Rates | types.DelayedRates | None = None
    delays: Mapping[str, types.ParamsFunction] = field(default_factory=dict)
    history: types.History | None = None
    transitions: Mapping[str, Transition] = field(default_factory=dict)
    dt: float = 1.0
    solver: types.SolverOptions = field(default_factory=types.SolverOptions)
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    outputs: types.Outputs | None = None
    prepare: types.Prepare | types.RandomPrepare | None = None
    stop: types.TimedFunction | None = None
    domain: types.StateFunction | None = None
    events: Mapping[str, types.TimedFunction] = field(default_factory=dict)
    outcomes: Mapping[str, Mapping[str, types.StateFunction]] = field(default_factory=dict)
    measures: Mapping[str, types.StateFunction] = field(default_factory=dict)
    rules: Mapping[str, types.ParamsFunction] = field(default_factory=dict)
    log_likelihood: types.StepLogLikelihood | None = None
    about: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    doc: str = ""
    time_unit: str = "step"
    steps: int = 100
    precision: types.Precision = "float32"

    def __post_init__(self) -> None:
        self._check_dynamics()
        for name in self.params:
            if not str(name).isidentifier():
                raise SweepError(f"The parameter name {name!r} cannot be read as p.{name}. Use letters, digits and _.")
        params = {name: given if isinstance(given, Param) else Param(given) for name, given in self.params.items()}
        object.__setattr__(self, "params", params)
        if self.is_curve:
            object.__setattr__(self, "steps", 0)
        if self.time_unit in ("step", "model units"):  # time is counted in steps only if each takes a time of 1
            object.__setattr__(self, "time_unit", "step" if np.all(self.dt == 1) else "model units")
        object.__setattr__(self, "coords", {dim: _labels(dim, labels) for dim, labels in self.coords.items()})
        dims = {name: (axes,) if isinstance(axes, str) else tuple(axes) for name, axes in self.dims.items()}
        object.__setattr__(self, "dims", dims)
        for name, param in params.items():
            self.check_shape(name, param.shape)

    def _check_dynamics(self) -> None:
        if not _are_named(self.transitions, lambda transition: isinstance(transition, Transition)):
            raise SweepError("Give `transitions` as a dict, such as {'death': sweep.Transition(rate, {'N': -1})}.")
        if not _are_named(self.delays, callable):
            raise SweepError("Give `delays` as a dict of functions, such as {'laid': lambda p: p.tau}.")
        if self.rates and self.transitions:
            raise SweepError(
                "A model has `rates` or `transitions`, and not both. With transitions, a variable that changes "
                "smoothly can be updated in `step`, after each dt."
            )
        if self.delays and not self.rates:
            raise SweepError("`delays` are for a model with `rates`. With `step`, keep past values in the state.")
        if self.history and not self.delays:
            raise SweepError("`history` is the state before time 0, which only a model with `delays` looks at.")
        if (self.init is None) != self.is_curve or (self.is_curve and self.outputs is None):
            raise SweepError(
                "A model needs `init` with `step`, `rates` or `transitions`; or, if it is a curve, `outputs` alone."
            )

    @property
    def is_curve(self) -> bool:
        return self.step is None and self.rates is None and not self.transitions

    @property
    def _counts(self) -> list[str]:
        """The outputs that count transitions. The engine keeps them in the state."""
        return sorted({transition.count for transition in self.transitions.values() if transition.count})

    def labels(self, name: str, shape: tuple[int, ...]) -> list[Sequence[Any] | None]:
        """For each axis of an array, its labels if it has any."""
        if name not in self.dims:
            return [None] * len(shape)
        return [self.coords.get(dim) for dim in self.dims[name]]

    def check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        labels = self.labels(name, shape)
        are_labelled_right = all(not own or len(own) == size for own, size in zip(labels, shape, strict=False))
        if len(labels) != len(shape) or not are_labelled_right:
            axes = [f"{dim} of {len(own)}" if own else dim for dim, own in zip(self.dims[name], labels, strict=True)]
            raise SweepError(f"{name!r} has the shape {shape}, but `dims` gives it the axes ({', '.join(axes)}).")


def _are_named(given: Any, is_right: Callable[[Any], bool]) -> bool:
    return isinstance(given, Mapping) and all(isinstance(name, str) and is_right(given[name]) for name in given)


def _labels(dim: str, given: Any) -> tuple[Any, ...]:
    labels: tuple[Any, ...] = ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        labels = tuple(np.asarray(list(given)).tolist())
    are_distinct = len({str(label) for label in labels}) == len(labels)
    if not (labels and are_distinct and str(dim).isidentifier()):
        raise SweepError(
            f"coords[{dim!r}] needs a name of letters, digits and _, and a list of labels that all differ."
        )
    return labels
