"""The simple reducers: final values, moments, extremes, times of events, outcomes and measures."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .interface import HeldUse, Moment, Reducer

_RESCALING = 2**-10  # a sum of squares changes its unit only for a term this much larger, since each change rounds


@dataclass(frozen=True)
class Final(Reducer):
    names: tuple[str, ...]
    ends_at_stop = True

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return {name: now.output(name) for name in self.names}


@dataclass(frozen=True)
class Measure(Reducer):
    name: str
    ends_at_stop = True

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return {"value": now.watch(now.system.measure(self.name, now.state))}


@dataclass(frozen=True)
class Outcome(Reducer):
    """The number of the first label that is true at the end, or one past the last."""

    name: str
    ends_at_stop = True

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        tests = now.system.model.outcomes[self.name].items()
        truths = [now.holds(f"outcome {self.name}.{label}", test) for label, test in tests]
        return {"label": jnp.argmax(jnp.stack([*truths, True])).astype(jnp.int8)}


@dataclass(frozen=True)
class Extreme(Reducer):
    """The least or greatest value from time `since` on."""

    names: tuple[str, ...]
    since: int
    is_greatest: bool
    ends_at_stop = True

    @property
    def label(self) -> str:
        return "max" if self.is_greatest else "min"

    def start(self, now: Moment) -> Any:
        return {name: now.output(name) for name in self.names}

    def update(self, memory: Any, now: Moment) -> Any:
        pick = jnp.maximum if self.is_greatest else jnp.minimum
        return jax.tree.map(
            lambda old, new: jnp.where(now.t > self.since, pick(old, new), new), memory, self.start(now)
        )

    def glimpse(self, memory: Any, now: Moment) -> Any:
        """What is seen before `since` is forgotten at the next step."""
        return jax.tree.map(jnp.maximum if self.is_greatest else jnp.minimum, memory, self.start(now))

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return dict(memory)

    @property
    def uses_held_state(self) -> bool:
        """After a stop that comes before `since`, it sees no other."""
        return self.since > 0

    def held_use(self, memory: Any, now: Moment) -> HeldUse:
        return HeldUse(self.label, self.since, jax.tree.map(abs, memory))


@dataclass(frozen=True)
class Magnitude(Reducer):
    """The greatest finite absolute value of each output over the whole run, as a scale for it."""

    names: tuple[str, ...]
    since = 0
    ends_at_stop = True

    def start(self, now: Moment) -> Any:
        sizes = {name: abs(now.output(name)) for name in self.names}
        return {name: jnp.where(size < jnp.inf, size, 0) for name, size in sizes.items()}

    def update(self, memory: Any, now: Moment) -> Any:
        return jax.tree.map(jnp.maximum, memory, self.start(now))

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return dict(memory)


def accumulate(total: tuple[Any, Any], value: Any) -> tuple[Any, Any]:
    """Kahan's (1965) sum, as (sum, rounding error): a plain float32 sum stops growing over a long run."""
    so_far, error = total
    corrected = value - error
    grown = so_far + corrected
    return grown, (grown - so_far) - corrected


class _Squares(NamedTuple):
    """A sum of squares, in a unit that follows its terms. In float32 the square of 1e20 or 1e-20 is out of range."""

    unit: jax.Array  # 0 until a term is not
    total: tuple[jax.Array, jax.Array]  # as `accumulate` keeps it

    def plus(self, term: jax.Array, weight: jax.Array) -> "_Squares":
        size = jax.lax.stop_gradient(abs(term))
        is_outgrown = size * _RESCALING > self.unit
        unit = jnp.where(is_outgrown, size, self.unit)
        divisor = jnp.where(unit > 0, unit, 1)
        shrinking = jnp.where(is_outgrown, self.unit / divisor, 1) ** 2
        so_far, error = self.total
        return _Squares(unit, accumulate((so_far * shrinking, error * shrinking), (term / divisor) ** 2 * weight))

    def root_mean(self, count: Any) -> jax.Array:
        return self.unit * jnp.sqrt(self.total[0] / count)


@dataclass(frozen=True)
class Moments(Reducer):
    """The mean, or the sample standard deviation, from time `since` on, by Welford's (1962) update."""

    names: tuple[str, ...]
    since: int
    spread: bool

    @property
    def label(self) -> str:
        return "sd" if self.spread else "mean"

    def start(self, now: Moment) -> Any:
        zeros = {name: jnp.zeros_like(now.output(name)) for name in self.names}
        return {name: ((now.output(name), zero), _Squares(zero, (zero, zero))) for name, zero in zeros.items()}

    def update(self, memory: Any, now: Moment) -> Any:
        weight = 1 / jnp.maximum(now.t - self.since + 1, 1).astype(float)
        updated = {}
        for name, (mean, squares) in memory.items():
            rounded_mean, error = mean
            gap = (now.output(name) - rounded_mean) + error  # which matters where the spread is near the rounding
            if self.spread:
                squares = squares.plus(gap, 1 - weight)
            updated[name] = accumulate(mean, gap * weight), squares
        return jax.tree.map(lambda new, fresh: jnp.where(now.t > self.since, new, fresh), updated, self.start(now))

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return {
            name: squares.root_mean(now.t - self.since) if self.spread else mean[0]
            for name, (mean, squares) in memory.items()
        }

    @property
    def uses_held_state(self) -> bool:
        return True

    def held_use(self, memory: Any, now: Moment) -> HeldUse:
        results = self.results(memory, now)
        scales = {name: jnp.fmax(abs(mean[0]), results[name]) for name, (mean, _) in memory.items()}
        return HeldUse(self.label, now.t, scales)


@dataclass(frozen=True)
class TimeTo(Reducer):
    """The first time that an event is true: one of the model's own, or an output below or above a level."""

    name: str
    below: float | None = None
    above: float | None = None
    ends_at_stop = True

    def _happens(self, now: Moment) -> jax.Array:
        if self.below is not None:
            return now.output(self.name) < self.below
        if self.above is not None:
            return now.output(self.name) > self.above
        return now.holds(f"event {self.name}", now.system.model.events[self.name], now.t)

    def start(self, now: Moment) -> Any:
        return self.update(jnp.int32(-1), now)

    def update(self, memory: Any, now: Moment) -> Any:
        return jnp.where((memory < 0) & self._happens(now), now.t, memory)

    def settled(self, memory: Any, now: Moment) -> Any:
        return (memory >= 0) | now.stopped

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return {"time": memory}


class EventTime(NamedTuple):
    step: jax.Array  # the last before the event; -1 if that has not come
    elapsed: jax.Array  # the time from that step to the event


@dataclass(frozen=True)
class ExactTimeTo(TimeTo):
    """The same, where the dynamics find events between steps."""

    def start(self, now: Moment) -> EventTime:
        return self.update(EventTime(jnp.int32(-1), jnp.zeros(())), now)

    def update(self, memory: EventTime, now: Moment) -> EventTime:
        is_first = (memory.step < 0) & self._happens(now)
        return EventTime(jnp.where(is_first, now.t, memory.step), jnp.where(is_first, now.elapsed, memory.elapsed))

    glimpse = update

    def settled(self, memory: EventTime, now: Moment) -> Any:
        return super().settled(memory.step, now)

    def results(self, memory: EventTime, now: Moment) -> dict[str, jax.Array]:
        return {"time": memory.step, "elapsed": memory.elapsed}
