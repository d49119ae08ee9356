"""Predictions of observed series by the deterministic skeleton, in which every draw is replaced by its mean."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Means
from sweep.kernels.elements import first_element, locate, value_for_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics, StepContext
from sweep.kernels.runtime.dynamics.within_step import Detections
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.system import Checked, FaultCollector, System
from sweep.kernels.runtime.trees import Tree, is_finite, tree_where

from .event_detector import RunEventDetector
from .totals import Reader, Totals, initial_totals, next_totals


class Predicted(NamedTuple):
    """The skeleton's predictions of one series, with any faults and warning."""

    values: jax.Array  # with the axes (time from 0, variable)
    faults: jax.Array  # at each time, the code of any fault so far
    warning: jax.Array  # the code of any warning about the whole series


class _Carry(NamedTuple):
    """What a prediction carries from one step to the next."""

    state: State
    stopped: jax.Array
    fault: jax.Array
    solver_state: Tree
    totals: Totals


def _stack_columns(model: Model, values: State, names: tuple[str, ...], what: str) -> jax.Array:
    """Stack the named variables or elements into a vector, and refuse any that is not a scalar."""
    columns = [value_for_key(model, values, name, f"{what} in columns:") for name in names]
    for name, value in zip(names, columns, strict=True):
        problem = f"The {what} {name!r} is not one number a run, so a column cannot stand for it."
        if not isinstance(value, jax.Array):
            raise SweepError(problem)
        if value.shape:
            raise SweepError(f"{problem} Name an element, as in {first_element(model, name, value.shape)}.")
    return jnp.stack([value.astype(float) for value in columns])


def _reset(model: Model, state: State, names: tuple[str, ...], values: jax.Array) -> State:
    """The state with the named variables or elements set to these values."""
    shapes = {name: getattr(value, "shape", ()) for name, value in state.items()}
    state = dict(state)
    for key, value in zip(names, values, strict=True):
        name, at = locate(model, key, shapes, "state variable in columns:")
        value = value.astype(state[name].dtype)
        state[name] = state[name].at[at].set(value) if at else value
    return state


@dataclass(frozen=True)
class _Predictor:
    """Steps the skeleton through a series. With `one_step`, each step starts from the observed counts."""

    system: System
    names: tuple[str, ...]
    one_step: bool

    def _observed_values(
        self, state: State, t: jax.Array, names: tuple[str, ...], collector: FaultCollector
    ) -> jax.Array:
        """The values of the named columns at step t: state variables with `one_step`, and otherwise outputs."""
        if self.one_step:
            return _stack_columns(self.system.model, state, names, "state variable")
        system = self.system.at(t).only_if(is_finite(state))
        return _stack_columns(system.model, collector(system.outputs(state)), names, "output")

    def _reader(self, t: jax.Array, collector: FaultCollector) -> Reader:
        """A function that gives one named column's value in any state, with the parameters of step t."""
        return lambda state, name: self._observed_values(state, t, (name,), collector)[0]

    def census(
        self, state: State, totals: Totals, t: jax.Array, counts: jax.Array, collector: FaultCollector
    ) -> tuple[State, jax.Array]:
        """Predict the counts at step t. Return the state from which to continue, and the predictions."""
        if totals:
            pairs = zip(self.names, totals, strict=True)
            predicted = jnp.stack([total.value(self._reader(t, collector), state, name) for name, total in pairs])
        else:
            predicted = self._observed_values(state, t, self.names, collector)
        if self.one_step:
            state = _reset(self.system.model, state, self.names, jnp.where(jnp.isnan(counts), predicted, counts))
        return state, predicted

    def step(self, carry: _Carry, census: tuple[jax.Array, jax.Array, jax.Array | None]) -> tuple[_Carry, Tree]:
        """The body of the scan over time. `census` holds the step, its counts, and its row of `adds`."""
        t, counts, adds = census
        system = self.system
        collector = FaultCollector(carry.fault)
        stop = None if self.one_step else system.model.stop
        stopped = carry.stopped
        if stop:
            stopped |= collector(system.at(t - 1).holds("stop", stop, carry.state, t - 1), unless=stopped)
            system = system.only_if(~stopped)
        if system.traced.has_while_loops:  # an optimiser may try parameters at which the state overflows
            system = system.only_if(is_finite(carry.state) | self.one_step)
        dynamics = Dynamics(system.model, as_skeleton=True)
        detector = RunEventDetector(system.at(t - 1), t - 1, (), Detections((), stopped)) if stop else None
        moved = dynamics.step(system, carry.state, StepContext(t, Means(), detector), carry.solver_state)
        state = collector(Checked(moved.state, moved.fault), unless=stopped)
        if stop:
            state = tree_where(stopped, dynamics.with_zero_counts(carry.state), state)
        if moved.detections:
            stopped = moved.detections.stopped
        totals = carry.totals
        if adds is not None:
            read_before = self._reader(t - 1, FaultCollector())  # that step's faults are already collected
            totals = next_totals(system.model, totals, self.names, list(adds), read_before, carry.state, state)
        state, predicted = self.census(state, totals, t, counts, collector)
        fault = taint_or_zero(collector.fault)
        return _Carry(state, stopped, fault, moved.solver_state, totals), (predicted, fault)


def predict(
    system: System, names: tuple[str, ...], observed: jax.Array, one_step: bool, adds: jax.Array | None = None
) -> Predicted:
    """Predictions of `observed`, which has the axes (time from 0, variable) and is NaN where missing.

    With `one_step`, each observed variable is reset to the data before the next step. Hidden stages, and variables
    whose count is missing, are carried by the model. `adds` has the same axes, and says whether a step's counts of
    transitions are added to those before it. The model's `stop` is ignored with `one_step`.
    """
    predictor = _Predictor(system, names, one_step)
    dynamics = Dynamics(system.model, as_skeleton=True)
    collector = FaultCollector(jnp.int32(0), system.fault)
    state = collector(dynamics.initial_state(system, Means()))
    totals = () if adds is None else initial_totals(system, state, names, are_outputs=not one_step)
    state, first = predictor.census(state, totals, jnp.int32(0), observed[0], collector)
    start = _Carry(
        state, jnp.bool_(False), taint_or_zero(collector.fault), dynamics.initial_solver_state(system, state), totals
    )
    times = jnp.arange(1, len(observed), dtype=jnp.int32)
    last, (later, faults) = jax.lax.scan(
        predictor.step, start, (times, observed[1:], None if adds is None else adds[1:])
    )
    return Predicted(
        values=jnp.concatenate([first[None], later]),
        faults=jnp.concatenate([start.fault[None], faults]),
        warning=taint_or_zero(dynamics.warning_code(system, last.solver_state)),
    )
