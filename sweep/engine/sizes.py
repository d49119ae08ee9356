"""How many runs a device takes at a time."""

from typing import Any, NamedTuple

from .plan import Kernel, Plan

_CACHED = 2**17  # bytes of a tile on a CPU, whose temporaries must fit in cache beside it
_BATCH = 2**24  # bytes of a batch there


class Sizes(NamedTuple):
    """Of a compiled kernel, however full it is: XLA may round otherwise in code for another size.

    They do not depend on the batch size that is asked for, the shard or the number of devices. On a CPU they do not
    depend on the design either, so one compilation serves every sweep.
    """

    tile: int  # runs that step together
    runs: int
    cells: int

    def halved(self) -> "Sizes":
        return Sizes(*(min(size, self.runs // 2) for size in self))


def power_of_two(most: int, low: int, high: int) -> int:
    """The largest power of two up to `most`, kept between `low` and `high`."""
    return min(max(1 << max(most.bit_length() - 1, 0), low), high)


def _enough_for(count: int) -> int:
    return 1 << (count - 1).bit_length()


def cpu_sizes(kernel: Kernel) -> Sizes:
    run_bytes = kernel.run_bytes
    if kernel.particles:  # they are the tile
        runs = power_of_two(_BATCH // run_bytes, 2, 1024)
        return Sizes(1, runs, runs)
    fewest = 8 if kernel.program.axis == 0 else 32  # along a shorter last axis, LLVM does not vectorise
    tile = min(power_of_two(_CACHED // kernel.held_bytes, fewest, 1024), power_of_two(_BATCH // run_bytes, 8, 1024))
    runs = power_of_two(_BATCH // run_bytes, 2 * tile, 2**17)
    return Sizes(tile, runs, max(runs // 8, 2 * tile))


def gpu_sizes(plan: Plan, kernel: Kernel, memory: int) -> Sizes:
    """A batch leaves room for another worker's and for temporaries, and is no larger than the sweep needs."""
    run_bytes, needed = kernel.run_bytes, _enough_for(plan.request.runs)
    held = kernel.held_bytes * max(kernel.particles, 1)
    if (filtering := plan.request.filtering) and plan.request.steered:  # a fit keeps each particle's past
        held, needed = held * (filtering.counts.steps + 1), 256
    tile = min(power_of_two(2**28 // (held + run_bytes), 1 if kernel.particles else 8, 2**18), needed)
    runs = min(power_of_two(memory // 16 // run_bytes, tile, 2**22), needed)
    return Sizes(tile, runs, runs if plan.request.steered else min(runs, _enough_for(plan.request.design.cells)))


def memory_of(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)
