"""Events between two substeps, drawn from the Brownian bridge.

Whether and when the gap of each comparison (see `conditions`) passed through zero is drawn, from the distance between
its level and each end of the substep. Distances are taken in the direction of the noise, on the scale on which that is
constant. The event detector is then shown a state just past the level. The condition itself says whether the event has
happened, so it may join comparisons in any way.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels.draws import inversion
from sweep.kernels.draws.shapes import no_barrier
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.within_step import Detections, EventDetector
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.lanes import fraction_of_runs
from sweep.kernels.runtime.tracing.linearity import Degree
from sweep.kernels.runtime.trees import is_finite, tree_max, tree_where

from . import noise
from .conditions import Conditions, Gap, Point
from .equations import Equations
from .event_warnings import EventWarnings, has_level_by_a_bound
from .level_search import Curve, LevelSearch
from .streams import BridgeDraws

_UNFOLLOWED = ("eq", "ne", "opaque")  # the comparisons whose crossings are not drawn
_NEWTON_STEPS = 3
_PAST_ULPS = 4  # how far past a linear level a state is put
_INSIDE = 2.0**-10  # of the way from a level back to a run, where noise that jumps at the level is measured
_MIN_JUMP = 0.125  # of the noise. A square root, which is continuous, changes by a quarter of this in `_INSIDE`.
_REACH = 8.0  # standard deviations of a substep's noise, beyond which a level is not sought
_TIME_SAMPLES = 4  # in each substep, at which a moving level is compared with a straight line
_NEAR = 2.0  # standard deviations of a substep's noise, within which a brief change in a condition matters
_SAME_MOMENT = 2.0**-10  # of a substep
_MAX_SPEEDUP = 1.5  # by which noise is allowed to grow on the way to a level, in the test of whether that is near


def _total(terms: State) -> jax.Array:
    return sum((term.sum() for term in terms.values()), jnp.zeros(()))


def _logarithmic_mean(first: jax.Array, second: jax.Array) -> jax.Array:
    """Return (first - second) / log(first / second), or the ordinary mean where the two are too close for that."""
    are_close = abs(first - second) <= 0.01 * first
    return jnp.where(are_close, (first + second) / 2, (first - second) / jnp.log(first / second))


def _passage_fraction(ratio: jax.Array, product: jax.Array, normal: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw the fraction of a substep at which a Brownian bridge first reaches a level, given that it does.

    `ratio` is the end's distance from the level over the start's, and `product` is the product of those distances in
    standard deviations. The time before over the time after is inverse Gaussian (Michael, Schucany & Haas 1976).
    """
    half = normal**2 / (2 * product)
    root = 1 + half + jnp.sqrt(half * (half + 2))
    fraction = 1 / (1 + jnp.where(uniform * (1 + root) <= root, ratio * root, ratio / root))
    return jnp.where(jnp.isfinite(fraction), fraction, 0)


class _Spread(NamedTuple):
    """How the noise moves one gap."""

    sd: jax.Array  # over a unit of time
    direction: State  # the likeliest change of the variables that adds 1 to the gap; NaN if there is no noise
    gradient: State


class _Distances(NamedTuple):
    """How the two ends of a substep lie to one level."""

    near: jax.Array  # of the start, in standard deviations over a unit of time; not finite if the noise cannot reach it
    far: jax.Array  # of the end
    is_certain: jax.Array  # whether the level lies between them
    ratio: jax.Array  # the time after the crossing over the time before, if either distance is not finite
    latest: ArrayLike = 1.0  # the fraction of the mean path that does not go beyond a band or a pole


class _Crossing(NamedTuple):
    """Whether and when one gap passed through zero in a substep."""

    has_crossed: jax.Array
    is_certain: jax.Array
    ratio: jax.Array  # as `_passage_fraction` takes them
    product: jax.Array
    latest: jax.Array  # as in `_Distances`
    uniform: jax.Array  # unused by the decision to cross
    side: jax.Array  # at the start, as `Gap.side_of` gives it
    driver: jax.Array  # 1 + the index of the element that moves the gap most, with the sign of the move towards 0
    sd: jax.Array  # as in `_Spread`. If it is 0, so is `driver`.
    near: jax.Array  # as in `_Distances`
    far: jax.Array  # likewise, but negative if the end is past the level


def _joined(crossings: list[_Crossing]) -> _Crossing:
    """Join the elements of several comparisons along one axis."""
    return jax.tree.map(lambda *parts: jnp.concatenate([jnp.ravel(x) for x in parts]), *crossings)


def _in_order(crossings: _Crossing, fractions: jax.Array) -> jax.Array:
    """Delay each crossing until after those of any levels that the same element must pass on the way."""
    if fractions.size == 1:
        return fractions
    near, far, driver = crossings.near, crossings.far, jnp.where(crossings.has_crossed, crossings.driver, 0)
    is_behind = (driver[:, None] == driver) & (driver != 0) & (near[:, None] > near) & ~(far[:, None] <= far)
    latest = jnp.maximum(fractions, jnp.where(is_behind, fractions, 0).max(1))
    return latest + is_behind.sum(1) * jnp.finfo(fractions.dtype).eps


class Search(NamedTuple):
    """The result of a search for events within a substep."""

    detections: Detections
    values: State  # at the end of the substep, or where the run finished
    fault: jax.Array
    warnings: EventWarnings


@dataclass(frozen=True)
class Bridge:
    """The path of one run between the two ends of a substep."""

    equations: Equations
    detector: EventDetector
    start: Point
    end: Point
    time: jax.Array  # the model's, at the middle of the substep
    length: float

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.equations, self.detector, self.start)

    @cached_property
    def _bounds(self) -> list[tuple[str, int, jax.Array]]:
        """Each bound of a noisy variable, with the elements that it holds. It must first be read outside a loop."""
        bounds = []
        for name in self.equations.noisy:
            ends = self.start.values[name], self.end.values[name]
            for bound in noise.possible_bounds(self.equations, name):
                is_inside = jnp.maximum(*ends) <= 1 if bound else jnp.minimum(*ends) >= 0
                vanishes = noise.all_noise_vanishes_at(self.equations, name, self.start.values, self.time, bound)
                bounds.append((name, bound, is_inside & vanishes))
        return bounds

    def _within_bounds(self, values: State, origin: State | None = None) -> State:
        """Stop each element at any bound that the noise cannot take it past, or just short of it if from `origin`."""
        values = dict(values)
        for name, bound, holds in self._bounds:
            eps = jnp.finfo(values[name].dtype).eps
            if bound:
                stopped = jnp.minimum(values[name], jnp.maximum(origin[name], 1 - eps) if origin else 1)
            else:
                stopped = jnp.maximum(values[name], eps * origin[name] if origin else 0)
            values[name] = jnp.where(holds, stopped, values[name])
        return values

    def _mean_path(self, fraction: jax.Array) -> Point:
        """Return the point at this fraction of the way, taken on the log scale for variables with geometric noise."""
        point = jax.tree.map(lambda start, end: start + fraction * (end - start), self.start, self.end)
        for name in self.equations.geometric:
            growth = jnp.log(self.end.values[name] / self.start.values[name])
            grown = self.start.values[name] * jnp.exp(fraction * growth)
            point.values[name] = jnp.where(jnp.isfinite(growth), grown, point.values[name])
        return point

    def _ray(self, origin: Point, spread: _Spread, reach: jax.Array) -> Curve:
        """Return the curve along which the noise most readily raises a gap, for `reach` standard deviations."""
        changes = {name: reach * (spread.sd * part) for name, part in spread.direction.items()}

        def curve(position: jax.Array) -> Point:
            values = {name: value + position * changes[name] for name, value in origin.values.items()}
            values = self._within_bounds(values, origin.values)
            for name in self.equations.geometric:
                value = origin.values[name]
                values[name] = value * jnp.exp(position * jnp.where(value == 0, 0, changes[name] / value))
            return origin._replace(values=values)

        return curve

    def _spread(self, gradient: State, values: State) -> _Spread:
        """Find a gap's standard deviation. Loadings are scaled before they are squared, to stay in range."""
        amplitudes = self.equations.amplitudes(values, self.time).value
        loadings = []  # on each Wiener process; a common source has one, with no name
        for source, each in zip(self.equations.sources, amplitudes, strict=True):
            terms = {name: gradient[name] * amplitude for name, amplitude in each.items()}
            loadings.append({"": _total(terms)} if source.is_common else terms)
        leaves = jax.tree.leaves(loadings)
        scale = sum((abs(leaf).sum() for leaf in leaves), jnp.zeros(()))
        sd = scale
        if sum(leaf.size for leaf in leaves) > 1:
            sd = scale * jnp.sqrt(sum(((leaf / jnp.where(scale > 0, scale, 1)) ** 2).sum() for leaf in leaves))
        direction = jax.tree.map(jnp.zeros_like, values)
        for each, loading in zip(amplitudes, loadings, strict=True):
            for name, amplitude in each.items():
                direction[name] += amplitude / sd * (loading[name if name in loading else ""] / sd)
        return _Spread(sd, direction, gradient)

    def _driver(self, spread: _Spread, uniforms: State) -> tuple[jax.Array, jax.Array]:
        """Return the element that moves a gap most, as in `_Crossing.driver` for a rising gap, and its uniform draw."""
        best, driver, uniform = -jnp.ones(()), jnp.int32(0), jnp.zeros(())
        first = 1
        for name, draws in uniforms.items():
            shares = spread.gradient[name] * spread.direction[name]
            signed = jnp.where(spread.direction[name] < 0, -1, 1) * (
                first + np.arange(draws.size, dtype=np.int32).reshape(draws.shape)
            )
            first += draws.size
            if draws.shape:
                is_greatest = jnp.arange(draws.size).reshape(draws.shape) == jnp.argmax(shares)
                shares, signed, draws = (jnp.where(is_greatest, x, 0).sum() for x in (shares, signed, draws))
            is_better = ~(shares <= best)
            best, driver, uniform = tree_where(is_better, (shares, signed, draws), (best, driver, uniform))
        return driver.astype(jnp.int32), uniform

    def _linear_distances(self, gap: Gap, spread: _Spread, uniform: jax.Array) -> _Distances:
        """Measure the distances to the level of a linear gap. They are exact if the noise is linear in the gap."""
        before, after = gap(self.start), gap(self.end)
        is_certain = gap.side_of(before) != gap.side_of(after)
        ratio = abs(after / before)
        if self.equations.is_additive:
            return _Distances(abs(before) / spread.sd, abs(after) / spread.sd, is_certain, ratio)
        on_level = {name: value - before * spread.direction[name] for name, value in self.start.values.items()}
        at_level = self._spread(spread.gradient, self._within_bounds(on_level)).sd
        at_level = jnp.where(jnp.isfinite(at_level), at_level, spread.sd)
        if self.equations.has_cutoffs:  # if the noise jumps at the level, that on the run's own side takes it there
            inside = {name: value + _INSIDE * (self.start.values[name] - value) for name, value in on_level.items()}
            just_inside = self._spread(spread.gradient, self._within_bounds(inside)).sd
            at_level = jnp.where(abs(just_inside - at_level) > _MIN_JUMP * spread.sd, just_inside, at_level)
        at_end = self._spread(spread.gradient, self.end.values).sd
        # Feller's diffusion has died out by the time t with the chance exp(-2 (x / sd)^2 / t).
        is_absorbed = (after == 0) & (at_end == 0)
        ratio = jnp.where(is_absorbed, -jnp.log(uniform) * self.length / 2 * (spread.sd / before) ** 2, ratio)
        near = abs(before) / _logarithmic_mean(spread.sd, at_level)
        return _Distances(near, abs(after) / _logarithmic_mean(at_end, at_level), is_certain, ratio)

    def _distance_along(self, ray: LevelSearch, spread: _Spread, reach: jax.Array, is_wanted: jax.Array) -> jax.Array:
        """Find how far a ray goes to its level, or infinity if it does not get there."""
        passage = ray.find(is_wanted & (spread.sd > 0))
        position = (passage.before + passage.after) / 2
        distance = position * reach
        if self.equations.has_inexact_noise:  # the ray keeps its first speed, and the noise does not
            last = (1 - _INSIDE) * passage.before if self.equations.has_cutoffs else position
            origin, on_level = ray.curve(jnp.zeros(())).values, ray.curve(last).values
            gradient = dict(spread.gradient)
            for name in self.equations.geometric:
                gradient[name] *= jnp.where(origin[name] == 0, 1, origin[name] / on_level[name])
            distance /= _logarithmic_mean(jnp.ones(()), self._spread(gradient, on_level).sd / spread.sd)
        return jnp.where(passage.is_found, distance, jnp.inf)

    def _searched_distances(self, gap: Gap, spread: _Spread, uniform: jax.Array, is_live: jax.Array) -> _Distances:
        """Search for the distances to the level of any gap, if they may be short enough for this uniform draw."""
        path = LevelSearch(gap, self._mean_path)
        before, slope = path.at_start
        sides = gap.side_of(before), gap.side_of(gap(self.end))
        has_changed_side = sides[0] != sides[1]
        may_pass_through = (sides[0] * slope <= 0) & path.is_beyond(jnp.ones(()))  # as through a narrow band
        passage = path.find(is_live & (has_changed_side | may_pass_through), may_turn=~has_changed_side)
        is_certain = has_changed_side | passage.is_found
        ratio = 1 / passage.after - 1
        if not gap.reads_state:
            return _Distances(jnp.full((), jnp.inf), jnp.full((), jnp.inf), is_certain, ratio)

        spreads = spread, self._spread(gap.gradient(self.end), self.end.values)
        travel = abs(slope) / spread.sd  # which is far if the drift outweighs the noise
        reach = _REACH * math.sqrt(self.length) + 2 * jnp.where(jnp.isfinite(travel), travel, 0)
        rays = [
            LevelSearch(gap, self._ray(origin, each, -side * reach))
            for origin, each, side in zip((self.start, self.end), spreads, sides, strict=True)
        ]
        # The product of the two distances must be below the square of this, so one of them must be below it.
        needed = jnp.sqrt(-jnp.log(uniform) * self.length / 2) * (
            _MAX_SPEEDUP if self.equations.has_inexact_noise else 1
        )
        are_near = [ray.is_beyond(needed / reach) & (each.sd > 0) for ray, each in zip(rays, spreads, strict=True)]
        is_wanted = is_live & reduce(jnp.logical_or, are_near, is_certain)
        near, far = (self._distance_along(ray, each, reach, is_wanted) for ray, each in zip(rays, spreads, strict=True))
        # Beyond a band or a pole, the end's own ray does not lead back to the level that was passed.
        has_passed_through = is_certain & ~has_changed_side
        far = jnp.where(has_passed_through & (travel > near), travel - near, far)
        return _Distances(near, far, is_certain, ratio, jnp.where(has_passed_through, passage.after, 1))

    def _crossing(self, gap: Gap, uniforms: State, is_live: jax.Array) -> _Crossing:
        """Draw whether one gap passed through zero.

        All gaps that one element drives share its draw, so a lower level is never crossed without a higher one.
        """
        side = gap.side_of(gap(self.start))
        spread = self._spread(gap.gradient(self.start), self.start.values)
        if not gap.is_linear:  # x**2 has no gradient at 0, where a run may well start
            spread = tree_where(spread.sd > 0, spread, self._spread(gap.gradient(self.end), self.start.values))
        driver, uniform = self._driver(spread, uniforms)
        driver = -side * driver
        uniform = jnp.where(driver < 0, uniform, 1 - uniform)
        if gap.is_linear:
            near, far, is_certain, ratio, latest = self._linear_distances(gap, spread, uniform)
        else:
            near, far, is_certain, ratio, latest = self._searched_distances(gap, spread, uniform, is_live)
        product = near * far / self.length
        has_noise = jnp.isfinite(product)
        chance = jnp.where(is_certain, 1, jnp.where(has_noise & (far != 0), jnp.exp(-2 * product), 0))
        return _Crossing(
            has_crossed=is_certain | (uniform < chance),
            is_certain=is_certain,
            ratio=jnp.where(has_noise, far / near, ratio),
            product=jnp.where(has_noise, product, jnp.inf),
            latest=jnp.asarray(latest, float),
            uniform=uniform / chance,
            side=side,
            driver=jnp.where(spread.sd > 0, driver, 0),
            sd=spread.sd,
            near=near,
            far=jnp.where(is_certain, -far, far),
        )

    def _past_linear_level(self, gap: Gap, side: jax.Array, fraction: jax.Array) -> State:
        """Return the likeliest state at this fraction of the substep in which a linear gap has just passed zero."""
        start, end = self.start.values, self.end.values
        values = {name: value + fraction * (end[name] - value) for name, value in start.items()}
        travelled = gap(self.end) - gap(self.start)
        gradient = gap.gradient(self.start)
        level = self._conditions.comparisons(self.start)[gap.comparison].level.max()
        info = jnp.finfo(level.dtype)
        for _ in range(_NEWTON_STEPS):
            spread = self._spread(gradient, values)
            size = level + _total({name: abs(gradient[name] * value) for name, value in values.items()})
            left = gap(self.start._replace(values=values))
            excess = left + side * (_PAST_ULPS * info.eps * (size + abs(left)) + info.tiny / info.eps)
            for name, value in values.items():
                along_path = (end[name] - start[name]) / travelled
                values[name] = value - excess * jnp.where(spread.sd > 0, spread.direction[name], along_path)
        for name in set(values) - set(self.equations.noisy):  # which the drift may have brought to rest at zero
            values[name] = jnp.where(
                jnp.minimum(start[name], end[name]) >= 0, jnp.maximum(values[name], 0), values[name]
            )
        return self._within_bounds(values)

    def _past_searched_level(self, gap: Gap, side: jax.Array, origin: Point, is_by_noise: jax.Array) -> State:
        """Return the likeliest state near a point of the mean path in which any gap has just passed zero."""
        if not gap.reads_state:
            return origin.values
        own_side = gap.side_of(gap(origin))
        spread = self._spread(gap.gradient(origin), origin.values)
        ray = self._ray(origin, spread, -own_side * _REACH * math.sqrt(self.length))
        passage = LevelSearch(gap, ray).find(is_by_noise & (spread.sd > 0))
        position = jnp.where(own_side == side, passage.after, passage.before)
        return tree_where(passage.is_found, ray(position).values, origin.values)

    def _detect(
        self,
        search: Search,
        point: Point,
        is_wanted: jax.Array | bool = True,
        condition: jax.Array | None = None,
    ) -> Search:
        """Show the detector one state, unless the run has finished.

        A state that was made for one `condition` counts only for that, since each has already had its whole chance.
        Every event sees the state in which a run stops.
        """
        before = search.detections
        detections, fault = self.detector.detect(before, self.equations.like | point.values, point.elapsed)
        if condition is not None:
            stopped = before.stopped | (detections.stopped & (condition == 0))
            pairs = enumerate(zip(detections.memories, before.memories, strict=True), start=self._conditions.has_stop)
            memories = tuple(tree_where(stopped | (condition == number), new, old) for number, (new, old) in pairs)
            detections = Detections(memories, stopped)
        seen = search._replace(
            detections=detections, values=point.values, fault=jnp.maximum(search.fault, taint_or_zero(fault))
        )
        return tree_where(is_wanted & ~self.detector.is_finished(search.detections), seen, search)

    def search(self, search: Search, draws: BridgeDraws) -> Search:
        """Show the detector each crossing in order of time, and then the end."""
        _ = self._bounds
        at_start, at_end = self._conditions.comparisons(self.start), self._conditions.comparisons(self.end)
        is_live = self.equations.system.is_live & ~self.detector.is_finished(search.detections)
        are_pending = self.detector.are_pending(search.detections)
        crossings = {}  # by the number of the comparison
        for number, (before, after) in enumerate(zip(at_start, at_end, strict=True)):
            if before.operation in _UNFOLLOWED:
                is_unseen = (jnp.sign(before.gap) * jnp.sign(after.gap) < 0).any() | (before.operation == "opaque")
                search = search._replace(warnings=search.warnings.plus(is_live, hidden_level=is_unseen))
            else:
                found = self._crossings_of(number, draws.whether, is_live)
                crossings[number] = found._replace(has_crossed=found.has_crossed & are_pending[before.condition])
        warnings = search.warnings.plus(
            is_live,
            level_by_a_bound=has_level_by_a_bound(self._conditions, self._bounds, self.start, self.time, self.length),
            brief_change=self._has_brief_change(crossings, draws),
        )
        search = search._replace(warnings=warnings)

        def visit() -> Search:
            # A linear gap is quicker to measure again than to keep, and then most substeps need only `has_crossed`.
            measured = dict(crossings)
            for number, found in crossings.items():
                if Gap(self._conditions, number, 0, at_start[number].operation).is_linear:
                    again = self._crossings_of(number, draws.whether, is_live)
                    measured[number] = again._replace(has_crossed=found.has_crossed)
            return self._visit(search, measured, is_live, draws.when)

        if crossings:  # a visit leaves a run with no crossing exactly as it is
            has_any = is_live & tree_max([each.has_crossed for each in crossings.values()])
            search = jax.lax.cond(fraction_of_runs(has_any) > 0, visit, lambda: search)
        return self._detect(search, self.end)

    def _has_brief_change(self, crossings: dict[int, _Crossing], draws: BridgeDraws) -> jax.Array:
        """Whether a window of time lay within the substep near a level, or a moving level came near and went again."""
        conditions = self._conditions
        timed = [number for number in crossings if conditions.are_timed[number]]
        if not timed:
            return jnp.bool_(False)
        at_start, at_end = conditions.comparisons(self.start), conditions.comparisons(self.end)
        clocks = [number for number in timed if conditions.degrees[number] == Degree.constant]
        found = []
        for condition in {at_start[number].condition for number in clocks}:
            own = [number for number in crossings if at_start[number].condition == condition]
            switches = _joined([crossings[number] for number in own if number in clocks])
            times = 1 / (1 + switches.ratio)
            first, last = (
                times.min(where=switches.is_certain, initial=1),
                times.max(where=switches.is_certain, initial=0),
            )
            is_window = (last - first > _SAME_MOMENT) | (switches.latest < 1).any()
            levels = _joined([crossings[number] for number in own])
            is_near = jnp.fmin(levels.near, levels.far) < _NEAR * math.sqrt(self.length)
            found.append(is_window & (is_near & (levels.sd > 0)).any())

        # Each run looks at other times, so between them they see a pulse however brief it is.
        offset = sum(each.ravel()[0] for each in draws.when.values()) % 1
        fractions = (jnp.arange(_TIME_SAMPLES) + offset) / _TIME_SAMPLES
        between = jax.vmap(lambda f: [each.gap for each in conditions.comparisons(self._mean_path(f))])(fractions)
        has_switched = tree_max([jnp.bool_(False), *(crossings[number].is_certain for number in clocks)])
        for number in timed:
            before, after = at_start[number].gap.ravel(), at_end[number].gap.ravel()
            crossing, gaps = _joined([crossings[number]]), between[number].reshape(_TIME_SAMPLES, -1)
            chord = before + fractions[:, None] * (after - before)
            sd = math.sqrt(self.length) * crossing.sd
            is_near = (crossing.side * gaps < _NEAR * sd) & (crossing.side * (chord - gaps) > sd / 2)
            found.append((is_near & ~crossing.is_certain).any() & ~has_switched)
        return reduce(jnp.logical_or, found)

    def _crossings_of(self, number: int, uniforms: State, is_live: jax.Array) -> _Crossing:
        """Draw whether each element of the comparison with this number changed."""
        comparison = self._conditions.comparisons(self.start)[number]

        def crossing(element: jax.Array | int) -> _Crossing:
            return self._crossing(Gap(self._conditions, number, element, comparison.operation), uniforms, is_live)

        return jax.vmap(crossing)(jnp.arange(comparison.gap.size)) if comparison.gap.shape else crossing(0)

    def _visit(self, search: Search, crossings: dict[int, _Crossing], is_live: jax.Array, uniforms: State) -> Search:
        """Draw the time of each crossing, and show the detector each in turn."""
        comparisons = self._conditions.comparisons(self.start)
        sizes = [each.has_crossed.size for each in crossings.values()]
        conditions = np.repeat([comparisons[number].condition for number in crossings], sizes).astype(np.int32)
        joined = _joined(list(crossings.values()))
        draws = jnp.concatenate([each.ravel() for each in uniforms.values()] or [jnp.full(1, 0.5)])
        draw = draws[jnp.maximum(abs(joined.driver) - 1, 0)] if draws.size > 1 else draws[0]
        normal = inversion.normal(draw, no_barrier)
        fractions = _in_order(joined, _passage_fraction(joined.ratio, joined.product, normal, joined.uniform))
        drivers = jnp.where(joined.has_crossed & jnp.isfinite(joined.product), joined.driver, 0)
        are_opposed = ((drivers[:, None] == -drivers) & (drivers != 0) & ~joined.is_certain).any()
        search = search._replace(warnings=search.warnings.plus(is_live, both_barriers=are_opposed))

        def visit_earliest(loop: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
            search, remaining = loop
            index, fraction = jnp.argmin(remaining), remaining.min()
            is_chosen = jnp.arange(remaining.size) == index
            side = jnp.where(is_chosen, joined.side, 0).sum()
            condition = jnp.where(is_chosen, conditions, 0).sum()
            is_by_noise = (is_chosen & (drivers != 0)).any() & (fraction < jnp.inf)
            point = self._mean_path(fraction)
            latest = jnp.where(is_chosen, joined.latest, 0).sum()
            origin = point._replace(values=self._mean_path(jnp.minimum(fraction, latest)).values)
            values = self.end.values
            for number, first, size in zip(crossings, np.cumsum([0, *sizes[:-1]]).tolist(), sizes, strict=True):
                gap = Gap(self._conditions, number, index - first, comparisons[number].operation)
                is_this = (index >= first) & (index < first + size)
                if gap.is_linear:
                    past_level = self._past_linear_level(gap, side, fraction)
                else:
                    past_level = self._past_searched_level(gap, side, origin, is_this & is_by_noise)
                values = tree_where(is_this, past_level, values)
            point = point._replace(values=values)
            return self._detect(search, point, is_finite(values), condition), jnp.where(is_chosen, jnp.inf, remaining)

        remaining = jnp.where(joined.has_crossed & is_live, fractions, jnp.inf)
        return jax.lax.while_loop(lambda loop: loop[1].min() < jnp.inf, visit_earliest, (search, remaining))[0]
