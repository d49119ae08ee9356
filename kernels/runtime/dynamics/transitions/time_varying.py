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
from .waiting_times import TICKS, Clock, WaitResult, round_ticks

# Lobatto's nodes, as fractions of a panel. Were they evenly spaced, a cycle could look constant from all of them.
_NODES = 0.5 + 0.5 * np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
# The matrix from values at the nodes to a polynomial's coefficients, highest power first.
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES)).tolist()
_CUBIC_ERROR = 1 / 1024  # in the integral, for each unit of the quartic coefficient
_REACH = 1.5  # a panel's greatest length, in waits at the rate that it begins with
_NEWTON_STEPS = 4


class HazardIntegral(NamedTuple):
    """The integral of the total rate since the last transition, and the state of its adaptive quadrature."""

    summed: jax.Array  # since the last transition
    length: jax.Array  # of the next panel, in ticks
    idle: jax.Array  # attempted panels in this step that ended in no transition

    @classmethod
    def initial(cls) -> "HazardIntegral":
        return cls(jnp.zeros(()), jnp.full((), TICKS, float), jnp.int32(0))


@dataclass(frozen=True)
class _Panel:
    """The quartic through the total rate at five nodes, times the panel's length. Its time goes from 0 to 1."""

    totals: list[jax.Array]

    @cached_property
    def _coefficients(self) -> list[jax.Array]:
        """The quartic's coefficients, highest power first."""
        # Use differences, or the coefficients of a large and constant rate would be all rounding.
        first, *later = self.totals
        differences = [total - first for total in later]
        higher = [reduce(jnp.add, map(jnp.multiply, weights[1:], differences)) for weights in _TO_COEFFICIENTS[:-1]]
        return jax.lax.optimization_barrier([*higher, first])

    def integral_to(self, fraction: jax.Array | float) -> jax.Array:
        """Integrate the total rate from the panel's start to a fraction of its length."""
        degree = len(self._coefficients)
        return fraction * polynomial(
            [coefficient / (degree - i) for i, coefficient in enumerate(self._coefficients)], fraction
        )

    def fraction_reaching(self, needed: jax.Array) -> jax.Array:
        """Find the fraction of the panel at which the integral reaches `needed`, by Newton's method."""
        fraction = jnp.fmin(needed / self.integral_to(1), 1)
        for _ in range(_NEWTON_STEPS):
            better = fraction - (self.integral_to(fraction) - needed) / polynomial(self._coefficients, fraction)
            fraction = jnp.fmax(jnp.fmin(better, 1), 0)
        return fraction

    @property
    def error(self) -> jax.Array:
        """An estimate of the integral's error, from the quartic coefficient."""
        return _CUBIC_ERROR * abs(self._coefficients[0])

    def tolerance(self, rtol: float, time_error: jax.Array) -> jax.Array:
        """Return the error allowed in the integral, which allows for rounding in the rates and in their times.

        `time_error` is the latter, as a fraction of the panel.
        """
        full_integral = self.integral_to(1)
        spread = reduce(jnp.maximum, self.totals) - reduce(jnp.minimum, self.totals)
        return (
            rtol * jnp.minimum(full_integral, 1)
            + 16 * jnp.finfo(full_integral.dtype).eps * full_integral
            + spread * time_error
        )


def attempt_panel(
    transitions: Transitions,
    clock: Clock,
    state: State,
    ticks_left: jax.Array,
    draw: jax.Array,
    previous: HazardIntegral,
) -> WaitResult:
    """Integrate the total rate over one more panel, towards the exponential `draw`.

    The wait ends at a transition, or at the panel's end, or where it began if the panel was too long.
    """
    options = transitions.model.solver
    elapsed = clock.elapsed(ticks_left)
    needed = draw - previous.summed

    def total_per_tick(time: jax.Array) -> tuple[jax.Array, jax.Array]:
        rates, fault = transitions.rates(state, time)
        return transitions.total(rates) * (PADDING * clock.tick), taint_or_zero(fault)

    first_total, first_fault = total_per_tick(clock.time(elapsed))
    wanted = jnp.fmin(previous.length, _REACH * needed / first_total)
    wanted = jnp.minimum(wanted, options.get("max_step", clock.dt) / clock.tick)
    ticks = jax.lax.optimization_barrier(jnp.clip(round_ticks(wanted), 1, ticks_left))
    length = ticks.astype(float)
    times = clock.time(elapsed + length * clock.tick * jnp.asarray(_NODES, float))
    later_totals, later_faults = jax.lax.optimization_barrier(jax.vmap(total_per_tick)(times[1:]))
    panel = _Panel([total * length for total in (first_total, *later_totals)])

    full_integral = panel.integral_to(1)
    fires = full_integral >= needed
    fraction = jnp.where(fires, panel.fraction_reaching(needed), 1)
    root_error = jnp.where(fires, abs(panel.integral_to(fraction) - needed), 0)
    time_error = switches.tick(times[-1], jnp.asarray(clock.dt, float)) / (length * clock.tick)
    is_accurate = jnp.maximum(panel.error, root_error) <= panel.tolerance(options["rtol"], time_error)
    is_shortest = (ticks <= 1) | (time_error >= 1)
    is_accepted = is_shortest | (is_accurate & ~transitions.may_switch(state, times[0], times[-1]))
    is_accepted, fraction = jax.lax.optimization_barrier((is_accepted, fraction))

    fires &= is_accepted
    passed = jnp.where(fires, jnp.minimum(round_ticks(fraction * length), ticks - 1), ticks)
    ticks_left = jnp.where(is_accepted, ticks_left - passed, ticks_left)
    rates, last_fault = transitions.rates(state, clock.time(clock.elapsed(ticks_left)))
    # What the rates would have been after the transition is of no account.
    was_reached = is_accepted & (fraction >= jnp.asarray(_NODES[1:], float))
    fault = merge_taints(first_fault, jnp.where(was_reached, later_faults, 0).max(), last_fault)
    integral = HazardIntegral(
        summed=jnp.where(fires, 0, jnp.where(is_accepted, previous.summed + full_integral, previous.summed)),
        length=jnp.where(is_accepted, jnp.maximum(previous.length, 2 * length), length / 2),
        idle=previous.idle + ~fires,
    )
    return WaitResult(ticks_left, fires, rates, taint_or_zero(fault), integral)
