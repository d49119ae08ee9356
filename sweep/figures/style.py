"""What all figures share: colours, labels and the grid of panels."""

import textwrap
from collections.abc import Callable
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
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "savefig.dpi": 130,
}

# Given rows and columns, makes a figure and returns its axes in that shape.
Canvas = Callable[[int, int], np.ndarray]


def canvas(new_figure: Callable[..., Any], ax: Any = None) -> Canvas:
    def axes(rows: int, cols: int) -> np.ndarray:
        if ax is None:
            width, height = (4.6, 3.0) if cols == 1 else (3.1, 2.3) if cols < 5 else (2.2, 1.9)
            figure = new_figure(
                figsize=(width * cols + 1.2, min(height, 1.2 + 2.0 / rows) * rows + 0.7), layout="constrained"
            )
            return figure.subplots(rows, cols, squeeze=False)
        if np.size(ax) != rows * cols:
            raise SweepError(
                f"This figure has {rows} x {cols} panels, and `ax` holds {np.size(ax)}. Give that many, or use select."
            )
        return np.reshape(ax, (rows, cols))

    return axes


def literal(text: Any) -> str:
    """Users' text as text: matplotlib would read $...$ as a formula."""
    return str(text).replace("$", r"\$")


def describe(array: xr.DataArray, with_name: bool = False) -> str:
    name, long_name, units = str(array.name), array.attrs.get("long_name"), array.attrs.get("units")
    named = not with_name or not long_name or name in long_name.split() or " = " in long_name
    text = long_name or name if named else f"{long_name}, {name.removeprefix('input_')}"
    return literal(textwrap.fill(f"{text} ({units})" if units else text, 34))


def show(value: Any) -> str:
    value = np.asarray(value).item()
    return f"{value:.4g}" if isinstance(value, float) else literal(value).replace("_", " ")
