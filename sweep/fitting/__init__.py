"""`sweep.fit`: estimate a model's parameters from counts."""

import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import xarray as xr

from sweep.engine import cache, placement
from sweep.engine.devices import Devices, find_devices, on_the_cpu
from sweep.engine.result_layout import provenance
from sweep.figures import save_figures
from sweep.kernels.errors import SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.digests import digest
from sweep.kernels.runtime.tracing.counts import reads_a_count
from sweep.kernels.runtime.tracing.discontinuities import reads_the_time
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.traces import TracedModel
from sweep.request.axes.forcing import Forcing
from sweep.request.counts.censuses import start_doubt
from sweep.request.counts.summed_outputs import warnings_of_outputs
from sweep.request.counts.totals import empty_rows_matter, warnings_of_gaps
from sweep.request.keywords import given, suggesting, unset
from sweep.request.options.execution import Storing, read_execution
from sweep.request.options.figures import read_figures
from sweep.request.sources import experiments
from sweep.request.sources.overlay import overlay
from sweep.store.call_info import CallNotes
from sweep.store.comparing import accept, compare, default_stem, own_path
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
    method: str = unset(None),
    free: Mapping[str, Any] = unset(None),
    params: Mapping[str, Any] | None = unset(None),
    columns: Mapping[str, str] = unset(None),
    time: str | Sequence[str] | None = unset(None),
    series: Any = unset(None),
    variable: str | None = unset(None),
    value: str | None = unset(None),
    where: Mapping[str, Any] | None = unset(None),
    time_step: float | str | None = unset(None),
    time_format: str | None = unset(None),
    dayfirst: bool | None = unset(None),
    seasons: Sequence[str] | None = unset(None),
    decimal: str | None = unset(None),
    sheet: str | None = unset(None),
    encoding: str | None = unset(None),
    gaps: str | None = unset("skip"),
    inputs: Mapping[str, str] | None = unset(None),
    allow_negative: bool = unset(False),
    start: float | str | None = unset(None),
    steps: int | None = unset(None),
    transform: str = unset("plain"),
    likelihood: Any = unset(None),
    prediction: str | None = unset("one_step"),
    particles: int | None = unset(1000),
    starts: int = unset(16),
    bootstrap: int | None = unset(0),
    interval: str | None = unset(None),
    level: float = unset(0.95),
    chains: int | None = unset(8),
    draws: int | None = unset(1000),
    warmup: int | None = unset(500),
    holdout: float | str | None = unset(None),
    dt: float | None = unset(None),
    solver: Mapping[str, Any] | None = unset(None),
    precision: str | None = unset(None),
    seed: int | None = unset(0),
    fit: Mapping[str, Any] | None = unset(None),
    name: str | None = unset(None),
    description: str | None = unset(None),
    figures: Mapping[str, Any] | bool | None = unset(True),
    output: str | os.PathLike[str] | None = unset(None),
    overwrite: bool = unset(False),
    device: str = unset("auto"),
    devices: int | None = unset(None),
    verify: bool = unset(False),
    compile_cache: bool = unset(False),
    progress: bool = unset(True),
) -> xr.Dataset:
    """Estimate a model's parameters from counts. See docs/fitting.md.

    In YAML and on the command line, the keys from `data` to `holdout` go under `fit`.

    Args:
        model: As in `sweep.run`.
        data: A CSV, TSV or xlsx file, or a DataFrame. See docs/tables.md.
        experiment, config_dir: As in `sweep.run`.
        method: "cls" (one-step least squares), "trajectory", "curve", "mle" or "mcmc". By default "cls" if there is a
            `time`, and otherwise "curve".
        free: The parameters to estimate and where to start, as `{"r": 1.0}`. In place of a number, a mapping may give
            `start`, `low`, `high`, a `prior`, `by` and `pool`. The name of an array frees all its elements. See
            docs/fit_details.md#free-parameters.
        params: Values for the other parameters.
        columns: The column of each model variable, as `{"N": "Count"}`. In a long table, its name there.
        time: The column, or columns, of times.
        series: The column, or columns, that tell cages, ponds or plots apart.
        variable, value: In a long table, the columns of names and of counts.
        where: The rows to use, as `{"site": "A"}`.
        time_step: The data's time in one model step, as 7 or "1 month". By default, the commonest gap.
        time_format, dayfirst, seasons: For times that could be read in two ways. See docs/tables.md#times.
        decimal, sheet, encoding: For a file that leaves them in doubt.
        gaps: "bridge" for a one-step fit to step across missing censuses.
        inputs: Parameters that a column sets, as `{"K": "Area"}`. A column that changes with time drives the model.
        allow_negative: True for traits, and other values that are not counts.
        start: The data's time, or date, at the model's step 0. By default 0; but the first census, if that is off the
            step or over 100 steps later. Unless that is a date or a year, a warning then says so where it matters.
        steps: With no `time`, the steps before each row is observed. By default 1, or 0 for a curve.
        transform: The scale of the errors: "plain", "sqrt" or "log".
        likelihood: "poisson", "negative_binomial", "normal" or "model". A filter also takes "binomial", or a function.
            See docs/fit_details.md#likelihoods.
        prediction: For a likelihood: "one_step", "trajectory", or "filter" for counts with observation error. See
            docs/filtering.md.
        particles: Of each filter, up to 2^20. Memory and time grow with it.
        starts: Starting points: the given one, and others scattered about it.
        bootstrap: Refits to censuses that are drawn with replacement.
        interval: "robust", for least-squares intervals that hold when a few counts settle an estimate. See
            docs/fitting.md#intervals.
        level: Of the intervals.
        chains: For "mcmc".
        draws: For "mcmc", of each chain. For a filter's "mle", draws in proportion to the likelihood.
        warmup: For "mcmc", of each chain.
        holdout: For "mcmc". Censuses from this time on are forecast, and not fitted.
        dt, solver, seed: As in `sweep.run`.
        precision: Of a filter; by default, the model's. Other fits are in float64.
        fit: Any of the keys from `data` to `holdout` as one mapping, which is how a stored request holds them.
        name, description, figures, output, overwrite: As in `sweep.run`.
        device, devices, verify, compile_cache, progress: As in `sweep.run`.

    Returns:
        An `xarray.Dataset` with `estimate`, `lower` and `upper` by `parameter`, the `fitted` values, and more. If it
        has `draws`, it can be a sweep's `sample`. See docs/fit_details.md#the-result.

    Example:
        >>> import sweep
        >>> fit = sweep.fit("examples/ricker.py:ricker", "examples/simulated_counts.csv", time="Day",
        ...                 columns={"N": "Individuals"}, transform="sqrt", free={"r": 1.0, "K": 100.0})
        >>> bool(fit["converged"]), fit["parameter"].values.tolist()
        (True, ['r', 'K'])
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
    traced: TracedModel
    estimate: Callable[[], xr.Dataset]
    check_stored: Callable[[Store, Mapping[str, Any]], str]
    verify: Callable[[xr.Dataset], str]
    noise_only: list[str]  # free parameters that it cannot estimate
    depends_on_start: bool  # whether it matters which time is the model's step 0


def _warnings_of_totals(request: FitRequest, traced: TracedModel) -> list[str]:
    series = request.series
    said = [message for name, message in warnings_of_gaps(request.model, series).items() if reads_a_count(traced, name)]
    if request.errors:  # the filter's observer warns of its own outputs
        return said
    changing = [name for name, values in series.inputs.items() if values.ndim > 1]
    changing += [name for name, value in request.fixed.items() if isinstance(value, Forcing)]
    return said + warnings_of_outputs(traced, series.names, request.adds_to_total, changing)


def _method(request: FitRequest, devices: Devices, shows_progress: bool) -> _Method:
    if request.errors:
        surface = filtering.Surface(request, devices, shows_progress)
        return _Method(
            identity=surface.identity,
            traced=next(iter(surface.plan.kernels.values())).program.traced,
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
        traced=problem.traced,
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
    particles = request.effort.particles * len(request.series.values) if request.errors else 0
    devices = find_devices(how.device, how.devices, placement.for_fit(particles))
    if how.progress:
        devices.announce()
    with jax.enable_x64(True), on_the_cpu():
        method = _method(request, devices, how.progress)
        for message in _warnings_of_totals(request, method.traced):
            warnings.warn(message, SweepWarning, stacklevel=4)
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
    arrays = [series.times, series.values, *series.inputs.values()]
    if empty_rows_matter(request.model, series, request.lead):
        arrays += [series.is_blank, series.is_deferred]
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
