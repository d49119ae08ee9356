"""Finding the place for a plan's results: memory, a new store, or a store that was begun before."""

from pathlib import Path
from typing import NamedTuple

from sweep.request.options.execution import Execution
from sweep.store.comparing import accept_for_reuse, default_stem, hashed_store_path
from sweep.store.memory import MemoryWriter
from sweep.store.reading import Store
from sweep.store.writing import Writer, check_disk_space, create_store, existing_store

from . import placement
from .devices import Devices, find_devices
from .extending import extend_store, growth
from .plan import Plan
from .result_layout import skeleton
from .resuming import resume


class Opened(NamedTuple):
    plan: Plan  # with the design and the parts of any store that was begun
    sink: MemoryWriter | Writer
    missing: dict[int, int]  # the units that each part still lacks


def devices_for(plan: Plan, how: Execution) -> Devices:
    """The devices that compute a sweep. Under `auto`, a store that was begun keeps its kind."""
    store = existing_store(how.output) if how.output and not how.overwrite else None
    preferred = placement.for_result(store.attrs) if store else placement.for_sweep(plan)
    return find_devices(how.device, how.devices, preferred)


def open_sink(plan: Plan, how: Execution, devices: Devices) -> Opened:
    if how.output is None:
        return Opened(plan, MemoryWriter(plan.layout, skeleton(plan, devices.label)), plan.chunking.sizes)
    if how.extend:
        plan = extend_store(plan, how.output, devices)
    store = existing_store(how.output)  # even with `overwrite`, this refuses a folder that is not ours
    if store is None or how.overwrite:
        check_disk_space(how.output, plan.layout.bytes)  # first, since the coordinates alone may be too large to build
    empty = skeleton(plan, devices.label)
    if store is None or how.overwrite:
        store = create_store(how.output, empty, how.overwrite, plan.layout)
        is_ours = all(store.attrs.get(key) == value for key, value in empty.attrs.items())
        if is_ours:  # otherwise another command made it a moment before, and it is checked like any other
            return Opened(plan, Writer(store), store.unfinished_units(store.absent_parts()))
    plan, missing, doubt = resume(plan, store, empty.attrs, devices)
    accept_for_reuse(store, empty.attrs, doubt, unfinished=bool(missing))
    return Opened(plan, Writer(store), missing)


def path_of_its_own(plan: Plan, how: Execution) -> Path:
    """A path, named after the output or the request, that is free or already holds this very result."""
    kind = "cpu" if how.cluster or how.dry_run else how.device
    attrs = skeleton(plan, find_devices(kind, how.devices, placement.for_sweep(plan)).label).attrs

    def check(store: Store) -> None:
        for_checking = None if how.dry_run else find_devices(kind, how.devices, placement.for_result(store.attrs))
        is_smaller = how.extend and growth(plan, store, for_checking)
        if not is_smaller:
            resume(plan, store, attrs, for_checking)

    stem = how.output or default_stem(plan.request.name)
    return hashed_store_path(stem, attrs, None if how.overwrite else check)
