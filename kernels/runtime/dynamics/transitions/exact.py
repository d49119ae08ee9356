"""Every transition at its own time, by the direct method of Gillespie (1977).

The runs of a tile each take one transition at a pass of the loop, so some reach the end of the step before others. If
the turn allows, the loop is left once those have waited long enough. They go on to their next step, and the others are
paused, to go on with this one. A run's draws follow its own transitions, so none of that shows in its results.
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
from sweep.kernels.runtime.dynamics.phase import Moved, Turn
from sweep.kernels.runtime.dynamics.within_step import Sightings
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import tree_where

from . import count_checks, rounding
from .base import Transitions, added, method_of
from .selection import which_fires
from .stochastic import RandomTransitions
from .time_varying import Integral, try_a_panel
from .waiting_times import TICKS, Clock, Waited, wait

_COST_OF_A_TURN = 3  # in passes. Runs are left waiting until that has cost as much.
# A round is the passes between two looks at how many runs wait. On a GPU, each look is a round trip to the host.
_GPU_ROUND = 32
GPU_UNROLL = 8
_FEWEST_IDLE_TRIES = 100_000  # that a step is allowed, if its rates read the time


class _Notes(NamedTuple):
    """How far a run is through its step. The last two last from step to step."""

    left: jax.Array  # ticks, or 0 once it is through. A fault ends it too, and leaves minus its code here.
    generator: Key
    fired: jax.Array  # transitions so far
    counts: State
    integral: Integral | None  # if the rates read the time
    remainders: State  # which rounding has left out of the variables that are not counts
    warning: jax.Array  # the code of the first


class _Progress(NamedTuple):
    changing: State  # the variables that transitions change
    notes: _Notes
    seen: Sightings | None
    # The first time in this turn that a variable went below 0, or -1. It is one number, which is cheaper to carry: that
    # of the transition, times the number of variables that can fall, plus the variable's place among those.
    overdraft: jax.Array


def _unless_faulty(left: jax.Array, fault: jax.Array) -> jax.Array:
    return jnp.where(fault > 0, -fault, left)


@dataclass(frozen=True)
class _Step:
    """One run's way through one step, from a `state`."""

    system: System
    state: State
    turn: Turn

    @cached_property
    def rng(self) -> Rng:
        assert isinstance(self.turn.rng, Rng)
        return self.turn.rng

    @property
    def clock(self) -> Clock:
        dt = self.system.model.dt
        return Clock(self.turn.start_time(dt), dt)

    def _fault(self, is_so: jax.Array, status: Status, cause: str) -> jax.Array:
        return jnp.where(is_so, jnp.int32(self.system.traced.code_of(Fault(status, cause))), 0)

    def _fire(self, transitions: Transitions, now: _Progress, which: jax.Array) -> tuple[State, State, Taint]:
        """The changing variables and the counts after the transition with this number, if there is one.

        For a variable with a remainder, it gives only the change.
        """
        changing = now.changing | jax.tree.map(jnp.zeros_like, now.notes.remainders)
        tallies = now.notes.counts
        fault = None
        for name, shape in transitions.shapes.items():
            size = math.prod(shape)
            has_fired = (which >= 0) & (which < size)
            by_element = (jnp.arange(size, dtype=jnp.int32).reshape(shape) if shape else 0) == which
            if transitions.is_fixed(name):
                own, alike = transitions.fixed_changes(name)
                changing = added(added(changing, own, by_element), alike, has_fired)
            else:
                number = jnp.where(has_fired, which, 0)
                changes, own_fault = transitions.changes_at(name, self.state | now.changing, number)
                changing = added(changing, changes, has_fired)
                fault = merge_taints(fault, None if own_fault is None else jnp.where(has_fired, own_fault, 0))
            tallies = transitions.counted(tallies, name, by_element)
            which = which - size
        return changing, tallies, fault

    @staticmethod
    def _with_remainders(now: _Progress, fired: State) -> tuple[State, State]:
        """The changing variables and their remainders, from what `_fire` gave."""
        changing = dict(fired)
        remainders = {}
        for name, before in now.notes.remainders.items():
            change = fired[name]
            value, remainder = rounding.add(now.changing[name], before, change)
            is_used_up = abs(value) < -rounding.SLACK * change
            value = jnp.where(is_used_up, value - jax.lax.stop_gradient(value), value)
            # A pass in which nothing fires must change nothing, since their number depends on the other runs.
            changing[name] = jnp.where(change == 0, now.changing[name], value)
            remainders[name] = jnp.where(change == 0, before, jnp.where(is_used_up, 0, remainder))
        return changing, remainders

    @staticmethod
    def _overdraft(transitions: Transitions, now: _Progress, changing: State, which: jax.Array) -> jax.Array:
        first = now.overdraft
        for place, name in enumerate(transitions.takers):
            crosses = ((changing[name] < 0) & (now.changing[name] >= 0)).any()
            first = jnp.where(crosses & (first < 0), which * len(transitions.takers) + place, first)
        return first

    @staticmethod
    def _warning(transitions: Transitions, last: _Progress) -> jax.Array:
        """The code of the run's first warning, now that this turn's overdraft is known."""
        ends = itertools.accumulate(map(math.prod, transitions.shapes.values()))
        end_of = dict(zip(transitions.shapes, ends, strict=True))
        which, place = jnp.divmod(last.overdraft, max(len(transitions.takers), 1))
        codes = [
            jnp.where(
                (which >= 0) & (which < end_of[name]) & (place == own_place),
                count_checks.overdrawn(transitions, name, variable, last.changing[variable]),
                0,
            )
            for own_place, (variable, names) in enumerate(transitions.takers.items())
            for name in names
        ]
        return count_checks.first_of(last.notes.warning, *codes)

    def _too_many(self, notes: _Notes) -> jax.Array:
        most = self.system.model.solver["max_steps"]
        cause = (
            f"more than solver.max_steps={most:,} transitions were needed in one dt. If the numbers explode, give the "
            "model a `stop`. If they are just large, give solver={method: leap}, a smaller dt or a greater max_steps"
        )
        fault = self._fault(notes.fired > most, Status.out_of_domain, cause)
        if notes.integral is None:
            return fault
        cause = "the rates of the transitions change or switch too often in one dt to be followed. Give a smaller dt"
        is_stuck = notes.integral.idle > max(most, _FEWEST_IDLE_TRIES)
        return jnp.maximum(fault, self._fault(is_stuck, Status.out_of_domain, cause))

    def _wait(self, transitions: Transitions, now: _Progress, word: jax.Array) -> Waited:
        state = self.state | now.changing
        draw = inversion.exponential(word)
        if now.notes.integral is None:
            return wait(transitions, self.clock, state, now.notes.left, draw)
        return try_a_panel(transitions, self.clock, state, now.notes.left, self.rng._barrier(draw), now.notes.integral)

    def _one_pass(self, now: _Progress) -> _Progress:
        """A run that has no ticks left is not changed by it."""
        fence = self.rng._barrier
        is_going = now.notes.left > 0
        transitions = Transitions(self.system.only_if(is_going), self.state)
        when, generator = xoroshiro.next_word(now.notes.generator)
        what, generator = xoroshiro.next_word(generator)
        waited = self._wait(transitions, now, when)
        left = fence(jnp.where(is_going, _unless_faulty(waited.left, waited.fault), now.notes.left))
        fires = left > 0
        if waited.integral:
            fires &= waited.fires
            generator = tree_where(fires, generator, now.notes.generator)

        which = fence(jnp.where(fires, which_fires(waited.rates, transitions.total(waited.rates), what), -1))
        changing, tallies, fault = self._fire(transitions, now, which)
        changing, remainders = jax.tree.map(fence, self._with_remainders(now, changing))
        fired = now.notes.fired + fires
        notes = _Notes(left, generator, fired, tallies, waited.integral, remainders, now.notes.warning)
        fault = merge_taints(fault, self._too_many(notes))

        seen = now.seen
        ticks_to_go = left
        if self.turn.lookout and seen:
            seen, own_fault = self.turn.lookout.look(seen, self.state | changing, self.clock.elapsed(left))
            ticks_to_go = jnp.where(self.turn.lookout.has_seen_enough(seen), 0, left)
            fault = merge_taints(fault, own_fault)
        left = jnp.where(left > 0, _unless_faulty(ticks_to_go, taint_or_zero(fault)), left)
        return _Progress(changing, notes._replace(left=left), seen, self._overdraft(transitions, now, changing, which))

    def _one_round(self, now: _Progress) -> _Progress:
        if self.rng._cpu:
            return self._one_pass(now)
        unroll = 1 if now.notes.integral else GPU_UNROLL
        with jax.named_scope("transitions"):  # by which benchmarks/launches.py finds the loop
            return jax.lax.fori_loop(0, _GPU_ROUND, lambda _, now: self._one_pass(now), now, unroll=unroll)

    def _until_enough_wait(self, start: _Progress) -> _Progress:
        cost_of_a_turn = _COST_OF_A_TURN if self.rng._cpu else _COST_OF_A_TURN / _GPU_ROUND
        at_first = lanes.fraction_of_runs(start.notes.left > 0)

        def one_round(loop: tuple[_Progress, jax.Array, jax.Array]) -> tuple[_Progress, jax.Array, jax.Array]:
            now, _, waited = loop
            now = self._one_round(now)
            going = lanes.fraction_of_runs(now.notes.left > 0)
            return now, going, waited + (1 - going / at_first)

        def goes_on(loop: tuple[_Progress, jax.Array, jax.Array]) -> jax.Array:
            _, going, waited = loop
            return (going > 0) & (waited < cost_of_a_turn)

        return jax.lax.while_loop(goes_on, one_round, (start, at_first, jnp.zeros_like(at_first)))[0]

    def _stalled(self, values: State) -> Taint:
        """Adding 1 does nothing to a float from here on. Counts carry no remainders, which would slow every model."""
        limit = 2 / jnp.finfo(self.clock.began.dtype).eps
        faults = []
        for name, value in values.items():
            cause = (
                f"{name} has reached {limit:,.0f}, from which {self.clock.began.dtype} cannot count in ones. Give "
                "precision=float64, or solver={method: leap}"
            )
            faults.append(self._fault((abs(value) >= limit).any(), Status.overflow, cause))
        return merge_taints(*faults)

    def take(self, notes: _Notes) -> Moved:
        transitions = Transitions(self.system, self.state)
        lookout = self.turn.lookout
        changing = {name: self.state[name] for name in transitions.changed}
        start = _Progress(changing, notes, lookout.first if lookout else None, jnp.int32(-1))
        if self.turn.may_pause:
            last = self._until_enough_wait(start)
        else:
            last = lanes.while_any(lambda now: now.notes.left > 0, self._one_round, start)
        left = last.notes.left
        of_the_last_step = {name: self.state[name] for name in last.notes.counts}
        moved = last.changing | tree_where(left > 0, of_the_last_step, last.notes.counts)
        plainly_summed = {name: value for name, value in moved.items() if name not in notes.remainders}
        fault = jnp.where(left == 0, taint_or_zero(self._stalled(plainly_summed)), jnp.maximum(-left, 0))
        warning = self._warning(transitions, last)
        fault = self._with_its_cause(transitions, fault, warning, last.changing)
        return Moved(self.state | moved, fault, last.notes._replace(warning=warning), last.seen)

    @staticmethod
    def _with_its_cause(transitions: Transitions, fault: jax.Array, warning: jax.Array, changing: State) -> jax.Array:
        """A rate that fails once a variable is below 0 is only a symptom, so the run fails with the warning's words."""
        is_of_a_rate = reduce(jnp.logical_or, [fault == transitions.bad_rate(name) for name in transitions.shapes])
        below_0 = [(changing[name] < 0).any() for name in transitions.takers]
        is_below_0 = reduce(jnp.logical_or, below_0, jnp.bool_(False))
        return jnp.where(is_of_a_rate & is_below_0 & (warning > 0), warning + Status.out_of_domain.value, fault)


class Exact(RandomTransitions):
    copies_of_state = 4
    copies_of_largest = 2  # the rates, and their shares
    can_pause = True
    work = 512  # a guess, since the number of transitions cannot be known

    @staticmethod
    def is_in(model: Model) -> bool:
        return method_of(model) == "exact"

    @property
    def finds_events(self) -> bool:
        return True

    @property
    def finds_extremes(self) -> bool:
        return True

    def first_notes(self, system: System, state: State) -> _Notes:
        transitions = Transitions(system, state)
        integral = Integral.first() if transitions.read_the_time else None
        remainders = {
            name: jnp.zeros_like(state[name]) for name in transitions.changed if name not in transitions.whole
        }
        zero = jnp.int32(0)
        return _Notes(zero, (jnp.uint32(0), jnp.uint32(0)), zero, transitions.no_counts(), integral, remainders, zero)

    def is_paused(self, notes: _Notes) -> jax.Array:
        return notes.left > 0

    def advance(self, system: System, state: State, turn: Turn, notes: _Notes | None) -> Moved:
        assert isinstance(turn.rng, Rng)
        left = jnp.where(system.is_live, jnp.int32(TICKS), 0)
        seed = turn.rng._fuse_words(*turn.rng._transition_key())
        transitions = Transitions(system, state)
        afresh = self.first_notes(system, state)
        earlier = notes or afresh
        rounded = transitions.after_a_step(state)
        fraction_left = jnp.where(system.is_live, count_checks.fraction_left(transitions, rounded), 0)
        start = afresh._replace(
            left=left,
            generator=seed,
            remainders=rounding.still_due(earlier.remainders, state),
            warning=count_checks.first_of(earlier.warning, fraction_left),
        )
        if turn.may_pause and notes:
            rounded, start = tree_where(self.is_paused(notes), (state, notes), (rounded, start))
        return _Step(system, rounded, turn).take(start)

    def doubt(self, system: System, notes: _Notes) -> Taint:
        return notes.warning
