"""What all figures share: colours, labels, ticks, titles and the grid of panels."""

from __future__ import annotations

import contextlib
import itertools
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep.kernels.errors import SweepError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, FigureBase

# Okabe & Ito's colours, which are safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.titley": 1.0,  # a fixed position saves matplotlib a search for what the title might cover
    "axes.spines.top": False,
    "axes.spines.right": False,
    "hatch.linewidth": 0.5,
    "legend.frameon": False,
    "savefig.dpi": 130,
}

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_JOINING_WORDS = ("of", "to", "the", "in", "at", "for")
_FIGURE_GID = "ecosweep"  # the id of a figure that ecosweep made, as opposed to a user's

Legend = dict[str, Any]  # matplotlib's legend handles, by label
UserAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"  # the argument `ax` of `sweep.plot`

# A function that takes the numbers of rows and columns, and returns an array of axes of that shape.
AxesFactory = Callable[[int, int], np.ndarray]


def _figure_size(rows: int, cols: int) -> tuple[float, float]:
    """A figure's width and height in inches, for this grid of panels. Panels shrink as there are more of them."""
    if cols == 1:
        width, height = 4.6, 3.0
    elif cols < 5:
        width, height = 3.1, 2.3
    else:
        width, height = 2.2, 1.9
    height = min(height, 1.2 + 2.0 / rows)
    return width * cols + 1.2, height * rows + 0.7  # with room for the legend and the title


def axes_factory(new_figure: Callable[..., Figure], ax: UserAxes | None = None) -> AxesFactory:
    """Return a function that provides a grid of axes: the user's `ax` if given, and otherwise those of a new figure."""

    def axes(rows: int, cols: int) -> np.ndarray:
        if ax is None:
            figure = new_figure(figsize=_figure_size(rows, cols), layout="constrained")
            figure.set_gid(_FIGURE_GID)
            return figure.subplots(rows, cols, squeeze=False)
        given = np.asarray(ax)
        if given.size != rows * cols:
            raise SweepError(
                f"This figure has {rows} x {cols} panels, and `ax` holds {given.size}. Give that many, or use select."
            )
        return given.reshape(rows, cols)

    return axes


def is_ecosweep_figure(figure: FigureBase) -> bool:
    """Whether ecosweep made this figure, as opposed to drawing in a user's axes."""
    return figure.get_gid() == _FIGURE_GID


@contextlib.contextmanager
def deferred_autoscale(ax: Axes) -> Iterator[None]:
    """Suspend autoscaling until the `with` block ends, or matplotlib would find the limits again for each band."""
    before = {"autoscalex_on": ax.get_autoscalex_on(), "autoscaley_on": ax.get_autoscaley_on()}
    ax.set_autoscale_on(False)
    yield
    ax.set(**before)
    ax.autoscale_view()


@contextlib.contextmanager
def missing_glyphs() -> Iterator[list[str]]:
    """Collect the characters that the font lacks, in place of matplotlib's warning for each, as the block ends."""
    characters: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", r"Glyph \d+ .*missing")
        yield characters
    for warning in caught:
        if not (glyph := re.match(r"Glyph (\d+) .*missing", str(warning.message))):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif (character := chr(int(glyph[1]))) not in characters:
            characters.append(character)


def freeze_layout(figure: Figure) -> None:
    """Compute the positions of panels and labels once, and fix them. Each saved file would compute them twice more."""
    for ax in figure.axes:
        for artist in (*ax.lines, *ax.collections):
            artist.set_in_layout(False)
    engine = figure.get_layout_engine()
    assert engine
    engine.execute(figure)
    figure.set_layout_engine(None)
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():  # matplotlib would measure every tick to position an empty label
                axis.set_label_coords(0, 0)


def is_numeric(values: np.ndarray | xr.DataArray | pd.Index) -> bool:
    """Whether the values are integers or floats. Booleans and dates are not."""
    return values.dtype.kind in "fiu"


def escape_mathtext(text: object) -> str:
    """Escape the dollar signs in a user's text, since matplotlib would read $...$ as a formula."""
    return str(text).replace("$", r"\$")


def _wrap_label(text: str) -> str:
    """Wrap and escape text for use as an axis label."""
    return escape_mathtext(textwrap.fill(text, 34))


def axis_label(array: xr.DataArray, with_name: bool = False) -> str:
    """The axis label of a variable or coordinate: its long name and units.

    `with_name` adds the name that a request would use, unless the long name already shows it.
    """
    name = str(array.name)
    long_name = array.attrs.get("long_name")
    text = long_name or name
    if with_name and long_name and name not in long_name.split() and " = " not in long_name:
        text += f", {name.removeprefix('input_')}"
    if units := array.attrs.get("units"):
        text += f" ({units})"
    return _wrap_label(text)


def _common_prefix(names: list[list[str]]) -> list[str]:
    """The words with which all these lists of words begin."""
    columns = zip(*names, strict=False)
    return [words[0] for words in itertools.takewhile(lambda words: len(set(words)) == 1, columns)]


def shared_axis_label(arrays: list[xr.DataArray]) -> str:
    """The label of an axis that variables share: the words that begin or end all their names, and a common unit."""
    names = [array.attrs.get("long_name", "").replace(",", "").split() for array in arrays]
    beginning = _common_prefix(names)
    if beginning and beginning[-1] in _JOINING_WORDS:
        beginning.pop()
    ending = _common_prefix([name[::-1] for name in names])[::-1]
    words = max(beginning, ending, key=len)
    text = " ".join(words) if len(words) > 1 else ""  # one word, such as "adult", seldom names anything
    units = {array.attrs.get("units", "") for array in arrays}
    if len(units) == 1 and (unit := units.pop()):
        text = f"{text} ({unit})" if text else unit
    return _wrap_label(text)


def _format_number(value: float, digits: int) -> str:
    """Format a number to at least `digits` significant digits.

    Below a million its integer part is written in full, so that a year or a count is not rounded.
    """
    integer_digits = len(str(int(abs(value)))) if abs(value) < 1e6 else 0
    return f"{value:.{max(digits, integer_digits + 2)}g}"


def format_values(values: ArrayLike) -> list[str]:
    """Format the values of a coordinate as labels, with as many digits as it takes to tell them apart."""
    items = np.asarray(values).tolist()
    if np.asarray(values).dtype.kind != "f":
        labels = [escape_mathtext(item) for item in items]
        spaced = [label.replace("_", " ") for label in labels]
        return spaced if len(set(spaced)) == len(spaced) else labels
    for digits in range(4, 18):
        labels = [_format_number(item, digits) for item in items]
        if len(set(labels)) == len(set(items)):
            return labels
    return list(map(str, items))


def format_value(value: ArrayLike) -> str:
    """Format one value as a label, as `format_values` does."""
    return format_values(np.asarray(value).reshape(1))[0]


def fixed_values_note(values: Mapping[str, ArrayLike]) -> str:
    """A note for the title, such as "at r = 2, K = 50", of the dimensions that are shown at one value."""
    if not values:
        return ""
    return "at " + ", ".join(f"{dim} = {format_value(value)}" for dim, value in values.items())


def named_value_labels(coord: xr.DataArray) -> list[str]:
    """Labels for a coordinate's values in a legend or title, where a number needs its name, as in "r = 2"."""
    prefix = f"{coord.name} = " if coord.dtype.kind in "fiub" else ""
    return [prefix + label for label in format_values(coord.values.ravel())]


def _write_ticks_in_full(axis: Axis) -> None:
    """Stop matplotlib from labelling ticks as differences from a common offset."""
    formatter: Any = axis.get_major_formatter()  # a ScalarFormatter, on a linear axis
    formatter.set_useOffset(False)


def set_integer_ticks(axis: Axis, values: np.ndarray) -> None:
    """Put ticks at integers, written in full, on a linear axis whose `values` are all integers, such as years."""
    if is_numeric(values) and axis.get_scale() == "linear" and values.size > 1 and (values % 1 == 0).all():
        from matplotlib.ticker import MaxNLocator

        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        _write_ticks_in_full(axis)


def _format_power_of_ten(value: float, _position: float | None = None) -> str:
    """Format a tick of a log axis as plain text: in full from 0.0001 to 100000, and otherwise as in "10⁶"."""
    if 1e-4 <= value < 1e6:
        return f"{value:g}"
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPTS)


def set_decade_ticks(axis: Axis) -> None:
    """Give a log axis that spans two decades or more plain-text ticks, at powers of ten only.

    Minor ticks and formulas would take most of the time that a figure takes to draw.
    """
    from matplotlib.ticker import NullLocator

    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high >= 100 * low:
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_format_power_of_ten)


def set_time_ticks(axis: Axis, values: np.ndarray) -> None:
    """Put ticks on an axis of times, whose `values` are dates or numbers."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if values.dtype.kind == "M":
        axis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        _write_ticks_in_full(axis)
        set_integer_ticks(axis, np.round(values) if np.ptp(values) > 3 else values)


def draw_diagonal(ax: Axes, **style: Any) -> None:
    """Draw the line y = x, on linear or log axes. The limits are widened only if the line would not be seen."""
    low, high = sorted(ax.get_xlim())
    bottom, top = sorted(ax.get_ylim())
    is_in_view = low < top and bottom < high
    if is_in_view:
        low, high = max(low, bottom), min(high, top)
    is_logarithmic = "log" in (ax.get_xscale(), ax.get_yscale()) and low > 0
    points = (np.geomspace if is_logarithmic else np.linspace)(low, high, 100)
    ax.plot(points, points, scalex=False, scaley=not is_in_view, **style)


def _join_notes(*texts: str) -> str:
    """Join the texts that are not empty with semicolons."""
    return "; ".join(filter(None, texts))


def set_title(axes: np.ndarray, title: str, *notes: str) -> None:
    """Set the figure's title, followed by `notes` on what its panels hold fixed or leave out.

    In a user's figure, the notes go in the title of the first panel.
    """
    first = axes[0, 0]
    figure = first.figure
    note = _join_notes(*notes)
    if note and not is_ecosweep_figure(figure):  # the rest of a user's figure may show something else
        first.set_title(textwrap.fill(_join_notes(first.get_title(), note), 45))
        note = ""
    if title or note:
        inches = figure.bbox.width / figure.dpi
        figure.suptitle(textwrap.fill(_join_notes(title, note), int(13 * inches)))
