"""Detecting draws with a bad argument, such as a negative rate. A sampler then gives NaN, or `choice` gives -1."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Path
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.tracing_rng import draw_p

_BAD_ARGUMENTS = {
    "poisson": "a rate below 0",
    "binomial": "a probability outside 0 to 1, or trials that are negative or not whole",
    "gamma": "a shape below 0",
    "beta": "a shape below 0, or both at 0",
    "negative_binomial": "a mean below 0, or a k that is not above 0",
    "choice": (
        "probabilities that are negative or do not add up to 1, or a count that is not a whole number above 0. "
        "With nothing to pick from, as when a population has died out, the pick must reach no result, not even an "
        "empty slot: set the traits of the newborn with born.fill(old, new), or leave the pick out with jnp.where"
    ),
    "multinomial": "probabilities that are negative or do not add up to 1, or trials that are negative or not whole",
    "multivariate_normal": "a covariance that is not symmetric and positive semidefinite",
}


def find(code: Code) -> Iterator[tuple[Path, Fault]]:
    """Yield the path and the possible fault of each draw whose arguments can be invalid."""
    for path, equation in jaxprs.walk(code):
        if equation.primitive is draw_p and (method := equation.params["method"]) in _BAD_ARGUMENTS:
            yield path, Fault(Status.out_of_domain, f"rng.{method} got a bad argument: {_BAD_ARGUMENTS[method]}")


def has_bad_argument(equation: Equation, arguments: Sequence[jax.Array], draw: jax.Array) -> jax.Array:
    """Return a mask of the elements of a draw that were made from a finite but invalid argument.

    For `choice`, an argument that is not finite counts too.
    """
    method = equation.params["method"]
    if method == "choice":
        return draw < 0
    # An argument that is not finite is an overflow that came earlier, and is reported as that.
    finite_arguments = [jnp.isfinite(argument) for argument in arguments]
    is_elementwise = not method.startswith("multi")
    is_bad = jnp.isnan(draw)
    for is_finite in finite_arguments:
        is_bad &= is_finite if is_elementwise else is_finite.all()
    return is_bad
