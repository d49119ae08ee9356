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

POLL = 3.0  # seconds
_TRIES = 5  # of a controller that does not answer
_SITE_SETTINGS = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS", "SBATCH_")  # the user's or the site's, and not the job's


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
    """It holds the tasks' logs, and a record of the last submission."""
    return store.with_name(f"{store.name}.jobs")


def _record_of(store: Path) -> Path:
    return jobs_folder(store) / "submitted.json"


def record_submission(store: Path, job: str, options: Mapping[str, Any]) -> None:
    """With the clusters that it may have gone to. sbatch takes those from the environment before the script."""
    flags = options["additional_parameters"]
    from_environment = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS")
    clusters = from_environment or flags.get("clusters") or flags.get("cluster")
    _record_of(store).write_text(json.dumps({"job": job, "clusters": clusters}))


def queued(store: Path) -> list[str]:
    """The states of this store's tasks that SLURM still holds. It asks squeue, as some sites have no sacct."""
    if not _record_of(store).exists() or not shutil.which("squeue"):
        return []
    record = json.loads(_record_of(store).read_text())
    command = ["squeue", "--noheader", "--array", "--format=%T", f"--jobs={record['job']}"]
    if clusters := record.get("clusters"):
        command.append(f"--clusters={clusters}")
        if clusters == "all" or "," in clusters:  # the same number may be someone else's job on another of them
            command.append(f"--user={_record_of(store).stat().st_uid}")
    for _ in range(_TRIES):
        answer = subprocess.run(command, capture_output=True, text=True)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            lines = [line.strip() for line in answer.stdout.splitlines()]
            return [line for line in lines if line and not line.startswith("CLUSTER:")]  # which --noheader may leave
        time.sleep(POLL)
    raise SweepError(f"SLURM does not answer ({answer.stderr.strip()}). The jobs go on; ask again later.")
