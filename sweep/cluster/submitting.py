"""Submitting a store's missing parts to SLURM, and waiting for them."""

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
from sweep.engine.extending import extend_store, plan_extension
from sweep.engine.plan import Plan
from sweep.engine.progress import progress
from sweep.engine.result_layout import empty_result
from sweep.engine.resuming import resume
from sweep.kernels.errors import SweepError, require
from sweep.request.options.cluster_profiles import SlurmProfile, one_line, read_profile
from sweep.request.options.execution import Execution
from sweep.request.sources.model_loading import UNNAMED
from sweep.store.call_info import CallInfo
from sweep.store.comparing import accept_for_reuse
from sweep.store.reading import Store, read_metadata
from sweep.store.writing import existing_store, remove_store

from .slurm import POLL_SECONDS, jobs_folder, outside_any_job, queued_task_states, record_submission
from .task import RunShard, SubmittedModel, Task, stall_reason_file

_MAX_POLL_SECONDS = 60.0
_POLL_BACKOFF = 1.1  # the ratio of each pause to the one before


def _task_request_keys(plan: Plan, execution: Execution, store: Path, profile: SlurmProfile) -> dict[str, Any]:
    """Return the request's keys as every task gets them, with the output and the devices filled in."""
    request = plan.request
    device = execution.device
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
        "devices": execution.devices or (profile.cpus if device == "cpu" else None),
        "batch_size": execution.batch_size,
        "verify": execution.verify,
    }


def _submit_array(
    plan: Plan, execution: Execution, store: Path, profile: SlurmProfile, missing: Collection[int], run: RunShard
) -> None:
    """Submit a task for each shard that has any of the `missing` parts, and record and print the job's id."""
    submitit = require("submitit", "cluster")
    keys = require("cloudpickle", "cluster").dumps(_task_request_keys(plan, execution, store, profile))
    model = SubmittedModel.from_plan(plan)
    folders = [os.path.abspath(folder) for folder in sys.path]
    shards = min(profile.tasks, plan.chunking.count)
    tasks = [
        Task(run, keys, model, folders, store, (index, shards), profile.working_seconds)
        for index in sorted({part % shards for part in missing})
    ]
    python = shlex.quote(sys.executable)
    executor = submitit.SlurmExecutor(jobs_folder(store), max_num_timeout=profile.requeues, python=python)
    executor.update_parameters(**profile.options)
    stall_reason_file(store).unlink(missing_ok=True)
    try:
        with outside_any_job():
            jobs = executor.submit_array(tasks)
    except submitit.core.utils.FailedJobError as error:
        raise SweepError(f"SLURM refused the job: {' '.join(str(error).split()[:60])}") from error
    job = jobs[0].job_id.partition("_")[0]
    record_submission(store, job, profile.options)
    print(f"Submitted job {job}, of {len(jobs)} task(s). Logs: {jobs_folder(store)}", file=sys.stderr, flush=True)


def _why_unfinished(store: Path) -> str:
    """Return a sentence on why a store is unfinished: a task's reason for giving up, or the end of the latest log."""
    if stall_reason_file(store).exists():
        return stall_reason_file(store).read_text()
    logs = sorted(jobs_folder(store).glob("*.out"), key=lambda log: log.stat().st_mtime)
    last_lines = " ".join(logs[-1].read_text(errors="replace").splitlines()[-2:]) if logs else ""
    return f"See the logs in {jobs_folder(store)}; the last ends: {last_lines!r}."


def _wait_for_tasks(plan: Plan, store: Path, shows_progress: bool) -> None:
    """Wait until SLURM holds none of a store's tasks, and raise an error if the store is then unfinished.

    A login node and its scheduler are shared. So progress is read from the chunks' names, and less and less often.
    """
    per_unit, unit = plan.kind.progress_unit
    units = math.prod(plan.chunking.shape)
    pause = POLL_SECONDS
    with progress(per_unit * units, shows_progress, unit) as report:
        while queued_task_states(store):
            if read_metadata(store):
                opened = Store(store)
                report(per_unit * (units - sum(opened.unfinished_units(opened.absent_parts()).values())))
            time.sleep(pause)
            pause = min(_POLL_BACKOFF * pause, _MAX_POLL_SECONDS)
    if not read_metadata(store) or Store(store).units_to_fill():
        raise SweepError(
            f"The jobs have ended, and {store} is unfinished. {_why_unfinished(store)} The same command submits only "
            "what is missing."
        )


def _check_submittable(store: Path) -> None:
    """Raise an error if SLURM would rewrite the store's path, or if its commands are not on this machine."""
    if re.search(r"[%\\]", one_line("output", store)):
        fix = "SLURM rewrites % and \\ in the paths of its logs; choose a path without them"
        raise read.refuse("output", str(store), fix)
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise SweepError("There is no sbatch here, so nothing can be submitted. Use a login node, or shard=i/n.")


def _missing_parts(plan: Plan, execution: Execution, path: Path) -> tuple[Plan, Collection[int]]:
    """Return the plan, adapted to any existing store, and the parts that are still to be computed.

    The store is extended first if that was asked for. No environment is recorded for new runs here, since the tasks
    record their own device and versions.
    """
    store = existing_store(path)
    if store is None or execution.overwrite:
        return plan, plan.chunking.sizes
    local_cpu = find_devices("cpu", 1)
    if execution.extend:
        if queued_task_states(path) and plan_extension(plan, store, None):
            raise SweepError(f"Tasks are still filling {path}. Extend it when they have ended.")
        plan = extend_store(plan, path, replace(local_cpu, label=store.attrs["device"]))
        store = Store(path)
    attrs = empty_result(plan, "cluster").attrs
    plan, missing, warning = resume(plan, store, attrs, local_cpu)
    accept_for_reuse(store, attrs, warning, unfinished=False)
    return plan, missing


def _figure_files(store: Path) -> list[Path]:
    """Return the PNG and PDF files beside a store that are named after it."""
    stem = store.name.removesuffix(".zarr")
    return sorted(file for file in store.parent.glob("*.p[nd][gf]") if file.name.startswith(f"{stem}."))


def submit(plan: Plan, execution: Execution, run: RunShard) -> xr.Dataset:
    """Submit a sweep's missing parts to SLURM, unless tasks are still queued for its store.

    Return the results once the tasks have ended or, if the profile says not to wait, a dataset of coordinates and
    attributes alone. The first task to start creates the store. With `overwrite`, any existing store is deleted before
    the tasks are submitted.
    """
    assert execution.output
    store = execution.output.resolve()
    profile = read_profile(execution.cluster, plan.request.name)
    _check_submittable(store)
    plan, missing = _missing_parts(plan, execution, store)
    if states := queued_task_states(store):
        if execution.overwrite:
            raise SweepError(f"{len(states)} task(s) are still filling {store}. Cancel them with scancel first.")
        print(f"{len(states)} task(s) are still queued or running, so none is added.", file=sys.stderr)
    elif missing:
        if execution.overwrite:
            remove_store(store)
        _submit_array(plan, execution, store, profile, missing, run)
    if not profile.wait:
        return empty_result(plan, "cluster")
    _wait_for_tasks(plan, store, execution.progress)
    ds = Store(store).dataset()
    CallInfo(figures=_figure_files(store)).add_to(ds)
    return ds
