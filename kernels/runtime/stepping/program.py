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
from sweep.kernels.runtime.dynamics import Dynamics, StepContext, StepResult
from sweep.kernels.runtime.dynamics.within_step import Detections
from sweep.kernels.runtime.observers.interface import Analysis, DeviceObserver, Moment, Recorder, Reducer
from sweep.kernels.runtime.observers.reducers import EventTime, ExactTimeTo, Extreme, Final, Measure, Outcome, TimeTo
from sweep.kernels.runtime.observers.statistic import Statistic, shared_recorders
from sweep.kernels.runtime.parameter_supply import PREPARE_STEP, ParamSupply, bind_params, prepare
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.system import Checked, FaultCollector, System
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.kernels.runtime.trees import Tree, is_finite, tree_where

from .event_detector import RunEventDetector
from .stopped_states import StoppedRun, ValueAtStop

_SETTLED_BY_A_STOP = Final | Extreme | Measure | Outcome


class Carry(NamedTuple):
    """All that a run carries from one step to the next."""

    state: State
    memories: tuple[Tree, ...]  # one for each reducer
    stopped: jax.Array  # whether the model's `stop` has been true
    status: jax.Array  # as a code, with its cause
    solver_state: tuple[Tree, ...]  # one for each phase of the dynamics
    stopped_at: jax.Array | None = None  # the step of the stop, if a held state is to be checked
    # The records that statistics read, each with a spare last row. They are added only after the last step.
    records: tuple[State, ...] = ()
    steps: jax.Array | None = None  # the length of the run, if `stopped_at` is kept


def _within_window(reducer: Reducer, t: jax.Array, new: Tree, old: Tree) -> Tree:
    """A reducer's `new` memory if step t is no later than the last that it counts, and otherwise its `old` one."""
    return new if reducer.until is None else tree_where(t <= reducer.until, new, old)


def _value_at_stop(reducer: Reducer, memory: Tree) -> ValueAtStop:
    """Describe the results of a reducer that takes no account of the steps after a stop."""

    def read(later: Moment) -> State:
        results = reducer.results(_within_window(reducer, later.t, reducer.update(memory, later), memory), later)
        if isinstance(reducer, Measure | Outcome):
            return dict(zip([reducer.name], results.values(), strict=True))
        return results

    return ValueAtStop(reducer.label, read)


def _lacks_event(memory: Tree) -> jax.Array:
    """Whether a `TimeTo` has yet to see its event."""
    return (memory.step if isinstance(memory, EventTime) else memory) < 0


@dataclass(frozen=True)
class Program:
    """A traced model and its observers, with the functions that start, step and finish one run."""

    traced: TracedModel
    observers: tuple[DeviceObserver, ...] = ()  # reducers, statistics and analyses, in the order of their results
    recorders: tuple[Recorder, ...] = ()  # whose records go to the host
    cpu: bool = True
    is_driven: bool = False  # whether a parameter changes with time, so that outputs may change after a stop
    axis: int = -1  # the axis along which a tile's arrays hold their runs: the last or the first
    warns: bool = False  # whether warnings reach the user, so that checks which only warn are worth their time
    rejects_held_state: bool = False  # whether a run fails, and does not just warn, if it counts a state wrongly held
    is_searched: bool = False  # whether a search compares the runs, so that any result that `stop` changed is warned of
    event_names: tuple[str, ...] = ()  # the stored name of each `TimeTo` among the reducers, if `warns`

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
    def statistics(self) -> tuple[Statistic, ...]:
        return tuple(observer for observer in self.observers if isinstance(observer, Statistic))

    @property
    def all_recorders(self) -> tuple[Recorder, ...]:
        """The recorders whose records go to the host, and then those of the statistics, as in `Carry.records`."""
        return self.recorders + shared_recorders(self.statistics)

    def record_for(self, statistic: Statistic, carry: Carry) -> State:
        """The record that a statistic reads, from the carry of a run that has ended."""
        times = [recorder.times for recorder in shared_recorders(self.statistics)]
        return carry.records[times.index(statistic.recorder.times)]

    @property
    def has_analyses(self) -> bool:
        return any(isinstance(observer, Analysis) for observer in self.observers)

    @property
    def has_ensembles(self) -> bool:
        """Whether some observer's results come from a tile of its own, and not from this program."""
        return not all(isinstance(observer, Reducer | Statistic | Analysis) for observer in self.observers)

    @property
    def retires(self) -> bool:
        """Whether a run's results can all be known before its last step."""
        if self.all_recorders or self.has_ensembles:
            return False
        ends_at_stop = self.model.stop is not None and not self.is_driven
        return all(isinstance(reducer, TimeTo) or (ends_at_stop and reducer.ends_at_stop) for reducer in self.reducers)

    @property
    def moves_the_state(self) -> bool:
        """Whether any result depends on the run's own state.

        If none does, it is not stepped, and so cannot overflow.
        """
        return bool(self.all_recorders) or any(reducer.reads_run_state for reducer in self.reducers)

    @property
    def is_random(self) -> bool:
        """Whether the model's draws can make the results of two runs differ."""
        if not (self.recorders or any(observer.uses_draws for observer in self.observers)):
            return self.traced.draws_in("prepare")
        return self.dynamics.is_random or self.traced.draws_in()

    @property
    def _reduced_recorders(self) -> list[Recorder]:
        """The recorders whose steps after a stop enter a result in which the user cannot see them."""
        recorders = [*self.recorders, *(statistic.recorder for statistic in self.statistics)]
        return [recorder for recorder in recorders if recorder.uses_stopped_state and recorder.names]

    @property
    def counts_held_state(self) -> bool:
        """Whether some result counts the steps after a stop as if the model had taken them."""
        return bool(self._reduced_recorders) or any(reducer.uses_stopped_state for reducer in self.reducers)

    @property
    def _checks_stopped_state(self) -> bool:
        """Whether to check if `stop` changed the results."""
        may_change = any(isinstance(reducer, _SETTLED_BY_A_STOP | TimeTo) for reducer in self.reducers)
        return self.warns and self.model.stop is not None and (may_change or self.counts_held_state)

    @property
    def _needs_liveness(self) -> bool:
        """Whether the run has loops of unknown length, which ended runs must skip by `System.only_if`.

        Other models are spared the masks.
        """
        return self.traced.has_while_loops or self.dynamics.is_continuous or self.has_analyses

    def prepare(self, supply: ParamSupply) -> Checked:
        """Call the model's `prepare` for one run."""
        return prepare(self.traced, supply, partial(Rng, supply.key, PREPARE_STEP, self.cpu))

    def bind(self, supply: ParamSupply, prepared: Checked | None = None) -> System:
        """The system for one run's parameters. `prepared` is the result of `prepare`, if that is already known."""
        return bind_params(self.traced, supply, partial(Rng, supply.key, PREPARE_STEP, self.cpu), prepared)

    def start(self, system: System, key: Key, steps: ArrayLike) -> Carry:
        """The carry at time 0, for a run of `steps` steps."""
        t = jnp.int32(0)
        collector = FaultCollector(system.fault)
        state = collector(self.dynamics.initial_state(system, Rng(key, t, self.cpu)))
        system = self._only_if_valid(system, state, collector)
        now = Moment(
            system, state, t, collector, stopped=collector(self._stops(system, state, t)), key=key, cpu=self.cpu
        )
        memories = tuple(reducer.start(now) for reducer in self.reducers)
        status = self._status(now, memories, steps)
        solver_state = self.dynamics.initial_solver_state(system, state)
        carry = Carry(state, memories, now.stopped, status, solver_state)
        return (
            carry._replace(stopped_at=t, steps=jnp.asarray(steps, jnp.int32)) if self._checks_stopped_state else carry
        )

    def step(
        self, system: System, key: Key, steps: ArrayLike, carry: Carry, t: jax.Array, may_pause: bool = False
    ) -> Carry:
        """Take step t: advance the dynamics, update the reducers and set the status.

        A run that has ended is stepped with the others in its tile, but its results do not change.

        With `may_pause`, the run may be left part of the way, and must then be given the same step again.
        """
        stepping = system
        if self._needs_liveness:
            system = system.only_if(carry.status == Status.unfinished)
            stepping = system.only_if(~carry.stopped)

        def repeat_step(state: State, tangent: State, even_if_stopped: bool) -> tuple[Checked, State]:
            repeating = system if even_if_stopped else stepping
            return self.dynamics.step_with_tangent(repeating, state, tangent, StepContext(t, Rng(key, t, self.cpu)))

        collector = FaultCollector()
        after = system.at(t)
        context = StepContext(t, Rng(key, t, self.cpu), self._event_detector(stepping, carry, t), may_pause)
        moved = StepResult(carry.state, None, carry.solver_state)
        if self.moves_the_state:
            moved = self.dynamics.step(stepping, carry.state, context, carry.solver_state)
        state = collector(Checked(moved.state, moved.fault), unless=carry.stopped)
        if self.model.stop:
            state = tree_where(carry.stopped, self.dynamics.with_zero_counts(carry.state), state)
        if self.cpu:  # without a barrier, XLA would compute the state again for each observer
            state = jax.tree.map(jax.lax.optimization_barrier, state)
        if carry.stopped_at is not None:
            carry = carry._replace(stopped_at=jnp.where(carry.stopped, carry.stopped_at, t))
        within_step = self._with_detections(
            carry._replace(state=state, solver_state=moved.solver_state), moved.detections, t
        )

        after = self._only_if_valid(after, state, collector)
        stopped = within_step.stopped
        if self.model.stop:
            stopped |= collector(self._stops(after, state, t), unless=within_step.stopped)
        now = Moment(
            after,
            state,
            t,
            collector,
            stopped,
            was_stopped=carry.stopped,
            previous=carry.state,
            repeat_step=repeat_step,
        )
        now = replace(now, key=key, cpu=self.cpu)
        memories = self._update(within_step, now)
        new_status = self._status(now, memories, steps)
        # The first final status stands, so that it cannot depend on when a run leaves its tile.
        status = jnp.where(carry.status == Status.unfinished, new_status, carry.status)
        after_step = Carry(state, memories, stopped, status, moved.solver_state, carry.stopped_at, steps=carry.steps)
        return (
            tree_where(self.dynamics.is_paused(moved.solver_state), within_step, after_step)
            if may_pause
            else after_step
        )

    @property
    def between_step_indexes(self) -> list[int]:
        """The indexes of the reducers that are updated between steps."""
        kinds = (ExactTimeTo, Extreme) if self.dynamics.finds_extremes else (ExactTimeTo,)
        return [index for index, reducer in enumerate(self.reducers) if isinstance(reducer, kinds)]

    @property
    def ends_at_its_events(self) -> bool:
        """Whether a run goes no further than the moment at which the last of its events is found."""
        only_events = all(isinstance(observer, ExactTimeTo) for observer in self.observers)
        return bool(self.observers) and only_events and not self.recorders

    def _event_detector(self, system: System, carry: Carry, t: jax.Array) -> RunEventDetector | None:
        """The event detector for step t, or None if nothing is to be detected between steps."""
        if not self.dynamics.finds_events or not (self.between_step_indexes or self.model.stop):
            return None
        reducers = tuple(self.reducers[index] for index in self.between_step_indexes)
        first = Detections(tuple(carry.memories[index] for index in self.between_step_indexes), carry.stopped)
        return RunEventDetector(
            system.at(t - 1), jnp.asarray(t - 1, jnp.int32), reducers, first, self.ends_at_its_events
        )

    def _with_detections(self, carry: Carry, seen: Detections | None, t: jax.Array) -> Carry:
        """The carry, updated with what the event detector found within step t."""
        if seen is None:
            return carry
        memories = list(carry.memories)
        for index, memory in zip(self.between_step_indexes, seen.memories, strict=True):
            memory = _within_window(self.reducers[index], t, memory, memories[index])
            memories[index] = tree_where(carry.stopped, memories[index], memory) if self.model.stop else memory
        return carry._replace(memories=tuple(memories), stopped=seen.stopped)

    def outputs(self, system: System, carry: Carry, t: ArrayLike) -> State:
        """The outputs of a run at step t. They are meaningless if the run has failed."""
        if self._needs_liveness:
            system = system.only_if(carry.status <= Status.ok)
        return system.at(t).outputs(carry.state).value

    def record(self, system: System, carry: Carry, t: ArrayLike) -> tuple[State, ...]:
        """The values that each of `all_recorders` would keep at step t. They are NaN once the run has failed."""
        outputs = self.outputs(system, carry, t) if self.all_recorders else {}

        def kept(name: str) -> jax.Array:
            return jnp.where(carry.status > Status.ok, jnp.nan, value_for_key(self.model, outputs, name))

        return tuple({name: kept(name) for name in recorder.names} for recorder in self.all_recorders)

    def blank_records(self, values: tuple[State, ...]) -> tuple[State, ...]:
        """Records of zeros for `values`, which are what `record` gives. Time is the first axis, and has a spare row."""
        return tuple(
            {name: jnp.zeros((len(recorder.times) + 1, *value.shape), value.dtype) for name, value in row.items()}
            for recorder, row in zip(self.all_recorders, values, strict=True)
        )

    def hand_over(self, carry: Carry, records: tuple[State, ...]) -> tuple[Carry, tuple[State, ...]]:
        """Move the statistics' records into the carry of a run that has ended. Return it, and the other records."""
        count = len(self.recorders)
        return carry._replace(records=records[count:]), records[:count]

    def results(self, system: System, key: Key, carry: Carry, t: ArrayLike) -> tuple[jax.Array, tuple[State, ...]]:
        """The run's status code, and each observer's results. A fault in computing those can still fail the run."""
        if self._needs_liveness:
            system = system.only_if(carry.status == Status.ok)
        now = Moment(system.at(t), carry.state, t, FaultCollector(), carry.stopped, key=key, cpu=self.cpu)
        memories = iter(carry.memories)

        def results_of(observer: DeviceObserver) -> State:
            if isinstance(observer, Reducer):
                return observer.results(next(memories), now.no_later_than(observer.until))
            if isinstance(observer, Statistic):
                return observer.results(self.record_for(observer, carry), now)
            return observer.analyse(now) if isinstance(observer, Analysis) else {}  # `add_ensembles` fills that in

        results = tuple(map(results_of, self.observers))
        status = carry.status
        solver_warning = self.dynamics.warning_code(system, carry.solver_state)
        stop_warning = None
        if carry.stopped_at is not None:
            stop_warning, counts_held_value = self._stopped_run(carry, now).check()
        for code in (now.collector.fault, solver_warning, stop_warning):
            if code is not None:
                status = jnp.where(status == Status.ok, code, status)
        if self.rejects_held_state and stop_warning is not None:
            is_rejected = counts_held_value & (status_of(status) == Status.ok)
            status = jnp.where(is_rejected, stop_warning + Status.out_of_domain, status)
        return status.astype(jnp.int16), results

    def _stopped_run(self, carry: Carry, now: Moment) -> StoppedRun:
        """Describe how the results of a run that has ended may rest on its stop."""
        assert carry.stopped_at is not None
        assert carry.steps is not None
        now = replace(now, system=now.system.only_if(carry.status == Status.ok), collector=FaultCollector())
        counted, at_stop, lacks_event = [], [], []
        for reducer, memory in zip(self.reducers, carry.memories, strict=True):
            if reducer.uses_stopped_state:
                counted.append(reducer.stopped_state_use(memory, now.no_later_than(reducer.until)))
            elif isinstance(reducer, _SETTLED_BY_A_STOP):
                at_stop.append(_value_at_stop(reducer, memory))
            elif isinstance(reducer, TimeTo):
                lacks_event.append(_lacks_event(memory))
        counted += [recorder.stopped_state_use(now) for recorder in self._reduced_recorders]
        by_name = dict(zip(self.event_names, lacks_event, strict=False))
        return StoppedRun(
            now, carry.stopped_at, carry.steps, carry.solver_state, counted, at_stop, by_name, self.is_searched
        )

    def _only_if_valid(self, system: System, state: State, collector: FaultCollector) -> System:
        """The system, with its loops skipped unless the new state is finite and has no fault.

        A model's loops might not end otherwise.
        """
        if not self.traced.has_while_loops:
            return system
        has_no_fault = True if collector.fault is None else collector.fault == 0
        return system.only_if(is_finite(state) & has_no_fault)

    def _stops(self, system: System, state: State, t: jax.Array) -> Checked:
        """Evaluate the model's `stop`, which is false if it has none."""
        if self.model.stop is None:
            return Checked(jnp.bool_(False), None)
        return system.holds("stop", self.model.stop, state, t)

    def _update(self, carry: Carry, now: Moment) -> tuple[Tree, ...]:
        """Each reducer's memory after a step."""
        updated = []
        for reducer, old in zip(self.reducers, carry.memories, strict=True):
            new = _within_window(reducer, now.t, reducer.update(old, now), old)
            # An event that depends on the time could fire on a held state, but only if the run were not yet retired.
            if self.model.stop and isinstance(reducer, TimeTo):
                new = tree_where(carry.stopped, old, new)
            updated.append(new)
        return tuple(updated)

    def _status(self, now: Moment, memories: tuple[Tree, ...], steps: ArrayLike) -> jax.Array:
        """The status code of a run that was unfinished before this step.

        Of several faults, the earliest is reported.
        """
        is_done = now.t >= steps
        if self.retires:
            # Counts of transitions come to rest only in the step after the stop.
            at_rest = replace(now, stopped=jnp.asarray(now.was_stopped)) if self.model._counts else now
            pairs = zip(self.reducers, memories, strict=True)
            settled = [reducer.is_settled(memory, at_rest) for reducer, memory in pairs]
            is_done |= reduce(jnp.logical_and, settled, jnp.bool_(True))
        status = jnp.where(is_done, jnp.int32(Status.ok), jnp.int32(Status.unfinished))
        if self.model.domain:
            status = jnp.where(now.holds("domain", self.model.domain), status, jnp.int32(Status.out_of_domain))
        status = jnp.where(is_finite(now.state), status, jnp.int32(Status.overflow))
        if self.all_recorders:  # records are written outside the step, so faults in the outputs are collected here
            now.collector(now.system.outputs(now.state))
        if now.collector.fault is not None:
            status = jnp.where(now.collector.fault > 0, now.collector.fault, status)
        return status
