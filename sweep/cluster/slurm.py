"""Asking SLURM about a store's jobs."""

import contextlib
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError, require

POLL_SECONDS = 3.0
_MAX_SQUEUE_ATTEMPTS = 5  # when SLURM's controller does not answer
# Prefixes of the environment variables that the user or the site sets, as against those that describe a job.
_SITE_SETTINGS = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SBATCH_")


@contextlib.contextmanager
def outside_any_job() -> Iterator[None]:
    """Hide the environment variables of any SLURM job that this process runs in, as under Jupyter or salloc.

    Otherwise a job that is submitted from here would inherit that job's tasks and memory.
    """
    if "SLURM_JOB_ID" not in os.environ:
        yield
        return
    settings = {name: value for name, value in os.environ.items() if name.startswith(_SITE_SETTINGS)}
    with require("submitit", "cluster").helpers.clean_env():
        os.environ.update(settings)
        yield


def jobs_folder(store: Path) -> Path:
    """Return the folder beside a store that holds its tasks' logs and the record of its last submission."""
    return store.with_name(f"{store.name}.jobs")


def _submission_file(store: Path) -> Path:
    return jobs_folder(store) / "submitted.json"


def record_submission(store: Path, job: str, options: Mapping[str, Any]) -> None:
    """Record a submitted job's id, and the clusters that it may have gone to, so that squeue can be asked about it.

    sbatch takes the clusters from the environment in preference to the script, so this does too.
    """
    flags = options["additional_parameters"]
    from_environment = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
    clusters = from_environment or flags.get("clusters") or flags.get("cluster")
    _submission_file(store).write_text(json.dumps({"job": job, "clusters": clusters}))


def queued_task_states(store: Path) -> list[str]:
    """Return the state, such as PENDING or RUNNING, of each of a store's tasks that SLURM still holds.

    This asks squeue, as some sites have no sacct. The list is empty if nothing was submitted or there is no squeue.
    Raise an error if squeue fails several times in a row.
    """
    if not _submission_file(store).exists() or not shutil.which("squeue"):
        return []
    record = json.loads(_submission_file(store).read_text())
    command = ["squeue", "--noheader", "--array", "--format=%T", f"--jobs={record['job']}"]
    if clusters := record.get("clusters"):
        command.append(f"--clusters={clusters}")
        if clusters == "all" or "," in clusters:  # on another cluster, the same id may be someone else's job
            command.append(f"--user={_submission_file(store).stat().st_uid}")
    for _ in range(_MAX_SQUEUE_ATTEMPTS):
        answer = subprocess.run(command, capture_output=True, text=True)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            lines = [line.strip() for line in answer.stdout.splitlines()]
            return [line for line in lines if line and not line.startswith("CLUSTER:")]  # --noheader may leave those
        time.sleep(POLL_SECONDS)
    raise SweepError(f"SLURM does not answer ({answer.stderr.strip()}). The jobs go on; ask again later.")
