"""Replaying one species through the recorded steps, to find its growth rate in each scenario."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.dynamics.map import Map
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.reducers import KahanSum, accumulate
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import System

from .continuous import ContinuousStep, PartialGrowth, RecordPosition, all_rates
from .record import AppliedScenario, Record, row_of
from .scenarios import Scenario, Scenarios
from .species import Change, Species, safe_norm

# a trend is a gap this large between all log densities of the first third of the time and all of the last
_TREND = np.log(2)


class Phases(NamedTuple):
    """A model's continuous phase, with any transitions as mean-field equations, and the map that follows it."""

    flow: Flow | None
    map: Map | None

    @classmethod
    def from_model(cls, model: Model) -> "Phases":
        phases = Dynamics(model, as_skeleton=True).phases
        flow = next((phase for phase in phases if isinstance(phase, Flow)), None)
        return cls(flow, next((phase for phase in phases if isinstance(phase, Map)), None))

    def after_map(self, system: System, context: StepContext, state: State) -> State:
        """The state after the model's `step`."""
        assert self.map
        return self.map.advance(system, state, context).state

    def changes(self, system: System, context: StepContext) -> list[Change]:
        """The model's functions of the state: its rates at the start of the step, and its map, whichever it has."""
        functions: list[Change] = []
        if self.flow:
            functions.append(partial(all_rates, self.flow, system, context.start_time(system.model.dt)))
        if self.map:
            functions.append(partial(self.after_map, system, context))
        return functions


class Growth(NamedTuple):
    """A species' growth in a scenario, and whether its density trends up or down."""

    rate: jax.Array  # the mean log growth per step
    has_a_trend: jax.Array


class _ReplayCarry(NamedTuple):
    """What a replay carries from step to step."""

    structure: jax.Array
    total: KahanSum  # of the log growth that counts
    vanished: jax.Array
    lowest: jax.Array  # the lowest `total` in the first third of the counted steps, and in the last third
    highest: jax.Array


@dataclass(frozen=True)
class Replay:
    """Replays species through a record of the community, under scenarios."""

    now: Moment
    record: Record
    quantities: list[Selection]
    scenarios: Scenarios

    def _grow(
        self,
        scenario: AppliedScenario,
        species: Species,
        structure: jax.Array,
        row: jax.Array,
        position: RecordPosition,
    ) -> PartialGrowth:
        """Project a structure through one step, with a log factor kept apart.

        Each field of `position` has one entry for each quantity.
        """
        phases = Phases.from_model(scenario.system.model)
        rng = self.now.rng(row + 1)
        growing = PartialGrowth(structure, jnp.zeros(()))
        if phases.flow:
            positions = [RecordPosition(*fields) for fields in zip(*position, strict=True)]
            growing = ContinuousStep(phases.flow, scenario, species, row, positions, rng).grow(structure)
        if phases.map:
            sources = [row_of(self.record.before_map, own_row) for own_row in position.row]
            state = scenario.state(row_of(self.record.before_map, row), sources)
            change = partial(phases.after_map, scenario.system_at(row, list(position.row)), StepContext(row + 1, rng))
            growing = growing._replace(structure=species.project(change, state, growing.structure))
        return growing

    def _accumulate(
        self, before: _ReplayCarry, growing: PartialGrowth, row: jax.Array, initial_structure: jax.Array
    ) -> _ReplayCarry:
        """Normalise the structure and add a step's log growth. A species that vanishes before `since` starts again."""
        since, steps = self.scenarios.since, self.scenarios.steps
        length = safe_norm(growing.structure)
        is_gone = length == 0
        length = jnp.where(is_gone, 1, length)
        total = accumulate(before.total, jnp.where(row >= since, growing.log_growth + jnp.log(length), 0))
        third = max((steps - since) // 3, 1)
        is_within = jnp.stack([(row >= since) & (row < since + third), row >= steps - third])
        return _ReplayCarry(
            structure=jnp.where(is_gone, initial_structure, growing.structure / length),
            total=total,
            vanished=before.vanished | (is_gone & (row >= since)),
            lowest=jnp.where(is_within, jnp.minimum(before.lowest, total[0]), before.lowest),
            highest=jnp.where(is_within, jnp.maximum(before.highest, total[0]), before.highest),
        )

    def _growth(self, species: Species, orders: jax.Array) -> Growth:
        """A species' growth in the one scenario that `orders` describes."""
        scenarios = self.scenarios
        scenario = AppliedScenario(self.now.system, self.record, self.quantities, orders)

        def step(before: _ReplayCarry, at: tuple[jax.Array, RecordPosition]) -> tuple[_ReplayCarry, None]:
            row, position = at
            growing = self._grow(scenario, species, before.structure, row, position)
            return self._accumulate(before, growing, row, species.initial_structure), None

        tables = (scenarios.orders, *scenarios.shifts)
        positions = RecordPosition(*(jnp.asarray(table)[jnp.maximum(orders, 0)].T for table in tables))
        zero, unbounded = jnp.zeros(()), jnp.full(2, jnp.inf, float)
        first = _ReplayCarry(species.initial_structure, (zero, zero), jnp.bool_(False), unbounded, -unbounded)
        last, _ = jax.lax.scan(step, first, (jnp.arange(scenarios.steps, dtype=jnp.int32), positions))
        rate = jnp.where(last.vanished, -jnp.inf, last.total[0] / (scenarios.steps - scenarios.since))
        return Growth(rate, (last.lowest - last.highest[::-1] > _TREND).any())

    def growth_in(self, scenarios: list[Scenario], species: Species) -> Growth:
        """A species' growth in each of some scenarios, along a first axis."""
        orders = jnp.array([scenario.orders for scenario in scenarios], jnp.int32)
        growth = partial(self._growth, species)
        # A CPU gains by a tile that stays in its cache, and a GPU by fewer launches.
        return jax.lax.map(growth, orders) if self.now.cpu else jax.vmap(growth)(orders)
