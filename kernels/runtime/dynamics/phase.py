"""What every kind of dynamics provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.faults.marks import Mark
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.trees import Tree


class Moved(NamedTuple):
    state: State
    fault: Mark
    notes: Tree = None


@dataclass(frozen=True)
class Phase(ABC):
    """One part of a model's step, written for one run. Each method's `system` has the parameters of that step."""

    model: Model

    solver_defaults: ClassVar[Mapping[str, Any]] = {}
    is_continuous: ClassVar[bool] = False
    copies_of_state: ClassVar[int] = 1

    @staticmethod
    @abstractmethod
    def is_in(model: Model) -> bool:
        """Whether a model has this kind of dynamics."""

    @abstractmethod
    def widen(self, system: System, state: State) -> State:
        """The state in types that can hold what this phase makes of it."""

    @abstractmethod
    def advance(self, system: System, state: State, t: ArrayLike, rng: Rng | Means, notes: Tree) -> Moved:
        """This phase of step t. If `notes` is None, the caller keeps none."""

    @abstractmethod
    def advance_with_tangent(
        self, system: System, state: State, tangent: State, t: ArrayLike, rng: Rng | Means
    ) -> tuple[Checked, State]:
        """The same, and what becomes of a small change to the state."""

    @abstractmethod
    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether this phase leaves any change to it as it is."""

    def first_notes(self, system: System, state: State) -> Tree:
        """What the phase carries from step to step for `doubt`."""
        return None

    def doubt(self, system: System, notes: Tree) -> Mark:
        """The code of a doubt about a run's results."""
        return None
