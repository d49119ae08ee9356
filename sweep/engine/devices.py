"""Choosing devices."""

import functools
import os
from dataclasses import dataclass
from typing import Any

import jax

from sweep.kernels.errors import SweepError


@dataclass(frozen=True)
class Devices:
    threads: tuple[Any, ...]  # the device of each worker thread
    label: str


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _own_cpu() -> Any:
    """A CPU device that computes on whichever thread calls it, so that threads use all the cores.

    JAX's own queues its work, and more of them can be had only by a global setting made before JAX starts.
    """
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.devices()[0]


def _gpus() -> list[Any]:
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []


def _no_gpu(kind: str) -> SweepError:
    reason = "no reason is given"
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        reason = " ".join(str(error).split()).rstrip(".")
    return SweepError(
        f"device={kind!r} cannot be used: JAX finds no GPU here that it can use ({reason}). Check nvidia-smi. In your "
        "clone, pip install '.[cuda13]' needs a driver from 580 on and a Turing GPU or later; for an older one, such "
        "as a V100, use '.[cuda12]' in a new environment. To do without, set JAX_PLATFORMS=cpu and use device=cpu."
    )


def find_devices(kind: str, count: int | None) -> Devices:
    gpus = _gpus() if kind != "cpu" else []
    try:
        found = gpus or (jax.devices("cpu") if jax.default_backend() == "cpu" else [])
    except RuntimeError as error:  # a GPU's plug-in that fails to start stops all of JAX
        raise _no_gpu(kind) from error
    if kind == "gpu" and not gpus:
        raise _no_gpu(kind)
    if not gpus and len(found) < 2:
        count = count or cores()
        return Devices((_own_cpu(),) * count, f"cpu, {count} core{'s' * (count > 1)}")
    if count and count > len(found):
        raise SweepError(f"devices={count} cannot be used: JAX finds {len(found)}. Give that many or fewer.")
    chosen = found[:count]
    # Two threads a device: one keeps it busy while the other writes.
    return Devices((*chosen, *chosen), f"{chosen[0].device_kind}, {len(chosen)} device{'s' * (len(chosen) > 1)}")
