"""A fit as a Dataset, and what is wrong with it in words."""

from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.elements import declared
from sweep.tables.series import column_names

from .forecast import fitted
from .problem import Data, Problem, candidates, following, transformed

_DIMS = ("series", "time", "variable")


def data_variables(problem: Problem, z: np.ndarray, data: Data) -> dict[str, Any]:
    request, predicted = problem.request, fitted(problem, z, data)
    gap = transformed(data.observed, request.transform) - transformed(predicted, request.transform)
    residual = np.where(data.used, gap, np.nan)
    # An extinct population is predicted exactly, and says nothing about noise.
    informative = ~np.isnan(residual) & ((data.observed != 0) | (predicted != 0))
    freedom = informative.sum((0, 1)) * max(1 - len(request.free) / max(informative.sum(), 1), 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        noise = np.sqrt(np.where(informative, residual**2, 0).sum((0, 1)) / freedom)
    return {
        "observed": (_DIMS, data.observed),
        "fitted": (_DIMS, predicted),
        "residual": (_DIMS, residual, {"long_name": f"observed less fitted, on the {request.transform} scale"}),
        "noise": ("variable", noise, {"long_name": f"SD of the residuals, on the {request.transform} scale"}),
        "used": ("variable", data.used.sum((0, 1))),
        "left_out": ("variable", (following(request) & ~data.used).sum((0, 1)), {"long_name": "values not used"}),
        "skipped": (
            "variable",
            (following(request) & ~candidates(request)).sum((0, 1)),
            {"long_name": "values not used, as they follow a gap"},
        ),
    }


def coords(problem: Problem) -> dict[str, Any]:
    request, series = problem.request, problem.request.series
    params, dates = {name: declared(request.model, name) for name in series.inputs}, series.clock.dates(series.times)
    return {
        "parameter": np.array(list(problem.free), object),
        "in_model": ("parameter", [name in request.free for name in problem.free]),
        "series": np.array(series.labels, object),
        "time": (
            "time",
            series.times,
            {
                "long_name": ", ".join(column_names(request.resolved["fit"], "time")) or "time",
                "units": series.clock.times.unit,
            },
        ),
        **({} if dates is None else {"date": ("time", dates)}),
        "variable": np.array(series.names, object),
        **{
            f"input_{name}": (
                _DIMS[: values.ndim],
                values,
                {"long_name": params[name].doc or name, "units": params[name].unit},
            )
            for name, values in series.inputs.items()
        },
    }


def problems(ds: xr.Dataset) -> list[str]:
    def named(wrong: xr.DataArray) -> str:
        return ", ".join(map(str, wrong[wrong.dims[0]].values[wrong.values][:12]))

    found = []
    if not ds["converged"] and "r_hat" in ds:
        found.append(
            f"The chains did not converge (R-hat up to {float(ds['r_hat'].max()):.3f}, effective size down to "
            f"{float(ds['ess'].min()):.0f}, {int(ds['divergences'])} divergences): draw more, or narrow the bounds."
        )
    elif not ds["converged"]:
        found.append("The fit did not converge: try other starting values, or more starts.")
    if names := named(ds["at_bound"]):
        found.append(f"On a bound: {names}.")
    if names := named(~ds["identifiable"]):
        found.append(f"Not identifiable from these data: {names}. Fix one of them in params.")
    if "draws" in ds and (lost := int(ds["draws"].isnull().any("parameter").sum())) > 0.01 * ds.sizes["draw"]:
        found.append(f"{lost} of {ds.sizes['draw']} refits did not converge, and are left out of the intervals.")
    if skipped := int(ds["skipped"].sum()):
        found.append(
            f"{skipped:,} of {int((ds['used'] + ds['left_out']).sum()):,} values follow a gap, and are left out. With "
            'gaps="bridge" the model steps across each gap, and they are used.'
        )
    idle = (ds["observed"].notnull().sum("time") > 2).any("variable") & ds["residual"].isnull().all(
        ["time", "variable"]
    )
    if names := named(idle):
        found.append(f"No step could be used from the series {names}: fit those on their own, at their own time step.")
    return found
