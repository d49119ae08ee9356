"""Running some of a result's runs again, with more observed."""

import os
import threading
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep import limits
from sweep import values as read
from sweep.engine import placement
from sweep.engine.devices import find_devices
from sweep.engine.differentiating import worker_for
from sweep.engine.jobs import drive
from sweep.engine.plan import make_plan, precision_scope, trace_plan
from sweep.engine.readout import Columns
from sweep.engine.result_layout import skeleton
from sweep.engine.run_ranges import Stretches
from sweep.engine.statistics.rounding import allowed_difference, was_added_up_otherwise
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model
from sweep.request.checked import Request
from sweep.request.counts.likelihoods import OBSERVER, Density
from sweep.request.keys import SCIENCE
from sweep.request.sources.model_loading import built_in
from sweep.request.validating import read_request
from sweep.store import reading
from sweep.store.comparing import Different, compare
from sweep.store.descriptions import with_no_blanks
from sweep.store.variables import RISK_TIME, described, narrow_tile_of, stored_request

from .selecting import select

_MOST_CHECKED = 2**37  # in the units of Plan.work, about a minute: summaries that take longer are not made again


def _with_likelihoods(observer: Any, given: Any) -> Any:
    """A stored observer. A filter gets the user's own likelihoods again: one function, or one for each variable."""
    if not (isinstance(observer, dict) and OBSERVER in observer):
        return observer
    options = read.mapping(OBSERVER, observer[OBSERVER])

    def again(variable: Any, stored: Any) -> Any:
        if ":" not in str(stored):
            return stored
        own = given.get(variable) if isinstance(given, Mapping) else given
        if own is None:
            raise SweepError(
                "This sweep has a likelihood of your own, whose code is never run unasked. Give it as likelihood=."
            )
        density = Density(stored)  # under its stored name. The sweep's identity tells whether it is the same.
        density.function = Density.of(own).function
        return density

    stored = options.get("likelihood")
    if isinstance(stored, dict):
        return {OBSERVER: options | {"likelihood": {name: again(name, kind) for name, kind in stored.items()}}}
    return {OBSERVER: options | {"likelihood": again(None, stored)}}


def _stored_keys(ds: xr.Dataset, model: Model | str | None, likelihood: Any) -> dict[str, Any]:
    """A store may come from anyone, so no code that it names is loaded."""
    keys = stored_request(ds)
    if "status" not in ds or "observe" not in keys or not {"versions", "device", "fingerprint"} <= set(ds.attrs):
        raise SweepError("Only a sweep can be replayed, with its `status` and its attributes as sweep.run gave them.")
    if model is None and keys["model"] not in built_in():
        raise SweepError(
            f"This sweep is of your own model, {keys['model']}. No code is run unasked, so give it as model=."
        )
    keys = {key: keys[key] for key in SCIENCE if key in keys}
    observe = keys["observe"] if isinstance(keys["observe"], list) else [keys["observe"]]
    keys["observe"] = [_with_likelihoods(observer, likelihood) for observer in observe]
    if model is not None:
        keys["model"] = model
    return keys


def _check_is_one_sweep(request: Request, ds: xr.Dataset) -> None:
    """Sweeps that have been joined keep the request of only the first, which cannot make the others' runs again."""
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


def _with_stored_sets(request: Request, ds: xr.Dataset) -> Request:
    """Another SciPy may draw another design from the same seed."""
    sample = request.design.drawn_sample
    if sample is None or "sample" not in ds.coords:
        return request
    values = {name: drawn.copy() for name, drawn in sample.values.items()}
    for name in set(values) & set(ds.coords):
        values[name][ds["sample"].values] = ds[name].values
    return replace(request, design=request.design.with_sample(values))


def _name(observer: Any) -> tuple[Any, Any]:
    """An observer's kind, and any name that it was given."""
    if not isinstance(observer, Mapping) or not observer:
        return observer, None
    kind, options = next(iter(observer.items()))
    return kind, options.get("name") if isinstance(options, Mapping) else None


def _more_observers(request: Request, observe: Any) -> list[Any]:
    """Those that a replay adds to the stored ones. By default, the trajectory."""
    if observe is None:
        has_trajectory = ("trajectory", None) in map(_name, request.observe)
        return ["trajectory"] if request.steps and not has_trajectory else []
    if isinstance(observe, str):
        return [observe]
    if isinstance(observe, Mapping):
        observe = [{kind: options} for kind, options in observe.items()]
    return read.plain("observe", list(observe))


def _same(a: Any, b: Any) -> Any:
    """Equal, or both NaN."""
    return (a == b) | ((a != a) & (b != b))


def _replicates(given: Any, count: int) -> range | np.ndarray:
    """As `sel` would pick them from 0 to count - 1, which may be too many to list."""
    if isinstance(given, Mapping):
        given = slice(*read.between("replicate", given))
    if not isinstance(given, slice):
        return np.array([read.whole("replicate", number, 0, count - 1) for number in read.sequence("replicate", given)])
    first = 0 if given.start is None else read.whole("replicate", given.start, 0, 2**62)
    last = count if given.stop is None else read.whole("replicate", given.stop, 0, 2**62)
    return range(first, min(last + 1, count), given.step or 1)


class _Comparison(NamedTuple):
    """Counts of runs, or of cells."""

    differing: int = 0
    checked: int = 0


def _compare(again: xr.Dataset, stored: xr.Dataset) -> _Comparison:
    """Only what the store has finished is compared."""
    status = stored["status"].variable
    inner_dims = [dim for dim in again.dims if dim in stored.coords and dim not in status.dims]
    again = again.sel({dim: stored[dim].values for dim in inner_dims})  # the user may have cut the times, say
    differs = xr.zeros_like(status, bool)
    for name in set(again.data_vars) & set(stored.data_vars):
        if again[name].sizes == stored[name].sizes:
            same = _same(again[name].variable, stored[name].variable)
            if was_added_up_otherwise(stored) and again[name].dtype.kind == "f":
                allowed = allowed_difference(stored, str(name))
                same |= abs(again[name].variable - stored[name].variable) <= allowed.variable
            differs = differs | ~same.all([dim for dim in same.dims if dim not in status.dims])
    is_done = status >= 0
    return _Comparison(int((differs & is_done).sum()), int(is_done.sum()))


class _Reruns(NamedTuple):
    as_stored: Columns  # the stored observers, from the kernel that made them
    with_more: Columns  # those, and the new ones
    disagreeing: int  # the runs in which the two kernels differ


class Replayer:
    """Keeps a result's kernels at hand.

    There are two plans. `plan` is the very one that made the result. `wider` has the new observers too, and computes
    the stored ones again, since a trajectory is only of the stored run if those still agree.
    """

    def __init__(
        self, ds: xr.Dataset, model: Model | str | None = None, observe: Any = None, likelihood: Any = None
    ) -> None:
        request = read_request(_stored_keys(ds, model, likelihood), ())
        _check_is_one_sweep(request, ds)
        request = _with_stored_sets(request, ds)
        self.devices = find_devices("auto", None, placement.for_result(ds.attrs))
        counts_events = RISK_TIME in ds.dims or "status_count" not in ds
        self.plan = replace(make_plan(request), counts_events=counts_events, narrow_tile=narrow_tile_of(ds))
        self.skeleton = skeleton(self.plan, self.devices.label)
        try:
            self.doubt = compare(SimpleNamespace(attrs=ds.attrs, given=""), self.skeleton.attrs)
        except Different as error:
            raise SweepError(f"That is not the model of this sweep: {'; '.join(error.differences[:3])}.") from error

        more = _more_observers(request, observe)
        shared = [observer for observer in request.observe if _name(observer) not in map(_name, more)]
        self.wider = self.plan
        if more:
            wider = trace_plan(replace(request, observe=[*shared, *more]))
            self.wider = replace(wider, narrow_tile=self.plan.narrow_tile)
        names_by_observer = self.wider.readout.by_observer(self.wider.readout.blank(1))
        self.shared_variables = [name for names in names_by_observer[: len(shared)] for name in names]

        of_single_runs = replace(self.wider.request, quantiles=None, target=None, search=None, replicates=None)
        self.coords = skeleton(replace(self.wider, request=of_single_runs), "").coords
        device = self.devices.threads[0]
        self.worker = worker_for(self.plan, device, threading.Event())
        self.wider_worker = worker_for(self.wider, device, threading.Event())

    @property
    def by_cell(self) -> bool:
        """Whether the store keeps no single runs."""
        return self.plan.kept.unit == "cell"

    def _cells(self, chosen: xr.Dataset) -> xr.DataArray:
        """The number of each chosen cell."""
        cells = xr.DataArray(0)
        for axis in self.plan.request.design.axes:
            if axis.name not in chosen.coords:
                raise SweepError(f"The coordinate {axis.name} has been dropped, so the cells cannot be told. Keep it.")
            coord = chosen[axis.name]
            places = self.skeleton.indexes[axis.name].get_indexer(np.atleast_1d(coord.values))
            if (places < 0).any():
                raise SweepError(f"The values of {axis.name} are not those of the sweep's request.")
            cells = cells * len(axis.labels) + coord.copy(data=places.reshape(coord.shape))
        return cells

    def _searched_values(self, chosen: xr.Dataset, cells: xr.DataArray, given: Mapping[str, Any]) -> np.ndarray:
        """A threshold's parameter in each cell, as a column: as given, or at its threshold."""
        request = self.plan.request
        if not request.searched:
            return np.zeros((cells.size, 0))
        name = request.searched[0]
        if given.get(name) is not None:
            value = read.setting(name, read.parameter(name, request.model, name), given[name])
            return np.full((cells.size, 1), value)
        if "of" in chosen.dims or chosen["threshold"].isnull().any():
            raise SweepError(f"Not every chosen cell has one threshold to replay at. Give a value, as {name}=...")
        return chosen["threshold"].transpose(*cells.dims).values.reshape(-1, 1)

    def _as_dataset(self, columns: Columns, like: xr.DataArray, coords: Any) -> xr.Dataset:
        """With the rows of `columns` laid out as `like` is."""
        variables = {}
        attrs = described(columns)
        for name, column in columns.items():
            values = column.values.reshape((*like.shape, *column.values.shape[1:]))
            variables[name] = ((*like.dims, *column.dims), values, attrs[name])
        axes = set(self.plan.kept.sizes)
        inner = {name: coord for name, coord in coords.items() if not axes & set(coord.dims)}
        ds = xr.Dataset(variables, {**like.coords, **inner})
        return with_no_blanks(ds)

    def _replicates(self, chosen: xr.Dataset, cells: xr.DataArray, wanted: Any) -> tuple[xr.DataArray, xr.DataArray]:
        """The numbers of the replicates to run, and how many each cell had in the sweep."""
        if not self.by_cell:
            numbers = chosen["replicate"] if "replicate" in chosen.coords else xr.DataArray(0)
            return numbers, xr.DataArray(self.plan.request.replicates or 1)
        used = chosen.get("replicates_used", xr.DataArray(self.plan.request.replicates or 1)).compute()
        listed = _replicates(slice(None) if wanted is None else wanted, max(int(used.max()), 1))
        self._check_memory(cells.size * len(listed))
        numbers = xr.DataArray(listed, {"replicate": listed})
        is_one_number = isinstance(listed, np.ndarray) and not np.ndim(wanted)
        return numbers[0] if is_one_number else numbers, used

    def _check_memory(self, runs: int) -> None:
        if not runs:
            raise SweepError("The selection holds no run.")
        fix = "Select fewer cells or replicates, as with replicate=slice(0, 19), or observe less"
        limits.check_free(4 * runs * (self.wider.readout.run_bytes + 32), f"A replay of {runs:,} runs", fix)

    def _run(self, runs: Stretches, was_run: np.ndarray) -> _Reruns:
        """Runs that the sweep never had are left blank."""
        with precision_scope(self.plan.request):
            as_stored = self.plan.readout.columns(self.worker.compute(runs))
            if self.wider is self.plan:
                with_more = dict(as_stored)
            else:
                with_more = self.wider.readout.columns(self.wider_worker.compute(runs))

        # A run that was retired early may fail in its later steps.
        ended_alike = with_more["status"].values == as_stored["status"].values
        disagrees = np.zeros(len(was_run), bool)
        for name in self.shared_variables:
            same = _same(as_stored[name].values, with_more[name].values)
            disagrees |= ended_alike & ~same.reshape(len(was_run), -1).all(1)
            with_more[name] = as_stored[name]
        for column in with_more.values():
            column.values[~was_run] = column.fill
        return _Reruns(as_stored, with_more, int((disagrees & was_run).sum()))

    def _check_cells(self, chosen: xr.Dataset, cells: xr.DataArray, replicates: int, most_work: int) -> _Comparison:
        """Make their summaries or thresholds again, unless so many `replicates` in all are too much work."""
        plan = self.plan
        runs = replicates * plan.kept.runs_per_unit // (plan.request.replicates or 1)
        if runs * plan.work > most_work:
            return _Comparison()
        with precision_scope(plan.request):
            again = drive(plan.kept.job(cells.values.ravel()), self.worker.answer)
        return _compare(self._as_dataset(again, cells, self.skeleton.coords), chosen)

    def replay(self, ds: xr.Dataset, selection: Mapping[str, Any], most_checked: int = _MOST_CHECKED) -> xr.Dataset:
        """The selection picks cells and replicates first. What is left of it, such as times, is applied to the runs."""
        searched = self.plan.request.searched[:1]
        stored_dims = (*self.plan.kept.sizes, "of")
        of_the_store = {dim: wanted for dim, wanted in selection.items() if dim in stored_dims}
        spent = {*of_the_store, *searched, "replicate"} if self.by_cell else set(of_the_store)
        of_the_runs = {dim: wanted for dim, wanted in selection.items() if dim not in spent}

        chosen, _ = select(ds, of_the_store)
        cells = self._cells(chosen)
        numbers, used_by_cell = self._replicates(chosen, cells, selection.get("replicate"))
        self._check_memory(cells.size * numbers.size)
        values = self._searched_values(chosen, cells, selection)

        # Each of these has an element for every run.
        cell, replicate, used = (
            array.transpose(*cells.dims, ...) for array in xr.broadcast(cells, numbers, used_by_cell)
        )
        fixed_coords = {name: coord for name, coord in chosen["status"].coords.items() if name not in cell.coords}
        cell = cell.assign_coords(fixed_coords | dict(numbers.coords))
        was_run = (replicate < used).values.ravel() if self.plan.kept.is_uneven else np.ones(cell.size, bool)
        runs = Stretches.of_cells(cell.values.ravel(), replicate.values.ravel(), 1, np.repeat(values, numbers.size, 0))
        reruns = self._run(runs, was_run)

        if self.by_cell:
            comparison = self._check_cells(chosen, cells, int(used.sum() // numbers.size), most_checked)
        else:
            comparison = _compare(self._as_dataset(reruns.as_stored, cell, self.skeleton.coords), chosen)
        found = self._as_dataset(reruns.with_more, cell, self.coords)
        found = found.assign_coords({name: (cells.dims, values.reshape(cells.shape)) for name in searched})
        found, _ = select(found, of_the_runs)
        return found.assign_attrs(
            name=f"replay of {ds.attrs.get('name', 'a sweep')}",
            runs=int(was_run.sum()),
            checked=comparison.checked,
            differing=comparison.differing + reruns.disagreeing,
        )

    def verdict(self, found: xr.Dataset) -> str:
        unit = self.plan.kept.unit
        differing = found.attrs["differing"]
        checked = found.attrs["checked"]
        if differing:
            cause = "this device or version rounds otherwise"
            if self.doubt:
                cause = f"the model has changed, or {cause}"
            return (
                f"{differing:,} of {max(checked, differing):,} replayed {unit}s differ from the stored ones: {cause}. "
                "They had the same draws, but chaos can take a run its own way."
            )
        if not checked:
            return "These runs were not checked against the store: they are unfinished, or their summary is too large."
        units = unit if checked == 1 else f"{unit}s"
        return f"All {checked:,} replayed {units} agree with the stored results, bit for bit."


def replay(
    ds: xr.Dataset | str | os.PathLike[str],
    model: Model | str | None = None,
    observe: Any = None,
    likelihood: Any = None,
    **selection: Any,
) -> xr.Dataset:
    """Run some of a sweep's runs again with the same draws, to see more of them. See docs/exploring.md#replay.

    Args:
        ds: A sweep, a summary, or the path of a store.
        model: Needed for a model of your own, since the code that a store names is never run unasked.
        observe: More observers. By default, the trajectory.
        likelihood: Needed for a filter with a likelihood of your own: the function, or one for each variable.
        selection: As in `ds.sel`, such as `gamma=0.6, replicate=slice(0, 19)`. Numbers match within rounding.

    Returns:
        The stored observers of each run, and the new ones. A warning says if any run differs from the store, and
        `attrs["differing"]` counts those, out of `attrs["checked"]`.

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
    found = replayer.replay(ds, selection)
    found.attrs["verdict"] = replayer.verdict(found)
    if found.attrs["differing"] or (replayer.doubt and not found.attrs["checked"]):
        warnings.warn(found.attrs["verdict"], SweepWarning, stacklevel=2)
    return found
