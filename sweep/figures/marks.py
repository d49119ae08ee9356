"""Drawing one panel of a sweep: lines, points, a histogram or a heat map."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from sweep.kernels.errors import SweepError

from .panels import Arrangement, label_dim
from .style import COLOURS, describe, named, show, show_all

Legend = dict[str, Any]


def _shades(count: int) -> list[Any]:
    """No two alike."""
    return list(COLOURS[:count] if count <= len(COLOURS) else mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def _hues(view: Arrangement, place: dict[str, Any]) -> list[tuple[dict[str, Any], str, Any]]:
    """Each line's place, name and colour. Many numbers in order get colours in order."""
    dim, places = view.roles.get("hue"), [{**place, **own} for own in view.positions("hue")]
    if dim is None:
        return [(place, "", COLOURS[0])]
    names = [describe(view.array(each)) for each in places] if dim == "variable" else named(view.ds[dim])
    ordered = len(places) > len(COLOURS) or (dim != "variable" and view.ds[dim].dtype.kind in "fiu" and len(places) > 3)
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(places))) if ordered else COLOURS
    return list(zip(places, names, colours, strict=False))


def _along(coord: xr.DataArray) -> np.ndarray:
    return coord.values if coord.dtype.kind in "fiu" else np.array(show_all(coord.values))


def _in_order(array: Any, *dims: str) -> Any:
    indexes = {dim: array.indexes[dim] for dim in dims if array.indexes[dim].dtype.kind in "fiu"}
    mixed = [dim for dim, index in indexes.items() if not index.is_monotonic_increasing]
    return (array.sortby(mixed) if mixed else array).transpose(*dims, ...)


def lines(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    x, legend, levels = view.roles["x"], {}, []
    for number, (own, name, colour) in enumerate(_hues(view, place)):
        both = _in_order(view.band(own, spec.get("band", "sem")), x)
        mean = both["middle"].rename(view.variable(own).name)
        if "runs" in spec:
            runs = _in_order(view.array(own).isel(replicate=slice(spec["runs"])).compute(), x)
            ax.plot(_along(runs[x]), runs.values, color=colour, lw=0.5, alpha=0.4)
        # Where colours tell labels apart, dashes do so for the hue.
        dashes = (0, (6, 1.5) + (1, 1.5) * (number - 1)) if number and label_dim(mean) else "-"
        if "baseline" in spec and spec["baseline"] in both[x].values:
            is_baseline = both[x].values == spec["baseline"]
            levels.append(mean.variable[is_baseline].mean())
            both = both.isel({x: ~is_baseline})
        curves = {name: (both, colour)}
        if dim := label_dim(mean):
            shares = enumerate(zip(show_all(mean[dim].values), _shades(mean.sizes[dim]), strict=True))
            curves = {f"{label} {name}": (both.isel({dim: i}), shade) for i, (label, shade) in shares}
        for label, (curve, shade) in curves.items():
            at, middle = _along(curve[x]), curve["middle"].values
            marker = "o" if "dots" in spec or len(at) < 16 else None
            (legend[label],) = ax.plot(
                at, middle, color=shade, ls=dashes, lw=1.2, marker=marker, ms=3, markevery=spec.get("dots")
            )
            if "low" in curve:
                ax.fill_between(at, curve["low"].values, curve["high"].values, color=shade, alpha=0.25, lw=0)
    if levels:
        label = f"{x} = {spec['baseline']}" + ", mean of all" * (len(levels) > 1)
        legend[label] = ax.axhline(np.mean(levels), color="black", lw=1.2, ls="--")
    return legend


def points(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    """Every replicate or orbit sample as a dot. Over a sampled design, against the parameter `place["against"]`."""
    legend = {}
    for own, name, colour in _hues(view, place):
        array = view.array(own).compute().transpose(view.roles["x"], ...)
        at, values = _along(view.ds[place.get("against", view.roles["x"])]), array.values.reshape(len(array), -1)
        size = float(np.clip(4000 / values.size, 0.5, 9))
        ax.scatter(np.repeat(at, values.shape[1]), values, s=size, color=colour, lw=0, alpha=0.7, rasterized=True)
        if "replicate" in array.dims and "orbit" not in array.dims and "against" not in place:
            order = np.argsort(at) if at.dtype.kind in "fiu" else slice(None)
            ax.plot(at[order], np.ma.masked_invalid(values).mean(1)[order], color=colour, lw=1)
        if array.min() < 0 < array.max():
            ax.axhline(0, color="grey", lw=0.6)
        legend[name] = Patch(color=colour)
    return legend


def histogram(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> Legend:
    legend = {}
    for own, name, colour in _hues(view, place):
        mean, _ = view.average(own)
        if dim := label_dim(mean):
            ax.bar(_along(mean[dim]), mean.values, color=colour, alpha=0.7)
        else:
            values = view.array(own).values.astype(float).ravel()
            ax.hist(values[np.isfinite(values)], bins=30, color=colour, alpha=0.7)
        ax.set(
            xlabel=describe(view.array(own)),
            ylabel="share of runs" if dim else "cells" if "status_count" in view.ds else "runs",
        )
        legend[name] = Patch(color=colour)
    return legend


def heatmaps(axes: list[Any], view: Arrangement, places: list[dict[str, Any]], spec: dict[str, Any]) -> Legend:
    """The panels of one variable, which share a colour scale."""
    x, y = view.roles["x"], view.roles["y"]
    maps = [_in_order(view.average(place)[0], y, x) for place in places]
    maps = [each.drop_sel({x: spec["baseline"]}, errors="ignore") if "baseline" in spec else each for each in maps]
    legend, colours, norm, signed = {}, mpl.colormaps["viridis"], Normalize(), False
    if dim := label_dim(maps[0]):
        names = [show(label) for label in maps[0][dim].values]
        shades = ["#FBF3B9", *_shades(len(names) - 1)]
        maps = [each.fillna(0).argmax(dim).where(each.notnull().any(dim)) for each in maps]
        colours, norm = ListedColormap(shades), Normalize(-0.5, len(names) - 0.5)
        legend = {
            name: Patch(fc=shades[i], ec="grey") for i, name in enumerate(names) if any((m == i).any() for m in maps)
        }
    elif spec.get("cscale") == "log":
        if not (
            positive := np.concatenate([each.values[(each.values > 0) & (each.values < np.inf)] for each in maps])
        ).size:
            raise SweepError("A log colour scale needs values above 0, and there are none.")
        least = max(positive.min(), positive.max() * 1e-8)  # a near extinction must not take up the whole scale
        norm, colours = LogNorm(least, positive.max()), colours.with_extremes(under="black")
        if any((each < least).any() for each in maps):
            legend[f"{show(view.array(places[0]).name)} below {least:.2g}"] = Patch(color="black")
        maps = [each.clip(least / 2) for each in maps]
    elif (finite := np.concatenate([each.values[np.isfinite(each.values)] for each in maps])).size:
        signed = bool(finite.min() < 0 < finite.max())
        reach = float(np.quantile(abs(finite), 0.95))
        norm = CenteredNorm(halfrange=reach) if signed else Normalize(finite.min(), finite.max())
        colours = mpl.colormaps["RdBu" if signed else "viridis"]
    for ax, each in zip(axes, maps, strict=True):
        edges = [_edges(each[name], scale() == "log") for name, scale in ((x, ax.get_xscale), (y, ax.get_yscale))]
        mesh = ax.pcolormesh(*edges, each.values, cmap=colours.with_extremes(bad="0.6"), norm=norm, rasterized=True)
        if view.is_square:
            ax.set_aspect("equal")
            ax.invert_yaxis()
        for name, axis in ((x, ax.xaxis), (y, ax.yaxis)):
            if each[name].dtype.kind not in "fiu":
                axis.set_ticks(range(each.sizes[name]), _along(each[name]))
        if not np.isfinite(each.values).all():
            legend["no result"] = Patch(color="0.6")
    if not dim:
        label = describe(view.array(places[0])) if len(view.variables) == 1 else None  # or it is the title
        axes[0].figure.colorbar(mesh, ax=axes, label=label, aspect=30, extend="both" if signed else "neither")
    return legend


def _edges(coord: xr.DataArray, log: bool) -> np.ndarray:
    centres = coord.values.astype(float) if coord.dtype.kind in "fiu" else np.arange(coord.size, dtype=float)
    centres = np.log(np.maximum(centres, centres[centres > 0].min() / 2)) if log else centres
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges
