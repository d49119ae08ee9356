"""The noise's part of a substep: a change with mean zero, which crosses no bound at which the noise vanishes.

Geometric noise multiplies by its exact lognormal factor. Any other adds a normal draw, unless a bound is near. Then the
change is that of Feller's diffusion with the same variance, which stops at the bound, and is exact for demographic
noise. To cut a normal draw off instead would raise the mean, and lower the chance of extinction.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.draws.inversion import polynomial
from sweep.kernels.model import State
from sweep.kernels.runtime.system import Checked
from sweep.kernels.runtime.trees import tree_max

from .dependence import Dependence
from .equations import Equations
from .streams import Normals

NEAR = 6.0  # standard deviations from a bound. One normal draw in a billion goes further.
_MIN_ROOM = 1e-15  # standard deviations, so that the square stays in range. Nearer still, the bound is surely reached.
_SMALL = 2.0**-40  # a value at which noise has its slope at zero, and whose square is well in range
_SLOPE_TOLERANCE = 1e-3
_DRIFT_ULPS = 16  # the rounding that is allowed in an amplitude of genetic drift


class Draws(NamedTuple):
    """The randomness of one substep's noise."""

    normals: Normals
    spares: list[Rng]  # for each source, a generator that is used only near a bound


def lognormal_exponent(relative_sd: jax.Array, normal: jax.Array) -> jax.Array:
    """Return the logarithm of a lognormal factor with mean 1."""
    return relative_sd * (normal - relative_sd / 2)


class _Spare(NamedTuple):
    """The further draws that Feller's diffusion needs."""

    exponential: jax.Array
    normal: jax.Array

    @classmethod
    def draw(cls, rng: Rng, shape: tuple[int, ...] = ()) -> "_Spare":
        return cls(rng.exponential(shape), rng.normal(shape))


def _feller_factor(normal: jax.Array, room: jax.Array, spare: _Spare) -> jax.Array:
    """Draw the factor by which Feller's diffusion grows in the time that gives it the standard deviation 1 / room.

    It is a scaled noncentral chi-squared variable with no degrees of freedom. Unless an exponential draw uses up the
    noncentrality, which makes it 0, it is one with two degrees of freedom and the noncentrality that is left.
    """
    noncentrality = 4 * jnp.maximum(room, _MIN_ROOM) ** 2
    left = noncentrality - 2 * spare.exponential
    chi_squared = (jnp.sqrt(jnp.where(left > 0, left, 1)) + normal) ** 2 + spare.normal**2
    return jnp.where(left > 0, chi_squared / noncentrality, 0)


def _bounded_draw(normal: jax.Array, below: jax.Array, above: jax.Array, spare: _Spare) -> jax.Array:
    """Map a normal draw to one from -below to above. The nearer end keeps the mean and variance, and the other cuts."""
    room = jnp.minimum(below, above)
    is_near = room < NEAR
    away = jnp.where(below <= above, 1, -1)
    room = jnp.where(is_near, room, NEAR)
    mapped = away * room * (_feller_factor(away * normal, room, spare) - 1)
    return jnp.clip(jnp.where(is_near, mapped, normal), -below, above)


def _groups(shape: tuple[int, ...]) -> np.ndarray:
    """Return a few masks such that, for any two elements, some mask holds the first and not the second."""
    size = math.prod(shape)
    bits = (np.arange(size) >> np.arange((size - 1).bit_length())[:, None]) % 2 == 1
    return np.concatenate([bits, ~bits]).reshape(-1, *shape)


def _vanishes_at(equations: Equations, source: int, name: str, values: State, time: jax.Array, bound: int) -> jax.Array:
    """For each element of a variable, whether a source's amplitude would be 0 if that element were at `bound`."""

    def vanishes(is_moved: jax.Array | bool) -> jax.Array:
        moved = values | {name: jnp.where(is_moved, bound, values[name])}
        return (equations.amplitudes(moved, time).value[source][name] == 0) | ~jnp.asarray(is_moved)

    if equations.own_dependence(source, name) == Dependence.mixed:
        return jax.vmap(vanishes)(jnp.asarray(_groups(values[name].shape))).all(0)
    return vanishes(True)


def _bounds(equations: Equations, source: int, name: str) -> tuple[int, ...]:
    """The values of a variable at which a source's amplitude may vanish."""
    if not equations.own_dependence(source, name):
        return ()
    return (0, 1) if name in equations.frequencies else (0,)


def possible_bounds(equations: Equations, name: str) -> tuple[int, ...]:
    """The values of a noisy variable at which all its noise may vanish."""
    return min((_bounds(equations, source, name) for source in equations.sources_on(name)), key=len)


def all_noise_vanishes_at(equations: Equations, name: str, values: State, time: jax.Array, bound: int) -> jax.Array:
    """For each element of a noisy variable, whether it would have no noise if it were at `bound`."""
    by_source = [_vanishes_at(equations, source, name, values, time, bound) for source in equations.sources_on(name)]
    return reduce(jnp.logical_and, by_source)


def _with_shared_room(sds: State, linked: list[str], rooms: State) -> State:
    """Give linked variables the least room of any, if some gain as others lose. One draw then conserves their total."""
    is_transfer = tree_max([sds[name] > 0 for name in linked]) & tree_max([sds[name] < 0 for name in linked])
    least = reduce(jnp.minimum, [rooms[name].min() for name in linked])
    return rooms | {name: jnp.where(is_transfer, least, rooms[name]) for name in linked}


def _apply_general(
    equations: Equations, source: int, start: State, values: State, sds: State, draws: Draws, time: jax.Array
) -> State:
    """Return the changes that a source makes to `values`, given their standard deviations at `start`."""
    normals = draws.normals[source]
    changes = {name: sd * normals[name] for name, sd in sds.items()}
    bounds = [(name, bound) for name in sds for bound in _bounds(equations, source, name)]
    if not bounds:
        return changes

    def near_a_bound() -> State:
        below = {name: jnp.full(sd.shape, jnp.inf) for name, sd in sds.items()}
        above = dict(below)
        limits = {}  # for each variable and bound, the draw that takes the variable there
        for name, bound in bounds:
            is_inside = start[name] <= 1 if bound else start[name] >= 0
            holds = _vanishes_at(equations, source, name, start, time, bound) & is_inside & (sds[name] != 0)
            limit = (bound - values[name]) / jnp.where(holds, sds[name], 1)
            is_below = (sds[name] > 0) != bool(bound)
            below[name] = jnp.where(holds & is_below, jnp.minimum(below[name], abs(limit)), below[name])
            above[name] = jnp.where(holds & ~is_below, jnp.minimum(above[name], abs(limit)), above[name])
            limits[name, bound] = jnp.where(holds, limit, jnp.nan)
        rng = draws.spares[source]._fork()
        shared = _Spare.draw(rng) if equations.sources[source].is_common else None
        if linked := equations.linked(source):
            below, above = _with_shared_room(sds, linked, below), _with_shared_room(sds, linked, above)
        spares = {name: shared or _Spare.draw(rng, sd.shape) for name, sd in sds.items()}
        mapped = {name: _bounded_draw(normals[name], below[name], above[name], spares[name]) for name in sds}
        bounded = {name: sd * mapped[name] for name, sd in sds.items()}
        for (name, bound), limit in limits.items():  # rounding must neither pass a bound nor stop just short of it
            has_arrived = abs(mapped[name] - limit) <= 4 * jnp.finfo(limit.dtype).eps * abs(limit)
            bounded[name] = jnp.where(has_arrived, bound - values[name], bounded[name])
        # An amplitude that has overflowed leaves no room, and must not pass for an arrival at the bound.
        return {name: jnp.where(jnp.isinf(sds[name]), jnp.inf, change) for name, change in bounded.items()}

    reaches = {name: jnp.maximum(NEAR * abs(sd), abs(changes[name])) for name, sd in sds.items()}
    is_near = tree_max([abs(values[name] - bound) < reaches[name] for name, bound in bounds])
    return jax.lax.cond(is_near, near_a_bound, lambda: changes)


def add_noise(
    equations: Equations, start: State, draws: Draws, time: jax.Array, length: float, holds_zeros: bool = False
) -> Checked:
    """Apply each source in turn over a substep of this length. Return the new values, and their unrounded changes.

    With `holds_zeros`, an amplitude that is 0 has no derivative, unless it is geometric. A square root has none there.
    """
    root = math.sqrt(length)
    amplitudes, fault = equations.amplitudes(start, time)
    values = dict(start)
    changes = {name: jnp.zeros_like(value) for name, value in start.items()}
    for source, own_normals in enumerate(draws.normals):
        geometric = [name for name in own_normals if equations.is_geometric(source, name)]
        sds = {name: root * amplitudes[source][name] for name in own_normals if name not in geometric}
        if holds_zeros:
            sds = {name: jnp.where(sd == 0, 0, sd) for name, sd in sds.items()}
        added = _apply_general(equations, source, start, values, sds, draws, time)
        values |= {name: values[name] + change for name, change in added.items()}
        for name in geometric:
            per_head = equations.amplitudes(start | {name: jnp.ones_like(start[name])}, time).value[source][name]
            exponent = lognormal_exponent(root * per_head, own_normals[name])
            # The change is used only where it is small beside the value, and there this series is exact to rounding.
            terms = 3 if exponent.dtype == jnp.float32 else 5
            series = exponent * polynomial([1 / math.factorial(n) for n in range(terms, 0, -1)], exponent)
            grown = values[name] * jnp.exp(exponent)
            added[name] = jnp.where(abs(exponent) < 2.0**-8, values[name] * series, grown - values[name])
            values[name] = grown
        changes |= {name: changes[name] + change for name, change in added.items()}
    return Checked((values, changes), fault)


def factors_at_zero(equations: Equations, values: State, normals: Normals, time: jax.Array, length: float) -> State:
    """Return the factors by which noise that is not geometric multiplies a tangent, for the elements that are at zero.

    Demographic noise, which grows as a square root, has no derivative there and is left out, as a count's is. If one
    amplitude mixes that with other noise, the factor is NaN.
    """
    factors = {name: jnp.ones_like(value) for name, value in values.items()}
    for source, own_normals in enumerate(normals):
        for name, normal in own_normals.items():
            if equations.is_geometric(source, name) or not equations.own_dependence(source, name):
                continue
            is_zero = values[name] == 0

            def amplitude(size: jax.Array, source: int = source, name: str = name) -> jax.Array:
                moved = values | {name: jnp.where(values[name] == 0, size, values[name])}
                return equations.amplitudes(moved, time).value[source][name]

            one = jnp.ones(())
            at_zero, slope = jax.jvp(amplitude, (0 * one,), (one,))
            is_demographic = amplitude(one / 4) == 2 * amplitude(one / 16)  # exact, since these are powers of 2
            if name in equations.frequencies:  # genetic drift, whose variance is in proportion to x (1 - x)
                common, rare = (amplitude(x * one) / math.sqrt(x * (1 - x)) for x in (1 / 4, 1 / 16))
                is_demographic |= abs(common - rare) <= _DRIFT_ULPS * jnp.finfo(rare.dtype).eps * abs(rare)
            # The root of a square, as in sqrt(v * N**2), has a slope that only its values can show.
            small, smaller = (amplitude(size * one) / size for size in (_SMALL, _SMALL / 16))
            one_sided = jnp.where(abs(small - smaller) <= _SLOPE_TOLERANCE * abs(small), smaller, jnp.nan)
            slope = jnp.where(jnp.isfinite(slope), slope, jnp.where(is_demographic, 0, one_sided))
            factor = jnp.exp(lognormal_exponent(math.sqrt(length) * slope, normal))
            factors[name] *= jnp.where(is_zero & (at_zero == 0), factor, 1)
    return factors
