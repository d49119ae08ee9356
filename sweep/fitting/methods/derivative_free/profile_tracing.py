"""Tracing the profiles of a noisy log-likelihood, with a cloud for each side of each parameter.

An end of the interval is where the log-likelihood, maximised over the other parameters, has fallen by a set amount.
Each tracer steps along that ridge and corrects across it, as Venzon & Moolgavkar (1988) do with exact derivatives.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .response_surface import (
    CENTRE_REPEATS,
    MAX_STEP,
    CloudOptimiser,
    NoisyFunction,
    Quadratic,
    run_round,
    sum_over_sites,
)

_MAX_ROUNDS = 40
_MAX_DISTANCE = 6  # in the coordinate of a bounded parameter, which is then some 400 times nearer its bound, or farther


class _Ridge(NamedTuple):
    """The line on which the other parameters are at their best, in the cloud's standardised coordinates."""

    onto: np.ndarray  # the step to it from the centre
    along: np.ndarray  # its direction, away from the maximum
    gradient_norm: float  # across it, at the centre


@dataclass(kw_only=True)
class ProfileTracer(CloudOptimiser):
    """A cloud that follows one parameter's profile away from the maximum, to one end of its interval."""

    index: int  # of its parameter
    side: int  # -1 for the lower end, and 1 for the upper
    may_degenerate: bool  # whether the likelihood's estimate may break down on this side, as when an error goes to 0
    start: CloudOptimiser  # at the maximum
    maximum: float  # the log-likelihood there
    critical_drop: float  # from the maximum, at the end of the interval
    end: float | None = None  # its parameter's coordinate there; infinite if the profile does not fall so far
    trail: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # centres inside, and their covariances
    inside: np.ndarray  # the farthest position that is known to lie within the interval
    highest_value: float = -math.inf  # on the trail
    highest_position: np.ndarray | None = None

    def _distance(self, position: np.ndarray) -> float:
        """How far a position lies from the maximum, in this tracer's parameter and on its side."""
        return self.side * (position[self.index] - self.start.centre[self.index])

    @property
    def reached(self) -> float:
        """The coordinate of the interval's end or, if the tracer never converged, the farthest that it has come."""
        if self.end is not None:
            return self.end
        return max(self.inside, self.centre, key=self._distance)[self.index]

    def _find_ridge(self, local: Quadratic) -> _Ridge:
        """Find the line on which the other parameters are at their best, by the quadratic fitted about the centre."""
        outwards = self.side * self.axes[self.index] / np.linalg.norm(self.axes[self.index])
        others = null_space(outwards[None])  # the directions that leave this parameter as it is
        if not others.size:
            return _Ridge(np.zeros(1), outwards, 0.0)
        across = Quadratic(local.value, local.gradient @ others, others.T @ local.information @ others)
        onto = others @ across.newton_step(self.target_information / 5, self.max_step)
        # A step outwards tilts the surface across, and so moves the others' best values.
        tilted = across._replace(gradient=-outwards @ local.information @ others)
        along = outwards + others @ tilted.newton_step(self.target_information / 5)
        return _Ridge(onto, along / np.linalg.norm(along), float(np.linalg.norm(across.gradient)))

    def _back_off(self, end: float) -> None:
        """Go halfway back to the last position that was inside. If that is hardly any way, finish with this `end`."""
        sd = math.sqrt(self.start.covariance[self.index, self.index])
        negligible = (0.3 if math.isinf(end) else 0.02) * sd
        if self._distance(self.centre) - self._distance(self.inside) < negligible:
            self.end = end
        self.centre = (self.centre + self.inside) / 2
        self.axes = self.axes * 0.7
        self.history = []
        self.noise = 0

    def _escape_noise(self, positions: np.ndarray, y: np.ndarray) -> None:
        """Leave a region in which the likelihood is too noisy to follow."""
        if self.may_degenerate:  # nothing beyond can be ruled out
            self._back_off(self.side * math.inf)
            return
        # Another parameter has led the tracer here, so go to the best of the cloud that is as far out.
        is_as_far = self.side * (positions[:, self.index] - self.centre[self.index]) >= 0
        self.centre = positions[is_as_far][y[is_as_far].argmax()]
        self.noise = 0

    def _record_inside(self, value: float) -> None:
        """Record that the centre, which has this log-likelihood, lies within the interval."""
        self.trail.append((self.centre, self.covariance))
        self.inside = max(self.inside, self.centre, key=self._distance)
        if value > self.highest_value:
            self.highest_value = value
            self.highest_position = self.centre

    def _refine_or_finish(self) -> None:
        """Switch to a finer cloud of points at the interval's end, or record the end if the cloud is already fine."""
        if self.fineness > 1:
            self.end = self.centre[self.index]
        self.fineness = 3
        self.axes = self.axes * 0.6
        self.history = self.history[-1:]

    def step(self, positions: np.ndarray, y: np.ndarray) -> None:
        """Move onto the ridge, and along it towards the critical drop."""
        local = self.fit_round(positions, y)
        y = sum_over_sites(y)
        if local is None or np.isinf(y[:CENTRE_REPEATS]).all():
            self._back_off(self.centre[self.index])
            return
        if self.noise > max(2, 3 * self.start.noise):
            self._escape_noise(positions, y)
            return

        ridge = self._find_ridge(local)
        gain = local.at(ridge.onto) - local.value
        # The log of an unbiased estimate is low by half its variance. One standard error more allows for the rest.
        allowance = self.noise**2 / 2 + self.noise / 4
        drop = self.maximum - local.at(ridge.onto) - allowance
        if drop + gain < self.critical_drop:
            self._record_inside(local.value)

        # Newton's method, on the root of twice the drop, which is nearly linear in the distance.
        root = math.sqrt(2 * max(drop, 0.05))
        wanted = math.sqrt(2 * self.critical_drop)
        derivative = -(local.gradient - local.information @ ridge.onto) @ ridge.along / root
        distance = np.clip((wanted - root) / max(derivative, 1e-3), -MAX_STEP, MAX_STEP)
        moved = self.centre + self.axes @ (ridge.onto + distance * ridge.along)
        self.centre = moved if self._distance(moved) > 0 else (self.centre + self.inside) / 2

        is_on_the_ridge = gain < (0.1 + self.noise / 4) * math.sqrt(self.size_ratio)
        is_at_the_level = abs(root - wanted) < 0.2 + self.noise / 8 and abs(distance) < 1.5
        if self._distance(self.inside) > (_MAX_DISTANCE if self.is_bounded[self.index] else 1e3):
            self.end = self.side * math.inf
        elif is_on_the_ridge and is_at_the_level:
            self._refine_or_finish()
        self.reshape(local, ridge.gradient_norm)


def trace_profiles(
    function: NoisyFunction,
    best: CloudOptimiser,
    degenerate_directions: dict[int, int],
    maximum: float,
    critical_drop: float,
    rng: np.random.Generator,
) -> list[ProfileTracer]:
    """Trace the profiles of some parameters. Returns a lower and then an upper tracer for each.

    `degenerate_directions` maps the index of each parameter to the side (1, -1, or 0 for neither) on which the
    simulated likelihood may get too noisy to use.
    """
    tracers = []
    for index, degenerate_side in degenerate_directions.items():
        row = best.axes[index]
        first_step = best.axes @ row / np.linalg.norm(row) * min(math.sqrt(critical_drop / best.information), MAX_STEP)
        for side in (-1, 1):
            tracer = ProfileTracer(
                best.centre + side * first_step,
                best.axes,
                best.is_bounded,
                noise=best.noise,
                site_indices=best.site_indices,
                index=index,
                side=side,
                may_degenerate=side == degenerate_side,
                start=best,
                maximum=maximum,
                critical_drop=critical_drop,
                inside=best.centre,
            )
            tracers.append(tracer)
    for _ in range(_MAX_ROUNDS):
        active = [tracer for tracer in tracers if tracer.end is None]
        if not active:
            break
        run_round(active, function, rng)
    return tracers
