"""Placing optimisation barriers, which keep XLA from repeating arithmetic on a CPU.

There, XLA makes one loop for each result and copies into it all the arithmetic that it thinks cheap, logarithms and
exponentials among them. So a term that three state variables share would be worked out three times, and one that is
broadcast over an array, once for each element. A barrier makes XLA keep a value in memory instead.
"""

import math
from collections import Counter

import jax
import numpy as np

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable

from .arrays import Lanes, Value, array_of, shape_of, varies
from .control import CONTROL
from .operations import ELEMENTWISE
from .rewrites import MAX_TERMS, REDUCERS

_SUMS = {"dot_general", *REDUCERS}
_COSTLY = {"exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "sin", "cos", "erf", "erf_inv", "lgamma", *_SUMS}
_LOOK_UPS = ("gather", "dynamic_slice")
_SMALL_LOOK_UP_RATIO = 8  # a look-up is small if its array has at least this many times its elements
_MAX_REPEATED_OPERATIONS = 64  # per run. Beyond this, a barrier pays for its trip through memory.
_MIN_REUSED_COST = 8  # operations behind an array that is used twice, from which it gets a barrier


def reuse_thresholds(jaxpr: Code) -> dict[Variable, int]:
    """Map each float array that is used more than once to the number of operations from which it is worth a barrier.

    The number is 1 for an array that is rolled, as a lattice is towards its neighbours, since XLA would compute it anew
    for each offset.
    """
    uses: Counter[Variable] = Counter()
    rolled = set()
    for equation in jaxpr.eqns:
        operands = jaxprs.variables(equation.invars)
        uses.update(operands)
        if is_roll(equation):
            rolled.update(operands)
    return {
        variable: 1 if variable in rolled else _MIN_REUSED_COST
        for variable, count in uses.items()
        if count > 1 and variable.aval.shape and jax.dtypes.issubdtype(variable.aval.dtype, np.floating)
    }


class BarrierPlacer:
    """Decides where to put optimisation barriers, by counting the operations behind each value since the last one.

    Only what changes from step to step gets a barrier. XLA hoists the rest out of the loop, which a barrier would
    prevent.
    """

    def __init__(self, changing: list[Value]) -> None:
        # Both are keyed by the id of a value.
        self.operations: dict[int, set[int]] = {id(value): set() for value in changing}  # those since a barrier
        self.materialised: dict[int, Value] = {}  # the value after its barrier

    def changes(self, value: Value) -> bool:
        """Test whether a value changes from step to step."""
        return id(value) in self.operations

    def _cost(self, value: Value) -> int:
        """Count the operations that XLA would repeat to recompute a value."""
        return len(self.operations.get(id(value), ()))

    def materialise(self, value: Value, min_cost: float = 1) -> Value:
        """Put a value behind a barrier if it costs at least `min_cost` operations, and otherwise return it as it is."""
        if self._cost(value) < min_cost:
            return value
        if id(value) not in self.materialised:
            array = jax.lax.optimization_barrier(array_of(value))
            self.materialised[id(value)] = Lanes(array) if varies(value) else array
            self.operations[id(self.materialised[id(value)])] = set()
        return self.materialised[id(value)]

    def guard_operand(self, equation: Equation, value: Value) -> Value:
        """Return an operand, behind a barrier if the operation would otherwise compute it many times."""
        name = equation.primitive.name
        if not varies(value):
            return self.materialise(value) if name in _LOOK_UPS else value
        repeats = 0
        if name in ELEMENTWISE or name == "broadcast_in_dim":
            own_size = max(math.prod(shape_of(value)), 1)
            repeats = equation.outvars[0].aval.size // own_size - 1
        elif name in _SUMS:
            repeats = MAX_TERMS
        return self.materialise(value, _MAX_REPEATED_OPERATIONS / repeats) if repeats > 0 else value

    def guard_results(self, name: str, operands: list[Value], results: list[Value]) -> list[Value]:
        """Record the cost of an operation's results, and return them, behind barriers if they are costly.

        A small look-up in an array that changes from step to step gets a barrier too.
        """
        chains = [self.operations[id(operand)] for operand in operands if id(operand) in self.operations]
        if chains:
            for result in results:
                self.operations.setdefault(id(result), _operations_behind(name, result, chains))
        if name in _COSTLY:
            return list(map(self.materialise, results))
        if name in _LOOK_UPS and id(operands[0]) in self.operations and _is_small_look_up(results[0], operands[0]):
            # A separate read is known to precede any update of the array. Otherwise XLA copies the whole array first.
            return [self.materialise(results[0], min_cost=0)]
        return results


def _is_small_look_up(part: Value, whole: Value) -> bool:
    """Test whether a look-up, which is a gather or a dynamic slice, reads only a small part of its array."""
    return _SMALL_LOOK_UP_RATIO * math.prod(shape_of(part)) <= math.prod(shape_of(whole))


def _operations_behind(name: str, result: Value, chains: list[set[int]]) -> set[int]:
    """Return the operations behind a result since the last barriers, each as the id of its own result.

    `chains` holds the same for each operand. Operations that only move numbers about cost nothing.
    """
    if name == "optimization_barrier" or name in CONTROL:  # their results are in memory already
        return set()
    operations = set[int]().union(*chains)
    if name in ELEMENTWISE or name in _COSTLY:
        operations.add(id(result))
    return operations
