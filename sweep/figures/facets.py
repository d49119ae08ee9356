"""A sweep's figure: a grid of panels with their scales, labels and one legend."""

from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.selecting import matches
from sweep.request.options.figures import ROLES
from sweep.store.variables import stored_request

from . import bars, maps, plots
from .branches import branches
from .events import with_risks
from .options import Drawn, Unused, foreign_to
from .panels import Arrangement, Place, arrange
from .style import (
    Canvas,
    Legend,
    describe,
    describe_together,
    draw_diagonal,
    held_at,
    is_ours,
    literal,
    named,
    scaled_once,
    set_title,
    tick_decades,
    tick_whole,
)

_KINDS = plots.KINDS | bars.KINDS | {"branches": branches}
_WRAP = 5  # panels a row, when there is one for each sampled parameter


def _places(view: Arrangement) -> list[list[Place]]:
    """What each panel shows, row by row."""
    rows = view.positions("row")
    cols = view.positions("col")
    if view.kind == "points" and view.roles["x"] == "sample":  # a column for each sampled parameter
        sampled = [name for name, coord in view.ds.coords.items() if coord.dims == ("sample",) and name != "sample"]
        rows = [row | col for row in rows for col in cols]
        most = _WRAP**2 if len(rows) == 1 else _WRAP + 1
        if len(sampled) > most:
            view.notes.append(f"first {most} of {len(sampled)} sampled parameters shown")
        cols = [{"against": name} for name in sampled[:most]] or [{}]
        if len(rows) == 1:
            return [cols[i : i + _WRAP] for i in range(0, len(cols), _WRAP)]
    return [[row | col for col in cols] for row in rows]


def _default_scale(view: Arrangement, dim: str | None, spec: dict[str, Any]) -> str:
    if dim is None or view.ds[dim].attrs.get("spacing") != "log":
        return "linear"
    can_be_shown = all(value > 0 or value == spec.get("baseline") for value in view.ds[dim].values)
    return "log" if can_be_shown else "linear"


def _y_label(view: Arrangement, place: Place, spec: dict[str, Any]) -> str:
    if y := view.roles.get("y"):
        return describe(view.ds[y], with_name=True)
    if spec.get("label"):
        return literal(spec["label"])
    if view.roles.get("hue") == "variable":  # the legend names each
        return describe_together([view.variable(position) for position in view.positions("hue")])
    return describe(view.array(place))


def _set_up_axes(ax: Any, view: Arrangement, place: Place, spec: dict[str, Any]) -> None:
    """A panel's scales, title and labels."""
    x = place.get("against", view.roles.get("x"))
    y = view.roles.get("y")
    ax.set_xscale(spec.get("xscale", _default_scale(view, x, spec)))
    ax.set_yscale(spec.get("yscale", _default_scale(view, y, spec)))
    for dim, axis in ((x, ax.xaxis), (y, ax.yaxis)):
        if dim and view.kind not in bars.KINDS:
            tick_whole(axis, view.ds[dim].values)

    titles = [named(view.ds[dim])[i] for dim, i in place.items() if dim not in ("variable", "against")]
    if view.kind == "heatmap" and len(view.variables) > 1:
        titles.append(describe(view.array(place)))
    ax.set_title(", ".join(titles))
    if x:
        ax.set_xlabel(literal(x) if "against" in place else describe(view.ds[x], with_name=True))
        ax.set_ylabel(_y_label(view, place, spec))


def _draw_variable(panels: dict[Any, Place], view: Arrangement, spec: dict[str, Any]) -> Legend:
    """The panels of one variable, by their axes. They share a scale."""
    if view.kind == "heatmap":
        return maps.heatmaps(list(panels), view, list(panels.values()), spec)
    first, *others = panels
    for ax in others:
        ax.sharey(first)
        if view.kind == "bars":
            ax.sharex(first)
            ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())
    legend: Legend = {}
    for ax, place in panels.items():
        with scaled_once(ax):
            legend |= _KINDS[view.kind](ax, view, place, spec)
    return legend


def _annotate(ax: Any, spec: dict[str, Any]) -> None:
    if "mark" in spec:  # each is low, middle and high
        x = np.array(spec["mark"]["x"], float)
        y = np.array(spec["mark"]["y"], float)
        ax.errorbar(x[1], y[1], np.diff(y)[:, None], np.diff(x)[:, None], "o", color="black", capsize=2, ms=4)
    if spec.get("diagonal"):
        draw_diagonal(ax, color="grey", lw=0.8, ls=":")


def _drop_repeated_labels(axes: np.ndarray) -> None:
    for above, below in zip(axes[:-1].flat, axes[1:].flat, strict=True):
        if above.get_xlabel() == below.get_xlabel():
            above.set_xlabel("")
    for leftmost, *others in axes:
        for ax in others:
            if ax.get_ylabel() == leftmost.get_ylabel():
                ax.set_ylabel("")


def _add_legend(axes: np.ndarray, legend: Legend) -> None:
    figure = axes[0, 0].figure
    legend.pop("", None)
    if not legend:
        return
    if is_ours(figure):  # a user's figure may have other panels, each with its own legend
        figure.legend(legend.values(), legend, loc="outside right center")
    else:
        axes[0, -1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.02, 1))


def _hides_values(ax: Any) -> bool:
    return (ax.get_xscale() == "log" and ax.dataLim.x0 <= 0) or (ax.get_yscale() == "log" and ax.dataLim.y0 <= 0)


def _unused_options(view: Arrangement, ds: xr.Dataset, spec: dict[str, Any]) -> tuple[Unused, Unused]:
    """Those that do not go with the figure, and those for which the result lacks something."""
    kind = "images" if view.is_square else view.kind
    unused = foreign_to(kind, spec)
    lacking: Unused = {}
    is_of_another_kind = spec.get("kind", kind) != kind
    is_of_one_cell = kind == "histogram" and "kind" not in spec
    if is_of_another_kind or is_of_one_cell:  # the options may have suited a larger grid
        lacking, unused = unused, {}
    if is_of_another_kind:
        lacking["kind"] = f"too few dimensions have several values, so the figure is of kind {kind}"

    known = (*ds.dims, *stored_request(ds).get("params", ()), "variable", "time", "replicate")
    for role in ROLES:
        dim = spec.get(role)
        if dim is None or view.has_role(role, dim):
            continue
        if dim not in known:
            unused[role] = f"there is no dimension {dim!r}"
        elif view.ds.sizes.get(dim, 1) == 1 and dim not in view.held:
            unused.pop(role, None)
            lacking[role] = f"what is drawn has only one value of {dim}"
        elif role not in unused:
            lacking[role] = f"this figure selects one value of {dim}, or draws all of them together"
    if "baseline" in spec and "baseline" not in unused | lacking:
        x = view.roles["x"]
        if not matches("baseline", view.ds[x].values, spec["baseline"]).any():
            lacking["baseline"] = f"{x} has no such value"
    return unused, lacking


def draw(ds: xr.Dataset, spec: dict[str, Any], canvas: Canvas) -> Drawn:
    ds, spec = with_risks(ds, spec)
    view = arrange(ds, spec)
    unused, lacking = _unused_options(view, ds, spec)
    spec = {option: value for option, value in spec.items() if option not in unused | lacking}
    places = _places(view)
    axes = canvas(len(places), len(places[0]))
    panels: dict[Any, Place] = {}
    for row_axes, row_places in zip(axes, places, strict=True):
        panels.update(zip(row_axes, row_places, strict=False))
        for spare in row_axes[len(row_places) :]:
            spare.set_visible(False)
    for ax, place in panels.items():
        _set_up_axes(ax, view, place, spec)

    legend: Legend = {}
    for variable in sorted({place.get("variable", 0) for place in panels.values()}):
        own = {ax: place for ax, place in panels.items() if place.get("variable", 0) == variable}
        legend |= _draw_variable(own, view, spec)
    for ax in panels:
        _annotate(ax, spec)
        tick_decades(ax.xaxis)
        tick_decades(ax.yaxis)
    _drop_repeated_labels(axes)
    _add_legend(axes, legend)

    notes = [held_at(view.held), *view.notes]
    if any(map(_hides_values, panels)):
        notes.append("the log scale hides values of 0 or less")
    set_title(axes, literal(spec.get("title", "")), *notes)
    return Drawn(axes[0, 0].figure, unused, lacking)
