"""Transitions one at a time in Python, in leaps, and as differential equations. The draws are as docs/architecture.md
defines them.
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
from sweep.kernels.runtime.tracing.contract import for_the_model, without_counts

from .rates import Unsolved
from .rounding import limits
from .run import PlainRun
from .within_step import Visit

_FIRST_PLACE = 2**30  # in the counter
_TICKS = 2**30  # in a dt
_PARTS = 2**31  # of the total rate
_PADDING = 1 + 2**-12
_MOST_TRANSITIONS = 20_000  # of one run: a few seconds
_LOOKS = 2**14  # times in a dt, at which rates that read the time are added up
_CLOSE_LOOKS = 2**18
_ULPS = 8
_SLACK = 2**-10  # of a change, within which what is left is taken for 0
_LARGEST_BROOD = 1000  # of the changes that count individuals
_NEAR = 0.02  # of the rate at a leap's middle to its mean over the leap
_LEVEL_LOOKS = 16  # times in a dt, which give the level that this is judged by
_LONG = 0.2  # the share of a variable that leaves in a long leap
_ROUNDS = 128  # in which a long leap shares out what runs short

Shape = tuple[int, ...]


def _rates(model: Model, p: Params, rng: Rng | None, state: State, time: jax.Array) -> list[jax.Array]:
    own = for_the_model(without_counts(model, state))
    return [jnp.asarray(transition.rate(own, p, time), float) for transition in model.transitions.values()]


def _change(
    model: Model, name: str, shape: Shape, p: Params, rng: Rng | None, state: State, number: jax.Array
) -> State:
    """What is added to the state, and to any count, when one element of a transition fires."""
    transition = model.transitions[name]
    own = without_counts(model, state)
    index = jnp.unravel_index(number, shape)
    is_a_function = callable(transition.change)
    if callable(transition.change):
        change = transition.change(for_the_model(own), p, index[0] if len(index) == 1 else index)
    else:
        change = transition.change
    found = {transition.count: jnp.zeros(shape).at[index].set(1)} if transition.count else {}
    for key, amount in change.items():
        variable, at = locate(model, key, {name: getattr(x, "shape", ()) for name, x in own.items()}, "variable")
        is_for_the_element = not (at or is_a_function or jnp.shape(amount)) and own[variable].shape == shape
        so_far = found.get(variable, jnp.zeros(own[variable].shape))
        found[variable] = so_far.at[index if is_for_the_element else at].add(jnp.asarray(amount, float))
    return found


def mean_rates(model: Model, p: Params, rng: Rng, state: State, time: jax.Array) -> State:
    """With None for each variable that does not change."""
    found: State = dict.fromkeys(state)
    for name, rate in zip(model.transitions, _rates(model, p, rng, state, time), strict=True):
        changes = jax.vmap(partial(_change, model, name, rate.shape, p, rng, state))(jnp.arange(rate.size))
        for variable, change in changes.items():
            flow = (change.T * rate.ravel()).T.sum(0)
            found[variable] = flow if found[variable] is None else found[variable] + flow
    return found


def _key(run: PlainRun, t: int, number: int) -> Key:
    return threefry(run.key, (np.uint32(t), np.uint32(_FIRST_PLACE + number)))


def _words(seed: Key) -> Iterator[int]:
    """xoroshiro64**, in Python's own integers."""

    def rotated(word: int, bits: int) -> int:
        return (word << bits | word >> 32 - bits) % 2**32

    a, b = map(int, seed)
    while True:
        yield rotated(a * 0x9E3779BB % 2**32, 5) * 5 % 2**32
        b ^= a
        a, b = rotated(a, 26) ^ b ^ (b << 9) % 2**32, rotated(b, 13)


def _changes(run: PlainRun, t: int, name: str, shape: Shape, state: State, number: int) -> State:
    return run.call(f"change {name}", partial(_change, run.model, name, shape), t - 1, state, np.int32(number))


def _all_changes(run: PlainRun, t: int, name: str, shape: Shape, state: State) -> State:
    """Those of every element, along the first axis."""

    def changes(p: Params, rng: Rng, state: State) -> State:
        return jax.vmap(partial(_change, run.model, name, shape, p, rng, state))(jnp.arange(math.prod(shape)))

    return run.call(f"changes {name}", changes, t - 1, state)


def _rounded_counts(run: PlainRun, t: int, state: State) -> State:
    """The variables that change only by whole numbers, without any rounding error."""
    rates = run.call("transitions", partial(_rates, run.model), t - 1, state, limits().dtype.type(0))
    is_count: dict[str, bool] = {}
    for name, rate in zip(run.model.transitions, rates, strict=True):
        for variable, changes in _all_changes(run, t, name, rate.shape, state).items():
            is_whole = np.all((changes == np.round(changes)) & (abs(changes) <= _LARGEST_BROOD))
            is_count[variable] = is_count.get(variable, True) and bool(is_whole)

    def rounded(count: np.ndarray) -> np.ndarray:
        tolerance = np.clip(16 * limits().eps * abs(count), 16 * limits().eps, 1 / 32)
        return np.where(abs(count - np.round(count)) <= tolerance, np.round(count), count)

    return {name: rounded(np.asarray(state[name], limits().dtype)) for name in is_count if is_count[name]}


class _Sums:
    """A state, with the sums of its changes kept in a wider type, so that no change is too small to count."""

    def __init__(self, run: PlainRun, state: State, can_run_out: list[str]) -> None:
        self.run = run
        self.state = state
        self.can_run_out = can_run_out  # the variables that are 0 once they are within a sliver of it
        self._wide: State = {}

    def _first(self, name: str) -> np.ndarray:
        """The engine may have carried up to half of a last place from the step before, unless this is a count."""
        value = np.asarray(self.state[name], np.longdouble)
        is_exact = (value == np.round(value)) & (abs(value) * limits().eps < 2)
        return self.run.rounding.blur(value, np.where(is_exact, 0, abs(value) * limits().eps / 2))

    def add(self, changes: State, times: float = 1) -> None:
        for name, change in changes.items() if times else ():
            total = (self._wide[name] if name in self._wide else self._first(name)) + np.longdouble(times) * change
            if name in self.can_run_out:
                total = np.where(abs(total) < -_SLACK * change, 0, total)
            self._wide = self._wide | {name: total}
            self.state = self.state | {name: np.asarray(total, change.dtype)}


class _Exact:
    """One step. Times are counted in ticks from its start."""

    def __init__(self, run: PlainRun, t: int) -> None:
        self.run = run
        self.t = t
        self.tick = run.model.dt / _TICKS

    def _times(self, ticks: np.ndarray) -> np.ndarray:
        dt = self.run.model.dt
        end = np.nextafter(limits().dtype.type(self.t * dt), 0)  # which itself belongs to the next step
        return np.minimum(((self.t - 1) * dt + ticks * self.tick).astype(limits().dtype), end)

    def rates(self, state: State, ticks: int) -> list[np.ndarray]:
        time = self._times(np.array(ticks))
        rates = self.run.call("transitions", partial(_rates, self.run.model), self.t - 1, state, time)
        return [np.maximum(rate.astype(float), 0) for rate in rates]

    def _totals(self, state: State, ticks: np.ndarray) -> np.ndarray:
        """A tick, with the padding. It is one number if the rates do not read the time."""

        def totals(p: Params, rng: Rng, state: State, times: jax.Array) -> jax.Array:
            def total(time: jax.Array) -> jax.Array:
                rates = _rates(self.run.model, p, rng, state, time)
                return jnp.stack([jnp.maximum(rate, 0).sum() for rate in rates]).sum()

            try:
                return jax.vmap(total, out_axes=None)(times)
            except ValueError:
                return jax.vmap(total)(times)

        found = self.run.call("total rates", totals, self.t - 1, state, self._times(ticks))
        return found.astype(float) * _PADDING * self.tick

    def wait(self, state: State, ticks: int, draw: float) -> float:
        """Until the total rate, summed over time, has reached a draw."""
        total = self._totals(state, np.array([ticks, ticks]))
        if not total.shape:
            return float(self.run.rounding.blur(draw / total, 1)) if total else math.inf
        looks = _CLOSE_LOOKS if self.run.rounding.is_last_resort else _LOOKS
        edges = np.linspace(ticks, _TICKS, looks + 1)
        totals = self._totals(state, (edges[:-1] + edges[1:]) / 2)
        summed = np.append(0, np.cumsum(totals * np.diff(edges)))
        # A switch may lie anywhere in its cell, and the kernel's own panels have errors too.
        error = abs(np.diff(totals)).max() * (edges[1] - edges[0]) + 20 * self.run.model.solver["rtol"]
        reached = np.interp(self.run.rounding.blur(np.array(draw), error), summed, edges, right=math.inf)
        return float(reached) - ticks

    def choose(self, rates: list[np.ndarray], word: int) -> tuple[str, Shape, int] | None:
        """A transition, the shape of its rate, and its element. None for the idle one."""
        total = sum(rate.sum() for rate in rates)
        mark = self.run.rounding.blur(np.array(word // 2), _ULPS * limits().eps * (word // 2) + 2)
        for name, rate in zip(self.run.model.transitions, rates, strict=True):
            ends = np.cumsum(np.round(rate.ravel() * (_PARTS / _PADDING / total)))
            if mark < ends[-1]:
                return name, rate.shape, int(np.searchsorted(ends, mark, "right"))
            mark = mark - ends[-1]
        return None


def exact(run: PlainRun, state: State, t: int) -> tuple[State, list[Visit]]:
    """The state at the end of step t, or at the stop; and those on the way, which still have the last step's counts."""
    step = _Exact(run, t)
    words = _words(_key(run, t, 0))
    old_counts = {name: state[name] for name in run.model._counts}
    whole = _rounded_counts(run, t, state)
    state = run.at_rest(state | whole)
    sums = _Sums(run, state, can_run_out=[name for name in state if name not in whole])
    visits: list[Visit] = []
    ticks = 0
    while True:
        draw = -math.log1p(-(next(words) // 2 + 0.5) / _PARTS)
        draw = float(run.rounding.blur(np.array(draw), limits().eps * (_ULPS * draw + math.exp(draw))))
        wait = step.wait(state, ticks, draw)
        if not ticks + wait + 0.5 < _TICKS:
            return state, visits
        if next(run.transitions_so_far) > _MOST_TRANSITIONS:
            raise Unsolved
        ticks += max(round(wait), 0)
        if chosen := step.choose(step.rates(state, ticks), next(words)):
            name, shape, number = chosen
            sums.add(_changes(run, t, name, shape, state, number))
            state = sums.state
            visits.append(Visit(ticks * step.tick, state | old_counts))
            if run.stops(state | old_counts, t - 1):
                return state, visits


def _most(state: State, changes: State) -> float:
    """How many times some changes can be made before a number would go below 0."""
    shares = [state[name][change < 0] / -change[change < 0].astype(float) for name, change in changes.items()]
    return max(np.floor(min(share.min(initial=math.inf) for share in shares) + _SLACK), 0) if shares else math.inf


class _Leap:
    """One leap of step t, from a `state`."""

    def __init__(self, run: PlainRun, t: int, number: int, state: State) -> None:
        self.run = run
        self.t = t
        self.state = state
        self.key = _key(run, t, number)
        self.length = run.model.dt / run.model.solver["substeps"]
        self.began = (t - 1) * run.model.dt + number * self.length

    def _rates_at(self, times: np.ndarray) -> list[np.ndarray]:
        """With the times along the first axis, which has the length 1 if the rates do not read them."""

        def rates(p: Params, rng: Rng, state: State, times: jax.Array) -> list[jax.Array]:
            at = partial(_rates, self.run.model, p, rng, state)
            try:
                return [rate[None] for rate in jax.vmap(at, out_axes=None)(times)]
            except ValueError:
                return jax.vmap(at)(times)

        found = self.run.call("rates in a leap", rates, self.t - 1, self.state, times.astype(limits().dtype))
        return [np.maximum(rate, 0) for rate in found]

    def rates(self) -> list[np.ndarray]:
        """Those at the middle, or their means over the leap where those differ."""

        def evenly(began: float, length: float, looks: int) -> list[np.ndarray]:
            return self._rates_at(began + (np.arange(looks) + 0.5) * (length / looks))

        dt = self.run.model.dt
        looks = _CLOSE_LOOKS if self.run.rounding.is_last_resort else _LOOKS
        found = []
        for (middle,), in_leap, in_step in zip(
            evenly(self.began, self.length, 1),
            evenly(self.began, self.length, looks),
            evenly((self.t - 1) * dt, dt, _LEVEL_LOOKS),
            strict=True,
        ):
            # A switch may lie anywhere between two looks, and its time is rounded.
            unknown = 1 / looks + limits().eps * self.t * dt / self.length
            mean = self.run.rounding.blur(in_leap.mean(0, float), abs(np.diff(in_leap, axis=0)).sum(0) * unknown)
            differs = abs(mean - middle) > _NEAR * np.maximum(mean, in_step.mean(0))
            found.append(np.where(differs, np.maximum(mean, 0), middle).astype(middle.dtype))
        return found

    def draw(self, rates: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The firings that are wanted, and for each element a uniform draw."""

        def draw(p: Params, _: Rng, rates: list[jax.Array], key: Key) -> tuple[list[jax.Array], list[jax.Array]]:
            rng = Rng(key, 0, cpu=False)
            return [rng.poisson(rate * self.length) for rate in rates], [rng.uniform(rate.shape) for rate in rates]

        return self.run.call("leap", draw, self.t - 1, rates, self.key)

    def is_long(self, rates: list[np.ndarray]) -> bool:
        """Whether much of some variable is expected to leave."""
        losses: State = {}
        for name, rate in zip(self.run.model.transitions, rates, strict=True):
            for variable, changes in _all_changes(self.run, self.t, name, rate.shape, self.state).items():
                loss = np.tensordot(rate.ravel(), np.fmax(-changes, 0), 1) * self.length
                losses[variable] = losses.get(variable, 0) + loss
        stocks = {name: self.state[name] for name in losses}
        return any(((stock > 0) & (losses[name] > _LONG * stock)).any() for name, stock in stocks.items())

    def fire(self, sums: _Sums, wanted: list[np.ndarray]) -> bool:
        """Each element in turn. Gives whether there was enough for all."""
        was_enough = True
        for name, counts in zip(self.run.model.transitions, wanted, strict=True):
            for number in np.flatnonzero(counts).tolist():
                if next(self.run.transitions_so_far) > _MOST_TRANSITIONS:
                    raise Unsolved
                changes = _changes(self.run, self.t, name, counts.shape, sums.state, number)
                times = min(counts.flat[number], _most(sums.state, changes))
                was_enough &= times == counts.flat[number]
                sums.add(changes, times)
        return was_enough

    def take(self, sums: _Sums) -> _Sums:
        rates = self.rates()
        wanted, phases = self.draw(rates)
        in_turn = copy.copy(sums)
        if self.fire(in_turn, wanted) or not self.is_long(rates):
            return in_turn
        shares = np.arange(_ROUNDS + 1) / _ROUNDS
        so_far = [
            np.floor(np.multiply.outer(shares, counts) + np.floor(phase * _ROUNDS) / _ROUNDS)
            for counts, phase in zip(wanted, phases, strict=True)
        ]
        for in_a_round in zip(*(np.diff(own, axis=0) for own in so_far), strict=True):
            self.fire(sums, list(in_a_round))
        return sums


def leap(run: PlainRun, state: State, t: int) -> State:
    state = run.at_rest(state | _rounded_counts(run, t, state))
    sums = _Sums(run, state, can_run_out=list(state))
    for number in range(run.model.solver["substeps"]):
        sums = _Leap(run, t, number, sums.state).take(sums)
    return sums.state
