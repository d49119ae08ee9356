"""A step of a population that is too rare to affect itself or anything else, as a function of one vector."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws.threefry import Key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics import Dynamics, StepContext, reads_the_time
from sweep.kernels.runtime.dynamics.tangents import ScaledTangent
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.low_density import DensityTester, LowDensity
from sweep.kernels.runtime.system import Checked
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.ties import one_sided_only_at_zero
from sweep.kernels.runtime.trees import Tree

MAX_CLASSES = 512  # the most for which a whole matrix is held
_DENSITY_FACTOR = 256  # the growth should be the same at this many times the density
_DENSITY_FACTOR_ABOVE_A_GUARD = 4  # the same factor above a guard, where there may be little room
_RTOL = 1e-3  # the relative difference within which two growth factors count as equal


class Projected(NamedTuple):
    """Some vectors after a step, and the residents. Each vector is its row of `vectors` times exp(`log_scales`)."""

    residents: Checked
    vectors: jax.Array
    log_scales: jax.Array
    residuals: State | None  # the rounding errors in the residents, which a solver carries forward

    def relative_to(self, log_scale: jax.Array) -> jax.Array:
        """The vectors, divided by the exponential of `log_scale`."""
        greatest = jnp.log(jnp.finfo(self.vectors.dtype).max) - 1  # a row of zeros has any scale
        return self.vectors * jnp.exp(jnp.minimum(self.log_scales - log_scale, greatest))[:, None]


@dataclass(frozen=True)
class RarePopulation:
    """A rare population, made of the variables with these names. The state's other variables are its `residents`."""

    now: Moment
    names: tuple[str, ...]
    low_density: LowDensity = field(default_factory=LowDensity.usual)

    def __post_init__(self) -> None:
        """Refuse any variable of the population that is not a single array of floats."""
        for name in self.names:
            value = self.now.state[name]
            if not (isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)):
                system = self.now.system
                Dynamics(system.model).constants(system, self.now.state)  # traces the step, which may have births
                system.traced.refuse_individuals("growth")
                raise SweepError(f"`growth` needs {name!r} to be a float, as 5.0 is, or one array of floats.")

    def with_low_density(self, steps: int) -> "RarePopulation":
        """A copy whose density is low enough to count as rare in this model, in a run of `steps` steps from `now`."""
        tester = DensityTester(self.now, self.names, self.now.state)
        if not tester.can_evaluate or tester.is_linear:
            return self
        return replace(self, low_density=tester.find_low_density(tester.most_density_dependent_step(steps)))

    @property
    def residents(self) -> State:
        """The other variables, at their values in the run."""
        return self._without_population(self.now.state)

    @property
    def uniform_structure(self) -> jax.Array:
        """A structure with the same fraction in each class."""
        classes = sum(self.now.state[name].size for name in self.names)
        return jnp.full(classes, 1 / classes, float)

    def _without_population(self, state: State) -> State:
        """The state with the population's variables removed."""
        return {name: value for name, value in state.items() if name not in self.names}

    def _as_vector(self, state: State) -> jax.Array:
        return ravel_pytree([state[name] for name in self.names])[0]

    def _by_name(self, vector: jax.Array) -> State:
        _, unravel = ravel_pytree([self.now.state[name] for name in self.names])
        return dict(zip(self.names, unravel(vector), strict=True))

    @property
    def is_continuous(self) -> bool:
        return Dynamics(self.now.system.model).is_continuous

    def _step(
        self, residents: State, numbers: jax.Array, change: jax.Array, residuals: State | None = None
    ) -> Projected:
        """Step the state with the population at `numbers`, and propagate one tangent, `change`.

        The `residents` of the result still include the rare population. `residuals` are the residents' rounding errors,
        which a solver carries from step to step.
        """
        system = self.now.system
        t = self.now.t
        state = residents | self._by_name(numbers)
        vector = jax.tree.map(lambda _: None, residents) | self._by_name(change)
        tangent = ScaledTangent(vector, rare=self.names, residuals=residuals)
        with explain_jvp_errors("`growth` needs"), one_sided_only_at_zero():
            after, grown = Dynamics(system.model).step_with_tangent(
                system, state, tangent, StepContext(t, self.now.rng(t))
            )
        system.traced.refuse_individuals("growth")
        return Projected(after, self._as_vector(grown.vector), jnp.asarray(grown.log_scale, float), grown.residuals)

    def project(
        self, residents: State, structure: jax.Array, vectors: jax.Array, residuals: State | None = None
    ) -> Projected:
        """The residents after the step, and the step's matrix times each row of `vectors`."""
        each = jax.vmap(lambda row: self._step(residents, self.low_density.numbers(structure), row, residuals))(vectors)
        (state, fault), residuals = jax.tree.map(lambda rows: rows[0], (each.residents, each.residuals))
        return each._replace(residents=Checked(self._without_population(state), fault), residuals=residuals)

    def generator(self, structure: jax.Array) -> jax.Array | None:
        """The Jacobian of the population's rates at time 0, or None unless a flow alone changes the population."""
        system = replace(self.now.system, is_one_sided=True)
        first, *others = Dynamics(system.model, as_skeleton=True).phases
        constants = [phase.constants(system, self.now.state) for phase in others]
        if not (first.is_continuous and all(is_constant[name] for is_constant in constants for name in self.names)):
            return None

        def rates(numbers: jax.Array) -> jax.Array:
            by_name = first.derivatives(system, self.residents | self._by_name(numbers), 0) or {}
            return self._as_vector(self._by_name(jnp.zeros_like(numbers)) | by_name)

        with one_sided_only_at_zero():
            return jax.jacfwd(rates)(self.low_density.numbers(structure))

    def diagnostics(self, residents: State, structure: jax.Array) -> State:
        """Flags for the ways in which the model breaks the assumptions of growth when rare.

        Growth may have no limit as the density falls, individuals may arrive from outside, or the density may lie below
        a guard against dividing by zero, which `low_density` explains.
        """
        density = abs(self.low_density.numbers(structure)).sum()
        sizes = density * jnp.array(
            [1, jnp.where(self.low_density.is_above_a_guard, _DENSITY_FACTOR_ABOVE_A_GUARD, _DENSITY_FACTOR)]
        )
        each = jax.vmap(lambda size: self._step(residents, size * structure, structure))(sizes)
        log_scale = each.log_scales[0]
        factor, less_rare_factor = abs(each.relative_to(log_scale)).sum(1)
        arrived = abs(self._as_vector(jax.tree.map(lambda rows: rows[0], each.residents.value))).sum()
        return {
            "has_no_limit": abs(factor - less_rare_factor) > _RTOL * factor * jnp.maximum(abs(log_scale), 1),
            "has_arrivals": arrived > _DENSITY_FACTOR * density * (1 + factor),
            "may_be_under_a_guard": self.low_density.may_be_under_a_guard,
        }


def is_steady(now: Moment, names: tuple[str, ...]) -> bool:
    """Whether every step has the same matrix, which no draw, series, time or other variable changes."""
    rare = RarePopulation(now, names)

    def projected(residents: State, key: Key) -> tuple[Tree, ...]:
        with_key = RarePopulation(replace(now, key=key), names)
        return with_key.project(residents, rare.uniform_structure, rare.uniform_structure[None])[1:3]

    counts = {name: now.state[name] for name in now.system.model._counts if name not in names}
    others = {name: value for name, value in rare.residents.items() if name not in counts}
    code = jax.make_jaxpr(lambda others, key: projected(others | counts, key))(others, now.key)
    varies = any(jaxprs.results_depend_on(code, range(len(code.jaxpr.invars))))
    return not (varies or now.system.time_varying or reads_the_time(now.system.traced))
