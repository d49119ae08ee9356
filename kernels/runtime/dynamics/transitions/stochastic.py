"""What the two random methods have in common."""

from collections.abc import Mapping
from typing import Any

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics.phase import Phase, StepContext
from sweep.kernels.runtime.dynamics.tangents import ScaledTangent
from sweep.kernels.runtime.system import Checked, System

from . import base
from .mean_field import MeanField


class RandomTransitions(Phase):
    """The base of the exact and leap phases. Counts have no derivative, so tangents follow the mean-field ODE."""

    solver_options = base.OPTIONS
    timed_roles = base.TIMED_ROLES
    is_continuous = True
    is_random = True

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        return base.settle_options(options, self.model.dt)

    def as_skeleton(self) -> Phase:
        return MeanField(self.model)

    def complete(self, system: System, state: State) -> State:
        """Add the counts of firings to the state from `init`, and round its counts of individuals."""
        state = base.with_counts(system, state)
        return base.Transitions(system, state).with_rounded_counts(state)

    def widen(self, system: System, state: State) -> State:
        return base.with_float_variables(system, state)

    def advance_with_tangent(
        self, system: System, state: State, tangent: State, context: StepContext
    ) -> tuple[Checked, State]:
        """Advance both the state and the tangent by the mean-field equations, with no random transitions."""
        return self.as_skeleton().advance_with_tangent(system, state, tangent, context)

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, context: StepContext
    ) -> tuple[Checked, ScaledTangent]:
        return self.as_skeleton().advance_with_scaled_tangent(system, state, tangent, context)

    def constants(self, system: System, state: State) -> State:
        return self.as_skeleton().constants(system, state)
