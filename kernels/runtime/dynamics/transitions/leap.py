"""Transitions in fixed leaps of time, each with a Poisson number of every kind (Gillespie 2001)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics.phase import Moved, Turn
from sweep.kernels.runtime.faults.taint import Taint, taint_or_zero
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import tree_where

from . import count_checks, leap_error, rounding
from .base import Transitions, method_of
from .firing import Stock, fire, fire_in_rounds
from .leap_rates import Averaging
from .stochastic import RandomTransitions

_MORE_FOR_SWITCHES = 64  # times the leaps, if the rates switch too often within one


class _Notes(NamedTuple):
    remainders: State  # which rounding has left out of the variables
    sums: State  # a `leap_error.Sums` for each
    warning: jax.Array  # the code of the first, apart from any about those sums


class _Rates(NamedTuple):
    """Those that hold over one leap."""

    values: State
    busiest: jax.Array  # a time within any season that the leap holds
    fault: jax.Array
    warning: jax.Array


class _Progress(NamedTuple):
    values: State  # of the variables that transitions change
    counts: State
    fault: jax.Array
    notes: _Notes


@dataclass(frozen=True)
class _Step:
    """One run's way through one step."""

    transitions: Transitions
    turn: Turn

    @property
    def length(self) -> float:
        model = self.transitions.model
        return model.dt / model.solver["substeps"]

    @property
    def began(self) -> jax.Array:
        return self.turn.start_time(self.transitions.model.dt)

    def _too_many_switches(self) -> int:
        substeps = _MORE_FOR_SWITCHES * self.transitions.model.solver["substeps"]
        cause = f"the rates switch or swing too often in one leap to be followed. {leap_error.advice(substeps)}"
        return count_checks.warning_code(self.transitions.system, cause, cause)

    def _rates(self, state: State, number: jax.Array) -> _Rates:
        middle = self.began + (number.astype(float) + 0.5) * self.length
        rates, fault = self.transitions.rates(state, middle)
        if not self.transitions.read_the_time:
            return _Rates(rates, middle, taint_or_zero(fault), jnp.int32(0))
        leap_began = self.began + number.astype(float) * self.length
        averaged = Averaging(self.transitions, state, self.began, leap_began, self.length).find()
        return _Rates(
            {name: jnp.where(averaged.differs[name], averaged.rates[name], rate) for name, rate in rates.items()},
            busiest=averaged.busiest,
            fault=jnp.maximum(taint_or_zero(fault), averaged.fault),
            warning=jnp.where(averaged.gave_up, self._too_many_switches(), 0),
        )

    def _shifts(self, state: State, time: jax.Array, means: State, changes: State) -> leap_error.Shifts:
        """What some changes to the state would do to the mean firings, were these to follow the rates at one time."""
        has_peaks = self.transitions.read_the_time
        if not self.transitions.have_derivatives:
            zeros = jax.tree.map(jnp.zeros_like, means)
            return leap_error.Shifts(zeros, zeros if has_peaks else None)
        # Were this arithmetic shared with that of the rates, XLA might round those otherwise, and so change a draw.
        values = jax.lax.optimization_barrier({name: state[name] for name in changes})
        rates, shifts = jax.jvp(lambda own: self.transitions.rates(state | own, time).value, (values,), (changes,))
        return leap_error.Shifts(
            mean={name: jnp.where(rates[name] > 0, shifts[name] / rates[name] * means[name], 0) for name in means},
            at_peak={name: shifts[name] * self.length for name in means} if has_peaks else None,
        )

    def _one_leap(self, number: jax.Array, now: _Progress) -> _Progress:
        transitions = self.transitions
        of_the_step = self.turn.rng
        assert isinstance(of_the_step, Rng)
        rng = Rng(of_the_step._fuse_words(*of_the_step._transition_key(number)), 0, of_the_step._cpu)
        state = transitions.like | now.values
        rates = self._rates(state, number)
        means = {name: rate * self.length for name, rate in rates.values.items()}
        wanted = {name: rng.poisson(mean) for name, mean in means.items()}

        expected, overdrawn = leap_error.expect(transitions, *jax.lax.stop_gradient((state, means, wanted)))
        before = Stock(now.values, now.notes.remainders, now.counts, rates.fault, jnp.bool_(False))
        after = fire(transitions, before, wanted)
        is_contested = after.ran_short & leap_error.is_long(state, expected) & transitions.system.is_live
        after = fire_in_rounds(transitions, tree_where(is_contested, before, after), wanted, rng, is_contested)

        changes = {name: own.change for name, own in expected.items()}
        shifts = self._shifts(*jax.lax.stop_gradient((state, rates.busiest, means)), changes)
        notes = _Notes(
            remainders=after.remainders,
            sums=leap_error.after_a_leap(now.notes.sums, transitions, state, expected, shifts),
            warning=count_checks.first_of(now.notes.warning, overdrawn, rates.warning),
        )
        return _Progress(after.values, after.counts, count_checks.first_of(now.fault, after.fault), notes)

    def take(self, notes: _Notes) -> Moved:
        transitions = self.transitions
        state = transitions.after_a_step(transitions.like)
        first_notes = notes._replace(
            remainders=rounding.still_due(notes.remainders, state),
            warning=count_checks.first_of(notes.warning, count_checks.fraction_left(transitions, state)),
        )
        values = {name: state[name] for name in transitions.changed}
        start = _Progress(values, transitions.no_counts(), jnp.int32(0), first_notes)
        last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(transitions.model.solver["substeps"]), self._one_leap, start)
        # A run that has ended goes on leaping with its tile, which must not earn it a warning.
        notes = tree_where(transitions.system.is_live, last.notes, notes)
        return Moved(state | last.values | last.counts, last.fault, notes)


class Leap(RandomTransitions):
    copies_of_state = 16  # for the samplers, and the sums by which the leaps are judged
    work = 128  # with the usual number of leaps

    @staticmethod
    def is_in(model: Model) -> bool:
        return method_of(model) == "leap"

    def first_notes(self, system: System, state: State) -> _Notes:
        transitions = Transitions(system, state)
        values = {name: state[name] for name in transitions.changed}
        sums = {name: leap_error.Sums.first(value, transitions.read_the_time) for name, value in values.items()}
        return _Notes(jax.tree.map(jnp.zeros_like, values), sums, jnp.int32(0))

    def advance(self, system: System, state: State, turn: Turn, notes: _Notes | None) -> Moved:
        return _Step(Transitions(system, state), turn).take(notes or self.first_notes(system, state))

    def doubt(self, system: System, notes: _Notes) -> Taint:
        return count_checks.first_of(notes.warning, leap_error.warning(system, notes.sums))
