"""Writing the explorer as one self-contained HTML page, which needs no server and can be sent to a colleague."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import xarray as xr
from bokeh import layouts, models
from bokeh.embed import file_html
from bokeh.resources import INLINE

from sweep.figures.panels import default_variables
from sweep.kernels.errors import SweepError
from sweep.store.files import replace_file
from sweep.store.writing import explaining_write_errors, temporary_path

from . import charts, views
from .source import ExploredSweep
from .views import View

_MAX_FRAMES = 2000
_MAX_CELLS = 10**6  # in all the maps of one variable
_MAX_SLIDER_STOPS = 25  # for a dimension that is not an axis of the design, such as time
# JavaScript that shows the frame for the sliders' positions. Frames are in row-major order of the sliders.
_SHOW_FRAME_JS = """
const frame = frames[sliders.reduce((number, slider) => number * (slider.end + 1) + slider.value, 0)]
sources.forEach((source, i) => source.data = frame[i])
"""


def _slider_stops(ds: xr.Dataset, dim: str) -> range:
    """The indices along `dim` that its slider offers: all for an axis of the design, and otherwise an even subset."""
    stride = 1 if dim in ds["status"].dims else math.ceil(ds.sizes[dim] / _MAX_SLIDER_STOPS)
    return range(0, ds.sizes[dim], stride)


def _variable_tab(ds: xr.Dataset, view: View) -> models.TabPanel:
    """Build the page's tab for one variable, with a frame of data for every setting of its sliders."""
    stops = {dim: _slider_stops(ds, dim) for dim in view.at if ds.sizes[dim] > 1}
    count = math.prod(map(len, stops.values()))
    cells = count * math.prod(math.ceil(ds.sizes[dim] / stride) for dim, stride in view.strides(ds).items())
    if count > _MAX_FRAMES or cells > _MAX_CELLS:
        raise SweepError(
            f"The page would hold {count:,} maps of {view.variable} with {cells:,} cells, and the limits are "
            f"{_MAX_FRAMES:,} and {_MAX_CELLS:,}. Give a part of the result: sweep.explore(ds.sel(...), output=...)."
        )
    indexers = [dict(zip(stops, setting, strict=True)) for setting in itertools.product(*stops.values())]
    frames = [views.read_frame(ds, replace(view, at=view.at | indexer)) for indexer in indexers]
    chart = charts.Chart(ds, view, frames[0])
    chart.fit_colour_range(frames)
    widgets = [
        charts.labelled_slider(dim, views.format_labels(ds[dim].values[list(indices)]), 0)
        for dim, indices in stops.items()
    ]
    sliders = [slider for slider, _ in widgets]
    boxes = [box for _, box in widgets]
    data = [[chart.source_data(frame), chart.censoring_data(frame)] for frame in frames]
    slide = models.CustomJS(
        args={"sources": [chart.source, chart.censored], "frames": data, "sliders": sliders}, code=_SHOW_FRAME_JS
    )
    for slider in sliders:
        slider.js_on_change("value", slide)
    picture = layouts.column(chart.figure, charts.text_box("; ".join(chart.notes(frames))), width=760)
    return models.TabPanel(title=view.variable, child=layouts.row(layouts.column(*boxes), picture))


def write_page(source: ExploredSweep, first: View, path: Path) -> None:
    """Write the page to `path`, with a tab for the view `first` and one for each other default variable."""
    ds = source.ds
    others = [
        View.with_defaults(ds, name, first.x, first.y) for name in default_variables(ds) if name != first.variable
    ]
    tabs = models.Tabs(tabs=[_variable_tab(ds, view) for view in (first, *others)])
    layout = layouts.column(charts.heading_box(source.heading), charts.text_box(source.progress), tabs)
    page = file_html(layout, INLINE, str(ds.attrs.get("name", "sweep")))
    with explaining_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = temporary_path(path)
        temporary.write_text(page, "utf-8")
        replace_file(temporary, path)
