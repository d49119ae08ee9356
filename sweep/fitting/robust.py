"""How sure a least-squares estimate is, when errors differ in size and a few censuses may settle it.

A fit draws near its most telling censuses, so their residuals understate the errors (MacKinnon & White 1985). And a
spread that rests on few of them is itself unsure, so a t distribution is due (Bell & McCaffrey 2002).
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from .diagnosis import Diagnosis, degrees_of_freedom, loss_unit, residuals_jacobian
from .problem import Data, Problem


class Robust(NamedTuple):
    """Each has a value for every parameter."""

    units: np.ndarray  # the rise in the loss that stands for one unit of log-likelihood
    freedom: np.ndarray
    seen: np.ndarray  # the share of the estimate's variance that the residuals show


def robust_spread(problem: Problem, z: np.ndarray, data: Data, found: Diagnosis) -> Robust:
    """A parameter that is on a bound, or not identified, gets the values for errors that are all alike."""
    jacobian, residuals = map(np.nan_to_num, jax.device_get(residuals_jacobian(problem, z, data)))
    most_freedom = degrees_of_freedom(data, z)
    usual_unit = loss_unit(problem, data, float((residuals**2).sum()) / 2)
    robust = Robust(np.full(len(z), usual_unit), np.full(len(z), float(most_freedom)), np.ones(len(z)))

    live = found.identifiable & ~found.at_bound
    if not live.any():
        return robust
    jacobian = jacobian[..., live] / np.linalg.norm(jacobian.reshape(-1, len(z))[:, live], axis=0)
    rows = jacobian.reshape(residuals.size, -1)
    influence = jacobian @ np.linalg.pinv(rows.T @ rows)
    leverage = (influence * jacobian).sum(-1)
    errors = residuals / np.sqrt(np.maximum(1 - leverage, 0.01))

    # What each census adds to the variance of each estimate: as the residuals show it, and as is due.
    seen = np.einsum("stvp,stv->stp", influence, residuals) ** 2
    due = np.einsum("stvp,stv->stp", influence, errors) ** 2
    if not due.any((0, 1)).all():
        return robust
    weights = (influence**2).sum(2)  # the same, for errors of 1

    def censuses(shares: np.ndarray) -> np.ndarray:
        """How many equal ones the shares are worth, by Satterthwaite's (1946) rule."""
        return shares.sum((0, 1)) ** 2 / (shares**2).sum((0, 1))

    robust.units[live] = np.maximum(due.sum((0, 1)) / weights.sum((0, 1)), 1e-6 * usual_unit)
    # The 3 is the mean fourth power of a normal error.
    robust.freedom[live] = np.minimum(np.minimum(3 * censuses(due), censuses(weights)), most_freedom)
    robust.seen[live] = seen.sum((0, 1)) / due.sum((0, 1))
    return robust


def bootstrap_doubt(problem: Problem, robust: Robust) -> str:
    """Percentiles take the residuals for the errors, and their spread as known. This says when that matters."""
    request = problem.request
    refits = request.effort.bootstrap
    level_of_percentiles = request.level * (refits - 1) / (refits + 1)
    half_width = stats.norm.isf((1 - level_of_percentiles) / 2) * np.sqrt(robust.seen)
    coverage = 1 - 2 * stats.t.sf(half_width, robust.freedom)

    promised_misses = 1 - request.level
    if 1 - coverage.min() < max(1.7 * promised_misses, promised_misses + 0.03) or (robust.seen == 1).all():
        return ""
    worst = coverage.argmin()
    return (
        f"The bootstrap's {request.level:.0%} interval for {list(problem.free)[worst]} is too narrow, and covers about "
        f"{coverage.min():.0%}: it rests on some {robust.freedom[worst]:.0f} censuses and {refits:,} refits. Give "
        'interval="robust", which allows for that.'
    )
