"""The partition of an invasion rate: growth rates with parts of the environment averaged or shuffled in time.

The rates are those of a rare invader and of the residents. The parts of Ellner, Snyder, Adler & Hooker (2019) are
differences between them.

A *quantity* is a group of variables, parameters or their elements that is altered as one. A *scenario* holds each
quantity at its mean, leaves it in its original order, or shuffles it in time.
"""

from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Means
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.observers.interface import Analysis, Moment
from sweep.kernels.runtime.observers.perturbation import PerturbationGrowth, PerturbationMemory
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import Checked, FaultCollector
from sweep.kernels.runtime.trees import Tree

from . import continuous
from .record import Record, mean_after, row_of
from .replay import Phases, Replay
from .scenarios import Scenarios
from .species import Invader, Resident, safe_norm

__all__ = ["Partition", "Scenarios"]


def _select_floats(model: Model, keys: tuple[str, ...], values: State, why: str) -> Selection:
    """Select variables or parameters, and refuse any that is not a float array. `why` completes the message."""
    selection = Selection.from_keys(model, keys, values)
    for name in selection.masks:
        if not (isinstance(values[name], jax.Array) and jnp.issubdtype(values[name].dtype, jnp.floating)):
            raise SweepError(f"The partition {why.format(repr(name))}, so that must be a float, or one array of them.")
    return selection


@dataclass(frozen=True)
class Partition(Analysis):
    """An analysis that records the community without the invader, and replays each species through each scenario.

    `value` is the invader's growth rate, and `rates` has its rate in each scenario. With residents, `resident_rates`
    has the axes (resident, scenario), and ends with the unaltered scenario. `has_a_trend` and `competes_by_structure`
    flag the residents whose rates are unreliable.
    """

    invasion: PerturbationGrowth
    quantities: tuple[tuple[str, ...], ...]  # each names some state variables, parameters, or elements of those
    scenarios: Scenarios
    state_size: int
    residents: tuple[tuple[str, ...], ...] = ()  # the stages of each resident
    residents_have_stages: bool = False

    label = "invasion"
    needs_derivatives = True

    @property
    def working_set_size(self) -> int:
        return self.scenarios.steps * self.state_size

    @property
    def resident_scenarios(self) -> Scenarios:
        """The residents' scenarios: those of the invader, but shuffled in blocks if a resident has stages."""
        return replace(self.scenarios, has_stages=self.scenarios.has_stages or self.residents_have_stages)

    @property
    def _times(self) -> jax.Array:
        return jnp.arange(1, self.scenarios.steps + 1, dtype=jnp.int32)

    def _step(
        self, now: Moment, memory: PerturbationMemory, t: jax.Array, collector: FaultCollector
    ) -> PerturbationMemory:
        """Update the invasion observer's memory through step t."""

        def repeat_step(state: State, tangent: State, even_if_stopped: bool) -> tuple[Checked, State]:
            return Dynamics(now.system.model).step_with_tangent(now.system, state, tangent, StepContext(t, now.rng(t)))

        return self.invasion.update(memory, replace(now, t=t, collector=collector, repeat_step=repeat_step))

    def _run_invasion(self, now: Moment, listed: set[str]) -> tuple[PerturbationMemory, State, State]:
        """Run the invasion, and pass any fault to `now.collector`.

        Return its final memory, and the residents and the parameters named in `listed` at the start of each step.
        """

        def step(loop: tuple[PerturbationMemory, jax.Array], t: jax.Array) -> tuple[Tree, tuple[State, State]]:
            memory, fault = loop
            collector = FaultCollector(fault)
            params = {name: value for name, value in now.system.at(t - 1).values.items() if name in listed}
            after = self._step(now, memory, t, collector)
            return (after, taint_or_zero(collector.fault)), (memory.residents, params)

        (last, fault), (starts, params) = jax.lax.scan(step, (self.invasion.start(now), jnp.int32(0)), self._times)
        now.collector(Checked(None, fault))
        return last, starts, params

    def _record(self, now: Moment, starts: State, params: State, averaged: set[str]) -> Record:
        """Complete the record with the state before each map, and with the time means of the `averaged` names."""
        before_map, within_steps = starts, {}
        if flow := Phases.from_model(now.system.model).flow:
            flowing = averaged & continuous.flowing_names(flow, now.system, now.state)

            def integrate(step: tuple[jax.Array, State]) -> tuple[State, State]:
                t, state = step
                return continuous.integrate_step(flow, now.system, state, StepContext(t, now.rng(t)), flowing)

            before_map, within_steps = jax.lax.map(integrate, (self._times, starts))
        series = params | before_map | within_steps
        means = {name: mean_after(self.invasion.since, series[name]) for name in averaged}
        return Record(starts, before_map, params, means)

    def _competes_by_structure(self, now: Moment, record: Record, resident: Resident) -> jax.Array:
        """Whether a resident's vital rates depend on its stage structure.

        The test is made at the last step, on the deterministic skeleton, with the resident at its mean density.
        """
        row = self.scenarios.steps - 1
        system = now.system.at(row)
        state = row_of(record.starts, row)
        state |= resident.stages.put(state, resident.units)
        changes = Phases.from_model(system.model).changes(system, StepContext(row + 1, Means()))
        return reduce(jnp.logical_or, [resident.competes_by_structure(change, state) for change in changes])

    def _resident_results(self, replay: Replay, residents: list[Selection]) -> dict[str, jax.Array]:
        """Each resident's growth rates in the scenarios, and its diagnostics, stacked along a first axis."""
        scenarios = self.resident_scenarios
        replay = replace(replay, scenarios=scenarios)
        by_resident = []
        for stages in residents:
            resident = Resident.from_record(stages, replay.quantities, replay.record.means)
            growth = replay.growth_in([*scenarios.listed, scenarios.unaltered], resident)
            by_resident.append(
                {
                    "resident_rates": growth.rate,
                    "has_a_trend": growth.has_a_trend[-1],
                    "competes_by_structure": self._competes_by_structure(replay.now, replay.record, resident),
                }
            )
        return jax.tree.map(lambda *rows: jnp.stack(rows), *by_resident)

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        first = now.system.at(0)
        model = first.model
        state = Dynamics(model).initial_state(first, now.rng(0)).value
        now = replace(now, state=state, was_stopped=jnp.bool_(False))
        quantities = [
            _select_floats(model, keys, first.values | state, "holds {} at its mean") for keys in self.quantities
        ]
        residents = [_select_floats(model, keys, state, "follows the growth of {}") for keys in self.residents]
        names = {name for selection in quantities + residents for name in selection.masks}
        last, starts, params = self._run_invasion(now, names - set(state))
        replay = Replay(now, self._record(now, starts, params, names), quantities, self.scenarios)

        stages = Selection.from_keys(model, self.invasion.variables, state)
        direction = stages.take(self.invasion.at_zero_density(now).direction)
        results = self.invasion.results(last, now)
        invader = Invader(stages, direction / safe_norm(direction), results["density"])
        results["rates"] = replay.growth_in(self.scenarios.listed, invader).rate
        return results | self._resident_results(replay, residents) if residents else results
