"""Finding whether the results of a jaxpr are affine in some of its arguments: linear, apart from a constant term."""

from collections.abc import Collection, Sequence
from enum import IntEnum

import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable


class Degree(IntEnum):
    """How a value depends on the chosen arguments, as the degree of a polynomial that is capped at 2."""

    constant = 0
    linear = 1
    nonlinear = 2  # or not known to be linear


_SUMS = ("add", "add_any", "sub", "neg", "reduce_sum", "cumsum")
_LAYOUTS = ("broadcast_in_dim", "copy", "reshape", "rev", "squeeze", "tile", "transpose")
_JOINS_AND_CUTS = ("concatenate", "pad", "slice", "split", "stack", "unstack")
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
# Operations that are linear as long as these of their operands are constant: a divisor, a condition or indexes.
_MUST_BE_CONSTANT = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


def _primitive_degree(equation: Equation, operands: Sequence[Degree]) -> Degree:
    """Return the degree of a primitive's results, from the degrees of its operands."""
    name = equation.primitive.name
    if name in ("div", "convert_element_type") and not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return Degree.nonlinear  # since it rounds
    if name in _PRODUCTS:
        return Degree(min(sum(operands), Degree.nonlinear))
    if name in _MUST_BE_CONSTANT and not any(operands[_MUST_BE_CONSTANT[name]]):
        return max(operands)
    if name in (*_SUMS, *_LAYOUTS, *_JOINS_AND_CUTS, "convert_element_type"):
        return max(operands)
    return Degree.nonlinear


def _equation_degrees(equation: Equation, operands: Sequence[Degree]) -> list[Degree]:
    """Return the degree of each result of an equation, looking inside calls and branches."""
    if not any(operands):
        return [Degree.constant] * len(equation.outvars)
    name = equation.primitive.name
    called = list(jaxprs.sub_jaxprs(equation).values())
    if name == "jit":
        return _jaxpr_degrees(called[0], operands)
    if name == "cond" and not operands[0]:
        by_branch = [_jaxpr_degrees(branch, operands[1:]) for branch in called]
        return [max(degrees) for degrees in zip(*by_branch, strict=True)]
    return [_primitive_degree(equation, operands)] * len(equation.outvars)


def _jaxpr_degrees(code: Code, arguments: Sequence[Degree]) -> list[Degree]:
    """Return the degree of each result of a jaxpr, from the degrees of its arguments."""
    known = dict(zip(code.jaxpr.invars, arguments, strict=True))

    def read(operands: Sequence[Variable | Literal]) -> list[Degree]:
        return [
            Degree.constant if isinstance(operand, Literal) else known.get(operand, Degree.constant)
            for operand in operands
        ]

    for equation in code.jaxpr.eqns:
        known.update(zip(equation.outvars, _equation_degrees(equation, read(equation.invars)), strict=True))
    return read(code.jaxpr.outvars)


def degrees_in(code: Code, positions: Collection[int]) -> list[Degree]:
    """Return the degree of each result of a jaxpr in the arguments at these positions, taken together."""
    return _jaxpr_degrees(code, [Degree(position in positions) for position in range(len(code.jaxpr.invars))])
