"""`sweep.decide`: choosing among the alternatives of a finished sweep, and the value of information."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.analysis.risk import paired_draws_warning
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.request.keywords import explicit_arguments, sentinel, with_keyword_suggestions
from sweep.request.options.figures import read_dimensions
from sweep.request.types.axes import Numbers
from sweep.store.descriptions import drop_empty_attrs, origin_name, without_inherited_attrs
from sweep.store.reading import as_dataset
from sweep.store.variables import stored_request

from .comparing import RESULT_NAMES, Comparison
from .information import MIN_SETS_FOR_REGRESSION
from .objectives import Objective
from .ranking import pareto_front
from .stopped_runs import check_stopped_runs
from .uncertainty import Uncertainty

# The long name of each result. Those with a place for the objective's name are in its units.
_LONG_NAMES = {
    "expected": "expected {}",
    "expected_sem": "expected {}, standard error",
    "best": "whether the expected value is the best",
    "chance_best": "probability of being the best",
    "regret": "expected regret in {}",
    "evpi": "value of perfect information, in {}",
    "evpi_low": "value of perfect information, in {}: lower end of the 95% interval",
    "evpi_high": "value of perfect information, in {}: upper end of the 95% interval",
    "evppi": "value of learning one parameter, in {}",
    "failed": "share of the uncertainty in which a run has no value",
    "censored": "share of runs that are censored",
    "pareto": "whether on the Pareto front",
}


def _check_summary_is_whole(ds: xr.Dataset) -> None:
    """Refuse a summary's means without the variables that count its runs, since the means leave failed runs out."""
    has_means = any(origin_name(array).endswith(("_mean", "_share")) for array in ds.data_vars.values())
    is_summary = "status_count" in ds or (has_means and stored_request(ds).get("summary"))
    if is_summary and not {"status", "status_count"} <= set(ds.data_vars):
        raise SweepError("A summary needs `status` and `status_count`, to show which runs failed. Keep both.")


def _read_objectives(ds: xr.Dataset, goals: Sequence[tuple[str, object]]) -> list[Objective]:
    """Look up the names under each goal, which is "maximise" or "minimise"."""
    objectives = [
        Objective.look_up(ds, name, goal)
        for goal, names in goals
        if names is not None
        for name in read.sequence(goal, names)
    ]
    if not objectives:
        raise SweepError('Say what is wanted, as in maximise="catch_sum" or minimise="extinction".')
    names = [objective.name for objective in objectives]
    if len(set(names)) < len(names):
        raise SweepError(f"The objective {max(names, key=names.count)!r} is named twice.")
    return objectives


def _read_dims(key: str, given: object, known: list[str]) -> list[str]:
    """Read the names of some dimensions, which must be `known`."""
    return [read.choice(f"dimension in {key}:", name, known) for name in read_dimensions(key, given)]


def _choose_dims(ds: xr.Dataset, objectives: list[Objective], given: dict[str, Any]) -> tuple[list[str], ...]:
    """Divide the dimensions into those that are kept, those of the alternatives and those of the uncertainty."""
    axes = [str(dim) for dim in ds["status"].dims] if "status" in ds else []
    dims = dict.fromkeys([*axes, *(dim for objective in objectives for dim in objective.dims)])
    known = [dim for dim in dims if dim != "replicate"]
    if empty := [dim for dim in dims if not ds.sizes[dim]]:
        raise SweepError(f"There is nothing to compare, since {empty[0]} has no values.")
    among = _read_dims("among", given["among"], known)
    over = _read_dims("over", given.get("over", "sample" if "sample" in set(known) - set(among) else None), known)
    if not among:
        among = [dim for dim in axes or known if dim not in (*over, "replicate")]
        if len(among) != 1:
            choices = f"Choose from: {', '.join(among)}." if among else "Run them as an axis of the grid."
            raise SweepError(f"Say which dimensions hold the alternatives, with `among`. {choices}")
    if both := [dim for dim in among if dim in over]:
        raise SweepError(f"{both[0]} is in both `among` and `over`. It is either chosen or uncertain.")
    return [dim for dim in known if dim not in (*among, *over)], among, over


def _with_common_states(ds: xr.Dataset, objectives: list[Objective], among: list[str], over: list[str]) -> xr.Dataset:
    """Refuse joined sweeps whose uncertain parameters differ, and keep one copy of those that are only repeated."""
    compared = [*among, "replicate"]
    for name, coord in ds.coords.items():
        uncertain = [dim for dim in over if dim in coord.dims]
        if not uncertain or any(objective.name == name for objective in objectives):
            continue
        values = coord.variable
        for dim in (dim for dim in coord.dims if dim not in uncertain):
            if values.isel({dim: 0}).broadcast_equals(values):
                values = values.isel({dim: 0})
            elif dim in compared:
                raise SweepError(
                    f"Along {uncertain[0]}, the values of {name} differ from one {dim} to another, as when sweeps of "
                    f"different samples are joined. That difference would pass for an effect of {dim}. Run one sweep "
                    "of them all, or give each the same table as its `sample`. If "
                    f'{name} is not an uncertain parameter, give ds.reset_coords("{name}").'
                )
        if values.dims != coord.dims:
            ds = ds.assign_coords({name: values})
    return ds


def _has_unresolved_tie(results: dict[str, xr.Variable], among: list[str]) -> bool:
    """Whether alternatives tie for the best at an estimated probability of 0 or 1."""
    expected = results["expected"]
    is_extreme = expected.copy(data=np.isclose(expected.values, expected.values.round(), rtol=0, atol=1e-12))
    return bool(((results["best"] & is_extreme & (results["expected_sem"] > 0)).sum(among) > 1).any())


def _warnings(comparison: Comparison, results: dict[str, xr.Variable]) -> Iterator[str]:
    """Say what makes one objective's results incomplete, or easy to misread."""
    name = comparison.objective.name
    has_failed = results["failed"] > 0
    if has_failed.any():
        yield (
            f"{int(has_failed.sum()):,} of {has_failed.size:,} alternatives have runs that failed, are unfinished, or "
            f"gave no finite {name}; see `failed`. They are left out, since the lost runs may be their worst. Finish "
            "the sweep or mend the model, to compare them all."
        )
    if comparison.objective.hides_failed_runs:
        yield f"Without `status`, a run that failed counts as if {name} were false. Keep `status` in the dataset."
    if comparison.objective.quantity.is_proportion and _has_unresolved_tie(results, comparison.among):
        yield (
            f"Several alternatives are `best` only because {name} was the same in all their runs. Their true "
            "probabilities may differ, by up to about 3 times `expected_sem`. Give more runs, to tell them apart."
        )
    event = comparison.objective.timed_event
    is_censored = event is not None and (results["censored"] > 0).any()
    if is_censored and not comparison.objective.is_event_time:
        yield (
            f"{name} was computed from the times to {event}, of which up to "
            f"{100 * float(results['censored'].max()):.3g}% of an alternative's are censored; see `censored`. They "
            f"count as the last step. For whether the event happened, compute it from {event}_censored instead."
        )
    elif is_censored:
        yield (
            f"Up to {100 * float(results['censored'].max()):.3g}% of an alternative's times to {event} are censored; "
            f"see `censored`. They count as the last step, so {name} understates the longest times, and the ranking "
            f"may change with `steps`. Give more steps, or name {event} itself, for its probability."
        )
    if comparison.has_unknown_noise and comparison.uncertainty.dims:
        yield (
            f"{name} has one value in each cell, so its noise cannot be told from the uncertainty, and `evpi` and "
            "`regret` are NaN. Give a result that has two or more replicates."
        )
    uncertainty = comparison.uncertainty
    sets_share_noise = comparison.has_noise and uncertainty.is_sampled and not uncertainty.shows_all_noise
    if sets_share_noise and paired_draws_warning(uncertainty.ds, uncertainty.dims):
        yield (
            "`paired` gave every set of the sample the same draws. Only replicates average out that noise, however "
            "many sets there are. With few, the decision may change much with the seed, and its errors may be far too "
            f"small. Pair only the alternatives, with paired={json.dumps(comparison.among)}, or give more replicates."
        )
    is_unsure = results["evpi_low"] < results["evpi"] / 2
    if comparison.has_unknown_covariance and is_unsure.any():
        yield (
            f"The `evpi` of {name} may be mostly noise. A summary of paired runs does not show how much noise is left "
            "between alternatives, so only the interval allows for it. Keep every run, or give more replicates."
        )
    sets = uncertainty.positions.get("sample")
    if sets is not None and "evppi" in results and len(np.unique(sets)) < MIN_SETS_FOR_REGRESSION:
        yield (
            f"`evppi` is NaN for the sampled parameters, since a regression needs {MIN_SETS_FOR_REGRESSION} sets or "
            "more. A few scenarios belong on an axis of the grid, with `over` and `weights`."
        )


def _join_objectives(
    objectives: list[Objective], results: list[dict[str, xr.Variable]], among: list[str]
) -> dict[str, xr.Variable]:
    """Join the results of several objectives along the dimension `objective`, and add the Pareto front."""
    if any("censored" in result for result in results):
        results = [{"censored": 0 * result["failed"]} | result for result in results]
    joined = {name: xr.Variable.concat([result[name] for result in results], "objective") for name in results[0]}
    signed = joined["expected"] * xr.Variable("objective", [objective.sign for objective in objectives])
    alternatives = np.prod([signed.sizes[dim] for dim in among])
    tables = signed.values.reshape(len(objectives), -1, alternatives).swapaxes(0, 1)
    is_on_front = np.reshape([pareto_front(table) for table in tables], signed.shape[1:])
    return joined | {"pareto": xr.Variable(signed.dims[1:], is_on_front)}


def _described(variables: dict[str, xr.Variable], objectives: list[Objective]) -> dict[str, xr.Variable]:
    """Put the results in order, and give them long names and, if there is one objective, its units."""
    description = objectives[0].description if len(objectives) == 1 else {"long_name": "value", "units": ""}
    for name, variable in variables.items():
        units = description["units"] if "{}" in _LONG_NAMES[name] else ""
        variable.attrs = drop_empty_attrs(
            {"long_name": _LONG_NAMES[name].format(description["long_name"]), "units": units}
        )
    return {name: variables[name] for name in RESULT_NAMES if name in variables}


@with_keyword_suggestions
def decide(
    ds: xr.Dataset | str | os.PathLike[str],
    *,
    maximise: str | Sequence[str] | None = None,
    minimise: str | Sequence[str] | None = None,
    among: str | Sequence[str] | None = None,
    over: str | Sequence[str] | None = sentinel("sample"),
    weights: Numbers | Mapping[Any, Any] | xr.DataArray | None = None,
    maximize: str | Sequence[str] | None = None,
    minimize: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Compare the alternatives in a finished sweep, and find what it would be worth to resolve the uncertainty first.

    An alternative with any run that failed, is unfinished or has no finite value is left out, with a warning.

    Args:
        ds: A result of `sweep.run`, or the path of its store. It may be a summary.
        maximise, minimise: The name of the objective, or a list of several. An event stands for its probability, and
            `EVENT_mean` for its mean time. A number stands for its mean, and `outcome.label` for that label's
            probability. A variable that you added to `ds`, or an axis of the grid, will do too.
        among: The dimension, or dimensions, of the alternatives. It may be left out if only one is possible.
        over: The dimension, or dimensions, of what is uncertain: `sample`, or axes of the grid that hold scenarios.
            With None, or by default if there is no `sample`, nothing is uncertain. Other dimensions are kept, with a
            separate decision in each cell.
        weights: The probabilities of the scenarios, which are scaled to add up to 1. Give a list in their order,
            `{label: weight}`, a pandas `Series`, a `DataArray`, or one of those for each dimension as
            `{dimension: ...}`. Weights that have labels are matched by label. By default they are equal.
        maximize, minimize: Other spellings of `maximise` and `minimise`.

    Returns:
        A dataset. Each alternative has its `expected` value and `expected_sem`; `best`, which is true for the best of
        those and any that tie with it; `chance_best`, the probability that it is the best for the true parameters;
        its expected `regret`; and `failed`, the share of the uncertainty in which it lacks a run. For a mean time it
        also has the share that is `censored`. `evpi` is the expected value of perfect information, with a 95% interval
        from `evpi_low` to `evpi_high`. `evppi`, along `parameter`, is the value of learning each parameter alone. With
        several objectives, all these lie along `objective`, and `pareto` is true where no other alternative is as good
        in all and better in one.

    Example:
        >>> import sweep
        >>> design = {"n": 200, "ranges": {"r": [2.5, 4]}}
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"K": [20, 200]}, sample=design, observe=["extinction"],
        ...                replicates=10)
        >>> sweep.decide(ds, minimise="extinction", among="K")["best"].values.tolist()
        [False, True]
    """
    given = explicit_arguments(locals())
    ds = without_inherited_attrs(as_dataset(ds))
    _check_summary_is_whole(ds)
    goals = [("maximise", maximise), ("maximise", maximize), ("minimise", minimise), ("minimise", minimize)]
    objectives = _read_objectives(ds, goals)
    stop_warnings = [message for objective in objectives for message in check_stopped_runs(objective)]
    kept, among, over = _choose_dims(ds, objectives, given)
    coords = {name: coord.variable for name, coord in ds.coords.items() if set(coord.dims) <= {*kept, *among}}
    if taken := [name for name in (*RESULT_NAMES, "parameter", "objective") if name in (*coords, *kept, *among)]:
        raise SweepError(
            f"The sweep has a coordinate called {taken[0]}, which a decision needs for its own. Rename it first, as in "
            f'ds.rename({taken[0]}="my_{taken[0]}").'
        )

    uncertainty = Uncertainty(_with_common_states(ds, objectives, among, over), over, weights)
    comparisons = [Comparison(objective, kept, among, uncertainty) for objective in objectives]
    results = [comparison.results() for comparison in comparisons]
    messages = [message for pair in zip(comparisons, results, strict=True) for message in _warnings(*pair)]
    for message in dict.fromkeys([*stop_warnings, *messages]):
        warnings.warn(message, SweepWarning, stacklevel=3)

    variables = results[0]
    if len(objectives) > 1:
        variables = _join_objectives(objectives, results, among)
        coords["objective"] = xr.Variable("objective", np.array([objective.name for objective in objectives], object))
    if "evppi" in variables:
        coords["parameter"] = xr.Variable("parameter", np.array(list(comparisons[0].estimators), object))
    attrs = {
        "objectives": json.dumps({objective.name: objective.description for objective in objectives}),
        "among": json.dumps(among),
        "over": json.dumps(over),
        "alternatives": math.prod(ds.sizes[dim] for dim in among),
    }
    return xr.Dataset(_described(variables, objectives), coords, attrs)
