"""A model's deterministic skeleton, as a function of one vector: the floats in its state that can change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws import Means
from sweep.kernels.elements import locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import Dynamics, StepContext, reads_the_time
from sweep.kernels.runtime.dynamics.ode.rounding import rounding_errors
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.evaluating import Liveness
from sweep.kernels.runtime.trees import Tree

MAX_UNKNOWNS = 64
_MAX_RTOL = 1e-6  # Newton's method needs a step that is smooth in the state, whatever suits the model's runs
_ULPS_IN_A_SOLVED_STEP = 4
_MAX_ULPS_IN_A_STEP = 1000  # through a long chain of operations the error bound grows, and the error does not


class Range(NamedTuple):
    """The range in which to search for a variable, or for one of its elements."""

    key: str
    low: float
    high: float


class Linearisation(NamedTuple):
    """The skeleton's drift and its Jacobian at a point.

    The *drift* is what is 0 at an equilibrium: the rates of a flow, or else the change over a step.
    """

    drift: jax.Array
    jacobian: jax.Array  # of the drift
    noise: jax.Array  # a bound on the error in the drift


def _is_floating(value: Tree) -> bool:
    leaves = jax.tree.leaves(value)
    return bool(leaves) and all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)


def as_array(value: Tree) -> jax.Array:
    """A variable's value as one array. A list or a dict is flattened into a vector."""
    return value if isinstance(value, jax.Array) else ravel_pytree(value)[0]


def _limits(system: System, start: State, within: tuple[Range, ...]) -> dict[str, np.ndarray]:
    """The search limits of each variable in `within`, with the axes (low or high, ...). NaN where none is given."""
    shapes = {name: as_array(value).shape for name, value in start.items()}
    elements = [(locate(system.model, key, shapes, "state variable"), ends) for key, *ends in within]
    limits = {name: np.full((2, *shapes[name]), np.nan) for (name, _), _ in elements}
    # an element's range overrides its variable's
    for (name, at), (low, high) in sorted(elements, key=lambda element: len(element[0].at)):
        if not _is_floating(start[name]) or name in system.model._counts:
            raise SweepError(
                f"`equilibria` cannot search over {name!r}. It needs a variable of `init` that is made of floats, "
                "as 5.0 is and 5 is not."
            )
        limits[name][(0, *at)] = low
        limits[name][(1, *at)] = high
    return limits


@dataclass(frozen=True)
class Skeleton:
    """The deterministic skeleton, with its parameters and time frozen at step t, as a function of a vector.

    A *point* is that vector. The *box* is the range that the user gave for each of its elements. Where a method's
    `is_live` is false, the model's loops are skipped and the result is meaningless.
    """

    system: System
    t: int
    start: State  # the initial state, which also supplies the variables that are not in the vector
    names: tuple[str, ...]  # the variables in the vector: those of the box in its order, and then the others
    low: np.ndarray  # the lower corner of the box; NaN for an element that has no range
    high: np.ndarray

    @classmethod
    def build(cls, system: System, within: tuple[Range, ...], t: int) -> "Skeleton":
        """Build the skeleton at step t. Its vector has the variables in `within`, and all other floats that change."""
        dynamics = Dynamics(system.model, as_skeleton=True)
        start = dynamics.initial_state(system.at(0), Means()).value
        constants = dynamics.constants(system, start)
        system.traced.refuse_skeleton_of_individuals("`equilibria`", "Observe the `mean` of long runs instead.")
        limits = _limits(system, start, within)
        for name, value in sorted(start.items()):
            is_steady = all(jax.tree.leaves(constants[name])) or name in system.model._counts
            if name in limits or is_steady:
                continue
            if _is_floating(value):
                limits[name] = np.full((2, *as_array(value).shape), np.nan)
            elif any(map(_is_floating, jax.tree.leaves(value))):
                raise SweepError(f"`equilibria` needs floats and whole numbers apart, and {name!r} has both.")
        low, high = np.concatenate([ends.reshape(2, -1) for ends in limits.values()], 1)
        if len(low) > MAX_UNKNOWNS:
            raise SweepError(f"`equilibria` takes up to {MAX_UNKNOWNS} numbers, and the state has {len(low):,}.")
        return cls(replace(system.at(t - 1), time_varying=None), t, start, tuple(limits), low, high)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The deterministic dynamics, with the solver's tolerance tightened for Newton's method."""
        model = self.system.model
        if "rtol" in model.solver:
            model = replace(model, solver={**model.solver, "rtol": min(model.solver["rtol"], _MAX_RTOL)})
        return Dynamics(model, as_skeleton=True)

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def is_in_the_box(self) -> np.ndarray:
        """Whether each element has a range in the box."""
        return ~np.isnan(self.low)

    @cached_property
    def order_by_name(self) -> np.ndarray:
        """The indexes of the elements, sorted by the names of their variables."""
        sizes = [as_array(self.start[name]).size for name in self.names]
        return np.argsort(np.repeat(self.names, sizes), kind="stable")

    @property
    def initial_point(self) -> jax.Array:
        """The initial state, as a point."""
        return self._as_vector(self.start)

    @property
    def nearest_to_zero(self) -> np.ndarray:
        """The point of the box at which each element is as small as it can be."""
        return np.nan_to_num(np.clip(0, self.low, self.high))

    @property
    def fallback_scales(self) -> jax.Array:
        """A scale for each element at 0: its initial size, or else its side of the box, or the shortest side."""
        sides = self.high - self.low
        return jnp.where(self.initial_point == 0, np.nan_to_num(sides, nan=np.nanmin(sides)), abs(self.initial_point))

    @cached_property
    def is_a_flow(self) -> bool:
        """Whether the model is a differential equation, with at most a `step` that leaves the vector unchanged."""
        _, *later = self.dynamics.phases
        if not self.dynamics.is_continuous:
            return False
        if later and reads_the_time(self.system.traced):  # a seasonal cycle is then an equilibrium of the whole step
            return False
        constants = [phase.constants(self.system, self.start) for phase in later]
        return all(jax.tree.leaves([is_constant[name] for is_constant in constants for name in self.names]))

    @property
    def rtol(self) -> float:
        """The solver's relative tolerance, or 0 if the drift needs no solver."""
        is_solved = self.dynamics.is_continuous and not self.is_a_flow
        return self.dynamics.model.solver["rtol"] if is_solved else 0

    def _as_vector(self, state: State) -> jax.Array:
        return ravel_pytree([state[name] for name in self.names])[0]

    def by_name(self, point: jax.Array) -> State:
        """Unflatten a point into its variables."""
        _, unravel = ravel_pytree([self.start[name] for name in self.names])
        return dict(zip(self.names, unravel(point), strict=True))

    def state_at(self, point: jax.Array) -> State:
        """The whole state at a point. Variables that are not in the vector have their initial values."""
        return self.start | self.by_name(point)

    def step(self, point: jax.Array, is_live: Liveness) -> jax.Array:
        """The point after one whole step of the model."""
        moved = self.dynamics.step(self.system.only_if(is_live), self.state_at(point), StepContext(self.t, Means()))
        return self._as_vector(moved.state)

    def _rates_by_name(self, state: State, is_live: Liveness) -> State:
        system = replace(self.system.only_if(is_live), is_one_sided=True)
        return self.dynamics.phases[0].derivatives(system, state, (self.t - 1) * system.model.dt) or {}

    def rates(self, point: jax.Array, is_live: Liveness, held: State | None = None) -> jax.Array:
        """The rates of the continuous phase. `held` has other values for variables that are not in the vector."""
        unchanging = jax.tree.map(jnp.zeros_like, self.by_name(point))
        return self._as_vector(unchanging | self._rates_by_name(self.state_at(point) | (held or {}), is_live))

    def ramps(self, point: jax.Array) -> dict[str, jax.Array]:
        """For each variable that has a rate but is not in the vector, whether its change in a run alters the rates.

        Such a variable changes at a rate of its own, as a rising temperature does, but the skeleton holds it at its
        initial value. It is tested at the value that its rate would give it after `t` steps.
        """
        if not self.dynamics.is_continuous:
            return {}
        duration = self.t * self.system.model.dt
        has_effect = {}
        for name, rate in self._rates_by_name(self.state_at(point), True).items():
            if name not in self.names and name not in self.system.model._counts:
                later = jax.tree.map(lambda value, rate: value + duration * rate, self.start[name], rate)
                # Both go through one piece of code, so that they round alike.
                both = jax.tree.map(lambda *values: jnp.stack(values), self.start[name], later)
                before, after = jax.lax.map(lambda value, name=name: self.rates(point, True, {name: value}), both)
                has_effect[name] = (abs(after - before) > 0).any()
        return has_effect

    def differentiate(self, point: jax.Array, is_live: Liveness) -> tuple[jax.Array, jax.Array]:
        """The rates of a flow, or else the point after a step, together with the Jacobian of that function."""
        system = self.system.only_if(is_live)

        def flow_jvp(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(partial(self.rates, is_live=is_live), (point,), (direction,))

        def step_jvp(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            tangent = jax.tree.map(lambda _: None, self.start) | self.by_name(direction)
            after, tangent = self.dynamics.step_with_tangent(
                system, self.state_at(point), tangent, StepContext(self.t, Means())
            )
            return self._as_vector(after.value), self._as_vector(tangent)

        with explain_jvp_errors("`equilibria` needs"):
            values, columns = jax.vmap(flow_jvp if self.is_a_flow else step_jvp)(jnp.eye(self.size))
        return values[0], columns.T

    def linearise(self, point: jax.Array, is_live: Liveness) -> Linearisation:
        """The drift at a point, its Jacobian, and a bound on its rounding and solver error."""
        value, derivative = self.differentiate(point, is_live)
        if self.is_a_flow:
            return Linearisation(value, derivative, _noise_in(partial(self.rates, is_live=is_live), point))
        jacobian = derivative - jnp.eye(self.size)
        ulp = jnp.finfo(point.dtype).eps * (abs(value) + size_of_terms(derivative, point))
        if self.rtol:
            noise = _ULPS_IN_A_SOLVED_STEP * ulp + self.rtol * size_of_terms(jacobian, point)
        else:
            noise = jnp.clip(_noise_in(partial(self.step, is_live=is_live), point), ulp, _MAX_ULPS_IN_A_STEP * ulp)
        return Linearisation(value - point, jacobian, noise)


def _noise_in(function: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    """A bound on a function's noise: twice its rounding error, since the point itself comes from a rounded drift."""
    return 2 * rounding_errors(function, point)


def size_of_terms(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The product |matrix| |vector|, to which an element of 0 adds nothing even if its derivative is infinite."""
    return jnp.where(vector == 0, 0, abs(matrix * vector)).sum(1)
