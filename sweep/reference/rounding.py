"""Monte Carlo arithmetic: estimating how far rounding can move a result, by recomputing it with random errors.

Two correct programs need not agree: a sum in another order cancels differently, and a last bit can tip a count or a
branch. In Monte Carlo arithmetic (Parker 1997), each operation gets a random error of a few units in the last place,
and the spread of the results shows what rounding can do. This only ever excuses a difference. The reference value
itself has no such errors.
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
_ULPS = 4  # the largest error of an operation, in units in the last place
_ERRORS_PER_TRIAL = 4096  # the operations take these in turn

# Sums and products are exact on integers. A sum's error scales with its terms, so the terms are perturbed too.
_SUMS = ("add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general", "conv_general_dilated", "scatter-add")
_PRODUCTS = ("mul", "square", "reduce_prod", "cumprod")
_INEXACT = (
    *("div", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "igamma", "igammac", "cumlogsumexp"),
)
_CALLS = ("jit", "closed_call", "custom_jvp", "custom_vjp", "remat", "checkpoint")


def float_info() -> np.finfo:
    """Return `np.finfo` for JAX's current floating-point precision."""
    return np.finfo(jnp.result_type(float))


@dataclass(frozen=True)
class Rounding:
    """The random errors of one trial of Monte Carlo arithmetic. Trial 0 has none."""

    trial: int = 0

    @property
    def is_exact(self) -> bool:
        """Whether this trial adds no errors."""
        return self.trial == 0

    @property
    def uses_fine_grids(self) -> bool:
        """Whether this is one of the last trials before a mismatch is reported, which sample time more finely."""
        return self.trial >= TRIALS - 1

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.trial)

    @cached_property
    def _errors(self) -> np.ndarray:
        """The relative errors that compiled operations take, in units in the last place."""
        return self._random.uniform(-_ULPS, _ULPS, _ERRORS_PER_TRIAL).astype(np.float32)

    def bind_errors(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """Bind this trial's errors to a function from `jit_with_errors`. Trial 0 returns the function unchanged."""
        return function if self.is_exact else partial(function, self._errors)

    def perturb(self, values: np.ndarray, size: ArrayLike) -> np.ndarray:
        """Add uniform random errors of up to `size` to values that are computed in NumPy. Trial 0 adds none."""
        if self.is_exact:
            return values
        return values + np.asarray(size) * self._random.uniform(-1, 1, np.shape(values))


def _is_float(value: jax.Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _is_exact_integer(value: jax.Array) -> jax.Array:
    """Whether each element is an integer that is small enough for its floating-point type to hold exactly."""
    return (jnp.floor(value) == value) & (abs(value) * jnp.finfo(jnp.result_type(value)).eps < 2)


class _PerturbingInterpreter:
    """An evaluator of jaxprs that adds a random relative error to each inexact operation."""

    def __init__(self, errors: jax.Array) -> None:
        self.errors = errors  # in units of the last place
        self.starts = itertools.count(0, 61)

    def _perturb(self, value: jax.Array, is_exact: ArrayLike = False) -> jax.Array:
        """Apply the next relative errors to `value`, except where it `is_exact`."""
        value = jnp.asarray(value)
        start = next(self.starts) % (_ERRORS_PER_TRIAL // 2)
        errors = self.errors[start : start + value.size].astype(value.dtype)
        errors = errors.reshape(value.shape) if errors.size == value.size else jnp.resize(errors, value.shape)
        return jnp.where(is_exact, value, value * (1 + errors * jnp.finfo(value.dtype).eps))

    def run(self, code: Code, *arguments: jax.Array) -> list[jax.Array]:
        """Evaluate a jaxpr, with errors, and return its outputs."""
        values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))

        def read(operands: Sequence[Variable | Literal]) -> list[jax.Array]:
            return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

        for equation in code.jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(code.jaxpr.outvars)

    def _apply(self, equation: Equation, inputs: list[jax.Array]) -> Sequence[jax.Array]:
        """Evaluate one equation, with errors. Calls and control flow are entered, so their bodies get errors too."""
        name = equation.primitive.name
        if name.startswith(_CALLS):
            (called,) = jaxprs.sub_jaxprs(equation).values()
            return self.run(called, *inputs)
        if name == "cond":
            which, *operands = inputs
            return jax.lax.switch(which, [partial(self.run, code) for code in equation.params["branches"]], *operands)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "while":
            return self._while(equation, inputs)
        if name in _SUMS:
            inputs = [self._perturb(value, _is_exact_integer(value)) if _is_float(value) else value for value in inputs]
        results = jaxprs.bind(equation, inputs)
        if name not in (*_SUMS, *_PRODUCTS, *_INEXACT) or not _is_float(results[0]):
            return results
        (result,) = results
        if name in _INEXACT:
            return [self._perturb(result)]
        is_exact = _is_exact_integer(result)
        if name == "mul":
            is_exact &= _is_exact_integer(inputs[0]) & _is_exact_integer(inputs[1])
        return [self._perturb(result, is_exact)]

    def _scan(self, equation: Equation, inputs: list[jax.Array]) -> list[jax.Array]:
        constants, start, scanned = jaxprs.scan_inputs(equation, inputs)

        def loop_body(carried: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], Tree]:
            results = self.run(equation.params["jaxpr"], *constants, *carried, *row)
            return results[: len(start)], results[len(start) :]

        last, stacked = jax.lax.scan(loop_body, start, scanned, **jaxprs.scan_options(equation))
        return [*last, *stacked]

    def _while(self, equation: Equation, inputs: list[jax.Array]) -> list[jax.Array]:
        test, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
        test_constants, body_constants, start = jaxprs.while_inputs(equation, inputs)

        def continues(carried: list[jax.Array]) -> jax.Array:
            return jnp.asarray(self.run(test, *test_constants, *carried)[0])

        def loop_body(carried: list[jax.Array]) -> list[jax.Array]:
            is_active = continues(carried)
            after = self.run(body, *body_constants, *carried)
            if not is_active.ndim:
                return after
            # Under the author's `jax.vmap`, each element along the leading axes has a loop of its own.
            return [jnp.where(is_active.T, new.T, old.T).T for new, old in zip(after, carried, strict=True)]

        return jax.lax.while_loop(lambda carried: continues(carried).any(), loop_body, start)


def jit_with_errors(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile `function` with an error in each operation. The result takes a trial's errors as its first argument."""

    def perturbed(errors: jax.Array, *arguments: Tree) -> Tree:
        code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _PerturbingInterpreter(errors).run(code, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.jit(perturbed)
