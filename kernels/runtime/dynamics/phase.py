"""`Phase`, the interface that every kind of dynamics implements, with the argument and result of a step."""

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
from .within_step import Detections, EventDetector


class StepContext(NamedTuple):
    """Which step a run is to take, with its source of draws and its event detector."""

    t: ArrayLike  # the step's number, from 1
    rng: Rng | Means
    detector: EventDetector | None = None  # None if nothing watches the run between steps
    may_pause: bool = False  # whether the run may be left part of the way, for a later call to resume

    def start_time(self, dt: float) -> jax.Array:
        """Return the model's time at the start of the step."""
        return (jnp.asarray(self.t) - 1).astype(float) * dt


class StepResult(NamedTuple):
    """The outcome of a step, or of one phase of a step."""

    state: State
    fault: Taint
    solver_state: Tree = None
    detections: Detections | None = None  # None without an event detector


@dataclass(frozen=True)
class Phase(ABC):
    """One part of a model's step, written for one run. Each method's `system` has the parameters of that step."""

    model: Model

    solver_options: ClassVar[Mapping[str, Option]] = {}  # the keys that the phase takes under `solver`
    timed_roles: ClassVar[tuple[str, ...]] = ()  # names of its traced functions whose last argument is the time
    is_continuous: ClassVar[bool] = False
    copies_of_state: ClassVar[int] = 1
    copies_of_largest: ClassVar[int] = 1  # of the arrays that the model's functions make
    work: ClassVar[int] = 1  # a step's cost for each byte of the state, by which sweeps are cut into parts
    is_random: ClassVar[bool] = False  # even if the model's own functions make no draw
    can_pause: ClassVar[bool] = False
    remembers_the_past: ClassVar[bool] = False  # so that the state alone does not tell what comes next

    @staticmethod
    @abstractmethod
    def applies_to(model: Model) -> bool:
        """Whether a model has this kind of dynamics."""

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        """Check the solver's options together, and return them as a request stores them.

        `options` has a valid value or the default for each of `solver_options`. `params` is the request's own, not
        yet checked, on which a default may depend.
        """
        return options

    @property
    def finds_events(self) -> bool:
        """Whether the phase calls the event detector between steps, so that events are found when they happen."""
        return False

    @property
    def finds_extremes(self) -> bool:
        """Whether the phase shows the event detector every state that the run visits."""
        return False

    def as_skeleton(self) -> "Phase":
        """Return the phase that replaces this one in the deterministic skeleton."""
        return self

    def complete(self, system: System, state: State) -> State:
        """Add to the state from `init` any variables that this phase needs, such as counts of transitions."""
        return state

    @abstractmethod
    def widen(self, system: System, state: State) -> State:
        """Promote the state's dtypes so that they can hold this phase's results."""

    @abstractmethod
    def advance(self, system: System, state: State, context: StepContext, solver_state: Tree) -> StepResult:
        """Take one run through this phase of a step. The solver state is None if the caller keeps none."""

    @abstractmethod
    def advance_with_tangent(
        self, system: System, state: State, tangent: State, context: StepContext
    ) -> tuple[Checked, State]:
        """Take one run through this phase, and propagate a tangent. Return the new state and the new tangent."""

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, context: StepContext
    ) -> tuple[Checked, ScaledTangent]:
        """Advance as `advance_with_tangent` does, for a tangent whose size a continuous phase keeps as a logarithm."""
        after, vector = self.advance_with_tangent(system, tangent.linearisation_point(state), tangent.vector, context)
        return after, tangent._replace(vector=vector)

    @abstractmethod
    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether this phase passes any perturbation of it on unchanged."""

    def derivatives(self, system: System, state: State, time: float | jax.Array) -> State | None:
        """Return the time derivatives of the variables that flow, or None unless this phase is an ODE."""
        return None

    def initial_solver_state(self, system: System, state: State) -> Tree:
        """Return the solver state at time 0: what the phase carries between steps, beside the model's state."""
        return None

    def is_paused(self, solver_state: Tree) -> jax.Array | bool:
        """Whether a run has been left part of the way through this phase."""
        return False

    def warning_code(self, system: System, solver_state: Tree) -> Taint:
        """Return the code of a warning about a run's results: 0 if there is none, and None if there can be none."""
        return None
