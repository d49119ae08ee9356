"""The methods of fitting. Each picks its algorithms by a likelihood's properties, and knows nothing of its kind.

The algorithms are in `gradient/`, for a likelihood with an exact gradient, and `derivative_free/`, for any other.
`abc/` needs no value of a likelihood, but only its simulator.
"""

from sweep.fitting.interfaces.method import Method

from .abc import ABC
from .least_squares import least_squares_on
from .maximum_likelihood import MAXIMUM_LIKELIHOOD
from .mcmc import MCMC

# A request selects one by giving its name as `method`.
METHODS: dict[str, Method] = {
    "cls": least_squares_on("one_step"),
    "trajectory": least_squares_on("trajectory"),
    "curve": least_squares_on("curve"),
    "mle": MAXIMUM_LIKELIHOOD,
    "mcmc": MCMC,
    "abc": ABC,
}
