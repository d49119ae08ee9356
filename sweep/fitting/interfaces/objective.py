"""The interface of a likelihood's gradient: its loss as JAX functions, which a method can differentiate and compile."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sweep.fitting.data.transforms import transformed
from sweep.fitting.parameters.bounds import Bounds
from sweep.fitting.parameters.vector import ParameterVector, log_prior
from sweep.kernels.runtime.dynamics.ode import sensitivities
from sweep.kernels.runtime.trees import Tree

Array = jax.Array | np.ndarray

_TYPICAL_LOG_COUNT = 5.0  # that of counts in the hundreds


class Data(NamedTuple):
    """The arrays that compiled code takes as arguments, so that other data of the same shape need no compilation."""

    observed: Any  # the counts, by (series, time, variable); NaN where missing
    used: Any  # a mask of those that have a term in the loss
    bounds: Bounds
    by_series: Tree = None  # the objective's other arrays that have the series along their first axis
    shared: Tree = None  # and those that do not


class Objective(Protocol):
    """A loss to minimise: half a sum of squares, or a negative log-likelihood.

    It is a static argument of compiled code, so two that compare equal must compute the same. `weights` multiply the
    terms, and broadcast against the counts.
    """

    def __hash__(self) -> int: ...

    @property
    def vector(self) -> ParameterVector: ...

    @property
    def has_residuals(self) -> bool:
        """Whether the loss is half the sum of the squared `residuals`."""

    @property
    def transform(self) -> str:
        """The scale of the residuals."""

    @property
    def thresholds(self) -> tuple[int, ...]:
        """The indices of the parameters that set a threshold, in which the loss may be a step function."""

    @property
    def relative_error(self) -> float:
        """The numerical error to expect in a prediction at an optimum, relative to the largest count."""

    def residuals(self, position: Array, data: Data) -> jax.Array:
        """The counts less their predictions, on the transformed scale; 0 where a count is not used."""

    def loss_by_series(self, position: Array, data: Data, weights: Array | float = 1.0) -> jax.Array:
        """The loss of each series, without the priors."""

    def loss(self, position: Array, data: Data, weights: Array | float = 1.0) -> jax.Array:
        """The sum of the series' losses, plus the negative log density of any priors."""

    def usable(self, position: np.ndarray, data: Data) -> np.ndarray:
        """A mask of the counts that can have a term at this position. This one is not for compiled code."""

    def for_one_site(self) -> "Objective":
        """The same loss for a single site, whose position has one entry for each column."""


class Differentiable(NamedTuple):
    """An objective with its data."""

    objective: Objective
    data: Data


def log_prior_at(objective: Objective, position: Array, data: Data) -> Any:
    """The joint log prior density of the parameters' values at a position: a JAX scalar, or 0 with no priors."""
    return log_prior(objective.vector.entries.values(), data.bounds.constrain(position))


def jacobian_by_column(
    vector: ParameterVector, function: Callable[[Array], jax.Array], position: Array, is_second: bool = False
) -> jax.Array:
    """Differentiate each series' row of a function with respect to that series' own parameters.

    The result has a new last axis, with a derivative for each of `vector.columns`. Set `is_second` if `function` itself
    gives first derivatives, since an ODE solver can control the error of first derivatives only.
    """
    jacfwd = jax.jacfwd if is_second else sensitivities.jacfwd
    return jacfwd(lambda change: function(position + change[vector.entry_columns]))(jnp.zeros(len(vector.columns)))


@partial(jax.jit, static_argnums=0)
def loss_at(objective: Objective, position: Array, data: Data) -> jax.Array:
    """The objective's whole loss at a position, compiled."""
    return objective.loss(position, data)


def degrees_of_freedom(objective: Objective, data: Data) -> int:
    """The number of counts used, less the number of parameters; at least 1."""
    return max(data.used.sum() - objective.vector.size, 1)


def data_scale(objective: Objective, data: Data) -> float:
    """The size of the data, to which a residual's numerical error is in proportion.

    This is the largest transformed count that is used, or a constant on the log scale, where units do not enter.
    """
    if objective.transform == "log":
        return _TYPICAL_LOG_COUNT
    return float(np.abs(transformed(data.observed[data.used], objective.transform)).max(initial=0)) or 1.0


def loss_unit(objective: Objective, data: Data, loss: float) -> float:
    """The change in the loss that stands for one unit of log-likelihood, at a fit with this loss.

    That is 1 for a likelihood, and the residual variance for least squares.
    """
    if not objective.has_residuals:
        return 1.0
    variance = 2 * loss / degrees_of_freedom(objective, data)
    # An exact fit still has numerical error for its noise.
    return variance + (objective.relative_error * data_scale(objective, data)) ** 2


def data_at_estimate(data: Data, estimate: np.ndarray) -> tuple[np.ndarray, Data]:
    """Return a position and data that together stand for a stored estimate.

    The position is 0, and the data are a copy whose bounds have the estimate as their start.
    """
    size = len(data.bounds.start)
    return np.zeros(size), data._replace(bounds=data.bounds._replace(start=estimate[:size]))
