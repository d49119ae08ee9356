"""Climbing a noisy surface: evaluate a cloud of points, fit a quadratic to them, and take a cautious Newton step.

This is response-surface search (Box & Wilson 1951), with the step damped as by Levenberg (1944) and Marquardt (1963).
Starts are raced by successive halving (Karnin, Koren & Somekh 2013). The constants are ours, found by trial.

It is written by hand because a filter has no derivative, and because the cloud takes the shape of the surface, which
the profile and the samplers then use. `python -m benchmarks mif` races it against iterated filtering.

Here z is a point in the parameters, transformed so that they have no bounds. y is its log-likelihood, and x is the
same point in the cloud's own SDs from its centre. With sites, y has a term for each, which gets a quadratic of its own
in that site's few parameters. So the points in a round do not grow with the sites.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

REACH = 2.5  # of a step, in x
CURVATURE = 0.4  # the fall in log-likelihood is half this at one SD of a settled cloud
REPEATS = 4  # at the centre, which show the noise
_WIDEST = 1.5  # SD of the z of a bounded parameter
_MEMORY = 3  # rounds of points are kept, and more for a fine cloud, which moves less
_CALM_ROUNDS = 2  # in a row with little to gain, after which a climber has arrived
_MOST_ROUNDS = 80
_MOST_POLISHING_ROUNDS = 8

NoisySurface = Callable[[np.ndarray], np.ndarray]  # from z, with the axes (point, parameter), to y


class Quadratic(NamedTuple):
    """height + slope @ x - x @ curvature @ x / 2"""

    height: float
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, x: np.ndarray) -> float:
        return self.height + self.slope @ x - x @ self.curvature @ x / 2

    def best_step(self, least: float, reach: float = REACH) -> np.ndarray:
        """Within `reach`. A direction that is flat, or curves upwards, is given the `least` curvature."""
        curvatures, directions = np.linalg.eigh(self.curvature)
        curvatures = np.maximum(curvatures, least)
        slopes = self.slope @ directions
        # The last of these dampings is sure to bring the step within reach. The first that does so is taken.
        dampings = np.append(0, np.linalg.norm(slopes) / reach * np.geomspace(1e-3, 1, 50))
        steps = slopes / (curvatures + dampings[:, None])
        is_within_reach = np.linalg.norm(steps, axis=1) <= reach * 1.001
        return directions @ steps[np.argmax(is_within_reach)]


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Quadratic:
    """By weighted least squares. A likelihood can fall off a cliff, so points far below the rest count for little."""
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


def total(y: np.ndarray) -> np.ndarray:
    return y.sum(1) if y.ndim > 1 else y


def _nearby(x: np.ndarray, y: np.ndarray, latest: int) -> Quadratic:
    """From the points in and about the cloud, among which the `latest` always count."""
    beyond_the_cloud = np.maximum((x**2).sum(1) - x.shape[1] - 3, 0)
    weights = np.exp(-beyond_the_cloud / 4)
    is_used = weights > 0.02
    is_used[-latest:] = True
    return _regress(x[is_used], y[is_used], weights[is_used])


class BySite(NamedTuple):
    """Each site's quadratic, in the z of its own columns."""

    centre: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray


@dataclass
class Climber:
    centre: np.ndarray
    axes: np.ndarray  # of the cloud: z = centre + axes @ x, with x standard normal
    bounded: np.ndarray  # for each parameter, whether it has a bound
    height: float = -math.inf  # the y that is expected at the centre
    noise: float = 0.0  # the SD of y there
    curvature: float = CURVATURE  # which the cloud is shaped for
    fineness: int = 1  # so many times the usual points, and so many times less of a fall across them
    calm: int = 0  # rounds in a row in which there was little to gain
    seen: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # the z and y of the last few rounds
    places: np.ndarray | None = None  # of each site's parameters, if there are sites
    by_site: BySite | None = None  # as last fitted

    @property
    def _size(self) -> int:
        """The parameters of one quadratic."""
        return len(self.centre) if self.places is None else self.places.shape[1]

    @property
    def breadth(self) -> float:
        """How many times more there are in all. A step's length grows as the root of that."""
        return len(self.centre) / self._size

    @property
    def reach(self) -> float:
        return REACH * math.sqrt(self.breadth)

    @property
    def covariance(self) -> np.ndarray:
        """Of z, as far as the surface is a normal distribution's."""
        return self.axes @ self.axes.T / self.curvature

    @property
    def settled(self) -> float:
        """The curvature at which the shape of the surface stands out from the noise."""
        return max(CURVATURE, min(self.noise, 2)) / self.fineness

    @property
    def has_a_height(self) -> bool:
        return self.height > -math.inf

    @property
    def has_seen_a_likelihood(self) -> bool:
        return any(np.isfinite(total(y)).any() for _, y in self.seen)

    @property
    def _flattest(self) -> float:
        """The least curvature to believe."""
        if self.fineness == 1:
            return self.settled / 5
        # In a fine cloud noise can pass for flatness, and a step would then overshoot.
        points = sum(len(y) for _, y in self.seen)
        standard_error = self.noise * math.sqrt(2 * self._size / points)
        return max(self.settled / 5, 2 * standard_error)

    def axes_in(self, places: np.ndarray) -> np.ndarray:
        """Of the cloud as it looks in just these parameters."""
        return np.linalg.qr(self.axes[places].T).R.T

    def _all_seen(self) -> tuple[np.ndarray, np.ndarray]:
        z, y = zip(*self.seen, strict=True)
        return np.concatenate(z), np.concatenate(y)

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        """The next round's z: the centre a few times, and half as many points again as a quadratic has terms."""
        size = len(self.centre)
        points = self.fineness * (3 * (self._size + 1) * (self._size + 2) // 4 + 2)
        x = np.vstack([np.zeros((REPEATS, size)), rng.standard_normal((points, size))])
        return self.centre + x @ self.axes.T

    def _update_noise(self, repeats: np.ndarray) -> None:
        if not np.isfinite(repeats).all():
            return
        sd = float(np.std(repeats, ddof=1))
        if self.noise and sd > self.noise / 3:
            self.noise = math.sqrt((self.noise**2 + sd**2) / 2)
        else:  # a filter gets far less noisy as it nears the top, so the old figure no longer holds
            self.noise = sd

    def learn(self, z: np.ndarray, y: np.ndarray) -> Quadratic | None:
        """Take in a round, and fit the surface nearby. None if nearly all of the round has no likelihood."""
        self.seen = [*self.seen[1 - _MEMORY * self.fineness :], (z, y)]
        if np.isfinite(total(y)).sum() < 3:
            return None
        self._update_noise(total(y)[:REPEATS])

        all_z, all_y = self._all_seen()
        if self.places is not None:
            return self._sum_of_sites(self.places, all_z, all_y, len(y))
        return _nearby(np.linalg.solve(self.axes, (all_z - self.centre).T).T, all_y, len(y))

    def _sum_of_sites(self, places: np.ndarray, z: np.ndarray, y: np.ndarray, latest: int) -> Quadratic:
        height = 0.0
        slopes = []
        curvatures = []
        for own, own_y in zip(places, y.T, strict=True):
            to_x = np.linalg.inv(self.axes_in(own))
            local = _nearby((z[:, own] - self.centre[own]) @ to_x.T, own_y, latest)
            height += local.height
            slopes.append(local.slope @ to_x)
            curvatures.append(to_x.T @ local.curvature @ to_x)
        self.by_site = BySite(self.centre, np.array(slopes), np.array(curvatures))

        curvature = np.zeros_like(self.axes)
        np.add.at(curvature, (places[:, :, None], places[:, None, :]), curvatures)
        slope = np.bincount(places.ravel(), np.ravel(slopes))
        return Quadratic(height, slope @ self.axes, self.axes.T @ curvature @ self.axes)

    def reshape(self, local: Quadratic, steepness: float) -> None:
        """Wider where it is flat and narrower where it is steep, and all wider while there is far to climb."""
        self.curvature = max(self.settled, steepness / self.reach)
        curvatures, directions = np.linalg.eigh(local.curvature)
        # A power of 0.5 would go the whole way at once, on the evidence of one noisy round.
        stretch = np.clip((self.curvature / np.maximum(abs(curvatures), 1e-9)) ** 0.4, 0.4, 1.6)
        axes = self.axes @ directions
        widest = np.where(self.bounded, _WIDEST / self.fineness, np.maximum(abs(self.centre), 3))
        most_stretch = 1 / (abs(axes) / widest[:, None]).max(0)
        self.axes = axes * np.minimum(stretch, most_stretch)

    def _retreat(self) -> None:
        """Go back to the best point that is remembered, or look more widely if there is none."""
        self.calm = 0
        self.height = -math.inf
        if self.has_seen_a_likelihood:
            z, y = self._all_seen()
            self.centre = z[total(y).argmax()]
            self.axes = self.axes / 2
        else:
            self.axes = self.axes * min(2, 2 * _WIDEST / abs(self.axes).max())

    def step(self, z: np.ndarray, y: np.ndarray) -> None:
        local = self.learn(z, y)
        has_fallen = np.median(total(y)[:REPEATS]) < self.height - 3 - 3 * self.noise
        if local is None or has_fallen:
            self._retreat()
            return
        x = local.best_step(self._flattest, self.reach)
        gain = local.at(x) - local.height
        is_calm = gain < (0.1 + self.noise / 4) / self.fineness**2 * self.breadth
        self.calm = self.calm + 1 if is_calm else 0
        self.centre = self.centre + self.axes @ x
        self.height = local.height
        self.reshape(local, float(np.linalg.norm(local.slope)))


def advance(climbers: Sequence[Climber], surface: NoisySurface, rng: np.random.Generator) -> None:
    """One round for all of them, as one batch."""
    clouds = [climber.propose(rng) for climber in climbers]
    edges = np.cumsum([len(cloud) for cloud in clouds[:-1]], dtype=int)
    heights = np.split(surface(np.vstack(clouds)), edges)
    for climber, z, y in zip(climbers, clouds, heights, strict=True):
        climber.step(z, y)


def _on_separate_hills(climbers: list[Climber]) -> list[Climber]:
    """The highest first, without those that have come within a step of a higher one."""
    kept: list[Climber] = []
    for climber in sorted(climbers, key=lambda climber: -climber.height):
        gaps = [np.linalg.norm(np.linalg.solve(other.axes, climber.centre - other.centre)) for other in kept]
        if min(gaps, default=np.inf) > climber.reach or not climber.has_a_height:
            kept.append(climber)
    return kept


def summit(climbers: list[Climber], surface: NoisySurface, rng: np.random.Generator) -> Climber:
    """The best of a race, in which the lower half drop out after each round, or after every two once few are left."""
    finalists = max(math.isqrt(len(climbers)) - 1, 1)
    for rounds in range(1, _MOST_ROUNDS + 1):
        climbing = [climber for climber in climbers if climber.calm < _CALM_ROUNDS]
        if not climbing:
            break
        advance(climbing, surface, rng)

        is_time_to_halve = rounds % 2 == 0 or len(climbers) > 4
        if is_time_to_halve and any(climber.has_a_height for climber in climbers):
            climbers = _on_separate_hills(climbers)[: max(len(climbers) // 2, finalists)]
        if rounds > 20:  # one that is still far below is on a plateau
            top = max(climber.height for climber in climbers)
            climbers = [climber for climber in climbers if climber.height >= top - 5]
        if rounds >= 8 and not any(climber.has_seen_a_likelihood for climber in climbers):
            break
    return polished(max(climbers, key=lambda climber: climber.height), surface, rng)


def polished(best: Climber, surface: NoisySurface, rng: np.random.Generator) -> Climber:
    """A wide cloud finds the top of a smoothed hill. A smaller and denser one comes nearer the true top."""
    if not best.has_a_height:
        return best
    fine = replace(best, axes=best.axes / 2, fineness=4, calm=0)
    for _ in range(_MOST_POLISHING_ROUNDS):
        advance([fine], surface, rng)
        if fine.calm >= _CALM_ROUNDS:
            break
    if not fine.has_a_height:
        return best
    return replace(best, centre=fine.centre, noise=fine.noise)
