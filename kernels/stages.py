"""Life stages of any duration, as cohorts on a grid of equal time slots.

A cohort enters at the middle of a slot. Its duration is split between the two nearest integer numbers of slots, in
the proportions that keep the mean exact. What is carried is not each cohort's age but a schedule of what is to come,
slot by slot; a day then costs one pass over the schedule.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc
from jax.scipy.stats import gamma


def staying(
    minimum: jax.Array | float, shape: jax.Array | float, rate: jax.Array | float, slots: int, width: float
) -> jax.Array:
    """Return the fraction of a cohort that is still in its stage at the end of slot 0, 1, ... after it entered.

    There are `slots` slots, each lasting `width`. The stage lasts `minimum` plus a gamma time with this `shape` and
    `rate`; with a shape of 0, exactly `minimum`. The fraction is the survival function averaged over the slot, which
    has a closed form.
    """
    edges = jnp.arange(slots + 1) * width - minimum
    a = jnp.where(shape > 0, shape, 1)
    x = jnp.where(edges > 0, edges * rate, 1)
    mean_excess = jnp.where(edges > 0, ((a - x) * gammaincc(a, x) + x * gamma.pdf(x, a)) / rate, a / rate)
    mean_excess = jnp.where(shape > 0, mean_excess, 0)  # the mean gamma time left after each edge
    return jnp.clip(-edges[:-1] / width, 0, 1) + jnp.maximum(mean_excess[:-1] - mean_excess[1:], 0) / width


def leaving(stay: jax.Array) -> jax.Array:
    """Return the fraction of a cohort that leaves in slot 0, 1, ... after it entered, from the result of `staying`."""
    return jnp.maximum(-jnp.diff(stay, prepend=1.0), 0)


class Schedule:
    """A stage's schedule, with the axes (..., slot), as it is updated through one day.

    Each arrival adds itself times `table` to the slots from its own on. The schedule is a ring buffer, so that nothing
    is shifted. It is as long as the table, which must end in a day of zeros. `booked` is the schedule at the start of
    the day, and `slots` is the number of slots in a day.
    """

    def __init__(self, booked: jax.Array, table: jax.Array, day: jax.Array | int, slots: int) -> None:
        self.booked = booked
        self.table = table
        self.now = jnp.int32(day) % (table.size // slots) * slots  # the index of the day's first slot
        self.kept: jax.Array | float = 1.0  # the fraction of `booked` that today's thinning has left
        self.arrivals: list[jax.Array] = []
        self._booked_today = jnp.unstack(_window(booked, self.now, slots), axis=-1)
        self._table_today = jnp.unstack(table[:slots])

    def thin(self, fraction: jax.Array | float) -> None:
        """Keep only this `fraction` of everyone in the stage."""
        self.kept = self.kept * fraction
        self.arrivals = [arrival * fraction for arrival in self.arrivals]

    def due(self) -> jax.Array:
        """Return what the next slot holds, before anyone arrives in it."""
        slot = len(self.arrivals)
        earlier = (arrival * self._table_today[slot - i] for i, arrival in enumerate(self.arrivals))
        return sum(earlier, self.kept * self._booked_today[slot])

    def enter(self, arrival: jax.Array) -> jax.Array:
        """Add the next slot's arrivals, return what that slot then holds, and move on to the slot after it."""
        held = self.due() + arrival * self._table_today[0]
        self.arrivals.append(arrival)
        return held

    def tomorrow(self) -> jax.Array:
        """Return the schedule at the end of the day, with the day's slots cleared for reuse."""
        size = self.table.size
        table_twice = jnp.concatenate([self.table, self.table])
        booked = self.kept * self.booked
        for i, arrival in enumerate(self.arrivals):
            shifted_table = _window(table_twice, size - i - self.now, size)  # the table, rolled on to that slot
            booked += arrival[..., None] * shifted_table
        positions = jnp.arange(size)
        is_past = (positions >= self.now) & (positions < self.now + len(self.arrivals))
        return jnp.where(is_past, 0, booked)


def _window(by_slot: jax.Array, start: jax.Array, size: int) -> jax.Array:
    """Return `by_slot[..., start : start + size]`.

    Giving the gather a mode spares the engine from checking for a start out of range.
    """
    axes = jax.lax.GatherDimensionNumbers(
        offset_dims=tuple(range(by_slot.ndim)), collapsed_slice_dims=(), start_index_map=(by_slot.ndim - 1,)
    )
    return jax.lax.gather(by_slot, start.reshape(1), axes, (*by_slot.shape[:-1], size), mode="clip")
