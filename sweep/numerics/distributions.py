"""The distributions of one parameter, which serve as a fit's priors and as a sample's ranges."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    """A family of distributions: the names of its arguments, its support, its log density and its form in SciPy."""

    arguments: tuple[str, ...]
    low: float
    high: float
    log_density: Callable[..., Any]  # of (NumPy or JAX, x, *arguments), less a constant
    in_scipy: Callable[..., Any]  # of (scipy.stats, *arguments)


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        -math.inf,
        math.inf,
        lambda xp, x, mean, sd: -(((x - mean) / sd) ** 2) / 2,
        lambda stats, mean, sd: stats.norm(mean, sd),
    ),
    "halfnormal": Family(
        ("sd",),
        0,
        math.inf,
        lambda xp, x, sd: -((x / sd) ** 2) / 2,
        lambda stats, sd: stats.halfnorm(scale=sd),
    ),
    "lognormal": Family(
        ("meanlog", "sdlog"),
        0,
        math.inf,
        lambda xp, x, mean, sd: -(((xp.log(x) - mean) / sd) ** 2) / 2 - xp.log(x),
        lambda stats, mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
    ),
    "exponential": Family(
        ("rate",),
        0,
        math.inf,
        lambda xp, x, rate: -rate * x,
        lambda stats, rate: stats.expon(scale=1 / rate),
    ),
    "gamma": Family(
        ("shape", "rate"),
        0,
        math.inf,
        lambda xp, x, shape, rate: (shape - 1) * xp.log(x) - rate * x,
        lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate),
    ),
    "beta": Family(
        ("a", "b"),
        0,
        1,
        lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x),
        lambda stats, a, b: stats.beta(a, b),
    ),
    "uniform": Family(
        ("low", "high"),
        -math.inf,
        math.inf,
        lambda xp, x, low, high: 0 * x,
        lambda stats, low, high: stats.uniform(low, high - low),
    ),
}


@dataclass(frozen=True)
class Distribution:
    """The distribution of one parameter, checked."""

    family: str
    arguments: tuple[float, ...]

    @property
    def support(self) -> tuple[float, ...]:
        """The lowest and highest values that the distribution allows."""
        if self.family == "uniform":
            return self.arguments
        family = FAMILIES[self.family]
        return family.low, family.high

    def log_density(self, xp: ModuleType, x: Any) -> Any:
        """The log density at `x`, less a constant. `xp` is NumPy or `jax.numpy`."""
        return FAMILIES[self.family].log_density(xp, x, *self.arguments)

    def _in_scipy(self) -> Any:
        from scipy import stats

        return FAMILIES[self.family].in_scipy(stats, *self.arguments)

    @np.errstate(all="ignore")
    def probability(self, low: float, high: float) -> float:
        """The probability of a value between `low` and `high`, which keeps its digits in either tail."""
        frozen = self._in_scipy()
        if frozen.cdf(low) > 0.5:
            return float(frozen.sf(low) - frozen.sf(high))
        return float(frozen.cdf(high) - frozen.cdf(low))

    @np.errstate(all="ignore")
    def truncated_quantiles(self, levels: np.ndarray, low: float, high: float) -> np.ndarray:
        """The quantiles, at `levels` from 0 to 1, of the distribution that is left between `low` and `high`."""
        frozen = self._in_scipy()
        probability = self.probability(low, high)
        levels = levels.clip(np.finfo(float).eps, 1 - np.finfo(float).eps)  # an end may be infinite
        below = frozen.cdf(low) + levels * probability
        above = frozen.sf(high) + (1 - levels) * probability
        is_in_lower_half = below < above
        quantiles = np.empty(levels.shape)
        quantiles[is_in_lower_half] = frozen.ppf(below[is_in_lower_half])
        quantiles[~is_in_lower_half] = frozen.isf(above[~is_in_lower_half])
        return quantiles.clip(low, high)
