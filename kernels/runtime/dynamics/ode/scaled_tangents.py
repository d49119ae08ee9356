"""The solver for a state and its tangent, where the tangent's size is kept apart, as a logarithm.

The tangent's equation is linear. So over each of the solver's steps a common rate of growth can be taken out of it and
added to the logarithm, and between steps it can be rescaled. Neither changes the solution. Once the tangent has settled
into its leading direction, that leaves nothing to solve for, however fast or slow its growth.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.tangents import tree_dot
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree, tree_max

from .methods import AttemptedStep, Rates
from .solver import IntegratorState, Solver, SolverMemory

_RESCALE_SIZE = 2.0**16  # the tangent is rescaled when it has grown or shrunk, and is this far from 1
_MAX_SIZE = 2.0**60  # or at this size in any case, whose square float32 can just hold


class TangentPair(NamedTuple):
    """The flowing variables with their tangent, which are solved for together."""

    state: State  # the variables that flow
    tangent: State
    # What multiplies the tangent of the variables that do not flow, as they are rescaled too. None if they have none.
    weight: jax.Array | None = None


def _common_rate(values: Tree, derivative: Tree) -> jax.Array:
    """Return the elements' relative growth rate that is nearest 0; or 0, if some grow and others do not.

    So no element changes faster once it is taken out, and it is the same in any units.
    """

    def bounds(value: jax.Array, derivative: jax.Array) -> tuple[jax.Array, jax.Array]:
        rate = jnp.where(value == 0, jnp.inf, derivative / value)
        greatest = jnp.where((value == 0) & (derivative == 0), -jnp.inf, rate)
        return rate.min(initial=jnp.inf), greatest.max(initial=-jnp.inf)

    extremes = list(map(bounds, jax.tree.leaves(values), jax.tree.leaves(derivative)))
    least = reduce(jnp.minimum, [low for low, _ in extremes], jnp.asarray(jnp.inf, float))
    greatest = reduce(jnp.maximum, [high for _, high in extremes], jnp.asarray(-jnp.inf, float))
    rate = jnp.minimum(jnp.maximum(least, 0), greatest)
    return jnp.where(jnp.isfinite(rate), rate, 0)


def _add_growth(derivative: TangentPair, values: TangentPair, rates: TangentPair, sign: int) -> TangentPair:
    """Add `sign * rate * value` to each array's derivative, skipping arrays whose rate is None."""

    def per_array(rate: jax.Array | None, derivative: jax.Array, value: jax.Array) -> jax.Array:
        return derivative if rate is None else derivative + sign * rate * value

    return jax.tree.map(per_array, rates, derivative, values, is_leaf=lambda rate: rate is None)


@dataclass(frozen=True)
class ScalingSolver(Solver):
    """A `Solver` for a `TangentPair`, which moves the tangent's growth into `log_scale` as it goes.

    `rare` names the variables of a population that is too rare to affect anything. Their growth is taken out too, and
    discarded, so that they stay rare.
    """

    rare: tuple[str, ...]  # variables of the state whose equations are linear too, and whose size does not matter

    def _broadcast_to_pair(self, pair: TangentPair, for_rare: jax.Array, for_tangent: jax.Array) -> TangentPair:
        """Build a pair with one number for each array that is rescaled, and None for the others."""

        def fill(arrays: Tree, number: jax.Array | None) -> Tree:
            return jax.tree.map(lambda _: number, arrays)

        state = {name: fill(part, for_rare if name in self.rare else None) for name, part in pair.state.items()}
        return TangentPair(state, fill(pair.tangent, for_tangent), fill(pair.weight, for_tangent))

    def _common_rates(self, current: IntegratorState) -> tuple[jax.Array, jax.Array]:
        """Return the growth rates to factor out of the rare variables, and out of the tangent."""
        pairs = jax.lax.stop_gradient((current.values, current.derivative))
        linear = [(pair.tangent, pair.weight) for pair in pairs]
        rare = [[pair.state[name] for name in self.rare if name in pair.state] for pair in pairs]
        # The tangent bounds the first too, or individuals that arrive from elsewhere would be scaled away.
        return self.barrier(_common_rate(*zip(linear, rare, strict=True))), self.barrier(_common_rate(*linear))

    def _apply_method(self, rates: Rates, current: IntegratorState, time: jax.Array, h: jax.Array) -> AttemptedStep:
        """Attempt a step with the common growth rates taken out of the values. Its derivative still includes them."""
        common_rates = self._broadcast_to_pair(current.values, *self._common_rates(current))

        def remaining_rates(values: TangentPair, time: jax.Array) -> tuple[TangentPair, Taint]:
            derivative, fault = rates(values, time)
            return _add_growth(derivative, values, common_rates, -1), fault

        attempt = super()._apply_method(
            remaining_rates,
            current._replace(derivative=_add_growth(current.derivative, current.values, common_rates, -1)),
            time,
            h,
        )
        return attempt._replace(derivative=_add_growth(attempt.derivative, attempt.values, common_rates, 1))

    def _rescaling_divisor(self, values: TangentPair) -> jax.Array:
        """Return what to divide the tangent by: its size if that is far from 1, and otherwise 1.

        A tangent may be large just for having reached a variable in small units, while it grows so slowly that a
        rescaling's rounding would swamp that. So the elements in which it began must have changed too.
        """
        first, latest = (jax.tree.map(abs, (pair.tangent, pair.weight)) for pair in (self.problem.start, values))
        size = tree_max(latest)
        is_unchanged = abs(tree_dot(first, latest) / tree_dot(first, first) - 1) < 0.5
        is_large = (size > _MAX_SIZE) | ((size > _RESCALE_SIZE) & ~is_unchanged)
        return jax.lax.stop_gradient(jnp.where(is_large | ((size < 1 / _RESCALE_SIZE) & (size > 0)), size, 1))

    def _rescaled(self, current: IntegratorState) -> IntegratorState:
        """Rescale the tangent if it needs it, adding to `log_scale`. The rare variables are only ever scaled down."""
        size = self._rescaling_divisor(current.values)
        factors = self._broadcast_to_pair(current.values, jnp.minimum(1 / size, 1), 1 / size)

        def scaled(factor: jax.Array | None, arrays: Tree) -> Tree:
            if factor is None:
                return arrays
            return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, arrays)

        values, derivative, residuals, tracks = (
            jax.tree.map(scaled, factors, tree, is_leaf=lambda factor: factor is None)
            for tree in (current.values, current.derivative, *current.memory)
        )
        log_scale = current.log_scale + jnp.log(size)
        return current._replace(
            values=values, derivative=derivative, memory=SolverMemory(residuals, tracks), log_scale=log_scale
        )

    def _accept_or_reject(
        self, current: IntegratorState, attempt: AttemptedStep, h: jax.Array, end: jax.Array, is_accepted: jax.Array
    ) -> IntegratorState:
        """Accept or reject a step, add the growth that was taken out of it to `log_scale`, and rescale if needed."""
        after = super()._accept_or_reject(current, attempt, h, end, is_accepted)
        _, rate = self._common_rates(current)
        return self._rescaled(after._replace(log_scale=current.log_scale + jnp.where(is_accepted, rate * h, 0)))

    def _initial_state(self, is_live: Liveness, past: Tree) -> IntegratorState:
        """Return the loop's state at the start of `dt`, with a `log_scale` of 0."""
        return super()._initial_state(is_live, past)._replace(log_scale=jnp.zeros_like(self.dt))
