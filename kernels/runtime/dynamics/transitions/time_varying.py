"""Waiting for a transition when the rates read the time, so that their sum over time is an integral.

It is taken a panel at a time, by the polynomial through five values of the total rate. A panel is halved until that is
accurate and no switch in the rates lies within it.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws.inversion import polynomial
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.ode import switches
from sweep.kernels.runtime.faults.taint import merge_taints, taint_or_zero

from .base import Transitions
from .selection import PADDING
from .waiting_times import TICKS, Clock, Waited, whole_ticks

# Lobatto's nodes, as shares of a panel. Were they evenly spaced, a cycle could look level from all of them.
_NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).tolist()  # from values there to the coefficients, highest first
_ERROR_OF_A_CUBIC = 1 / 1024  # in the integral, for each unit of the quartic coefficient
_REACH = 1.5  # of a panel, in waits at the rate that it begins with
_NEWTON_STEPS = 4


class Integral(NamedTuple):
    """How far it has come."""

    summed: jax.Array  # since the last transition
    length: jax.Array  # of the next panel, in ticks
    idle: jax.Array  # tries in this step that ended in no transition

    @classmethod
    def first(cls) -> "Integral":
        return cls(jnp.zeros(()), jnp.full((), TICKS, float), jnp.int32(0))


@dataclass(frozen=True)
class _Panel:
    """The total rate at each node, multiplied by the panel's length. Within it, time goes from 0 to 1."""

    totals: list[jax.Array]

    @cached_property
    def _powers(self) -> list[jax.Array]:
        # From the rises, or the coefficients of a large and level rate would be all rounding.
        first, *later = self.totals
        rises = [total - first for total in later]
        higher = [reduce(jnp.add, map(jnp.multiply, weights[1:], rises)) for weights in _TO_POWERS[:-1]]
        return jax.lax.optimization_barrier([*higher, first])

    def integral_to(self, share: jax.Array | float) -> jax.Array:
        degree = len(self._powers)
        return share * polynomial([power / (degree - i) for i, power in enumerate(self._powers)], share)

    def share_with(self, needed: jax.Array) -> jax.Array:
        """Where the integral reaches what is needed, by Newton's method."""
        share = jnp.fmin(needed / self.integral_to(1), 1)
        for _ in range(_NEWTON_STEPS):
            better = share - (self.integral_to(share) - needed) / polynomial(self._powers, share)
            share = jnp.fmax(jnp.fmin(better, 1), 0)
        return share

    @property
    def error(self) -> jax.Array:
        return _ERROR_OF_A_CUBIC * abs(self._powers[0])

    def tolerance(self, rtol: float, blur: jax.Array) -> jax.Array:
        """It allows for rounding, in the rates and in their times. `blur` is the latter, as a share of the panel."""
        whole = self.integral_to(1)
        spread = reduce(jnp.maximum, self.totals) - reduce(jnp.minimum, self.totals)
        return rtol * jnp.minimum(whole, 1) + 16 * jnp.finfo(whole.dtype).eps * whole + spread * blur


def try_a_panel(
    transitions: Transitions, clock: Clock, state: State, left: jax.Array, draw: jax.Array, so_far: Integral
) -> Waited:
    """It ends at a transition, or at the panel's end, or where it began if the panel was too long."""
    options = transitions.model.solver
    elapsed = clock.elapsed(left)
    needed = draw - so_far.summed

    def total_a_tick(time: jax.Array) -> tuple[jax.Array, jax.Array]:
        rates, fault = transitions.rates(state, time)
        return transitions.total(rates) * (PADDING * clock.tick), taint_or_zero(fault)

    first_total, first_fault = total_a_tick(clock.time(elapsed))
    wanted = jnp.fmin(so_far.length, _REACH * needed / first_total)
    wanted = jnp.minimum(wanted, options.get("max_step", clock.dt) / clock.tick)
    ticks = jax.lax.optimization_barrier(jnp.clip(whole_ticks(wanted), 1, left))
    length = ticks.astype(float)
    times = clock.time(elapsed + length * clock.tick * jnp.asarray(_NODES, float))
    later_totals, later_faults = jax.lax.optimization_barrier(jax.vmap(total_a_tick)(times[1:]))
    panel = _Panel([total * length for total in (first_total, *later_totals)])

    whole = panel.integral_to(1)
    fires = whole >= needed
    share = jnp.where(fires, panel.share_with(needed), 1)
    miss = jnp.where(fires, abs(panel.integral_to(share) - needed), 0)
    blur = switches.tick(times[-1], jnp.asarray(clock.dt, float)) / (length * clock.tick)
    is_accurate = jnp.maximum(panel.error, miss) <= panel.tolerance(options["rtol"], blur)
    is_shortest = (ticks <= 1) | (blur >= 1)
    is_good = is_shortest | (is_accurate & ~transitions.may_switch(state, times[0], times[-1]))
    is_good, share = jax.lax.optimization_barrier((is_good, share))

    fires &= is_good
    passed = jnp.where(fires, jnp.minimum(whole_ticks(share * length), ticks - 1), ticks)
    left = jnp.where(is_good, left - passed, left)
    rates, last_fault = transitions.rates(state, clock.time(clock.elapsed(left)))
    # What the rates would have been after the transition is of no account.
    was_reached = is_good & (share >= jnp.asarray(_NODES[1:], float))
    fault = merge_taints(first_fault, jnp.where(was_reached, later_faults, 0).max(), last_fault)
    integral = Integral(
        summed=jnp.where(fires, 0, jnp.where(is_good, so_far.summed + whole, so_far.summed)),
        length=jnp.where(is_good, jnp.maximum(so_far.length, 2 * length), length / 2),
        idle=so_far.idle + ~fires,
    )
    return Waited(left, fires, rates, taint_or_zero(fault), integral)
