"""Stochastic differential equations, with all the variables as one vector and every bound tested for each element.

The substeps and their draws are the engine's. A drift that may switch with the time is not followed. `crossings` says
what may have happened between two substeps.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws import Rng, inversion, xoroshiro
from sweep.kernels.draws.shapes import no_barrier
from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics.sde.dependence import Dependence, dependence_on
from sweep.kernels.runtime.dynamics.sde.equations import Source, may_be_a_frequency, sources_of
from sweep.kernels.runtime.tracing.contract import wrap_random_keys
from sweep.kernels.runtime.trees import Tree

from .rates import Unsolved
from .rounding import Rounding
from .run import ReferenceRun

_NEAR = 6  # standard deviations from a bound, within which a draw is mapped
_STREAM_STRIDE = 2**20  # between the counters of a substep's generators
_SMOOTH = {"add", "sub", "mul", "div", "neg", "sin", "cos", "integer_pow", "convert_element_type", "broadcast_in_dim"}


def _as_floats(function: Callable[..., Mapping[str, Any]], state: State, p: Params, time: jax.Array) -> State:
    """Call the drift or a source of noise, and give each result its variable's shape."""
    results = function(wrap_random_keys(state), p, time)
    return {name: jnp.broadcast_to(value, jnp.shape(state[name])).astype(float) for name, value in results.items()}


def ito_drift(model: Model, p: Params, state: State, time: jax.Array) -> State:
    """Return the Itô drift of each variable that has a rate or noise."""
    assert model.rates
    drift = _as_floats(model.rates, state, p, time)
    for source in sources_of(model):
        amplitudes = _as_floats(source.function, state, p, time)
        drift = jax.tree.map(jnp.zeros_like, amplitudes) | drift
        if model.solver["calculus"] == "ito":
            continue
        point, unravel = ravel_pytree({name: jnp.asarray(state[name], float) for name in amplitudes})

        def vector(x: jax.Array, source: Source = source, unravel: Callable[..., State] = unravel) -> jax.Array:
            return ravel_pytree(_as_floats(source.function, state | unravel(x), p, time))[0]

        jacobian = jax.jacfwd(vector)(point)
        induced = jacobian @ vector(point) if source.is_common else jnp.diagonal(jacobian) * vector(point)
        drift |= {name: drift[name] + term / 2 for name, term in unravel(induced).items()}
    return drift


def _size(values: State) -> int:
    return sum(value.size for value in values.values())


def _may_switch(function: Callable[[jax.Array], State]) -> bool:
    """Whether a function of the time passes it through any but the plainest operations."""
    jaxpr = jax.make_jaxpr(function)(jnp.zeros(())).jaxpr
    reached = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if reached.intersection(jaxprs.variables(equation.invars)):
            if equation.primitive.name not in _SMOOTH:
                return True
            reached.update(equation.outvars)
    return False


def _feller_change(normal: jax.Array, other: jax.Array, exponential: jax.Array, room: jax.Array) -> jax.Array:
    """Map three draws to the change in Feller's diffusion from `room`, in the time that gives it a variance of 1."""
    left = room**2 - exponential / 2
    return jnp.where(left > 0, ((jnp.sqrt(abs(left)) + normal / 2) ** 2 + (other / 2) ** 2) / room, 0) - room


@partial(jax.jit, static_argnums=(2, 3))
def _uniforms(key: Key, t: int, generators: int, count: int) -> jax.Array:
    """Return the first `count` uniform draws of each of the generators of step t, which are along the last axis."""
    seeds = Rng(key, t, cpu=False)._transition_key(1 + jnp.arange(generators))
    return jax.lax.scan(lambda state, _: xoroshiro.next_uniform(state)[::-1], seeds, length=count)[1]


class Substep:
    """One substep of one run. Its vectors hold the variables that flow."""

    def __init__(self, model: Model, p: Params, state: State, start: jax.Array) -> None:
        self.model, self.p, self.state, self.start = model, p, state, start
        self.length = model.dt / model.solver["substeps"]
        self.names = sorted(ito_drift(model, p, state, start))
        self.values = {name: jnp.asarray(state[name], float) for name in self.names}
        self.vector, self.unravel = ravel_pytree(self.values)
        self.sources = sources_of(model)
        code = jax.make_jaxpr(lambda values: [self.amplitudes(source, values) for source in self.sources])(self.values)
        is_frequency = {name: may_be_a_frequency(code, number) for number, name in enumerate(self.names)}
        self.is_frequency = self.flat(is_frequency) > 0

    def flat(self, values: State) -> jax.Array:
        """Join values into a vector, with 0 for any variable that has none."""
        return ravel_pytree({name: jnp.zeros_like(like) + values.get(name, 0) for name, like in self.values.items()})[0]

    @property
    def noisy(self) -> list[str]:
        """The variables that some source acts on."""
        return sorted({name for source in self.sources for name in self.amplitudes(source, self.values)})

    def spread(self, draws: jax.Array, names: Iterable[str]) -> jax.Array:
        """Give one draw to each element of the named variables, as a vector."""
        return self.flat(ravel_pytree({name: self.values[name] for name in names})[1](draws))

    def generator_counts(self) -> list[int]:
        """The number of generators of each source, and last that of the bridge."""
        acted_on = [self.amplitudes(source, self.values) for source in self.sources]
        counts = [1 if s.is_common else _size(each) for s, each in zip(self.sources, acted_on, strict=True)]
        return [*counts, _size({name: self.values[name] for name in self.noisy})]

    def amplitudes(self, source: Source, values: State) -> State:
        return _as_floats(source.function, self.state | values, self.p, self.start + self.length / 2)

    def drift(self, x: jax.Array, fraction: float) -> jax.Array:
        time = self.start + fraction * self.length
        return self.flat(ito_drift(self.model, self.p, self.state | self.unravel(x), time))

    def dependences(self, source: Source) -> dict[tuple[str, str], Dependence]:
        """For each pair of variables that a source acts on, how the first's amplitude depends on the second."""
        names = sorted(self.amplitudes(source, self.values))
        code = jax.make_jaxpr(partial(self.amplitudes, source))(self.values)
        columns = {other: dependence_on(code, self.names.index(other)) for other in names}
        return {(name, other): columns[other][row] for row, name in enumerate(names) for other in names}

    def move(self, x: jax.Array, rates: jax.Array, fraction: float) -> jax.Array:
        """Move at these rates for half the substep, but not across a bound at which the drift points inwards."""
        moved = x + self.length / 2 * rates
        own = [{a: kind for (a, b), kind in self.dependences(source).items() if a == b} for source in self.sources]
        kinds = {name: [each[name] for each in own if name in each] for name in self.names}
        is_additive = self.flat({name: bool(each) and not any(each) for name, each in kinds.items()}) > 0
        has_fallen = (x >= 0) & (moved < 0) & ~is_additive
        has_risen = (x <= 1) & (moved > 1) & self.is_frequency & (self.flat({n: any(k) for n, k in kinds.items()}) > 0)
        at_bounds = self.unravel(jnp.where(has_fallen, 0, jnp.where(has_risen, 1, x)))
        points = {name: self.flat(self.unravel(x) | {name: at_bounds[name]}) for name in self.names}
        there = self.flat({name: self.unravel(self.drift(point, fraction))[name] for name, point in points.items()})
        return jnp.where(has_fallen & (there >= 0), 0, jnp.where(has_risen & (there <= 0), 1, moved))

    def shake(self, source: Source, start: jax.Array, x: jax.Array, normals: jax.Array, spare: Rng) -> jax.Array:
        """Apply one source of noise to x, with its amplitudes at `start`. `spare` gives the draws for near a bound."""

        def sds(point: jax.Array) -> jax.Array:
            return math.sqrt(self.length) * self.flat(self.amplitudes(source, self.unravel(point)))

        kinds = self.dependences(source)
        names = [name for name, other in kinds if name == other]
        is_geometric = {name: kinds[name, name] == Dependence.proportional for name in names}
        if source.is_common:
            normals = normals * jnp.ones_like(x)
            links = [pair for pair, kind in kinds.items() if kind and pair[0] != pair[1]]
            links += [(n, n) for n in names if kinds[n, n] == Dependence.mixed and self.values[n].size > 1]
            linked = {name: True for pair in links for name in pair}
            is_geometric = {name: is_geometric[name] and name not in linked for name in names}
            exponentials, others = spare.exponential(), spare.normal()
        else:
            normals = self.spread(normals, names)
            shapes = {name: self.values[name].shape for name in names if not is_geometric[name]}
            pairs = {name: (spare.exponential(shape), spare.normal(shape)) for name, shape in shapes.items()}
            exponentials, others = (self.flat({name: pair[i] for name, pair in pairs.items()}) for i in (0, 1))

        def sds_with_each_at(value: float) -> jax.Array:
            return jnp.diagonal(jax.vmap(sds)(jnp.where(np.eye(x.size, dtype=bool), value, start)))

        sd, at_one = sds(start), sds_with_each_at(1)
        to_zero = jnp.where((sds_with_each_at(0) == 0) & (start >= 0) & (sd != 0), abs(x / sd), jnp.inf)
        to_one = jnp.where(self.is_frequency & (at_one == 0) & (start <= 1) & (sd != 0), abs((1 - x) / sd), jnp.inf)
        below, above = jnp.where(sd > 0, to_zero, to_one), jnp.where(sd > 0, to_one, to_zero)
        if source.is_common:
            is_linked = self.flat(linked) > 0
            is_transfer = is_linked & (is_linked & (sd > 0)).any() & (is_linked & (sd < 0)).any()
            below, above = (
                jnp.where(is_transfer, room.min(where=is_linked, initial=jnp.inf), room) for room in (below, above)
            )
        room, away = jnp.minimum(below, above), jnp.where(below <= above, 1, -1)
        mapped = away * _feller_change(away * normals, others, exponentials, jnp.clip(room, 1e-15, _NEAR))
        draws = jnp.clip(jnp.where(room < _NEAR, mapped, normals), -below, above)
        towards_zero = -jnp.sign(sd) * draws
        general = jnp.where(towards_zero >= to_zero, 0, jnp.where(-towards_zero >= to_one, 1, x + sd * draws))
        return jnp.where(self.flat(is_geometric) > 0, x * jnp.exp(at_one * normals - at_one**2 / 2), general)

    def take(self, key: Key, index: jax.Array, uniforms: list[jax.Array]) -> State:
        """Return the state after half the drift, each source of noise, and the other half of the drift."""
        x = start = self.move(self.vector, self.drift(self.vector, 0.25), 0.25)
        for number, source in enumerate(self.sources):
            spare = Rng(key, index + number * _STREAM_STRIDE, cpu=False)
            x = self.shake(source, start, x, inversion.normal(uniforms[number], no_barrier), spare)
        predicted = self.move(x, self.drift(x, 0.75), 0.75)
        return self.state | self.unravel(self.move(x, self.drift(predicted, 0.75), 0.75))


class Stretch(NamedTuple):
    """A substep that has been taken."""

    start: State
    end: State
    time: np.ndarray  # the model's, at the start
    fractions: np.ndarray  # of the step, at the start and the end
    bridge_draws: np.ndarray  # two rows of uniform draws, with a column for each noisy element


def stretches(run: ReferenceRun, state: State, t: int) -> list[Stretch]:
    """Take all the substeps of step t.

    Raises `Unsolved` if the drift may switch with the time, or has no finite value.
    """
    model = run.model
    substeps, dtype = model.solver["substeps"], jnp.result_type(float)

    def draws(p: Params, rng: Rng, state: State) -> list[jax.Array]:
        counts = Substep(model, p, state, jnp.zeros(())).generator_counts()
        return jnp.split(_uniforms(rng._key, rng._t, sum(counts), 2 * substeps), np.cumsum(counts[:-1]), axis=1)

    def substep(p: Params, rng: Rng, state: State, index: jax.Array, start: jax.Array, uniforms: Tree) -> Tree:
        after = Substep(model, p, state, start).take(rng._transition_key(), index, uniforms)
        return after, _may_switch(partial(ito_drift, model, p, state))

    *for_noise, for_bridge = replace(run, rounding=Rounding()).call("draws of substeps", draws, t - 1, state)
    taken = []
    for index in range(substeps):
        time = np.asarray((t - 1 + index / substeps) * model.dt, dtype)
        uniforms = [each[index] for each in for_noise]
        end, may_switch = run.call("substep", substep, t - 1, state, np.int32(index), time, uniforms)
        if may_switch or any(np.isnan(leaf).any() for leaf in jax.tree.leaves(end)):
            raise Unsolved
        # The next whole number is kept for the state that follows the model's `step`.
        fractions = np.minimum(np.array([index, index + 1]) / substeps, 1 - t * np.finfo(dtype).eps).astype(dtype)
        taken.append(Stretch(state, end, time, fractions, for_bridge[2 * index : 2 * index + 2]))
        state = end
    return taken
