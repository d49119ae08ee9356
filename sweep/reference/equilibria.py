"""One step of the deterministic skeleton from an equilibrium, and the Jacobian of that step."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.model import State

from .rounding import float_info
from .run import ReferenceRun
from .stepping import step_with_tangent

# The error, in units in the last place, of Newton's method, and of a Jacobian's elements relative to the largest.
_ULPS = 1000


def linearise_step(run: ReferenceRun, point: State, scales: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the state after step t from `point`, as a vector, and the Jacobian of that step.

    Each draw is replaced by its mean. `scales` has a typical size for each element, which sets the errors that a
    rounding trial adds.
    """
    skeleton = replace(run, key=None, inherited_key=run.inherited_key or run.key)
    start = skeleton.start()
    vector, _ = ravel_pytree(list(point.values()))
    _, unravel = ravel_pytree([jax.tree.map(lambda x: jnp.asarray(x, float), start[name]) for name in point])
    error = _ULPS * float_info().eps

    def as_state(vector: np.ndarray) -> State:
        return dict(zip(point, jax.device_get(unravel(jnp.asarray(vector, float))), strict=True))

    def as_vector(state: State) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for name in point for leaf in jax.tree.leaves(state[name])])

    state = start | as_state(run.rounding.perturb(np.asarray(vector), error * abs(vector)))
    no_tangent = jax.tree.map(lambda _: None, start)
    pairs = [step_with_tangent(skeleton, state, no_tangent | as_state(row), t) for row in np.eye(len(vector))]
    jacobian = np.stack([as_vector(tangent) for _, tangent in pairs], 1)
    scale_ratios = scales / scales[:, None]
    return (
        run.rounding.perturb(as_vector(pairs[0][0]), error * scales / 100),
        run.rounding.perturb(jacobian, error * abs(jacobian * scale_ratios).max() / scale_ratios),
    )
