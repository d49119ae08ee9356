"""The distribution from which a generation's scores are proposed: a mixture of normals about the last one's."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_PRIOR_SHARE = 0.03  # which keeps every importance weight bounded (Hesterberg 1995)
_OVERALL_SHARE, _WIDE_SHARE, _LOCAL_SHARE = 0.17, 0.5, 0.3
_LOCAL_COMPONENTS = 48
_NEIGHBOURHOODS = (0.03, 0.1, 0.3)  # the shares of the particles that shape a local component, taken in turn
_NEIGHBOURS_PER_PARAMETER = 5  # at least
_GAP = 4  # times as far off as the neighbour before, at which one is taken to lie in another peak
_SMALL_PEAK_FAVOUR = 8  # times the usual share, for a component in a peak by itself, which could otherwise die out
_JITTER = 1e-10  # of a variance, added to it so that a covariance can be factorised
_MIN_VARIANCE = 1e-24  # in scores, whose prior's is 1; near float64's resolution


class _Normal(NamedTuple):
    mean: np.ndarray
    cholesky: np.ndarray
    inverse: np.ndarray  # of `cholesky`

    @classmethod
    def with_covariance(cls, mean: np.ndarray, covariance: np.ndarray) -> "_Normal":
        jitter = _JITTER * covariance.diagonal() + _MIN_VARIANCE
        cholesky = np.linalg.cholesky(covariance + np.diag(jitter))
        return cls(mean, cholesky, np.linalg.inv(cholesky))

    def standardised(self, scores: np.ndarray) -> np.ndarray:
        return (scores - self.mean) @ self.inverse.T

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """The log density at each row, less a constant that is the same for every normal."""
        standardised = self.standardised(scores)
        return -np.einsum("ij,ij->i", standardised, standardised) / 2 - np.log(self.cholesky.diagonal()).sum()


def _covariance(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = scores - weights @ scores
    return (deviations.T * weights) @ deviations


def _global_component(scores: np.ndarray, weights: np.ndarray, inflation: float) -> _Normal:
    """A normal that covers all the particles: the prior, times their likelihood to the power of 1 / `inflation`.

    Where the counts say much it has `inflation` times the particles' variance, and where they say nothing it is the
    prior. It leans towards the prior, since importance weights are largest on that side.
    """
    variances, axes = np.linalg.eigh(_covariance(scores, weights))
    variances = np.maximum(variances, _JITTER * variances.max())
    shrinkage = 1 / (1 + (inflation - 1) * variances)
    mean = axes @ (weights @ scores @ axes * shrinkage)
    variances = np.maximum(inflation * variances * shrinkage, variances)
    return _Normal.with_covariance(mean, (axes * variances) @ axes.T)


def _squared_distances(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return ((points - centre) ** 2).sum(1)


def _centres(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> list[int]:
    """Choose the particles about which to propose.

    Half are drawn by weight. The others are drawn by their squared distance from those already chosen, as in k-means++,
    so that a small peak keeps some.
    """
    centres = rng.choice(len(points), _LOCAL_COMPONENTS // 2, p=weights).tolist()
    squares = np.min([_squared_distances(points, points[centre]) for centre in centres], axis=0)
    while len(centres) < _LOCAL_COMPONENTS and squares.any():
        centres.append(rng.choice(len(points), p=squares / squares.sum()))
        squares = np.minimum(squares, _squared_distances(points, points[centres[-1]]))
    return centres


def _neighbours(points: np.ndarray, centre: np.ndarray, count: int) -> tuple[np.ndarray, bool]:
    """The indices of about `count` points that are nearest to `centre`, and whether a wide gap cut them short."""
    fewest = _NEIGHBOURS_PER_PARAMETER * points.shape[1]
    squares = _squared_distances(points, centre)
    nearest = np.argsort(squares)[: max(count, fewest)]
    squares = squares[nearest]
    gaps = np.flatnonzero(squares[fewest:] > _GAP**2 * squares[fewest - 1 : -1])
    return (nearest[: fewest + gaps[0]], True) if len(gaps) else (nearest, False)


class Proposal(NamedTuple):
    """A mixture of normals, whose first component is the prior."""

    components: list[_Normal]
    shares: np.ndarray

    @classmethod
    def prior(cls, size: int) -> "Proposal":
        return cls([_Normal.with_covariance(np.zeros(size), np.eye(size))], np.ones(1))

    @classmethod
    def about(cls, scores: np.ndarray, weights: np.ndarray, others: np.ndarray, rng: np.random.Generator) -> "Proposal":
        """Propose about weighted particles. `others` are the scores of the whole generation that they come from.

        A few particles each get a component with the shape of their nearest neighbours (Filippi et al. 2013), which
        follows separate peaks and curved ridges.
        """
        size = scores.shape[1]
        # For a normal posterior, twice its variance gives the largest effective sample. But the ends of an interval
        # need particles further out, as far as the number of dimensions lets any be accepted there.
        overall = _global_component(scores, weights, 2)
        wide = _global_component(scores, weights, 2 + 8 / size)
        components = [*cls.prior(size).components, overall, wide]

        points, other_points = overall.standardised(scores), overall.standardised(others)
        inflation = (1 + 2 / size) ** 2  # in few dimensions, the nearest neighbours lie very near
        importances = []
        for number, centre in enumerate(_centres(points, weights, rng)):
            count = math.ceil(_NEIGHBOURHOODS[number % len(_NEIGHBOURHOODS)] * len(others))
            nearest, is_apart = _neighbours(other_points, points[centre], count)
            covariance = _covariance(others[nearest], np.full(len(nearest), 1 / len(nearest)))
            components.append(_Normal.with_covariance(scores[centre], inflation * covariance))
            importances.append(_SMALL_PEAK_FAVOUR if is_apart else 1)
        local_shares = _LOCAL_SHARE * np.array(importances) / sum(importances)
        return cls(components, np.array([_PRIOR_SHARE, _OVERALL_SHARE, _WIDE_SHARE, *local_shares]))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw scores, with the axes (point, parameter). They come in the order of their components."""
        pairs = zip(self.components, rng.multinomial(count, self.shares), strict=True)
        return np.vstack(
            [mean + rng.standard_normal((number, len(mean))) @ cholesky.T for (mean, cholesky, _), number in pairs]
        )

    def log_weights(self, scores: np.ndarray) -> np.ndarray:
        """The log of the importance weight of each row: the prior's density over the proposal's."""
        densities = np.array([component.log_density(scores) for component in self.components])
        return densities[0] - special.logsumexp(densities + np.log(self.shares)[:, None], axis=0)
