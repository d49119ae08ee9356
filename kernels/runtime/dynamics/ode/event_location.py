"""Finding the events within one of the solver's steps.

A look at the end of the step would miss an event that came and went. So the step is gone through in spans, and a span
is halved for as long as interval arithmetic cannot rule an event out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.within_step import Lookout, Sightings
from sweep.kernels.runtime.faults.taint import merge_taints, taint_or_zero
from sweep.kernels.runtime.trees import Tree, tree_where

from .interpolants import Piece

# A run that hovers at an event's very edge can never be ruled out. After so many probes, its spans are no finer than
# this share of the step, unless the event is true at the end of one.
_MOST_PROBES = 256
_COARSE = 1 / 256


class Watching(NamedTuple):
    lookout: Lookout
    state: State  # at the start of the model's step
    visible: Callable[[Tree], State]  # the variables that the lookout sees change, from the solver's values


class Search(NamedTuple):
    passed: jax.Array  # the share of the step that has been looked through
    width: jax.Array  # of the next span
    probes: jax.Array
    seen: Sightings
    fault: jax.Array


def search(
    watching: Watching, seen: Sightings, piece: Piece, began: jax.Array, h: jax.Array, rtol: float, is_due: jax.Array
) -> Search:
    """Through a step of length h, to its end or until the lookout has seen enough. Unless it `is_due`, not at all."""
    lookout, state, visible = watching
    finest = max(rtol / 16, 8 * float(jnp.finfo(h.dtype).eps))

    def probe(now: Search) -> Search:
        upper = jnp.minimum(now.passed + now.width, 1)
        width = upper - now.passed
        seen, fault = lookout.look(now.seen, state | visible(piece.at(upper)), began + upper * h)
        has_news = lookout.has_news(now.seen, seen)
        is_suspect = has_news | lookout.may_have_news(now.seen, state, visible(piece.over(now.passed, upper)))
        # An event early in a long step is timed as closely, for its time, as a late one.
        near_an_event = finest * jnp.clip(began / h + upper, finest, 1)
        is_narrow = width <= jnp.where(has_news, near_an_event, jnp.where(now.probes < _MOST_PROBES, finest, _COARSE))
        narrowed = now._replace(width=width / 2, probes=now.probes + 1)
        next_width = jnp.where(has_news, 1, 2 * width)
        moved_on = Search(upper, next_width, now.probes + 1, seen, taint_or_zero(merge_taints(now.fault, fault)))
        return tree_where(is_suspect & ~is_narrow, narrowed, moved_on)

    def goes_on(now: Search) -> jax.Array:
        return is_due & (now.passed < 1) & ~lookout.has_seen_enough(now.seen)

    start = Search(jnp.zeros_like(h), jnp.ones_like(h), jnp.int32(0), seen, jnp.int32(0))
    return jax.lax.while_loop(goes_on, probe, start)
