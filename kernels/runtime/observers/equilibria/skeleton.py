"""A model's deterministic skeleton, as a function of one vector: the numbers in its state that can move."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws import Means
from sweep.kernels.elements import locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import Dynamics, Turn
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import forward_derivatives
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree

MOST_UNKNOWNS = 64


class Range(NamedTuple):
    """Of a variable, or of one of its elements."""

    key: str
    low: float
    high: float


def _is_of_floats(value: Tree) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)


def as_an_array(value: Tree) -> jax.Array:
    """A variable that is a list or a dict becomes one vector."""
    return value if isinstance(value, jax.Array) else ravel_pytree(value)[0]


def _limits(system: System, start: State, within: tuple[Range, ...]) -> dict[str, np.ndarray]:
    """For each variable that is named, the low and high of each element along a first axis. NaN where none is given."""
    shapes = {name: as_an_array(value).shape for name, value in start.items()}
    places = [(locate(system.model, key, shapes, "state variable"), ends) for key, *ends in within]
    limits = {name: np.full((2, *shapes[name]), np.nan) for (name, _), _ in places}
    for (name, at), (low, high) in sorted(places, key=lambda place: len(place[0].at)):  # an element has the last word
        if not _is_of_floats(start[name]) or name in system.model._counts:
            raise SweepError(
                f"`equilibria` cannot search over {name!r}. It needs a variable of `init` that is made of floats, "
                "as 5.0 is and 5 is not."
            )
        limits[name][(0, *at)] = low
        limits[name][(1, *at)] = high
    return limits


@dataclass(frozen=True)
class Skeleton:
    """The model as it is in step t, for ever."""

    system: System
    t: int
    start: State
    names: tuple[str, ...]  # of the variables in the vector: those of the box in its order, and then the others
    low: np.ndarray  # of the box to search; NaN for an element that was left out
    high: np.ndarray

    @classmethod
    def of(cls, system: System, within: tuple[Range, ...], t: int) -> "Skeleton":
        dynamics = Dynamics(system.model, by_means=True)
        start = dynamics.start(system.at(0), Means()).value
        limits = _limits(system, start, within)
        constants = dynamics.constants(system, start)
        for name, value in sorted(start.items()):
            is_steady = all(jax.tree.leaves(constants[name])) or name in system.model._counts
            if name in limits or is_steady:
                continue
            if _is_of_floats(value):
                limits[name] = np.full((2, *as_an_array(value).shape), np.nan)
            elif any(map(_is_of_floats, jax.tree.leaves(value))):
                raise SweepError(f"`equilibria` needs floats and whole numbers apart, and {name!r} has both.")
        low, high = np.concatenate([own.reshape(2, -1) for own in limits.values()], 1)
        if len(low) > MOST_UNKNOWNS:
            raise SweepError(f"`equilibria` takes up to {MOST_UNKNOWNS} numbers, and the state has {len(low):,}.")
        return cls(replace(system.at(t - 1), later=None), t, start, tuple(limits), low, high)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system.model, by_means=True)

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def is_in_the_box(self) -> np.ndarray:
        return ~np.isnan(self.low)

    @property
    def first_guess(self) -> jax.Array:
        return self._as_vector(self.start)

    @property
    def widths(self) -> jax.Array:
        """The scale of each element: the box's side, or else its starting value, or else the shortest side."""
        own = jnp.where(self.first_guess == 0, np.nanmin(self.high - self.low), abs(self.first_guess))
        return jnp.where(self.is_in_the_box, np.nan_to_num(self.high - self.low), own)

    @property
    def is_solved_to_a_tolerance(self) -> bool:
        return len(self.dynamics.phases) > 1

    @property
    def is_a_flow(self) -> bool:
        return self.dynamics.is_continuous and not self.is_solved_to_a_tolerance

    def _as_vector(self, state: State) -> jax.Array:
        return ravel_pytree([state[name] for name in self.names])[0]

    def by_name(self, point: jax.Array) -> State:
        _, unravel = ravel_pytree([self.start[name] for name in self.names])
        return dict(zip(self.names, unravel(point), strict=True))

    def state_at(self, point: jax.Array) -> State:
        return self.start | self.by_name(point)

    def step(self, point: jax.Array, is_live: Liveness) -> jax.Array:
        return self._as_vector(
            self.dynamics.step(self.system.only_if(is_live), self.state_at(point), Turn(self.t, Means())).state
        )

    def drift(self, point: jax.Array, is_live: Liveness) -> tuple[jax.Array, jax.Array]:
        """What is 0 at an equilibrium, and its Jacobian: the rates of a flow, or else the change over a step."""
        system = self.system.only_if(is_live)
        basis = jnp.eye(self.size)

        def rates(point: jax.Array) -> jax.Array:
            state = self.state_at(point)
            unchanging = jax.tree.map(jnp.zeros_like, self.by_name(point))
            derivatives = self.dynamics.derivatives(system, state, (self.t - 1) * system.model.dt)
            return self._as_vector(unchanging | (derivatives or {}))

        def of_a_flow(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(rates, (point,), (direction,))

        def over_a_step(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangent = jax.tree.map(lambda _: None, self.start) | self.by_name(direction)
            after, tangent = self.dynamics.step_with_tangent(
                system, self.state_at(point), tangent, Turn(self.t, Means())
            )
            return self._as_vector(after.value) - point, self._as_vector(tangent) - direction

        with forward_derivatives("`equilibria` needs"):
            drifts, columns = jax.vmap(of_a_flow if self.is_a_flow else over_a_step)(basis)
        return drifts[0], columns.T
