"""Heat maps: their colour scales and contours."""

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from sweep.kernels.errors import SweepError

from . import censoring
from .marks import along, in_order, shades
from .panels import Arrangement, label_dim
from .style import Legend, describe, show


class Scale(NamedTuple):
    maps: list[xr.DataArray]  # as they are to be coloured
    colours: Any
    norm: Any
    legend: Legend


def _of_labels(maps: list[xr.DataArray], dim: Any) -> Scale:
    """The commonest label of each cell."""
    names = [show(label) for label in maps[0][dim].values]
    colours = ["#FBF3B9", *shades(len(names) - 1)]
    maps = [each.fillna(0).argmax(dim).where(each.notnull().any(dim)) for each in maps]
    present = [i for i in range(len(names)) if any((each == i).any() for each in maps)]
    legend = {names[i]: Patch(fc=colours[i], ec="grey") for i in present}
    return Scale(maps, ListedColormap(colours), Normalize(-0.5, len(names) - 0.5), legend)


def _logarithmic(maps: list[xr.DataArray]) -> Scale:
    positive = np.concatenate([each.values[(each.values > 0) & (each.values < np.inf)] for each in maps])
    if not positive.size:
        raise SweepError("A log colour scale needs values above 0, and there are none.")
    least = max(positive.min(), positive.max() * 1e-8)  # a near extinction must not take up the whole scale
    is_cut = any((each < least).any() for each in maps)
    legend = {f"{show(maps[0].name)} below {least:.2g}": Patch(color="black")} if is_cut else {}
    colours = mpl.colormaps["viridis"].with_extremes(under="black")
    return Scale([each.clip(least / 2) for each in maps], colours, LogNorm(least, positive.max()), legend)


def _linear(maps: list[xr.DataArray]) -> Scale:
    finite = np.concatenate([each.values[np.isfinite(each.values)] for each in maps])
    if finite.size and finite.min() < 0 < finite.max():
        return Scale(maps, mpl.colormaps["RdBu"], CenteredNorm(halfrange=float(np.quantile(abs(finite), 0.95))), {})
    return Scale(
        maps, mpl.colormaps["viridis"], Normalize(finite.min(), finite.max()) if finite.size else Normalize(), {}
    )


def _centres(coord: xr.DataArray) -> np.ndarray:
    return coord.values.astype(float) if coord.dtype.kind in "fiu" else np.arange(coord.size, dtype=float)


def _edges(coord: xr.DataArray, log: bool) -> np.ndarray:
    centres = _centres(coord)
    centres = np.log(np.maximum(centres, centres[centres > 0].min() / 2)) if log else centres
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


def _contour_levels(given: Any, scale: Scale) -> list[float]:
    """The same in every panel."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if not isinstance(given, bool):
        return given
    if not given or scale.norm.vmin is None or scale.norm.vmin == scale.norm.vmax:
        return []
    locator = LogLocator(numticks=6) if isinstance(scale.norm, LogNorm) else MaxNLocator(5)
    return [x for x in locator.tick_values(scale.norm.vmin, scale.norm.vmax) if scale.norm.vmin < x < scale.norm.vmax]


def _draw_contours(ax: Any, values: xr.DataArray, levels: list[float]) -> None:
    crossed = [level for level in levels if (values < level).any() and (values > level).any()]
    if crossed and min(values.shape) > 1:
        y, x = (_centres(values[dim]) for dim in values.dims)
        lines = ax.contour(x, y, values.values, crossed, colors="black", linewidths=0.7, negative_linestyles="solid")
        halo = [withStroke(linewidth=1.8, foreground="white")]  # so that it shows on any colour
        lines.set_path_effects(halo)
        for label in ax.clabel(lines, fmt="%g", fontsize=7):
            label.set_path_effects(halo)


def heatmaps(axes: list[Any], view: Arrangement, places: list[dict[str, Any]], spec: dict[str, Any]) -> Legend:
    """The panels of one variable, which share a colour scale."""
    x = view.roles["x"]
    y = view.roles["y"]

    def laid_out(values: xr.DataArray) -> xr.DataArray:
        values = in_order(values, y, x)
        return values.drop_sel({x: spec["baseline"]}, errors="ignore") if "baseline" in spec else values

    maps = [laid_out(view.average(place)[0]) for place in places]
    dim = label_dim(maps[0])
    if dim and spec.get("contours"):
        raise SweepError("Contours are for numbers, and this map is of labels. Use `threshold` for their boundaries.")
    scale = _of_labels(maps, dim) if dim else _logarithmic(maps) if spec.get("cscale") == "log" else _linear(maps)
    legend = dict(scale.legend)
    colours = scale.colours.with_extremes(bad="0.6")
    for ax, each, place in zip(axes, scale.maps, places, strict=True):
        edges = [_edges(each[name], own() == "log") for name, own in ((x, ax.get_xscale), (y, ax.get_yscale))]
        mesh = ax.pcolormesh(*edges, each.values, cmap=colours, norm=scale.norm, rasterized=True)
        if (share := view.censored(place)) is not None:
            legend |= censoring.on_a_map(
                ax, edges[0], edges[1], laid_out(share.broadcast_like(view.average(place)[0])).values
            )
        _draw_contours(ax, each, _contour_levels(spec.get("contours", False), scale))
        if view.is_square:
            ax.set_aspect("equal")
            ax.invert_yaxis()
        for name, axis in ((x, ax.xaxis), (y, ax.yaxis)):
            if each[name].dtype.kind not in "fiu":
                axis.set_ticks(range(each.sizes[name]), along(each[name]))
        if not np.isfinite(each.values).all():
            legend["no result"] = Patch(color="0.6")
    if not dim:
        label = describe(view.variable(places[0])) if len(view.variables) == 1 else None  # or it is the title
        extend = "both" if isinstance(scale.norm, CenteredNorm) else "neither"
        axes[0].figure.colorbar(mesh, ax=axes, label=label, aspect=30, extend=extend)
    return legend
