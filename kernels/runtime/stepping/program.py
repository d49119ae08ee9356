"""The life of one run: start, step, status and results. `loop` runs it for a batch."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.elements import take
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.faults.finding import Status
from sweep.kernels.runtime.observers.reducers import Moment, Recorder, Reducer, TimeTo
from sweep.kernels.runtime.supply import PREPARING, Supply, bind, prepare
from sweep.kernels.runtime.system import Checked, System, Watch
from sweep.kernels.runtime.tracing.replay import by_shape
from sweep.kernels.runtime.tracing.traces import TracedModel


class Carry(NamedTuple):
    state: State
    memories: tuple[Any, ...]
    stopped: Any
    status: Any


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`jnp.where` over whole trees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _finite(state: State) -> jax.Array:
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # x * 0 is 0 for a finite x and NaN for any other, and a sum is cheaper than many comparisons.
    zeros = [reduce(jnp.add, [leaf * 0 for leaf in alike]) for alike in by_shape(floats)]
    return jnp.asarray(sum(each.sum() if each.shape else each for each in zeros) == 0)


@dataclass(frozen=True)
class Program:
    """A model, and what to observe."""

    traced: TracedModel
    reducers: tuple[Reducer, ...] = ()
    recorders: tuple[Recorder, ...] = ()
    cpu: bool = True
    is_driven: bool = False  # by a parameter that changes with time, so that outputs may change after a stop
    axis: int = -1  # along which a tile's arrays hold their runs: the last or the first

    @property
    def model(self) -> Model:
        return self.traced.model

    @property
    def retires(self) -> bool:
        """Whether a run's results can all be known before its last step."""
        stops = self.model.stop is not None and not self.is_driven
        return not self.recorders and all(isinstance(r, TimeTo) or (stops and r.ends_at_stop) for r in self.reducers)

    def prepare(self, supply: Supply) -> Checked:
        return prepare(self.traced, supply, partial(Rng, supply.key, PREPARING, self.cpu))

    def bind(self, supply: Supply, prepared: Checked | None = None) -> System:
        return bind(self.traced, supply, partial(Rng, supply.key, PREPARING, self.cpu), prepared)

    def start(self, system: System, key: Any, steps: Any) -> Carry:
        t, watch = jnp.int32(0), Watch(system.fault)
        state = watch(system.start(Rng(key, t, self.cpu)))
        now = Moment(system, state, t, watch, watch(self._stops(system, state, t)))
        memories = tuple(reducer.start(now) for reducer in self.reducers)
        return self._judge(now, memories, jnp.int32(Status.unfinished), steps)

    def step(self, system: System, key: Any, steps: Any, carry: Carry, t: Any) -> Carry:
        def advance(state: State, along: State) -> tuple[Checked, State]:
            return system.step_along(state, along, t, Rng(key, t, self.cpu))

        watch, stopped, after = Watch(), carry.stopped, system.at(t)
        state = watch(system.step(carry.state, t, Rng(key, t, self.cpu)), unless=carry.stopped)
        if self.model.stop:
            state = choose(carry.stopped, carry.state, state)
        if self.cpu:  # or each observer would work it out again
            state = jax.tree.map(jax.lax.optimization_barrier, state)
        if self.model.stop:
            stopped |= watch(self._stops(after, state, t), unless=carry.stopped)
        now = Moment(after, state, t, watch, stopped, carry.stopped, carry.state, advance)
        memories = []
        for reducer, memory in zip(self.reducers, carry.memories, strict=True):
            updated = reducer.update(memory, now)
            memories.append(choose(carry.stopped, memory, updated) if self._frozen_by_stop(reducer) else updated)
        return self._judge(now, tuple(memories), carry.status, steps)

    def record(self, system: System, carry: Carry, t: Any) -> tuple[State, ...]:
        """What each recorder would keep now: NaN once the run has failed."""
        outputs = system.at(t).outputs(carry.state).value if self.recorders else {}
        return tuple(
            {
                name: jnp.where(carry.status > Status.ok, jnp.nan, take(self.model, outputs, name))
                for name in recorder.names
            }
            for recorder in self.recorders
        )

    def results(self, system: System, carry: Carry, t: Any) -> tuple[Any, tuple[State, ...]]:
        """The run's status, which a fault in working them out can still change, and each reducer's results."""
        now = Moment(system.at(t), carry.state, t, Watch(), carry.stopped)
        results = tuple(r.results(memory, now) for r, memory in zip(self.reducers, carry.memories, strict=True))
        fault = now.watch.fault
        status = carry.status if fault is None else jnp.where(carry.status == Status.ok, fault, carry.status)
        return status.astype(jnp.int16), results

    def _frozen_by_stop(self, reducer: Reducer) -> bool:
        """An event that depends on the time could fire on a held state, but only if the run were not yet retired."""
        return self.model.stop is not None and isinstance(reducer, TimeTo)

    def _stops(self, system: System, state: State, t: Any) -> Checked:
        return system.holds("stop", self.model.stop, state, t) if self.model.stop else Checked(jnp.bool_(False), None)

    def _judge(self, now: Moment, memories: tuple[Any, ...], before: Any, steps: Any) -> Carry:
        """Set the status. The first verdict stands, so it cannot depend on when a run leaves its batch."""
        done = now.t >= steps
        if self.retires:
            settled = [reducer.settled(memory, now) for reducer, memory in zip(self.reducers, memories, strict=True)]
            done |= reduce(jnp.logical_and, settled, jnp.bool_(True))
        status = jnp.where(done, jnp.int32(Status.ok), jnp.int32(Status.unfinished))
        if self.model.domain:
            status = jnp.where(now.holds("domain", self.model.domain), status, jnp.int32(Status.out_of_domain))
        status = jnp.where(_finite(now.state), status, jnp.int32(Status.overflow))
        if self.recorders:
            now.watch(now.system.outputs(now.state))
        if now.watch.fault is not None:
            status = jnp.where(now.watch.fault > 0, now.watch.fault, status)
        return Carry(now.state, memories, now.stopped, jnp.where(before == Status.unfinished, status, before))
