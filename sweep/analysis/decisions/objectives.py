"""Looking up a decision's objective in a result, by the names that `threshold` gives its results."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.engine.statistics.quantities import Quantity, quantity
from sweep.kernels.errors import SweepError
from sweep.store.descriptions import ANCILLARY, was_replaced
from sweep.store.variables import RISK_TIME, Column, event_names, flag_meanings, slabs

_TIME_RTOL = 1e-6  # times may be held in float32


def _is_summary(ds: xr.Dataset) -> bool:
    return "status_count" in ds


def _column(ds: xr.Dataset, array: xr.DataArray, dtype: np.dtype | type, labels: tuple[str, ...] = ()) -> Column:
    """Describe the result of one run, from the variable that holds it or its summary."""
    design_dims = ds["status"].dims if "status" in ds else ()
    dims = tuple(str(dim) for dim in array.dims if dim not in design_dims)
    long_name = array.attrs.get("long_name") or ""
    if _is_summary(ds):
        long_name = long_name.removesuffix(", mean").removeprefix("share: ")
    return Column(np.zeros(1, dtype), long_name, array.attrs.get("units", ""), dims, labels)


def _columns_of_runs(ds: xr.Dataset) -> dict[str, Column]:
    """Describe each result that a run had, whether the sweep kept its runs or summarised them."""
    columns = {}
    for name, array in ((str(name), array) for name, array in ds.data_vars.items()):
        stem, _, suffix = name.rpartition("_")
        if array.dtype.kind not in "fiub":
            continue
        if not _is_summary(ds):
            columns[name] = _column(ds, array, array.dtype, tuple(flag_meanings(array)[1:]))
        elif suffix == "mean" and f"{stem}_sem" in ds:
            columns[stem] = _column(ds, array, float)
        elif suffix == "share" and f"{stem}_label" in array.dims:
            columns[stem] = _column(ds, array, int, tuple(map(str, ds[f"{stem}_label"].values)))
        elif suffix == "share":
            columns[stem] = _column(ds, array, bool)
        elif suffix not in ("sem", "count") and not flag_meanings(array):
            columns.setdefault(name, _column(ds, array, float))
    return columns


def _without_namesakes(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Drop a summary's statistics of the result `name`, if the user has added a variable that is itself called so."""
    is_a_summarised_mean = name.endswith("_mean") and f"{name.removesuffix('_mean')}_sem" in ds
    if not _is_summary(ds) or name not in ds.data_vars or is_a_summarised_mean:
        return ds
    if f"{name}_censored_share" in ds:
        raise SweepError(f"{name} is both an event and a variable that you added. Give yours another name.")
    if f"{name}_mean" in ds:
        return ds.drop_vars([f"{name}_mean", f"{name}_sem"], errors="ignore")
    return ds.drop_vars(f"{name}_share", errors="ignore")


@dataclass(frozen=True)
class Objective:
    """A result to maximise or minimise, and the way to read it from a sweep."""

    ds: xr.Dataset
    name: str  # as the user gave it
    goal: str  # "maximise" or "minimise"
    quantity: Quantity
    column: Column

    @classmethod
    def look_up(cls, ds: xr.Dataset, name: object, goal: str) -> "Objective":
        """Find the result, or the numeric coordinate, that `name` stands for."""
        if not isinstance(name, str):
            raise read.refuse(goal, name, "give the name of a result, such as extinction, N_final or outcome.survival")
        ds = _without_namesakes(ds, name.partition("[")[0])
        columns = _columns_of_runs(ds)
        if name in ds.coords and ds[name].dtype.kind in "fiu":  # such as the size of a release, for its cost
            columns[name] = _column(ds, ds[name], float)
        labels = {str(dim): list(map(str, ds[dim].values)) for dim in ds.dims} if "[" in name else {}
        spelling = name if "[" in name else "_".join(name.split())  # as a stored label has it
        named = quantity(goal, name if name in columns else spelling, columns, labels, horizon=0, happens=True)
        column = columns[named.column]
        if len(named.codes) > 1:
            raise read.refuse(goal, name, f"name a label, as in {name}.{column.labels[0]}")
        objective = cls(ds, name, goal, named, column)
        objective._check_companions()
        return objective

    def _check_companions(self) -> None:
        """Refuse a variable that has been parted from its censoring flags or its standard error."""
        ds = self.ds
        column = self.quantity.column
        event = self.timed_event
        if event and event not in event_names(ds.data_vars):
            time, flag = (
                (f"{event}_mean", f"{event}_censored_share") if _is_summary(ds) else (event, f"{event}_censored")
            )
            raise SweepError(
                f"{self.name} holds times to the event {event}, or was computed from them. Without both {time} and "
                f"{flag}, a censored time cannot be told from an event, nor its probability found. Keep both in the "
                "dataset, and rename both or neither."
            )
        if self._is_event_probability and column in ds and _holds_fractions(ds[column]):
            raise SweepError(
                f"{column} has been averaged, so it does not say which runs had the event. Give the sweep with its "
                "replicates, which `decide` averages itself, and name any other dimension to average in `over`."
            )
        is_a_mean = self.has_summarised_errors and f"{column}_mean" in ds and f"{column}_sem" in ds
        if is_a_mean and was_replaced(ds[f"{column}_mean"], ds[f"{column}_sem"]):
            raise SweepError(
                f"{column}_mean has been changed and {column}_sem has not, so that is not its standard error. Change "
                "both alike, or give your own variable another name."
            )

    @property
    def sign(self) -> int:
        """The factor that makes a larger value a better one."""
        return 1 if self.goal == "maximise" else -1

    @property
    def is_event_time(self) -> bool:
        return self.quantity.column in event_names(self.ds.data_vars)

    @property
    def timed_event(self) -> str | None:
        """The event whose times the objective holds or, by the attributes that it inherited, was computed from."""
        if self.quantity.is_proportion:
            return None
        if self.is_event_time:
            return self.quantity.column
        flag = str(self._variable.attrs.get(ANCILLARY, "")).removesuffix("_share")
        return flag.removesuffix("_censored") if flag.endswith("_censored") else None

    @property
    def hides_failed_runs(self) -> bool:
        """Whether `status` has been dropped, and a failed run's value looks like any other's."""
        has_status_flag = self._variable.attrs.get(ANCILLARY) == "status"
        return has_status_flag and "status" not in self.ds and not self._is_event_probability

    @property
    def _is_event_probability(self) -> bool:
        return self.name in event_names(self.ds.data_vars) and self.quantity.is_proportion

    @property
    def description(self) -> dict[str, str]:
        """The objective's goal, long name and units."""
        if self._is_event_probability:
            return {"goal": self.goal, "long_name": f"probability of {self.name}", "units": ""}
        if self.quantity.is_proportion:
            return {"goal": self.goal, "long_name": f"probability of {self.name.removesuffix('_share')}", "units": ""}
        long_name = self.column.long_name if self.quantity.position is None else ""
        return {"goal": self.goal, "long_name": long_name or self.name, "units": self.column.units}

    def _stored(self, suffix: str = "") -> xr.Variable:
        """The variable with this suffix, still unread, and cut to the element that the name picks."""
        variable = self.ds[self.quantity.column + suffix].variable
        if self.quantity.position is None:
            return variable
        return variable.isel({self.column.dims[0]: self.quantity.position})

    @cached_property
    def _variable(self) -> xr.Variable:
        """The variable that holds each run's value or, in a summary, each cell's mean or shares."""
        name = self.quantity.column
        if _is_summary(self.ds) and self.quantity.is_proportion:
            return self._stored("_share")
        is_averaged = _is_summary(self.ds) and f"{name}_mean" in self.ds and f"{name}_sem" in self.ds
        return self._stored("_mean" if is_averaged else "")

    @property
    def dims(self) -> list[str]:
        """The dimensions along which the objective varies, with `replicate` if the runs are kept."""
        return [str(dim) for dim in self._variable.dims if dim != f"{self.quantity.column}_label"]

    @property
    def has_summarised_errors(self) -> bool:
        """Whether the objective is a summary's mean or share, which has a standard error."""
        return _is_summary(self.ds) and (self.quantity.is_proportion or f"{self.quantity.column}_sem" in self.ds)

    @cached_property
    def _last_time(self) -> float:
        """The longest time for which any run was watched for the event."""
        times = self.ds[self.name]
        return max(np.fmax.reduce(times.variable[slab].values, None, float, initial=0) for slab in slabs(times))

    def _successes(self, indexer: dict) -> xr.Variable:
        """The number of successful runs in each cell of a summary."""
        return _read(self.ds["status_count"].sel(status_label="ok", drop=True).variable, indexer)

    def fewest_summarised_runs(self) -> int:
        """The fewest runs behind a finished cell of a summary."""
        counts = self._successes({}).values[self.ds["status"].values == 0]
        return int(counts.min()) if counts.size else 1

    def values(self, indexer: dict) -> xr.Variable:
        """Read some runs' values, or some cells' means. NaN stands for any that is unfinished, failed or infinite."""
        stored = _read(self._variable, indexer)
        values = stored.astype(float)
        if self.quantity.is_proportion:
            (code,) = self.quantity.codes
            label_dim = f"{self.quantity.column}_label"
            if label_dim in stored.dims:
                values = values.isel({label_dim: code})
            elif _is_summary(self.ds):
                values = values if code else 1 - values
            else:
                values = (values == code).astype(float).where(values.notnull())
        if self._is_event_probability and self.name in self.ds:
            # Where sweeps of different lengths were joined, a shorter run had less chance of the event.
            time = _read(self.ds[self.name].variable, indexer)
            values = values.where(((values == 1) & time.notnull()) | (time >= self._last_time * (1 - _TIME_RTOL)))
        elif self._is_event_probability and (counts := self.ds.get(f"{self.name}_count")) is not None:
            at_the_end = _read(counts.variable, indexer | {RISK_TIME: -1})  # NaN in the shorter of joined summaries
            values = values.where((values == 1) | at_the_end.notnull())
        if "status" in self.ds:
            values = values.where(_read(self.ds["status"].variable, indexer) == 0)
        return values.where(abs(values) < np.inf)

    def standard_errors(self, indexer: dict) -> xr.Variable:
        """Read the standard errors of some cells of a summary."""
        if not self.quantity.is_proportion:
            return _read(self._stored("_sem"), indexer)
        share = self.values(indexer)
        return (share * (1 - share) / (self._successes(indexer) - 1).clip(1)) ** 0.5


def _holds_fractions(flags: xr.DataArray) -> bool:
    """Whether flags have values between 0 and 1. Whole floats are still flags, as where sweeps were joined."""
    return flags.dtype.kind == "f" and any(np.nansum(flags.variable[slab].values % 1) for slab in slabs(flags))


def _read(variable: xr.Variable, indexer: dict) -> xr.Variable:
    """Load the part of a variable that `indexer` picks, along the dimensions that it has."""
    return variable.isel(indexer, missing_dims="ignore").compute()
