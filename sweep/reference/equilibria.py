"""A step from an equilibrium, and what it makes of small changes there, with the draws at their means."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.model import State

from .rounding import limits
from .run import PlainRun
from .stepping import step_with_tangent

_ULPS = 1000  # by which Newton's method may have missed, or an element of a Jacobian be off beside the largest


def step_from(run: PlainRun, point: State, scales: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the point is after step t, as a vector, and the derivative of that. Each element has a scale."""
    by_means = replace(run, key=None, inherited_key=run.inherited_key or run.key)
    start = by_means.start()
    vector, _ = ravel_pytree(list(point.values()))
    _, unravel = ravel_pytree([jax.tree.map(lambda x: jnp.asarray(x, float), start[name]) for name in point])
    error = _ULPS * limits().eps

    def by_name(vector: np.ndarray) -> State:
        return dict(zip(point, jax.device_get(unravel(jnp.asarray(vector, float))), strict=True))

    def as_vector(state: State) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for name in point for leaf in jax.tree.leaves(state[name])])

    state = start | by_name(run.rounding.blur(np.asarray(vector), error * abs(vector)))
    unchanged = jax.tree.map(lambda _: None, start)
    pairs = [step_with_tangent(by_means, state, unchanged | by_name(row), t) for row in np.eye(len(vector))]
    derivative = np.stack([as_vector(tangent) for _, tangent in pairs], 1)
    unit_free = scales / scales[:, None]
    return (
        run.rounding.blur(as_vector(pairs[0][0]), error * scales / 100),
        run.rounding.blur(derivative, error * abs(derivative * unit_free).max() / unit_free),
    )
