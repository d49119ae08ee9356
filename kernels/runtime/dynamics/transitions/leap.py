"""Tau-leaping: fixed leaps of time, each with a Poisson number of firings of every transition (Gillespie 2001)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics.phase import StepContext, StepResult
from sweep.kernels.runtime.faults.taint import Taint, taint_or_zero
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import tree_where

from . import count_checks, leap_error, rounding
from .base import Transitions, method_of
from .firing import LeapState, fire, fire_in_rounds
from .leap_rates import RateAveraging
from .stochastic import RandomTransitions

_SWITCH_SUBSTEP_FACTOR = 64  # by which to advise more leaps, if the rates switch too often within one


class _LeapSolverState(NamedTuple):
    """What the leap method carries from one of the model's steps to the next."""

    remainders: State  # for compensated summation of the variables
    sums: State  # a `leap_error.ErrorSums` for each variable
    warning: jax.Array  # the code of the first warning, apart from any about those sums


class _LeapRates(NamedTuple):
    """The rates that are held constant over one leap."""

    values: State
    peak_time: jax.Array  # a time within any season that the leap holds
    fault: jax.Array
    warning: jax.Array


class _LoopState(NamedTuple):
    """What the loop over leaps carries."""

    values: State  # of the variables that transitions change
    counts: State
    fault: jax.Array
    solver_state: _LeapSolverState


@dataclass(frozen=True)
class _LeapStep:
    """The simulation of one run through the leaps of one step."""

    transitions: Transitions
    context: StepContext

    @property
    def length(self) -> float:
        """The duration of one leap."""
        model = self.transitions.model
        return model.dt / model.solver["substeps"]

    @property
    def start_time(self) -> jax.Array:
        return self.context.start_time(self.transitions.model.dt)

    def _too_many_switches(self) -> int:
        """Return the warning code for rates that switch too often within a leap to be averaged."""
        substeps = _SWITCH_SUBSTEP_FACTOR * self.transitions.model.solver["substeps"]
        cause = f"the rates switch or swing too often in one leap to be followed. {leap_error.advice(substeps)}"
        return count_checks.warning_code(self.transitions.system, cause, cause)

    def _rates(self, state: State, leap_index: jax.Array) -> _LeapRates:
        """Return the rates for a leap: those at its middle, or their means over it where these differ."""
        middle = self.start_time + (leap_index.astype(float) + 0.5) * self.length
        rates, fault = self.transitions.rates(state, middle)
        if not self.transitions.is_time_dependent:
            return _LeapRates(rates, middle, taint_or_zero(fault), jnp.int32(0))
        leap_start = self.start_time + leap_index.astype(float) * self.length
        averaged = RateAveraging(self.transitions, state, self.start_time, leap_start, self.length).average()
        return _LeapRates(
            {name: jnp.where(averaged.differs[name], averaged.rates[name], rate) for name, rate in rates.items()},
            peak_time=averaged.peak_time,
            fault=jnp.maximum(taint_or_zero(fault), averaged.fault),
            warning=jnp.where(averaged.gave_up, self._too_many_switches(), 0),
        )

    def _firing_shifts(self, state: State, time: jax.Array, means: State, changes: State) -> leap_error.FiringShifts:
        """Linearise the effect of `changes` to the state on the `means` of the firings, using the rates at `time`.

        The shifts are 0 if the rates may have no derivative.
        """
        has_peaks = self.transitions.is_time_dependent
        if not self.transitions.is_differentiable:
            zeros = jax.tree.map(jnp.zeros_like, means)
            return leap_error.FiringShifts(zeros, zeros if has_peaks else None)
        # Were this arithmetic shared with that of the rates, XLA might round those otherwise, and so change a draw.
        values = jax.lax.optimization_barrier({name: state[name] for name in changes})
        rates, shifts = jax.jvp(
            lambda perturbed: self.transitions.rates(state | perturbed, time).value, (values,), (changes,)
        )
        return leap_error.FiringShifts(
            mean={name: jnp.where(rates[name] > 0, shifts[name] / rates[name] * means[name], 0) for name in means},
            at_peak={name: shifts[name] * self.length for name in means} if has_peaks else None,
        )

    def _one_leap(self, leap_index: jax.Array, current: _LoopState) -> _LoopState:
        """Draw and apply one leap's firings, and update the measures of the leaps' error."""
        transitions = self.transitions
        step_rng = self.context.rng
        assert isinstance(step_rng, Rng)
        rng = Rng(step_rng._fuse_words(*step_rng._transition_key(leap_index)), 0, step_rng._cpu)
        state = transitions.like | current.values
        rates = self._rates(state, leap_index)
        means = {name: rate * self.length for name, rate in rates.values.items()}
        wanted = {name: rng.poisson(mean) for name, mean in means.items()}

        expected, overdraft_code = leap_error.expected_changes(
            transitions, *jax.lax.stop_gradient((state, means, wanted))
        )
        before = LeapState(
            current.values, current.solver_state.remainders, current.counts, rates.fault, jnp.bool_(False)
        )
        after = fire(transitions, before, wanted)
        is_contested = after.ran_short & leap_error.is_long(state, expected) & transitions.system.is_live
        after = fire_in_rounds(transitions, tree_where(is_contested, before, after), wanted, rng, is_contested)

        changes = {name: expectation.change for name, expectation in expected.items()}
        shifts = self._firing_shifts(*jax.lax.stop_gradient((state, rates.peak_time, means)), changes)
        solver_state = _LeapSolverState(
            remainders=after.remainders,
            sums=leap_error.update_sums(current.solver_state.sums, transitions, state, expected, shifts),
            warning=count_checks.first_code(current.solver_state.warning, overdraft_code, rates.warning),
        )
        return _LoopState(after.values, after.counts, count_checks.first_code(current.fault, after.fault), solver_state)

    def run(self, solver_state: _LeapSolverState) -> StepResult:
        """Take all the leaps of the step, from this solver state."""
        transitions = self.transitions
        state = transitions.rounded_after_step(transitions.like)
        starting = solver_state._replace(
            remainders=rounding.valid_remainders(solver_state.remainders, state),
            warning=count_checks.first_code(solver_state.warning, count_checks.fraction_left_code(transitions, state)),
        )
        values = {name: state[name] for name in transitions.changed}
        start = _LoopState(values, transitions.zero_counts(), jnp.int32(0), starting)
        last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(transitions.model.solver["substeps"]), self._one_leap, start)
        # A run that has ended goes on leaping with its tile, which must not earn it a warning.
        solver_state = tree_where(transitions.system.is_live, last.solver_state, solver_state)
        return StepResult(state | last.values | last.counts, last.fault, solver_state)


class Leap(RandomTransitions):
    """The phase that simulates transitions by tau-leaping, in `solver.substeps` leaps to a `dt`."""

    copies_of_state = 16  # for the samplers, and the sums by which the leaps are judged
    work = 128  # with the usual number of leaps

    @staticmethod
    def applies_to(model: Model) -> bool:
        return method_of(model) == "leap"

    def initial_solver_state(self, system: System, state: State) -> _LeapSolverState:
        transitions = Transitions(system, state)
        values = {name: state[name] for name in transitions.changed}
        sums = {
            name: leap_error.ErrorSums.initial(value, transitions.is_time_dependent) for name, value in values.items()
        }
        return _LeapSolverState(jax.tree.map(jnp.zeros_like, values), sums, jnp.int32(0))

    def advance(
        self, system: System, state: State, context: StepContext, solver_state: _LeapSolverState | None
    ) -> StepResult:
        return _LeapStep(Transitions(system, state), context).run(
            solver_state or self.initial_solver_state(system, state)
        )

    def warning_code(self, system: System, solver_state: _LeapSolverState) -> Taint:
        return count_checks.first_code(solver_state.warning, leap_error.warning_code(system, solver_state.sums))
