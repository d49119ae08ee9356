"""The layout of a result: its coordinates and attributes."""

import json

import numpy as np
import xarray as xr

from sweep.kernels.elements import ELEMENT_PATTERN, declared_param
from sweep.kernels.errors import SweepError
from sweep.request.axes.design import Axis
from sweep.request.observers.context import named_dims
from sweep.store.format import provenance
from sweep.store.variables import NARROW_TILE, VariableSpec

from .plan import Plan


def _storable(values: np.ndarray) -> np.ndarray:
    """Convert an object array to numbers or booleans if all its values are such, and otherwise to text."""
    if values.dtype != object:
        return values
    typed = np.array(values.tolist())
    return typed if typed.dtype.kind in "bif" else np.array([str(value) for value in values], object)


def _axis_coords(plan: Plan, axis: Axis) -> list[tuple[str, VariableSpec]]:
    """List the coordinates of one axis of the design: its labels, and the values of the parameters that it sets."""
    coords = [(axis.name, (axis.name, _storable(axis.labels), axis.attrs))]
    for name, values in axis.values.items():
        if axis.lists_values and name != axis.name and name not in axis.tables:
            param = declared_param(plan.request.model, name)
            attrs = {"long_name": param.doc, "units": param.unit}
            if "log" in axis.spec.get("ranges", {}).get(name, ()):
                attrs["spacing"] = "log"
            coords.append((name, (axis.name, _storable(values), attrs)))
    return coords


def _model_coords(plan: Plan, taken: set[str]) -> list[tuple[str, VariableSpec]]:
    """List the coordinates of the model's named dimensions that stored variables use. `taken` has the names in use."""
    model = plan.request.model
    named = {dim: labels for name in model.dims for dim, labels in named_dims(model, name).items()}
    sizes: dict[str, int] = {}
    for name, column in plan.kind.columns.items():
        for dim, size in zip(column.dims, column.values.shape[1:], strict=True):
            if dim not in named:
                continue
            is_taken = dim in taken or dim == "replicate" or column.dims.count(dim) > 1
            if is_taken or sizes.setdefault(dim, size) != size:
                raise SweepError(
                    f"The axis {dim!r} of {name} has another length elsewhere, or is the name of another dimension. "
                    "Rename it."
                )
    return [(dim, (dim, _storable(np.array(named[dim] or range(size), object)))) for dim, size in sizes.items()]


def empty_result(plan: Plan, device: str) -> xr.Dataset:
    """Build a result with its coordinates and attributes, but no variables."""
    request = plan.request
    coords = [coord for axis in request.design.axes for coord in _axis_coords(plan, axis)]
    coords += plan.kind.observer_coords
    coords += _model_coords(plan, {name for name, _ in coords})
    coords += plan.kind.kind_coords.items()
    names = [*plan.kind.columns, *(name for name, _ in coords)]
    for name in names:
        if names.count(name) > 1 or not ELEMENT_PATTERN.sub(r"\1", str(name)).isidentifier():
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
        "stochastic": int(plan.is_random),
    }
    if plan.narrow_tile:
        attrs[NARROW_TILE] = plan.narrow_tile
    return xr.Dataset(coords=dict(coords), attrs=attrs)
