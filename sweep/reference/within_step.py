"""The states that a run is in between two steps."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.kernels.model import State

_HALVINGS = 40

Condition = Callable[[State], bool]


class Visit(NamedTuple):
    elapsed: float  # since the last step
    state: State


@dataclass(frozen=True)
class Visits:
    """After each of some transitions."""

    visits: list[Visit]

    def first(self, holds: Condition) -> Visit | None:
        return next((visit for visit in self.visits if holds(visit.state)), None)


@dataclass(frozen=True)
class Curve:
    """The solution of differential equations, by the time since the last step."""

    at: Callable[[float], State]
    length: float
    looks: int

    def first(self, holds: Condition) -> Visit | None:
        """By looking at many times, and then bisecting."""
        times = np.linspace(0, self.length, self.looks + 1)
        for before, time in itertools.pairwise(times):
            if holds(self.at(time)):
                return self._between(before, time, holds)
        return None

    def _between(self, before: float, after: float, holds: Condition) -> Visit:
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            if holds(self.at(middle)):
                after = middle
            else:
                before = middle
        return Visit(after, self.at(after))
