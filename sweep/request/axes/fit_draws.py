"""What a sweep over a fit's draws takes from the fit: the draws, its fixed settings, and its estimate of noise."""

import json
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.tracing.noise_parameters import NoiseParameters
from sweep.store.variables import stored_request
from sweep.values import ParamValue


def fixed_settings(fit: xr.Dataset | None, model: Model) -> dict[str, Any]:
    """The `params`, `dt` and `solver` that a fit was given. Its draws mean little without them.

    Parameters that the fit added to the model, for observation error or pooling, are left out. With no fit, there is
    only an empty `params`.
    """
    if fit is None:
        return {"params": {}}
    request = stored_request(fit)
    keys = ("dt", "solver") if Dynamics(model).solver_options else ("dt",)
    held = {key: request[key] for key in keys if key in request}
    added = [name for key in ("error_params", "pool_params") for name in json.loads(fit.attrs.get(key, "[]"))]
    not_in_model = set(added) - set(model.params)
    params = {name: value for name, value in request.get("params", {}).items() if name not in not_in_model}
    return held | {"params": params}


def _chosen_site(fit: xr.Dataset, series: object) -> str | None:
    """The site whose parameters are swept: that of `series`, or the only one. None if the fit has no sites."""
    sites = [str(site) for site in dict.fromkeys(fit["site"].values) if site] if "site" in fit.coords else []
    if series is not None:
        return read.choice("sample.series", str(series), sites or list(map(str, np.atleast_1d(fit["series"].values))))
    if "series" in fit.coords and not fit["series"].ndim and str(fit["series"].item()) in sites:
        return str(fit["series"].item())
    if len(sites) > 1:
        raise SweepError(
            f"The fit's parameters differ between its series ({', '.join(sites[:12])}). Say which to sweep, as in "
            f"sample.series={sites[0]!r}."
        )
    return sites[0] if sites else None


def parameter_draws(fit: xr.Dataset, model: Model, series: object = None) -> dict[str, np.ndarray]:
    """A fit's draws of the model's parameters, without the observation error's. With sites, those of one `series`."""
    site = _chosen_site(fit, series)
    names = fit.get("name", fit["parameter"])
    is_wanted = fit["in_model"] | names.isin(list(model.params))
    if "site" in fit.coords:
        is_wanted &= fit["site"].isin(["", site])
    draws = fit["draws"].transpose("parameter", "draw").values
    return {str(names.values[index]): draws[index] for index in np.flatnonzero(is_wanted)}


def constant_inputs(fit: xr.Dataset, series: object) -> dict[str, float]:
    """The inputs that were constant over time in one series of a fit's data, by parameter."""
    if series is None or "series" not in fit.dims or str(series) not in fit["series"].values:
        return {}
    selected = fit.sel(series=str(series))
    inputs = {name: selected[f"input_{normalise_key(name)}"] for name in stored_request(fit)["fit"].get("inputs", ())}
    return {name: float(value) for name, value in inputs.items() if not value.ndim}


def usable_draws(fit: xr.Dataset) -> xr.Dataset:
    """The fit without the draws that did not converge, with a warning if there were any."""
    is_usable = fit["draws"].notnull().all("parameter").values
    if lost := int((~is_usable).sum()):
        warnings.warn(f"{lost} of the fit's draws did not converge and are left out.", SweepWarning, 2)
    return fit.isel(draw=is_usable)


def _base_names(names: Iterable[object]) -> frozenset[str]:
    """Parameter names without their subscripts, so that an element stands for its array."""
    return frozenset(str(name).partition("[")[0] for name in names)


class FittedNoise(NamedTuple):
    """What a fit has determined about the model's process noise, on which a sweep's risks depend above all."""

    # The parameters that were estimated with the noise in the model, or given a value on purpose.
    determined: frozenset[str]
    residuals: str  # a sentence on the residuals' SDs; empty if the fit estimated the model's noise

    @classmethod
    def from_fit(cls, fit: xr.Dataset, given: Collection[str]) -> "FittedNoise":
        """Record what a fit estimated. `given` are the parameters to which the sweep gives values on purpose."""
        keys = stored_request(fit).get("fit", {})
        if keys.get("prediction") == "filter" or "statistics" in keys or fit.attrs.get("likelihood") == "model":
            return cls(_base_names([*given, *fit["parameter"].values]), "")
        names = np.atleast_1d(fit["variable"].values)
        sds = np.atleast_1d(fit["noise"].values)
        listed = ", ".join(f"{name} {sd:.3g}" for name, sd in zip(names, sds, strict=True))
        scale = keys.get("transform", "plain")
        return cls(_base_names(given), f"The fit's residual SD is {listed}, on the {scale} scale. ")

    def _left_at_defaults(self, noise: NoiseParameters) -> list[str]:
        """The parameters that set the size of the noise, and were left at their defaults."""
        if noise.noise_only:
            return sorted(noise.noise_only - self.determined)
        return [] if noise.in_spread & self.determined else sorted(noise.in_spread)

    def warn_if_undetermined(self, noise: NoiseParameters, params: Mapping[str, ParamValue]) -> None:
        """Warn if the sweep's process noise has a size that was neither estimated nor given."""
        at_defaults = self._left_at_defaults(noise)
        is_hard_coded = noise.has_free_spread and not (noise.noise_only or noise.in_spread)  # as in 0.2 * rng.normal()
        if not at_defaults and not (is_hard_coded and self.residuals):
            return
        values = [f"{name}={params[name]:g}" if isinstance(params.get(name), float) else name for name in at_defaults]
        warnings.warn(
            f"The fit did not estimate the model's noise, so this sweep runs with {', '.join(values) or 'it'} "
            f"as it stands, and risks may be far off. {self.residuals}Free it in a fit with "
            'prediction="filter", or set it in params.',
            SweepWarning,
            stacklevel=2,
        )
