"""The simple reducers: final values, moments, sums, extremes, times of events, outcomes and measures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.runtime.trees import Tree

from .interface import Moment, Reducer, StoppedStateUse

KahanSum = tuple[jax.Array, jax.Array]  # the sum, and its rounding error

# A sum of squares changes its unit only when that is below this fraction of a term, since each change rounds.
_RESCALING_THRESHOLD = 2**-10


@dataclass(frozen=True)
class Final(Reducer):
    """The values of some outputs at the end of the run."""

    names: tuple[str, ...]
    ends_at_stop = True
    label = "final"

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return {name: now.output(name) for name in self.names}


@dataclass(frozen=True)
class Measure(Reducer):
    """One of the model's `measures`, evaluated at the end of the run."""

    name: str
    ends_at_stop = True

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return {"value": now.collector(now.system.measure(self.name, now.state))}


@dataclass(frozen=True)
class Outcome(Reducer):
    """The index of the first of an outcome's labels that is true at the end, or one past the last if none is."""

    name: str
    ends_at_stop = True

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        tests = now.system.model.outcomes[self.name].items()
        truths = [now.holds(f"outcome {self.name}.{label}", test) for label, test in tests]
        return {"label": jnp.argmax(jnp.stack([*truths, True])).astype(jnp.int8)}


@dataclass(frozen=True)
class Extreme(Reducer):
    """The minimum or maximum of each output from time `since` on."""

    names: tuple[str, ...]
    since: int
    is_greatest: bool
    until: int | None = None
    ends_at_stop = True

    @property
    def label(self) -> str:
        return "max" if self.is_greatest else "min"

    def start(self, now: Moment) -> Tree:
        return {name: now.output(name) for name in self.names}

    def update(self, memory: Tree, now: Moment) -> Tree:
        pick = jnp.maximum if self.is_greatest else jnp.minimum
        return jax.tree.map(
            lambda old, new: jnp.where(now.t > self.since, pick(old, new), new), memory, self.start(now)
        )

    def update_between_steps(self, memory: Tree, now: Moment) -> Tree:
        """Include a value between steps. Any from before `since` is discarded at the next step."""
        return jax.tree.map(jnp.maximum if self.is_greatest else jnp.minimum, memory, self.start(now))

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return dict(memory)

    @property
    def uses_stopped_state(self) -> bool:
        """True if `since` is after 0, because a run that stops before then shows only the held state."""
        return self.since > 0

    def stopped_state_use(self, memory: Tree, now: Moment) -> StoppedStateUse:
        return StoppedStateUse(self.label, self.since, jax.tree.map(abs, memory))


@dataclass(frozen=True)
class Magnitude(Reducer):
    """The greatest finite absolute value of each output over the whole run, which serves as its scale."""

    names: tuple[str, ...]
    since = 0
    ends_at_stop = True

    def start(self, now: Moment) -> Tree:
        sizes = {name: abs(now.output(name)) for name in self.names}
        return {name: jnp.where(size < jnp.inf, size, 0) for name, size in sizes.items()}

    def update(self, memory: Tree, now: Moment) -> Tree:
        return jax.tree.map(jnp.maximum, memory, self.start(now))

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return dict(memory)


def accumulate(total: KahanSum, value: ArrayLike) -> KahanSum:
    """Add a value to a compensated sum (Kahan 1965), since a plain float32 sum stops growing over a long run."""
    so_far, error = total
    corrected = value - error
    grown = so_far + corrected
    return grown, (grown - so_far) - corrected


class _SumOfSquares(NamedTuple):
    """A sum of squares, rescaled as its terms grow. In float32 the square of 1e20 or 1e-20 is out of range."""

    unit: jax.Array  # 0 until a non-zero term is added
    total: KahanSum

    def plus(self, term: jax.Array, weight: jax.Array) -> "_SumOfSquares":
        """The sum with `weight * term**2` added."""
        size = jax.lax.stop_gradient(abs(term))
        is_outgrown = size * _RESCALING_THRESHOLD > self.unit
        unit = jnp.where(is_outgrown, size, self.unit)
        divisor = jnp.where(unit > 0, unit, 1)
        shrinking = jnp.where(is_outgrown, self.unit / divisor, 1) ** 2
        so_far, error = self.total
        return _SumOfSquares(unit, accumulate((so_far * shrinking, error * shrinking), (term / divisor) ** 2 * weight))

    def root_mean(self, count: ArrayLike) -> jax.Array:
        """The square root of the sum divided by `count`."""
        return self.unit * jnp.sqrt(self.total[0] / count)


@dataclass(frozen=True)
class RunningMoments(Reducer):
    """The mean, or the sample standard deviation, from time `since` on, by Welford's (1962) update."""

    names: tuple[str, ...]
    since: int
    spread: bool
    until: int | None = None

    @property
    def label(self) -> str:
        return "sd" if self.spread else "mean"

    def start(self, now: Moment) -> Tree:
        """For each output, its running mean as a compensated sum, and its sum of squared deviations."""
        zeros = {name: jnp.zeros_like(now.output(name)) for name in self.names}
        return {name: ((now.output(name), zero), _SumOfSquares(zero, (zero, zero))) for name, zero in zeros.items()}

    def update(self, memory: Tree, now: Moment) -> Tree:
        weight = 1 / jnp.maximum(now.t - self.since + 1, 1).astype(float)
        updated = {}
        for name, (mean, squares) in memory.items():
            rounded_mean, error = mean
            # the correction matters if the spread is as small as the rounding
            deviation = (now.output(name) - rounded_mean) + error
            if self.spread:
                squares = squares.plus(deviation, 1 - weight)
            updated[name] = accumulate(mean, deviation * weight), squares
        return jax.tree.map(lambda new, fresh: jnp.where(now.t > self.since, new, fresh), updated, self.start(now))

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return {
            name: squares.root_mean(now.t - self.since) if self.spread else mean[0]
            for name, (mean, squares) in memory.items()
        }

    @property
    def uses_stopped_state(self) -> bool:
        return True

    def stopped_state_use(self, memory: Tree, now: Moment) -> StoppedStateUse:
        results = self.results(memory, now)
        scales = {name: jnp.fmax(abs(mean[0]), results[name]) for name, (mean, _) in memory.items()}
        return StoppedStateUse(self.label, now.t, scales)


def _two_sum(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rounded sum of two numbers, and exactly what the rounding lost (Knuth's TwoSum), or 0 if it is not finite."""
    total = a + b
    part_of_b = total - a
    lost = (a - (total - part_of_b)) + (b - part_of_b)
    return total, jnp.where(jnp.isfinite(total), lost, 0)


@dataclass(frozen=True)
class Sum(Reducer):
    """The sum of each output from time `since` on, with the term of step t multiplied by `exp(t * log_discount)`.

    It is carried as two floats, which doubles its digits. Unlike Kahan's sum, this keeps the small terms even when a
    greater one comes later and is then cancelled, as a cost may be by an income.
    """

    names: tuple[str, ...]
    since: int
    log_discount: float = 0.0  # for one step
    until: int | None = None

    def start(self, now: Moment) -> Tree:
        zeros = {name: jnp.zeros_like(now.output(name)) for name in self.names}
        return self.update({name: (zero, zero) for name, zero in zeros.items()}, now)

    def _weight(self, t: ArrayLike) -> ArrayLike:
        return jnp.exp(jnp.asarray(t, float) * self.log_discount) if self.log_discount else 1.0

    def update(self, memory: Tree, now: Moment) -> Tree:
        updated = {}
        # The weight is applied in two halves, since it can underflow where its product with a large output does not.
        root = self._weight(now.t / 2)
        for name, (total, remainder) in memory.items():
            half_weighted = now.output(name) * root
            if self.log_discount:
                half_weighted = jax.lax.optimization_barrier(half_weighted)  # or XLA may multiply the halves first
            term = jnp.where(now.t >= self.since, half_weighted * root, 0)
            total, lost = _two_sum(total, term)
            updated[name] = _two_sum(total, remainder + lost)
        return updated

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return {name: total for name, (total, _) in memory.items()}

    @property
    def uses_stopped_state(self) -> bool:
        return True

    def stopped_state_use(self, memory: Tree, now: Moment) -> StoppedStateUse:
        """Each output's scale is about its weighted mean."""
        horizon = -1 / math.expm1(self.log_discount) if self.log_discount else math.inf
        weights = self._weight(self.since) * jnp.minimum(jnp.asarray(now.t - self.since + 1, float), horizon)
        return StoppedStateUse(self.label, now.t, {name: abs(total) / weights for name, (total, _) in memory.items()})


@dataclass(frozen=True)
class TimeTo(Reducer):
    """The first step at which an event is true, or -1.

    The event is the model's, or an output below or above a level.
    """

    name: str
    below: float | None = None
    above: float | None = None
    ends_at_stop = True

    def happens(self, now: Moment) -> jax.Array:
        if self.below is not None:
            return now.output(self.name) < self.below
        if self.above is not None:
            return now.output(self.name) > self.above
        return now.holds(f"event {self.name}", now.system.model.events[self.name], now.t)

    def start(self, now: Moment) -> Tree:
        return self.update(jnp.int32(-1), now)

    def update(self, memory: Tree, now: Moment) -> Tree:
        return jnp.where((memory < 0) & self.happens(now), now.t, memory)

    def is_settled(self, memory: Tree, now: Moment) -> jax.Array:
        return (memory >= 0) | now.stopped

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        return {"time": memory}


class EventTime(NamedTuple):
    """The time of an event that is located between steps."""

    step: jax.Array  # the last step before the event; -1 if the event has not happened
    elapsed: jax.Array  # the time from that step to the event


@dataclass(frozen=True)
class ExactTimeTo(TimeTo):
    """The time of an event, for dynamics that locate events between steps."""

    def start(self, now: Moment) -> EventTime:
        return self.update(EventTime(jnp.int32(-1), jnp.zeros(())), now)

    def update(self, memory: EventTime, now: Moment) -> EventTime:
        is_first = (memory.step < 0) & self.happens(now)
        return EventTime(jnp.where(is_first, now.t, memory.step), jnp.where(is_first, now.elapsed, memory.elapsed))

    update_between_steps = update

    def is_settled(self, memory: EventTime, now: Moment) -> jax.Array:
        return super().is_settled(memory.step, now)

    def results(self, memory: EventTime, now: Moment) -> dict[str, jax.Array]:
        return {"time": memory.step, "elapsed": memory.elapsed}
