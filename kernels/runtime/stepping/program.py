"""The life of one run: its start, its steps, its status and its results. A `Tile` maps these over many runs."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import Key
from sweep.kernels.elements import value_for_key
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, Moved, Turn
from sweep.kernels.runtime.dynamics.within_step import Sightings
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.observers.interface import Analysis, DeviceObserver, Moment, Recorder, Reducer
from sweep.kernels.runtime.observers.reducers import ExactTimeTo, Extreme, TimeTo
from sweep.kernels.runtime.parameter_supply import PREPARE_STEP, ParamSupply, bind_params, prepare
from sweep.kernels.runtime.statuses import Status
from sweep.kernels.runtime.system import Checked, System, Watch
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.kernels.runtime.trees import Tree, is_finite, tree_where

from .event_detector import Observers
from .stopped_states import warning_of_a_held_state


class Carry(NamedTuple):
    """All that a run carries from one step to the next."""

    state: State
    memories: tuple[Tree, ...]  # one for each reducer
    stopped: jax.Array  # whether the model's `stop` has been true
    status: jax.Array  # as a code, with its cause
    notes: tuple[Tree, ...]  # of the dynamics
    stopped_at: jax.Array | None = None  # the step of the stop, if a held state is to be checked


@dataclass(frozen=True)
class Program:
    """A model, and what to observe."""

    traced: TracedModel
    observers: tuple[DeviceObserver, ...] = ()  # reducers and analyses, in the order of their results
    recorders: tuple[Recorder, ...] = ()
    cpu: bool = True
    is_driven: bool = False  # by a parameter that changes with time, so that outputs may change after a stop
    axis: int = -1  # along which a tile's arrays hold their runs: the last or the first
    warns: bool = False  # whether its codes reach the user, so that checks which only warn are worth their time

    @property
    def model(self) -> Model:
        return self.traced.model

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.model)

    @property
    def reducers(self) -> tuple[Reducer, ...]:
        """The observers that carry a memory through the steps, in the order of `Carry.memories`."""
        return tuple(observer for observer in self.observers if isinstance(observer, Reducer))

    @property
    def has_analyses(self) -> bool:
        return any(isinstance(observer, Analysis) for observer in self.observers)

    @property
    def has_ensembles(self) -> bool:
        """Whether some observer's results come from a tile of its own, and not from this program."""
        return not all(isinstance(observer, Reducer | Analysis) for observer in self.observers)

    @property
    def retires(self) -> bool:
        """Whether a run's results can all be known before its last step."""
        if self.recorders or self.has_ensembles:
            return False
        ends_at_stop = self.model.stop is not None and not self.is_driven
        return all(isinstance(reducer, TimeTo) or (ends_at_stop and reducer.ends_at_stop) for reducer in self.reducers)

    @property
    def moves_the_state(self) -> bool:
        """Whether any result comes of the run's own state. If none does, that is left alone, and cannot overflow."""
        if self.recorders or self.has_ensembles:
            return True
        return any(reducer.looks_at_the_state for reducer in self.reducers)

    @property
    def is_random(self) -> bool:
        """Whether the model's draws can make the results of two runs differ."""
        if not (self.recorders or any(observer.uses_draws for observer in self.observers)):
            return self.traced.draws_in("prepare")
        return self.dynamics.is_random or self.traced.draws_in()

    @property
    def _checks_held_state(self) -> bool:
        """Whether a result could take the state that `stop` holds for one that the model stays in."""
        is_used = any(reducer.uses_held_state for reducer in self.reducers)
        is_used |= any(recorder.uses_held_state for recorder in self.recorders)
        return self.warns and self.model.stop is not None and is_used

    @property
    def _has_open_loops(self) -> bool:
        """Whether it matters which runs are live. Other models are spared the arithmetic."""
        return self.traced.has_while_loops or self.dynamics.is_continuous or self.has_analyses

    def prepare(self, supply: ParamSupply) -> Checked:
        return prepare(self.traced, supply, partial(Rng, supply.key, PREPARE_STEP, self.cpu))

    def bind(self, supply: ParamSupply, prepared: Checked | None = None) -> System:
        return bind_params(self.traced, supply, partial(Rng, supply.key, PREPARE_STEP, self.cpu), prepared)

    def start(self, system: System, key: Key, steps: ArrayLike) -> Carry:
        t = jnp.int32(0)
        watch = Watch(system.fault)
        state = watch(self.dynamics.start(system, Rng(key, t, self.cpu)))
        system = self._if_sound(system, state, watch)
        now = Moment(system, state, t, watch, stopped=watch(self._stops(system, state, t)), key=key, cpu=self.cpu)
        memories = tuple(reducer.start(now) for reducer in self.reducers)
        status = self._judge(now, memories, steps)
        notes = self.dynamics.first_notes(system, state)
        return Carry(state, memories, now.stopped, status, notes, stopped_at=t if self._checks_held_state else None)

    def step(
        self, system: System, key: Key, steps: ArrayLike, carry: Carry, t: jax.Array, may_pause: bool = False
    ) -> Carry:
        """Step t. A run that has ended goes through it with the others in its tile, but nothing comes of that.

        If it `may_pause`, the run may be left part of the way, and must then be given the same step again.
        """
        stepping = system
        if self._has_open_loops:
            system = system.only_if(carry.status == Status.unfinished)
            stepping = system.only_if(~carry.stopped)

        def repeat(state: State, tangent: State, even_if_stopped: bool) -> tuple[Checked, State]:
            repeating = system if even_if_stopped else stepping
            return self.dynamics.step_with_tangent(repeating, state, tangent, Turn(t, Rng(key, t, self.cpu)))

        watch = Watch()
        after = system.at(t)
        turn = Turn(t, Rng(key, t, self.cpu), self._lookout(stepping, carry, t), may_pause)
        moved = Moved(carry.state, None, carry.notes)
        if self.moves_the_state:
            moved = self.dynamics.step(stepping, carry.state, turn, carry.notes)
        state = watch(Checked(moved.state, moved.fault), unless=carry.stopped)
        if self.model.stop:
            state = tree_where(carry.stopped, self.dynamics.at_rest(carry.state), state)
        if self.cpu:  # or each observer would work the state out again
            state = jax.tree.map(jax.lax.optimization_barrier, state)
        if carry.stopped_at is not None:
            carry = carry._replace(stopped_at=jnp.where(carry.stopped, carry.stopped_at, t))
        on_the_way = self._with_sightings(carry._replace(state=state, notes=moved.notes), moved.seen)

        after = self._if_sound(after, state, watch)
        stopped = on_the_way.stopped
        if self.model.stop:
            stopped |= watch(self._stops(after, state, t), unless=on_the_way.stopped)
        now = Moment(after, state, t, watch, stopped, held=carry.stopped, previous=carry.state, repeat=repeat)
        now = replace(now, key=key, cpu=self.cpu)
        memories = self._update(on_the_way, now)
        verdict = self._judge(now, memories, steps)
        # The first verdict stands, so that it cannot depend on when a run leaves its tile.
        status = jnp.where(carry.status == Status.unfinished, verdict, carry.status)
        at_the_end = Carry(state, memories, stopped, status, moved.notes, carry.stopped_at)
        return tree_where(self.dynamics.is_paused(moved.notes), on_the_way, at_the_end) if may_pause else at_the_end

    @property
    def watchers(self) -> list[int]:
        """The places of the reducers that see a run between its steps."""
        kinds = (ExactTimeTo, Extreme) if self.dynamics.finds_extremes else (ExactTimeTo,)
        return [place for place, reducer in enumerate(self.reducers) if isinstance(reducer, kinds)]

    @property
    def ends_at_its_events(self) -> bool:
        """Whether a run goes no further than the moment at which the last of its events is found."""
        only_events = all(isinstance(observer, ExactTimeTo) for observer in self.observers)
        return bool(self.observers) and only_events and not self.recorders

    def _lookout(self, system: System, carry: Carry, t: jax.Array) -> Observers | None:
        if not self.dynamics.finds_events or not (self.watchers or self.model.stop):
            return None
        reducers = tuple(self.reducers[place] for place in self.watchers)
        first = Sightings(tuple(carry.memories[place] for place in self.watchers), carry.stopped)
        return Observers(system.at(t - 1), jnp.asarray(t - 1, jnp.int32), reducers, first, self.ends_at_its_events)

    def _with_sightings(self, carry: Carry, seen: Sightings | None) -> Carry:
        if seen is None:
            return carry
        memories = list(carry.memories)
        for place, memory in zip(self.watchers, seen.memories, strict=True):
            memories[place] = tree_where(carry.stopped, memories[place], memory) if self.model.stop else memory
        return carry._replace(memories=tuple(memories), stopped=seen.stopped)

    def outputs(self, system: System, carry: Carry, t: ArrayLike) -> State:
        """Of a run at step t. They mean nothing if it has failed."""
        if self._has_open_loops:
            system = system.only_if(carry.status <= Status.ok)
        return system.at(t).outputs(carry.state).value

    def record(self, system: System, carry: Carry, t: ArrayLike) -> tuple[State, ...]:
        """What each recorder would keep now: NaN once the run has failed."""
        outputs = self.outputs(system, carry, t) if self.recorders else {}

        def kept(name: str) -> jax.Array:
            return jnp.where(carry.status > Status.ok, jnp.nan, value_for_key(self.model, outputs, name))

        return tuple({name: kept(name) for name in recorder.names} for recorder in self.recorders)

    def results(self, system: System, key: Key, carry: Carry, t: ArrayLike) -> tuple[jax.Array, tuple[State, ...]]:
        """The run's code, and each observer's results. A fault in working those out can still fail the run."""
        if self._has_open_loops:
            system = system.only_if(carry.status == Status.ok)
        now = Moment(system.at(t), carry.state, t, Watch(), carry.stopped, key=key, cpu=self.cpu)
        memories = iter(carry.memories)

        def results_of(observer: DeviceObserver) -> State:
            if isinstance(observer, Reducer):
                return observer.results(next(memories), now)
            return observer.analyse(now) if isinstance(observer, Analysis) else {}  # `add_ensembles` fills that in

        results = tuple(map(results_of, self.observers))
        status = carry.status
        for code in (now.watch.fault, self.dynamics.doubt(system, carry.notes), self._held_state(carry, now)):
            if code is not None:
                status = jnp.where(status == Status.ok, code, status)
        return status.astype(jnp.int16), results

    def _held_state(self, carry: Carry, now: Moment) -> Taint:
        """The code of a warning that a result rests on a held state which the model would have left."""
        if carry.stopped_at is None:
            return None
        now = replace(now, system=now.system.only_if(carry.status == Status.ok), watch=Watch())
        pairs = zip(self.reducers, carry.memories, strict=True)
        uses = [reducer.held_use(memory, now) for reducer, memory in pairs if reducer.uses_held_state]
        uses += [recorder.held_use(now) for recorder in self.recorders if recorder.uses_held_state]
        return warning_of_a_held_state(now, carry.stopped_at, carry.notes, uses)

    def _if_sound(self, system: System, state: State, watch: Watch) -> System:
        """For the functions that look at a new state, whose loops might never end on one that has just failed."""
        if not self.traced.has_while_loops:
            return system
        has_no_fault = True if watch.fault is None else watch.fault == 0
        return system.only_if(is_finite(state) & has_no_fault)

    def _stops(self, system: System, state: State, t: jax.Array) -> Checked:
        if self.model.stop is None:
            return Checked(jnp.bool_(False), None)
        return system.holds("stop", self.model.stop, state, t)

    def _update(self, carry: Carry, now: Moment) -> tuple[Tree, ...]:
        updated = []
        for reducer, old in zip(self.reducers, carry.memories, strict=True):
            new = reducer.update(old, now)
            # An event that depends on the time could fire on a held state, but only if the run were not yet retired.
            if self.model.stop and isinstance(reducer, TimeTo):
                new = tree_where(carry.stopped, old, new)
            updated.append(new)
        return tuple(updated)

    def _judge(self, now: Moment, memories: tuple[Tree, ...], steps: ArrayLike) -> jax.Array:
        """The code of a run that was unfinished until now. Of several faults, the one that came first is named."""
        is_done = now.t >= steps
        if self.retires:
            # Counts of transitions come to rest only in the step after the stop.
            at_rest = replace(now, stopped=jnp.asarray(now.held)) if self.model._counts else now
            pairs = zip(self.reducers, memories, strict=True)
            settled = [reducer.settled(memory, at_rest) for reducer, memory in pairs]
            is_done |= reduce(jnp.logical_and, settled, jnp.bool_(True))
        status = jnp.where(is_done, jnp.int32(Status.ok), jnp.int32(Status.unfinished))
        if self.model.domain:
            status = jnp.where(now.holds("domain", self.model.domain), status, jnp.int32(Status.out_of_domain))
        status = jnp.where(is_finite(now.state), status, jnp.int32(Status.overflow))
        if self.recorders:  # they are filled outside the step, so their faults are looked for here
            now.watch(now.system.outputs(now.state))
        if now.watch.fault is not None:
            status = jnp.where(now.watch.fault > 0, now.watch.fault, status)
        return status
