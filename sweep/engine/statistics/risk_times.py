"""The times by which a summary counts events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.store.chunking import ceil_div
from sweep.store.variables import steps_to_time

_MAX_COUNTS = 2**24  # the number of cells, multiplied by that of times
_MIN_TIMES = 8
_MAX_TIMES = 2**16
_TOLERANCE = 1e-10  # relative, so that 0.3 is no later than the third step of 0.1


@dataclass(frozen=True)
class RiskTimes:
    """The times by which events are counted: every step or, in a large sweep, every `stride` steps and the last."""

    steps: int
    dt: float
    stride: int

    @classmethod
    def for_sweep(cls, steps: int, dt: float, cells: int) -> "RiskTimes":
        """Choose the stride for a sweep, so that the counts of all its cells stay of a manageable size."""
        times = min(max(_MAX_COUNTS // cells, _MIN_TIMES), _MAX_TIMES)
        return cls(steps, dt, stride=max(ceil_div(steps, times), 1))

    @property
    def size(self) -> int:
        """The number of times, including time 0."""
        return ceil_div(self.steps, self.stride) + 1

    @property
    def values(self) -> np.ndarray:
        return steps_to_time(np.minimum(np.arange(self.size) * self.stride, self.steps), self.dt)

    def bin_indices(self, times: Any) -> Any:
        """Return, for each event time in a NumPy or JAX array, the index of the first risk time that is no earlier."""
        xp = times.__array_namespace__()
        steps = xp.ceil(times.astype(float) * ((1 - _TOLERANCE) / self.dt)).astype(np.int64)
        return steps if self.stride == 1 else ceil_div(steps, self.stride)
