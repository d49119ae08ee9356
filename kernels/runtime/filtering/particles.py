"""The bootstrap particle filter (Gordon, Salmond & Smith 1993). A run's particles step together as a tile."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import Key, threefry
from sweep.kernels.elements import value_for_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Params, State
from sweep.kernels.runtime.faults.taint import merge_taints, taint_or_zero
from sweep.kernels.runtime.observers.reducers import Final, KahanSum, accumulate
from sweep.kernels.runtime.parameter_supply import PREPARED_BY, SITE
from sweep.kernels.runtime.statuses import Status, status_of
from sweep.kernels.runtime.stepping.ensembles import EnsembleAnalysis
from sweep.kernels.runtime.stepping.program import Carry, Program
from sweep.kernels.runtime.stepping.tile import Inputs, Tile
from sweep.kernels.runtime.stepping.totals import Reader, Totals, initial_totals, next_totals
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import call, name_of
from sweep.kernels.runtime.trees import Tree

from . import densities

_NEVER = np.int32(2**31 - 1)  # a last step that no particle reaches
_RESAMPLING = np.uint32(2**32 - 1)  # used in place of a particle's index, for the filter's own draws
_TRANSFORMS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "plain": lambda x: x,
    "sqrt": lambda x: jnp.sqrt(jnp.maximum(x, 0)),
    "log": jnp.log,
}


@dataclass(frozen=True)
class ObservationError:
    """The observation model for one output: the distribution of counts around its value."""

    output: str
    kind: str  # a function in `densities`, or "own"
    transform: str
    params: tuple[str, ...]
    # the user's density, which is traced with the model and so is part of its identity
    own: Any = field(default=None, compare=False)

    def log_density(self, system: System, count: jax.Array, value: jax.Array) -> jax.Array:
        """The log density of an observed count, given the output's value.

        With a built-in distribution, both are transformed first, and the density is on that scale.
        """
        if self.kind != "own":
            scale = _TRANSFORMS[self.transform]
            return getattr(densities, self.kind)(scale(count), scale(value), *(system.values[x] for x in self.params))

        def apply(p: Params, rng: object, count: jax.Array, value: jax.Array) -> jax.Array:
            density = call(lambda: self.own(count, value, p, **{name: getattr(p, name) for name in self.params}))
            if density is None or jnp.shape(density):
                raise SweepError(
                    f"The likelihood `{name_of(self.own)}` must return one number: the count's log density."
                )
            return jnp.asarray(density, float)

        trace = system.trace(f"likelihood of {self.output}", self.own, apply, count, value)
        return system.run(trace, count, value).value


@dataclass(frozen=True)
class Filter(EnsembleAnalysis):
    """The observer `log_likelihood`: a particle filter of each series of counts, at a run's parameters."""

    errors: tuple[ObservationError, ...]
    particles: int
    path: tuple[str, ...] = ()  # outputs of which to keep one smoothed path, and with it the last state

    @property
    def ensemble_size(self) -> int:
        return self.particles

    def analyse(self, program: Program, inputs: Inputs, key: Key) -> tuple[State, jax.Array]:
        """Filter each series. Return the results, with the summed log-likelihood as `value`, and any fault code.

        `effective`, `step`, `series` and the fault code describe the census with the fewest effective particles. If the
        run has the parameter `SITE`, only that series is filtered.

        In a model of individuals, one particle's fault, such as too few slots, is a fault of the run, since that
        particle might have explained the counts. `value` is then too low, but is still given.
        """
        assert inputs.censuses
        series_indexes = jnp.arange(len(inputs.censuses.counts), dtype=jnp.int32)
        if SITE in inputs.varying:
            series_indexes = inputs.varying[SITE][None]
        by_series = jax.lax.map(lambda series: _SeriesFilter(program, self, inputs, key, series).run(), series_indexes)
        worst = by_series["effective"].argmin().astype(jnp.int32)
        at_worst = {name: by_series[name][worst] for name in ("effective", "step", "fault")}
        results = by_series | at_worst | {"value": by_series["value"].sum(), "series": series_indexes[worst]}
        fault = results.pop("fault")
        if "shortage" in results:
            shortage = results.pop("shortage").max()
            fault = jnp.where((status_of(fault) == Status.ok) & (shortage > 0), shortage, fault)
        return results, fault


class Particles(NamedTuple):
    """The particles of a filter, along the tile's run axis. Within a mapped function it is one particle."""

    carry: Carry
    inherited: Tree  # each particle's key and the results of its `prepare`, if its offspring must inherit them
    totals: Totals = ()  # of the counts of transitions, if censuses add those up


class CensusUpdate(NamedTuple):
    """The outcome of weighting and resampling the particles at one time."""

    log_likelihood: jax.Array  # of this census, given the earlier ones
    effective: jax.Array  # the effective sample size; infinite if there is no census
    fault: jax.Array  # a particle's status code if all have failed, or else 0
    ancestors: jax.Array  # the index of each new particle's parent


def _cumulative_sum(values: jax.Array, cpu: bool) -> jax.Array:
    """The cumulative sum.

    On a CPU, adding shifted copies (Hillis & Steele 1986) takes a tenth of the time of XLA's own.
    """
    if not cpu:
        return jnp.cumsum(values, dtype=values.dtype)
    for bit in range((len(values) - 1).bit_length()):
        values = jax.lax.optimization_barrier(values + jnp.pad(values[: -(1 << bit)], (1 << bit, 0)))
    return values


def resample(weights: jax.Array, u: jax.Array, cpu: bool) -> jax.Array:
    """Each new particle's ancestor, by systematic resampling (Kitagawa 1996), with the uniform draw `u`.

    The `weights` must sum to 1.
    """
    count = len(weights)
    # Sums of integers are exact, so a particle with a weight of 0 is never picked.
    cumulative = _cumulative_sum((weights * 2**30).astype(jnp.int32), cpu)
    total = cumulative[-1]
    offspring_so_far = (cumulative.astype(float) * (count / total) + u).astype(jnp.int32)
    offspring_so_far = jnp.where(cumulative < total, offspring_so_far, count)
    # A new particle's ancestor is the number of old ones whose offspring all come before it.
    families_ended = jnp.zeros(count, jnp.int32).at[offspring_so_far].add(1, mode="drop", wrap_negative_indices=False)
    return _cumulative_sum(families_ended, cpu)


class _SeriesFilter:
    """The particle filter for one series, at one run's parameters."""

    def __init__(self, program: Program, spec: Filter, inputs: Inputs, key: Key, series: jax.Array) -> None:
        assert inputs.censuses
        self.spec = spec
        self.names = [error.output for error in spec.errors]
        self.counts = jnp.asarray(inputs.censuses.counts)[series]
        adds = inputs.censuses.adds_to_total
        self.adds = None if adds is None else jnp.asarray(adds)[series]
        self.program = replace(program, observers=(Final(()),), recorders=())
        particle_inputs = inputs._replace(
            shared=inputs.shared | inputs.varying | dict.fromkeys(inputs.censuses.inputs, series),
            varying={},
            identity=(jnp.arange(spec.particles, dtype=jnp.uint32), jnp.full(spec.particles, series, jnp.uint32)),
            seed=key,
            steps=_NEVER,
            tables=inputs.tables | inputs.censuses.inputs,
        )
        self.tile = Tile(self.program, particle_inputs)
        self.key = threefry(key, (_RESAMPLING, series.astype(jnp.uint32)))
        # A draw that holds for more than a step is part of a particle's past, so its copies must inherit it.
        has_lasting_draws = any(
            table.stream is not None and table.stride is not None for table in inputs.tables.values()
        )
        self.inherits = has_lasting_draws or program.traced.draws_in("prepare")

    def _map(self, particles: Particles, function: Callable[..., Tree], t: jax.Array, *more: Tree) -> Tree:
        """Call `function(system, key, particle, t, *more)` for each particle.

        The key belongs to the particle's slot in the tile, so that copies of one particle make different draws.
        """
        tile = copy.copy(self.tile)
        if self.inherits:
            tile.keys, tile.prepared = particles.inherited
        each = self.tile.keys, particles._replace(inherited=None)
        return tile.map(
            lambda system, _, key_and_particle, shared: function(system, *key_and_particle, *shared), each, (t, *more)
        )

    def _pick(self, tree: Tree, indexes: jax.Array) -> Tree:
        """Take the particles with these indexes from each array."""
        return jax.tree.map(lambda array: jnp.take(array, indexes, self.program.axis, mode="clip"), tree)

    def _reader(self, system: System, carry: Carry, t: jax.Array) -> Reader:
        """A function that gives a named output of any state, with the parameters of step t."""

        def read(state: State, name: str) -> jax.Array:
            return value_for_key(system.model, self.program.outputs(system, carry._replace(state=state), t), name)

        return read

    def _observed(self, system: System, particle: Particles, t: jax.Array) -> State:
        """One particle's values of the outputs that are counted."""
        carry = particle.carry
        if particle.totals:
            read = self._reader(system, carry, t)
            pairs = zip(self.names, particle.totals, strict=True)
            return {name: total.value(read, carry.state, name) for name, total in pairs}
        outputs = self.program.outputs(system, carry, t)
        return {name: value_for_key(system.model, outputs, name) for name in self.names}

    def _initial_totals(self, system: System, _: Key, particle: Particles, t: jax.Array) -> Totals:
        return initial_totals(system.at(t), particle.carry.state, self.names)

    def _log_weight(
        self, system: System, _: Key, particle: Particles, t: jax.Array, counts: list[jax.Array]
    ) -> jax.Array:
        """One particle's log density of the counts at step t. It is minus infinity if the particle has failed."""
        observed = self._observed(system, particle, t)
        system = system.at(t)
        total = jnp.zeros(())
        for error, count in zip(self.spec.errors, counts, strict=True):
            log_density = error.log_density(system, count, observed[error.output])
            total += jnp.where(jnp.isnan(count), 0, log_density)
        return jnp.where((particle.carry.status <= Status.ok) & (total < jnp.inf), total, -jnp.inf)

    def _skip_census(self, particles: Particles, t: jax.Array) -> tuple[Particles, CensusUpdate]:
        """Leave the particles as they are, at a step with no census."""
        everyone = jnp.arange(self.spec.particles, dtype=jnp.int32)
        return particles, CensusUpdate(jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.int32(0), everyone)

    def _weight_and_resample(self, particles: Particles, t: jax.Array) -> tuple[Particles, CensusUpdate]:
        """Weight the particles by the counts at step t, and resample them."""
        log_weights = jax.lax.optimization_barrier(self._map(particles, self._log_weight, t, list(self.counts[t])))
        max_log_weight = log_weights.max()
        status = particles.carry.status
        has_collapsed = max_log_weight == -jnp.inf  # the likelihood is 0, so the particles continue with equal weights
        weights = jax.lax.optimization_barrier(jnp.where(has_collapsed, 1, jnp.exp(log_weights - max_log_weight)))
        total = weights.sum()
        ancestors = resample(weights / total, Rng(self.key, t, self.program.cpu).uniform(), self.program.cpu)
        census = CensusUpdate(
            log_likelihood=max_log_weight + jnp.log(total / self.spec.particles),
            effective=jnp.where(has_collapsed, 0, total**2 / (weights**2).sum()),
            fault=jnp.where(status.min() > Status.ok, status[0], 0),
            ancestors=ancestors,
        )
        return self._pick(particles, ancestors), census

    def _path_outputs(self, system: System, _: Key, particle: Particles, t: jax.Array) -> State:
        """One particle's values of the outputs that are kept for the smoothed path."""
        outputs = self.program.outputs(system, particle.carry, t)
        seen = {name: value_for_key(system.model, outputs, name) for name in self.spec.path}
        return seen | self._observed(system, particle, t) if particle.totals else seen

    def _step(
        self, system: System, key: Key, particle: Particles, t: jax.Array, adds: list[jax.Array]
    ) -> tuple[Carry, Totals]:
        """Take step t for one particle. Return its carry, and its totals of the counts of transitions."""
        before = particle.carry
        after = self.program.step(system, key, _NEVER, before, t)
        if not particle.totals:
            return after, ()
        read = self._reader(system, before, t - 1)
        return after, next_totals(system.model, particle.totals, self.names, adds, read, before.state, after.state)

    def _trace_back(self, chosen: jax.Array, history: tuple[State, jax.Array]) -> State:
        """The outputs along the ancestral line of one final particle, with time as the first axis."""

        def back(index: jax.Array, then: tuple[State, jax.Array]) -> tuple[jax.Array, State]:
            outputs, ancestors = then
            return ancestors[index], self._pick(outputs, ancestors[index])

        return jax.lax.scan(back, chosen, history, reverse=True)[1]

    def _warning(self, particles: Particles) -> jax.Array:
        """The code of any warning from the dynamics of the final particles, or 0."""

        def particle_warning(system: System, _: Key, particle: Particles, t: jax.Array) -> jax.Array:
            return taint_or_zero(self.program.dynamics.warning_code(system, particle.carry.solver_state))

        return self._map(particles, particle_warning, jnp.int32(0)).max()

    def _shortage(self, particles: Particles, t: jax.Array | int) -> jax.Array | None:
        """The fault code of any particle by step t, such as for too few slots, or 0. None if the model has no slots.

        Steps after the last one that the results depend on do not count.
        """
        codes = self.program.traced.shortage_codes
        if not codes:
            return None
        is_needed = ~jnp.isnan(self.counts).all(1) | bool(self.spec.path)
        last_needed = jnp.where(is_needed, jnp.arange(len(self.counts)), 0).max()
        status = particles.carry.status
        return jnp.where(jnp.isin(status, np.array(codes, status.dtype)) & (t <= last_needed), status, 0).max()

    def run(self) -> State:
        """Filter the series.

        The results are the log-likelihood as `value`, the smallest effective sample size and its step, and any fault
        code. If a path is asked for, they also have that path and its last state. If the model has slots for
        individuals, they have the code of any `shortage`.
        """
        spec = self.spec
        chosen = Rng(self.key, _RESAMPLING, self.program.cpu).choice(spec.particles)

        def last_state(particles: Particles) -> State | None:
            if not spec.path:
                return None
            state = self._pick(particles.carry.state, chosen)
            if self.program.traced.draws_in("prepare"):
                state |= {PREPARED_BY: jnp.stack([word[chosen] for word in particles.inherited[0]])}
            return state

        def filter_step(
            loop: tuple[Particles, KahanSum, State | None], t: jax.Array
        ) -> tuple[tuple[Particles, KahanSum, State | None], Tree]:
            particles, total, _ = loop
            outputs = self._map(particles, self._path_outputs, t) if spec.path else None
            has_no_census = jnp.isnan(self.counts[t]).all()
            particles, census = jax.lax.cond(has_no_census, self._skip_census, self._weight_and_resample, particles, t)
            last = last_state(particles)
            # The step after the last census is discarded.
            adds = [] if self.adds is None else list(self.adds.at[t + 1].get(mode="clip"))
            carry, totals = self._map(particles, self._step, t + 1, adds)
            particles = particles._replace(carry=carry, totals=totals)
            total = accumulate(total, census.log_likelihood)
            history = (outputs, census.ancestors) if spec.path else ()
            shortage = self._shortage(particles, t + 1)
            return (particles, total, last), (census.effective, census.fault, shortage, history)

        inherited = (self.tile.keys, self.tile.prepared) if self.inherits else None
        particles = Particles(self.tile.start(), inherited)
        if self.adds is not None:
            particles = particles._replace(totals=self._map(particles, self._initial_totals, jnp.int32(0)))
        start = particles, (jnp.zeros(()), jnp.zeros(())), last_state(particles)
        times = jnp.arange(len(self.counts), dtype=jnp.int32)
        (particles, (total, _), last), (effective, faults, shortages, history) = jax.lax.scan(filter_step, start, times)

        worst = effective.argmin().astype(jnp.int32)
        results = {
            "value": jnp.where(effective[worst] > 0, total, -jnp.inf),
            "effective": effective[worst],
            "step": worst,
            "fault": jnp.where(faults[worst] > 0, faults[worst], self._warning(particles)),
        }
        if shortages is not None:
            results["shortage"] = taint_or_zero(merge_taints(self._shortage(start[0], 0), shortages.max()))
        if spec.path:
            results |= {"state": last, "path": self._trace_back(chosen, history)}
        return results
