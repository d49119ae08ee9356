"""Figures of sensitivity indices, principal components and fits."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep import values as read
from sweep.analysis.selecting import select
from sweep.kernels.elements import normalise_key
from sweep.store.variables import stored_request

from .options import FigureSpec, UnusedOptions, inapplicable_options
from .posterior import draw_posterior
from .style import (
    COLOURS,
    AxesFactory,
    axis_label,
    draw_diagonal,
    escape_mathtext,
    fixed_values_note,
    format_value,
    named_value_labels,
    set_time_ticks,
    set_title,
)

_MAX_PARAMETER_SETS = 20_000  # parameter sets in a figure of principal components
_MAX_PANELS = 4  # in a figure of sensitivity indices
_MAX_SERIES = 4  # in a figure of a fit
_DATA_STYLE: dict[str, Any] = {"ms": 2.5, "color": "black"}
_FITTED_COLOUR = COLOURS[1]
_INDEX_LABELS = {"S1": "first order", "ST": "total", "prcc": "partial rank correlation"}


def _add_legend_and_title(axes: np.ndarray, spec: FigureSpec, *notes: str) -> Figure:
    """Add the legend, and the title with any `notes`, to a grid of panels, and return their figure."""
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if handles:
        axes[0, -1].legend(handles, labels, loc="upper left", bbox_to_anchor=(1.02, 1))
    set_title(axes, escape_mathtext(spec.get("title", "")), *notes)
    return axes[0, 0].figure


def _truncation_note(shown: int, total: int, noun: str) -> str:
    """A note for the title, such as "first 4 of 9 series shown", or "" unless only some are shown."""
    return f"first {shown:,} of {total:,} {noun} shown" if 0 < shown < total else ""


def _draw_indices(ax: Axes, ds: xr.Dataset, names: list[str]) -> None:
    """Draw a row for each parameter, with a dot and an interval for each of the sensitivity indices in `names`."""
    rows = np.arange(ds.sizes["parameter"])
    for i, name in enumerate(names):
        heights = rows + 0.3 * (i - (len(names) - 1) / 2)
        ax.hlines(heights, ds[f"{name}_low"], ds[f"{name}_high"], color=COLOURS[i], lw=1)
        ax.plot(ds[name], heights, "o", ms=3.5, color=COLOURS[i], label=_INDEX_LABELS[name])
    ax.axvline(0, color="grey", lw=0.6)
    ax.set_yticks(rows, [escape_mathtext(name) for name in ds["parameter"].values], fontsize=min(9, 170 / len(rows)))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel("correlation (95% interval)" if "prcc" in ds else "Sobol index (95% interval)")


def draw_sensitivity(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw sensitivity indices, from the result of `sweep.sensitivity` or computed from the sweep itself."""
    ds, fixed = select(ds, spec.get("select", {}))
    if "parameter" not in ds.dims:
        from sweep.analysis.sensitivity import sensitivity as analyse

        ds = analyse(ds, read.sequence("variable", spec.get("variable"))[0])
    names = [name for name in _INDEX_LABELS if name in ds]
    other_dims = [dim for dim in ds[names[0]].dims if dim != "parameter"]
    indexers = [
        dict(zip(other_dims, index, strict=True)) for index in np.ndindex(*(ds.sizes[dim] for dim in other_dims))
    ]
    shown = indexers[:_MAX_PANELS]

    axes = canvas(1, len(shown))
    for ax, indexer in zip(axes.flat, shown, strict=True):
        panel = ds.isel(indexer)
        _draw_indices(ax, panel, names)
        titles = [escape_mathtext(ds.attrs["result"]), *(named_value_labels(ds[dim])[i] for dim, i in indexer.items())]
        if panel["failed"]:
            titles.append(f"{int(panel['failed']):,} failed runs")
        ax.set_title(", ".join(filter(None, titles)))
    return _add_legend_and_title(
        axes, spec, fixed_values_note(fixed), _truncation_note(_MAX_PANELS, len(indexers), "panels")
    )


def draw_components(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw the second and third principal components of the probes against the first, from a match or a sweep."""
    ds, fixed = select(ds, spec.get("select", {}))
    if "scores" not in ds:
        from sweep.analysis.matching import match

        ds = match(ds)
    later_components = range(1, min(3, ds.sizes["component"]))
    scores = ds["scores"].values[:_MAX_PARAMETER_SETS]
    explained = ds["explained"].values

    axes = canvas(1, len(later_components))
    for ax, i in zip(axes.flat, later_components, strict=True):
        ax.scatter(scores[:, 0], scores[:, i], s=6, lw=0, color=COLOURS[0], label="parameter sets", rasterized=True)
        if "observed_scores" in ds:
            observed = ds["observed_scores"].values
            ax.scatter(observed[:, 0], observed[:, i], marker="*", s=70, color=COLOURS[1], label="observed")
        ax.set_xlabel(f"PC1 ({explained[0]:.0%} of the variance)")
        ax.set_ylabel(f"PC{i + 1} ({explained[i]:.0%})")
    return _add_legend_and_title(
        axes, spec, fixed_values_note(fixed), _truncation_note(_MAX_PARAMETER_SETS, ds.sizes["sample"], "sets")
    )


def _draw_fitted_series(ax: Axes, ds: xr.Dataset) -> None:
    """Draw one variable of one series against time: the data, the fitted values, and any hidden state's interval."""
    time = ds["date" if "date" in ds.coords else "time"]
    ax.plot(time, ds["observed"], "o", label="data", **_DATA_STYLE)
    ax.plot(time, ds["fitted"], ".-", ms=2, lw=1, color=_FITTED_COLOUR, label="fitted")
    if "fitted_lower" in ds:
        label = f"simulated, {100 * ds.attrs['level']:g}%"
        ax.fill_between(
            time, ds["fitted_lower"], ds["fitted_upper"], alpha=0.25, lw=0, color=_FITTED_COLOUR, label=label
        )
    if "state" in ds:
        output = list(ds["output"].values).index(normalise_key(str(ds["variable"].item())))
        hidden = ds.isel(output=output)
        label = f"hidden state, {100 * ds.attrs['level']:g}%"
        ax.fill_between(
            time, hidden["state_lower"], hidden["state_upper"], alpha=0.25, lw=0, color=_FITTED_COLOUR, label=label
        )
    ax.set_xlabel(axis_label(time))
    set_time_ticks(ax.xaxis, time.values)


def _draw_pooled_series(ax: Axes, ds: xr.Dataset) -> None:
    """Draw one variable's data from all series together: against a curve's input, or else against the fitted values."""
    observed = ds["observed"].values.ravel()
    fitted = ds["fitted"].values.ravel()
    inputs = [coord for name, coord in ds.coords.items() if coord.dims == ("series",) and name != "series"]
    if inputs and ds.sizes["time"] == 1:
        ax.plot(inputs[0], observed, "o", alpha=0.5, label="data", **_DATA_STYLE)
        ax.plot(inputs[0], fitted, "_", ms=9, mew=1.5, color=_FITTED_COLOUR, label="fitted")
        ax.set_xlabel(axis_label(inputs[0], with_name=True))
    else:
        ax.plot(fitted, observed, "o", alpha=0.5, **_DATA_STYLE)
        draw_diagonal(ax, color=_FITTED_COLOUR, lw=1)
        ax.set_xlabel(f"fitted {escape_mathtext(ds['variable'].item())}")


def _predictions(ds: xr.Dataset) -> xr.DataArray:
    """The fitted values, with NaN where they are not predictions.

    A one-step fit predicts nothing until it has had a count to start from, or after its series has ended.
    """
    keys = stored_request(ds).get("fit", {})
    is_one_step = ds.attrs.get("method") != "trajectory" and keys.get("prediction", "one_step") == "one_step"
    if "time" not in keys or "statistics" in keys or not is_one_step:
        return ds["fitted"]
    is_observed = ds["observed"].notnull()
    counts_so_far = is_observed.cumsum("time").assign_coords(is_observed.coords)
    has_count_now_or_later = is_observed | (counts_so_far < is_observed.sum("time"))
    has_earlier_count = counts_so_far > is_observed
    return ds["fitted"].where(has_earlier_count & has_count_now_or_later)


def draw_fit(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw a fit with its data: a row of panels for each variable, and a column for each of the first four series.

    Series of five times or fewer, such as the single observations of a curve, share one panel.
    """
    ds = ds.assign(fitted=_predictions(ds))
    ds, fixed = select(ds, spec.get("select", {}))
    ds = ds.expand_dims(list(fixed))
    if "variable" in spec:
        ds, _ = select(ds, {"variable": read.sequence("variable", spec["variable"])})
    has_long_series = ds.sizes["time"] > 5
    shown = min(ds.sizes["series"], _MAX_SERIES) if has_long_series else 0
    has_titles = ds.sizes["series"] > 1 or "series" in fixed

    axes = canvas(ds.sizes["variable"], max(shown, 1))
    for row, variable in zip(axes, ds["variable"].values, strict=True):
        of_variable = ds.sel(variable=variable)
        row[0].set_ylabel(escape_mathtext(spec.get("label", variable)))
        for ax in row:
            ax.set_yscale(spec.get("yscale", "linear"))
        if not has_long_series:
            _draw_pooled_series(row[0], of_variable)
            continue
        for i, ax in enumerate(row):
            _draw_fitted_series(ax, of_variable.isel(series=i))
            ax.set_title(f"series {format_value(ds['series'][i])}" if has_titles else "")
    spec = {"title": ds.attrs.get("description", ""), **spec}
    return _add_legend_and_title(axes, spec, _truncation_note(shown, ds.sizes["series"], "series"))


def unused_options(ds: xr.Dataset, kind: str, spec: FigureSpec) -> UnusedOptions:
    """The options in `spec` that have no effect on a figure of one of this module's `KINDS`, each with the reason."""
    unused = inapplicable_options(kind, spec)
    if spec.get("kind", kind) != kind:
        unused["kind"] = f"this result has one kind of figure, {kind}. For others, give one of its variables"
    if kind == "sensitivity" and "variable" in spec:
        if "parameter" in ds.dims:
            unused["variable"] = "the indices have been worked out already"
        elif len(read.sequence("variable", spec["variable"])) > 1:
            unused["variable"] = "after the first, as a figure shows the sensitivity of one"
    return unused


KINDS = {"sensitivity": draw_sensitivity, "components": draw_components, "fit": draw_fit, "posterior": draw_posterior}
