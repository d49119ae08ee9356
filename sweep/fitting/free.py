"""Reading `free`: the parameters to estimate, which of them differ between sites, and how those are pooled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sweep import values as read
from sweep.kernels.elements import element_name, locate_param, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Param
from sweep.request.axes.parameters import ValueReader

from .priors import Prior, read_prior

MOST_FREE = 2000
_OPTIONS = ("start", "low", "high", "prior", "by", "pool")
_POOLS = ("normal", "lognormal")


class AtASite(NamedTuple):
    parameter: str
    site: str


@dataclass(frozen=True)
class Free:
    """A parameter that is to be estimated. Its text is part of a fit's identity, so later fields are left out of it."""

    start: float
    low: float = -math.inf
    high: float = math.inf
    prior: Prior | None = field(default=None, repr=False)
    is_by_site: bool = field(default=False, repr=False)
    starts: tuple[tuple[str, float], ...] = field(default=(), repr=False)  # of the sites that have their own
    pool: str | None = field(default=None, repr=False)
    of: AtASite | None = field(default=None, repr=False)  # if it is one site's value


@dataclass(frozen=True)
class Pool:
    """The distribution from which a parameter's values at the sites are drawn. For a lognormal, of their logs."""

    parameter: str
    family: str
    mean: Free | float
    sd: Free | float

    @property
    def by_name(self) -> dict[str, Free | float]:
        return {f"{self.parameter}_mean": self.mean, f"{self.parameter}_sd": self.sd}


def _read_by(key: str, spec: dict[str, Any]) -> tuple[bool, str | None]:
    """Whether it differs between sites, and its pool."""
    is_by_site = "by" in spec and bool(read.choice(f"{key}.by", spec["by"], ("series",)))
    if "pool" not in spec:
        return is_by_site, None
    if not is_by_site or "prior" in spec:
        raise read.refuse(key, spec, "`pool` goes with by=series, and takes the place of a `prior`")
    return is_by_site, read.choice(f"{key}.pool", spec["pool"], _POOLS)


def _wide_prior(pool: str, start: float) -> Prior:
    """It stands in for a pool while the chains' starting point is sought, so that every site has an estimate."""
    if pool == "lognormal":
        return Prior(pool, (math.log(start), 1.0))
    return Prior(pool, (start, abs(start) or 1.0))


def _read_one(key: str, param: Param, given: Any) -> Free:
    if param.structural or param.integer:
        raise read.refuse(key, given, "only a continuous parameter can be fitted; set this one in params")
    spec = read.mapping(key, given if isinstance(given, Mapping) else {"start": given}, _OPTIONS)
    is_by_site, pool = _read_by(key, spec)
    prior = read_prior(f"{key}.prior", spec["prior"]) if "prior" in spec else None
    starts = {}
    if is_by_site and isinstance(spec.get("start"), Mapping):
        starts = {str(site): read.setting(f"{key}.start.{site}", param, x) for site, x in spec.pop("start").items()}
    numbers = {name: read.setting(f"{key}.{name}", param, spec[name]) for name in _OPTIONS[:3] if name in spec}

    lowest = param.above if param.low is None else param.low
    low = numbers.get("low", -math.inf if lowest is None else lowest)
    high = numbers.get("high", math.inf if param.high is None else param.high)
    fix = "give a start between low and high"
    if prior:
        low = max(low, prior.support[0])
        high = min(high, prior.support[1])
        fix += ", where its prior is above 0"
    start = numbers.get("start", float(np.median(list(starts.values()))) if starts else param.default)
    every_start = [start, *starts.values()]
    if pool == "lognormal":
        low = max(low, 0)
        if min(every_start) <= 0:
            raise read.refuse(key, given, "a lognormal pool needs a start above 0")
    if not (low <= min(every_start) and max(every_start) <= high and low < high):
        raise read.refuse(key, given, fix)
    return Free(start, low, high, _wide_prior(pool, start) if pool else prior, is_by_site, tuple(starts.items()), pool)


def _read_array(model: Model, name: str, given: Any) -> dict[str, Free]:
    """Every element, with the same options. The start is an array, or one number for all."""
    key = f"free.{name}"
    param = model.params[name]
    if np.size(param.default) > MOST_FREE:
        raise SweepError(f"{key} has {np.size(param.default):,} elements, and a fit takes {MOST_FREE:,} parameters.")
    is_options = isinstance(given, Mapping) and "table" not in given
    spec = read.mapping(key, given if is_options else {"start": given}, _OPTIONS)
    start = spec.get("start", param.default)
    if np.isscalar(start):
        start = np.full(param.shape, read.number(f"{key}.start", start))
    starts = ValueReader(model).value(f"{key}.start", name, start)
    if not isinstance(starts, np.ndarray):
        raise read.refuse(f"{key}.start", start, "give an array, or one number")
    labels = {at: tidy(element_name(model, name, param.shape, at)) for at in np.ndindex(param.shape)}
    return {
        label: _read_one(f"free.{label}", read.single("free", model, label), spec | {"start": starts[at].item()})
        for at, label in labels.items()
    }


def _read_parameters(model: Model, given: dict[str, Any], settled: list[str]) -> dict[str, Free]:
    """An element that is named by itself, here or among those `settled`, is no part of its whole array."""
    named = {locate_param(model, name, "parameter in free:") for name in given}
    named |= {locate_param(model, name, "parameter in params or inputs:") for name in settled}
    free: dict[str, Free] = {}
    for name, spec in given.items():
        if name in model.params and model.params[name].shape:
            elements = _read_array(model, name, spec)
            free |= {label: own for label, own in elements.items() if locate_param(model, label) not in named}
        else:
            free[tidy(name)] = _read_one(f"free.{name}", read.single("free", model, name), spec)
    return free


def _read_pool(name: str, own: Free, given: dict[str, Any], params: dict[str, Any]) -> Pool:
    assert own.pool and own.prior
    mean, sd = own.prior.arguments
    usual = {f"{name}_mean": Param(mean), f"{name}_sd": Param(sd / 2, above=0)}
    found: list[Free | float] = []
    for label, param in usual.items():
        if label in params and label in given:
            raise SweepError(f"{label!r} must be in just one of free and params.")
        if label in params:
            found.append(read.setting(f"params.{label}", param, params[label]))
            continue
        spec = given.get(label, {})
        read.mapping(f"free.{label}", spec if isinstance(spec, Mapping) else {}, _OPTIONS[:4])
        has_a_start = not isinstance(spec, Mapping) or "start" in spec
        reader = _read_one if has_a_start else _within_bounds
        found.append(reader(f"free.{label}", param, spec))
    return Pool(name, own.pool, *found)


def _within_bounds(key: str, param: Param, spec: Any) -> Free:
    """With the usual start or, if the bounds that were given leave that out, one between them."""
    support = read_prior(f"{key}.prior", spec["prior"]).support if "prior" in spec else (-math.inf, math.inf)
    low = max(read.number(f"{key}.low", spec["low"]) if "low" in spec else -math.inf, support[0])
    high = min(read.number(f"{key}.high", spec["high"]) if "high" in spec else math.inf, support[1])
    return _read_one(key, replace(param, default=float(np.clip(param.default, low, high))), spec)


def pools_names(given: Any) -> set[str]:
    """Of the means and SDs of the pools in `free`, which are no parameters of the model."""
    pooled = [
        name for name, spec in read.mapping("free", given).items() if isinstance(spec, Mapping) and "pool" in spec
    ]
    return {f"{tidy(name)}_{what}" for name in pooled for what in ("mean", "sd")}


def read_free(model: Model, given: Any, params: Any, inputs: list[str]) -> tuple[dict[str, Free], tuple[Pool, ...]]:
    specs = read.mapping("free", given)
    params = read.mapping("params", params)
    of_pools = pools_names(specs)
    if clashes := of_pools & set(model.params):
        raise SweepError(f"A pool adds {min(clashes)}, which is a parameter of the model already. Rename that.")
    own = {name: spec for name, spec in specs.items() if name not in of_pools}
    free = _read_parameters(model, own, [*(name for name in params if name not in of_pools), *inputs])
    if not free:
        raise read.refuse("free", free, "give the parameters to fit and where to start, as in {r: 1.0}")
    return free, tuple(_read_pool(name, parameter, specs, params) for name, parameter in free.items() if parameter.pool)
