"""One run of a traced model: the contract of each of its functions, and calls to their traces."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State

from . import jaxprs
from .dynamics import solver as flow
from .faults.finding import Fault, Status
from .tracing.calls import call, name_of
from .tracing.contract import (
    TracedParams,
    check_shapes,
    for_the_model,
    named_arrays,
    observable,
    shaped_rates,
    takes_rng,
)
from .tracing.replay import worst
from .tracing.traces import Trace, TracedModel


def merged(part: State, whole: State) -> State:
    """A state from a part that has None for what it leaves out."""
    return jax.tree.map(lambda new, old: old if new is None else new, part, whole, is_leaf=lambda x: x is None)


def like(part: State, whole: State) -> State:
    return jax.tree.map(lambda own, value: None if own is None else value, part, whole, is_leaf=lambda x: x is None)


class Checked(NamedTuple):
    value: Any
    fault: Any  # the code of one that reached the value; 0 if none did, and None if none can


class System:
    """`values` holds the parameters that are not structural, and what `prepare` made of them with its `fault`."""

    def __init__(self, traced: TracedModel, values: Mapping[str, Any], fault: Any = None, later: Any = None) -> None:
        """If parameters change with time, `later(t)` gives the system at step t."""
        self.traced, self.values, self.fault, self.later = traced, dict(values), fault, later

    @property
    def model(self) -> Model:
        return self.traced.model

    def _trace(self, role: str, function: Callable[..., Any], apply: Callable[..., Any], *arguments: Any) -> Trace:
        """`apply(p, rng, *arguments)` calls the function."""

        def with_params(rng: Any, values: State, *given: Any) -> Any:
            return apply(
                TracedParams(for_the_model(values), self.traced.structure, self.model.dt), rng, *for_the_model(given)
            )

        return self.traced.trace(role, function, with_params, (self.values, *arguments))

    def call(
        self, role: str, function: Callable[..., Any], apply: Callable[..., Any], *arguments: Any, rng: Any = None
    ) -> Checked:
        return Checked(*self._trace(role, function, apply, *arguments)((self.values, *arguments), rng))

    def at(self, t: Any) -> "System":
        """With the parameters that hold from step t to the next."""
        return self.later(t) if self.later else self

    def _prepare(self) -> Trace:
        prepare = self.model.prepare
        assert prepare

        def apply(p: Params, rng: Any) -> State:
            return named_arrays(call(prepare, p, rng) if takes_rng(prepare) else call(prepare, p), "prepare")

        return self._trace("prepare", prepare, apply)

    def prepare(self, rng: Any) -> Checked:
        """What the model makes from its parameters."""
        return Checked(*self._prepare()((self.values,), rng)) if self.model.prepare else Checked({}, None)

    def prepares_from(self, name: str) -> bool:
        if self.model.prepare is None:
            return False
        position = sorted(self.values).index(name)
        return any(jaxprs.depend_on(self._prepare().code, [position]))

    def start(self, rng: Any) -> Checked:
        """The state at time 0, with whole numbers made floats where a step would make them so."""
        if (init := self.model.init) is None:
            return Checked({}, None)
        state, fault = self.call("init", init, lambda p, rng: named_arrays(call(init, p, rng), "init"), rng=rng)
        while True:
            widened = state | {
                name: jax.tree.map(lambda x: x.astype(float), state[name])
                for name in (self._rates(state).results if self.model.rates else ())
            }
            after = self._step(widened).results if self.model.step else widened
            widened = jax.tree.map(lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), widened, after)
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, widened)):
                return Checked(state, fault)
            state = widened

    def _rates(self, state: State) -> Trace:
        rates = self.model.rates
        assert rates

        def apply(p: Params, rng: Any, now: State, time: Any) -> State:
            return shaped_rates(named_arrays(call(rates, now, p, time), "rates"), state, self.model.step is not None)

        return self._trace("rates", rates, apply, state, jnp.zeros((), float))

    def _step(self, state: State) -> Trace:
        step = self.model.step
        assert step

        def apply(p: Params, rng: Any, before: State, t: Any) -> State:
            after = named_arrays(call(step, before, p, t, rng), "step")
            check_shapes(state, after)
            return after

        return self._trace("step", step, apply, state, jnp.int32(1))

    def _flow(self, state: State, t: Any, fence: Any, along: State | None = None) -> tuple[Checked, Any]:
        """The state after step t's `dt` of flow, and a small change `along` that is solved for beside it."""
        trace = self._rates(state)

        def rates(values: State, time: Any) -> tuple[State, Any]:
            return trace((self.values, state | values, time))

        def with_change(pair: tuple[State, State], time: Any) -> tuple[tuple[State, State], Any]:
            def moved(part: State) -> tuple[State, Any]:
                found = rates(merged(part, pair[0]), time)
                return like(part, found[0]), found

            _, change, (own, fault) = jax.jvp(moved, (like(pair[1], pair[0]),), (pair[1],), has_aux=True)
            return (own, change), fault

        flowing = {name: state[name] for name in trace.results}
        start = flowing if along is None else (flowing, {name: along[name] for name in flowing})
        time = (jnp.asarray(t) - 1).astype(float) * self.model.dt
        end, failed, fault = flow.solve(rates if along is None else with_change, start, time, self.model, fence)
        failure = jnp.where(failed, self.traced.code_of(Fault(Status.out_of_domain, flow.failure(self.model))), 0)
        fault = failure if fault is None else jnp.where(fault > 0, fault, failure)
        return (
            (Checked(state | end, fault), None) if along is None else (Checked(state | end[0], fault), along | end[1])
        )

    def _jump(self, state: State, t: Any, rng: Any) -> Checked:
        if self.model.step is None:
            return Checked(state, None)
        after, fault = self._step(state)((self.values, state, jnp.asarray(t, jnp.int32)), rng)
        return Checked(jax.tree.map(lambda new, old: new.astype(old.dtype), after, state), fault)

    def step(self, state: State, t: Any, rng: Any) -> Checked:
        """The state after step t, from that before it."""
        system = self.at(t - 1)
        watch = Watch(system.fault if self.later else None)
        if self.model.rates:
            state = watch(system._flow(state, t, rng._fence)[0])
        state = watch(system._jump(state, t, rng))
        return Checked(state, watch.fault)

    def step_along(self, state: State, along: State, t: Any, rng: Any) -> tuple[Checked, State]:
        """A step, and what becomes of a small change `along`, which has None for what it leaves as it is."""
        system, watch = self.at(t - 1), Watch()
        if self.model.rates:
            flowed, along = system._flow(state, t, rng._fence, along)
            state = watch(flowed)

        def jump(part: State) -> tuple[State, Checked]:
            after = system._jump(merged(part, state), t, rng)
            return like(part, after.value), after

        _, along, after = jax.jvp(jump, (like(along, state),), (along,), has_aux=True)
        state = watch(after)
        return Checked(state, watch.fault), along

    def constants(self, state: State) -> State:
        """For each array in the state, whether a step leaves any change to it as it is."""
        own = range(len(jax.tree.leaves(self.values)), len(jax.tree.leaves((self.values, state))))
        found = jax.tree.map(lambda _: True, state)
        if self.model.rates:
            trace = self._rates(state)
            free = [not each for each in jaxprs.depend_on(trace.code, own)]
            found |= jax.tree.unflatten(jax.tree.structure(trace.results), free)
        if self.model.step:
            code = self._step(state).code
            same = jaxprs.passes_through(code)
            returned = [None if isinstance(each, Literal) else same.get(each, each) for each in code.jaxpr.outvars]
            kept = [a is b for a, b in zip(code.jaxpr.invars[own.start : own.stop], returned, strict=True)]
            found = jax.tree.map(operator.and_, found, jax.tree.unflatten(jax.tree.structure(state), kept))
        return found

    def outputs(self, state: State) -> Checked:
        """What observers see, as floats."""
        if (outputs := self.model.outputs) is None:
            return Checked(observable(state), None)

        def apply(p: Params, rng: Any, state: State) -> State:
            return named_arrays(call(outputs, state, p), "outputs")

        values, fault = self.call("outputs", outputs, apply, state)
        return Checked(observable(values), fault)

    def measure(self, name: str, state: State) -> Checked:
        function = self.model.measures[name]
        return self.call(
            f"measure {name}", function, lambda p, rng, state: jnp.asarray(call(function, state, p), float), state
        )

    def holds(self, role: str, condition: Callable[..., Any], state: State, *time: Any) -> Checked:
        """The truth of one of the model's conditions."""

        def apply(p: Params, rng: Any, state: State, *time: Any) -> jax.Array:
            answer = call(condition, state, p, *time)
            if answer is None or (truth := jnp.asarray(answer, bool)).shape:
                what = "nothing" if answer is None else f"an array of shape {truth.shape}"
                raise SweepError(
                    f"The model's condition `{name_of(condition)}` gives {what}. Return one true or false; reduce "
                    "an array with .any() or .all()."
                )
            return truth

        return self.call(role, condition, apply, state, *(jnp.asarray(t, jnp.int32) for t in time))


class Watch:
    """Gathers the faults of several calls."""

    def __init__(self, *faults: Any) -> None:
        self.fault = worst(*faults)

    def __call__(self, checked: Checked, unless: Any = False) -> Any:
        if checked.fault is not None:
            self.fault = worst(self.fault, jnp.where(unless, 0, checked.fault))
        return checked.value
