"""Whether a model's `rates` can switch within a span of time, by interval arithmetic (Moore 1966).

A solver sees the rates only at the times that it tries, so a season can pass between two of them. But we hold the
traced code. Here it is run on a whole span of times at once: each value that changes with time becomes the span from
its least to its greatest. A comparison whose sides then overlap may switch there, however briefly, and one whose sides
do not cannot. The spans may be wider than the truth, but they narrow towards it as the times do.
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
class Span:
    low: jax.Array
    high: jax.Array

    @classmethod
    def around(cls, *values: jax.Array) -> "Span":
        return cls(reduce(jnp.minimum, values), reduce(jnp.maximum, values))

    @property
    def ends(self) -> tuple[jax.Array, jax.Array]:
        return self.low, self.high

    def crosses(self, level: float) -> jax.Array:
        return (self.low < level) & (self.high >= level)


# Whole numbers and truths are never spans. Wherever one would be, the rates switch, and the rest does not matter.
Value: TypeAlias = Span | jax.Array

_CALLS = ("jit", "closed_call", "custom_jvp", "custom_vjp", "remat", "checkpoint")
_STAIRS = ("floor", "ceil", "round", "sign")
# These can change for an instant, which is no switch. Each has the way to get its lasting value from a span's two ends.
_AT_AN_INSTANT = {"eq": jnp.logical_and, "eq_to": jnp.logical_and, "ne": jnp.logical_or, "is_finite": jnp.logical_or}
# These rise or fall with each operand, but not with all of them together.
_OPPOSED = ("sub", "mul", "div", "pow", "atan2", "lt", "le", "gt", "ge", "lt_to", "le_to")
_TURNING_AT_ZERO = ("abs", "square", "integer_pow", "cosh")
_FIRST_PEAK = {"sin": np.pi / 2, "cos": 0.0}
_SIGMOIDS = ("logistic", "tanh", "erf", "erfc")
_PULSE_BEGINS = 1e-7  # the height at which a smooth pulse, such as a Gaussian, is taken to switch on
# A step that goes no further up a pulse than this has not passed over it, and the control of its error sees the rest.
_FOOT_OF_A_PULSE = 1e-3
_SHARP_POWER = 8


def is_span(value: object) -> bool:
    return isinstance(value, Span)


def _as_span(value: Value) -> Span:
    return value if isinstance(value, Span) else Span(value, value)


def _low(value: Value) -> jax.Array:
    return _as_span(value).low


def _is_float(variable: Variable) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _telling_inputs(name: str, operands: Sequence[Value]) -> list[Sequence[jax.Array]]:
    """Inputs among which an operation has its least and its greatest result."""
    if name in _OPPOSED:
        choices = [operand.ends if isinstance(operand, Span) else [operand] for operand in operands]
        return list(itertools.product(*choices))
    spans = [_as_span(operand) for operand in operands]
    ends: list[Sequence[jax.Array]] = [[span.low for span in spans], [span.high for span in spans]]
    if name in _TURNING_AT_ZERO:
        return [*ends, [jnp.clip(0.0, *spans[0].ends)]]
    return ends


def _wave(name: str, angle: Span, at_the_ends: Span) -> Span:
    def passes(phase: float) -> jax.Array:
        turns_before, turns_after = (jnp.floor((end - phase) / (2 * np.pi)) for end in angle.ends)
        return turns_after > turns_before

    low = jnp.where(passes(_FIRST_PEAK[name] + np.pi), -1, at_the_ends.low)
    high = jnp.where(passes(_FIRST_PEAK[name]), 1, at_the_ends.high)
    return Span(low, high)


def _weighted_sum(equation: Equation, left: Value, right: Value) -> Span:
    """A product of matrices, of which one is steady. Its negative elements turn the other's ends about."""
    span = left if isinstance(left, Span) else _as_span(right)
    weights = _low(right if isinstance(left, Span) else left)

    def times(end: jax.Array, weights: jax.Array) -> jax.Array:
        return jaxprs.bind(equation, [end, weights] if isinstance(left, Span) else [weights, end])[0]

    positive = jnp.maximum(weights, 0)
    negative = jnp.minimum(weights, 0)
    low = times(span.low, positive) + times(span.high, negative)
    high = times(span.high, positive) + times(span.low, negative)
    return Span(low, high)


def _overlap(a: Span, b: Span) -> jax.Array:
    return (a.high > b.low) & (a.low < b.high)


def _begins_a_pulse(heights: Span, least_height: float) -> jax.Array:
    return (heights.low < _PULSE_BEGINS) & (heights.high >= least_height)


def _breaks(
    equation: Equation, operands: Sequence[Value], results: Sequence[jax.Array], least_pulse: float
) -> jax.Array | None:
    """Where a function of floats jumps, has a corner, or begins a smooth pulse. None if it does none of those.

    `results` are its values at the telling inputs, from all the lows to all the highs.
    """
    name = equation.primitive.name
    spans = [_as_span(operand) for operand in operands]
    if name in ("max", "min"):
        return _overlap(*spans)
    if name == "clamp":
        return _overlap(spans[0], spans[1]) | _overlap(spans[1], spans[2])
    if name == "abs" or name in _SIGMOIDS:
        return spans[0].crosses(0)
    if name == "rem":
        fall = (spans[0].high - spans[0].low) - (results[-1] - results[0])
        return abs(fall) > abs(spans[1].low) / 2
    if name == "tan":
        return (results[-1] < results[0]) | (spans[0].high - spans[0].low > np.pi)
    if name == "exp":
        return _begins_a_pulse(Span.around(*results), least_pulse)
    if name == "pow" or (name == "integer_pow" and equation.params["y"] >= _SHARP_POWER):
        is_sharp = name == "integer_pow" or spans[1].high >= _SHARP_POWER
        return _begins_a_pulse(Span.around(*map(abs, results)), least_pulse) & is_sharp
    return None


class _Pass:
    """Runs some code on spans, and gathers whether anything in it switches."""

    def __init__(self, home: str, least_pulse: float) -> None:
        self.home = home
        self.least_pulse = least_pulse  # the height to which a smooth pulse must rise, to count as a switch
        self.switches: jax.Array | None = None

    def _note(self, switches: jax.Array | None) -> None:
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
        if not any(map(is_span, operands)):
            return jaxprs.bind(equation, operands)
        if name in _AT_AN_INSTANT:
            at_the_ends = [jaxprs.bind(equation, inputs)[0] for inputs in _telling_inputs(name, operands)]
            return [_AT_AN_INSTANT[name](*at_the_ends)]
        if jaxprs.sub_jaxprs(equation) and not self._is_a_librarys(equation):
            if name.startswith(_CALLS):
                (called,) = jaxprs.sub_jaxprs(equation).values()
                return self.run(called, operands)
            if name == "cond":
                return self._branch(equation, operands)
            if name == "scan":
                return self._scan(equation, operands)
            if name == "while":
                return self._while(equation, operands)
        if name == "dot_general" and not all(map(is_span, operands)):
            return [_weighted_sum(equation, *operands)]
        tried = [jaxprs.bind(equation, inputs) for inputs in _telling_inputs(name, operands)]
        by_result = zip(equation.outvars, zip(*tried, strict=True), strict=True)
        return [self._span_of(equation, operands, variable, results) for variable, results in by_result]

    def _is_a_librarys(self, equation: Equation) -> bool:
        """A solver's tests of convergence are no seasons, so only its results are looked at."""
        caller = caller_of(equation)
        return caller is not None and not is_authors_file(caller.file, self.home)

    def _span_of(
        self, equation: Equation, operands: list[Value], variable: Variable, results: Sequence[jax.Array]
    ) -> Value:
        name = equation.primitive.name
        first, *others = results
        if jnp.iscomplexobj(first):
            return first
        if not _is_float(variable) or name in _STAIRS:
            self._note(jnp.stack([other != first for other in others]))
            return first
        self._note(_breaks(equation, operands, results, self.least_pulse))
        span = Span.around(*results)
        return _wave(name, _as_span(operands[0]), span) if name in _FIRST_PEAK else span

    def _within(self, code: Code, arguments: Sequence[Value]) -> tuple[list[Value], jax.Array]:
        """The body of a loop or branch. All its floats come out as spans, so that each pass has the same types."""
        inner = _Pass(self.home, self.least_pulse)
        results = _floats_as_spans(inner.run(code, arguments), code.jaxpr.outvars)
        return results, jnp.bool_(False) if inner.switches is None else inner.switches

    def _branch(self, equation: Equation, operands: list[Value]) -> list[Value]:
        which, *given = operands

        def taking(branch: Code) -> Callable[[], tuple[list[Value], jax.Array]]:
            return lambda: self._within(branch, given)

        results, switches = jax.lax.switch(_low(which), [taking(branch) for branch in equation.params["branches"]])
        self._note(switches)
        return results

    def _scan(self, equation: Equation, operands: list[Value]) -> list[Value]:
        constants, start, scanned = jaxprs.scan_inputs(equation, operands)

        def one_pass(carried: list[Value], row: list[Value]) -> tuple[list[Value], Tree]:
            results, switches = self._within(equation.params["jaxpr"], [*constants, *carried, *row])
            return results[: len(start)], (results[len(start) :], switches)

        first = _floats_as_spans(start, equation.outvars[: len(start)])
        last, (stacked, switches) = jax.lax.scan(one_pass, first, scanned, **jaxprs.scan_options(equation))
        self._note(switches)
        return [*last, *stacked]

    def _while(self, equation: Equation, operands: list[Value]) -> list[Value]:
        test, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
        test_constants, body_constants, start = jaxprs.while_inputs(equation, operands)

        def goes_on(carried: tuple[list[Value], jax.Array]) -> jax.Array:
            (going,), _ = self._within(test, [*test_constants, *carried[0]])
            return _low(going).any()

        def one_pass(carried: tuple[list[Value], jax.Array]) -> tuple[list[Value], jax.Array]:
            results, switches = self._within(body, [*body_constants, *carried[0]])
            return results, carried[1] | switches

        first = _floats_as_spans(start, equation.outvars), jnp.bool_(False)
        last, switches = jax.lax.while_loop(goes_on, one_pass, first)
        self._note(switches)
        return last


def _floats_as_spans(values: Sequence[Value], variables: Sequence[Variable]) -> list[Value]:
    pairs = zip(values, variables, strict=True)
    return [_as_span(value) if _is_float(variable) else value for value, variable in pairs]


def follow(trace: Trace, *arguments: Tree, least_pulse: float = _PULSE_BEGINS) -> tuple[Tree, jax.Array | None]:
    """A traced function's results, as its arguments go through their spans; and whether it may switch.

    That is None if it never does. If it may, the results mean nothing.
    """
    search = _Pass(trace.model_file, least_pulse)
    results = search.run(trace.code, jax.tree.leaves(arguments, is_leaf=is_span))
    return jax.tree.unflatten(jax.tree.structure(trace.results), results), search.switches


def may_switch(trace: Trace, *arguments: Tree) -> jax.Array | None:
    return follow(trace, *arguments)[1]


def may_jump_a_threshold(trace: Trace, *arguments: Tree) -> jax.Array | None:
    """`may_switch` for the spans of one step, in which a gradual decline such as exp(-N / K) is no threshold."""
    return follow(trace, *arguments, least_pulse=_FOOT_OF_A_PULSE)[1]
