"""Inside one cell: the distribution of its replicates, and their trajectories."""

import numpy as np
import xarray as xr
from bokeh import layouts, models

from sweep.figures.style import COLOURS
from sweep.kernels.errors import SweepError
from sweep.store.variables import RISK_TIME, events, meanings, stored_request

from . import charts
from .source import Source
from .views import labels_at, replay_command, title, words

_LINES = 20  # runs whose trajectories are drawn
_SAMPLE = 200  # runs that are replayed for the distribution of a summary
_MOST_READ = 10**6  # stored replicates
_MOST_ELEMENTS = 30  # of an array output, beyond which only its total is offered
_MOST_CHECKED = 2**28  # in the units of Plan.work, so that a click stays quick
_PICK = "one.data = {x: one.data.x, y: all.data.ys[cb_obj.value]}"


def _stem(ds: xr.Dataset, variable: str) -> str:
    """The variable of single runs that a summary's is made from."""
    stem, _, suffix = variable.rpartition("_")
    return stem if "status_count" in ds and suffix in ("mean", "sem", "quantile", "share") else variable


def _distribution(ds: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """In one cell: the edges of bars; the runs in each; those of them that are censored; and any labels."""
    if name not in ds:  # a summary's own counts of an event
        times, counts = ds[RISK_TIME].values, ds[f"{name}_count"].values.clip(0)
        values, is_censored = np.append(times, times[-1]), np.arange(len(times) + 1) == len(times)
        weights = np.append(counts, max(int(ds["status_count"][0]) - counts.sum(), 0))
        values, is_censored, weights = (each[weights > 0] for each in (values, is_censored, weights))
    else:
        is_ok = (ds["status"].values == 0) | (name == "status")
        values = ds[name].values[is_ok].astype(float)
        is_censored = (
            ds[f"{name}_censored"].values[is_ok] if name in events(ds.data_vars) else np.zeros(len(values), bool)
        )
        values, is_censored = values[np.isfinite(values)], is_censored[np.isfinite(values)]
        weights = np.ones(len(values))
    labels = (["false", "true"] if ds[name].dtype == bool else meanings(ds[name])[1:]) if name in ds else []
    edges = np.arange(len(labels) + 1) - 0.5 if labels else np.histogram_bin_edges(values, 40)
    counts, censored = (np.histogram(values, edges, weights=own)[0] for own in (weights, weights * is_censored))
    return edges, counts, censored, labels


class _Histogram:
    """Like the lines below it, it is made once: a browser takes far longer over a new figure than over new numbers."""

    def __init__(self) -> None:
        self.figure, self.labels = charts.blank("", "runs", 230, name="histogram", visible=False), list[str]()
        self.bars = models.ColumnDataSource({name: [] for name in ("left", "right", "seen", "all")})
        bars = {"left": "left", "right": "right", "source": self.bars, "line_color": "white"}
        self.figure.quad(bottom=0, top="seen", fill_color=COLOURS[0], **bars)
        self.figure.quad(bottom="seen", top="all", fill_color=COLOURS[3], legend_label="censored", **bars)
        self.figure.legend.location, self.figure.y_range.start = "top_center", 0

    def show(self, ds: xr.Dataset, name: str) -> None:
        edges, counts, censored, labels = _distribution(ds, name)
        self.bars.data = {"left": edges[:-1], "right": edges[1:], "seen": counts - censored, "all": counts}
        self.figure.visible, self.figure.legend.visible, across = True, bool(censored.any()), self.figure.xaxis[0]
        charts.relabel(across, title(ds[name] if name in ds else ds[f"{name}_mean"]).replace(", mean", ""))
        charts.relabel(self.figure.yaxis[0], f"runs, of {int(counts.sum()):,}")
        if labels and labels != self.labels:
            charts.name_ticks(across, labels, 0)
        elif labels != self.labels:
            across.update(ticker=models.BasicTicker(), major_label_overrides={})
        self.labels = labels


class _Lines:
    """Some runs in grey, and one that a slider picks in colour."""

    def __init__(self) -> None:
        self.figure = charts.blank("", "", 250, name="trajectories")
        self.all, self.one = models.ColumnDataSource({"xs": [], "ys": []}), models.ColumnDataSource({"x": [], "y": []})
        self.figure.multi_line("xs", "ys", source=self.all, color="#CCCCCC")
        self.figure.line("x", "y", source=self.one, color=COLOURS[0], line_width=1.5)
        self.pick, self.box = charts.slider("run", [str(i) for i in range(_LINES)], 0)
        self.pick.js_on_change("value", models.CustomJS(args={"one": self.one, "all": self.all}, code=_PICK))
        self.layout = layouts.column(self.figure, self.box, sizing_mode="stretch_width", visible=False)

    def show(self, array: xr.DataArray | None) -> None:
        self.layout.visible = array is not None
        if array is not None:
            times, runs = array["time"].values, array.transpose("replicate", "time").values.astype(float)
            self.pick.update(value=min(self.pick.value, len(runs) - 1), end=max(len(runs) - 1, 1))
            self.box.visible = len(runs) > 1
            self.all.data = {"xs": [times] * len(runs), "ys": list(runs)}
            self.one.data = {"x": times, "y": runs[round(self.pick.value)]}
            charts.relabel(self.figure.xaxis[0], title(array["time"]))
            charts.relabel(self.figure.yaxis[0], title(array))


def _trajectories(runs: xr.Dataset) -> dict[str, xr.DataArray]:
    """By output, each with the axes (replicate, time)."""
    found = {}
    for name, array in runs.data_vars.items():
        if "time" not in array.dims:
            continue
        array = array.isel(replicate=slice(_LINES)) if "replicate" in array.dims else array.expand_dims("replicate")
        own, array = [dim for dim in array.dims if dim not in ("replicate", "time")], array.compute()
        found[f"{name}, total" if own else str(name)] = array.sum(own, skipna=False, keep_attrs=True) if own else array
        if len(own) == 1 and array.sizes[own[0]] <= _MOST_ELEMENTS:
            found |= {
                f"{name}[{label}]": array.isel({own[0]: i}) for i, label in enumerate(words(array[own[0]].values))
            }
    return found


class CellPanel:
    def __init__(self, source: Source) -> None:
        self.source, self.lines = source, dict[str, xr.DataArray]()
        self.heading, self.verdict, self.command = (
            charts.text("Click a cell to see its runs.", **{"font-weight": "bold"}),
            charts.text(),
            charts.code(),
        )
        self.output = models.Select(title="Trajectories of", visible=False, name="output")
        self.output.on_change("value", lambda attr, old, new: self._draw_lines())
        self.histogram, self.paths, self.has_histogram = _Histogram(), _Lines(), False
        parts = self.heading, self.histogram.figure, self.output, self.paths.layout, self.verdict, self.command
        self.layout = layouts.column(*parts, sizing_mode="stretch_width")

    def _draw_lines(self) -> None:
        self.paths.show(self.lines.get(self.output.value))

    def _runs(self, cell: dict[str, int], count: int) -> tuple[xr.Dataset, str]:
        """Stored trajectories need no model, and others are replayed."""
        ds = self.source.ds
        if "time" in ds.dims and "status_count" not in ds:
            return ds.isel(cell), "These trajectories are stored."
        first = {"replicate": slice(0, count - 1)} if "replicate" in ds.dims or "status_count" in ds else {}
        chosen = ds.isel(cell).isel(of=0, missing_dims="ignore")
        runs = self.source.replayer.replay(chosen, first, _MOST_CHECKED)
        return runs, self.source.replayer.verdict(runs)

    def describe(self, variable: str, at: dict[str, int]) -> None:
        """What can be had at once from the store."""
        ds, name = self.source.ds, _stem(self.source.ds, variable)
        self.heading.text = (
            ", ".join(f"{dim} = {words(x)[0]}" for dim, x in labels_at(ds, at).items()) or "The only cell"
        )
        cut = ds.isel(at).isel(replicate=slice(_MOST_READ), missing_dims="ignore")
        is_known = f"{name}_count" in cut and RISK_TIME in cut.dims if "status_count" in ds else "replicate" in cut.dims
        self.has_histogram = self.histogram.figure.visible = is_known
        if is_known:
            self.histogram.show(cut, name)
        self.verdict.text = "Replaying…"

    def replay(self, variable: str, at: dict[str, int]) -> None:
        ds, name = self.source.ds, _stem(self.source.ds, variable)
        cell = {dim: i for dim, i in at.items() if dim in (*ds["status"].dims, "of")}
        is_lacking = "status_count" in ds and not self.has_histogram and "threshold" not in stored_request(ds)
        try:
            runs, self.verdict.text = self._runs(cell, _SAMPLE if is_lacking else _LINES)
        except SweepError as error:
            runs, self.verdict.text = xr.Dataset(), str(error)
        if is_lacking and name in runs:
            own = runs.isel({dim: i for dim, i in at.items() if dim in runs[name].dims}, missing_dims="ignore")
            if own[name].ndim == 1:
                self.histogram.show(own, name)
        self.lines = _trajectories(runs)
        count = max((each.sizes["replicate"] for each in self.lines.values()), default=0)
        self.command.text = replay_command(ds, self.source.path, cell, count, self.source.model) if count else ""
        before = self.output.value
        self.output.update(
            options=list(self.lines),
            visible=bool(self.lines),
            value=before if before in self.lines else next(iter(self.lines), ""),
        )
        if self.output.value == before:
            self._draw_lines()
