"""How each element of a traced function's result depends on one array argument, read from the code alone."""

from collections.abc import Sequence
from enum import IntEnum

import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation


class Dependence(IntEnum):
    """The kinds of dependence of a result on an argument x, each a special case of the later ones."""

    none = 0
    proportional = 1  # each element is that of x, times something that does not depend on x
    elementwise = 2  # each element depends on that of x, and on no other
    mixed = 3


_LINEAR = {"neg", "convert_element_type", "copy", "broadcast_in_dim", "add", "sub"}
_ELEMENTWISE = _LINEAR | {
    *("mul", "div", "sqrt", "rsqrt", "cbrt", "pow", "integer_pow", "square", "abs", "sign", "max", "min", "clamp"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "select_n"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"),
}


def _of_operation(equation: Equation, inputs: Sequence[Dependence]) -> Dependence:
    """Return the dependence of an operation's results, given that of its inputs."""
    name = equation.primitive.name
    greatest = max(inputs, default=Dependence.none)
    if greatest == Dependence.none:
        return greatest
    shapes = {operand.aval.shape for operand, kind in zip(equation.invars, inputs, strict=True) if kind}
    if name not in _ELEMENTWISE or shapes != {equation.outvars[0].aval.shape}:
        return Dependence.mixed
    is_scaled = sum(inputs) == Dependence.proportional and (name == "mul" or (name == "div" and inputs[0]))
    is_linear = name in _LINEAR and set(inputs) == {Dependence.proportional}
    is_linear &= jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)  # conversion to an integer rounds
    return Dependence.proportional if is_scaled or is_linear else max(greatest, Dependence.elementwise)


def _propagate(code: Code, arguments: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(code.jaxpr.invars, arguments, strict=True))

    def read(operands: Sequence[jaxprs.Variable]) -> list[Dependence]:
        return [Dependence.none if isinstance(x, Literal) else known.get(x, Dependence.none) for x in operands]

    for equation in code.jaxpr.eqns:
        inputs = read(equation.invars)
        if equation.primitive.name == "jit":
            results = _propagate(jaxprs.sub_jaxprs(equation)["jaxpr"], inputs)
        else:
            results = [_of_operation(equation, inputs)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(code.jaxpr.outvars)


def dependence_on(code: Code, position: int) -> list[Dependence]:
    """Return how each result depends on the argument at `position`. Where that is unclear, the answer is `mixed`."""
    count = len(code.jaxpr.invars)
    return _propagate(code, [Dependence.proportional if i == position else Dependence.none for i in range(count)])
