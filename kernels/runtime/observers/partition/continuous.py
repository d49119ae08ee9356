"""A scenario in continuous time, which holds between the records as well as at them.

The community is solved again as it came, from its record. So is a copy of it for each quantity that may be shuffled,
from that quantity's own step. A species' growth is integrated beside them, in the scenario's own state.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import Turn
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.dynamics.ode.interval_arithmetic import Span
from sweep.kernels.runtime.dynamics.ode.solver import InitialValueProblem
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree, tree_where

from .record import Setting, row_of
from .species import Species

# The absolute tolerance of a structure, which has length 1. The model's `atol` is in the model's units, and a stage may
# be tiny in those and still carry the population. This leaves room for a square in float32.
_STRUCTURE_ATOL = 1e-18


class Growing(NamedTuple):
    """A species, some way through a step."""

    structure: jax.Array
    log_growth: jax.Array


class Place(NamedTuple):
    """Where in the record a quantity is read during one step. `Shifts` explains the last two."""

    row: jax.Array
    offset: jax.Array
    following: jax.Array


class _Values(NamedTuple):
    community: State
    copies: dict[int, State]  # by the number of the quantity
    growing: Growing


def rates_of(flow: Flow, system: System, time: jax.Array, state: State) -> State:
    """The rate of every variable, with zeros for those that do not flow."""
    return jax.tree.map(jnp.zeros_like, state) | flow.derivatives(system, state, time)


def _solve(flow: Flow, problem: InitialValueProblem, turn: Turn, begin: jax.Array, length: jax.Array) -> Tree:
    """Solve over part of a step. Its beginning and its length are shares of `dt`."""
    solver = flow.solver_for(problem, turn)
    return replace(solver, time=solver.time + begin * solver.dt, dt=length * solver.dt).solve(True).values


def _units_for_the_solver(options: Mapping[str, Any]) -> Growing:
    """Factors that keep any `atol`, which is in the model's units, from loosening the control of a species' growth."""
    atol = options["atol"]
    return Growing(*map(jnp.asarray, (atol / _STRUCTURE_ATOL, atol / options["rtol"]) if atol else (1.0, 1.0)))


def flowing_names(flow: Flow, system: System, state: State) -> set[str]:
    """The variables that change within a step. A count of transitions belongs to the step as a whole."""
    return set(jax.eval_shape(partial(flow.derivatives, system), state, 0.0)) - set(flow.model._counts)


def through_a_step(flow: Flow, system: System, state: State, turn: Turn, averaged: set[str]) -> tuple[State, State]:
    """The state at the end of a step's continuous time, and the means over that time of some variables that flow."""
    own = flow.initial_value_problem(system.at(turn.t - 1), state, turn, None)

    def rates(pair: tuple[State, State], time: jax.Array) -> tuple[tuple[State, State], None]:
        return (own.rates(pair[0], time)[0], {name: pair[0][name] / flow.model.dt for name in averaged}), None

    def may_switch(pair: tuple[State, State], slopes: tuple[State, State], now: jax.Array, times: Span) -> jax.Array:
        assert own.may_switch
        return own.may_switch(pair[0], slopes[0], now, times)

    start = own.start, {name: jnp.zeros_like(state[name]) for name in averaged}
    problem = InitialValueProblem(rates, start, may_switch if own.may_switch else None)
    end, means = flow.solver_for(problem, turn).solve(True).values
    return state | end, means


@dataclass(frozen=True)
class _Copy:
    """The community in one recorded step, as seen from the clock of another."""

    state: State  # as that step began
    problem: InitialValueProblem
    turn: Turn
    dt: float
    lead: jax.Array | float = 0.0  # of its own time over the clock

    def _own_time(self, time: jax.Array) -> jax.Array:
        """Rounding must not carry it into the next step, where a model that reads table[int(t)] has another row."""
        begin = self.turn.start_time(self.dt)
        return jnp.clip(time + self.lead, begin, (begin + self.dt) * (1 - 2 * jnp.finfo(begin.dtype).eps))

    def rates(self, values: State, time: jax.Array) -> State:
        return self.problem.rates(values, self._own_time(time))[0]

    def may_switch(self, values: State, slope: State, now: jax.Array, times: Span) -> jax.Array:
        assert self.problem.may_switch
        return self.problem.may_switch(values, slope, self._own_time(now), Span(*map(self._own_time, times.ends)))


@dataclass(frozen=True)
class ContinuousStep:
    """The continuous time of one step of a scenario."""

    flow: Flow
    setting: Setting
    species: Species
    row: jax.Array
    places: list[Place]  # of each quantity
    rng: Rng

    def _copy(self, row: jax.Array, lead: jax.Array | float = 0.0) -> _Copy:
        state = row_of(self.setting.record.starts, row)
        turn = Turn(row + 1, self.rng)
        problem = self.flow.initial_value_problem(self.setting.system.at(row), state, turn, None)
        return _Copy(state, problem, turn, self.flow.model.dt, lead)

    def _copied_places(self) -> dict[int, Place]:
        """Those of the quantities that flow, but for the first, which is never shuffled."""
        flowing = flowing_names(self.flow, self.setting.system, row_of(self.setting.record.starts, 0))
        numbers = [number for number, own in enumerate(self.setting.quantities) if own.masks.keys() & flowing]
        return {number: self.places[number] for number in numbers if number > 0}

    def _at_its_offset(self, place: Place) -> State:
        copy = self._copy(place.row)
        return _solve(self.flow, copy.problem, copy.turn, jnp.zeros(()), place.offset)

    def _growth_rates(self, system: System, state: State, growing: Growing, time: jax.Array) -> Growing:
        """The structure keeps its length, and what it would gain goes to the log."""
        structure = growing.structure
        change = self.species.project(partial(rates_of, self.flow, system, time), state, structure)
        rate = jnp.sum(structure * change) / jnp.sum(structure**2)
        return Growing(change - rate * structure if structure.size > 1 else jnp.zeros_like(structure), rate)

    def _piece(self, values: _Values, begin: jax.Array, end: jax.Array) -> _Values:
        """Solve between two shares of the step, between which no copy comes to the end of its own."""
        community = self._copy(self.row)
        rows = [place.row for place in self.places]
        copies, starts = {}, {}
        for number, place in self._copied_places().items():
            turns_over = 1 - place.offset
            has_turned = (begin >= turns_over) & (place.offset > 0)
            rows[number] = jnp.where(has_turned, place.following, place.row)
            lead = (rows[number] - has_turned - self.row + place.offset) * self.flow.model.dt
            copies[number] = self._copy(rows[number], lead)
            is_afresh = has_turned & (begin == turns_over)
            starts[number] = tree_where(is_afresh, copies[number].problem.start, values.copies[number])
        system = self.setting.system_at(self.row, rows)
        recorded = [row_of(self.setting.record.before_map, row) for row in rows]
        flowing = flowing_names(self.flow, system, community.state)

        units = _units_for_the_solver(self.flow.model.solver)

        def in_the_scenario(now: _Values) -> State:
            sources = [
                state | {name: now.copies.get(number, now.community)[name] for name in flowing}
                for number, state in enumerate(recorded)
            ]
            return self.setting.state(community.state | now.community, sources)

        def rates(now: _Values, time: jax.Array) -> tuple[_Values, None]:
            growing = Growing(*map(jnp.divide, now.growing, units))
            growth = self._growth_rates(system, in_the_scenario(now), growing, time)
            of_copies = {number: copy.rates(now.copies[number], time) for number, copy in copies.items()}
            growth = Growing(*map(jnp.multiply, growth, units))
            return _Values(community.rates(now.community, time), of_copies, growth), None

        def may_switch(now: _Values, slopes: _Values, time: jax.Array, times: Span) -> jax.Array:
            """The scenario may move a season, so its own system is asked too."""
            altered = self.flow.initial_value_problem(system, in_the_scenario(now), community.turn, None)
            answers = [
                copy.may_switch(now.community, slopes.community, time, times)
                for copy in (community, replace(community, problem=altered))
            ]
            answers += [copy.may_switch(now.copies[n], slopes.copies[n], time, times) for n, copy in copies.items()]
            return reduce(jnp.logical_or, answers)

        start = _Values(values.community, starts, Growing(*map(jnp.multiply, values.growing, units)))
        problem = InitialValueProblem(rates, start, may_switch if community.problem.may_switch else None)
        after = _solve(self.flow, problem, community.turn, begin, end - begin)
        return after._replace(growing=Growing(*map(jnp.divide, after.growing, units)))

    def grow(self, structure: jax.Array) -> Growing:
        places = self._copied_places()
        copies = {number: self._at_its_offset(place) for number, place in places.items()}
        values = _Values(self._copy(self.row).problem.start, copies, Growing(structure, jnp.zeros(())))
        cuts = jnp.sort(jnp.array([0.0, *(1 - place.offset for place in places.values()), 1.0]))
        values, _ = jax.lax.scan(lambda now, ends: (self._piece(now, *ends), None), values, (cuts[:-1], cuts[1:]))
        return values.growing
