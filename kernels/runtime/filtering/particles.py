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
from sweep.kernels.elements import value_for_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.observers.reducers import Final, accumulate
from sweep.kernels.runtime.statuses import Status
from sweep.kernels.runtime.stepping.ensembles import EnsembleAnalysis
from sweep.kernels.runtime.stepping.program import Carry, Program
from sweep.kernels.runtime.stepping.tile import Inputs, Tile
from sweep.kernels.runtime.stepping.totals import Reader, Totals, first_totals, next_totals
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import call, name_of

from . import densities

SITE = "_site"  # a parameter that, where a model has it, gives the number of the one series to filter
PREPARED_BY = "_prepared_by"  # in a last state, the key of the draws in `prepare`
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
class Filter(EnsembleAnalysis):
    """The observer `log_likelihood`: a particle filter of each series of counts, at a run's parameters."""

    errors: tuple[Error, ...]
    particles: int
    path: tuple[str, ...] = ()  # outputs of which to keep one smoothed path, and with it the last state

    @property
    def ensemble_size(self) -> int:
        return self.particles

    def analyse(self, program: Program, inputs: Inputs, key: Any) -> tuple[State, jax.Array]:
        """Filter each series. The census that is reported is the one with the fewest effective particles."""
        assert inputs.censuses
        numbers = jnp.arange(len(inputs.censuses.counts), dtype=jnp.int32)
        if SITE in inputs.varying:
            numbers = inputs.varying[SITE][None]
        by_series = jax.lax.map(lambda series: _Particles(program, self, inputs, key, series).run(), numbers)
        worst = by_series["effective"].argmin().astype(jnp.int32)
        at_worst = {name: by_series[name][worst] for name in ("effective", "step", "fault")}
        results = by_series | at_worst | {"value": by_series["value"].sum(), "series": numbers[worst]}
        fault = results.pop("fault")
        return results, fault


class Cloud(NamedTuple):
    carry: Carry
    origins: Any  # keys and what `prepare` made, if those are part of a particle's past
    totals: Totals = ()  # of the counts of transitions, if censuses add those up


class Census(NamedTuple):
    """What became of the particles at one time."""

    log_likelihood: Any
    effective: Any  # their effective number
    fault: Any  # if all of them have failed
    ancestors: Any


def _running_sum(values: jax.Array, cpu: bool) -> jax.Array:
    """On a CPU, adding shifted copies takes a tenth of the time of XLA's own (Hillis & Steele 1986)."""
    if not cpu:
        return jnp.cumsum(values, dtype=values.dtype)
    for bit in range((len(values) - 1).bit_length()):
        values = jax.lax.optimization_barrier(values + jnp.pad(values[: -(1 << bit)], (1 << bit, 0)))
    return values


def resample(shares: jax.Array, u: Any, cpu: bool) -> jax.Array:
    """Each new particle's ancestor, by systematic resampling (Kitagawa 1996), with the uniform draw `u`."""
    count = len(shares)
    # As whole numbers the sums are exact, so a particle with a share of 0 is never picked.
    cumulative = _running_sum((shares * 2**30).astype(jnp.int32), cpu)
    total = cumulative[-1]
    offspring_so_far = (cumulative.astype(float) * (count / total) + u).astype(jnp.int32)
    offspring_so_far = jnp.where(cumulative < total, offspring_so_far, count)
    # A new particle's ancestor is the number of old ones whose offspring all come before it.
    families_ended = jnp.zeros(count, jnp.int32).at[offspring_so_far].add(1, mode="drop", wrap_negative_indices=False)
    return _running_sum(families_ended, cpu)


class _Particles:
    """Those of one series, in one run."""

    def __init__(self, program: Program, spec: Filter, inputs: Inputs, key: Any, series: Any) -> None:
        assert inputs.censuses
        self.spec = spec
        self.names = [error.output for error in spec.errors]
        self.counts = jnp.asarray(inputs.censuses.counts)[series]
        adds = inputs.censuses.adds_to_total
        self.adds = None if adds is None else jnp.asarray(adds)[series]
        self.program = replace(program, observers=(Final(()),), recorders=())
        own = inputs._replace(
            shared=inputs.shared | inputs.varying | dict.fromkeys(inputs.censuses.inputs, series),
            varying={},
            identity=(jnp.arange(spec.particles, dtype=jnp.uint32), jnp.full(spec.particles, series, jnp.uint32)),
            seed=key,
            steps=_NEVER,
            tables=inputs.tables | inputs.censuses.inputs,
        )
        self.tile = Tile(self.program, own)
        self.key = threefry(key, (_RESAMPLING, series.astype(jnp.uint32)))
        # A draw that holds for more than a step is part of a particle's past, so its copies must inherit it.
        has_spells = any(table.stream is not None and table.stride is not None for table in inputs.tables.values())
        self.inherits = has_spells or program.traced.draws_in("prepare")

    def _map(self, cloud: Cloud, function: Callable[..., Any], t: Any, *more: Any) -> Any:
        """function(system, its place's key, particle, t, *more) for each. Its copies part ways by that key."""
        tile = copy.copy(self.tile)
        if self.inherits:
            tile.keys, tile.prepared = cloud.origins
        each = self.tile.keys, cloud._replace(origins=None)
        return tile.map(lambda system, _, own, shared: function(system, *own, *shared), each, (t, *more))

    def _pick(self, tree: Any, places: Any) -> Any:
        return jax.tree.map(lambda array: jnp.take(array, places, self.program.axis, mode="clip"), tree)

    def _reader(self, system: System, carry: Carry, t: Any) -> Reader:
        def read(state: State, name: str) -> jax.Array:
            return value_for_key(system.model, self.program.outputs(system, carry._replace(state=state), t), name)

        return read

    def _observed(self, system: System, particle: Cloud, t: Any) -> State:
        """The outputs that the censuses are of."""
        carry = particle.carry
        if particle.totals:
            read = self._reader(system, carry, t)
            pairs = zip(self.names, particle.totals, strict=True)
            return {name: total.value(read, carry.state, name) for name, total in pairs}
        outputs = self.program.outputs(system, carry, t)
        return {name: value_for_key(system.model, outputs, name) for name in self.names}

    def _first_totals(self, system: System, _: Any, particle: Cloud, t: Any) -> Totals:
        return first_totals(system.at(t), particle.carry.state, self.names)

    def _log_weight(self, system: System, _: Any, particle: Cloud, t: Any, counts: Any) -> jax.Array:
        observed = self._observed(system, particle, t)
        system = system.at(t)
        total = jnp.zeros(())
        for error, count in zip(self.spec.errors, counts, strict=True):
            found = error.log_density(system, count, observed[error.output])
            total += jnp.where(jnp.isnan(count), 0, found)
        return jnp.where((particle.carry.status <= Status.ok) & (total < jnp.inf), total, -jnp.inf)

    def _unchanged(self, cloud: Cloud, t: Any) -> tuple[Cloud, Census]:
        everyone = jnp.arange(self.spec.particles, dtype=jnp.int32)
        return cloud, Census(jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.int32(0), everyone)

    def _weigh(self, cloud: Cloud, t: Any) -> tuple[Cloud, Census]:
        log_weights = jax.lax.optimization_barrier(self._map(cloud, self._log_weight, t, list(self.counts[t])))
        top = log_weights.max()
        status = cloud.carry.status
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

    def _seen(self, system: System, _: Any, particle: Cloud, t: Any) -> State:
        outputs = self.program.outputs(system, particle.carry, t)
        seen = {name: value_for_key(system.model, outputs, name) for name in self.spec.path}
        return seen | self._observed(system, particle, t) if particle.totals else seen

    def _step(self, system: System, key: Any, particle: Cloud, t: Any, adds: list[Any]) -> tuple[Carry, Totals]:
        before = particle.carry
        after = self.program.step(system, key, _NEVER, before, t)
        if not particle.totals:
            return after, ()
        read = self._reader(system, before, t - 1)
        return after, next_totals(system.model, particle.totals, self.names, adds, read, before.state, after.state)

    def _trace_back(self, chosen: Any, history: tuple[State, Any]) -> State:
        """The outputs of one last particle's line of ancestors."""

        def back(place: Any, then: tuple[State, Any]) -> tuple[Any, State]:
            outputs, ancestors = then
            return ancestors[place], self._pick(outputs, ancestors[place])

        return jax.lax.scan(back, chosen, history, reverse=True)[1]

    def _doubt(self, cloud: Cloud) -> jax.Array:
        """About any of the particles that are left in the end."""

        def of_one(system: System, _: Any, particle: Cloud, t: Any) -> jax.Array:
            return taint_or_zero(self.program.dynamics.doubt(system, particle.carry.notes))

        return self._map(cloud, of_one, jnp.int32(0)).max()

    def run(self) -> dict[str, Any]:
        spec = self.spec
        chosen = Rng(self.key, _RESAMPLING, self.program.cpu).choice(spec.particles)

        def last_state(cloud: Cloud) -> State | None:
            if not spec.path:
                return None
            state = self._pick(cloud.carry.state, chosen)
            if self.program.traced.draws_in("prepare"):
                state |= {PREPARED_BY: jnp.stack([word[chosen] for word in cloud.origins[0]])}
            return state

        def one_time(loop: tuple[Cloud, Any, Any], t: Any) -> tuple[tuple[Cloud, Any, Any], Any]:
            cloud, total, _ = loop
            seen = self._map(cloud, self._seen, t) if spec.path else None
            has_no_census = jnp.isnan(self.counts[t]).all()
            cloud, census = jax.lax.cond(has_no_census, self._unchanged, self._weigh, cloud, t)
            last = last_state(cloud)
            # Nothing comes of the step after the last census.
            adds = [] if self.adds is None else list(self.adds.at[t + 1].get(mode="clip"))
            carry, totals = self._map(cloud, self._step, t + 1, adds)
            cloud = cloud._replace(carry=carry, totals=totals)
            total = accumulate(total, census.log_likelihood)
            history = (seen, census.ancestors) if spec.path else ()
            return (cloud, total, last), (census.effective, census.fault, history)

        origins = (self.tile.keys, self.tile.prepared) if self.inherits else None
        cloud = Cloud(self.tile.start(), origins)
        if self.adds is not None:
            cloud = cloud._replace(totals=self._map(cloud, self._first_totals, jnp.int32(0)))
        start = cloud, (jnp.zeros(()), jnp.zeros(())), last_state(cloud)
        times = jnp.arange(len(self.counts), dtype=jnp.int32)
        (cloud, (total, _), last), (effective, faults, history) = jax.lax.scan(one_time, start, times)

        worst = effective.argmin().astype(jnp.int32)
        found = {
            "value": jnp.where(effective[worst] > 0, total, -jnp.inf),
            "effective": effective[worst],
            "step": worst,
            "fault": jnp.where(faults[worst] > 0, faults[worst], self._doubt(cloud)),
        }
        if spec.path:
            found |= {"state": last, "path": self._trace_back(chosen, history)}
        return found
