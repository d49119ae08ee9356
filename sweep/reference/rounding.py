"""How far rounding can move a result, found by working it out again with errors put in.

Two right programs need not agree: a sum in another order cancels otherwise, and a last bit can tip a count or a branch.
In Monte Carlo arithmetic (Parker 1997), each operation gets a random error of a few units in the last place, and the
spread of the results shows what rounding can do. This only ever excuses a difference. The reference has no such errors.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.typing import ArrayLike

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable
from sweep.kernels.runtime.trees import Tree

TRIALS = 32
_ULPS = 4
_ERRORS = 4096  # that a trial draws. The operations take them in turn.

# These are exact on whole numbers. A sum's error goes with the size of its terms, so those get errors too.
_SUMS = ("add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general", "conv_general_dilated", "scatter-add")
_PRODUCTS = ("mul", "square", "reduce_prod", "cumprod")
_INEXACT = (
    *("div", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "igamma", "igammac", "cumlogsumexp"),
)
_CALLS = ("jit", "closed_call", "custom_jvp", "custom_vjp", "remat", "checkpoint")


def limits() -> np.finfo:
    """Of floats in the precision that holds now."""
    return np.finfo(jnp.result_type(float))


@dataclass(frozen=True)
class Rounding:
    """One trial's errors. Trial 0 has none."""

    trial: int = 0

    @property
    def is_exact(self) -> bool:
        return self.trial == 0

    @property
    def is_last_resort(self) -> bool:
        """Whether no effort should be spared, as an alarm follows."""
        return self.trial >= TRIALS - 1

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.trial)

    @cached_property
    def _errors(self) -> np.ndarray:
        return self._random.uniform(-_ULPS, _ULPS, _ERRORS).astype(np.float32)

    def bound_to(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """A function from `with_errors` takes this trial's errors first."""
        return function if self.is_exact else partial(function, self._errors)

    def blur(self, values: np.ndarray, size: ArrayLike) -> np.ndarray:
        """Values with errors of up to `size`, for what is worked out in NumPy."""
        if self.is_exact:
            return values
        return values + np.asarray(size) * self._random.uniform(-1, 1, np.shape(values))


def _is_float(value: jax.Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _is_whole(value: jax.Array) -> jax.Array:
    return (jnp.floor(value) == value) & (abs(value) * jnp.finfo(jnp.result_type(value)).eps < 2)


class _Interpreter:
    def __init__(self, errors: jax.Array) -> None:
        self.errors = errors  # in units of the last place
        self.starts = itertools.count(0, 61)

    def _spoil(self, value: jax.Array, is_exact: ArrayLike = False) -> jax.Array:
        value = jnp.asarray(value)
        start = next(self.starts) % (_ERRORS // 2)
        errors = self.errors[start : start + value.size].astype(value.dtype)
        errors = errors.reshape(value.shape) if errors.size == value.size else jnp.resize(errors, value.shape)
        return jnp.where(is_exact, value, value * (1 + errors * jnp.finfo(value.dtype).eps))

    def run(self, code: Code, *arguments: jax.Array) -> list[jax.Array]:
        values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))

        def read(operands: Sequence[Variable | Literal]) -> list[jax.Array]:
            return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

        for equation in code.jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(code.jaxpr.outvars)

    def _apply(self, equation: Equation, inputs: list[jax.Array]) -> Sequence[jax.Array]:
        name = equation.primitive.name
        if name.startswith(_CALLS):
            (called,) = jaxprs.inner(equation).values()
            return self.run(called, *inputs)
        if name == "cond":
            which, *operands = inputs
            return jax.lax.switch(which, [partial(self.run, code) for code in equation.params["branches"]], *operands)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            return self._while(equation, inputs)
        if name in _SUMS:
            inputs = [self._spoil(value, _is_whole(value)) if _is_float(value) else value for value in inputs]
        results = jaxprs.bind(equation, inputs)
        if name not in (*_SUMS, *_PRODUCTS, *_INEXACT) or not _is_float(results[0]):
            return results
        (result,) = results
        if name in _INEXACT:
            return [self._spoil(result)]
        is_exact = _is_whole(result)
        if name == "mul":
            is_exact &= _is_whole(inputs[0]) & _is_whole(inputs[1])
        return [self._spoil(result, is_exact)]

    def _scan(self, equation: Equation, inputs: list[jax.Array]) -> list[jax.Array]:
        constants, start, scanned = jaxprs.scan_inputs(equation, inputs)

        def one_pass(carried: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], Tree]:
            results = self.run(equation.params["jaxpr"], *constants, *carried, *row)
            return results[: len(start)], results[len(start) :]

        last, stacked = jax.lax.scan(one_pass, start, scanned, **jaxprs.scan_options(equation))
        return [*last, *stacked]

    def _while(self, equation: Equation, inputs: list[jax.Array]) -> list[jax.Array]:
        test, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
        test_constants, body_constants, start = jaxprs.while_inputs(equation, inputs)

        def is_going(carried: list[jax.Array]) -> jax.Array:
            return jnp.asarray(self.run(test, *test_constants, *carried)[0])

        def one_pass(carried: list[jax.Array]) -> list[jax.Array]:
            going = is_going(carried)
            after = self.run(body, *body_constants, *carried)
            if not going.ndim:
                return after
            # Under the author's `jax.vmap`, each element along the leading axes has a loop of its own.
            return [jnp.where(going.T, new.T, old.T).T for new, old in zip(after, carried, strict=True)]

        return jax.lax.while_loop(lambda carried: is_going(carried).any(), one_pass, start)


def with_errors(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function compiled with an error in each operation. It takes a trial's errors before its own arguments."""

    def spoilt(errors: jax.Array, *arguments: Tree) -> Tree:
        code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _Interpreter(errors).run(code, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.jit(spoilt)
