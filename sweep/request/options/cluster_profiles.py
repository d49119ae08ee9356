"""Reading `cluster:`, the resources to ask of SLURM."""

import math
import re
from dataclasses import dataclass
from typing import Any

from sweep import values as read
from sweep.kernels.types import keys_of
from sweep.request.types.options import ClusterProfile

KEYS = keys_of(ClusterProfile)
_SUBMITIT_NAMES = {"account": "account", "partition": "partition", "memory": "mem", "gres": "gres"}
_SWITCHES = ("exclusive", "requeue", "no-requeue", "contiguous", "oversubscribe", "overcommit", "hold")
_MAX_SIGNAL_DELAY = 90  # seconds before the time limit, at which a task is signalled
_SIGNAL_MARGIN = 90  # seconds: SLURM may send that signal a minute early, and Python takes a while to start


@dataclass(frozen=True)
class SlurmProfile:
    """A checked `cluster`: what each task asks of SLURM, and how many tasks there are."""

    options: dict[str, Any]  # in submitit's terms
    tasks: int
    requeues: int
    wait: bool

    @property
    def cpus(self) -> int:
        return self.options["cpus_per_task"]

    @property
    def has_gpus(self) -> bool:
        return asks_for_gpus(self.options)

    @property
    def working_seconds(self) -> float:
        """The seconds for which a task can run before SLURM may signal that its time limit is near.

        A signal that comes sooner means that the task is being pre-empted.
        """
        return 60 * self.options["time"] - self.options["signal_delay_s"] - _SIGNAL_MARGIN


def _read_minutes(given: object) -> int:
    """Read a limit in minutes, or as SLURM's hours:minutes:seconds or days-hours[:minutes[:seconds]]."""
    text = str(given)
    if re.fullmatch(r"\d+:\d\d", text):
        fix = f"SLURM would read it as minutes and seconds; write {text}:00 for hours, or 0:{text} for minutes"
        raise read.refuse("cluster.time", given, fix)
    with_days = re.fullmatch(r"(\d{1,4})-(\d+)(?::(\d+)(?::(\d+))?)?", text)
    if parts := with_days or re.fullmatch(r"()(\d+):(\d+):(\d+)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in parts.groups())
        given = (days * 24 + hours) * 60 + minutes + math.ceil(seconds / 60)
    return read.integer("cluster.time (minutes, or hours:minutes:seconds)", given, 1, 10**6)


def one_line(key: str, value: object) -> str:
    """A value as text for a job script. One with a line break or another unprintable character is refused."""
    if not str(value).isprintable():
        raise read.refuse(key, value, "a job script takes one line of plain text here")
    return str(value)


def _is_nonzero_count(value: object) -> bool:
    """Whether a count such as 2 or a100:2 is above 0."""
    return value is not None and str(value).rpartition(":")[2] not in ("0", "False")


def _gres_has_gpus(gres: object) -> bool:
    """Whether a list of generic resources, such as lscratch:10,gpu:1, includes a GPU."""
    resources = str(gres).split(",")
    return any(re.match(r"(gres[/:])?(gpu|mps|shard)\b", name) and _is_nonzero_count(name) for name in resources)


def asks_for_gpus(options: dict[str, Any]) -> bool:
    """Whether submitit's options ask for a GPU, in any of sbatch's ways."""
    for key, value in {**options, **options["additional_parameters"]}.items():
        if key.startswith(("gres", "tres")) and _gres_has_gpus(value):
            return True
        if key.startswith("gpus") and _is_nonzero_count(value):
            return True
    return False


def _read_flags(given: object) -> dict[str, str | bool]:
    """Read `cluster.sbatch`, any further options of sbatch. A switch is true, and one that is false is left out.

    `requeue` is on unless it is given as false, or `no-requeue` is given.
    """
    flags: dict[str, str | bool] = {"requeue": True}
    for key, value in read.mapping("cluster.sbatch", given).items():
        if not re.fullmatch(r"[a-z][a-z_-]*", key):
            raise read.refuse("a key of cluster.sbatch", key, "give the long name of an sbatch option, such as qos")
        if str(value).lower() in ("yes", "no", "on", "off") and key.replace("_", "-") in _SWITCHES:
            value = read.parse_bool(value)
        flags[key] = value if isinstance(value, bool) else one_line(f"cluster.sbatch.{key}", value)
    if flags.get("no-requeue") is True or flags.get("no_requeue") is True:
        del flags["requeue"]
    return {key: value for key, value in flags.items() if value is not False}


def sbatch_options(profile: dict[str, Any], name: str) -> dict[str, Any]:
    """Translate a profile into submitit's options. Only the `setup` lines are ever run by a shell."""
    options: dict[str, Any] = {}
    for key, submitit_name in _SUBMITIT_NAMES.items():
        if key in profile:
            options[submitit_name] = one_line(f"cluster.{key}", profile[key])
    if _is_nonzero_count(profile.get("gpus")) and not _gres_has_gpus(profile.get("gres")):
        options["gpus_per_node"] = one_line("cluster.gpus", profile["gpus"])
    flags = _read_flags(profile.get("sbatch"))
    given_cpus = flags.pop("cpus-per-task", None) or flags.pop("cpus_per_task", None) or profile.get("cpus", 1)
    cpus = read.integer("cluster.cpus", given_cpus, 1, 4096)
    minutes = _read_minutes(profile.get("time", 60))
    setup = read.sequence("cluster.setup", profile["setup"]) if profile.get("setup") else ()
    return {
        **options,
        "job_name": re.sub(r"[^\w-]", "_", name),
        "time": minutes,
        "signal_delay_s": min(_MAX_SIGNAL_DELAY, 10 * minutes),
        "cpus_per_task": cpus,
        "srun_args": [f"--cpus-per-task={cpus}"],  # in SLURM 22.05 and 23.02, srun does not inherit it from sbatch
        "setup": [str(line) for line in setup] or None,
        "additional_parameters": flags,
        "stderr_to_stdout": True,
    }


def read_profile(given: object, name: str) -> SlurmProfile:
    """Read `cluster`, for the sweep called `name`."""
    profile = read.mapping("cluster", given, KEYS)
    return SlurmProfile(
        options=sbatch_options(profile, name),
        tasks=read.integer("cluster.tasks", profile.get("tasks", 4), 1, 10**4),
        requeues=read.integer("cluster.requeues", profile.get("requeues", 20), 0, 10**4),
        wait=read.flag("cluster.wait", profile.get("wait", True)),
    )
