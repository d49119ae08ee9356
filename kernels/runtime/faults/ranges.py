"""Interval arithmetic for the integers in a jaxpr, on the assumption that nothing wraps round.

Most integers in a model are steps, indexes and counts of true values, which stay far within their type. Knowing that
spares them the cost of a check at run time.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.jaxprs import Equation


class Range(NamedTuple):
    """The least and greatest value that a variable can have, both included."""

    low: float
    high: float

    @classmethod
    def from_dtype(cls, dtype: np.dtype) -> "Range":
        """Return the range of a dtype, which is unbounded for floats.

        The lowest number of a signed type is left out, so that a change of sign stays within the range.
        """
        if dtype == np.bool_:
            return cls(0, 1)
        if not jnp.issubdtype(dtype, jnp.integer):
            return UNBOUNDED
        limits = jnp.iinfo(dtype)
        return cls(max(limits.min, -limits.max), limits.max)

    @classmethod
    def from_constant(cls, value: np.ndarray, dtype: np.dtype) -> "Range":
        """Return the range of an integer constant's elements. Any other constant gets the range of its dtype."""
        if not jnp.issubdtype(dtype, jnp.integer) or not np.size(value):
            return cls.from_dtype(dtype)
        return cls(int(np.min(np.asarray(value))), int(np.max(np.asarray(value))))

    @property
    def magnitude(self) -> float:
        """The greatest absolute value."""
        return max(-self.low, self.high)

    def lies_within(self, other: "Range") -> bool:
        return other.low <= self.low and self.high <= other.high


UNBOUNDED = Range(-math.inf, math.inf)
_MAX_BITS = 64


def _hull(*values: float) -> Range:
    """Return the smallest range that holds all the values."""
    return Range(min(values), max(values))


def _union(*ranges: Range) -> Range:
    return _hull(*(end for ends in ranges for end in ends))


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high)


def _negative(a: Range) -> Range:
    return Range(-a.high, -a.low)


def _product(a: Range, b: Range) -> Range:
    if UNBOUNDED in (a, b):
        return UNBOUNDED
    return _hull(*(x * y for x in a for y in b))


def _power(a: Range, exponent: int) -> Range:
    magnitude = a.magnitude ** min(exponent, _MAX_BITS + 1)
    return Range(0 if a.low >= 0 else -magnitude, max(magnitude, 1))


def _shifted_left(a: Range, bits: Range) -> Range:
    return _product(a, Range(1, 2 ** int(min(bits.magnitude, _MAX_BITS))))


def _quotient(a: Range, b: Range) -> Range:
    return _union(a, Range(0, 0), a if b.low >= 0 else _negative(a))


def _remainder(a: Range, b: Range) -> Range:
    """Return the range of a remainder, which has the sign of the dividend `a`."""
    return Range(0 if a.low >= 0 else -b.magnitude, b.magnitude)


_ELEMENTWISE: dict[str, Callable[..., Range]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negative(b)),
    "neg": _negative,
    "abs": lambda a: Range(0, a.magnitude),
    "mul": _product,
    "square": lambda a: _power(a, 2),
    "shift_left": _shifted_left,
    "div": _quotient,
    "rem": _remainder,
    "min": lambda a, b: Range(min(a.low, b.low), min(a.high, b.high)),
    "max": lambda a, b: Range(max(a.low, b.low), max(a.high, b.high)),
    "clamp": lambda low, _, high: _union(low, high),
    "select_n": lambda _, *cases: _union(*cases),
    "concatenate": _union,
    "stack": _union,
}
# Each element of the result is an element of the first operand.
_SELECTING = (
    "broadcast_in_dim",
    "convert_element_type",
    "copy",
    "dynamic_slice",
    "reduce_max",
    "reduce_min",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "transpose",
)


def _max_terms(equation: Equation) -> int:
    """Return an upper bound on the number of elements of the last operand that go into one element of the result."""
    return equation.invars[-1].aval.size


def result_range(equation: Equation, operands: Sequence[Range]) -> Range | None:
    """Return a range that holds an operation's result in exact arithmetic, or None if there is no rule for it.

    Every operation that is checked for overflow has a rule.
    """
    name = equation.primitive.name
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*operands)
    if name in _SELECTING:
        return operands[0]
    if name == "integer_pow":
        return _power(operands[0], equation.params["y"])
    if name == "iota":
        return Range(0, equation.outvars[0].aval.size)
    if name in ("argmax", "argmin"):
        return Range(0, _max_terms(equation))
    if name in ("reduce_sum", "cumsum"):
        return _product(operands[0], Range(0, _max_terms(equation)))
    if name in ("reduce_prod", "cumprod"):
        return _power(operands[0], _max_terms(equation))
    if name in ("dot_general", "conv_general_dilated"):
        return _product(_product(*operands), Range(0, _max_terms(equation)))
    if name in ("scatter-add", "scatter-sub"):
        array, _, updates = operands
        change = _product(updates, Range(0, _max_terms(equation)))
        return _sum(array, change if name == "scatter-add" else _negative(change))
    if name == "scatter-mul":
        array, _, updates = operands
        return _product(array, _power(updates, _max_terms(equation)))
    return None
