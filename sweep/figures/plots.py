"""Drawing one panel of a sweep: lines, points or a histogram."""

from typing import Any, NamedTuple, TypeVar

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType, LineStyleType

from sweep.analysis.selecting import match_mask

from . import censoring, optima
from .bins import bin_edges
from .options import FigureSpec
from .panels import Arrangement, Indexer, chosen_band, label_dim
from .style import COLOURS, Legend, axis_label, escape_mathtext, format_values, is_numeric, named_value_labels

_MAX_POINTS_WITH_DOTS = 15  # a line with more points gets dots only where they are isolated

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class _HueGroup(NamedTuple):
    """The data of a panel that are drawn in one colour."""

    indexer: Indexer
    name: str  # for the legend
    colour: ColorType


def _sequential_colours(count: int) -> list[ColorType]:
    """A list of `count` colours, in order from dark to light."""
    return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def distinct_colours(count: int) -> list[ColorType]:
    """A list of `count` different colours: from the categorical palette if it has enough, or else sequential."""
    return list(COLOURS[:count]) if count <= len(COLOURS) else _sequential_colours(count)


def hue_groups(view: Arrangement, indexer: Indexer) -> list[_HueGroup]:
    """Split a panel's data by colour, along the `hue` dimension. More than three numbers get sequential colours."""
    dim = view.roles.get("hue")
    if dim is None:
        return [_HueGroup(indexer, "", COLOURS[0])]
    indexers = [indexer | position for position in view.indexers("hue")]
    colours = distinct_colours(len(indexers))
    if dim == "variable":
        names = [axis_label(view.array(group_indexer)) for group_indexer in indexers]
    else:
        names = named_value_labels(view.ds[dim])
        if is_numeric(view.ds[dim]) and len(indexers) > 3:
            colours = _sequential_colours(len(indexers))
    return list(map(_HueGroup, indexers, names, colours))


def axis_values(coord: xr.DataArray) -> np.ndarray:
    """A coordinate's values as matplotlib takes them: numbers, or else strings."""
    return coord.values if is_numeric(coord) else np.array(format_values(coord.values))


def sorted_along(array: Labelled, *dims: str) -> Labelled:
    """Transpose `array` so that `dims` come first, and sort it along each of them that has a numeric coordinate."""
    indexes = {dim: array.indexes[dim] for dim in dims}
    unsorted = [dim for dim, index in indexes.items() if is_numeric(index) and not index.is_monotonic_increasing]
    if unsorted:
        array = array.sortby(unsorted)
    return array.transpose(*dims, ...)


def _isolated_indices(values: np.ndarray) -> list[int]:
    """The indices of finite values with no finite neighbour, which a line would not show."""
    is_finite = np.pad(np.isfinite(values), 1)
    return np.flatnonzero(is_finite[1:-1] & ~is_finite[:-2] & ~is_finite[2:]).tolist()


def _line_style(number: int) -> LineStyleType:
    """The style of line `number`, counted from 0: solid, dashed, and then dashes with ever more dots between."""
    if number == 0:
        return "-"
    return 0, (6, 1.5) + (1, 1.5) * (number - 1)


def _draw_curve(
    ax: Axes, x: np.ndarray, curve: xr.Dataset, spec: FigureSpec, colour: ColorType, dashes: LineStyleType
) -> Line2D:
    """Draw the line through `curve["middle"]` and any band from `low` to `high`, and return the line."""
    middle = curve["middle"].values
    dots = spec.get("dots", 1 if len(x) <= _MAX_POINTS_WITH_DOTS else _isolated_indices(middle))
    marker: dict[str, Any] = {"marker": "o", "ms": 3, "markevery": dots} if dots else {}
    (line,) = ax.plot(x, middle, color=colour, ls=dashes, lw=1.2, **marker)
    if "low" in curve:
        ax.fill_between(x, curve["low"].values, curve["high"].values, color=colour, alpha=0.25, lw=0)
    return line


def _curve_data(view: Arrangement, indexer: Indexer, spec: FigureSpec) -> xr.Dataset:
    """One line's values, sorted along x: `middle`, any band's `low` and `high`, `censored` and `flag`."""
    curve = view.band(indexer, chosen_band(spec, view.over))
    if spec.get("band") == "none":
        curve = curve.drop_vars(["low", "high"], errors="ignore")
    if (fraction := view.censored_fraction(indexer)) is not None:
        curve = curve.assign(censored=fraction.variable.set_dims(dict(curve.sizes)))
    if (flags := optima.flag_codes(view, indexer)) is not None:
        curve = curve.assign(flag=flags.variable.set_dims(dict(curve.sizes)))
    return sorted_along(curve, view.roles["x"])


def draw_lines(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel of lines, one for each hue, with any bands, single runs, baseline and censoring marks."""
    x = view.roles["x"]
    legend = Legend()
    marks = Legend()
    at_baseline = []
    for number, hue in enumerate(hue_groups(view, indexer)):
        curve = _curve_data(view, hue.indexer, spec)
        if "runs" in spec:
            runs = sorted_along(view.runs(hue.indexer, spec["runs"]), x)
            ax.plot(axis_values(runs[x]), runs.values, color=hue.colour, lw=0.5, alpha=0.4)
        if "baseline" in spec:
            is_baseline = match_mask("baseline", curve[x].values, spec["baseline"])
            at_baseline.append(curve.isel({x: is_baseline}).mean())
            curve = curve.isel({x: ~is_baseline})

        curves = {hue.name: (curve, hue.colour)}
        dashes: LineStyleType = "-"
        if dim := label_dim(curve["middle"].rename(view.variable(hue.indexer).name)):
            # Each label's fraction of the runs is a line. Colours then distinguish the labels, and dashes the hues.
            labels = format_values(curve[dim].values)
            colours = distinct_colours(len(labels))
            curves = {f"{label} {hue.name}": (curve.isel({dim: i}), colours[i]) for i, label in enumerate(labels)}
            dashes = _line_style(number)

        positions = axis_values(curve[x])
        for name, (part, colour) in curves.items():
            legend[name] = _draw_curve(ax, positions, part, spec, colour, dashes)
            if "censored" in part:
                marks |= censoring.mark_line(ax, positions, part["middle"].values, part["censored"].values, colour)
            if "flag" in part:
                marks |= optima.mark_line(ax, view, positions, part["middle"].values, part["flag"].values, colour)

    if is_numeric(positions):  # show the whole axis, where values are missing too
        ax.update_datalim(np.column_stack([positions, np.ones(len(positions))]), updatey=False)
    if at_baseline:
        label = f"{x} = {spec['baseline']}"
        if len(at_baseline) > 1:
            label += ", mean of all"
        level = {
            name: np.mean([part[name] for part in at_baseline], keepdims=True) for name in at_baseline[0].data_vars
        }
        legend[label] = ax.axhline(level["middle"][0], color="black", lw=1.2, ls="--")
        if "censored" in level:
            marks |= censoring.mark_line(ax, positions[:1], level["middle"], level["censored"], "black")
    return legend | marks


def draw_points(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel with a dot for every replicate or orbit sample, or a triangle if it is censored.

    For a sampled design, the horizontal axis is the parameter named by `indexer["against"]`. Along an axis of the grid,
    a line joins the means of the replicates, unless the dots are an orbit's.
    """
    legend = Legend()
    censored = Legend()
    positions = axis_values(view.ds[indexer.get("against", view.roles["x"])])
    for hue in hue_groups(view, indexer):
        array = view.array(hue.indexer).compute().transpose(view.roles["x"], ...)
        y = array.values.reshape(len(array), -1)
        x = np.broadcast_to(positions[:, None], y.shape)
        is_censored = censoring.censored_mask(view, hue.indexer, array).reshape(y.shape)

        size = float(np.clip(4000 / y.size, 0.5, 9))
        style: dict[str, Any] = {"color": hue.colour, "lw": 0, "alpha": 0.7, "rasterized": True}
        ax.scatter(x[~is_censored], y[~is_censored], s=size, **style)
        if is_censored.any():
            ax.scatter(x[is_censored], y[is_censored], s=max(3 * size, 12), marker="^", **style)
            censored = censoring.POINTS_LEGEND

        if "replicate" in array.dims and "orbit" not in array.dims and "against" not in indexer:
            order = np.argsort(positions) if is_numeric(positions) else slice(None)
            means = np.ma.masked_invalid(y).mean(1)
            ax.plot(positions[order], means[order], color=hue.colour, lw=1)
        if array.min() < 0 < array.max():
            ax.axhline(0, color="grey", lw=0.6)
        legend[hue.name] = Patch(color=hue.colour)
    return legend | censored


def draw_histogram(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel's histogram, with censored values hatched. For an outcome, draw each label's fraction of runs."""
    legend = Legend()
    for hue in hue_groups(view, indexer):
        mean = view.average(hue.indexer).mean
        if dim := label_dim(mean):
            ax.bar(axis_values(mean[dim]), mean.values, color=hue.colour, alpha=0.7)
            ax.set_ylabel("fraction of runs")
        else:
            array = view.array(hue.indexer).compute()
            values = array.values.astype(float).ravel()
            is_censored = censoring.censored_mask(view, hue.indexer, array).ravel()
            edges = bin_edges(view.array(indexer).values.astype(float)).tolist()  # shared by all hues
            heights, _, _ = ax.hist(values[np.isfinite(values) & ~is_censored], edges, color=hue.colour, alpha=0.7)
            if is_censored.any():
                ax.hist(values[is_censored], edges, bottom=heights, fc="none", ec=hue.colour, hatch="////", lw=0)
                legend |= censoring.BARS_LEGEND
            ax.set_ylabel("cells" if "status_count" in view.ds else "runs")
        ax.set_xlabel(escape_mathtext(spec.get("label", "")) or axis_label(view.array(hue.indexer)))
        legend[hue.name] = Patch(color=hue.colour)
    return legend


KINDS = {"lines": draw_lines, "points": draw_points, "histogram": draw_histogram}
