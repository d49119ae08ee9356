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
from sweep.kernels.runtime.dynamics.tangents import dot
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree, tree_max

from .methods import Rates, Try
from .solver import Memory, Progress, Solver

_USUAL_SIZE = 2.0**16  # the tangent is rescaled when it has grown or shrunk, and is this far from 1
_GREATEST_SIZE = 2.0**60  # or at this size in any case, whose square float32 can just hold


class Pair(NamedTuple):
    state: State  # the variables that flow
    tangent: State
    # What multiplies the tangent of the variables that do not flow, as they are rescaled too. None if they have none.
    weight: jax.Array | None = None


def _common_rate(values: Tree, slope: Tree) -> jax.Array:
    """Of the elements' relative rates of growth, the one nearest 0; or 0, if some grow and others do not.

    So no element changes faster once it is taken out, and it is the same in any units.
    """

    def bounds(value: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        rate = jnp.where(value == 0, jnp.inf, slope / value)
        greatest = jnp.where((value == 0) & (slope == 0), -jnp.inf, rate)
        return rate.min(initial=jnp.inf), greatest.max(initial=-jnp.inf)

    each = list(map(bounds, jax.tree.leaves(values), jax.tree.leaves(slope)))
    least = reduce(jnp.minimum, [low for low, _ in each], jnp.asarray(jnp.inf, float))
    greatest = reduce(jnp.maximum, [high for _, high in each], jnp.asarray(-jnp.inf, float))
    rate = jnp.minimum(jnp.maximum(least, 0), greatest)
    return jnp.where(jnp.isfinite(rate), rate, 0)


def _plus(slope: Pair, values: Pair, rates: Pair, sign: int) -> Pair:
    def one(rate: jax.Array | None, slope: jax.Array, value: jax.Array) -> jax.Array:
        return slope if rate is None else slope + sign * rate * value

    return jax.tree.map(one, rates, slope, values, is_leaf=lambda rate: rate is None)


@dataclass(frozen=True)
class ScalingSolver(Solver):
    """Its values are a `Pair`."""

    rare: tuple[str, ...]  # variables of the state whose equations are linear too, and whose size does not matter

    def _for_each_array(self, pair: Pair, of_the_rare: jax.Array, of_the_tangent: jax.Array) -> Pair:
        """One number for each array that is rescaled, and None for the others."""

        def alike(arrays: Tree, number: jax.Array | None) -> Tree:
            return jax.tree.map(lambda _: number, arrays)

        state = {name: alike(part, of_the_rare if name in self.rare else None) for name, part in pair.state.items()}
        return Pair(state, alike(pair.tangent, of_the_tangent), alike(pair.weight, of_the_tangent))

    def _rates_taken_out(self, now: Progress) -> tuple[jax.Array, jax.Array]:
        """From the rare variables, and from the tangent."""
        pairs = jax.lax.stop_gradient((now.values, now.slope))
        linear = [(pair.tangent, pair.weight) for pair in pairs]
        rare = [[pair.state[name] for name in self.rare if name in pair.state] for pair in pairs]
        # The tangent bounds the first too, or individuals that arrive from elsewhere would be scaled away.
        return self.fence(_common_rate(*zip(linear, rare, strict=True))), self.fence(_common_rate(*linear))

    def _method(self, rates: Rates, now: Progress, time: jax.Array, h: jax.Array) -> Try:
        taken_out = self._for_each_array(now.values, *self._rates_taken_out(now))

        def remaining(values: Pair, time: jax.Array) -> tuple[Pair, Taint]:
            slope, fault = rates(values, time)
            return _plus(slope, values, taken_out, -1), fault

        tried = super()._method(remaining, now._replace(slope=_plus(now.slope, now.values, taken_out, -1)), time, h)
        return tried._replace(slope=_plus(tried.slope, tried.values, taken_out, 1))

    def _size_to_take_out(self, values: Pair) -> jax.Array:
        """Mostly 1. A tangent may be large just for having reached a variable in small units, while it grows so slowly
        that a rescaling's rounding would swamp that. So the elements in which it began must have changed too.
        """
        first, now = (jax.tree.map(abs, (pair.tangent, pair.weight)) for pair in (self.problem.start, values))
        size = tree_max(now)
        is_as_it_began = abs(dot(first, now) / dot(first, first) - 1) < 0.5
        is_large = (size > _GREATEST_SIZE) | ((size > _USUAL_SIZE) & ~is_as_it_began)
        return jax.lax.stop_gradient(jnp.where(is_large | ((size < 1 / _USUAL_SIZE) & (size > 0)), size, 1))

    def _rescaled(self, now: Progress) -> Progress:
        size = self._size_to_take_out(now.values)
        factors = self._for_each_array(now.values, jnp.minimum(1 / size, 1), 1 / size)

        def scaled(factor: jax.Array | None, arrays: Tree) -> Tree:
            if factor is None:
                return arrays
            return jax.tree.map(lambda x: x * factor if jnp.issubdtype(x.dtype, jnp.floating) else x, arrays)

        values, slope, residuals, tracks = (
            jax.tree.map(scaled, factors, tree, is_leaf=lambda factor: factor is None)
            for tree in (now.values, now.slope, *now.memory)
        )
        log_scale = now.log_scale + jnp.log(size)
        return now._replace(values=values, slope=slope, memory=Memory(residuals, tracks), log_scale=log_scale)

    def _after_a_try(self, now: Progress, tried: Try, h: jax.Array, end: jax.Array, is_good: jax.Array) -> Progress:
        after = super()._after_a_try(now, tried, h, end, is_good)
        _, rate = self._rates_taken_out(now)
        return self._rescaled(after._replace(log_scale=now.log_scale + jnp.where(is_good, rate * h, 0)))

    def _first(self, is_live: Liveness, past: Tree) -> Progress:
        return super()._first(is_live, past)._replace(log_scale=jnp.zeros_like(self.dt))
