"""Replaying some of a sweep's runs with more observers, and checking them against the stored results."""

import os
import threading
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from jax.typing import ArrayLike

from sweep import limits
from sweep import values as read
from sweep.engine import placement
from sweep.engine.devices import find_devices
from sweep.engine.differentiating import worker_for
from sweep.engine.jobs import run_job
from sweep.engine.plan import make_plan, precision_scope, trace_plan
from sweep.engine.readout import Columns
from sweep.engine.result_layout import empty_result
from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.rounding import allowed_difference, has_other_summation_order
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import FILTER_OBSERVER, UserLikelihood
from sweep.request.keys import SCIENCE_KEYS
from sweep.request.sources.model_loading import built_in_models
from sweep.request.validating import read_request
from sweep.store import reading
from sweep.store.comparing import StoreMismatch, check_same_request
from sweep.store.descriptions import without_empty_attrs
from sweep.store.variables import RISK_TIME, result_attrs, stored_request, stored_tile_size

from .selecting import select

_MAX_CHECK_WORK = 2**37  # in the units of Plan.work, about a minute; a summary that would take longer goes unchecked

Array = TypeVar("Array", np.ndarray, xr.Variable)
# The user's own likelihood for a particle filter: one function, or one for each variable.
Likelihoods = Callable[..., ArrayLike] | Mapping[str, Callable[..., ArrayLike]]


def _restore_likelihoods(observer: object, given: Likelihoods | None) -> object:
    """Put the user's likelihood functions, `given`, into a stored filter observer, which holds only their names.

    Any other observer is returned unchanged.
    """
    if not (isinstance(observer, dict) and FILTER_OBSERVER in observer):
        return observer
    options = read.mapping(FILTER_OBSERVER, observer[FILTER_OBSERVER])

    def restore(variable: Any, stored: Any) -> object:
        if ":" not in str(stored):
            return stored
        function = given.get(variable) if isinstance(given, Mapping) else given
        if function is None:
            raise SweepError(
                "This sweep has a likelihood of your own, whose code is never run unasked. Give it as likelihood=."
            )
        density = UserLikelihood(stored)  # keeps the stored name; the sweep's fingerprint shows if the function differs
        density.function = UserLikelihood.from_spec(function).function
        return density

    stored = options.get("likelihood")
    if isinstance(stored, dict):
        return {FILTER_OBSERVER: options | {"likelihood": {name: restore(name, kind) for name, kind in stored.items()}}}
    return {FILTER_OBSERVER: options | {"likelihood": restore(None, stored)}}


def _stored_request_keys(ds: xr.Dataset, model: Model | str | None, likelihood: Likelihoods | None) -> dict[str, Any]:
    """The keys of the request that made `ds`, with the user's `model` and `likelihood` in place of their names.

    A store may come from anyone, so no code that it names is loaded.
    """
    keys = stored_request(ds)
    if "status" not in ds or "observe" not in keys or not {"versions", "device", "fingerprint"} <= set(ds.attrs):
        raise SweepError("Only a sweep can be replayed, with its `status` and its attributes as sweep.run gave them.")
    if model is None and keys["model"] not in built_in_models():
        raise SweepError(
            f"This sweep is of your own model, {keys['model']}. No code is run unasked, so give it as model=."
        )
    keys = {key: keys[key] for key in SCIENCE_KEYS if key in keys}
    observe = keys["observe"] if isinstance(keys["observe"], list) else [keys["observe"]]
    keys["observe"] = [_restore_likelihoods(observer, likelihood) for observer in observe]
    if model is not None:
        keys["model"] = model
    return keys


def _check_is_one_sweep(request: Request, ds: xr.Dataset) -> None:
    """Refuse a result whose dimensions do not fit its request, as when several sweeps have been concatenated.

    Such a result keeps only the first sweep's request, which cannot reproduce the others' runs.
    """
    sizes = {axis.name: len(axis.labels) for axis in request.design.axes} | {"replicate": request.replicates or 1}
    for dim in ds["status"].dims:
        labels = ds[dim].values
        if dim not in (*sizes, "of"):
            problem = f"has no dimension {dim!r}"
        elif dim in ("replicate", "sample") and not (labels.dtype.kind in "iu" and labels.max(initial=0) < sizes[dim]):
            problem = f"has other values of {dim}"
        elif len(set(labels.tolist())) < len(labels):
            problem = f"has each value of {dim} once"
        else:
            continue
        raise SweepError(
            f"The request that this result carries {problem}, so it seems to have been joined from several sweeps, or "
            "rearranged. Replay the sweep that it came from, as sweep.run or sweep.open gave it."
        )


def _with_stored_sample(request: Request, ds: xr.Dataset) -> Request:
    """The request with the sampled parameter values that `ds` holds, in place of those drawn again from the seed.

    Another version of SciPy may draw another design from the same seed.
    """
    sample = request.design.drawn_sample
    if sample is None or "sample" not in ds.coords:
        return request
    values = {name: drawn.copy() for name, drawn in sample.values.items()}
    for name in set(values) & set(ds.coords):
        values[name][ds["sample"].values] = ds[name].values
    return replace(request, design=request.design.with_sample(values))


def _observer_key(observer: object) -> tuple[object, str | None]:
    """The pair that identifies an observer in a request: its kind, and the name that it was given, or None."""
    if not isinstance(observer, Mapping) or not observer:
        return observer, None
    kind, options = next(iter(observer.items()))
    return kind, options.get("name") if isinstance(options, Mapping) else None


def _extra_observers(request: Request, observe: Any) -> list[Any]:
    """The observers that a replay adds: those in `observe` or, by default, the trajectory if it is not stored."""
    if observe is None:
        has_trajectory = ("trajectory", None) in map(_observer_key, request.observe)
        return ["trajectory"] if request.steps and not has_trajectory else []
    if isinstance(observe, str):
        return [observe]
    if isinstance(observe, Mapping):
        observe = [{kind: options} for kind, options in observe.items()]
    return read.json_value("observe", list(observe))


def _equal_or_both_nan(a: Array, b: Array) -> Array:
    """Compare two arrays element by element, with NaN equal to NaN."""
    return (a == b) | ((a != a) & (b != b))


def _replicate_numbers(given: object, count: int) -> range | np.ndarray:
    """The replicate numbers that `given` selects from 0 to `count` - 1. As in `sel`, a slice includes its end.

    A slice gives a `range`, since the numbers may be too many to list.
    """
    if isinstance(given, Mapping):
        given = slice(*read.interval_ends("replicate", given))
    if not isinstance(given, slice):
        return np.array(
            [read.integer("replicate", number, 0, count - 1) for number in read.sequence("replicate", given)]
        )
    first = 0 if given.start is None else read.integer("replicate", given.start, 0, 2**62)
    last = count if given.stop is None else read.integer("replicate", given.stop, 0, 2**62)
    return range(first, min(last + 1, count), given.step or 1)


class _Comparison(NamedTuple):
    """How many runs, or cells, were checked against the store, and how many of those differ from it."""

    differing: int = 0
    checked: int = 0


def _compare_with_store(replayed: xr.Dataset, stored: xr.Dataset) -> _Comparison:
    """Count the runs or cells whose replayed results differ from the stored ones. Unfinished ones are not compared."""
    status = stored["status"].variable
    inner_dims = [dim for dim in replayed.dims if dim in stored.coords and dim not in status.dims]
    replayed = replayed.sel({dim: stored[dim].values for dim in inner_dims})  # the user may have selected some times
    differs = xr.zeros_like(status, bool)
    for name in set(replayed.data_vars) & set(stored.data_vars):
        if replayed[name].sizes == stored[name].sizes:
            same = _equal_or_both_nan(replayed[name].variable, stored[name].variable)
            if has_other_summation_order(stored) and replayed[name].dtype.kind == "f":
                allowed = allowed_difference(stored, str(name))
                same |= abs(replayed[name].variable - stored[name].variable) <= allowed.variable
            differs = differs | ~same.all([dim for dim in same.dims if dim not in status.dims])
    is_done = status >= 0
    return _Comparison(int((differs & is_done).sum()), int(is_done.sum()))


class _ReplayedRuns(NamedTuple):
    """The results of the same runs under a `Replayer`'s original and extended plans."""

    original: Columns  # the stored observers' variables, from the original kernel
    extended: Columns  # the stored and the new observers' variables
    disagreeing: int  # the number of runs in which the two kernels differ


class Replayer:
    """Replays the runs of one sweep, and keeps its compiled kernels between replays.

    There are two plans. `plan` is the one that made the result. `extended_plan` has the new observers too, and computes
    the stored ones again, since a new trajectory belongs to the stored run only if those still agree.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        model: Model | str | None = None,
        observe: Any = None,
        likelihood: Likelihoods | None = None,
    ) -> None:
        """Rebuild both plans from the request stored in `ds`, and refuse a model that is not the sweep's."""
        request = read_request(_stored_request_keys(ds, model, likelihood), ())
        _check_is_one_sweep(request, ds)
        request = _with_stored_sample(request, ds)
        self.devices = find_devices("auto", None, placement.for_result(ds.attrs))
        counts_events = RISK_TIME in ds.dims or "status_count" not in ds
        self.plan = replace(make_plan(request), counts_events=counts_events, narrow_tile=stored_tile_size(ds))
        self.sums_in_another_order = has_other_summation_order(ds)
        self.template = empty_result(self.plan, self.devices.label)
        try:
            # None if the model is known to be the sweep's, and otherwise the reason why that cannot be verified.
            self.model_uncertainty = check_same_request(
                SimpleNamespace(attrs=ds.attrs, given_path=""), self.template.attrs
            )
        except StoreMismatch as error:
            raise SweepError(f"That is not the model of this sweep: {'; '.join(error.differences[:3])}.") from error

        extra = _extra_observers(request, observe)
        shared = [observer for observer in request.observe if _observer_key(observer) not in map(_observer_key, extra)]
        self.extended_plan = self.plan
        if extra:
            traced = trace_plan(replace(request, observe=[*shared, *extra], optimum=None))
            self.extended_plan = replace(traced, narrow_tile=self.plan.narrow_tile)
        names_by_observer = self.extended_plan.readout.by_observer(self.extended_plan.readout.blank(1))
        self.shared_variables = [name for names in names_by_observer[: len(shared)] for name in names]

        per_run_request = replace(
            self.extended_plan.request, quantiles=None, target=None, search=None, optimum=None, replicates=None
        )
        self.coords = empty_result(replace(self.extended_plan, request=per_run_request), "").coords
        device = self.devices.threads[0]
        self.worker = worker_for(self.plan, device, threading.Event())
        self.extended_worker = worker_for(self.extended_plan, device, threading.Event())

    @property
    def stores_cells(self) -> bool:
        """Whether the store keeps a result for each cell, such as a summary or threshold, and no single runs."""
        return self.plan.kind.unit == "cell"

    def _cell_numbers(self, chosen: xr.Dataset, without: Collection[str] = ()) -> xr.DataArray:
        """The number of each chosen cell in the sweep's whole design, which determines its random draws.

        If the dimensions that a search pools are left out, by `without`, the numbers are those of the store's units.
        """
        cells = xr.DataArray(0)
        for axis in self.plan.request.design.axes:
            if axis.name in without:
                continue
            if axis.name not in chosen.coords:
                raise SweepError(
                    f"The coordinate {axis.name} has been dropped, so the cells cannot be identified. Keep it."
                )
            coord = chosen[axis.name]
            indices = self.template.indexes[axis.name].get_indexer(np.atleast_1d(coord.values))
            if (indices < 0).any():
                raise SweepError(f"The values of {axis.name} are not those of the sweep's request.")
            cells = cells * len(axis.labels) + coord.copy(data=indices.reshape(coord.shape))
        return cells

    @property
    def _searched_names(self) -> tuple[str, ...]:
        """The parameters that a search gave values to. Those of a threshold share one, so only the first is named."""
        request = self.plan.request
        return request.searched if request.optimum else request.searched[:1]

    def _searched_values(self, chosen: xr.Dataset, cells: xr.DataArray, given: Mapping[str, Any]) -> np.ndarray:
        """The values of the searched parameters at which to replay each cell: as `given`, or else what was found.

        The axes are (cell, name in `_searched_names`).
        """
        request = self.plan.request
        values = np.zeros((cells.size, len(self._searched_names)))
        for column, name in zip(values.T, self._searched_names, strict=True):
            if given.get(name) is not None:
                column[:] = read.parameter_value(name, read.parameter(name, request.model, name), given[name])
                continue
            found = chosen["threshold"] if request.search else chosen["optimum"]
            if request.optimum:
                found = found if "parameter" in found.dims else found.expand_dims("parameter")
                found = found.reindex(parameter=[name]).squeeze("parameter")
            if "of" in chosen.dims or found.isnull().any():
                raise SweepError(
                    f"Not every chosen cell has one {found.name} to replay at. Give a value, as {name}=..."
                )
            column[:] = found.variable.set_dims(dict(cells.sizes)).values.ravel()
        return values

    def _as_dataset(self, columns: Columns, like: xr.DataArray, coords: xr.Coordinates) -> xr.Dataset:
        """Turn `columns`, which have a row for each element of `like`, into a dataset with its dimensions.

        `coords` supplies the coordinates of the variables' other dimensions, such as time.
        """
        variables = {}
        attrs = result_attrs(columns)
        for name, column in columns.items():
            values = column.values.reshape((*like.shape, *column.values.shape[1:]))
            variables[name] = ((*like.dims, *column.dims), values, attrs[name])
        axes = {*self.plan.kind.sizes, *self.plan.request.pooled}
        inner = {name: coord for name, coord in coords.items() if not axes & set(coord.dims)}
        ds = xr.Dataset(variables, {**like.coords, **inner})
        return without_empty_attrs(ds)

    def _choose_replicates(
        self, chosen: xr.Dataset, cells: xr.DataArray, wanted: Any
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The replicate numbers to run, and the number of replicates that each cell had in the sweep."""
        if not self.stores_cells:
            numbers = chosen["replicate"] if "replicate" in chosen.coords else xr.DataArray(0)
            return numbers, xr.DataArray(self.plan.request.replicates or 1)
        used = chosen.get("replicates_used", xr.DataArray(self.plan.request.replicates or 1)).compute()
        listed = _replicate_numbers(slice(None) if wanted is None else wanted, max(int(used.max()), 1))
        self._check_memory(cells.size * len(listed))
        numbers = xr.DataArray(listed, {"replicate": listed})
        is_one_number = isinstance(listed, np.ndarray) and not np.ndim(wanted)
        return numbers[0] if is_one_number else numbers, used

    def _check_memory(self, runs: int) -> None:
        """Refuse a replay of no runs, or of more than fit in memory."""
        if not runs:
            raise SweepError("The selection holds no run.")
        fix = "Select fewer cells or replicates, as with replicate=slice(0, 19), or observe less"
        limits.check_free_memory(
            4 * runs * (self.extended_plan.readout.run_bytes + 32), f"A replay of {runs:,} runs", fix
        )

    def _run_both_plans(self, runs: RunRanges, was_run: np.ndarray) -> _ReplayedRuns:
        """Compute `runs` under both plans, and count those in which the plans disagree.

        The extended results take the original's values of the variables that both have. They are left blank where
        `was_run` is false, since an adaptive sweep had no such run.
        """
        with precision_scope(self.plan.request):
            original = self.plan.readout.columns(self.worker.compute(runs))
            if self.extended_plan is self.plan:
                extended = dict(original)
            else:
                extended = self.extended_plan.readout.columns(self.extended_worker.compute(runs))

        # A run that the original plan ended early may fail in its later steps, so only equal statuses are compared.
        ended_alike = extended["status"].values == original["status"].values
        disagrees = np.zeros(len(was_run), bool)
        for name in self.shared_variables:
            same = _equal_or_both_nan(original[name].values, extended[name].values)
            disagrees |= ended_alike & ~same.reshape(len(was_run), -1).all(1)
            extended[name] = original[name]
        for column in extended.values():
            column.values[~was_run] = column.fill
        return _ReplayedRuns(original, extended, int((disagrees & was_run).sum()))

    def _check_cells(self, chosen: xr.Dataset, max_work: int) -> _Comparison:
        """Recompute the chosen cells' summaries or searches, and compare them with the store.

        Nothing is checked if that would take more work than `max_work`.
        """
        plan = self.plan
        cells = self._cell_numbers(chosen, without=plan.request.pooled)
        runs = cells.size * plan.kind.runs_per_unit
        if "replicates_used" in chosen and not plan.request.optimum:
            runs = int(chosen["replicates_used"].sum()) * plan.kind.runs_per_unit // (plan.request.replicates or 1)
        if runs * plan.work > max_work:
            return _Comparison()
        with precision_scope(plan.request):
            recomputed = run_job(plan.kind.job(cells.values.ravel()), self.worker.results_for)
        return _compare_with_store(self._as_dataset(recomputed, cells, self.template.coords), chosen)

    def replay(self, ds: xr.Dataset, selection: Mapping[str, Any], max_check_work: int = _MAX_CHECK_WORK) -> xr.Dataset:
        """Replay the selected runs of `ds`, and record in the result's attributes how many differ from the store.

        `selection` picks cells and replicates first. The rest of it, such as times, is applied to the replayed runs.
        """
        searched = self._searched_names
        stored_dims = (*self.plan.kind.sizes, *self.plan.request.pooled, "of")
        store_selection = {dim: wanted for dim, wanted in selection.items() if dim in stored_dims}
        consumed = {*store_selection, *searched, "replicate"} if self.stores_cells else set(store_selection)
        run_selection = {dim: wanted for dim, wanted in selection.items() if dim not in consumed}

        chosen, _ = select(ds, store_selection)
        cells = self._cell_numbers(chosen)
        numbers, used_by_cell = self._choose_replicates(chosen, cells, selection.get("replicate"))
        self._check_memory(cells.size * numbers.size)
        values = self._searched_values(chosen, cells, selection)

        # Broadcast the cell, the replicate and the cell's number of replicates, so that each has an element per run.
        cell, replicate, used = (
            array.transpose(*cells.dims, ...) for array in xr.broadcast(cells, numbers, used_by_cell)
        )
        fixed_coords = {name: coord for name, coord in chosen["status"].coords.items() if name not in cell.coords}
        cell = cell.assign_coords(fixed_coords | dict(numbers.coords))
        was_run = (replicate < used).values.ravel() if self.plan.kind.is_adaptive else np.ones(cell.size, bool)
        runs = RunRanges.from_cells(
            cell.values.ravel(), replicate.values.ravel(), 1, np.repeat(values, numbers.size, 0)
        )
        reruns = self._run_both_plans(runs, was_run)

        if self.stores_cells:
            comparison = self._check_cells(chosen, max_check_work)
        else:
            comparison = _compare_with_store(self._as_dataset(reruns.original, cell, self.template.coords), chosen)
        replayed = self._as_dataset(reruns.extended, cell, self.coords)
        for name, column in zip(searched, values.T, strict=True):
            replayed = replayed.assign_coords({name: (cells.dims, column.reshape(cells.shape))})
        replayed, _ = select(replayed, run_selection)
        return replayed.assign_attrs(
            name=f"replay of {ds.attrs.get('name', 'a sweep')}",
            runs=int(was_run.sum()),
            checked=comparison.checked,
            differing=comparison.differing + reruns.disagreeing,
        )

    def describe_agreement(self, replayed: xr.Dataset) -> str:
        """A message on whether the result of `replay` agrees with the store and, if not, what the cause may be."""
        unit = self.plan.kind.unit
        differing = replayed.attrs["differing"]
        checked = replayed.attrs["checked"]
        if differing:
            cause = "this device or version rounds differently"
            if self.model_uncertainty:
                cause = f"the model has changed, or {cause}"
            return (
                f"{differing:,} of {max(checked, differing):,} replayed {unit}s differ from the stored ones: {cause}. "
                "They had the same draws, but chaotic dynamics can amplify a small difference."
            )
        if not checked:
            return "These runs were not checked against the store: they are unfinished, or their summary is too large."
        units = unit if checked == 1 else f"{unit}s"
        closely = "to within the rounding of their sums" if self.sums_in_another_order else "bit for bit"
        return f"All {checked:,} replayed {units} agree with the stored results, {closely}."


def replay(
    ds: xr.Dataset | str | os.PathLike[str],
    model: Model | str | None = None,
    observe: Any = None,
    likelihood: Any = None,
    **selection: Any,
) -> xr.Dataset:
    """Run some of a sweep's runs again with the same random draws, to see what was not stored, such as trajectories.

    See docs/exploring.md#replay.

    Args:
        ds: The result of `sweep.run`, or the path of its store. It may be a summary.
        model: The model that made the sweep, as given to `sweep.run`. It is needed for a model of your own, since code
            that a store names is never run unasked.
        observe: The observers to add to the stored ones, written as in `sweep.run`. By default, the trajectory.
        likelihood: Your own likelihood function, or a mapping with one for each variable. It is needed only if the
            sweep ran a particle filter with such a function.
        selection: Keywords that choose the cells and replicates to replay, as in `ds.sel`, such as
            `gamma=0.6, replicate=slice(0, 19)`. A slice includes both ends, and numbers match within rounding.
            Add `method="nearest"` to take the nearest value along each dimension.

    Returns:
        A dataset with the results of the stored and the added observers for each selected run. A warning says if any
        run differs from the store, and `attrs["differing"]` counts those that do, out of `attrs["checked"]`.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> runs = sweep.replay(ds, "examples/ricker.py:ricker", r=3, replicate=slice(0, 4))
        >>> dict(runs["N"].sizes), runs.attrs["differing"]
        ({'replicate': 5, 'time': 101}, 0)
    """
    ds = reading.as_dataset(ds)
    if "likelihood" in ds.dims and likelihood is not None:  # the name of an axis
        selection["likelihood"], likelihood = likelihood, None
    if "method" not in ds.dims and selection.pop("method", None) == "nearest":
        for dim, wanted in selection.items():
            if dim in ds.dims and ds[dim].dtype.kind in "fi" and not isinstance(wanted, slice):
                selection[dim] = ds[dim].sel({dim: wanted}, method="nearest").values
    replayer = Replayer(ds, model, observe, likelihood)
    replayed = replayer.replay(ds, selection)
    replayed.attrs["verdict"] = replayer.describe_agreement(replayed)
    if replayed.attrs["differing"] or (replayer.model_uncertainty and not replayed.attrs["checked"]):
        warnings.warn(replayed.attrs["verdict"], SweepWarning, stacklevel=2)
    return replayed
