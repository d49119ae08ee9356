"""The cores and memory of a container or a cluster's job, from files and variables such as those set."""

import os

import pytest

from sweep import resources

VERSION_1 = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n2:cpuset:/other\n"
VERSION_2 = "0::/job/step\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up 64 cores, in the control groups that some files describe."""

    def set_up(groups="", **files):
        (tmp_path / "own").write_text(groups)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(resources, "_PROCESS_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    for name in (*resources._GRANTED_CORES_VARIABLES, "SLURM_MEM_PER_NODE"):
        monkeypatch.delenv(name, raising=False)
    return set_up


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (VERSION_2, {"job/step/cpu.max": "max 100000"}, 64),
        (VERSION_2, {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        (VERSION_2, {"cpu.max": "10000 100000"}, 1),
        (VERSION_1, {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, 64),
        (VERSION_1, {"cpu/job/cpu.cfs_quota_us": 400000, "cpu/job/cpu.cfs_period_us": 100000}, 4),
    ],
)
def test_a_quota_limits_the_cores(machine, groups, files, expected):
    machine(groups, **files)
    assert resources.cores() == expected


@pytest.mark.parametrize(("slots", "expected"), [("4", 4), ("128", 64), ("", 64), ("0", 64), ("many", 64)])
def test_a_schedulers_slots_limit_the_cores(machine, monkeypatch, slots, expected):
    machine()
    monkeypatch.setenv("NSLOTS", slots)
    assert resources.cores() == expected


@pytest.mark.parametrize(
    ("groups", "name"), [(VERSION_1, "memory/job/memory.limit_in_bytes"), (VERSION_2, "job/memory.max")]
)
def test_a_jobs_memory_is_the_least_of_its_limits(machine, monkeypatch, groups, name):
    machine(groups, **{name: 2**27})
    assert resources.total_memory() == resources.free_memory() == 2**27
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "64")
    assert resources.total_memory() == 2**26
