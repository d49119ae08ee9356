"""A sweep over a fit's draws: what it takes from the fit."""

import json
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.tracing.noise import Noise
from sweep.store.variables import stored_request


def held_in_fit(fit: xr.Dataset | None, model: Model) -> dict[str, Any]:
    """The `params`, `dt` and `solver` that a fit was given. Its draws mean little without them."""
    if fit is None:
        return {"params": {}}
    request = stored_request(fit)
    keys = ("dt", "solver") if Dynamics(model).solver_defaults else ("dt",)
    held = {key: request[key] for key in keys if key in request}
    of_the_error_alone = set(json.loads(fit.attrs.get("error_params", "[]"))) - set(model.params)
    params = {name: value for name, value in request.get("params", {}).items() if name not in of_the_error_alone}
    return held | {"params": params}


def draws_of(fit: xr.Dataset, model: Model) -> dict[str, np.ndarray]:
    """Of the model's own parameters, and not those of the observation error."""
    is_the_models = fit["in_model"] | fit["parameter"].isin(list(model.params))
    draws = fit["draws"].isel(parameter=is_the_models.values)
    return {str(name): draws.sel(parameter=name).values for name in draws["parameter"].values}


def usable_draws(fit: xr.Dataset) -> xr.Dataset:
    is_usable = fit["draws"].notnull().all("parameter").values
    if lost := int((~is_usable).sum()):
        warnings.warn(f"{lost} of the fit's draws did not converge and are left out.", SweepWarning, 2)
    return fit.isel(draw=is_usable)


def _whole_names(names: Iterable[object]) -> frozenset[str]:
    """An element stands for its array."""
    return frozenset(str(name).partition("[")[0] for name in names)


class FittedNoise(NamedTuple):
    """What the fit that a sweep draws from has said of the model's noise. A risk depends on that above all."""

    settled: frozenset[str]  # parameters that were estimated with the noise in the model, or given a value on purpose
    residuals: str  # a sentence on their SDs; nothing if the fit was of the model's noise

    @classmethod
    def of(cls, fit: xr.Dataset, given: Collection[str]) -> "FittedNoise":
        keys = stored_request(fit).get("fit", {})
        if keys.get("prediction") == "filter" or fit.attrs.get("likelihood") == "model":
            return cls(_whole_names([*given, *fit["parameter"].values]), "")
        names = np.atleast_1d(fit["variable"].values)
        sds = np.atleast_1d(fit["noise"].values)
        listed = ", ".join(f"{name} {sd:.3g}" for name, sd in zip(names, sds, strict=True))
        scale = keys.get("transform", "plain")
        return cls(_whole_names(given), f"The fit's residual SD is {listed}, on the {scale} scale. ")

    def _guessed(self, noise: Noise) -> list[str]:
        """The parameters that set the size of the noise, and were left at their defaults."""
        if noise.only:
            return sorted(noise.only - self.settled)
        return [] if noise.in_spread & self.settled else sorted(noise.in_spread)

    def warn_of(self, noise: Noise, params: Mapping[str, Any]) -> None:
        guessed = self._guessed(noise)
        is_written_in = noise.is_arbitrary and not (noise.only or noise.in_spread)  # as in 0.2 * rng.normal()
        if not guessed and not (is_written_in and self.residuals):
            return
        values = [f"{name}={params[name]:g}" if isinstance(params.get(name), float) else name for name in guessed]
        warnings.warn(
            f"The fit did not estimate the model's noise, so this sweep runs with {', '.join(values) or 'it'} "
            f"as it stands, and risks may be far off. {self.residuals}Free it in a fit with "
            'prediction="filter", or set it in params.',
            SweepWarning,
            stacklevel=2,
        )
