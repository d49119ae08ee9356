"""The stability of equilibria, from the eigenvalues of their Jacobians.

An eigenvalue is neutral if the errors in the Jacobian's entries could make it so. Each entry has its own bound, so the
verdict does not depend on the variables' units, and a slow rate is not lost beside a fast one.
"""

from typing import NamedTuple

import numpy as np

_TRIALS = 6  # perturbed matrices, whose errors have different signs
# Trials are made only for an eigenvalue that is below this fraction of the largest, or below a rough bound on its error
# divided by this fraction. Even a double eigenvalue moves by no more than the square root of the relative error.
_SUSPECT_FRACTION = 0.01


class Linearisation(NamedTuple):
    """The Jacobians at each run's equilibria, with their errors and the model's conservation laws."""

    is_found: np.ndarray  # (run, equilibrium): false for padding
    jacobians: np.ndarray  # (run, equilibrium, element, element)
    errors: np.ndarray  # a bound on the error of each entry of `jacobians`
    damping: np.ndarray  # (run, equilibrium): a bound on the solver's numerical damping; a smaller growth counts as 0
    sizes: np.ndarray  # (run, equilibrium, element): the scale of each element, or 0 where it is absent
    laws: np.ndarray  # (run, element, element): the weights of a conserved total in each row that is not 0
    is_in_the_box: np.ndarray  # (run, element): whether the search gave the element a range
    is_a_flow: np.ndarray  # (run,): whether the Jacobians are of rates, and not of a map


class Stability(NamedTuple):
    """The leading mode at each equilibrium. The arrays have the axes (run, equilibrium)."""

    growth: np.ndarray  # of a perturbation, per unit of time: negative if stable, 0 if neutral, and NaN for padding
    period: np.ndarray  # of its oscillation, or NaN if there is none
    is_singular: np.ndarray  # whether some mode does not change at all, as on a line of equilibria


def _spectral_features(matrices: np.ndarray, is_a_flow: bool) -> np.ndarray:
    """Four features of each matrix's eigenvalues, stacked along a new first axis.

    They are the leading mode's growth and angular frequency, and the least and the greatest rate of change of any mode.
    """
    eigenvalues = (matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)).astype(complex)
    with np.errstate(divide="ignore"):
        growths = eigenvalues.real if is_a_flow else np.log(abs(eigenvalues))
    leading = np.take_along_axis(eigenvalues, growths.argmax(-1)[..., None], -1)[..., 0]
    rates = abs(eigenvalues if is_a_flow else eigenvalues - 1)
    frequency = abs(leading.imag if is_a_flow else np.angle(leading))
    return np.stack([growths.max(-1), frequency, rates.min(-1), rates.max(-1)])


def _significant_features(matrices: np.ndarray, errors: np.ndarray, is_a_flow: bool) -> np.ndarray:
    """The first three `_spectral_features` of each matrix, with 0 for any that is within the effect of `errors`."""
    size = matrices.shape[-1]
    *leading_and_slowest, fastest = _spectral_features(matrices, is_a_flow)
    features = np.array(leading_and_slowest)
    is_diagonal = np.eye(size, dtype=bool)
    loops = np.where(is_diagonal, 0, errors * (abs(matrices) + errors).swapaxes(1, 2))
    rough_bound = np.trace(errors, axis1=1, axis2=2) + np.sqrt(loops.sum((1, 2)))
    small = _SUSPECT_FRACTION * fastest + rough_bound / _SUSPECT_FRACTION
    is_suspect = ((features != 0) & (abs(features) < small)).any(0)

    signs = np.random.default_rng(0).choice([-1, 1], (_TRIALS // 2, size, size))
    signs[0] = 1
    signs[1] = np.where(is_diagonal, 1, np.triu(signs[1]) - np.triu(signs[1]).T)
    suspects = features[:, is_suspect]
    noise = np.zeros_like(suspects)
    for sign in (*signs, *-signs):
        trial = _spectral_features(matrices[is_suspect] + sign * errors[is_suspect], is_a_flow)[:-1]
        with np.errstate(invalid="ignore"):  # a multiplier of 0 has a growth of minus infinity
            noise = np.fmax(noise, abs(trial - suspects))
    # Only small values are in question. Which of two modes leads may also change, and with it the frequency.
    is_small = abs(suspects) < small[is_suspect]
    features[:, is_suspect] = np.where(is_small & (abs(suspects) <= noise), 0, suspects)
    return features


def _pivot_on_largest_terms(laws: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Reduce conservation laws by Gauss-Jordan elimination, pivoting on each one's largest term at the equilibrium.

    Each law is returned in the row of its pivot, where its weight is 1. The rare classes then keep their own rows of
    the Jacobian, in which a slow rate is not mixed with fast ones. `laws` has the axes (equilibrium, law, element), and
    is overwritten.
    """
    pivots = []
    for row in np.flatnonzero(laws.any((0, 2))):
        (cases,) = np.nonzero(laws[:, row].any(1))
        law = laws[cases, row]
        pivot = np.where(law != 0, abs(law) * sizes[cases], -1).argmax(1)
        law /= np.take_along_axis(law, pivot[:, None], 1)
        laws[cases] -= laws[cases, :, pivot][..., None] * law[:, None]
        laws[cases, row] = law
        pivots.append((cases, row, pivot))
    solved = np.zeros_like(laws)
    for cases, row, pivot in pivots:
        solved[cases, pivot] = laws[cases, row]
    return solved


def linear_stability(linear: Linearisation, dt: float) -> Stability:
    """The stability of each equilibrium to perturbations that keep the conserved totals. `dt` is a map's time step."""
    is_usable = linear.is_found & np.isfinite(linear.jacobians).all((-2, -1))
    runs, _ = np.nonzero(is_usable)
    matrices = linear.jacobians[is_usable].astype(float)
    errors = linear.errors[is_usable].astype(float)
    is_a_flow = linear.is_a_flow[runs]
    identity = np.eye(matrices.shape[-1])
    # An element that was left out of the box, and that nothing moves at this point, is a constant here.
    is_constant = ~linear.is_in_the_box[runs] & (matrices == identity * ~is_a_flow[:, None, None]).all(-1)
    is_free = ~is_constant
    if linear.laws.any():  # a dependent element changes by minus the weighted changes of the others
        laws = _pivot_on_largest_terms(linear.laws[runs].astype(float), linear.sizes[is_usable])
        is_free &= ~laws.any(-1)
        errors += (errors + np.finfo(linear.laws.dtype).eps * abs(matrices)) @ abs(laws)
        matrices -= matrices @ laws

    # Matrices with the same free elements, and the same kind of time, are decomposed as one batch.
    features = np.zeros((3, len(matrices)))
    kinds = np.column_stack([is_a_flow, is_free])
    is_pending = is_free.any(1)
    while is_pending.any():
        kind = kinds[is_pending.argmax()]
        is_alike = (kinds == kind).all(1)
        block = np.ix_(is_alike, kind[1:], kind[1:])
        features[:, is_alike] = _significant_features(matrices[block], errors[block], kind[0])
        is_pending &= ~is_alike

    growths, frequencies, slowest = features
    unit = np.where(is_a_flow, 1, dt)
    growth, period = np.full((2, *is_usable.shape), np.nan, linear.jacobians.dtype)
    growth[is_usable] = np.where(abs(growths) > linear.damping[is_usable], growths / unit, 0)
    period[is_usable] = 2 * np.pi * unit / np.where(frequencies > 0, frequencies, np.nan)
    is_singular = np.zeros_like(is_usable)
    is_singular[is_usable] = slowest == 0
    return Stability(growth, period, is_singular)
