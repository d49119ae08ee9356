"""What a method finds: estimates, intervals and draws."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep.kernels.runtime.trees import Tree


class Sample(NamedTuple):
    """Draws from a posterior, or in proportion to a likelihood, with any hidden states that came with them."""

    positions: np.ndarray  # by (draw, entry)
    hyperparameters: np.ndarray | None = None  # the pools' free means and SDs, by (draw, hyperparameter)
    states: Tree = None  # `Evaluation.state`, for every draw
    paths: Tree = None  # `Evaluation.path`, for the draws in `path_draws`
    path_draws: np.ndarray | None = None
    rng: np.random.Generator | None = None  # that made the draws, if a forecast is to go on with it


class MonteCarloError(NamedTuple):
    """The uncertainty of a log-likelihood that was estimated by repeated simulation."""

    standard_error: float
    sd: float  # of a single evaluation


@dataclass(frozen=True, kw_only=True)
class Inference:
    """A method's findings. Arrays over the parameters follow `ParameterVector.reported`."""

    position: np.ndarray  # in unconstrained coordinates, at which fitted values are computed
    estimate: np.ndarray
    ends: np.ndarray  # of the intervals: a row of lower ends, and a row of upper ones
    interval: str  # how the ends were found, in words
    converged: bool
    at_bound: np.ndarray
    identifiable: np.ndarray
    used: np.ndarray  # a mask of the counts that were fitted in the end, by (series, time, variable)
    variables: dict[str, Any]  # the method's own for the result, such as `aic` or `r_hat`
    draws: np.ndarray | None = None  # parameter values by (draw, parameter): a sample's, or bootstrap refits
    sample: Sample | None = None
    monte_carlo_error: MonteCarloError | None = None
    warnings: tuple[str, ...] = ()


def likelihood_variables(maximum: float, parameter_count: int) -> dict[str, Any]:
    """The result's `log_likelihood` and `aic`."""
    aic = 2 * parameter_count - 2 * maximum
    return {"log_likelihood": maximum, "aic": ((), aic, {"long_name": "Akaike's criterion"})}
