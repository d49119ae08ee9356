"""Figures of what is worked out from a sweep or from data: sensitivity, principal components and fits."""

from typing import Any

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.analysis.selecting import select
from sweep.kernels.elements import tidy

from .style import COLOURS, Canvas, describe, literal, named, set_title, show, tick_times

_MOST_SETS = 20_000
_INDICES = {"S1": "first order", "ST": "total", "prcc": "partial rank correlation"}


def _finish(axes: np.ndarray, spec: dict[str, Any], *notes: str) -> Any:
    figure = axes[0, 0].figure
    if axes[0, 0].get_legend_handles_labels()[0]:
        axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), loc="upper left", bbox_to_anchor=(1.02, 1))
    set_title(axes, literal(spec.get("title", "")), *notes)
    return figure


def _first(shown: int, total: int, what: str) -> str:
    return f"first {shown:,} of {total:,} {what} shown" if 0 < shown < total else ""


def _at(fixed: dict[str, Any]) -> str:
    if not fixed:
        return ""
    return "at " + ", ".join(f"{dim} = {show(value)}" for dim, value in fixed.items())


def sensitivity(ds: xr.Dataset, spec: dict[str, Any], canvas: Canvas) -> Any:
    ds, fixed = select(ds, spec)
    if "parameter" not in ds.dims:
        from sweep.analysis.sensitivity import sensitivity as analyse

        ds = analyse(ds, read.sequence("variable", spec.get("variable"))[0])
    names = [name for name in _INDICES if name in ds]
    others = [dim for dim in ds[names[0]].dims if dim != "parameter"]
    places = [dict(zip(others, at, strict=True)) for at in np.ndindex(*(ds.sizes[dim] for dim in others))]
    notes = (_at(fixed), _first(4, len(places), "panels"))
    places = places[:4]
    axes = canvas(1, len(places))
    rows = np.arange(ds.sizes["parameter"])
    for ax, place in zip(axes.flat, places, strict=True):
        own = ds.isel(place)
        for i, name in enumerate(names):
            at = rows + 0.3 * (i - (len(names) - 1) / 2)
            ax.hlines(at, own[f"{name}_low"], own[f"{name}_high"], color=COLOURS[i], lw=1)
            ax.plot(own[name], at, "o", ms=3.5, color=COLOURS[i], label=_INDICES[name])
        ax.axvline(0, color="grey", lw=0.6)
        ax.set_yticks(rows, [literal(name) for name in ds["parameter"].values], fontsize=min(9, 170 / len(rows)))
        ax.set(
            xlabel="correlation (95% interval)" if "prcc" in ds else "Sobol index (95% interval)",
            ylim=(len(rows) - 0.5, -0.5),
        )
        lost = f"{int(own['failed']):,} failed runs" if own["failed"] else ""
        ax.set_title(
            ", ".join(
                filter(None, [literal(ds.attrs["result"]), *(named(ds[dim])[i] for dim, i in place.items()), lost])
            )
        )
    return _finish(axes, spec, *notes)


def components(ds: xr.Dataset, spec: dict[str, Any], canvas: Canvas) -> Any:
    ds, fixed = select(ds, spec)
    if "scores" not in ds:
        from sweep.analysis.matching import match

        ds = match(ds)
    upright = range(1, min(3, ds.sizes["component"]))
    axes = canvas(1, len(upright))
    for ax, i in zip(axes.flat, upright, strict=True):
        ax.scatter(
            *ds["scores"].values[:_MOST_SETS, [0, i]].T,
            s=6,
            lw=0,
            color=COLOURS[0],
            label="parameter sets",
            rasterized=True,
        )
        if "observed_scores" in ds:
            ax.scatter(*ds["observed_scores"].values[:, [0, i]].T, marker="*", s=70, color=COLOURS[1], label="observed")
        ax.set_xlabel(f"PC1 ({ds['explained'].values[0]:.0%} of the variance)")
        ax.set_ylabel(f"PC{i + 1} ({ds['explained'].values[i]:.0%})")
    return _finish(axes, spec, _at(fixed), _first(_MOST_SETS, ds.sizes["sample"], "sets"))


def fit(ds: xr.Dataset, spec: dict[str, Any], canvas: Canvas) -> Any:
    """Series against time, a panel each for the first three. Rows of a curve, or many short series, share one."""
    ds, fixed = select(ds, spec)
    ds = ds.expand_dims(list(fixed))
    shown = min(ds.sizes["series"], 3) if ds.sizes["time"] > 5 else 0
    axes = canvas(ds.sizes["variable"], max(shown, 1))
    inputs = [coord for name, coord in ds.coords.items() if coord.dims == ("series",) and name != "series"]
    for row, variable in zip(axes, ds["variable"].values, strict=True):
        for i, ax in enumerate(row):
            own = ds.sel(variable=variable)
            if shown:
                own = own.isel(series=i)
                x = ds["date" if "date" in ds.coords else "time"]
                ax.plot(x, own["observed"], "o", ms=2.5, color="black", label="data")
                ax.plot(x, own["fitted"], ".-", ms=2, lw=1, color=COLOURS[1], label="fitted")
                if "state" in ds:
                    hidden = own.isel(output=list(ds["output"].values).index(tidy(str(variable))))
                    band = f"hidden state, {ds.attrs['level']:.0%}"
                    ax.fill_between(
                        x, hidden["state_lower"], hidden["state_upper"], alpha=0.25, lw=0, color=COLOURS[1], label=band
                    )
                ax.set(
                    xlabel=describe(x),
                    title=f"series {show(own['series'])}" if ds.sizes["series"] > 1 or "series" in fixed else "",
                )
                tick_times(ax.xaxis, x.values)
            elif inputs and ds.sizes["time"] == 1:
                ax.plot(inputs[0], own["observed"].values.ravel(), "o", ms=2.5, color="black", alpha=0.5, label="data")
                ax.plot(inputs[0], own["fitted"].values.ravel(), "_", ms=9, mew=1.5, color=COLOURS[1], label="fitted")
                ax.set_xlabel(describe(inputs[0], with_name=True))
            else:
                ax.plot(
                    own["fitted"].values.ravel(), own["observed"].values.ravel(), "o", ms=2.5, color="black", alpha=0.5
                )
                ax.axline((0, 0), slope=1, color=COLOURS[1], lw=1)
                ax.set_xlabel(f"fitted {literal(variable)}")
        row[0].set_ylabel(literal(variable))
    return _finish(
        axes, {"title": ds.attrs.get("description", ""), **spec}, _first(shown, ds.sizes["series"], "series")
    )
