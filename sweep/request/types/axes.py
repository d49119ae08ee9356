"""The types of `params`, `grid` and `sample`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Required, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from sweep.tables.types import FileOptions, TableSource, TimeOptions

if TYPE_CHECKING:
    import xarray as xr

Numbers: TypeAlias = Sequence[float] | np.ndarray
"""A list, tuple or array of numbers."""

Beyond = Literal["hold", "repeat"]
"""What a series does after its last row: keep that row, or start again."""

SampleMethod = Literal["lhs", "sobol", "random", "saltelli", "table"]
"""How parameter sets are chosen: Latin hypercube, Sobol sequence, at random, for Sobol indices, or from a table."""


class _Table(TypedDict):
    table: TableSource | Sequence[TableSource]
    """The file or DataFrame of a vector or matrix. A list of them adds a first axis."""


class ArrayTable(_Table, FileOptions):
    """An array parameter that is read from a table. See docs/arrays_and_time.md."""


class _Series(TypedDict, total=False):
    series: Required[ArrayLike | Sequence[Any] | TableSource]
    """The values in order of time, or a table that holds them."""
    beyond: Beyond
    """What follows the last row. Without it, a series that is too short is refused."""
    resample: bool | str
    """True to draw a row at random for each step. Series that give the same name share their rows."""
    every: float
    """The time for which each row holds."""


class _SeriesColumns(TypedDict, total=False):
    time: str | Sequence[str]
    """The table's column, or columns, of times."""
    column: str | Sequence[str]
    """The table's column of values, or one for each element."""
    start: float | str
    """The table's time at model time 0."""
    where: Mapping[str, Any]
    """The rows to use, as `{"site": "A"}`."""
    time_step: float | str
    """The table's time from one row to the next."""


class SeriesTableOptions(_SeriesColumns, TimeOptions, FileOptions):
    """The options of a series that only a table can have."""


class Series(_Series, SeriesTableOptions):
    """A parameter that changes with time. See docs/model_details.md."""


ParamValue: TypeAlias = ArrayLike | Sequence[Any] | ArrayTable | Series | None
"""The value of one parameter. None removes a value that an experiment gives."""


class AxisForms(TypedDict, total=False):
    """The ways to give an axis its values. An axis has exactly one."""

    values: "AxisValues"
    """The values themselves."""
    linspace: Numbers
    """`[first, last, count]`, evenly spaced."""
    geomspace: Numbers
    """`[first, last, count]`, evenly spaced on a log scale."""
    cases: Mapping[Any, Mapping[str, ParamValue]]
    """Labelled sets of parameters, as `{label: {parameter: value}}`."""


class GridAxis(AxisForms, total=False):
    """One axis of `grid`, in its long form. See docs/reference.md#grid-axes."""

    sets: str | Sequence[str]
    """The parameters that take the axis's value. By default, the one with the axis's name."""
    include: float | Numbers
    """Values to add, such as the 0 of a control."""


AxisValues: TypeAlias = ArrayLike | Sequence[Any] | range
"""One axis of `grid`, as a list or an array."""


class Families(TypedDict, total=False):
    """The families of distributions, each with its arguments. A sample's ranges and a fit's priors share them."""

    normal: Sequence[float]
    """The mean and the SD."""
    halfnormal: float | Sequence[float]
    """The SD."""
    lognormal: Sequence[float]
    """The mean and the SD of the log."""
    exponential: float | Sequence[float]
    """The rate."""
    gamma: Sequence[float]
    """The shape and the rate."""
    beta: Sequence[float]
    """The two shapes, a and b."""
    uniform: Sequence[float]
    """The low and high ends."""


class ScaledRange(Families, total=False):
    """The range of one sampled parameter: a distribution's arguments, or `[low, high]` under the name of its scale.

    A distribution is cut off at the parameter's limits.
    """

    linear: Numbers
    """Uniform between the ends, as a bare `[low, high]` is."""
    log: Numbers
    """Uniform on a log scale."""
    integer: Numbers
    """Whole numbers, with both ends included."""


class DrawnSample(TypedDict, total=False):
    """A `sample` that is drawn over ranges. See docs/studies.md."""

    method: SampleMethod
    """The design. By default "lhs"."""
    n: int
    """The number of sets or, for "saltelli", of base points."""
    ranges: Mapping[str, Numbers | ScaledRange | None]
    """The range, or distribution, of each parameter."""
    seed: int
    """The seed of the design. By default, the request's."""
    correlation: Mapping[str, float]
    """Spearman's rank correlations, as `{"a,b": 0.7}`."""


class _TableSample(TypedDict, total=False):
    method: Literal["table"]
    """The method may be left out, since a `table` implies it."""
    table: "TableSource | xr.Dataset | Mapping[str, Any]"
    """A table with a column for each parameter and a row for each set, or a fit with draws."""
    ignore: str | Sequence[str]
    """Columns that are not parameters."""
    where: Mapping[str, Any]
    """The rows to use, as `{"site": "A"}`."""
    state: Literal["last"] | Mapping[str, Any]
    """Give "last" to start each run from the state at a fit's last census, for a forecast."""
    series: str | int
    """Which of a fit's series, or sites, to sweep."""


class TableSample(_TableSample, FileOptions):
    """A `sample` that is taken from a table, or from the draws of a fit. See docs/studies.md."""
