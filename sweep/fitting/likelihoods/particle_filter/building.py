"""Setting up the particle filter's likelihood for one request."""

from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from sweep.fitting.interfaces.likelihood import Likelihood, Noise, RandomStreams
from sweep.fitting.likelihoods.observation import error_params, total_gap_warnings, with_positive_sds
from sweep.fitting.parameters.bounds import Bounds
from sweep.fitting.parameters.scales import scales_at_zero
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.request import FitContext, FitRequest
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.noise_parameters import find_noise_parameters
from sweep.request.axes.forcing import stored_value
from sweep.request.counts.likelihoods import UserLikelihood
from sweep.verification.sweeps import verify as verify_plan

from .diagnostics import explain_zero, filter_warnings
from .filters import Filters, filter_plan
from .states import report


def build(context: FitContext) -> Likelihood:
    """Build the filter's `Likelihood`, with its parameters' bounds and scales. Refuses a fit with too few counts.

    A free parameter that is only the SD of a draw, and starts above 0, gets a lower bound of 0.
    """
    request = context.request
    counts = request.counts
    distributions = request.errors.distributions
    assert distributions
    if counts.holdout is not None and any(isinstance(kind, UserLikelihood) for kind in distributions.kinds.values()):
        raise SweepError("`holdout` draws counts from the likelihood, which it cannot do for your own. Remove it.")
    error_columns = error_params(request, distributions)
    settled = (*request.model.params, *request.resolved["params"])
    columns = request.free | {name: error_columns[name] for name in error_columns if name not in settled}
    plan = filter_plan(request, columns, by_site=any(parameter.is_by_site for parameter in columns.values()))
    traced = next(iter(plan.kernels.values())).program.traced

    noise = find_noise_parameters(traced)
    columns = with_positive_sds(columns, noise)
    vector = ParameterVector.from_columns(columns, counts.series, request.pools)

    used = distributions.is_usable(counts.values) & counts.is_fitted_time[:, None]
    vector.check_sites(used)
    if used.sum() < vector.unpooled_count:
        raise SweepError(f"Only {used.sum()} values can be used, for {vector.size} parameters.")

    filters = Filters(plan, vector, context.devices)
    bounds = Bounds.from_params(list(vector.entries.values()), _scales_at_zero(request, vector, filters))
    directions = np.array([_degenerate_direction(name, error_columns, noise.noise_only) for name in columns])
    fixed = {name: stored_value(value) for name, value in request.fixed.items()}

    def verify(fit: xr.Dataset) -> str:
        """Verify a filter of every series, with the first site's parameters."""
        whole_plan = filter_plan(request, columns) if vector.sites else plan
        return str(verify_plan(whole_plan, context.devices, fit["estimate"].values[vector.indices_by_site[0]]))

    return Likelihood(
        vector=vector,
        bounds=bounds,
        used=used,
        identity=Identity.combine([plan.identity], constants=(fixed, vector.entries)),
        evaluate=filters.evaluate,
        evaluate_site=filters.evaluate_site,
        report=partial(report, request, vector, bounds),
        noise=Noise(
            unit="filter",
            remedy="particles",
            degenerate_directions=directions[vector.entry_columns],
            warnings=partial(filter_warnings, filters),
            explain_zero=partial(explain_zero, filters),
        ),
        models=filters.models,
        warnings=total_gap_warnings(request, traced),  # the filter's observer warns of its own outputs
        verify=verify,
    )


def _degenerate_direction(name: str, error_columns: Collection[str], noise_params: Collection[str]) -> int:
    """How a parameter makes the observation error or the process noise vanish: 1 by rising, -1 by falling, or 0."""
    if name in error_columns and name.startswith(("size_", "p_")):
        return 1
    return -1 if name in error_columns or name in noise_params else 0


def _scales_at_zero(request: FitRequest, vector: ParameterVector, filters: Filters) -> np.ndarray:
    """Find a scale for each parameter that starts at 0 or on its one bound, by running filters. See `scales.py`."""

    def loss(values: np.ndarray) -> float:
        return -float(filters.evaluate(values[None], RandomStreams()).total[0])  # with the same draws every time

    counts = np.isfinite(request.counts.values).sum()
    return scales_at_zero(list(vector.entries.values()), loss, min_change=counts / 2)
