"""`extend`: whether a request holds all of a store's, and where the store's results then belong."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError
from sweep.request.axes.design import Axis, Design, Earlier, ranks, renumber
from sweep.request.checked import Request
from sweep.request.keys import MOST_EXTENSIONS
from sweep.request.validating import read_request
from sweep.store.comparing import accept_for_reuse, check_same_request, normalised_request
from sweep.store.format import with_environment
from sweep.store.reading import Store
from sweep.store.resizing import enlarge_store, extension_lock
from sweep.store.writing import existing_store

from .devices import Devices
from .plan import Plan, make_plan
from .result_layout import skeleton
from .resuming import Resumed, resume

_GROWING = ("grid", "sample", "replicates")  # the keys that may change


@dataclass(frozen=True)
class Extension:
    old: Resumed
    plan: Plan
    positions: dict[str, list[int]]  # where the old values stand on each of the new dimensions

    @property
    def is_stale(self) -> bool:
        """Whether the store's units must be computed again."""
        return not self.old.plan.kept.still_holds_for(self.plan.request)


def _cannot(store: Store, why: str) -> SweepError:
    return SweepError(f"{store.given_path} cannot be extended: {why}. It is left as it was; or choose another output.")


def _meanings(axis: Axis, precision: str) -> list[tuple[Any, ...]]:
    """What each position on an axis stands for, as the model gets it."""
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
    """Where each of the old axis's values stands on the new one."""
    if set(old.values) != set(new.values):
        raise _cannot(store, f"its axis {old.name} sets {', '.join(old.values)}, and would set {', '.join(new.values)}")
    old_meanings = _meanings(old, precision)
    new_meanings = _meanings(new, precision)
    if old_meanings == new_meanings[: len(old_meanings)]:
        return list(range(len(old_meanings)))
    if old.name == "sample":
        if "correlation" in new.spec and "correlation" in old.spec:
            why = (
                "sample.correlation pairs the values anew whenever the sample changes, so its sets would not be kept. "
                "To add sets, give as `sample` a table that has the store's sets first, and then the new ones"
            )
            raise _cannot(store, why)
        why = "its sets are not the first of the new sample. A table, `sobol` or `random` can be added to"
        raise _cannot(store, why)
    places = {meaning: position for position, meaning in enumerate(new_meanings)}
    lost = [str(label) for label, meaning in zip(old.labels, old_meanings, strict=True) if meaning not in places]
    if lost:
        shown = lost if len(lost) <= 6 else [*lost[:6], "..."]
        raise _cannot(
            store, f"grid.{old.name} must still hold each of its values unchanged, and lacks {', '.join(shown)}"
        )
    return [places[meaning] for meaning in old_meanings]


def _has_more_replicates(old: Request, new: Request) -> bool:
    """Or as many. A precision must be of the same result, and no coarser."""
    if (new.replicates or 0) < (old.replicates or 0):
        return False
    if old.target and new.target:
        return new.target.of == old.target.of and new.target.sem <= old.target.sem
    return not old.target and not new.target


def _as_stored(plan: Plan, store: Store, stored: dict[str, Any]) -> Plan:
    """The plan cut back to the size of the store, whose request is `stored`."""
    request = plan.request
    old_axes = list(stored["grid"])
    if stored["sample"]:
        old_axes.append("sample")
    new_axes = [axis.name for axis in request.design.axes]
    if old_axes != new_axes:
        raise _cannot(store, f"its axes are {old_axes}, and would be {new_axes}")
    old_size = {key: stored.get(key) for key in (*_GROWING, "grown_from")}
    try:
        smaller = read_request(request.resolved() | old_size | {"model": request.given_model}, ())
        return make_plan(replace(smaller, reference=request.reference))
    except SweepError:
        check_same_request(store, skeleton(plan, "none").attrs)  # it names the difference
        raise


def _history(old: Design, axes: tuple[Axis, ...], positions: dict[str, list[int]]) -> tuple[Earlier, ...]:
    """The designs before the one with these axes. They include the `old` one, unless only its replicates grow."""
    moved = {axis.name: positions[axis.name] for axis in axes if positions[axis.name] != list(range(len(axis.labels)))}
    history = []
    for design in old.earlier:
        now = {name: [positions[name][place] for place in places] for name, places in design.items()}
        history.append(moved | now)
    if moved:
        history.append(moved)
    return tuple(history)


def growth(plan: Plan, store: Store, devices: Devices | None) -> Extension | None:
    """How a store grows into a plan. None if the plan is no larger, and the store is simply resumed."""
    stored = normalised_request(store)
    request = plan.request
    if "runs" not in store.attrs or all(stored[key] == request.resolved()[key] for key in _GROWING):
        return None
    smaller = _as_stored(plan, store, stored)
    old = resume(smaller, store, skeleton(smaller, devices.label if devices else "none").attrs, devices)
    old_request = old.plan.request
    if not _has_more_replicates(old_request, request):
        was = json.dumps(old_request.resolved()["replicates"])
        now = json.dumps(request.resolved()["replicates"])
        raise _cannot(store, f"replicates was {was}, and {now} is not more of the same")

    axes = []
    positions = {}
    for old_axis, axis in zip(old_request.design.axes, request.design.axes, strict=True):
        if old_axis.spec == axis.spec:
            axis = old_axis  # the store's own sample stands, if another SciPy would draw it otherwise
        axes.append(axis)
        positions[axis.name] = _positions(store, old_axis, axis, request.precision)
    earlier = _history(old_request.design, tuple(axes), positions)
    if len(earlier) > MOST_EXTENSIONS:
        raise _cannot(store, f"its axes have been extended {MOST_EXTENSIONS} times, which is the limit")
    if "replicate" in plan.kept.sizes:
        positions["replicate"] = list(range(old_request.replicates or 1))

    larger = replace(request, design=replace(request.design, axes=tuple(axes), earlier=earlier))
    plan = replace(plan, request=larger, counts_events=old.plan.counts_events, narrow_tile=old.plan.narrow_tile)
    return Extension(old, plan, positions)


def extend_store(plan: Plan, path: Path, devices: Devices) -> Plan:
    """Give the store at `path`, if there is one, the plan's shape. What is new in it is unfinished."""
    with extension_lock(path):
        store = existing_store(path)
        if store is None or (found := growth(plan, store, devices)) is None:
            return plan
        accept_for_reuse(store, skeleton(found.old.plan, devices.label).attrs, found.old.doubt, unfinished=True)
        empty = skeleton(found.plan, devices.label)
        empty = empty.assign_attrs(with_environment(Store(path).attrs, empty.attrs))
        old_ranks = [ranks(size, found.positions[dim]) for dim, size in found.plan.kept.sizes.items()]
        enlarge_store(store, empty, found.plan.layout, lambda units: renumber(units, old_ranks), found.is_stale)
    return found.plan
