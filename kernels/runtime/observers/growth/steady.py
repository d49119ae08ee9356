"""Growth where every step has the same matrix. It is that matrix's, so it takes no steps and has no transient."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.runtime.observers.reducers import Moment, Reducer
from sweep.kernels.runtime.tracing.traces import is_sketching

from .matrices import Eigenvectors, is_reducible, leading_eigenvectors, log_of_second_modulus
from .rare import Rare

_MOST_PASSES = 32
_TRACE_OF_ROUNDING = 1e-5  # of the largest element, by which a solver may leave another below 0


class _Solution(NamedTuple):
    matrix: jax.Array
    vectors: Eigenvectors
    passes: jax.Array
    is_off: jax.Array  # whether a step changes the structure


def _solve(rare: Rare) -> _Solution:
    """A matrix may depend on the structure, as with two sexes. The two are then found in turn, until they agree."""
    basis = jnp.eye(len(rare.evenly))
    tolerance = max(1000 * jnp.finfo(basis.dtype).eps, 20 * rare.now.system.model.solver.get("rtol", 0))

    def one_pass(before: _Solution) -> _Solution:
        matrix = rare.project(rare.residents, before.vectors.right, basis)[1].T
        vectors = leading_eigenvectors(matrix)
        (grown,) = rare.project(rare.residents, vectors.right, vectors.right[None])[1]
        expected = (matrix * vectors.right).sum(1)
        is_off = abs(grown - expected).sum() > tolerance * abs(expected).sum()
        return _Solution(matrix, vectors, before.passes + 1, is_off)

    start = _Solution(basis, Eigenvectors(rare.evenly, rare.evenly), jnp.int32(0), jnp.bool_(True))
    return jax.lax.while_loop(lambda found: found.is_off & (found.passes < _MOST_PASSES), one_pass, start)


@dataclass(frozen=True)
class SteadyGrowth(Reducer):
    """Its rates are logs, a step."""

    names: tuple[str, ...]
    classes: int
    is_rate_only: bool = False

    label = "growth"
    needs_steps = False
    looks_at_the_state = False
    uses_draws = False
    needs_derivatives = True

    @property
    def numbers_held(self) -> int:
        return 3 * self.classes**2

    def for_derivatives(self) -> "SteadyGrowth":
        return replace(self, is_rate_only=True)

    def _blank_results(self, rare: Rare) -> dict[str, jax.Array]:
        """A sketch needs only their shapes, and tracing the squarings would double the time that planning takes."""
        flags = dict.fromkeys(("is_unsettled", "is_reducible", "has_negatives"), jnp.bool_(False))
        numbers = dict.fromkeys(("rate", "second_rate"), jnp.zeros(()))
        vectors = dict.fromkeys(("stable", "reproductive_value"), rare.evenly)
        return rare.doubts(rare.residents, rare.evenly) | flags | numbers | vectors

    def results(self, memory: None, now: Moment) -> dict[str, jax.Array]:
        rare = Rare(replace(now, t=jnp.int32(1)), self.names)
        if is_sketching():
            return self._blank_results(rare)
        # A small change to the eigenvectors makes none to the quotient below, so a derivative need not follow them.
        values, state = jax.lax.stop_gradient((now.system.values, now.state))
        held = replace(rare.now, system=replace(now.system, values=values), state=state)
        matrix, vectors, _, is_off = _solve(Rare(held, self.names))
        right, left = vectors
        after, (grown,) = rare.project(rare.residents, right, right[None])
        now.watch(after)
        leading = (left * grown).sum() / (left * right).sum()
        if self.is_rate_only:
            return {"rate": jnp.log(leading)}
        return rare.doubts(rare.residents, right) | {
            "rate": jnp.log(leading),
            "second_rate": log_of_second_modulus(matrix, leading, vectors),
            "stable": right,
            "reproductive_value": left,
            "is_unsettled": is_off,
            "is_reducible": is_reducible(matrix),
            "has_negatives": matrix.min() < -_TRACE_OF_ROUNDING * matrix.max(),
        }
