"""The types of `sweep.fit`'s strings and mappings. A request's keys and choices are checked against these."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from sweep.request.types.axes import Families
from sweep.request.types.counts import Transform
from sweep.request.types.observers import ProbesOptions, StatisticOptions
from sweep.tables.types import DecimalMark, TableSource

FitMethod = Literal["cls", "trajectory", "curve", "mle", "mcmc", "abc"]
"""How to estimate: least squares (one-step, on a trajectory or on a curve), maximum likelihood, MCMC, or
approximate Bayesian computation."""

Prediction = Literal["one_step", "trajectory", "filter"]
"""What a likelihood predicts each count from: the count before, the model's start, or a particle filter."""

LikelihoodName = Literal["poisson", "negative_binomial", "normal", "model", "synthetic"]
"""The distribution of a count about its prediction, in a fit with no filter. "model" is the model's own, and
"synthetic" is that of the counts' `statistics`."""

LikelihoodSpec: TypeAlias = LikelihoodName | str | Callable[..., Any] | Mapping[str, str | Callable[..., Any]]
"""The argument `likelihood`. It may be any string, since a filter also takes "binomial" and "file.py:function"."""

Columns: TypeAlias = Mapping[str, str | Sequence[str | int]]
"""The column of each model variable or, in a wide table, a list of them."""

_Statistic: TypeAlias = str | Mapping[str, StatisticOptions | ProbesOptions]

Statistics: TypeAlias = _Statistic | Sequence[_Statistic]
"""The argument `statistics`: names of the model's own, or "probes", each with any options, as in `observe`."""

Gaps = Literal["skip", "bridge"]
"""Whether a one-step fit leaves out a count that follows a missing census, or steps across the gap."""

Interval = Literal["robust"]
"""A kind of least-squares interval, in place of the asymptotic one."""

PoolFamily = Literal["normal", "lognormal"]
"""The distribution from which a parameter's values at the sites are drawn."""

Grouping = Literal["series"]
"""What a free parameter may differ between."""


class Prior(Families, total=False):
    """The prior of one parameter: one family with its arguments, as `{"lognormal": [0, 0.5]}`."""


class FreeParameter(TypedDict, total=False):
    """The options of one parameter in `free`. See docs/fit_details.md#free-parameters."""

    start: ArrayLike | Mapping[str, Any]
    """Where the search starts. An array parameter takes an array or a table; one with `by`, a value for each site."""
    low: float
    """The lower bound. By default, the model's."""
    high: float
    """The upper bound. By default, the model's."""
    prior: Prior
    """The prior, for "mcmc" and "abc". By default it is flat, and "abc" then needs both bounds."""
    by: Grouping
    """Estimate a value for each series."""
    pool: PoolFamily
    """Take the sites' values as draws from one distribution, whose mean and SD are estimated too."""


class FitOptions(TypedDict, total=False):
    """The `fit` mapping of a request. Each key is the keyword of `sweep.fit` with the same name."""

    data: TableSource | Mapping[str, Any]
    method: FitMethod
    free: Mapping[str, FreeParameter | ArrayLike]
    inputs: Mapping[str, str] | None
    start: float | str | None
    steps: int | None
    transform: Transform
    starts: int
    level: float
    allow_negative: bool
    gaps: Gaps | None
    columns: Columns
    time: str | Sequence[str | int] | None
    series: str | Sequence[str] | None
    variable: str | None
    value: str | None
    where: Mapping[str, Any] | None
    time_step: float | str | None
    time_format: str | None
    dayfirst: bool | None
    seasons: Sequence[str] | None
    decimal: DecimalMark | None
    sheet: str | None
    encoding: str | None
    likelihood: LikelihoodSpec | None
    prediction: Prediction | None
    bootstrap: int | None
    chains: int | None
    draws: int | None
    warmup: int | None
    holdout: float | str | None
    particles: int | None
    interval: Interval | None
    statistics: Statistics | None
    simulations: int | None
