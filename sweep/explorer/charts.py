"""Bokeh's figures and widgets. Users' text goes only where Bokeh shows it as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh import layouts, models, palettes
from bokeh.core import validation
from bokeh.plotting import figure

from sweep.figures.censoring import stretches
from sweep.figures.style import COLOURS, is_numeric

from .views import Frame, View, title, words

_HEIGHT = 520  # pixels
_MOST_TICKS = 9
_LABEL_COLOURS = ("#FBF3B9", *COLOURS)
_HATCHING = {"fill_color": None, "line_color": None, "hatch_pattern": "/", "hatch_color": "#737373"}
_RELABEL = "label.text = shown[Math.round(cb_obj.value)]"
_LOOK_UP = "return labels[Math.floor(value)] ?? 'no result'"


# Panels are empty until a cell is clicked, and some views have no slider.
validation.silence(validation.warnings.EMPTY_LAYOUT)


def text(content: str = "", **styles: str) -> Any:
    return models.Div(
        text=content, render_as_text=True, styles={"white-space": "pre-wrap", **styles}, sizing_mode="stretch_width"
    )


def heading(content: str) -> Any:
    return text(content, **{"font-size": "16px", "font-weight": "bold"})


def code(content: str = "") -> Any:
    return text(content, **{"font-family": "monospace", "font-size": "12px", "overflow-wrap": "anywhere"})


def slider(dim: str, labels: Sequence[str], position: int) -> tuple[Any, Any]:
    """Its value is a position. It comes in a box with its label, as Bokeh's own title and tooltip take HTML."""
    widget = models.Slider(
        start=0, end=len(labels) - 1, value=position, title=None, tooltips=False, width=190, margin=(0, 20, 10, 20)
    )
    shown = [f"{dim}: {label}" for label in labels]
    label = text(shown[position])
    widget.js_on_change("value", models.CustomJS(args={"label": label, "shown": shown}, code=_RELABEL))
    return widget, layouts.column(label, widget, width=230)


def blank(x: str, y: str, height: int, **options: Any) -> Any:
    chart = figure(
        height=height, sizing_mode="stretch_width", tools="box_zoom,reset,save", toolbar_location="above", **options
    )
    chart.toolbar.logo = None
    chart.toolbar.active_drag = None
    chart.grid.visible = False
    chart.axis.axis_label_text_font_style = "normal"
    chart.xaxis.axis_label = models.PlainText(x)
    chart.yaxis.axis_label = models.PlainText(y)
    return chart


def relabel(axis: Any, label: str) -> None:
    if axis.axis_label.text != label:
        axis.axis_label = models.PlainText(label)


def name_ticks(axis: Any, labels: Sequence[str], offset: float = 0.5) -> None:
    """For cells that are each one unit wide."""
    places = range(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
    axis.ticker = [i + offset for i in places]
    axis.major_label_overrides = {i + offset: models.PlainText(labels[i]) for i in places}


def _short(values: np.ndarray) -> list[str]:
    """Three digits, if those tell the values apart."""
    if values.dtype.kind == "f":
        labels = [f"{value:.3g}" for value in values]
        if len(set(labels)) == len(labels):
            return labels
    return words(values)


class Chart:
    """A view's map or, with no y, its points. Sliding to another frame changes only the numbers."""

    def __init__(self, ds: xr.Dataset, view: View, first: Frame) -> None:
        self.view = view
        self.strides = view.strides(ds)
        self.along = {}  # the values that are shown on each axis
        for name in filter(None, (view.x, view.y)):
            (dim,) = ds[name].dims
            self.along[name] = ds[name].values[:: self.strides[str(dim)]]
        self.source = models.ColumnDataSource(self.data(first), name="cells")
        self.censored = models.ColumnDataSource(self.censoring(first), name="censored")
        self.colours: Any = None
        drawn = self._map(ds, first) if view.y else self._points(ds, first)
        self.figure.add_tools(self._hover(drawn, first))
        self.figure.name = "map"
        self.marked = models.ColumnDataSource({"x": [], "y": []})
        outline = {"fill_alpha": 0, "line_color": COLOURS[1], "line_width": 2.5}
        if view.y:
            self.figure.rect("x", "y", "width", 1, source=self.censored, **_HATCHING)
            self.figure.rect("x", "y", 1, 1, source=self.marked, **outline)
        else:
            self.figure.scatter("x", "y", size=13, source=self.censored, marker="triangle", color=COLOURS[0])
            self.figure.scatter("x", "y", size=14, source=self.marked, **outline)

    @property
    def x(self) -> np.ndarray:
        values = self.along[self.view.x] if self.view.x else np.zeros(1)
        return values.astype(float) if is_numeric(values) else np.arange(len(values)) + 0.5

    def data(self, frame: Frame) -> dict[str, Any]:
        fields = {name: values for name, values in frame._asdict().items() if name != "labels"}
        fields["row"], fields["column"] = np.indices(frame.value.shape, np.int32)
        if self.view.y:
            return {name: [np.ascontiguousarray(values)] for name, values in fields.items()}
        return {name: values[0] for name, values in fields.items()} | {"x": self.x}

    def censoring(self, frame: Frame) -> dict[str, Any]:
        """Where to hatch the map, or to draw triangles for points."""
        is_censored = frame.censored > 0
        if not self.view.y:
            return {"x": self.x[is_censored[0]], "y": frame.value[is_censored]}
        rows, first, after = stretches(is_censored)
        return {"x": (first + after) / 2, "y": rows + 0.5, "width": (after - first).astype(float)}

    def notes(self, frames: Sequence[Frame]) -> list[str]:
        notes = [f"1 in {n} values of {dim} shown" for dim, n in self.strides.items() if n > 1]
        if any((frame.censored > 0).any() for frame in frames):
            marks = "hatched cells" if self.view.y else "triangles"
            notes.append(f"{marks} have censored runs, so are too low")
        return notes

    def _map(self, ds: xr.Dataset, first: Frame) -> Any:
        rows, columns = first.value.shape
        view = self.view
        self.figure = blank(title(ds[view.x]), title(ds[view.y]), _HEIGHT, x_range=(0, columns), y_range=(0, rows))
        for axis, name in ((self.figure.xaxis[0], view.x), (self.figure.yaxis[0], view.y)):
            name_ticks(axis, _short(self.along[str(name)]))
        count = len(first.labels)
        palette = _LABEL_COLOURS[:count] if 0 < count <= len(_LABEL_COLOURS) else palettes.viridis(count or 256)
        self.colours = models.LinearColorMapper(palette=list(palette), nan_color="#999999", low=-0.5, high=count - 0.5)
        bar = models.ColorBar(
            color_mapper=self.colours, title=models.PlainText(title(ds[view.variable])), title_text_font_style="normal"
        )
        if count:
            bar.ticker = models.FixedTicker(ticks=list(range(count)))
            bar.major_label_overrides = {i: models.PlainText(label) for i, label in enumerate(first.labels)}
        self.figure.add_layout(bar, "right")
        self.scale([first])
        return self.figure.image("value", x=0, y=0, dw=columns, dh=rows, source=self.source, color_mapper=self.colours)

    def _points(self, ds: xr.Dataset, first: Frame) -> Any:
        view = self.view
        is_log = bool(view.x) and ds[view.x].attrs.get("spacing") == "log" and self.x.min() > 0
        x_label = title(ds[view.x]) if view.x else ""
        self.figure = blank(x_label, title(ds[view.variable]), _HEIGHT, x_axis_type="log" if is_log else "linear")
        if view.x and not is_numeric(self.along[view.x]):
            name_ticks(self.figure.xaxis[0], words(self.along[view.x]))
        if first.labels:
            name_ticks(self.figure.yaxis[0], first.labels, 0)
        size = 7 if len(self.x) < 500 else 3
        return self.figure.scatter("x", "value", source=self.source, color=COLOURS[0], size=size)

    def _hover(self, drawn: Any, first: Frame) -> Any:
        """The browser has only the position of a cell, and looks its labels up."""
        names = {"column": self.view.x, "row": self.view.y}
        labels = {field: words(self.along[name]) for field, name in names.items() if name}
        tips = [(str(names[field]), f"@{field}{{custom}}") for field in labels]
        if first.labels:
            labels["value"] = first.labels
            tips += [("commonest", "@value{custom}"), ("its share", "@spread{0.0%}")]
        else:
            tips += [("value", "@value{%.5g}"), ("standard error", "@spread{%.3g}")]
        if np.isfinite(first.censored).any():
            tips.append(("censored", "@censored{0.0%}"))
        tips += [("failed runs", "@failed{0,0}"), ("unfinished", "@unfinished{0,0}")]
        formats: dict[str, Any] = {} if first.labels else {"@value": "printf", "@spread": "printf"}
        for field, own in labels.items():
            formats[f"@{field}"] = models.CustomJSHover(args={"labels": own}, code=_LOOK_UP)
        return models.HoverTool(renderers=[drawn], tooltips=tips, formatters=formats)

    def scale(self, frames: Sequence[Frame]) -> None:
        """Fit the colours of a map of numbers to these frames."""
        if not self.colours or frames[0].labels:
            return
        finite = np.concatenate([frame.value[np.isfinite(frame.value)] for frame in frames])
        low = float(finite.min()) if finite.size else 0.0
        high = float(finite.max()) if finite.size else 1.0
        if high == low:
            high += max(abs(low), 1)
        self.colours.update(low=low, high=high)

    def show(self, frame: Frame) -> None:
        self.source.data = self.data(frame)
        self.censored.data = self.censoring(frame)
        self.scale([frame])

    def place(self, x: float, y: float, frame: Frame) -> tuple[int, int]:
        """The column and row of a click: the cell under it, or the nearest point."""
        rows, columns = frame.value.shape
        if self.view.y:
            return int(np.clip(x, 0, columns - 1)), int(np.clip(y, 0, rows - 1))
        as_drawn = np.log if isinstance(self.figure.x_scale, models.LogScale) else np.asarray
        points = np.array([as_drawn(self.x), frame.value[0]])
        with np.errstate(all="ignore"):
            click = np.array([[as_drawn(x)], [y]])
            spans = np.ma.masked_invalid(points).ptp(1).filled(1)[:, None] + 1e-300
            squared_distances = np.nansum(((points - click) / spans) ** 2, 0)
        return int(squared_distances.argmin()), 0

    def mark(self, column: int, row: int, frame: Frame) -> None:
        if self.view.y:
            self.marked.data = {"x": [column + 0.5], "y": [row + 0.5]}
        else:
            self.marked.data = {"x": [self.x[column]], "y": [frame.value[0, column]]}
