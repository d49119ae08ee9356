"""Sums of tiny arrays on a GPU, from their elements worked out one by one.

XLA launches a kernel wherever the shape changes. A step that goes back and forth between a few patches and their total
would launch at each turn; with the elements as separate numbers, all its totals come from one kernel.
"""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime import jaxprs

from .operations import ELEMENTWISE
from .rewrites import REDUCERS, TERMS
from .values import Lanes, plain, shape_of, varies


class Scalars:
    def __init__(self, runs: int) -> None:
        self.runs = runs
        self.elements: dict[int, np.ndarray] = {}  # of a value, by its id: each an array over the runs

    def _of(self, value: Any) -> np.ndarray:
        if id(value) in self.elements:
            return self.elements[id(value)]
        found = np.empty(shape_of(value), object)
        for index in np.ndindex(found.shape):
            found[index] = jnp.broadcast_to(jnp.asarray(plain(value))[index], self.runs)
        return found

    def note(self, equation: Any, operands: list[Any], results: list[Any]) -> None:
        """Follow an operation element by element as well. XLA drops whichever form is not used."""
        if len(results) != 1 or not varies(results[0]) or not 1 < math.prod(shape := shape_of(results[0])) <= TERMS:
            return
        if equation.primitive.name in ELEMENTWISE:
            parts = [np.broadcast_to(self._of(each), shape) for each in operands]
            self.elements[id(results[0])] = found = np.empty(shape, object)
            for index in np.ndindex(shape):
                typed = [jnp.asarray(part[index], x.aval.dtype) for part, x in zip(parts, equation.invars, strict=True)]
                (found[index],) = jaxprs.bind(equation, typed)

    def total(self, equation: Any, value: Any) -> list[Lanes] | None:
        """A reduction to one number, if the elements are known."""
        if id(value) not in self.elements or equation.outvars[0].aval.shape:
            return None
        return [Lanes(reduce(REDUCERS[equation.primitive.name], self.elements[id(value)].flat))]
