"""The bootstrap particle filter (Gordon, Salmond & Smith 1993). A run's particles step together as a tile."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import threefry
from sweep.kernels.elements import take
from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime.faults.marks import or_zero
from sweep.kernels.runtime.observers.reducers import Final, Moment, Reducer, accumulate
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.stepping.program import Carry, Program
from sweep.kernels.runtime.stepping.tile import Inputs, Tile
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import call, name_of

from . import densities

_NEVER = np.int32(2**31 - 1)
_RESAMPLING = np.uint32(2**32 - 1)  # in place of a particle's number, for the filter's own draws
_SCALES: dict[str, Callable[..., Any]] = {
    "plain": lambda x: x,
    "sqrt": lambda x: jnp.sqrt(jnp.maximum(x, 0)),
    "log": jnp.log,
}


@dataclass(frozen=True)
class Error:
    """How counts scatter about one of the model's outputs."""

    output: str
    kind: str  # a function in `densities`, or "own"
    transform: str
    params: tuple[str, ...]
    own: Any = field(default=None, compare=False)  # it is traced with the model, and so is part of its identity

    def log_density(self, system: System, count: Any, value: Any) -> jax.Array:
        if self.kind != "own":
            scale = _SCALES[self.transform]
            return getattr(densities, self.kind)(scale(count), scale(value), *(system.values[x] for x in self.params))

        def apply(p: Any, rng: Any, count: Any, value: Any) -> jax.Array:
            found = call(lambda: self.own(count, value, p, **{name: getattr(p, name) for name in self.params}))
            if found is None or jnp.shape(found):
                raise SweepError(
                    f"The likelihood `{name_of(self.own)}` must return one number: the count's log density."
                )
            return jnp.asarray(found, float)

        trace = system.trace(f"likelihood of {self.output}", self.own, apply, count, value)
        return system.run(trace, count, value).value


@dataclass(frozen=True)
class Filter(Reducer):
    """It takes nothing from the run itself. `with_filter` fills in its results."""

    errors: tuple[Error, ...]
    particles: int
    path: tuple[str, ...] = ()  # outputs of which to keep one smoothed path, and with it the last state

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        return {}


class Cloud(NamedTuple):
    carry: Carry
    origins: Any  # keys and what `prepare` made, if those are part of a particle's past


class Census(NamedTuple):
    """What became of the particles at one time."""

    log_likelihood: Any
    effective: Any  # their number
    fault: Any  # if all of them have failed
    ancestors: Any


def _running_sum(values: jax.Array, cpu: bool) -> jax.Array:
    """On a CPU, adding shifted copies takes a tenth of the time of XLA's own."""
    if not cpu:
        return jnp.cumsum(values, dtype=values.dtype)
    for bit in range((len(values) - 1).bit_length()):
        values = jax.lax.optimization_barrier(values + jnp.pad(values[: -(1 << bit)], (1 << bit, 0)))
    return values


def resample(shares: jax.Array, u: Any, cpu: bool) -> jax.Array:
    """Each new particle's ancestor, by systematic resampling. Whole numbers keep a share of 0 from being picked."""
    count, below = len(shares), _running_sum((shares * 2**30).astype(jnp.int32), cpu)
    offspring = jnp.where(below < below[-1], (below.astype(float) * (count / below[-1]) + u).astype(jnp.int32), count)
    return _running_sum(jnp.zeros(count, jnp.int32).at[offspring].add(1, mode="drop", wrap_negative_indices=False), cpu)


class _Particles:
    """Those of one series, in one run."""

    def __init__(self, program: Program, spec: Filter, inputs: Inputs, key: Any, series: Any) -> None:
        assert inputs.censuses
        self.spec, self.counts = spec, jnp.asarray(inputs.censuses.counts)[series]
        self.program = replace(program, reducers=(Final(()),), recorders=())
        own = inputs._replace(
            shared=inputs.shared | inputs.varying | dict.fromkeys(inputs.censuses.inputs, series),
            varying={},
            identity=(jnp.arange(spec.particles, dtype=jnp.uint32), jnp.full(spec.particles, series, jnp.uint32)),
            seed=key,
            steps=_NEVER,
            tables=inputs.tables | inputs.censuses.inputs,
        )
        self.tile, self.key = Tile(self.program, own), threefry(key, (_RESAMPLING, series.astype(jnp.uint32)))
        has_spells = any(table.stream is not None and table.stride is not None for table in inputs.tables.values())
        self.inherits = has_spells or program.traced.draws_in("prepare")

    def _map(self, cloud: Cloud, function: Callable[..., Any], t: Any, *more: Any) -> Any:
        """function(system, its place's key, carry, t, *more) for each. Copies of a particle part ways by that key."""
        tile = copy.copy(self.tile)
        if self.inherits:
            tile.keys, tile.prepared = cloud.origins
        return tile.map(
            lambda system, _, own, shared: function(system, *own, *shared), (self.tile.keys, cloud.carry), (t, *more)
        )

    def _pick(self, tree: Any, places: Any) -> Any:
        return jax.tree.map(lambda array: jnp.take(array, places, self.program.axis, mode="clip"), tree)

    def _log_weight(self, system: System, _: Any, carry: Carry, t: Any, counts: Any) -> jax.Array:
        outputs = self.program.outputs(system, carry, t)
        system, total = system.at(t), jnp.zeros(())
        for error, count in zip(self.spec.errors, counts, strict=True):
            found = error.log_density(system, count, take(system.model, outputs, error.output))
            total += jnp.where(jnp.isnan(count), 0, found)
        return jnp.where((carry.status <= Status.ok) & (total < jnp.inf), total, -jnp.inf)

    def _unchanged(self, cloud: Cloud, t: Any) -> tuple[Cloud, Census]:
        everyone = jnp.arange(self.spec.particles, dtype=jnp.int32)
        return cloud, Census(jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.int32(0), everyone)

    def _weigh(self, cloud: Cloud, t: Any) -> tuple[Cloud, Census]:
        log_weights = jax.lax.optimization_barrier(self._map(cloud, self._log_weight, t, list(self.counts[t])))
        top, status = log_weights.max(), cloud.carry.status
        is_lost = top == -jnp.inf  # the likelihood is 0, and they go on as they are
        weights = jax.lax.optimization_barrier(jnp.where(is_lost, 1, jnp.exp(log_weights - top)))
        total = weights.sum()
        ancestors = resample(weights / total, Rng(self.key, t, self.program.cpu).uniform(), self.program.cpu)
        census = Census(
            log_likelihood=top + jnp.log(total / self.spec.particles),
            effective=jnp.where(is_lost, 0, total**2 / (weights**2).sum()),
            fault=jnp.where(status.min() > Status.ok, status[0], 0),
            ancestors=ancestors,
        )
        return self._pick(cloud, ancestors), census

    def _seen(self, system: System, _: Any, carry: Carry, t: Any) -> State:
        outputs = self.program.outputs(system, carry, t)
        return {name: take(system.model, outputs, name) for name in self.spec.path}

    def _step(self, system: System, key: Any, carry: Carry, t: Any) -> Carry:
        return self.program.step(system, key, _NEVER, carry, t)

    def _trace_back(self, chosen: Any, history: tuple[State, Any]) -> State:
        def back(place: Any, then: tuple[State, Any]) -> tuple[Any, State]:
            outputs, ancestors = then
            return ancestors[place], self._pick(outputs, ancestors[place])

        return jax.lax.scan(back, chosen, history, reverse=True)[1]

    def _doubt(self, cloud: Cloud) -> jax.Array:
        """About any of the particles that are left in the end."""

        def of_one(system: System, _: Any, carry: Carry, t: Any) -> jax.Array:
            return or_zero(self.program.dynamics.doubt(system, carry.notes))

        return self._map(cloud, of_one, jnp.int32(0)).max()

    def run(self) -> dict[str, Any]:
        spec = self.spec
        chosen = Rng(self.key, _RESAMPLING, self.program.cpu).choice(spec.particles)

        def one_time(loop: tuple[Cloud, Any, Any], t: Any) -> tuple[tuple[Cloud, Any, Any], Any]:
            cloud, total, _ = loop
            seen = self._map(cloud, self._seen, t) if spec.path else None
            cloud, census = jax.lax.cond(jnp.isnan(self.counts[t]).all(), self._unchanged, self._weigh, cloud, t)
            last = self._pick(cloud.carry.state, chosen) if spec.path else None
            cloud = cloud._replace(carry=self._map(cloud, self._step, t + 1))
            total = accumulate(total, census.log_likelihood)
            return (cloud, total, last), (census.effective, census.fault, spec.path and (seen, census.ancestors))

        cloud = Cloud(self.tile.start(), (self.tile.keys, self.tile.prepared) if self.inherits else None)
        start = cloud, (jnp.zeros(()), jnp.zeros(())), self._pick(cloud.carry.state, chosen) if spec.path else None
        times = jnp.arange(len(self.counts), dtype=jnp.int32)
        (cloud, (total, _), last), (effective, faults, history) = jax.lax.scan(one_time, start, times)
        worst = effective.argmin().astype(jnp.int32)
        found = {
            "value": jnp.where(effective[worst] > 0, total, -jnp.inf),
            "effective": effective[worst],
            "step": worst,
            "fault": jnp.where(faults[worst] > 0, faults[worst], self._doubt(cloud)),
        }
        return found | {"state": last, "path": self._trace_back(chosen, history)} if spec.path else found


def run_filter(program: Program, spec: Filter, inputs: Inputs, key: Any) -> dict[str, Any]:
    """For one run, whose own values are `inputs.varying`. The worst census has the fewest effective particles."""
    assert inputs.censuses
    numbers = jnp.arange(len(inputs.censuses.counts), dtype=jnp.int32)
    each = jax.lax.map(lambda series: _Particles(program, spec, inputs, key, series).run(), numbers)
    worst = each["effective"].argmin().astype(jnp.int32)
    at_worst = {name: each[name][worst] for name in ("effective", "step", "fault")}
    return each | at_worst | {"value": each["value"].sum(), "series": worst}


def with_filter(tile: Tile, status: Any, results: tuple[State, ...]) -> tuple[Any, tuple[State, ...]]:
    """A tile's statuses and results, with those of its filter, if it has one. A CPU's tile is then one run."""
    program, filled = tile.program, list(results)
    for i, spec in enumerate(program.reducers):
        if not isinstance(spec, Filter):
            continue

        def one_run(varying: State, key: Any, spec: Filter = spec) -> State:
            return run_filter(program, spec, tile.inputs._replace(varying=varying), key)

        own = tile.inputs.varying, tile.keys
        if tile.runs == 1:
            filled[i] = jax.tree.map(lambda x: x[None], one_run(*jax.tree.map(lambda x: x[0], own)))
        else:
            filled[i] = jax.vmap(one_run)(*own)
        fault = filled[i].pop("fault").astype(status.dtype)
        is_alone = len(program.reducers) + len(program.recorders) == 1  # then the run itself is of no account
        status = fault if is_alone else jnp.where((status_of(status) > Status.ok) | (fault == 0), status, fault)
    return status, tuple(filled)
