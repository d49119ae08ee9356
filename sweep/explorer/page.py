"""One page that holds all its maps and scripts, to send to a colleague."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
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
const frame = frames[sliders.reduce((number, each) => number * (each.end + 1) + each.value, 0)]
sources.forEach((source, i) => source.data = frame[i])
"""


def _panel(ds: xr.Dataset, view: View) -> Any:
    stops = {
        dim: range(0, ds.sizes[dim], 1 if dim in ds["status"].dims else -(-ds.sizes[dim] // _MOST_STOPS))
        for dim in view.at
        if ds.sizes[dim] > 1
    }
    count = math.prod(map(len, stops.values()))
    cells = count * math.prod(-(-ds.sizes[dim] // stride) for dim, stride in view.strides(ds).items())
    if count > _MOST_FRAMES or cells > _MOST_CELLS:
        raise SweepError(
            f"The page would hold {count:,} maps of {view.variable} with {cells:,} cells, and the limits are "
            f"{_MOST_FRAMES:,} and {_MOST_CELLS:,}. Give a part of the result: sweep.explore(ds.sel(...), output=...)."
        )
    places = [
        {dim: stops[dim][i] for dim, i in zip(stops, at, strict=True)} for at in np.ndindex(*map(len, stops.values()))
    ]
    frames = [views.frame(ds, replace(view, at=view.at | place)) for place in places]
    chart = charts.Chart(ds, view, frames[0])
    chart.scale(frames)
    made = [charts.slider(dim, views.words(ds[dim].values[list(own)]), 0) for dim, own in stops.items()]
    sliders = [slider for slider, _ in made]
    boxes = [box for _, box in made]
    data = [[chart.data(each), chart.censoring(each)] for each in frames]
    slide = models.CustomJS(
        args={"sources": [chart.source, chart.censored], "frames": data, "sliders": sliders}, code=_SLIDE
    )
    for each in sliders:
        each.js_on_change("value", slide)
    picture = layouts.column(chart.figure, charts.text("; ".join(chart.notes(frames))), width=760)
    return models.TabPanel(title=view.variable, child=layouts.row(layouts.column(*boxes), picture))


def write_page(source: Source, first: View, path: Path) -> None:
    ds = source.ds
    others = [View.of(ds, name, first.x, first.y) for name in default_variables(ds) if name != first.variable]
    tabs = models.Tabs(tabs=[_panel(ds, view) for view in (first, *others)])
    heading = charts.text(source.heading, **{"font-size": "16px", "font-weight": "bold"})
    page = file_html(
        layouts.column(heading, charts.text(source.progress), tabs), INLINE, str(ds.attrs.get("name", "sweep"))
    )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = beside(path)
        draft.write_text(page, "utf-8")
        draft.replace(path)
