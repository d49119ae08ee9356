"""Sums of tiny arrays on a GPU, from their elements worked out one by one.

XLA launches a kernel wherever the shape changes. A step that goes back and forth between a few patches and their total
would launch at each turn; with the elements as separate numbers, all its totals come from one kernel.
"""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Lanes, Value, plain, shape_of, varies
from .operations import ELEMENTWISE
from .rewrites import REDUCERS, TERMS


class Scalars:
    def __init__(self, runs: int) -> None:
        self.runs = runs
        self.elements: dict[int, np.ndarray] = {}  # of a value, by its id: each an array over the runs

    def _of(self, value: Value) -> np.ndarray:
        if id(value) in self.elements:
            return self.elements[id(value)]
        found = np.empty(shape_of(value), object)
        for index in np.ndindex(found.shape):
            found[index] = jnp.broadcast_to(jnp.asarray(plain(value))[index], self.runs)
        return found

    def note(self, equation: Equation, operands: list[Value], results: list[Value]) -> None:
        """Follow an operation element by element as well. XLA drops whichever form is not used."""
        if equation.primitive.name not in ELEMENTWISE or not varies(results[0]):
            return
        shape = shape_of(results[0])
        if not 1 < math.prod(shape) <= TERMS:
            return
        operand_elements = [np.broadcast_to(self._of(operand), shape) for operand in operands]
        dtypes = [variable.aval.dtype for variable in equation.invars]
        found = np.empty(shape, object)
        for index in np.ndindex(shape):
            typed = [
                jnp.asarray(elements[index], dtype) for elements, dtype in zip(operand_elements, dtypes, strict=True)
            ]
            (found[index],) = jaxprs.bind(equation, typed)
        self.elements[id(results[0])] = found

    def total(self, equation: Equation, value: Value) -> list[Lanes] | None:
        """A reduction to one number, if the elements are known."""
        if id(value) not in self.elements or equation.outvars[0].aval.shape:
            return None
        return [Lanes(reduce(REDUCERS[equation.primitive.name], self.elements[id(value)].flat))]
