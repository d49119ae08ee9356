"""One run of a model, a function at a time."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Means, Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.elements import declared, locate_param
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.tracing.contract import TracedParams, for_the_model, named_arrays, observable, takes_rng
from sweep.kernels.runtime.trees import Tree, fill_holes, with_holes_of
from sweep.request.forcing import Forcing

from .rates import solve
from .rounding import Rounding, with_errors

_PREPARING = np.uint32(2**32 - 1)  # the step of `prepare`'s draws


def key_of(seed: int, cell: int, replicate: int) -> Key:
    """A run's key, as docs/architecture.md defines it."""

    def words(number: int) -> Key:
        return np.uint32(number % 2**32), np.uint32(number // 2**32)

    reversed_replicate = int.from_bytes(replicate.to_bytes(8, "little"), "big")
    return threefry(words(seed), words(cell | reversed_replicate))


def _row_at(series: Forcing, t: int, dt: float, key: Key | None) -> np.ndarray:
    row = t // series.stride(dt)
    if series.resample:
        word, _ = threefry(key, (np.uint32(row), np.uint32(zlib.crc32(series.resample.encode()) | 2**31)))
        row = int(word)
    if series.resample or series.beyond == "repeat":
        row %= len(series.rows)
    return series.rows[min(row, len(series.rows) - 1)]


@dataclass(frozen=True)
class PlainRun:
    model: Model
    given: Mapping[str, Any]  # by parameter or element: a number, an array or a series
    key: Key | None  # None to replace each draw by its mean
    rounding: Rounding = field(default_factory=Rounding)
    # The key of the draws that are no step's. It is another only for a filter's particle, which inherits them.
    inherited_key: Key | None = None
    compiled: dict[Any, Callable[..., Tree]] = field(default_factory=dict)  # runs of one model may share this
    _values: dict[int, State] = field(default_factory=dict, init=False)

    @cached_property
    def _structure(self) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if declared(self.model, name).structural}

    def _compile(self, role: str, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function(p, rng, *arguments)` as a function of (values, key, t, *arguments)."""

        def call(values: State, key: Key | None, t: int, *arguments: Tree) -> Tree:
            p = TracedParams(for_the_model(values), self._structure, self.model.dt)
            rng = Means() if key is None else Rng(key, t, cpu=False)
            return function(p, rng, *arguments)

        label = (role, *self._structure.items(), self.rounding.is_exact)
        if label not in self.compiled:
            self.compiled[label] = jax.jit(call) if self.rounding.is_exact else with_errors(call)
        return self.rounding.bound_to(self.compiled[label])

    def call(self, role: str, function: Callable[..., Tree], t: int, *arguments: Tree) -> Tree:
        """`function(p, rng, *arguments)`, with the parameters that hold from step t on and the draws of the next."""
        return jax.device_get(self._compile(role, function)(self.values(t), self.key, t + 1, *arguments))

    def values(self, t: int) -> State:
        """The parameters at step t that are not structural, with what `prepare` makes of them."""
        if not any(isinstance(value, Forcing) for value in self.given.values()):
            t = 0
        if t not in self._values:
            self._values[t] = self._prepared(self._parameters(t))
        return self._values[t]

    def _parameters(self, t: int) -> State:
        found: State = {}
        for key in sorted(set(self.given) - set(self._structure)):  # so a whole array comes before its elements
            value = self.given[key]
            if isinstance(value, Forcing):
                value = _row_at(value, t, self.model.dt, self.inherited_key or self.key)
            name, at = locate_param(self.model, key)
            if at:
                found[name][at] = value
            else:
                found[name] = np.array(value, np.int32 if self.model.params[name].integer else jnp.result_type(float))
        return found

    def _prepared(self, values: State) -> State:
        prepare = self.model.prepare
        if prepare is None:
            return values

        def function(p: TracedParams, rng: Rng) -> State:
            return named_arrays(prepare(p, rng) if takes_rng(prepare) else prepare(p), "prepare")

        return values | self._compile("prepare", function)(values, self.inherited_key or self.key, _PREPARING)

    def start(self) -> State:
        init = self.model.init
        if init is None:
            return {}
        function = self._compile("init", lambda p, rng: named_arrays(init(p, rng), "init"))
        return jax.device_get(function(self.values(0), self.key, 0))

    def _step(self, p: TracedParams, rng: Rng, state: State, t: int) -> State:
        assert self.model.step
        return named_arrays(self.model.step(for_the_model(state), p, t, rng), "step")

    def _rates(self, p: TracedParams, rng: Rng, state: State, time: float) -> State:
        """With None for each variable that does not flow."""
        assert self.model.rates
        rates = self.model.rates(for_the_model(state), p, time)

        def of_variable(name: str) -> Tree:
            if name not in rates:
                return None
            is_one_number = jax.tree_util.all_leaves([rates[name]])
            own = jax.tree.map(lambda _: rates[name], state[name]) if is_one_number else rates[name]
            return jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape).astype(float), own, state[name])

        return {name: of_variable(name) for name in state}

    def _flow(self, role: str, rates: Callable[..., Tree], start: Tree, t: int) -> Tree:
        function = self._compile(role, rates)
        values = self.values(t - 1)
        span = (t - 1) * self.model.dt, t * self.model.dt
        return solve(lambda y, time: function(values, None, 0, y, time), start, span, self.model.solver, self.rounding)

    def step(self, state: State, t: int) -> State:
        """The state after step t."""
        if self.model.rates:
            state = self._flow("rates", self._rates, state, t)
        if self.model.step:
            state = self.call("step", self._step, t - 1, state, np.int32(t))
        return state

    def step_with_tangent(self, state: State, tangent: State, t: int) -> tuple[State, State]:
        """And what becomes of a small change to the state, which has None for what it leaves as it is."""

        def with_derivative(function: Callable[..., State]) -> Callable[..., tuple[State, State]]:
            def of_the_pair(p: TracedParams, rng: Rng, pair: tuple[State, State], time: float) -> tuple[State, State]:
                def of_the_disturbed(disturbed: State) -> tuple[State, State]:
                    result = function(p, rng, fill_holes(disturbed, pair[0]), time)
                    own = {name: with_holes_of(disturbed[name], x) for name, x in result.items() if x is not None}
                    return dict.fromkeys(result) | own, result

                _, change, result = jax.jvp(of_the_disturbed, (with_holes_of(pair[1], pair[0]),), (pair[1],), True)
                return result, change

            return of_the_pair

        pair = state, tangent
        if self.model.rates:
            pair = self._flow("rates with tangent", with_derivative(self._rates), pair, t)
        if self.model.step:
            pair = self.call("step with tangent", with_derivative(self._step), t - 1, pair, np.int32(t))
        return pair

    def outputs(self, state: State, t: int) -> State:
        outputs = self.model.outputs

        def function(p: TracedParams, rng: Rng, state: State) -> State:
            return observable(named_arrays(outputs(for_the_model(state), p), "outputs") if outputs else state)

        return self.call("outputs", function, t, state)

    def ask(self, role: str, function: Callable[..., Any], state: State, t: int, gives_step: bool = False) -> Any:
        """The answer of a condition or a measure at step t. Events and `stop` are given the step."""

        def asking(p: TracedParams, rng: Rng, state: State, *step: int) -> jax.Array:
            return jnp.asarray(function(for_the_model(state), p, *step))

        return self.call(role, asking, t, state, *([np.int32(t)] if gives_step else []))

    def stops(self, state: State, t: int) -> bool:
        return self.model.stop is not None and bool(self.ask("stop", self.model.stop, state, t, gives_step=True))

    def has_failed(self, state: State, t: int) -> bool:
        """As far as the model itself can tell: it has no means to see a bad index, or a number that has wrapped."""
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            return True
        return self.model.domain is not None and not self.ask("domain", self.model.domain, state, t)
