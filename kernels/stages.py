"""Life stages of any duration, as cohorts on a grid of equal time slots.

A cohort enters at the middle of a slot. Its duration is shared between the two nearest whole numbers of slots, in
the proportions that keep the mean exact. What is carried is not each cohort's age but a schedule of what is to come,
slot by slot; a day then costs one pass over the schedule.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jax.scipy.stats import gamma


def staying(minimum: Any, shape: Any, rate: Any, slots: int, width: float) -> jax.Array:
    """The share of a cohort still in its stage at the end of slot 0, 1, ... after it entered.

    The stage lasts `minimum` plus a gamma time; with a shape of 0, exactly `minimum`. The share is the survival
    function averaged over the slot, which has a closed form.
    """
    edges = jnp.arange(slots + 1) * width - minimum
    a = jnp.where(shape > 0, shape, 1)
    x = jnp.where(edges > 0, edges * rate, 1)
    beyond = jnp.where(edges > 0, ((a - x) * gammaincc(a, x) + x * gamma.pdf(x, a)) / rate, a / rate)
    beyond = jnp.where(shape > 0, beyond, 0)  # the mean gamma time left after each edge
    return jnp.clip(-edges[:-1] / width, 0, 1) + jnp.maximum(beyond[:-1] - beyond[1:], 0) / width


def leaving(stay: jax.Array) -> jax.Array:
    """The share of a cohort that leaves in slot 0, 1, ... after it entered."""
    return jnp.maximum(-jnp.diff(stay, prepend=1.0), 0)


class Schedule:
    """A schedule (..., slot) through one day. Each arrival adds itself times `table` to the slots from its own on.

    It is a ring, so that nothing is shifted. It is as long as the table, which must end in a day of zeros.
    """

    def __init__(self, booked: jax.Array, table: jax.Array, day: Any, slots: int) -> None:
        self.booked = booked
        self.table = table
        self.now = jnp.int32(day) % (table.size // slots) * slots  # the place of the day's first slot
        self.kept: Any = 1.0
        self.arrivals: list[Any] = []
        self._booked_today = jnp.unstack(_window(booked, self.now, slots), axis=-1)
        self._table_today = jnp.unstack(table[:slots])

    def thin(self, share: Any) -> None:
        """Keep only a share of everyone here."""
        self.kept = self.kept * share
        self.arrivals = [arrival * share for arrival in self.arrivals]

    def due(self) -> jax.Array:
        """What the next slot holds, before anyone arrives in it."""
        slot = len(self.arrivals)
        earlier = (arrival * self._table_today[slot - i] for i, arrival in enumerate(self.arrivals))
        return sum(earlier, self.kept * self._booked_today[slot])

    def enter(self, arrival: Any) -> jax.Array:
        """Add the next slot's arrivals, and return what that slot then holds."""
        held = self.due() + arrival * self._table_today[0]
        self.arrivals.append(arrival)
        return held

    def tomorrow(self) -> jax.Array:
        """The schedule at the end of the day, whose slots are then free for the far future."""
        size = self.table.size
        two_turns = jnp.concatenate([self.table, self.table])
        booked = self.kept * self.booked
        for i, arrival in enumerate(self.arrivals):
            from_its_slot = _window(two_turns, size - i - self.now, size)  # the table, rolled on to that slot
            booked += arrival[..., None] * from_its_slot
        places = jnp.arange(size)
        is_past = (places >= self.now) & (places < self.now + len(self.arrivals))
        return jnp.where(is_past, 0, booked)


def _window(by_slot: jax.Array, start: jax.Array, size: int) -> jax.Array:
    """`by_slot[..., start : start + size]`. Giving a mode spares the engine from watching for a start out of range."""
    axes = jax.lax.GatherDimensionNumbers(
        offset_dims=tuple(range(by_slot.ndim)), collapsed_slice_dims=(), start_index_map=(by_slot.ndim - 1,)
    )
    return jax.lax.gather(by_slot, start.reshape(1), axes, (*by_slot.shape[:-1], size), mode="clip")
