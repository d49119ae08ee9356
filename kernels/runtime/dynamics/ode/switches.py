"""Finding the next time at which a model's `rates` switch, so that the solver can stop there and start afresh."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .interval_arithmetic import Interval

_MAX_PROBES = 400  # enough to halve a step down to the last bit of a float64, at three probes a bit
CLOSE = 1 / 256  # of dt. Two switches with a smaller gap are close
MAX_CLOSE = 256  # close switches in one dt, after which they are skipped


class Segment(NamedTuple):
    """The end of a period over which the rates are smooth."""

    last_smooth: jax.Array  # the rates are to be read no later than this
    end: jax.Array  # where the next segment begins, a tick later


class _Bracket(NamedTuple):
    """The state of the search for the next switch."""

    clear: jax.Array  # there is no switch up to this time
    width: jax.Array  # of the next interval to probe
    was_clear: jax.Array  # whether the last interval was free of switches
    is_found: jax.Array
    probes: jax.Array


def tick(time: jax.Array, dt: jax.Array) -> jax.Array:
    """Return one tick, the gap from a time to the next float. It has a floor, as near 0 it would be needlessly fine."""
    return jnp.maximum(jnp.nextafter(time, jnp.inf) - time, dt * (jnp.finfo(dt.dtype).eps / 2**20))


def just_before(end: jax.Array) -> jax.Array:
    """Return the latest time at which to evaluate a model's rates, in a step that finishes at `end`.

    The end itself belongs to the next step, where a model that reads table[int(t)] has another row. The margin is two
    to four units in the last place, so that the result cannot round back to `end`.
    """
    return end * (1 - 2 * jnp.finfo(end.dtype).eps)


def _bisect(may_switch: Callable[[Interval], jax.Array], begin: jax.Array, last: jax.Array, dt: jax.Array) -> _Bracket:
    """Find the first switch after `begin`, in intervals that are halved where they may hold one, down to one tick.

    The result's `clear` is the time up to which there is none. The search also ends at `last`, or after `_MAX_PROBES`.
    """

    def probe(search: _Bracket) -> _Bracket:
        next_tick = search.clear + tick(search.clear, dt)
        upper = jnp.minimum(jnp.maximum(search.clear + search.width, next_tick), last)
        is_clear = ~may_switch(Interval(search.clear, upper))
        # An interval may only have been too wide to tell, so the width grows again after two clear ones.
        factor = jnp.where(is_clear, jnp.where(search.was_clear, 2, 1), 0.5)
        return _Bracket(
            clear=jnp.where(is_clear, upper, search.clear),
            width=jnp.minimum(search.width, dt) * factor,
            was_clear=is_clear,
            is_found=~is_clear & (upper <= next_tick),
            probes=search.probes + 1,
        )

    def should_continue(search: _Bracket) -> jax.Array:
        return (search.clear < last) & ~search.is_found & (search.probes < _MAX_PROBES)

    return jax.lax.while_loop(
        should_continue, probe, _Bracket(begin, dt, jnp.bool_(False), jnp.bool_(False), jnp.int32(0))
    )


def next_segment(
    may_switch: Callable[[Interval], jax.Array], begin: jax.Array, last: jax.Array, dt: jax.Array, is_crowded: jax.Array
) -> Segment:
    """Find the smooth segment from `begin`, which ends after `last` if there is no switch before that.

    Where the two sides of a comparison are equal for a while, it seems to switch at every tick. So once a step
    `is_crowded` with close switches, the solver skips over them, and leaves them to its error control.
    """
    search = _bisect(may_switch, begin, last, dt)
    end = search.clear + tick(search.clear, dt)
    after_skip = begin + CLOSE * dt
    skips = is_crowded & (after_skip > end)
    return Segment(
        last_smooth=jnp.where(skips, jnp.minimum(after_skip, last), search.clear),
        end=jnp.where(skips, after_skip, end),
    )
