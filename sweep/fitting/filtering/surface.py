"""A filter's log-likelihood as a function of z. Each value is one run of an ordinary sweep's kernel."""

import contextlib
import math
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from sweep.engine.devices import Devices, on_the_cpu
from sweep.engine.plan import Plan, make_plan, precision_scope
from sweep.engine.progress import progress
from sweep.engine.run_ranges import Stretches
from sweep.engine.threads import in_threads
from sweep.engine.worker import Worker
from sweep.fitting.bounds import Bounds, log_prior, log_priors
from sweep.fitting.free import Free
from sweep.fitting.pooling import estimated
from sweep.fitting.problem import error_params
from sweep.fitting.request import FitRequest
from sweep.fitting.scales import scales_at_zero
from sweep.fitting.sites import Sites
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Param
from sweep.kernels.runtime.filtering.particles import SITE
from sweep.kernels.runtime.statuses import Status
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.noise_parameters import noise_of
from sweep.request.axes.forcing import as_plain
from sweep.request.counts.likelihoods import OBSERVER, Density, as_options
from sweep.request.options.timing import timing
from sweep.request.validating import read_request

_BETWEEN_REPORTS = 256  # filters for each worker

Raw = dict[str, Any]  # a filter's results, with runs along the first axis


def _plan(request: FitRequest, free: dict[str, Free], by_site: bool = False) -> Plan:
    """`by_site`, a run filters just one series, whose number follows the free parameters."""
    assert request.errors
    model = request.model
    if by_site:
        model = replace(model, params={**model.params, SITE: Param(0, integer=True)})
        free = free | {SITE: Free(0)}
    options = as_options(
        request.model, request.series, request.lead, request.errors, request.effort.particles, request.holdout
    )
    keys = {
        "model": model,
        "params": request.fixed | {name: parameter.start for name, parameter in free.items()},
        "observe": [{OBSERVER: options}],
        "seed": request.seed,
        "precision": request.precision,
        **timing(request.model),
    }
    sweep = read_request(keys)
    params = {name: value for name, value in sweep.params.items() if name not in free}
    return make_plan(replace(sweep, params=params, searched=tuple(free)))


def _sites_together(raw: Raw, sites: int) -> Raw:
    """From a run for each site of each point, the results that one filter of all the sites would give."""
    raw = jax.tree.map(lambda array: array.reshape(-1, sites, *array.shape[1:]), raw)
    worst = raw["effective"].argmin(1)
    at_worst = {name: raw[name][np.arange(len(worst)), worst] for name in ("effective", "step", "series")}
    hidden = jax.tree.map(lambda array: array[:, :, 0], {name: raw[name] for name in ("state", "path")})
    return at_worst | hidden | {"by_site": raw["value"], "value": raw["value"].sum(1)}


def _narrowing(name: str, of_the_error: Collection[str], of_the_noise: Collection[str]) -> int:
    """The way in which a parameter makes the error or the noise vanish: 1 by rising, -1 by falling, or 0 if neither."""
    if name in of_the_error and name.startswith(("size_", "p_")):
        return 1
    return -1 if name in of_the_error or name in of_the_noise else 0


class Surface:
    """Every value gets new draws, and the same ones whenever the same values are asked for in the same order."""

    def __init__(self, request: FitRequest, devices: Devices, shows_progress: bool) -> None:
        assert request.errors
        if request.holdout is not None and any(isinstance(kind, Density) for kind in request.errors.kinds.values()):
            raise SweepError("`holdout` draws counts from the likelihood, which it cannot do for your own. Remove it.")
        own = error_params(request, request.errors)
        settled = (*request.model.params, *request.resolved["params"])
        free = request.free | {name: own[name] for name in own if name not in settled}
        self.request = request
        self.sites = Sites.of(request.series, free)
        self.plan = _plan(request, free, by_site=bool(self.sites))
        self.shows_progress = shows_progress
        # An SD's sign means nothing, so without a bound every maximum would have a twin.
        noise = noise_of(next(iter(self.plan.kernels.values())).program.traced)
        sds = [name for name in noise.only & noise.sds & set(free) if free[name].low < 0 < free[name].start]
        self.columns = free | {name: replace(free[name], low=0) for name in sds}
        self.free = self.sites.expand(self.columns) if self.sites else self.columns
        narrowing = np.array([_narrowing(name, own, noise.only) for name in free])
        self.narrowing = narrowing[self.sites.columns] if self.sites else narrowing
        self.cancel = threading.Event()
        self.workers = [Worker(self.plan, device, self.cancel) for device in devices.threads]
        self.used = 0  # filters so far, by which each gets its own draws
        self._report: Callable[[int], None] = lambda done: None
        self.bounds = Bounds.of(list(self.free.values()), self._scales_at_zero())

    def _scales_at_zero(self) -> np.ndarray:
        def loss(values: np.ndarray) -> float:
            self.used = 0  # every try has the same draws, and the fit's own are left as they were
            return -float(self.filter(values[None])["value"][0])

        counts = np.isfinite(self.request.series.values).sum()
        scales = scales_at_zero(list(self.free.values()), loss, least_change=counts / 2)
        self.used = 0
        return scales

    @property
    def identity(self) -> Identity:
        fixed = {name: as_plain(value) for name, value in self.request.fixed.items()}
        return Identity.of_all([self.plan.identity], constants=(fixed, self.free))

    @property
    def reported(self) -> dict[str, Free]:
        """All that the fit estimates."""
        return self.free | estimated(self.request.pools)

    @property
    def places(self) -> np.ndarray:
        """Of each site's parameters among all, with the axes (site, column). One row, if all are shared."""
        return self.sites.places if self.sites else np.arange(len(self.free))[None]

    @property
    def whole_plan(self) -> Plan:
        """One in which a run filters every series, with the same parameters."""
        return _plan(self.request, self.columns) if self.sites else self.plan

    @property
    def warnings(self) -> Counter[str]:
        """The filters so far that got each of the solver's warnings."""
        faults = [fault for kernel in self.plan.kernels.values() for fault in kernel.program.traced.faults]
        causes = sum((worker.tally.causes for worker in self.workers), Counter[str]())
        return Counter({fault.cause: causes[fault.cause] for fault in faults if fault.status == Status.ok})

    def of_the_first_site(self, fit: xr.Dataset) -> np.ndarray:
        return fit["estimate"].values[self.places[0]]

    @contextlib.contextmanager
    def stage(self, label: str, total: int | None = None) -> Iterator[None]:
        """Shows the progress of the filters that are run within it."""
        before = self.used
        with progress(total, self.shows_progress, "filters", label) as report:
            self._report = lambda done: report(done - before)
            try:
                yield
            except BaseException:
                self.cancel.set()
                raise

    def natural(self, z: np.ndarray) -> np.ndarray:
        return self.bounds.natural(z, np)

    def _compute(self, worker: Worker, runs: Stretches) -> Raw:
        with precision_scope(self.plan.request), on_the_cpu():
            raw = worker.compute(runs)
        (found,) = raw.results
        has_failed = (raw.status > 0) | np.isnan(found["value"])
        return found | {"value": np.where(has_failed, -np.inf, found["value"].astype(float))}

    def _run(self, values: np.ndarray) -> Raw:
        workers = len(self.workers)
        parts: list[Raw] = []
        for some in np.array_split(values, math.ceil(len(values) / (_BETWEEN_REPORTS * workers))):
            numbers = np.arange(len(some))
            runs = Stretches.of_cells(self.used + numbers, 0, 1, some)
            shares = [runs.where(rows) for rows in np.array_split(numbers, workers) if len(rows)]
            parts += in_threads(self._compute, self.workers, shares)
            self.used += len(some)
            self._report(self.used)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def filter_at(self, sites: np.ndarray | int, values: np.ndarray) -> Raw:
        """One site for each row of its own parameters."""
        return self._run(np.column_stack([values, np.broadcast_to(sites, len(values))]))

    def filter(self, values: np.ndarray) -> Raw:
        """At each row of parameters."""
        if not self.sites:
            return self._run(values)
        count = len(self.sites.labels)
        rows = values[:, self.places].reshape(len(values) * count, -1)
        return _sites_together(self.filter_at(np.tile(np.arange(count), len(values)), rows), count)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(log_prior(self.free.values(), self.natural(z), np), nan=-np.inf, neginf=-np.inf)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """With any priors. If there are sites, it has a term for each."""
        raw = self.filter(self.natural(z))
        if not self.sites:
            return raw["value"] + self.log_prior(z)
        with np.errstate(all="ignore"):
            priors = np.nan_to_num(log_priors(self.free.values(), self.natural(z), np), nan=-np.inf, neginf=-np.inf)
        shared = priors[:, self.sites.shared].sum(1, keepdims=True) / len(self.sites.labels)
        return raw["by_site"] + priors[:, self.sites.own].sum(2) + shared
