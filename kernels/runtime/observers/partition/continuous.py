"""A scenario in continuous time, which holds between the records as well as at them.

The community is solved again, unaltered, from its record. So is a copy of it for each quantity that may be shuffled,
from that quantity's own step. A species' growth is integrated beside them, in the scenario's own state.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import StepContext
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.dynamics.ode.interval_arithmetic import Interval
from sweep.kernels.runtime.dynamics.ode.solver import InitialValueProblem
from sweep.kernels.runtime.dynamics.ode.switches import just_before
from sweep.kernels.runtime.dynamics.options import OptionValues
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree, tree_where

from .record import AppliedScenario, row_of
from .species import Species

# The absolute tolerance of a structure, which has length 1. The model's `atol` is in the model's units, and a stage may
# be tiny in those and still carry the population. This leaves room for a square in float32.
_STRUCTURE_ATOL = 1e-18


class PartialGrowth(NamedTuple):
    """A species' structure and its accumulated log growth, partway through a step."""

    structure: jax.Array
    log_growth: jax.Array


class RecordPosition(NamedTuple):
    """Where in the record a quantity is read during one step. `Shifts` explains `offset` and `following`."""

    row: jax.Array
    offset: jax.Array
    following: jax.Array


class _Integrated(NamedTuple):
    """The variables that the solver integrates together."""

    community: State
    copies: dict[int, State]  # by the index of the quantity
    growing: PartialGrowth


def all_rates(flow: Flow, system: System, time: jax.Array, state: State) -> State:
    """The rate of every variable, with zeros for those that do not flow."""
    return jax.tree.map(jnp.zeros_like, state) | flow.derivatives(system, state, time)


def _solve(flow: Flow, problem: InitialValueProblem, context: StepContext, begin: jax.Array, length: jax.Array) -> Tree:
    """Solve over part of a step. `begin` and `length` are fractions of `dt`."""
    solver = flow.solver_for(problem, context)
    return replace(solver, time=solver.time + begin * solver.dt, dt=length * solver.dt).solve(True).values


def _solver_scaling(options: OptionValues) -> PartialGrowth:
    """Factors that keep any `atol`, which is in the model's units, from loosening the control of a species' growth."""
    atol = options["atol"]
    return PartialGrowth(*map(jnp.asarray, (atol / _STRUCTURE_ATOL, atol / options["rtol"]) if atol else (1.0, 1.0)))


def flowing_names(flow: Flow, system: System, state: State) -> set[str]:
    """The variables that change within a step. A count of transitions belongs to the step as a whole."""
    return set(jax.eval_shape(partial(flow.derivatives, system), state, 0.0)) - set(flow.model._counts)


def integrate_step(
    flow: Flow, system: System, state: State, context: StepContext, averaged: set[str]
) -> tuple[State, State]:
    """The state at the end of a step's continuous time, and the means over that time of some variables that flow."""
    original = flow.initial_value_problem(system.at(context.t - 1), state, context, None)

    def rates(pair: tuple[State, State], time: jax.Array) -> tuple[tuple[State, State], None]:
        return (original.rates(pair[0], time)[0], {name: pair[0][name] / flow.model.dt for name in averaged}), None

    def may_switch(
        pair: tuple[State, State], derivatives: tuple[State, State], now: jax.Array, times: Interval
    ) -> jax.Array:
        assert original.may_switch
        return original.may_switch(pair[0], derivatives[0], now, times)

    start = original.start, {name: jnp.zeros_like(state[name]) for name in averaged}
    problem = InitialValueProblem(rates, start, may_switch if original.may_switch else None)
    end, means = flow.solver_for(problem, context).solve(True).values
    return state | end, means


@dataclass(frozen=True)
class _CommunityCopy:
    """The community in one recorded step, integrated on the clock of another step."""

    state: State  # at the start of the recorded step
    problem: InitialValueProblem
    context: StepContext
    dt: float
    lead: jax.Array | float = 0.0  # how far the copy's own time is ahead of the clock

    def _own_time(self, time: jax.Array) -> jax.Array:
        """Convert the clock's time to the copy's, clipped to its recorded step.

        Rounding must not carry it into the next step, where a model that reads table[int(t)] has another row.
        """
        begin = self.context.start_time(self.dt)
        return jnp.clip(time + self.lead, begin, just_before(begin + self.dt))

    def rates(self, values: State, time: jax.Array) -> State:
        return self.problem.rates(values, self._own_time(time))[0]

    def may_switch(self, values: State, derivative: State, now: jax.Array, times: Interval) -> jax.Array:
        """Whether the copy's rates may be discontinuous within `times`, which are on the clock of the other step."""
        assert self.problem.may_switch
        return self.problem.may_switch(
            values, derivative, self._own_time(now), Interval(*map(self._own_time, times.ends))
        )


@dataclass(frozen=True)
class ContinuousStep:
    """The continuous phase of one step of a scenario."""

    flow: Flow
    scenario: AppliedScenario
    species: Species
    row: jax.Array
    positions: list[RecordPosition]  # one for each quantity
    rng: Rng

    def _copy(self, row: jax.Array, lead: jax.Array | float = 0.0) -> _CommunityCopy:
        """A copy of the community that starts from the given row of the record."""
        state = row_of(self.scenario.record.starts, row)
        context = StepContext(row + 1, self.rng)
        problem = self.flow.initial_value_problem(self.scenario.system.at(row), state, context, None)
        return _CommunityCopy(state, problem, context, self.flow.model.dt, lead)

    def _copied_positions(self) -> dict[int, RecordPosition]:
        """The positions of the quantities that need a copy: all that flow but the first, which is never shuffled."""
        flowing = flowing_names(self.flow, self.scenario.system, row_of(self.scenario.record.starts, 0))
        indexes = [index for index, quantity in enumerate(self.scenario.quantities) if quantity.masks.keys() & flowing]
        return {index: self.positions[index] for index in indexes if index > 0}

    def _solve_to_offset(self, position: RecordPosition) -> State:
        """A copy's values once it has been solved from the start of its recorded step to its offset."""
        copy = self._copy(position.row)
        return _solve(self.flow, copy.problem, copy.context, jnp.zeros(()), position.offset)

    def _growth_rates(self, system: System, state: State, growing: PartialGrowth, time: jax.Array) -> PartialGrowth:
        """The rates of change of the structure and its log growth. The structure's length is kept constant."""
        structure = growing.structure
        change = self.species.project(partial(all_rates, self.flow, system, time), state, structure)
        rate = jnp.sum(structure * change) / jnp.sum(structure**2)
        return PartialGrowth(change - rate * structure if structure.size > 1 else jnp.zeros_like(structure), rate)

    def _solve_piece(self, values: _Integrated, begin: jax.Array, end: jax.Array) -> _Integrated:
        """Solve between two fractions of the step, between which no copy reaches the end of its recorded step."""
        community = self._copy(self.row)
        rows = [position.row for position in self.positions]
        copies, starts = {}, {}
        for index, position in self._copied_positions().items():
            wraps_at = 1 - position.offset
            has_wrapped = (begin >= wraps_at) & (position.offset > 0)
            rows[index] = jnp.where(has_wrapped, position.following, position.row)
            lead = (rows[index] - has_wrapped - self.row + position.offset) * self.flow.model.dt
            copies[index] = self._copy(rows[index], lead)
            restarts = has_wrapped & (begin == wraps_at)
            starts[index] = tree_where(restarts, copies[index].problem.start, values.copies[index])
        system = self.scenario.system_at(self.row, rows)
        recorded = [row_of(self.scenario.record.before_map, row) for row in rows]
        flowing = flowing_names(self.flow, system, community.state)

        units = _solver_scaling(self.flow.model.solver)

        def in_the_scenario(now: _Integrated) -> State:
            sources = [
                state | {name: now.copies.get(index, now.community)[name] for name in flowing}
                for index, state in enumerate(recorded)
            ]
            return self.scenario.state(community.state | now.community, sources)

        def rates(now: _Integrated, time: jax.Array) -> tuple[_Integrated, None]:
            growing = PartialGrowth(*map(jnp.divide, now.growing, units))
            growth = self._growth_rates(system, in_the_scenario(now), growing, time)
            of_copies = {index: copy.rates(now.copies[index], time) for index, copy in copies.items()}
            growth = PartialGrowth(*map(jnp.multiply, growth, units))
            return _Integrated(community.rates(now.community, time), of_copies, growth), None

        def may_switch(now: _Integrated, derivatives: _Integrated, time: jax.Array, times: Interval) -> jax.Array:
            """Whether any rate may be discontinuous within `times`.

            A scenario can move a season, so it is tested too.
            """
            altered = self.flow.initial_value_problem(system, in_the_scenario(now), community.context, None)
            answers = [
                copy.may_switch(now.community, derivatives.community, time, times)
                for copy in (community, replace(community, problem=altered))
            ]
            answers += [
                copy.may_switch(now.copies[n], derivatives.copies[n], time, times) for n, copy in copies.items()
            ]
            return reduce(jnp.logical_or, answers)

        start = _Integrated(values.community, starts, PartialGrowth(*map(jnp.multiply, values.growing, units)))
        problem = InitialValueProblem(rates, start, may_switch if community.problem.may_switch else None)
        after = _solve(self.flow, problem, community.context, begin, end - begin)
        return after._replace(growing=PartialGrowth(*map(jnp.divide, after.growing, units)))

    def grow(self, structure: jax.Array) -> PartialGrowth:
        """Integrate a species' structure and log growth through the whole step."""
        positions = self._copied_positions()
        copies = {index: self._solve_to_offset(position) for index, position in positions.items()}
        values = _Integrated(self._copy(self.row).problem.start, copies, PartialGrowth(structure, jnp.zeros(())))
        cuts = jnp.sort(jnp.array([0.0, *(1 - position.offset for position in positions.values()), 1.0]))
        values, _ = jax.lax.scan(lambda now, ends: (self._solve_piece(now, *ends), None), values, (cuts[:-1], cuts[1:]))
        return values.growing
