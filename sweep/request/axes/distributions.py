"""Reading a parameter's distribution, and drawing from it within the parameter's limits."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepWarning
from sweep.kernels.model import Param
from sweep.numerics.distributions import FAMILIES, Distribution
from sweep.numerics.unit_cube import scale_to_range

_SIGNED = ("mean", "meanlog", "low", "high")  # the arguments that need not be positive
_MIN_PROBABILITY_KEPT = 0.05  # limits that leave less than this suggest a slip, such as a percentage for a fraction


def read_distribution(key: str, given: object) -> Distribution:
    """Check a mapping from one family to its arguments, which the request has under `key`."""
    spec = read.mapping(key, given, FAMILIES) if isinstance(given, Mapping) else {}
    if len(spec) != 1:
        raise read.refuse(key, given, f"give one of {', '.join(FAMILIES)}, as in {{lognormal: [0, 0.5]}}")
    ((family, listed),) = spec.items()
    names = FAMILIES[family].arguments
    values = tuple(read.number(key, value) for value in read.sequence(key, listed))
    positive = [name for name in names if name not in _SIGNED]
    if len(values) != len(names) or any(x <= 0 for name, x in zip(names, values, strict=True) if name in positive):
        fix = f"give [{', '.join(names)}]"
        if positive:
            fix += f", with {' and '.join(positive)} above 0"
        raise read.refuse(key, given, fix)
    if family == "uniform" and values[0] >= values[1]:
        raise read.refuse(key, given, "give [low, high], with low below high")
    return Distribution(family, values)


def _limits(param: Param) -> tuple[float, float]:
    """The lowest and highest values that a parameter may take."""
    low = -math.inf if param.low is None else param.low
    if param.above is not None:
        low = max(low, math.nextafter(param.above, math.inf))
    high = math.inf if param.high is None else param.high
    return (np.ceil(low), np.floor(high)) if param.integer else (low, high)


def truncation(distribution: Distribution, param: Param) -> dict[str, float]:
    """The parts of a parameter's declaration that change a distribution: limits within its support, and rounding."""
    low, high = _limits(param)
    cuts_below = low > math.nextafter(distribution.support[0], math.inf)
    cuts_above = high < distribution.support[1]
    limits = {"low": param.low, "above": param.above} if cuts_below else {}
    limits |= {"high": param.high} if cuts_above else {}
    declared = {name: float(limit) for name, limit in limits.items() if limit is not None}
    return declared | ({"integer": True} if param.integer else {})


def values_within_limits(key: str, distribution: Distribution, param: Param, unit: np.ndarray) -> np.ndarray:
    """Map values between 0 and 1 to the quantiles of a distribution that is cut off at the parameter's limits.

    A whole-number parameter gets the nearest whole number, except that a uniform makes all of its own equally likely.
    """
    given = {distribution.family: list(distribution.arguments)}
    low, high = _limits(param)
    empty = read.refuse(key, given, f"the range is empty, since the parameter must be {param.allowed}")
    if param.integer and distribution.family == "uniform":
        low = max(low, np.ceil(distribution.support[0]))
        high = min(high, np.floor(distribution.support[1]))
        if low > high:
            raise empty
        return scale_to_range(unit, "integer", low, high)

    ends = (low - 0.5, high + 0.5) if param.integer else (low, high)
    kept = distribution.probability(*ends)
    if not kept >= np.finfo(float).tiny:
        raise empty
    if kept < _MIN_PROBABILITY_KEPT:
        warnings.warn(
            f"Only {100 * kept:.2g}% of the distribution in {key} is {param.allowed}, so the sample is from its tail. "
            "Check its arguments and their units.",
            SweepWarning,
            stacklevel=2,
        )
    values = distribution.truncated_quantiles(unit, *ends)
    return np.round(values).clip(low, high) if param.integer else values
