"""The interface through which a phase shows a run to an event detector between steps."""

from typing import NamedTuple, Protocol

import jax

from sweep.kernels.model import State
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.trees import Tree


class Detections(NamedTuple):
    """What an event detector has recorded of a run so far."""

    memories: tuple[Tree, ...]  # one for each observer that watches between steps
    stopped: jax.Array  # whether the model's `stop` has been true


class EventDetector(Protocol):
    """Watches one run within one step, for events, extremes and the model's `stop`."""

    @property
    def initial(self) -> Detections:
        """The detections at the point from which the run is being advanced."""

    def detect(self, detections: Detections, state: State, elapsed: jax.Array) -> tuple[Detections, Taint]:
        """Update the detections with the run's `state`, at the time `elapsed` since its last step."""

    def conditions(self, state: State, elapsed: jax.Array) -> list[jax.Array]:
        """Whether the stop, and each event, holds in a state at the time `elapsed` since the last step."""

    def are_pending(self, detections: Detections) -> list[jax.Array]:
        """Whether each of the `conditions` has yet to happen."""

    def is_finished(self, detections: Detections) -> jax.Array:
        """Whether the run can end here, as it has stopped or has nothing left to observe."""

    def has_new_event(self, before: Detections, after: Detections) -> jax.Array:
        """Whether an event, or the stop, occurred between two sets of detections."""

    def may_have_event(self, detections: Detections, state: State, intervals: State) -> jax.Array:
        """Whether an event, or the stop, may occur while some of the state's arrays range over these intervals."""
