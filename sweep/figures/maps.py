"""Heat maps: their colour scales and contours."""

from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from sweep.analysis.selecting import match_mask
from sweep.kernels.errors import SweepError

from . import censoring, optima
from .options import FigureSpec
from .panels import Arrangement, Indexer, label_dim
from .plots import axis_values, distinct_colours, sorted_along
from .style import Legend, axis_label, escape_mathtext, format_value, format_values, is_numeric

_NO_RESULT_COLOUR = "0.6"  # a grey
_ZERO_COLOUR = "#FBF3B9"  # a pale yellow, for the first label or a count of 0


class ColourScale(NamedTuple):
    """How one variable's heat maps are coloured, and what explains the colours: legend entries or a colour bar."""

    maps: list[xr.DataArray]  # the values to colour, for each panel
    colours: Colormap
    norm: Normalize
    legend: Legend
    needs_colour_bar: bool = True


def _label_scale(fractions: list[xr.DataArray], dim: str) -> ColourScale:
    """Colour each cell by its commonest label. `fractions` holds each panel's fractions of runs along `dim`."""
    names = [format_value(label) for label in fractions[0][dim].values]
    colours = [_ZERO_COLOUR, *distinct_colours(len(names) - 1)]
    commonest = [fraction.fillna(0).argmax(dim).where(fraction.notnull().any(dim)) for fraction in fractions]
    present = [code for code in range(len(names)) if any((codes == code).any() for codes in commonest)]
    legend = {names[code]: Patch(fc=colours[code], ec="grey") for code in present}
    return ColourScale(
        commonest, ListedColormap(colours), Normalize(-0.5, len(names) - 0.5), legend, needs_colour_bar=False
    )


def _all_values(maps: list[xr.DataArray]) -> np.ndarray:
    """The values of all the panels, as one flat array."""
    return np.concatenate([array.values.ravel() for array in maps])


def _stable_count_scale(maps: list[xr.DataArray]) -> ColourScale:
    """Colour each cell by its number of stable equilibria."""
    values = _all_values(maps)
    present = np.unique(values[np.isfinite(values)]).astype(int)
    max_count = max(present.max(initial=0), 1)
    colours = [_ZERO_COLOUR, *distinct_colours(max_count)]
    legend = {f"{count or 'none'} stable": Patch(fc=colours[count], ec="grey") for count in present}
    return ColourScale(maps, ListedColormap(colours), Normalize(-0.5, max_count + 0.5), legend, needs_colour_bar=False)


def _log_scale(maps: list[xr.DataArray]) -> ColourScale:
    """A logarithmic colour scale of at most eight decades. Lower values are black."""
    values = _all_values(maps)
    positive = values[(values > 0) & (values < np.inf)]
    if not positive.size:
        raise SweepError("A log colour scale needs values above 0, and there are none.")
    floor = max(positive.min(), positive.max() * 1e-8)  # a near extinction must not take up the whole scale
    legend = {}
    if (values < floor).any():
        legend[f"{format_value(str(maps[0].name))} below {floor:.2g}"] = Patch(color="black")
    colours = mpl.colormaps["viridis"].with_extremes(under="black")
    return ColourScale([array.clip(floor / 2) for array in maps], colours, LogNorm(floor, positive.max()), legend)


def _linear_scale(maps: list[xr.DataArray]) -> ColourScale:
    """A linear colour scale. If the values have both signs, it diverges from 0 and spans 95% of their magnitudes."""
    values = _all_values(maps)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return ColourScale(maps, mpl.colormaps["viridis"], Normalize(), {})
    # The sign then matters most, as it does for a growth rate. That of a log-likelihood depends on the units.
    if finite.min() < 0 < finite.max() and not str(maps[0].name).startswith("log_likelihood"):
        half_range = float(np.quantile(abs(finite), 0.95) or abs(finite).max())  # the quantile may be 0
        return ColourScale(maps, mpl.colormaps["RdBu"], CenteredNorm(halfrange=half_range), {})
    return ColourScale(maps, mpl.colormaps["viridis"], Normalize(finite.min(), finite.max()), {})


def _colour_scale(maps: list[xr.DataArray], spec: FigureSpec) -> ColourScale:
    """Choose one colour scale for all the panels in `maps`, from the kind of variable and the option `cscale`."""
    if dim := label_dim(maps[0]):
        if spec.get("contours"):
            raise SweepError(
                "Contours are for numbers, and this map is of labels. Use `threshold` for their boundaries."
            )
        return _label_scale(maps, dim)
    if spec.get("cscale") == "log":
        return _log_scale(maps)
    if maps[0].name == "stable_count" and not np.nansum(_all_values(maps) % 1):  # a mean may not be an integer
        return _stable_count_scale(maps)
    return _linear_scale(maps)


def _cell_centres(coord: xr.DataArray) -> np.ndarray:
    """The centres of the cells along an axis: a numeric coordinate's values, and otherwise 0, 1, 2 and so on."""
    return coord.values.astype(float) if is_numeric(coord) else np.arange(coord.size, dtype=float)


def _edges_from_centres(centres: np.ndarray) -> np.ndarray:
    """The midpoints between `centres`, and a point half a gap beyond each end."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _cell_edges(coord: xr.DataArray, scale: str) -> np.ndarray:
    """The edges of the cells along an axis whose `scale` is "linear" or "log"."""
    centres = _cell_centres(coord)
    if scale == "log" and centres.max() <= 0:
        raise SweepError(f"A log scale needs values above 0, and {coord.name} has none.")
    if scale != "log":
        return _edges_from_centres(centres)
    floor = centres[centres > 0].min() / 2
    return np.exp(_edges_from_centres(np.log(np.maximum(centres, floor))))


def _contour_levels(given: bool | list[float], scale: ColourScale) -> list[float]:
    """The contour levels for every panel: those given, none for False, or for True round values within the scale."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if not isinstance(given, bool):
        return given
    low = scale.norm.vmin
    high = scale.norm.vmax
    if not given or low is None or high is None or low == high:
        return []
    locator = LogLocator(numticks=6) if isinstance(scale.norm, LogNorm) else MaxNLocator(5)
    return [level for level in locator.tick_values(low, high) if low < level < high]


def _level_labels(levels: list[float]) -> list[str]:
    """Labels for contour levels, with extra digits if the usual six would not tell them apart."""
    labels = [f"{level:g}" for level in levels]
    return labels if len(set(labels)) == len(labels) else format_values(levels)


def _draw_contours(ax: Axes, values: xr.DataArray, levels: list[float]) -> None:
    """Draw and label the contours at those `levels` that `values`, with the axes (y, x), crosses."""
    crossed = [level for level in levels if (values < level).any() and (values > level).any()]
    if crossed and min(values.shape) > 1:
        y, x = (_cell_centres(values[dim]) for dim in values.dims)
        lines = ax.contour(x, y, values.values, crossed, colors="black", linewidths=0.7, negative_linestyles="solid")
        halo = withStroke(linewidth=1.8, foreground="white")  # so that a contour shows on any colour
        lines.set_path_effects([halo])
        for label in ax.clabel(lines, fmt=dict(zip(crossed, _level_labels(crossed), strict=True)), fontsize=7):
            label.set_path_effects([halo])


def _blank_cell_label(view: Arrangement, means: list[xr.DataArray], indexers: list[Indexer]) -> str:
    """The legend's label for blank cells: "no equilibrium" if that explains them all, and otherwise "no result".

    A cell with no equilibrium in its search box has been computed, so it is not a missing result.
    """
    counts = view.ds.get("equilibrium_count")
    if counts is None:
        return "no result"
    for mean, indexer in zip(means, indexers, strict=True):
        has_no_equilibrium = counts.isel(indexer, missing_dims="ignore") == 0
        if (~np.isfinite(mean) & ~has_no_equilibrium).any():
            return "no result"
    return "no equilibrium"


def draw_heatmaps(axes: list[Axes], view: Arrangement, indexers: list[Indexer], spec: FigureSpec) -> Legend:
    """Draw all the heat maps of one variable, which share a colour scale: one in each of `axes`, at its indexer."""
    x = view.roles["x"]
    y = view.roles["y"]

    def arranged(values: xr.DataArray) -> xr.DataArray:
        values = sorted_along(values, y, x)
        if "baseline" in spec:
            return values.isel({x: ~match_mask("baseline", values[x].values, spec["baseline"])})
        return values

    means = [view.average(indexer).mean for indexer in indexers]
    scale = _colour_scale([arranged(mean) for mean in means], spec)
    contour_levels = _contour_levels(spec.get("contours", False), scale)
    colours = scale.colours.with_extremes(bad=_NO_RESULT_COLOUR)
    legend = dict(scale.legend)

    for ax, values, mean, indexer in zip(axes, scale.maps, means, indexers, strict=True):
        x_edges = _cell_edges(values[x], ax.get_xscale())
        y_edges = _cell_edges(values[y], ax.get_yscale())
        mesh = ax.pcolormesh(x_edges, y_edges, values.values, cmap=colours, norm=scale.norm, rasterized=True)
        if (censored := view.censored_fraction(indexer)) is not None:
            legend |= censoring.hatch_heatmap(ax, x_edges, y_edges, arranged(censored.broadcast_like(mean)).values)
        if (flags := optima.flag_codes(view, indexer)) is not None:
            legend |= optima.hatch_heatmap(ax, x_edges, y_edges, values.values, arranged(flags))
        _draw_contours(ax, values, contour_levels)
        if view.is_square:
            ax.set_aspect("equal")
            ax.invert_yaxis()
        for dim, axis in ((x, ax.xaxis), (y, ax.yaxis)):
            if not is_numeric(values[dim]):
                axis.set_ticks(range(values.sizes[dim]), axis_values(values[dim]))

    if not np.isfinite(_all_values(scale.maps)).all():
        legend[_blank_cell_label(view, means, indexers)] = Patch(color=_NO_RESULT_COLOUR)
    if scale.needs_colour_bar:
        label = axis_label(view.variable(indexers[0])) if len(view.variables) == 1 else None  # else the titles name it
        label = escape_mathtext(spec.get("label", "")) or label
        extend = "both" if isinstance(scale.norm, CenteredNorm) else "neither"
        axes[0].figure.colorbar(mesh, ax=axes, label=label, aspect=30, extend=extend)
    return legend
