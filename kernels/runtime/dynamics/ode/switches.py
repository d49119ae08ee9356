"""Finding the next time at which a model's `rates` switch, so that the solver can stop there and start afresh."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .interval_arithmetic import Span

_MOST_PROBES = 400  # enough to halve a step down to the last bit of a float64, at three probes a bit
CLOSE = 1 / 256  # of dt, between two switches
MOST_CLOSE = 256  # such switches in one dt


class Stretch(NamedTuple):
    """A length of time over which the rates are smooth."""

    last_smooth: jax.Array  # the rates are to be read no later than this
    end: jax.Array  # where the next stretch begins, a tick later


class _Bracket(NamedTuple):
    clear: jax.Array  # there is no switch up to this time
    width: jax.Array  # of the next span to probe
    was_clear: jax.Array  # whether the last one was
    is_found: jax.Array
    probes: jax.Array


def tick(time: jax.Array, dt: jax.Array) -> jax.Array:
    """The gap from a time to the next float. Near 0 that would be needlessly fine."""
    return jnp.maximum(jnp.nextafter(time, jnp.inf) - time, dt * (jnp.finfo(dt.dtype).eps / 2**20))


def just_before(end: jax.Array) -> jax.Array:
    """Return the latest time at which to evaluate a model's rates, in a step that finishes at `end`.

    The end itself belongs to the next step, where a model that reads table[int(t)] has another row. The margin is two
    to four units in the last place, so that the product cannot round back to `end`.
    """
    return end * (1 - 2 * jnp.finfo(end.dtype).eps)


def _bisect(may_switch: Callable[[Span], jax.Array], begin: jax.Array, last: jax.Array, dt: jax.Array) -> _Bracket:
    """Go forward in spans that are halved where they may hold a switch, until one is only a tick wide."""

    def probe(search: _Bracket) -> _Bracket:
        next_tick = search.clear + tick(search.clear, dt)
        upper = jnp.minimum(jnp.maximum(search.clear + search.width, next_tick), last)
        is_clear = ~may_switch(Span(search.clear, upper))
        # A span may only have been too wide to tell, so they grow again after two clear ones.
        factor = jnp.where(is_clear, jnp.where(search.was_clear, 2, 1), 0.5)
        return _Bracket(
            clear=jnp.where(is_clear, upper, search.clear),
            width=jnp.minimum(search.width, dt) * factor,
            was_clear=is_clear,
            is_found=~is_clear & (upper <= next_tick),
            probes=search.probes + 1,
        )

    def goes_on(search: _Bracket) -> jax.Array:
        return (search.clear < last) & ~search.is_found & (search.probes < _MOST_PROBES)

    return jax.lax.while_loop(goes_on, probe, _Bracket(begin, dt, jnp.bool_(False), jnp.bool_(False), jnp.int32(0)))


def next_stretch(
    may_switch: Callable[[Span], jax.Array], begin: jax.Array, last: jax.Array, dt: jax.Array, is_crowded: jax.Array
) -> Stretch:
    """The stretch from `begin`, which ends after `last` if there is no switch before that.

    Where the two sides of a comparison are equal for a while, it seems to switch at every tick. So once a step
    `is_crowded` with close switches, the solver leaps over them, and leaves them to its control of the error.
    """
    search = _bisect(may_switch, begin, last, dt)
    end = search.clear + tick(search.clear, dt)
    after_a_leap = begin + CLOSE * dt
    leaps = is_crowded & (after_a_leap > end)
    return Stretch(
        last_smooth=jnp.where(leaps, jnp.minimum(after_a_leap, last), search.clear),
        end=jnp.where(leaps, after_a_leap, end),
    )
