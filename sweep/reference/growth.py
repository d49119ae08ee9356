"""The growth of a rare population, a step at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.low_density import usual_density

from .rates import Unsolved
from .rounding import limits
from .run import PlainRun
from .stepping import step_with_tangent


def project(
    run: PlainRun, state: State, names: tuple[str, ...], numbers: Any, vector: Any, t: int
) -> tuple[State, np.ndarray]:
    """The other variables after step t, and what that step makes of a vector, in a population of `numbers`."""
    _, unravel = ravel_pytree([state[name] for name in names])

    def by_name(values: np.ndarray) -> State:
        return dict(zip(names, jax.device_get(unravel(jnp.asarray(values, float))), strict=True))

    unchanged = jax.tree.map(lambda _: None, state)
    after, grown = step_with_tangent(run, state | by_name(numbers), unchanged | by_name(vector), t, is_linear=True)
    others = {name: value for name, value in after.items() if name not in names}
    projected = np.concatenate([np.ravel(grown[name]) for name in names])
    if run.model.solver and max(abs(numbers).sum(), usual_density()) * abs(projected).sum() > limits().eps:
        raise Unsolved  # the population has not stayed rare, as the engine's does by being rescaled on the way
    return others, projected
