"""Inside one cell: the distribution of its replicates, and their trajectories."""

import xarray as xr
from bokeh import layouts

from sweep.kernels.errors import SweepError
from sweep.store.variables import RISK_TIME, events, stored_request

from . import charts
from .histogram import Histogram
from .source import Source
from .trajectories import MOST_RUNS, Trajectories
from .views import labels_at, replay_command, words

_SAMPLE = 200  # runs that are replayed for the distribution of a summary
_MOST_READ = 10**6  # stored replicates
_MOST_CHECKED = 2**28  # in the units of Plan.work, so that a click stays quick


def _is_summary(ds: xr.Dataset) -> bool:
    return "status_count" in ds


def _of_single_runs(ds: xr.Dataset, variable: str) -> str:
    """The variable that a summary's is made from."""
    stem, _, suffix = variable.rpartition("_")
    return stem if _is_summary(ds) and suffix in ("mean", "sem", "quantile", "share") else variable


class CellPanel:
    """Each method takes the variable that is mapped, and the position that was clicked along each dimension."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.heading = charts.text("Click a cell to see its runs.", **{"font-weight": "bold"})
        self.histogram = Histogram()
        self.has_histogram = False
        self.trajectories = Trajectories()
        self.verdict = charts.text()
        self.command = charts.code()
        parts = self.heading, self.histogram.figure, self.trajectories.layout, self.verdict, self.command
        self.layout = layouts.column(*parts, sizing_mode="stretch_width")

    def describe(self, variable: str, at: dict[str, int]) -> None:
        """Show what can be had at once from the store."""
        ds = self.source.ds
        name = _of_single_runs(ds, variable)
        labels = [f"{dim} = {words(value)[0]}" for dim, value in labels_at(ds, at).items()]
        self.heading.text = ", ".join(labels) or "The only cell"
        cell = ds.isel(at).isel(replicate=slice(_MOST_READ), missing_dims="ignore")
        if _is_summary(ds):
            self.has_histogram = name in events(cell.data_vars) and RISK_TIME in cell.dims
        else:
            self.has_histogram = "replicate" in cell.dims
        self.histogram.figure.visible = self.has_histogram
        if self.has_histogram:
            self.histogram.show(cell, name)
        self.verdict.text = "Replaying…"

    def _runs(self, cell: dict[str, int], count: int) -> tuple[xr.Dataset, str]:
        """And a word on where they are from. Stored trajectories need no model, and others are replayed."""
        ds = self.source.ds
        if "time" in ds.dims and not _is_summary(ds):
            return ds.isel(cell), "These trajectories are stored."
        has_replicates = "replicate" in ds.dims or _is_summary(ds)
        first = {"replicate": slice(0, count - 1)} if has_replicates else {}
        chosen = ds.isel(cell).isel(of=0, missing_dims="ignore")
        runs = self.source.replayer.replay(chosen, first, _MOST_CHECKED)
        return runs, self.source.replayer.verdict(runs)

    def replay(self, variable: str, at: dict[str, int]) -> None:
        """Show the trajectories, and any histogram that the store could not give."""
        ds = self.source.ds
        name = _of_single_runs(ds, variable)
        cell = {dim: position for dim, position in at.items() if dim in (*ds["status"].dims, "of")}
        needs_histogram = _is_summary(ds) and not self.has_histogram and "threshold" not in stored_request(ds)
        try:
            runs, self.verdict.text = self._runs(cell, _SAMPLE if needs_histogram else MOST_RUNS)
        except SweepError as error:
            runs = xr.Dataset()
            self.verdict.text = str(error)
        if needs_histogram and name in runs:
            own = runs.isel({dim: position for dim, position in at.items() if dim in runs[name].dims})
            if own[name].ndim == 1:
                self.histogram.show(own, name)
        self.trajectories.show(runs)
        count = self.trajectories.count
        self.command.text = replay_command(ds, self.source.path, cell, count, self.source.model) if count else ""
