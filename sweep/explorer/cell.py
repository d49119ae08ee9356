"""The explorer's panel for one cell: the distribution of its replicates, and their trajectories."""

import xarray as xr
from bokeh import layouts

from sweep.kernels.errors import SweepError
from sweep.store.variables import RISK_TIME, event_names, stored_request

from . import charts
from .histogram import Histogram
from .source import ExploredSweep
from .trajectories import MAX_RUNS, Trajectories
from .views import format_labels, labels_at, replay_command

_HISTOGRAM_RUNS = 200  # runs that are replayed to make a histogram for a summary
_MAX_REPLICATES_READ = 10**6  # stored replicates that a histogram reads
_MAX_CHECK_WORK = 2**28  # in the units of Plan.work; a larger summary goes unchecked, so that a click stays quick


def _is_summary(ds: xr.Dataset) -> bool:
    """Whether the result keeps statistics of each cell and no single runs, as a summary or a threshold search does."""
    return "status_count" in ds


def _per_run_variable(ds: xr.Dataset, variable: str) -> str:
    """The per-run variable behind a summary's `variable`, such as "N" for "N_mean". Other names are unchanged."""
    stem, _, suffix = variable.rpartition("_")
    return stem if _is_summary(ds) and suffix in ("mean", "sem", "quantile", "share") else variable


class CellPanel:
    """The panel that shows the clicked cell's histogram and trajectories, and the command that replays them.

    Its methods take the name of the mapped variable, and `at`, the clicked index along each dimension.
    """

    def __init__(self, source: ExploredSweep) -> None:
        self.source = source
        self.heading = charts.text_box("Click a cell to see its runs.", **{"font-weight": "bold"})
        self.histogram = Histogram()
        self.has_histogram = False
        self.trajectories = Trajectories()
        self.verdict = charts.text_box()
        self.command = charts.code_box()
        parts = self.heading, self.histogram.figure, self.trajectories.layout, self.verdict, self.command
        self.layout = layouts.column(*parts, sizing_mode="stretch_width")

    def show_stored(self, variable: str, at: dict[str, int]) -> None:
        """Show what needs no replay: the cell's parameter values and, if the store allows, its histogram."""
        ds = self.source.ds
        name = _per_run_variable(ds, variable)
        labels = [f"{dim} = {format_labels(value)[0]}" for dim, value in labels_at(ds, at).items()]
        self.heading.text = ", ".join(labels) or "The only cell"
        cell = ds.isel(at).isel(replicate=slice(_MAX_REPLICATES_READ), missing_dims="ignore")
        if _is_summary(ds):
            self.has_histogram = name in event_names(cell.data_vars) and RISK_TIME in cell.dims
        else:
            self.has_histogram = "replicate" in cell.dims
        self.histogram.figure.visible = self.has_histogram
        if self.has_histogram:
            self.histogram.show(cell, name)
        self.verdict.text = "Replaying…"

    def _load_runs(self, cell: dict[str, int], count: int) -> tuple[xr.Dataset, str]:
        """A cell's runs, and a sentence on their origin: stored trajectories, or a replay of the first `count`."""
        ds = self.source.ds
        if "time" in ds.dims and not _is_summary(ds):
            return ds.isel(cell), "These trajectories are stored."
        has_replicates = "replicate" in ds.dims or _is_summary(ds)
        first = {"replicate": slice(0, count - 1)} if has_replicates else {}
        chosen = ds.isel(cell).isel(of=0, missing_dims="ignore")
        runs = self.source.replayer.replay(chosen, first, _MAX_CHECK_WORK)
        return runs, self.source.replayer.describe_agreement(runs)

    def replay(self, variable: str, at: dict[str, int]) -> None:
        """Show the cell's trajectories, replaying them if need be, and any histogram that the store could not give."""
        ds = self.source.ds
        name = _per_run_variable(ds, variable)
        cell = {dim: position for dim, position in at.items() if dim in (*ds["status"].dims, "of")}
        is_a_search = not {"threshold", "optimum"}.isdisjoint(stored_request(ds))
        needs_histogram = _is_summary(ds) and not self.has_histogram and not is_a_search
        try:
            runs, self.verdict.text = self._load_runs(cell, _HISTOGRAM_RUNS if needs_histogram else MAX_RUNS)
        except SweepError as error:
            runs = xr.Dataset()
            self.verdict.text = str(error)
        if needs_histogram and name in runs:
            selected = runs.isel({dim: position for dim, position in at.items() if dim in runs[name].dims})
            if selected[name].ndim == 1:
                self.histogram.show(selected, name)
        self.trajectories.show(runs)
        count = self.trajectories.count
        self.command.text = replay_command(ds, self.source.path, cell, count, self.source.model) if count else ""
