"""Judging the faults of an individual-based model, in which a slot's values count only while it is in use.

A population that has died out leaves `rng.choice` nothing to pick from. That is no fault if the picks reach only free
slots. A lack of slots is always one, even if every individual that got a slot then dies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.tracing_rng import draw_p
from sweep.kernels.runtime.trees import Tree
from sweep.kernels.slots import assign_slots_p

from .taint import Taint, Tainted, elementwise_taint, overall_taint, taint_or_zero

_MASK_NAME = "alive"  # or a name that holds it


class _Pick(NamedTuple):
    """A call of `rng.choice`."""

    drawn: Variable
    options: Variable  # the weights along a last axis or, if it has none, the number to pick from
    has_weights: bool
    code: int  # of its fault


def _weights_behind(probabilities: Variable, code: Code) -> Variable:
    """Return `w` if the probabilities are `w / total`, since 0 / 0 is a NaN like any other. Otherwise return them."""
    original: Variable = jaxprs.aliases(code).get(probabilities, probabilities)
    for equation in code.jaxpr.eqns:
        is_quotient = equation.primitive.name == "div" and equation.outvars[0] is original
        if is_quotient and equation.invars[0].aval.shape == original.aval.shape:
            return equation.invars[0]
    return probabilities


def _read_pick(equation: Equation, code: Code, fault_code: int) -> _Pick:
    count, *probabilities = equation.invars
    options = _weights_behind(probabilities[0], code) if probabilities else count
    return _Pick(equation.outvars[0], options, bool(probabilities), fault_code)


@dataclass(frozen=True)
class PopulationCheck:
    """Finds the fault of one traced function from its results, with allowance for a population's free slots."""

    code: Code  # the function's, with the further results that `fault` needs after its own
    result_count: int  # of its own
    masks: list[int]  # the positions of the results that say which slots are in use
    picks: list[_Pick]

    @classmethod
    def of(cls, code: Code, results: Tree, watched: dict[Path, list[int]]) -> "PopulationCheck":
        """Set up the check of a jaxpr that has results of these shapes, and these codes for its faults."""
        leaves = jax.tree.leaves_with_path(results)
        masks = [
            i for i, (path, leaf) in enumerate(leaves) if _MASK_NAME in jax.tree_util.keystr(path) and leaf.ndim == 1
        ]
        picks = [
            _read_pick(equation, code, watched[(number,)][0])
            for number, equation in enumerate(code.jaxpr.eqns)
            if masks and equation.primitive is draw_p and equation.params["method"] == "choice"
        ]
        further: list[Variable | Literal] = [operand for pick in picks for operand in (pick.drawn, pick.options)]
        further += [equation.outvars[0] for equation in code.jaxpr.eqns if equation.primitive is assign_slots_p]
        if further:
            code = ClosedJaxpr(code.jaxpr.replace(outvars=[*code.jaxpr.outvars, *further]), code.consts)
        return cls(code, len(leaves), masks, picks)

    def _only_lacked_options(self, evaluated: Sequence[Tainted]) -> jax.Array:
        """Test whether each pick that failed had nothing to pick from, as opposed to a bad argument."""
        is_excused = jnp.bool_(True)
        for number, pick in enumerate(self.picks):
            drawn, options = (jnp.asarray(value) for value, _ in evaluated[2 * number : 2 * number + 2])
            is_empty = (options == 0).all(-1) if pick.has_weights else options == 0
            is_excused &= ((drawn >= 0) | is_empty).all()
        return is_excused

    def _without_free_slots(self, result: Tainted, masks: Sequence[Tainted], is_excused: jax.Array) -> Tainted:
        """Clear the taint of an empty pick from the slots of a result that no mask of its length has in use."""
        shape = jnp.shape(result.value)
        own_masks = [mask for mask in masks if jnp.shape(mask.value) == shape[:1]]
        if result.taint is None or not own_masks:
            return result
        is_free = is_excused
        for mask in own_masks:
            is_free &= (mask.value == 0) & (taint_or_zero(mask.taint) == 0)
        taint = elementwise_taint(result)
        is_cleared = jnp.expand_dims(is_free, range(1, len(shape))) & (taint == self.picks[0].code)
        return Tainted(result.value, jnp.where(is_cleared, 0, taint))

    def fault(self, evaluated: Sequence[Tainted]) -> Taint:
        """Return the code of a fault that matters, from all the results of `code`."""
        results, further = evaluated[: self.result_count], evaluated[self.result_count :]
        if self.picks:
            is_excused = self._only_lacked_options(further)
            masks = [results[position] for position in self.masks]
            results = [self._without_free_slots(result, masks, is_excused) for result in results]
        return overall_taint([*results, *further[2 * len(self.picks) :]])
