"""Trajectories of the skeleton. Their ends give the basins of attraction, and good starts for Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws.shapes import no_barrier
from sweep.kernels.runtime.dynamics.ode import methods, positivity

from .skeleton import Skeleton

# Fractions of each element of an equilibrium or, where that is 0, of the element's smallest value in any other.
_NEAR = 0.02  # a run that ends this near to a stable equilibrium is taken to reach it
_ARRIVED = 1e-4  # a run that comes this near to any equilibrium is ended
_NEGLIGIBLE = 1e-9  # below this, the error in an element that is still falling does not matter

_RTOL = 1e-4  # for a flow. A basin's fraction, estimated from 64 starts, needs no more accuracy.
_PILOT_RTOL = 1e-2  # a pilot run only brings Newton's method near to an attractor, and any one will do
# steps without change, over which a flow's step size grows 10^12-fold, so that a slow change would have shown
_STILL_STEPS = 12
_PILOT_STEPS = 500  # for a map
_PILOT_ATTEMPTS = 160  # for a flow. With a method of order 4, they go as far as 500 would at _RTOL.
_MIN_ATTEMPTS = 500  # attempted steps of a flow, in a run for the basins
_ATTEMPTS_PER_STEP = 5


class Trajectory(NamedTuple):
    """The loop state of one trajectory of the skeleton."""

    point: jax.Array
    has_stopped: jax.Array  # whether the model's `stop` has been true
    is_active: jax.Array
    step_number: jax.Array  # the next step or attempted step, counted from 1
    still_steps: jax.Array  # the number of consecutive steps in which nothing has changed
    time: jax.Array  # this field and the next two are used only for a flow
    step_size: jax.Array  # the size of the next attempted step
    peak: jax.Array  # the largest absolute value of each element so far


def scales_near_zero(skeleton: Skeleton, equilibria: jax.Array) -> jax.Array:
    """The scale of each element near 0: its smallest non-zero size in any equilibrium, such as an Allee threshold.

    An element that is 0 in all of them gets the skeleton's fallback scale.
    """
    least = jnp.where(abs(equilibria) > 0, abs(equilibria), jnp.inf).min(0)
    return jnp.where(least < jnp.inf, least, skeleton.fallback_scales)


def _distances(equilibria: jax.Array, scales_at_zero: jax.Array, point: jax.Array) -> jax.Array:
    """The distance from a point to each equilibrium, as the largest relative difference in any element."""
    distances = (abs(point - equilibria) / jnp.where(equilibria == 0, scales_at_zero, abs(equilibria))).max(1)
    return jnp.where(jnp.isnan(distances), jnp.inf, distances)


def _attempt_flow_step(
    skeleton: Skeleton, current: Trajectory, least: jax.Array, rtol: jax.Array
) -> tuple[Trajectory, jax.Array]:
    """Attempt one step of a flow by the stiff method. Return the trajectory, and whether the step was accepted.

    The state is scaled by its own size, and time by the step size. The steps are independent of `dt`, so fast and slow
    parts of a model both get the time that they need. `least` is each element's scale near 0.
    """
    before = current.point
    scales = jnp.where(before == 0, _NEGLIGIBLE * least, abs(before))
    derivative = skeleton.rates(before, current.is_active)
    shortest_time = jnp.where(derivative == 0, jnp.inf, jnp.where(before == 0, least, scales) / abs(derivative)).min()
    step_size = jnp.where(current.step_number == 1, _NEAR * shortest_time, current.step_size)

    def scaled_rates(values: jax.Array, time: jax.Array) -> tuple[jax.Array, None]:
        return skeleton.rates(values * scales, current.is_active) / scales * step_size, None

    zero = jnp.zeros(())
    attempt = methods.stiff(scaled_rates, before / scales, derivative / scales * step_size, zero, zero + 1, no_barrier)
    attempt = positivity.without_false_crossings(
        before, derivative, attempt, is_instant=jnp.bool_(False), exhausted=False
    )
    after = attempt.values * scales
    faded = _NEGLIGIBLE * jnp.minimum(current.peak, least)
    # A rare species that is growing is followed however rare it is, and none overshoots 0 as it fades.
    is_fading = (abs(before) < faded) & (jnp.sign(before) * derivative <= 0) & (abs(after) < faded)
    after = jnp.where(is_fading & (jnp.sign(before) * after <= 0), before, after)
    tolerance = rtol * jnp.where(before == 0, jnp.maximum(abs(after), scales), jnp.maximum(abs(after), abs(before)))
    error = jnp.where(is_fading, 0, abs(attempt.error) * scales / tolerance).max()
    is_accepted = (error <= 1) & jnp.isfinite(after).all()
    factor = jnp.where(jnp.isfinite(error) & jnp.isfinite(after).all(), jnp.clip(0.9 * error**-0.25, 0.2, 10), 0.2)
    is_still = (is_fading | (abs(after - before) <= _RTOL * abs(before))).all()
    moved = current._replace(
        point=jnp.where(is_accepted, after, before),
        is_active=(derivative != 0).any() & jnp.isfinite(derivative).all(),
        still_steps=jnp.where(is_accepted, (current.still_steps + (factor == 10)) * is_still, current.still_steps),
        time=current.time + jnp.where(is_accepted, step_size, 0),
        step_size=step_size * factor,
        peak=jnp.where(is_accepted, jnp.maximum(current.peak, abs(after)), current.peak),
    )
    return moved, is_accepted


def _take_map_step(skeleton: Skeleton, current: Trajectory) -> Trajectory:
    """Take one step of a map. The trajectory ends if the state is unchanged or not finite."""
    after = skeleton.step(current.point, current.is_active)
    return current._replace(point=after, is_active=jnp.isfinite(after).all() & (after != current.point).any())


def _max_steps(skeleton: Skeleton) -> int:
    """The maximum number of steps, or of a flow's attempted steps, in a run for the basins."""
    return max(_MIN_ATTEMPTS, _ATTEMPTS_PER_STEP * skeleton.t) if skeleton.is_a_flow else skeleton.t


def simulate(
    skeleton: Skeleton, start: jax.Array, equilibria: jax.Array, is_due: jax.Array, is_pilot: jax.Array
) -> Trajectory:
    """Run the skeleton until it reaches one of the `equilibria`, comes to rest, stops or runs out of steps.

    Nothing is run unless `is_due`. A pilot run serves only to bring a start for Newton's method near an attractor. It
    has a fixed limit on its steps, is less accurate, and ignores `equilibria` and `stop` as reasons to end.
    """
    system = skeleton.system
    least = scales_near_zero(skeleton, equilibria)
    max_steps = jnp.where(is_pilot, _PILOT_ATTEMPTS if skeleton.is_a_flow else _PILOT_STEPS, _max_steps(skeleton))

    def advance(before: Trajectory) -> Trajectory:
        if skeleton.is_a_flow:
            current, has_moved = _attempt_flow_step(skeleton, before, least, jnp.where(is_pilot, _PILOT_RTOL, _RTOL))
            t = jnp.clip(jnp.ceil(current.time / system.model.dt), 1, skeleton.t)
        else:
            current, has_moved, t = _take_map_step(skeleton, before), jnp.bool_(True), before.step_number
        # A rare species that is growing has not come to rest, however near to 0 it is.
        is_invaded = ((equilibria == 0) & (abs(current.point) > abs(before.point))).any(1)
        has_arrived = (
            has_moved & ~is_pilot & ((_distances(equilibria, least, current.point) < _ARRIVED) & ~is_invaded).any()
        )
        if system.model.stop:
            is_valid = before.is_active & has_moved & ~is_pilot & jnp.isfinite(current.point).all()
            stops = system.only_if(is_valid).holds("stop", system.model.stop, skeleton.state_at(current.point), t)
            current = current._replace(has_stopped=is_valid & stops.value)
        has_ended = (
            has_arrived
            | current.has_stopped
            | (current.still_steps >= _STILL_STEPS)
            | (current.step_number >= max_steps)
        )
        return current._replace(is_active=current.is_active & ~has_ended, step_number=current.step_number + 1)

    zero = jnp.zeros(())
    first = Trajectory(
        start, jnp.bool_(False), is_due & system.is_live, jnp.int32(1), jnp.int32(0), zero, zero, abs(start)
    )
    return jax.lax.while_loop(lambda current: current.is_active, advance, first)


def is_unfinished(skeleton: Skeleton, end: Trajectory) -> jax.Array:
    """Whether a run for the basins used up its steps inside the box. It may be cycling, or still on its way."""
    is_outside = skeleton.is_in_the_box & ((end.point < skeleton.low) | (end.point > skeleton.high))
    is_out_of_steps = (end.step_number > _max_steps(skeleton)) & ~end.has_stopped
    return is_out_of_steps & jnp.isfinite(end.point).all() & ~is_outside.any()


def classify_end(skeleton: Skeleton, end: Trajectory, equilibria: jax.Array) -> jax.Array:
    """For each equilibrium, whether a run ended near it and whether it came to rest there, as two columns.

    Only the second counts for an unstable point, since a cycle may pass close by.
    """
    least = scales_near_zero(skeleton, equilibria)
    # A `stop` ends a dying population early, so its distance from 0 is judged against its largest equilibrium.
    greatest = jnp.where(abs(equilibria) > 0, abs(equilibria), least).max(0)
    distances = _distances(equilibria, jnp.where(end.has_stopped, greatest, least), end.point)
    is_near = (distances == distances.min()) & (distances < _NEAR)
    return jnp.stack([is_near, is_near & (end.has_stopped | (distances < _ARRIVED))], 1)
