"""Each observer's results, computed in NumPy from a run's states."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.elements import locate, value_for_key
from sweep.kernels.model import Params, State
from sweep.kernels.runtime.observers.interface import Reducer
from sweep.kernels.runtime.observers.perturbation import PerturbationGrowth
from sweep.kernels.runtime.observers.reducers import (
    ExactTimeTo,
    Extreme,
    Final,
    Magnitude,
    Measure,
    Outcome,
    RunningMoments,
    Sum,
    TimeTo,
)
from sweep.kernels.runtime.observers.statistic import Statistic
from sweep.kernels.runtime.tracing.statistics import call_statistic
from sweep.store.variables import steps_to_time

from .rates import solver_error_bound
from .run import ReferenceRun
from .stepping import step_with_tangent
from .within_step import ContinuousPath, JumpPath

_ULPS_IN_A_MEAN = 16


class Snapshot(NamedTuple):
    """A run's state at step t. `path(run)` gives the states since the previous step, if they are tracked."""

    t: int
    state: State
    stopped: bool
    path: Callable[[ReferenceRun], JumpPath | ContinuousPath | None] = lambda run: None


History = Sequence[Snapshot]  # consecutive steps, ending with the last


def stack_outputs(run: ReferenceRun, history: History, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return each named output at every step of `history`, with time along the first axis."""
    outputs = [run.outputs(state, t) for t, state, *_ in history]
    return {name: np.array([value_for_key(run.model, values, name) for values in outputs]) for name in names}


def _final(observer: Final, run: ReferenceRun, history: History) -> State:
    return {name: values[0] for name, values in stack_outputs(run, history[-1:], observer.names).items()}


def _measure(observer: Measure, run: ReferenceRun, history: History) -> State:
    t, state, *_ = history[-1]
    return {"value": run.evaluate(f"measure {observer.name}", run.model.measures[observer.name], state, t)}


def _outcome(observer: Outcome, run: ReferenceRun, history: History) -> State:
    """Return the index of the first label whose test holds at the last step, or the number of labels if none does."""
    t, state, *_ = history[-1]
    tests = run.model.outcomes[observer.name]
    truths = [bool(run.evaluate(f"outcome {observer.name}.{label}", test, state, t)) for label, test in tests.items()]
    return {"label": [*truths, True].index(True)}


def _since(history: History, first: int) -> History:
    """Return the snapshots from step `first` on."""
    return [snapshot for snapshot in history if snapshot.t >= first]


def _extreme(observer: Extreme, run: ReferenceRun, history: History) -> State:
    """Return each output's minimum or maximum, including the states that exact transitions visit between steps."""
    pick = np.max if observer.is_greatest else np.min
    snapshots = list(_since(history, observer.since))
    for snapshot in _since(history, observer.since + 1):
        if isinstance(path := snapshot.path(run), JumpPath):
            snapshots += [Snapshot(snapshot.t - 1, visit.state, False) for visit in path.visits]
    outputs = stack_outputs(run, snapshots, observer.names)
    return {name: pick(values, axis=0) for name, values in outputs.items()}


def _magnitude(observer: Magnitude, run: ReferenceRun, history: History) -> State:
    """Return the largest finite absolute value of each output."""
    outputs = stack_outputs(run, history, observer.names)
    return {name: abs(values).max(0, where=np.isfinite(values), initial=0) for name, values in outputs.items()}


def _moments(observer: RunningMoments, run: ReferenceRun, history: History) -> State:
    """Return each output's mean or standard deviation over time."""
    results = {}
    for name, values in stack_outputs(run, _since(history, observer.since), observer.names).items():
        mean = values.mean(0, dtype=float)
        sd = np.sqrt(((values - mean) ** 2).sum(0) / (len(values) - 1))
        error = _ULPS_IN_A_MEAN * np.finfo(values.dtype).eps * abs(values).max(0)
        results[name] = run.rounding.perturb(sd if observer.spread else mean, error)
    return results


def _sum(observer: Sum, run: ReferenceRun, history: History) -> State:
    """Return each output's discounted sum over time."""
    counted = _since(history, observer.since)
    log_weights = observer.log_discount * np.array([snapshot.t for snapshot in counted])
    results = {}
    for name, values in stack_outputs(run, counted, observer.names).items():
        terms = np.moveaxis(values, 0, -1) * np.exp(log_weights)
        # A weight is the exponential of a rounded number, so its error grows with that number.
        error = _ULPS_IN_A_MEAN * np.finfo(values.dtype).eps * (abs(terms) * (1 + abs(log_weights))).sum(-1)
        results[name] = run.rounding.perturb(terms.sum(-1), error)
    return results


def _event_holds(observer: TimeTo, run: ReferenceRun, t: int, state: State) -> bool:
    """Whether the observer's event, or its threshold on an output, holds in `state`."""
    if observer.below is None and observer.above is None:
        event = run.model.events[observer.name]
        return bool(run.evaluate(f"event {observer.name}", event, state, t, pass_step=True))
    value = value_for_key(run.model, run.outputs(state, t), observer.name)
    return value < observer.below if observer.above is None else value > observer.above


def _time_to(observer: TimeTo, run: ReferenceRun, history: History) -> State:
    """Return the first step at which the event holds, or -1 if the run stops or ends before it."""
    for snapshot in history:
        if _event_holds(observer, run, snapshot.t, snapshot.state):
            return {"time": snapshot.t}
        if snapshot.stopped:
            break
    return {"time": -1}


def _exact_time_to(observer: TimeTo, run: ReferenceRun, history: History) -> State:
    """Return the event's time as a step and the time `elapsed` since that step. The step is -1 if there is no event."""
    for snapshot in history:
        path = snapshot.path(run)
        before = snapshot.t - 1
        if path and (visit := path.first(partial(_event_holds, observer, run, before))):
            error = (
                solver_error_bound(np.array(run.model.dt), run.model.solver) if isinstance(path, ContinuousPath) else 0
            )
            return {"time": before, "elapsed": run.rounding.perturb(np.array(visit.elapsed), error)}
        has_stopped_within_step = path and run.model.stop and path.first(partial(run.stops, t=before))
        if not has_stopped_within_step and _event_holds(observer, run, snapshot.t, snapshot.state):
            return {"time": snapshot.t, "elapsed": 0}
        if snapshot.stopped:
            break
    return {"time": -1, "elapsed": 0}


_OBSERVERS: dict[type[Reducer], Callable[[Any, ReferenceRun, History], State]] = {
    Final: _final,
    Measure: _measure,
    Outcome: _outcome,
    Extreme: _extreme,
    Magnitude: _magnitude,
    RunningMoments: _moments,
    Sum: _sum,
    TimeTo: _time_to,
    ExactTimeTo: _exact_time_to,
}


def is_supported(observer: Reducer) -> bool:
    """Whether `observe` can compute this observer's results."""
    return type(observer) in _OBSERVERS


def observe(observer: Reducer, run: ReferenceRun, history: History) -> State:
    """Compute an observer's results at the end of `history`, under the names that the kernel gives them."""
    if observer.until is not None:
        history = [snapshot for snapshot in history if snapshot.t <= observer.until]
    return _OBSERVERS[type(observer)](observer, run, history)


def statistic(observer: Statistic, run: ReferenceRun, record: State, state: State) -> State:
    """Compute a statistic from a `record` of the outputs that the engine takes it to read.

    `state` is any state of the run, for the shapes of the other outputs. Those are given as NaN, so that it shows if
    they were needed after all.
    """
    times = observer.recorder.times
    series = {
        name: np.full((len(times), *value.shape), np.nan, value.dtype)
        for name, value in run.outputs(state, times[-1]).items()
    }
    for name in observer.recorder.names:
        values = record[name][: len(times)]
        # This stands for the rounding within a transform or a factorisation, whose operations get no errors.
        series[name] = run.rounding.perturb(values, _ULPS_IN_A_MEAN * np.finfo(values.dtype).eps * abs(values))

    def function(p: Params, rng: Rng, series: State, time: jax.Array) -> jax.Array:
        return call_statistic(run.model, observer.name, series, time, p)

    time = steps_to_time(np.array(times), run.model.dt).astype(float)
    return {"value": run.call(f"statistic {observer.name}", function, times[-1], series, time)}


def _perturbed_elements(observer: PerturbationGrowth, run: ReferenceRun, state: State) -> State:
    """Return a boolean mask of the perturbed elements, for each variable that the observer names."""
    shapes = {name: getattr(value, "shape", ()) for name, value in state.items()}
    masks: State = {}
    for key in observer.variables:
        name, index = locate(run.model, key, shapes, "state variable")
        masks.setdefault(name, jax.tree.map(lambda array: np.zeros(np.shape(array), bool), state[name]))
        for array in jax.tree.leaves(masks[name]):
            array[index] = True
    return masks


def step_perturbation(
    observer: PerturbationGrowth, run: ReferenceRun, state: State, direction: State, t: int, density: float
) -> tuple[State, State]:
    """Take step t for `lyapunov` or `invasion`. Returns the next state, without any invader, and the tangent."""
    masks = _perturbed_elements(observer, run, state)
    partial_masks = {name: mask for name, mask in masks.items() if name not in observer.variables}
    after, tangent = step_with_tangent(run, state, direction, t, partial_masks, density)
    for name, variable_masks in masks.items():
        if jax.tree.leaves(tangent[name]):
            tangent[name] = jax.tree.map(lambda mask, change: np.where(mask, change, 0), variable_masks, tangent[name])
        if observer.invading:
            after[name] = jax.tree.map(lambda mask, value: np.where(mask, 0, value), variable_masks, after[name])
    return after, tangent
