"""The figure of a fit by statistics: its draws, and each observed statistic among the simulated ones."""

import math

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sweep import values as read
from sweep.analysis.selecting import select
from sweep.kernels.errors import unknown

from .options import FigureSpec
from .style import COLOURS, AxesFactory, escape_mathtext, fixed_values_note, format_values, set_title

_MAX_PARAMETERS = 12
_MAX_STATISTICS = 18
_MAX_SERIES = 12
_MAX_COLUMNS = 6
_BINS = 30
_OF_A_PARAMETER = ("draws", "prior_draws", "estimate", "lower", "upper", "contraction")
_SHOWN = (0.002, 0.998)  # the quantiles between which a histogram is drawn, since a tail may be very long
_DRAWS_COLOUR, _SIMULATED_COLOUR = COLOURS[:2]


def _bin_edges(values: np.ndarray) -> np.ndarray:
    """Edges that span most of some finite values. Whole numbers lie within their bins, and not on an edge."""
    low, high = np.quantile(values, _SHOWN, method="nearest")
    if (values % 1 == 0).all() and high - low < 2**20:
        width = math.ceil((high - low + 1) / _BINS)
        return np.arange(low - 0.5, high + width + 0.5, width)
    if low == high:
        return low * np.array([1, 1]) + abs(low) * np.array([-0.01, 0.01])
    return np.linspace(low, high, _BINS + 1)


def _draw_histogram(ax: Axes, values: np.ndarray, colour: str, label: str) -> np.ndarray:
    """Draw the share of the values in each bin, with no vertical scale, and return the bins' edges."""
    edges = _bin_edges(values)
    ax.stairs(np.histogram(values, edges)[0] / len(values), edges, fill=True, color=colour, alpha=0.7, label=label)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=bool((values % 1 == 0).all()), min_n_ticks=1))
    return edges


def _draw_parameter(ax: Axes, ds: xr.Dataset) -> None:
    """Draw one parameter's draws, with its interval and any prior."""
    name = "draws" if ds.attrs["method"] == "mle" else "posterior"
    edges = _draw_histogram(ax, ds["draws"].values, _DRAWS_COLOUR, name)
    if "prior_draws" in ds:
        prior = np.sort(ds["prior_draws"].values)
        # A bin may hold too few of the prior's draws to count, so their distribution function is interpolated.
        knots = np.unique(np.quantile(prior, np.linspace(0, 1, 21)))
        is_whole = (prior % 1 == 0).all()
        below = prior.searchsorted(edges) if is_whole else np.interp(edges, knots, prior.searchsorted(knots, "right"))
        ax.stairs(np.diff(below) / len(prior), edges, baseline=None, color="grey", label="prior")
    interval = f"estimate and {100 * ds.attrs['level']:g}% interval"
    ends = np.clip([ds["lower"], ds["estimate"], ds["upper"]], edges[0], edges[-1])
    ax.plot(ends, [0, 0, 0], "o-", markevery=[1], ms=4, lw=2, color="black", label=interval, clip_on=False)


def _draw_statistic(ax: Axes, ds: xr.Dataset) -> None:
    """Draw one statistic: a histogram for one series, and an interval for each of several."""
    simulated = ds["simulated_statistic"].where(np.isfinite(ds["simulated_statistic"]))
    observed = ds["observed_statistic"]
    if ds.sizes["series"] == 1:
        if simulated.count():
            _draw_histogram(ax, simulated.values[simulated.notnull()], _SIMULATED_COLOUR, "simulated")
        ax.axvline(observed.item(), color="black", label="observed")
        return
    level = ds.attrs["level"]
    rows = np.flatnonzero(simulated.count("simulation"))
    low, high = simulated.isel(series=rows).quantile([(1 - level) / 2, (1 + level) / 2], "simulation")
    ax.hlines(rows, low, high, color=_SIMULATED_COLOUR, lw=4, alpha=0.7, label=f"simulated, {100 * level:g}%")
    ax.plot(observed, range(len(observed)), "D", ms=3.5, color="black", label="observed")
    ax.set_yticks(range(len(observed)), format_values(ds["series"].values), fontsize=8)
    ax.set_ylim(len(observed) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    if ax.get_subplotspec() is None or ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        ax.set_ylabel("series")


def _panels(ds: xr.Dataset, spec: FigureSpec) -> tuple[list[str], list[str], str]:
    """The parameters and the statistics to draw, and a note for the title if some are left out."""
    parameters = ds["parameter"].values.tolist()
    statistics = ds["statistic"].values.tolist()
    if "variable" not in spec:
        if "contraction" in ds and len(parameters) > _MAX_PARAMETERS:  # the best informed come first
            parameters = ds["parameter"].sortby(-ds["contraction"]).values.tolist()
        is_cut = len(parameters) > _MAX_PARAMETERS or len(statistics) > _MAX_STATISTICS
        note = "only some are shown; name others as `variable`" if is_cut else ""
        return parameters[:_MAX_PARAMETERS], statistics[:_MAX_STATISTICS], note
    wanted = read.sequence("variable", spec["variable"])

    def is_named(label: str, name: str) -> bool:
        return name in (label, label.partition("[")[0])

    for name in wanted:
        if not any(is_named(label, name) for label in parameters + statistics):
            raise unknown("parameter or statistic", name, parameters + statistics)

    def in_order(labels: list[str]) -> list[str]:
        return [label for name in wanted for label in labels if is_named(label, name)]

    return in_order(parameters), in_order(statistics), ""


def draw_posterior(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw a panel for each parameter and, from a new row on, one for each statistic."""
    ds, fixed = select(ds, spec.get("select", {}))
    by_series = ds[["observed_statistic", "simulated_statistic"]]
    by_series = by_series.expand_dims([dim for dim in ("series", "statistic") if dim not in by_series.dims])
    by_parameter = ds[[name for name in _OF_A_PARAMETER if name in ds]]
    by_parameter = by_parameter if "parameter" in ds.dims else by_parameter.expand_dims("parameter")
    parameters, statistics, note = _panels(by_parameter.assign_coords(statistic=by_series["statistic"].values), spec)
    series_note = f"first {_MAX_SERIES} series shown" if by_series.sizes["series"] > _MAX_SERIES else ""
    by_series = by_series.isel(series=slice(_MAX_SERIES))

    longest = max(len(parameters), len(statistics))
    columns = math.ceil(longest / math.ceil(longest / _MAX_COLUMNS))
    first_statistic = columns * math.ceil(len(parameters) / columns)
    axes = canvas(math.ceil((first_statistic + len(statistics)) / columns), columns)
    panels = dict(enumerate(parameters)) | dict(enumerate(statistics, first_statistic))
    legend: dict[str, Artist] = {}
    for number, ax in enumerate(axes.flat):
        if number not in panels:
            ax.set_visible(False)
            continue
        if number < first_statistic:
            _draw_parameter(ax, by_parameter.sel(parameter=panels[number]))
        else:
            _draw_statistic(ax, by_series.sel(statistic=panels[number]))
        ax.set_xlabel(escape_mathtext(panels[number]))
        handles, labels = ax.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    figure = axes[0, 0].figure
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 2 * columns))
    title = escape_mathtext(spec.get("title", ds.attrs.get("description", "")))
    set_title(axes, title, fixed_values_note(fixed), note, series_note)
    return figure
