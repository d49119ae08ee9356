"""The draws of a model that predicts."""

from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError

from .shapes import Shape, as_tuple, broadcast, no_fence, with_last_axes


class Means:
    """Stands in for `Rng` when a model predicts: every draw is its mean."""

    _fence = staticmethod(no_fence)

    def uniform(self, size: Shape = ()) -> jax.Array:
        return jnp.full(as_tuple(size), 0.5, float)

    def normal(self, size: Shape = ()) -> jax.Array:
        return jnp.zeros(as_tuple(size))

    def poisson(self, rate: Any, size: Shape = ()) -> jax.Array:
        return broadcast(size, rate)[0]

    def binomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        n, p = broadcast(size, n, p)
        return n * p

    def gamma(self, shape: Any, size: Shape = ()) -> jax.Array:
        return broadcast(size, shape)[0]

    def exponential(self, size: Shape = ()) -> jax.Array:
        return jnp.ones(as_tuple(size))

    def beta(self, a: Any, b: Any, size: Shape = ()) -> jax.Array:
        a, b = broadcast(size, a, b)
        return a / (a + b)

    def negative_binomial(self, mean: Any, k: Any, size: Shape = ()) -> jax.Array:
        return broadcast(size, mean, k)[0]

    def multinomial(self, n: Any, p: Any, size: Shape = ()) -> jax.Array:
        n, p = with_last_axes(size, (n, 0), (p, 1))
        return n[..., None] * p

    def multivariate_normal(self, mean: Any, cov: Any, size: Shape = ()) -> jax.Array:
        return with_last_axes(size, (mean, 1), (cov, 2))[0]

    def choice(self, n: Any, p: Any = None, size: Shape = ()) -> jax.Array:
        raise SweepError(
            "Here each draw is replaced by its mean, and the index from rng.choice has none. To fit the model "
            'as it is, use method="mle" with prediction="filter". Or average over the choices.'
        )

    def key(self) -> jax.Array:
        raise SweepError(
            "Here each draw is replaced by its mean, which is not known for rng.key(). To fit the model "
            'as it is, use method="mle" with prediction="filter". Or use one of the draws of `rng` itself.'
        )
