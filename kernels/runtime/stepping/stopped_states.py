"""A check of whether `stop` changed a run's results.

A stock that is stopped as it collapses lands its last catch for ever, ends with that catch, and never goes extinct. So
once a run has ended, it is continued from its stop for a while, with the draws that it would have had, and what its
observers would see is compared with what they did.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.observers.interface import Moment, StoppedStateUse
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import FaultCollector
from sweep.kernels.runtime.trees import Tree, is_finite

from . import stop_findings

_MIN_RELATIVE_CHANGE = 1e-3  # as a fraction of an output's scale; well above the errors of rounding and of a solver
# If a held value is counted, a run is continued for this many steps, or for a fraction of its length if that is more.
# After that it goes on only while its state is changing, which bounds the cost for a run that has come to rest.
_MIN_STEPS = 16
_RUN_LENGTH_DIVISOR = 8  # the fraction is one over this
# For other results the fraction is smaller, since `stop` may be there to save work. After that the run goes on only
# while a result is on course to change by the end. Neither rule depends on the length of a step.
_SHORT_RUN_LENGTH_DIVISOR = 64
# Nor does it go on for those once a variable has grown by this factor, since a large population may be slow to run.
_MAX_GROWTH = 2
_MAX_CODES = 256  # for the combinations of findings. Beyond that, events are reported in groups


class ValueAtStop(NamedTuple):
    """An observer's results that are settled by the stop, as `final` is."""

    label: str  # the observer's name
    read: Callable[[Moment], State]  # gives the results, by the names for messages, if the run had one more moment


class _Continuation(NamedTuple):
    """The loop state of a run that is continued past its stop."""

    t: jax.Array
    state: State
    solver_state: tuple[Tree, ...]
    is_active: jax.Array
    counted: jax.Array  # the number, from 1, of a counted output that has moved; or 0
    at_stop: jax.Array  # the same, of a value at the stop
    has_moved: jax.Array  # whether any output has


class _Comparison(NamedTuple):
    """How a continued state differs from the held one. The first three fields are as in `_Continuation`."""

    counted: jax.Array
    at_stop: jax.Array
    has_moved: jax.Array
    value_will_move: jax.Array  # whether a value at the stop would by the end, at its mean rate so far
    output_will_move: jax.Array  # the same, of any output


def _any(flags: Sequence[ArrayLike]) -> jax.Array:
    return reduce(jnp.logical_or, flags, jnp.bool_(False))


def _differs(old: jax.Array, new: jax.Array, scale: jax.Array | None = None, times: ArrayLike = 1) -> jax.Array:
    """Whether any element has changed, or would have if it changed `times` as much.

    NaN does not count, since a stop may be there to avoid 0 / 0.
    """
    old, new = jnp.asarray(old, float), jnp.asarray(new, float)
    return (abs(new - old) * times > _MIN_RELATIVE_CHANGE * (abs(old) if scale is None else scale)).any()


def _number_of_last(flags: Sequence[jax.Array]) -> jax.Array:
    """The number, from 1, of the last flag that is true; or 0."""
    number = jnp.int32(0)
    for index, flag in enumerate(flags, 1):
        number = jnp.where(flag, jnp.int32(index), number)
    return number


@dataclass(frozen=True)
class StoppedRun:
    """A run that has ended, and the ways in which its results may rest on its stop."""

    now: Moment  # its end, with the held state
    stopped_at: jax.Array
    steps: jax.Array
    solver_state: tuple[Tree, ...]
    counted: Sequence[StoppedStateUse]
    at_stop: Sequence[ValueAtStop]
    lacks_event: dict[str, jax.Array]  # by the event's name
    is_searched: bool  # whether a search compares it with others, so that more findings are warnings and not notes

    def check(self) -> tuple[jax.Array, jax.Array]:
        """Return the code of the run's warnings and notes, or 0, and whether a result counts a wrongly held value."""
        ended = self._continue()
        held_findings = ["", *self._held_findings()]
        counted_names = sum(len(use.scales) for use in self.counted)
        index = jnp.where(ended.at_stop > 0, counted_names + ended.at_stop, 0)
        index = jnp.where(ended.counted > 0, ended.counted, index)

        # The index gains a binary digit for whether the run has moved, and one for each group of events that it lacks.
        groups = self._event_groups(len(held_findings))
        digits = [self._is_cut_short & _any([self.lacks_event[name] for name in group]) for group in groups]
        if groups:
            digits.insert(0, ended.has_moved)
        for digit in digits:
            index = 2 * index + digit
        combinations = list(itertools.product((False, True), repeat=len(digits)))
        codes = [self._code(held, groups, *flags) for held in held_findings for flags in combinations]
        return jnp.asarray(codes, jnp.int32)[index], ended.counted > 0

    @property
    def _is_cut_short(self) -> jax.Array:
        return self.now.system.is_live & self.now.stopped & (self.stopped_at < self.steps)

    def _held_findings(self) -> Iterator[str]:
        """The finding for each counted output, and then for each value at the stop."""
        for use in self.counted:
            is_a_statistic = use.label in self.now.system.model.statistics
            yield from (stop_findings.counted_value(name, use.label, is_a_statistic) for name in use.scales)
        prefix = "" if self.is_searched else stop_findings.NOTE_PREFIX
        for value in self.at_stop:
            yield from (prefix + stop_findings.value_at_stop(name, value.label) for name in value.read(self.now))

    def _event_groups(self, held_findings: int) -> list[list[str]]:
        """Divide the events into groups that are reported together. Unless there are many, each is alone."""
        names = list(self.lacks_event)
        count = min(len(names), max((_MAX_CODES // (2 * held_findings)).bit_length() - 1, 1))
        return [names[first::count] for first in range(count)]

    def _code(self, held_finding: str, groups: list[list[str]], has_moved: bool = False, *lacks: bool) -> int:
        """Register one combination of findings, and return its code."""
        prefix = "" if self.is_searched and has_moved else stop_findings.NOTE_PREFIX
        events = itertools.chain(*itertools.compress(groups, lacks))
        lines = [held_finding, *(prefix + stop_findings.missed_event(name, has_moved) for name in events)]
        cause = "\n".join(filter(None, lines))
        return self.now.system.traced.code_of(Fault(Status.ok, cause)) if cause else 0

    def _compare(self, held: Moment, moved: Moment) -> _Comparison:
        """Compare the held state with a continued one."""
        counted = [
            _differs(held.output(name), moved.output(name), scale) & (held.t <= use.until)
            for use in self.counted
            for name, scale in use.scales.items()
        ]
        pairs = [zip(value.read(held).values(), value.read(moved).values(), strict=True) for value in self.at_stop]
        values = list(itertools.chain(*pairs))
        outputs = [(held.outputs[name], moved.outputs[name]) for name in held.outputs if self.lacks_event]
        times = (self.steps - self.stopped_at) / jnp.maximum(held.t - self.stopped_at, 1)
        return _Comparison(
            counted=_number_of_last(counted),
            at_stop=_number_of_last([_differs(old, new) for old, new in values]),
            has_moved=_any([_differs(old, new) for old, new in outputs]),
            value_will_move=_any([_differs(old, new, times=times) for old, new in values]),
            output_will_move=_any([_differs(old, new, times=times) for old, new in outputs]),
        )

    def _continue(self) -> _Continuation:
        """Continue the run from its stop, for as long as that may show something more."""
        now = self.now
        stopped_at = self.stopped_at
        dynamics = Dynamics(now.system.model)
        until = reduce(jnp.maximum, [jnp.asarray(use.until, jnp.int32) for use in self.counted], jnp.int32(0))
        last = stopped_at + jnp.minimum(until - stopped_at, jnp.maximum(until // _RUN_LENGTH_DIVISOR, _MIN_STEPS))
        min_steps = jnp.maximum(self.steps // _SHORT_RUN_LENGTH_DIVISOR, _MIN_STEPS)
        lacks_an_event = _any(list(self.lacks_event.values()))

        def step(before: _Continuation) -> _Continuation:
            t = before.t + before.is_active
            system = now.system.only_if(before.is_active)
            moved = dynamics.step(system, before.state, StepContext(t, now.rng(t)), before.solver_state)
            has_no_fault = before.is_active & (taint_or_zero(moved.fault) == 0)
            is_valid = has_no_fault & is_finite(moved.state)
            held = replace(now, system=system.only_if(is_valid).at(t), t=t, collector=FaultCollector())
            found = self._compare(held, replace(held, state=moved.state))
            # Individuals that would outgrow their slots, or be picked from nobody, still show what would have changed.
            is_evidence = before.is_active if system.traced.has_individuals else has_no_fault
            counted = jnp.where(is_evidence & (before.counted == 0), found.counted, before.counted)
            at_stop = jnp.where(is_evidence & (before.at_stop == 0), found.at_stop, before.at_stop)
            has_moved = before.has_moved | (is_evidence & found.has_moved)

            def any_leaf(test: Callable[[jax.Array, jax.Array], jax.Array], old: State) -> jax.Array:
                return _any([flags.any() for flags in jax.tree.leaves(jax.tree.map(test, old, moved.state))])

            is_changing = any_leaf(jnp.not_equal, before.state)
            may_be_counted = (counted == 0) & ((t < last) | (is_changing & (t < until)))

            is_soon = (t - stopped_at < min_steps) & (is_changing | self.is_searched)
            # The last step's rate shows that a state is coming to rest long before the mean rate does.
            is_drifting = any_leaf(partial(_differs, times=self.steps - t), before.state)
            value_may_move = bool(self.at_stop) & (is_soon | (is_drifting & found.value_will_move))
            output_may_move = lacks_an_event & (is_soon | (is_drifting & found.output_will_move))
            is_undecided = (value_may_move & (counted + at_stop == 0)) | (output_may_move & ~has_moved)
            is_affordable = (t < self.steps) & ~any_leaf(_has_grown, now.state)
            goes_on = is_valid & (may_be_counted | (is_undecided & is_affordable))
            return _Continuation(t, moved.state, moved.solver_state, goes_on, counted, at_stop, has_moved)

        solver_state = self.solver_state
        if not dynamics.remembers_the_past:
            solver_state = dynamics.initial_solver_state(now.system, now.state)
        is_needed = self._is_cut_short & ((stopped_at < last) | bool(self.at_stop) | lacks_an_event)
        none = jnp.int32(0)
        start = _Continuation(stopped_at, now.state, solver_state, is_needed, none, none, jnp.bool_(False))
        return lanes.while_any(lambda so_far: so_far.is_active, step, start)


def _has_grown(held: jax.Array, moved: jax.Array) -> jax.Array:
    """Whether each element that was not 0 has grown by `_MAX_GROWTH`."""
    return (held != 0) & (abs(moved.astype(float)) > _MAX_GROWTH * abs(held.astype(float)))
