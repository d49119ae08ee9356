"""Evaluating a function with its long sums added up as trees, as NumPy's are, and not one term after another.

On a CPU, XLA adds the terms in turn. A float32 mean over a million steps may then be wrong in its second digit, where a
tree's error grows only with the logarithm of the length (Higham 1993). A tree is also vectorised along a tile's runs.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from . import jaxprs
from .jaxprs import Code, Equation, Variable
from .lanes.rewrites import reduce_in_rounds
from .trees import Tree

_MAX_SHORT_SUM = 64  # terms
_MAX_PRODUCT_SIZE = 64  # elements. A larger product of matrices is left to a library, which adds in blocks.


def _summed_axes(equation: Equation) -> tuple[int, ...]:
    """The axes of an operation's first operand over which it sums, if it is a sum or a small product of matrices."""
    if equation.primitive.name == "reduce_sum":
        return tuple(equation.params["axes"])
    if equation.primitive.name == "dot_general" and equation.outvars[0].aval.size <= _MAX_PRODUCT_SIZE:
        (summed, _), _ = equation.params["dimension_numbers"]
        return tuple(summed)
    return ()


def _is_long_sum(equation: Equation) -> bool:
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in _summed_axes(equation))
    return terms > _MAX_SHORT_SUM and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)


def _terms_of_product(equation: Equation, operands: Sequence[jax.Array]) -> jax.Array:
    """The terms of a product of matrices, with the summed axes first and then those of the result."""
    summed, paired = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    summed_shape = [jnp.shape(operands[0])[axis] for axis in summed[0]]
    shared = len(summed[0]) + len(paired[0])
    factors = []
    first_free = shared
    for side, operand in enumerate(operands):
        free = [axis for axis in range(jnp.ndim(operand)) if axis not in (*summed[side], *paired[side])]
        ordered = jnp.transpose(jnp.asarray(operand, result.dtype), (*summed[side], *paired[side], *free))
        axes = (*range(shared), *range(first_free, first_free + len(free)))
        factors.append(jax.lax.broadcast_in_dim(ordered, (*summed_shape, *result.shape), axes))
        first_free += len(free)
    return factors[0] * factors[1]


def _apply(equation: Equation, operands: list[jax.Array]) -> Sequence[jax.Array]:
    """Evaluate one equation. Calls are entered if they hold a long sum, but loops and branches are not."""
    if equation.primitive.name == "jit" and any(map(_is_long_sum, jaxprs.equations(equation.params["jaxpr"]))):
        return _evaluate(equation.params["jaxpr"], operands)
    if not _is_long_sum(equation):
        return jaxprs.bind(equation, operands)
    axes = _summed_axes(equation)
    if equation.primitive.name == "reduce_sum":
        return [reduce_in_rounds(jnp.asarray(operands[0]), axes, jax.lax.add)]
    return [reduce_in_rounds(_terms_of_product(equation, operands), tuple(range(len(axes))), jax.lax.add)]


def _evaluate(code: Code, arguments: Sequence[jax.Array]) -> list[jax.Array]:
    values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))

    def read(operands: Sequence[Variable]) -> list[jax.Array]:
        return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

    for equation in code.jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(code.jaxpr.outvars)


def with_tree_sums(function: Callable[[], Tree]) -> Tree:
    """Evaluate a JAX function of no arguments, with each of its long sums of floats added up as a tree."""
    code, results = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(results), _evaluate(code, ()))
