"""Planning the sweep behind a fit by statistics. Its cells are the series, and a run simulates one of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep.engine.plan import Plan, trace_plan
from sweep.fitting.parameters.free import FittedParam
from sweep.fitting.request import FitRequest
from sweep.kernels.model import Param
from sweep.kernels.runtime.observers.census_statistics import CensusStatistics
from sweep.kernels.runtime.parameter_supply import SITE
from sweep.request.axes.design import Axis, Design
from sweep.request.axes.forcing import Forcing
from sweep.request.counts.likelihoods import CensusData, stored_counts
from sweep.request.counts.statistics import read_statistics
from sweep.request.counts.totals import gap_warnings
from sweep.request.observers.census_statistics import Comparer, Comparison
from sweep.request.observers.context import Observer, ObserverContext
from sweep.request.observers.likelihood import warnings_of_totals
from sweep.request.options.timing import stored_timing
from sweep.request.validating import read_request

_RUNS_AT_ONCE = 2**15  # about as many as a method asks for together, which sets the size of a GPU's batch


class PlannedFit(NamedTuple):
    """The plan whose runs give the statistics, and what those are compared with."""

    plan: Plan
    comparer: Comparer
    comparison: Comparison

    def plan_with(self, observer: CensusStatistics) -> Plan:
        """The plan of the same runs, with another form of the observer."""
        return trace_plan(replace(self.plan.request, observe=[lambda context: Observer(observer, lambda raw: {})]))


def _series_axis(counts: CensusData, dt: float) -> Axis:
    """The axis that gives each run the number of its series, and that series' inputs."""
    numbers = np.arange(len(counts.series))
    constant = {name: values for name, values in counts.inputs.items() if values.ndim == 1}
    tables = {
        name: [Forcing(rows, every=dt) for rows in values] for name, values in counts.inputs.items() if values.ndim > 1
    }
    values = {SITE: numbers, **constant, **dict.fromkeys(tables, numbers)}
    return Axis("series", numbers, values, spec=None, tables=tables)


def _high_value(parameter: FittedParam) -> float:
    """About the highest value that a method will try. A model's `delays` get room for their history at these."""
    if parameter.prior:
        return parameter.prior.truncated_quantiles(np.array([0.999]), parameter.low, parameter.high).item()
    return parameter.high if np.isfinite(parameter.high) else parameter.start + 2 * abs(parameter.start)


def plan_fit(request: FitRequest) -> PlannedFit:
    """Trace the model with the request's statistics, and apply those to the counts."""
    series = request.counts.series
    chosen = read_statistics(request.resolved["fit"].get("statistics"), request.model, list(series.names))
    model = replace(chosen.add_to(request.model), params={**request.model.params, SITE: Param(0, integer=True)})
    counts = CensusData.read(stored_counts(model, series, request.counts.step_offset, request.counts.holdout))
    # The model has had no transitions by its step 0, so a total there is of some earlier time.
    counts = counts._replace(values=np.where(request.counts.transitions_before_start, np.nan, counts.values))
    axis = _series_axis(counts, model.dt)

    starts = {name: parameter.value_of(parameter.start) for name, parameter in request.free.items()}
    keys = {
        "model": model,
        "params": request.fixed | starts | {name: values.flat[0] for name, values in counts.inputs.items()},
        "steps": counts.steps,
        "seed": request.seed,
        "precision": request.precision,
        **stored_timing(request.model),
    }
    sweep = read_request(keys)
    params = {name: value for name, value in sweep.params.items() if name not in axis.values}
    built: list[tuple[Comparer, Comparison]] = []

    def observer(context: ObserverContext) -> Observer:
        context = replace(context, key="columns")
        columns = tuple(context.read_output(name, scalar=True) for name in series.names)
        comparer = Comparer(context, counts, columns, params, changing=[*request.free, *sweep.series_params])
        comparison = comparer.compare_by(chosen)
        of_totals = warnings_of_totals(context, counts, series.names, gap_warnings(model, series), sweep.series_params)
        built.append((comparer, comparison._replace(warnings=comparison.warnings + of_totals)))
        return Observer(comparison.observer, lambda raw: {})

    # Each run's own values take the place of the high ones.
    high_values = {name: parameter.value_of(_high_value(parameter)) for name, parameter in request.free.items()}
    sweep = replace(
        sweep,
        params=params | high_values if model.delays else params,
        design=Design((axis,)),
        replicates=-(-_RUNS_AT_ONCE // len(series.labels)),
        searched=tuple(request.free),
        observe=[observer],
    )
    plan = trace_plan(sweep)
    return PlannedFit(plan, *built[0])
