"""What the filter adds to a result: the hidden states, the fitted values and any forecasts."""

import json

import numpy as np

from sweep.fitting.data.holdout import forecast_variables
from sweep.fitting.interfaces.inference import Inference, Sample
from sweep.fitting.interfaces.likelihood import Report
from sweep.fitting.likelihoods.last_states import last_state_attrs, last_state_variable
from sweep.fitting.likelihoods.observation import simulate_counts
from sweep.fitting.parameters.bounds import Bounds
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.request import FitRequest
from sweep.kernels.elements import element_name, normalise_key
from sweep.store.variables import VariableSpec


def report(request: FitRequest, vector: ParameterVector, bounds: Bounds, inference: Inference) -> Report:
    """Summarise the hidden paths, and forecast any held-out counts with draws from the sample's generator.

    A fitted value is the median, over the paths, of what a count is expected to be.
    """
    sample = inference.sample
    distributions = request.errors.distributions
    assert sample and distributions
    paths = _paths_by_output(request, sample)
    variables = _state_variables(paths, sample, request.level)
    values = bounds.constrain(sample.positions[sample.path_draws], np)
    expected = []
    forecasts = []
    for name, distribution in distributions.kinds.items():
        path = paths[normalise_key(name)]
        spread = _error_spread(request, vector, values, name)
        expected.append(path * spread if distribution == "binomial" else path)
        if request.counts.holdout is not None:
            assert sample.rng
            held_out = np.nan_to_num(path[..., request.counts.held_out])
            forecasts.append(simulate_counts(distribution, request.transform, held_out, spread, sample.rng))
    if forecasts:
        variables |= forecast_variables(request.counts, np.stack(forecasts, -1), request.level)
    fitted = np.nanmedian(np.stack(expected, -1), axis=0)
    attrs = last_state_attrs(request, sample.states) | {"error_params": json.dumps(list(distributions.params))}
    return Report(fitted, variables, attrs)


def _paths_by_output(request: FitRequest, sample: Sample) -> dict[str, np.ndarray]:
    """The hidden paths of each output or element, by (draw, series, time). The observed outputs come first."""
    counts = request.counts
    paths = dict[str, np.ndarray]()
    for name, values in sample.paths.items():
        shape = values.shape[3:]
        flat = values[:, :, counts.step_offset :].reshape(*values.shape[:2], len(counts.series.times), -1)
        elements = [normalise_key(element_name(request.model, name, shape, at)) for at in np.ndindex(shape)]
        paths |= zip(elements, np.moveaxis(flat.astype(float), -1, 0), strict=True)
    return {name: paths[name] for name in (*map(normalise_key, counts.series.names), *paths)}


def _error_spread(
    request: FitRequest, vector: ParameterVector, values: np.ndarray, variable: str
) -> np.ndarray | float:
    """The SD, size or probability in a variable's error: a number, or by (draw, site, 1) from the rows of `values`."""
    assert request.errors.distributions
    for name, its_variable in request.errors.distributions.required_params.items():
        if its_variable != variable:
            continue
        if name not in vector.columns:
            return request.fixed[name]
        return values[:, vector.indices_by_site[:, list(vector.columns).index(name)], None]
    return 1.0


def _state_variables(paths: dict[str, np.ndarray], sample: Sample, level: float) -> dict[str, VariableSpec]:
    """The result's median and band of every hidden output, and each draw's last state."""
    tail = (1 - level) / 2
    dims = ("series", "time", "output")
    median, lower, upper = np.nanquantile(np.stack(list(paths.values()), -1), [0.5, tail, 1 - tail], axis=0)
    return {
        "output": np.array(list(paths), object),
        "state": (dims, median, {"long_name": "hidden state, given all the counts"}),
        "state_lower": (dims, lower),
        "state_upper": (dims, upper),
        "last_state": last_state_variable(sample.states),
    }
