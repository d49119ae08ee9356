"""Opening the destination of a plan's results: memory, a new store, or a store that was begun before."""

from pathlib import Path
from typing import NamedTuple

from sweep.request.options.execution import Execution
from sweep.store.comparing import accept_for_reuse, default_stem, hashed_store_path
from sweep.store.memory import MemoryWriter
from sweep.store.reading import Store
from sweep.store.writing import Writer, check_disk_space, create_store, existing_store

from . import placement
from .devices import Devices, find_devices
from .extending import extend_store, plan_extension
from .plan import Plan
from .result_layout import empty_result
from .resuming import resume


class OpenedSink(NamedTuple):
    """A destination for results, with the plan that fits it and the work that is left."""

    plan: Plan  # with the design and the parts of any store that was begun
    sink: MemoryWriter | Writer
    missing: dict[int, int]  # the number of unfinished units in each part that has any


def devices_for(plan: Plan, execution: Execution) -> Devices:
    """Choose the devices for a sweep. Under `auto`, a store that was begun keeps its kind of device."""
    store = existing_store(execution.output) if execution.output and not execution.overwrite else None
    preferred = placement.for_result(store.attrs) if store else placement.for_sweep(plan)
    return find_devices(execution.device, execution.devices, preferred)


def open_sink(plan: Plan, execution: Execution, devices: Devices) -> OpenedSink:
    """Open the destination of a plan's results, creating, extending or resuming a store as needed."""
    if execution.output is None:
        return OpenedSink(plan, MemoryWriter(plan.layout, empty_result(plan, devices.label)), plan.chunking.sizes)
    if execution.extend:
        plan = extend_store(plan, execution.output, devices)
    store = existing_store(execution.output)  # even with `overwrite`, this refuses a folder that is not ours
    if store is None or execution.overwrite:
        # The disk is checked first, since the coordinates alone may be too large to build.
        check_disk_space(execution.output, plan.layout.bytes)
    empty = empty_result(plan, devices.label)
    if store is None or execution.overwrite:
        store = create_store(execution.output, empty, execution.overwrite, plan.layout)
        is_ours = all(store.attrs.get(key) == value for key, value in empty.attrs.items())
        if is_ours:  # otherwise another command made it a moment before, and it is checked like any other
            return OpenedSink(plan, Writer(store), store.unfinished_units(store.absent_parts()))
    plan, missing, warning = resume(plan, store, empty.attrs, devices)
    accept_for_reuse(store, empty.attrs, warning, unfinished=bool(missing))
    return OpenedSink(plan, Writer(store), missing)


def unique_store_path(plan: Plan, execution: Execution) -> Path:
    """Find a path, named after the output or the request, that is free or already holds this result.

    With `extend`, a store that can grow into this result will do. An earlier store may be spot-checked, which runs the
    model.
    """
    kind = "cpu" if execution.cluster or execution.dry_run else execution.device
    attrs = empty_result(plan, find_devices(kind, execution.devices, placement.for_sweep(plan)).label).attrs

    def check(store: Store) -> None:
        devices = (
            None if execution.dry_run else find_devices(kind, execution.devices, placement.for_result(store.attrs))
        )
        extension = execution.extend and plan_extension(plan, store, devices)
        if not extension:
            resume(plan, store, attrs, devices)

    stem = execution.output or default_stem(plan.request.name)
    return hashed_store_path(stem, attrs, None if execution.overwrite else check)
