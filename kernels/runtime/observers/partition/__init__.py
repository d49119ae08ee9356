"""The growth of a rare invader and of the residents, with some of what they meet held at its mean or shuffled in time.

The parts of Ellner, Snyder, Adler & Hooker (2019) are differences between these rates.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Means
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.observers.interface import Analysis, Moment
from sweep.kernels.runtime.observers.perturbation import Disturbance, DisturbanceMemory
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import Checked, Watch

from . import continuous
from .record import Record, mean_after, row_of
from .replay import Phases, Replay
from .scenarios import Scenarios
from .species import Invader, Resident, length_of

__all__ = ["Partition", "Scenarios"]


def _floats(model: Model, keys: tuple[str, ...], values: State, why: str) -> Selection:
    selection = Selection.of(model, keys, values)
    for name in selection.masks:
        if not (isinstance(values[name], jax.Array) and jnp.issubdtype(values[name].dtype, jnp.floating)):
            raise SweepError(f"The partition {why.format(repr(name))}, so that must be a float, or one array of them.")
    return selection


@dataclass(frozen=True)
class Partition(Analysis):
    """The invader's rate as `value`, and that in each of the scenarios as `rates`.

    With residents, `resident_rates` has the axes (resident, scenario), and ends with the scenario in which all is as it
    came. `has_a_trend` and `competes_by_structure` say which residents' rates are in doubt.
    """

    invasion: Disturbance
    quantities: tuple[tuple[str, ...], ...]  # each is some variables of the state, parameters, or elements of those
    scenarios: Scenarios
    state_size: int
    residents: tuple[tuple[str, ...], ...] = ()  # the stages of each
    residents_have_stages: bool = False

    label = "invasion"
    needs_derivatives = True

    @property
    def numbers_held(self) -> int:
        return self.scenarios.steps * self.state_size

    @property
    def scenarios_of_residents(self) -> Scenarios:
        """The invader's, but with shuffles in blocks if only a resident needs those."""
        return replace(self.scenarios, has_stages=self.scenarios.has_stages or self.residents_have_stages)

    @property
    def _times(self) -> jax.Array:
        return jnp.arange(1, self.scenarios.steps + 1, dtype=jnp.int32)

    def _step(self, now: Moment, memory: DisturbanceMemory, t: jax.Array, watch: Watch) -> Any:
        def repeat(state: State, tangent: State, even_if_stopped: bool) -> Any:
            return Dynamics(now.system.model).step_with_tangent(now.system, state, tangent, Turn(t, now.rng(t)))

        return self.invasion.update(memory, replace(now, t=t, watch=watch, repeat=repeat))

    def _as_it_runs(self, now: Moment, listed: set[str]) -> tuple[DisturbanceMemory, State, State]:
        """The invader's memory at the end, and the state and the listed parameters as each step began."""

        def step(loop: tuple[DisturbanceMemory, jax.Array], t: jax.Array) -> tuple[Any, tuple[State, State]]:
            memory, fault = loop
            watch = Watch(fault)
            params = {name: value for name, value in now.system.at(t - 1).values.items() if name in listed}
            after = self._step(now, memory, t, watch)
            return (after, taint_or_zero(watch.fault)), (memory.residents, params)

        (last, fault), (starts, params) = jax.lax.scan(step, (self.invasion.start(now), jnp.int32(0)), self._times)
        now.watch(Checked(None, fault))
        return last, starts, params

    def _record(self, now: Moment, starts: State, params: State, averaged: set[str]) -> Record:
        before_map, within_steps = starts, {}
        if flow := Phases.of(now.system.model).flow:
            flowing = averaged & continuous.flowing_names(flow, now.system, now.state)

            def through(step: tuple[jax.Array, State]) -> tuple[State, State]:
                t, state = step
                return continuous.through_a_step(flow, now.system, state, Turn(t, now.rng(t)), flowing)

            before_map, within_steps = jax.lax.map(through, (self._times, starts))
        series = params | before_map | within_steps
        means = {name: mean_after(self.invasion.since, series[name]) for name in averaged}
        return Record(starts, before_map, params, means)

    def _competes_by_structure(self, now: Moment, record: Record, resident: Resident) -> jax.Array:
        """As the run ends, with each draw at its mean, and the resident at its mean density."""
        row = self.scenarios.steps - 1
        system = now.system.at(row)
        state = row_of(record.starts, row)
        state |= resident.stages.put(state, resident.units)
        changes = Phases.of(system.model).changes(system, Turn(row + 1, Means()))
        return reduce(jnp.logical_or, [resident.competes_by_structure(change, state) for change in changes])

    def _of_residents(self, replay: Replay, residents: list[Selection]) -> dict[str, jax.Array]:
        scenarios = self.scenarios_of_residents
        replay = replace(replay, scenarios=scenarios)
        found = []
        for stages in residents:
            resident = Resident.of(stages, replay.quantities, replay.record.means)
            growth = replay.growth_in([*scenarios.listed, scenarios.as_it_came], resident)
            found.append(
                {
                    "resident_rates": growth.rate,
                    "has_a_trend": growth.has_a_trend[-1],
                    "competes_by_structure": self._competes_by_structure(replay.now, replay.record, resident),
                }
            )
        return jax.tree.map(lambda *own: jnp.stack(own), *found)

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        first = now.system.at(0)
        model = first.model
        state = Dynamics(model).start(first, now.rng(0)).value
        now = replace(now, state=state, held=jnp.bool_(False))
        quantities = [_floats(model, keys, first.values | state, "holds {} at its mean") for keys in self.quantities]
        residents = [_floats(model, keys, state, "follows the growth of {}") for keys in self.residents]
        names = {name for selection in quantities + residents for name in selection.masks}
        last, starts, params = self._as_it_runs(now, names - set(state))
        replay = Replay(now, self._record(now, starts, params, names), quantities, self.scenarios)

        stages = Selection.of(model, self.invasion.variables, state)
        direction = stages.take(self.invasion.at_zero_density(now).direction)
        results = self.invasion.results(last, now)
        invader = Invader(stages, direction / length_of(direction), results["density"])
        results["rates"] = replay.growth_in(self.scenarios.listed, invader).rate
        return results | self._of_residents(replay, residents) if residents else results
