"""Sums of tiny arrays on a GPU, from their elements worked out one by one.

XLA launches a kernel wherever the shape changes. A step that goes back and forth between a few patches and their total
would launch at each change; with the elements as separate numbers, all its totals come from one kernel.
"""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Lanes, Value, array_of, shape_of, varies
from .operations import ELEMENTWISE
from .rewrites import MAX_TERMS, REDUCERS


class Scalariser:
    """Computes tiny arrays element by element as well, so that a reduction can use the separate elements."""

    def __init__(self, runs: int) -> None:
        self.runs = runs
        self.elements: dict[int, np.ndarray] = {}  # by a value's id. Each element is an array over the runs.

    def _elements_of(self, value: Value) -> np.ndarray:
        """Return a value's elements in an object array of one run's shape. Each element is an array over the runs."""
        if id(value) in self.elements:
            return self.elements[id(value)]
        elements = np.empty(shape_of(value), object)
        for index in np.ndindex(elements.shape):
            elements[index] = jnp.broadcast_to(jnp.asarray(array_of(value))[index], self.runs)
        return elements

    def record(self, equation: Equation, operands: list[Value], results: list[Value]) -> None:
        """Repeat an elementwise operation on a tiny array for each element. XLA drops whichever form is not used."""
        if equation.primitive.name not in ELEMENTWISE or not varies(results[0]):
            return
        shape = shape_of(results[0])
        if not 1 < math.prod(shape) <= MAX_TERMS:
            return
        operand_elements = [np.broadcast_to(self._elements_of(operand), shape) for operand in operands]
        dtypes = [variable.aval.dtype for variable in equation.invars]
        result_elements = np.empty(shape, object)
        for index in np.ndindex(shape):
            typed = [
                jnp.asarray(elements[index], dtype) for elements, dtype in zip(operand_elements, dtypes, strict=True)
            ]
            (result_elements[index],) = jaxprs.bind(equation, typed)
        self.elements[id(results[0])] = result_elements

    def reduce_to_scalar(self, equation: Equation, value: Value) -> list[Lanes] | None:
        """Return a full reduction from a value's recorded elements. None if there are none, or if axes would remain."""
        if id(value) not in self.elements or equation.outvars[0].aval.shape:
            return None
        return [Lanes(reduce(REDUCERS[equation.primitive.name], self.elements[id(value)].flat))]
