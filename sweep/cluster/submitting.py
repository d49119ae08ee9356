"""Submitting what a store lacks, and waiting for it."""

import math
import os
import re
import shlex
import shutil
import sys
import time
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from sweep import values as read
from sweep.engine.devices import find_devices
from sweep.engine.extending import extend_store, growth
from sweep.engine.plan import Plan
from sweep.engine.progress import progress
from sweep.engine.result_layout import skeleton
from sweep.engine.resuming import resume
from sweep.kernels.errors import SweepError, require
from sweep.request.options.cluster_profiles import Profile, one_line, read_profile
from sweep.request.options.execution import Execution
from sweep.request.sources.model_loading import UNNAMED
from sweep.store.call_info import CallNotes
from sweep.store.comparing import accept
from sweep.store.reading import Store, read_metadata
from sweep.store.writing import existing, remove

from .slurm import POLL, jobs_folder, outside_any_job, queued, record_submission
from .task import RunShard, SubmittedModel, Task, stall_note

_LONGEST_POLL = 60.0  # seconds
_SLOWER_POLLS = 1.1  # each pause, over the last


def _keys_for_the_tasks(plan: Plan, how: Execution, store: Path, profile: Profile) -> dict[str, Any]:
    request = plan.request
    device = how.device
    if device == "auto":
        device = "gpu" if profile.has_gpus else "cpu"
    return {
        **request.resolved(),
        "model": request.given_model if request.reference == UNNAMED else request.reference,
        "name": request.name,
        "description": request.description,
        "figures": False if request.figures is None else request.figures,
        "output": str(store),
        "device": device,
        "devices": how.devices or (profile.cpus if device == "cpu" else None),
        "batch_size": how.batch_size,
        "verify": how.verify,
    }


def _send(plan: Plan, how: Execution, store: Path, profile: Profile, missing: Collection[int], run: RunShard) -> None:
    """Submit a task for each shard that has any of the `missing` parts."""
    submitit = require("submitit", "cluster")
    keys = require("cloudpickle", "cluster").dumps(_keys_for_the_tasks(plan, how, store, profile))
    model = SubmittedModel.of(plan)
    folders = [os.path.abspath(folder) for folder in sys.path]
    shards = min(profile.tasks, plan.chunking.count)
    tasks = [
        Task(run, keys, model, folders, store, (index, shards), profile.working_seconds)
        for index in sorted({part % shards for part in missing})
    ]
    python = shlex.quote(sys.executable)
    executor = submitit.SlurmExecutor(jobs_folder(store), max_num_timeout=profile.requeues, python=python)
    executor.update_parameters(**profile.options)
    stall_note(store).unlink(missing_ok=True)
    try:
        with outside_any_job():
            jobs = executor.submit_array(tasks)
    except submitit.core.utils.FailedJobError as error:
        raise SweepError(f"SLURM refused the job: {' '.join(str(error).split()[:60])}") from error
    job = jobs[0].job_id.partition("_")[0]
    record_submission(store, job, profile.options)
    print(f"Submitted job {job}, of {len(jobs)} task(s). Logs: {jobs_folder(store)}", file=sys.stderr, flush=True)


def _why_unfinished(store: Path) -> str:
    if stall_note(store).exists():
        return stall_note(store).read_text()
    logs = sorted(jobs_folder(store).glob("*.out"), key=lambda log: log.stat().st_mtime)
    last_lines = " ".join(logs[-1].read_text(errors="replace").splitlines()[-2:]) if logs else ""
    return f"See the logs in {jobs_folder(store)}; the last ends: {last_lines!r}."


def _wait(plan: Plan, store: Path, shows_progress: bool) -> None:
    """A login node and its scheduler are shared, so this reads only the chunks' names, and less and less often."""
    per_unit, unit = plan.kept.progress_unit
    units = math.prod(plan.chunking.shape)
    pause = POLL
    with progress(per_unit * units, shows_progress, unit) as report:
        while queued(store):
            if read_metadata(store):
                now = Store(store)
                report(per_unit * (units - sum(now.lacking(now.absent()).values())))
            time.sleep(pause)
            pause = min(_SLOWER_POLLS * pause, _LONGEST_POLL)
    if not read_metadata(store) or Store(store).to_fill():
        raise SweepError(
            f"The jobs have ended, and {store} is unfinished. {_why_unfinished(store)} The same command submits only "
            "what is missing."
        )


def _check_submittable(store: Path) -> None:
    if re.search(r"[%\\]", one_line("output", store)):
        fix = "SLURM rewrites % and \\ in the paths of its logs; choose a path without them"
        raise read.refuse("output", str(store), fix)
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise SweepError("There is no sbatch here, so nothing can be submitted. Use a login node, or shard=i/n.")


def _missing_parts(plan: Plan, how: Execution, path: Path) -> tuple[Plan, Collection[int]]:
    """And the plan as a store that was begun has it. The tasks record their own device and versions."""
    store = existing(path)
    if store is None or how.overwrite:
        return plan, plan.chunking.sizes
    here = find_devices("cpu", 1)
    if how.extend:
        if queued(path) and growth(plan, store, None):
            raise SweepError(f"Tasks are still filling {path}. Extend it when they have ended.")
        plan = extend_store(plan, path, replace(here, label=store.attrs["device"]))
        store = Store(path)
    attrs = skeleton(plan, "cluster").attrs
    plan, missing, doubt = resume(plan, store, attrs, here)
    accept(store, attrs, doubt, unfinished=False)
    return plan, missing


def _figures_of(store: Path) -> list[Path]:
    stem = store.name.removesuffix(".zarr")
    return sorted(file for file in store.parent.glob("*.p[nd][gf]") if file.name.startswith(f"{stem}."))


def submit(plan: Plan, how: Execution, run: RunShard) -> xr.Dataset:
    """Submit what is missing, unless tasks are still queued. The first task to start creates the store."""
    assert how.output
    store = how.output.resolve()
    profile = read_profile(how.cluster, plan.request.name)
    _check_submittable(store)
    plan, missing = _missing_parts(plan, how, store)
    if states := queued(store):
        if how.overwrite:
            raise SweepError(f"{len(states)} task(s) are still filling {store}. Cancel them with scancel first.")
        print(f"{len(states)} task(s) are still queued or running, so none is added.", file=sys.stderr)
    elif missing:
        if how.overwrite:
            remove(store)
        _send(plan, how, store, profile, missing, run)
    if not profile.wait:
        return skeleton(plan, "cluster")
    _wait(plan, store, how.progress)
    ds = Store(store).dataset()
    CallNotes(figures=_figures_of(store)).add_to(ds)
    return ds
