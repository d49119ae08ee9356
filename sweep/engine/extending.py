"""`extend`: whether a request holds all of a store's, and where the store's results then belong."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError
from sweep.request.design import Axis, ranks, renumber
from sweep.request.keys import MOST_EXTENSIONS, Request, read_request
from sweep.store.format import with_maker
from sweep.store.growing import enlarge, locked
from sweep.store.identity import accept, compare
from sweep.store.reading import Store
from sweep.store.writing import existing

from .devices import Devices
from .plan import Plan, make_plan
from .resuming import Resumed, resume
from .skeleton import skeleton

_GROWING = ("grid", "sample", "replicates")


@dataclass(frozen=True)
class Growth:
    old: Resumed
    plan: Plan
    positions: dict[str, list[int]]  # where the old values stand on each of the new dimensions

    @property
    def is_stale(self) -> bool:
        """Whether the store's units must be computed again."""
        return not self.old.plan.kept.still_holds_for(self.plan.request)


def _cannot(store: Store, why: str) -> SweepError:
    return SweepError(f"{store.given} cannot be extended: {why}. It is left as it was; or choose another output.")


def _keys(axis: Axis, precision: str) -> list[Any]:
    """What each position stands for, as the model gets it."""
    if isinstance(axis.spec, dict) and "cases" in axis.spec:
        return [(label, json.dumps(case, sort_keys=True)) for label, case in axis.spec["cases"].items()]
    columns = [
        values.astype(precision) if values.dtype.kind == "f" else values for _, values in sorted(axis.values.items())
    ]
    return list(zip(*(values.tolist() for values in columns), strict=True))


def _positions(store: Store, old: Axis, new: Axis, precision: str) -> list[int]:
    if set(old.values) != set(new.values):
        raise _cannot(store, f"its axis {old.name} sets {', '.join(old.values)}, and would set {', '.join(new.values)}")
    was, now = _keys(old, precision), _keys(new, precision)
    if was == now[: len(was)]:
        return list(range(len(was)))
    if old.name == "sample":
        raise _cannot(
            store, "its sets are not the first of the new sample. A table, `sobol` or `random` can be added to"
        )
    places = {key: position for position, key in enumerate(now)}
    if lost := [str(label) for label, key in zip(old.labels, was, strict=True) if key not in places]:
        shown = ", ".join(lost[:6]) + ", ..." * (len(lost) > 6)
        raise _cannot(store, f"grid.{old.name} must still hold each of its values unchanged, and lacks {shown}")
    return [places[key] for key in was]


def _check_replicates(store: Store, old: Request, new: Request) -> None:
    is_more = (new.replicates or 0) >= (old.replicates or 0) and bool(old.target) == bool(new.target)
    if old.target and new.target:
        is_more &= new.target.of == old.target.of and new.target.sem <= old.target.sem
    if not is_more:
        was, now = (json.dumps(each.resolved()["replicates"]) for each in (old, new))
        raise _cannot(store, f"replicates was {was}, and {now} is not more of the same")


def _as_stored(plan: Plan, store: Store, stored: dict[str, Any]) -> Plan:
    """The plan cut back to the store's size."""
    request = plan.request
    keys = request.resolved() | {key: stored.get(key) for key in (*_GROWING, "grown_from")}
    if list(stored["grid"]) != list(request.resolved()["grid"]) or bool(stored["sample"]) != (
        "sample" in plan.kept.sizes
    ):
        was = [*stored["grid"], *["sample"] * bool(stored["sample"])]
        raise _cannot(store, f"its axes are {was}, and would be {[axis.name for axis in request.design.axes]}")
    try:
        return make_plan(replace(read_request(keys | {"model": request.given_model}, ()), reference=request.reference))
    except SweepError:
        compare(store, skeleton(plan, "none").attrs)  # it names the difference
        raise


def growth(plan: Plan, store: Store, devices: Devices | None) -> Growth | None:
    """None if the plan is no larger than the store, which is then simply resumed."""
    stored, request = json.loads(store.attrs.get("request", "{}")), plan.request
    if "runs" not in store.attrs or all(stored[key] == request.resolved()[key] for key in _GROWING):
        return None
    smaller = _as_stored(plan, store, stored)
    old = resume(smaller, store, skeleton(smaller, devices.label if devices else "none").attrs, devices)
    before = old.plan.request
    _check_replicates(store, before, request)
    # The store's own sample stands, if another SciPy would draw it otherwise.
    pairs = list(zip(before.design.axes, request.design.axes, strict=True))
    axes = tuple(was if was.spec == now.spec else now for was, now in pairs)
    positions = {
        now.name: _positions(store, was, now, request.precision) for (was, _), now in zip(pairs, axes, strict=True)
    }
    moved = {axis.name: positions[axis.name] for axis in axes if positions[axis.name] != list(range(len(axis.labels)))}
    earlier = [
        moved | {name: [positions[name][i] for i in listed] for name, listed in each.items()}
        for each in (*before.design.earlier, *[{}] * bool(moved))
    ]
    if len(earlier) > MOST_EXTENSIONS:
        raise _cannot(store, f"its axes have been extended {MOST_EXTENSIONS} times, which is the limit")
    larger = replace(request, design=replace(request.design, axes=axes, earlier=tuple(earlier)))
    positions["replicate"] = list(range(before.replicates or 1)) if "replicate" in plan.kept.sizes else []
    return Growth(old, replace(plan, request=larger, counts_events=old.plan.counts_events), positions)


def extend_store(plan: Plan, path: Path, devices: Devices) -> Plan:
    """Give the store at `path`, if there is one, the plan's shape. What is new in it is unfinished."""
    with locked(path):
        store = existing(path)
        if store is None or (found := growth(plan, store, devices)) is None:
            return plan
        accept(store, skeleton(found.old.plan, devices.label).attrs, found.old.doubt, unfinished=True)
        bare = skeleton(found.plan, devices.label)
        bare = bare.assign_attrs(with_maker(Store(path).attrs, bare.attrs))
        old_ranks = [ranks(size, found.positions[dim]) for dim, size in found.plan.kept.sizes.items()]
        enlarge(store, bare, found.plan.layout, lambda units: renumber(units, old_ranks), found.is_stale)
    return found.plan
