"""A stand-in for `Rng` that returns each distribution's mean, and so gives a model's deterministic skeleton."""

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError

from .shapes import Argument, Shape, as_tuple, broadcast, broadcast_batch_axes, no_barrier


class Means:
    """A stand-in for `Rng` whose every draw is the distribution's mean. Those that have none raise an error."""

    _barrier = staticmethod(no_barrier)

    def uniform(self, size: Shape = ()) -> jax.Array:
        return jnp.full(as_tuple(size), 0.5, float)

    def normal(self, size: Shape = ()) -> jax.Array:
        return jnp.zeros(as_tuple(size))

    def poisson(self, rate: Argument, size: Shape = ()) -> jax.Array:
        return broadcast(size, rate)[0]

    def binomial(self, n: Argument, p: Argument, size: Shape = ()) -> jax.Array:
        n, p = broadcast(size, n, p)
        return n * p

    def gamma(self, shape: Argument, size: Shape = ()) -> jax.Array:
        return broadcast(size, shape)[0]

    def exponential(self, size: Shape = ()) -> jax.Array:
        return jnp.ones(as_tuple(size))

    def beta(self, a: Argument, b: Argument, size: Shape = ()) -> jax.Array:
        a, b = broadcast(size, a, b)
        return a / (a + b)

    def negative_binomial(self, mean: Argument, k: Argument, size: Shape = ()) -> jax.Array:
        return broadcast(size, mean, k)[0]

    def multinomial(self, n: Argument, p: Argument, size: Shape = ()) -> jax.Array:
        n, p = broadcast_batch_axes(size, (n, 0), (p, 1))
        return n[..., None] * p

    def multivariate_normal(self, mean: Argument, cov: Argument, size: Shape = ()) -> jax.Array:
        return broadcast_batch_axes(size, (mean, 1), (cov, 2))[0]

    def choice(self, n: Argument, p: Argument | None = None, size: Shape = ()) -> jax.Array:
        raise SweepError(
            "Here each draw is replaced by its mean, and the index from rng.choice has none. To fit the model "
            'as it is, use method="mle" with prediction="filter". Or average over the choices.'
        )

    def permutation(self, n: int, size: Shape = ()) -> jax.Array:
        raise SweepError(
            "Here each draw is replaced by its mean, and the order from rng.permutation has none. To fit the model "
            'as it is, use method="mle" with prediction="filter".'
        )

    def key(self) -> jax.Array:
        raise SweepError(
            "Here each draw is replaced by its mean, which is not known for rng.key(). To fit the model "
            'as it is, use method="mle" with prediction="filter". Or use one of the draws of `rng` itself.'
        )
