"""A sweep over a fit's draws: what it takes from the fit."""

import json
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.tracing.noise import Noise
from sweep.store.variables import stored_request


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


class Source(NamedTuple):
    """What a sweep needs to know of the fit that it draws from."""

    settled: frozenset[str]  # parameters that were estimated, or given a value on purpose
    residuals: str  # their SDs, in words; nothing if the fit was of the model's noise

    @classmethod
    def of(cls, fit: xr.Dataset, given: Collection[str]) -> "Source":
        keys = stored_request(fit).get("fit", {})
        names = np.atleast_1d(fit["variable"].values)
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
