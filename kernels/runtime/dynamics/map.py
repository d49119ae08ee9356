"""Discrete time: the model's `step` gives the next state."""

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing.calls import call
from sweep.kernels.runtime.tracing.contract import check_shapes, counts_in, named_arrays
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.runtime.trees import Tree, fill_nones, with_nones_of

from .phase import Phase, StepContext, StepResult


class Map(Phase):
    """The phase that applies the model's `step` once."""

    timed_roles = ("step",)

    @staticmethod
    def applies_to(model: Model) -> bool:
        return model.step is not None

    def _trace(self, system: System, state: State) -> Trace:
        """Trace the model's `step`, as a function of the state and the step's number."""
        step = self.model.step
        assert step

        def apply(p: Params, rng: TracingRng, before: State, t: jax.Array) -> State:
            after = counts_in(self.model, before) | named_arrays(call(step, before, p, t, rng), "step")
            check_shapes(state, after)
            return after

        return system.trace("step", step, apply, state, jnp.int32(1), ends_with_step=True)

    def widen(self, system: System, state: State) -> State:
        def promote(before: jax.Array, after: jax.ShapeDtypeStruct) -> jax.Array:
            return before.astype(jnp.promote_types(before.dtype, after.dtype))

        return jax.tree.map(promote, state, self._trace(system, state).results)

    def advance(self, system: System, state: State, context: StepContext, solver_state: Tree = None) -> StepResult:
        after, fault = system.run(self._trace(system, state), state, jnp.asarray(context.t, jnp.int32), rng=context.rng)
        cast = jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)
        return StepResult(cast, fault)

    def advance_with_tangent(
        self, system: System, state: State, tangent: State, context: StepContext
    ) -> tuple[Checked, State]:
        def step(perturbed: State) -> tuple[State, Checked]:
            result = self.advance(system, fill_nones(perturbed, state), context)
            return with_nones_of(perturbed, result.state), Checked(result.state, result.fault)

        _, tangent, after = jax.jvp(step, (with_nones_of(tangent, state),), (tangent,), has_aux=True)
        return after, tangent

    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether `step` returns it untouched."""
        code = self._trace(system, state).code
        original = jaxprs.aliases(code)
        is_passed_through = [
            not isinstance(returned, Literal) and original.get(returned, returned) is code.jaxpr.invars[position]
            for position, returned in zip(system.positions_of(state), code.jaxpr.outvars, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(state), is_passed_through)
