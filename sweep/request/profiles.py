"""Reading `cluster:`, a site's profile."""

import re
from typing import Any

from sweep import values as read

KEYS = (
    "account",
    "partition",
    "time",
    "memory",
    "cpus",
    "gpus",
    "gres",
    "tasks",
    "setup",
    "sbatch",
    "wait",
    "requeues",
)
_SWITCHES = ("exclusive", "requeue", "no-requeue", "contiguous", "oversubscribe", "overcommit", "hold")


def _minutes(given: Any) -> int:
    """Minutes, or SLURM's hours:minutes:seconds or days-hours[:minutes[:seconds]]."""
    text = str(given)
    if re.fullmatch(r"\d+:\d\d", text):
        fix = f"SLURM would read it as minutes and seconds; write {text}:00 for hours, or 0:{text} for minutes"
        raise read.refuse("cluster.time", given, fix)
    found = re.fullmatch(r"(\d{1,4})-(\d+)(?::(\d+)(?::(\d+))?)?", text) or re.fullmatch(r"()(\d+):(\d+):(\d+)", text)
    if found:
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
        given = days * 1440 + hours * 60 + minutes + -(-seconds // 60)
    return read.whole("cluster.time (minutes, or hours:minutes:seconds)", given, 1, 10**6)


def one_line(key: str, value: Any) -> str:
    if not str(value).isprintable():
        raise read.refuse(key, value, "a job script takes one line of plain text here")
    return str(value)


def _counts_gpus(value: Any) -> bool:
    return value is not None and str(value).rpartition(":")[2] not in ("0", "False")


def _names_gpus(gres: Any) -> bool:
    return any(re.match(r"(gres[/:])?(gpu|mps|shard)\b", each) and _counts_gpus(each) for each in str(gres).split(","))


def asks_for_gpus(options: dict[str, Any]) -> bool:
    """In any of sbatch's ways."""
    flags = {**options, **options["additional_parameters"]}
    return any(
        _names_gpus(value) if key.startswith(("gres", "tres")) else key.startswith("gpus") and _counts_gpus(value)
        for key, value in flags.items()
    )


def sbatch_options(profile: dict[str, Any], name: str) -> dict[str, Any]:
    """A profile in submitit's terms. Only the `setup` lines are ever run by a shell."""
    names = {"account": "account", "partition": "partition", "memory": "mem", "gres": "gres"}
    options: dict[str, Any] = {
        to: one_line(f"cluster.{key}", profile[key]) for key, to in names.items() if key in profile
    }
    if _counts_gpus(profile.get("gpus")) and not _names_gpus(profile.get("gres")):
        options["gpus_per_node"] = one_line("cluster.gpus", profile["gpus"])
    extra = {}
    for key, value in read.mapping("cluster.sbatch", profile.get("sbatch")).items():
        if not re.fullmatch(r"[a-z][a-z_-]*", key):
            raise read.refuse("a key of cluster.sbatch", key, "give the long name of an sbatch option, such as qos")
        if str(value).lower() in ("yes", "no", "on", "off") and key.replace("_", "-") in _SWITCHES:
            value = read.as_truth(value)
        extra[key] = value if isinstance(value, bool) else one_line(f"cluster.sbatch.{key}", value)
    setup = profile.get("setup") or None
    minutes = _minutes(profile.get("time", 60))
    return {
        **options,
        "job_name": re.sub(r"[^\w-]", "_", name),
        "time": minutes,
        "signal_delay_s": min(90, minutes * 10),
        "cpus_per_task": read.whole("cluster.cpus", profile.get("cpus", 1), 1, 4096),
        "setup": setup and [str(line) for line in read.sequence("cluster.setup", setup)],
        "additional_parameters": {
            key: value for key, value in {"requeue": True, **extra}.items() if value is not False
        },
        "stderr_to_stdout": True,
    }
