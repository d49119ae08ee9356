"""Building the Dataset of a fit, whatever its likelihood and method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.elements import declared_param
from sweep.request.counts.censuses import guessed_start_warning
from sweep.store.descriptions import drop_empty_attrs
from sweep.store.variables import VariableSpec

from .data.counts import DIMS
from .data.transforms import transformed
from .diagnostics import result_warnings
from .interfaces.inference import Inference
from .interfaces.likelihood import Likelihood, Noise
from .parameters.free import FittedParam
from .request import FitRequest


def build_result(
    request: FitRequest, likelihood: Likelihood, inference: Inference, request_attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Gather a method's findings, the likelihood's report and the counts. Every warning goes in `problems`."""
    vector = likelihood.vector
    report = likelihood.report(inference)
    variables = {
        "estimate": ("parameter", vector.values_of(inference.estimate)),
        "lower": ("parameter", vector.values_of(inference.ends[0])),
        "upper": ("parameter", vector.values_of(inference.ends[1])),
        "converged": bool(inference.converged),
        "at_bound": ("parameter", inference.at_bound),
        "identifiable": ("parameter", inference.identifiable),
        **inference.variables,
        **report.variables,
    }
    if inference.draws is not None:
        variables["draws"] = ("draw", "parameter"), vector.values_of(inference.draws)
    if error := inference.monte_carlo_error:
        unit = (likelihood.noise or Noise()).unit
        variables["log_likelihood_se"] = (), error.standard_error, {"long_name": "Monte Carlo error of log_likelihood"}
        variables["log_likelihood_sd"] = (), error.sd, {"long_name": f"SD of one {unit}'s log-likelihood"}
    variables |= _count_variables(request, vector.entries, report.fitted, inference.used)

    attrs = {**report.attrs, "interval": inference.interval, "problems": ""}
    if request.errors.name:
        attrs["likelihood"] = request.errors.name
    ds = xr.Dataset(variables, result_coords(request, vector.reported), {**attrs, **request_attrs})

    messages = [*result_warnings(ds, likelihood.noise_only), *inference.warnings, *report.warnings]
    messages.append(vector.check_sites(inference.used))
    if likelihood.depends_on_start:
        messages.append(
            guessed_start_warning(request.resolved["fit"], request.counts.series, request.counts.step_offset)
        )
    return ds.assign_attrs(problems=" ".join(filter(None, messages)))


def _are_in_model(request: FitRequest, entries: Mapping[str, FittedParam]) -> list[bool]:
    """For each entry, whether it is a parameter of the model, and not of the errors or of a pool."""
    return [(entry.at_site.parameter if entry.at_site else name) in request.free for name, entry in entries.items()]


def _count_variables(
    request: FitRequest, entries: Mapping[str, FittedParam], fitted: np.ndarray, used: np.ndarray
) -> dict[str, VariableSpec]:
    """The result's counts, fitted values and residuals, and its tallies of the counts that were used or left out."""
    observed = request.counts.values
    difference = transformed(observed, request.transform) - transformed(fitted, request.transform)
    residual = np.where(used, difference, np.nan)
    # An extinct population is predicted exactly, and says nothing about noise.
    informative = ~np.isnan(residual) & ((observed != 0) | (fitted != 0))
    # The parameters use up degrees of freedom, which the variables share in proportion to their counts.
    fraction_left = max(1 - sum(_are_in_model(request, entries)) / max(informative.sum(), 1), 0)
    degrees_of_freedom = informative.sum((0, 1)) * fraction_left
    with np.errstate(invalid="ignore", divide="ignore"):
        noise = np.sqrt(np.where(informative, residual**2, 0).sum((0, 1)) / degrees_of_freedom)
    predictable = request.predictable
    after_a_gap = predictable & ~request.candidates
    return {
        "observed": (DIMS, observed),
        "fitted": (DIMS, fitted),
        "residual": (DIMS, residual, {"long_name": f"observed less fitted, on the {request.transform} scale"}),
        "noise": ("variable", noise, {"long_name": f"SD of the residuals, on the {request.transform} scale"}),
        "used": ("variable", used.sum((0, 1))),
        "left_out": ("variable", (predictable & ~used).sum((0, 1)), {"long_name": "values not used"}),
        "skipped": ("variable", after_a_gap.sum((0, 1)), {"long_name": "values not used, as they follow a gap"}),
    }


def result_coords(request: FitRequest, reported: Mapping[str, FittedParam]) -> dict[str, VariableSpec]:
    """The coordinates of a fit: its parameters, series, times, variables and inputs."""
    series = request.counts.series
    time_attrs = drop_empty_attrs({"long_name": series.time_name, "units": series.time_grid.times.unit})
    coords: dict[str, VariableSpec] = {
        "parameter": np.array(list(reported), object),
        "in_model": ("parameter", _are_in_model(request, reported)),
        "series": np.array(series.labels, object),
        "time": ("time", series.times, time_attrs),
    }
    if any(entry.at_site for entry in reported.values()):
        names, sites = zip(*(entry.at_site or (name, "") for name, entry in reported.items()), strict=True)
        coords["name"] = ("parameter", np.array(names, object), {"long_name": "the parameter, without its site"})
        coords["site"] = ("parameter", np.array(sites, object), {"long_name": "its site; none if all share it"})
    if (dates := series.time_grid.dates(series.times)) is not None:
        coords["date"] = ("time", dates)
    coords["variable"] = np.array(series.names, object)
    for name, values in series.inputs.items():
        param = declared_param(request.model, name)
        attrs = drop_empty_attrs({"long_name": param.doc or name, "units": param.unit})
        coords[f"input_{name}"] = (DIMS[: values.ndim], values, attrs)
    return coords
