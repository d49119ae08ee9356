"""`sweep.fit`: estimate a model's parameters from counts."""

import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import xarray as xr

from sweep.engine import cache
from sweep.engine.devices import Devices, find_devices, on_the_cpu
from sweep.engine.skeleton import provenance
from sweep.figures import save_figures
from sweep.kernels.errors import SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.digests import digest
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.jumps import reads_the_time
from sweep.request import experiments
from sweep.request.censuses import start_doubt
from sweep.request.execution import Storing, read_execution
from sweep.request.figures import read_figures
from sweep.request.keywords import DEFAULT, given, suggesting
from sweep.request.overlay import overlay
from sweep.store.comparing import accept, compare, default_stem, own_path
from sweep.store.notes import CallNotes
from sweep.store.reading import Store
from sweep.store.writing import create, existing
from sweep.verification.sweeps import verify as verify_plan

from . import by_means, filtering, result, verifying
from .batches import Batches
from .problem import make_problem
from .request import AROUND, FitRequest, read_fit
from .stored import check_stored


@suggesting
def fit(
    model: Model | str | None = None,
    data: Any = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    method: str = DEFAULT,
    free: Mapping[str, Any] = DEFAULT,
    params: Mapping[str, Any] | None = DEFAULT,
    columns: Mapping[str, str] = DEFAULT,
    time: str | Sequence[str] | None = DEFAULT,
    series: Any = DEFAULT,
    variable: str | None = DEFAULT,
    value: str | None = DEFAULT,
    where: Mapping[str, Any] | None = DEFAULT,
    time_step: float | str | None = DEFAULT,
    time_format: str | None = DEFAULT,
    dayfirst: bool | None = DEFAULT,
    seasons: Sequence[str] | None = DEFAULT,
    decimal: str | None = DEFAULT,
    sheet: str | None = DEFAULT,
    encoding: str | None = DEFAULT,
    gaps: str | None = DEFAULT,
    inputs: Mapping[str, str] | None = DEFAULT,
    allow_negative: bool = DEFAULT,
    start: float | str | None = DEFAULT,
    steps: int | None = DEFAULT,
    transform: str = DEFAULT,
    likelihood: Any = DEFAULT,
    prediction: str | None = DEFAULT,
    particles: int | None = DEFAULT,
    starts: int = DEFAULT,
    bootstrap: int | None = DEFAULT,
    interval: str | None = DEFAULT,
    level: float = DEFAULT,
    chains: int | None = DEFAULT,
    draws: int | None = DEFAULT,
    warmup: int | None = DEFAULT,
    holdout: float | str | None = DEFAULT,
    dt: float | None = DEFAULT,
    solver: Mapping[str, Any] | None = DEFAULT,
    precision: str | None = DEFAULT,
    seed: int | None = DEFAULT,
    fit: Mapping[str, Any] | None = DEFAULT,
    name: str | None = DEFAULT,
    description: str | None = DEFAULT,
    figures: Mapping[str, Any] | bool | None = DEFAULT,
    output: str | os.PathLike[str] | None = DEFAULT,
    overwrite: bool = DEFAULT,
    device: str = DEFAULT,
    devices: int | None = DEFAULT,
    verify: bool = DEFAULT,
    compile_cache: bool = DEFAULT,
    progress: bool = DEFAULT,
) -> xr.Dataset:
    """Fit a model's parameters to counts. See docs/fitting.md.

    The result has `estimate`, `lower`, `upper`, `residual`, `converged` and more. With `bootstrap`, mcmc or a filter it
    can be a sweep's `sample`.

    data: a CSV, TSV or xlsx file, or a DataFrame.
    method: "cls" (one-step least squares), "trajectory", "curve", "mle" or "mcmc".
    free, params: the parameters to fit and where to start, as {"r": 1.0}; and values for the others.
        For mcmc, a prior goes as {"r": {"start": 1, "prior": {"lognormal": [0, 0.5]}}}.
        {"K": {"start": 100, "by": "series"}} gives each series its own K, and with mcmc "pool" can tie those together.
    columns, time, series: the columns of each variable, as {"N": "Count"}; of times; and of replicates.
    variable, value: in a long table, the columns of names and of counts.
    where: the rows to use, as {"site": "A"}.
    time_step, start: the data's time in one model step, as 7 or "1 month"; and at step 0.
    time_format, dayfirst, seasons, decimal, sheet, encoding: for a file that leaves them in doubt.
    gaps: "bridge" for a one-step fit to step across missing censuses; by default, "skip".
    inputs: parameters that a column sets, as {"K": "Area"}. A column that changes with time drives the model.
    allow_negative: True for values that are not counts.
    steps: with no `time`, the steps before each row is observed.
    transform: "plain", "sqrt" or "log".
    likelihood: "poisson", "negative_binomial", "normal" or "model". A filter also takes "binomial", or a function.
    prediction: "one_step", "trajectory", or "filter" for counts with observation error; see docs/filtering.md.
    particles, precision: the filter's size (1,000), and by default the model's precision.
    starts, bootstrap, level: starting points (16), refits (0), and the intervals' level (0.95).
    interval: "robust", for least-squares intervals that hold when a few counts settle an estimate.
    chains, draws, warmup, holdout: for mcmc; censuses from the time `holdout` on are forecast, not fitted.
    fit: any of the keys from `data` to `holdout` as one mapping, which is how YAML and a stored request hold them.
    The other arguments are as in `sweep.run`.
    """
    keys = given(locals(), "experiment", "config_dir")
    for key in ("model", "data"):  # None is their default, and must not remove an experiment's
        if keys[key] is None:
            del keys[key]
    overrides = {key: keys[key] for key in keys if key in AROUND}
    within_fit = {key: keys[key] for key in keys if key not in AROUND}
    overrides["fit"] = {**(overrides.get("fit") or {}), **within_fit}
    base = experiments.load({"experiment": experiment}, config_dir, overrides) if experiment else {}
    return fit_request(overlay({"name": experiment, **base}, overrides))


class _Method(NamedTuple):
    """A way to fit, set up for one request."""

    identity: Identity
    estimate: Callable[[], xr.Dataset]
    check_stored: Callable[[Store, Mapping[str, Any]], str]
    verify: Callable[[xr.Dataset], str]
    noise_only: list[str]  # free parameters that it cannot estimate
    depends_on_start: bool  # whether it matters which time is the model's step 0


def _method(request: FitRequest, devices: Devices, shows_progress: bool) -> _Method:
    if request.errors:
        surface = filtering.Surface(request, devices, shows_progress)
        return _Method(
            identity=surface.identity,
            estimate=partial(filtering.estimate, surface),
            check_stored=partial(filtering.check_stored, surface),
            verify=lambda fit: str(verify_plan(surface.whole_plan, devices, surface.of_the_first_site(fit))),
            noise_only=[],
            depends_on_start=True,
        )
    problem, data = make_problem(request)
    batches = Batches(problem, data, devices)
    return _Method(
        identity=problem.identity,
        estimate=partial(by_means.estimate, batches),
        check_stored=partial(check_stored, batches),
        verify=partial(verifying.verify, batches),
        noise_only=by_means.noise_only(problem),
        depends_on_start=not request.one_step or reads_the_time(problem.traced),
    )


def _estimate(request: FitRequest, method: _Method, attrs: Mapping[str, Any]) -> xr.Dataset:
    ds = method.estimate().assign_attrs(attrs)
    problems = [*result.problems(ds, method.noise_only), ds.attrs["problems"]]
    if method.depends_on_start:
        problems.append(start_doubt(request.resolved["fit"], request.series, request.lead))
    return ds.assign_attrs(problems=" ".join(filter(None, problems)))


def fit_request(keys: Mapping[str, Any], storing: Storing = Storing.if_asked) -> xr.Dataset:
    """Make a fit, or find it in its store."""
    how = read_execution({name: value for name, value in keys.items() if name != "fit"})
    if how.compile_cache:
        cache.switch_on()
    figures = read_figures(keys.get("figures", True))
    # Only batches of fits, chains or filters go to the device. The rest is too small to gain by it.
    with on_the_cpu():
        request = read_fit(keys)
    devices = find_devices(how.device, how.devices)
    with jax.enable_x64(True), on_the_cpu():
        method = _method(request, devices, how.progress)
        attrs = _describe(request, method.identity, keys, devices.label, figures)

        def check(store: Store) -> str:
            return method.check_stored(store, attrs)

        output = how.output
        if storing == Storing.apart or (storing == Storing.always and output is None):
            output = own_path(output or default_stem(attrs["name"]), attrs, None if how.overwrite else check)
        store = existing(output) if output else None
        if store and how.overwrite:
            store.to_fill()  # refuses now what could not be replaced later
        is_found = store is not None and not how.overwrite
        if store and is_found:
            accept(store, attrs, check(store), unfinished=False)
            ds = store.dataset().load()
        else:
            ds = _estimate(request, method, attrs)
        CallNotes(verified=method.verify(ds) if how.verify else "").add_to(ds)
        if output and not is_found:
            compare(create(output, ds, how.overwrite), attrs)  # another command may have been first
    if ds.attrs["problems"]:
        warnings.warn(ds.attrs["problems"], SweepWarning, stacklevel=4)
    if output:
        drawn = [] if figures is None else save_figures(ds, output, figures or {"fit": {}})
        CallNotes(source=output, figures=drawn).add_to(ds)
    return ds


def _describe(
    request: FitRequest, identity: Identity, keys: Mapping[str, Any], device: str, figures: Any
) -> dict[str, Any]:
    """A fit's attributes."""
    series = request.series
    clock = series.clock
    timing = f"each observed after {request.lead} step(s)"
    if "time" in request.resolved["fit"]:
        timing = f"a model step is {clock.in_words()} in the data's time, counted from {clock.name(-request.lead)}"
        if clock.shift:
            timing += f"; times were moved to it by up to {clock.shift:.3g} of a step"
    of_pools = [name for pool in request.pools for name in pool.by_name]
    arrays = (series.times, series.values, *series.inputs.values())
    return {
        **provenance(request.resolved, str(keys.get("name") or "fit"), device, str(identity)),
        "data_digest": digest(series.sites or series.labels, [array.tobytes() for array in arrays]),
        "description": str(keys.get("description") or ""),
        "figures": json.dumps(figures or {"fit": {}}),
        "method": request.method,
        "level": request.level,
        "timing": timing,
        "largest_shift": clock.shift,
        "rows_not_picked": series.unpicked,
        **({"pool_params": json.dumps(of_pools)} if of_pools else {}),
    }
