"""Running some of a result's runs again, with more observed."""

import os
import threading
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from sweep import limits
from sweep import values as read
from sweep.engine.devices import find_devices
from sweep.engine.jobs import drive
from sweep.engine.plan import Plan, make_plan, precision_scope, trace_plan
from sweep.engine.skeleton import skeleton
from sweep.engine.stretches import Stretches
from sweep.engine.worker import Worker
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model
from sweep.request.keys import SCIENCE, Request
from sweep.request.likelihoods import OBSERVER
from sweep.request.loading import built_in
from sweep.request.validating import read_request
from sweep.store import reading
from sweep.store.identity import Different, compare
from sweep.store.variables import RISK_TIME, Column, stored_request

from .selecting import select

_MOST_CHECKED = 2**37  # in the units of Plan.work, about a minute: summaries that take longer are not made again


def _stored_keys(ds: xr.Dataset, model: Model | str | None) -> dict[str, Any]:
    """A store may come from anyone, so no code that it names is loaded."""
    keys = stored_request(ds)
    if "status" not in ds or "observe" not in keys or not {"versions", "device", "fingerprint"} <= set(ds.attrs):
        raise SweepError("Only a sweep can be replayed, with its `status` and its attributes as sweep.run gave them.")
    if model is None and keys["model"] not in built_in():
        raise SweepError(
            f"This sweep is of your own model, {keys['model']}. No code is run unasked, so give it as model=."
        )
    observe = keys["observe"] if isinstance(keys["observe"], list) else [keys["observe"]]
    for options in (each[OBSERVER] for each in observe if isinstance(each, dict) and OBSERVER in each):
        kinds = read.mapping(OBSERVER, options).get("likelihood")
        if any(":" in str(kind) for kind in (kinds.values() if isinstance(kinds, dict) else [kinds])):
            raise SweepError("This sweep has a likelihood of your own, whose code is never run unasked. Run it again.")
    return {key: keys[key] for key in SCIENCE if key in keys} | ({} if model is None else {"model": model})


def _with_stored_sets(request: Request, ds: xr.Dataset) -> Request:
    """Another SciPy may draw another design from the same seed."""
    sample = request.design.drawn_sample
    if sample is None or "sample" not in ds.coords:
        return request
    values = {name: drawn.copy() for name, drawn in sample.values.items()}
    for name in set(values) & set(ds.coords):
        values[name][ds["sample"].values] = ds[name].values
    return replace(request, design=request.design.with_sample(values))


def _name(observer: Any) -> Any:
    name, options = next(iter(observer.items())) if isinstance(observer, Mapping) and observer else (observer, None)
    return name, options.get("name") if isinstance(options, Mapping) else None


def _same(a: Any, b: Any) -> Any:
    return (a == b) | ((a != a) & (b != b))


def _replicates(given: Any, count: int) -> range | np.ndarray:
    """As `sel` would pick them from 0 to count - 1, which may be too many to list."""
    if isinstance(given, Mapping):
        given = slice(*read.between("replicate", given))
    if not isinstance(given, slice):
        return np.array([read.whole("replicate", each, 0, count - 1) for each in read.sequence("replicate", given)])
    first, last = (
        read.whole("replicate", end if x is None else x, 0, 2**62) for x, end in ((given.start, 0), (given.stop, count))
    )
    return range(first, min(last + 1, count), given.step or 1)


class Replayer:
    """Keeps a result's kernels at hand. The stored observers are computed by the very kernel that made them, and again
    beside the new ones, since a trajectory is only of that run if they still agree there.
    """

    def __init__(self, ds: xr.Dataset, model: Model | str | None = None, observe: Any = None) -> None:
        keys = _stored_keys(ds, model)
        self.devices = find_devices("auto", None)
        request = _with_stored_sets(read_request(keys, ()), ds)
        self.plan = replace(make_plan(request), counts_events=RISK_TIME in ds.dims or "status_count" not in ds)
        self.bare = skeleton(self.plan, self.devices.label)
        try:
            self.doubt = compare(SimpleNamespace(attrs=ds.attrs, given=""), self.bare.attrs)
        except Different as error:
            raise SweepError(f"That is not the model of this sweep: {'; '.join(error.differences[:3])}.") from error
        if observe is None:
            has_one = ("trajectory", None) in map(_name, request.observe) or not request.steps
            observe = [] if has_one else ["trajectory"]
        more = [{name: each} for name, each in observe.items()] if isinstance(observe, Mapping) else observe
        more = [more] if isinstance(more, str) else read.plain("observe", list(more))
        kept = [each for each in request.observe if _name(each) not in map(_name, more)]
        self.wider = trace_plan(replace(request, observe=[*kept, *more])) if more else self.plan
        self.kept = [
            name for made in self.wider.readout.by_observer(self.wider.readout.blank(1))[: len(kept)] for name in made
        ]
        plain = replace(self.wider.request, quantiles=None, target=None, search=None, replicates=None)
        self.coords = skeleton(replace(self.wider, request=plain), "").coords
        self.workers = {
            id(each): Worker(each, self.devices.threads[0], threading.Event()) for each in (self.plan, self.wider)
        }

    @property
    def by_cell(self) -> bool:
        return self.plan.kept.unit == "cell"

    def _compute(self, plan: Plan, runs: Stretches) -> dict[str, Column]:
        with precision_scope(plan.request):
            return plan.readout.columns(self.workers[id(plan)].compute(runs))

    def _cells(self, chosen: xr.Dataset) -> xr.DataArray:
        """The number of each chosen cell."""
        cells = xr.DataArray(0)
        for axis in self.plan.request.design.axes:
            if axis.name not in chosen.coords:
                raise SweepError(f"The coordinate {axis.name} has been dropped, so the cells cannot be told. Keep it.")
            places = self.bare.indexes[axis.name].get_indexer(np.atleast_1d(chosen[axis.name].values))
            if (places < 0).any():
                raise SweepError(f"The values of {axis.name} are not those of the sweep's request.")
            cells = cells * len(axis.labels) + chosen[axis.name].copy(data=places.reshape(chosen[axis.name].shape))
        return cells

    def _steered(self, chosen: xr.Dataset, cells: xr.DataArray, given: Any) -> np.ndarray:
        """A search's parameter in each cell: as given, or at its threshold."""
        if (search := self.plan.request.search) is None:
            return np.zeros((cells.size, 0))
        name = search.parameter[0]
        if given is not None:
            return np.full(
                (cells.size, 1), read.setting(name, read.parameter(name, self.plan.request.model, name), given)
            )
        if "of" in chosen.dims or chosen["threshold"].isnull().any():
            raise SweepError(f"Not every chosen cell has one threshold to replay at. Give a value, as {name}=...")
        return chosen["threshold"].transpose(*cells.dims).values.reshape(-1, 1)

    def _differing(self, again: xr.Dataset, stored: xr.Dataset) -> tuple[int, int]:
        """Among the runs or cells that are finished, how many differ; and how many those are."""
        again = again.sel(
            {dim: stored[dim].values for dim in again.dims if dim in stored.coords and dim not in stored["status"].dims}
        )
        differs = xr.zeros_like(stored["status"].variable, bool)
        is_done = stored["status"].variable >= 0
        for name in set(again.data_vars) & set(stored.data_vars):
            if again[name].sizes == stored[name].sizes:
                same = _same(again[name].variable, stored[name].variable)
                differs = differs | ~same.all([dim for dim in same.dims if dim not in differs.dims])
        return int((differs & is_done).sum()), int(is_done.sum())

    def _as_dataset(self, columns: dict[str, Column], like: xr.DataArray, coords: Any) -> xr.Dataset:
        variables = {
            name: ((*like.dims, *each.dims), each.values.reshape((*like.shape, *each.values.shape[1:])), each.attrs)
            for name, each in columns.items()
        }
        axes = set(self.plan.kept.sizes)
        own = {name: coord for name, coord in coords.items() if not axes & set(coord.dims)}
        return xr.Dataset(variables, {**like.coords, **own})

    def _list(self, chosen: xr.Dataset, cells: xr.DataArray, wanted: Any) -> tuple[xr.DataArray, xr.DataArray]:
        """Each run's replicate, and whether the sweep had that run."""
        request = self.plan.request
        if not self.by_cell:
            numbers = chosen["replicate"] if "replicate" in chosen.coords else xr.DataArray(0)
            return numbers, xr.DataArray(True)
        used = chosen.get("replicates_used", xr.DataArray(request.replicates or 1)).compute()
        listed = _replicates(slice(None) if wanted is None else wanted, max(int(used.max()), 1))
        self._check_memory(cells.size * len(listed))
        numbers = xr.DataArray(listed, {"replicate": listed})
        return numbers[0] if isinstance(listed, np.ndarray) and not np.ndim(wanted) else numbers, used

    def _check_memory(self, runs: int) -> None:
        if not runs:
            raise SweepError("The selection holds no run.")
        fix = "Select fewer cells or replicates, as with replicate=slice(0, 19), or observe less"
        limits.check_free(4 * runs * (self.wider.readout.run_bytes + 32), f"A replay of {runs:,} runs", fix)

    def _run(self, runs: Stretches, was_run: np.ndarray) -> tuple[dict[str, Column], dict[str, Column], int]:
        """The stored observers alone; all of them; and the runs in which the two kernels disagree."""
        alone = self._compute(self.plan, runs)
        together = dict(alone) if self.wider is self.plan else self._compute(self.wider, runs)
        # A run that was retired early may fail in its later steps.
        went_on = together["status"].values == alone["status"].values
        parts = np.zeros(len(was_run), bool)
        for name in self.kept:
            parts |= went_on & ~_same(alone[name].values, together[name].values).reshape(len(parts), -1).all(1)
            together[name] = alone[name]
        for column in together.values():
            column.values[~was_run] = column.fill
        return alone, together, int((parts & was_run).sum())

    def _check_cells(self, chosen: xr.Dataset, cells: xr.DataArray, replicates: int, most: int) -> tuple[int, int]:
        """Make their summaries or thresholds again, unless so many `replicates` in all are more work than `most`."""
        plan = self.plan
        request = self.plan.request
        if plan.work * replicates * plan.kept.runs_per_unit // (request.replicates or 1) > most:
            return 0, 0
        with precision_scope(request):
            again = drive(plan.kept.job(cells.values.ravel()), self.workers[id(plan)].compute)
        return self._differing(self._as_dataset(again, cells, self.bare.coords), chosen)

    def replay(self, ds: xr.Dataset, selection: Mapping[str, Any], most_checked: int = _MOST_CHECKED) -> xr.Dataset:
        request = self.plan.request
        later = dict(selection)
        wanted = later.pop("replicate", None) if self.by_cell else None
        value = later.pop(request.search.parameter[0], None) if request.search else None
        own = {dim: later.pop(dim) for dim in selection if dim in later and dim in (*self.plan.kept.sizes, "of")}
        chosen, _ = select(ds, {"select": own})
        cells = self._cells(chosen)
        numbers, used = self._list(chosen, cells, wanted)
        self._check_memory(cells.size * numbers.size)
        like, replicate, used = (each.transpose(*cells.dims, ...) for each in xr.broadcast(cells, numbers, used))
        like = like.assign_coords(
            {name: c for name, c in chosen["status"].coords.items() if name not in like.coords} | dict(numbers.coords)
        )
        steered = np.repeat(self._steered(chosen, cells, value), numbers.size, 0)
        runs = Stretches.each(like.values.ravel(), replicate.values.ravel(), 1, steered)
        was_run = (replicate < used).values.ravel() if self.plan.kept.is_uneven else np.ones(like.size, bool)
        alone, together, parted = self._run(runs, was_run)
        if self.by_cell:
            differing, checked = self._check_cells(chosen, cells, int(used.sum() // numbers.size), most_checked)
        else:
            differing, checked = self._differing(self._as_dataset(alone, like, self.bare.coords), chosen)
        found = self._as_dataset(together, like, self.coords)
        if request.search:
            found = found.assign_coords(
                {request.search.parameter[0]: (cells.dims, steered[:: numbers.size].reshape(cells.shape))}
            )
        attrs = {"name": f"replay of {ds.attrs.get('name', 'a sweep')}", "runs": int(was_run.sum()), "checked": checked}
        return select(found, {"select": later})[0].assign_attrs(attrs, differing=differing + parted)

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
    ds: xr.Dataset | str | os.PathLike[str], model: Model | str | None = None, observe: Any = None, **selection: Any
) -> xr.Dataset:
    """Run some of a sweep's runs again, with the same draws: from a result, a summary or a store.

    It gives the stored observers of each run, and beside them `observe`, by default the trajectory. A warning says if
    any run differs from the store; `attrs["differing"]` counts them, out of `attrs["checked"]`.

    model: needed for a model of your own, since the code that a store names is never run unasked.
    selection: as in `ds.sel`, such as gamma=0.6, replicate=slice(0, 19). Numbers match within rounding.
    """
    ds = ds if isinstance(ds, xr.Dataset) else reading.open(ds)
    if "method" not in ds.dims and selection.pop("method", None) == "nearest":
        numeric = {dim: x for dim, x in selection.items() if dim in ds.dims and ds[dim].dtype.kind in "fi"}
        selection |= {
            dim: ds[dim].sel({dim: x}, method="nearest").values
            for dim, x in numeric.items()
            if not isinstance(x, slice)
        }
    replayer = Replayer(ds, model, observe)
    found = replayer.replay(ds, selection)
    found.attrs["verdict"] = replayer.verdict(found)
    if found.attrs["differing"] or (replayer.doubt and not found.attrs["checked"]):
        warnings.warn(found.attrs["verdict"], SweepWarning, stacklevel=2)
    return found
