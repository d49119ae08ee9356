"""Refusing a sweep that would not fit in memory, before it starts."""

from pathlib import Path

import psutil

from sweep.kernels.errors import SweepError
from sweep.store.format import SMALLER
from sweep.values import in_words

from .plan import Plan, count_bytes


def _free_memory() -> int:
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's, which the machine's total does not show
    text = limit.read_text().strip() if limit.is_file() else ""
    return min(psutil.virtual_memory().available, int(text) if text.isdecimal() else 2**63)


def check_memory(plan: Plan, stored: bool) -> None:
    free = _free_memory()
    # The smallest tile, in the few copies that pass between device and host, and one cell's replicates.
    working = count_bytes(plan.raw) * (32 + 3 * plan.runs_per_unit) + 32 * max(
        k.state_bytes for k in plan.kernels.values()
    )
    working += 24 * plan.sizes.get("replicate", 0)
    if working > free:
        raise SweepError(
            f"The sweep is too big for memory: its smallest unit of work needs {in_words(working)}, and "
            f"{in_words(free)} is free. Use fewer steps or replicates, a stride on the trajectory, or an observer "
            "that reduces."
        )
    if not stored and plan.layout.bytes > 0.8 * free:
        raise SweepError(
            f"The sweep is too big for memory: its results take {in_words(plan.layout.bytes)}, and {in_words(free)} "
            f"is free. Give output=some.zarr to stream them to disk, or use {SMALLER}."
        )
