"""Summaries over replicates, in memory that a block of them bounds. Failed runs are counted, and otherwise left out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.kernels.runtime.statuses import Status
from sweep.store.variables import RISK_TIME, STATUSES, Column, event_names

from .moments import Groups, SampleMoments
from .quantiles import Quantiles, from_counts
from .risk_times import RiskTimes
from .subtotals import Kind, Subtotals


@dataclass(frozen=True)
class Form:
    """What a summary is made of."""

    columns: dict[str, Column]  # of one run
    levels: list[float]  # of the quantiles
    times: RiskTimes | None  # None if no event is counted
    block: int  # replicates whose values may be held
    most: int  # replicates
    has_whole_steps: bool = True  # whether the times of events are

    @property
    def counted_events(self) -> list[str]:
        """Those whose counts by time tell the time of every run."""
        is_exact = self.times is not None and self.times.stride == 1 and self.has_whole_steps
        return event_names(self.columns) if is_exact else []

    @property
    def labelled(self) -> dict[str, int]:
        """The variables that are counted, and the number of labels of each: two, if it is true or false."""
        return {
            name: len(column.labels) or 2
            for name, column in self.columns.items()
            if column.labels or column.values.dtype == bool
        }

    @property
    def numbers(self) -> list[str]:
        labelled = self.labelled
        return [name for name in self.columns if name not in labelled]

    @property
    def ranked(self) -> list[str]:
        """The numbers whose quantiles need the runs' own values."""
        return [name for name in self.numbers if name not in self.counted_events] if self.levels else []

    @property
    def can_be_added_to(self) -> bool:
        """A quantile cannot be worked out from the quantiles of two samples."""
        return not self.ranked

    @property
    def coords(self) -> dict[str, Any]:
        labelled = {name: column for name, column in self.columns.items() if column.labels}
        coords: dict[str, Any] = {f"{name}_label": np.array(column.labels, object) for name, column in labelled.items()}
        if self.levels:
            coords["quantile"] = np.array(self.levels)
        if self.times:
            attrs = {"long_name": "time", "units": self.columns[event_names(self.columns)[0]].units}
            coords[RISK_TIME] = (RISK_TIME, self.times.values, attrs)
        return coords


def status_columns(counts: np.ndarray) -> dict[str, Column]:
    """From the runs that each cell has with each status."""
    worst = (np.arange(len(STATUSES), dtype=np.int8) * (counts > 0)).max(1)
    return {
        "status": Column(worst, "worst status of the replicates", labels=STATUSES),
        "status_count": Column(counts, "replicates with each status", dims=("status_label",)),
    }


class Sums:
    """The running totals of some cells, from which their summaries are made."""

    def __init__(self, form: Form, cells: int) -> None:
        self.form = form
        shapes = {name: column.values.shape[1:] for name, column in form.columns.items()}
        self.counts = {name: np.zeros((cells, labels), np.int64) for name, labels in form.labelled.items()}
        self.moments = {name: SampleMoments(cells, shapes[name]) for name in form.numbers}
        self.quantiles = {name: Quantiles(cells, shapes[name], form.levels, form.block) for name in form.ranked}
        dtype = np.int32 if form.most < 2**31 else np.int64
        self.events = {
            name: np.zeros((cells, form.times.size), dtype) for name in event_names(form.columns) if form.times
        }

    def add(self, groups: Groups, subtotals: Subtotals) -> None:
        """The `groups` say which bundles are of which cell."""
        successes = subtotals[Kind.LABELS, "status"][:, Status.ok]
        for name, counts in self.counts.items():
            counts[groups.rows] += groups.reduce(subtotals[Kind.LABELS, name])
        for name, moments in self.moments.items():
            moments.add(groups, successes, subtotals[Kind.SUM, name], subtotals[Kind.SQUARES, name])
        for (kind, name), table in subtotals.tables.items():
            if kind not in (Kind.EVENTS, Kind.QUANTILES, Kind.VALUES) or not len(table.bundles):
                continue
            own = table.groups(groups)
            if kind == Kind.EVENTS:
                self.events[name][own.rows] += own.reduce(table.values)
            elif kind == Kind.QUANTILES:
                self.quantiles[name].known.append((own.rows, table.values))
            else:
                self.quantiles[name].add(own, table.values)

    def add_summaries(self, rows: np.ndarray, stored: dict[str, np.ndarray]) -> None:
        """Take in what `columns` gave for some of the cells' earlier replicates. It must come before any runs."""
        self.counts["status"][rows] = stored["status_count"]
        succeeded = self.counts["status"][rows, Status.ok, None]
        for name, counts in self.counts.items():
            if name != "status":
                shares = np.nan_to_num(stored[f"{name}_share"]).reshape(len(rows), -1)
                own = np.rint(shares * succeeded)
                counts[rows] = own if self.form.columns[name].labels else np.hstack([succeeded - own, own])
        for name, moments in self.moments.items():
            moments.begin_with(rows, succeeded, stored[f"{name}_mean"], stored[f"{name}_sem"])
        for name, counts in self.events.items():
            counts[rows] = stored[f"{name}_count"]

    def _quantiles(self, name: str) -> np.ndarray:
        if name in self.quantiles:
            return self.quantiles[name].result()
        assert self.form.times
        counts = self.events[name].copy()
        counts[:, -1] += self.counts[f"{name}_censored"][:, 1]
        return from_counts(
            counts, self.form.times.values.astype(self.form.columns[name].values.dtype), self.form.levels
        )

    def _of_a_number(self, name: str, column: Column) -> dict[str, Column]:
        moments = self.moments[name]
        shape = (len(moments.count), *column.values.shape[1:])
        title = column.long_name
        found = {
            f"{name}_mean": replace(column, values=moments.mean.reshape(shape), long_name=f"{title}, mean"),
            f"{name}_sem": replace(column, values=moments.sem.reshape(shape), long_name=f"{title}, standard error"),
        }
        if self.form.levels:
            dims = (*column.dims, "quantile")
            found[f"{name}_quantile"] = replace(column, values=self._quantiles(name), dims=dims)
        return found

    def _shares(self, name: str, column: Column) -> Column:
        """Among the runs that did not fail, the share with each label, or the share that are true."""
        succeeded = self.counts["status"][:, [Status.ok]]
        shares = np.where(succeeded > 0, self.counts[name] / np.maximum(succeeded, 1), np.nan)
        title = f"share: {column.long_name}"
        if column.labels:
            return Column(shares, title, dims=(f"{name}_label",))
        return Column(shares[:, 1], title)

    def columns(self) -> dict[str, Column]:
        found = status_columns(self.counts["status"])
        for name, column in self.form.columns.items():
            if name in self.moments:
                found |= self._of_a_number(name, column)
            elif name != "status":
                found[f"{name}_share"] = self._shares(name, column)
        for name, counts in self.events.items():
            found[f"{name}_count"] = Column(counts, f"runs with {name} since the time before", dims=(RISK_TIME,))
        return found
