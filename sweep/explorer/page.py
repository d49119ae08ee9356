"""One page that holds all its maps and scripts, to send to a colleague."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from bokeh import layouts, models
from bokeh.embed import file_html
from bokeh.resources import INLINE

from sweep.figures.panels import default_variables
from sweep.kernels.errors import SweepError
from sweep.store.writing import beside, writing

from . import charts, views
from .source import Source
from .views import View

_MOST_FRAMES = 2000
_MOST_CELLS = 10**6  # of all the maps of a variable
_MOST_STOPS = 25  # of a slider through a variable's own dimension, such as time
_SLIDE = """
const frame = frames[sliders.reduce((number, slider) => number * (slider.end + 1) + slider.value, 0)]
sources.forEach((source, i) => source.data = frame[i])
"""


def _stops(ds: xr.Dataset, dim: str) -> range:
    """The positions that a slider offers. An axis of the design has them all."""
    stride = 1 if dim in ds["status"].dims else math.ceil(ds.sizes[dim] / _MOST_STOPS)
    return range(0, ds.sizes[dim], stride)


def _panel(ds: xr.Dataset, view: View) -> Any:
    """A tab for one variable, with a frame for every setting of its sliders."""
    stops = {dim: _stops(ds, dim) for dim in view.at if ds.sizes[dim] > 1}
    count = math.prod(map(len, stops.values()))
    cells = count * math.prod(math.ceil(ds.sizes[dim] / stride) for dim, stride in view.strides(ds).items())
    if count > _MOST_FRAMES or cells > _MOST_CELLS:
        raise SweepError(
            f"The page would hold {count:,} maps of {view.variable} with {cells:,} cells, and the limits are "
            f"{_MOST_FRAMES:,} and {_MOST_CELLS:,}. Give a part of the result: sweep.explore(ds.sel(...), output=...)."
        )
    places = [dict(zip(stops, setting, strict=True)) for setting in itertools.product(*stops.values())]
    frames = [views.frame(ds, replace(view, at=view.at | place)) for place in places]
    chart = charts.Chart(ds, view, frames[0])
    chart.scale(frames)
    made = [charts.slider(dim, views.words(ds[dim].values[list(own)]), 0) for dim, own in stops.items()]
    sliders = [slider for slider, _ in made]
    boxes = [box for _, box in made]
    data = [[chart.data(frame), chart.censoring(frame)] for frame in frames]
    slide = models.CustomJS(
        args={"sources": [chart.source, chart.censored], "frames": data, "sliders": sliders}, code=_SLIDE
    )
    for slider in sliders:
        slider.js_on_change("value", slide)
    picture = layouts.column(chart.figure, charts.text("; ".join(chart.notes(frames))), width=760)
    return models.TabPanel(title=view.variable, child=layouts.row(layouts.column(*boxes), picture))


def write_page(source: Source, first: View, path: Path) -> None:
    ds = source.ds
    others = [View.of(ds, name, first.x, first.y) for name in default_variables(ds) if name != first.variable]
    tabs = models.Tabs(tabs=[_panel(ds, view) for view in (first, *others)])
    layout = layouts.column(charts.heading(source.heading), charts.text(source.progress), tabs)
    page = file_html(layout, INLINE, str(ds.attrs.get("name", "sweep")))
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = beside(path)
        draft.write_text(page, "utf-8")
        draft.replace(path)
