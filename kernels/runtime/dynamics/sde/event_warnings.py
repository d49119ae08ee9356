"""The ways in which the Brownian bridge may misjudge an event, each of which earns a warning."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import tree_max

from .accuracy import too_long_code
from .conditions import Conditions, Point
from .underflow import noise_size

_SUBSTEPS_FACTOR = 16  # that is advised where the number needed is not known
_NEAR_A_BOUND = 2.0  # standard deviations of a substep's noise
_MIN_SUBSTEPS_TO_LEVEL = 4  # in which the drift takes a variable from its bound to a level

_HIDDEN_LEVEL = (
    "an event or `stop` may have been missed between two substeps, because it tests a moving quantity with == or !=, "
    "turns it into an integer, as rounding and argmax do, or passes it through a JAX loop or branch. Write <= or >= on "
    "the quantity itself"
)
_LEVEL_BY_A_BOUND = (
    "an event or `stop` may have been missed, because its level is so near to 0, or to a frequency's 1, that "
    f"immigration passes it within {_MIN_SUBSTEPS_TO_LEVEL} substeps. Move the level further from there, or raise "
    "solver.substeps until that takes longer"
)


class EventWarnings(NamedTuple):
    """Whether a run has met each difficulty so far."""

    hidden_level: jax.Array  # the two sides of an == changed places, or a level cannot be followed
    level_by_a_bound: jax.Array
    both_barriers: jax.Array  # one element crossed levels on both sides of it
    brief_change: jax.Array  # a condition changed with the time, and changed back, within a substep

    @classmethod
    def none(cls) -> "EventWarnings":
        return cls(*[jnp.bool_(False)] * len(cls._fields))

    def plus(self, is_live: jax.Array, **found: jax.Array) -> "EventWarnings":
        """Add the difficulties that were `found`, by name, unless the run has ended."""
        return self._replace(**{name: getattr(self, name) | (is_live & holds) for name, holds in found.items()})

    def codes(self, system: System) -> list[jax.Array]:
        """Return the code of each warning, or 0 where it does not apply."""
        causes = {_HIDDEN_LEVEL: self.hidden_level, _LEVEL_BY_A_BOUND: self.level_by_a_bound}
        subjects = {
            "two levels that are so close together": self.both_barriers,
            "an event or `stop` that changes so quickly with the time": self.brief_change,
        }
        return [
            *(jnp.where(holds, system.traced.code_of(Fault(Status.ok, cause)), 0) for cause, holds in causes.items()),
            *(too_long_code(system, name, holds * _SUBSTEPS_FACTOR, Status.ok) for name, holds in subjects.items()),
        ]


def has_level_by_a_bound(
    conditions: Conditions, bounds: list[tuple[str, int, jax.Array]], start: Point, time: jax.Array, length: float
) -> jax.Array:
    """Whether an element is near a bound from which the drift would soon take it past a level.

    Such a level is crossed in brief dips, which the ends of a substep do not show. `bounds` are as in `Bridge`.
    """
    equations = conditions.equations
    found = []
    for name, bound, holds in bounds:
        if name in equations.geometric:
            continue
        value = start.values[name]
        reach = _NEAR_A_BOUND * math.sqrt(length) * noise_size(equations, name, start.values, time)
        is_near = holds & (abs(value - bound) < reach)
        at_bound = start.values | {name: jnp.where(is_near, bound, value)}
        rate = equations.drift(at_bound, time).value[name]
        lift = jnp.where(is_near & (rate < 0 if bound else rate > 0), _MIN_SUBSTEPS_TO_LEVEL * length * rate, 0)
        ends = at_bound, at_bound | {name: at_bound[name] + lift}
        for before, after in zip(*(conditions.comparisons(start._replace(values=end)) for end in ends), strict=True):
            found.append(tree_max(before.holds != after.holds) & tree_max(lift != 0))
    return reduce(jnp.logical_or, found, jnp.bool_(False))
