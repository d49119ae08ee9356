"""Running batches of particle filters. Each filter is one run of an ordinary sweep's kernel."""

import math
import threading
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.engine.devices import Devices, on_the_cpu
from sweep.engine.plan import Plan, make_plan, precision_scope
from sweep.engine.run_ranges import RunRanges
from sweep.engine.threads import map_in_threads
from sweep.engine.worker import Worker
from sweep.fitting.interfaces.likelihood import Evaluation, RandomStreams
from sweep.fitting.parameters.free import FittedParam
from sweep.fitting.parameters.vector import ParameterVector
from sweep.fitting.request import FitRequest
from sweep.kernels.model import Param
from sweep.kernels.runtime.parameter_supply import SITE
from sweep.kernels.runtime.statuses import Status
from sweep.request.counts.likelihoods import FILTER_OBSERVER, stored_counts, stored_filter_options
from sweep.request.options.timing import stored_timing
from sweep.request.validating import read_request

_FILTERS_PER_REPORT = 256  # that each worker runs between two reports of progress

FilterResults = dict[str, Any]  # the observer's, with the filters along the first axis of each array


class FilterDiagnostics(NamedTuple):
    """What a batch of filters shows of its own reliability, which goes in `Evaluation.diagnostics`."""

    worst_census: FilterResults  # for each point: the fewest `effective` particles, and their `step` and `series`
    solver_warnings: Counter[str]  # the number of filters that got each
    shortages: Counter[str]  # the number of filters in which a particle of individuals failed, by the fault's cause


def filter_plan(request: FitRequest, columns: dict[str, FittedParam], by_site: bool = False) -> Plan:
    """Plan a sweep whose runs are filters, and take the values of `columns` as arguments.

    With `by_site`, a run filters just one series, whose number is one more argument.
    """
    distributions = request.errors.distributions
    assert distributions
    model = request.model
    if by_site:
        model = replace(model, params={**model.params, SITE: Param(0, integer=True)})
        columns = columns | {SITE: FittedParam(0)}
    counts = request.counts
    table = stored_counts(request.model, counts.series, counts.step_offset, counts.holdout)
    options = stored_filter_options(table, distributions, request.effort.particles)
    keys = {
        "model": model,
        "params": request.fixed | {name: parameter.start for name, parameter in columns.items()},
        "observe": [{FILTER_OBSERVER: options}],
        "seed": request.seed,
        "precision": request.precision,
        **stored_timing(request.model),
    }
    sweep = read_request(keys)
    params = {name: value for name, value in sweep.params.items() if name not in columns}
    return make_plan(replace(sweep, params=params, searched=tuple(columns)))


class Filters:
    """Runs the filters of a plan, with a worker for each thread of the devices."""

    def __init__(self, plan: Plan, vector: ParameterVector, devices: Devices) -> None:
        self.plan = plan
        self._vector = vector
        self._cancel = threading.Event()
        self._workers = [Worker(plan, device, self._cancel) for device in devices.threads]
        self.models = [kernel.program.traced for kernel in plan.kernels.values()]
        self._shortage_causes = [model.cause(code) for model in self.models for code in model.shortage_codes]

    def evaluate(self, values: np.ndarray, streams: RandomStreams) -> Evaluation:
        """Run a filter for each point or, if there are sites, for each site of each point."""
        earlier_warnings = self._solver_warnings()
        earlier_shortages = self._filters_with(self._shortage_causes)
        if self._vector.sites:
            count = len(self._vector.sites.labels)
            rows = values[:, self._vector.indices_by_site].reshape(len(values) * count, -1)
            sites = np.tile(np.arange(count), len(values))
            results = _join_sites(self._run(np.column_stack([rows, sites]), streams), count)
        else:
            results = self._run(values, streams)
        worst_census = {name: results[name] for name in ("effective", "step", "series")}
        shortages = self._filters_with(self._shortage_causes) - earlier_shortages
        diagnostics = FilterDiagnostics(worst_census, self._solver_warnings() - earlier_warnings, shortages)
        return Evaluation(results["value"].reshape(len(values), -1), results["state"], results["path"], diagnostics)

    def evaluate_site(self, site: int, values: np.ndarray, streams: RandomStreams) -> np.ndarray:
        """Filter one site at each row of values, and return the log-likelihoods."""
        return self._run(np.column_stack([values, np.full(len(values), site)]), streams)["value"]

    def faults(self) -> list[str]:
        """The causes of the model's faults that any filter has met so far."""
        known = [fault.cause for model in self.models for fault in model.faults]
        return [cause for worker in self._workers for cause in worker.run_counts.causes if cause in known]

    def _solver_warnings(self) -> Counter[str]:
        """The number of filters so far that got each of the solver's warnings."""
        causes = [fault.cause for model in self.models for fault in model.faults if fault.status == Status.ok]
        return self._filters_with(causes)

    def _filters_with(self, causes: list[str]) -> Counter[str]:
        """The number of filters so far that met each of these causes of a fault or a warning."""
        return Counter({cause: sum(worker.run_counts.causes[cause] for worker in self._workers) for cause in causes})

    def _run(self, arguments: np.ndarray, streams: RandomStreams) -> FilterResults:
        """Run a filter for each row of arguments. A stream's number is the cell's, from which a run's key is made."""
        workers = len(self._workers)
        parts: list[FilterResults] = []
        try:
            for chunk in np.array_split(arguments, math.ceil(len(arguments) / (_FILTERS_PER_REPORT * workers))):
                with streams.take(len(chunk)) as cells:
                    runs = RunRanges.from_cells(cells, 0, 1, chunk)
                    by_worker = [
                        runs.where(rows) for rows in np.array_split(np.arange(len(chunk)), workers) if len(rows)
                    ]
                    parts += map_in_threads(self._compute, self._workers, by_worker)
        except BaseException:
            self._cancel.set()
            raise
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def _compute(self, worker: Worker, runs: RunRanges) -> FilterResults:
        """Run some filters on one worker. One that fails gets a log-likelihood of -inf.

        One in which only some particles of individuals failed keeps its value, and is warned of at the estimate.
        To reject it would push the estimate further off, to where there is nothing to warn of.
        """
        with precision_scope(self.plan.request), on_the_cpu():
            raw = worker.compute(runs)
        (results,) = raw.results
        has_failed = ((raw.status > 0) & (not self._shortage_causes)) | np.isnan(results["value"])
        return results | {"value": np.where(has_failed, -np.inf, results["value"].astype(float))}


def _join_sites(results: FilterResults, sites: int) -> FilterResults:
    """Join the filters of each point's sites, as if one had taken all the series. `value` keeps a term for each."""
    results = jax.tree.map(lambda array: array.reshape(-1, sites, *array.shape[1:]), results)
    worst = results["effective"].argmin(1)
    at_worst = {name: results[name][np.arange(len(worst)), worst] for name in ("effective", "step", "series")}
    hidden = jax.tree.map(lambda array: array[:, :, 0], {name: results[name] for name in ("state", "path")})
    return at_worst | hidden | {"value": results["value"]}
