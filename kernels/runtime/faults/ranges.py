"""The least and greatest value that a whole number in traced code can have, if nothing wraps round.

Most whole numbers in a model are steps, indexes and counts of trues, which stay far within their type. Knowing that
spares them the cost of being watched.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.jaxprs import Equation


class Range(NamedTuple):
    low: float
    high: float

    @classmethod
    def of_type(cls, dtype: np.dtype) -> "Range":
        """Without the lowest number of a signed type, so that a change of sign stays within it."""
        if dtype == np.bool_:
            return cls(0, 1)
        if not jnp.issubdtype(dtype, jnp.integer):
            return ANY
        limits = jnp.iinfo(dtype)
        return cls(max(limits.min, -limits.max), limits.max)

    @classmethod
    def of_constant(cls, value: np.ndarray, dtype: np.dtype) -> "Range":
        if not jnp.issubdtype(dtype, jnp.integer) or not np.size(value):
            return cls.of_type(dtype)
        return cls(int(np.min(np.asarray(value))), int(np.max(np.asarray(value))))

    @property
    def size(self) -> float:
        """The greatest absolute value."""
        return max(-self.low, self.high)

    def lies_within(self, other: "Range") -> bool:
        return other.low <= self.low and self.high <= other.high


ANY = Range(-math.inf, math.inf)
_MOST_BITS = 64


def _around(*values: float) -> Range:
    return Range(min(values), max(values))


def _union(*ranges: Range) -> Range:
    return _around(*(end for ends in ranges for end in ends))


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high)


def _negative(a: Range) -> Range:
    return Range(-a.high, -a.low)


def _product(a: Range, b: Range) -> Range:
    if ANY in (a, b):
        return ANY
    return _around(*(x * y for x in a for y in b))


def _power(a: Range, exponent: int) -> Range:
    size = a.size ** min(exponent, _MOST_BITS + 1)
    return Range(0 if a.low >= 0 else -size, max(size, 1))


def _shifted_left(a: Range, bits: Range) -> Range:
    return _product(a, Range(1, 2 ** int(min(bits.size, _MOST_BITS))))


def _quotient(a: Range, b: Range) -> Range:
    return _union(a, Range(0, 0), a if b.low >= 0 else _negative(a))


def _remainder(a: Range, b: Range) -> Range:
    """It has the sign of `a`."""
    return Range(0 if a.low >= 0 else -b.size, b.size)


_ELEMENTWISE: dict[str, Callable[..., Range]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negative(b)),
    "neg": _negative,
    "abs": lambda a: Range(0, a.size),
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
_PICKING = (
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


def _count_terms(equation: Equation) -> int:
    """At most so many elements of the last operand go into one element of the result."""
    return equation.invars[-1].aval.size


def range_of(equation: Equation, operands: Sequence[Range]) -> Range | None:
    """Of an operation's result in exact arithmetic. None for an operation that cannot pass the limits of its type."""
    name = equation.primitive.name
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*operands)
    if name in _PICKING:
        return operands[0]
    if name == "integer_pow":
        return _power(operands[0], equation.params["y"])
    if name == "iota":
        return Range(0, equation.outvars[0].aval.size)
    if name in ("argmax", "argmin"):
        return Range(0, _count_terms(equation))
    if name in ("reduce_sum", "cumsum"):
        return _product(operands[0], Range(0, _count_terms(equation)))
    if name in ("reduce_prod", "cumprod"):
        return _power(operands[0], _count_terms(equation))
    if name in ("dot_general", "conv_general_dilated"):
        return _product(_product(*operands), Range(0, _count_terms(equation)))
    if name in ("scatter-add", "scatter-sub"):
        array, _, updates = operands
        change = _product(updates, Range(0, _count_terms(equation)))
        return _sum(array, change if name == "scatter-add" else _negative(change))
    if name == "scatter-mul":
        array, _, updates = operands
        return _product(array, _power(updates, _count_terms(equation)))
    return None
