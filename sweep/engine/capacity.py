"""Refusing a sweep that would not fit in memory, before it starts."""

from sweep import limits
from sweep.store.format import WAYS_TO_SHRINK

from .plan import Plan


def check_memory(plan: Plan, stored: bool) -> None:
    """Refuse a sweep whose smallest unit of work, or whose results unless `stored`, would not fit in memory."""
    largest_array = max(
        max(4 * kernel.state_bytes, kernel.program.traced.largest_array_bytes) for kernel in plan.kernels.values()
    )
    block = min(plan.kind.runs_per_unit, plan.readout.block)
    working = (
        8 * largest_array  # in the smallest tile
        + 2 * max(kernel.statistic_bytes for kernel in plan.kernels.values())  # a tile of one run, on two threads
        + 32 * plan.readout.run_bytes  # one run's results, in the few copies that pass between device and host
        + 3 * block * plan.readout.run_bytes  # one block of a cell's replicates, as it is added up
        + 24 * plan.kind.sizes.get("replicate", 0)  # the `replicate` coordinate, and xarray's index of it
    )
    fix = "Use fewer steps or replicates, smaller arrays, a stride on the trajectory, or an observer that reduces"
    limits.check_free_memory(working, "The sweep's smallest unit of work", fix)
    if not stored:
        fix = f"Give output=some.zarr to stream them to disk, or use {WAYS_TO_SHRINK}"
        limits.check_free_memory(plan.layout.bytes / 0.8, "The sweep, with its results,", fix)
