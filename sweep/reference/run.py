"""One run of a model: its parameters at each step, and its functions, called one at a time."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping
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
from sweep.kernels.runtime.tracing.contract import (
    TracedParams,
    counts_in,
    for_the_model,
    named_arrays,
    observable,
    takes_rng,
)
from sweep.kernels.runtime.trees import Tree
from sweep.request.axes.forcing import Forcing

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
    transitions_so_far: Iterator[int] = field(default_factory=itertools.count, init=False)

    @cached_property
    def _structure(self) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if declared(self.model, name).structural}

    def compile(self, role: str, function: Callable[..., Tree]) -> Callable[..., Tree]:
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
        return jax.device_get(self.compile(role, function)(self.values(t), self.key, t + 1, *arguments))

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

        return values | self.compile("prepare", function)(values, self.inherited_key or self.key, _PREPARING)

    def start(self) -> State:
        init = self.model.init
        if init is None:
            return {}

        def with_counts(p: TracedParams, rng: Rng) -> State:
            state = named_arrays(init(p, rng), "init")
            counts = {}
            for transition in self.model.transitions.values():
                if transition.count:
                    rate = transition.rate(for_the_model(state), p, jnp.zeros(()))
                    counts[transition.count] = jnp.zeros(jnp.shape(rate))
            return state | counts

        return jax.device_get(self.compile("init", with_counts)(self.values(0), self.key, 0))

    def at_rest(self, state: State) -> State:
        """A step after the run has stopped."""
        return state | jax.tree.map(np.zeros_like, counts_in(self.model, state))

    def outputs(self, state: State, t: int) -> State:
        outputs = self.model.outputs

        def function(p: TracedParams, rng: Rng, state: State) -> State:
            if outputs is None:
                return observable(state)
            return observable(counts_in(self.model, state) | named_arrays(outputs(for_the_model(state), p), "outputs"))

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
