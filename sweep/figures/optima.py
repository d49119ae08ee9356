"""Figures of an `optimum` sweep: a panel for each parameter's best value, with the flagged cells marked."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from sweep import values as read
from sweep.analysis.selecting import select
from sweep.request.options.figures import ROLES
from sweep.store.variables import flag_meanings

from .censoring import hatch_cells
from .options import FigureSpec
from .panels import MAX_VALUES_SHOWN, Arrangement, Indexer
from .style import (
    COLOURS,
    AxesFactory,
    Legend,
    axis_label,
    escape_mathtext,
    fixed_values_note,
    format_value,
    set_title,
)

_FLAG = "optimum_flag"
# For the flags with the codes 1, 2 and so on.
_MARKERS = ("s", "v", "D", "o", "^", "p", "h", "X", "P")
_HATCHES = ("///", "\\\\\\", "|||", "...", "---", "+++", "oo", "xxx", "**")
_HATCH_COLOUR = "#FF7A3D"  # an orange that shows on both ends of the colour scale
_MARKER_STYLE: dict[str, Any] = {"ls": "", "ms": 5, "mew": 0.8, "mfc": "white", "zorder": 3}


def _shows_the_best_values(ds: xr.Dataset, spec: FigureSpec) -> bool:
    """Whether the figure is of the variable `optimum`, with its parameters apart and not along an axis."""
    if "optimum" not in ds or "parameter" not in ds["optimum"].coords:
        return False
    variables = read.sequence("variable", spec.get("variable", "optimum"))
    return "optimum" in variables and "parameter" not in (spec.get("x"), spec.get("y"))


def split_by_parameter(ds: xr.Dataset, spec: FigureSpec) -> tuple[xr.Dataset, FigureSpec, list[str]]:
    """Make a variable of each parameter's optimum, so that each gets its own scale. Also return notes for the title."""
    if not _shows_the_best_values(ds, spec):
        return ds, spec, []
    selection = dict(spec.get("select", {}))
    if "parameter" in selection:
        ds, _ = select(ds, {"parameter": selection.pop("parameter")})
    parameters = np.atleast_1d(ds["parameter"].values).tolist()
    shown = parameters[: MAX_VALUES_SHOWN["col"]]
    notes = [f"first {len(shown)} of {len(parameters)} parameters shown"] if shown != parameters else []

    split = {}
    for parameter in shown:
        for name in {"optimum", "optimum_low", "optimum_high"} & set(ds.data_vars):
            array = ds[name].sel(parameter=parameter) if "parameter" in ds.dims else ds[name]
            attrs = {"long_name": f"best {parameter}", "units": array.attrs.get("units", "")}
            split[f"{parameter}_{name}"] = (array.dims, array.values, attrs)
    variables = []
    for name in read.sequence("variable", spec.get("variable", "optimum")):
        variables += [f"{parameter}_optimum" for parameter in shown] if name == "optimum" else [name]

    roles = {role: "variable" if spec[role] == "parameter" else spec[role] for role in ROLES if role in spec}
    axes = [dim for dim in ds["optimum"].dims if dim != "parameter" and ds.sizes[dim] > 1]
    are_panels_unassigned = not {"col", "row"} & set(roles) and "variable" not in roles.values()
    if are_panels_unassigned and 1 < len(variables) <= 3 and len(axes) <= 2:  # side by side, if they fit
        roles["col"] = "variable"
    return ds.assign(split), spec | roles | {"variable": variables, "select": selection}, notes


def flag_codes(view: Arrangement, indexer: Indexer) -> xr.DataArray | None:
    """The flags of the cells at `indexer`, if the variable comes from a search. Pooled cells have none."""
    name = str(view.variable(indexer).name)
    if _FLAG not in view.ds or name == _FLAG or "optimum" not in name or view.over:
        return None
    return view.ds[_FLAG].isel(indexer, missing_dims="ignore")


def _flags_present(flags: xr.DataArray, codes: np.ndarray) -> dict[str, int]:
    """The label and the code of each flag in `codes`, other than those for found and for no result."""
    labels = flag_meanings(flags)
    return {format_value(labels[int(code) + 1]): int(code) for code in np.unique(codes[codes > 0])}


def flag_notes(ds: xr.Dataset) -> list[str]:
    """A note for the title that counts the flagged cells."""
    if _FLAG not in ds:
        return []
    codes = ds[_FLAG].values
    counts = [
        f"{np.count_nonzero(codes == code):,} {label}" for label, code in _flags_present(ds[_FLAG], codes).items()
    ]
    return [f"flagged: {', '.join(counts)}"] if counts else []


def mark_line(
    ax: Axes, view: Arrangement, x: np.ndarray, y: np.ndarray, codes: np.ndarray, colour: ColorType
) -> Legend:
    """Mark a line's flagged points. One that has no value is marked on the horizontal axis."""
    legend = {}
    for label, code in _flags_present(view.ds[_FLAG], codes).items():
        style: dict[str, Any] = _MARKER_STYLE | {"marker": _MARKERS[(code - 1) % len(_MARKERS)]}
        ax.plot(x[codes == code], y[codes == code], color=colour, **style)
        blanks = x[(codes == code) & np.isnan(y)]
        if len(blanks):
            on_the_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False, "scaley": False}
            ax.plot(blanks, np.zeros(len(blanks)), color=colour, **style, **on_the_axis)
        legend[label] = Line2D([], [], color="grey", **style)
    return legend


def hatch_heatmap(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, flags: xr.DataArray) -> Legend:
    """Hatch a heat map's flagged cells. `x` and `y` are the cells' edges."""
    legend = {}
    for label, code in _flags_present(flags, flags.values).items():
        mask = flags.values == code
        colour = "black" if np.isnan(values[mask]).all() else _HATCH_COLOUR  # blank cells are grey
        legend[label] = hatch_cells(ax, x, y, mask, _HATCHES[(code - 1) % len(_HATCHES)], colour)
    return legend


def is_one_optimum(view: Arrangement) -> bool:
    """Whether the figure is of the best values in a single cell, which have no axis to be drawn along."""
    return all(
        name.endswith("_optimum") and f"{name}_low" in view.ds and not view.ds[name].ndim for name in view.variables
    )


def draw_one_optimum(view: Arrangement, spec: FigureSpec, canvas: AxesFactory) -> Figure:
    """Draw each parameter's best value with its interval, in a panel of its own."""
    axes = canvas(1, len(view.variables))
    for ax, name in zip(axes.flat, view.variables, strict=True):
        best, low, high = (float(view.ds[name + suffix]) for suffix in ("", "_low", "_high"))
        ax.plot([low, high], [0, 0], "|-", color=COLOURS[0], lw=1.2, ms=10)
        ax.plot(best, 0, "o", color=COLOURS[0])
        ax.set_title("no result" if np.isnan(best) else format_value(best))
        ax.set_xlabel(axis_label(view.ds[name]))
        ax.margins(x=0.3)
        ax.locator_params(axis="x", nbins=4)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    title = escape_mathtext(spec.get("title", ""))
    set_title(axes, title, fixed_values_note(view.held), "bars are 95% intervals", *view.notes)
    return axes[0, 0].figure
