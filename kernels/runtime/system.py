"""A traced model bound to one run's parameters, with a checked call for each of the model's functions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State

from . import jaxprs
from .faults.taint import Taint, merge_taints
from .tracing.calls import call, name_of
from .tracing.contract import TracedParams, as_observables, counts_in, named_arrays, takes_rng, wrap_random_keys
from .tracing.evaluating import Liveness
from .tracing.statistics import call_statistic
from .tracing.traces import STATISTIC_ROLE, Trace, TracedModel
from .tracing_rng import TracingRng
from .trees import Tree

Alteration = Callable[[State], State]  # a function that changes the parameters' values


class Checked(NamedTuple):
    """The result of one of the model's functions, with the code of any fault that reached it."""

    value: Tree
    fault: Taint  # 0 if no fault reached the value, and None if none can


class FaultCollector:
    """Collects the faults of several calls. Calling it unwraps a `Checked` result."""

    def __init__(self, *faults: Taint) -> None:
        self.fault = merge_taints(*faults)

    def __call__(self, checked: Checked, unless: ArrayLike = False) -> Tree:
        """Return a result's value and record its fault, except where `unless` is true."""
        if checked.fault is not None:
            self.fault = merge_taints(self.fault, jnp.where(unless, 0, checked.fault))
        return checked.value


@dataclass(frozen=True)
class System:
    """A traced model with one run's parameter values. Its methods call the model's functions through their traces."""

    traced: TracedModel
    values: State  # the parameters that are not structural, and what `prepare` made of them
    fault: Taint = None  # any fault in `prepare`
    time_varying: Callable[..., "System"] | None = None  # gives the system at a step, if parameters change with time
    perturbed: Callable[..., "System"] | None = None  # gives the system at time 0, under a `ParamPerturbation`
    is_live: Liveness = True  # whether the results of calls are wanted
    is_one_sided: bool = False  # whether derivatives at ties are one-sided; see `tracing/ties.py`

    @property
    def model(self) -> Model:
        return self.traced.model

    def at(self, t: ArrayLike, alter: Alteration | None = None) -> "System":
        """The system with the parameters that hold from step t to the next.

        `alter` maps the parameters' values at that step to new ones. If no parameter changes with time, it is not
        called, and this system is returned as it is. Otherwise `is_live` is kept, and `is_one_sided` is reset.
        """
        return replace(self.time_varying(t, alter), is_live=self.is_live) if self.time_varying else self

    def only_if(self, is_live: Liveness) -> "System":
        """The system for calls whose results are discarded unless `is_live`, so that their loops can be skipped."""
        return replace(self, is_live=self.is_live & is_live)

    def trace(
        self,
        role: str,
        function: Callable[..., object],
        apply: Callable[..., Tree],
        *arguments: Tree,
        ends_with_step: bool = False,
    ) -> Trace:
        """Trace one of the model's functions. `apply(p, rng, *arguments)` calls it, and checks what it returns."""

        def with_params(rng: TracingRng, values: State, *given: Tree) -> Tree:
            p = TracedParams(wrap_random_keys(values), self.traced.structure, self.model.dt)
            return apply(p, rng, *wrap_random_keys(given))

        return self.traced.trace(role, function, with_params, (self.values, *arguments), ends_with_step)

    def run(self, trace: Trace, *arguments: Tree, rng: Rng | Means | None = None) -> Checked:
        """Evaluate a trace with this system's parameters and the given arguments."""
        return Checked(*trace((self.values, *arguments), rng, self.is_live, self.is_one_sided))

    def positions_of(self, state: State) -> range:
        """The positions of a state's arrays among a trace's arguments, where they follow the parameters."""
        first = len(jax.tree.leaves(self.values))
        return range(first, first + len(jax.tree.leaves(state)))

    def _trace_prepare(self, prepare: Callable[..., Mapping[str, Any]]) -> Trace:
        def apply(p: Params, rng: TracingRng) -> State:
            made = call(prepare, p, rng) if takes_rng(prepare) else call(prepare, p)
            return named_arrays(made, "prepare")

        return self.trace("prepare", prepare, apply)

    def prepare(self, rng: Rng | Means) -> Checked:
        """The values that the model's `prepare` derives from the parameters."""
        if self.model.prepare is None:
            return Checked({}, None)
        return self.run(self._trace_prepare(self.model.prepare), rng=rng)

    def prepares_from(self, name: str) -> bool:
        """Whether the results of `prepare` depend on the named parameter.

        This is for a system whose `values` are the parameters alone, without what `prepare` makes.
        """
        if self.model.prepare is None:
            return False
        position = sorted(self.values).index(name)
        return any(jaxprs.results_depend_on(self._trace_prepare(self.model.prepare).code, [position]))

    def init(self, rng: Rng | Means) -> Checked:
        """The state at time 0, in the types that the model gave it. It is empty if the model has no `init`."""
        init = self.model.init
        if init is None:
            return Checked({}, None)

        def apply(p: Params, rng: TracingRng) -> State:
            return named_arrays(call(init, p, rng), "init")

        return self.run(self.trace("init", init, apply), rng=rng)

    def trace_outputs(self, outputs: Callable[..., Mapping[str, Any]], state: State) -> Trace:
        def apply(p: Params, rng: TracingRng, state: State) -> State:
            return named_arrays(call(outputs, state, p), "outputs")

        return self.trace("outputs", outputs, apply, state)

    def outputs(self, state: State) -> Checked:
        """The model's outputs in a state, as floats. These are what observers see.

        They include the counts of transitions. If the model has no `outputs`, they are the state's variables.
        """
        if self.model.outputs is None:
            return Checked(as_observables(state), None)
        values, fault = self.run(self.trace_outputs(self.model.outputs, state), state)
        return Checked(as_observables(counts_in(self.model, state) | values), fault)

    def measure(self, name: str, state: State) -> Checked:
        """The value of one of the model's `measures` in a state."""
        measure = self.model.measures[name]

        def apply(p: Params, rng: TracingRng, state: State) -> jax.Array:
            return jnp.asarray(call(measure, state, p), float)

        return self.run(self.trace(f"measure {name}", measure, apply, state), state)

    def trace_statistic(self, name: str, series: State, time: jax.Array) -> Trace:
        """Trace one of the model's `statistics`. Each output in `series` has the times `time` along its first axis."""

        def apply(p: Params, rng: TracingRng, series: State, time: jax.Array) -> jax.Array:
            return call_statistic(self.model, name, series, time, p)

        return self.trace(STATISTIC_ROLE + name, self.model.statistics[name], apply, series, time)

    def trace_condition(self, role: str, condition: Callable[..., ArrayLike], state: State, *step: jax.Array) -> Trace:
        """Trace a condition, such as `stop` or an event, and check that it gives one true or false."""

        def apply(p: Params, rng: TracingRng, state: State, *step: jax.Array) -> jax.Array:
            answer = call(condition, state, p, *step)
            if answer is None or (truth := jnp.asarray(answer, bool)).shape:
                what = "nothing" if answer is None else f"an array of shape {truth.shape}"
                raise SweepError(
                    f"The model's condition `{name_of(condition)}` gives {what}. Return one true or false; reduce "
                    "an array with .any() or .all()."
                )
            return truth

        return self.trace(role, condition, apply, state, *step, ends_with_step=bool(step))

    def holds(
        self,
        role: str,
        condition: Callable[..., ArrayLike],
        state: State,
        t: ArrayLike | None = None,
        fraction: ArrayLike | None = None,
    ) -> Checked:
        """Evaluate one of the model's conditions. Events and `stop` are given the step t, and the others are not.

        A `fraction` of a step is added to t, unless the condition needs an integer, as an index does.
        """
        step = () if t is None else (jnp.asarray(t, jnp.int32),)
        trace = self.trace_condition(role, condition, state, *step)
        if step and fraction is not None and reads_time(trace):
            with suppress(SweepError):
                fractional = _add_fraction(*step, fraction)
                trace, step = self.trace_condition(role, condition, state, fractional), (fractional,)
        return self.run(trace, state, *step)


def _add_fraction(t: jax.Array, fraction: ArrayLike) -> jax.Array:
    """Add a fraction of a step to t. The next whole number is kept for the state that follows the model's `step`."""
    whole = t.astype(float)
    last = (whole + 1) * (1 - jnp.finfo(whole.dtype).eps)
    return whole + fraction - jax.lax.stop_gradient(jnp.maximum(whole + fraction - last, 0))


def reads_time(trace: Trace) -> bool:
    """Whether a trace's results depend on its last argument, the time."""
    return any(jaxprs.results_depend_on(trace.code, [len(trace.code.jaxpr.invars) - 1]))
