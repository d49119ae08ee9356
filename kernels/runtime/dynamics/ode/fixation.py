"""Detecting a frequency that comes within the solver's error of 1, and is later driven away from it.

The solver's error is relative to x, so 1 - x has few right digits near fixation. That does no harm if x stays there.
But if selection turns, x comes back from a wrong distance, and so at a wrong time or never. This mirrors `troughs`.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.jaxprs import Code
from sweep.kernels.runtime.trees import Tree, tree_max

_NEAR = 100  # times the tolerance. Within that, the error of 1 - x may be over 1%.
_VISIBLE = 10  # times the distance that counts as near, where 1 - x begins to show in the digits that are reported
_SELECTING_OPERATIONS = {"slice", "dynamic_slice", "gather", "squeeze", "split", "unstack"}
_RECASTING_OPERATIONS = {"reshape", "convert_element_type", "broadcast_in_dim"}


class Approach(NamedTuple):
    """The record of each element's approach to fixation at 1, for one array."""

    has_arrived: jax.Array  # whether the flow has brought it near 1, and nothing but its own rate has moved it since
    value: jax.Array  # at the end of the last flow
    log_gap: jax.Array  # the log of the growth in 1 - x since it arrived, from the rate beside 1
    has_left: jax.Array  # whether it has ever been driven away again, which earns the warning

    @classmethod
    def initial(cls, value: jax.Array) -> "Approach":
        all_false = jnp.zeros(value.shape, bool)
        return cls(all_false, value, jnp.zeros_like(value), all_false)


def computes_complement(code: Code, position: int) -> bool:
    """Whether the code computes 1 - x or x - 1, or a multiple of either, such as s - s * x or x - x**2.

    Here x is the code's argument at `position`, or a part of that argument.
    """
    x = code.jaxpr.invars[position]
    only_x = Counter[object]([x])
    products = {x: only_x}  # the factors of each variable that is a product

    def factors(operand: Var | Literal) -> Counter[object]:
        if isinstance(operand, Literal):
            return Counter([] if np.all(operand.val == 1) else [repr(operand.val)])
        return products.get(operand, Counter([operand]))

    for equation in code.jaxpr.eqns:
        name = equation.primitive.name
        operands = [factors(operand) for operand in equation.invars]
        if name == "sub" and (operands[0] + only_x == operands[1] or operands[1] + only_x == operands[0]):
            return True
        if name == "mul":
            products[equation.outvars[0]] = operands[0] + operands[1]
        elif name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
            products[equation.outvars[0]] = operands[0] + operands[0]
        elif name in _RECASTING_OPERATIONS or (name in _SELECTING_OPERATIONS and operands[0] == only_x):
            products |= dict.fromkeys(equation.outvars, operands[0])
    return False


class FlowChange(NamedTuple):
    """One variable's values and peaks, before and after a `dt`. Each field has the variable's layout."""

    start: Tree
    end: Tree
    old_peak: Tree
    new_peak: Tree


def update_approaches(
    approaches: Tree, change: FlowChange, rates: Callable[[Tree], Tree], dt: float, options: OptionValues
) -> Tree:
    """Update one variable's approaches to fixation after a flow.

    `rates` gives the variable's own rate at the end of the flow, as a function of its value.
    """
    change = jax.lax.stop_gradient(change)
    near = _NEAR * max(options["rtol"] + options["atol"], float(jnp.finfo(jnp.result_type(float)).eps))

    def has_arrived(
        start: jax.Array, end: jax.Array, old_peak: jax.Array, new_peak: jax.Array, before: Approach
    ) -> jax.Array:
        arrives = ((abs(1 - end) < near) & (end > start)) | ((abs(1 - new_peak) < near) & (new_peak > old_peak))
        return (before.has_arrived & (start == before.value)) | arrives

    arrived = jax.tree.map(has_arrived, *change, approaches)

    def rates_at(gap: float) -> Tree:
        values = jax.tree.map(lambda holds, end: jnp.where(holds, 1 - gap, end), arrived, change.end)
        return jax.lax.stop_gradient(rates(values))

    def per_array(
        arrived: jax.Array, end: jax.Array, at_one: jax.Array, near_one: jax.Array, before: Approach
    ) -> Approach:
        # With a rate at 1 itself, as under mutation or predation, the way back does not depend on how near it came.
        is_absorbing = arrived & (at_one == 0)
        growth = -near_one / near * dt
        # Only a part of the step in which it arrived was spent near 1.
        log_gap = jnp.where(before.has_arrived, before.log_gap + growth, jnp.maximum(growth, 0))
        has_left = (log_gap > math.log(_VISIBLE)) | ((1 - end > _VISIBLE * near) & (growth > 0))
        return Approach(is_absorbing, end, log_gap, before.has_left | (is_absorbing & has_left))

    def track() -> Tree:
        return jax.tree.map(per_array, arrived, change.end, rates_at(0.0), rates_at(near), approaches)

    def skip(arrived: jax.Array, before: Approach) -> Approach:
        return before._replace(has_arrived=arrived)

    return jax.lax.cond(tree_max(arrived), track, lambda: jax.tree.map(skip, arrived, approaches))


def needs_warning(approaches: Tree) -> jax.Array:
    """Whether any element has come too near 1 and then been driven away."""
    records = jax.tree.leaves(approaches, is_leaf=lambda part: isinstance(part, Approach))
    return tree_max([approach.has_left for approach in records])


def warning_message(name: str) -> str:
    """Word the warning that a frequency returned from too near 1."""
    return (
        f"{name} came too near 1 for 1 - {name} to be followed, and was then driven away from it, so all that follows "
        f"may be wrong. Model the logit of {name}, or make 1 - {name} a variable of its own"
    )
