"""One thread's use of one device: compile once, then take batches of runs to their end."""

import threading
from collections import Counter, OrderedDict
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.faults import CAUSE, Status
from sweep.kernels.runtime.loop import CPU_OPTIONS, GPU_SEGMENT, Batch, advance

from .devices import batch_limit, power_of_two, tile_size
from .inputs import device_values, for_runs, words
from .plan import Kernel, Plan, Structure, count_bytes, precision_scope

_COMPILED: OrderedDict[Any, Any] = OrderedDict()
_COMPILING = threading.Lock()
_KEPT = 64  # compiled kernels


class Cancelled(Exception):
    pass


def on(device: Any) -> Any:
    """The sharding that puts an array on one device. JAX renamed it between the versions that we support."""
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def lower(plan: Plan, kernel: Kernel, size: int, tile: int, platform: str, sharding: Any = None) -> Any:
    """The kernel for batches of `size` runs, lowered for a platform ("cpu" or "cuda")."""
    program = replace(kernel.program, cpu=platform == "cpu")
    time = np.int32(0)
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype), kernel.one_run)
    arguments = (batch, for_runs(plan.inputs, size), np.zeros((size // tile, tile), np.int32), time, time, time)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    traced = jax.jit(partial(advance, program), donate_argnums=0).trace(*shapes)
    return traced.lower(lowering_platforms=None if sharding else (platform,))


def _compiled(plan: Plan, kernel: Kernel, size: int, tile: int, device: Any) -> Any:
    program, (leaves, layout) = kernel.program, jax.tree.flatten(plan.inputs)
    inputs = layout, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # Nothing shows when the Python behind a callback is edited, so such a kernel serves only its own plan.
    model = program.traced if kernel.identity.opaque else (kernel.identity, *program.traced.faults)
    key = (model, program.reducers, program.recorders, plan.request.precision, inputs, size, tile, device)
    with _COMPILING:
        if key not in _COMPILED:
            lowered = lower(plan, kernel, size, tile, device.platform, on(device))
            _COMPILED[key] = lowered.compile(CPU_OPTIONS if device.platform == "cpu" else None)
            if len(_COMPILED) > _KEPT:
                _COMPILED.popitem(last=False)
        _COMPILED.move_to_end(key)
        return _COMPILED[key]


def identities(cell: np.ndarray, replicate: np.ndarray) -> np.ndarray:
    """64 bits a run: the cell from the low bytes up, and the replicate from the high bytes down.

    Within 2^40 runs the two never meet, and neither depends on the size of the other's axis.
    """
    return cell.astype(np.uint64) | replicate.astype(np.uint64).byteswap()


class Worker:
    def __init__(self, plan: Plan, device: Any, batch_size: int | None, share: int, cancel: threading.Event) -> None:
        """`share` is this worker's fair share of the runs."""
        self.plan, self.device, self.cancel = plan, device, cancel
        self.cpu = device.platform == "cpu"
        kernels = plan.kernels.values()
        self.tiles = {s: tile_size(self.cpu, k.state_bytes, count_bytes(k.one_run)) for s, k in plan.kernels.items()}
        tile = max(self.tiles.values())
        limit = batch_limit(device, max(count_bytes(kernel.one_run) for kernel in kernels))
        # The compiled batch has one size, however full it is: XLA may round otherwise in code for another size.
        self.size = power_of_two(limit, 2 * tile, 2**22)
        if self.cpu:  # a few seconds' work at most, so that progress is seen and saved
            share = min(share, max(2**31 // plan.work, 1))
        self.appetite = min(self.size, -(-(batch_size or share) // tile) * tile)
        self.causes: Counter[str] = Counter()  # of failed runs and undefined results
        with precision_scope(plan.request):  # a long series goes to the device once
            self._common = plan.inputs._replace(tables=jax.device_put(plan.inputs.tables, device))
        self._batches: dict[Structure, Batch] = {}

    def compute(self, runs: np.ndarray) -> Batch:
        """The raw results of the numbered runs, which are in rising order."""
        request = self.plan.request
        cell, replicate = np.divmod(runs, request.replicates or 1)
        starts = np.flatnonzero(np.diff(cell, prepend=-1))
        values, repeats = request.design.values(cell[starts]), np.diff(starts, append=len(runs))
        varying = {name: np.repeat(each, repeats) for name, each in device_values(request, values).items()}
        identity, raw = identities(cell, replicate), self.plan.blank(len(runs))
        for structure in self.plan.kernels:
            matches = np.ones(len(starts), bool)
            for name, value in structure:
                matches &= values[name] == value if name in values else True
            waiting = np.flatnonzero(np.repeat(matches, repeats))
            while waiting.size:
                taken = waiting[: self.size]
                # Plain slices copy much faster than lists of positions.
                where = slice(taken[0], taken[-1] + 1) if len(self.plan.kernels) == 1 else taken
                try:
                    done = self._to_the_end(structure, {k: v[where] for k, v in varying.items()}, identity[where])
                except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX's fast path raises the second
                    self._shrink(error)
                    continue
                for whole, part in zip(jax.tree.leaves(raw), jax.tree.leaves(done), strict=True):
                    whole[where] = np.asarray(part)[: taken.size]
                raw.status[where] = self._note_causes(structure, raw.status[where])
                waiting = waiting[taken.size :]
        self.causes += self.plan.undefined(raw)
        return raw

    def _note_causes(self, structure: Structure, codes: np.ndarray) -> np.ndarray:
        """The statuses, from codes that also tell their causes."""
        for code, count in zip(*np.unique(codes[codes >= CAUSE], return_counts=True), strict=True):
            self.causes[self.plan.kernels[structure].program.traced.cause(code)] += int(count)
        return codes & (CAUSE - 1)

    def _shrink(self, error: Exception) -> None:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise error
        if self.size <= 2:
            raise SweepError("The runs do not fit in the device's memory. Record less, or shrink the model.") from error
        self._batches.clear()
        self.size = self.appetite = self.size // 2
        self.tiles = {structure: min(tile, self.size // 2) for structure, tile in self.tiles.items()}

    def _to_the_end(self, structure: Structure, varying: dict[str, np.ndarray], identity: np.ndarray) -> Batch:
        """Advance one batch, packing the unfinished runs into fewer tiles as others retire."""
        kernel, tile, steps = self.plan.kernels[structure], self.tiles[structure], self.plan.request.steps
        compiled = _compiled(self.plan, kernel, self.size, tile, self.device)

        def padded(array: np.ndarray) -> np.ndarray:
            return array if len(array) == self.size else np.pad(array, (0, self.size - len(array)), "edge")

        inputs = self._common._replace(varying=jax.tree.map(padded, varying), identity=words(padded(identity)))
        batch = self._batches.pop(structure, None) or jax.tree.map(
            lambda leaf: np.zeros((self.size, *leaf.shape[1:]), leaf.dtype), kernel.one_run
        )
        batch, inputs = jax.device_put((batch, inputs), self.device)
        live, t, unit = np.arange(len(identity)), 0, 8 if self.cpu else GPU_SEGMENT
        while live.size:
            if self.cancel.is_set():
                raise Cancelled
            until = min(t + max(24 // unit, t // 2 // unit, 1) * unit, steps) if kernel.program.retires else steps
            slots = np.arange(self.size, 2 * self.size, dtype=np.int32)
            slots[: live.size] = live
            count = np.int32(-(-live.size // tile))
            batch = compiled(batch, inputs, slots.reshape(-1, tile), count, np.int32(t), np.int32(until))
            live, t = live[np.asarray(batch.status)[live] == Status.unfinished], until
        self._batches = {structure: batch}
        return batch._replace(carry=None)
