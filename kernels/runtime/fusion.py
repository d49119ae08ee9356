"""Keeps XLA from repeating costly arithmetic on a CPU.

There, XLA makes one loop for each result and copies into it all the arithmetic that it thinks cheap, logarithms and
exponentials among them. So a term that three state variables share is worked out three times. `without_repeats`
replays a function with equal operations merged and the costly ones fenced, so that each is computed once.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from . import jaxprs

_COSTLY = {"exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "sin", "cos", "erf", "erf_inv", "lgamma"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Replay:
    def __init__(self, changing: list[Any]) -> None:
        # Only what changes from step to step is fenced: XLA lifts the rest out of the loop, unless it is fenced.
        self.changing = {id(value) for value in changing}
        self.known: dict[Any, tuple[list[Any], list[Any]]] = {}

    def run(self, closed: Any, arguments: list[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

        def read(variables: Any) -> list[Any]:
            return [each if isinstance(each, Literal) else values[each] for each in variables]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self.apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            return self.run(params[_CALLS[primitive.name]], inputs)
        key = _key(equation, inputs)
        if key not in self.known:
            outputs = jaxprs.bind(equation, list(map(_value, inputs)))
            if any(id(each) in self.changing for each in inputs):
                outputs = jax.lax.optimization_barrier(outputs) if primitive.name in _COSTLY else outputs
                self.changing.update(map(id, outputs))
            self.known[key] = inputs, outputs  # holding the inputs keeps their ids from being reused
        return self.known[key][1]


def _key(equation: Any, inputs: list[Any]) -> Any:
    """Equal for operations that give the same result."""
    operands = [(str(x.aval), np.asarray(x.val).tobytes()) if isinstance(x, Literal) else id(x) for x in inputs]
    key = (equation.primitive, *operands, *equation.params.items())
    with contextlib.suppress(TypeError):  # some operations, such as a solver's, have options that cannot be compared
        if not equation.effects and hash(key) is not None:
            return key
    return object()


def _value(each: Any) -> Any:
    return each.val if isinstance(each, Literal) else each


def without_repeats(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. `arguments` are what changes from step to step."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves = jax.tree.leaves(arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_value, _Replay(leaves).run(closed, leaves)))
