"""The growth of a rare population, one step at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.low_density import usual_density

from .rates import Unsolved
from .rounding import float_info
from .run import ReferenceRun
from .stepping import step_with_tangent

Vector = np.ndarray | jax.Array  # an entry for each class of the population


def project(
    run: ReferenceRun, state: State, names: tuple[str, ...], numbers: Vector, vector: Vector, t: int
) -> tuple[State, np.ndarray]:
    """Multiply `vector` by the projection matrix of step t, for a rare population in the variables `names`.

    The step is linearised where the population has the abundances `numbers`. Returns the other variables after the
    step, and the product. Raises `Unsolved` if, in continuous time, the population does not stay rare through the step.
    """
    _, unravel = ravel_pytree([state[name] for name in names])

    def as_state(values: Vector) -> State:
        return dict(zip(names, jax.device_get(unravel(jnp.asarray(values, float))), strict=True))

    no_tangent = jax.tree.map(lambda _: None, state)
    after, grown = step_with_tangent(run, state | as_state(numbers), no_tangent | as_state(vector), t, is_linear=True)
    others = {name: value for name, value in after.items() if name not in names}
    projected = np.concatenate([np.ravel(grown[name]) for name in names])
    if run.model.solver and max(np.abs(numbers).sum(), usual_density()) * abs(projected).sum() > float_info().eps:
        raise Unsolved  # the population has not stayed rare, as the engine's does by being rescaled on the way
    return others, projected
