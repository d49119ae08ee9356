"""Submitting a sweep to SLURM as a job array, one shard a task, all filling one store."""

import contextlib
import json
import math
import os
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from . import values as read
from .engine.devices import find_devices
from .engine.extending import extend_store, growth
from .engine.plan import Plan
from .engine.progress import progress
from .engine.resuming import resume
from .engine.skeleton import skeleton
from .kernels.errors import SweepError, require
from .request.execution import Execution
from .request.loading import UNNAMED
from .request.profiles import KEYS, asks_for_gpus, one_line, sbatch_options
from .store.identity import accept
from .store.reading import Store, read_metadata
from .store.writing import existing, remove

_POLL, _LONGEST_POLL = 3.0, 60.0  # seconds

_SITE_SETTINGS = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SBATCH_")  # the user's or the site's, and not the job's
RunShard = Callable[[dict[str, Any], str], None]


@dataclass(frozen=True)
class Task:
    """One shard. It keeps no state of its own: when it is requeued, the store says what is left."""

    run: RunShard
    keys: bytes  # pickled apart, since a model among them may import from `folders`
    shard: str
    fingerprint: str
    folders: list[str]  # where the submitter imports from, such as its script's folder

    def __call__(self) -> None:
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        self.run(pickle.loads(self.keys) | {"shard": self.shard}, self.fingerprint)

    def checkpoint(self) -> Any:
        return require("submitit", "cluster").helpers.DelayedSubmission(self)


@contextlib.contextmanager
def outside_any_job() -> Iterator[None]:
    """Hide the job that this process runs in, as under Jupyter or salloc: its tasks and memory would be inherited."""
    if "SLURM_JOB_ID" not in os.environ:
        yield
        return
    settings = {name: value for name, value in os.environ.items() if name.startswith(_SITE_SETTINGS)}
    with require("submitit", "cluster").helpers.clean_env():
        os.environ.update(settings)
        yield


def jobs_folder(store: Path) -> Path:
    return store.with_name(f"{store.name}.jobs")


def queued(store: Path) -> list[str]:
    """The states of this store's tasks that SLURM still holds. It asks squeue, as some sites have no sacct."""
    record = jobs_folder(store) / "submitted.json"
    if not record.exists() or not shutil.which("squeue"):
        return []
    command = ["squeue", "--noheader", "--array", "--format=%T", f"--jobs={json.loads(record.read_text())['job']}"]
    for _ in range(5):
        answer = subprocess.run(command, capture_output=True, text=True)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            return answer.stdout.split()
        time.sleep(_POLL)
    raise SweepError(f"SLURM does not answer ({answer.stderr.strip()}). The jobs go on; ask again later.")


def _send(
    plan: Plan,
    how: Execution,
    store: Path,
    profile: dict[str, Any],
    options: dict[str, Any],
    shards: list[str],
    run: RunShard,
) -> None:
    submitit, request = require("submitit", "cluster"), plan.request
    device = how.device if how.device != "auto" else "gpu" if asks_for_gpus(options) else "cpu"
    keys = {
        **request.resolved(),
        "model": request.given_model if request.reference == UNNAMED else request.reference,
        "name": request.name,
        "description": request.description,
        "figures": False if request.figures is None else request.figures,
        "output": str(store),
        "device": device,
        "devices": how.devices or (options["cpus_per_task"] if device == "cpu" else None),
        "batch_size": how.batch_size,
    }
    requeues = read.whole("cluster.requeues", profile.get("requeues", 20), 0, 10**4)
    executor = submitit.SlurmExecutor(jobs_folder(store), max_num_timeout=requeues, python=shlex.quote(sys.executable))
    executor.update_parameters(**options)
    pickled, folders = require("cloudpickle", "cluster").dumps(keys), [os.path.abspath(each) for each in sys.path]
    try:
        with outside_any_job():
            jobs = executor.submit_array([Task(run, pickled, shard, str(plan.identity), folders) for shard in shards])
    except submitit.core.utils.FailedJobError as error:
        raise SweepError(f"SLURM refused the job: {' '.join(str(error).split()[:60])}") from error
    job = jobs[0].job_id.partition("_")[0]
    (jobs_folder(store) / "submitted.json").write_text(json.dumps({"job": job}))
    print(f"Submitted job {job}, of {len(jobs)} task(s). Logs: {jobs_folder(store)}", file=sys.stderr, flush=True)


def _wait(plan: Plan, store: Path, shown: bool) -> None:
    """A login node and its scheduler are shared, so this reads only the chunks' names, and less and less often."""
    (each, unit), units, pause = plan.counted_in, math.prod(plan.tiling.shape), _POLL
    with progress(each * units, shown, unit) as report:
        while queued(store):
            if read_metadata(store):
                now = Store(store)
                report(each * (units - sum(now.lacking(now.absent()).values())))
            time.sleep(pause)
            pause = min(1.1 * pause, _LONGEST_POLL)
    if not read_metadata(store) or Store(store).to_fill():
        logs = sorted(jobs_folder(store).glob("*.out"), key=lambda log: log.stat().st_mtime)
        last = " ".join(logs[-1].read_text(errors="replace").splitlines()[-2:]) if logs else ""
        raise SweepError(
            f"The jobs have ended, and {store} is unfinished. See the logs in {jobs_folder(store)}; the last ends: "
            f"{last!r}. The same command submits only what is missing."
        )


def submit(plan: Plan, how: Execution, run: RunShard) -> xr.Dataset:
    """Submit what is missing, unless tasks are still queued. The first task to start creates the store."""
    assert how.output
    store, profile = how.output.resolve(), read.mapping("cluster", how.cluster, KEYS)
    options, bare = sbatch_options(profile, plan.request.name), skeleton(plan, "cluster")
    tasks = read.whole("cluster.tasks", profile.get("tasks", 4), 1, 10**4)
    wait = read.flag("cluster.wait", profile.get("wait", True))
    if re.search(r"[%\\]", one_line("output", store)):
        raise read.refuse(
            "output", str(store), "SLURM rewrites % and \\ in the paths of its logs; choose a path without them"
        )
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise SweepError("There is no sbatch here, so nothing can be submitted. Use a login node, or shard=i/n.")
    missing, doubt, begun, here = plan.tiling.sizes, "", existing(store), find_devices("cpu", 1)
    if begun and how.extend:
        if queued(store) and growth(plan, begun, None):
            raise SweepError(f"Tasks are still filling {store}. Extend it when they have ended.")
        plan = extend_store(plan, store, replace(here, label=begun.attrs["device"]))  # the tasks record their own
        begun, bare = existing(store), skeleton(plan, "cluster")
    if begun and not how.overwrite:
        plan, missing, doubt = resume(plan, begun, bare.attrs, here)
        accept(begun, bare.attrs, doubt, unfinished=False)  # the tasks record their own versions
    tasks = min(tasks, plan.tiling.count)
    if states := queued(store):
        if how.overwrite:
            raise SweepError(f"{len(states)} task(s) are still filling {store}. Cancel them with scancel first.")
        print(f"{len(states)} task(s) are still queued or running, so none is added.", file=sys.stderr)
    elif missing:
        if how.overwrite:
            remove(store)
        _send(
            plan,
            how,
            store,
            profile,
            options,
            [f"{i}/{tasks}" for i in sorted({part % tasks for part in missing})],
            run,
        )
    if not wait:
        return bare
    _wait(plan, store, how.progress)
    ds = Store(store).dataset()
    ds.encoding["figures"] = sorted(
        f for f in store.parent.glob("*.p[nd][gf]") if f.name.startswith(f"{store.name.removesuffix('.zarr')}.")
    )
    return ds
