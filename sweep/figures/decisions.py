"""The figure of a decision: the alternatives' expected values or their trade-off, and the value of information."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep import values as read
from sweep.analysis.decisions import decide
from sweep.analysis.selecting import select
from sweep.kernels.errors import SweepError
from sweep.request.options.figures import read_dimensions

from .facets import draw_facets
from .options import DECISION_PANELS, FigureSpec
from .scatter import label_points
from .style import (
    COLOURS,
    AxesFactory,
    axis_label,
    escape_mathtext,
    fixed_values_note,
    is_numeric,
    named_value_labels,
    set_integer_ticks,
    set_title,
)

_MAX_ROWS = 4
_MAX_BARS = 15  # alternatives or parameters that are listed by name
_MAX_LABELS = 6  # on a Pareto front
_MAX_POINTS_WITH_BARS = 100
_BEST_STYLE: dict[str, Any] = {"ls": "", "marker": "*", "ms": 11, "color": COLOURS[1], "mec": "white", "mew": 0.5}


class _Decision:
    """One cell of a result of `sweep.decide`."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.among = [dim for dim in json.loads(ds.attrs["among"]) if dim in ds.dims]
        self.ds = ds.transpose(..., *self.among)
        self.descriptions = json.loads(ds.attrs["objectives"])
        self.objectives = np.atleast_1d(ds["objective"]).tolist() if "objective" in ds.coords else [*self.descriptions]

    def of(self, objective: str) -> xr.Dataset:
        """The results for one objective."""
        return self.ds.sel(objective=objective) if "objective" in self.ds.dims else self.ds

    def label(self, template: str, objective: str) -> str:
        """An axis label with the objective's name in `template`, and its units."""
        description = self.descriptions[objective]
        attrs = {"long_name": template.format(description["long_name"]), "units": description["units"]}
        return axis_label(xr.DataArray(0, attrs=attrs))

    def value_label(self, objective: str) -> str:
        """The label of an axis of expected values. A probability is one already."""
        is_probability = self.descriptions[objective]["long_name"].startswith("probability")
        return self.label("{}" if is_probability else "expected {}", objective)

    @property
    def numeric_axes(self) -> list[str]:
        """The dimensions of the alternatives, if there are one or two and they can be axes. Otherwise none."""
        can_be_axes = all(is_numeric(self.ds[dim]) and self.ds.sizes[dim] > 2 for dim in self.among)
        return self.among if can_be_axes and len(self.among) <= 2 else []

    def names(self) -> np.ndarray:
        """The name of each alternative, in row-major order."""
        labels = itertools.product(*(named_value_labels(self.ds[dim]) for dim in self.among))
        return np.array([", ".join(parts) for parts in labels])


def _draw_curve(ax: Axes, ds: xr.Dataset, dim: str) -> None:
    """Draw the expected value along one numeric axis of alternatives."""
    ds = ds.sortby(dim)
    x = ds[dim].values
    expected = ds["expected"].values
    error = ds["expected_sem"].values
    ax.plot(x, expected, "o-", ms=3 if len(x) <= 30 else 0, lw=1.2, color=COLOURS[0])
    ax.fill_between(x, expected - error, expected + error, color=COLOURS[0], alpha=0.25, lw=0)
    ax.plot(x[ds["best"].values], expected[ds["best"].values], label="best", **_BEST_STYLE)
    ax.set_xscale("log" if ds[dim].attrs.get("spacing") == "log" and x.min() > 0 else "linear")
    set_integer_ticks(ax.xaxis, x)
    ax.set_xlabel(axis_label(ds[dim], with_name=True))


def _draw_ranking(ax: Axes, decision: _Decision, objective: str) -> None:
    """List the best alternatives in order, each with its expected value and standard error."""
    expected, error, is_best = (
        decision.of(objective)[name].values.ravel() for name in ("expected", "expected_sem", "best")
    )
    order = np.argsort(-expected if decision.descriptions[objective]["goal"] == "maximise" else expected, stable=True)
    order = order[:_MAX_BARS]
    rows = np.arange(len(order))
    ax.errorbar(expected[order], rows, xerr=error[order], fmt="o", ms=4, lw=1, color=COLOURS[0])
    ax.plot(expected[order][is_best[order]], rows[is_best[order]], label="best", zorder=3, **_BEST_STYLE)
    for row in rows[np.isnan(expected[order])]:
        ax.text(0.02, row, "no result", va="center", size=7, color="grey", transform=ax.get_yaxis_transform())
    ax.set_yticks(rows, decision.names()[order], fontsize=8)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.margins(x=0.1)
    ax.set_xlabel(decision.value_label(objective))
    if len(expected) > len(order):
        ax.set_ylabel(f"the best {len(order)} of {len(expected):,}")


def _draw_expected(ax: Axes, decision: _Decision, objective: str) -> None:
    """Draw the alternatives' expected values: as a curve or a map over numeric axes, and otherwise in order."""
    ds = decision.of(objective)
    axes = decision.numeric_axes
    if not axes:
        _draw_ranking(ax, decision, objective)
    elif len(axes) == 1:
        _draw_curve(ax, ds, axes[0])
        ax.set_ylabel(decision.value_label(objective))
    else:
        spec = {"kind": "heatmap", "x": axes[0], "y": axes[1], "label": decision.value_label(objective)}
        draw_facets(ds[["expected"]], spec, lambda rows, cols: np.array([[ax]]))
        best = np.nonzero(ds["best"].values)
        ax.plot(ds[axes[0]].values[best[0]], ds[axes[1]].values[best[1]], label="best", **_BEST_STYLE)


def _draw_trade_off(ax: Axes, decision: _Decision) -> None:
    """Draw the alternatives by their first two objectives, and pick out those on the Pareto front."""
    first, second, *others = decision.objectives
    y, x = (decision.of(objective)["expected"].values.ravel() for objective in (first, second))
    y_error, x_error = (decision.of(objective)["expected_sem"].values.ravel() for objective in (first, second))
    is_on_front = decision.ds["pareto"].values.ravel()
    front = np.flatnonzero(is_on_front)[np.argsort(x[is_on_front], stable=True)]
    if len(x) <= _MAX_POINTS_WITH_BARS:
        ax.errorbar(x, y, y_error, x_error, fmt="none", ecolor="0.7", lw=0.7, zorder=1)
    if not is_on_front.all():
        ax.plot(x[~is_on_front], y[~is_on_front], "o", ms=3, color="0.55", label="dominated")
    # With more objectives the front is a surface, which a line would misrepresent.
    ax.plot(x[front], y[front], "o" if others else "o-", ms=4, lw=1, color=COLOURS[1], label="Pareto front")
    ax.margins(0.1)
    named = front[np.unique(np.linspace(0, len(front) - 1, min(len(front), _MAX_LABELS)).round().astype(int))]
    label_points(ax, x[named], y[named], decision.names()[named].tolist())
    ax.set_xlabel(decision.value_label(second))
    ax.set_ylabel(decision.value_label(first))


def _draw_information(ax: Axes, decision: _Decision, objective: str) -> None:
    """Draw the EVPI with its interval, and below it each parameter's EVPPI, from the largest."""
    ds = decision.of(objective)
    names = ["everything"]
    ax.barh(0, float(ds["evpi"]), 0.7, color="0.7")
    ends = [float(ds["evpi_low"]), float(ds["evpi_high"])]
    ax.plot(ends, [0, 0], "|-", color="black", lw=1, label="95% interval")
    if "evppi" in ds:
        evppi = np.atleast_1d(ds["evppi"].values)
        order = np.argsort(-evppi, stable=True)[:_MAX_BARS]
        bars = ax.barh(1 + np.arange(len(order)), np.nan_to_num(evppi[order]), 0.7, color=COLOURS[0])
        labels = ["no result" if np.isnan(value) else f"{float(f'{value:.2g}'):g}" for value in evppi[order]]
        ax.bar_label(bars, labels, padding=3, fontsize=7)
        names += map(escape_mathtext, np.atleast_1d(ds["parameter"].values)[order])
        if len(evppi) > len(order):
            ax.set_ylabel(f"the {len(order)} largest of {len(evppi):,}")
    ax.set_yticks(range(len(names)), names, fontsize=8)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.margins(x=0.15)
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(decision.label("value of information: {}", objective))


def _choose_panels(ds: xr.Dataset, spec: FigureSpec) -> list[tuple[str, str]]:
    """The result that each panel of a row shows, and its objective."""
    objectives = _Decision(ds).objectives
    default = ["pareto" if len(objectives) > 1 else "expected", *(["evppi"] if json.loads(ds.attrs["over"]) else [])]
    given = read.sequence("variable", spec.get("variable", default))
    names = [read.choice("variable", name, DECISION_PANELS) for name in given]
    if "pareto" in names and len(objectives) < 2:
        raise SweepError("A trade-off needs two objectives, such as one to maximise and one to minimise.")
    return [(name, objective) for name in names for objective in (objectives[:1] if name == "pareto" else objectives)]


def _notes(ds: xr.Dataset, panels: list[tuple[str, str]]) -> list[str]:
    """Notes for the title: what the errors are, and which alternatives are left out or censored."""
    notes = []
    compared = ds.attrs.get("alternatives", 0)
    if math.prod(ds.sizes[dim] for dim in _Decision(ds).among) < compared:
        notes.append(f"the best and the value of information are of all {compared:,} alternatives, not all shown")
    is_a_map = len(_Decision(ds).numeric_axes) == 2
    has_bars = any(name == "pareto" or (name == "expected" and not is_a_map) for name, _ in panels)
    if has_bars and (ds["expected_sem"] > 0).any():
        notes.append("expected values ± 1 standard error")
    if (ds["failed"] > 0).any():
        notes.append("alternatives with lost runs are left out")
    if "censored" in ds and (ds["censored"] > 0).any():
        notes.append(f"up to {100 * float(ds['censored'].max()):.3g}% of times are censored")
    return notes


def decide_among_selected(ds: xr.Dataset, spec: FigureSpec) -> tuple[xr.Dataset, FigureSpec]:
    """Make the decision that the option `decide` asks for, and return it with the options that are left to apply.

    Lists and ranges in `select` are applied first. What is uncertain is never cut, since `weights` may go by position.
    """
    options = spec["decide"]
    uncertain = set(read_dimensions("over", options.get("over", "sample")))
    uncertain -= set(read_dimensions("among", options.get("among")))
    selection = spec.get("select", {})
    first = {
        dim: wanted
        for dim, wanted in selection.items()
        if dim in ds.dims and dim not in uncertain and (isinstance(wanted, slice | Mapping) or np.ndim(wanted))
    }
    if first:
        ds, _ = select(ds, first)
    remaining = {option: value for option, value in spec.items() if option != "decide"}
    remaining["select"] = {dim: wanted for dim, wanted in selection.items() if dim not in first}
    return decide(ds, **options), remaining


def draw_decision(ds: xr.Dataset, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw a result of `sweep.decide`, with a row of panels for each of the first cells that it kept."""
    if "among" not in ds.attrs:
        raise SweepError('A figure of a decision needs the result of sweep.decide, or decide={"maximise": ...}.')
    ds, fixed = select(ds, spec.get("select", {}))
    panels = _choose_panels(ds, spec)
    kept = [dim for dim in ds["evpi"].dims if dim != "objective"]
    cells = list(itertools.islice(np.ndindex(*(ds.sizes[dim] for dim in kept)), _MAX_ROWS + 1))
    notes = [fixed_values_note(fixed), *_notes(ds, panels)]
    if len(cells) > _MAX_ROWS:
        notes.append(f"first {_MAX_ROWS} values of {' and '.join(map(str, kept))} shown")

    axes = canvas(len(cells[:_MAX_ROWS]), len(panels))
    for row, cell in zip(axes, cells, strict=False):
        decision = _Decision(ds.isel(dict(zip(kept, cell, strict=True))))
        for ax, (name, objective) in zip(row, panels, strict=True):
            if name == "pareto":
                _draw_trade_off(ax, decision)
            else:
                (_draw_expected if name == "expected" else _draw_information)(ax, decision, objective)
            ax.set_title(", ".join(named_value_labels(ds[dim])[i] for dim, i in zip(kept, cell, strict=True)))

    legend = {label: handle for ax in axes.flat for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    axes[0, -1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1.02, 1))
    set_title(axes, escape_mathtext(spec.get("title", "")), *notes)
    return axes[0, 0].figure
