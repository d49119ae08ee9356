"""The solver for equations whose rates also depend on past states.

Each step's piece of the solution is kept, and read again a delay later. A step that is longer than a delay needs its
own piece. It reads a guess, and is taken again until the guess and the result agree (Shampine & Thompson 2001).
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
from .history import CORNER, SMOOTH, Entry, Lag, Past, View
from .interpolants import Piece
from .methods import Rates
from .solver import Progress, Solved, Solver, T, _Stretches
from .troughs import Track

_PATIENCE = 6  # guesses at a step, after which it is also shortened
_SHORTENING = 0.7
_BRIEF_PULSE = 200  # times the rounding of the time. Each end can be out by that rounding, and so the area by 1%.


def warning_of_a_brief_pulse(name: str) -> str:
    advice = "precision=float64, or a smaller dt" if jnp.result_type(float) == jnp.float32 else "a smaller dt"
    return (
        f"a pulse that reaches {name} through a delay is so short beside dt that rounding of the time may change its "
        f"size by over 1%. Give {advice}"
    )


class Delays(NamedTuple):
    lags: dict[str, Lag]
    steps: jax.Array  # the model's, so far
    kept: State  # the variables that are read from the past, as the model's step begins
    past_states: Callable[[jax.Array, Tree], Checked]  # whole, from a time and what each delay reads then


@dataclass(frozen=True)
class DelaySolver(Solver):
    delays: Delays

    def _views(self, now: Progress) -> list[View]:
        lags, steps, kept, _ = self.delays
        return [View(now.past, name, lag, kept, steps, self.dt, now.done) for name, lag in lags.items()]

    def _read(self, views: list[View], elapsed: jax.Array, end: jax.Array) -> tuple[jax.Array, Tree]:
        """The time, and what each delay reads then, within a try that has this `end`."""
        past = {view.name: view.read(elapsed, end) for view in views}
        return self.time + elapsed, jax.tree.map(self.fence, past)

    def _with_the_past(self, rates: Rates, views: list[View], end: jax.Array) -> Rates:
        """The rates at a time since the model's step began, within a try that has this `end`."""

        def at(values: Tree, elapsed: jax.Array) -> tuple[Tree, Taint]:
            return rates(values, *self._read(views, elapsed, end))

        return at

    def _slope(self, now: Progress, time: jax.Array) -> tuple[Tree, Taint]:
        def at_that_time(values: Tree, _: jax.Array, past: Tree) -> tuple[Tree, Taint]:
            return self.problem.rates(values, time, past)

        return self._with_the_past(at_that_time, self._views(now), now.done)(now.values, now.done)

    def _of_the_kept(self, flowing: State, others: State) -> State:
        return {name: flowing.get(name, other) for name, other in others.items()}

    def _interpolated(self, values: State) -> State:
        return super()._interpolated(values) | {name: values[name] for name in self.delays.kept if name in values}

    def _guess_error(self, view: View, piece: Piece, attempt: tolerances.Attempt, end: jax.Array) -> jax.Array:
        """In units of the tolerance, between the latest past that a try has read and what it has found that to be."""
        guessed, _ = view.read(end, end)
        found = piece.at(1 - view.lag.length / attempt.h)
        allowed = self._of_the_kept(attempt.tolerances(), jax.tree.map(lambda _: jnp.inf, found))
        error = tolerances.worst_error(jax.tree.map(jnp.subtract, guessed, found), allowed)
        return jnp.where(view.reads_ahead(end), error, 0)

    def _ends_a_brief_pulse(self, views: list[View], slope: State, later: State, tracks: Tree) -> dict[str, jax.Array]:
        """For each variable, whether a change in the past alone has cut a `slope` to a `later` one, where that slope
        would make the variable's greatest size in hardly more time than rounding can tell.
        """
        brief = _BRIEF_PULSE * reduce(jnp.maximum, [view.rounding for view in views])

        def one(slope: jax.Array, later: jax.Array, track: Track) -> jax.Array:
            return (abs(later) < abs(slope) / 2) & (abs(slope) * brief > track.peak)

        return {name: tree_max(ends) for name, ends in jax.tree.map(one, slope, later, tracks).items()}

    def _tick(self, now: Progress) -> jax.Array:
        return switches.tick(jax.lax.stop_gradient(now.done), self.dt)

    def _next_step(self, now: Progress, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
        """It lasts a whole number of ticks, or the rounding of many short steps would add up against the past."""
        tick = self._tick(now)
        length = jnp.where(now.length > tick, jnp.floor(now.length / tick) * tick, now.length)
        return super()._next_step(now._replace(length=length), stop)

    def _try_a_step(self, rates: Rates, stop: jax.Array, now: Progress) -> Progress:
        views = self._views(now)
        limit = reduce(jnp.minimum, [view.limit for view in views], stop)
        h, end = self.fence(self._next_step(now, limit))
        rates = self._with_the_past(rates, views, end)
        slope, _ = rates(now.values, now.done)  # anew, as the past may have jumped
        slope = jax.tree.map(self.fence, slope)
        pulse_has_ended = self._ends_a_brief_pulse(views, now.slope, slope, now.memory.tracks)
        now = now._replace(slope=slope)
        tried = self._try(rates, now, now.done, h)

        piece = Piece(*map(self._of_the_kept, tried.piece(), Piece.level(self.delays.kept)))
        pasts = tuple(self.delays.past_states(*self._read(views, time, end)).value for time in (now.done, end))
        attempt = replace(self._attempt(now, tried, h), pasts=pasts)
        error = self._error(rates, now, now.done, attempt)
        has_settled = reduce(jnp.maximum, [self._guess_error(view, piece, attempt, end) for view in views]) <= 1
        # A try that could not see the past that it needed only moves the view on.
        is_behind = reduce(jnp.logical_or, [view.is_behind for view in views])
        is_due = self._goes_on(stop, now) & ~is_behind
        is_good = self.fence((error <= 1) & has_settled & is_due)
        after = self._after_a_try(now, tried, h, end, is_good)
        pulse_ends = self._ends_a_brief_pulse(views, slope, tried.last_rates(now.values), after.memory.tracks)
        had_brief_pulse = {
            name: had | pulse_has_ended[name] | (is_good & pulse_ends[name])
            for name, had in now.past.had_brief_pulse.items()
        }

        length = self._next_length(h, error)
        is_cut_short = is_good & (end == limit)  # so the step's error tells little of a longer one's
        length = jnp.where(is_cut_short, jnp.maximum(length, now.length), length)
        for_another_guess = jnp.where(now.past.guesses < _PATIENCE, jnp.maximum(h, now.length), _SHORTENING * h)
        length = jnp.where((error <= 1) & ~has_settled, for_another_guess, length)
        # Less than a tick does not move the time on, so it is a last resort.
        length = jnp.where(h > self._tick(now), jnp.maximum(length, self._tick(now)), length)
        length = jnp.where(is_behind, now.length, length)

        smoothness = reduce(jnp.minimum, [view.smoothness for view in views], now.past.smoothness)
        entry = Entry.of(self.delays.steps, smoothness, now.done, h, piece)
        # Since the error comes of all that was read, XLA can tell that it may now write over the ring, and not copy it.
        past = now.past.with_guess(entry, is_usable=is_due & (error < jnp.inf))
        past = past._replace(
            final=past.final + is_good,
            guesses=jnp.where(is_good, 0, past.guesses),
            smoothness=jnp.where(is_good, SMOOTH, past.smoothness),
            reading={view.name: view.reading_after(jnp.where(is_good, end, now.done)) for view in views},
            had_brief_pulse=had_brief_pulse,
        )
        return after._replace(length=jax.lax.stop_gradient(length), past=past)

    def _one_stretch(self, so_far: _Stretches) -> _Stretches:
        """Each stretch but the first begins at a switch, where the solution has a corner."""
        past = so_far.progress.past
        smoothness = jnp.where(so_far.begin > self.time, jnp.minimum(past.smoothness, CORNER), past.smoothness)
        progress = so_far.progress._replace(past=past._replace(smoothness=smoothness))
        return super()._one_stretch(so_far._replace(progress=progress))

    def _goes_on(self, stop: jax.Array, now: Progress) -> jax.Array:
        return super()._goes_on(stop, now) & ~now.past.is_full

    def _repeat(self, goes_on: Callable[[T], jax.Array], one_pass: Callable[[T], T], start: T) -> T:
        """The ring is too large to hold for a run that has finished, and need not be: its tries go to a spare row."""

        def unless_finished(before: T) -> T:
            is_going = goes_on(before)

            def pick(new: Tree, old: Tree) -> Tree:
                return new if isinstance(new, Entry) else jnp.where(is_going, new, old)

            return jax.tree.map(pick, one_pass(before), before, is_leaf=lambda part: isinstance(part, Entry))

        return lanes.while_any(goes_on, unless_finished, start)

    def solve(self, is_live: Liveness, past: Past | None = None) -> Solved:
        assert past
        level = Piece.level(self.delays.kept)
        guess = Entry.of(self.delays.steps, past.smoothness, began=0, length=self.dt, piece=level)
        return super().solve(is_live, past.with_guess(guess))
