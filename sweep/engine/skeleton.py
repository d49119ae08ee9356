"""The shape of a result: its coordinates and attributes."""

import json
from typing import Any

import numpy as np
import xarray as xr

from sweep.kernels.errors import SweepError
from sweep.request.design import Axis
from sweep.store.format import provenance

from .plan import Plan
from .summary import summary_coords


def _plain(values: np.ndarray) -> np.ndarray:
    """Choices as numbers or booleans where they all are, and otherwise as text."""
    if values.dtype != object:
        return values
    typed = np.array(values.tolist())
    return typed if typed.dtype.kind in "bif" else np.array([str(value) for value in values], object)


def _axis_coords(plan: Plan, axis: Axis) -> list[tuple[str, Any]]:
    params = plan.request.model.params
    coords = [(axis.name, (axis.name, _plain(axis.labels), axis.attrs))]
    for name, values in axis.values.items():
        if axis.lists_values and name != axis.name:
            attrs = {"long_name": params[name].doc, "units": params[name].unit}
            if "log" in axis.spec.get("ranges", {}).get(name, ()):
                attrs["spacing"] = "log"
            coords.append((name, (axis.name, _plain(values), attrs)))
    return coords


def skeleton(plan: Plan, device: str) -> xr.Dataset:
    """A result with everything but its variables."""
    request = plan.request
    coords = [coord for axis in request.design.axes for coord in _axis_coords(plan, axis)]
    coords += [coord for observer in plan.observers for coord in observer.coords.items()]
    if request.quantiles is not None:
        coords += summary_coords(plan.run_columns(plan.blank(1)), request.quantiles).items()
    elif request.replicates:
        coords.append(("replicate", np.arange(request.replicates)))
    names = [*plan.columns, *(name for name, _ in coords)]
    for name in names:
        if names.count(name) > 1 or not str(name).isidentifier():
            raise SweepError(
                f"The name {name!r} cannot be used: each axis and result needs its own, of letters, digits and _. "
                "Rename the axis (with `sets` naming its parameter) or the output, or drop the second observer."
            )
    attrs = {
        **provenance(request.resolved(), request.name, device, str(plan.identity)),
        "description": request.description,
        "figures": json.dumps(request.figures or {}),
        "draws_figures": int(request.figures is not None),
        "runs": request.runs,
    }
    return xr.Dataset(coords=dict(coords), attrs=attrs)
