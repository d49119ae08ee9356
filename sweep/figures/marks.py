"""Drawing one panel of a sweep: lines, points or a histogram."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.patches import Patch

from . import censoring
from .bins import bin_edges
from .panels import Arrangement, label_dim
from .style import COLOURS, Legend, describe, named, show_all


def shades(count: int) -> list[Any]:
    """No two alike."""
    return list(COLOURS[:count] if count <= len(COLOURS) else mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def _hues(view: Arrangement, place: dict[str, Any]) -> list[tuple[dict[str, Any], str, Any]]:
    """Each line's place, name and colour. Many numbers in order get colours in order."""
    dim = view.roles.get("hue")
    places = [{**place, **own} for own in view.positions("hue")]
    if dim is None:
        return [(place, "", COLOURS[0])]
    names = [describe(view.array(each)) for each in places] if dim == "variable" else named(view.ds[dim])
    ordered = len(places) > len(COLOURS) or (dim != "variable" and view.ds[dim].dtype.kind in "fiu" and len(places) > 3)
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(places))) if ordered else COLOURS
    return list(zip(places, names, colours, strict=False))


def along(coord: xr.DataArray) -> np.ndarray:
    return coord.values if coord.dtype.kind in "fiu" else np.array(show_all(coord.values))


def in_order(array: Any, *dims: str) -> Any:
    indexes = {dim: array.indexes[dim] for dim in dims if array.indexes[dim].dtype.kind in "fiu"}
    mixed = [dim for dim, index in indexes.items() if not index.is_monotonic_increasing]
    return (array.sortby(mixed) if mixed else array).transpose(*dims, ...)


def _lone(values: np.ndarray) -> list[int]:
    """The places of those with no neighbour, which a line would not show."""
    is_there = np.pad(np.isfinite(values), 1)
    return np.flatnonzero(is_there[1:-1] & ~is_there[:-2] & ~is_there[2:]).tolist()


def lines(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    x = view.roles["x"]
    legend = {}
    levels = []
    censored = Legend()
    for number, (own, name, colour) in enumerate(_hues(view, place)):
        both = view.band(own, spec.get("band", "sem"))
        share = view.censored(own)
        both = in_order(both if share is None else both.assign(censored=share.variable.set_dims(dict(both.sizes))), x)
        mean = both["middle"].rename(view.variable(own).name)
        if "runs" in spec:
            runs = in_order(view.array(own).isel(replicate=slice(spec["runs"])).compute(), x)
            ax.plot(along(runs[x]), runs.values, color=colour, lw=0.5, alpha=0.4)
        # Where colours tell labels apart, dashes do so for the hue.
        dashes = (0, (6, 1.5) + (1, 1.5) * (number - 1)) if number and label_dim(mean) else "-"
        if "baseline" in spec and spec["baseline"] in both[x].values:
            is_baseline = both[x].values == spec["baseline"]
            levels.append(both.isel({x: is_baseline}).mean())
            both = both.isel({x: ~is_baseline})
        curves = {name: (both, colour)}
        if dim := label_dim(mean):
            shares = enumerate(zip(show_all(mean[dim].values), shades(mean.sizes[dim]), strict=True))
            curves = {f"{label} {name}": (both.isel({dim: i}), shade) for i, (label, shade) in shares}
        for label, (curve, shade) in curves.items():
            at = along(curve[x])
            middle = curve["middle"].values
            dots = spec.get("dots", 1 if len(at) < 16 else _lone(middle))
            marker = {"marker": "o", "ms": 3, "markevery": dots} if dots else {}
            (legend[label],) = ax.plot(at, middle, color=shade, ls=dashes, lw=1.2, **marker)
            if "low" in curve:
                ax.fill_between(at, curve["low"].values, curve["high"].values, color=shade, alpha=0.25, lw=0)
            if "censored" in curve:
                censored |= censoring.on_a_line(ax, at, middle, curve["censored"].values, shade)
    if at.dtype.kind in "fiu":  # the whole axis, where values are missing too
        ax.update_datalim(np.column_stack([at, np.ones(len(at))]), updatey=False)
    if levels:
        label = f"{x} = {spec['baseline']}"
        if len(levels) > 1:
            label += ", mean of all"
        level = {name: np.mean([each[name] for each in levels], keepdims=True) for name in levels[0].data_vars}
        legend[label] = ax.axhline(level["middle"][0], color="black", lw=1.2, ls="--")
        if "censored" in level:
            censored |= censoring.on_a_line(ax, at[:1], level["middle"], level["censored"], "black")
    return legend | censored


def points(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    """Every replicate or orbit sample as a dot. Over a sampled design, against the parameter `place["against"]`."""
    legend = Legend()
    censored = Legend()
    for own, name, colour in _hues(view, place):
        array = view.array(own).compute().transpose(view.roles["x"], ...)
        at = along(view.ds[place.get("against", view.roles["x"])])
        values = array.values.reshape(len(array), -1)
        size = float(np.clip(4000 / values.size, 0.5, 9))
        across = np.broadcast_to(at[:, None], values.shape)
        is_censored = censoring.flags(view, own, array).reshape(values.shape)
        dots = {"color": colour, "lw": 0, "alpha": 0.7, "rasterized": True}
        ax.scatter(across[~is_censored], values[~is_censored], s=size, **dots)
        if is_censored.any():
            ax.scatter(across[is_censored], values[is_censored], s=max(3 * size, 12), marker="^", **dots)
            censored = censoring.POINTS
        if "replicate" in array.dims and "orbit" not in array.dims and "against" not in place:
            order = np.argsort(at) if at.dtype.kind in "fiu" else slice(None)
            ax.plot(at[order], np.ma.masked_invalid(values).mean(1)[order], color=colour, lw=1)
        if array.min() < 0 < array.max():
            ax.axhline(0, color="grey", lw=0.6)
        legend[name] = Patch(color=colour)
    return legend | censored


def histogram(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    legend: Legend = {}
    for own, name, colour in _hues(view, place):
        mean, _ = view.average(own)
        if dim := label_dim(mean):
            ax.bar(along(mean[dim]), mean.values, color=colour, alpha=0.7)
        else:
            array = view.array(own).compute()
            values = array.values.astype(float).ravel()
            is_censored = censoring.flags(view, own, array).ravel()
            edges = bin_edges(view.array(place).values.astype(float))  # of every hue, so that they can be compared
            heights = ax.hist(values[np.isfinite(values) & ~is_censored], edges, color=colour, alpha=0.7)[0]
            if is_censored.any():
                ax.hist(values[is_censored], edges, bottom=heights, fc="none", ec=colour, hatch="////", lw=0)
                legend |= censoring.BARS
        ax.set(
            xlabel=describe(view.array(own)),
            ylabel="share of runs" if dim else "cells" if "status_count" in view.ds else "runs",
        )
        legend[name] = Patch(color=colour)
    return legend
