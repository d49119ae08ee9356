"""Keeping XLA from repeating arithmetic on a CPU.

There, XLA makes one loop for each result and copies into it all the arithmetic that it thinks cheap, logarithms and
exponentials among them. So a term that three state variables share would be worked out three times, and one that is
broadcast over an array, once for each element. A fence makes XLA keep a value in memory instead.
"""

import math
from collections import Counter

import jax
import numpy as np

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable

from .arrays import Lanes, Value, plain, shape_of, varies
from .control import CONTROL
from .operations import ELEMENTWISE
from .rewrites import REDUCERS, TERMS

_SUMS = {"dot_general", *REDUCERS}
_COSTLY = {"exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "sin", "cos", "erf", "erf_inv", "lgamma", *_SUMS}
_LOOK_UPS = ("gather", "dynamic_slice")
_SMALL_PART = 8  # a look-up that takes at most one element in so many
_WASTE = 64  # operations a run that may be repeated before a fence pays for its trip through memory
_LONG = 8  # operations behind an array that is used twice, from which it is kept


def reuse(jaxpr: Code) -> dict[Variable, int]:
    """For each array of floats that is used more than once, the operations behind it that make it worth keeping.

    One that is rolled, as a lattice is towards its neighbours, would be worked out anew for each offset.
    """
    uses: Counter[Variable] = Counter()
    rolled = set()
    for equation in jaxpr.eqns:
        operands = jaxprs.variables(equation.invars)
        uses.update(operands)
        if is_roll(equation):
            rolled.update(operands)
    return {
        variable: 1 if variable in rolled else _LONG
        for variable, count in uses.items()
        if count > 1 and variable.aval.shape and jax.dtypes.issubdtype(variable.aval.dtype, np.floating)
    }


class Fences:
    """Only what changes from step to step is fenced: XLA lifts the rest out of the loop, unless it is fenced."""

    def __init__(self, changing: list[Value]) -> None:
        # Both are by the id of a value.
        self.behind: dict[int, set[int]] = {id(value): set() for value in changing}  # its operations since a fence
        self.kept: dict[int, Value] = {}  # its fenced copy

    def changes(self, value: Value) -> bool:
        return id(value) in self.behind

    def _cost(self, value: Value) -> int:
        return len(self.behind.get(id(value), ()))

    def keep(self, value: Value, least: float = 1) -> Value:
        """Fence a value if at least so many operations lie behind it."""
        if self._cost(value) < least:
            return value
        if id(value) not in self.kept:
            array = jax.lax.optimization_barrier(plain(value))
            self.kept[id(value)] = Lanes(array) if varies(value) else array
            self.behind[id(self.kept[id(value)])] = set()
        return self.kept[id(value)]

    def before(self, equation: Equation, value: Value) -> Value:
        """An operand, fenced if the operation would work it out many times."""
        name = equation.primitive.name
        if not varies(value):
            return self.keep(value) if name in _LOOK_UPS else value
        repeats = 0
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            own_size = max(math.prod(shape_of(value)), 1)
            repeats = equation.outvars[0].aval.size // own_size - 1
        elif name in _SUMS:
            repeats = TERMS
        return self.keep(value, _WASTE / repeats) if repeats > 0 else value

    def after(self, name: str, operands: list[Value], results: list[Value]) -> list[Value]:
        """An operation's results, fenced if they are costly."""
        chains = [self.behind[id(operand)] for operand in operands if id(operand) in self.behind]
        if chains:
            for result in results:
                self.behind.setdefault(id(result), _operations_behind(name, result, chains))
        if name in _COSTLY:
            return list(map(self.keep, results))
        if name in _LOOK_UPS and id(operands[0]) in self.behind and _is_a_small_part(results[0], operands[0]):
            # Read by itself, it is known to come first. Otherwise XLA copies the whole array before it updates it.
            return [self.keep(results[0], least=0)]
        return results


def _is_a_small_part(part: Value, whole: Value) -> bool:
    return _SMALL_PART * math.prod(shape_of(part)) <= math.prod(shape_of(whole))


def _operations_behind(name: str, result: Value, chains: list[set[int]]) -> set[int]:
    """Each is known by the id of its result. Those that only move numbers about cost nothing."""
    if name == "optimization_barrier" or name in CONTROL:  # their results are in memory already
        return set()
    behind = set[int]().union(*chains)
    if name in ELEMENTWISE or name in _COSTLY:
        behind.add(id(result))
    return behind
