"""Marking where a time is censored: some runs had not met their event by the last step, so it is a lower bound."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from .panels import Arrangement
from .style import Legend

_SOME = "some runs censored"
_MOST = "most runs censored"
_MOST_MARKS = 60  # on a line
_TRIANGLE: dict[str, Any] = {"ls": "", "marker": "^", "ms": 3.5, "mew": 0.6}
POINTS = {"censored": Line2D([], [], color="grey", **_TRIANGLE)}
BARS = {"censored": Patch(fc="none", ec="grey", hatch="////")}


def _degrees(share: np.ndarray) -> dict[str, np.ndarray]:
    """Where each mark goes, by its label, from the share of runs that are censored."""
    where = {_SOME: (share > 0) & (share <= 0.5), _MOST: share > 0.5}
    return {label: chosen for label, chosen in where.items() if chosen.any()}


def flags(view: Arrangement, place: dict[str, Any], like: xr.DataArray) -> np.ndarray:
    """Which values of an array are censored, wholly or in part."""
    found = view.censoring(place)
    if found is None:
        return np.zeros(like.shape, bool)
    return found.isel(place, missing_dims="ignore").variable.set_dims(dict(like.sizes)).values > 0


def on_a_line(ax: Any, x: np.ndarray, y: np.ndarray, share: np.ndarray, colour: Any) -> Legend:
    legend = {}
    for label, chosen in _degrees(share).items():
        places = np.flatnonzero(chosen)[:: math.ceil(len(x) / _MOST_MARKS)]
        ax.plot(x[places], y[places], color=colour, mfc="white" if label == _SOME else colour, **_TRIANGLE)
        legend[label] = Line2D([], [], color="grey", mfc="white" if label == _SOME else "grey", **_TRIANGLE)
    return legend


def stretches(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of chosen cells side by side: the row of each, its first column, and the column after its last."""
    rows, columns = np.nonzero(np.diff(chosen, axis=1, prepend=False, append=False))
    return rows[::2], columns[::2], columns[1::2]


def on_a_map(ax: Any, x: np.ndarray, y: np.ndarray, share: np.ndarray) -> Legend:
    """Hatching over the cells, whose edges are `x` and `y`."""
    legend = {}
    for label, chosen in _degrees(share).items():
        rows, first, after = stretches(chosen)
        left = x[first]
        right = x[after]
        low = y[rows]
        high = y[rows + 1]
        boxes = np.stack([[left, right, right, left], [low, low, high, high]]).T
        style: dict[str, Any] = {"fc": "none", "ec": "0.45", "hatch": "///" if label == _SOME else "xxx"}
        ax.add_artist(PathPatch(Path.make_compound_path_from_polys(boxes), lw=0, in_layout=False, **style))
        legend[label] = Patch(**style)
    return legend
