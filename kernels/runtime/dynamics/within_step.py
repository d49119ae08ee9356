"""What a kind of dynamics needs to know of those who watch a run between its steps."""

from typing import NamedTuple, Protocol

import jax

from sweep.kernels.model import State
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.trees import Tree


class Sightings(NamedTuple):
    """What has been seen of a run so far."""

    memories: tuple[Tree, ...]  # of the observers that watch
    stopped: jax.Array  # whether the model's `stop` has been true


class Lookout(Protocol):
    """Watches one run during one step."""

    @property
    def first(self) -> Sightings:
        """At the start of the turn."""

    def look(self, seen: Sightings, state: State, elapsed: jax.Array) -> tuple[Sightings, Taint]:
        """At the state that the run is in, so long after its last step."""

    def has_seen_enough(self, seen: Sightings) -> jax.Array:
        """Whether the run need go no further."""

    def has_news(self, before: Sightings, after: Sightings) -> jax.Array:
        """Whether an event, or the stop, came between two looks."""

    def may_have_news(self, seen: Sightings, state: State, spans: State) -> jax.Array:
        """Whether one might, while some of the state's arrays go through these spans."""
