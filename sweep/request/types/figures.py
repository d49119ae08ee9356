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
    "scatter",
    "branches",
    "bars",
    "matrix",
    "histogram",
    "risk",
    "sensitivity",
    "components",
    "fit",
    "posterior",
    "decision",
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


class DecisionOptions(TypedDict, total=False):
    """The decision that a figure of a sweep shows. Each key is the argument of `sweep.decide` with the same name."""

    maximise: str | Sequence[str]
    """The objectives of which more is better."""
    minimise: str | Sequence[str]
    """The objectives of which less is better."""
    among: str | Sequence[str]
    """The dimensions of the alternatives."""
    over: str | Sequence[str]
    """The dimensions of what is uncertain."""
    weights: Numbers | Mapping[Any, Any]
    """The probabilities of the scenarios."""
    maximize: str | Sequence[str]
    """Another spelling of `maximise`."""
    minimize: str | Sequence[str]
    """Another spelling of `minimise`."""


class FigureOptions(TypedDict, total=False):
    """One of a request's `figures`. Each key is the argument of `sweep.plot` with the same name."""

    kind: FigureKind
    variable: str | Sequence[str]
    x: str
    y: str
    hue: str
    row: str
    col: str
    over: str | Sequence[str]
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
    decide: DecisionOptions
