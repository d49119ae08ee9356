"""One run of a model in the reference implementation: its parameters at each step, and calls to its functions."""

import itertools
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.elements import declared_param, locate_param
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.tracing.contract import (
    TracedParams,
    as_observables,
    call_prepare,
    counts_in,
    named_arrays,
    wrap_random_keys,
)
from sweep.kernels.runtime.trees import Tree
from sweep.request.axes.forcing import Forcing
from sweep.values import ParamValue

from .rounding import Rounding, jit_with_errors

_PREPARE_STEP = np.uint32(2**32 - 1)  # the step number that keys the draws of `prepare`

CompileCache = dict[Hashable, Callable[..., Tree]]


def run_key(seed: int, cell: int, replicate: int) -> Key:
    """Return a run's random key, as docs/architecture.md defines it."""

    def words(number: int) -> Key:
        return np.uint32(number % 2**32), np.uint32(number // 2**32)

    reversed_replicate = int.from_bytes(replicate.to_bytes(8, "little"), "big")
    return threefry(words(seed), words(cell | reversed_replicate))


def _row_at(series: Forcing, t: int, dt: float, key: Key | None) -> np.ndarray:
    """Return the row of a parameter's series that holds at step t. `key` chooses the row of a resampled series."""
    row = t // series.stride(dt)
    if series.resample:
        word, _ = threefry(key, (np.uint32(row), np.uint32(zlib.crc32(series.resample.encode()) | 2**31)))
        row = int(word)
    if series.resample or series.beyond == "repeat":
        row %= len(series.rows)
    return series.rows[min(row, len(series.rows) - 1)]


@dataclass(frozen=True)
class ReferenceRun:
    """One run of a model, whose functions are compiled separately and called one at a time."""

    model: Model
    params: Mapping[str, ParamValue]  # by parameter or element: a number, an array or a series
    key: Key | None  # None to replace each draw by its mean
    rounding: Rounding = field(default_factory=Rounding)
    # The key for `prepare` and for resampled series, if it is not `key`. A filter's particle inherits its ancestor's.
    inherited_key: Key | None = None
    compiled: CompileCache = field(default_factory=dict)  # runs of one model may share this
    _values: dict[int, State] = field(default_factory=dict, init=False)
    transitions_so_far: Iterator[int] = field(default_factory=itertools.count, init=False)

    @cached_property
    def _structure(self) -> dict[str, Any]:
        """The values of the structural parameters."""
        return {name: value for name, value in self.params.items() if declared_param(self.model, name).structural}

    def compile(self, role: str, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """Compile `function(p, rng, *arguments)` into a function of (values, key, t, *arguments).

        The result is cached under `role`, so different functions need different roles. In a rounding trial, it has that
        trial's errors.
        """

        def call(values: State, key: Key | None, t: int, *arguments: Tree) -> Tree:
            p = TracedParams(wrap_random_keys(values), self._structure, self.model.dt)
            rng = Means() if key is None else Rng(key, t, cpu=False)
            return function(p, rng, *arguments)

        cache_key = (role, *self._structure.items(), self.rounding.is_exact)
        if cache_key not in self.compiled:
            self.compiled[cache_key] = jax.jit(call) if self.rounding.is_exact else jit_with_errors(call)
        return self.rounding.bind_errors(self.compiled[cache_key])

    def call(self, role: str, function: Callable[..., Tree], t: int, *arguments: Tree) -> Tree:
        """Call `function(p, rng, *arguments)` with the parameters at step t and the draws of step t + 1."""
        return jax.device_get(self.compile(role, function)(self.values(t), self.key, t + 1, *arguments))

    def values(self, t: int) -> State:
        """Return the non-structural parameters at step t, together with the results of `prepare`."""
        if not any(isinstance(value, Forcing) for value in self.params.values()):
            t = 0
        if t not in self._values:
            self._values[t] = self._add_prepared(self._parameters(t))
        return self._values[t]

    def _parameters(self, t: int) -> State:
        """Return the non-structural parameters at step t as arrays, with any single elements filled in."""
        arrays: State = {}
        for key in sorted(set(self.params) - set(self._structure)):  # so a whole array comes before its elements
            value = self.params[key]
            if isinstance(value, Forcing):
                value = _row_at(value, t, self.model.dt, self.inherited_key or self.key)
            name, index = locate_param(self.model, key)
            if index:
                arrays[name][index] = value
            else:
                arrays[name] = np.array(value, np.int32 if self.model.params[name].integer else jnp.result_type(float))
        return arrays

    def _add_prepared(self, values: State) -> State:
        """Return `values` together with the results of the model's `prepare`."""
        prepare = self.model.prepare
        if prepare is None:
            return values

        def function(p: TracedParams, rng: Rng) -> State:
            return named_arrays(call_prepare(prepare, p, rng), "prepare")

        return values | self.compile("prepare", function)(values, self.inherited_key or self.key, _PREPARE_STEP)

    def start(self) -> State:
        """Return the initial state, with each count of transitions at zero."""
        init = self.model.init
        if init is None:
            return {}

        def initial_state(p: TracedParams, rng: Rng) -> State:
            state = named_arrays(init(p, rng), "init")
            counts = {}
            for transition in self.model.transitions.values():
                if transition.count:
                    rate = transition.rate(wrap_random_keys(state), p, jnp.zeros(()))
                    counts[transition.count] = jnp.zeros(jnp.shape(rate))
            return state | counts

        return jax.device_get(self.compile("init", initial_state)(self.values(0), self.key, 0))

    def reset_counts(self, state: State) -> State:
        """Return the state with its counts of transitions at zero, as at the start of a step or after a stop."""
        return state | jax.tree.map(np.zeros_like, counts_in(self.model, state))

    def outputs(self, state: State, t: int) -> State:
        """Return the values that observers can see in `state` at step t."""
        outputs = self.model.outputs

        def function(p: TracedParams, rng: Rng, state: State) -> State:
            if outputs is None:
                return as_observables(state)
            return as_observables(
                counts_in(self.model, state) | named_arrays(outputs(wrap_random_keys(state), p), "outputs")
            )

        return self.call("outputs", function, t, state)

    def evaluate(
        self, role: str, function: Callable[..., ArrayLike], state: State, t: int, pass_step: bool = False
    ) -> np.ndarray:
        """Evaluate one of the model's conditions or measures at step t. Events and `stop` need `pass_step`."""

        def traced(p: TracedParams, rng: Rng, state: State, *step: int) -> jax.Array:
            return jnp.asarray(function(wrap_random_keys(state), p, *step))

        return self.call(role, traced, t, state, *([np.int32(t)] if pass_step else []))

    def stops(self, state: State, t: int) -> bool:
        """Whether the model's `stop` condition holds in `state` at step t."""
        return self.model.stop is not None and bool(self.evaluate("stop", self.model.stop, state, t, pass_step=True))

    def has_failed(self, state: State, t: int) -> bool:
        """Whether the state is not finite, or lies outside the model's `domain`.

        Unlike the engine, this cannot detect a bad index or an integer overflow.
        """
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            return True
        return self.model.domain is not None and not self.evaluate("domain", self.model.domain, state, t)
