"""The map from scores, which are independent standard normals, to parameter values that follow their priors.

Bounds, whole numbers and pools are all in this map, so the sampler needs to know of none of them.
"""

import numpy as np
from scipy import special, stats

from sweep.fitting.parameters.free import FittedParam, Pool
from sweep.fitting.parameters.vector import ParameterVector
from sweep.kernels.errors import SweepError


def _quantiles(parameter: FittedParam, levels: np.ndarray) -> np.ndarray:
    """The quantiles of a parameter's prior, which is cut off at its bounds, and flat if it was given none."""
    if parameter.prior and parameter.prior.family != "uniform":
        return parameter.prior.truncated_quantiles(levels, parameter.low, parameter.high)
    return parameter.low + levels * (parameter.high - parameter.low)


def _pooled_quantiles(
    pool: Pool, member: FittedParam, levels: np.ndarray, mean: np.ndarray | float, sd: np.ndarray | float
) -> np.ndarray:
    """The quantiles of a site's value in a pool with this mean and SD, cut off at the parameter's bounds."""
    with np.errstate(divide="ignore"):
        ends = np.log([member.low, member.high]) if pool.family == "lognormal" else (member.low, member.high)
    values = stats.truncnorm.ppf(levels, (ends[0] - mean) / sd, (ends[1] - mean) / sd, mean, sd)
    return np.exp(values) if pool.family == "lognormal" else values


class Priors:
    """The joint prior of all that a fit estimates, in the order of `ParameterVector.reported`."""

    def __init__(self, vector: ParameterVector) -> None:
        """Refuse a parameter whose prior is improper, since nothing can be drawn from it."""
        self.vector = vector
        self.size = len(vector.reported)
        for label, parameter in vector.reported.items():
            name = parameter.at_site.parameter if parameter.at_site else label
            if not parameter.prior and not np.isfinite(parameter.high - parameter.low):
                raise SweepError(
                    f"ABC draws from the priors, so free.{name} needs a `prior`, or both `low` and `high`, as in "
                    f'"{name}": {{"low": 0, "high": 10}}.'
                )
            if (
                parameter.prior
                and not parameter.pool
                and not parameter.prior.probability(parameter.low, parameter.high)
            ):
                raise SweepError(f"The prior of {name} leaves it no chance of lying between its bounds. Check both.")

    def values(self, scores: np.ndarray) -> np.ndarray:
        """The parameters' values, before any rounding, for scores with the axes (point, parameter)."""
        reported = self.vector.reported
        tiny = np.finfo(float).eps  # a bound may itself be a value that the model does not allow
        levels = dict(zip(reported, special.ndtr(scores).clip(tiny, 1 - tiny).T, strict=True))
        values = {name: _quantiles(entry, levels[name]) for name, entry in reported.items() if not entry.pool}
        for pool in self.vector.pools:
            mean, sd = (values.get(name, fixed) for name, fixed in pool.hyperparameters.items())
            for name, entry in reported.items():
                if entry.at_site and entry.at_site.parameter == pool.parameter:
                    values[name] = _pooled_quantiles(pool, entry, levels[name], mean, sd)  # type: ignore[arg-type]
        return np.column_stack([values[name] for name in reported])
