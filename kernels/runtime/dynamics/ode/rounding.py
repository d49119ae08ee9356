"""How much rounding error there is in a model's rates, by a running error analysis (Higham 2002, section 3.3).

Where a rate is a small difference of large terms, as 1 - exp(x) is near 0, no step is short enough to give a small
relative error. The solver allows for as much error as the rates themselves have, which needs no scale from the user.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable
from sweep.kernels.runtime.lanes.operations import ELEMENTWISE
from sweep.kernels.runtime.trees import Tree

_CALLS = ("jit", "closed_call", "custom_jvp_call")
_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "scatter-add", "scatter_add"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_REARRANGING = set(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather
    optimization_barrier pad reshape rev scatter select_n slice split squeeze stack stop_gradient tile transpose
    unstack""".split()  # noqa: SIM905
)


class _Rounded(NamedTuple):
    """A value with a bound on its rounding error."""

    value: jax.Array
    # A bound, in units of the precision. None for what is the same throughout a step, as its error is then no noise.
    error: jax.Array | None


def _is_float(variable: Variable) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, jnp.floating)


def _linear_errors(equation: Equation, operands: Sequence[_Rounded]) -> list[jax.Array]:
    """Propagate error bounds through a linear operation, which moves or adds them as it does the values."""

    def error_of(operand: _Rounded, variable: Variable) -> jax.Array:
        if not _is_float(variable):
            return operand.value
        return jnp.zeros_like(operand.value) if operand.error is None else operand.error

    errors = list(map(error_of, operands, equation.invars))
    return [errors[0] + errors[1]] if equation.primitive.name == "sub" else jaxprs.bind(equation, errors)


def _propagated_error(equation: Equation, operands: Sequence[_Rounded], index: int) -> jax.Array:
    """Return the error that the operand at `index` passes on to the result, to first order."""
    value, error = operands[index]
    is_product = equation.primitive.name in _PRODUCTS
    values = [jnp.abs(operand.value) if is_product else operand.value for operand in operands]

    def with_operand(operand: jax.Array) -> jax.Array:
        return jaxprs.bind(equation, [*values[:index], operand, *values[index + 1 :]])[0]

    assert error is not None
    return with_operand(error) if is_product else abs(jax.jvp(with_operand, (value,), (error,))[1])


def _underflow_error(equation: Equation, operands: Sequence[_Rounded], result: jax.Array) -> jax.Array | float:
    """Bound the error from a product or quotient that underflows.

    A result below the least float is lost, and a later factor, such as a yield in other units, may magnify that.
    """
    if equation.primitive.name not in ("mul", "div"):
        return 0.0
    precision = jnp.finfo(result.dtype)
    is_exactly_zero = (operands[0].value == 0) | (operands[1].value == 0)
    return jnp.where(is_exactly_zero, 0, 2 * precision.tiny / precision.eps).astype(result.dtype)


def _result_errors(
    equation: Equation, operands: Sequence[_Rounded], results: Sequence[jax.Array]
) -> Sequence[jax.Array]:
    """Bound the error in each result of one operation.

    An operation with no rule here counts as one rounding. Too low a bound only makes for shorter steps.
    """
    name = equation.primitive.name
    if name in _REARRANGING:
        return _linear_errors(equation, operands)
    if name in _SUMS:
        return [_linear_errors(equation, operands)[0] + abs(results[0])]
    if name in _PRODUCTS or (name in ELEMENTWISE and name != "nextafter"):
        inexact = [index for index, operand in enumerate(operands) if operand.error is not None]
        new_error = abs(results[0]) + _underflow_error(equation, operands, results[0])
        return [sum((_propagated_error(equation, operands, index) for index in inexact), new_error)]
    return [abs(result) if _is_float(var) else result for result, var in zip(results, equation.outvars, strict=True)]


def _apply(equation: Equation, operands: list[_Rounded]) -> list[_Rounded]:
    """Evaluate one equation, with error bounds."""
    is_inexact = any(operand.error is not None for operand in operands)
    if is_inexact and equation.primitive.name in _CALLS:
        (called,) = jaxprs.sub_jaxprs(equation).values()
        return _run(called, operands)
    results = jaxprs.bind(equation, [operand.value for operand in operands])
    if not (is_inexact and any(map(_is_float, equation.outvars))):
        return [_Rounded(result, None) for result in results]
    triples = zip(results, _result_errors(equation, operands, results), equation.outvars, strict=True)
    return [_Rounded(result, error if _is_float(variable) else None) for result, error, variable in triples]


def _run(code: Code, arguments: Sequence[_Rounded]) -> list[_Rounded]:
    """Evaluate a jaxpr, with error bounds."""
    constants = [_Rounded(constant, None) for constant in code.consts]
    known = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*constants, *arguments], strict=True))

    def read(operands: Sequence[Variable | Literal]) -> list[_Rounded]:
        return [_Rounded(operand.val, None) if isinstance(operand, Literal) else known[operand] for operand in operands]

    for equation in code.jaxpr.eqns:
        if equation.outvars:  # otherwise it only prints
            known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(code.jaxpr.outvars)


def rounding_errors(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Bound the error in each of a function's results, from rounding its arguments and its arithmetic.

    A bound that is infinite or NaN is returned as 0.
    """
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _run(code, [_Rounded(leaf, abs(leaf)) for leaf in jax.tree.leaves(arguments)])

    def bound(result: _Rounded) -> jax.Array:
        if result.error is None:
            return jnp.zeros_like(result.value)
        return jnp.where(result.error < jnp.inf, result.error * (jnp.finfo(result.error.dtype).eps / 2), 0)

    return jax.tree.unflatten(jax.tree.structure(shapes), map(bound, results))
