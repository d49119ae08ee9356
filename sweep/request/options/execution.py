"""Reading the keys that say how a request is run, and never change its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError
from sweep.kernels.types import choices_of
from sweep.request.types.options import Device
from sweep.store.paths import read_path

from ..keys import KEYS


class Storing(Enum):
    """When a result is written to a store."""

    if_asked = auto()  # from Python: only if the request gives an output, or is shared among processes
    always = auto()  # from the command line: under a name of its own, if no output is given
    apart = auto()  # as one of several commands: under a name of its own, even if an output is given


@dataclass(frozen=True)
class Execution:
    """The checked keys that say where and how a request is run."""

    output: Path | None
    overwrite: bool
    extend: bool
    device: str
    devices: int | None
    batch_size: int | None
    shard: tuple[int, int]  # (index, count)
    cluster: object  # unchecked until `read_profile` reads it
    dry_run: bool
    verify: bool
    compile_cache: bool
    progress: bool


def _read_shard(given: object) -> tuple[int, int]:
    """Read `shard`, written as i/n, into (index, count)."""
    index, _, count = str(given).partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise read.refuse("shard", given, "give i/n with i from 0 to n - 1, such as 0/8")
    return int(index), int(count)


def read_execution(keys: Mapping[str, Any]) -> Execution:
    """Read the keys that say where and how a request is run, and refuse any that conflict or are unknown."""
    keys = read.mapping("the request", keys, KEYS)
    overwrite = read.flag("overwrite", keys.get("overwrite", False))
    if "shard" in keys and (overwrite or "cluster" in keys):
        raise read.refuse("shard", keys["shard"], "shards share a store, so it cannot go with overwrite or cluster")
    extend = read.flag("extend", keys.get("extend", False))
    if extend and overwrite:
        raise SweepError("`extend` keeps what a store holds, and `overwrite` replaces it. Give one of them.")
    return Execution(
        output=read_path("output", keys["output"]) if "output" in keys else None,
        overwrite=overwrite,
        extend=extend,
        device=read.choice("device", keys.get("device", "auto"), choices_of(Device)),
        devices=read.integer("devices", keys["devices"], 1, 1024) if "devices" in keys else None,
        batch_size=read.integer("batch_size", keys["batch_size"], 1, 2**26) if "batch_size" in keys else None,
        shard=_read_shard(keys.get("shard", "0/1")),
        cluster=keys.get("cluster"),
        dry_run=read.flag("dry_run", keys.get("dry_run", False)),
        verify=read.flag("verify", keys.get("verify", False)),
        compile_cache=read.flag("compile_cache", keys.get("compile_cache", False)),
        progress=read.flag("progress", keys.get("progress", True)),
    )
