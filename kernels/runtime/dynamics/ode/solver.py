"""Solving a model's differential equations over one `dt`, in adaptive steps that control the error.

The step size controller is the elementary one of Hairer, Nørsett & Wanner (1993), section II.4.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sweep.kernels.draws.inversion import Barrier
from sweep.kernels.errors import refuse
from sweep.kernels.runtime.dynamics.options import Option, OptionValues
from sweep.kernels.runtime.dynamics.within_step import Detections
from sweep.kernels.runtime.faults.taint import Taint, merge_taints
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree, tree_where

from . import event_location, methods, positivity, sensitivities, switches, tolerances, troughs
from .interval_arithmetic import Interval
from .methods import AttemptedStep, Rates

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
_MIN_FACTOR = 0.2  # on the step size, from one attempt to the next
_MAX_FACTOR = 10
_MIN_STEP = 1e-30  # of dt
_CHECKED_FRACTION = 0.25  # of a step. At the middle, a fast variable's interpolation error passes through zero
_INTERPOLANT_LEEWAY = 10  # times the tolerance, since an interpolant's errors do not reach later steps
_INSTANT_ULPS = 16  # of dt. No time within a shorter step can be told from its ends
_DECAY_BUDGET = 0.75  # of max_steps, after which a very fast decay is put at zero, so that the rest can finish
_SHORT_SEASON_TICKS = 100  # below which rounding changes a season's length by over 1%
_SIGNIFICANT_CHANGE = 1e-3  # in a value, relative to itself, over such a season


_SHORT_SEASON_WARNING = (
    "a season or pulse in `rates` is so short beside the time that rounding changes its length by over 1%. Give "
    "precision=float64, or make it a pulse in `step`"
)
_CROWDED_WARNING = (
    f"`rates` switches with the time more than {switches.MAX_CLOSE} times in one dt, so a short season may have been "
    "missed. Give a smaller dt. If the two sides of a comparison are simply equal for a while, that does no harm"
)
SWITCH_WARNINGS = (_SHORT_SEASON_WARNING, _CROWDED_WARNING)


class SolverMemory(NamedTuple):
    """What the solver carries from one `dt` to the next. Each field has the layout of the values."""

    residuals: Tree  # the rounding errors of the values, for compensated summation
    tracks: Tree  # a `troughs.TroughTrack` for each array

    @classmethod
    def initial(cls, values: Tree) -> "SolverMemory":
        return cls(jax.tree.map(jnp.zeros_like, values), troughs.initial_tracks(values))

    def begin_flow(self, values: Tree, options: OptionValues) -> "SolverMemory":
        """Update the memory for the values at the start of a `dt`, which the model's `step` may have changed.

        A residual that is not within the rounding of its value belongs to one that has since been replaced, and is
        dropped.
        """

        def if_valid(residual: jax.Array, value: jax.Array) -> jax.Array:
            return jnp.where(abs(residual) < jnp.finfo(value.dtype).eps * abs(value), residual, 0)

        residuals = jax.tree.map(if_valid, self.residuals, values)
        return SolverMemory(residuals, troughs.begin_flow(self.tracks, values, options))


class InitialValueProblem(NamedTuple):
    """An ODE with its initial values, and optional tests for discontinuities and events."""

    rates: Rates
    start: Tree
    # Takes the values, their derivative, the time and an interval of later times. None if the rates never switch.
    may_switch: Callable[[Tree, Tree, jax.Array, Interval], Any] | None = None
    memory: SolverMemory | None = None
    tracks_troughs: bool = False
    event_setup: event_location.EventSearchSetup | None = None  # if events are to be found within the step
    # Takes the values at the two ends of a step, the time, and with delays the past states at each end. None if the
    # rates have no threshold in the state.
    crosses_threshold: Callable[..., Any] | None = None


class Solution(NamedTuple):
    """The result of solving over one `dt`."""

    values: Tree  # NaN if the solver failed
    failed: jax.Array
    fault: Taint  # in `rates`
    memory: SolverMemory
    warnings: dict[str, jax.Array]  # whether each of SWITCH_WARNINGS applies; empty if the rates never switch
    detections: Detections | None
    past: Tree  # a `HistoryBuffer`, with delays
    log_scale: Any = None  # of a tangent that is rescaled


class IntegratorState(NamedTuple):
    """What the solver's loop carries from one attempted step to the next."""

    values: Tree
    derivative: Tree
    elapsed: jax.Array  # the time since the model's step began
    step_size: jax.Array  # of the next attempt
    attempts: jax.Array
    fault: Taint
    memory: SolverMemory
    detections: Detections | None = None
    past: Tree = None  # a `HistoryBuffer`, with delays
    log_scale: Any = None  # of a tangent that is rescaled


class _SegmentLoop(NamedTuple):
    """What the loop over smooth segments carries. A segment runs from one switch in the rates to the next."""

    progress: IntegratorState
    begin: jax.Array  # the time at which the next segment begins
    close_switches: jax.Array
    had_short_season: jax.Array


def settle_options(options: dict[str, Any], dt: float) -> dict[str, Any]:
    """Refuse an `rtol` or a `max_step` that cannot work, and return the options as a request stores them.

    `max_step` and `locate` are left out unless they are set, so that the options match those of stores without them.
    """
    if options["rtol"] >= 1:
        raise refuse("solver.rtol", options["rtol"], "it is a relative error, so give a number below 1, such as 1e-6")
    max_step, max_steps = options["max_step"], options["max_steps"]
    if max_step is not None and dt / max_step > max_steps:
        fix = f"a dt of {dt:g} would take more than max_steps={max_steps:,} such steps, so raise that too"
        raise refuse("solver.max_step", max_step, fix)
    return {name: value for name, value in options.items() if value or name not in ("max_step", "locate")}


def failure_message(options: OptionValues, has_stop: bool = False, has_thresholds: bool = False) -> str:
    """Word the cause of a run's failure when the solver cannot finish a `dt`, with advice for these options."""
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
    if has_stop and not options.get("locate"):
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
    """Whether any element that was not zero has changed by a significant fraction of itself."""

    def changed(old: jax.Array, new: jax.Array) -> jax.Array:
        return ((old != 0) & (abs(new - old) > _SIGNIFICANT_CHANGE * abs(old))).any()

    return jnp.stack(jax.tree.leaves(jax.tree.map(changed, old, new))).any()


@dataclass(frozen=True)
class Solver:
    """An adaptive solver for one problem, over the `dt` that begins at `time`."""

    problem: InitialValueProblem
    options: OptionValues
    time: jax.Array
    dt: jax.Array
    barrier: Barrier

    @property
    def last_time(self) -> jax.Array:
        """The latest time at which the rates are evaluated, just before the end of `dt`."""
        return switches.just_before(self.time + self.dt)

    def _apply_method(self, rates: Rates, current: IntegratorState, time: jax.Array, h: jax.Array) -> AttemptedStep:
        """Apply the explicit or the stiff method for one step of size h."""
        method = methods.stiff if self.options["stiff"] else methods.explicit
        return method(rates, current.values, current.derivative, time, h, self.barrier, current.memory.residuals)

    def _propose(self, rates: Rates, current: IntegratorState, time: jax.Array, h: jax.Array) -> AttemptedStep:
        """Compute an attempted step of size h, corrected for false crossings of zero and for exhausted elements."""
        attempt = self._apply_method(rates, current, time, h)
        is_instant = tolerances.is_instant(h, self.dt, current.elapsed)
        is_out_of_steps = current.attempts > _DECAY_BUDGET * self.options["max_steps"]
        exhausted = positivity.find_exhausted(
            current.values, current.derivative, attempt, current.memory.tracks, time + h, self.dt, is_out_of_steps
        )
        return positivity.without_false_crossings(current.values, current.derivative, attempt, is_instant, exhausted)

    def _error_control(self, current: IntegratorState, attempt: AttemptedStep, h: jax.Array) -> tolerances.ErrorControl:
        tracks = current.memory.tracks
        return tolerances.ErrorControl(
            self.options,
            current.values,
            current.derivative,
            tracks,
            attempt,
            h,
            self.dt,
            current.elapsed,
            current.attempts,
        )

    def _interpolated_part(self, values: Tree) -> Tree:
        """Select the part of the values that is read between the ends of a step."""
        return values if self.problem.event_setup else {}

    def _interpolant_error(
        self, rates: Rates, current: IntegratorState, time: jax.Array, control: tolerances.ErrorControl
    ) -> jax.Array:
        """Estimate the scaled error of the stiff method's interpolant at one point, by a shorter step to there.

        A fast variable that follows a slow one is right at the end of a step of any length, and may be far out within.
        """
        checked_values = self._apply_method(rates, current, time, _CHECKED_FRACTION * control.h).values
        errors = jax.tree.map(jnp.subtract, control.attempt.interpolant().at(_CHECKED_FRACTION), checked_values)
        error = tolerances.max_scaled_error(
            self._interpolated_part(errors), self._interpolated_part(control.tolerances())
        )
        is_instant = control.h <= _INSTANT_ULPS * jnp.finfo(self.dt.dtype).eps * self.dt
        return jnp.where(is_instant, 0, error / _INTERPOLANT_LEEWAY)

    def _scaled_error(
        self, rates: Rates, current: IntegratorState, time: jax.Array, control: tolerances.ErrorControl
    ) -> jax.Array:
        """Return an attempted step's error in units of the tolerance. The step is accepted if that is at most 1."""
        error = tolerances.max_scaled_error(control.attempt.error, control.tolerances())
        if self.problem.crosses_threshold:
            middle = self.time + current.elapsed + control.h / 2
            crosses = self.problem.crosses_threshold(current.values, control.attempt.values, middle, *control.pasts)
            error = jnp.where(crosses, control.error_at_threshold(error), error)
        if self.options["stiff"] and jax.tree.leaves(self._interpolated_part(current.values)):
            error = jnp.maximum(error, self._interpolant_error(rates, current, time, control))
        if sensitivities.is_differentiating():
            error = jnp.maximum(error, control.error_of_derivatives())
        return self.barrier(jax.lax.stop_gradient(error))

    def _step_size_and_end(self, current: IntegratorState, stop: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the next step's size, and the elapsed time at its end. It goes no further than `stop`."""
        step_size = current.step_size
        if "max_step" in self.options:
            step_size = jnp.minimum(step_size, self.options["max_step"])
        is_last = step_size >= stop - current.elapsed
        h = jnp.where(is_last, stop - current.elapsed, step_size)
        return h, jnp.where(is_last, stop, current.elapsed + h)

    def _next_step_size(self, h: jax.Array, error: jax.Array) -> jax.Array:
        """Choose the next step size, from the size and the scaled error of the last attempt."""
        order = 4 if self.options["stiff"] else 5
        best_factor = _SAFETY * jnp.exp(-jnp.log(error) / order)
        factor = jnp.clip(best_factor, _MIN_FACTOR, _MAX_FACTOR)
        return h * jnp.where(error < jnp.inf, factor, _MIN_FACTOR)

    def _accept_or_reject(
        self, current: IntegratorState, attempt: AttemptedStep, h: jax.Array, end: jax.Array, is_accepted: jax.Array
    ) -> IntegratorState:
        """Advance to the end of an attempted step if it `is_accepted`, and otherwise only count the attempt.

        An accepted step also updates the tracks of troughs, and is searched for events if the problem has a detector.
        """
        tracks = current.memory.tracks
        if self.problem.tracks_troughs:
            step = troughs.SolverStep(
                current.values, current.derivative, attempt.values, attempt.error, h, attempt.rates_at_end
            )
            tracks = troughs.update_tracks(tracks, step, self.options)
        rejected = current._replace(attempts=current.attempts + 1)
        accepted = rejected._replace(
            values=attempt.values,
            derivative=attempt.derivative,
            elapsed=end,
            fault=merge_taints(current.fault, attempt.fault),
            memory=SolverMemory(attempt.residuals, troughs.update_peaks(tracks, attempt.values)),
        )
        if self.problem.event_setup:
            accepted = self._locate_events(current, accepted, attempt, h, is_accepted & (current.elapsed < end))

        def select(new: jax.Array, old: jax.Array) -> jax.Array:
            return new if new is old else jnp.where(is_accepted, new, old)

        return jax.tree.map(select, accepted, rejected)

    def _locate_events(
        self,
        current: IntegratorState,
        after: IntegratorState,
        attempt: AttemptedStep,
        h: jax.Array,
        is_active: jax.Array,
    ) -> IntegratorState:
        """Search a step for events. A run that stops within it keeps the values of that moment to the end of `dt`."""
        event_setup = self.problem.event_setup
        assert event_setup and current.detections
        interpolant = jax.tree.map(self.barrier, attempt.interpolant())
        found = event_location.locate_events(
            event_setup, current.detections, interpolant, current.elapsed, h, self.options["rtol"], is_active
        )
        has_ended = event_setup.detector.is_finished(found.detections)
        return after._replace(
            values=tree_where(has_ended, interpolant.at(found.searched), after.values),
            elapsed=jnp.where(has_ended, self.dt, after.elapsed),
            fault=merge_taints(after.fault, found.fault),
            detections=found.detections,
        )

    def _attempt_step(self, rates: Rates, stop: jax.Array, current: IntegratorState) -> IntegratorState:
        """Attempt one step towards `stop`, accept or reject it, and choose the next step size."""
        h, end = self._step_size_and_end(current, stop)
        attempt = self._propose(rates, current, self.time + current.elapsed, h)
        error = self._scaled_error(
            rates, current, self.time + current.elapsed, self._error_control(current, attempt, h)
        )
        after = self._accept_or_reject(current, attempt, h, end, is_accepted=error <= 1)
        return after._replace(step_size=self._next_step_size(h, error))

    def _while_loop(self, should_continue: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
        return jax.lax.while_loop(should_continue, body, start)

    def _should_continue(self, stop: jax.Array, current: IntegratorState) -> jax.Array:
        return (
            (current.elapsed < stop)
            & (current.attempts < self.options["max_steps"])
            & (current.step_size > _MIN_STEP * self.dt)
        )

    def _solve_to(self, stop: jax.Array, rates: Rates, current: IntegratorState) -> IntegratorState:
        """Take steps until the elapsed time is `stop`, the attempts run out, or the step size vanishes."""
        with jax.named_scope("tries"):  # by which benchmarks/launches.py finds the loop
            return self._while_loop(
                partial(self._should_continue, stop), partial(self._attempt_step, rates, stop), current
            )

    def _derivative(self, current: IntegratorState, time: jax.Array) -> tuple[Tree, Taint]:
        return self.problem.rates(current.values, time)

    def _restart(self, current: IntegratorState, time: jax.Array) -> IntegratorState:
        """Evaluate the derivative anew, and reset the step size: to `dt`, or to 0 if anything is not finite."""
        derivative, fault = self._derivative(current, time)
        step_size = jnp.where(_is_finite((current.values, derivative)), self.dt, 0)
        return current._replace(derivative=derivative, step_size=step_size, fault=merge_taints(current.fault, fault))

    def _initial_state(self, is_live: Liveness, past: Tree) -> IntegratorState:
        """Return the loop's state at the start of `dt`.

        A run that has failed or ended is still in its tile. It starts as if finished, so as not to hold the others up.
        """
        zero = jnp.zeros_like(self.dt)
        values = self.problem.start
        memory = (self.problem.memory or SolverMemory.initial(values)).begin_flow(values, self.options)
        start = IntegratorState(values, None, zero, zero, jnp.int32(0), None, memory, past=past)
        if self.problem.event_setup:
            start = start._replace(detections=self.problem.event_setup.detector.initial, fault=jnp.int32(0))
        return self._restart(start, self.time)._replace(elapsed=jnp.where(is_live, zero, self.dt))

    def _solve_smooth(self, start: IntegratorState) -> IntegratorState:
        """Solve over the whole `dt`, for rates that never switch with the time."""

        def rates(values: Tree, time: jax.Array, *past: Tree) -> tuple[Tree, Taint]:
            return self.problem.rates(values, jnp.minimum(time, self.last_time), *past)

        return self._solve_to(self.dt, rates, start)

    def _solve_segment(self, loop: _SegmentLoop) -> _SegmentLoop:
        """Solve up to the next switch, and no further. The derivative is found anew, as it jumped at the last one."""
        assert self.problem.may_switch
        begin = loop.begin
        before = self._restart(loop.progress, begin)
        may_switch = partial(self.problem.may_switch, before.values, before.derivative, begin)
        is_crowded = loop.close_switches > switches.MAX_CLOSE
        segment = switches.next_segment(may_switch, begin, self.last_time, self.dt, is_crowded)

        def rates(values: Tree, time: jax.Array, *past: Tree) -> tuple[Tree, Taint]:
            """Evaluate the rates within the segment, since rounding must not carry a stage across either switch."""
            time = jnp.where(time < begin, begin, time)
            return self.problem.rates(values, jnp.where(time > segment.last_smooth, segment.last_smooth, time), *past)

        stop = jnp.where(segment.end > self.last_time, self.dt, segment.end - self.time)
        after = self._solve_to(stop, rates, before)
        # Even a segment of no length counts as an attempt.
        after = after._replace(attempts=jnp.maximum(after.attempts, before.attempts + 1))
        is_short = stop - before.elapsed < _SHORT_SEASON_TICKS * switches.tick(begin, self.dt)
        had_short_season = loop.had_short_season | (is_short & _has_changed(before.values, after.values))
        is_close = segment.end - begin < switches.CLOSE * self.dt
        return _SegmentLoop(after, segment.end, loop.close_switches + is_close, had_short_season)

    def _solve_in_segments(self, start: IntegratorState) -> _SegmentLoop:
        """Solve over the whole `dt`, restarting at each switch in the rates."""
        first = _SegmentLoop(start, self.time, jnp.int32(0), jnp.bool_(False))
        return self._while_loop(lambda loop: self._should_continue(self.dt, loop.progress), self._solve_segment, first)

    def solve(self, is_live: Liveness, past: Tree = None) -> Solution:
        """Solve to the end of `dt`. Unless the run `is_live`, the values stay as they are.

        If the attempts run out or the step size vanishes, the solution has `failed`, and its values are NaN.
        """
        first = self._initial_state(is_live, past)
        if self.problem.may_switch:
            last, _, close_switches, had_short_season = self._solve_in_segments(first)
            warnings = {_SHORT_SEASON_WARNING: had_short_season, _CROWDED_WARNING: close_switches > switches.MAX_CLOSE}
        else:
            last = self._solve_smooth(first)
            warnings = {}
        failed = last.elapsed < self.dt
        values = last.values
        if self.problem.tracks_troughs:
            values = troughs.hold_above_underflow(values, self.problem.start, last.memory.tracks, self.dt, self.options)
        values = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), values)
        return Solution(values, failed, last.fault, last.memory, warnings, last.detections, last.past, last.log_scale)
