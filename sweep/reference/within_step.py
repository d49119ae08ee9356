"""The path of a run between two steps, and the search for an event along it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.kernels.model import State

_BISECTIONS = 40

Condition = Callable[[State], bool]


class TimedState(NamedTuple):
    """A state that a run passes through between two steps, with its time."""

    elapsed: float  # the time since the last step
    state: State


@dataclass(frozen=True)
class JumpPath:
    """The states after each of the exact transitions in a step, in order."""

    visits: list[TimedState]

    def first(self, condition: Condition) -> TimedState | None:
        """Return the first state in which `condition` holds, or None."""
        return next((visit for visit in self.visits if condition(visit.state)), None)


@dataclass(frozen=True)
class ContinuousPath:
    """The solution of differential equations within a step, as a function of the time since the last step."""

    at: Callable[[float], State]
    length: float  # the duration of the path
    samples: int  # the number of intervals in which `first` samples the path

    def first(self, condition: Condition) -> TimedState | None:
        """Return the first state in which `condition` holds, or None, by sampling a grid of times and bisecting.

        A condition that holds only between two samples is missed.
        """
        times = np.linspace(0, self.length, self.samples + 1)
        for before, time in itertools.pairwise(times):
            if condition(self.at(time)):
                return self._bisect(before, time, condition)
        return None

    def _bisect(self, before: float, after: float, condition: Condition) -> TimedState:
        """Locate the time at which `condition` becomes true, given that it holds at `after`."""
        for _ in range(_BISECTIONS):
            middle = (before + after) / 2
            if condition(self.at(middle)):
                after = middle
            else:
                before = middle
        return TimedState(after, self.at(after))
