"""The explorer's histogram of one cell's replicates."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from bokeh import models

from sweep.figures.bins import bin_edges
from sweep.figures.style import COLOURS
from sweep.store.variables import RISK_TIME, event_names, flag_meanings

from . import charts
from .views import axis_title


class _WeightedSample(NamedTuple):
    """The values for a histogram, each with its number of runs and whether it is censored."""

    values: np.ndarray
    runs: np.ndarray  # the number of runs with each value
    is_censored: np.ndarray


def _sample_from_summary(cell: xr.Dataset, event: str) -> _WeightedSample:
    """An event's times, from a summary's counts by time. The runs that are left over are censored at the last time."""
    times = cell[RISK_TIME].values
    counts = cell[f"{event}_count"].values.clip(0)
    censored = max(int(cell["status_count"][0]) - counts.sum(), 0)
    is_censored = np.append(np.zeros(len(times), bool), True)
    sample = _WeightedSample(np.append(times, times[-1]), np.append(counts, censored), is_censored)
    return _WeightedSample(*(field[sample.runs > 0] for field in sample))


def _sample_from_runs(cell: xr.Dataset, name: str) -> _WeightedSample:
    """The finite values of the variable `name` in a cell's successful runs. For `status`, all runs count."""
    values = cell[name].values.astype(float)
    is_shown = np.isfinite(values) & ((cell["status"].values == 0) | (name == "status"))
    is_censored = (
        cell[f"{name}_censored"].values if name in event_names(cell.data_vars) else np.zeros(len(values), bool)
    )
    return _WeightedSample(values[is_shown], np.ones(is_shown.sum()), is_censored[is_shown])


def _category_labels(array: xr.DataArray) -> list[str]:
    """The labels of a boolean or labelled variable's codes 0, 1 and so on; none for a numeric variable."""
    return ["false", "true"] if array.dtype == bool else flag_meanings(array)[1:]


class Histogram:
    """A histogram of one cell's runs, with the censored ones stacked on top in another colour.

    The figure is made once and updated, since a browser takes far longer over a new figure than over new data.
    """

    def __init__(self) -> None:
        self.figure = charts.empty_figure("", "runs", 230, name="histogram", visible=False)
        self.labels: list[str] = []
        self.bars = models.ColumnDataSource({name: [] for name in ("left", "right", "seen", "all")})
        bars = {"left": "left", "right": "right", "source": self.bars, "line_color": "white"}
        self.figure.quad(bottom=0, top="seen", fill_color=COLOURS[0], **bars)
        self.figure.quad(bottom="seen", top="all", fill_color=COLOURS[3], legend_label="censored", **bars)
        self.figure.legend.location = "top_center"
        self.figure.y_range.start = 0

    def show(self, cell: xr.Dataset, name: str) -> None:
        """Show the distribution of `name`, which is a per-run variable or an event that a summary has counted."""
        sample = _sample_from_runs(cell, name) if name in cell else _sample_from_summary(cell, name)
        labels = _category_labels(cell[name]) if name in cell else []
        edges = np.arange(len(labels) + 1) - 0.5 if labels else bin_edges(sample.values)
        counts, _ = np.histogram(sample.values, edges, weights=sample.runs)
        censored, _ = np.histogram(sample.values, edges, weights=sample.runs * sample.is_censored)
        self.bars.data = {"left": edges[:-1], "right": edges[1:], "seen": counts - censored, "all": counts}
        self.figure.visible = True
        self.figure.legend.visible = bool(censored.any())
        described = cell[name] if name in cell else cell[f"{name}_mean"]
        charts.set_axis_label(self.figure.xaxis[0], axis_title(described).replace(", mean", ""))
        charts.set_axis_label(self.figure.yaxis[0], f"runs, of {int(counts.sum()):,}")
        self._label_bars(labels)

    def _label_bars(self, labels: list[str]) -> None:
        """Put `labels` under the bars or, if there are none, restore numeric ticks."""
        if labels == self.labels:
            return
        self.labels = labels
        if labels:
            charts.set_tick_labels(self.figure.xaxis[0], labels, 0)
        else:
            self.figure.xaxis[0].update(ticker=models.BasicTicker(), major_label_overrides={})
