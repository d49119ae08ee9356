"""The uncertainty of a least-squares estimate, when errors differ in size and a few censuses may settle it.

A fit draws near its most influential censuses, so their residuals understate the errors (MacKinnon & White 1985). And a
variance that rests on few of them is itself uncertain, so a t distribution is due (Bell & McCaffrey 2002).
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.objective import degrees_of_freedom, loss_unit
from sweep.fitting.request import FitRequest

from .information import LocalInformation, jacobian_and_residuals

_MAX_PAIRED = 200  # censuses. Beyond this many influential ones, how residuals are correlated changes no interval.


class RobustVariance(NamedTuple):
    """The heteroscedasticity-consistent (HC2) variance of an estimate. Each field has a value for every parameter."""

    units: np.ndarray  # the rise in the loss that stands for one unit of log-likelihood
    degrees_of_freedom: np.ndarray
    apparent_fraction: np.ndarray  # the fraction of the estimate's variance that the residuals show


def bell_mccaffrey_freedom(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each estimate, the degrees of freedom of its HC2 variance, if the errors were normal and all alike.

    That variance is the sum over censuses of (weights @ residuals)², and the residuals are (I - H) @ errors, with the
    hat matrix H = basis @ basis.T. If M is the covariance of those terms, the answer is trace(M)² / trace(M @ M).
    The axes are (census, variable, direction) and (census, variable, parameter), which einsum calls c or d, v or w,
    and k or p.
    """
    within = np.einsum("cvk,cwk->cvw", basis, basis)
    diagonals = (weights**2).sum(1) - np.einsum("cvp,cvw,cwp->cp", weights, within, weights)
    freedom = []
    for parameter_weights, diagonal in zip(np.moveaxis(weights, -1, 0), diagonals.T, strict=True):
        largest = np.argsort(diagonal)[-_MAX_PAIRED:]
        fitted = np.einsum("cv,cvk->ck", parameter_weights[largest], basis[largest])
        across = np.triu(fitted @ fitted.T, 1)
        freedom.append(diagonal.sum() ** 2 / ((diagonal**2).sum() + 2 * (across**2).sum()))
    return np.fmax(freedom, 1)  # which it is at least, unless the fit passes through every census that matters


def robust_variance(batches: Batches, position: np.ndarray, information: LocalInformation) -> RobustVariance:
    """Compute the HC2 variance of each estimate, and its degrees of freedom.

    A parameter that is on a bound, or not identified, gets the values for errors of equal variance.
    """
    objective = batches.objective
    data = batches.data
    size = len(position)
    jacobian, residuals = map(np.nan_to_num, jax.device_get(jacobian_and_residuals(objective, position, data)))
    max_freedom = degrees_of_freedom(objective, data)
    usual_unit = loss_unit(objective, data, float((residuals**2).sum()) / 2)
    robust = RobustVariance(np.full(size, usual_unit), np.full(size, float(max_freedom)), np.ones(size))

    is_regular = information.identifiable & ~information.at_bound
    if not is_regular.any():
        return robust
    jacobian = jacobian[..., is_regular] / np.linalg.norm(jacobian.reshape(-1, size)[:, is_regular], axis=0)
    rows = jacobian.reshape(residuals.size, -1)
    eigenvalues, eigenvectors = np.linalg.eigh(rows.T @ rows)
    is_curved = eigenvalues > 1e-15 * eigenvalues.max()  # as in a pseudo-inverse
    root = eigenvectors[:, is_curved] / np.sqrt(eigenvalues[is_curved])
    basis = jacobian @ root  # orthonormal, with the Jacobian's span
    influence = basis @ root.T
    leverage = (basis**2).sum(-1)
    inflation = 1 / np.sqrt(np.maximum(1 - leverage, 0.01))
    errors = residuals * inflation

    # What each census adds to the variance of each estimate: as the residuals show it, and corrected for leverage.
    apparent = np.einsum("stvp,stv->stp", influence, residuals) ** 2
    corrected = np.einsum("stvp,stv->stp", influence, errors) ** 2
    if not corrected.any((0, 1)).all():
        return robust
    weights = (influence**2).sum(2)  # the same, for errors of 1

    by_census = [array.reshape(-1, *array.shape[2:]) for array in (basis, influence * inflation[..., None])]
    if_equal_variances = bell_mccaffrey_freedom(*by_census)
    # Satterthwaite's (1946) rule for the observed errors. The 3 is the mean fourth power of a normal error.
    as_observed = 3 * corrected.sum((0, 1)) ** 2 / (corrected**2).sum((0, 1))

    # The floor is for an exact fit, whose profile would otherwise end within the optimiser's tolerance.
    robust.units[is_regular] = np.maximum(corrected.sum((0, 1)) / weights.sum((0, 1)), 1e-6 * usual_unit)
    robust.degrees_of_freedom[is_regular] = np.minimum(np.minimum(as_observed, if_equal_variances), max_freedom)
    robust.apparent_fraction[is_regular] = apparent.sum((0, 1)) / corrected.sum((0, 1))
    return robust


def bootstrap_warning(robust: RobustVariance, names: list[str], request: FitRequest) -> str:
    """A warning if a bootstrap interval covers much less than its level; otherwise nothing.

    Percentile intervals take the residuals for the errors, and their variance as known.
    """
    refits = request.effort.bootstrap
    level_of_percentiles = request.level * (refits - 1) / (refits + 1)
    half_width = stats.norm.isf((1 - level_of_percentiles) / 2) * np.sqrt(robust.apparent_fraction)
    coverage = 1 - 2 * stats.t.sf(half_width, robust.degrees_of_freedom)

    promised_misses = 1 - request.level
    tolerated_misses = max(1.7 * promised_misses, promised_misses + 0.03)
    if 1 - coverage.min() < tolerated_misses or (robust.apparent_fraction == 1).all():
        return ""
    worst = coverage.argmin()
    return (
        f"The bootstrap's {request.level:.0%} interval for {names[worst]} is too narrow, and covers about "
        f"{coverage.min():.0%}: it rests on some {robust.degrees_of_freedom[worst]:.0f} censuses and {refits:,} "
        'refits. Give interval="robust", which allows for that.'
    )
