"""The times by which a summary counts events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.store.chunking import ceil_div
from sweep.store.variables import steps_to_time

_MOST_RISKS = 2**24  # the number of cells, multiplied by that of times
_FEWEST_TIMES = 8
_MOST_TIMES = 2**16
_SLACK = 1e-10  # of a time, so that 0.3 is no later than the third step of 0.1


@dataclass(frozen=True)
class RiskTimes:
    """Every step or, in a large sweep, steps a stride apart and the last."""

    steps: int
    dt: float
    stride: int

    @classmethod
    def of(cls, steps: int, dt: float, cells: int) -> "RiskTimes":
        times = min(max(_MOST_RISKS // cells, _FEWEST_TIMES), _MOST_TIMES)
        return cls(steps, dt, stride=max(ceil_div(steps, times), 1))

    @property
    def size(self) -> int:
        return ceil_div(self.steps, self.stride) + 1

    @property
    def values(self) -> np.ndarray:
        return steps_to_time(np.minimum(np.arange(self.size) * self.stride, self.steps), self.dt)

    def places(self, times: Any) -> Any:
        """For each of some events' times, in NumPy or JAX, the place of the first of these by which it has come."""
        xp = times.__array_namespace__()
        steps = xp.ceil(times.astype(float) * ((1 - _SLACK) / self.dt)).astype(np.int64)
        return steps if self.stride == 1 else ceil_div(steps, self.stride)
