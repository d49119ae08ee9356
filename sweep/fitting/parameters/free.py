"""Reading `free`: the parameters to estimate, which of them differ between sites, and how those are pooled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sweep import values as read
from sweep.fitting.types import FreeParameter, Grouping, PoolFamily
from sweep.kernels.elements import element_name, locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Param
from sweep.kernels.types import choices_of, keys_of
from sweep.numerics.distributions import Distribution
from sweep.request.axes.distributions import read_distribution
from sweep.request.axes.parameters import ValueReader

MAX_FREE = 2000
_OPTIONS = keys_of(FreeParameter)
_HYPERPARAMETER_OPTIONS = tuple(option for option in _OPTIONS if option not in ("by", "pool"))


class SiteEntry(NamedTuple):
    """The parameter and the site behind a label such as K[pond]."""

    parameter: str
    site: str


@dataclass(frozen=True, repr=False)
class FittedParam:
    """A parameter that is to be estimated.

    A whole number is estimated as a real one that is rounded, so its bounds lie up to half a unit further out.
    """

    start: float
    low: float = -math.inf
    high: float = math.inf
    prior: Distribution | None = None
    is_by_site: bool = False
    site_starts: tuple[tuple[str, float], ...] = ()  # of the sites that were given their own
    pool: str | None = None
    at_site: SiteEntry | None = None  # if it is one site's value
    is_integer: bool = False

    def value_of(self, real: Any) -> Any:
        """The parameter's value, or an array of them, from the real numbers that stand for it in a method."""
        return np.clip(np.round(real), np.ceil(self.low), np.floor(self.high)) + 0.0 if self.is_integer else real

    def __repr__(self) -> str:
        """The text that is hashed into a fit's identity. Stores hold that hash, so this text must not change."""
        return f"Free(start={self.start!r}, low={self.low!r}, high={self.high!r})"


@dataclass(frozen=True)
class Pool:
    """The distribution from which a parameter's values at the sites are drawn.

    A lognormal's mean and SD are those of the logs.
    """

    parameter: str
    family: str
    mean: FittedParam | float
    sd: FittedParam | float

    @property
    def hyperparameters(self) -> dict[str, FittedParam | float]:
        """The mean and the SD by name, as K_mean and K_sd. Each is a number if `params` fixes it."""
        return {f"{self.parameter}_mean": self.mean, f"{self.parameter}_sd": self.sd}


def _read_grouping(key: str, spec: dict[str, Any]) -> tuple[bool, str | None]:
    """Read whether a parameter differs between sites, and the family of any pool."""
    is_by_site = "by" in spec and bool(read.choice(f"{key}.by", spec["by"], choices_of(Grouping)))
    if "pool" not in spec:
        return is_by_site, None
    if not is_by_site or "prior" in spec:
        raise read.refuse(key, spec, "`pool` goes with by=series, and takes the place of a `prior`")
    return is_by_site, read.choice(f"{key}.pool", spec["pool"], choices_of(PoolFamily))


def _wide_prior(pool: str, start: float) -> Distribution:
    """A prior that replaces a pool while the chains' start is sought, so that every site has an estimate."""
    if pool == "lognormal":
        return Distribution(pool, (math.log(start), 1.0))
    return Distribution(pool, (start, abs(start) or 1.0))


def _read_scalar(key: str, param: Param, given: object) -> FittedParam:
    """Read one scalar parameter of `free`, given as its start or as a `FreeParameter` mapping."""
    if param.structural:
        fix = "a structural parameter cannot be fitted; set this one in params, or for a lag see `sweep.lagged`"
        raise read.refuse(key, given, fix)
    if isinstance(given, Param):
        raise read.refuse(key, "Param(...)", "give a start, or a mapping such as {start: 1, low: 0}")
    spec = read.mapping(key, given if isinstance(given, Mapping) else {"start": given}, _OPTIONS)
    is_by_site, pool = _read_grouping(key, spec)
    prior = read_distribution(f"{key}.prior", spec["prior"]) if "prior" in spec else None
    starts = {}
    if is_by_site and isinstance(spec.get("start"), Mapping):
        starts = {
            str(site): read.parameter_value(f"{key}.start.{site}", param, x) for site, x in spec.pop("start").items()
        }
    listed = [name for name in ("start", "low", "high") if name in spec]
    numbers = {name: read.parameter_value(f"{key}.{name}", param, spec[name]) for name in listed}

    lowest = param.above if param.low is None else param.low
    low = numbers.get("low", -math.inf if lowest is None else lowest)
    high = numbers.get("high", math.inf if param.high is None else param.high)
    fix = "give a start between low and high"
    if prior:
        low = max(low, prior.support[0])
        high = min(high, prior.support[1])
        fix += ", where its prior is above 0"
    if param.integer:
        if pool:
            raise read.refuse(key, given, "a whole number cannot have a `pool`")
        low = np.floor(low) + 1 if low == param.above else np.ceil(low)
        high = np.floor(high)
    start = numbers.get("start", float(np.median(list(starts.values()))) if starts else param.default)
    if "start" not in spec and not starts and low < high and not low <= start <= high:
        start = _central_value(prior, low, high, otherwise=start)
    every_start = [start, *starts.values()]
    if pool == "lognormal":
        low = max(low, 0)
        if min(every_start) <= 0:
            raise read.refuse(key, given, "a lognormal pool needs a start above 0")
    if not (low <= min(every_start) and max(every_start) <= high and low < high):
        raise read.refuse(key, given, fix)
    if pool:
        prior = _wide_prior(pool, start)
    parameter = FittedParam(start, low, high, prior, is_by_site, tuple(starts.items()), pool)
    return _as_rounded(parameter) if param.integer else parameter


def _central_value(prior: Distribution | None, low: float, high: float, otherwise: float) -> float:
    """The median of a prior, or of a flat one, between two bounds. If a flat one has none, it is `otherwise`."""
    if prior:
        return prior.truncated_quantiles(np.array([0.5]), low, high).item()
    return (low + high) / 2 if math.isfinite(high - low) else otherwise


def _as_rounded(parameter: FittedParam) -> FittedParam:
    """The real parameter whose nearest whole number is this one. A uniform prior makes each of those as likely."""
    low = float(parameter.low - 0.5)
    high = float(parameter.high + 0.5)
    prior = parameter.prior
    if prior and prior.family == "uniform":
        prior = Distribution("uniform", (low, high))
    elif prior:
        low, high = max(low, prior.support[0]), min(high, prior.support[1])
    return replace(parameter, start=float(parameter.start), low=low, high=high, prior=prior, is_integer=True)


def _read_array(model: Model, name: str, given: object) -> dict[str, FittedParam]:
    """Free every element of an array, with the same options. The start is an array, or one number for all."""
    key = f"free.{name}"
    param = model.params[name]
    if np.size(param.default) > MAX_FREE:
        raise SweepError(f"{key} has {np.size(param.default):,} elements, and a fit takes {MAX_FREE:,} parameters.")
    is_options = isinstance(given, Mapping) and "table" not in given
    spec = read.mapping(key, given if is_options else {"start": given}, _OPTIONS)
    start = spec.get("start", param.default)
    if np.isscalar(start):
        start = np.full(param.shape, read.number(f"{key}.start", start))
    starts = ValueReader(model).value(f"{key}.start", name, start)
    if not isinstance(starts, np.ndarray):
        raise read.refuse(f"{key}.start", start, "give an array, or one number")
    labels = {at: normalise_key(element_name(model, name, param.shape, at)) for at in np.ndindex(param.shape)}
    return {
        label: _read_scalar(
            f"free.{label}", read.scalar_parameter("free", model, label), spec | {"start": starts[at].item()}
        )
        for at, label in labels.items()
    }


def _read_parameters(model: Model, given: dict[str, Any], settled: list[str]) -> dict[str, FittedParam]:
    """Read the model's parameters in `free`. A whole array leaves out elements that are named there or in `settled`."""
    named = {locate_param(model, name, "parameter in free:") for name in given}
    named |= {locate_param(model, name, "parameter in params or inputs:") for name in settled}
    free: dict[str, FittedParam] = {}
    for name, spec in given.items():
        if name in model.params and model.params[name].shape:
            elements = _read_array(model, name, spec)
            free |= {label: element for label, element in elements.items() if locate_param(model, label) not in named}
        else:
            free[normalise_key(name)] = _read_scalar(f"free.{name}", read.scalar_parameter("free", model, name), spec)
    return free


def _read_pool(name: str, pooled: FittedParam, given: dict[str, Any], params: dict[str, Any]) -> Pool:
    """Read the mean and SD of a parameter's pool, from `free` (which is `given`) or from `params`."""
    assert pooled.pool and pooled.prior
    mean, sd = pooled.prior.arguments
    defaults = {f"{name}_mean": Param(mean), f"{name}_sd": Param(sd / 2, above=0)}
    mean_and_sd: list[FittedParam | float] = []
    for label, param in defaults.items():
        if label in params and label in given:
            raise SweepError(f"{label!r} must be in just one of free and params.")
        if label in params:
            mean_and_sd.append(read.parameter_value(f"params.{label}", param, params[label]))
            continue
        spec = given.get(label, {})
        read.mapping(f"free.{label}", spec if isinstance(spec, Mapping) else {}, _HYPERPARAMETER_OPTIONS)
        has_a_start = not isinstance(spec, Mapping) or "start" in spec
        reader = _read_scalar if has_a_start else _read_without_start
        mean_and_sd.append(reader(f"free.{label}", param, spec))
    return Pool(name, pooled.pool, *mean_and_sd)


def _read_without_start(key: str, param: Param, spec: Any) -> FittedParam:
    """Read a hyperparameter that was given no start. Its default start is clipped to its bounds."""
    support = read_distribution(f"{key}.prior", spec["prior"]).support if "prior" in spec else (-math.inf, math.inf)
    low = max(read.number(f"{key}.low", spec["low"]) if "low" in spec else -math.inf, support[0])
    high = min(read.number(f"{key}.high", spec["high"]) if "high" in spec else math.inf, support[1])
    return _read_scalar(key, replace(param, default=float(np.clip(param.default, low, high))), spec)


def hyperparameter_names(given: object) -> set[str]:
    """The names of the means and SDs of the pools in `free`, which are no parameters of the model."""
    pooled = [
        name for name, spec in read.mapping("free", given).items() if isinstance(spec, Mapping) and "pool" in spec
    ]
    return {f"{normalise_key(name)}_{what}" for name in pooled for what in ("mean", "sd")}


def read_free(
    model: Model, given: object, params: object, inputs: list[str]
) -> tuple[dict[str, FittedParam], tuple[Pool, ...]]:
    """Read `free`. Returns the parameters to estimate, with an entry for each element of an array, and their pools."""
    specs = read.mapping("free", given)
    params = read.mapping("params", params)
    hyperparameters = hyperparameter_names(specs)
    if clashes := hyperparameters & set(model.params):
        raise SweepError(f"A pool adds {min(clashes)}, which is a parameter of the model already. Rename that.")
    model_specs = {name: spec for name, spec in specs.items() if name not in hyperparameters}
    free = _read_parameters(model, model_specs, [*(name for name in params if name not in hyperparameters), *inputs])
    if not free:
        raise read.refuse("free", free, "give the parameters to fit and where to start, as in {r: 1.0}")
    return free, tuple(_read_pool(name, parameter, specs, params) for name, parameter in free.items() if parameter.pool)
