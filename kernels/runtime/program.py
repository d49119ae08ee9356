"""The life of one run: start, step, status and results. `loop` runs it for a batch."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..draws import Rng
from ..model import Model, State
from .observers import Moment, Recorder, Reducer, TimeTo
from .system import System, prepare


class Status(IntEnum):
    unfinished = -1
    ok = 0
    overflow = 1  # the state became infinite or NaN
    out_of_domain = 2


class Carry(NamedTuple):
    state: State
    memories: tuple[Any, ...]
    stopped: Any
    status: Any


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`jnp.where` over whole trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _finite(state: State) -> jax.Array:
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    # x - x is 0 for a finite x and NaN for any other, and a sum is cheaper than many comparisons.
    scalars = jnp.asarray(sum(leaf - leaf for leaf in floats if not leaf.shape) == 0)
    return reduce(jnp.logical_and, (jnp.isfinite(leaf).all() for leaf in floats if leaf.shape), scalars)


@dataclass(frozen=True)
class Program:
    """A model, the values of its structural parameters, and what to observe."""

    model: Model
    structure: Mapping[str, Any]
    reducers: tuple[Reducer, ...] = ()
    recorders: tuple[Recorder, ...] = ()
    cpu: bool = True

    @property
    def retires(self) -> bool:
        """Whether a run's results can all be known before its last step."""
        stops = self.model.stop is not None
        return not self.recorders and all(isinstance(r, TimeTo) or (stops and r.ends_at_stop) for r in self.reducers)

    def prepare(self, values: Mapping[str, Any]) -> State:
        return prepare(self.model, {**values, **self.structure})

    def bind(self, values: Mapping[str, Any], prepared: State) -> System:
        return System(self.model, {**values, **self.structure, **prepared})

    def start(self, system: System, key: Any, steps: Any) -> Carry:
        t = jnp.int32(0)
        state = system.start(Rng(key, t, self.cpu), lambda: Rng(key, t, self.cpu))
        now = Moment(system, state, t, self._stops(system, state, t))
        memories = tuple(reducer.start(now) for reducer in self.reducers)
        return self._judge(now, memories, jnp.int32(Status.unfinished), steps)

    def step(self, system: System, key: Any, steps: Any, carry: Carry, t: Any) -> Carry:
        def advance(state: State) -> State:
            after = system.step(state, t, Rng(key, t, self.cpu))
            return choose(carry.stopped, state, after) if self.model.stop else after

        state = advance(carry.state)
        if self.cpu:  # or each observer would work it out again
            state = jax.tree.map(jax.lax.optimization_barrier, state)
        stopped = carry.stopped | self._stops(system, state, t) if self.model.stop else carry.stopped
        now = Moment(system, state, t, stopped, carry.state, advance)
        memories = []
        for reducer, memory in zip(self.reducers, carry.memories, strict=True):
            updated = reducer.update(memory, now)
            memories.append(choose(carry.stopped, memory, updated) if self._frozen_by_stop(reducer) else updated)
        return self._judge(now, tuple(memories), carry.status, steps)

    def record(self, system: System, carry: Carry) -> tuple[State, ...]:
        """What each recorder would keep now: NaN once the run has failed."""
        outputs = system.outputs(carry.state) if self.recorders else {}
        return tuple(
            {name: jnp.where(carry.status > Status.ok, jnp.nan, outputs[name]) for name in recorder.names}
            for recorder in self.recorders
        )

    def results(self, system: System, carry: Carry, t: Any) -> tuple[State, ...]:
        now = Moment(system, carry.state, t, carry.stopped)
        return tuple(r.results(memory, now) for r, memory in zip(self.reducers, carry.memories, strict=True))

    def _frozen_by_stop(self, reducer: Reducer) -> bool:
        """An event that depends on the time could fire on a held state, but only if the run were not yet retired."""
        return self.model.stop is not None and isinstance(reducer, TimeTo)

    def _stops(self, system: System, state: State, t: Any) -> jax.Array:
        return system.holds(self.model.stop, state, t) if self.model.stop else jnp.bool_(False)

    def _judge(self, now: Moment, memories: tuple[Any, ...], before: Any, steps: Any) -> Carry:
        """Set the status. The first verdict stands, so it cannot depend on when a run leaves its batch."""
        done = now.t >= steps
        if self.retires:
            settled = [reducer.settled(memory, now) for reducer, memory in zip(self.reducers, memories, strict=True)]
            done |= reduce(jnp.logical_and, settled, jnp.bool_(True))
        status = jnp.where(done, jnp.int32(Status.ok), jnp.int32(Status.unfinished))
        if self.model.domain:
            status = jnp.where(now.system.holds(self.model.domain, now.state), status, jnp.int32(Status.out_of_domain))
        status = jnp.where(_finite(now.state), status, jnp.int32(Status.overflow))
        return Carry(now.state, memories, now.stopped, jnp.where(before == Status.unfinished, status, before))
