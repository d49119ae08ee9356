"""The cores and memory that this process may use, within the limits of any container or cluster job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Where Grid Engine, LSF, PBS Pro, Torque and SLURM say how many cores a job has. They may not enforce that number.
_GRANTED_CORES_VARIABLES = ("NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS", "PBS_NUM_PPN", "SLURM_CPUS_PER_TASK")


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's Linux control group and its ancestors, under cgroups version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _PROCESS_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            root = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT
            for folder in (Path(group), *Path(group).parents):
                yield root.joinpath(*folder.parts[1:])


def _read_positive_integers(*files: Path) -> list[int]:
    """Return the positive integers in some files, or none if a file is missing or says `max` or -1 for no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def _positive_integer_in_environment(name: str) -> list[int]:
    """Return a list of the positive integer in an environment variable, which is empty if it holds none."""
    text = os.environ.get(name, "")
    return [int(text)] if text.isdecimal() and int(text) > 0 else []


def _cpu_quotas() -> Iterator[int]:
    """Yield each control group's CPU quota, rounded up to whole cores."""
    for group in _control_groups("cpu"):
        numbers = _read_positive_integers(group / "cpu.max") or _read_positive_integers(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        )
        if len(numbers) == 2:
            quota, period = numbers
            yield math.ceil(quota / period)


def _memory_limits() -> Iterator[int]:
    """Yield each control group's memory limit, in bytes."""
    for group in _control_groups("memory"):
        yield from _read_positive_integers(group / "memory.max") or _read_positive_integers(
            group / "memory.limit_in_bytes"
        )


def cores() -> int:
    """Return the number of cores that this process may keep busy."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = [count for name in _GRANTED_CORES_VARIABLES for count in _positive_integer_in_environment(name)]
    return min([visible, *granted, *_cpu_quotas()])


def total_memory() -> int:
    """Return the bytes of memory that this process may use in all. Unlike free memory, this does not fluctuate."""
    granted = [megabytes * 2**20 for megabytes in _positive_integer_in_environment("SLURM_MEM_PER_NODE")]
    return min([psutil.virtual_memory().total, *granted, *_memory_limits()])


def free_memory() -> int:
    """Return an upper bound on the bytes that this process could allocate at present.

    A control group's limit counts in full, however much of it is in use.
    """
    free = [psutil.virtual_memory().available, *_memory_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # as set by ulimit
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", used.rss))):
            if (soft_limit := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                free.append(max(soft_limit - taken, 0))
    return min(free)
