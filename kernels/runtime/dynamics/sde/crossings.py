"""Events between two substeps, drawn from the Brownian bridge.

Each comparison in a condition has a *gap*, the difference between its two sides. Whether and when a gap passed through
zero is drawn, and the event detector is shown a state just past that level. The condition itself then says whether the
event has happened, so it may join comparisons in any way.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.draws import Rng
from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics.within_step import Detections, EventDetector
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.jaxprs import Code
from sweep.kernels.runtime.trees import tree_where

from .equations import Equations

_COMPARISONS = {"lt": 1, "le": 1, "gt": -1, "ge": -1, "eq": 1, "ne": 1}  # the sign that makes a true one's gap negative
_OPAQUE = {"floor", "ceil", "round", "sign", "cond", "while", "scan"}  # through which no level can be followed
_NEWTON_STEPS = 3
_PAST_ULPS = 4  # how far past a level a state is put


class _Comparison(NamedTuple):
    operation: str
    gap: jax.Array
    level: jax.Array  # the size of its right-hand side
    condition: int = 0  # the number of the condition that it is part of


def _needed(code: Code) -> list[jaxprs.Equation]:
    """List the operations that a jaxpr's results depend on."""
    wanted = set(jaxprs.variables(code.jaxpr.outvars))
    needed = []
    for equation in reversed(code.jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted.update(jaxprs.variables(equation.invars))
            needed.append(equation)
    return needed[::-1]


def _hides_a_level(equation: jaxprs.Equation) -> bool:
    """Whether an operation may turn a float into something that jumps, with no comparison that can be followed."""
    name = equation.primitive.name
    if not any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars):
        return False
    return name in _OPAQUE or (
        name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    )


def _evaluate(
    code: Code, arguments: Sequence[jax.Array], are_moving: Sequence[bool], found: list[_Comparison]
) -> list[jax.Array]:
    """Evaluate a jaxpr, and add to `found` each comparison of floats that depends on a moving argument."""
    values = dict(zip([*code.jaxpr.constvars, *code.jaxpr.invars], [*code.consts, *arguments], strict=True))
    moving = {variable for variable, is_moving in zip(code.jaxpr.invars, are_moving, strict=True) if is_moving}

    def read(operands: Sequence[jaxprs.Variable]) -> list[jax.Array]:
        return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

    for equation in _needed(code):
        name = equation.primitive.name
        inputs = read(equation.invars)
        moves = [not isinstance(operand, Literal) and operand in moving for operand in equation.invars]
        if name == "jit":
            results = _evaluate(jaxprs.sub_jaxprs(equation)["jaxpr"], inputs, moves, found)
        else:
            results = jaxprs.bind(equation, inputs)
        if any(moves):
            moving.update(equation.outvars)
            if name in _COMPARISONS and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
                gap = _COMPARISONS[name] * (jnp.asarray(inputs[0]) - inputs[1])
                found.append(_Comparison(name, gap, jnp.broadcast_to(abs(jnp.asarray(inputs[1])), gap.shape)))
            elif _hides_a_level(equation):
                found.append(_Comparison("opaque", jnp.zeros(()), jnp.zeros(())))
        values.update(zip(equation.outvars, results, strict=True))
    return read(code.jaxpr.outvars)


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


class _Crossing(NamedTuple):
    """Whether and when one gap passed through zero in a substep."""

    has_crossed: jax.Array
    has_changed_side: jax.Array  # from the start to the end, so that the crossing is certain
    ratio: jax.Array  # as `_passage_fraction` takes them
    product: jax.Array
    uniform: jax.Array  # unused by the decision to cross
    side: jax.Array  # the gap's sign at the start
    driver: jax.Array  # 1 + the index of the element that moves the gap most, with the sign of the move towards 0


class Search(NamedTuple):
    """The result of a search for events within a substep."""

    detections: Detections
    values: State  # at the end of the substep, or where the run finished
    fault: jax.Array
    may_miss_events: jax.Array  # whether the two sides of an == changed places, or a level is hidden
    met_both_barriers: jax.Array  # whether one element crossed levels on both sides of it


@dataclass(frozen=True)
class Bridge:
    """The path of one run between the two ends of a substep."""

    equations: Equations
    detector: EventDetector
    start: State
    end: State
    time: jax.Array  # the model's, at the middle of the substep
    length: float

    @cached_property
    def _codes(self) -> list[Code]:
        """The code of each of the detector's conditions, as a function of the flowing variables."""

        def condition(number: int, values: State) -> jax.Array:
            return self.detector.conditions(self.equations.like | values)[number]

        count = len(self.detector.initial.memories) + self._has_stop
        return [jax.make_jaxpr(partial(condition, number))(self.start) for number in range(count)]

    @property
    def _has_stop(self) -> bool:
        return self.equations.model.stop is not None

    def _comparisons(self, values: State) -> list[_Comparison]:
        """Evaluate the comparisons of all the conditions, in order."""
        comparisons = []
        leaves = jax.tree.leaves(values)
        for number, code in enumerate(self._codes):
            found: list[_Comparison] = []
            _evaluate(code, leaves, [True] * len(leaves), found)
            comparisons += [comparison._replace(condition=number) for comparison in found]
        return comparisons

    def _gap_function(self, comparison: int, element: jax.Array | int) -> Callable[[State], jax.Array]:
        """Return one element of a comparison's gap, as a function of the flowing variables."""

        def gap(values: State) -> jax.Array:
            gaps = self._comparisons(values)[comparison].gap
            return jnp.where(jnp.arange(gaps.size) == element, gaps.ravel(), 0).sum() if gaps.shape else gaps

        return gap

    def _spread(self, gap: Callable[[State], jax.Array], values: State) -> _Spread:
        """Find the gap's standard deviation. Loadings are scaled before they are squared, to stay in range."""
        gradient = jax.grad(gap)(values)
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

    def _crossing(self, comparison: int, element: jax.Array | int, operation: str, uniforms: State) -> _Crossing:
        """Draw whether one gap passed through zero.

        All gaps that one element drives share its draw, so a lower level is never crossed without a higher one.
        """
        gap = self._gap_function(comparison, element)
        before, after = gap(self.start), gap(self.end)
        side = jnp.where((before < 0) | ((before == 0) & (operation in ("le", "ge"))), -1, 1)
        spread = self._spread(gap, self.start)
        sds = spread.sd, spread.sd
        if not self.equations.is_additive:
            # Distances are taken on the scale on which the noise is constant. That is exact if it is linear in the gap.
            on_level = {name: value - before * spread.direction[name] for name, value in self.start.items()}
            at_level = self._spread(gap, on_level).sd
            at_level = jnp.where(jnp.isfinite(at_level), at_level, spread.sd)
            sds = _logarithmic_mean(spread.sd, at_level), _logarithmic_mean(self._spread(gap, self.end).sd, at_level)
        near, far = abs(before) / sds[0], abs(after) / sds[1]
        product = near * far / self.length
        has_noise = jnp.isfinite(product)
        has_changed_side = side * after < 0
        chance = jnp.where(has_changed_side, 1, jnp.where(has_noise & (after != 0), jnp.exp(-2 * product), 0))
        driver, uniform = self._driver(spread, uniforms)
        driver = -side * driver
        uniform = jnp.where(driver < 0, uniform, 1 - uniform)
        return _Crossing(
            has_crossed=(uniform < chance) & (operation not in ("eq", "ne")),
            has_changed_side=has_changed_side,
            ratio=jnp.where(has_noise, far / near, abs(after / before)),
            product=jnp.where(has_noise, product, jnp.inf),
            uniform=uniform / chance,
            side=side,
            driver=jnp.where(has_noise, driver, 0),
        )

    def _past_level(self, comparison: int, element: jax.Array, side: jax.Array, fraction: jax.Array) -> State:
        """Return the likeliest state at this fraction of the substep in which one gap has just passed through zero."""
        gap = self._gap_function(comparison, element)
        values = {name: value + fraction * (self.end[name] - value) for name, value in self.start.items()}
        travelled = gap(self.end) - gap(self.start)
        level = self._comparisons(self.start)[comparison].level.max()
        info = jnp.finfo(level.dtype)
        for _ in range(_NEWTON_STEPS):
            spread = self._spread(gap, values)
            size = level + _total({name: abs(spread.gradient[name] * value) for name, value in values.items()})
            excess = gap(values) + side * (_PAST_ULPS * info.eps * (size + abs(gap(values))) + info.tiny / info.eps)
            for name, value in values.items():
                along_path = (self.end[name] - self.start[name]) / travelled
                values[name] = value - excess * jnp.where(spread.sd > 0, spread.direction[name], along_path)
        for name in self.equations.maybe_bounded:
            stays_positive = (self.start[name] >= 0) & (self.end[name] >= 0)
            values[name] = jnp.where(stays_positive, jnp.maximum(values[name], 0), values[name])
        return values

    def _detect(
        self,
        search: Search,
        values: State,
        elapsed: jax.Array,
        is_wanted: jax.Array | bool = True,
        condition: jax.Array | None = None,
    ) -> Search:
        """Show the detector one state, unless the run has finished.

        A state that was made for one `condition` counts only for that, since each has already had its whole chance.
        Every event sees the state in which a run stops.
        """
        before = search.detections
        detections, fault = self.detector.detect(before, self.equations.like | values, elapsed)
        if condition is not None:
            stopped = before.stopped | (detections.stopped & (condition == 0))
            pairs = enumerate(zip(detections.memories, before.memories, strict=True), start=self._has_stop)
            memories = tuple(tree_where(stopped | (condition == number), new, old) for number, (new, old) in pairs)
            detections = Detections(memories, stopped)
        seen = search._replace(
            detections=detections, values=values, fault=jnp.maximum(search.fault, taint_or_zero(fault))
        )
        return tree_where(is_wanted & ~self.detector.is_finished(search.detections), seen, search)

    def search(self, search: Search, elapsed: jax.Array, rng: Rng) -> Search:
        """Show the detector each crossing in order of time, and then the end. The substep starts at `elapsed`."""
        at_start, at_end = self._comparisons(self.start), self._comparisons(self.end)
        uniforms = {name: rng.uniform(self.start[name].shape) for name in self.equations.noisy}
        is_live = self.equations.system.is_live & ~self.detector.is_finished(search.detections)
        crossings = []
        for number, (before, after) in enumerate(zip(at_start, at_end, strict=True)):
            if before.operation in ("eq", "ne", "opaque"):
                is_unseen = (jnp.sign(before.gap) * jnp.sign(after.gap) < 0).any() | (before.operation == "opaque")
                search = search._replace(may_miss_events=search.may_miss_events | (is_live & is_unseen))

            def crossing(element: jax.Array | int, number: int = number, kind: str = before.operation) -> _Crossing:
                return self._crossing(number, element, kind, uniforms)

            crossings.append(jax.vmap(crossing)(jnp.arange(before.gap.size)) if before.gap.shape else crossing(0))
        if crossings:
            has_any = is_live & jnp.stack([each.has_crossed.any() for each in crossings]).any()
            search = jax.lax.cond(has_any, lambda: self._visit(search, crossings, elapsed, rng._fork()), lambda: search)
        return self._detect(search, self.end, elapsed + self.length)

    def _visit(self, search: Search, crossings: list[_Crossing], elapsed: jax.Array, rng: Rng) -> Search:
        """Draw the time of each crossing, and show the detector each in turn."""
        sizes = [math.prod(each.has_crossed.shape) for each in crossings]
        conditions = np.repeat([each.condition for each in self._comparisons(self.start)], sizes).astype(np.int32)
        joined = jax.tree.map(lambda *parts: jnp.concatenate([jnp.ravel(part) for part in parts]), *crossings)
        normals = rng.normal(sum(self.start[name].size for name in self.equations.noisy))
        normal = normals[jnp.maximum(abs(joined.driver) - 1, 0)] if normals.size > 1 else normals.sum()
        fractions = _passage_fraction(joined.ratio, joined.product, normal, joined.uniform)
        drivers = jnp.where(joined.has_crossed, joined.driver, 0)
        are_opposed = ((drivers[:, None] == -drivers) & (drivers != 0) & ~joined.has_changed_side).any()
        search = search._replace(met_both_barriers=search.met_both_barriers | are_opposed)

        def visit_earliest(loop: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
            search, remaining = loop
            index, fraction = jnp.argmin(remaining), remaining.min()
            is_chosen = jnp.arange(remaining.size) == index
            side = jnp.where(is_chosen, joined.side, 0).sum()
            condition = jnp.where(is_chosen, conditions, 0).sum()
            values = self.end
            for number, first in enumerate(np.cumsum([0, *sizes[:-1]]).tolist()):
                values = tree_where(index >= first, self._past_level(number, index - first, side, fraction), values)
            is_valid = jnp.isfinite(_total(jax.tree.map(lambda value: 0 * value, values)))
            search = self._detect(search, values, elapsed + fraction * self.length, is_valid, condition)
            return search, jnp.where(is_chosen, jnp.inf, remaining)

        remaining = jnp.where(joined.has_crossed & self.equations.system.is_live, fractions, jnp.inf)
        return jax.lax.while_loop(lambda loop: loop[1].min() < jnp.inf, visit_earliest, (search, remaining))[0]
