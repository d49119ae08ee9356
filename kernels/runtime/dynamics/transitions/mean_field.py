"""Transitions as differential equations: each variable changes by the sum of rate × change."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.dynamics.ode import solver
from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.dynamics.phase import StepContext, StepResult
from sweep.kernels.runtime.faults.taint import Taint, taint_or_zero
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.contract import without_counts
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.runtime.trees import Tree

from . import base, count_checks
from .base import Transitions, total_of
from .contract import changes_at, evaluate_rates, fixed_changes
from .rounding import SLACK

# How far a variable must be below 0 before a transition is blamed, in units of the solver's tolerance.
_NEGATIVE_MARGIN = 100


class _MeanFieldState(NamedTuple):
    """The solver state of the mean-field equations: that of a flow, and a warning."""

    flow: Tree
    warning: jax.Array  # the code of the first warning about a variable below 0


def _derivative_terms(model: Model, name: str, rate: jax.Array, state: State, p: Params) -> list[State]:
    """Return the terms, rate × change, that one transition adds to the derivatives."""
    if callable(model.transitions[name].change):
        flat_indexes = jnp.arange(math.prod(rate.shape), dtype=jnp.int32)
        changes = jax.vmap(partial(changes_at, model, name, state, p, rate.shape))(flat_indexes)
        return [{variable: jnp.tensordot(rate.ravel(), change, 1) for variable, change in changes.items()}]
    by_element, shared = fixed_changes(model, name, state, rate.shape)
    return [
        {variable: rate * change for variable, change in by_element.items()},
        {variable: total_of(rate) * change for variable, change in shared.items()},
    ]


def derivatives(model: Model, state: State, p: Params, time: jax.Array) -> State:
    """Evaluate the mean-field equations, for the variables that transitions change and for the counts of firings."""
    found: State = {}
    for name, rate in evaluate_rates(model, state, p, time).items():
        count = model.transitions[name].count
        for flows in (*_derivative_terms(model, name, rate, state, p), {count: rate} if count else {}):
            for variable, flow in flows.items():
                found[variable] = found[variable] + flow if variable in found else flow
    return found


class MeanField(Flow):
    """The phase that integrates the mean-field equations of a model's transitions."""

    solver_options = base.OPTIONS
    timed_roles = base.TIMED_ROLES

    @staticmethod
    def applies_to(model: Model) -> bool:
        return base.method_of(model) == "mean"

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        return base.settle_options(options, self.model.dt)

    @property
    def _options(self) -> OptionValues:
        """The ODE solver's options, with its default `max_steps` if the model's own method is a random one.

        Under those methods `max_steps` counts transitions, and a fit's wild guesses must be given up much sooner.
        """
        if self.applies_to(self.model):
            return self.model.solver
        return {**self.model.solver, "max_steps": solver.DEFAULTS["max_steps"]}

    def complete(self, system: System, state: State) -> State:
        return base.with_counts(system, state)

    def _trace(self, system: System, state: State) -> Trace:
        def apply(p: Params, rng: TracingRng, now: State, time: jax.Array) -> State:
            return derivatives(self.model, now, p, time)

        return system.trace("rates", base.first_rate_function(self.model), apply, state, jnp.zeros((), float))

    def _observable(self, flowing: State) -> State:
        """Select the flowing variables other than the counts of firings."""
        return without_counts(self.model, flowing)

    def _reset_counts(self, flowing: State) -> State:
        return flowing | {name: jax.tree.map(jnp.zeros_like, flowing[name]) for name in self.model._counts}

    def initial_solver_state(self, system: System, state: State) -> Tree:
        return _MeanFieldState(super().initial_solver_state(system, state), jnp.int32(0))

    def _below_zero_warning(self, transitions: Transitions, before: State, after: State, time: jax.Array) -> jax.Array:
        """Return a warning's code if a variable went below 0 in a step. It names a transition that is still taking."""
        system = transitions.system
        rates = transitions.rates(after, time).value
        fixed = {name: transitions.consumed_by(name) for name in rates if transitions.is_fixed(name)}
        codes = []
        for variable in self._observable(self._flowing(system, before)):
            # What a function takes is not known here: to trace it alone would change the model's identity.
            suspects = [name for name in rates if name not in fixed or variable in fixed[name]]
            if not suspects:
                continue
            # A variable that has died away may end a sliver below 0. A function is taken to move individuals.
            min_taken = min(fixed[name][variable] if name in fixed else 1 for name in suspects)
            tolerance = self._options["atol"] + self._options["rtol"] * abs(before[variable])
            error = _NEGATIVE_MARGIN * tolerance + SLACK * min_taken
            is_below = (after[variable] < -error) & (before[variable] >= -error)
            for name in filter(fixed.__contains__, suspects):
                rate = rates[name] if rates[name].shape == is_below.shape else total_of(rates[name])
                codes.append(
                    jnp.where((is_below & (rate > 0)).any(), count_checks.below_zero_code(system, [name], variable), 0)
                )
            codes.append(jnp.where(is_below.any(), count_checks.below_zero_code(system, suspects, variable), 0))
        return count_checks.first_code(*codes)

    def advance(self, system: System, state: State, context: StepContext, solver_state: Tree) -> StepResult:
        """Integrate over one `dt`, and check for negative rates and variables.

        A negative rate is a fault only at time 0, since N (N - 1) is negative once N is a fraction. A variable that
        goes below 0 earns a warning.
        """
        result = super().advance(system, state, context, solver_state and solver_state.flow)
        transitions = Transitions(system, state)
        fault = transitions.rates(state, jnp.zeros((), float)).fault
        assert fault is not None and result.fault is not None
        if solver_state:
            ends = jax.lax.stop_gradient((state, result.state))
            warning = self._below_zero_warning(transitions, *ends, context.start_time(self.model.dt) + self.model.dt)
            solver_state = _MeanFieldState(
                result.solver_state,
                count_checks.first_code(solver_state.warning, jnp.where(system.is_live, warning, 0)),
            )
        return result._replace(
            fault=jnp.where((context.t == 1) & (fault > 0), fault, result.fault), solver_state=solver_state
        )

    def warning_code(self, system: System, solver_state: Tree) -> Taint:
        return count_checks.first_code(
            solver_state.warning, taint_or_zero(super().warning_code(system, solver_state.flow))
        )

    def constants(self, system: System, state: State) -> State:
        """Find the constant arrays as a flow does, adding the counts of firings, whose perturbations do nothing."""
        return super().constants(system, state) | dict.fromkeys(self.model._counts, True)
