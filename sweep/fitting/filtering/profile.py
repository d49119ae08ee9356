"""Profile intervals on a noisy surface, with a walker for each side of each parameter.

An end of the interval is where the log-likelihood, maximised over the other parameters, has fallen by a set amount.
Each walker steps along that ridge and corrects across it, as Venzon & Moolgavkar (1988) do with exact derivatives.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import null_space

from .climbing import REACH, REPEATS, Climber, Quadratic, advance
from .surface import Surface

_ROUNDS = 40
_FARTHEST = 6  # in the z of a bounded parameter, which is then some 400 times nearer its bound, or farther from it


@dataclass(kw_only=True)
class Walker(Climber):
    which: int  # the number of its parameter
    side: int  # -1 for the lower end, and 1 for the upper
    blinds: bool  # whether the filter may break down that way, as it does when an error goes to 0
    start: Climber  # at the maximum
    top: float  # the log-likelihood there
    fall: float  # from that, at the end of the interval
    end: float | None = None  # in z; infinite if the profile does not fall so far
    trail: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # centres, and covariances about them
    inside: np.ndarray  # the farthest point that is known to lie within the interval
    highest: tuple[float, Any] = (-math.inf, None)  # the height and the z of the best point on the way

    def _out(self, z: np.ndarray) -> float:
        """How far a point lies from the maximum, on this walker's side."""
        return self.side * (z[self.which] - self.start.centre[self.which])

    @property
    def reached(self) -> float:
        """Its end or, if it never settled, as far as it has come."""
        return max(self.inside, self.centre, key=self._out)[self.which] if self.end is None else self.end

    def _ridge(self, local: Quadratic) -> tuple[np.ndarray, np.ndarray, float]:
        """The step that maximises over the others; the way outwards along that ridge; and the slope across it."""
        outwards = self.side * self.axes[self.which] / np.linalg.norm(self.axes[self.which])
        others = null_space(outwards[None])
        across = Quadratic(local.height, local.slope @ others, others.T @ local.curvature @ others)
        if not others.size:
            return np.zeros(1), outwards, 0.0
        drift = across._replace(slope=-outwards @ local.curvature @ others).best_step(self.settled / 5)
        along = outwards + others @ drift
        return (
            others @ across.best_step(self.settled / 5),
            along / np.linalg.norm(along),
            float(np.linalg.norm(across.slope)),
        )

    def _back_off(self, end: float) -> None:
        """Halfway to the last point that was inside. If that is hardly any way, this is the `end`."""
        sd = math.sqrt(self.start.covariance[self.which, self.which])
        if self._out(self.centre) - self._out(self.inside) < (0.3 if math.isinf(end) else 0.02) * sd:
            self.end = end
        self.centre = (self.centre + self.inside) / 2
        self.axes = self.axes * 0.7
        self.seen = []
        self.noise = 0

    def step(self, z: np.ndarray, y: np.ndarray) -> None:
        local = self.learn(z, y)
        if local is None or np.isinf(y[:REPEATS]).all():
            return self._back_off(self.centre[self.which])
        if self.noise > max(2, 3 * self.start.noise):
            if self.blinds:  # nothing beyond can be ruled out
                return self._back_off(self.side * math.inf)
            # Another parameter has led it there, so go to the best of the cloud that is as far out.
            is_as_far = self.side * (z[:, self.which] - self.centre[self.which]) >= 0
            self.centre = z[is_as_far][y[is_as_far].argmax()]
            self.noise = 0
            return None
        across, along, steepness = self._ridge(local)
        # The log of a filter's estimate is low by half its variance. One standard error more allows for the rest.
        allowance = self.noise**2 / 2 + self.noise / 4
        gain = local.at(across) - local.height
        drop = self.top - local.at(across) - allowance
        root = math.sqrt(2 * max(drop, 0.05))
        wanted = math.sqrt(2 * self.fall)
        slope = -(local.slope - local.curvature @ across) @ along / root  # of the root, which is nearly straight
        distance = np.clip((wanted - root) / max(slope, 1e-3), -REACH, REACH)
        is_on_the_ridge = gain < 0.1 + self.noise / 4
        if drop + gain < self.fall:
            self.trail.append((self.centre, self.covariance))
            self.inside = max(self.inside, self.centre, key=self._out)
            self.highest = max(self.highest, (local.height, self.centre), key=lambda each: each[0])
        moved = self.centre + self.axes @ (across + distance * along)
        self.centre = moved if self._out(moved) > 0 else (self.centre + self.inside) / 2
        if self._out(self.inside) > (_FARTHEST if self.bounded[self.which] else 1e3):
            self.end = self.side * math.inf
        elif abs(root - wanted) < 0.2 + self.noise / 8 and is_on_the_ridge and abs(distance) < 1.5:
            if self.fineness > 1:
                self.end = self.centre[self.which]
            # Look once more, closely.
            self.fineness = 3
            self.axes = self.axes * 0.6
            self.seen = self.seen[-1:]
        return self.reshape(local, steepness)


def walk(surface: Surface, best: Climber, top: float, fall: float, rng: np.random.Generator) -> list[Walker]:
    """Lower and upper, for each parameter in turn."""
    walkers = []
    for which, row in enumerate(best.axes):
        way = best.axes @ row / np.linalg.norm(row) * min(math.sqrt(fall / best.curvature), REACH)
        walkers += [
            Walker(
                best.centre + side * way,
                best.axes,
                best.bounded,
                noise=best.noise,
                which=which,
                side=side,
                blinds=side == surface.narrowing[which],
                start=best,
                top=top,
                fall=fall,
                inside=best.centre,
            )
            for side in (-1, 1)
        ]
    for _ in range(_ROUNDS):
        if not (busy := [walker for walker in walkers if walker.end is None]):
            break
        advance(busy, surface, rng)
    return walkers
