"""Refusing a sweep that would not fit in memory, before it starts."""

from sweep import limits
from sweep.store.format import SMALLER

from .plan import Plan


def check_memory(plan: Plan, stored: bool) -> None:
    # The smallest tile, in the few copies that pass between device and host, and one block of a cell's replicates.
    largest = max(max(4 * kernel.state_bytes, kernel.program.traced.largest) for kernel in plan.kernels.values())
    held = min(plan.kept.runs_per_unit, plan.readout.block)
    working = plan.readout.run_bytes * (32 + 3 * held) + 8 * largest + 24 * plan.kept.sizes.get("replicate", 0)
    fix = "Use fewer steps or replicates, smaller arrays, a stride on the trajectory, or an observer that reduces"
    limits.check_free(working, "The sweep's smallest unit of work", fix)
    if not stored:
        fix = f"Give output=some.zarr to stream them to disk, or use {SMALLER}"
        limits.check_free(plan.layout.bytes / 0.8, "The sweep, with its results,", fix)
