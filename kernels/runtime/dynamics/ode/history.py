"""The history buffer for delays: the interpolants of a run's latest solver steps, in a ring.

Times and delays are kept as an integer number of the model's steps and a remainder, so that they are as fine in the
millionth step as in the first, and after a long delay as after a short one.

A jump in the state comes back one delay later as a corner, and then as ever milder discontinuities. A step of the
solver that crossed one would lose its order of accuracy. So each entry records how smoothly it begins, and steps end
where a discontinuity comes back (Bellen & Zennaro 2003, chapter 4). A switch in the rates makes a corner too, and so no
step can pass over the return of a short season.

A *smoothness* is the order of the lowest derivative that may jump: 0 at a jump, 1 at a corner, and so on to `SMOOTH`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime.trees import tree_where

from .interpolants import Interpolant

JUMP = 0
CORNER = 1
SMOOTH = 5  # enough for our methods
WINDOW_SIZE = 4  # entries that one step of the solver may read
_MAX_EXTRAPOLATION = 3  # lengths of an entry, from its start
_MAX_STEPS = 2**30  # in a delay, so that sums with a step's number fit an int32
_ROUNDING_ULPS = 4  # units in the last place, over the few operations that give a time


class Lag(NamedTuple):
    """A delay, as the nearest integer number of the model's steps and a remainder of either sign."""

    length: jax.Array
    steps: jax.Array
    remainder: jax.Array

    @classmethod
    def from_length(cls, length: jax.Array, dt: float) -> "Lag":
        steps = jnp.minimum(jnp.round(jax.lax.stop_gradient(length) / dt), _MAX_STEPS)
        remainder = length - steps * dt
        # A delay of 1.5 is 15 steps of 0.1. Left with its rounding error, it would cost a sliver of a step in each dt.
        is_rounding = abs(remainder) <= _ROUNDING_ULPS * jnp.finfo(length.dtype).eps * length
        remainder -= jax.lax.stop_gradient(jnp.where(is_rounding, remainder, 0))
        return cls(length, steps.astype(jnp.int32), remainder)


class HistoryEntry(NamedTuple):
    """One solver step in the history or, in a ring, many along the first axis."""

    steps: jax.Array  # how many of the model's steps came before the entry
    smoothness: jax.Array  # at the entry's start
    # The start time since the last of those steps, the length and the interpolant. One array compiles far sooner.
    packed: jax.Array

    @classmethod
    def pack(
        cls, steps: jax.Array, smoothness: ArrayLike, start_time: ArrayLike, length: ArrayLike, interpolant: Interpolant
    ) -> "HistoryEntry":
        packed, _ = ravel_pytree((jnp.asarray(start_time, float), jnp.asarray(length, float), interpolant))
        return cls(steps, jnp.asarray(smoothness, jnp.int32), packed)


class HistoryBuffer(NamedTuple):
    """A ring buffer of the solver's steps. Entries are numbered from 0, which covers all time before the run."""

    ring: HistoryEntry  # with two more rows: a spare one, and one that keeps entry 0
    final: jax.Array  # how many entries are final. The next may hold a guess.
    guesses: jax.Array  # how many guesses have been made at that next entry
    reading: dict[str, jax.Array]  # for each delay, the number of the earliest entry that it may still need
    latest: State  # the whole state at the end of the last final entry
    smoothness: jax.Array  # of the solution there, as far as the model's steps and switches affect it
    had_brief_pulse: dict[str, jax.Array]  # for each flowing variable, whether a delay brought it too brief a pulse

    @classmethod
    def before_time_0(
        cls, state: State, lagged: State, flowing: Iterable[str], delays: Iterable[str], capacity: int
    ) -> "HistoryBuffer":
        """Create a buffer in which the `lagged` variables have had their present values for all earlier time."""
        constant = Interpolant.constant(lagged)
        entry = HistoryEntry.pack(jnp.int32(0), SMOOTH, start_time=0, length=1, interpolant=constant)  # of any length
        ring = jax.tree.map(lambda array: jnp.broadcast_to(array, (capacity + 2, *array.shape)), entry)
        reading = dict.fromkeys(delays, jnp.int32(0))
        no_pulses = dict.fromkeys(flowing, jnp.bool_(False))
        return cls(ring, jnp.int32(1), jnp.int32(0), reading, state, jnp.int32(JUMP), no_pulses)

    @property
    def capacity(self) -> int:
        """The number of entries that the ring holds, apart from its spare row and entry 0."""
        return len(self.ring.steps) - 2

    @property
    def is_full(self) -> jax.Array:
        """Whether the next entry would be written over one that is still needed.

        A delay that still reads the time before 0 is not counted, since the run may end before it needs any entry.
        """
        is_full = [(first > 0) & (self.final - first >= self.capacity) for first in self.reading.values()]
        return reduce(jnp.logical_or, is_full)

    def write_guess(self, entry: HistoryEntry, is_usable: ArrayLike = True) -> "HistoryBuffer":
        """Write a provisional entry after the last final one, and count it in `guesses`.

        Unless it `is_usable`, the entry goes to the spare row, and is not counted.
        """
        slot = jnp.where(is_usable, jax.lax.rem(self.final, jnp.int32(self.capacity)), self.capacity)

        def write(ring: jax.Array, value: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(ring, value, slot, 0, allow_negative_indices=False)

        return self._replace(ring=jax.tree.map(write, self.ring, entry), guesses=self.guesses + is_usable)

    def entries(self, numbers: jax.Array) -> HistoryEntry:
        """Read the entries with these numbers from the ring."""
        slots = jnp.where(numbers == 0, self.capacity + 1, jax.lax.rem(numbers, jnp.int32(self.capacity)))

        def read(ring: jax.Array) -> jax.Array:
            found = ring.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
            # The barrier orders this read before the next write. Otherwise XLA would copy the whole ring.
            return jax.lax.optimization_barrier(found)

        return jax.tree.map(read, self.ring)


@dataclass(frozen=True)
class HistoryWindow:
    """The few entries that one delay reads during one attempted step, and the start of the entry after them.

    Times are measured from the model's last step, and are those at which an entry is *read*, a delay after it was
    written. Which entry is read is decided with no allowance for rounding, since that would lengthen or shorten a brief
    pulse.
    """

    past: HistoryBuffer
    name: str
    lag: Lag
    lagged: State  # the variables in the history, which give the layout of an interpolant
    steps: jax.Array  # how many steps the model has taken
    dt: jax.Array
    now: jax.Array

    @cached_property
    def _entry_numbers(self) -> jax.Array:
        return self.past.reading[self.name] + jnp.arange(WINDOW_SIZE + 1, dtype=jnp.int32)

    @cached_property
    def _entries(self) -> HistoryEntry:
        return self.past.entries(self._entry_numbers)

    @cached_property
    def _start_times(self) -> jax.Array:
        """The time at which each entry begins to be read, or infinity for one that has not been written."""
        entries = self._entries
        is_time_0 = self._entry_numbers == 1  # whose entry may have been written over, if the delay is very long
        steps = jnp.where(is_time_0, 0, entries.steps) - self.steps + self.lag.steps
        times = (steps.astype(float) * self.dt + self.lag.remainder) + jnp.where(is_time_0, 0, entries.packed[:, 0])
        is_written = self._entry_numbers < self.past.final + jnp.minimum(self.past.guesses, 1)
        return jnp.where(is_written, times, jnp.inf)

    @cached_property
    def _smoothnesses(self) -> jax.Array:
        """The solution's smoothness at the time when each entry begins to be read."""
        return jnp.where(self._entry_numbers == 1, JUMP, self._entries.smoothness) + 1

    @cached_property
    def _time_tolerance(self) -> jax.Array:
        """The gap within which two times differ only by rounding."""
        return _ROUNDING_ULPS * jnp.finfo(self.dt.dtype).eps * (jnp.minimum(self.lag.length, self.dt) + self.dt)

    @property
    def rounding(self) -> jax.Array:
        """The rounding error in the times of what is now read, as it was written or as it comes back."""
        start_time = self._entries.packed[0, 0]
        return jnp.finfo(self.dt.dtype).eps * jnp.maximum(self.now, start_time)

    @property
    def is_behind(self) -> jax.Array:
        """Whether all the window's entries have already ended, as very short ones may within one tick of the time."""
        return self._start_times[-1] <= self.now

    @property
    def limit(self) -> jax.Array:
        """The time by which the attempted step must end: the next discontinuity, or the edge of the window."""
        ahead = self._start_times > self.now
        discontinuities = jnp.where(ahead & (self._smoothnesses < SMOOTH), self._start_times, jnp.inf)
        edge = jnp.where(self.is_behind, jnp.inf, self._start_times[-1])
        return jnp.minimum(discontinuities.min(), edge)

    @property
    def smoothness(self) -> jax.Array:
        """The solution's smoothness now, as far as this delay affects it."""
        returns_now = abs(self._start_times - self.now) <= self._time_tolerance
        return jnp.where(returns_now, self._smoothnesses, SMOOTH).min()

    def reads_ahead(self, end: jax.Array) -> jax.Array:
        """Whether a step to `end` is longer than the delay, and so reads a guess at its own interpolant."""
        return end - self.lag.length > self.now + self._time_tolerance

    def reading_after(self, end: jax.Array) -> jax.Array:
        """Return the number of the earliest entry that this delay still needs once the time is `end`."""
        return self.past.reading[self.name] + (self._start_times[1:] <= end).sum(dtype=jnp.int32)

    def read(self, time: jax.Array, end: jax.Array) -> tuple[State, jax.Array]:
        """Return the lagged variables one delay before `time`, in a step to `end`, and whether that is before time 0.

        At either end of the step, they are read on the step's own side of any jump. Within one tick of the time the
        past stands still, since no shorter step could come any closer to a threshold in it.
        """
        time = jnp.where(end - self.now <= jnp.finfo(self.dt.dtype).eps * self.now, self.now, time)
        ends = self._start_times[1:]
        index = ((ends <= self.now) | ((ends <= time) & (ends < end))).sum(dtype=jnp.int32)
        start_time = self._start_times[0]
        packed = self._entries.packed[0]
        for i in range(1, WINDOW_SIZE):
            start_time, packed = tree_where(
                index >= i, (self._start_times[i], self._entries.packed[i]), (start_time, packed)
            )
        _, unpack = ravel_pytree((start_time, start_time, Interpolant.constant(self.lagged)))
        _, length, interpolant = unpack(packed)
        fraction = jnp.clip((time - start_time) / length, -1, _MAX_EXTRAPOLATION)
        return interpolant.at(fraction), self.past.reading[self.name] + index == 0


def ends_per_corner(delays: int) -> int:
    """Count the solver steps that one corner cuts short, in a model with this number of delays.

    One ends at the corner, and one at each of its returns, after every sum of up to three delays.
    """
    returns = SMOOTH - CORNER - 1
    return math.comb(delays + returns, returns)


def smoothness_at_step_start(past: HistoryBuffer, state: State, lagged: State, rates_may_jump: ArrayLike) -> jax.Array:
    """Return the smoothness of the `lagged` variables as one of the model's steps begins.

    If the model's `step` has changed one of them, that is a jump. If it has changed any other variable, or the
    `rates_may_jump`, that is a corner.
    """

    def has_changed(names: Iterable[str]) -> jax.Array:
        changes = [jax.tree.map(lambda old, new: (old != new).any(), past.latest[name], state[name]) for name in names]
        return reduce(jnp.logical_or, jax.tree.leaves(changes), jnp.bool_(False))

    has_corner = has_changed(sorted(set(state) - set(lagged))) | rates_may_jump
    smoothness = jnp.where(has_changed(lagged), JUMP, jnp.where(has_corner, CORNER, SMOOTH))
    return jnp.minimum(smoothness, past.smoothness).astype(jnp.int32)
