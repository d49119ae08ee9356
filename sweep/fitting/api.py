"""`sweep.fit`, which turns its keywords into a request."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from sweep import values as read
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
from .types import Columns, FitMethod, FitOptions, FreeParameter, Gaps, Interval, LikelihoodSpec, Prediction, Statistics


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
    statistics: Statistics | None = sentinel(None),
    simulations: int | None = sentinel(None),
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

    In YAML and on the command line, `data` and the arguments from `method` to `holdout`, except `params`, go under the
    key `fit`.

    Args:
        model: The model to fit: a `sweep.Model`, the name of a built-in one, "file.py:name" or "package.module:name".
        data: The table of counts: the path of a CSV, TSV or xlsx file, a DataFrame, or a dict of columns. See
            docs/tables.md.
        experiment: The name of an experiment, a request kept in a YAML file, to start from. The other arguments
            override its keys.
        config_dir: The folder that holds your own experiments, as `experiment/NAME.yaml`.
        method: How to estimate. Three methods are least squares: "cls" (conditional least squares) predicts each count
            from the one before, "trajectory" predicts all from the model's initial state, and "curve" is for rows with
            no time, such as a functional response. "mle" is maximum likelihood, and "mcmc" samples the Bayesian
            posterior. "abc" approximates that by matching `statistics` of simulations. By default "cls" if there is a
            `time`, and otherwise "curve". See docs/fitting.md#choosing-a-method.
        free: The parameters to estimate, each with its starting value, as `{"r": 1.0}`. In place of a number, a mapping
            may give a `start`, the bounds `low` and `high`, a `prior`, `"by": "series"` for a separate value at each
            site, and a `pool` to draw those values from one distribution. The name of an array frees all its elements.
            See docs/fit_details.md#free-parameters.
        params: Fixed values for parameters that are not estimated, as `{"K": 100}`. Any others keep the model's
            defaults.
        columns: The table's column of counts for each model variable, as `{"N": "Count"}`, or a list of columns if each
            site or year has its own. For a long table, give the variable's name in the column `variable`.
        time: The table's column of census times or dates, or several columns that make up a time, as `["year",
            "month"]`. Leave it out if the rows are separate observations with no time.
        series: The table's column, or columns, that tell separate time series apart, such as cages, ponds or plots.
        variable: For a long table, which has one count in each row: the column that names the species or stage counted.
        value: For a long table, which has one count in each row: the column that holds the counts.
        where: The rows of the table to use, by their values in some columns, as `{"site": "A"}` or `{"year":
            {"between": [1990, 1999]}}`. By default, all.
        time_step: How much of the data's time one model step covers, as 7 or "1 month". By default, the commonest
            interval between censuses.
        time_format: The format of dates that are not recognised, in `strptime` codes such as "%y%m%d"; or "number", to
            keep numbers that look like dates. See docs/tables.md#dates-and-times.
        dayfirst: True if a date such as 01/02/2020 has its day first, and False if its month. It is needed only if no
            date in the table shows which.
        seasons: The names of the seasons in their order within a year, as `["wet", "dry"]`, for times such as "wet
            2019".
        decimal: The file's decimal mark, "." or ",". It is needed only if a number such as 1,234 could be read in two
            ways.
        sheet: The name of the sheet to read from an xlsx workbook. By default, the one that has the named columns.
        encoding: The encoding of a text file, such as "cp1251". UTF-8, UTF-16 and Western Windows text need none.
        gaps: What to do with a count that follows a missing census, when each count is predicted from the one before.
            "skip" leaves it out, and "bridge" predicts it by running the model across the gap.
        inputs: Parameters whose values come from a column of the table, such as covariates or treatments, as `{"K":
            "Area"}`. A column may differ between series, and may change with time.
        allow_negative: True to accept negative data, such as trait values. Otherwise a negative count is an error.
        start: The time or date, on the data's scale, at which the model is in its initial state (step 0). By default it
            is time 0, if that is a whole number of steps, at most 100, before the first census. Otherwise it is the
            first census; a warning then says so where it matters, unless the times are dates or years.
        steps: For data with no `time`, the number of steps that the model runs before it is compared with a row. By
            default 1, or 0 for a model that is only a curve.
        transform: The scale on which counts are compared with predictions, by least squares or a normal likelihood:
            "plain" (untransformed), "sqrt" or "log". The log scale leaves out zeros.
        likelihood: For "mle" and "mcmc", the distribution of a count about its prediction: "poisson",
            "negative_binomial", "normal", or "model" for the model's own `log_likelihood`. By default the model's own
            if it has one, and otherwise "poisson", or "normal" with a `transform`. See docs/fit_details.md#likelihoods.
            A particle filter takes the first three, "binomial", a function, or a mapping with one for each variable.
            See docs/filtering.md#observation-models. "synthetic" is a normal likelihood of the counts' `statistics`.
        prediction: For "mle" and "mcmc", how each count is predicted. "one_step" predicts it from the census before,
            for a noisy population that is counted exactly. "trajectory" predicts it from the initial state, for
            observation error alone. "filter" uses a particle filter, for both process noise and observation error. See
            docs/filtering.md.
        particles: With `prediction="filter"`, the number of simulated populations in each particle filter, up to 2^20.
            More make the likelihood less noisy, and take more memory and time.
        statistics: For "abc" and the synthetic likelihood, the features by which simulations are compared with the
            counts: names among the model's `statistics`, or "probes". Each may have options, as in
            `["cv", {"acf": {"start": 50}}]`. See docs/abc.md.
        simulations: For "abc", the number of times that the counts are simulated in all; by default a million. For the
            synthetic likelihood, the number for each value of it; by default 500.
        starts: The number of points from which the search for the best fit starts: the values in `free`, and others
            scattered about them. More guard against a local optimum.
        bootstrap: The number of bootstrap refits, each to censuses drawn with replacement, which become the result's
            `draws`. For least squares, their percentiles are the intervals, unless `interval` is given. It does not go
            with "mcmc" or a particle filter.
        interval: For least squares, "robust" gives confidence intervals that hold even when a few censuses determine an
            estimate. By default they are asymptotic, or from any `bootstrap`. See docs/fitting.md#confidence-intervals.
        level: The level of the confidence or credible intervals, as a fraction: 0.95 gives 95% intervals.
        chains: For "mcmc", the number of Markov chains, at least 2.
        draws: The number of parameter sets to draw. For "mcmc", this many are kept from each chain. For "mle" with a
            particle filter or the synthetic likelihood, this many are drawn in proportion to their likelihood. For
            "abc", this many are drawn from the last generation.
        warmup: For "mcmc", the number of iterations at the start of each chain that tune the sampler and are discarded.
        holdout: For "mcmc" and "abc", a time or date from which on the censuses are left out of the fit. They are
            forecast instead, to test the model's predictions.
        dt: The length of one time step, in the model's unit of time. By default, the model's.
        solver: Numerical options for a model in continuous time, such as `{"stiff": True}`. See
            docs/model_details.md#ode-solver.
        precision: The floating-point precision of a particle filter or of a fit by `statistics`, "float32" or
            "float64". By default, the model's. Other fits are always in float64, and do not take it.
        seed: The seed of the fit's random draws, such as its scattered starts, bootstrap samples, chains and particles.
        fit: The arguments that describe the data and the method, as one mapping such as `{"time": "Day", "method":
            "mle"}`, which is how YAML and a stored request hold them. An argument that is given by itself takes
            precedence.
        name: A name for the fit, used in file names and reports. By default, the experiment's, or "fit".
        description: A line of text that is stored with the result.
        figures: The figures to save beside a stored fit, by name, each with the options of `sweep.plot`. True draws the
            counts with the fitted values, and False nothing.
        output: The path of a store, the zarr folder in which the fit is saved. Repeating the call reads the fit from
            there. Without a path, Python keeps the result only in memory.
        overwrite: True to fit again, and replace the store at `output`.
        device: Where to compute: "cpu", "gpu", or "auto" for a GPU if there is one and the fit simulates enough
            populations side by side.
        devices: How many CPU cores or GPUs to use. By default, all.
        verify: True to check the finished fit, at its estimate, against the slow and simple reference implementation.
            See docs/checking.md.
        compile_cache: True to keep compiled code on the disk from now on, so that later sessions start sooner.
        progress: False to hide the progress display.

    Returns:
        An `xarray.Dataset` with each parameter's `estimate` and the `lower` and `upper` ends of its interval, the
        `fitted` value of each count, whether the fit `converged`, and more. A fit that has `draws` can be given to
        `sweep.run` as its `sample`, to carry the uncertainty into a sweep. See docs/fit_details.md#fit-results.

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
    read.mapping("fit", overrides.get("fit") or None)  # only to refuse what is no mapping, since None removes a key
    overrides["fit"] = {**(overrides.get("fit") or {}), **within_fit}
    base = experiments.load({"experiment": experiment}, config_dir, overrides) if experiment else {}
    return fit_request(overlay({"name": experiment, **base}, overrides))
