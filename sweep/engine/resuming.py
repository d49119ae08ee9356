"""Going on with a store: its design and parts are kept, and a model that cannot be compared is tried instead."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.store.identity import Different, compare
from sweep.store.reading import Store
from sweep.store.variables import RISK_TIME

from .devices import Devices
from .plan import Plan, make_plan
from .skeleton import skeleton
from .spot_check import spot_check


class Resumed(NamedTuple):
    plan: Plan
    missing: dict[int, int]  # the units that each part lacks
    doubt: str  # what could not be compared, if anything


def _with_stored_sample(plan: Plan, stored: xr.Dataset) -> Plan:
    """Another SciPy may draw another design from the same seed."""
    request = plan.request
    *grid, last = request.design.axes or [None]
    if last is None or last.name != "sample" or "ranges" not in last.spec:
        return plan
    values = {name: stored[name].values for name in last.values}
    if all(np.array_equal(values[name], last.values[name]) for name in values):
        return plan
    return make_plan(replace(request, design=replace(request.design, axes=(*grid, replace(last, values=values)))))


def _differences(plan: Plan, stored: xr.Dataset) -> list[str]:
    """In the variables, labels and coordinates."""
    if set(plan.columns) != set(stored.data_vars):
        return [
            f"its variables are {', '.join(map(str, stored.data_vars))}, and would now be {', '.join(plan.columns)}"
        ]
    found = []
    for name, column in plan.columns.items():
        array, shape = stored[name], (*plan.sizes.values(), *column.values.shape[1:])
        if (array.shape, array.dtype) != (shape, column.values.dtype):
            found.append(f"{name} was {array.dtype} {array.shape} and is now {column.values.dtype} {shape}")
        elif (was := array.attrs.get("flag_meanings")) != column.attrs.get("flag_meanings"):
            found.append(f"the labels of {name} were {was!r} and are now {column.attrs.get('flag_meanings')!r}")
    for key, coord in skeleton(plan, "").coords.items():
        old, new = stored[key].values if key in stored.coords else np.array([]), coord.values
        same = old.shape == new.shape and (
            np.allclose(old, new, rtol=1e-12, atol=0) if new.dtype.kind == "f" else old.tolist() == new.tolist()
        )
        found += [] if same else [f"its coordinate {key} has other values"]
    return found


def resume(plan: Plan, store: Store, attrs: Mapping[str, Any], devices: Devices | None) -> Resumed:
    """Refuse a store that holds anything else than the plan's result. With no `devices`, nothing is computed."""
    doubt = compare(store, attrs)
    missing, stored = store.to_fill(), store.dataset()
    plan = _with_stored_sample(plan, stored)
    design = replace(plan.request.design, earlier=tuple(json.loads(store.attrs["request"]).get("grown_from", ())))
    request = replace(plan.request, design=design)
    plan = replace(plan, request=request, chunk=store.tiling.chunk, counts_events=RISK_TIME in stored.dims)
    if found := _differences(plan, stored):
        raise Different(store, found)
    if doubt is None or devices is None or len(missing) == plan.tiling.count:
        return Resumed(plan, missing, "")
    finished = sorted(set(range(plan.tiling.count)) - set(missing))
    check = spot_check(plan, stored, finished, devices, doubt.exact)
    was, now = (json.loads(each["request"])["model"] for each in (store.attrs, attrs))
    if check.refutes or (not check.telling and was != now):
        cause = "the model has changed" + ("" if doubt.exact else ", or a fault in an earlier ecosweep has been mended")
        raise Different(store, [f"{check}, so {cause}" if check.refutes else f"model was {was} and is now {now}"])
    said = f"Its request and variables match, but the model's code cannot be compared with the store's, as {doubt.why}"
    return Resumed(plan, missing, f"{said}. In its place, {check}. If you have edited the model, use overwrite=true.")
