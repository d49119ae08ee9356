"""How a run moves from one step to the next.

Each kind of dynamics is a subclass of `Phase`, here or in `transitions`. A step goes through the phases that the model
has, in the order of `KINDS`. The loop, the filter, the fits and the observers use `Dynamics`, and know no kind.

Some terms are used throughout this package:

- A *flow* is the solution of differential equations over one `dt`. The variables that have a rate are *flowing*.
- The rates *switch* where they jump, have a corner or begin a narrow pulse, as at the start of a season. A switch that
  the state sets off, and not the time, is a *threshold*.
- A *fault* is something that goes wrong in a run. On the device it is an integer *code* (see `statuses`), as a warning
  is, with 0 for none. A `Taint` is such a code, or None if there can be none. A `Checked` is a value with its taint.
"""

import operator
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Means, Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.taint import Taint, merge_taints
from sweep.kernels.runtime.system import Checked, FaultCollector, System
from sweep.kernels.runtime.tracing.contract import counts_in
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.kernels.runtime.trees import Tree, tree_where

from .delayed import Delayed
from .diffusion import Diffusion
from .flow import Flow
from .map import Map
from .options import Option
from .phase import Phase, StepContext, StepResult
from .tangents import ScaledTangent
from .transitions.exact import Exact
from .transitions.leap import Leap
from .transitions.mean_field import MeanField

__all__ = ["KINDS", "Dynamics", "StepContext", "StepResult", "reads_the_time"]

KINDS: tuple[type[Phase], ...] = (Flow, Delayed, Diffusion, Exact, Leap, MeanField, Map)

Tangent = TypeVar("Tangent", State, ScaledTangent)


class Dynamics:
    """The phases that make up one model's step. A curve has none.

    With `as_skeleton`, each phase is that of the deterministic skeleton, and is run with `Means` in place of an `Rng`.
    """

    def __init__(self, model: Model, as_skeleton: bool = False) -> None:
        self.model = model
        phases = [kind(model) for kind in KINDS if kind.applies_to(model)]
        self.phases = tuple(phase.as_skeleton() if as_skeleton else phase for phase in phases)

    @property
    def solver_options(self) -> Mapping[str, Option]:
        """The keys that `solver` may have. There are none for a model that needs no solver."""
        return {key: option for phase in self.phases for key, option in phase.solver_options.items()}

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        """Return the solver's options as a request stores them. See `Phase.settle_options`."""
        for phase in self.phases:
            options = phase.settle_options(options, params)
        return options

    @property
    def is_continuous(self) -> bool:
        """Whether the model runs in continuous time between steps, which takes an inner loop."""
        return any(phase.is_continuous for phase in self.phases)

    @property
    def is_random(self) -> bool:
        """Whether runs differ at random even if the model's own functions make no draw."""
        return any(phase.is_random for phase in self.phases)

    @property
    def can_pause(self) -> bool:
        """Whether a run can be left part of the way through a step, so that the others need not wait for it."""
        return any(phase.can_pause for phase in self.phases)

    @property
    def remembers_the_past(self) -> bool:
        """Whether the next step depends on earlier states as well as the present one, as with delays."""
        return any(phase.remembers_the_past for phase in self.phases)

    @property
    def finds_events(self) -> bool:
        """Whether events and the model's `stop` are detected between steps."""
        return any(phase.finds_events for phase in self.phases)

    @property
    def finds_extremes(self) -> bool:
        """Whether minima and maxima are detected between steps."""
        return any(phase.finds_extremes for phase in self.phases)

    @property
    def copies_of_state(self) -> int:
        """Roughly how many copies of the state a step holds at once."""
        return max((phase.copies_of_state for phase in self.phases), default=1)

    @property
    def copies_of_largest(self) -> int:
        """Roughly how many copies a step holds of the largest array that the model's functions make."""
        return max((phase.copies_of_largest for phase in self.phases), default=1)

    @property
    def work(self) -> int:
        """The rough relative cost of a step, for each byte of the state."""
        return max((phase.work for phase in self.phases), default=1)

    def initial_state(self, system: System, rng: Rng | Means) -> Checked:
        """Return the state at time 0, from the model's `init`, with any fault.

        Counts of transitions are added, and integers are promoted to floats wherever a step would promote them.
        """
        state, fault = system.init(rng)
        for phase in self.phases:
            state = phase.complete(system, state)
        while True:
            widened = state
            for phase in self.phases:
                widened = phase.widen(system, widened)
            if jax.tree.all(jax.tree.map(lambda old, new: old.dtype == new.dtype, state, widened)):
                return Checked(state, fault)
            state = widened

    def initial_solver_state(self, system: System, state: State) -> tuple[Tree, ...]:
        """Return each phase's solver state at time 0: what it carries between steps, beside the model's state."""
        return tuple(phase.initial_solver_state(system, state) for phase in self.phases)

    def step(
        self, system: System, state: State, context: StepContext, solver_state: tuple[Tree, ...] | None = None
    ) -> StepResult:
        """Advance one run through every phase of a step, or through the rest of a step in which it was paused."""
        before = system.at(context.t - 1)
        # With time-varying parameters, `prepare` is run again for each step, and may have a new fault.
        collector = FaultCollector(before.fault if system.time_varying else None)
        detections = None
        is_halted: Any = None  # whether the run paused or finished within an earlier phase
        new_phase_states = []
        for phase, phase_state in zip(self.phases, solver_state or [None] * len(self.phases), strict=True):
            if is_halted is None:
                result = phase.advance(before, state, context, phase_state)
                state = collector(Checked(result.state, result.fault))
            else:
                result = phase.advance(before.only_if(~is_halted), state, context, phase_state)
                state = tree_where(is_halted, state, collector(Checked(result.state, result.fault), unless=is_halted))
            new_phase_states.append(result.solver_state)
            if context.may_pause and phase.can_pause:
                is_halted = phase.is_paused(result.solver_state)
            if context.detector and result.detections:
                detections = result.detections
                is_halted = context.detector.is_finished(detections) | (False if is_halted is None else is_halted)
        return StepResult(state, collector.fault, tuple(new_phase_states), detections)

    def is_paused(self, solver_state: tuple[Tree, ...]) -> jax.Array:
        """Whether the run is paused part of the way through any phase."""
        paused = [phase.is_paused(phase_state) for phase, phase_state in zip(self.phases, solver_state, strict=True)]
        return reduce(jnp.logical_or, paused, jnp.bool_(False))

    def with_zero_counts(self, state: State) -> State:
        """Return the state with its counts of transitions at zero, as after a step in which the run had stopped."""
        return state | jax.tree.map(jnp.zeros_like, counts_in(self.model, state))

    def step_with_tangent(
        self, system: System, state: State, tangent: Tangent, context: StepContext
    ) -> tuple[Checked, Tangent]:
        """Take a step, and propagate a tangent through it. The tangent has None for variables that it leaves out.

        Random transitions are replaced by their mean-field equations, for the state too. Delays are refused.
        """
        before = replace(system.at(context.t - 1), is_one_sided=True)
        collector = FaultCollector()
        for phase in self.phases:
            if isinstance(tangent, ScaledTangent):
                after, tangent = phase.advance_with_scaled_tangent(before, state, tangent, context)
            else:
                after, tangent = phase.advance_with_tangent(before, state, tangent, context)
            state = collector(after)
        return Checked(state, collector.fault), tangent

    def derivatives(self, system: System, state: State, time: float) -> State | None:
        """Return the time derivatives of the variables that flow, or None unless the model is purely an ODE.

        The model must have no delays.
        """
        return self.phases[0].derivatives(system, state, time) if len(self.phases) == 1 else None

    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether a step passes any perturbation of it on unchanged."""
        is_constant = jax.tree.map(lambda _: True, state)
        for phase in self.phases:
            is_constant = jax.tree.map(operator.and_, is_constant, phase.constants(system, state))
        return is_constant

    def warning_code(self, system: System, solver_state: tuple[Tree, ...]) -> Taint:
        """Return the code of a warning about a run: 0 if there is none, and None if there can be none."""
        codes = [
            phase.warning_code(system, phase_state)
            for phase, phase_state in zip(self.phases, solver_state, strict=True)
        ]
        code = merge_taints(*codes)
        return None if code is None else jnp.asarray(code, jnp.int32)


def reads_the_time(traced: TracedModel) -> bool:
    """Whether the results of a model's `step`, `rates` or transitions' rates depend on their argument t."""
    roles = {role for phase in Dynamics(traced.model).phases for role in phase.timed_roles}
    codes = [trace.code for role, _, trace in traced.by_role if role in roles]
    return any(any(jaxprs.results_depend_on(code, [len(code.jaxpr.invars) - 1])) for code in codes)
