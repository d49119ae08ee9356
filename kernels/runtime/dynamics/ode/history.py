"""A run's past, for delays: the pieces of its solution, in a ring that keeps the latest.

Times and delays are kept as a whole number of the model's steps and a remainder, so that they are as fine in the
millionth step as in the first, and after a long delay as after a short one.

A jump in the state comes back one delay later as a corner, and then as ever milder ones. A step of the solver that
crossed one would lose its order of accuracy. So each piece notes how smoothly it begins, and steps end where a rough
beginning comes back (Bellen & Zennaro 2003, chapter 4). A switch in the rates makes a corner too, and so no step can
pass over the return of a short season.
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

from .interpolants import Piece

JUMP = 0  # a smoothness is the number of derivatives, from the value itself, that are continuous
CORNER = 1
SMOOTH = 5  # enough for our methods
IN_VIEW = 4  # pieces that one step of the solver may read
_MOST_EXTRAPOLATION = 3  # lengths of a piece, from its start
_MOST_STEPS = 2**30  # in a delay, so that sums with a step's number fit an int32
_ROUNDING = 4  # units in the last place, over the few operations that give a time


class Lag(NamedTuple):
    """A delay, as the nearest whole number of the model's steps and a remainder of either sign."""

    length: jax.Array
    steps: jax.Array
    remainder: jax.Array

    @classmethod
    def of(cls, length: jax.Array, dt: float) -> "Lag":
        steps = jnp.minimum(jnp.round(jax.lax.stop_gradient(length) / dt), _MOST_STEPS)
        remainder = length - steps * dt
        # A delay of 1.5 is 15 steps of 0.1. Left with its rounding error, it would cost a sliver of a step in each dt.
        is_rounding = abs(remainder) <= _ROUNDING * jnp.finfo(length.dtype).eps * length
        remainder -= jax.lax.stop_gradient(jnp.where(is_rounding, remainder, 0))
        return cls(length, steps.astype(jnp.int32), remainder)


class Entry(NamedTuple):
    """One piece of the past or, in a ring, many along the first axis."""

    steps: jax.Array  # the model's, before it
    smoothness: jax.Array  # of its beginning
    # When it began since the last of those steps, its length, and the piece. As one array they compile far sooner.
    numbers: jax.Array

    @classmethod
    def of(cls, steps: jax.Array, smoothness: ArrayLike, began: ArrayLike, length: ArrayLike, piece: Piece) -> "Entry":
        numbers, _ = ravel_pytree((jnp.asarray(began, float), jnp.asarray(length, float), piece))
        return cls(steps, jnp.asarray(smoothness, jnp.int32), numbers)


class Past(NamedTuple):
    """Entries are numbered from 0, which is all the time before the run began."""

    ring: Entry  # with two more rows: a spare one, and one that keeps entry 0
    final: jax.Array  # how many entries are. The next may hold a guess.
    guesses: jax.Array  # that have been made at that next one
    reading: dict[str, jax.Array]  # for each delay, the number of the earliest entry that it may still need
    latest: State  # the whole state at the end of the last final entry
    smoothness: jax.Array  # of the solution there, as far as the model's own steps and switches bear on it
    had_brief_pulse: dict[str, jax.Array]  # for each variable that flows, whether its rate had one from the past

    @classmethod
    def before_time_0(
        cls, state: State, kept: State, flowing: Iterable[str], delays: Iterable[str], capacity: int
    ) -> "Past":
        """The past of the variables that are `kept`, which have always had these values."""
        entry = Entry.of(jnp.int32(0), SMOOTH, began=0, length=1, piece=Piece.level(kept))  # level, so any length does
        ring = jax.tree.map(lambda array: jnp.broadcast_to(array, (capacity + 2, *array.shape)), entry)
        reading = dict.fromkeys(delays, jnp.int32(0))
        no_pulses = dict.fromkeys(flowing, jnp.bool_(False))
        return cls(ring, jnp.int32(1), jnp.int32(0), reading, state, jnp.int32(JUMP), no_pulses)

    @property
    def capacity(self) -> int:
        return len(self.ring.steps) - 2

    @property
    def is_full(self) -> jax.Array:
        """Whether the next entry would be written over one that is still needed.

        A delay that still reads the time before 0 may outlast the run, so it has no claim on the ring until then.
        """
        is_full = [(first > 0) & (self.final - first >= self.capacity) for first in self.reading.values()]
        return reduce(jnp.logical_or, is_full)

    def with_guess(self, entry: Entry, is_usable: ArrayLike = True) -> "Past":
        """One that is not usable goes to the spare row."""
        slot = jnp.where(is_usable, jax.lax.rem(self.final, jnp.int32(self.capacity)), self.capacity)

        def write(ring: jax.Array, value: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_index_in_dim(ring, value, slot, 0, allow_negative_indices=False)

        return self._replace(ring=jax.tree.map(write, self.ring, entry), guesses=self.guesses + is_usable)

    def entries(self, numbers: jax.Array) -> Entry:
        slots = jnp.where(numbers == 0, self.capacity + 1, jax.lax.rem(numbers, jnp.int32(self.capacity)))

        def read(ring: jax.Array) -> jax.Array:
            found = ring.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
            # Read by itself, it is known to come before the next write. Otherwise XLA would copy the whole ring.
            return jax.lax.optimization_barrier(found)

        return jax.tree.map(read, self.ring)


@dataclass(frozen=True)
class View:
    """The few entries that one delay reads during one try of the solver, and the beginning of the next.

    Its times are those since the model's last step at which an entry is *read*, a delay after it was written. Which
    entry is read is decided with no allowance for rounding, since that would lengthen or shorten a brief pulse.
    """

    past: Past
    name: str
    lag: Lag
    kept: State  # which gives the layout of a piece
    steps: jax.Array  # the model's, so far
    dt: jax.Array
    now: jax.Array

    @cached_property
    def _places(self) -> jax.Array:
        return self.past.reading[self.name] + jnp.arange(IN_VIEW + 1, dtype=jnp.int32)

    @cached_property
    def _entries(self) -> Entry:
        return self.past.entries(self._places)

    @cached_property
    def _beginnings(self) -> jax.Array:
        """Infinite for an entry that has not been written."""
        entries = self._entries
        is_time_0 = self._places == 1  # whose entry may have been written over, if the delay is very long
        steps = jnp.where(is_time_0, 0, entries.steps) - self.steps + self.lag.steps
        times = (steps.astype(float) * self.dt + self.lag.remainder) + jnp.where(is_time_0, 0, entries.numbers[:, 0])
        is_written = self._places < self.past.final + jnp.minimum(self.past.guesses, 1)
        return jnp.where(is_written, times, jnp.inf)

    @cached_property
    def _smoothnesses(self) -> jax.Array:
        """Of the solution, as each entry in view begins to be read."""
        return jnp.where(self._places == 1, JUMP, self._entries.smoothness) + 1

    @cached_property
    def _slack(self) -> jax.Array:
        """Times that are as close as this differ only by rounding."""
        return _ROUNDING * jnp.finfo(self.dt.dtype).eps * (jnp.minimum(self.lag.length, self.dt) + self.dt)

    @property
    def rounding(self) -> jax.Array:
        """The rounding error in the times of what is now read, as it was written or as it comes back."""
        began = self._entries.numbers[0, 0]
        return jnp.finfo(self.dt.dtype).eps * jnp.maximum(self.now, began)

    @property
    def is_behind(self) -> jax.Array:
        """Whether all the entries in view have already ended, as very short ones may in one tick of the time."""
        return self._beginnings[-1] <= self.now

    @property
    def limit(self) -> jax.Array:
        """The time at which the try must end: at a rough beginning, or at the edge of the view."""
        ahead = self._beginnings > self.now
        rough = jnp.where(ahead & (self._smoothnesses < SMOOTH), self._beginnings, jnp.inf)
        edge = jnp.where(self.is_behind, jnp.inf, self._beginnings[-1])
        return jnp.minimum(rough.min(), edge)

    @property
    def smoothness(self) -> jax.Array:
        """Of the solution now, as far as this delay bears on it."""
        comes_back_now = abs(self._beginnings - self.now) <= self._slack
        return jnp.where(comes_back_now, self._smoothnesses, SMOOTH).min()

    def reads_ahead(self, end: jax.Array) -> jax.Array:
        """Whether a try that ends then is longer than the delay, and so reads a guess at itself."""
        return end - self.lag.length > self.now + self._slack

    def reading_after(self, end: jax.Array) -> jax.Array:
        return self.past.reading[self.name] + (self._beginnings[1:] <= end).sum(dtype=jnp.int32)

    def read(self, time: jax.Array, end: jax.Array) -> tuple[State, jax.Array]:
        """The state a delay before a time in a try; and whether that is before time 0.

        At either end of the try, it is read on the try's own side of any jump. Within one tick of the time the
        past stands still, since no shorter try could come any closer to a threshold in it.
        """
        time = jnp.where(end - self.now <= jnp.finfo(self.dt.dtype).eps * self.now, self.now, time)
        ends = self._beginnings[1:]
        place = ((ends <= self.now) | ((ends <= time) & (ends < end))).sum(dtype=jnp.int32)
        began = self._beginnings[0]
        numbers = self._entries.numbers[0]
        for i in range(1, IN_VIEW):
            began, numbers = tree_where(place >= i, (self._beginnings[i], self._entries.numbers[i]), (began, numbers))
        _, unpack = ravel_pytree((began, began, Piece.level(self.kept)))
        _, length, piece = unpack(numbers)
        share = jnp.clip((time - began) / length, -1, _MOST_EXTRAPOLATION)
        return piece.at(share), self.past.reading[self.name] + place == 0


def ends_per_corner(delays: int) -> int:
    """How many steps one corner ends: its own, and one as it comes back after each sum of a few delays."""
    returns = SMOOTH - CORNER - 1
    return math.comb(delays + returns, returns)


def smoothness_after_a_step(past: Past, state: State, kept: State, rates_may_jump: ArrayLike) -> jax.Array:
    """The smoothness of the variables that are `kept`, as one of the model's steps begins.

    A pulse in one of them makes a jump. A pulse in any other variable can change their rates, and makes a corner.
    """

    def has_changed(names: Iterable[str]) -> jax.Array:
        changes = [jax.tree.map(lambda old, new: (old != new).any(), past.latest[name], state[name]) for name in names]
        return reduce(jnp.logical_or, jax.tree.leaves(changes), jnp.bool_(False))

    has_corner = has_changed(sorted(set(state) - set(kept))) | rates_may_jump
    smoothness = jnp.where(has_changed(kept), JUMP, jnp.where(has_corner, CORNER, SMOOTH))
    return jnp.minimum(smoothness, past.smoothness).astype(jnp.int32)
