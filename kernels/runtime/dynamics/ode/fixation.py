"""Noticing a frequency that comes within the solver's error of 1, and is later driven away from it.

The solver's error is a share of x, so 1 - x has few right digits near fixation. That does no harm if x stays there. But
if selection turns, x comes back from a wrong distance, and so at a wrong time or never. This mirrors `troughs`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.trees import Tree, tree_max

_NEAR = 100  # times the tolerance. Within that, the error of 1 - x may be over 1%.
_TELLING = 10  # times that, where 1 - x begins to show in the digits that are reported
_PICKS = {"slice", "dynamic_slice", "gather", "squeeze", "split", "unstack", "reshape", "convert_element_type"}


class Approach(NamedTuple):
    """What is remembered of each element of one array."""

    has_arrived: jax.Array  # whether the flow has brought it near 1, and nothing but its own rate has moved it since
    value: jax.Array  # at the end of the last flow
    log_gap: jax.Array  # of 1 - x, from its rate of growth beside 1. It is 0 on arrival
    has_left: jax.Array

    @classmethod
    def first(cls, value: jax.Array) -> "Approach":
        no = jnp.zeros(value.shape, bool)
        return cls(no, value, jnp.zeros_like(value), no)


def _is_a_difference_from_one(equation: Equation) -> bool:
    numbers = [operand.val for operand in equation.invars if isinstance(operand, Literal)]
    return equation.primitive.name == "sub" and any(np.all(number == 1) for number in numbers)


def is_taken_from_one(code: Code, position: int) -> bool:
    """Whether the code works out 1 - x or x - 1, where x is the argument at this position or a part of it."""
    parts = {code.jaxpr.invars[position]}
    for equation in code.jaxpr.eqns:
        if parts.intersection(jaxprs.variables(equation.invars)):
            if _is_a_difference_from_one(equation):
                return True
            if equation.primitive.name in _PICKS:
                parts.update(equation.outvars)
    return False


class Passage(NamedTuple):
    """One variable's way through a `dt`. Each field has its layout."""

    start: Tree
    end: Tree
    old_peak: Tree
    new_peak: Tree


def after_a_flow(
    approaches: Tree, passage: Passage, rates: Callable[[Tree], Tree], dt: float, options: Mapping[str, Any]
) -> Tree:
    """The approaches of one variable. `rates` are its own at the end of the flow, as a function of its value."""
    passage = jax.lax.stop_gradient(passage)
    near = _NEAR * max(options["rtol"] + options["atol"], float(jnp.finfo(jnp.result_type(float)).eps))

    def has_arrived(start: Any, end: Any, old_peak: Any, new_peak: Any, before: Approach) -> jax.Array:
        arrives = ((abs(1 - end) < near) & (end > start)) | ((abs(1 - new_peak) < near) & (new_peak > old_peak))
        return (before.has_arrived & (start == before.value)) | arrives

    arrived = jax.tree.map(has_arrived, *passage, approaches)

    def rates_at(gap: float) -> Tree:
        moved = jax.tree.map(lambda is_so, end: jnp.where(is_so, 1 - gap, end), arrived, passage.end)
        return jax.lax.stop_gradient(rates(moved))

    def one(arrived: jax.Array, end: jax.Array, at_one: jax.Array, beside: jax.Array, before: Approach) -> Approach:
        # With a rate at 1 itself, as under mutation or predation, the way back does not depend on how near it came.
        is_alone = arrived & (at_one == 0)
        growth = -beside / near * dt
        # Only a part of the step in which it arrived was spent near 1.
        log_gap = jnp.where(before.has_arrived, before.log_gap + growth, jnp.maximum(growth, 0))
        has_left = (log_gap > math.log(_TELLING)) | ((1 - end > _TELLING * near) & (growth > 0))
        return Approach(is_alone, end, log_gap, before.has_left | (is_alone & has_left))

    def followed() -> Tree:
        return jax.tree.map(one, arrived, passage.end, rates_at(0.0), rates_at(near), approaches)

    def forgotten(arrived: jax.Array, before: Approach) -> Approach:
        return before._replace(has_arrived=arrived)

    return jax.lax.cond(tree_max(arrived), followed, lambda: jax.tree.map(forgotten, arrived, approaches))


def is_doubtful(approaches: Tree) -> jax.Array:
    each = jax.tree.leaves(approaches, is_leaf=lambda part: isinstance(part, Approach))
    return tree_max([approach.has_left for approach in each])


def warning(name: str) -> str:
    return (
        f"{name} came too near 1 for 1 - {name} to be followed, and was then driven away from it, so all that follows "
        f"may be wrong. Model the logit of {name}, or make 1 - {name} a variable of its own"
    )
