"""Drawing a sweep as a grid of panels, with their scales, labels and one legend."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from sweep.analysis.selecting import match_mask
from sweep.kernels.errors import unknown
from sweep.request.options.figures import ROLES
from sweep.store.variables import stored_request

from . import bars, maps, optima, plots
from .branches import draw_branches
from .events import add_risk_variables
from .options import DrawnFigure, FigureSpec, UnusedOptions, inapplicable_options
from .panels import POOLED_ATTR, Arrangement, Indexer, arrange, with_results_as_axes
from .scatter import draw_scatter
from .style import (
    AxesFactory,
    Legend,
    axis_label,
    deferred_autoscale,
    draw_diagonal,
    escape_mathtext,
    fixed_values_note,
    is_ecosweep_figure,
    named_value_labels,
    set_decade_ticks,
    set_integer_ticks,
    set_title,
    shared_axis_label,
)

_PANEL_DRAWERS = plots.KINDS | bars.KINDS | {"branches": draw_branches, "scatter": draw_scatter}
_PANELS_PER_ROW = 5  # when each sampled parameter has a panel


def _panel_indexers(view: Arrangement) -> list[list[Indexer]]:
    """The indexer of the data that each panel shows, as a list of rows.

    If some sampled parameters get no panel, a note that says so is appended to `view.notes`.
    """
    rows = view.indexers("row")
    cols = view.indexers("col")
    if view.kind == "points" and view.roles["x"] == "sample":  # a column for each sampled parameter
        sampled = [name for name, coord in view.ds.coords.items() if coord.dims == ("sample",) and name != "sample"]
        rows = [row | col for row in rows for col in cols]
        max_panels = _PANELS_PER_ROW**2 if len(rows) == 1 else _PANELS_PER_ROW + 1
        if len(sampled) > max_panels:
            view.notes.append(f"first {max_panels} of {len(sampled)} sampled parameters shown")
        cols = [{"against": name} for name in sampled[:max_panels]] or [{}]
        if len(rows) == 1:
            return [cols[i : i + _PANELS_PER_ROW] for i in range(0, len(cols), _PANELS_PER_ROW)]
    return [[row | col for col in cols] for row in rows]


def _default_scale(view: Arrangement, dim: str | None, spec: FigureSpec) -> str:
    """The scale of the axis along `dim`: "log" if its values are log-spaced and can all be shown, or else "linear"."""
    if dim is None or view.ds[dim].attrs.get("spacing") != "log":
        return "linear"
    can_be_shown = all(value > 0 or value == spec.get("baseline") for value in view.ds[dim].values)
    return "log" if can_be_shown else "linear"


def _y_label(view: Arrangement, indexer: Indexer, spec: FigureSpec) -> str:
    """A panel's y label: that of the dimension along y, or else the option `label`, or else the variable's own."""
    if y := view.roles.get("y"):
        return axis_label(view.ds[y], with_name=True)
    if spec.get("label"):
        return escape_mathtext(spec["label"])
    if view.roles.get("hue") == "variable":  # the legend names each variable
        return shared_axis_label([view.variable(position) for position in view.indexers("hue")])
    return axis_label(view.array(indexer))


def _set_up_axes(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> None:
    """Set a panel's scales, ticks, title and axis labels."""
    x = None if view.x_variable else indexer.get("against", view.roles.get("x"))
    y = view.roles.get("y")
    ax.set_xscale(spec.get("xscale", _default_scale(view, x, spec)))
    ax.set_yscale(spec.get("yscale", _default_scale(view, y, spec)))
    for dim, axis in ((x, ax.xaxis), (y, ax.yaxis)):
        if dim and view.kind not in bars.KINDS:
            set_integer_ticks(axis, view.ds[dim].values)

    titles = [named_value_labels(view.ds[dim])[i] for dim, i in indexer.items() if dim not in ("variable", "against")]
    if view.kind == "heatmap" and len(view.variables) > 1:
        titles.append(axis_label(view.array(indexer)))
    ax.set_title(", ".join(titles))
    if x:
        ax.set_xlabel(escape_mathtext(x) if "against" in indexer else axis_label(view.ds[x], with_name=True))
        ax.set_ylabel(_y_label(view, indexer, spec))
    elif view.x_variable:
        ax.set_xlabel(axis_label(view.variable({"variable": len(view.variables)})))
        ax.set_ylabel(_y_label(view, indexer, spec))


def _draw_variable(panels: dict[Any, Indexer], view: Arrangement, spec: FigureSpec) -> Legend:
    """Draw the panels of one variable, which share a scale. `panels` maps each one's axes to its indexer."""
    if view.kind == "heatmap":
        return maps.draw_heatmaps(list(panels), view, list(panels.values()), spec)
    first, *others = panels
    for ax in others:
        ax.sharey(first)
        if view.kind == "scatter":
            ax.sharex(first)
        if view.kind == "bars":
            ax.sharex(first)
            ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())
    legend: Legend = {}
    for ax, indexer in panels.items():
        # A scatter plot needs its limits at once, to place its labels.
        with contextlib.nullcontext() if view.kind == "scatter" else deferred_autoscale(ax):
            legend |= _PANEL_DRAWERS[view.kind](ax, view, indexer, spec)
    return legend


def _annotate(ax: Axes, spec: FigureSpec) -> None:
    """Add to a panel the point and the diagonal that the options `mark` and `diagonal` ask for."""
    if "mark" in spec:  # its x and y are each [low, value, high]
        x = np.array(spec["mark"]["x"], float)
        y = np.array(spec["mark"]["y"], float)
        ax.errorbar(x[1], y[1], np.diff(y)[:, None], np.diff(x)[:, None], "o", color="black", capsize=2, ms=4)
    if spec.get("diagonal"):
        draw_diagonal(ax, color="grey", lw=0.8, ls=":")


def _drop_repeated_labels(axes: np.ndarray) -> None:
    """Remove each x label that the panel below repeats, and each y label that the row's first panel has."""
    for above, below in zip(axes[:-1].flat, axes[1:].flat, strict=True):
        if above.get_xlabel() == below.get_xlabel():
            above.set_xlabel("")
    for leftmost, *others in axes:
        for ax in others:
            if ax.get_ylabel() == leftmost.get_ylabel():
                ax.set_ylabel("")


def _add_legend(axes: np.ndarray, legend: Legend) -> None:
    """Put the legend to the right of the panels, after removing from `legend` any entry with an empty label."""
    figure = axes[0, 0].figure
    legend.pop("", None)
    if not legend:
        return
    if is_ecosweep_figure(figure):  # a user's figure may have other panels, each with its own legend
        figure.legend(legend.values(), legend, loc="outside right center")
    else:
        axes[0, -1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.02, 1))


def _log_scale_hides_values(ax: Axes) -> bool:
    """Whether a panel has values of 0 or less on a logarithmic axis."""
    return (ax.get_xscale() == "log" and ax.dataLim.x0 <= 0) or (ax.get_yscale() == "log" and ax.dataLim.y0 <= 0)


def _unused_options(view: Arrangement, ds: xr.Dataset, spec: FigureSpec) -> tuple[UnusedOptions, UnusedOptions]:
    """The options that have no effect, as a pair: those that do not apply, and those that the result lacks data for."""
    kind = "images" if view.is_square else view.kind
    unused = inapplicable_options(kind, spec)
    lacking_data: UnusedOptions = {}
    kind_was_replaced = spec.get("kind", kind) != kind
    shows_one_cell = kind == "histogram" and "kind" not in spec
    if kind_was_replaced or shows_one_cell:  # the options may have suited a larger grid
        lacking_data, unused = unused, {}
    if kind_was_replaced:
        lacking_data["kind"] = f"too few dimensions have several values, so the figure is of kind {kind}"

    known = (*ds.dims, *stored_request(ds).get("params", ()), "variable", "time", "replicate")
    for role in ROLES:
        dim = spec.get(role)
        if dim is None or view.has_role(role, dim) or (role, dim) == ("x", view.x_variable):
            continue
        if dim not in known:
            unused[role] = f"there is no dimension {dim!r}"
        elif view.ds.sizes.get(dim, 1) == 1 and dim not in view.held:
            unused.pop(role, None)
            lacking_data[role] = f"what is drawn has only one value of {dim}"
        elif role not in unused:
            lacking_data[role] = f"this figure selects one value of {dim}, or draws all of them together"
    for dim in spec.get("over", ()):
        if dim not in known:
            raise unknown("dimension in over:", dim, ds.dims)
        if dim not in (*ds.dims, "replicate") or dim in view.held:
            lacking_data["over"] = f"what is drawn has only one value of {dim}"
    are_pooled_risks = all(view.variable({"variable": i}).attrs.get(POOLED_ATTR) for i in range(len(view.variables)))
    if are_pooled_risks and spec.get("band", "none") != "none":
        unused.setdefault("band", "a pooled risk has its own interval, which is that of sweep.risk")
    if "baseline" in spec and "baseline" not in unused | lacking_data:
        x = view.roles["x"]
        if not match_mask("baseline", view.ds[x].values, spec["baseline"]).any():
            lacking_data["baseline"] = f"{x} has no such value"
    return unused, lacking_data


def draw_facets(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> DrawnFigure:
    """Draw a sweep's figure: choose its arrangement, draw each panel, and add the legend and the title."""
    ds, spec, notes = optima.split_by_parameter(ds, spec)
    ds, spec = add_risk_variables(ds, with_results_as_axes(ds, spec))
    view = arrange(ds, spec)
    view.notes.extend(notes + optima.flag_notes(view.ds))
    unused, lacking_data = _unused_options(view, ds, spec)
    if optima.is_one_optimum(view):
        return DrawnFigure(optima.draw_one_optimum(view, spec, canvas), unused, lacking_data)
    spec = {option: value for option, value in spec.items() if option not in unused | lacking_data}
    indexers = _panel_indexers(view)
    axes = canvas(len(indexers), len(indexers[0]))
    panels: dict[Axes, Indexer] = {}
    for row_axes, row_indexers in zip(axes, indexers, strict=True):
        panels.update(zip(row_axes, row_indexers, strict=False))
        for spare in row_axes[len(row_indexers) :]:
            spare.set_visible(False)
    for ax, indexer in panels.items():
        _set_up_axes(ax, view, indexer, spec)

    legend: Legend = {}
    for variable in sorted({indexer.get("variable", 0) for indexer in panels.values()}):
        its_panels = {ax: indexer for ax, indexer in panels.items() if indexer.get("variable", 0) == variable}
        legend |= _draw_variable(its_panels, view, spec)
    for ax in panels:
        _annotate(ax, spec)
        set_decade_ticks(ax.xaxis)
        set_decade_ticks(ax.yaxis)
    _drop_repeated_labels(axes)
    _add_legend(axes, legend)

    notes = [fixed_values_note(view.held), *view.notes]
    if any(map(_log_scale_hides_values, panels)):
        notes.append("the log scale hides values of 0 or less")
    set_title(axes, escape_mathtext(spec.get("title", "")), *notes)
    return DrawnFigure(axes[0, 0].figure, unused, lacking_data)
