"""How the data's times meet the model's steps."""

import math
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.tables.series import Series
from sweep.tables.steps import Clock
from sweep.tables.times import read_moment

_MOST_LEAD = 100  # steps from time 0 to the first census, beyond which times are taken for dates


def read_lead(spec: dict[str, Any], series: Series, model: Model) -> int:
    """The model's step at the first census."""
    if "time" not in spec:
        return read.whole("steps", spec.get("steps", 0 if model.is_curve else 1), 0, 10**6)
    start = read_moment("start", spec["start"], series.clock.times, spec) if "start" in spec else 0.0
    lead = -float(series.clock.steps_to(start)[0])
    on_grid = abs(lead - round(lead)) < 0.01 and lead > -0.5
    if "start" not in spec:
        return round(lead) if on_grid and lead <= _MOST_LEAD else 0
    if not on_grid or lead > 10**6:
        raise read.refuse("start", spec["start"], f"give the first time, {series.times[0]:g}, or whole steps before it")
    return round(lead)


def check_dt(model: Model, clock: Clock) -> None:
    """A model with a time of its own must not be stretched to the data's step unasked."""
    if model.rates is None and model.dt == 1:
        return
    length, _, unit = clock.in_words().partition(" ")
    is_in_its_unit = unit.removesuffix("s") == model.time_unit.removesuffix("s")
    step = float(length) if is_in_its_unit else clock.step
    if not math.isclose(step, model.dt, rel_tol=1e-6):
        raise SweepError(
            f"The censuses are {clock.in_words()} apart, and the model's step is dt={model.dt:g}. If its time is in "
            f"{unit if is_in_its_unit else clock.times.unit + 's' if clock.times.unit else 'the same unit'}, give "
            f"dt={step:.10g}. If not, say how much of the data's time a step is, as in time_step='{clock.in_words()}'."
        )
