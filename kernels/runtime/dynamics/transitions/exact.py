"""Exact stochastic simulation of every transition, by the direct method of Gillespie (1977).

The runs of a tile each take one transition in an iteration of the loop, so some reach the end of the step before
others. If pausing is allowed, the loop is left once those have waited long enough. They go on to their next step, and
the others are paused, to resume this one. A run's draws follow its own transitions, so none of that shows in its
results.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng, inversion, xoroshiro
from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import Model, State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.dynamics.phase import StepContext, StepResult
from sweep.kernels.runtime.dynamics.within_step import Detections
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import tree_where

from . import count_checks, rounding
from .base import Transitions, apply_changes, method_of
from .selection import which_fires
from .stochastic import RandomTransitions
from .time_varying import HazardIntegral, attempt_panel
from .waiting_times import TICKS, Clock, WaitResult, constant_rate_wait

_PAUSE_COST = 3  # of leaving the loop, in iterations. Runs are left waiting until that has cost as much.
# A round is the iterations between two counts of the waiting runs. On a GPU, each count is a round trip to the host.
_GPU_ROUND = 32
GPU_UNROLL = 8
_MIN_IDLE_ATTEMPTS = 100_000  # the least limit on `HazardIntegral.idle`


class _ExactState(NamedTuple):
    """The exact method's solver state: how far a run is through its step. The last two fields outlast the step."""

    ticks_left: jax.Array  # 0 once the step is over. A fault ends it too, and leaves minus its code here.
    generator: Key
    fired: jax.Array  # transitions so far
    counts: State
    integral: HazardIntegral | None  # if the rates read the time
    remainders: State  # for compensated summation of the variables that are not counts
    warning: jax.Array  # the code of the first warning


class _LoopState(NamedTuple):
    """What the loop over transitions carries."""

    changing: State  # the variables that transitions change
    solver_state: _ExactState
    detections: Detections | None
    # The first firing in this call to take a variable below 0, or -1. One number is cheaper to carry: the firing
    # element's index, times the number of variables that can fall, plus the variable's index among those.
    overdraft: jax.Array


def _encode_fault(ticks_left: jax.Array, fault: jax.Array) -> jax.Array:
    """Return the ticks that are left or, if there is a fault, minus its code."""
    return jnp.where(fault > 0, -fault, ticks_left)


@dataclass(frozen=True)
class _ExactStep:
    """The simulation of one run through one step, from a `state`."""

    system: System
    state: State
    context: StepContext

    @cached_property
    def rng(self) -> Rng:
        assert isinstance(self.context.rng, Rng)
        return self.context.rng

    @property
    def clock(self) -> Clock:
        dt = self.system.model.dt
        return Clock(self.context.start_time(dt), dt)

    def _fault_if(self, holds: jax.Array, status: Status, cause: str) -> jax.Array:
        """Return a fault's code where a condition `holds`, and otherwise 0."""
        return jnp.where(holds, jnp.int32(self.system.traced.code_of(Fault(status, cause))), 0)

    def _fire(
        self, transitions: Transitions, current: _LoopState, fired_index: jax.Array
    ) -> tuple[State, State, Taint]:
        """Fire the element at `fired_index`, if there is one. Return the changing variables, the counts and any fault.

        For a variable with a remainder, the result holds only the change.
        """
        changing = current.changing | jax.tree.map(jnp.zeros_like, current.solver_state.remainders)
        counts = current.solver_state.counts
        fault = None
        for name, shape in transitions.shapes.items():
            size = math.prod(shape)
            has_fired = (fired_index >= 0) & (fired_index < size)
            by_element = (jnp.arange(size, dtype=jnp.int32).reshape(shape) if shape else 0) == fired_index
            if transitions.is_fixed(name):
                element_changes, shared = transitions.fixed_changes(name)
                changing = apply_changes(apply_changes(changing, element_changes, by_element), shared, has_fired)
            else:
                flat_index = jnp.where(has_fired, fired_index, 0)
                changes, new_fault = transitions.changes_at(name, self.state | current.changing, flat_index)
                changing = apply_changes(changing, changes, has_fired)
                fault = merge_taints(fault, None if new_fault is None else jnp.where(has_fired, new_fault, 0))
            counts = transitions.add_firings(counts, name, by_element)
            fired_index = fired_index - size
        return changing, counts, fault

    @staticmethod
    def _with_remainders(current: _LoopState, fired: State) -> tuple[State, State]:
        """Apply the changes from `_fire` by compensated summation. Return the changing variables and the remainders.

        A value that a loss leaves within rounding of 0 is put at 0.
        """
        changing = dict(fired)
        remainders = {}
        for name, before in current.solver_state.remainders.items():
            change = fired[name]
            value, remainder = rounding.compensated_add(current.changing[name], before, change)
            is_used_up = abs(value) < -rounding.SLACK * change
            value = jnp.where(is_used_up, value - jax.lax.stop_gradient(value), value)
            # An iteration with no firing must change nothing, since their number depends on the other runs.
            changing[name] = jnp.where(change == 0, current.changing[name], value)
            remainders[name] = jnp.where(change == 0, before, jnp.where(is_used_up, 0, remainder))
        return changing, remainders

    @staticmethod
    def _overdraft(transitions: Transitions, current: _LoopState, changing: State, fired_index: jax.Array) -> jax.Array:
        """Update `_LoopState.overdraft` if this firing is the first to take a variable below 0."""
        first = current.overdraft
        for index, name in enumerate(transitions.consumers):
            crosses = ((changing[name] < 0) & (current.changing[name] >= 0)).any()
            first = jnp.where(crosses & (first < 0), fired_index * len(transitions.consumers) + index, first)
        return first

    @staticmethod
    def _warning(transitions: Transitions, last: _LoopState) -> jax.Array:
        """Return the code of the run's first warning, decoding any overdraft from this call."""
        ends = itertools.accumulate(map(math.prod, transitions.shapes.values()))
        end_of = dict(zip(transitions.shapes, ends, strict=True))
        fired_index, index = jnp.divmod(last.overdraft, max(len(transitions.consumers), 1))
        codes = [
            jnp.where(
                (fired_index >= 0) & (fired_index < end_of[name]) & (index == variable_index),
                count_checks.overdraft_code(transitions, name, variable, last.changing[variable]),
                0,
            )
            for variable_index, (variable, names) in enumerate(transitions.consumers.items())
            for name in names
        ]
        return count_checks.first_code(last.solver_state.warning, *codes)

    def _step_limit_fault(self, solver_state: _ExactState) -> jax.Array:
        """Return a fault code if the step has had too many transitions, and otherwise 0.

        If the rates read the time, too many quadrature panels that end in no transition are a fault too.
        """
        max_steps = self.system.model.solver["max_steps"]
        cause = (
            f"more than solver.max_steps={max_steps:,} transitions were needed in one dt. If the numbers explode, give "
            "the model a `stop`. If they are just large, give solver={method: leap}, a smaller dt or a greater "
            "max_steps"
        )
        fault = self._fault_if(solver_state.fired > max_steps, Status.out_of_domain, cause)
        if solver_state.integral is None:
            return fault
        cause = "the rates of the transitions change or switch too often in one dt to be followed. Give a smaller dt"
        is_stuck = solver_state.integral.idle > max(max_steps, _MIN_IDLE_ATTEMPTS)
        return jnp.maximum(fault, self._fault_if(is_stuck, Status.out_of_domain, cause))

    def _wait(self, transitions: Transitions, current: _LoopState, word: jax.Array) -> WaitResult:
        """Turn a random word into the wait for a transition or, if the rates read the time, attempt one panel."""
        state = self.state | current.changing
        draw = inversion.exponential(word)
        if current.solver_state.integral is None:
            return constant_rate_wait(transitions, self.clock, state, current.solver_state.ticks_left, draw)
        return attempt_panel(
            transitions,
            self.clock,
            state,
            current.solver_state.ticks_left,
            self.rng._barrier(draw),
            current.solver_state.integral,
        )

    def _one_iteration(self, current: _LoopState) -> _LoopState:
        """Wait for one transition, fire it, and tell any event detector. A run with no ticks left is unchanged."""
        barrier = self.rng._barrier
        is_active = current.solver_state.ticks_left > 0
        transitions = Transitions(self.system.only_if(is_active), self.state)
        wait_word, generator = xoroshiro.next_word(current.solver_state.generator)
        choice_word, generator = xoroshiro.next_word(generator)
        waited = self._wait(transitions, current, wait_word)
        ticks_left = barrier(
            jnp.where(is_active, _encode_fault(waited.ticks_left, waited.fault), current.solver_state.ticks_left)
        )
        fires = ticks_left > 0
        if waited.integral:
            fires &= waited.fires
            generator = tree_where(fires, generator, current.solver_state.generator)

        fired_index = barrier(
            jnp.where(fires, which_fires(waited.rates, transitions.total(waited.rates), choice_word), -1)
        )
        changing, counts, fault = self._fire(transitions, current, fired_index)
        changing, remainders = jax.tree.map(barrier, self._with_remainders(current, changing))
        fired = current.solver_state.fired + fires
        solver_state = _ExactState(
            ticks_left, generator, fired, counts, waited.integral, remainders, current.solver_state.warning
        )
        fault = merge_taints(fault, self._step_limit_fault(solver_state))

        detections = current.detections
        ticks_unless_finished = ticks_left
        if self.context.detector and detections:
            detections, new_fault = self.context.detector.detect(
                detections, self.state | changing, self.clock.elapsed(ticks_left)
            )
            ticks_unless_finished = jnp.where(self.context.detector.is_finished(detections), 0, ticks_left)
            fault = merge_taints(fault, new_fault)
        ticks_left = jnp.where(ticks_left > 0, _encode_fault(ticks_unless_finished, taint_or_zero(fault)), ticks_left)
        return _LoopState(
            changing,
            solver_state._replace(ticks_left=ticks_left),
            detections,
            self._overdraft(transitions, current, changing, fired_index),
        )

    def _one_round(self, current: _LoopState) -> _LoopState:
        """Take one iteration on a CPU, or `_GPU_ROUND` of them on a GPU."""
        if self.rng._cpu:
            return self._one_iteration(current)
        unroll = 1 if current.solver_state.integral else GPU_UNROLL
        with jax.named_scope("transitions"):  # by which benchmarks/launches.py finds the loop
            return jax.lax.fori_loop(
                0, _GPU_ROUND, lambda _, current: self._one_iteration(current), current, unroll=unroll
            )

    def _run_until_pause(self, start: _LoopState) -> _LoopState:
        """Iterate until all runs are through the step, or the finished ones have idled for the cost of a pause."""
        pause_cost = _PAUSE_COST if self.rng._cpu else _PAUSE_COST / _GPU_ROUND
        initial_fraction = lanes.fraction_of_runs(start.solver_state.ticks_left > 0)

        def one_round(loop: tuple[_LoopState, jax.Array, jax.Array]) -> tuple[_LoopState, jax.Array, jax.Array]:
            current, _, idle_cost = loop
            current = self._one_round(current)
            active_fraction = lanes.fraction_of_runs(current.solver_state.ticks_left > 0)
            return current, active_fraction, idle_cost + (1 - active_fraction / initial_fraction)

        def should_continue(loop: tuple[_LoopState, jax.Array, jax.Array]) -> jax.Array:
            _, active_fraction, idle_cost = loop
            return (active_fraction > 0) & (idle_cost < pause_cost)

        first_round = start, initial_fraction, jnp.zeros_like(initial_fraction)
        return jax.lax.while_loop(should_continue, one_round, first_round)[0]

    def _precision_fault(self, values: State) -> Taint:
        """Return a fault code if a value is so large that adding 1 to it does nothing.

        That can happen to counts, which have no compensated summation, since it would slow every model.
        """
        limit = 2 / jnp.finfo(self.clock.start_time.dtype).eps
        faults = []
        for name, value in values.items():
            cause = (
                f"{name} has reached {limit:,.0f}, from which {self.clock.start_time.dtype} cannot count in ones. Give "
                "precision=float64, or solver={method: leap}"
            )
            faults.append(self._fault_if((abs(value) >= limit).any(), Status.overflow, cause))
        return merge_taints(*faults)

    def run(self, solver_state: _ExactState) -> StepResult:
        """Simulate from this solver state to the end of the step, or until the run is paused.

        While a run is paused, its state keeps the previous step's counts of firings.
        """
        transitions = Transitions(self.system, self.state)
        detector = self.context.detector
        changing = {name: self.state[name] for name in transitions.changed}
        start = _LoopState(changing, solver_state, detector.initial if detector else None, jnp.int32(-1))
        if self.context.may_pause:
            last = self._run_until_pause(start)
        else:
            last = lanes.while_any(lambda current: current.solver_state.ticks_left > 0, self._one_round, start)
        ticks_left = last.solver_state.ticks_left
        previous_counts = {name: self.state[name] for name in last.solver_state.counts}
        values = last.changing | tree_where(ticks_left > 0, previous_counts, last.solver_state.counts)
        uncompensated = {name: value for name, value in values.items() if name not in solver_state.remainders}
        fault = jnp.where(
            ticks_left == 0, taint_or_zero(self._precision_fault(uncompensated)), jnp.maximum(-ticks_left, 0)
        )
        warning = self._warning(transitions, last)
        fault = self._root_cause(transitions, fault, warning, last.changing)
        return StepResult(self.state | values, fault, last.solver_state._replace(warning=warning), last.detections)

    @staticmethod
    def _root_cause(transitions: Transitions, fault: jax.Array, warning: jax.Array, changing: State) -> jax.Array:
        """Replace a bad rate's fault by the run's warning if a variable is below 0, as the rate is only a symptom."""
        is_bad_rate = reduce(jnp.logical_or, [fault == transitions.bad_rate_code(name) for name in transitions.shapes])
        below_0 = [(changing[name] < 0).any() for name in transitions.consumers]
        is_below_0 = reduce(jnp.logical_or, below_0, jnp.bool_(False))
        return jnp.where(is_bad_rate & is_below_0 & (warning > 0), warning + Status.out_of_domain.value, fault)


class Exact(RandomTransitions):
    """The phase that simulates every transition at its own time."""

    copies_of_state = 4
    copies_of_largest = 2  # the rates, and their integer weights
    can_pause = True
    work = 512  # a guess, since the number of transitions cannot be known

    @staticmethod
    def applies_to(model: Model) -> bool:
        return method_of(model) == "exact"

    @property
    def finds_events(self) -> bool:
        return True

    @property
    def finds_extremes(self) -> bool:
        return True

    def initial_solver_state(self, system: System, state: State) -> _ExactState:
        transitions = Transitions(system, state)
        integral = HazardIntegral.initial() if transitions.is_time_dependent else None
        remainders = {
            name: jnp.zeros_like(state[name]) for name in transitions.changed if name not in transitions.integer_valued
        }
        zero = jnp.int32(0)
        return _ExactState(
            zero, (jnp.uint32(0), jnp.uint32(0)), zero, transitions.zero_counts(), integral, remainders, zero
        )

    def is_paused(self, solver_state: _ExactState) -> jax.Array:
        return solver_state.ticks_left > 0

    def advance(
        self, system: System, state: State, context: StepContext, solver_state: _ExactState | None
    ) -> StepResult:
        assert isinstance(context.rng, Rng)
        ticks_left = jnp.where(system.is_live, jnp.int32(TICKS), 0)
        seed = context.rng._fuse_words(*context.rng._transition_key())
        transitions = Transitions(system, state)
        fresh = self.initial_solver_state(system, state)
        earlier = solver_state or fresh
        rounded = transitions.rounded_after_step(state)
        fraction_left_code = jnp.where(system.is_live, count_checks.fraction_left_code(transitions, rounded), 0)
        start = fresh._replace(
            ticks_left=ticks_left,
            generator=seed,
            remainders=rounding.valid_remainders(earlier.remainders, state),
            warning=count_checks.first_code(earlier.warning, fraction_left_code),
        )
        if context.may_pause and solver_state:
            rounded, start = tree_where(self.is_paused(solver_state), (state, solver_state), (rounded, start))
        return _ExactStep(system, rounded, context).run(start)

    def warning_code(self, system: System, solver_state: _ExactState) -> Taint:
        return solver_state.warning
