"""The growth of a rare invader, with some of what it meets held at its mean or shuffled in time.

The parts of Ellner, Snyder, Adler & Hooker (2019) are differences between these rates.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.faults.marks import or_zero
from sweep.kernels.runtime.observers.disturbance import Disturbance, DisturbanceMemory
from sweep.kernels.runtime.observers.reducers import Moment, Reducer
from sweep.kernels.runtime.system import Checked, System, Watch

from .scenarios import AT_ITS_MEAN, Scenarios

__all__ = ["Partition", "Scenarios"]


def _elements(model: Model, keys: tuple[str, ...], values: State) -> dict[str, np.ndarray]:
    """For each array that a quantity takes in, which of its elements."""
    shapes = {name: getattr(value, "shape", ()) for name, value in values.items()}
    chosen: dict[str, np.ndarray] = {}
    for key in keys:
        name, at = locate(model, key, shapes, "quantity in the partition:")
        if not (isinstance(values[name], jax.Array) and jnp.issubdtype(values[name].dtype, jnp.floating)):
            raise SweepError(
                f"The partition holds {name!r} at its mean, so that must be a float, or one array of them."
            )
        chosen.setdefault(name, np.zeros(shapes[name], bool))[at] = True
    return chosen


class _Record(NamedTuple):
    """What the invader met as each step began, along the first axis."""

    residents: State
    params: State  # those that are listed


@dataclass(frozen=True)
class Partition(Reducer):
    """It gives the invader's rate as `value`, and that in each of the scenarios as `rates`."""

    invasion: Disturbance
    quantities: tuple[tuple[str, ...], ...]  # each is some variables of the state, parameters, or elements of those
    scenarios: Scenarios
    state_size: int

    label = "invasion"
    needs_steps = False
    looks_at_the_state = False
    needs_derivatives = True

    @property
    def numbers_held(self) -> int:
        return self.scenarios.steps * self.state_size

    def _step(self, now: Moment, system: System, memory: DisturbanceMemory, t: jax.Array, watch: Watch) -> Any:
        def repeat(state: State, tangent: State, even_if_stopped: bool) -> tuple[Checked, State]:
            return Dynamics(system.model).step_with_tangent(system, state, tangent, Turn(t, now.rng(t)))

        return self.invasion.update(memory, replace(now, t=t, watch=watch, repeat=repeat))

    def _as_it_runs(self, now: Moment, listed: set[str]) -> tuple[DisturbanceMemory, _Record]:
        def step(loop: tuple[DisturbanceMemory, jax.Array], t: jax.Array) -> tuple[Any, _Record]:
            memory, fault = loop
            watch = Watch(fault)
            params = {name: value for name, value in now.system.at(t - 1).values.items() if name in listed}
            after = self._step(now, now.system, memory, t, watch)
            return (after, or_zero(watch.fault)), _Record(memory.residents, params)

        (last, fault), record = jax.lax.scan(step, (self.invasion.start(now), jnp.int32(0)), self._times)
        now.watch(Checked(None, fault))
        return last, record

    @property
    def _times(self) -> jax.Array:
        return jnp.arange(1, self.scenarios.steps + 1, dtype=jnp.int32)

    def _rate_in(self, now: Moment, record: _Record, chosen: list[State], orders: jax.Array) -> jax.Array:
        """In one scenario, which gives each quantity the number of an order, or holds it at its mean."""
        series = record.params | record.residents
        means = {name: series[name][self.invasion.since :].mean(0) for own in chosen for name in own}
        rows = jnp.asarray(self.scenarios.orders)[jnp.maximum(orders, 0)]

        def in_the_scenario(values: State, names: State, own_rows: jax.Array) -> State:
            values = dict(values)
            for elements, order, row in zip(chosen, orders, own_rows, strict=True):
                for name in sorted(set(elements) & set(names)):
                    taken = jax.lax.dynamic_index_in_dim(series[name], row, keepdims=False)
                    taken = jnp.where(order == AT_ITS_MEAN, means[name], taken)
                    values[name] = jnp.where(elements[name], taken, values[name])
            return values

        def step(memory: DisturbanceMemory, row: tuple[jax.Array, jax.Array, State]) -> tuple[Any, None]:
            t, own_rows, residents = row
            system = now.system.at(t - 1, lambda values: in_the_scenario(values, record.params, own_rows))
            memory = memory._replace(residents=in_the_scenario(residents, residents, own_rows))
            return self._step(now, replace(system, later=None), memory, t, Watch()), None

        last, _ = jax.lax.scan(step, self.invasion.start(now), (self._times, rows.T, record.residents))
        return self.invasion.results(last, now)["value"]

    def results(self, memory: None, now: Moment) -> dict[str, jax.Array]:
        first = now.system.at(0)
        state = Dynamics(first.model).start(first, now.rng(0)).value
        now = replace(now, state=state, held=jnp.bool_(False))
        chosen = [_elements(first.model, keys, first.values | state) for keys in self.quantities]
        last, record = self._as_it_runs(now, {name for own in chosen for name in own} - set(state))
        orders = jnp.array([scenario.orders for scenario in self.scenarios.listed], jnp.int32)
        rates = jax.lax.map(partial(self._rate_in, now, record, chosen), orders)
        return self.invasion.results(last, now) | {"rates": rates}
