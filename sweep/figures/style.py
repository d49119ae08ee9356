"""What all figures share: colours, labels and the grid of panels."""

import contextlib
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError

# Okabe & Ito's colours, which are safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.titley": 1.0,  # so that no search is made for what the title might cover
    "axes.spines.top": False,
    "axes.spines.right": False,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "savefig.dpi": 130,
}

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OURS = "ecosweep"  # marks a figure that we made

Legend = dict[str, Any]  # marks, by their labels

# Given rows and columns, makes a figure and returns its axes in that shape.
Canvas = Callable[[int, int], np.ndarray]


def canvas(new_figure: Callable[..., Any], ax: Any = None) -> Canvas:
    def axes(rows: int, cols: int) -> np.ndarray:
        if ax is None:
            width, height = (4.6, 3.0) if cols == 1 else (3.1, 2.3) if cols < 5 else (2.2, 1.9)
            figure = new_figure(
                figsize=(width * cols + 1.2, min(height, 1.2 + 2.0 / rows) * rows + 0.7), layout="constrained"
            )
            figure.set_gid(_OURS)
            return figure.subplots(rows, cols, squeeze=False)
        if np.size(ax) != rows * cols:
            raise SweepError(
                f"This figure has {rows} x {cols} panels, and `ax` holds {np.size(ax)}. Give that many, or use select."
            )
        return np.reshape(ax, (rows, cols))

    return axes


@contextlib.contextmanager
def scaled_once(ax: Any) -> Iterator[None]:
    """matplotlib would otherwise find the limits of the axes again for each band."""
    was = ax.get_autoscalex_on(), ax.get_autoscaley_on()
    ax.set_autoscale_on(False)
    yield
    ax.set(autoscalex_on=was[0], autoscaley_on=was[1])
    ax.autoscale_view()


def lay_out(figure: Any) -> None:
    """Fix the places of panels and labels, which would be worked out again twice for each file that is saved."""
    for ax in figure.axes:
        for mark in (*ax.lines, *ax.collections):
            mark.set_in_layout(False)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        if not axis.get_label_text():
            axis.set_label_coords(0, 0)


def literal(text: Any) -> str:
    """Users' text as text: matplotlib would read $...$ as a formula."""
    return str(text).replace("$", r"\$")


def describe(array: xr.DataArray, with_name: bool = False) -> str:
    name = str(array.name)
    long_name = array.attrs.get("long_name")
    units = array.attrs.get("units")
    named = not with_name or not long_name or name in long_name.split() or " = " in long_name
    text = long_name or name if named else f"{long_name}, {name.removeprefix('input_')}"
    return literal(textwrap.fill(f"{text} ({units})" if units else text, 34))


def _number(value: float, digits: int) -> str:
    """With its whole part in full up to a million, so that a year or a count is not rounded."""
    whole = len(str(int(abs(value)))) if abs(value) < 1e6 else 0
    return f"{value:.{max(digits, whole + 2)}g}"


def show_all(values: Any) -> list[str]:
    """Labels for the values of an axis, with as many digits as it takes to tell them apart."""
    items = np.asarray(values).tolist()
    if np.asarray(values).dtype.kind != "f":
        words = [literal(item).replace("_", " ") for item in items]
        return [literal(item) for item in items] if len(set(words)) < len(words) else words
    tries = ([_number(item, digits) for item in items] for digits in range(4, 18))
    return next((labels for labels in tries if len(set(labels)) == len(set(items))), list(map(str, items)))


def show(value: Any) -> str:
    return show_all(np.asarray(value).reshape(1))[0]


def named(coord: xr.DataArray) -> list[str]:
    """Labels that stand without their axis: a number gets its name."""
    prefix = f"{coord.name} = " if coord.dtype.kind in "fiub" else ""
    return [prefix + label for label in show_all(coord.values.ravel())]


def tick_whole(axis: Any, values: np.ndarray) -> None:
    """Put whole ticks, written in full, on a linear axis of whole numbers such as years."""
    if values.dtype.kind in "fiu" and axis.get_scale() == "linear" and values.size > 1 and (values % 1 == 0).all():
        from matplotlib.ticker import MaxNLocator

        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axis.get_major_formatter().set_useOffset(False)


def _power_of_ten(value: float, _: Any = None) -> str:
    if 1e-4 <= value < 1e6:
        return f"{value:g}"
    return "10" + str(round(np.log10(value))).translate(_RAISED)


def tick_decades(axis: Any) -> None:
    """Plain ticks for a log axis of some decades. Minor ticks and formulas would take most of a figure's time."""
    from matplotlib.ticker import NullLocator

    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high >= 100 * low:
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_power_of_ten)


def tick_times(axis: Any, values: np.ndarray) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if values.dtype.kind == "M":
        axis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axis.get_major_formatter().set_useOffset(False)
        tick_whole(axis, np.round(values) if np.ptp(values) > 3 else values)


def set_title(axes: np.ndarray, title: str, *notes: str) -> None:
    """A title of one's own, and then whatever the panels hold fixed or leave out."""
    first = axes[0, 0]
    figure = first.figure
    said = "; ".join(filter(None, notes))
    if said and figure.get_gid() != _OURS:  # the rest of a user's figure may show something else
        first.set_title(textwrap.fill("; ".join(filter(None, [first.get_title(), said])), 45))
        said = ""
    if whole := "; ".join(filter(None, [title, said])):
        figure.suptitle(textwrap.fill(whole, int(13 * figure.bbox.width / figure.dpi)))
