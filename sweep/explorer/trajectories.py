"""The trajectories of one cell's runs: all outputs of a chosen run together, or one output of every run."""

from typing import Any

import numpy as np
import xarray as xr
from bokeh import layouts, models

from sweep.figures.style import COLOURS
from sweep.store.variables import event_names

from . import charts
from .views import axis_title, format_labels

MAX_RUNS = 20
_ALL_OUTPUTS = "all outputs of one run"
_MAX_ELEMENTS = 30  # of an array output, beyond which only its total is offered
_FIELDS = ("xs", "ys", "colour", "dash", "label")
# JavaScript that shows the lines of the slider's run, so that the slider needs no answer from Python.
_SHOW_RUN_JS = """
const rows = every.data.run.flatMap((run, row) => run == cb_obj.value ? [row] : [])
chosen.data = Object.fromEntries(Object.keys(chosen.data).map(key => [key, rows.map(row => every.data[key][row])]))
"""

Line = dict[str, Any]  # has the keys in _FIELDS, and "run" for the number of its run


def _first_runs(array: xr.DataArray) -> xr.DataArray:
    """Load the first `MAX_RUNS` replicates of `array`, adding the dimension `replicate` if it has none."""
    if "replicate" not in array.dims:
        array = array.expand_dims("replicate")
    return array.isel(replicate=slice(MAX_RUNS)).compute()


def _trajectories_by_name(runs: xr.Dataset) -> tuple[dict[str, xr.DataArray], list[str]]:
    """The trajectories on offer, by name, each with the axes (replicate, time); and the names to draw together.

    An array output offers its total and, if it has few elements, each element. Those are drawn together in place of the
    total if there are colours enough.
    """
    trajectories: dict[str, xr.DataArray] = {}
    together = []
    for name, array in runs.data_vars.items():
        if "time" not in array.dims:
            continue
        array = _first_runs(array).transpose("replicate", "time", ...)
        element_dims = array.dims[2:]
        total_name = f"{name}, total" if element_dims else str(name)
        trajectories[total_name] = array.sum(element_dims, skipna=False, keep_attrs=True) if element_dims else array
        elements = {}
        if len(element_dims) == 1 and array.shape[2] <= _MAX_ELEMENTS:
            elements = {
                f"{name}[{label}]": array[..., i]
                for i, label in enumerate(format_labels(array[element_dims[0]].values))
            }
        trajectories |= elements
        together += list(elements) if 0 < len(elements) <= len(COLOURS) else [total_name]
    return trajectories, together[: len(COLOURS)]


def _event_times(runs: xr.Dataset) -> dict[str, np.ndarray]:
    """Each event's time in each of the first runs, by the event's long name. A censored time is NaN."""
    by_event = {}
    for name in event_names(runs.data_vars):
        if name in runs:
            times = _first_runs(runs[name]).where(~_first_runs(runs[f"{name}_censored"]))
            by_event[runs[name].attrs.get("long_name", name)] = times.values
    return by_event


class Trajectories:
    """A figure of a cell's trajectories, with a menu of outputs and a slider that picks a run.

    The figure is made once and updated, since a browser takes far longer over a new figure than over new data.
    """

    def __init__(self) -> None:
        self.outputs: dict[str, xr.DataArray] = {}
        self.together: list[str] = []
        self.event_times: dict[str, np.ndarray] = {}
        self.background = models.ColumnDataSource({"xs": [], "ys": []})  # one output of every run, in grey
        self.all_lines = models.ColumnDataSource({field: [] for field in (*_FIELDS, "run")})  # for every run
        self.chosen = models.ColumnDataSource({field: [] for field in _FIELDS})  # the lines of the chosen run

        self.figure = charts.empty_figure("", "", 300, name="trajectories")
        self.figure.add_layout(models.Legend(ncols=2, border_line_color=None, padding=2), "below")
        self.figure.multi_line("xs", "ys", source=self.background, color="#CCCCCC")
        style = {"color": "colour", "line_dash": "dash", "line_width": 1.5}
        self.figure.multi_line("xs", "ys", source=self.chosen, legend_field="label", **style)

        self.output = models.Select(title="Trajectories of", name="output")
        self.output.on_change("value", lambda attr, old, new: self._draw())
        self.run, self.run_box = charts.labelled_slider("run", [str(run) for run in range(MAX_RUNS)], 0)
        self.run.js_on_change(
            "value", models.CustomJS(args={"every": self.all_lines, "chosen": self.chosen}, code=_SHOW_RUN_JS)
        )
        self.layout = layouts.column(self.output, self.figure, self.run_box, sizing_mode="stretch_width", visible=False)

    @property
    def count(self) -> int:
        """The number of runs that are shown."""
        return max((array.sizes["replicate"] for array in self.outputs.values()), default=0)

    def show(self, runs: xr.Dataset) -> None:
        """Show the trajectories in `runs`, keeping the menu's choice of output if they have it."""
        self.outputs, self.together = _trajectories_by_name(runs)
        self.event_times = _event_times(runs)
        self.layout.visible = bool(self.outputs)
        options = [_ALL_OUTPUTS, *self.outputs] if len(self.together) > 1 else list(self.outputs)
        before = self.output.value
        self.output.update(options=options, value=before if before in options else next(iter(options), ""))
        if self.output.value == before:  # otherwise the menu's callback has already drawn
            self._draw()

    def _run_lines(self, run: int, names: list[str]) -> list[Line]:
        """The lines of one run: its outputs in `names`, and a vertical line at each of its events."""
        lines = []
        for name, colour in zip(names, COLOURS, strict=False):
            array = self.outputs[name]
            is_whole_output = name == array.name
            label = axis_title(array) if is_whole_output else name
            values = array.values[run].astype(float)
            lines.append({"xs": array["time"].values, "ys": values, "colour": colour, "dash": "solid", "label": label})
        heights = np.concatenate([line["ys"] for line in lines])
        y_range = [np.min(heights, where=np.isfinite(heights), initial=0), np.nanmax(heights, initial=0)]
        for event, times in self.event_times.items():
            if np.isfinite(time := float(times[run])):
                label = f"{event}: {time:g}"
                lines.append({"xs": [time, time], "ys": y_range, "colour": "black", "dash": "dashed", "label": label})
        return [line | {"run": run} for line in lines]

    def _draw(self) -> None:
        """Send the browser the lines for the menu's choice of output, and update the slider and the axis labels."""
        if not self.outputs:
            return
        is_together = self.output.value == _ALL_OUTPUTS
        names = self.together if is_together else [self.output.value]
        first = self.outputs[names[0]]
        background = [] if is_together else list(first.values.astype(float))
        self.background.data = {"xs": [first["time"].values] * len(background), "ys": background}
        self.run.update(value=min(self.run.value, self.count - 1), end=max(self.count - 1, 1))
        self.run_box.visible = self.count > 1
        lines = [line for run in range(self.count) for line in self._run_lines(run, names)]
        self.all_lines.data = {field: [line[field] for line in lines] for field in (*_FIELDS, "run")}
        chosen = [line for line in lines if line["run"] == round(self.run.value)]
        self.chosen.data = {field: [line[field] for line in chosen] for field in _FIELDS}
        units = {self.outputs[name].attrs.get("units", "") for name in names}
        shared_unit = units.pop() if len(units) == 1 else ""
        charts.set_axis_label(self.figure.xaxis[0], axis_title(first["time"]))
        charts.set_axis_label(self.figure.yaxis[0], shared_unit if is_together else axis_title(first))
