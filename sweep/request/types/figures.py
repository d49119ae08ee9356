"""The types of a figure's options."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from .axes import Numbers
from .options import Scale

FigureKind = Literal[
    "lines",
    "heatmap",
    "images",
    "points",
    "branches",
    "bars",
    "matrix",
    "histogram",
    "risk",
    "sensitivity",
    "components",
    "fit",
]
"""The kind of a figure."""

NamedBand = Literal["sem", "none"]
"""A band of one standard error about the mean, or no band."""

Band: TypeAlias = NamedBand | Numbers
"""The shaded band about a line: a name, or two quantiles."""


class LabelRange(TypedDict):
    """A range of a dimension's values, in `select`."""

    between: Sequence[float | str | None]
    """`[low, high]`, with both ends included. None leaves an end open."""


Selection: TypeAlias = Mapping[str, ArrayLike | Sequence[Any] | slice | LabelRange]
"""The part of a result to draw: for each dimension, a value, a list of values or a range."""


class MarkedPoint(TypedDict):
    """A point with error bars, to add to a figure."""

    x: Numbers
    """`[low, value, high]` along the horizontal axis."""
    y: Numbers
    """`[low, value, high]` along the vertical axis."""


class FigureOptions(TypedDict, total=False):
    """One of a request's `figures`. Each key is the argument of `sweep.plot` with the same name."""

    kind: FigureKind
    variable: str | Sequence[str]
    x: str
    y: str
    hue: str
    row: str
    col: str
    select: Selection
    xscale: Scale
    yscale: Scale
    cscale: Scale
    contours: Numbers | bool
    band: Band
    runs: int
    label: str
    title: str
    baseline: float
    dots: int
    diagonal: bool
    mark: MarkedPoint
