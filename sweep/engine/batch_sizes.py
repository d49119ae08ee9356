"""How many runs a device takes at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import jax

from sweep.kernels.runtime.loop import SHOWN_RUNS
from sweep.request.checked import Request
from sweep.resources import total_memory

from .kernel import Kernel, count_bytes
from .readout import clipped_power_of_two

_CPU_TILE_BYTES = 2**17  # a tile's temporaries must fit in cache beside it
_CPU_BATCH_BYTES = 2**24
_CPU_STATISTIC_BYTES = 2**26  # for the records and temporaries of a tile's statistics
# From JAX 0.12 a loop is compiled as one function, and it pays to keep a small model's tile in the nearest cache.
# Before that, each operation is a call of its own, which a longer tile makes up for.
_CPU_MAX_TILE = 256 if jax.__version_info__ >= (0, 12) else 1024  # runs
_MAX_WASTE = 2**26  # bytes that idle lanes may hold, summed over the steps: from 1 to 20 ms
_RECORD_COST = 64  # of a recorded byte, relative to one that stays in the cache
_FEW_RUNS = 16
_GPU_TILE_BYTES = 2**28
_GPU_FILTERS_IN_A_FIT = 256  # filters in a batch
FILTERS_AT_ONCE = 16  # about as many as a fit's optimisers or chains ask for together
_GPU_LANES = 2**16  # particles that a GPU steps in about the time of a launch, so that idle ones cost little
_HOST_COPIES = 6  # copies of a batch's results that the two threads of one GPU hold at once


class Sizes(NamedTuple):
    """The array sizes for which a kernel is compiled, however few runs a batch then holds.

    XLA may round differently in code for another size. So these do not depend on the batch size that is asked for, the
    shard or the number of devices. On a CPU they do not depend on the design either, so one compilation serves every
    sweep. The exception is a narrow tile, and a result records that.
    """

    tile: int  # runs that step together
    runs: int  # the most in a batch
    cells: int  # the most ranges that those runs may come from, each with its own parameter values

    def halved(self) -> "Sizes":
        """Return the sizes for a batch of half as many runs."""
        return Sizes(*(min(size, self.runs // 2) for size in self))


def _round_up_to_a_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def cpu_sizes(kernel: Kernel, narrow_tile: int | None = None) -> Sizes:
    """Choose a kernel's sizes for a CPU, so that a tile fits in the cache."""
    runs_that_fit = _CPU_BATCH_BYTES // kernel.run_bytes
    if kernel.ensemble_size:  # an ensemble's members take the place of a tile of runs
        runs = clipped_power_of_two(runs_that_fit, 2, 1024)
        return Sizes(tile=1, runs=runs, cells=runs)
    smallest_tile = 8 if kernel.program.axis == 0 else 32  # along a shorter last axis, LLVM does not vectorise
    tile = min(
        clipped_power_of_two(_CPU_TILE_BYTES // kernel.held_bytes, smallest_tile, _CPU_MAX_TILE),
        clipped_power_of_two(runs_that_fit, 8, _CPU_MAX_TILE),
    )
    if kernel.statistic_bytes:
        tile = clipped_power_of_two(_CPU_STATISTIC_BYTES // kernel.statistic_bytes, 1, tile)
    if narrow_tile and narrow_tile < tile:
        return Sizes(narrow_tile, runs=2 * narrow_tile, cells=2 * narrow_tile)
    runs = clipped_power_of_two(runs_that_fit, 2 * tile, 2**17)
    return Sizes(tile, runs, cells=runs)


def narrow_tile_for(request: Request, kernels: Iterable[Kernel]) -> int | None:
    """Choose a narrow CPU tile for a sweep of a few long runs, which would otherwise pay for a whole tile.

    Returns None for any other sweep. Short runs keep the whole tile: it costs them some milliseconds, where another
    tile would have to be compiled.
    """
    width = _round_up_to_a_power_of_two(request.runs)
    for kernel in kernels:
        idle_lanes = cpu_sizes(kernel).tile - width
        lane_cost = kernel.held_bytes * request.steps + _RECORD_COST * (kernel.run_bytes + kernel.statistic_bytes)
        # Even one step of exact transitions may take any time.
        may_be_long = kernel.program.dynamics.can_pause and width <= _FEW_RUNS and idle_lanes > 0
        if may_be_long or idle_lanes * lane_cost > _MAX_WASTE:
            return width
    return None


def gpu_sizes(request: Request, kernel: Kernel, memory: int, host_memory: int) -> Sizes:
    """Choose a kernel's sizes for a GPU with `memory` bytes, whose threads on the host may use `host_memory`.

    A batch leaves room for another worker's and for temporaries, and is no larger than the sweep needs. The host's
    copies of its results take at most half of the host's memory.
    """
    needed = _round_up_to_a_power_of_two(request.runs)
    history_bytes = count_bytes(kernel.carry.solver_state) if kernel.program.dynamics.remembers_the_past else 0
    held_bytes = (kernel.held_bytes + history_bytes) * max(kernel.ensemble_size, 1)
    widest_tile = 2**18
    if request.filtering and request.searched:
        held_bytes *= request.filtering.counts.steps + 1  # a fit keeps each particle's history
        needed = _GPU_FILTERS_IN_A_FIT
        widest_tile = clipped_power_of_two(_GPU_LANES // max(kernel.ensemble_size, 1), FILTERS_AT_ONCE, needed)

    max_on_device = memory // 16 // kernel.run_bytes
    max_on_host = host_memory // (2 * _HOST_COPIES * count_bytes(kernel.one_run))
    max_in_tile = min(_GPU_TILE_BYTES // (held_bytes + kernel.run_bytes + kernel.statistic_bytes), max_on_host)
    smallest_tile = 1 if kernel.ensemble_size or kernel.statistic_bytes else 8
    tile = min(clipped_power_of_two(max_in_tile, smallest_tile, widest_tile), needed)
    runs = min(clipped_power_of_two(min(max_on_device, max_on_host), tile, 2**22), needed)
    if request.searched or request.quantiles is not None:  # each run, or each bundle, then has parameters of its own
        return Sizes(tile, runs, cells=runs)
    cells = max(request.design.cells, SHOWN_RUNS)  # `verify` lists its runs one by one
    return Sizes(tile, runs, cells=min(runs, _round_up_to_a_power_of_two(cells)))


def memory_of(device: jax.Device) -> int:
    """Return a device's memory in bytes, or 4 GiB if it does not say."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def host_memory_of(device: jax.Device) -> int:
    """Return the bytes of host memory for one GPU: the machine's or the job's, divided among its GPUs."""
    return total_memory() // jax.local_device_count(device.platform)
