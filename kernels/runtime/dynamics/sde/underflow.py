"""Detecting values that come too near 0 or 1 to be followed, as `ode.troughs` and `ode.fixation` do without noise.

A substep only keeps rounding from taking a value to a bound. The checks are made once in each `dt`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics.ode import fixation
from sweep.kernels.runtime.trees import tree_max

from .equations import Equations

_FLOOR_MARGIN = 2.0**12  # a change of the floor's value by the inverse of this in a dt does not underflow
_LEAST_MARGIN = 16  # times the least float, so that the drift in a substep does not take a value below that
_SMALL_GAP = 2.0**-16  # from 1, at which a frequency's noise has the form that it has at 1
_TROUGH_DEPTH = 1e12  # from the floor to the trough's rim. A greater change in one dt is taken for a jump.
_STOCKED = 1e3  # times the rim, beyond which the model's `step` is taken to have added individuals
_NO_TOLERANCE = {"rtol": 0.0, "atol": 0.0}  # so that rounding alone sets how near to 1 is too near


class Tracks(NamedTuple):
    """What a run has shown so far of its values near the bounds. Each field is by variable."""

    is_held: State  # whether each element has been held at the floor, and is still in that trough
    has_recovered: State  # whether some element has grown out of such a trough by itself
    approaches: State  # a `fixation.Approach`
    has_lost_noise: State  # whether the variance of its noise has underflowed

    @classmethod
    def initial(cls, equations: Equations, values: State) -> "Tracks":
        takes_roots = any(
            each.primitive.name in ("sqrt", "pow") for each in jaxprs.equations(equations.noise_trace.code)
        )
        with_roots = [name for name in equations.noisy if takes_roots and name not in equations.geometric]
        return cls(
            {name: jnp.zeros(values[name].shape, bool) for name in equations.maybe_bounded},
            dict.fromkeys(equations.maybe_bounded, jnp.bool_(False)),
            {name: fixation.Approach.initial(values[name]) for name in equations.maybe_fixing},
            {name: jnp.bool_(False) for name in with_roots if name in equations.maybe_bounded},
        )

    @property
    def warnings(self) -> dict[str, jax.Array]:
        """Map the text of each possible warning to whether it applies."""
        is_single = jnp.result_type(float) == jnp.float32
        advice = "Give precision=float64, or" if is_single else "Instead,"
        causes = {}
        for name, applies in self.has_lost_noise.items():
            problem = f"{name} is so small that the variance of its noise is rounded to 0"
            causes[f"{problem}. {advice} measure {name} in smaller units"] = applies
        for name, applies in self.has_recovered.items():
            problem = f"{name} fell too low to be followed and then recovered, so all that follows may be wrong"
            causes[f"{problem}. {advice} model the log of {name}"] = applies
        for name, approach in self.approaches.items():
            causes[fixation.warning_message(name)] = fixation.needs_warning(approach)
        return causes


def _least_float() -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny)


def noise_size(equations: Equations, name: str, values: State, time: jax.Array) -> jax.Array:
    """Return the standard deviation of each element's noise, over a unit of time."""
    size = jnp.zeros_like(values[name])
    for amplitudes in equations.amplitudes(values, time).value:
        size = jnp.hypot(size, amplitudes.get(name, 0))
    return size


def keep_off_zero(equations: Equations, before: State, after: State) -> State:
    """Keep geometric noise from rounding a value to 0, which it cannot reach, and which an event might test for."""
    least = _LEAST_MARGIN * _least_float()
    return after | {name: jnp.sign(before[name]) * jnp.maximum(abs(after[name]), least) for name in equations.geometric}


def keep_off_one(equations: Equations, before: State, after: State, time: jax.Array) -> State:
    """Keep a frequency from being rounded to 1, if its noise shrinks in proportion to 1 - x and so cannot fix it."""
    kept = dict(after)
    for name in equations.frequencies:
        has_arrived = (before[name] < 1) & (after[name] == 1)
        near, far = (
            noise_size(equations, name, after | {name: jnp.where(has_arrived, 1 - gap, after[name])}, time)
            for gap in (_SMALL_GAP, 16 * _SMALL_GAP)
        )
        kept[name] = jnp.where(has_arrived & (far >= 8 * near), 1 - jnp.finfo(near.dtype).epsneg, after[name])
    return kept


def _follow_trough(
    equations: Equations, name: str, tracks: Tracks, start: State, end: State, time: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return a variable's value after a dt, whether each element is held, and whether any has recovered.

    An element that dwindles is held at a floor. If it were rounded to 0, it could not show that it recovers.
    """
    model = equations.model
    floor = _FLOOR_MARGIN * _least_float() * model.solver["substeps"] * (1 + model.dt)
    rim = _TROUGH_DEPTH * floor
    before, after = abs(start[name]), abs(end[name])
    has_fallen = (after < floor) & (before >= floor) & ((after > 0) | (before < rim))

    def follow() -> tuple[jax.Array, jax.Array, jax.Array]:
        def noise_at(size: float) -> jax.Array:
            return noise_size(equations, name, end | {name: jnp.where(has_fallen, size, end[name])}, time)

        # Noise that shrinks more slowly than the value, as demographic noise does, really can take it to 0.
        small = _least_float() ** 0.4  # whose square is still in range
        is_lost = has_fallen & (noise_at(small) >= 8 * noise_at(small / 16))
        is_held = is_lost | (tracks.is_held[name] & (before > 0) & (before < _STOCKED * rim))
        has_no_source = equations.drift(end | {name: jnp.where(is_held, 0, end[name])}, time).value[name] == 0
        recovers = is_held & (after >= rim) & (after < _TROUGH_DEPTH * before) & has_no_source
        value = jnp.where(is_lost, jnp.sign(start[name]) * floor, end[name])
        return value, is_held & (after < rim), tracks.has_recovered[name] | recovers.any()

    unchanged = end[name], tracks.is_held[name], tracks.has_recovered[name]
    return jax.lax.cond(tree_max(has_fallen | tracks.is_held[name]), follow, lambda: unchanged)


def _rate_towards_one(equations: Equations, name: str, values: State, time: jax.Array, value: jax.Array) -> jax.Array:
    """Return a frequency's drift at `value`, with the share by which its noise lowers the mean of log(1 - x)."""
    values = values | {name: value}
    variance = noise_size(equations, name, values, time) ** 2
    return equations.drift(values, time).value[name] + variance / (2 * jnp.where(value == 1, 1, 1 - value))


def _has_lost_noise(equations: Equations, name: str, values: State, time: jax.Array) -> jax.Array:
    """Whether a variable is so small that it has no noise, although it would have some if it were larger."""
    greatest = abs(values[name]).max()
    info = jnp.finfo(greatest.dtype)

    def check() -> jax.Array:
        larger = values | {name: values[name] / greatest * _least_float() ** 0.125}
        has_noise = [(noise_size(equations, name, each, time) > 0).any() for each in (values, larger)]
        return has_noise[1] & ~has_noise[0]

    # A variance that underflows is too small to matter to any greater value.
    is_tiny = (greatest > 0) & (greatest < float(info.tiny / info.eps) ** 0.5)
    return jax.lax.cond(is_tiny, check, lambda: jnp.bool_(False))


def follow(equations: Equations, tracks: Tracks, start: State, end: State, time: jax.Array) -> tuple[State, Tracks]:
    """Update the tracks after a dt from `start` to `end`, given some time within it. Also return the values to keep."""
    values, is_held, has_recovered, approaches = dict(end), {}, {}, {}
    for name in tracks.is_held:
        values[name], is_held[name], has_recovered[name] = _follow_trough(equations, name, tracks, start, end, time)
    for name, approach in tracks.approaches.items():
        change = fixation.FlowChange(start[name], end[name], start[name], end[name])
        rates = partial(_rate_towards_one, equations, name, end, time)
        approaches[name] = fixation.update_approaches(approach, change, rates, equations.model.dt, _NO_TOLERANCE)
    has_lost_noise = {
        name: had | _has_lost_noise(equations, name, start, time) for name, had in tracks.has_lost_noise.items()
    }
    return values, Tracks(is_held, has_recovered, approaches, has_lost_noise)
