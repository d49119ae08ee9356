"""Profile intervals on a noisy surface, with a walker for each side of each parameter.

An end of the interval is where the log-likelihood, maximised over the other parameters, has fallen by a set amount.
Each walker steps along that ridge and corrects across it, as Venzon & Moolgavkar (1988) do with exact derivatives.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from .climbing import REACH, REPEATS, Climber, NoisySurface, Quadratic, advance, total

_ROUNDS = 40
_FARTHEST = 6  # in the z of a bounded parameter, which is then some 400 times nearer its bound, or farther from it


class Spot(NamedTuple):
    height: float
    z: Any


_NOWHERE = Spot(-math.inf, None)


class _Ridge(NamedTuple):
    """Where the other parameters are at their best, in x."""

    onto: np.ndarray  # the step to it
    along: np.ndarray  # the direction outwards
    steepness: float  # the slope across it


@dataclass(kw_only=True)
class Walker(Climber):
    """A climber that goes down the ridge, away from the maximum."""

    which: int  # the number of its parameter
    side: int  # -1 for the lower end, and 1 for the upper
    may_break_down: bool  # whether the filter may do so on this side, as it does when an error goes to 0
    start: Climber  # at the maximum
    top: float  # the log-likelihood there
    fall: float  # from that, at the end of the interval
    end: float | None = None  # in z; infinite if the profile does not fall so far
    trail: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # centres, and covariances about them
    inside: np.ndarray  # the farthest point that is known to lie within the interval
    highest: Spot = _NOWHERE  # on the way

    def _out(self, z: np.ndarray) -> float:
        """How far a point lies from the maximum, on this walker's side."""
        return self.side * (z[self.which] - self.start.centre[self.which])

    @property
    def reached(self) -> float:
        """Its end or, if it never settled, as far as it has come."""
        if self.end is not None:
            return self.end
        return max(self.inside, self.centre, key=self._out)[self.which]

    def _ridge(self, local: Quadratic) -> _Ridge:
        outwards = self.side * self.axes[self.which] / np.linalg.norm(self.axes[self.which])
        others = null_space(outwards[None])  # the directions that leave this parameter as it is
        if not others.size:
            return _Ridge(np.zeros(1), outwards, 0.0)
        across = Quadratic(local.height, local.slope @ others, others.T @ local.curvature @ others)
        onto = others @ across.best_step(self.settled / 5, self.reach)
        # A step outwards tilts the surface across, and so moves the others' best values.
        drift = across._replace(slope=-outwards @ local.curvature @ others).best_step(self.settled / 5)
        along = outwards + others @ drift
        return _Ridge(onto, along / np.linalg.norm(along), float(np.linalg.norm(across.slope)))

    def _back_off(self, end: float) -> None:
        """Halfway to the last point that was inside. If that is hardly any way, this is the `end`."""
        sd = math.sqrt(self.start.covariance[self.which, self.which])
        hardly_any = (0.3 if math.isinf(end) else 0.02) * sd
        if self._out(self.centre) - self._out(self.inside) < hardly_any:
            self.end = end
        self.centre = (self.centre + self.inside) / 2
        self.axes = self.axes * 0.7
        self.seen = []
        self.noise = 0

    def _leave_the_noise(self, z: np.ndarray, y: np.ndarray) -> None:
        if self.may_break_down:  # nothing beyond can be ruled out
            self._back_off(self.side * math.inf)
            return
        # Another parameter has led it there, so go to the best of the cloud that is as far out.
        is_as_far = self.side * (z[:, self.which] - self.centre[self.which]) >= 0
        self.centre = z[is_as_far][y[is_as_far].argmax()]
        self.noise = 0

    def _note_inside(self, height: float) -> None:
        self.trail.append((self.centre, self.covariance))
        self.inside = max(self.inside, self.centre, key=self._out)
        if height > self.highest.height:
            self.highest = Spot(height, self.centre)

    def _arrive(self) -> None:
        """The first time, it looks once more, closely."""
        if self.fineness > 1:
            self.end = self.centre[self.which]
        self.fineness = 3
        self.axes = self.axes * 0.6
        self.seen = self.seen[-1:]

    def step(self, z: np.ndarray, y: np.ndarray) -> None:
        local = self.learn(z, y)
        y = total(y)
        if local is None or np.isinf(y[:REPEATS]).all():
            self._back_off(self.centre[self.which])
            return
        if self.noise > max(2, 3 * self.start.noise):
            self._leave_the_noise(z, y)
            return

        ridge = self._ridge(local)
        gain = local.at(ridge.onto) - local.height
        # The log of a filter's estimate is low by half its variance. One standard error more allows for the rest.
        allowance = self.noise**2 / 2 + self.noise / 4
        drop = self.top - local.at(ridge.onto) - allowance
        if drop + gain < self.fall:
            self._note_inside(local.height)

        # Newton's method, on the root of twice the drop, which is nearly straight in the distance.
        root = math.sqrt(2 * max(drop, 0.05))
        wanted = math.sqrt(2 * self.fall)
        slope = -(local.slope - local.curvature @ ridge.onto) @ ridge.along / root
        distance = np.clip((wanted - root) / max(slope, 1e-3), -REACH, REACH)
        moved = self.centre + self.axes @ (ridge.onto + distance * ridge.along)
        self.centre = moved if self._out(moved) > 0 else (self.centre + self.inside) / 2

        is_on_the_ridge = gain < (0.1 + self.noise / 4) * math.sqrt(self.breadth)
        is_at_the_level = abs(root - wanted) < 0.2 + self.noise / 8 and abs(distance) < 1.5
        if self._out(self.inside) > (_FARTHEST if self.bounded[self.which] else 1e3):
            self.end = self.side * math.inf
        elif is_on_the_ridge and is_at_the_level:
            self._arrive()
        self.reshape(local, ridge.steepness)


def walk(
    surface: NoisySurface, best: Climber, narrowing: dict[int, int], top: float, fall: float, rng: np.random.Generator
) -> list[Walker]:
    """Lower and upper, for each parameter in `narrowing`. That gives any side on which it makes a noise vanish."""
    walkers = []
    for which in narrowing:
        row = best.axes[which]
        first_step = best.axes @ row / np.linalg.norm(row) * min(math.sqrt(fall / best.curvature), REACH)
        for side in (-1, 1):
            walker = Walker(
                best.centre + side * first_step,
                best.axes,
                best.bounded,
                noise=best.noise,
                places=best.places,
                which=which,
                side=side,
                may_break_down=side == narrowing[which],
                start=best,
                top=top,
                fall=fall,
                inside=best.centre,
            )
            walkers.append(walker)
    for _ in range(_ROUNDS):
        busy = [walker for walker in walkers if walker.end is None]
        if not busy:
            break
        advance(busy, surface, rng)
    return walkers
