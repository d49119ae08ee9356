"""Choosing devices."""

import contextlib
import functools
import sys
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.runtime.jax_internals import synchronous_cpu
from sweep.resources import cores

from .cuda_plugin import failure_to_initialise, in_one_line, mismatch_of_versions

_THREADS_A_GPU = 2  # one keeps it busy while the other writes


@dataclass(frozen=True)
class Devices:
    threads: tuple[jax.Device, ...]  # the device of each worker thread
    label: str
    reason: str = ""  # for this kind, if `auto` had two to choose from

    def announce(self) -> None:
        """Print what `auto` picked and why, if it had a choice."""
        if self.reason:
            other = "gpu" if self.label.startswith("cpu") else "cpu"
            print(f"Running on {self.label}, as {self.reason}. Give device={other} for the other.", file=sys.stderr)


class Preference(NamedTuple):
    """The kind of device that suits some work, and why."""

    kind: Literal["cpu", "gpu"]
    reason: str


def is_out_of_memory(error: Exception) -> bool:
    """JAX's fast path, which a function takes after its first call, raises a ValueError."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


@functools.cache
def _failure_to_start() -> str:
    """Why one of JAX's plug-ins failed to start, if one did.

    JAX raises that only once, from the first thing that needs a device, and then goes on with the CPU.
    """
    try:
        jax.devices()
    except RuntimeError as error:
        return in_one_line(error)
    return ""


def _gpus() -> list[jax.Device]:
    _failure_to_start()
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []


def _why_no_gpu() -> str:
    if reason := _failure_to_start() or failure_to_initialise():
        return reason
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return in_one_line(error)
    return "no reason is given"


def _has_broken_gpu() -> bool:
    """Whether a plug-in for one is installed and failed, loudly or quietly."""
    return bool(_failure_to_start() or failure_to_initialise()) or "failed to initialize" in _why_no_gpu()


def _no_gpu(kind: str) -> SweepError:
    advice = mismatch_of_versions() or (
        "Check nvidia-smi. In your clone, pip install '.[cuda13]' needs a driver from 580 on and a Turing GPU or "
        "later; for an older one, such as a V100, use '.[cuda12]' in a new environment. To do without, set "
        "JAX_PLATFORMS=cpu and use device=cpu."
    )
    return SweepError(f"device={kind!r} cannot be used: JAX finds no GPU that it can use ({_why_no_gpu()}). {advice}")


def _cpus(kind: str) -> list[jax.Device]:
    """JAX's own. None if it was told to start only a GPU."""
    _failure_to_start()
    try:
        return jax.devices("cpu") if jax.default_backend() == "cpu" else []
    except RuntimeError as error:  # nothing at all has started
        raise _no_gpu(kind) from error


def _one_cpu() -> jax.Device:
    """JAX's public device runs one computation at a time, so it is only the fallback."""
    return synchronous_cpu() or jax.devices("cpu")[0]


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """Within this, and on this thread, whatever names no device is computed on the CPU.

    So a model's constants are the same beside a GPU as without one, and `device=cpu` leaves the GPU alone.
    """
    _failure_to_start()
    try:
        return jax.default_device(jax.devices("cpu")[0])
    except RuntimeError:  # JAX was told to start only a GPU
        return contextlib.nullcontext()


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _warn_of_plug_in(kind: str, has_gpus: bool) -> None:
    message = ""
    if has_gpus:
        message = mismatch_of_versions()
    elif kind == "auto" and _has_broken_gpu():
        advice = mismatch_of_versions() or "If that is meant, give device=cpu."
        message = f"This runs on the CPU, because JAX could not start the GPU ({_why_no_gpu()}). {advice}"
    if message:
        warnings.warn(message, SweepWarning, stacklevel=3)


def _can_use_cpu() -> bool:
    """False if JAX was told to start only a GPU."""
    try:
        return bool(jax.devices("cpu"))
    except RuntimeError:
        return False


def find_devices(kind: str, count: int | None, preferred: Preference | None = None) -> Devices:
    """The devices of one kind: cpu, gpu, or auto for the `preferred` kind or else any GPU.

    `count` is the number of cores or GPUs; by default, all.
    """
    gpus = [] if kind == "cpu" else _gpus()
    if kind == "gpu" and not gpus:
        raise _no_gpu(kind)
    reason = ""
    if kind == "auto" and gpus and preferred and _can_use_cpu():
        reason = preferred.reason
        if preferred.kind == "cpu":
            kind, gpus = "cpu", []
    found = gpus or _cpus(kind)
    _warn_of_plug_in(kind, bool(gpus))
    if not gpus and len(found) < 2:  # more only if the user has split the CPU into several devices
        count = count or cores()
        return Devices((_one_cpu(),) * count, f"cpu, {_counted(count, 'core')}", reason)
    if count and count > len(found):
        raise SweepError(f"devices={count} cannot be used: JAX finds {len(found)}. Give that many or fewer.")
    chosen = found[:count]
    label = f"{chosen[0].device_kind}, {_counted(len(chosen), 'device')}"
    return Devices(tuple(chosen) * _THREADS_A_GPU, label, reason)
