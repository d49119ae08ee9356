"""Taking one species through the recorded steps, in each scenario."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.dynamics.flow import Flow
from sweep.kernels.runtime.dynamics.map import Map
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.reducers import accumulate
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import System

from .continuous import ContinuousStep, Growing, Place, rates_of
from .record import Record, Setting, row_of
from .scenarios import Scenario, Scenarios
from .species import Change, Species, length_of

_TREND = np.log(2)  # between all the densities of the first third of the time, and all those of the last


class Phases(NamedTuple):
    """A model's continuous time, with any transitions at their means, and the map that follows it."""

    flow: Flow | None
    map: Map | None

    @classmethod
    def of(cls, model: Model) -> "Phases":
        phases = Dynamics(model, by_means=True).phases
        flow = next((phase for phase in phases if isinstance(phase, Flow)), None)
        return cls(flow, next((phase for phase in phases if isinstance(phase, Map)), None))

    def after_map(self, system: System, turn: Turn, state: State) -> State:
        assert self.map
        return self.map.advance(system, state, turn).state

    def changes(self, system: System, turn: Turn) -> list[Change]:
        """The rates as a step begins, and the map: whichever the model has."""
        found: list[Change] = []
        if self.flow:
            found.append(partial(rates_of, self.flow, system, turn.start_time(system.model.dt)))
        if self.map:
            found.append(partial(self.after_map, system, turn))
        return found


class Growth(NamedTuple):
    rate: jax.Array  # the mean log growth, a step
    has_a_trend: jax.Array


class _Progress(NamedTuple):
    structure: jax.Array
    total: tuple[Any, Any]  # of the log growth that counts
    vanished: jax.Array
    lowest: jax.Array  # total, in the first third of the time that counts and in the last
    highest: jax.Array


@dataclass(frozen=True)
class Replay:
    now: Moment
    record: Record
    quantities: list[Selection]
    scenarios: Scenarios

    def _grow(self, setting: Setting, species: Species, structure: jax.Array, row: jax.Array, place: Place) -> Growing:
        """The structure after one step, but for a factor whose log is given. `place` is by quantity."""
        phases = Phases.of(setting.system.model)
        rng = self.now.rng(row + 1)
        growing = Growing(structure, jnp.zeros(()))
        if phases.flow:
            places = [Place(*own) for own in zip(*place, strict=True)]
            growing = ContinuousStep(phases.flow, setting, species, row, places, rng).grow(structure)
        if phases.map:
            sources = [row_of(self.record.before_map, own) for own in place.row]
            state = setting.state(row_of(self.record.before_map, row), sources)
            change = partial(phases.after_map, setting.system_at(row, list(place.row)), Turn(row + 1, rng))
            growing = growing._replace(structure=species.project(change, state, growing.structure))
        return growing

    def _add(self, before: _Progress, growing: Growing, row: jax.Array, first_structure: jax.Array) -> _Progress:
        """A species that vanishes before the steps that count starts again."""
        since, steps = self.scenarios.since, self.scenarios.steps
        length = length_of(growing.structure)
        is_gone = length == 0
        length = jnp.where(is_gone, 1, length)
        total = accumulate(before.total, jnp.where(row >= since, growing.log_growth + jnp.log(length), 0))
        third = max((steps - since) // 3, 1)
        is_within = jnp.stack([(row >= since) & (row < since + third), row >= steps - third])
        return _Progress(
            structure=jnp.where(is_gone, first_structure, growing.structure / length),
            total=total,
            vanished=before.vanished | (is_gone & (row >= since)),
            lowest=jnp.where(is_within, jnp.minimum(before.lowest, total[0]), before.lowest),
            highest=jnp.where(is_within, jnp.maximum(before.highest, total[0]), before.highest),
        )

    def _growth(self, species: Species, orders: jax.Array) -> Growth:
        scenarios = self.scenarios
        setting = Setting(self.now.system, self.record, self.quantities, orders)

        def step(before: _Progress, at: tuple[jax.Array, Place]) -> tuple[_Progress, None]:
            row, place = at
            growing = self._grow(setting, species, before.structure, row, place)
            return self._add(before, growing, row, species.first_structure), None

        tables = (scenarios.orders, *scenarios.shifts)
        places = Place(*(jnp.asarray(table)[jnp.maximum(orders, 0)].T for table in tables))
        zero, unbounded = jnp.zeros(()), jnp.full(2, jnp.inf, float)
        first = _Progress(species.first_structure, (zero, zero), jnp.bool_(False), unbounded, -unbounded)
        last, _ = jax.lax.scan(step, first, (jnp.arange(scenarios.steps, dtype=jnp.int32), places))
        rate = jnp.where(last.vanished, -jnp.inf, last.total[0] / (scenarios.steps - scenarios.since))
        return Growth(rate, (last.lowest - last.highest[::-1] > _TREND).any())

    def growth_in(self, scenarios: list[Scenario], species: Species) -> Growth:
        """A species' growth in each of some scenarios."""
        orders = jnp.array([scenario.orders for scenario in scenarios], jnp.int32)
        growth = partial(self._growth, species)
        # A CPU gains by a tile that stays in its cache, and a GPU by fewer launches.
        return jax.lax.map(growth, orders) if self.now.cpu else jax.vmap(growth)(orders)
