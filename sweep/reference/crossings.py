"""The earliest and the latest time within a step at which an event or a `stop` can have happened under noise.

Any condition has happened by the end of the first substep at which it holds. One that is a single smooth comparison is
also followed between substeps, with the engine's draws. The distances to its level are found here by following the
noise's flow, where the engine has formulae, so they are given a margin for the curvature that those leave out.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.typing import ArrayLike
from scipy import special

from sweep.kernels.draws import Rng
from sweep.kernels.elements import value_for_key
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.observers.reducers import TimeTo
from sweep.kernels.runtime.tracing.contract import as_observables, named_arrays, wrap_random_keys

from .noise import Stretch, Substep, stretches
from .rounding import Rounding, float_info
from .run import ReferenceRun

_SIGNS = {"lt": 1, "le": 1, "gt": -1, "ge": -1}
_SMOOTH = {
    *("add", "sub", "mul", "div", "neg", "abs", "exp", "log", "log1p", "sqrt", "square", "integer_pow", "pow"),
    *("sin", "cos", "reduce_sum", "dot_general", "slice", "split", "squeeze", "reshape", "broadcast_in_dim"),
    "convert_element_type",
}
_REACH = 8  # standard deviations of a substep's noise, beyond which a level is not sought
_POINTS = 64  # along a path
_MARGIN = 0.01  # the least, in a distance and in a fraction of a substep
_MAX_MARGIN_FOR_TIMES = 0.25  # in a distance. With more, a crossing is placed only in its substep.
_ROUNDING_ULPS = 64

Condition = Callable[[State, Params, jax.Array], ArrayLike]
Sides = Callable[[jax.Array, jax.Array], jax.Array]  # of the variables and the time. The first is less if it holds.


def condition_of(model: Model, event: TimeTo) -> Condition:
    """Return the model's event, or the test of an output's threshold."""
    if event.below is None and event.above is None:
        return model.events[event.name]

    def passes(state: State, p: Params, t: jax.Array) -> jax.Array:
        outputs = named_arrays(model.outputs(state, p), "outputs") if model.outputs else state
        value = value_for_key(model, as_observables(outputs), event.name)
        return value < event.below if event.above is None else value > event.above

    return passes


def _holds(condition: Condition, p: Params, state: State, steps: jax.Array, fraction: jax.Array) -> jax.Array:
    try:
        return jnp.asarray(condition(wrap_random_keys(state), p, steps + fraction), bool)
    except (TypeError, IndexError):  # it needs an integer
        return jnp.asarray(condition(wrap_random_keys(state), p, steps), bool)


def _sides_of(code: jaxprs.Code) -> Sides | None:
    """Return the two sides of a condition that is one smooth comparison of floats, or None for any other."""
    if not code.jaxpr.eqns:
        return None
    *earlier, last = code.jaxpr.eqns
    is_comparison = last.primitive.name in _SIGNS and list(last.outvars) == list(code.jaxpr.outvars)
    are_floats = all(jnp.issubdtype(x.aval.dtype, jnp.floating) for each in earlier for x in each.outvars)
    if not (is_comparison and are_floats and {each.primitive.name for each in earlier} <= _SMOOTH):
        return None

    def sides(x: jax.Array, fraction: jax.Array) -> jax.Array:
        known = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, x, fraction], strict=True))
        for equation in code.jaxpr.eqns:
            inputs = [each.val if isinstance(each, Literal) else known[each] for each in equation.invars]
            known.update(zip(equation.outvars, jaxprs.bind(equation, inputs), strict=True))
        return jnp.array(inputs, float)[:: _SIGNS[last.primitive.name]]

    return sides


class _Distance(NamedTuple):
    """From one end of a substep to the level, in standard deviations of the substep's noise."""

    length: jax.Array  # or that of the search, if it did not get there
    is_found: jax.Array
    margin: jax.Array  # in its logarithm; NaN if nothing is known


class _Bridge(NamedTuple):
    """What decides a crossing in one substep."""

    near: _Distance
    far: _Distance
    whether: jax.Array  # the uniform draw of each element that may drive the gap, and NaN for the others
    when: jax.Array


def _is_monotone(values: jax.Array) -> jax.Array:
    return (jnp.diff(values) >= 0).all() | (jnp.diff(values) <= 0).all()


@dataclass(frozen=True)
class _Level:
    """The level of one comparison, in one substep."""

    substep: Substep
    sides: Sides

    def gap(self, x: jax.Array, fraction: jax.Array) -> jax.Array:
        return -jnp.diff(self.sides(x, fraction))[0]

    def amplitudes(self, x: jax.Array) -> jax.Array:
        """Return a row for each source."""
        substep = self.substep
        rows = [substep.flat(substep.amplitudes(source, substep.unravel(x))) for source in substep.sources]
        return math.sqrt(substep.length) * jnp.stack(rows)

    def loadings(self, x: jax.Array, fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the gap's standard deviation, and the unit change in the Wiener processes that raises it most."""
        terms = self.amplitudes(x) * jax.grad(self.gap)(x, fraction)
        is_common = np.array([[source.is_common] for source in self.substep.sources])
        loadings = jnp.where(is_common, terms.sum(1, keepdims=True), terms)
        sd = jnp.sqrt((loadings**2 / np.where(is_common, x.size, 1)).sum())
        return sd, loadings / sd

    def distance(self, x: jax.Array, fraction: jax.Array, other_end: tuple[jax.Array, jax.Array]) -> _Distance:
        """Follow the noise from x towards the level, by the midpoint rule."""
        gap = self.gap(x, fraction)
        sd, direction = self.loadings(x, fraction)
        piece = jnp.minimum(2 * abs(gap) / sd, _REACH) / _POINTS

        def move(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            def change(x: jax.Array) -> jax.Array:
                return -jnp.sign(gap) * piece * (self.amplitudes(x) * direction).sum(0)

            return x + change(x + change(x) / 2), x

        points = jax.lax.scan(move, x, length=_POINTS + 1)[1]
        gaps = jax.vmap(self.gap, (0, None))(points, fraction) / gap
        is_found = (gaps <= 0).any()
        last = jnp.where(is_found, jnp.argmax(gaps <= 0), _POINTS)
        length = piece * (last - jnp.where(is_found, gaps[last] / (gaps[last] - gaps[last - 1]), 0))

        def curvature(y: jax.Array, fraction: jax.Array) -> jax.Array:
            own_sd, own_direction = self.loadings(y, fraction)
            here, there = self.amplitudes(x), self.amplitudes(y)
            growth = jnp.where(here == there, 0, abs(jnp.log(there / here))).max()
            return jnp.maximum(growth, abs(jnp.log(own_sd / sd))) + abs(own_direction - direction).max()

        bend = jnp.maximum(curvature(points[last], fraction), curvature(*other_end))
        bend = bend**2 if self.substep.generator_counts()[-1] == 1 else bend  # the formulae are then of second order
        size = abs(self.sides(x, fraction)).sum() + abs(jax.grad(self.gap)(x, fraction) * x).sum()
        margin = _MARGIN + bend + _ROUNDING_ULPS * float_info().eps * size / abs(gap)
        is_clear = _is_monotone(gaps[jnp.minimum(jnp.arange(_POINTS + 1), last)]) & (length > 0)
        return _Distance(length, is_found, jnp.where(is_clear, margin, jnp.nan))

    def bridge(self, stretch: Stretch) -> _Bridge:
        substep = self.substep
        start, end = (substep.vector, stretch.fractions[0]), (substep.flat(stretch.end), stretch.fractions[1])
        near, far = self.distance(*start, end), self.distance(*end, start)
        path = (jnp.linspace(first, last, _POINTS) for first, last in zip(start, end, strict=True))
        near = near._replace(margin=jnp.where(_is_monotone(jax.vmap(self.gap)(*path)), near.margin, jnp.nan))

        moves = (self.amplitudes(start[0]) * self.loadings(*start)[1]).sum(0)
        shares = moves * jax.grad(self.gap)(*start)
        whether, when = (substep.spread(draws, substep.noisy) for draws in stretch.bridge_draws)
        whether = jnp.where(moves < 0, 1 - whether, whether)
        return _Bridge(near, far, jnp.where(shares >= (1 - _MARGIN) * shares.max(), whether, jnp.nan), when)


def _range_of(distance: _Distance) -> tuple[float, float]:
    factor = np.exp(float(distance.margin))
    return float(distance.length) / factor, float(distance.length) * factor if distance.is_found else np.inf


def _passage_fraction(near: float, far: float, normal: float, uniform: float) -> float:
    """Return when a bridge first reaches its level. The odds of that time are inverse Gaussian."""
    mean, shape = near / far, near**2
    square = mean * normal**2
    odds = mean + mean / (2 * shape) * (square - np.sqrt(square * (4 * shape + square)))
    odds = odds if uniform <= mean / (mean + odds) else mean**2 / odds
    return odds / (1 + odds)


def _fractions(bridge: _Bridge | None, holds_at_end: bool) -> tuple[float, float]:
    """Return the earliest and latest fractions of a substep at which it can have the event. Infinity is for none."""
    if bridge is None or not np.isfinite([bridge.near.margin, bridge.far.margin]).all():
        return 0, 1 if holds_at_end else np.inf
    nears, fars = _range_of(bridge.near), _range_of(bridge.far)
    is_driver = np.isfinite(bridge.whether)
    uniforms = np.asarray(bridge.whether[is_driver], float)

    def chance(near: float, far: float) -> float:
        return 1 if holds_at_end else np.exp(-2 * near * far)

    if uniforms.min() >= chance(nears[0], fars[0]):
        return np.inf, np.inf
    if not uniforms.max() < chance(nears[1], fars[1]):
        return 0, np.inf
    if len(uniforms) > 1 or max(nears[1] / nears[0], fars[1] / fars[0]) > np.exp(2 * _MAX_MARGIN_FOR_TIMES):
        return 0, 1
    normal = special.ndtri(float(bridge.when[is_driver][0]))
    corners = itertools.product(nears, fars)
    fractions = [_passage_fraction(near, far, normal, uniforms[0] / chance(near, far)) for near, far in corners]
    return min(fractions) - _MARGIN, min(max(fractions) + _MARGIN, 1)


def _examine(
    model: Model, condition: Condition, p: Params, rng: Rng, stretch: Stretch, steps: jax.Array
) -> tuple[_Bridge | None, jax.Array]:
    """Return a substep's bridge if the condition can be followed, and whether the condition holds at its end."""
    substep = Substep(model, p, stretch.start, jnp.asarray(stretch.time))

    def holds(x: jax.Array, fraction: jax.Array) -> jax.Array:
        return _holds(condition, p, stretch.start | substep.unravel(x), steps, fraction)

    sides = _sides_of(jax.make_jaxpr(holds)(substep.vector, stretch.fractions[0]))
    bridge = _Level(substep, sides).bridge(stretch) if sides and substep.noisy else None
    return bridge, holds(substep.flat(stretch.end), jnp.asarray(stretch.fractions[1]))


def time_range(run: ReferenceRun, role: str, condition: Condition, state: State, t: int) -> tuple[float, float]:
    """Return the earliest and latest times after step t - 1, in `state`, at which a condition can first hold.

    Only times within step t count, and infinity stands for none. `role` names the condition.
    """
    length = run.model.dt / run.model.solver["substeps"]
    examine = partial(_examine, run.model, condition)
    exact = replace(run, rounding=Rounding())  # a trial's errors would make every gap seem to turn
    earliest = np.inf
    for index, stretch in enumerate(stretches(run, state, t)):
        first, last = _fractions(*exact.call(f"{role} in a substep", examine, t - 1, stretch, np.int32(t - 1)))
        earliest = min(earliest, (index + first) * length)
        if last < np.inf:
            return earliest, (index + last) * length
    return earliest, np.inf
