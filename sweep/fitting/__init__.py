"""`sweep.fit`: estimate a model's parameters from counts."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from sweep.engine.devices import find_devices
from sweep.engine.skeleton import provenance
from sweep.figures import save_figures
from sweep.kernels.errors import SweepWarning, require
from sweep.kernels.model import Model
from sweep.kernels.runtime.identity import digest
from sweep.request import experiments
from sweep.request.figures import read_figures
from sweep.request.keys import read_execution
from sweep.request.keywords import DEFAULT, given, suggesting
from sweep.request.overlay import overlay
from sweep.store.identity import accept, compare, default_stem, own_path
from sweep.store.writing import create, existing

from . import optimise, result
from .batches import Batches
from .diagnosis import diagnose
from .forecast import forecast
from .mcmc import sample
from .problem import Problem, make_problem, usable
from .request import AROUND, read_fit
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
    likelihood: str | None = DEFAULT,
    prediction: str | None = DEFAULT,
    starts: int = DEFAULT,
    bootstrap: int | None = DEFAULT,
    level: float = DEFAULT,
    chains: int | None = DEFAULT,
    draws: int | None = DEFAULT,
    warmup: int | None = DEFAULT,
    holdout: float | str | None = DEFAULT,
    dt: float | None = DEFAULT,
    solver: Mapping[str, Any] | None = DEFAULT,
    seed: int | None = DEFAULT,
    fit: Mapping[str, Any] | None = DEFAULT,
    name: str | None = DEFAULT,
    description: str | None = DEFAULT,
    figures: Mapping[str, Any] | bool | None = DEFAULT,
    output: str | os.PathLike[str] | None = DEFAULT,
    overwrite: bool = DEFAULT,
    device: str = DEFAULT,
    devices: int | None = DEFAULT,
    progress: bool = DEFAULT,
) -> xr.Dataset:
    """Fit a model's parameters to counts. See docs/fitting.md.

    The result has `estimate`, `lower`, `upper`, `residual`, `converged` and more. With `bootstrap` or mcmc it can be
    a sweep's `sample`.

    data: a CSV, TSV or xlsx file, or a DataFrame.
    method: "cls" (one-step least squares), "trajectory", "curve", "mle" or "mcmc".
    free, params: the parameters to fit and where to start, as {"r": 1.0}; and values for the others.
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
    likelihood, prediction: "poisson", "negative_binomial", "normal" or "model"; "one_step" or "trajectory".
    starts, bootstrap, level: starting points (16), refits (0), and the intervals' level (0.95).
    chains, draws, warmup, holdout: for mcmc; censuses from the time `holdout` on are forecast, not fitted.
    fit: any of the keys from `data` to `holdout` as one mapping, which is how YAML and a stored request hold them.
    The other arguments are as in `sweep.run`.
    """
    keys = given(locals(), "experiment", "config_dir")
    keys = {key: each for key, each in keys.items() if each is not None or key not in ("model", "data")}
    overrides = {key: each for key, each in keys.items() if key in AROUND}
    overrides["fit"] = {**(overrides.get("fit") or {}), **{key: keys[key] for key in keys if key not in AROUND}}
    base = experiments.load({"experiment": experiment}, config_dir, overrides) if experiment else {}
    return fit_request(overlay({"name": experiment, **base}, overrides))


def fit_request(keys: Mapping[str, Any], stored: bool = False, distinct: bool = False) -> xr.Dataset:
    """If the result must be `stored` it gets a name of its own; if `distinct`, even when an output is given."""
    request = read_fit(keys)
    how = read_execution({name: value for name, value in keys.items() if name != "fit"})
    figures, devices = read_figures(keys.get("figures", True)), find_devices(how.device, how.devices)
    require("optimistix", "fit")
    with jax.enable_x64(True):
        problem, data = make_problem(request)
        attrs = _describe(problem, keys, devices.label, figures)
        output, check = how.output, partial(check_stored, problem, data, attrs=attrs)
        if distinct or (stored and output is None):
            output = own_path(output or default_stem(attrs["name"]), attrs, None if how.overwrite else check)
        store = existing(output) if output else None
        if store and how.overwrite:
            store.to_fill()  # refuses now what could not be replaced later
        if store and not how.overwrite:
            accept(store, attrs, check(store), unfinished=False)
            ds = store.dataset().load()
        else:
            ds = _estimate(Batches(problem, data, devices)).assign_attrs(attrs)
            ds.attrs["problems"] = " ".join(result.problems(ds))
            if output:
                compare(create(output, ds, how.overwrite), attrs)  # another command may have been first
    if ds.attrs["problems"]:
        warnings.warn(ds.attrs["problems"], SweepWarning, stacklevel=4)
    if output:
        drawn = [] if figures is None else save_figures(ds, output, figures or {"fit": {}})
        ds.encoding.update(source=output, figures=drawn)
    return ds


def _describe(problem: Problem, keys: Mapping[str, Any], device: str, figures: Any) -> dict[str, Any]:
    request, series = problem.request, problem.request.series
    clock, timing = series.clock, f"each observed after {request.lead} step(s)"
    if "time" in request.resolved["fit"]:
        timing = f"a model step is {clock.in_words()} in the data's time, counted from {clock.name(-request.lead)}"
        timing += f"; times were moved to it by up to {clock.shift:.3g} of a step" * bool(clock.shift)
    return {
        **provenance(request.resolved, str(keys.get("name") or "fit"), device, str(problem.identity)),
        "data_digest": digest(
            series.labels, [x.tobytes() for x in (series.times, series.values, *series.inputs.values())]
        ),
        "description": str(keys.get("description") or ""),
        "figures": json.dumps(figures or {"fit": {}}),
        "method": request.method,
        "level": request.level,
        "timing": timing,
        "largest_shift": clock.shift,
        "rows_not_picked": series.unpicked,
    }


def _estimate(batches: Batches) -> xr.Dataset:
    problem, data, request = batches.problem, batches.data, batches.problem.request
    best = optimise.estimate(batches)
    # Which predictions are zero was judged at the starting values. If the estimate disagrees, go by the estimate.
    if np.isfinite(best.loss) and not np.array_equal(used := usable(problem, best.z, data), data.used):
        data = data._replace(used=used)
        batches = Batches(problem, data, batches.devices)
        best = optimise.estimate(batches)
    found = diagnose(problem, best.z, best.loss, data)
    z, identifiable, at_bound, converged = (
        best.z,
        found.identifiable,
        found.at_bound,
        best.converged and found.stationary,
    )
    extra: dict[str, Any] = {"log_likelihood": -best.loss} if request.likelihood else {"sum_of_squares": 2 * best.loss}
    draws, interval, ends = None, "asymptotic", found.interval(z, data, request.level)
    if request.method == "mcmc":
        chains, diagnostics = sample(batches, z, found)
        z, draws, interval = np.median(chains, 0), np.asarray(data.bounds.natural(chains)), "posterior"
        extra |= diagnostics | (forecast(problem, chains, data) if request.holdout is not None else {})
        mixed = (extra["r_hat"][1] < 1.05).all() and (extra["ess"][1] > 100).all()
        converged = mixed and extra["divergences"] <= 0.01 * len(chains)
    elif request.counts["bootstrap"]:
        draws, interval = optimise.bootstrap(batches, z, at_bound), "bootstrap percentile"
    if draws is not None:
        extra["draws"] = ("draw", "parameter"), draws
        kept, tail = draws[~np.isnan(draws).any(1)], (1 - request.level) / 2
        ends = np.quantile(kept, [tail, 1 - tail], axis=0) if len(kept) else ends * np.nan
    if request.method == "mle":
        (ends, closes), interval = optimise.profile(batches, best, found), "profile likelihood"
        identifiable = identifiable & np.isfinite(ends).all(0) & closes.any(0)
    variables = {
        "estimate": ("parameter", np.asarray(data.bounds.natural(z))),
        "lower": ("parameter", ends[0]),
        "upper": ("parameter", ends[1]),
        "converged": bool(converged),
        "at_bound": ("parameter", at_bound),
        "identifiable": ("parameter", identifiable),
    }
    return xr.Dataset(
        variables | extra | result.data_variables(problem, z, data), result.coords(problem), {"interval": interval}
    )
