"""Transitions by each of three methods: exactly, by tau-leaping, and as differential equations for their means.

The draws are as docs/architecture.md defines them.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.elements import locate
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime.tracing.contract import without_counts, wrap_random_keys

from .rates import Unsolved
from .rounding import float_info
from .run import ReferenceRun
from .within_step import TimedState

_FIRST_DRAW_INDEX = 2**30  # the first index, among a step's draws, that belongs to transitions
_TICKS = 2**30  # time is counted in this many ticks per dt
_UNIFORM_RANGE = 2**31  # a uniform draw is an integer below this
_PADDING = 1 + 2**-12  # factor on the total rate; the excess belongs to a null transition, which changes nothing
_MAX_TRANSITIONS = 20_000  # in one run, which takes a few seconds
_SAMPLES = 2**14  # times at which time-dependent rates are sampled, to integrate them
_FINE_SAMPLES = 2**18  # the same, in the last trials before a mismatch is reported
_ULPS = 8
_SLACK = 2**-10  # a remainder below this fraction of a decrement counts as 0
_MAX_COUNT_CHANGE = 1000  # a variable that changes by more than this at once is not treated as a count
_MIDPOINT_TOLERANCE = 0.02  # a leap uses its midpoint's rate if that is within this fraction of the mean rate
_LEVEL_SAMPLES = 16  # times in a dt that give the typical rate, to which that tolerance is relative
_LONG_LEAP_FRACTION = 0.2  # a leap is long if more than this fraction of a variable is expected to leave
_ROUNDS = 128  # a long leap in which a variable runs out is fired in this many rounds

Shape = tuple[int, ...]


def _rates(model: Model, p: Params, rng: Rng | None, state: State, time: jax.Array) -> list[jax.Array]:
    """Return the array of rates of each of the model's transitions."""
    model_state = wrap_random_keys(without_counts(model, state))
    return [jnp.asarray(transition.rate(model_state, p, time), float) for transition in model.transitions.values()]


def _firing_change(
    model: Model, name: str, shape: Shape, p: Params, rng: Rng | None, state: State, number: jax.Array
) -> State:
    """Return what is added to the state, and to any count, when element `number` of transition `name` fires once."""
    transition = model.transitions[name]
    variables = without_counts(model, state)
    index = jnp.unravel_index(number, shape)
    is_a_function = callable(transition.change)
    if callable(transition.change):
        change = transition.change(wrap_random_keys(variables), p, index[0] if len(index) == 1 else index)
    else:
        change = transition.change
    changes = {transition.count: jnp.zeros(shape).at[index].set(1)} if transition.count else {}
    for key, amount in change.items():
        variable, target = locate(
            model, key, {name: getattr(x, "shape", ()) for name, x in variables.items()}, "variable"
        )
        is_for_the_element = not (target or is_a_function or jnp.shape(amount)) and variables[variable].shape == shape
        previous = changes.get(variable, jnp.zeros(variables[variable].shape))
        changes[variable] = previous.at[index if is_for_the_element else target].add(jnp.asarray(amount, float))
    return changes


def mean_rates(model: Model, p: Params, rng: Rng, state: State, time: jax.Array) -> State:
    """Return each variable's expected rate of change under the transitions, or None if no transition changes it."""
    derivatives: State = dict.fromkeys(state)
    for name, rate in zip(model.transitions, _rates(model, p, rng, state, time), strict=True):
        changes = jax.vmap(partial(_firing_change, model, name, rate.shape, p, rng, state))(jnp.arange(rate.size))
        for variable, change in changes.items():
            flow = (change.T * rate.ravel()).T.sum(0)
            derivatives[variable] = flow if derivatives[variable] is None else derivatives[variable] + flow
    return derivatives


def _leap_key(run: ReferenceRun, t: int, number: int) -> Key:
    """Return the random key of leap `number` in step t. The exact method uses number 0 as its seed."""
    return threefry(run.key, (np.uint32(t), np.uint32(_FIRST_DRAW_INDEX + number)))


def _random_words(seed: Key) -> Iterator[int]:
    """Yield the 32-bit words of the generator xoroshiro64**, computed in Python's integers."""

    def rotated(word: int, bits: int) -> int:
        return (word << bits | word >> 32 - bits) % 2**32

    a, b = map(int, seed)
    while True:
        yield rotated(a * 0x9E3779BB % 2**32, 5) * 5 % 2**32
        b ^= a
        a, b = rotated(a, 26) ^ b ^ (b << 9) % 2**32, rotated(b, 13)


def _element_changes(run: ReferenceRun, t: int, name: str, shape: Shape, state: State, number: int) -> State:
    """Return the changes that one firing of element `number` of a transition makes in step t."""
    return run.call(f"change {name}", partial(_firing_change, run.model, name, shape), t - 1, state, np.int32(number))


def _all_changes(run: ReferenceRun, t: int, name: str, shape: Shape, state: State) -> State:
    """Return the changes that each element of a transition would make, with the elements along the first axis."""

    def changes(p: Params, rng: Rng, state: State) -> State:
        return jax.vmap(partial(_firing_change, run.model, name, shape, p, rng, state))(jnp.arange(math.prod(shape)))

    return run.call(f"changes {name}", changes, t - 1, state)


def _rounded_integer_variables(run: ReferenceRun, t: int, state: State) -> State:
    """Return the variables that change only by integers, with values that are nearly integers rounded."""
    rates = run.call("transitions", partial(_rates, run.model), t - 1, state, float_info().dtype.type(0))
    is_count: dict[str, bool] = {}
    for name, rate in zip(run.model.transitions, rates, strict=True):
        for variable, changes in _all_changes(run, t, name, rate.shape, state).items():
            is_integer = np.all((changes == np.round(changes)) & (abs(changes) <= _MAX_COUNT_CHANGE))
            is_count[variable] = is_count.get(variable, True) and bool(is_integer)

    def rounded(count: np.ndarray) -> np.ndarray:
        tolerance = np.clip(16 * float_info().eps * abs(count), 16 * float_info().eps, 1 / 32)
        return np.where(abs(count - np.round(count)) <= tolerance, np.round(count), count)

    return {name: rounded(np.asarray(state[name], float_info().dtype)) for name in is_count if is_count[name]}


class _Accumulator:
    """A state whose changes are summed in extended precision, so that no change is too small to count."""

    def __init__(self, run: ReferenceRun, state: State, can_run_out: list[str]) -> None:
        self.run = run
        self.state = state
        self.can_run_out = can_run_out  # the variables that are set to 0 when a decrement leaves almost nothing
        self._wide: State = {}

    def _starting_value(self, name: str) -> np.ndarray:
        """Return a variable's starting value in extended precision.

        A rounding trial perturbs it by up to half a unit in the last place, unless it is an integer, since the engine
        may carry that much over from the previous step.
        """
        value = np.asarray(self.state[name], np.longdouble)
        is_exact = (value == np.round(value)) & (abs(value) * float_info().eps < 2)
        return self.run.rounding.perturb(value, np.where(is_exact, 0, abs(value) * float_info().eps / 2))

    def add(self, changes: State, times: float = 1) -> None:
        """Apply `changes` to the state, `times` times over.

        A variable in `can_run_out` is set to 0 if a decrement leaves almost nothing of it.
        """
        for name, change in changes.items() if times else ():
            total = (self._wide[name] if name in self._wide else self._starting_value(name)) + np.longdouble(
                times
            ) * change
            if name in self.can_run_out:
                total = np.where(abs(total) < -_SLACK * change, 0, total)
            self._wide = self._wide | {name: total}
            self.state = self.state | {name: np.asarray(total, change.dtype)}


class _DirectMethod:
    """The waiting times and choices of Gillespie's direct method in step t. Time is in ticks from the step's start.

    A *tick* is `dt / _TICKS`. The total rate is padded by a small factor, and the excess belongs to a *null
    transition*, which changes nothing.
    """

    def __init__(self, run: ReferenceRun, t: int) -> None:
        self.run = run
        self.t = t
        self.tick = run.model.dt / _TICKS

    def _times(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks to the model's time."""
        dt = self.run.model.dt
        end = np.nextafter(float_info().dtype.type(self.t * dt), 0)  # the end itself belongs to the next step
        return np.minimum(((self.t - 1) * dt + ticks * self.tick).astype(float_info().dtype), end)

    def rates(self, state: State, ticks: int) -> list[np.ndarray]:
        """Return each transition's rates at a time, with negative rates raised to 0."""
        time = self._times(np.array(ticks))
        rates = self.run.call("transitions", partial(_rates, self.run.model), self.t - 1, state, time)
        return [np.maximum(rate.astype(float), 0) for rate in rates]

    def _total_rates(self, state: State, ticks: np.ndarray) -> np.ndarray:
        """Return the padded total rate per tick at each time, or a scalar if the rates do not depend on time."""

        def totals(p: Params, rng: Rng, state: State, times: jax.Array) -> jax.Array:
            def total(time: jax.Array) -> jax.Array:
                rates = _rates(self.run.model, p, rng, state, time)
                return jnp.stack([jnp.maximum(rate, 0).sum() for rate in rates]).sum()

            try:
                return jax.vmap(total, out_axes=None)(times)
            except ValueError:
                return jax.vmap(total)(times)

        total_rates = self.run.call("total rates", totals, self.t - 1, state, self._times(ticks))
        return total_rates.astype(float) * _PADDING * self.tick

    def waiting_time(self, state: State, ticks: int, draw: float) -> float:
        """Return the ticks until the integral of the total rate reaches `draw`, which is a unit exponential variate.

        The result may lie beyond the end of the step, or be infinite.
        """
        total = self._total_rates(state, np.array([ticks, ticks]))
        if not total.shape:
            return float(self.run.rounding.perturb(draw / total, 1)) if total else math.inf
        samples = _FINE_SAMPLES if self.run.rounding.uses_fine_grids else _SAMPLES
        edges = np.linspace(ticks, _TICKS, samples + 1)
        totals = self._total_rates(state, (edges[:-1] + edges[1:]) / 2)
        integral = np.append(0, np.cumsum(totals * np.diff(edges)))
        # A jump in the rate may lie anywhere between two samples, and the kernel's quadrature has errors too.
        error = abs(np.diff(totals)).max() * (edges[1] - edges[0]) + 20 * self.run.model.solver["rtol"]
        reached = np.interp(self.run.rounding.perturb(np.array(draw), error), integral, edges, right=math.inf)
        return float(reached) - ticks

    def choose(self, rates: list[np.ndarray], word: int) -> tuple[str, Shape, int] | None:
        """Choose a transition in proportion to its rate, with the random `word`.

        Returns its name, the shape of its rate and the flat index of the element; or None for the null transition.
        """
        total = sum(rate.sum() for rate in rates)
        point = self.run.rounding.perturb(np.array(word // 2), _ULPS * float_info().eps * (word // 2) + 2)
        for name, rate in zip(self.run.model.transitions, rates, strict=True):
            ends = np.cumsum(np.round(rate.ravel() * (_UNIFORM_RANGE / _PADDING / total)))
            if point < ends[-1]:
                return name, rate.shape, int(np.searchsorted(ends, point, "right"))
            point = point - ends[-1]
        return None


def exact_step(run: ReferenceRun, state: State, t: int) -> tuple[State, list[TimedState]]:
    """Simulate step t by Gillespie's direct method.

    Returns the state at the end of the step, or at the stop, and the state after each transition. Those intermediate
    states keep the previous step's counts of transitions. Raises `Unsolved` once the run has had too many transitions
    to follow.
    """
    step = _DirectMethod(run, t)
    words = _random_words(_leap_key(run, t, 0))
    old_counts = {name: state[name] for name in run.model._counts}
    integer_variables = _rounded_integer_variables(run, t, state)
    state = run.reset_counts(state | integer_variables)
    accumulator = _Accumulator(run, state, can_run_out=[name for name in state if name not in integer_variables])
    visits: list[TimedState] = []
    ticks = 0
    while True:
        draw = -math.log1p(-(next(words) // 2 + 0.5) / _UNIFORM_RANGE)
        draw = float(run.rounding.perturb(np.array(draw), float_info().eps * (_ULPS * draw + math.exp(draw))))
        waiting_time = step.waiting_time(state, ticks, draw)
        if not ticks + waiting_time + 0.5 < _TICKS:
            return state, visits
        if next(run.transitions_so_far) > _MAX_TRANSITIONS:
            raise Unsolved
        ticks += max(round(waiting_time), 0)
        if chosen := step.choose(step.rates(state, ticks), next(words)):
            name, shape, number = chosen
            accumulator.add(_element_changes(run, t, name, shape, state, number))
            state = accumulator.state
            visits.append(TimedState(ticks * step.tick, state | old_counts))
            if run.stops(state | old_counts, t - 1):
                return state, visits


def _max_firings(state: State, changes: State) -> float:
    """Return how many times `changes` can be applied before a variable would go below 0."""
    ratios = [state[name][change < 0] / -change[change < 0].astype(float) for name, change in changes.items()]
    return max(np.floor(min(ratio.min(initial=math.inf) for ratio in ratios) + _SLACK), 0) if ratios else math.inf


class _Leap:
    """One tau-leap: substep `number` of step t, starting from `state`."""

    def __init__(self, run: ReferenceRun, t: int, number: int, state: State) -> None:
        self.run = run
        self.t = t
        self.state = state
        self.key = _leap_key(run, t, number)
        self.length = run.model.dt / run.model.solver["substeps"]
        self.start_time = (t - 1) * run.model.dt + number * self.length

    def _rates_at(self, times: np.ndarray) -> list[np.ndarray]:
        """Return each transition's rates with time along the first axis, of length 1 if no rate depends on time."""

        def rates(p: Params, rng: Rng, state: State, times: jax.Array) -> list[jax.Array]:
            rates_at = partial(_rates, self.run.model, p, rng, state)
            try:
                return [rate[None] for rate in jax.vmap(rates_at, out_axes=None)(times)]
            except ValueError:
                return jax.vmap(rates_at)(times)

        sampled = self.run.call("rates in a leap", rates, self.t - 1, self.state, times.astype(float_info().dtype))
        return [np.maximum(rate, 0) for rate in sampled]

    def rates(self) -> list[np.ndarray]:
        """Return each transition's rates at the leap's midpoint, or their means over the leap where the two differ."""

        def sample_rates(start_time: float, length: float, samples: int) -> list[np.ndarray]:
            return self._rates_at(start_time + (np.arange(samples) + 0.5) * (length / samples))

        dt = self.run.model.dt
        samples = _FINE_SAMPLES if self.run.rounding.uses_fine_grids else _SAMPLES
        chosen = []
        for (middle,), in_leap, in_step in zip(
            sample_rates(self.start_time, self.length, 1),
            sample_rates(self.start_time, self.length, samples),
            sample_rates((self.t - 1) * dt, dt, _LEVEL_SAMPLES),
            strict=True,
        ):
            # A jump in the rate may lie anywhere between two samples, and its time is rounded.
            time_error = 1 / samples + float_info().eps * self.t * dt / self.length
            mean = self.run.rounding.perturb(in_leap.mean(0, float), abs(np.diff(in_leap, axis=0)).sum(0) * time_error)
            differs = abs(mean - middle) > _MIDPOINT_TOLERANCE * np.maximum(mean, in_step.mean(0))
            chosen.append(np.where(differs, np.maximum(mean, 0), middle).astype(middle.dtype))
        return chosen

    def draw(self, rates: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Draw a Poisson number of firings for each element of each transition, and a uniform phase for each.

        A phase staggers an element's firings among the rounds in which `take` may interleave them.
        """

        def draw(p: Params, _: Rng, rates: list[jax.Array], key: Key) -> tuple[list[jax.Array], list[jax.Array]]:
            rng = Rng(key, 0, cpu=False)
            return [rng.poisson(rate * self.length) for rate in rates], [rng.uniform(rate.shape) for rate in rates]

        return self.run.call("leap", draw, self.t - 1, rates, self.key)

    def is_long(self, rates: list[np.ndarray]) -> bool:
        """Whether a large fraction of some variable is expected to leave during the leap."""
        losses: State = {}
        for name, rate in zip(self.run.model.transitions, rates, strict=True):
            for variable, changes in _all_changes(self.run, self.t, name, rate.shape, self.state).items():
                loss = np.tensordot(rate.ravel(), np.fmax(-changes, 0), 1) * self.length
                losses[variable] = losses.get(variable, 0) + loss
        stocks = {name: self.state[name] for name in losses}
        return any(((stock > 0) & (losses[name] > _LONG_LEAP_FRACTION * stock)).any() for name, stock in stocks.items())

    def fire(self, accumulator: _Accumulator, wanted: list[np.ndarray]) -> bool:
        """Fire each element in turn, as often as is wanted and possible. Returns whether every firing was possible.

        The changes are added to `accumulator`. Raises `Unsolved` once the run has had too many transitions to follow.
        """
        was_enough = True
        for name, counts in zip(self.run.model.transitions, wanted, strict=True):
            for number in np.flatnonzero(counts).tolist():
                if next(self.run.transitions_so_far) > _MAX_TRANSITIONS:
                    raise Unsolved
                changes = _element_changes(self.run, self.t, name, counts.shape, accumulator.state, number)
                times = min(counts.flat[number], _max_firings(accumulator.state, changes))
                was_enough &= times == counts.flat[number]
                accumulator.add(changes, times)
        return was_enough

    def take(self, accumulator: _Accumulator) -> _Accumulator:
        """Take the leap, and return the accumulator with its changes.

        If a variable runs out in a long leap, the firings are interleaved in rounds, so that the first transitions do
        not take all of it.
        """
        rates = self.rates()
        wanted, phases = self.draw(rates)
        sequential = copy.copy(accumulator)
        if self.fire(sequential, wanted) or not self.is_long(rates):
            return sequential
        fractions = np.arange(_ROUNDS + 1) / _ROUNDS
        cumulative_firings = [
            np.floor(np.multiply.outer(fractions, counts) + np.floor(phase * _ROUNDS) / _ROUNDS)
            for counts, phase in zip(wanted, phases, strict=True)
        ]
        for round_firings in zip(*(np.diff(cumulative, axis=0) for cumulative in cumulative_firings), strict=True):
            self.fire(accumulator, list(round_firings))
        return accumulator


def leap_step(run: ReferenceRun, state: State, t: int) -> State:
    """Simulate step t by tau-leaping, and return the state at its end."""
    state = run.reset_counts(state | _rounded_integer_variables(run, t, state))
    accumulator = _Accumulator(run, state, can_run_out=list(state))
    for number in range(run.model.solver["substeps"]):
        accumulator = _Leap(run, t, number, accumulator.state).take(accumulator)
    return accumulator.state
