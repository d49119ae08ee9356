"""The explorer's Bokeh figures and widgets. A user's text goes only where Bokeh shows it as text, and not as HTML."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh import layouts, models, palettes
from bokeh.core import validation
from bokeh.plotting import figure

from sweep.figures.censoring import row_segments
from sweep.figures.style import COLOURS, is_numeric

from .views import Frame, View, axis_title, format_labels

_HEIGHT = 520  # pixels
_MAX_TICKS = 9
_LABEL_COLOURS = ("#FBF3B9", *COLOURS)
_HATCHING = {"fill_color": None, "line_color": None, "hatch_pattern": "/", "hatch_color": "#737373"}
# JavaScript that updates a slider's label, and that looks up the label of an index for a tooltip.
_SLIDER_LABEL_JS = "label.text = shown[Math.round(cb_obj.value)]"
_HOVER_LABEL_JS = "return labels[Math.floor(value)] ?? 'no result'"


# Panels are empty until a cell is clicked, and some views have no slider.
validation.silence(validation.warnings.EMPTY_LAYOUT)


def text_box(content: str = "", **styles: str) -> models.Div:
    """A widget that shows `content` as plain text, with the CSS `styles`."""
    return models.Div(
        text=content, render_as_text=True, styles={"white-space": "pre-wrap", **styles}, sizing_mode="stretch_width"
    )


def heading_box(content: str) -> models.Div:
    """A `text_box` in large bold type."""
    return text_box(content, **{"font-size": "16px", "font-weight": "bold"})


def code_box(content: str = "") -> models.Div:
    """A `text_box` in monospace type, for a command."""
    return text_box(content, **{"font-family": "monospace", "font-size": "12px", "overflow-wrap": "anywhere"})


def labelled_slider(dim: str, labels: Sequence[str], position: int) -> tuple[models.Slider, models.Column]:
    """A slider whose value is an index into `labels`, and the layout that holds it under its label.

    The label is a separate widget, since Bokeh's own title and tooltip would read a user's text as HTML.
    """
    widget = models.Slider(
        start=0, end=len(labels) - 1, value=position, title=None, tooltips=False, width=190, margin=(0, 20, 10, 20)
    )
    shown = [f"{dim}: {label}" for label in labels]
    label = text_box(shown[position])
    widget.js_on_change("value", models.CustomJS(args={"label": label, "shown": shown}, code=_SLIDER_LABEL_JS))
    return widget, layouts.column(label, widget, width=230)


def empty_figure(x_label: str, y_label: str, height: int, **options: object) -> figure:
    """An empty figure in the explorer's style, `height` pixels high. `options` go to Bokeh's `figure`."""
    chart = figure(
        height=height, sizing_mode="stretch_width", tools="box_zoom,reset,save", toolbar_location="above", **options
    )
    chart.toolbar.logo = None
    chart.toolbar.active_drag = None
    chart.grid.visible = False
    chart.axis.axis_label_text_font_style = "normal"
    chart.xaxis.axis_label = models.PlainText(x_label)
    chart.yaxis.axis_label = models.PlainText(y_label)
    return chart


def set_axis_label(axis: models.Axis, label: str) -> None:
    """Set an axis's label as plain text, unless it already has that label."""
    if axis.axis_label.text != label:
        axis.axis_label = models.PlainText(label)


def set_tick_labels(axis: models.Axis, labels: Sequence[str], offset: float = 0.5) -> None:
    """Label an axis on which item i is at i + `offset`. Of many labels, only an evenly spaced few are shown."""
    indices = range(0, len(labels), math.ceil(len(labels) / _MAX_TICKS))
    axis.ticker = [i + offset for i in indices]
    axis.major_label_overrides = {i + offset: models.PlainText(labels[i]) for i in indices}


def _short_labels(values: np.ndarray) -> list[str]:
    """Format values as tick labels, with only three significant digits if those tell them apart."""
    if values.dtype.kind == "f":
        labels = [f"{value:.3g}" for value in values]
        if len(set(labels)) == len(labels):
            return labels
    return format_labels(values)


class Chart:
    """A view's heat map or, if it has no y, its scatter plot. Showing another frame changes only the data."""

    def __init__(self, ds: xr.Dataset, view: View, first: Frame) -> None:
        self.view = view
        self.strides = view.strides(ds)
        self.axis_values = {}  # the values that are shown on each axis
        for name in filter(None, (view.x, view.y)):
            (dim,) = ds[name].dims
            self.axis_values[name] = ds[name].values[:: self.strides[str(dim)]]
        self.source = models.ColumnDataSource(self.source_data(first), name="cells")
        self.censored = models.ColumnDataSource(self.censoring_data(first), name="censored")
        self.colours: models.LinearColorMapper | None = None
        renderer = self._draw_heatmap(ds, first) if view.y else self._draw_points(ds, first)
        self.figure.add_tools(self._hover_tool(renderer, first))
        self.figure.name = "map"
        self.highlighted = models.ColumnDataSource({"x": [], "y": []})
        outline = {"fill_alpha": 0, "line_color": COLOURS[1], "line_width": 2.5}
        if view.y:
            self.figure.rect("x", "y", "width", 1, source=self.censored, **_HATCHING)
            self.figure.rect("x", "y", 1, 1, source=self.highlighted, **outline)
        else:
            self.figure.scatter("x", "y", size=13, source=self.censored, marker="triangle", color=COLOURS[0])
            self.figure.scatter("x", "y", size=14, source=self.highlighted, **outline)

    @property
    def x_positions(self) -> np.ndarray:
        """The horizontal position of each point of a scatter plot."""
        values = self.axis_values[self.view.x] if self.view.x else np.zeros(1)
        return values.astype(float) if is_numeric(values) else np.arange(len(values)) + 0.5

    def source_data(self, frame: Frame) -> dict[str, Any]:
        """A frame as the columns of Bokeh's data source: one image of each field for a map, or a row for each point."""
        fields = {name: values for name, values in frame._asdict().items() if name != "labels"}
        fields["row"], fields["column"] = np.indices(frame.value.shape, np.int32)
        if self.view.y:
            return {name: [np.ascontiguousarray(values)] for name, values in fields.items()}
        return {name: values[0] for name, values in fields.items()} | {"x": self.x_positions}

    def censoring_data(self, frame: Frame) -> dict[str, Any]:
        """The data source's columns for the marks of censoring: hatched rectangles on a map, or triangles on points."""
        is_censored = frame.censored > 0
        if not self.view.y:
            return {"x": self.x_positions[is_censored[0]], "y": frame.value[is_censored]}
        rows, starts, stops = row_segments(is_censored)
        return {"x": (starts + stops) / 2, "y": rows + 0.5, "width": (stops - starts).astype(float)}

    def notes(self, frames: Sequence[Frame]) -> list[str]:
        """Notes for the caption, on thinned axes and on any censoring in these frames."""
        notes = [f"1 in {n} values of {dim} shown" for dim, n in self.strides.items() if n > 1]
        if any((frame.censored > 0).any() for frame in frames):
            marks = "hatched cells" if self.view.y else "triangles"
            notes.append(f"{marks} have censored runs, so their times are underestimates")
        return notes

    def _draw_heatmap(self, ds: xr.Dataset, first: Frame) -> models.GlyphRenderer:
        """Create the figure as a heat map with a colour bar, and return the renderer of its image."""
        rows, columns = first.value.shape
        view = self.view
        self.figure = empty_figure(
            axis_title(ds[view.x]), axis_title(ds[view.y]), _HEIGHT, x_range=(0, columns), y_range=(0, rows)
        )
        for axis, name in ((self.figure.xaxis[0], view.x), (self.figure.yaxis[0], view.y)):
            set_tick_labels(axis, _short_labels(self.axis_values[str(name)]))
        count = len(first.labels)
        palette = _LABEL_COLOURS[:count] if 0 < count <= len(_LABEL_COLOURS) else palettes.viridis(count or 256)
        self.colours = models.LinearColorMapper(palette=list(palette), nan_color="#999999", low=-0.5, high=count - 0.5)
        bar = models.ColorBar(
            color_mapper=self.colours,
            title=models.PlainText(axis_title(ds[view.variable])),
            title_text_font_style="normal",
        )
        if count:
            bar.ticker = models.FixedTicker(ticks=list(range(count)))
            bar.major_label_overrides = {i: models.PlainText(label) for i, label in enumerate(first.labels)}
        self.figure.add_layout(bar, "right")
        self.fit_colour_range([first])
        return self.figure.image("value", x=0, y=0, dw=columns, dh=rows, source=self.source, color_mapper=self.colours)

    def _draw_points(self, ds: xr.Dataset, first: Frame) -> models.GlyphRenderer:
        """Create the figure as a scatter plot, and return the renderer of its points."""
        view = self.view
        is_log = bool(view.x) and ds[view.x].attrs.get("spacing") == "log" and self.x_positions.min() > 0
        x_label = axis_title(ds[view.x]) if view.x else ""
        self.figure = empty_figure(
            x_label, axis_title(ds[view.variable]), _HEIGHT, x_axis_type="log" if is_log else "linear"
        )
        if view.x and not is_numeric(self.axis_values[view.x]):
            set_tick_labels(self.figure.xaxis[0], format_labels(self.axis_values[view.x]))
        if first.labels:
            set_tick_labels(self.figure.yaxis[0], first.labels, 0)
        size = 7 if len(self.x_positions) < 500 else 3
        return self.figure.scatter("x", "value", source=self.source, color=COLOURS[0], size=size)

    def _hover_tool(self, renderer: models.GlyphRenderer, first: Frame) -> models.HoverTool:
        """The tool that shows a cell's values under the pointer. The browser looks labels up by index."""
        names = {"column": self.view.x, "row": self.view.y}
        labels = {field: format_labels(self.axis_values[name]) for field, name in names.items() if name}
        tips = [(str(names[field]), f"@{field}{{custom}}") for field in labels]
        if first.labels:
            labels["value"] = first.labels
            tips += [("commonest", "@value{custom}"), ("its fraction of runs", "@spread{0.0%}")]
        else:
            tips += [("value", "@value{%.5g}"), ("standard error", "@spread{%.3g}")]
        if np.isfinite(first.censored).any():
            tips.append(("censored", "@censored{0.0%}"))
        tips += [("failed runs", "@failed{0,0}"), ("unfinished", "@unfinished{0,0}")]
        formats: dict[str, str] = {} if first.labels else {"@value": "printf", "@spread": "printf"}
        for field, field_labels in labels.items():
            formats[f"@{field}"] = models.CustomJSHover(args={"labels": field_labels}, code=_HOVER_LABEL_JS)
        return models.HoverTool(renderers=[renderer], tooltips=tips, formatters=formats)

    def fit_colour_range(self, frames: Sequence[Frame]) -> None:
        """Fit the colour range of a numeric heat map to the values in these frames."""
        if not self.colours or frames[0].labels:
            return
        finite = np.concatenate([frame.value[np.isfinite(frame.value)] for frame in frames])
        low = float(finite.min()) if finite.size else 0.0
        high = float(finite.max()) if finite.size else 1.0
        if high == low:
            high += max(abs(low), 1)
        self.colours.update(low=low, high=high)

    def show(self, frame: Frame) -> None:
        """Replace the chart's data with those of another frame of the same variable and axes."""
        self.source.data = self.source_data(frame)
        self.censored.data = self.censoring_data(frame)
        self.fit_colour_range([frame])

    def locate_click(self, x: float, y: float, frame: Frame) -> tuple[int, int]:
        """The column and row of a click at (x, y): the cell under it, or the nearest point."""
        rows, columns = frame.value.shape
        if self.view.y:
            return int(np.clip(x, 0, columns - 1)), int(np.clip(y, 0, rows - 1))
        as_drawn = np.log if isinstance(self.figure.x_scale, models.LogScale) else np.asarray
        points = np.array([as_drawn(self.x_positions), frame.value[0]])
        with np.errstate(all="ignore"):
            click = np.array([[as_drawn(x)], [y]])
            spans = np.ma.masked_invalid(points).ptp(1).filled(1)[:, None] + 1e-300
            squared_distances = np.nansum(((points - click) / spans) ** 2, 0)
        return int(squared_distances.argmin()), 0

    def highlight(self, column: int, row: int, frame: Frame) -> None:
        """Outline the cell or point at this column and row."""
        if self.view.y:
            self.highlighted.data = {"x": [column + 0.5], "y": [row + 0.5]}
        else:
            self.highlighted.data = {"x": [self.x_positions[column]], "y": [frame.value[0, column]]}
