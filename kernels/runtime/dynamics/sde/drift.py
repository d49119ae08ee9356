"""The drift's part of a substep: half before the noise, and half after it (Strang splitting).

The first half is an Euler step, and the second a backward Euler step by one iteration. Their errors cancel, so together
they are of second order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.ode import interval_arithmetic
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.lanes import fraction_of_runs
from sweep.kernels.runtime.system import Checked, reads_time
from sweep.kernels.runtime.tracing.traces import Trace

from .equations import Equations

_PIECES = 2**14  # into which half a substep may be cut, to find where a season begins
_MAX_PASSES = 512  # of that search, after which the rest is taken in pieces of `_COARSE_PIECE`
_COARSE_PIECE = _PIECES // 64
_GAUSS_NODES = 16  # in each piece, which may hold nearly all of a smooth pulse
_MARGIN = 2.0**-10  # of a substep. A switch this near to one of its ends counts as being there.

Drift = Callable[[State], Checked]  # the drift over half a substep, as a function of the flowing variables


def may_switch(
    equations: Equations, trace: Trace, values: State, start: jax.Array, length: jax.Array | float
) -> jax.Array | None:
    """Whether a traced function may switch within a span of time, and not just at its ends. None if it never does."""
    if not reads_time(trace):
        return None
    times = interval_arithmetic.Interval(start + _MARGIN * length, start + (1 - _MARGIN) * length)
    arguments = jax.lax.stop_gradient((equations.system.values, equations.like | values, times))
    return interval_arithmetic.may_switch(trace, *arguments)


class _Integral(NamedTuple):
    """The progress of an average over time. Positions and widths are in pieces."""

    position: jax.Array
    width: jax.Array
    passes: jax.Array
    total: State
    fault: jax.Array


def _gauss_mean(equations: Equations, values: State, start: jax.Array, length: jax.Array) -> Checked:
    """Average the drift over a span of time by Gauss–Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)

    def add(total: Checked, node: tuple[jax.Array, jax.Array]) -> tuple[Checked, None]:
        fraction, weight = node
        drift, fault = equations.drift(values, start + fraction * length)
        summed = {name: value + weight * drift[name] for name, value in total.value.items()}
        return Checked(summed, jnp.maximum(taint_or_zero(total.fault), taint_or_zero(fault))), None

    zero = Checked(jax.tree.map(jnp.zeros_like, values), jnp.int32(0))
    return jax.lax.scan(add, zero, (jnp.asarray((nodes + 1) / 2, float), jnp.asarray(weights / 2, float)))[0]


def _piecewise_mean(equations: Equations, values: State, start: jax.Array, length: float) -> Checked:
    """Average the drift over a span of time, cutting the span wherever a season or a pulse begins or ends."""
    piece = length / _PIECES
    zero = jnp.int32(0)
    nothing = Checked(jax.tree.map(jnp.zeros_like, values), zero)

    def one_pass(now: _Integral) -> _Integral:
        first, span = start + now.position.astype(float) * piece, now.width.astype(float) * piece
        narrowest = jnp.where(now.passes < _MAX_PASSES, 1, _COARSE_PIECE)
        switches = may_switch(equations, equations.drift_trace, values, first, span)
        is_cut = (now.width > narrowest) & jnp.asarray(switches)
        drift, fault = jax.lax.cond(is_cut, lambda: nothing, lambda: _gauss_mean(equations, values, first, span))
        weight = now.width.astype(float) / _PIECES
        position = jnp.where(is_cut, now.position, now.position + now.width)
        return _Integral(
            position,
            jnp.where(is_cut, now.width >> 1, position & -position),  # the widest piece of a bisection to start there
            now.passes + 1,
            {name: total + weight * drift[name] for name, total in now.total.items()},
            jnp.maximum(now.fault, fault),
        )

    blank = _Integral(zero, jnp.int32(_PIECES), zero, nothing.value, zero)
    last = jax.lax.while_loop(lambda now: now.position < _PIECES, one_pass, blank)
    return Checked(last.total, last.fault)


def mean_drift(equations: Equations, values: State, start: jax.Array, length: float, half: int) -> Checked:
    """Average the drift over the first (0) or second (1) half of the substep that has this start and length.

    The midpoint rule serves unless the drift may switch in the substep, where `accuracy` cannot judge that rule.
    """
    first, span = start + half * length / 2, length / 2
    switches = may_switch(equations, equations.drift_trace, values, start, length)
    if switches is None:
        return equations.drift(values, first + span / 2)

    def at_midpoint() -> Checked:
        drift, fault = equations.drift(values, first + span / 2)
        return Checked(drift, taint_or_zero(fault))

    return jax.lax.cond(switches, lambda: _piecewise_mean(equations, values, first, span), at_midpoint)


class HalfStep(NamedTuple):
    """The result of the drift over half a substep."""

    values: State
    changes: State  # as they were before rounding
    rates: State  # the drift at the start
    corrections: State  # by how much the drift differed at the end, where that was found
    fault: Taint


class _Move(NamedTuple):
    values: State
    changes: State
    is_stopped: State  # whether each element has stopped at a bound


@dataclass(frozen=True)
class HalfDrift:
    """The drift over half a substep."""

    equations: Equations
    drift: Drift
    length: float  # of the half
    cpu: bool

    def _find_stops(self, values: State, crossings: dict[tuple[str, int], jax.Array]) -> list[jax.Array]:
        """For each variable and bound, whether each element would cross it although the drift there does not."""
        is_elementwise = self.equations.has_elementwise_drift

        def find() -> list[jax.Array]:
            stops = []
            for (name, bound), has_crossed in crossings.items():
                # A constant argument lets XLA find the drift at the bound once, outside the loop.
                there = jnp.where(is_elementwise or has_crossed, bound, values[name])
                rate = self.drift(values | {name: there}).value[name]
                stops.append(has_crossed & (rate <= 0 if bound else rate >= 0))
            return stops

        if is_elementwise or not self.cpu or not crossings:  # then a branch would cost more than it saved
            return find()
        is_needed = sum(map(fraction_of_runs, crossings.values())) > 0
        return jax.lax.cond(is_needed, find, lambda: list(map(jnp.zeros_like, crossings.values())))

    def _move(self, values: State, rates: State) -> _Move:
        """Move at these rates, but stop at a bound that the drift there does not cross."""
        changes = {name: self.length * rates[name] for name in values}
        moved = {name: value + changes[name] for name, value in values.items()}
        crossings = {(name, 0): (values[name] >= 0) & (moved[name] < 0) for name in self.equations.maybe_bounded}
        crossings |= {(name, 1): (values[name] <= 1) & (moved[name] > 1) for name in self.equations.frequencies}
        is_stopped: State = dict.fromkeys(values, False)
        for (name, bound), stops in zip(crossings, self._find_stops(values, crossings), strict=True):
            moved[name] = jnp.where(stops, bound, moved[name])
            changes[name] = jnp.where(stops, bound - values[name], changes[name])
            is_stopped[name] |= stops
        return _Move(moved, changes, is_stopped)

    def forward(self, values: State) -> HalfStep:
        """Take an Euler step."""
        rates, fault = self.drift(values)
        move = self._move(values, rates)
        corrections = {name: jnp.where(move.is_stopped[name], rates[name], 0) for name in values}
        return HalfStep(move.values, move.changes, rates, corrections, fault)

    def backward(self, values: State) -> HalfStep:
        """Take a step with the drift at its end, which an Euler step predicts."""
        predicted = self.forward(values)
        rates, fault = self.drift(predicted.values)
        move = self._move(values, rates)
        corrections = {name: rates[name] - predicted.rates[name] for name in values}
        return HalfStep(move.values, move.changes, predicted.rates, corrections, merge_taints(predicted.fault, fault))
