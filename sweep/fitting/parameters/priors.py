"""Priors, each on one parameter."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

from sweep import values as read
from sweep.fitting.types import Prior
from sweep.kernels.types import keys_of


class _Family(NamedTuple):
    """A family of distributions: the names of its arguments, its support and its log density."""

    arguments: tuple[str, ...]
    low: float
    high: float
    log_density: Callable[..., Any]  # of (NumPy or JAX, x, *arguments), less a constant


_FAMILIES = {
    "normal": _Family(("mean", "sd"), -math.inf, math.inf, lambda xp, x, mean, sd: -(((x - mean) / sd) ** 2) / 2),
    "halfnormal": _Family(("sd",), 0, math.inf, lambda xp, x, sd: -((x / sd) ** 2) / 2),
    "lognormal": _Family(
        ("meanlog", "sdlog"), 0, math.inf, lambda xp, x, mean, sd: -(((xp.log(x) - mean) / sd) ** 2) / 2 - xp.log(x)
    ),
    "exponential": _Family(("rate",), 0, math.inf, lambda xp, x, rate: -rate * x),
    "gamma": _Family(("shape", "rate"), 0, math.inf, lambda xp, x, shape, rate: (shape - 1) * xp.log(x) - rate * x),
    "beta": _Family(("a", "b"), 0, 1, lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x)),
    "uniform": _Family(("low", "high"), -math.inf, math.inf, lambda xp, x, low, high: 0 * x),
}
_SIGNED = ("mean", "meanlog", "low", "high")  # the arguments that need not be positive


@dataclass(frozen=True)
class PriorDistribution:
    """The prior of one parameter, checked."""

    family: str
    arguments: tuple[float, ...]

    @property
    def support(self) -> tuple[float, ...]:
        """The lowest and highest values that the prior allows."""
        if self.family == "uniform":
            return self.arguments
        family = _FAMILIES[self.family]
        return family.low, family.high

    def log_density(self, xp: ModuleType, x: Any) -> Any:
        """The log density at `x`, less a constant. `xp` is NumPy or `jax.numpy`."""
        return _FAMILIES[self.family].log_density(xp, x, *self.arguments)


def read_prior(key: str, given: object) -> PriorDistribution:
    """Check a `Prior` mapping, which the request has under `key`."""
    families = keys_of(Prior)
    spec = read.mapping(key, given, families) if isinstance(given, Mapping) else {}
    if len(spec) != 1:
        raise read.refuse(key, given, f"give one of {', '.join(families)}, as in {{lognormal: [0, 0.5]}}")
    ((family, listed),) = spec.items()
    names = _FAMILIES[family].arguments
    values = tuple(read.number(key, value) for value in read.sequence(key, listed))
    positive = [name for name in names if name not in _SIGNED]
    if len(values) != len(names) or any(x <= 0 for name, x in zip(names, values, strict=True) if name in positive):
        fix = f"give [{', '.join(names)}]"
        if positive:
            fix += f", with {' and '.join(positive)} above 0"
        raise read.refuse(key, given, fix)
    return PriorDistribution(family, values)
