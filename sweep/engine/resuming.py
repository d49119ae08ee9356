"""Resuming a store. Its design and parts are kept, and a model whose code cannot be compared is spot-checked."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sweep.store.comparing import StoreMismatch, check_same_request
from sweep.store.old_releases import OutdatedStore, inconclusive_check_warning, old_sample_warning, suspect_release
from sweep.store.reading import Store
from sweep.store.variables import RISK_TIME, stored_tile_size

from .devices import Devices
from .plan import Plan, make_plan
from .result_layout import empty_result
from .spot_check import spot_check


class Resumed(NamedTuple):
    """A plan that fits an existing store, with the work that is left."""

    plan: Plan
    missing: dict[int, int]  # the number of unfinished units in each part that has any
    warning: str  # of what could not be compared, or empty


def _with_stored_sample(plan: Plan, stored: xr.Dataset) -> Plan:
    """Return the plan with the store's own sample, since another SciPy may draw another from the same seed."""
    design = plan.request.design
    sample = design.drawn_sample
    if sample is None:
        return plan
    values = {name: stored[name].values for name in sample.values}
    if all(np.array_equal(values[name], sample.values[name]) for name in values):
        return plan
    return make_plan(replace(plan.request, design=design.with_sample(values)))


def _values_match(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two coordinates have the same values, to within rounding if they are floats."""
    if old.shape != new.shape:
        return False
    if new.dtype.kind == "f":
        return np.allclose(old, new, rtol=1e-12, atol=0)
    return old.tolist() == new.tolist()


def _differences(plan: Plan, stored: xr.Dataset) -> list[str]:
    """List the ways in which the store's variables, labels and coordinates differ from the plan's."""
    columns = plan.kind.columns
    if set(columns) != set(stored.data_vars):
        return [f"its variables are {', '.join(map(str, stored.data_vars))}, and would now be {', '.join(columns)}"]
    differences = []
    for name, column in columns.items():
        array = stored[name]
        shape = (*plan.kind.sizes.values(), *column.values.shape[1:])
        old_labels = array.attrs.get("flag_meanings")
        new_labels = column.attrs.get("flag_meanings")
        if (array.shape, array.dtype) != (shape, column.values.dtype):
            differences.append(f"{name} was {array.dtype} {array.shape} and is now {column.values.dtype} {shape}")
        elif old_labels != new_labels:
            differences.append(f"the labels of {name} were {old_labels!r} and are now {new_labels!r}")
    for key, coord in empty_result(plan, "").coords.items():
        old = stored[key].values if key in stored.coords else np.array([])
        if not _values_match(old, coord.values):
            differences.append(f"its coordinate {key} has other values")
    return differences


def resume(plan: Plan, store: Store, attrs: Mapping[str, Any], devices: Devices | None) -> Resumed:
    """Adapt a plan to an existing store, and refuse a store that holds anything but the plan's result.

    `attrs` are the attributes that a new result of the plan would have. If the model's code cannot be compared with the
    store's, or the store is from a release with known bugs, some results are recomputed on `devices` as a check. With
    no `devices`, none are.
    """
    unverified = check_same_request(store, attrs)
    missing = store.units_to_fill()
    stored = store.dataset()
    freshly_drawn = plan
    plan = _with_stored_sample(plan, stored)
    sample_warning = "" if plan is freshly_drawn else old_sample_warning(store)
    design = replace(plan.request.design, earlier=tuple(json.loads(store.attrs["request"]).get("grown_from", ())))
    request = replace(plan.request, design=design)
    plan = replace(
        plan,
        request=request,
        chunk=store.chunking.chunk,
        counts_events=RISK_TIME in stored.dims,
        narrow_tile=stored_tile_size(stored),
    )
    if differences := _differences(plan, stored):
        raise StoreMismatch(store, differences)
    suspect = suspect_release(store, [kernel.program.traced for kernel in plan.kernels.values()])
    if not (unverified or suspect) or devices is None or len(missing) == plan.chunking.count:
        return Resumed(plan, missing, sample_warning)
    finished = sorted(set(range(plan.chunking.count)) - set(missing))
    check = spot_check(plan, stored, finished, devices, exact=bool(unverified and unverified.exact))
    if check.refutes and suspect:
        raise OutdatedStore(store, suspect, str(check), model_may_differ=bool(unverified))
    if check.refutes:
        raise StoreMismatch(store, [f"{check}, so the model has changed"])
    was, now = (json.loads(record["request"])["model"] for record in (store.attrs, attrs))
    if unverified and not check.conclusive and was != now:
        raise StoreMismatch(store, [f"model was {was} and is now {now}"])
    warnings = [sample_warning] if sample_warning else []
    if unverified:
        warnings.append(
            f"Its request and variables match, but the model's code cannot be compared with the store's, as "
            f"{unverified.why}. In its place, {check}. If you have edited the model, use overwrite=true."
        )
    if suspect and (check.conclusive < check.recomputed or not check.recomputed):
        warnings.append(inconclusive_check_warning(suspect, str(check)))
    if suspect:  # a fault that can only be warned of leaves the numbers as they were
        warnings += [f"Some of its runs would get this warning today: {cause}." for cause in check.warnings]
    return Resumed(plan, missing, " ".join(warnings))
