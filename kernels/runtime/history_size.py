"""The number of solver steps that a run with delays keeps as its history. It changes no result, unless too small."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from sweep.kernels.model import Model, Params

MAX_HISTORY = 2**20  # solver steps
_MIN_HISTORY = 512  # solver steps, at `_USUAL_RTOL`
_USUAL_RTOL = 1e-6
STIFF_FACTOR = 4  # times as many steps for the stiff method, whose interpolant has a lower order
_STEPS_PER_DT = 4  # solver steps allowed for each dt, which needs at least one. The rest let a fitted delay grow.
_STEPS_PER_E_FOLD = 6  # of a rise or fall, at the usual rtol
_BYTES_FOR_TROUGHS = 2**18  # per run. A large state gets fewer steps for troughs, since every run pays for them.


def _round_up_to_power_of_two(count: float) -> int:
    """Round a number of steps up to a power of two, with a cap, so that similar requests share a compiled kernel."""
    return 2 ** math.ceil(math.log2(min(max(count, 1), MAX_HISTORY)))


def usual_max_history(delay_in_steps: float, rtol: float) -> int:
    """Return the solver steps of history that a delay of this many dt usually needs, as a power of two.

    A tight `rtol` needs more: the number grows as the fifth root of the accuracy.
    """
    for_accuracy = _MIN_HISTORY * max(_USUAL_RTOL / rtol, 1) ** 0.2
    return _round_up_to_power_of_two(max(_STEPS_PER_DT * delay_in_steps, for_accuracy))


def default_max_history(model: Model, params: Mapping[str, object], rtol: float) -> int:
    """Return the default `solver.max_history`, as a store records it: `usual_max_history` for the longest delay.

    Only parameters with a single value are read, and the others count at their defaults. So the axes play no part, and
    a store can be extended along them.
    """
    values = {name: param.default for name, param in model.params.items()}
    values |= {name: value for name, value in params.items() if isinstance(value, Real)}
    try:
        longest = max(float(np.asarray(delay(Params(values)))) for delay in model.delays.values())
    except Exception:  # it may read what `prepare` makes. Any mistake is named when the model is traced.
        longest = 0
    return usual_max_history(longest / model.dt if math.isfinite(longest) else 0, rtol)


class HistorySize(NamedTuple):
    """The settings that decide how many solver steps a run's history holds.

    A trough is a spell in which a variable falls through many orders of magnitude, and may rise again.
    """

    minimum: int  # solver steps
    delay_in_steps: float = 0  # the longest delay that ends within a run, in units of dt
    for_troughs: bool = False  # whether to allow for a variable that is followed down to the smallest float, or back

    def capacity(self, ends_per_corner: int, numbers_per_step: int, dtype: np.dtype) -> int:
        """Return the number of solver steps to keep.

        Each pulse or switch cuts `ends_per_corner` steps short, and each step stores `numbers_per_step` values.
        """
        capacity = max(self.minimum, _round_up_to_power_of_two(self.delay_in_steps * _STEPS_PER_DT * ends_per_corner))
        if not self.for_troughs:
            return capacity
        in_a_trough = _round_up_to_power_of_two(-_STEPS_PER_E_FOLD * math.log(np.finfo(dtype).tiny))
        return max(capacity, min(in_a_trough, _BYTES_FOR_TROUGHS // (numbers_per_step * dtype.itemsize)))
