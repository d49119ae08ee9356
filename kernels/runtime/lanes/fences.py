"""Keeping XLA from repeating arithmetic on a CPU.

There, XLA makes one loop for each result and copies into it all the arithmetic that it thinks cheap, logarithms and
exponentials among them. So a term that three state variables share would be worked out three times, and one that is
broadcast over an array, once for each element. A fence makes XLA keep a value in memory instead.
"""

import math
from collections import Counter
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime.jax_internals import is_roll

from .control import CONTROL
from .operations import ELEMENTWISE
from .rewrites import REDUCERS, TERMS
from .values import Lanes, plain, shape_of, varies

_SUMS = {"dot_general", *REDUCERS}
_COSTLY = {"exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "sin", "cos", "erf", "erf_inv", "lgamma", *_SUMS}
_WASTE = 64  # operations a run that may be repeated before a fence pays for its trip through memory
_LONG = 8  # operations behind an array that is used twice, from which it is kept


def reuse(jaxpr: Any) -> dict[Any, int]:
    """For each array of floats that is used more than once, the operations behind it that make it worth keeping.

    One that is rolled, as a lattice is towards its neighbours, would be worked out anew for each offset.
    """
    read = [(each, equation) for equation in jaxpr.eqns for each in equation.invars if not isinstance(each, Literal)]
    rolled = {each for each, equation in read if is_roll(equation)}
    again = [each for each, count in Counter(each for each, _ in read).items() if count > 1 and each.aval.shape]
    return {
        each: 1 if each in rolled else _LONG for each in again if jax.dtypes.issubdtype(each.aval.dtype, np.floating)
    }


class Fences:
    """Only what changes from step to step is fenced: XLA lifts the rest out of the loop, unless it is fenced."""

    def __init__(self, changing: list[Any]) -> None:
        self.behind: dict[int, set[int]] = {id(value): set() for value in changing}  # operations since a fence
        self.kept: dict[int, Any] = {}

    def _cost(self, value: Any) -> int:
        return len(self.behind.get(id(value), ()))

    def keep(self, value: Any, least: float = 1) -> Any:
        """Fence a value if at least so many operations lie behind it."""
        if self._cost(value) < least:
            return value
        if id(value) not in self.kept:
            array = jax.lax.optimization_barrier(plain(value))
            self.kept[id(value)] = Lanes(array) if varies(value) else array
            self.behind[id(self.kept[id(value)])] = set()
        return self.kept[id(value)]

    def before(self, equation: Any, value: Any) -> Any:
        """An operand, fenced if the operation would work it out many times."""
        name, repeats = equation.primitive.name, 0
        if not varies(value):
            return self.keep(value) if name in ("gather", "dynamic_slice") else value
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            repeats = equation.outvars[0].aval.size // max(math.prod(shape_of(value)), 1) - 1
        elif name in _SUMS:
            repeats = TERMS
        return self.keep(value, _WASTE / repeats) if repeats > 0 else value

    def after(self, name: str, operands: list[Any], results: list[Any]) -> list[Any]:
        """An operation's results, fenced if they are costly."""
        chains = [self.behind[id(each)] for each in operands if id(each) in self.behind]
        for each in results if chains else ():
            own = {id(each)} if name in ELEMENTWISE or name in _COSTLY else set()
            self.behind.setdefault(
                id(each), set() if name in ("optimization_barrier", *CONTROL) else own.union(*chains)
            )
        return list(map(self.keep, results)) if name in _COSTLY else results
