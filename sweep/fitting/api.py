"""`sweep.fit`, which turns its keywords into a request."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from sweep.kernels.model import Model
from sweep.kernels.types import Precision, SolverOptions
from sweep.request.keywords import explicit_arguments, sentinel, with_keyword_suggestions
from sweep.request.sources import experiments
from sweep.request.sources.overlay import overlay
from sweep.request.types.axes import ParamValue
from sweep.request.types.counts import Transform
from sweep.request.types.figures import FigureOptions
from sweep.request.types.options import Device
from sweep.tables.types import DecimalMark, TableSource

from .request import OUTER_KEYS
from .runner import fit_request
from .types import Columns, FitMethod, FitOptions, FreeParameter, Gaps, Interval, LikelihoodSpec, Prediction


@with_keyword_suggestions
def fit(
    model: Model | str | None = None,
    data: TableSource | Mapping[str, Any] | None = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    method: FitMethod = sentinel(None),
    free: Mapping[str, FreeParameter | ArrayLike] = sentinel(None),
    params: Mapping[str, ParamValue] | None = sentinel(None),
    columns: Columns = sentinel(None),
    time: str | Sequence[str | int] | None = sentinel(None),
    series: str | Sequence[str] | None = sentinel(None),
    variable: str | None = sentinel(None),
    value: str | None = sentinel(None),
    where: Mapping[str, Any] | None = sentinel(None),
    time_step: float | str | None = sentinel(None),
    time_format: str | None = sentinel(None),
    dayfirst: bool | None = sentinel(None),
    seasons: Sequence[str] | None = sentinel(None),
    decimal: DecimalMark | None = sentinel(None),
    sheet: str | None = sentinel(None),
    encoding: str | None = sentinel(None),
    gaps: Gaps | None = sentinel("skip"),
    inputs: Mapping[str, str] | None = sentinel(None),
    allow_negative: bool = sentinel(False),
    start: float | str | None = sentinel(None),
    steps: int | None = sentinel(None),
    transform: Transform = sentinel("plain"),
    likelihood: LikelihoodSpec | None = sentinel(None),
    prediction: Prediction | None = sentinel("one_step"),
    particles: int | None = sentinel(1000),
    starts: int = sentinel(16),
    bootstrap: int | None = sentinel(0),
    interval: Interval | None = sentinel(None),
    level: float = sentinel(0.95),
    chains: int | None = sentinel(8),
    draws: int | None = sentinel(1000),
    warmup: int | None = sentinel(500),
    holdout: float | str | None = sentinel(None),
    dt: float | None = sentinel(None),
    solver: SolverOptions | None = sentinel(None),
    precision: Precision | None = sentinel(None),
    seed: int | None = sentinel(0),
    fit: FitOptions | None = sentinel(None),
    name: str | None = sentinel(None),
    description: str | None = sentinel(None),
    figures: Mapping[str, FigureOptions | None] | bool | None = sentinel(True),
    output: str | os.PathLike[str] | None = sentinel(None),
    overwrite: bool = sentinel(False),
    device: Device = sentinel("auto"),
    devices: int | None = sentinel(None),
    verify: bool = sentinel(False),
    compile_cache: bool = sentinel(False),
    progress: bool = sentinel(True),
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
    keys = explicit_arguments(locals(), "experiment", "config_dir")
    for key in ("model", "data"):  # None is their default, and must not remove an experiment's
        if keys[key] is None:
            del keys[key]
    overrides = {key: keys[key] for key in keys if key in OUTER_KEYS}
    within_fit = {key: keys[key] for key in keys if key not in OUTER_KEYS}
    overrides["fit"] = {**(overrides.get("fit") or {}), **within_fit}
    base = experiments.load({"experiment": experiment}, config_dir, overrides) if experiment else {}
    return fit_request(overlay({"name": experiment, **base}, overrides))
