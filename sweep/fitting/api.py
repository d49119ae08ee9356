"""`sweep.fit`, which turns its keywords into a request."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from sweep.kernels.model import Model
from sweep.request.keywords import given, suggesting, unset
from sweep.request.sources import experiments
from sweep.request.sources.overlay import overlay

from .request import AROUND
from .runner import fit_request
from .types import FitMethod, FitOptions, FreeParameter, Gaps, Interval, Prediction, Transform


@suggesting
def fit(
    model: Model | str | None = None,
    data: Any = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    method: FitMethod = unset(None),
    free: Mapping[str, FreeParameter | ArrayLike] = unset(None),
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
    gaps: Gaps | None = unset("skip"),
    inputs: Mapping[str, str] | None = unset(None),
    allow_negative: bool = unset(False),
    start: float | str | None = unset(None),
    steps: int | None = unset(None),
    transform: Transform = unset("plain"),
    likelihood: Any = unset(None),
    prediction: Prediction | None = unset("one_step"),
    particles: int | None = unset(1000),
    starts: int = unset(16),
    bootstrap: int | None = unset(0),
    interval: Interval | None = unset(None),
    level: float = unset(0.95),
    chains: int | None = unset(8),
    draws: int | None = unset(1000),
    warmup: int | None = unset(500),
    holdout: float | str | None = unset(None),
    dt: float | None = unset(None),
    solver: Mapping[str, Any] | None = unset(None),
    precision: str | None = unset(None),
    seed: int | None = unset(0),
    fit: FitOptions | None = unset(None),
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
        time_format, dayfirst, seasons: For times that could be read in two ways. See docs/tables.md#dates-and-times.
        decimal, sheet, encoding: For a file that leaves them ambiguous.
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
        particles: The number in each filter, up to 2^20. Memory and time grow with it.
        starts: The number of starting points: the given one, and others scattered about it.
        bootstrap: The number of refits to censuses that are drawn with replacement.
        interval: "robust", for least-squares intervals that hold when a few counts settle an estimate. See
            docs/fitting.md#confidence-intervals.
        level: The coverage of the intervals.
        chains: The number of chains, for "mcmc".
        draws: The number of draws: in each chain for "mcmc", or in proportion to the likelihood for a filter's "mle".
        warmup: The number of warm-up steps in each chain, for "mcmc".
        holdout: The time from which censuses are forecast and not fitted, for "mcmc".
        dt, solver, seed: As in `sweep.run`.
        precision: A filter's floating-point type; by default, the model's. Other fits are in float64.
        fit: Any of the keys from `data` to `holdout` as one mapping, which is how a stored request holds them.
        name, description, figures, output, overwrite: As in `sweep.run`.
        device, devices, verify, compile_cache, progress: As in `sweep.run`.

    Returns:
        An `xarray.Dataset` with `estimate`, `lower` and `upper` by `parameter`, the `fitted` values, and more. If it
        has `draws`, it can be a sweep's `sample`. See docs/fit_details.md#fit-results.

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
