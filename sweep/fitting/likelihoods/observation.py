"""What the likelihoods share about how counts are observed: errors' parameters, simulated errors, and totals."""

from dataclasses import replace

import numpy as np

from sweep.fitting.data.transforms import transformed
from sweep.fitting.parameters.free import FittedParam
from sweep.fitting.request import FitRequest
from sweep.kernels.runtime.tracing.counts import reads_a_count
from sweep.kernels.runtime.tracing.noise_parameters import NoiseParameters
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.request.counts.likelihoods import ObservationModel
from sweep.request.counts.totals import gap_warnings


def error_params(request: FitRequest, errors: ObservationModel) -> dict[str, FittedParam]:
    """The parameters of the error distributions, such as sd_N, with default starts for those that `free` leaves out."""
    series = request.counts.series
    defaults = {}
    for name, variable in errors.required_params.items():
        param = errors.params[name]
        start = param.default
        if errors.kinds[variable] == "normal":  # from the SD of the counts themselves, which is too large
            values = series.values[..., series.names.index(variable)].T
            values = values[values > 0 if request.transform == "log" else ~np.isnan(values)]
            values = np.asarray(transformed(values, request.transform))
            start = float(values.std() or abs(values).max(initial=0)) or 1.0
        defaults[name] = FittedParam(start, 0, param.high or np.inf)
    return defaults | request.free_error_params


def with_positive_sds(columns: dict[str, FittedParam], noise: NoiseParameters) -> dict[str, FittedParam]:
    """Give a lower bound of 0 to each parameter that is only the SD of a draw, and starts above 0.

    An SD's sign means nothing, so without a bound every maximum would have a twin.
    """
    sds = [name for name in noise.noise_only & noise.sds & set(columns) if columns[name].low < 0 < columns[name].start]
    return columns | {name: replace(columns[name], low=0) for name in sds}


def simulate_counts(
    distribution: str | None, transform: str, mean: np.ndarray, spread: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """Draw counts about `mean`. `spread` is the distribution's SD, size or probability of detection."""
    if distribution == "normal":
        noisy = rng.normal(transformed(mean, transform), spread)
        if transform == "log":
            return np.exp(noisy)
        return np.maximum(noisy, 0) ** 2 if transform == "sqrt" else noisy
    mean = np.maximum(mean, 0)
    if distribution == "binomial":
        return rng.binomial(np.round(mean).astype(np.int64), spread)
    if distribution == "negative_binomial":  # a Poisson count whose mean has a gamma distribution
        mean = rng.gamma(spread, mean / spread)
    return rng.poisson(mean)


def total_gap_warnings(request: FitRequest, traced: TracedModel) -> list[str]:
    """Warnings about how gaps in the table were read, for the variables that are totals of transitions."""
    by_variable = gap_warnings(request.model, request.counts.series)
    return [message for name, message in by_variable.items() if reads_a_count(traced, name)]
