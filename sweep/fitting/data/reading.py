"""Reading a fit's counts from the user's table."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.request.counts.censuses import check_dt, read_step_offset, with_checked_inputs
from sweep.tables.series import MAX_VALUES, Series, read_series
from sweep.tables.times import read_time_option

from .counts import Counts


def load_counts(
    spec: dict[str, Any],
    model: Model,
    inputs: dict[str, str],
    integer_variables: Collection[str],
    one_step: bool,
    by_site: bool,
) -> Counts:
    """Read and check the table that `spec`, the request's `fit` mapping, describes, and align it with the model.

    `inputs` gives the column that sets each of some parameters, `one_step` whether each count will be predicted from
    the one before, and `by_site` whether any free parameter differs between sites.
    """
    allow_negative = read.flag("allow_negative", spec.get("allow_negative", False))
    series = read_series(spec.get("data"), spec, inputs, allow_negative, integer_variables, by_site)
    for name, values in zip(series.names, series.values.T, strict=True):
        if np.isnan(values).all():
            raise SweepError(f"The data hold no value of {name!r}. Take it out of `columns`.")
    step_offset = read_step_offset(spec, series, model)
    if "time" in spec and "time_step" not in spec:
        check_dt(model, series)
    crosses_gaps = spec.get("gaps") == "bridge" or not one_step
    series = with_checked_inputs(model, series, step_offset, crosses_gaps, from_start=not one_step)
    holdout = _read_holdout(spec, series)
    if step_offset * len(series.labels) * len(series.names) > MAX_VALUES:
        raise SweepError(
            f"The {step_offset:,} steps before the first census pass the limit of {MAX_VALUES:,} values in all series."
        )
    counts_transitions = tuple(name.partition("[")[0] in model._counts for name in series.names)
    return Counts(series, step_offset, holdout, counts_transitions)


def _read_holdout(spec: dict[str, Any], series: Series) -> float | None:
    """Read `holdout` as a time on the table's scale, less an allowance for rounding. None if it is not given."""
    if "holdout" not in spec:
        return None
    holdout = read_time_option("holdout", spec["holdout"], series.time_grid.times, spec)
    holdout -= 1e-6 * series.time_grid.step  # so that a census at that very time is held out, however it was rounded
    if not series.times[0] < holdout <= series.times[-1]:
        raise read.refuse("holdout", holdout, f"give a time after {series.times[0]:g}, up to {series.times[-1]:g}")
    return holdout
