"""The conditions of events and of `stop`, read as comparisons between quantities that move within a substep.

Each comparison has a *gap*, the difference between its two sides, with the sign that makes it negative where it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics.within_step import EventDetector
from sweep.kernels.runtime.jaxprs import Code
from sweep.kernels.runtime.tracing.linearity import Degree, degrees_in

from .equations import Equations

_SIGNS = {"lt": 1, "le": 1, "gt": -1, "ge": -1, "eq": 1, "ne": 1}  # of each comparison's gap
_OPAQUE = {"floor", "ceil", "round", "sign", "cond", "while", "scan"}  # through which no level can be followed
# Rising functions that are flat somewhere, if only by rounding. The last is how JAX writes relu and softplus.
_SATURATING = {"max", "min", "clamp", "logistic", "tanh", "erf", "exp", "custom_jvp_call"}
_POWERS = {"square", "sqrt"}  # which, like other positive powers, have no useful derivative where a flat part is 0


class Point(NamedTuple):
    """A run at a moment between two steps."""

    values: State  # of the variables that flow
    elapsed: jax.Array  # the time since the last step


class Comparison(NamedTuple):
    """One comparison at one point."""

    operation: str  # JAX's name for it, or "opaque" for an operation that hides a level
    gap: jax.Array
    level: jax.Array  # the size of its right-hand side
    condition: int = 0  # the number of the condition that it is part of

    @property
    def holds(self) -> jax.Array:
        """Whether an inequality holds, or the two sides of any other comparison are equal."""
        return self.gap == 0 if self.operation in ("eq", "ne") else _holds(self.operation, self.gap)


def _holds(operation: str, gap: jax.Array) -> jax.Array:
    """Whether an inequality holds where its gap has this value."""
    return gap <= 0 if operation in ("le", "ge") else gap < 0


class _Motion(IntEnum):
    """What a value changes with, within a substep."""

    none = 0
    time = 1
    state = 2  # and perhaps the time too


def _needed(code: Code) -> list[jaxprs.Equation]:
    """List the operations that a jaxpr's results depend on."""
    wanted = set(jaxprs.variables(code.jaxpr.outvars))
    needed = []
    for equation in reversed(code.jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(jaxprs.variables(equation.invars))
            needed.append(equation)
    return needed[::-1]


def _hides_a_level(equation: jaxprs.Equation) -> bool:
    """Whether an operation may turn a float into something that jumps, with no comparison that can be followed."""
    name = equation.primitive.name
    if not any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars):
        return False
    is_discrete = not all(jnp.issubdtype(result.aval.dtype, jnp.inexact) for result in equation.outvars)
    return name in _OPAQUE or (is_discrete and name not in ("jit", "is_finite"))


def _with_unit_slopes(equation: jaxprs.Equation, moving_inputs: list[jax.Array], results: list[jax.Array]) -> list[Any]:
    """Give the result of a saturating function, or of a power, the derivative 1 in each of its moving inputs."""
    name = equation.primitive.name
    is_rising = name in _SATURATING | _POWERS or (name == "integer_pow" and equation.params["y"] > 0)
    result = results[0]
    is_elementwise = len(results) == 1 and all(jnp.shape(x) in ((), result.shape) for x in moving_inputs)
    if not (is_rising and is_elementwise and jnp.issubdtype(result.dtype, jnp.floating)):
        return results
    return [jax.lax.stop_gradient(result) + sum(x - jax.lax.stop_gradient(x) for x in moving_inputs)]


def _evaluate(
    code: Code,
    arguments: Sequence[jax.Array],
    motions: Sequence[_Motion],
    found: list[Comparison],
    has_unit_slopes: bool,
    is_nested: bool = False,
) -> list[jax.Array]:
    """Evaluate a jaxpr, and add to `found` each comparison of floats that depends on a moving argument."""
    values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))
    motion_of = dict(zip(code.jaxpr.invars, motions, strict=True))

    def read(operands: Sequence[jaxprs.Variable]) -> list[jax.Array]:
        return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

    for equation in _needed(code):
        name = equation.primitive.name
        inputs = read(equation.invars)
        moves = [_Motion.none if isinstance(x, Literal) else motion_of.get(x, _Motion.none) for x in equation.invars]
        motion = max(moves, default=_Motion.none)
        if name == "jit":
            results = _evaluate(jaxprs.sub_jaxprs(equation)["jaxpr"], inputs, moves, found, has_unit_slopes, True)
        else:  # JAX cannot take a gradient through a while loop
            results = jaxprs.bind(equation, jax.lax.stop_gradient(inputs) if name == "while" else inputs)
        if has_unit_slopes and motion == _Motion.state:
            moving_inputs = [x for x, move in zip(inputs, moves, strict=True) if move == _Motion.state]
            results = _with_unit_slopes(equation, moving_inputs, results)
        if motion and name in _SIGNS and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            is_part_of_remainder = is_nested and motion == _Motion.time and name in ("eq", "ne")  # as in t % 1
            if not is_part_of_remainder:
                gap = _SIGNS[name] * (jnp.asarray(inputs[0]) - inputs[1])
                found.append(Comparison(name, gap, jnp.broadcast_to(abs(jnp.asarray(inputs[1])), gap.shape)))
        elif motion == _Motion.state and _hides_a_level(equation):
            found.append(Comparison("opaque", jnp.zeros(()), jnp.zeros(())))
        motion_of.update(dict.fromkeys(equation.outvars, motion))
        values.update(zip(equation.outvars, results, strict=True))
    return read(code.jaxpr.outvars)


@dataclass(frozen=True)
class Conditions:
    """The conditions of one event detector, as functions of a point. `like` is any point."""

    equations: Equations
    detector: EventDetector
    like: Point

    @property
    def has_stop(self) -> bool:
        return self.equations.model.stop is not None

    @cached_property
    def _codes(self) -> list[Code]:
        def condition(number: int, point: Point) -> jax.Array:
            return self.detector.conditions(self.equations.like | point.values, point.elapsed)[number]

        count = len(self.detector.initial.memories) + self.has_stop
        return [jax.make_jaxpr(partial(condition, number))(self.like) for number in range(count)]

    def comparisons(self, point: Point, has_unit_slopes: bool = False) -> list[Comparison]:
        """Evaluate the comparisons of all the conditions, in order.

        With `has_unit_slopes`, a gap's gradient points towards its level even from where the gap is flat.
        """
        comparisons = []
        motions = [*[_Motion.state] * len(point.values), _Motion.time]
        for number, code in enumerate(self._codes):
            found: list[Comparison] = []
            _evaluate(code, jax.tree.leaves(point), motions, found, has_unit_slopes)
            comparisons += [comparison._replace(condition=number) for comparison in found]
        return comparisons

    @cached_property
    def _gaps_code(self) -> Code:
        return jax.make_jaxpr(lambda point: [each.gap for each in self.comparisons(point)])(self.like)

    @cached_property
    def degrees(self) -> list[Degree]:
        """How each comparison's gap depends on the variables."""
        return degrees_in(self._gaps_code, range(len(self.like.values)))

    @cached_property
    def are_timed(self) -> list[bool]:
        """Whether each comparison's gap depends on the time."""
        return jaxprs.results_depend_on(self._gaps_code, [len(self.like.values)])

    @cached_property
    def may_be_flat(self) -> bool:
        """Whether some gap may stay the same over a range of the variables."""
        return any(equation.primitive.name in _SATURATING for equation in jaxprs.equations(self._gaps_code))


class Gap(NamedTuple):
    """One element of one comparison's gap, as a function of a point."""

    conditions: Conditions
    comparison: int
    element: jax.Array | int
    operation: str

    def __call__(self, point: Point, has_unit_slopes: bool = False) -> jax.Array:
        gaps = self.conditions.comparisons(point, has_unit_slopes)[self.comparison].gap
        return jnp.where(jnp.arange(gaps.size) == self.element, gaps.ravel(), 0).sum() if gaps.shape else gaps

    @property
    def is_linear(self) -> bool:
        """Whether the gap is linear in the variables, and does not depend on the time."""
        conditions = self.conditions
        return conditions.degrees[self.comparison] != Degree.nonlinear and not conditions.are_timed[self.comparison]

    @property
    def reads_state(self) -> bool:
        return self.conditions.degrees[self.comparison] != Degree.constant

    def side_of(self, value: jax.Array) -> jax.Array:
        """Return -1 if the comparison holds where the gap has this value, and 1 if not."""
        return jnp.where(_holds(self.operation, value), -1, 1)

    def gradient(self, point: Point) -> State:
        """Return the gradient in the variables or, where the gap is flat, a vector that points as it would."""

        def gradient(has_unit_slopes: bool) -> State:
            return jax.grad(lambda values: self(point._replace(values=values), has_unit_slopes))(point.values)

        exact = gradient(False)
        if self.is_linear or not self.conditions.may_be_flat:
            return exact
        is_flat = ~(sum(abs(part).sum() for part in exact.values()) > 0)
        return jax.tree.map(partial(jnp.where, is_flat), gradient(True), exact)
