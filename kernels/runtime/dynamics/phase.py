"""What every kind of dynamics provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.faults.taint import Taint
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.trees import Tree

from .options import Option
from .tangents import ScaledTangent
from .within_step import Lookout, Sightings


class Turn(NamedTuple):
    """The step that a run is to take."""

    t: ArrayLike  # its number, from 1
    rng: Rng | Means
    lookout: Lookout | None = None  # if anything watches the run on its way
    may_pause: bool = False  # whether the run may be left part of the way, to go on at a later turn

    def start_time(self, dt: float) -> jax.Array:
        return (jnp.asarray(self.t) - 1).astype(float) * dt


class Moved(NamedTuple):
    state: State
    fault: Taint
    notes: Tree = None
    seen: Sightings | None = None  # by the lookout


@dataclass(frozen=True)
class Phase(ABC):
    """One part of a model's step, written for one run. Each method's `system` has the parameters of that step."""

    model: Model

    solver_options: ClassVar[Mapping[str, Option]] = {}  # the keys that it takes under `solver`
    timed_roles: ClassVar[tuple[str, ...]] = ()  # its traced functions whose last argument is the time
    is_continuous: ClassVar[bool] = False
    copies_of_state: ClassVar[int] = 1
    copies_of_largest: ClassVar[int] = 1  # of the arrays that the model's functions make
    work: ClassVar[int] = 1  # in a step, for each byte of the state, by which sweeps are cut into parts
    is_random: ClassVar[bool] = False  # even if the model's own functions make no draw
    can_pause: ClassVar[bool] = False
    remembers_the_past: ClassVar[bool] = False  # so that the state alone does not tell what comes next

    @staticmethod
    @abstractmethod
    def is_in(model: Model) -> bool:
        """Whether a model has this kind of dynamics."""

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        """The solver's options as a request stores them, once they have been checked together.

        `options` has a valid value or the default for each of `solver_options`. `params` is the request's own, not
        yet checked, on which a default may depend.
        """
        return options

    @property
    def finds_events(self) -> bool:
        """Whether it shows a lookout the run between steps, so that events are found when they happen."""
        return False

    @property
    def finds_extremes(self) -> bool:
        """Whether it shows the lookout every state that the run is in."""
        return False

    def by_means(self) -> "Phase":
        """What takes its place where draws are replaced by their means."""
        return self

    def complete(self, system: System, state: State) -> State:
        """The state of `init`, with any variables that this phase adds."""
        return state

    @abstractmethod
    def widen(self, system: System, state: State) -> State:
        """The state in types that can hold what this phase makes of it."""

    @abstractmethod
    def advance(self, system: System, state: State, turn: Turn, notes: Tree) -> Moved:
        """This phase of a step. If `notes` is None, the caller keeps none."""

    @abstractmethod
    def advance_with_tangent(self, system: System, state: State, tangent: State, turn: Turn) -> tuple[Checked, State]:
        """The same, and what becomes of a small change to the state."""

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, turn: Turn
    ) -> tuple[Checked, ScaledTangent]:
        """The same, for a change whose size a phase in continuous time keeps apart."""
        after, vector = self.advance_with_tangent(system, tangent.point_of_derivative(state), tangent.vector, turn)
        return after, tangent._replace(vector=vector)

    @abstractmethod
    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether this phase leaves any change to it as it is."""

    def derivatives(self, system: System, state: State, time: float | jax.Array) -> State | None:
        """Of the variables that flow. None unless this phase is a differential equation."""
        return None

    def first_notes(self, system: System, state: State) -> Tree:
        """What the phase carries from step to step, beside the state."""
        return None

    def is_paused(self, notes: Tree) -> jax.Array | bool:
        """Whether a run has been left part of the way through this phase."""
        return False

    def doubt(self, system: System, notes: Tree) -> Taint:
        """The code of a doubt about a run's results."""
        return None
