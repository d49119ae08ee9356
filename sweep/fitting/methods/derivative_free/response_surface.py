"""Maximising a noisy function: evaluate a cloud of points, fit a quadratic to them, and take a cautious Newton step.

This is response-surface search (Box & Wilson 1951), with the step damped as by Levenberg (1944) and Marquardt (1963).
Starts are raced by successive halving (Karnin, Koren & Somekh 2013). The constants are ours, found by trial.

It is written by hand because a filter has no derivative, and because the cloud takes the shape of the surface, which
the profile and the samplers then use. `python -m benchmarks mif` races it against iterated filtering.

A *position* is a point in unconstrained coordinates. As in a regression, y is its log-likelihood, and x is the same
point in standardised coordinates: the cloud's own SDs from its centre. With sites, y has a term for each, which gets a
quadratic of its own in that site's few parameters. So the points in a round do not grow with the sites.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

MAX_STEP = 2.5  # in x
CENTRE_REPEATS = 4  # evaluations at the centre in each round, which show the noise
_TARGET_INFORMATION = 0.4  # in x: the log-likelihood falls by half this at one SD of a converged cloud
_MAX_SD = 1.5  # of the cloud, in the coordinate of a bounded parameter
_MEMORY = 3  # rounds of points are kept, and more for a fine cloud, which moves less
_QUIET_ROUNDS = 2  # in a row with little to gain, after which an optimiser has converged
_MAX_ROUNDS = 80
_MAX_POLISHING_ROUNDS = 8

NoisyFunction = Callable[[np.ndarray], np.ndarray]  # from positions, with the axes (point, parameter), to y


class Quadratic(NamedTuple):
    """The function `value + gradient @ x - x @ information @ x / 2`. The information is the negative Hessian."""

    value: float
    gradient: np.ndarray
    information: np.ndarray

    def at(self, x: np.ndarray) -> float:
        return self.value + self.gradient @ x - x @ self.information @ x / 2

    def newton_step(self, min_information: float, max_step: float = MAX_STEP) -> np.ndarray:
        """The step to the maximum, damped to `max_step`. A flat or convex direction is given `min_information`."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.information)
        eigenvalues = np.maximum(eigenvalues, min_information)
        gradient = self.gradient @ eigenvectors
        # The last of these dampings is sure to make the step short enough. The first that does so is taken.
        dampings = np.append(0, np.linalg.norm(gradient) / max_step * np.geomspace(1e-3, 1, 50))
        steps = gradient / (eigenvalues + dampings[:, None])
        is_short_enough = np.linalg.norm(steps, axis=1) <= max_step * 1.001
        return eigenvectors @ steps[np.argmax(is_short_enough)]


def _fit_quadratic(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Quadratic:
    """Fit a quadratic by weighted least squares. A likelihood can fall off a cliff, so very low points count little."""
    drop = y.max() - y
    usual_drop = 2 * max(float(np.median(drop[np.isfinite(drop)])), 2)
    softened = usual_drop * (1 + np.log(np.maximum(drop, usual_drop) / usual_drop))
    drop = np.where(drop < usual_drop, drop, np.minimum(softened, 3 * usual_drop))
    weights = weights / (1 + (drop / usual_drop) ** 2)

    size = x.shape[1]
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(x)), x, x[:, rows] * x[:, columns]])
    weighted = terms.T * weights
    ridge = 1e-6 * np.eye(len(weighted))  # in case the points are too few
    coefficients = np.linalg.solve(weighted @ terms + ridge, weighted @ -drop)

    products = np.zeros((size, size))
    products[rows, columns] = coefficients[1 + size :]
    return Quadratic(y.max() + coefficients[0], coefficients[1 : 1 + size], -(products + products.T))


def sum_over_sites(y: np.ndarray) -> np.ndarray:
    """Each point's whole log-likelihood, whether or not `y` has a second axis of sites."""
    return y.sum(1) if y.ndim > 1 else y


def _fit_local_quadratic(x: np.ndarray, y: np.ndarray, latest: int) -> Quadratic:
    """Fit a quadratic to the points in and about the cloud. The last `latest` points are always among them."""
    beyond_the_cloud = np.maximum((x**2).sum(1) - x.shape[1] - 3, 0)
    weights = np.exp(-beyond_the_cloud / 4)
    is_used = weights > 0.02
    is_used[-latest:] = True
    return _fit_quadratic(x[is_used], y[is_used], weights[is_used])


class SiteQuadratics(NamedTuple):
    """Each site's quadratic about the position `centre`, in the unconstrained coordinates of that site's columns."""

    centre: np.ndarray
    gradients: np.ndarray
    informations: np.ndarray


@dataclass
class CloudOptimiser:
    """The state of a response-surface search from one start: a cloud of points, which moves and changes shape."""

    centre: np.ndarray
    axes: np.ndarray  # of the cloud: position = centre + axes @ x, with x standard normal
    is_bounded: np.ndarray  # for each parameter
    value: float = -math.inf  # the y that is expected at the centre
    noise: float = 0.0  # the SD of y there
    information: float = _TARGET_INFORMATION  # in each direction of x, for which the cloud is shaped
    fineness: int = 1  # multiplies the number of points, and divides the fall in y across them
    quiet_rounds: int = 0  # in a row in which there was little to gain
    history: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # the last few rounds' positions and y
    site_indices: np.ndarray | None = None  # of each site's parameters, if there are sites
    site_quadratics: SiteQuadratics | None = None  # as last fitted

    @property
    def _quadratic_size(self) -> int:
        """The number of parameters in one quadratic."""
        return len(self.centre) if self.site_indices is None else self.site_indices.shape[1]

    @property
    def size_ratio(self) -> float:
        """The number of all the parameters, over that in one quadratic. A step's length grows as the root of this."""
        return len(self.centre) / self._quadratic_size

    @property
    def max_step(self) -> float:
        """The longest step that the centre may take, in x."""
        return MAX_STEP * math.sqrt(self.size_ratio)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the position, as far as the likelihood has the shape of a normal density."""
        return self.axes @ self.axes.T / self.information

    @property
    def target_information(self) -> float:
        """The information, in x, at which the shape of the surface stands out from the noise."""
        return max(_TARGET_INFORMATION, min(self.noise, 2)) / self.fineness

    @property
    def has_a_value(self) -> bool:
        """Whether the last round gave a quadratic, and so an expected y at the centre."""
        return self.value > -math.inf

    @property
    def has_seen_a_likelihood(self) -> bool:
        """Whether any point that it remembers has a likelihood above 0."""
        return any(np.isfinite(sum_over_sites(y)).any() for _, y in self.history)

    @property
    def _min_information(self) -> float:
        """The least information to believe of a fitted quadratic, in any direction."""
        if self.fineness == 1:
            return self.target_information / 5
        # In a fine cloud noise can pass for flatness, and a step would then overshoot.
        points = sum(len(y) for _, y in self.history)
        standard_error = self.noise * math.sqrt(2 * self._quadratic_size / points)
        return max(self.target_information / 5, 2 * standard_error)

    def marginal_axes(self, indices: np.ndarray) -> np.ndarray:
        """The axes of the cloud's marginal distribution in some of the parameters."""
        return np.linalg.qr(self.axes[indices].T).R.T

    def _remembered(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and y of all the rounds in the history."""
        positions, y = zip(*self.history, strict=True)
        return np.concatenate(positions), np.concatenate(y)

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        """The next round's positions: the centre, `CENTRE_REPEATS` times, and then a cloud of normal draws about it.

        The cloud has about 1.5 points for each term of a quadratic, times `fineness`.
        """
        size = len(self.centre)
        points = self.fineness * (3 * (self._quadratic_size + 1) * (self._quadratic_size + 2) // 4 + 2)
        x = np.vstack([np.zeros((CENTRE_REPEATS, size)), rng.standard_normal((points, size))])
        return self.centre + x @ self.axes.T

    def _update_noise(self, repeats: np.ndarray) -> None:
        """Update `noise` from repeated values of y at the centre, unless any of them is not finite."""
        if not np.isfinite(repeats).all():
            return
        sd = float(np.std(repeats, ddof=1))
        if self.noise and sd > self.noise / 3:
            self.noise = math.sqrt((self.noise**2 + sd**2) / 2)
        else:  # a filter gets far less noisy as it nears the maximum, so the old figure no longer holds
            self.noise = sd

    def fit_round(self, positions: np.ndarray, y: np.ndarray) -> Quadratic | None:
        """Add a round to the history, update `noise`, and fit a quadratic in x about the centre.

        Returns None if fewer than three of the round's points have a likelihood above 0.
        """
        self.history = [*self.history[1 - _MEMORY * self.fineness :], (positions, y)]
        if np.isfinite(sum_over_sites(y)).sum() < 3:
            return None
        self._update_noise(sum_over_sites(y)[:CENTRE_REPEATS])

        all_positions, all_y = self._remembered()
        if self.site_indices is not None:
            return self._fit_sites(self.site_indices, all_positions, all_y, len(y))
        return _fit_local_quadratic(np.linalg.solve(self.axes, (all_positions - self.centre).T).T, all_y, len(y))

    def _fit_sites(self, site_indices: np.ndarray, positions: np.ndarray, y: np.ndarray, latest: int) -> Quadratic:
        """Fit a quadratic to each site's term, and return their sum in x."""
        value = 0.0
        gradients = []
        informations = []
        for indices, site_y in zip(site_indices, y.T, strict=True):
            to_x = np.linalg.inv(self.marginal_axes(indices))
            local = _fit_local_quadratic((positions[:, indices] - self.centre[indices]) @ to_x.T, site_y, latest)
            value += local.value
            gradients.append(local.gradient @ to_x)
            informations.append(to_x.T @ local.information @ to_x)
        self.site_quadratics = SiteQuadratics(self.centre, np.array(gradients), np.array(informations))

        information = np.zeros_like(self.axes)
        np.add.at(information, (site_indices[:, :, None], site_indices[:, None, :]), informations)
        gradient = np.bincount(site_indices.ravel(), np.ravel(gradients))
        return Quadratic(value, gradient @ self.axes, self.axes.T @ information @ self.axes)

    def reshape(self, local: Quadratic, gradient_norm: float) -> None:
        """Widen the cloud where the surface is flat, narrow it where it is sharp, and keep it wide on a steep climb."""
        self.information = max(self.target_information, gradient_norm / self.max_step)
        eigenvalues, eigenvectors = np.linalg.eigh(local.information)
        # A power of 0.5 would go the whole way at once, on the evidence of one noisy round.
        factors = np.clip((self.information / np.maximum(abs(eigenvalues), 1e-9)) ** 0.4, 0.4, 1.6)
        axes = self.axes @ eigenvectors
        widest = np.where(self.is_bounded, _MAX_SD / self.fineness, np.maximum(abs(self.centre), 3))
        max_factors = 1 / (abs(axes) / widest[:, None]).max(0)
        self.axes = axes * np.minimum(factors, max_factors)

    def _retreat(self) -> None:
        """Go back to the best point that is remembered, or look more widely if there is none."""
        self.quiet_rounds = 0
        self.value = -math.inf
        if self.has_seen_a_likelihood:
            positions, y = self._remembered()
            self.centre = positions[sum_over_sites(y).argmax()]
            self.axes = self.axes / 2
        else:
            self.axes = self.axes * min(2, 2 * _MAX_SD / abs(self.axes).max())

    def step(self, positions: np.ndarray, y: np.ndarray) -> None:
        """Move and reshape the cloud, given the log-likelihoods of the positions that it proposed."""
        local = self.fit_round(positions, y)
        has_fallen = np.median(sum_over_sites(y)[:CENTRE_REPEATS]) < self.value - 3 - 3 * self.noise
        if local is None or has_fallen:
            self._retreat()
            return
        x = local.newton_step(self._min_information, self.max_step)
        gain = local.at(x) - local.value
        is_quiet = gain < (0.1 + self.noise / 4) / self.fineness**2 * self.size_ratio
        self.quiet_rounds = self.quiet_rounds + 1 if is_quiet else 0
        self.centre = self.centre + self.axes @ x
        self.value = local.value
        self.reshape(local, float(np.linalg.norm(local.gradient)))


def run_round(optimisers: Sequence[CloudOptimiser], function: NoisyFunction, rng: np.random.Generator) -> None:
    """Take one step of every optimiser, evaluating all their clouds as one batch."""
    clouds = [optimiser.propose(rng) for optimiser in optimisers]
    edges = np.cumsum([len(cloud) for cloud in clouds[:-1]], dtype=int)
    by_cloud = np.split(function(np.vstack(clouds)), edges)
    for optimiser, positions, y in zip(optimisers, clouds, by_cloud, strict=True):
        optimiser.step(positions, y)


def _ranked_and_distinct(optimisers: list[CloudOptimiser]) -> list[CloudOptimiser]:
    """The optimisers, highest first, without those that have come within a step of a higher one."""
    kept: list[CloudOptimiser] = []
    for optimiser in sorted(optimisers, key=lambda optimiser: -optimiser.value):
        gaps = [np.linalg.norm(np.linalg.solve(other.axes, optimiser.centre - other.centre)) for other in kept]
        if min(gaps, default=np.inf) > optimiser.max_step or not optimiser.has_a_value:
            kept.append(optimiser)
    return kept


def maximise(optimisers: list[CloudOptimiser], function: NoisyFunction, rng: np.random.Generator) -> CloudOptimiser:
    """Race the optimisers, and polish the winner. The lower half drop out each round, or every two near the end."""
    finalists = max(math.isqrt(len(optimisers)) - 1, 1)
    for rounds in range(1, _MAX_ROUNDS + 1):
        active = [optimiser for optimiser in optimisers if optimiser.quiet_rounds < _QUIET_ROUNDS]
        if not active:
            break
        run_round(active, function, rng)

        is_time_to_halve = rounds % 2 == 0 or len(optimisers) > 4
        if is_time_to_halve and any(optimiser.has_a_value for optimiser in optimisers):
            optimisers = _ranked_and_distinct(optimisers)[: max(len(optimisers) // 2, finalists)]
        if rounds > 20:  # one that is still far below is on a plateau
            highest = max(optimiser.value for optimiser in optimisers)
            optimisers = [optimiser for optimiser in optimisers if optimiser.value >= highest - 5]
        if rounds >= 8 and not any(optimiser.has_seen_a_likelihood for optimiser in optimisers):
            break
    return _polish(max(optimisers, key=lambda optimiser: optimiser.value), function, rng)


def _polish(best: CloudOptimiser, function: NoisyFunction, rng: np.random.Generator) -> CloudOptimiser:
    """Refine the centre with a smaller and denser cloud, since a wide one finds the maximum of a smoothed function."""
    if not best.has_a_value:
        return best
    fine = replace(best, axes=best.axes / 2, fineness=4, quiet_rounds=0)
    for _ in range(_MAX_POLISHING_ROUNDS):
        run_round([fine], function, rng)
        if fine.quiet_rounds >= _QUIET_ROUNDS:
            break
    if not fine.has_a_value:
        return best
    return replace(best, centre=fine.centre, noise=fine.noise)
