"""The types of a figure's options."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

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
    select: Mapping[str, Any]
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
