"""A sweep over a fit's draws: what it takes from the fit, and a start from the last census."""

import functools
import json
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model, Param
from sweep.kernels.runtime.tracing.contract import named_arrays
from sweep.kernels.runtime.tracing.noise import Noise
from sweep.store.variables import stored_request

from .design import Axis


def held_in_fit(fit: xr.Dataset | None, model: Model) -> dict[str, Any]:
    """The `params`, `dt` and `solver` that a fit was given. Its draws mean little without them."""
    request = stored_request(fit) if fit is not None else {}
    held = {
        key: request[key] for key in ("params", "dt", "solver") if key in request and (model.rates or key != "solver")
    }
    unused = set(json.loads(fit.attrs.get("error_params", "[]")) if fit is not None else ()) - set(model.params)
    return held | {"params": {name: x for name, x in held.get("params", {}).items() if name not in unused}}


def draws_of(fit: xr.Dataset, model: Model) -> dict[str, np.ndarray]:
    draws = fit["draws"].isel(parameter=fit["in_model"].values | fit["parameter"].isin(list(model.params)).values)
    return {str(name): draws.sel(parameter=name).values for name in draws["parameter"].values}


def usable_draws(fit: xr.Dataset) -> xr.Dataset:
    is_usable = fit["draws"].notnull().all("parameter").values
    if lost := int((~is_usable).sum()):
        warnings.warn(f"{lost} of the fit's draws did not converge and are left out.", SweepWarning, 2)
    return fit.isel(draw=is_usable)


def last_states(fit: xr.Dataset, series: Any, given: Collection[str]) -> dict[str, Any]:
    """`sample.state` as a stored request holds it. `given` are the parameters that the sweep sets."""
    if "last_state" not in fit:
        raise SweepError('sample.state="last" needs the hidden state, which a fit with prediction="filter" estimates.')
    request, labels = stored_request(fit), [str(each) for each in np.atleast_1d(fit["series"].values)]
    driven = [name for name, value in request["params"].items() if isinstance(value, dict)]
    if lacking := [name for name in (*request["fit"].get("inputs", ()), *driven) if name not in given]:
        raise SweepError(
            f"The fit took {lacking[0]} from data, so a forecast needs its values from the last census on. Give "
            f"params.{lacking[0]}, as a number or a series."
        )
    if series is None and len(labels) > 1:
        raise SweepError(f"The fit has several series. Say which to forecast, as in sample.series={labels[0]!r}.")
    label = labels[0] if series is None else read.choice("sample.series", str(series), labels)
    rows = (fit["last_state"].sel(series=label) if "series" in fit.dims else fit["last_state"]).values
    parts, start = [], 0
    for name, dtype, shape in json.loads(fit.attrs["state_layout"]):
        start, values = start + int(np.prod(shape)), rows[:, start : start + int(np.prod(shape))]
        parts.append({"name": name, "type": dtype, "values": values.reshape(-1, *shape).tolist()})
    return {"step": fit.attrs["last_step"], "parts": parts}


def layout_of(state: Any) -> list[str]:
    """The names of a state's arrays."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(state)]


def _later(function: Callable[..., Any] | None, by: float) -> Any:
    """A function of (state, p, t, ...), whose time goes on from the last census."""

    def shifted(state: Any, p: Any, t: Any, *rest: Any) -> Any:
        assert function
        return function(state, p, t + by, *rest)

    return function and functools.wraps(function)(shifted)


def from_state(model: Model, axis: Axis, given: Any) -> tuple[Model, Axis]:
    """Each set of a sample starts from its own state, whose arrays become parameters of the model."""
    try:
        step, names = int(given["step"]), [part["name"] for part in given["parts"]]
        types = [np.dtype(part["type"]) for part in given["parts"]]
        arrays = [
            np.array(part["values"], float).astype(dtype) for part, dtype in zip(given["parts"], types, strict=True)
        ]
        is_sound = all(len(array) == len(axis.labels) for array in arrays)
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not is_sound or model.init is None:
        raise read.refuse("sample.state", given, 'give "last", with a fit of this model as the table')
    # Whole numbers go as int32, whose bits serve for the words of a random key too.
    tables = {f"_state_{i}": list(x if x.dtype.kind == "f" else x.astype(np.int32)) for i, x in enumerate(arrays)}
    params = {name: Param(rows[0].astype(float), integer=rows[0].dtype.kind != "f") for name, rows in tables.items()}

    @functools.wraps(model.init)
    def init(p: Any, rng: Any) -> Any:
        assert model.init
        like = named_arrays(model.init(p, rng), "init")
        if layout_of(like) != names or [x.shape for x in jax.tree.leaves(like)] != [x.shape[1:] for x in arrays]:
            raise SweepError(f"The fit's state ({', '.join(names)}) is not that of this model.")
        leaves = [
            getattr(p, name).astype(float if kind.kind == "f" else kind)
            for name, kind in zip(tables, types, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    later = replace(
        model,
        params={**model.params, **params},
        init=init,
        step=_later(model.step, step),
        rates=_later(model.rates, step * model.dt),
        stop=_later(model.stop, step),
        events={name: _later(event, step) for name, event in model.events.items()},
    )
    values = axis.values | dict.fromkeys(tables, axis.labels)
    return later, replace(axis, values=values, tables=tables, spec=axis.spec | {"state": given})


class Source(NamedTuple):
    """What a sweep needs to know of the fit that it draws from."""

    settled: frozenset[str]  # parameters that were estimated, or given a value on purpose
    residuals: str  # their SDs, in words; nothing if the fit was of the model's noise

    @classmethod
    def of(cls, fit: xr.Dataset, given: Collection[str]) -> "Source":
        keys, names = stored_request(fit).get("fit", {}), np.atleast_1d(fit["variable"].values)
        if keys.get("prediction") == "filter" or fit.attrs.get("likelihood") == "model":
            return cls(frozenset(str(name).partition("[")[0] for name in (*given, *fit["parameter"].values)), "")
        sds = ", ".join(f"{name} {sd:.3g}" for name, sd in zip(names, np.atleast_1d(fit["noise"].values), strict=True))
        said = f"The fit's residual SD is {sds}, on the {keys.get('transform', 'plain')} scale. "
        return cls(frozenset(name.partition("[")[0] for name in given), said)

    def warn_of(self, noise: Noise, params: Mapping[str, Any]) -> None:
        names = noise.only or noise.in_spread
        guessed = sorted(names - self.settled) if noise.only or not names & self.settled else []
        if guessed or (self.residuals and noise.is_arbitrary and not names):
            values = [f"{name}={params[name]:g}" if isinstance(params.get(name), float) else name for name in guessed]
            warnings.warn(
                f"The fit did not estimate the model's noise, so this sweep runs with {', '.join(values) or 'it'} "
                f"as it stands, and risks may be far off. {self.residuals}Free it in a fit with "
                'prediction="filter", or set it in params.',
                SweepWarning,
                stacklevel=2,
            )
