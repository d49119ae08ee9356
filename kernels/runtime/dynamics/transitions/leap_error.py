"""Noticing leaps that are too long for a model, and finding how many would do.

A leap of length h holds the rates still. For a process with the rate λ per head, that puts the rate of growth or decay
out by about λh / 2, and the variance at an equilibrium too. Two measures of λh are kept for each element:

- its *turnover*: the share of it that is expected to leave in one leap;
- its *feedback*: the share by which its expected change would itself change within the leap. This sees growth, cycles
  and density dependence. It is h |J f| / |f|, for the mean equations f and their Jacobian J.

Each is a mean over the run, weighted by how much happens, so that the last few individuals do not set it. Neither
depends on the units of the variables or of time.

A season that is shorter than a leap does the same harm until the leaps are shorter than it. So the advice rests on the
feedback that there would be if the rates at the height of the season held for the whole leap.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree

from . import count_checks, rounding
from .base import MOST_SUBSTEPS, Transitions, sum_of

LONGEST = 0.2  # λh without a warning. A rate of growth or decay is then out by a tenth, and an SD by a twentieth.
_ADVISED = 0.05  # λh with the `substeps` that a warning gives
# Changes. Feedback is judged against at least these, or a variable that has hardly moved would seem to have plenty.
_FEW = 10

T = TypeVar("T")


class Expected(NamedTuple):
    """What one leap is expected to do to a variable."""

    change: jax.Array
    loss: jax.Array  # apart from any gain
    size: jax.Array  # of the largest change that one firing makes


class Shifts(NamedTuple):
    """What the expected changes of one leap would do to the mean firings of each transition."""

    mean: State
    at_peak: State | None  # were the rates at their height for the whole leap; None unless they read the time


class Sums(NamedTuple):
    """Over the leaps of a run, for a variable."""

    loss: jax.Array
    turnover: jax.Array  # weighted by the loss
    change: jax.Array  # without its sign
    feedback: jax.Array  # weighted by the change
    size: jax.Array  # the largest of any leap
    peak_feedback: jax.Array | None  # as `feedback`, for rates that read the time

    @classmethod
    def first(cls, value: jax.Array, reads_the_time: bool) -> "Sums":
        zeros = jnp.zeros_like(value)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros if reads_the_time else None)

    @property
    def leap_length(self) -> jax.Array:
        """The greatest λh of any element."""
        turnover = jnp.where(self.loss > 0, self.turnover / self.loss, 0)
        feedback = jnp.where(self.feedback > 0, self.feedback / (self.change + _FEW * self.size), 0)
        return jnp.maximum(turnover, feedback).max()

    @property
    def leap_length_at_peak(self) -> jax.Array:
        """The greatest λh of any element, with λ at the height of any season."""
        if self.peak_feedback is None:
            return self.leap_length
        return jnp.maximum(self.leap_length, self._replace(feedback=self.peak_feedback).leap_length)


def _fold(transitions: Transitions, state: State, weights: Tree, visit: Callable[..., T], total: T) -> T:
    """Call `visit(total, transition, variable, weight, change)` for every change. `weights` have the rates' shapes."""
    for name, shape in transitions.shapes.items():
        if transitions.is_fixed(name):
            by_element, alike = transitions.fixed_changes(name)
            for changes, weight in ((by_element, weights[name]), (alike, jax.tree.map(sum_of, weights[name]))):
                for variable, change in changes.items():
                    total = visit(total, name, variable, weight, change)
            continue

        def one_element(total: T, element: tuple[jax.Array, Tree], name: str = name) -> tuple[T, None]:
            number, weight = element
            for variable, change in transitions.changes_at(name, state, number).value.items():
                total = visit(total, name, variable, weight, jnp.where(jnp.isfinite(change), change, 0))
            return total, None

        elements = jnp.arange(math.prod(shape), dtype=jnp.int32), jax.tree.map(jnp.ravel, weights[name])
        total, _ = jax.lax.scan(one_element, total, elements)
    return total


def expect(transitions: Transitions, state: State, means: State, wanted: State) -> tuple[State, jax.Array]:
    """What is `Expected` of each variable, given the mean firings in a leap.

    Also the code of a warning, if a transition is `wanted` although there is too little for it to fire even once.
    """
    Total = tuple[State, dict[tuple[str, str], jax.Array]]

    def visit(total: Total, name: str, variable: str, weight: tuple[jax.Array, jax.Array], change: jax.Array) -> Total:
        expected, lacking = total
        mean, times = weight
        so_far = expected[variable]
        so_far = so_far._replace(change=so_far.change + mean * change, size=jnp.maximum(so_far.size, abs(change)))
        if (name, variable) in lacking:
            so_far = so_far._replace(loss=so_far.loss + mean * jnp.maximum(-change, 0))
            lacks = (times > 0) & (change < 0) & (state[variable] < -change * (1 - rounding.SLACK))
            lacking = lacking | {(name, variable): lacking[name, variable] | lacks}
        return expected | {variable: so_far}, lacking

    nothing = {name: Expected(*[jnp.zeros_like(state[name])] * 3) for name in transitions.changed}
    none_lacking = {
        (name, variable): jnp.zeros(state[variable].shape, bool)
        for variable, names in transitions.takers.items()
        for name in names
    }
    weights = {name: (means[name], wanted[name]) for name in means}
    expected, lacking = _fold(transitions, state, weights, visit, (nothing, none_lacking))
    codes = [
        jnp.where(lacks.any(), count_checks.overdrawn(transitions, name, variable, state[variable]), 0)
        for (name, variable), lacks in lacking.items()
    ]
    return expected, count_checks.first_of(*codes)


def is_long(state: State, expected: State) -> jax.Array:
    """Whether much of some variable is expected to leave in this one leap."""
    answers = [((state[name] > 0) & (own.loss > LONGEST * state[name])).any() for name, own in expected.items()]
    return reduce(jnp.logical_or, answers, jnp.bool_(False))


def after_a_leap(sums: State, transitions: Transitions, state: State, expected: State, shifts: Shifts) -> State:
    """The `Sums` of each variable, with one more leap."""

    def visit(total: State, name: str, variable: str, shift: jax.Array, change: jax.Array) -> State:
        return total | {variable: total[variable] + shift * change}

    def feedback_of(shifts: State) -> State:
        # A root of a count has no derivative at 0.
        shifts = jax.tree.map(lambda shift: jnp.where(jnp.isfinite(shift), shift, 0), shifts)
        return _fold(transitions, state, shifts, visit, {name: jnp.zeros_like(state[name]) for name in sums})

    feedback = feedback_of(shifts.mean)
    at_peak = None if shifts.at_peak is None else feedback_of(shifts.at_peak)

    def of_variable(name: str) -> Sums:
        so_far, leap = sums[name], expected[name]
        return Sums(
            loss=so_far.loss + leap.loss,
            turnover=so_far.turnover + jnp.where(state[name] > 0, leap.loss * (leap.loss / state[name]), 0),
            change=so_far.change + abs(leap.change),
            feedback=so_far.feedback + abs(feedback[name]),
            size=jnp.maximum(so_far.size, leap.size),
            peak_feedback=None if at_peak is None else so_far.peak_feedback + abs(at_peak[name]),
        )

    return {name: of_variable(name) for name in sums}


def advice(substeps: int) -> str:
    if substeps > MOST_SUBSTEPS:
        return "Give a smaller dt, or solver={method: mean, stiff: true}"
    return f"Give solver={{method: leap, substeps: {substeps}}}"


def warning(system: System, sums: State) -> jax.Array:
    """The code of a warning about the variable for which the leaps were longest, or 0 if they were short enough."""
    substeps = system.model.solver["substeps"]

    def cause(variable: str, factor: int) -> str:
        return (
            f"{variable} changes too fast for {substeps} leaps in a dt, so the results are biased. "
            f"{advice(substeps * factor)}"
        )

    factors = [2 ** math.ceil(math.log2(LONGEST / _ADVISED) + 0.5)]
    while substeps * factors[-1] <= MOST_SUBSTEPS:
        factors.append(2 * factors[-1])
    longest = jnp.full((), LONGEST, float)
    code = jnp.int32(0)
    for name, own in sums.items():
        length = own.leap_length
        codes = jnp.array([count_checks.warning_code(system, cause(name, x), cause("a variable", x)) for x in factors])
        too_few = (own.leap_length_at_peak > _ADVISED * jnp.array(factors[:-1], float)).sum()
        code = jnp.where(length > longest, codes[too_few], code)
        longest = jnp.fmax(longest, length)
    return code
