"""Watching a run between its steps: for the model's `stop`, for events and, where they are found, for extremes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.ode import interval_arithmetic
from sweep.kernels.runtime.dynamics.within_step import Sightings
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.observers.interface import Moment, Reducer
from sweep.kernels.runtime.observers.reducers import ExactTimeTo
from sweep.kernels.runtime.system import System, Watch
from sweep.kernels.runtime.tracing.contract import as_observables, counts_in
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.trees import Tree


def _any(answers: list[Any]) -> jax.Array:
    return reduce(jnp.logical_or, answers, jnp.bool_(False))


def _ends(tree: Tree) -> list[Tree]:
    """A tree with each span at its low end, and with each at its high end."""

    def at(end: int) -> Tree:
        return jax.tree.map(
            lambda x: x.ends[end] if interval_arithmetic.is_span(x) else x, tree, is_leaf=interval_arithmetic.is_span
        )

    return [at(0), at(1)]


@dataclass(frozen=True)
class Observers:
    """A `Lookout`, for the time after step t. The model's conditions are given that t, and its parameters hold."""

    system: System
    t: jax.Array
    reducers: tuple[Reducer, ...]
    first: Sightings
    are_all: bool = False  # whether the run has no other results than the times of these events

    def look(self, seen: Sightings, state: State, elapsed: jax.Array) -> tuple[Sightings, Taint]:
        now = Moment(self.system, state, self.t, Watch(), elapsed=elapsed)
        pairs = zip(self.reducers, seen.memories, strict=True)
        memories = tuple(reducer.glimpse(memory, now) for reducer, memory in pairs)
        stop = self.system.model.stop
        stopped = seen.stopped | now.holds("stop", stop, self.t) if stop else seen.stopped
        return Sightings(memories, stopped), now.watch.fault

    def _events(self, seen: Sightings) -> list[tuple[ExactTimeTo, jax.Array]]:
        """Each with whether it has come."""
        pairs = zip(self.reducers, seen.memories, strict=True)
        return [(reducer, memory.step >= 0) for reducer, memory in pairs if isinstance(reducer, ExactTimeTo)]

    def has_seen_enough(self, seen: Sightings) -> jax.Array:
        if not self.are_all:
            return seen.stopped
        return seen.stopped | ~_any([~has_come for _, has_come in self._events(seen)])

    def has_news(self, before: Sightings, after: Sightings) -> jax.Array:
        pairs = zip(self._events(before), self._events(after), strict=True)
        return _any([after.stopped != before.stopped, *(new != old for (_, old), (_, new) in pairs)])

    def may_have_news(self, seen: Sightings, state: State, spans: State) -> jax.Array:
        model = self.system.model
        answers = [self._may_change("stop", model.stop, state, spans)] if model.stop else []
        for event, has_come in self._events(seen):
            if event.below is None and event.above is None:
                may_come = self._may_change(f"event {event.name}", model.events[event.name], state, spans)
            else:
                may_come = self._may_pass_its_level(event, state, spans)
            answers.append(may_come & ~has_come)
        return _any(answers)

    def _follow(self, trace: Trace, *arguments: Tree) -> tuple[Tree, jax.Array]:
        results, may_switch = interval_arithmetic.follow(trace, self.system.values, *arguments)
        return results, jnp.bool_(False) if may_switch is None else may_switch

    def _may_change(self, role: str, condition: Callable[..., Any], state: State, spans: State) -> jax.Array:
        return self._follow(self.system.trace_condition(role, condition, state, self.t), state | spans, self.t)[1]

    def _may_pass_its_level(self, event: ExactTimeTo, state: State, spans: State) -> jax.Array:
        model = self.system.model
        outputs = state | spans
        may_switch = jnp.bool_(False)
        if model.outputs:
            outputs, may_switch = self._follow(self.system.trace_outputs(model.outputs, state), state | spans)
        low, high = (
            value_for_key(model, as_observables(counts_in(model, state) | end), event.name) for end in _ends(outputs)
        )
        return may_switch | (low < event.below if event.above is None else high > event.above)
