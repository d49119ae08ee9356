"""Detection between a run's steps: of the model's `stop`, of events and, if the dynamics locate them, of extremes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.ode import interval_arithmetic
from sweep.kernels.runtime.dynamics.within_step import Detections
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.observers.interface import Moment, Reducer
from sweep.kernels.runtime.observers.reducers import ExactTimeTo
from sweep.kernels.runtime.system import FaultCollector, System
from sweep.kernels.runtime.tracing.contract import as_observables, counts_in
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.trees import Tree


def _any(answers: list[jax.Array]) -> jax.Array:
    return reduce(jnp.logical_or, answers, jnp.bool_(False))


def _bounds(tree: Tree) -> list[Tree]:
    """Two copies of a tree: one with each interval replaced by its lower bound, and one by its upper bound."""

    def at(end: int) -> Tree:
        return jax.tree.map(
            lambda x: x.ends[end] if interval_arithmetic.is_interval(x) else x,
            tree,
            is_leaf=interval_arithmetic.is_interval,
        )

    return [at(0), at(1)]


@dataclass(frozen=True)
class RunEventDetector:
    """The event detector for the time between step t and the next, which updates the reducers that need it.

    The model's conditions are given that t, with the fraction of the step added if the model has noise. The parameters
    are those of step t throughout.
    """

    system: System
    t: jax.Array
    reducers: tuple[Reducer, ...]
    initial: Detections
    has_only_events: bool = False  # whether the run has no other results than the times of these events

    def _moment(self, state: State, elapsed: jax.Array) -> Moment:
        model = self.system.model
        fraction = elapsed / model.dt if model._has_noise else None
        return Moment(self.system, state, self.t, FaultCollector(), elapsed=elapsed, fraction=fraction)

    def detect(self, detections: Detections, state: State, elapsed: jax.Array) -> tuple[Detections, Taint]:
        """Update the reducers and test `stop`, in a state that is reached `elapsed` after step t.

        Return the new detections, and the code of any fault in the model's functions.
        """
        now = self._moment(state, elapsed)
        pairs = zip(self.reducers, detections.memories, strict=True)
        memories = tuple(reducer.update_between_steps(memory, now) for reducer, memory in pairs)
        stop = self.system.model.stop
        stopped = detections.stopped | now.holds("stop", stop, self.t) if stop else detections.stopped
        return Detections(memories, stopped), now.collector.fault

    def conditions(self, state: State, elapsed: jax.Array) -> list[jax.Array]:
        """Whether the stop, and each event, holds in a state that is reached `elapsed` after step t."""
        now = self._moment(state, elapsed)
        stop = self.system.model.stop
        events = [reducer.happens(now) for reducer in self.reducers if isinstance(reducer, ExactTimeTo)]
        return [now.holds("stop", stop, self.t), *events] if stop else events

    def _events(self, detections: Detections) -> list[tuple[ExactTimeTo, jax.Array]]:
        """Each event's reducer, paired with whether the event has happened."""
        pairs = zip(self.reducers, detections.memories, strict=True)
        return [(reducer, memory.step >= 0) for reducer, memory in pairs if isinstance(reducer, ExactTimeTo)]

    def are_pending(self, detections: Detections) -> list[jax.Array]:
        """Whether each of the `conditions` has yet to happen."""
        events = [~has_happened for _, has_happened in self._events(detections)]
        return [~detections.stopped, *events] if self.system.model.stop else events

    def is_finished(self, detections: Detections) -> jax.Array:
        """Whether the run can end here: it has stopped, or its only results are events and all have happened."""
        if not self.has_only_events:
            return detections.stopped
        return detections.stopped | ~_any([~has_happened for _, has_happened in self._events(detections)])

    def has_new_event(self, before: Detections, after: Detections) -> jax.Array:
        """Whether an event or the stop happened between two detections."""
        pairs = zip(self._events(before), self._events(after), strict=True)
        return _any([after.stopped != before.stopped, *(new != old for (_, old), (_, new) in pairs)])

    def may_have_event(self, detections: Detections, state: State, intervals: State) -> jax.Array:
        """Whether an event or the stop might happen while the state's arrays range over `intervals`."""
        model = self.system.model
        answers = [self._may_change("stop", model.stop, state, intervals)] if model.stop else []
        for event, has_happened in self._events(detections):
            if event.below is None and event.above is None:
                may_happen = self._may_change(f"event {event.name}", model.events[event.name], state, intervals)
            else:
                may_happen = self._may_cross_level(event, state, intervals)
            answers.append(may_happen & ~has_happened)
        return _any(answers)

    def _evaluate_on_intervals(self, trace: Trace, *arguments: Tree) -> tuple[Tree, jax.Array]:
        """Evaluate a trace in interval arithmetic. Return its results, and whether a comparison in it may switch."""
        results, may_switch = interval_arithmetic.evaluate(trace, self.system.values, *arguments)
        return results, jnp.bool_(False) if may_switch is None else may_switch

    def _may_change(self, role: str, condition: Callable[..., ArrayLike], state: State, intervals: State) -> jax.Array:
        """Whether a condition may change its value within `intervals`."""
        trace = self.system.trace_condition(role, condition, state, self.t)
        return self._evaluate_on_intervals(trace, state | intervals, self.t)[1]

    def _may_cross_level(self, event: ExactTimeTo, state: State, intervals: State) -> jax.Array:
        """Whether an output may cross an event's level within `intervals`."""
        model = self.system.model
        outputs = state | intervals
        may_switch = jnp.bool_(False)
        if model.outputs:
            outputs, may_switch = self._evaluate_on_intervals(
                self.system.trace_outputs(model.outputs, state), state | intervals
            )
        low, high = (
            value_for_key(model, as_observables(counts_in(model, state) | end), event.name) for end in _bounds(outputs)
        )
        return may_switch | (low < event.below if event.above is None else high > event.above)
