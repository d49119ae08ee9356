"""Event location within one of the solver's steps.

A test at the end of the step would miss an event that came and went. So the step is searched in intervals, and an
interval is halved for as long as interval arithmetic cannot rule an event out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.within_step import Detections, EventDetector
from sweep.kernels.runtime.faults.taint import merge_taints, taint_or_zero
from sweep.kernels.runtime.trees import Tree, tree_where

from .interpolants import Interpolant

# An event can never be ruled out for a run that hovers at its very edge. After `_MAX_PROBES`, intervals are no finer
# than `_COARSE_WIDTH` of the step, unless the event is true at the end of one.
_MAX_PROBES = 256
_COARSE_WIDTH = 1 / 256


class EventSearchSetup(NamedTuple):
    """An event detector, with what is needed to show it a full state from the solver's values."""

    detector: EventDetector
    state: State  # at the start of the model's step
    observable: Callable[[Tree], State]  # selects the variables that the detector sees change


class EventSearch(NamedTuple):
    """The state of the search for events within one step."""

    searched: jax.Array  # the fraction of the step that has been searched
    width: jax.Array  # of the next interval
    probes: jax.Array
    detections: Detections
    fault: jax.Array


def locate_events(
    event_setup: EventSearchSetup,
    detections: Detections,
    interpolant: Interpolant,
    start_time: jax.Array,
    h: jax.Array,
    rtol: float,
    is_active: jax.Array,
) -> EventSearch:
    """Search a step of size h for events, to its end or until the detector is finished.

    `start_time` is measured from the start of the model's step. Nothing is searched unless the run `is_active`.

    In the result, `searched` is the fraction of the step at which the search ended.
    """
    detector, state, observable = event_setup
    min_width = max(rtol / 16, 8 * float(jnp.finfo(h.dtype).eps))

    def probe(current: EventSearch) -> EventSearch:
        upper = jnp.minimum(current.searched + current.width, 1)
        width = upper - current.searched
        detections, fault = detector.detect(
            current.detections, state | observable(interpolant.at(upper)), start_time + upper * h
        )
        has_new_event = detector.has_new_event(current.detections, detections)
        may_hold_event = has_new_event | detector.may_have_event(
            current.detections, state, observable(interpolant.bounds(current.searched, upper))
        )
        # An event early in a long step is timed as closely, for its time, as a late one.
        event_width = min_width * jnp.clip(start_time / h + upper, min_width, 1)
        is_narrow = width <= jnp.where(
            has_new_event, event_width, jnp.where(current.probes < _MAX_PROBES, min_width, _COARSE_WIDTH)
        )
        narrowed = current._replace(width=width / 2, probes=current.probes + 1)
        next_width = jnp.where(has_new_event, 1, 2 * width)
        advanced = EventSearch(
            upper, next_width, current.probes + 1, detections, taint_or_zero(merge_taints(current.fault, fault))
        )
        return tree_where(may_hold_event & ~is_narrow, narrowed, advanced)

    def should_continue(current: EventSearch) -> jax.Array:
        return is_active & (current.searched < 1) & ~detector.is_finished(current.detections)

    start = EventSearch(jnp.zeros_like(h), jnp.ones_like(h), jnp.int32(0), detections, jnp.int32(0))
    return jax.lax.while_loop(should_continue, probe, start)
