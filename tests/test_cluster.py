"""Job scripts, and a real one-node SLURM: `.ci/slurm COMMAND` starts one and sets ECOSWEEP_TEST_SLURM."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from submitit.core.utils import DelayedSubmission
from submitit.slurm.slurm import _make_sbatch_string

import sweep
from examples.ricker import ricker
from sweep import runner
from sweep.cluster import submitting
from sweep.cluster.slurm import queued_task_states
from sweep.request.options.cluster_profiles import asks_for_gpus, sbatch_options
from sweep.store.reading import Store
from tests.conftest import IS_WINDOWS, RICKER, ROOT, assert_same_bits, cli

SWEEP = ("grid.r=[1.5,3.0]", "replicates=20000", "steps=3000", "observe=[mean]")
PROFILE = ("+cluster=cpu", "cluster.cpus=1", "cluster.memory=1G", "cluster.tasks=3")


def slurm(test):
    absent = not os.environ.get("ECOSWEEP_TEST_SLURM")
    return pytest.mark.slurm(pytest.mark.skipif(absent, reason="no test SLURM is running; see .ci/slurm")(test))


def expected(replicates=20000):
    return sweep.run(ricker, grid={"r": [1.5, 3.0]}, replicates=replicates, steps=3000, observe=["mean"])


def wait_until(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_both_spellings_of_the_gpu_request_and_text_stays_text():
    def script(**profile):
        return _make_sbatch_string("true", "logs", **sbatch_options(profile, "a $(b)")).splitlines()

    assert "#SBATCH --gpus-per-node=1" in script(gpus=1)
    lines = script(
        gpus=1,
        gres="gpu:1",
        account="it's $(id)",
        time="1-02:30:00",
        setup=["module load cuda"],
        sbatch={"qos": "long"},
    )
    assert {
        "#SBATCH --gres=gpu:1",
        "#SBATCH --time=1590",
        "#SBATCH --qos=long",
        "#SBATCH --requeue",
        "module load cuda",
    } <= set(lines)
    assert not any("gpus-per-node" in line for line in lines)
    assert ["#SBATCH", "--account=it's $(id)"] in [shlex.split(line) for line in lines]
    with pytest.raises(sweep.SweepError, match="one line"):
        script(account="a\ntouch b")


@slurm
def test_an_array_fills_one_store_and_only_what_is_missing_is_sent_again():
    folder = Path('it\'s a "$(touch oops)" folder')
    folder.mkdir()
    shutil.copy(ROOT / "examples" / "ricker.py", folder)
    command = (f"model={folder}/ricker.py:ricker", *SWEEP, *PROFILE, f"output={folder}/a b.zarr", "name=$(touch oops)")
    printed = cli(*command)
    assert "of 3 task(s)" in printed
    assert "40,000 ok" in printed
    assert (folder / "a b.overview.png").exists()
    next((folder / "a b.zarr" / "N_mean").glob("c.*")).unlink()
    assert "of 1 task(s)" in cli(*command)
    assert "Submitted" not in cli(*command)
    assert_same_bits(expected(), sweep.open(folder / "a b.zarr"))
    assert not list(Path().rglob("oops"))


@slurm
@pytest.mark.parametrize(
    "ending", [["scancel", "--signal=USR2"], ["scontrol", "requeue"]], ids=["time is up", "killed"]
)
def test_a_task_is_requeued_and_goes_on(ending):
    command = (
        RICKER,
        *SWEEP,
        *PROFILE,
        "replicates=250000",
        "cluster.tasks=1",
        "cluster.wait=false",
        "figures=false",
        "output=a.zarr",
    )
    job, store = cli(*command).partition("Submitted job ")[2].partition(",")[0], Path("a.zarr").resolve()
    wait_until(lambda: len(list(store.glob("status/c.*"))) > 2)
    subprocess.run([*ending, job], check=True)
    wait_until(lambda: queued_task_states(store) == ["PENDING"])
    assert Store(store).units_to_fill()
    assert "1 pending" in cli("status", "a.zarr")
    assert "none is added" in cli(*command)
    subprocess.run(
        ["scontrol", "update", f"JobId={job}", "StartTime=now"], check=True
    )  # skips SLURM's two-minute pause
    wait_until(lambda: not queued_task_states(store))
    assert_same_bits(expected(250000), sweep.open(store))


@slurm
def test_submitting_needs_no_gpu_and_a_node_without_one_says_so():
    assert "finds no GPU" in cli(RICKER, *PROFILE, "device=gpu", code=2)
    assert "SLURM refused" in cli(RICKER, "+cluster=gpu", "cluster.partition=nowhere", code=2)


@slurm
def test_a_model_defined_in_python_reaches_the_nodes_with_its_imports(monkeypatch):
    Path("lib").mkdir()
    Path("lib/doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend("lib")
    from doubling import double

    model = sweep.Model(outputs=lambda s, p: {"y": double(p.x)}, params={"x": 1.0})
    ds = sweep.run(model, grid={"x": [1, 2]}, cluster={"memory": "1G"}, figures=False)
    assert ds["y_final"].values.tolist() == [2, 4]


@slurm
def test_hydras_own_launcher():
    cli("--multirun", RICKER, "params.N0=1,2", "hydra/launcher=submitit_slurm", "figures=false")
    assert sorted(sweep.open(store)["N"][0] for store in Path("results").glob("*.zarr")) == [1, 2]


@pytest.mark.parametrize(
    ("profile", "has_gpu"),
    [
        ({"sbatch": {"gpus": 1}}, True),
        ({"sbatch": {"gres": "gpu:a100:2"}}, True),
        ({"gres": "lscratch:10", "gpus": 1}, True),
        ({"gres": "lscratch:10,gpu:1"}, True),
        ({"gres": "lscratch:10"}, False),
        ({"gpus": 0}, False),
    ],
)
def test_a_gpu_is_used_just_where_one_is_reserved(profile, has_gpu):
    assert asks_for_gpus(sbatch_options(profile, "a")) == has_gpu


def test_times_and_switches():
    minutes = [sbatch_options({"time": each}, "a")["time"] for each in ("2-12", "1-0:30", "0:10:01", "090")]
    assert minutes == [3600, 1470, 11, 90]
    with pytest.raises(sweep.SweepError, match="write 12:30:00 for hours"):
        sbatch_options({"time": "12:30"}, "a")
    assert "exclusive" not in _make_sbatch_string(
        "true", "logs", **sbatch_options({"sbatch": {"exclusive": False}}, "a")
    )


@slurm
def test_submitting_from_inside_a_job():
    """The outer job has two tasks, and memory by the CPU, where ours asks by the node."""
    command = [sys.executable, "-m", "sweep", RICKER, *PROFILE, "replicates=10", "figures=false", "output=a.zarr"]
    outer = [
        "sbatch",
        "--wait",
        "--ntasks=2",
        "--mem-per-cpu=500M",
        "--output=outer.log",
        "--wrap",
        shlex.join(command),
    ]
    subprocess.run(outer, timeout=400)
    assert "10 ok" in Path("outer.log").read_text()


def test_waiting_reads_no_chunk_and_backs_off(monkeypatch):
    keys = {"model": ricker, "output": "a.zarr", "figures": False}
    sweep.run(**keys)
    plan, pauses, read = runner.prepare({}, keys)[0], [], []
    monkeypatch.setattr(submitting, "queued_task_states", lambda store: ["RUNNING"] * (len(pauses) < 50))
    monkeypatch.setattr(submitting.time, "sleep", pauses.append)
    monkeypatch.setattr("sweep.store.zarr_files.has_valid_checksum", lambda data: read.append(len(pauses)) or True)
    submitting._wait_for_tasks(plan, Path("a.zarr"), shows_progress=False)
    assert set(read) == {50}
    assert (pauses[0], pauses[-1]) == (3, 60)


@slurm
@pytest.mark.parametrize(
    "question",
    [
        {"replicates": 2000},
        {"replicates": {"of": "extinction", "sem": 5}},
        {"replicates": 50, "threshold": {"parameter": "K", "between": [2, 200], "of": "extinction"}},
    ],
    ids=["plain", "adaptive", "threshold"],
)
def test_questions_and_extensions_as_arrays(question):
    keys = {"steps": 3000, "observe": ["extinction"], "figures": False, "extend": True, **question}
    profile = {"cpus": 1, "memory": "1G", "tasks": 2}
    for values in ([1.5, 3.0], [1.5, 2.0, 3.0]):
        here = sweep.run(ricker, **keys, grid={"r": values}, output="here.zarr")
    sweep.run(ricker, **keys, grid={"r": [1.5, 3.0]}, output="there.zarr")
    assert_same_bits(here, sweep.run(ricker, **keys, grid={"r": values}, output="there.zarr", cluster=profile))


@slurm
def test_a_likelihood_surface_as_an_array_needs_no_file_on_the_nodes():
    options = {"data": {"t": [1, 2, 4], "y": [52, 70, 99]}, "time": "t", "columns": {"N": "y"}}
    options["likelihood"] = lambda count, value, p, width=20.0: -abs(count - value) / width
    keys = {"grid": {"r": [0.2, 0.5]}, "replicates": 600, "observe": [{"log_likelihood": options}], "figures": False}
    there = sweep.run(ricker, **keys, output="a.zarr", cluster={"cpus": 1, "memory": "1G", "tasks": 2})
    assert_same_bits(sweep.run(ricker, **keys), there)


@pytest.mark.parametrize("profile", [{"cpus": 8}, {"cpus": 2, "sbatch": {"cpus-per-task": 8}}], ids=str)
def test_srun_is_told_the_cpus_too(profile):
    lines = _make_sbatch_string("true", "logs", **sbatch_options(profile, "a")).splitlines()
    assert [line.split()[0] for line in lines if "--cpus-per-task=8" in line] == ["#SBATCH", "srun"]


@pytest.fixture
def fake_slurm(monkeypatch):
    """Commands that take one job, and know of it only on the cluster `other`. Gives the tasks that were submitted."""
    if IS_WINDOWS:
        pytest.skip("Windows has no SLURM")
    scripts = {
        "sbatch": "echo sbatch >> calls; echo Submitted batch job 77 on cluster other",
        "srun": "true",
        "squeue": 'case "$*" in *--clusters=other*) printf "CLUSTER: other\\nPENDING\\n";; '
        '*) echo "Invalid job id specified" >&2; exit 1;; esac',
    }
    Path("bin").mkdir()
    for name, script in scripts.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")
    return lambda: [DelayedSubmission.load(file).function for file in Path("a.zarr.jobs").glob("*_submitted.pkl")]


def test_jobs_on_another_cluster_are_followed_there(fake_slurm):
    keys = {"output": "a.zarr", "cluster": {"sbatch": {"clusters": "other"}, "wait": False}}
    sweep.run(ricker, **keys)
    assert queued_task_states(Path("a.zarr").resolve()) == ["PENDING"]
    sweep.run(ricker, **keys)
    assert Path("calls").read_text() == "sbatch\n"


MODEL_FILE = """
import os, numpy as np, sweep
K = np.float32(os.environ["K"])
model = sweep.Model(outputs=lambda state, p: {"y": p.x * K}, params={"x": 1.0})
"""


def test_a_node_may_round_a_constant_otherwise_but_may_not_have_another(fake_slurm, monkeypatch):
    Path("model.py").write_text(MODEL_FILE)
    keys = {"model": "model.py:model", "output": "a.zarr", "figures": False}
    monkeypatch.setenv("K", "148.41316")
    sweep.run(**keys, cluster={"wait": False})
    (task,) = fake_slurm()
    monkeypatch.setenv("K", "148.5")
    with pytest.raises(sweep.SweepError, match="Submit again"):
        task()
    monkeypatch.setenv("K", "148.41318")
    task()
    monkeypatch.setenv("K", "148.41316")
    assert sweep.run(**keys).encoding["computed"] == 0


def test_a_task_that_cannot_finish_a_part_in_its_time_stops_and_says_why(fake_slurm):
    sweep.run(ricker, output="a.zarr", figures=False, cluster={"wait": False, "time": 60})
    (task,) = fake_slurm()
    task._began = time.monotonic()
    assert task.checkpoint() is not None  # it was pre-empted
    task._began -= 58 * 60
    assert task.checkpoint() is None
    with pytest.raises(sweep.SweepError, match=r"used up its time without finishing one part.*longer cluster\.time"):
        submitting._wait_for_tasks(
            runner.prepare({}, {"model": ricker})[0], Path("a.zarr").resolve(), shows_progress=False
        )
    task()
    task._began -= 58 * 60
    assert task.checkpoint() is not None  # this time it has made progress
