"""Choosing the CPU cores or GPUs that compute a request."""

import contextlib
import functools
import sys
import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.runtime.jax_internals import synchronous_cpu
from sweep.resources import cores

from .cuda_plugin import initialisation_error, one_line_message, version_mismatch

_THREADS_PER_GPU = 2  # one keeps the GPU busy while the other writes


@dataclass(frozen=True)
class Devices:
    """The devices that were chosen, with a label for messages and stores."""

    threads: tuple[jax.Device, ...]  # the device of each worker thread
    label: str
    reason: str = ""  # why `auto` chose this kind of device, if it had two to choose from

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
    """Whether an error means that a device ran out of memory.

    JAX's fast path, which a function takes after its first call, raises that as a ValueError.
    """
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


@functools.cache
def _startup_error() -> str:
    """Start JAX, and return the error of any plug-in that failed, or an empty string.

    JAX raises that only once, from the first thing that needs a device, and then goes on with the CPU.
    """
    try:
        jax.devices()
    except RuntimeError as error:
        return one_line_message(error)
    return ""


def _gpus() -> list[jax.Device]:
    _startup_error()
    try:
        return jax.devices("gpu")
    except RuntimeError:
        return []


def _why_no_gpu() -> str:
    if reason := _startup_error() or initialisation_error():
        return reason
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return one_line_message(error)
    return "no reason is given"


def _has_broken_gpu() -> bool:
    """Whether a GPU plug-in is installed but failed to start, with an exception or only in the log."""
    return bool(_startup_error() or initialisation_error()) or "failed to initialize" in _why_no_gpu()


def _no_gpu_error(kind: str) -> SweepError:
    advice = version_mismatch() or (
        'Check nvidia-smi. In your clone, pip install ".[cuda13]" needs a driver from 580 on and a Turing GPU or '
        'later; for an older one, such as a V100, use ".[cuda12]" in a new environment. To do without, set '
        "JAX_PLATFORMS=cpu and use device=cpu."
    )
    return SweepError(f"device={kind!r} cannot be used: JAX finds no GPU that it can use ({_why_no_gpu()}). {advice}")


def _cpus(kind: str) -> list[jax.Device]:
    """Return JAX's own CPU devices. The list is empty unless the CPU is JAX's default backend.

    Raise an error if no backend has started. `kind` is the device that was asked for, and is only for that message.
    """
    _startup_error()
    try:
        return jax.devices("cpu") if jax.default_backend() == "cpu" else []
    except RuntimeError as error:  # nothing at all has started
        raise _no_gpu_error(kind) from error


def _one_cpu() -> jax.Device:
    """Return a CPU device that threads can use side by side, if one can be made.

    JAX's public device runs one computation at a time, so it is only the fallback.
    """
    return synchronous_cpu() or jax.devices("cpu")[0]


def on_the_cpu() -> contextlib.AbstractContextManager[object]:
    """Return a context that makes the CPU JAX's default device, on this thread.

    So a model's constants are the same beside a GPU as without one, and `device=cpu` leaves the GPU alone.
    """
    _startup_error()
    try:
        return jax.default_device(jax.devices("cpu")[0])
    except RuntimeError:  # JAX was told to start only a GPU
        return contextlib.nullcontext()


def _count_with_noun(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _warn_of_plug_in(kind: str, has_gpus: bool) -> None:
    """Warn if the GPU plug-in's version does not match, or if `auto` uses the CPU because the plug-in failed."""
    message = ""
    if has_gpus:
        message = version_mismatch()
    elif kind == "auto" and _has_broken_gpu():
        advice = version_mismatch() or "If that is meant, give device=cpu."
        message = f"This runs on the CPU, because JAX could not start the GPU ({_why_no_gpu()}). {advice}"
    if message:
        warnings.warn(message, SweepWarning, stacklevel=3)


def _can_use_cpu() -> bool:
    """Whether JAX has a CPU backend. It has none if it was told to start only a GPU."""
    try:
        return bool(jax.devices("cpu"))
    except RuntimeError:
        return False


def find_devices(kind: str, count: int | None, preferred: Preference | None = None) -> Devices:
    """Choose devices of one `kind`: "cpu", "gpu", or "auto" for the `preferred` kind or else any GPU.

    `count` is the number of cores or GPUs; by default, all. Raise an error if the GPUs that are asked for are not
    there, and warn of a GPU plug-in that is broken.
    """
    gpus = [] if kind == "cpu" else _gpus()
    if kind == "gpu" and not gpus:
        raise _no_gpu_error(kind)
    reason = ""
    if kind == "auto" and gpus and preferred and _can_use_cpu():
        reason = preferred.reason
        if preferred.kind == "cpu":
            kind, gpus = "cpu", []
    found = gpus or _cpus(kind)
    _warn_of_plug_in(kind, bool(gpus))
    if not gpus and len(found) < 2:  # more only if the user has split the CPU into several devices
        count = count or cores()
        return Devices((_one_cpu(),) * count, f"cpu, {_count_with_noun(count, 'core')}", reason)
    if count and count > len(found):
        raise SweepError(f"devices={count} cannot be used: JAX finds {len(found)}. Give that many or fewer.")
    chosen = found[:count]
    label = f"{chosen[0].device_kind}, {_count_with_noun(len(chosen), 'device')}"
    return Devices(tuple(chosen) * _THREADS_PER_GPU, label, reason)
