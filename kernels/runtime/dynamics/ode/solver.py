"""Solving a model's differential equations over one `dt`, in smaller steps that control the error.

The control of the step's length is the elementary one of Hairer, Nørsett & Wanner (1993), section II.4.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sweep.kernels.draws.inversion import Barrier
from sweep.kernels.errors import refuse
from sweep.kernels.runtime.dynamics.options import Option
from sweep.kernels.runtime.dynamics.within_step import Sightings
from sweep.kernels.runtime.faults.taint import Taint, merge_taints
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree, tree_where

from . import event_location, methods, positivity, sensitivities, switches, tolerances, troughs
from .interval_arithmetic import Span
from .methods import Rates, Try

T = TypeVar("T")

OPTIONS = {
    "stiff": Option(False),
    "rtol": Option(1e-6),
    "atol": Option(0.0, zero_is_for="control only the relative error"),
    "max_steps": Option(4096),
    "max_step": Option(None),
    "locate": Option(False),
}
DEFAULTS: dict[str, Any] = {name: option.default for name, option in OPTIONS.items()}

_SAFETY = 0.9
_MOST_SHRINKING = 0.2  # of the length, from one try to the next
_MOST_GROWTH = 10
_SHORTEST = 1e-30  # of dt
_CHECKED_SHARE = 0.25  # of a step. At the middle, the interpolant's error in a fast variable passes through zero
_LEEWAY_WITHIN = 10  # times the tolerance, for an interpolant, whose errors are not carried on to later steps
_INSTANT = 16  # units in the last place of dt. No time within a shorter step can be told from its ends
_SHARE_FOR_DECAYS = 0.75  # of max_steps, after which a very fast decay is put at zero, so that the rest can finish
_SHORT_SEASON = 100  # ticks of the time
_TELLING_CHANGE = 1e-3  # of a value, over such a season


_TOO_SHORT = (
    "a season or pulse in `rates` is so short beside the time that rounding changes its length by over 1%. Give "
    "precision=float64, or make it a pulse in `step`"
)
_CROWDED = (
    f"`rates` switches with the time more than {switches.MOST_CLOSE} times in one dt, so a short season may have been "
    "missed. Give a smaller dt. If the two sides of a comparison are simply equal for a while, that does no harm"
)
SWITCH_DOUBTS = (_TOO_SHORT, _CROWDED)


class Memory(NamedTuple):
    """What the solver carries from one `dt` to the next. Each field has the layout of the values."""

    residuals: Tree  # what rounding has left out of them
    tracks: Tree  # a `troughs.Track` for each array

    @classmethod
    def first(cls, values: Tree) -> "Memory":
        return cls(jax.tree.map(jnp.zeros_like, values), troughs.first_tracks(values))

    def before_a_flow(self, values: Tree, options: Mapping[str, Any]) -> "Memory":
        """A residual that is not within the rounding of its value belongs to one that has since been replaced."""

        def if_still_due(residual: jax.Array, value: jax.Array) -> jax.Array:
            return jnp.where(abs(residual) < jnp.finfo(value.dtype).eps * abs(value), residual, 0)

        residuals = jax.tree.map(if_still_due, self.residuals, values)
        return Memory(residuals, troughs.before_a_flow(self.tracks, values, options))


class InitialValueProblem(NamedTuple):
    rates: Rates
    start: Tree
    # Given the values, their slope, the time and a span of later times. None if the rates never switch.
    may_switch: Callable[[Tree, Tree, jax.Array, Span], Any] | None = None
    memory: Memory | None = None
    follows_troughs: bool = False
    watching: event_location.Watching | None = None  # if events are to be found within the step
    # Given the values at the two ends of a step, the time, and with delays the past states at each end.
    # None if the rates have no threshold in the state.
    crosses_a_threshold: Callable[..., Any] | None = None


class Solved(NamedTuple):
    values: Tree  # NaN if the solver failed
    failed: jax.Array
    fault: Taint  # in `rates`
    memory: Memory
    doubts: dict[str, jax.Array]  # whether each of SWITCH_DOUBTS holds; none if the rates never switch
    seen: Sightings | None
    past: Tree  # with delays
    log_scale: Any = None  # with a tangent that is rescaled


class Progress(NamedTuple):
    values: Tree
    slope: Tree
    done: jax.Array  # the time since the model's step began
    length: jax.Array  # of the next try
    tries: jax.Array
    fault: Taint
    memory: Memory
    seen: Sightings | None = None
    past: Tree = None
    log_scale: Any = None


class _Stretches(NamedTuple):
    progress: Progress
    begin: jax.Array  # the time at which the next one does
    close_switches: jax.Array
    had_short_season: jax.Array


def settle_options(options: dict[str, Any], dt: float) -> dict[str, Any]:
    """Check the options together. `max_step` and `locate` are kept only if asked for, as earlier stores have them."""
    longest, max_steps = options["max_step"], options["max_steps"]
    if longest is not None and dt / longest > max_steps:
        fix = f"a dt of {dt:g} would take more than max_steps={max_steps:,} such steps, so raise that too"
        raise refuse("solver.max_step", longest, fix)
    return {name: value for name, value in options.items() if value or name not in ("max_step", "locate")}


def failure(options: Mapping[str, Any], has_a_stop: bool = False, has_thresholds: bool = False) -> str:
    if not options["stiff"]:
        advice = "solver={stiff: true} or a greater max_steps"
    elif jnp.result_type(float) == jnp.float32:
        advice = "precision=float64, or a greater max_steps"
    else:
        advice = "a greater max_steps"
    if has_thresholds:
        advice += (
            ". If a variable is held at a threshold by rates that push it back from both sides, no setting helps: "
            "smooth that switch, as by jax.nn.sigmoid((N - 50) / 0.01) in place of N > 50, and give stiff"
        )
    runaway = "The solution may run off to infinity"
    if has_a_stop and not options.get("locate"):
        runaway += " before `stop` is next checked: give solver={locate: true}, which checks it between steps. Or"
    else:
        runaway += ", or"
    return (
        f"the solver could not finish a step within {options['max_steps']:,} of its own. {runaway} `rates` may give "
        f"NaN; if not, give {advice}"
    )


def _is_finite(values: Tree) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(leaf - leaf) for leaf in jax.tree.leaves(values)))


def _has_changed(old: Tree, new: Tree) -> jax.Array:
    def changed(old: jax.Array, new: jax.Array) -> jax.Array:
        return ((old != 0) & (abs(new - old) > _TELLING_CHANGE * abs(old))).any()

    return jnp.stack(jax.tree.leaves(jax.tree.map(changed, old, new))).any()


@dataclass(frozen=True)
class Solver:
    """Of one problem, over the `dt` that begins at `time`."""

    problem: InitialValueProblem
    options: Mapping[str, Any]
    time: jax.Array
    dt: jax.Array
    fence: Barrier

    @property
    def last_time(self) -> jax.Array:
        """Just before the end, where a model that reads table[int(t)] must not see the next step's row."""
        return switches.just_before(self.time + self.dt)

    def _method(self, rates: Rates, now: Progress, time: jax.Array, h: jax.Array) -> Try:
        method = methods.stiff if self.options["stiff"] else methods.explicit
        return method(rates, now.values, now.slope, time, h, self.fence, now.memory.residuals)

    def _try(self, rates: Rates, now: Progress, time: jax.Array, h: jax.Array) -> Try:
        tried = self._method(rates, now, time, h)
        is_instant = tolerances.is_instant(h, self.dt, now.done)
        is_out_of_steps = now.tries > _SHARE_FOR_DECAYS * self.options["max_steps"]
        spent = positivity.are_spent(now.values, now.slope, tried, now.memory.tracks, self.dt, is_out_of_steps)
        return positivity.without_false_crossings(now.values, now.slope, tried, is_instant, spent)

    def _attempt(self, now: Progress, tried: Try, h: jax.Array) -> tolerances.Attempt:
        tracks = now.memory.tracks
        return tolerances.Attempt(self.options, now.values, now.slope, tracks, tried, h, self.dt, now.done, now.tries)

    def _interpolated(self, values: Tree) -> Tree:
        """The part of the values that is read between the ends of a step."""
        return values if self.problem.watching else {}

    def _error_within(self, rates: Rates, now: Progress, time: jax.Array, attempt: tolerances.Attempt) -> jax.Array:
        """The error of the stiff method's interpolant at one point of a step, found by a shorter step to there.

        A fast variable that follows a slow one is right at the end of a step of any length, and may be far out within.
        """
        there = self._method(rates, now, time, _CHECKED_SHARE * attempt.h).values
        errors = jax.tree.map(jnp.subtract, attempt.tried.piece().at(_CHECKED_SHARE), there)
        error = tolerances.worst_error(self._interpolated(errors), self._interpolated(attempt.tolerances()))
        is_instant = attempt.h <= _INSTANT * jnp.finfo(self.dt.dtype).eps * self.dt
        return jnp.where(is_instant, 0, error / _LEEWAY_WITHIN)

    def _error(self, rates: Rates, now: Progress, time: jax.Array, attempt: tolerances.Attempt) -> jax.Array:
        """In units of the tolerance. A try is accepted if it is at most 1."""
        error = tolerances.worst_error(attempt.tried.error, attempt.tolerances())
        if self.problem.crosses_a_threshold:
            middle = self.time + now.done + attempt.h / 2
            crosses = self.problem.crosses_a_threshold(now.values, attempt.tried.values, middle, *attempt.pasts)
            error = jnp.where(crosses, attempt.error_at_a_switch(error), error)
        if self.options["stiff"] and jax.tree.leaves(self._interpolated(now.values)):
            error = jnp.maximum(error, self._error_within(rates, now, time, attempt))
        if sensitivities.are_being_taken():
            error = jnp.maximum(error, attempt.error_of_derivatives())
        return self.fence(jax.lax.stop_gradient(error))

    def _next_step(self, now: Progress, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Its length, and the time at which it ends."""
        length = now.length
        if "max_step" in self.options:
            length = jnp.minimum(length, self.options["max_step"])
        is_last = length >= stop - now.done
        h = jnp.where(is_last, stop - now.done, length)
        return h, jnp.where(is_last, stop, now.done + h)

    def _next_length(self, h: jax.Array, error: jax.Array) -> jax.Array:
        order = 4 if self.options["stiff"] else 5
        best_factor = _SAFETY * jnp.exp(-jnp.log(error) / order)
        factor = jnp.clip(best_factor, _MOST_SHRINKING, _MOST_GROWTH)
        return h * jnp.where(error < jnp.inf, factor, _MOST_SHRINKING)

    def _after_a_try(self, now: Progress, tried: Try, h: jax.Array, end: jax.Array, is_good: jax.Array) -> Progress:
        tracks = now.memory.tracks
        if self.problem.follows_troughs:
            step = troughs.Step(now.values, now.slope, tried.values, tried.error, h, tried.last_rates)
            tracks = troughs.after_a_step(tracks, step, self.options)
        refused = now._replace(tries=now.tries + 1)
        accepted = refused._replace(
            values=tried.values,
            slope=tried.slope,
            done=end,
            fault=merge_taints(now.fault, tried.fault),
            memory=Memory(tried.residuals, troughs.with_peaks(tracks, tried.values)),
        )
        if self.problem.watching:
            accepted = self._looked_through(now, accepted, tried, h, is_good & (now.done < end))

        def pick(new: jax.Array, old: jax.Array) -> jax.Array:
            return new if new is old else jnp.where(is_good, new, old)

        return jax.tree.map(pick, accepted, refused)

    def _looked_through(self, now: Progress, after: Progress, tried: Try, h: jax.Array, is_due: jax.Array) -> Progress:
        """If the run stops within the step, it keeps the values of that moment to the end of `dt`."""
        watching = self.problem.watching
        assert watching and now.seen
        piece = jax.tree.map(self.fence, tried.piece())
        found = event_location.search(watching, now.seen, piece, now.done, h, self.options["rtol"], is_due)
        has_ended = watching.lookout.has_seen_enough(found.seen)
        return after._replace(
            values=tree_where(has_ended, piece.at(found.passed), after.values),
            done=jnp.where(has_ended, self.dt, after.done),
            fault=merge_taints(after.fault, found.fault),
            seen=found.seen,
        )

    def _try_a_step(self, rates: Rates, stop: jax.Array, now: Progress) -> Progress:
        h, end = self._next_step(now, stop)
        tried = self._try(rates, now, self.time + now.done, h)
        error = self._error(rates, now, self.time + now.done, self._attempt(now, tried, h))
        after = self._after_a_try(now, tried, h, end, is_good=error <= 1)
        return after._replace(length=self._next_length(h, error))

    def _repeat(self, goes_on: Callable[[T], jax.Array], one_pass: Callable[[T], T], start: T) -> T:
        return jax.lax.while_loop(goes_on, one_pass, start)

    def _goes_on(self, stop: jax.Array, now: Progress) -> jax.Array:
        return (now.done < stop) & (now.tries < self.options["max_steps"]) & (now.length > _SHORTEST * self.dt)

    def _solve_to(self, stop: jax.Array, rates: Rates, now: Progress) -> Progress:
        with jax.named_scope("tries"):  # by which benchmarks/launches.py finds the loop
            return self._repeat(partial(self._goes_on, stop), partial(self._try_a_step, rates, stop), now)

    def _slope(self, now: Progress, time: jax.Array) -> tuple[Tree, Taint]:
        return self.problem.rates(now.values, time)

    def _with_slope(self, now: Progress, time: jax.Array) -> Progress:
        slope, fault = self._slope(now, time)
        length = jnp.where(_is_finite((now.values, slope)), self.dt, 0)
        return now._replace(slope=slope, length=length, fault=merge_taints(now.fault, fault))

    def _first(self, is_live: Liveness, past: Tree) -> Progress:
        """A run that has failed or ended is still in its tile, and must not hold the others up."""
        zero = jnp.zeros_like(self.dt)
        values = self.problem.start
        memory = (self.problem.memory or Memory.first(values)).before_a_flow(values, self.options)
        start = Progress(values, None, zero, zero, jnp.int32(0), None, memory, past=past)
        if self.problem.watching:
            start = start._replace(seen=self.problem.watching.lookout.first, fault=jnp.int32(0))
        return self._with_slope(start, self.time)._replace(done=jnp.where(is_live, zero, self.dt))

    def _smoothly(self, start: Progress) -> Progress:
        def rates(values: Tree, time: jax.Array, *past: Tree) -> tuple[Tree, Taint]:
            return self.problem.rates(values, jnp.minimum(time, self.last_time), *past)

        return self._solve_to(self.dt, rates, start)

    def _one_stretch(self, so_far: _Stretches) -> _Stretches:
        """Solve up to the next switch, and no further. The slope is found anew, as it has jumped at the last one."""
        assert self.problem.may_switch
        begin = so_far.begin
        before = self._with_slope(so_far.progress, begin)
        may_switch = partial(self.problem.may_switch, before.values, before.slope, begin)
        is_crowded = so_far.close_switches > switches.MOST_CLOSE
        stretch = switches.next_stretch(may_switch, begin, self.last_time, self.dt, is_crowded)

        def rates(values: Tree, time: jax.Array, *past: Tree) -> tuple[Tree, Taint]:
            """Rounding must not carry the time of a stage across either switch."""
            time = jnp.where(time < begin, begin, time)
            return self.problem.rates(values, jnp.where(time > stretch.last_smooth, stretch.last_smooth, time), *past)

        stop = jnp.where(stretch.end > self.last_time, self.dt, stretch.end - self.time)
        after = self._solve_to(stop, rates, before)
        after = after._replace(tries=jnp.maximum(after.tries, before.tries + 1))  # even a stretch of no length counts
        is_short = stop - before.done < _SHORT_SEASON * switches.tick(begin, self.dt)
        had_short_season = so_far.had_short_season | (is_short & _has_changed(before.values, after.values))
        is_close = stretch.end - begin < switches.CLOSE * self.dt
        return _Stretches(after, stretch.end, so_far.close_switches + is_close, had_short_season)

    def _in_stretches(self, start: Progress) -> _Stretches:
        first = _Stretches(start, self.time, jnp.int32(0), jnp.bool_(False))
        return self._repeat(lambda so_far: self._goes_on(self.dt, so_far.progress), self._one_stretch, first)

    def solve(self, is_live: Liveness, past: Tree = None) -> Solved:
        """The values at the end of `dt`. Unless the run `is_live`, they stay as they are."""
        first = self._first(is_live, past)
        if self.problem.may_switch:
            last, _, close_switches, had_short_season = self._in_stretches(first)
            doubts = {_TOO_SHORT: had_short_season, _CROWDED: close_switches > switches.MOST_CLOSE}
        else:
            last = self._smoothly(first)
            doubts = {}
        failed = last.done < self.dt
        values = last.values
        if self.problem.follows_troughs:
            values = troughs.above_underflow(values, self.problem.start, last.memory.tracks, self.dt, self.options)
        values = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), values)
        return Solved(values, failed, last.fault, last.memory, doubts, last.seen, last.past, last.log_scale)
