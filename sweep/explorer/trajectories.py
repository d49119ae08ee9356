"""The trajectories of one cell's runs: a chosen run's species together, or one output of every run."""

from typing import Any

import numpy as np
import xarray as xr
from bokeh import layouts, models

from sweep.figures.style import COLOURS
from sweep.store.variables import events

from . import charts
from .views import title, words

MOST_RUNS = 20
TOGETHER = "all outputs of one run"
_MOST_ELEMENTS = 30  # of an array output, beyond which only its total is offered
_FIELDS = ("xs", "ys", "colour", "dash", "label")
# In the browser, so that the slider needs no answer from Python.
_PICK = """
const rows = every.data.run.flatMap((run, row) => run == cb_obj.value ? [row] : [])
chosen.data = Object.fromEntries(Object.keys(chosen.data).map(key => [key, rows.map(row => every.data[key][row])]))
"""

Line = dict[str, Any]  # with the keys of _FIELDS, and the number of its run


def _first_runs(array: xr.DataArray) -> xr.DataArray:
    if "replicate" not in array.dims:
        array = array.expand_dims("replicate")
    return array.isel(replicate=slice(MOST_RUNS)).compute()


def _outputs(runs: xr.Dataset) -> tuple[dict[str, xr.DataArray], list[str]]:
    """Each with the axes (replicate, time); and those to show together, which are an array's elements if it has few."""
    found: dict[str, xr.DataArray] = {}
    together = []
    for name, array in runs.data_vars.items():
        if "time" not in array.dims:
            continue
        array = _first_runs(array).transpose("replicate", "time", ...)
        own_dims = array.dims[2:]
        whole = f"{name}, total" if own_dims else str(name)
        found[whole] = array.sum(own_dims, skipna=False, keep_attrs=True) if own_dims else array
        elements = {}
        if len(own_dims) == 1 and array.shape[2] <= _MOST_ELEMENTS:
            elements = {f"{name}[{label}]": array[..., i] for i, label in enumerate(words(array[own_dims[0]].values))}
        found |= elements
        together += list(elements) if 0 < len(elements) <= len(COLOURS) else [whole]
    return found, together[: len(COLOURS)]


def _event_times(runs: xr.Dataset) -> dict[str, np.ndarray]:
    """By description, for each run. NaN where the event did not come."""
    found = {}
    for name in events(runs.data_vars):
        if name in runs:
            times = _first_runs(runs[name]).where(~_first_runs(runs[f"{name}_censored"]))
            found[runs[name].attrs.get("long_name", name)] = times.values
    return found


class Trajectories:
    """It is made once, since a browser takes far longer over a new figure than over new numbers."""

    def __init__(self) -> None:
        self.outputs: dict[str, xr.DataArray] = {}
        self.together: list[str] = []
        self.event_times: dict[str, np.ndarray] = {}
        self.others = models.ColumnDataSource({"xs": [], "ys": []})  # in grey
        self.every = models.ColumnDataSource({field: [] for field in (*_FIELDS, "run")})  # the lines of each run
        self.chosen = models.ColumnDataSource({field: [] for field in _FIELDS})

        self.figure = charts.blank("", "", 300, name="trajectories")
        self.figure.add_layout(models.Legend(ncols=2, border_line_color=None, padding=2), "below")
        self.figure.multi_line("xs", "ys", source=self.others, color="#CCCCCC")
        style = {"color": "colour", "line_dash": "dash", "line_width": 1.5}
        self.figure.multi_line("xs", "ys", source=self.chosen, legend_field="label", **style)

        self.output = models.Select(title="Trajectories of", name="output")
        self.output.on_change("value", lambda attr, old, new: self._draw())
        self.run, self.run_box = charts.slider("run", [str(run) for run in range(MOST_RUNS)], 0)
        self.run.js_on_change("value", models.CustomJS(args={"every": self.every, "chosen": self.chosen}, code=_PICK))
        self.layout = layouts.column(self.output, self.figure, self.run_box, sizing_mode="stretch_width", visible=False)

    @property
    def count(self) -> int:
        """Of the runs."""
        return max((array.sizes["replicate"] for array in self.outputs.values()), default=0)

    def show(self, runs: xr.Dataset) -> None:
        """Keeps the choice of output, if these runs have it."""
        self.outputs, self.together = _outputs(runs)
        self.event_times = _event_times(runs)
        self.layout.visible = bool(self.outputs)
        options = [TOGETHER, *self.outputs] if len(self.together) > 1 else list(self.outputs)
        before = self.output.value
        self.output.update(options=options, value=before if before in options else next(iter(options), ""))
        if self.output.value == before:  # otherwise the change has drawn it
            self._draw()

    def _lines_of(self, run: int, names: list[str]) -> list[Line]:
        """Its outputs, and an upright line at each of its events."""
        lines = []
        for name, colour in zip(names, COLOURS, strict=False):
            array = self.outputs[name]
            is_whole_output = name == array.name
            label = title(array) if is_whole_output else name
            values = array.values[run].astype(float)
            lines.append({"xs": array["time"].values, "ys": values, "colour": colour, "dash": "solid", "label": label})
        heights = np.concatenate([line["ys"] for line in lines])
        ends = [np.min(heights, where=np.isfinite(heights), initial=0), np.nanmax(heights, initial=0)]
        for event, times in self.event_times.items():
            if np.isfinite(time := float(times[run])):
                label = f"{event}: {time:g}"
                lines.append({"xs": [time, time], "ys": ends, "colour": "black", "dash": "dashed", "label": label})
        return [line | {"run": run} for line in lines]

    def _draw(self) -> None:
        if not self.outputs:
            return
        is_together = self.output.value == TOGETHER
        names = self.together if is_together else [self.output.value]
        first = self.outputs[names[0]]
        others = [] if is_together else list(first.values.astype(float))
        self.others.data = {"xs": [first["time"].values] * len(others), "ys": others}
        self.run.update(value=min(self.run.value, self.count - 1), end=max(self.count - 1, 1))
        self.run_box.visible = self.count > 1
        lines = [line for run in range(self.count) for line in self._lines_of(run, names)]
        self.every.data = {field: [line[field] for line in lines] for field in (*_FIELDS, "run")}
        chosen = [line for line in lines if line["run"] == round(self.run.value)]
        self.chosen.data = {field: [line[field] for line in chosen] for field in _FIELDS}
        units = {self.outputs[name].attrs.get("units", "") for name in names}
        shared_unit = units.pop() if len(units) == 1 else ""
        charts.relabel(self.figure.xaxis[0], title(first["time"]))
        charts.relabel(self.figure.yaxis[0], shared_unit if is_together else title(first))
