"""Runs of the skeleton. Their ends give the basins of attraction, and good starts for Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws.shapes import no_barrier
from sweep.kernels.runtime.dynamics.ode import methods, positivity

from .skeleton import Skeleton

# Shares of each element of an equilibrium or, where that is 0, of the element's least value in any other.
_NEAR = 0.02  # a run that ends so near to a stable equilibrium is taken to reach it
_ARRIVED = 1e-4  # a run that comes so near to any is ended
_FADED = 1e-9  # below this, the error in an element that is still falling does not matter

_RTOL = 1e-4  # of a flow. A share of 64 starts needs no more.
_PILOT_RTOL = 1e-2  # a pilot run only brings Newton's method near to an attractor, and any one will do
_STILL_STEPS = 12  # in which the step of a flow grows 10^12-fold, so that a slow change would have shown
_PILOT_STEPS = 500  # of a map
_PILOT_ATTEMPTS = 160  # of a flow. At an order of 4, they go as far as 500 would at _RTOL
_FEWEST_ATTEMPTS = 500  # in a run for the basins
_ATTEMPTS_A_STEP = 5


class Run(NamedTuple):
    point: jax.Array
    has_stopped: jax.Array  # by the model's `stop`
    goes_on: jax.Array
    number: jax.Array  # of the next step, or attempted step
    still_steps: jax.Array  # in a row, in which nothing has changed
    time: jax.Array  # this and the next two are for a flow
    length: jax.Array  # of the next attempted step
    peak: jax.Array  # of each element


def least_values(skeleton: Skeleton, equilibria: jax.Array) -> jax.Array:
    """The scale of each element near 0: its least size in any equilibrium that has it, such as an Allee threshold."""
    least = jnp.where(abs(equilibria) > 0, abs(equilibria), jnp.inf).min(0)
    return jnp.where(least < jnp.inf, least, skeleton.fallback_scales)


def _distances(equilibria: jax.Array, scales_at_zero: jax.Array, point: jax.Array) -> jax.Array:
    distances = (abs(point - equilibria) / jnp.where(equilibria == 0, scales_at_zero, abs(equilibria))).max(1)
    return jnp.where(jnp.isnan(distances), jnp.inf, distances)


def _attempt_a_step(skeleton: Skeleton, now: Run, least: jax.Array, rtol: jax.Array) -> tuple[Run, jax.Array]:
    """Follow a flow by the stiff method, in units of the state and of the step, and say whether it was accepted.

    The steps have nothing to do with `dt`, so fast and slow parts of a model both get the time that they need.
    """
    before = now.point
    scales = jnp.where(before == 0, _FADED * least, abs(before))
    slope = skeleton.rates(before, now.goes_on)
    shortest_time = jnp.where(slope == 0, jnp.inf, jnp.where(before == 0, least, scales) / abs(slope)).min()
    length = jnp.where(now.number == 1, _NEAR * shortest_time, now.length)

    def scaled_rates(values: jax.Array, time: jax.Array) -> tuple[jax.Array, None]:
        return skeleton.rates(values * scales, now.goes_on) / scales * length, None

    zero = jnp.zeros(())
    tried = methods.stiff(scaled_rates, before / scales, slope / scales * length, zero, zero + 1, no_barrier)
    tried = positivity.without_false_crossings(before, slope, tried, is_instant=jnp.bool_(False), spent=False)
    after = tried.values * scales
    faded = _FADED * jnp.minimum(now.peak, least)
    # A rare species that is growing is followed however rare it is, and none overshoots 0 as it fades.
    is_fading = (abs(before) < faded) & (jnp.sign(before) * slope <= 0) & (abs(after) < faded)
    after = jnp.where(is_fading & (jnp.sign(before) * after <= 0), before, after)
    tolerance = rtol * jnp.where(before == 0, jnp.maximum(abs(after), scales), jnp.maximum(abs(after), abs(before)))
    error = jnp.where(is_fading, 0, abs(tried.error) * scales / tolerance).max()
    is_accepted = (error <= 1) & jnp.isfinite(after).all()
    factor = jnp.where(jnp.isfinite(error) & jnp.isfinite(after).all(), jnp.clip(0.9 * error**-0.25, 0.2, 10), 0.2)
    is_still = (is_fading | (abs(after - before) <= _RTOL * abs(before))).all()
    moved = now._replace(
        point=jnp.where(is_accepted, after, before),
        goes_on=(slope != 0).any() & jnp.isfinite(slope).all(),
        still_steps=jnp.where(is_accepted, (now.still_steps + (factor == 10)) * is_still, now.still_steps),
        time=now.time + jnp.where(is_accepted, length, 0),
        length=length * factor,
        peak=jnp.where(is_accepted, jnp.maximum(now.peak, abs(after)), now.peak),
    )
    return moved, is_accepted


def _take_a_step(skeleton: Skeleton, now: Run) -> Run:
    after = skeleton.step(now.point, now.goes_on)
    return now._replace(point=after, goes_on=jnp.isfinite(after).all() & (after != now.point).any())


def _steps_allowed(skeleton: Skeleton) -> int:
    """The most steps, or attempted steps of a flow, in a run for the basins."""
    return max(_FEWEST_ATTEMPTS, _ATTEMPTS_A_STEP * skeleton.t) if skeleton.is_a_flow else skeleton.t


def run(skeleton: Skeleton, start: jax.Array, equilibria: jax.Array, is_due: jax.Array, is_pilot: jax.Array) -> Run:
    """Run until it reaches one of the `equilibria`, comes to rest, stops or has used its steps."""
    system = skeleton.system
    least = least_values(skeleton, equilibria)
    most_steps = jnp.where(is_pilot, _PILOT_ATTEMPTS if skeleton.is_a_flow else _PILOT_STEPS, _steps_allowed(skeleton))

    def advance(before: Run) -> Run:
        if skeleton.is_a_flow:
            now, has_moved = _attempt_a_step(skeleton, before, least, jnp.where(is_pilot, _PILOT_RTOL, _RTOL))
            t = jnp.clip(jnp.ceil(now.time / system.model.dt), 1, skeleton.t)
        else:
            now, has_moved, t = _take_a_step(skeleton, before), jnp.bool_(True), before.number
        # A rare species that is growing has not come to rest, however near to 0 it is.
        is_invaded = ((equilibria == 0) & (abs(now.point) > abs(before.point))).any(1)
        has_arrived = (
            has_moved & ~is_pilot & ((_distances(equilibria, least, now.point) < _ARRIVED) & ~is_invaded).any()
        )
        if system.model.stop:
            is_sound = before.goes_on & has_moved & ~is_pilot & jnp.isfinite(now.point).all()
            stops = system.only_if(is_sound).holds("stop", system.model.stop, skeleton.state_at(now.point), t)
            now = now._replace(has_stopped=is_sound & stops.value)
        has_ended = has_arrived | now.has_stopped | (now.still_steps >= _STILL_STEPS) | (now.number >= most_steps)
        return now._replace(goes_on=now.goes_on & ~has_ended, number=now.number + 1)

    zero = jnp.zeros(())
    first = Run(start, jnp.bool_(False), is_due & system.is_live, jnp.int32(1), jnp.int32(0), zero, zero, abs(start))
    return jax.lax.while_loop(lambda now: now.goes_on, advance, first)


def is_unfinished(skeleton: Skeleton, end: Run) -> jax.Array:
    """Whether a run for the basins used up its steps inside the box. It may be cycling, or still on its way."""
    is_outside = skeleton.is_in_the_box & ((end.point < skeleton.low) | (end.point > skeleton.high))
    is_out_of_steps = (end.number > _steps_allowed(skeleton)) & ~end.has_stopped
    return is_out_of_steps & jnp.isfinite(end.point).all() & ~is_outside.any()


def where_it_ended(skeleton: Skeleton, end: Run, equilibria: jax.Array) -> jax.Array:
    """For each equilibrium, whether a run has ended near it, and whether it has come to rest there.

    Only the second counts for an unstable point, since a cycle may pass close by.
    """
    least = least_values(skeleton, equilibria)
    # A `stop` ends a dying population early, so that is judged against its greatest equilibrium.
    greatest = jnp.where(abs(equilibria) > 0, abs(equilibria), least).max(0)
    distances = _distances(equilibria, jnp.where(end.has_stopped, greatest, least), end.point)
    is_near = (distances == distances.min()) & (distances < _NEAR)
    return jnp.stack([is_near, is_near & (end.has_stopped | (distances < _ARRIVED))], 1)
