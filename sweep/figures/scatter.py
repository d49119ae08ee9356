"""Drawing one result against another, with a point for each cell."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .options import FigureSpec
from .panels import MAX_POINTS_WITH_BARS, SINGLE_RUN_DIM, Arrangement, Indexer
from .plots import hue_groups, sorted_along
from .style import Legend, is_numeric, named_value_labels

_MAX_NAMED_CASES = 12
_LABELS_ON_A_CURVE = 4


def label_points(ax: Axes, x: np.ndarray, y: np.ndarray, labels: list[str]) -> None:
    """Write a label beside each point, on the side that faces the middle. One that would cover another is left out."""
    shown = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    ax.autoscale_view()
    positions = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    taken: list[np.ndarray] = []
    for index in shown:
        room = np.array([0.025 * len(labels[index]), 0.06])  # as fractions of the panel
        if any((abs(positions[index] - other) < room).all() for other in taken):
            continue
        taken.append(positions[index])
        is_on_the_right = positions[index, 0] > 0.6
        ax.annotate(
            labels[index],
            (x[index], y[index]),
            (-5 if is_on_the_right else 5, 4),
            textcoords="offset points",
            ha="right" if is_on_the_right else "left",
            fontsize=7,
            bbox={"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.5},
        )


def draw_scatter(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel of a variable's means against those of `view.x_variable`, with their errors.

    The points run along the dimension that has the role `x`. A line joins them if that is time or a numeric axis.
    """
    dim = view.roles["x"]
    are_draws = dim in ("sample", SINGLE_RUN_DIM)
    is_curve = is_numeric(view.ds[dim]) and not are_draws
    band = "none" if spec.get("band") == "none" or view.ds.sizes[dim] > MAX_POINTS_WITH_BARS else "sem"
    legend = Legend()
    groups = hue_groups(view, indexer)
    for hue in groups:
        indexers = [hue.indexer | {"variable": len(view.variables)}, hue.indexer]
        bands = [view.band(each, band).broadcast_like(view.ds[dim]) for each in indexers]
        across, up = (sorted_along(each, dim) for each in bands)
        x = across["middle"].values
        y = up["middle"].values
        size = float(np.clip(40 / np.sqrt(len(x)), 1.5, 4))
        (legend[hue.name],) = ax.plot(x, y, "o-" if is_curve else "o", color=hue.colour, ms=size, mew=0, lw=1)
        if "low" in across:
            ax.hlines(y, across["low"].values, across["high"].values, color=hue.colour, lw=0.7)
        if "low" in up:
            ax.vlines(x, up["low"].values, up["high"].values, color=hue.colour, lw=0.7)
        for each, marker in zip(indexers, ">^", strict=True):
            if (fraction := view.censored_fraction(each)) is not None and (fraction > 0).any():
                is_censored = sorted_along(fraction.broadcast_like(view.ds[dim]), dim).values > 0
                ax.plot(x[is_censored], y[is_censored], marker, color=hue.colour, mfc="white", ms=5)
                legend["some runs censored"] = Line2D([], [], ls="", marker=marker, color="grey", mfc="white")

    if not are_draws and (is_curve or len(x) <= _MAX_NAMED_CASES):  # along the last curve
        named = np.unique(np.linspace(0, len(x) - 1, _LABELS_ON_A_CURVE if is_curve else len(x)).round().astype(int))
        label_points(ax, x[named], y[named], named_value_labels(up[dim][named]))
    return legend
