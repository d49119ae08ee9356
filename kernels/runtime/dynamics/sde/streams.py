"""The random numbers of a step's substeps. docs/architecture.md says which generator gives which."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng, inversion, xoroshiro
from sweep.kernels.draws.inversion import Barrier
from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import State

from .equations import Equations

Generators = dict[str, Key]  # by name, the state of a xoroshiro generator for each element
Normals = list[State]  # for each source, a standard normal draw for each variable that it acts on


class BridgeDraws(NamedTuple):
    """Two uniform draws for each element of each noisy variable."""

    whether: State  # a level was crossed
    when: State


class Streams(NamedTuple):
    """The generators that give a draw at every substep. The bridge has its own, so observing events changes no path."""

    noise: list[Generators]  # for each source. A common source has one generator, with no name.
    bridge: Generators  # for each noisy variable, if there are events to detect

    @classmethod
    def seeded(cls, equations: Equations, rng: Rng, has_bridge: bool) -> "Streams":
        """Seed the generators from the step's own."""
        used = 1  # the key numbered 0 is for the draws near a bound

        def seed(shape: tuple[int, ...]) -> Key:
            nonlocal used
            numbers = used + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
            used += numbers.size
            return rng._fuse_words(*rng._transition_key(numbers))

        noise = [
            {"": seed(())} if source.is_common else {name: seed(amplitudes[name].shape) for name in sorted(amplitudes)}
            for source, amplitudes in zip(equations.sources, equations.noise_trace.results, strict=True)
        ]
        return cls(noise, {name: seed(equations.like[name].shape) for name in equations.noisy if has_bridge})

    def draw_normals(self, equations: Equations, barrier: Barrier) -> tuple[Normals, "Streams"]:
        """Return a substep's draws for the noise, and the generators after them."""
        normals, noise = [], []
        for generators, amplitudes in zip(self.noise, equations.noise_trace.results, strict=True):
            uniforms, generators = _uniforms(generators)
            own = {name: inversion.normal(barrier(uniform), barrier) for name, uniform in uniforms.items()}
            normals.append({name: own[name if name in own else ""] for name in amplitudes})
            noise.append(generators)
        return normals, self._replace(noise=noise)

    def draw_for_bridge(self, barrier: Barrier) -> tuple[BridgeDraws, "Streams"]:
        """Return a substep's draws for the bridge, and the generators after them."""
        whether, generators = _uniforms(self.bridge)
        when, generators = _uniforms(generators)
        return BridgeDraws(jax.tree.map(barrier, whether), when), self._replace(bridge=generators)


def _uniforms(generators: Generators) -> tuple[State, Generators]:
    """Return a uniform draw from each generator, and their next states."""
    pairs = {name: xoroshiro.next_uniform(state) for name, state in generators.items()}
    return {name: pair[0] for name, pair in pairs.items()}, {name: pair[1] for name, pair in pairs.items()}
