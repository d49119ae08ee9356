"""The types of `sweep.fit`'s strings and mappings. A request's keys and choices are checked against these."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

FitMethod = Literal["cls", "trajectory", "curve", "mle", "mcmc"]
"""How to estimate: least squares (one-step, on a trajectory or on a curve), maximum likelihood, or MCMC."""

Prediction = Literal["one_step", "trajectory", "filter"]
"""What a likelihood predicts each count from: the count before, the model's start, or a particle filter."""

Transform = Literal["plain", "sqrt", "log"]
"""The scale on which errors are measured."""

LikelihoodName = Literal["poisson", "negative_binomial", "normal", "model"]
"""The distribution of a count about its prediction, in a fit with no filter. "model" is the model's own."""

Gaps = Literal["skip", "bridge"]
"""Whether a one-step fit leaves out a count that follows a missing census, or steps across the gap."""

Interval = Literal["robust"]
"""A kind of least-squares interval, in place of the asymptotic one."""

PoolFamily = Literal["normal", "lognormal"]
"""The distribution from which a parameter's values at the sites are drawn."""

Grouping = Literal["series"]
"""What a free parameter may differ between."""


class Prior(TypedDict, total=False):
    """The prior of one parameter: one family with its arguments, as `{"lognormal": [0, 0.5]}`."""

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


class FreeParameter(TypedDict, total=False):
    """The options of one parameter in `free`. See docs/fit_details.md#free-parameters."""

    start: ArrayLike | Mapping[str, Any]
    """Where the search starts. An array parameter takes an array or a table; one with `by`, a value for each site."""
    low: float
    """The lower bound. By default, the model's."""
    high: float
    """The upper bound. By default, the model's."""
    prior: Prior
    """The prior, for "mcmc". By default it is flat."""
    by: Grouping
    """Estimate a value for each series."""
    pool: PoolFamily
    """Take the sites' values as draws from one distribution, whose mean and SD are estimated too."""


class FitOptions(TypedDict, total=False):
    """The `fit` mapping of a request. Each key is the keyword of `sweep.fit` with the same name."""

    data: Any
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
    columns: Mapping[str, str]
    time: str | Sequence[str] | None
    series: Any
    variable: str | None
    value: str | None
    where: Mapping[str, Any] | None
    time_step: float | str | None
    time_format: str | None
    dayfirst: bool | None
    seasons: Sequence[str] | None
    decimal: str | None
    sheet: str | None
    encoding: str | None
    likelihood: LikelihoodName | str | Callable[..., Any] | Mapping[str, Any] | None
    prediction: Prediction | None
    bootstrap: int | None
    chains: int | None
    draws: int | None
    warmup: int | None
    holdout: float | str | None
    particles: int | None
    interval: Interval | None
