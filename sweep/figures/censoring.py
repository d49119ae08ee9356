"""Marking censored times, which are lower bounds because some runs had not had the event by the last step."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.typing import ColorType

from .panels import Arrangement, Indexer
from .style import Legend

_SOME_CENSORED = "some runs censored"
_MOSTLY_CENSORED = "most runs censored"
_MAX_MARKERS = 60  # on a line
_TRIANGLE: dict[str, Any] = {"ls": "", "marker": "^", "ms": 3.5, "mew": 0.6}
POINTS_LEGEND = {"censored": Line2D([], [], color="grey", **_TRIANGLE)}
BARS_LEGEND = {"censored": Patch(fc="none", ec="grey", hatch="////")}


def _masks_by_degree(fraction: np.ndarray) -> dict[str, np.ndarray]:
    """Masks of where up to half, and over half, of the runs are censored, by legend label. Empty masks are left out."""
    masks = {_SOME_CENSORED: (fraction > 0) & (fraction <= 0.5), _MOSTLY_CENSORED: fraction > 0.5}
    return {label: mask for label, mask in masks.items() if mask.any()}


def censored_mask(view: Arrangement, indexer: Indexer, like: xr.DataArray) -> np.ndarray:
    """A boolean array, shaped as `like`, of the values at `indexer` that are wholly or partly censored."""
    censored = view.censoring_flags(indexer)
    if censored is None:
        return np.zeros(like.shape, bool)
    return censored.isel(indexer, missing_dims="ignore").variable.set_dims(dict(like.sizes)).values > 0


def mark_line(ax: Axes, x: np.ndarray, y: np.ndarray, fraction: np.ndarray, colour: ColorType) -> Legend:
    """Put triangles on a line where the censored `fraction` is above 0, filled where it is over a half."""
    legend = {}
    for label, mask in _masks_by_degree(fraction).items():
        indices = np.flatnonzero(mask)[:: math.ceil(len(x) / _MAX_MARKERS)]
        ax.plot(x[indices], y[indices], color=colour, mfc="white" if label == _SOME_CENSORED else colour, **_TRIANGLE)
        legend[label] = Line2D([], [], color="grey", mfc="white" if label == _SOME_CENSORED else "grey", **_TRIANGLE)
    return legend


def row_segments(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The horizontal segments of true cells in a 2-D mask: their rows, first columns and exclusive end columns."""
    rows, columns = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    return rows[::2], columns[::2], columns[1::2]


def hatch_cells(ax: Axes, x: np.ndarray, y: np.ndarray, mask: np.ndarray, hatch: str, colour: ColorType) -> Patch:
    """Hatch the cells of a heat map where `mask` is true, and return the legend's handle. `x` and `y` are edges."""
    rows, starts, stops = row_segments(mask)
    left = x[starts]
    right = x[stops]
    low = y[rows]
    high = y[rows + 1]
    boxes = np.stack([[left, right, right, left], [low, low, high, high]]).T
    style: dict[str, Any] = {"fc": "none", "ec": colour, "hatch": hatch}
    ax.add_artist(PathPatch(Path.make_compound_path_from_polys(boxes), lw=0, in_layout=False, **style))
    return Patch(**style)


def hatch_heatmap(ax: Axes, x: np.ndarray, y: np.ndarray, fraction: np.ndarray) -> Legend:
    """Hatch a heat map's cells where the censored `fraction` is above 0. `x` and `y` are the cells' edges."""
    return {
        label: hatch_cells(ax, x, y, mask, "///" if label == _SOME_CENSORED else "xxx", "0.45")
        for label, mask in _masks_by_degree(fraction).items()
    }
