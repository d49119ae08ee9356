"""Whether a model's `rates` can switch within an interval of time, by interval arithmetic (Moore 1966).

A solver sees the rates only at the times of its stages, so a season can pass between two of them. But we hold the
traced code. Here it is run on a whole interval of times at once: each value that changes with time becomes the interval
from its least to its greatest. A comparison whose sides then overlap may switch there, however briefly, and one whose
sides do not cannot. The intervals may be wider than the true range, but they narrow towards it as the times do.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import caller_of, is_authors_file
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.trees import Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """A lower and an upper bound for each element of an array."""

    low: jax.Array
    high: jax.Array

    @classmethod
    def hull(cls, *values: jax.Array) -> "Interval":
        """Return the smallest interval that contains all the values."""
        return cls(reduce(jnp.minimum, values), reduce(jnp.maximum, values))

    @property
    def ends(self) -> tuple[jax.Array, jax.Array]:
        return self.low, self.high

    def crosses(self, level: float) -> jax.Array:
        """Whether each element's low end is below `level`, and its high end is at or above it."""
        return (self.low < level) & (self.high >= level)


# Integers and booleans are never intervals. Wherever one would be, the rates switch, and the rest does not matter.
Value: TypeAlias = Interval | jax.Array

_CALLS = ("jit", "closed_call", "custom_jvp", "custom_vjp", "remat", "checkpoint")
_STEP_FUNCTIONS = ("floor", "ceil", "round", "sign")
# These can change for an instant, which is no switch. Each maps to what gives its lasting value from the two ends.
_POINT_TESTS = {"eq": jnp.logical_and, "eq_to": jnp.logical_and, "ne": jnp.logical_or, "is_finite": jnp.logical_or}
# These rise or fall with each operand, but not with all of them together.
_MIXED_MONOTONE = ("sub", "mul", "div", "pow", "atan2", "lt", "le", "gt", "ge", "lt_to", "le_to")
_TURNING_AT_ZERO = ("abs", "square", "integer_pow", "cosh")
_FIRST_PEAK = {"sin": np.pi / 2, "cos": 0.0}
_SIGMOIDS = ("logistic", "tanh", "erf", "erfc")
_PULSE_ONSET = 1e-7  # the height at which a smooth pulse, such as a Gaussian, is taken to switch on
# A step that goes no further up a pulse than this has not passed over it, and the control of its error sees the rest.
_PULSE_FOOT = 1e-3
_SHARP_POWER = 8


def is_interval(value: object) -> bool:
    return isinstance(value, Interval)


def _as_interval(value: Value) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _low(value: Value) -> jax.Array:
    return _as_interval(value).low


def _is_float(variable: Variable) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _extremal_inputs(name: str, operands: Sequence[Value]) -> list[Sequence[jax.Array]]:
    """List the sets of inputs among which an operation has its least and its greatest result.

    Most operations are taken to be monotone, and so are evaluated at all the lows and at all the highs.
    """
    if name in _MIXED_MONOTONE:
        choices = [operand.ends if isinstance(operand, Interval) else [operand] for operand in operands]
        return list(itertools.product(*choices))
    intervals = [_as_interval(operand) for operand in operands]
    ends: list[Sequence[jax.Array]] = [
        [interval.low for interval in intervals],
        [interval.high for interval in intervals],
    ]
    if name in _TURNING_AT_ZERO:
        return [*ends, [jnp.clip(0.0, *intervals[0].ends)]]
    return ends


def _sinusoid_range(name: str, angle: Interval, at_ends: Interval) -> Interval:
    """Return the range of sin or cos over an angle: that at its ends, widened to ±1 if it passes a peak or a trough."""

    def passes(phase: float) -> jax.Array:
        turns_before, turns_after = (jnp.floor((end - phase) / (2 * np.pi)) for end in angle.ends)
        return turns_after > turns_before

    low = jnp.where(passes(_FIRST_PEAK[name] + np.pi), -1, at_ends.low)
    high = jnp.where(passes(_FIRST_PEAK[name]), 1, at_ends.high)
    return Interval(low, high)


def _dot_range(equation: Equation, left: Value, right: Value) -> Interval:
    """Return the range of a matrix product with one interval operand. Negative weights swap that operand's ends."""
    interval = left if isinstance(left, Interval) else _as_interval(right)
    weights = _low(right if isinstance(left, Interval) else left)

    def times(end: jax.Array, weights: jax.Array) -> jax.Array:
        return jaxprs.bind(equation, [end, weights] if isinstance(left, Interval) else [weights, end])[0]

    positive = jnp.maximum(weights, 0)
    negative = jnp.minimum(weights, 0)
    low = times(interval.low, positive) + times(interval.high, negative)
    high = times(interval.high, positive) + times(interval.low, negative)
    return Interval(low, high)


def _overlap(a: Interval, b: Interval) -> jax.Array:
    """Whether the intervals overlap, element by element. Those that only touch do not."""
    return (a.high > b.low) & (a.low < b.high)


def _begins_pulse(heights: Interval, min_height: float) -> jax.Array:
    """Whether a smooth pulse goes from below `_PULSE_ONSET` to at least `min_height` within this range."""
    return (heights.low < _PULSE_ONSET) & (heights.high >= min_height)


def _may_break_smoothness(
    equation: Equation, operands: Sequence[Value], results: Sequence[jax.Array], min_pulse: float
) -> jax.Array | None:
    """For each element, whether a float operation jumps, has a corner or begins a smooth pulse. None if it never can.

    `results` are its values at the extremal inputs, from all the lows to all the highs.
    """
    name = equation.primitive.name
    intervals = [_as_interval(operand) for operand in operands]
    if name in ("max", "min"):
        return _overlap(*intervals)
    if name == "clamp":
        return _overlap(intervals[0], intervals[1]) | _overlap(intervals[1], intervals[2])
    if name == "abs" or name in _SIGMOIDS:
        return intervals[0].crosses(0)
    if name == "rem":
        fall = (intervals[0].high - intervals[0].low) - (results[-1] - results[0])
        return abs(fall) > abs(intervals[1].low) / 2
    if name == "tan":
        return (results[-1] < results[0]) | (intervals[0].high - intervals[0].low > np.pi)
    if name == "exp":
        return _begins_pulse(Interval.hull(*results), min_pulse)
    if name == "pow" or (name == "integer_pow" and equation.params["y"] >= _SHARP_POWER):
        is_sharp = name == "integer_pow" or intervals[1].high >= _SHARP_POWER
        return _begins_pulse(Interval.hull(*map(abs, results)), min_pulse) & is_sharp
    return None


class _IntervalInterpreter:
    """Evaluates a jaxpr on intervals, and records whether anything in it may switch."""

    def __init__(self, model_file: str, min_pulse: float) -> None:
        self.model_file = model_file
        self.min_pulse = min_pulse  # the height to which a smooth pulse must rise, to count as a switch
        self.switches: jax.Array | None = None

    def _record(self, switches: jax.Array | None) -> None:
        if switches is not None:
            self.switches = switches.any() if self.switches is None else self.switches | switches.any()

    def run(self, code: Code, arguments: Sequence[Value]) -> list[Value]:
        values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))

        def read(operands: Sequence[Variable | Literal]) -> list[Value]:
            return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

        for equation in code.jaxpr.eqns:
            if equation.outvars:  # otherwise it only prints
                values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(code.jaxpr.outvars)

    def _apply(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if not any(map(is_interval, operands)):
            return jaxprs.bind(equation, operands)
        if name in _POINT_TESTS:
            at_ends = [jaxprs.bind(equation, inputs)[0] for inputs in _extremal_inputs(name, operands)]
            return [_POINT_TESTS[name](*at_ends)]
        if jaxprs.sub_jaxprs(equation) and not self._is_library_call(equation):
            if name.startswith(_CALLS):
                (called,) = jaxprs.sub_jaxprs(equation).values()
                return self.run(called, operands)
            if name == "cond":
                return self._branch(equation, operands)
            if name == "scan":
                return self._scan(equation, operands)
            if name == "while":
                return self._while(equation, operands)
        if name == "dot_general" and not all(map(is_interval, operands)):
            return [_dot_range(equation, *operands)]
        candidates = [jaxprs.bind(equation, inputs) for inputs in _extremal_inputs(name, operands)]
        by_result = zip(equation.outvars, zip(*candidates, strict=True), strict=True)
        return [self._result_range(equation, operands, variable, results) for variable, results in by_result]

    def _is_library_call(self, equation: Equation) -> bool:
        """Whether a library made this call, and not the model's author.

        Only such a call's results are checked, so that a test of convergence within it is not taken for a switch.
        """
        caller = caller_of(equation)
        return caller is not None and not is_authors_file(caller.file, self.model_file)

    def _result_range(
        self, equation: Equation, operands: list[Value], variable: Variable, results: Sequence[jax.Array]
    ) -> Value:
        """Return the range of one result from its candidate values, and record any switch that the operation makes."""
        name = equation.primitive.name
        first, *others = results
        if jnp.iscomplexobj(first):
            return first
        if not _is_float(variable) or name in _STEP_FUNCTIONS:
            self._record(jnp.stack([other != first for other in others]))
            return first
        self._record(_may_break_smoothness(equation, operands, results, self.min_pulse))
        interval = Interval.hull(*results)
        return _sinusoid_range(name, _as_interval(operands[0]), interval) if name in _FIRST_PEAK else interval

    def _run_nested(self, code: Code, arguments: Sequence[Value]) -> tuple[list[Value], jax.Array]:
        """Evaluate the body of a loop or branch. Return its results, and whether it may switch.

        All its floats come out as intervals, so that each iteration has the same types.
        """
        inner = _IntervalInterpreter(self.model_file, self.min_pulse)
        results = _floats_as_intervals(inner.run(code, arguments), code.jaxpr.outvars)
        return results, jnp.bool_(False) if inner.switches is None else inner.switches

    def _branch(self, equation: Equation, operands: list[Value]) -> list[Value]:
        branch_index, *given = operands

        def run_branch(branch: Code) -> Callable[[], tuple[list[Value], jax.Array]]:
            return lambda: self._run_nested(branch, given)

        results, switches = jax.lax.switch(
            _low(branch_index), [run_branch(branch) for branch in equation.params["branches"]]
        )
        self._record(switches)
        return results

    def _scan(self, equation: Equation, operands: list[Value]) -> list[Value]:
        constants, start, scanned = jaxprs.scan_inputs(equation, operands)

        def iterate(carried: list[Value], row: list[Value]) -> tuple[list[Value], Tree]:
            results, switches = self._run_nested(equation.params["jaxpr"], [*constants, *carried, *row])
            return results[: len(start)], (results[len(start) :], switches)

        first = _floats_as_intervals(start, equation.outvars[: len(start)])
        last, (stacked, switches) = jax.lax.scan(iterate, first, scanned, **jaxprs.scan_options(equation))
        self._record(switches)
        return [*last, *stacked]

    def _while(self, equation: Equation, operands: list[Value]) -> list[Value]:
        test, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
        test_constants, body_constants, start = jaxprs.while_inputs(equation, operands)

        def should_continue(carried: tuple[list[Value], jax.Array]) -> jax.Array:
            (is_active,), _ = self._run_nested(test, [*test_constants, *carried[0]])
            return _low(is_active).any()

        def iterate(carried: tuple[list[Value], jax.Array]) -> tuple[list[Value], jax.Array]:
            results, switches = self._run_nested(body, [*body_constants, *carried[0]])
            return results, carried[1] | switches

        first = _floats_as_intervals(start, equation.outvars), jnp.bool_(False)
        last, switches = jax.lax.while_loop(should_continue, iterate, first)
        self._record(switches)
        return last


def _floats_as_intervals(values: Sequence[Value], variables: Sequence[Variable]) -> list[Value]:
    pairs = zip(values, variables, strict=True)
    return [_as_interval(value) if _is_float(variable) else value for value, variable in pairs]


def evaluate(trace: Trace, *arguments: Tree, min_pulse: float = _PULSE_ONSET) -> tuple[Tree, jax.Array | None]:
    """Evaluate a traced function on arguments that may be intervals. Return its results, and whether it may switch.

    The second is None if it never switches. If it may, the results mean nothing. A smooth pulse, such as a Gaussian,
    counts as a switch if it rises from next to nothing to `min_pulse`.
    """
    interpreter = _IntervalInterpreter(trace.model_file, min_pulse)
    results = interpreter.run(trace.code, jax.tree.leaves(arguments, is_leaf=is_interval))
    return jax.tree.unflatten(jax.tree.structure(trace.results), results), interpreter.switches


def may_switch(trace: Trace, *arguments: Tree) -> jax.Array | None:
    """Whether a traced function may switch as its arguments range over their intervals. None if it never does."""
    return evaluate(trace, *arguments)[1]


def may_cross_threshold(trace: Trace, *arguments: Tree) -> jax.Array | None:
    """Whether a traced function may switch over the states of one solver step. None if it never does.

    Unlike in `may_switch`, a gradual decline such as exp(-N / K) is no threshold.
    """
    return evaluate(trace, *arguments, min_pulse=_PULSE_FOOT)[1]
