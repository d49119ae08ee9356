"""Going on with a store: its design and parts are kept, and a model that cannot be compared is tried instead."""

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
from .result_layout import skeleton
from .spot_check import spot_check


class Resumed(NamedTuple):
    plan: Plan
    missing: dict[int, int]  # the units that each part lacks
    doubt: str  # what could not be compared, if anything


def _with_stored_sample(plan: Plan, stored: xr.Dataset) -> Plan:
    """Another SciPy may draw another design from the same seed, so the store's own sample stands."""
    design = plan.request.design
    sample = design.drawn_sample
    if sample is None:
        return plan
    values = {name: stored[name].values for name in sample.values}
    if all(np.array_equal(values[name], sample.values[name]) for name in values):
        return plan
    return make_plan(replace(plan.request, design=design.with_sample(values)))


def _are_alike(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape:
        return False
    if new.dtype.kind == "f":
        return np.allclose(old, new, rtol=1e-12, atol=0)
    return old.tolist() == new.tolist()


def _differences(plan: Plan, stored: xr.Dataset) -> list[str]:
    """In the variables, labels and coordinates."""
    columns = plan.kept.columns
    if set(columns) != set(stored.data_vars):
        return [f"its variables are {', '.join(map(str, stored.data_vars))}, and would now be {', '.join(columns)}"]
    found = []
    for name, column in columns.items():
        array = stored[name]
        shape = (*plan.kept.sizes.values(), *column.values.shape[1:])
        old_labels = array.attrs.get("flag_meanings")
        new_labels = column.attrs.get("flag_meanings")
        if (array.shape, array.dtype) != (shape, column.values.dtype):
            found.append(f"{name} was {array.dtype} {array.shape} and is now {column.values.dtype} {shape}")
        elif old_labels != new_labels:
            found.append(f"the labels of {name} were {old_labels!r} and are now {new_labels!r}")
    for key, coord in skeleton(plan, "").coords.items():
        old = stored[key].values if key in stored.coords else np.array([])
        if not _are_alike(old, coord.values):
            found.append(f"its coordinate {key} has other values")
    return found


def resume(plan: Plan, store: Store, attrs: Mapping[str, Any], devices: Devices | None) -> Resumed:
    """Refuse a store that holds anything else than the plan's result. With no `devices`, nothing is computed."""
    doubt = check_same_request(store, attrs)
    missing = store.units_to_fill()
    stored = store.dataset()
    as_drawn_today = plan
    plan = _with_stored_sample(plan, stored)
    of_the_sample = "" if plan is as_drawn_today else old_sample_warning(store)
    design = replace(plan.request.design, earlier=tuple(json.loads(store.attrs["request"]).get("grown_from", ())))
    request = replace(plan.request, design=design)
    plan = replace(
        plan,
        request=request,
        chunk=store.chunking.chunk,
        counts_events=RISK_TIME in stored.dims,
        narrow_tile=stored_tile_size(stored),
    )
    if found := _differences(plan, stored):
        raise StoreMismatch(store, found)
    suspect = suspect_release(store, [kernel.program.traced for kernel in plan.kernels.values()])
    if not (doubt or suspect) or devices is None or len(missing) == plan.chunking.count:
        return Resumed(plan, missing, of_the_sample)
    finished = sorted(set(range(plan.chunking.count)) - set(missing))
    check = spot_check(plan, stored, finished, devices, exact=bool(doubt and doubt.exact))
    if check.refutes and suspect:
        raise OutdatedStore(store, suspect, str(check), model_may_differ=bool(doubt))
    if check.refutes:
        raise StoreMismatch(store, [f"{check}, so the model has changed"])
    was, now = (json.loads(record["request"])["model"] for record in (store.attrs, attrs))
    if doubt and not check.telling and was != now:
        raise StoreMismatch(store, [f"model was {was} and is now {now}"])
    said = [of_the_sample] if of_the_sample else []
    if doubt:
        said.append(
            f"Its request and variables match, but the model's code cannot be compared with the store's, as "
            f"{doubt.why}. In its place, {check}. If you have edited the model, use overwrite=true."
        )
    if suspect and (check.telling < check.tried or not check.tried):
        said.append(inconclusive_check_warning(suspect, str(check)))
    if suspect:  # a fault that can only be warned of leaves the numbers as they were
        said += [f"Some of its runs would get this warning today: {cause}." for cause in check.warnings]
    return Resumed(plan, missing, " ".join(said))
