"""Extending a store: checking that a request contains the store's, and finding where the old results belong."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError
from sweep.request.axes.design import Axis, Design, EarlierDesign, renumber, subset_indices
from sweep.request.checked import Request
from sweep.request.keys import MAX_EXTENSIONS
from sweep.request.validating import read_request
from sweep.store.comparing import accept_for_reuse, check_same_request, normalised_request
from sweep.store.format import with_environment
from sweep.store.locking import extension_lock
from sweep.store.reading import Store
from sweep.store.resizing import enlarge_store
from sweep.store.writing import existing_store

from .devices import Devices
from .plan import Plan, make_plan
from .result_layout import empty_result
from .resuming import Resumed, resume

_EXTENDABLE_KEYS = ("grid", "sample", "replicates")  # the keys that may change


@dataclass(frozen=True)
class Extension:
    """How a store grows: the store as it is, the larger plan, and where the old values go."""

    old: Resumed
    plan: Plan
    positions: dict[str, list[int]]  # for each dimension, the new index of each old value

    @property
    def is_stale(self) -> bool:
        """Whether the store's units must be computed again."""
        return not self.old.plan.kind.is_valid_for(self.plan.request)


def _extension_error(store: Store, why: str) -> SweepError:
    return SweepError(f"{store.given_path} cannot be extended: {why}. It is left as it was; or choose another output.")


def _axis_entries(axis: Axis, precision: str) -> list[tuple[object, ...]]:
    """List what each position on an axis stands for: a case, or parameter values at the model's precision."""
    if isinstance(axis.spec, dict) and "cases" in axis.spec:
        return [(label, json.dumps(case, sort_keys=True)) for label, case in axis.spec["cases"].items()]
    columns = []
    for name in sorted(axis.values):
        values = axis.values[name]
        if values.dtype.kind == "f":
            values = values.astype(precision)
        columns.append(values.tolist())
    return list(zip(*columns, strict=True))


def _positions(store: Store, old: Axis, new: Axis, precision: str) -> list[int]:
    """Find the index on the new axis of each of the old axis's values. Refuse the extension if any is lost."""
    if set(old.values) != set(new.values):
        raise _extension_error(
            store, f"its axis {old.name} sets {', '.join(old.values)}, and would set {', '.join(new.values)}"
        )
    old_entries = _axis_entries(old, precision)
    new_entries = _axis_entries(new, precision)
    if old_entries == new_entries[: len(old_entries)]:
        return list(range(len(old_entries)))
    if old.name == "sample":
        if "correlation" in new.spec and "correlation" in old.spec:
            why = (
                "sample.correlation pairs the values anew whenever the sample changes, so its sets would not be kept. "
                "To add sets, give as `sample` a table that has the store's sets first, and then the new ones"
            )
            raise _extension_error(store, why)
        why = "its sets are not the first of the new sample. A table, `sobol` or `random` can be added to"
        raise _extension_error(store, why)
    new_positions = {entry: position for position, entry in enumerate(new_entries)}
    lost = [str(label) for label, entry in zip(old.labels, old_entries, strict=True) if entry not in new_positions]
    if lost:
        shown = lost if len(lost) <= 6 else [*lost[:6], "..."]
        raise _extension_error(
            store, f"grid.{old.name} must still hold each of its values unchanged, and lacks {', '.join(shown)}"
        )
    return [new_positions[entry] for entry in old_entries]


def _keeps_all_replicates(old: Request, new: Request) -> bool:
    """Whether the new request has at least the old one's replicates.

    A target standard error must be for the same result, and no larger.
    """
    if (new.replicates or 0) < (old.replicates or 0):
        return False
    if old.target and new.target:
        return new.target.of == old.target.of and new.target.sem <= old.target.sem
    return not old.target and not new.target


def _plan_at_stored_size(plan: Plan, store: Store, stored: dict[str, Any]) -> Plan:
    """Cut a plan back to the grid, sample and replicates of the store, whose request is `stored`."""
    request = plan.request
    old_axes = list(stored["grid"])
    if stored["sample"]:
        old_axes.append("sample")
    new_axes = [axis.name for axis in request.design.axes]
    if old_axes != new_axes:
        raise _extension_error(store, f"its axes are {old_axes}, and would be {new_axes}")
    old_size = {key: stored.get(key) for key in (*_EXTENDABLE_KEYS, "grown_from")}
    try:
        smaller = read_request(request.resolved() | old_size | {"model": request.given_model}, ())
        return make_plan(replace(smaller, reference=request.reference))
    except SweepError:
        check_same_request(store, empty_result(plan, "none").attrs)  # raises an error that names the difference
        raise


def _earlier_designs(old: Design, axes: tuple[Axis, ...], positions: dict[str, list[int]]) -> tuple[EarlierDesign, ...]:
    """List the designs (sets of cells) that a store had before it grew to these axes, as positions on those axes.

    They let old cells keep their random draws. The `old` design is among them, unless only its replicates grow.
    """
    moved = {axis.name: positions[axis.name] for axis in axes if positions[axis.name] != list(range(len(axis.labels)))}
    history = []
    for design in old.earlier:
        renumbered = {name: [positions[name][index] for index in indices] for name, indices in design.items()}
        history.append(moved | renumbered)
    if moved:
        history.append(moved)
    return tuple(history)


def plan_extension(plan: Plan, store: Store, devices: Devices | None) -> Extension | None:
    """Work out how a store grows into a plan, without changing the store. `devices` is as for `resume`.

    Return None if the grid, sample and replicates are the store's own, or if the store is a fit's. Raise an error if
    the plan lacks any of the store's values or replicates, or differs from it in anything else.
    """
    stored = normalised_request(store)
    request = plan.request
    if "runs" not in store.attrs or all(stored[key] == request.resolved()[key] for key in _EXTENDABLE_KEYS):
        return None
    smaller = _plan_at_stored_size(plan, store, stored)
    old = resume(smaller, store, empty_result(smaller, devices.label if devices else "none").attrs, devices)
    old_request = old.plan.request
    if not _keeps_all_replicates(old_request, request):
        was = json.dumps(old_request.resolved()["replicates"])
        now = json.dumps(request.resolved()["replicates"])
        raise _extension_error(store, f"replicates was {was}, and {now} is not more of the same")

    axes = []
    positions = {}
    for old_axis, axis in zip(old_request.design.axes, request.design.axes, strict=True):
        if old_axis.spec == axis.spec:
            axis = old_axis  # keeps the stored sample, which another SciPy might draw differently
        axes.append(axis)
        positions[axis.name] = _positions(store, old_axis, axis, request.precision)
    earlier = _earlier_designs(old_request.design, tuple(axes), positions)
    if len(earlier) > MAX_EXTENSIONS:
        raise _extension_error(store, f"its axes have been extended {MAX_EXTENSIONS} times, which is the limit")
    if "replicate" in plan.kind.sizes:
        positions["replicate"] = list(range(old_request.replicates or 1))

    larger = replace(request, design=replace(request.design, axes=tuple(axes), earlier=earlier))
    plan = replace(plan, request=larger, counts_events=old.plan.counts_events, narrow_tile=old.plan.narrow_tile)
    return Extension(old, plan, positions)


def extend_store(plan: Plan, path: Path, devices: Devices) -> Plan:
    """Enlarge the store at `path`, if there is one, to the plan's shape, and return the plan to go on with.

    The store's new units are marked as unfinished.
    """
    with extension_lock(path):
        store = existing_store(path)
        if store is None or (extension := plan_extension(plan, store, devices)) is None:
            return plan
        accept_for_reuse(
            store, empty_result(extension.old.plan, devices.label).attrs, extension.old.warning, unfinished=True
        )
        empty = empty_result(extension.plan, devices.label)
        empty = empty.assign_attrs(with_environment(Store(path).attrs, empty.attrs))
        old_ranks = [subset_indices(size, extension.positions[dim]) for dim, size in extension.plan.kind.sizes.items()]
        enlarge_store(store, empty, extension.plan.layout, lambda units: renumber(units, old_ranks), extension.is_stale)
    return extension.plan
