"""What each observer makes of a run's states, by NumPy."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.kernels.elements import locate, take
from sweep.kernels.model import State
from sweep.kernels.runtime.observers.perturbation import Disturbance
from sweep.kernels.runtime.observers.reducers import (
    ExactTimeTo,
    Extreme,
    Final,
    Magnitude,
    Measure,
    Moments,
    Outcome,
    Reducer,
    TimeTo,
)

from .rates import solvers_error
from .run import PlainRun
from .stepping import step_with_tangent
from .within_step import Curve, Visits

_ULPS_IN_A_MEAN = 16


class Seen(NamedTuple):
    t: int
    state: State
    stopped: bool
    way: Callable[[PlainRun], Visits | Curve | None] = lambda run: None  # the states since the step before


History = Sequence[Seen]  # of steps in a row, up to the last


def outputs_over(run: PlainRun, history: History, names: Sequence[str]) -> dict[str, np.ndarray]:
    """With time along the first axis."""
    outputs = [run.outputs(state, t) for t, state, *_ in history]
    return {name: np.array([take(run.model, values, name) for values in outputs]) for name in names}


def _final(observer: Final, run: PlainRun, history: History) -> State:
    return {name: values[0] for name, values in outputs_over(run, history[-1:], observer.names).items()}


def _measure(observer: Measure, run: PlainRun, history: History) -> State:
    t, state, *_ = history[-1]
    return {"value": run.ask(f"measure {observer.name}", run.model.measures[observer.name], state, t)}


def _outcome(observer: Outcome, run: PlainRun, history: History) -> State:
    t, state, *_ = history[-1]
    tests = run.model.outcomes[observer.name]
    truths = [bool(run.ask(f"outcome {observer.name}.{label}", test, state, t)) for label, test in tests.items()]
    return {"label": [*truths, True].index(True)}


def _since(history: History, first: int) -> History:
    return [seen for seen in history if seen.t >= first]


def _extreme(observer: Extreme, run: PlainRun, history: History) -> State:
    pick = np.max if observer.is_greatest else np.min
    moments = list(_since(history, observer.since))
    for seen in _since(history, observer.since + 1):
        if isinstance(way := seen.way(run), Visits):
            moments += [Seen(seen.t - 1, visit.state, False) for visit in way.visits]
    outputs = outputs_over(run, moments, observer.names)
    return {name: pick(values, axis=0) for name, values in outputs.items()}


def _magnitude(observer: Magnitude, run: PlainRun, history: History) -> State:
    outputs = outputs_over(run, history, observer.names)
    return {name: abs(values).max(0, where=np.isfinite(values), initial=0) for name, values in outputs.items()}


def _moments(observer: Moments, run: PlainRun, history: History) -> State:
    found = {}
    for name, values in outputs_over(run, _since(history, observer.since), observer.names).items():
        mean = values.mean(0, dtype=float)
        sd = np.sqrt(((values - mean) ** 2).sum(0) / (len(values) - 1))
        error = _ULPS_IN_A_MEAN * np.finfo(values.dtype).eps * abs(values).max(0)
        found[name] = run.rounding.blur(sd if observer.spread else mean, error)
    return found


def _happens(observer: TimeTo, run: PlainRun, t: int, state: State) -> bool:
    if observer.below is None and observer.above is None:
        event = run.model.events[observer.name]
        return bool(run.ask(f"event {observer.name}", event, state, t, gives_step=True))
    value = take(run.model, run.outputs(state, t), observer.name)
    return value < observer.below if observer.above is None else value > observer.above


def _time_to(observer: TimeTo, run: PlainRun, history: History) -> State:
    for seen in history:
        if _happens(observer, run, seen.t, seen.state):
            return {"time": seen.t}
        if seen.stopped:
            break
    return {"time": -1}


def _exact_time_to(observer: TimeTo, run: PlainRun, history: History) -> State:
    for seen in history:
        way = seen.way(run)
        before = seen.t - 1
        if way and (visit := way.first(partial(_happens, observer, run, before))):
            error = solvers_error(np.array(run.model.dt), run.model.solver) if isinstance(way, Curve) else 0
            return {"time": before, "elapsed": run.rounding.blur(np.array(visit.elapsed), error)}
        has_stopped_on_the_way = way and run.model.stop and way.first(partial(run.stops, t=before))
        if not has_stopped_on_the_way and _happens(observer, run, seen.t, seen.state):
            return {"time": seen.t, "elapsed": 0}
        if seen.stopped:
            break
    return {"time": -1, "elapsed": 0}


_OBSERVERS: dict[type[Reducer], Callable[[Any, PlainRun, History], State]] = {
    Final: _final,
    Measure: _measure,
    Outcome: _outcome,
    Extreme: _extreme,
    Magnitude: _magnitude,
    Moments: _moments,
    TimeTo: _time_to,
    ExactTimeTo: _exact_time_to,
}


def knows(observer: Reducer) -> bool:
    """Whether `observe` can work out this observer's results."""
    return type(observer) in _OBSERVERS


def observe(observer: Reducer, run: PlainRun, history: History) -> State:
    """An observer's results at the end of a history, as the kernel names them."""
    return _OBSERVERS[type(observer)](observer, run, history)


def _selection(observer: Disturbance, run: PlainRun, state: State) -> State:
    """For each variable that the observer names, which of its elements."""
    shapes = {name: getattr(value, "shape", ()) for name, value in state.items()}
    chosen: State = {}
    for key in observer.variables:
        name, at = locate(run.model, key, shapes, "state variable")
        chosen.setdefault(name, jax.tree.map(lambda array: np.zeros(np.shape(array), bool), state[name]))
        for array in jax.tree.leaves(chosen[name]):
            array[at] = True
    return chosen


def disturb(
    observer: Disturbance, run: PlainRun, state: State, direction: State, t: int, density: float
) -> tuple[State, State]:
    """Step t of `lyapunov` or `invasion`: the next state, without any invader, and the disturbance as it has grown."""
    selection = _selection(observer, run, state)
    within = {name: chosen for name, chosen in selection.items() if name not in observer.variables}
    after, grown = step_with_tangent(run, state, direction, t, within, density)
    for name, is_chosen in selection.items():
        if jax.tree.leaves(grown[name]):
            grown[name] = jax.tree.map(lambda chosen, change: np.where(chosen, change, 0), is_chosen, grown[name])
        if observer.invading:
            after[name] = jax.tree.map(lambda chosen, value: np.where(chosen, 0, value), is_chosen, after[name])
    return after, grown
