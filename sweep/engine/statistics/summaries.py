"""Summaries over replicates, accumulated a block at a time. Failed runs are counted, and otherwise left out."""

from dataclasses import dataclass, replace

import numpy as np

from sweep.kernels.runtime.statuses import Status
from sweep.store.variables import RISK_TIME, STATUSES, Column, VariableSpec, event_names

from .moments import Groups, SampleMoments
from .quantiles import Quantiles, quantiles_from_counts
from .risk_times import RiskTimes
from .subtotals import Statistic, Subtotals


@dataclass(frozen=True)
class SummarySpec:
    """The specification of a summary: which variables are counted, averaged or given quantiles."""

    columns: dict[str, Column]  # of one run
    levels: list[float]  # of the quantiles
    times: RiskTimes | None  # None if no event is counted
    block: int  # replicates whose values may be held
    max_replicates: int
    events_are_on_steps: bool = True  # whether the time of every event is that of a step

    @property
    def counted_events(self) -> list[str]:
        """The events whose counts by time give every run's exact time, and so give the quantiles too."""
        is_exact = self.times is not None and self.times.stride == 1 and self.events_are_on_steps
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
        """The numeric variables, which get means and standard errors."""
        labelled = self.labelled
        return [name for name in self.columns if name not in labelled]

    @property
    def ranked(self) -> list[str]:
        """The numeric variables whose quantiles need the runs' own values."""
        return [name for name in self.numbers if name not in self.counted_events] if self.levels else []

    @property
    def can_be_added_to(self) -> bool:
        """Whether replicates can be added to a stored summary. The quantiles of two samples cannot be combined."""
        return not self.ranked

    @property
    def coords(self) -> dict[str, VariableSpec]:
        """The coordinates that a summary adds: labels, quantile levels and risk times."""
        labelled = {name: column for name, column in self.columns.items() if column.labels}
        coords: dict[str, VariableSpec] = {
            f"{name}_label": np.array(column.labels, object) for name, column in labelled.items()
        }
        if self.levels:
            coords["quantile"] = np.array(self.levels)
        if self.times:
            attrs = {"long_name": "time", "units": self.columns[event_names(self.columns)[0]].units}
            coords[RISK_TIME] = (RISK_TIME, self.times.values, attrs)
        return coords


def status_columns(counts: np.ndarray) -> dict[str, Column]:
    """Make `status` and `status_count` from counts of runs with the axes (cell, status)."""
    worst = (np.arange(len(STATUSES), dtype=np.int8) * (counts > 0)).max(1)
    return {
        "status": Column(worst, "worst status of the replicates", labels=STATUSES),
        "status_count": Column(counts, "replicates with each status", dims=("status_label",)),
    }


class SummaryAccumulator:
    """The running totals of some cells, from which their summaries are made."""

    def __init__(self, spec: SummarySpec, cells: int) -> None:
        self.spec = spec
        shapes = {name: column.values.shape[1:] for name, column in spec.columns.items()}
        self.counts = {name: np.zeros((cells, labels), np.int64) for name, labels in spec.labelled.items()}
        self.moments = {name: SampleMoments(cells, shapes[name]) for name in spec.numbers}
        self.quantiles = {name: Quantiles(cells, shapes[name], spec.levels, spec.block) for name in spec.ranked}
        dtype = np.int32 if spec.max_replicates < 2**31 else np.int64
        self.events = {
            name: np.zeros((cells, spec.times.size), dtype) for name in event_names(spec.columns) if spec.times
        }

    def add(self, groups: Groups, subtotals: Subtotals) -> None:
        """Add the subtotals of some bundles. The `groups` say which bundles belong to which cell."""
        successes = subtotals[Statistic.LABELS, "status"][:, Status.ok]
        for name, counts in self.counts.items():
            counts[groups.rows] += groups.reduce(subtotals[Statistic.LABELS, name])
        for name, moments in self.moments.items():
            moments.add(groups, successes, subtotals[Statistic.SUM, name], subtotals[Statistic.SQUARES, name])
        for (kind, name), table in subtotals.tables.items():
            if kind not in (Statistic.EVENTS, Statistic.QUANTILES, Statistic.VALUES) or not len(table.bundles):
                continue
            table_groups = table.groups(groups)
            if kind == Statistic.EVENTS:
                self.events[name][table_groups.rows] += table_groups.reduce(table.values)
            elif kind == Statistic.QUANTILES:
                self.quantiles[name].known.append((table_groups.rows, table.values))
            else:
                self.quantiles[name].add(table_groups, table.values)

    def restore_from_summaries(self, rows: np.ndarray, stored: dict[str, np.ndarray]) -> None:
        """Restore some cells' totals from the stored summaries of earlier replicates. Call this before `add`."""
        self.counts["status"][rows] = stored["status_count"]
        succeeded = self.counts["status"][rows, Status.ok, None]
        for name, counts in self.counts.items():
            if name != "status":
                proportions = np.nan_to_num(stored[f"{name}_share"]).reshape(len(rows), -1)
                label_counts = np.rint(proportions * succeeded)
                counts[rows] = (
                    label_counts
                    if self.spec.columns[name].labels
                    else np.hstack([succeeded - label_counts, label_counts])
                )
        for name, moments in self.moments.items():
            moments.restore(rows, succeeded, stored[f"{name}_mean"], stored[f"{name}_sem"])
        for name, counts in self.events.items():
            counts[rows] = stored[f"{name}_count"]

    def _quantiles(self, name: str) -> np.ndarray:
        """Return a variable's quantiles, from its values or, for an event, from its counts by time."""
        if name in self.quantiles:
            return self.quantiles[name].result()
        assert self.spec.times
        counts = self.events[name].copy()
        counts[:, -1] += self.counts[f"{name}_censored"][:, 1]
        return quantiles_from_counts(
            counts, self.spec.times.values.astype(self.spec.columns[name].values.dtype), self.spec.levels
        )

    def _numeric_columns(self, name: str, column: Column) -> dict[str, Column]:
        """Make a numeric variable's mean, standard error and any quantiles."""
        moments = self.moments[name]
        shape = (len(moments.count), *column.values.shape[1:])
        title = column.long_name
        columns = {
            f"{name}_mean": replace(column, values=moments.mean.reshape(shape), long_name=f"{title}, mean"),
            f"{name}_sem": replace(column, values=moments.sem.reshape(shape), long_name=f"{title}, standard error"),
        }
        if self.spec.levels:
            dims = (*column.dims, "quantile")
            columns[f"{name}_quantile"] = replace(column, values=self._quantiles(name), dims=dims)
        return columns

    def _proportion_column(self, name: str, column: Column) -> Column:
        """Make the proportion of successful runs that have each label, or that are true."""
        succeeded = self.counts["status"][:, [Status.ok]]
        proportions = np.where(succeeded > 0, self.counts[name] / np.maximum(succeeded, 1), np.nan)
        title = f"share: {column.long_name}"
        if column.labels:
            return Column(proportions, title, dims=(f"{name}_label",))
        return Column(proportions[:, 1], title)

    def columns(self) -> dict[str, Column]:
        """Make the stored variables of the summaries, with a row for each cell."""
        columns = status_columns(self.counts["status"])
        for name, column in self.spec.columns.items():
            if name in self.moments:
                columns |= self._numeric_columns(name, column)
            elif name != "status":
                columns[f"{name}_share"] = self._proportion_column(name, column)
        for name, counts in self.events.items():
            columns[f"{name}_count"] = Column(counts, f"runs with {name} since the time before", dims=(RISK_TIME,))
        return columns
