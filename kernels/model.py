"""The model contract. A model is written for one run; the engine does the batching."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import types
from .errors import SweepError, unknown
from .params import Param, Params
from .types import State

__all__ = ["Model", "Param", "Params", "State", "Transition"]


@dataclass(frozen=True)
class Transition:
    """One kind of birth, death, infection or move, which happens at random times. See docs/transitions_and_delays.md.

    Args:
        rate: `f(state, p, t)`, the expected number of such transitions in a unit of time, in the whole population and
            not per head. Return an array to give each patch or class its own rate.
        change: What one transition adds to each variable, such as `{"S": -1, "I": 1}`. If a variable has the same shape
            as the rate, the number is added to the patch or class in which the transition happened. For moves between
            patches, give a function `f(state, p, index)` that returns such a dict. `index` says where the transition
            happened: it is a number if the rate is a vector, and a tuple if the rate has more axes.
        count: The name of a new output, which holds how many times the transition happened in the latest step.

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

    A model needs `params`, and `init` with `step`, `rates` or `transitions`. A *curve*, which has no dynamics, needs
    only `params` and `outputs`. In the functions below, `state` is a dict of the variables, `p` has the parameters as
    attributes, and `rng` makes random draws.

    Args:
        params: The parameters, as a dict from each name to a `Param` or just a default value.
        init: `f(p, rng)`, which returns the state at time 0 as a dict of variables.
        step: `f(state, p, t, rng)`, which returns the state after step t of a model in discrete time. The first step
            has t = 1.
        rates: `f(state, p, t)`, which returns each variable's rate of change at time t, for differential equations. If
            the model has a `step` too, that is applied at the end of each interval `dt`.
        diffusion: `f(state, p, t)`, which makes `rates` the drift of stochastic differential equations. It returns
            what multiplies a separate Wiener process for each element. See docs/noise.md.
        common_noise: Noise that variables or patches share, as a dict from each name to `f(state, p, t)`. Each is one
            Wiener process, which acts on all that its function returns.
        delays: The time lags of delay differential equations, as a dict from each name to `f(p)`, the length of the
            lag. `rates` then takes a fourth argument, `past`, and `past[name]` is the state that long ago.
        history: `f(p, t)`, which returns the state at a time t before 0, for a model with `delays`. By default, the
            state before 0 is the one that `init` returns.
        transitions: Random births, deaths and moves of individuals in continuous time, as a dict from each name to a
            `Transition`. A model has these or `rates`, and not both.
        dt: The length of one step, in the model's unit of time.
        solver: Options for solving `rates`, such as `{"stiff": True}`, or for simulating `transitions`, such as
            `{"method": "leap"}`. A request can override them. See docs/model_details.md#ode-solver.
        coords: The labels along each axis of the model's arrays, such as `{"stage": ["egg", "larva", "adult"]}`.
        dims: The names of the axes of each parameter or variable that is an array, such as `{"N": ["stage"]}`.
        outputs: `f(state, p)`, which returns a dict of the values that observers see. By default, they see the state.
        prepare: `f(p)`, which computes values from the parameters before the steps, such as a projection matrix. The
            dict that it returns is added to `p`. Written as `f(p, rng)`, it can make random draws, once for each run.
        stop: `f(state, p, t)`, which returns true when the run should end, as at extinction. The state is then held
            unchanged for the remaining steps.
        domain: `f(state, p)`, which returns false when the state makes no sense, as with a negative population. The
            run is then flagged, and its results are NaN.
        events: Conditions to time, as a dict from each name to `f(state, p, t)`. Each name becomes an observer of the
            first time, from 0 on, at which the condition is true. `NAME_censored` marks the runs in which it never was.
        outcomes: Ways to classify how a run ended, as a dict from each name to `{label: f(state, p)}`. Each name
            becomes an observer of the first label whose function is true at the end of the run.
        measures: Values to compute at the end of a run, as a dict from each name to `f(state, p)`. Each name becomes an
            observer. With `steps=0`, a measure is a function of the parameters.
        statistics: Values to compute from a whole run, as a dict from each name to `f(run)` or `f(run, p)`, which
            returns a number or an array. `run` has each output with time as its first axis, and `run["time"]`. Each
            name becomes an observer. See docs/statistics.md.
        rules: Conditions that the parameters must meet, as a dict from an error message to `f(p)`, which is given NumPy
            arrays. A request whose parameters make a condition false is refused with its message.
        log_likelihood: `f(before, after, p)`, which returns the log probability of one census given the one before, for
            fitting the model to data. See docs/fit_details.md#likelihoods.
        about: The description and unit of each variable, such as `{"N": ("adults", "individuals")}`.
        doc: A description of the model, for figures and listings.
        time_unit: The name of the model's unit of time, such as `"year"`, for figures and listings.
        steps: The number of steps in a run, unless a request gives its own.
        precision: The floating-point type, `"float32"` or `"float64"`, unless a request gives its own.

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
    diffusion: types.Rates | None = None
    common_noise: Mapping[str, types.Rates] = field(default_factory=dict)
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
    statistics: Mapping[str, types.Statistic | types.StatisticWithParams] = field(default_factory=dict)
    rules: Mapping[str, types.ParamsFunction] = field(default_factory=dict)
    log_likelihood: types.StepLogLikelihood | None = None
    about: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    doc: str = ""
    time_unit: str = "step"
    steps: int = 100
    precision: types.Precision = "float32"

    def __post_init__(self) -> None:
        """Check the model, and put `params`, `coords`, `dims`, `time_unit` and a curve's `steps` in standard form."""
        self._check_dynamics()
        self._check_statistics()
        for name in self.params:
            if not str(name).isidentifier():
                raise SweepError(f"The parameter name {name!r} cannot be read as p.{name}. Use letters, digits and _.")
        params = {name: given if isinstance(given, Param) else Param(given) for name, given in self.params.items()}
        object.__setattr__(self, "params", params)
        if self.is_curve:
            object.__setattr__(self, "steps", 0)
        if self.time_unit in ("step", "model units"):  # time is counted in steps only if each takes a time of 1
            object.__setattr__(self, "time_unit", "step" if np.all(self.dt == 1) else "model units")
        object.__setattr__(self, "coords", {dim: _checked_labels(dim, labels) for dim, labels in self.coords.items()})
        dims = {name: (axes,) if isinstance(axes, str) else tuple(axes) for name, axes in self.dims.items()}
        object.__setattr__(self, "dims", dims)
        for name, param in params.items():
            self.check_shape(name, param.shape)

    def replace(self, **changes: Any) -> "Model":
        """Return a copy of the model with some of its arguments changed.

        An argument is replaced whole. To add to a dict, join the two, as in `events={**model.events, "low": low}`.

        Example:
            >>> import sweep
            >>> model = sweep.Model(init=lambda p, rng: {"N": 1.0}, params={"r": 2.0},
            ...                     step=lambda state, p, t, rng: {"N": p.r * state["N"]})
            >>> sweep.run(model.replace(steps=2, params={"r": 3.0}))["N"].values.tolist()
            [1.0, 3.0, 9.0]
        """
        arguments = [argument.name for argument in dataclasses.fields(self)]
        for name in changes:
            if name not in arguments:
                raise unknown("argument of a model:", name, arguments)
        return dataclasses.replace(self, **changes)

    def _check_dynamics(self) -> None:
        """Raise a `SweepError` unless the model's functions make up one valid kind of dynamics."""
        if not _is_dict_of(self.transitions, lambda transition: isinstance(transition, Transition)):
            raise SweepError("Give `transitions` as a dict, such as {'death': sweep.Transition(rate, {'N': -1})}.")
        if not _is_dict_of(self.delays, callable):
            raise SweepError("Give `delays` as a dict of functions, such as {'laid': lambda p: p.tau}.")
        self._check_noise()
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

    def _check_noise(self) -> None:
        """Raise a `SweepError` unless any noise in continuous time is given as such, with dynamics that can have it."""
        if not (self.diffusion is None or callable(self.diffusion)):
            raise SweepError("Give `diffusion` as a function, such as lambda state, p, t: {'N': p.sigma * state['N']}.")
        if not _is_dict_of(self.common_noise, callable):
            raise SweepError(
                "Give `common_noise` as a dict of functions, such as "
                "{'weather': lambda state, p, t: {'N': p.sigma * state['N']}}."
            )
        if any(map(_needs_rng, (self.rates, self.diffusion, *self.common_noise.values()))):
            raise SweepError(
                "`rates`, `diffusion` and `common_noise` take (state, p, t), and no `rng`: a draw at each of a "
                "solver's steps would depend on their length. For noise in continuous time, return its size from "
                "`diffusion` or `common_noise`. See docs/noise.md."
            )
        if self._has_noise and self.transitions:
            raise SweepError(
                "`transitions` cannot have `diffusion` or `common_noise`, since their rates must be known between "
                "events. Let `step` draw the environment after each dt, or write the model as `rates` with noise."
            )
        if self._has_noise and not self.rates:
            raise SweepError(
                "`diffusion` and `common_noise` need `rates`, which is the drift. If there is none, give 0."
            )
        if self._has_noise and self.delays:
            raise SweepError(
                "`delays` cannot have `diffusion` or `common_noise`, since the past is kept as a smooth curve. Write "
                "the delay as a chain of stages, or let `step` add noise after each dt."
            )

    @property
    def _has_noise(self) -> bool:
        """Whether the model's `rates` are the drift of stochastic differential equations."""
        return bool(self.diffusion or self.common_noise)

    def _check_statistics(self) -> None:
        """Raise a `SweepError` unless each statistic is a function, with a name that is free for its observer."""
        if not _is_dict_of(self.statistics, callable):
            raise SweepError("Give `statistics` as a dict of functions, such as {'peak': lambda run: run['N'].max()}.")
        for name in self.statistics:
            if not name.isidentifier():
                raise SweepError(f"A statistic needs a name of letters, digits and _, and not {name!r}.")
            if self._observers.count(name) > 1:
                raise SweepError(f"The statistic {name!r} has the name of an event, outcome or measure. Rename one.")

    @property
    def is_curve(self) -> bool:
        """Whether the model has no dynamics, so that its outputs are a function of the parameters alone."""
        return self.step is None and self.rates is None and not self.transitions

    @property
    def _counts(self) -> list[str]:
        """The names of the outputs that count transitions. The engine keeps them in the state."""
        return sorted({transition.count for transition in self.transitions.values() if transition.count})

    @property
    def _observers(self) -> list[str]:
        """The names of the model's own observers, which take precedence over built-in ones of the same name."""
        return [*self.events, *self.outcomes, *self.measures, *self.statistics]

    def labels(self, name: str, shape: tuple[int, ...]) -> list[Sequence[object] | None]:
        """The labels along each axis of the named array, with None for an axis that has none."""
        if name not in self.dims:
            return [None] * len(shape)
        return [self.coords.get(dim) for dim in self.dims[name]]

    def check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Raise a `SweepError` if the named array's shape disagrees with `dims` and `coords`."""
        labels = self.labels(name, shape)
        are_labelled_right = all(not names or len(names) == size for names, size in zip(labels, shape, strict=False))
        if len(labels) != len(shape) or not are_labelled_right:
            axes = [
                f"{dim} of {len(names)}" if names else dim for dim, names in zip(self.dims[name], labels, strict=True)
            ]
            raise SweepError(f"{name!r} has the shape {shape}, but `dims` gives it the axes ({', '.join(axes)}).")


def _needs_rng(function: Callable[..., object] | None) -> bool:
    """Whether a function has an argument called `rng`, with no default."""
    try:
        argument = inspect.signature(function).parameters.get("rng") if function else None
    except (TypeError, ValueError):  # it has no signature
        return False
    return argument is not None and argument.default is argument.empty


def _is_dict_of(given: object, is_valid: Callable[[object], bool]) -> bool:
    """Whether `given` is a mapping from strings to values that all pass the test."""
    return isinstance(given, Mapping) and all(isinstance(name, str) and is_valid(given[name]) for name in given)


def _checked_labels(dim: str, given: object) -> tuple[object, ...]:
    """Check the labels of one axis in `coords`, and return them as a tuple of Python values."""
    labels: tuple[object, ...] = ()
    if isinstance(given, Iterable) and not isinstance(given, str):
        labels = tuple(np.asarray(list(given)).tolist())
    are_distinct = len({str(label) for label in labels}) == len(labels)
    if not (labels and are_distinct and str(dim).isidentifier()):
        raise SweepError(
            f"coords[{dim!r}] needs a name of letters, digits and _, and a list of labels that all differ."
        )
    return labels
