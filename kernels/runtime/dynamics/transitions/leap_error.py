"""Detecting leaps that are too long for a model, and finding how many would do.

A leap of length h holds the rates still. For a process with the rate λ per head, that puts the rate of growth or decay
out by about λh / 2, and the variance at an equilibrium too. Two measures of λh are kept for each element:

- its *turnover*: the fraction of it that is expected to leave in one leap;
- its *feedback*: the fraction by which its expected change would itself change within the leap. This sees growth,
  cycles and density dependence. It is h |J f| / |f|, for the mean equations f and their Jacobian J.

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
from .base import MAX_SUBSTEPS, Transitions, total_of

MAX_SCALED_LENGTH = 0.2  # λh with no warning. A growth or decay rate is then out by 10%, and an SD by 5%.
_ADVISED_LENGTH = 0.05  # λh with the `substeps` that a warning gives
# Feedback is judged against at least this many changes, or a variable that has hardly moved would seem to have plenty.
_MIN_CHANGES = 10

T = TypeVar("T")


class ExpectedChange(NamedTuple):
    """What one leap is expected to do to a variable."""

    change: jax.Array
    loss: jax.Array  # apart from any gain
    size: jax.Array  # of the largest change that one firing makes


class FiringShifts(NamedTuple):
    """What the expected changes of one leap would do to the mean firings of each transition."""

    mean: State
    at_peak: State | None  # were the rates at their height for the whole leap; None unless they read the time


class ErrorSums(NamedTuple):
    """One variable's running sums over the leaps of a run, from which turnover and feedback are found."""

    loss: jax.Array
    turnover: jax.Array  # weighted by the loss
    change: jax.Array  # without its sign
    feedback: jax.Array  # weighted by the change
    size: jax.Array  # the largest of any leap
    peak_feedback: jax.Array | None  # as `feedback`, for rates that read the time

    @classmethod
    def initial(cls, value: jax.Array, reads_the_time: bool) -> "ErrorSums":
        zeros = jnp.zeros_like(value)
        return cls(zeros, zeros, zeros, zeros, zeros, zeros if reads_the_time else None)

    @property
    def scaled_length(self) -> jax.Array:
        """The leaps' length relative to the variable's rates: the greatest λh of any element."""
        turnover = jnp.where(self.loss > 0, self.turnover / self.loss, 0)
        feedback = jnp.where(self.feedback > 0, self.feedback / (self.change + _MIN_CHANGES * self.size), 0)
        return jnp.maximum(turnover, feedback).max()

    @property
    def scaled_length_at_peak(self) -> jax.Array:
        """The greatest λh of any element, with λ at the height of any season."""
        if self.peak_feedback is None:
            return self.scaled_length
        return jnp.maximum(self.scaled_length, self._replace(feedback=self.peak_feedback).scaled_length)


def _fold_changes(transitions: Transitions, state: State, weights: Tree, visit: Callable[..., T], total: T) -> T:
    """Fold `visit(total, transition, variable, weight, change)` over every change. `weights` have the rates' shapes."""
    for name, shape in transitions.shapes.items():
        if transitions.is_fixed(name):
            by_element, shared = transitions.fixed_changes(name)
            for changes, weight in ((by_element, weights[name]), (shared, jax.tree.map(total_of, weights[name]))):
                for variable, change in changes.items():
                    total = visit(total, name, variable, weight, change)
            continue

        def one_element(total: T, element: tuple[jax.Array, Tree], name: str = name) -> tuple[T, None]:
            flat_index, weight = element
            for variable, change in transitions.changes_at(name, state, flat_index).value.items():
                total = visit(total, name, variable, weight, jnp.where(jnp.isfinite(change), change, 0))
            return total, None

        elements = jnp.arange(math.prod(shape), dtype=jnp.int32), jax.tree.map(jnp.ravel, weights[name])
        total, _ = jax.lax.scan(one_element, total, elements)
    return total


def expected_changes(transitions: Transitions, state: State, means: State, wanted: State) -> tuple[State, jax.Array]:
    """Return each variable's `ExpectedChange`, given the mean firings in a leap, and a warning code.

    The code is not 0 if a transition is `wanted` although there is too little for it to fire even once.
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

    zeros = {name: ExpectedChange(*[jnp.zeros_like(state[name])] * 3) for name in transitions.changed}
    none_lacking = {
        (name, variable): jnp.zeros(state[variable].shape, bool)
        for variable, names in transitions.consumers.items()
        for name in names
    }
    weights = {name: (means[name], wanted[name]) for name in means}
    expected, lacking = _fold_changes(transitions, state, weights, visit, (zeros, none_lacking))
    codes = [
        jnp.where(lacks.any(), count_checks.overdraft_code(transitions, name, variable, state[variable]), 0)
        for (name, variable), lacks in lacking.items()
    ]
    return expected, count_checks.first_code(*codes)


def is_long(state: State, expected: State) -> jax.Array:
    """Whether much of some variable is expected to leave in this one leap."""
    answers = [
        ((state[name] > 0) & (expectation.loss > MAX_SCALED_LENGTH * state[name])).any()
        for name, expectation in expected.items()
    ]
    return reduce(jnp.logical_or, answers, jnp.bool_(False))


def update_sums(sums: State, transitions: Transitions, state: State, expected: State, shifts: FiringShifts) -> State:
    """Add one leap to each variable's `ErrorSums`."""

    def visit(total: State, name: str, variable: str, shift: jax.Array, change: jax.Array) -> State:
        return total | {variable: total[variable] + shift * change}

    def feedback_of(shifts: State) -> State:
        # A root of a count has no derivative at 0.
        shifts = jax.tree.map(lambda shift: jnp.where(jnp.isfinite(shift), shift, 0), shifts)
        return _fold_changes(transitions, state, shifts, visit, {name: jnp.zeros_like(state[name]) for name in sums})

    feedback = feedback_of(shifts.mean)
    at_peak = None if shifts.at_peak is None else feedback_of(shifts.at_peak)

    def update_variable(name: str) -> ErrorSums:
        so_far, leap = sums[name], expected[name]
        return ErrorSums(
            loss=so_far.loss + leap.loss,
            turnover=so_far.turnover + jnp.where(state[name] > 0, leap.loss * (leap.loss / state[name]), 0),
            change=so_far.change + abs(leap.change),
            feedback=so_far.feedback + abs(feedback[name]),
            size=jnp.maximum(so_far.size, leap.size),
            peak_feedback=None if at_peak is None else so_far.peak_feedback + abs(at_peak[name]),
        )

    return {name: update_variable(name) for name in sums}


def advice(substeps: int) -> str:
    """Word the advice to use this many leaps in a `dt`, or another remedy if that is over the limit."""
    if substeps > MAX_SUBSTEPS:
        return "Give a smaller dt, or solver={method: mean, stiff: true}"
    return f"Give solver={{method: leap, substeps: {substeps}}}"


def warning_code(system: System, sums: State) -> jax.Array:
    """Return the code of a warning about the variable for which the leaps were longest, or 0 if they were short."""
    substeps = system.model.solver["substeps"]

    def cause(variable: str, factor: int) -> str:
        return (
            f"{variable} changes too fast for {substeps} leaps in a dt, so the results are biased. "
            f"{advice(substeps * factor)}"
        )

    factors = [2 ** math.ceil(math.log2(MAX_SCALED_LENGTH / _ADVISED_LENGTH) + 0.5)]
    while substeps * factors[-1] <= MAX_SUBSTEPS:
        factors.append(2 * factors[-1])
    longest = jnp.full((), MAX_SCALED_LENGTH, float)
    code = jnp.int32(0)
    for name, variable_sums in sums.items():
        length = variable_sums.scaled_length
        codes = jnp.array([count_checks.warning_code(system, cause(name, x), cause("a variable", x)) for x in factors])
        doublings = (variable_sums.scaled_length_at_peak > _ADVISED_LENGTH * jnp.array(factors[:-1], float)).sum()
        code = jnp.where(length > longest, codes[doublings], code)
        longest = jnp.fmax(longest, length)
    return code
