"""How many of the solver's steps a run with delays remembers. That changes no result, unless they are too few."""

import math
from typing import NamedTuple

import numpy as np

MOST = 2**20
_LEAST = 512  # at the rtol below
_USUAL_RTOL = 1e-6
STIFF = 4  # times as many, for the stiff method, whose interpolant has a lower order
_ROOM = 4  # steps of the solver in each dt, which takes at least one. It also lets a fitted delay grow.
_STEPS_PER_E_FOLD = 6  # of a rise or fall, at the usual rtol
_BYTES_FOR_TROUGHS = 2**18  # a run. A large state gets less room for them, as every run pays for it


def _rounded_up(count: float) -> int:
    """A power of two, so that like requests share a compiled kernel."""
    return 2 ** math.ceil(math.log2(min(max(count, 1), MOST)))


def usual_max_history(delay_in_steps: float, rtol: float) -> int:
    """The default of `solver.max_history`. The number of steps grows as the fifth root of the accuracy."""
    return _rounded_up(max(_ROOM * delay_in_steps, _LEAST * max(_USUAL_RTOL / rtol, 1) ** 0.2))


class PastSize(NamedTuple):
    least: int
    delay_in_steps: float = 0  # the longest that ends within a run
    for_troughs: bool = False  # whether to allow for a variable that is followed down to the least float, or up from it

    def capacity(self, ends_per_corner: int, numbers_per_step: int, dtype: np.dtype) -> int:
        """The number of steps to remember, where each pulse or switch cuts `ends_per_corner` of them short."""
        capacity = max(self.least, _rounded_up(self.delay_in_steps * _ROOM * ends_per_corner))
        if not self.for_troughs:
            return capacity
        in_a_trough = _rounded_up(-_STEPS_PER_E_FOLD * math.log(np.finfo(dtype).tiny))
        return max(capacity, min(in_a_trough, _BYTES_FOR_TROUGHS // (numbers_per_step * dtype.itemsize)))
