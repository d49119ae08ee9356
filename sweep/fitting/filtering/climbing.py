"""Climbing a noisy surface: evaluate a cloud of points, fit a quadratic to them, and take a cautious Newton step.

Written by hand because a filter has no derivative, and the cloud takes the shape of the surface, which the profile and
the samplers then use. `python -m benchmarks mif` races it against iterated filtering.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

REACH = 2.5  # of a step, in the cloud's own SDs
CURVATURE = 0.4  # the fall in log-likelihood is half this at one SD of a settled cloud
REPEATS = 4  # at the centre, which show the noise
_WIDEST = 1.5  # SD of the z of a bounded parameter
_MEMORY = 3  # rounds, and more for a fine cloud, which moves less


class Quadratic(NamedTuple):
    """height + slope @ x - x @ curvature @ x / 2, where x is in the cloud's SDs from its centre."""

    height: float
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, x: np.ndarray) -> float:
        return self.height + self.slope @ x - x @ self.curvature @ x / 2

    def best_step(self, least: float) -> np.ndarray:
        """Within `REACH`. A direction that is flat, or curves upwards, is given the `least` curvature."""
        values, vectors = np.linalg.eigh(self.curvature)
        values, slope = np.maximum(values, least), self.slope @ vectors
        dampings = np.append(0, np.linalg.norm(slope) / REACH * np.geomspace(1e-3, 1, 50))
        steps = slope / (values + dampings[:, None])
        return vectors @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= REACH * 1.001)]


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Quadratic:
    """Points far below the rest count for little, and as less far, since a likelihood can fall off a cliff."""
    size, drop = x.shape[1], y.max() - y
    usual = 2 * max(float(np.median(drop[np.isfinite(drop)])), 2)
    drop = np.where(drop < usual, drop, np.minimum(usual * (1 + np.log(np.maximum(drop, usual) / usual)), 3 * usual))
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(x)), x, x[:, rows] * x[:, columns]])
    weighted = terms.T * (weights / (1 + (drop / usual) ** 2))
    found = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(len(weighted)), weighted @ -drop)
    upper = np.zeros((size, size))
    upper[rows, columns] = found[1 + size :]
    return Quadratic(y.max() + found[0], found[1 : 1 + size], -(upper + upper.T))


@dataclass
class Climber:
    centre: np.ndarray
    axes: np.ndarray  # of the cloud: a point is centre + axes @ x, with x standard normal
    bounded: np.ndarray
    height: float = -math.inf  # as expected at the centre
    noise: float = 0.0  # the SD of a value there
    curvature: float = CURVATURE  # which the cloud is shaped for
    fineness: int = 1  # so many times the usual points, and so many times less of a fall across them
    calm: int = 0  # rounds in a row in which there was little to gain
    seen: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    @property
    def covariance(self) -> np.ndarray:
        """Of z, as far as the surface is a normal distribution's."""
        return self.axes @ self.axes.T / self.curvature

    @property
    def settled(self) -> float:
        """The curvature at which it stands out from the noise."""
        return max(CURVATURE, min(self.noise, 2)) / self.fineness

    @property
    def _flattest(self) -> float:
        """The least curvature to believe. In a fine cloud noise can pass for flatness, and a step would overshoot."""
        error = self.noise * math.sqrt(2 * len(self.centre) / sum(len(y) for _, y in self.seen))
        return max(self.settled / 5, 2 * error * (self.fineness > 1))

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        size = len(self.centre)
        x = rng.standard_normal((self.fineness * (3 * (size + 1) * (size + 2) // 4 + 2), size))
        return self.centre + np.vstack([np.zeros((REPEATS, size)), x]) @ self.axes.T

    def learn(self, z: np.ndarray, y: np.ndarray) -> Quadratic | None:
        """None if nearly all of the cloud has no likelihood."""
        self.seen = [*self.seen[1 - _MEMORY * self.fineness :], (z, y)]
        if np.isfinite(y).sum() < 3:
            return None
        if np.isfinite(y[:REPEATS]).all():
            now = float(np.std(y[:REPEATS], ddof=1))
            self.noise = math.sqrt((self.noise**2 + now**2) / 2) if self.noise and now > self.noise / 3 else now
        z, y = map(np.concatenate, zip(*self.seen, strict=True))
        x = np.linalg.solve(self.axes, (z - self.centre).T).T
        weights = np.exp(-np.maximum((x**2).sum(1) - len(self.centre) - 3, 0) / 4)
        is_near = (weights > 0.02) | (np.arange(len(y)) >= len(y) - len(self.seen[-1][1]))
        return _regress(x[is_near], y[is_near], weights[is_near])

    def reshape(self, local: Quadratic, steepness: float) -> None:
        """Wider where it is flat and narrower where it is steep, and all wider while there is far to climb."""
        self.curvature = max(self.settled, steepness / REACH)
        values, vectors = np.linalg.eigh(local.curvature)
        factors = np.clip((self.curvature / np.maximum(abs(values), 1e-9)) ** 0.4, 0.4, 1.6)
        axes, widest = (
            self.axes @ vectors,
            np.where(self.bounded, _WIDEST / self.fineness, np.maximum(abs(self.centre), 3)),
        )
        self.axes = axes * np.minimum(factors, 1 / (abs(axes) / widest[:, None]).max(0))

    def _retreat(self) -> None:
        z, y = map(np.concatenate, zip(*self.seen, strict=True))
        self.calm, self.height = 0, -math.inf
        if np.isfinite(y).any():
            self.centre, self.axes = z[y.argmax()], self.axes / 2
        else:  # there is nothing to go by, so look more widely
            self.axes = self.axes * min(2, 2 * _WIDEST / abs(self.axes).max())

    def step(self, z: np.ndarray, y: np.ndarray) -> None:
        local, before = self.learn(z, y), self.height
        if local is None or np.median(y[:REPEATS]) < before - 3 - 3 * self.noise:
            return self._retreat()
        x = local.best_step(self._flattest)
        gain = local.at(x) - local.height
        self.calm = self.calm + 1 if gain < (0.1 + self.noise / 4) / self.fineness**2 else 0
        self.centre, self.height = self.centre + self.axes @ x, local.height
        return self.reshape(local, float(np.linalg.norm(local.slope)))


def advance(climbers: Sequence[Climber], surface: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> None:
    """One round for all of them, as one batch."""
    clouds = [climber.propose(rng) for climber in climbers]
    edges = np.cumsum([len(cloud) for cloud in clouds[:-1]], dtype=int)
    for climber, z, y in zip(climbers, clouds, np.split(surface(np.vstack(clouds)), edges), strict=True):
        climber.step(z, y)


def _distinct(climbers: list[Climber]) -> list[Climber]:
    """The highest first, without those that have come to the same hill as a higher one."""
    kept: list[Climber] = []
    for climber in sorted(climbers, key=lambda each: -each.height):
        gaps = [np.linalg.norm(np.linalg.solve(other.axes, climber.centre - other.centre)) for other in kept]
        kept += [climber] * bool(min(gaps, default=np.inf) > REACH or climber.height == -math.inf)
    return kept


def summit(climbers: list[Climber], surface: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> Climber:
    """The best of a race, in which the lower half drop out after each round, or two once few are left."""
    finalists = max(math.isqrt(len(climbers)) - 1, 1)
    for number in range(1, 81):
        if not (busy := [each for each in climbers if each.calm < 2]):
            break
        advance(busy, surface, rng)
        if (number % 2 == 0 or len(climbers) > 4) and any(each.height > -math.inf for each in climbers):
            climbers = _distinct(climbers)[: max(len(climbers) // 2, finalists)]
        if number > 20:  # one that is still far below is on a plateau
            climbers = [each for each in climbers if each.height >= max(other.height for other in climbers) - 5]
        if number >= 8 and not any(np.isfinite(y).any() for each in climbers for _, y in each.seen):
            break
    return polished(max(climbers, key=lambda each: each.height), surface, rng)


def polished(best: Climber, surface: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator) -> Climber:
    """A wide cloud finds the top of a smoothed hill. A smaller and denser one comes nearer the true top."""
    fine = replace(best, axes=best.axes / 2, fineness=4, calm=0)
    for _ in range(8 * (best.height > -math.inf)):
        advance([fine], surface, rng)
        if fine.calm >= 2:
            break
    return replace(best, centre=fine.centre, noise=fine.noise) if fine.height > -math.inf else best
