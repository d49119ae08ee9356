"""The solver for delay differential equations, whose rates also depend on past states.

Each step's interpolant is kept, and read again a delay later. A step that is longer than a delay needs its own
interpolant. It reads a guess, and is repeated until the guess and the result agree (Shampine & Thompson 2001).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.system import Checked
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree, tree_max

from . import switches, tolerances
from .history import CORNER, SMOOTH, HistoryBuffer, HistoryEntry, HistoryWindow, Lag
from .interpolants import Interpolant
from .methods import Rates
from .solver import IntegratorState, Solution, Solver, T, _SegmentLoop
from .troughs import TroughTrack

_MAX_GUESSES = 6  # guesses at a step, after which it is also shortened
_SHRINK_FACTOR = 0.7
_BRIEF_PULSE = 200  # times the rounding of the time. Each end can be out by that rounding, and so the area by 1%.


def brief_pulse_warning(name: str) -> str:
    """Word the warning that a delayed pulse in a variable's rate is too short for the precision of the time."""
    advice = "precision=float64, or a smaller dt" if jnp.result_type(float) == jnp.float32 else "a smaller dt"
    return (
        f"a pulse that reaches {name} through a delay is so short beside dt that rounding of the time may change its "
        f"size by over 1%. Give {advice}"
    )


class Delays(NamedTuple):
    """What the solver needs to know about a run's delays during one of the model's steps."""

    lags: dict[str, Lag]
    steps: jax.Array  # how many steps the model has taken
    lagged: State  # the variables that are read from the past, as the model's step begins
    past_states: Callable[[jax.Array, Tree], Checked]  # full states, from a time and what each delay reads


@dataclass(frozen=True)
class DelaySolver(Solver):
    """A `Solver` that writes each step to a history buffer, and gives the rates their past states from it."""

    delays: Delays

    def _windows(self, current: IntegratorState) -> list[HistoryWindow]:
        """Return each delay's window on the history, for the next attempted step."""
        lags, steps, lagged, _ = self.delays
        return [
            HistoryWindow(current.past, name, lag, lagged, steps, self.dt, current.elapsed)
            for name, lag in lags.items()
        ]

    def _read(self, windows: list[HistoryWindow], elapsed: jax.Array, end: jax.Array) -> tuple[jax.Array, Tree]:
        """Return the model's time, and what each delay reads then, within an attempted step to `end`."""
        past = {window.name: window.read(elapsed, end) for window in windows}
        return self.time + elapsed, jax.tree.map(self.barrier, past)

    def _rates_with_past(self, rates: Rates, windows: list[HistoryWindow], end: jax.Array) -> Rates:
        """Bind the past into `rates`, for a step to `end`. The result takes the time since the model's step began."""

        def at(values: Tree, elapsed: jax.Array) -> tuple[Tree, Taint]:
            return rates(values, *self._read(windows, elapsed, end))

        return at

    def _derivative(self, current: IntegratorState, time: jax.Array) -> tuple[Tree, Taint]:
        def rates_at_time(values: Tree, _: jax.Array, past: Tree) -> tuple[Tree, Taint]:
            return self.problem.rates(values, time, past)

        return self._rates_with_past(rates_at_time, self._windows(current), current.elapsed)(
            current.values, current.elapsed
        )

    def _lagged_part(self, flowing: State, others: State) -> State:
        """Return the variables in `others`, with their values from `flowing` wherever that has them."""
        return {name: flowing.get(name, other) for name, other in others.items()}

    def _interpolated_part(self, values: State) -> State:
        return super()._interpolated_part(values) | {
            name: values[name] for name in self.delays.lagged if name in values
        }

    def _guess_error(
        self, window: HistoryWindow, interpolant: Interpolant, control: tolerances.ErrorControl, end: jax.Array
    ) -> jax.Array:
        """Return the gap, in units of the tolerance, between the guess that a step read and the result that it gave.

        The two are compared at the latest time that was read. The gap is 0 for a step no longer than the delay.
        """
        guessed, _ = window.read(end, end)
        found = interpolant.at(1 - window.lag.length / control.h)
        allowed = self._lagged_part(control.tolerances(), jax.tree.map(lambda _: jnp.inf, found))
        error = tolerances.max_scaled_error(jax.tree.map(jnp.subtract, guessed, found), allowed)
        return jnp.where(window.reads_ahead(end), error, 0)

    def _ends_brief_pulse(
        self, windows: list[HistoryWindow], derivative: State, later: State, tracks: Tree
    ) -> dict[str, jax.Array]:
        """For each variable, whether a pulse too brief for the precision of the time has just ended.

        A pulse ends when the `derivative` falls to under half, in `later`. It is too brief if that derivative would
        produce the variable's peak size in hardly more time than rounding can resolve.
        """
        brief = _BRIEF_PULSE * reduce(jnp.maximum, [window.rounding for window in windows])

        def has_ended(derivative: jax.Array, later: jax.Array, track: TroughTrack) -> jax.Array:
            return (abs(later) < abs(derivative) / 2) & (abs(derivative) * brief > track.peak)

        return {name: tree_max(ends) for name, ends in jax.tree.map(has_ended, derivative, later, tracks).items()}

    def _tick(self, current: IntegratorState) -> jax.Array:
        """Return the resolution of the elapsed time."""
        return switches.tick(jax.lax.stop_gradient(current.elapsed), self.dt)

    def _step_size_and_end(self, current: IntegratorState, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the next step's size and end, with the size rounded down to an integer number of ticks.

        Otherwise the rounding of many short steps would add up, and shift the present against the past.
        """
        tick = self._tick(current)
        step_size = jnp.where(current.step_size > tick, jnp.floor(current.step_size / tick) * tick, current.step_size)
        return super()._step_size_and_end(current._replace(step_size=step_size), stop)

    def _attempt_step(self, rates: Rates, stop: jax.Array, current: IntegratorState) -> IntegratorState:
        """Attempt a step, and write it to the history. Accept it if its error is small and its guess has converged."""
        windows = self._windows(current)
        limit = reduce(jnp.minimum, [window.limit for window in windows], stop)
        h, end = self.barrier(self._step_size_and_end(current, limit))
        rates = self._rates_with_past(rates, windows, end)
        derivative, _ = rates(current.values, current.elapsed)  # anew, as the past may have jumped
        derivative = jax.tree.map(self.barrier, derivative)
        pulse_has_ended = self._ends_brief_pulse(windows, current.derivative, derivative, current.memory.tracks)
        current = current._replace(derivative=derivative)
        attempt = self._propose(rates, current, current.elapsed, h)

        interpolant = Interpolant(
            *map(self._lagged_part, attempt.interpolant(), Interpolant.constant(self.delays.lagged))
        )
        pasts = tuple(self.delays.past_states(*self._read(windows, time, end)).value for time in (current.elapsed, end))
        control = replace(self._error_control(current, attempt, h), pasts=pasts)
        error = self._scaled_error(rates, current, current.elapsed, control)
        has_converged = (
            reduce(jnp.maximum, [self._guess_error(window, interpolant, control, end) for window in windows]) <= 1
        )
        # An attempt that could not see the past that it needed only moves the window on.
        is_behind = reduce(jnp.logical_or, [window.is_behind for window in windows])
        is_active = self._should_continue(stop, current) & ~is_behind
        is_accepted = self.barrier((error <= 1) & has_converged & is_active)
        after = self._accept_or_reject(current, attempt, h, end, is_accepted)
        pulse_ends = self._ends_brief_pulse(
            windows, derivative, attempt.rates_at_end(current.values), after.memory.tracks
        )
        had_brief_pulse = {
            name: had | pulse_has_ended[name] | (is_accepted & pulse_ends[name])
            for name, had in current.past.had_brief_pulse.items()
        }

        step_size = self._next_step_size(h, error)
        is_cut_short = is_accepted & (end == limit)  # so the step's error tells little of a longer one's
        step_size = jnp.where(is_cut_short, jnp.maximum(step_size, current.step_size), step_size)
        retry_size = jnp.where(
            current.past.guesses < _MAX_GUESSES, jnp.maximum(h, current.step_size), _SHRINK_FACTOR * h
        )
        step_size = jnp.where((error <= 1) & ~has_converged, retry_size, step_size)
        # Less than a tick does not move the time on, so it is a last resort.
        step_size = jnp.where(h > self._tick(current), jnp.maximum(step_size, self._tick(current)), step_size)
        step_size = jnp.where(is_behind, current.step_size, step_size)

        smoothness = reduce(jnp.minimum, [window.smoothness for window in windows], current.past.smoothness)
        entry = HistoryEntry.pack(self.delays.steps, smoothness, current.elapsed, h, interpolant)
        # The error depends on every read, so XLA can tell that it may now write over the ring without copying it.
        past = current.past.write_guess(entry, is_usable=is_active & (error < jnp.inf))
        past = past._replace(
            final=past.final + is_accepted,
            guesses=jnp.where(is_accepted, 0, past.guesses),
            smoothness=jnp.where(is_accepted, SMOOTH, past.smoothness),
            reading={
                window.name: window.reading_after(jnp.where(is_accepted, end, current.elapsed)) for window in windows
            },
            had_brief_pulse=had_brief_pulse,
        )
        return after._replace(step_size=jax.lax.stop_gradient(step_size), past=past)

    def _solve_segment(self, loop: _SegmentLoop) -> _SegmentLoop:
        """Solve up to the next switch, recording the corner that begins every segment but the first."""
        past = loop.progress.past
        smoothness = jnp.where(loop.begin > self.time, jnp.minimum(past.smoothness, CORNER), past.smoothness)
        progress = loop.progress._replace(past=past._replace(smoothness=smoothness))
        return super()._solve_segment(loop._replace(progress=progress))

    def _should_continue(self, stop: jax.Array, current: IntegratorState) -> jax.Array:
        """Continue as any `Solver` does, unless the history buffer is full."""
        return super()._should_continue(stop, current) & ~current.past.is_full

    def _while_loop(self, should_continue: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
        """Loop until every run has finished, freezing all of a finished run's state except its ring.

        The ring is too large to select between copies, and need not be frozen: a finished run writes to the spare row.
        """

        def unless_finished(before: T) -> T:
            is_active = should_continue(before)

            def select(new: Tree, old: Tree) -> Tree:
                return new if isinstance(new, HistoryEntry) else jnp.where(is_active, new, old)

            return jax.tree.map(select, body(before), before, is_leaf=lambda part: isinstance(part, HistoryEntry))

        return lanes.while_any(should_continue, unless_finished, start)

    def solve(self, is_live: Liveness, past: HistoryBuffer | None = None) -> Solution:
        """Solve to the end of `dt`. The first guess, for a step longer than a delay, is that nothing changes."""
        assert past
        constant = Interpolant.constant(self.delays.lagged)
        guess = HistoryEntry.pack(
            self.delays.steps, past.smoothness, start_time=0, length=self.dt, interpolant=constant
        )
        return super().solve(is_live, past.write_guess(guess))
