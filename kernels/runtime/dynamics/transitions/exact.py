"""Every transition at its own time, by the direct method of Gillespie (1977).

The runs of a tile each take one transition at a pass of the loop, so some reach the end of the step before others. If
the turn allows, the loop is left once those have waited long enough. They go on to their next step, and the others are
paused, to go on with this one. A run's draws follow its own transitions, so none of that shows in its results.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng, inversion, xoroshiro
from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import Model, State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.dynamics.between import Sightings
from sweep.kernels.runtime.dynamics.phase import Moved, Turn
from sweep.kernels.runtime.faults.marks import Mark, or_zero, worst
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import choose

from .choosing import which_fires
from .common import Transitions, added, method_of
from .random import RandomTransitions
from .seasons import Integral, try_a_panel
from .waiting import TICKS, Clock, Waited, wait

_COST_OF_A_TURN = 3  # in passes. Runs are left waiting until that has cost as much.
# A round is the passes between two looks at how many runs wait. On a GPU, each look is a round trip to the host.
_GPU_ROUND = 32
GPU_UNROLL = 8
_FEWEST_IDLE_TRIES = 100_000  # that a step is allowed, if its rates read the time


class _Notes(NamedTuple):
    """How far a run is through its step."""

    left: jax.Array  # ticks, or 0 once it is through. A fault ends it too, and leaves minus its code here.
    generator: Key
    fired: jax.Array  # transitions so far
    counts: State
    integral: Integral | None  # if the rates read the time


class _Progress(NamedTuple):
    changing: State  # the variables that transitions change
    notes: _Notes
    seen: Sightings | None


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

    def _fire(self, transitions: Transitions, now: _Progress, which: jax.Array) -> tuple[State, State, Mark]:
        """The changing variables and the counts after the transition with this number, if there is one."""
        changing = now.changing
        counts = now.notes.counts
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
                fault = worst(fault, None if own_fault is None else jnp.where(has_fired, own_fault, 0))
            counts = transitions.counted(counts, name, by_element)
            which = which - size
        return changing, counts, fault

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
        return try_a_panel(transitions, self.clock, state, now.notes.left, self.rng._fence(draw), now.notes.integral)

    def _one_pass(self, now: _Progress) -> _Progress:
        """A run that has no ticks left is not changed by it."""
        fence = self.rng._fence
        is_going = now.notes.left > 0
        transitions = Transitions(self.system.only_if(is_going), self.state)
        when, generator = xoroshiro.next_word(now.notes.generator)
        what, generator = xoroshiro.next_word(generator)
        waited = self._wait(transitions, now, when)
        left = fence(jnp.where(is_going, _unless_faulty(waited.left, waited.fault), now.notes.left))
        fires = left > 0
        if waited.integral:
            fires &= waited.fires
            generator = choose(fires, generator, now.notes.generator)

        which = which_fires(waited.rates, transitions.total(waited.rates), what)
        changing, counts, fault = self._fire(transitions, now, fence(jnp.where(fires, which, -1)))
        changing = jax.tree.map(fence, changing)
        notes = _Notes(left, generator, now.notes.fired + fires, counts, waited.integral)
        fault = worst(fault, self._too_many(notes))

        seen = now.seen
        ticks_to_go = left
        if self.turn.lookout and seen:
            seen, own_fault = self.turn.lookout.look(seen, self.state | changing, self.clock.elapsed(left))
            ticks_to_go = jnp.where(self.turn.lookout.has_seen_enough(seen), 0, left)
            fault = worst(fault, own_fault)
        left = jnp.where(left > 0, _unless_faulty(ticks_to_go, or_zero(fault)), left)
        return _Progress(changing, notes._replace(left=left), seen)

    def _one_round(self, now: _Progress) -> _Progress:
        if self.rng._cpu:
            return self._one_pass(now)
        unroll = 1 if now.notes.integral else GPU_UNROLL
        with jax.named_scope("transitions"):  # by which benchmarks/launches.py finds the loop
            return jax.lax.fori_loop(0, _GPU_ROUND, lambda _, now: self._one_pass(now), now, unroll=unroll)

    def _until_enough_wait(self, start: _Progress) -> _Progress:
        cost_of_a_turn = _COST_OF_A_TURN if self.rng._cpu else _COST_OF_A_TURN / _GPU_ROUND
        at_first = lanes.share_of_runs(start.notes.left > 0)

        def one_round(loop: tuple[_Progress, jax.Array, jax.Array]) -> tuple[_Progress, jax.Array, jax.Array]:
            now, _, waited = loop
            now = self._one_round(now)
            going = lanes.share_of_runs(now.notes.left > 0)
            return now, going, waited + (1 - going / at_first)

        def goes_on(loop: tuple[_Progress, jax.Array, jax.Array]) -> jax.Array:
            _, going, waited = loop
            return (going > 0) & (waited < cost_of_a_turn)

        return jax.lax.while_loop(goes_on, one_round, (start, at_first, jnp.zeros_like(at_first)))[0]

    def _stalled(self, values: State) -> Mark:
        """Adding 1 does nothing to a float from here on."""
        limit = 2 / jnp.finfo(self.clock.began.dtype).eps
        faults = []
        for name, value in values.items():
            cause = (
                f"{name} has reached {limit:,.0f}, from which {self.clock.began.dtype} cannot count in ones. Give "
                "precision=float64, or solver={method: leap}"
            )
            faults.append(self._fault((abs(value) >= limit).any(), Status.overflow, cause))
        return worst(*faults)

    def take(self, notes: _Notes) -> Moved:
        changed = Transitions(self.system, self.state).changed
        lookout = self.turn.lookout
        start = _Progress({name: self.state[name] for name in changed}, notes, lookout.first if lookout else None)
        if self.turn.may_pause:
            last = self._until_enough_wait(start)
        else:
            last = lanes.while_any(lambda now: now.notes.left > 0, self._one_round, start)
        left = last.notes.left
        of_the_last_step = {name: self.state[name] for name in last.notes.counts}
        moved = last.changing | choose(left > 0, of_the_last_step, last.notes.counts)
        fault = jnp.where(left == 0, or_zero(self._stalled(moved)), jnp.maximum(-left, 0))
        return Moved(self.state | moved, fault, last.notes, last.seen)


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
        return _Notes(jnp.int32(0), (jnp.uint32(0), jnp.uint32(0)), jnp.int32(0), transitions.no_counts(), integral)

    def is_paused(self, notes: _Notes) -> jax.Array:
        return notes.left > 0

    def advance(self, system: System, state: State, turn: Turn, notes: _Notes | None) -> Moved:
        assert isinstance(turn.rng, Rng)
        left = jnp.where(system.is_live, jnp.int32(TICKS), 0)
        seed = turn.rng._together(*turn.rng._between_steps())
        start = self.first_notes(system, state)._replace(left=left, generator=seed)
        if turn.may_pause and notes:
            start = choose(self.is_paused(notes), notes, start)
        return _Step(system, state, turn).take(start)
