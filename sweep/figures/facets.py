"""A sweep's figure: a grid of panels with their scales, labels and one legend."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from . import maps, marks
from .events import with_risks
from .panels import Arrangement, arrange
from .style import Canvas, Legend, describe, literal, named, scaled_once, set_title, show, tick_decades, tick_whole

_WRAP = 5  # panels a row, when there is one for each sampled parameter


def _places(view: Arrangement) -> list[list[dict[str, Any]]]:
    rows = view.positions("row")
    cols = view.positions("col")
    if view.kind == "points" and view.roles["x"] == "sample":
        sampled = [name for name, coord in view.ds.coords.items() if coord.dims == ("sample",) and name != "sample"]
        most = _WRAP**2 if len(rows) * len(cols) == 1 else _WRAP + 1
        if len(sampled) > most:
            view.notes.append(f"first {most} of {len(sampled)} sampled parameters shown")
        rows = [{**row, **col} for row in rows for col in cols]
        cols = [{"against": name} for name in sampled[:most]] or [{}]
        if len(rows) == 1:
            return [cols[i : i + _WRAP] for i in range(0, len(cols), _WRAP)]
    return [[{**row, **col} for col in cols] for row in rows]


def _scale(view: Arrangement, dim: str | None, spec: dict[str, Any]) -> str:
    if dim is None or view.ds[dim].attrs.get("spacing") != "log":
        return "linear"
    return "log" if all(value > 0 or value == spec.get("baseline") for value in view.ds[dim].values) else "linear"


def _dress(ax: Any, view: Arrangement, place: dict[str, Any], spec: dict[str, Any]) -> None:
    x = place.get("against", view.roles.get("x"))
    y = view.roles.get("y")
    ax.set(xscale=spec.get("xscale", _scale(view, x, spec)), yscale=spec.get("yscale", _scale(view, y, spec)))
    names = [named(view.ds[dim])[i] for dim, i in place.items() if dim not in ("variable", "against")]
    for dim, axis in ((x, ax.xaxis), (y, ax.yaxis)):
        if dim:
            tick_whole(axis, view.ds[dim].values)
    if view.kind == "heatmap" and len(view.variables) > 1:
        names.append(describe(view.array(place)))
    ax.set_title(", ".join(names))
    if x:
        ax.set_xlabel(describe(view.ds[x], with_name=True) if "against" not in place else literal(x))
        shared = view.roles.get("hue") == "variable"
        value = literal(view.array(place).attrs.get("units", "")) if shared else describe(view.array(place))
        ax.set_ylabel(describe(view.ds[y], with_name=True) if y else literal(spec.get("label", "")) or value)


def _annotate(ax: Any, spec: dict[str, Any]) -> None:
    if spec.get("diagonal"):
        ax.axline((0, 0), slope=1, color="grey", lw=0.8, ls=":")
    if "mark" in spec:
        x, y = (np.array(spec["mark"][axis], float) for axis in "xy")
        ax.errorbar(x[1], y[1], np.diff(y)[:, None], np.diff(x)[:, None], "o", color="black", capsize=2, ms=4)


def draw(ds: xr.Dataset, spec: dict[str, Any], canvas: Canvas) -> Any:
    ds, spec = with_risks(ds, spec)
    view = arrange(ds, spec)
    places = _places(view)
    axes = canvas(len(places), len(places[0]))
    panels = []
    for row, own in zip(axes, places, strict=True):
        panels += list(zip(row, own, strict=False))
        for spare in row[len(own) :]:
            spare.set_visible(False)
    for ax, place in panels:
        _dress(ax, view, place, spec)
    legend: Legend = {}
    by_variable = sorted(panels, key=lambda panel: panel[1].get("variable", 0))
    for _, members in itertools.groupby(by_variable, lambda panel: panel[1].get("variable", 0)):
        group = dict(members)
        first, *others = group
        for ax in others if view.kind != "heatmap" else ():
            ax.sharey(first)
        if view.kind == "heatmap":
            legend |= maps.heatmaps(list(group), view, list(group.values()), spec)
        else:
            for ax, place in group.items():
                with scaled_once(ax):
                    legend |= getattr(marks, view.kind)(ax, view, place, spec)
    for ax, _ in panels:
        _annotate(ax, spec)
        tick_decades(ax.xaxis)
        tick_decades(ax.yaxis)
    # Labels that a neighbour repeats are shown once.
    for above, below in zip(axes[:-1].flat, axes[1:].flat, strict=True):
        above.set_xlabel("" if above.get_xlabel() == below.get_xlabel() else above.get_xlabel())
    for row in axes:
        for ax in row[1:]:
            ax.set_ylabel("" if ax.get_ylabel() == row[0].get_ylabel() else ax.get_ylabel())
    figure = axes[0, 0].figure
    legend.pop("", None)
    if legend and figure.get_constrained_layout():
        figure.legend(legend.values(), legend, loc="outside right center")
    elif legend:
        axes[0, -1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.02, 1))
    held = ", ".join(f"{dim} = {show(value)}" for dim, value in view.held.items())
    limits = [(ax.get_xscale(), ax.dataLim.x0) for ax, _ in panels] + [
        (ax.get_yscale(), ax.dataLim.y0) for ax, _ in panels
    ]
    hides = any(scale == "log" and least <= 0 for scale, least in limits)
    set_title(
        axes,
        literal(spec.get("title", "")),
        held and f"at {held}",
        *view.notes,
        "the log scale hides values of 0 or less" * hides,
    )
    return figure
