"""Compiling kernels, several at once, and keeping the latest."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sweep.kernels.runtime.compiler import CPU_OPTIONS
from sweep.kernels.runtime.loop import Batch, advance

from .links import on
from .plan import Kernel, Plan
from .sizes import Sizes

_KEPT = 64  # compiled kernels


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Any = None


_ENTRIES: OrderedDict[Any, _Entry] = OrderedDict()
_LOOKING_UP, _TRACING = threading.Lock(), threading.Lock()


def _resized(tree: Any, size: int, axis: int = 0) -> Any:
    def resize(leaf: Any) -> Any:
        shape = (size, *leaf.shape[1:]) if axis == 0 else (*leaf.shape[1:], size)
        return jax.ShapeDtypeStruct(shape, leaf.dtype)

    return jax.tree.map(resize, tree)


def batch_shapes(kernel: Kernel, sizes: Sizes) -> Batch:
    unfinished = _resized(kernel.one_run.unfinished, sizes.runs, kernel.program.axis)
    return _resized(kernel.one_run, sizes.runs)._replace(unfinished=unfinished)


def lower(plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, sharding: Any = None) -> Any:
    """The kernel in its form for a CPU or a GPU. With no device to put it on, it is lowered for that kind."""
    inputs, number = plan.inputs, np.int32(0)
    inputs = inputs._replace(
        varying=_resized(inputs.varying, sizes.cells), identity=_resized(inputs.identity, sizes.runs)
    )
    arguments = (batch_shapes(kernel, sizes), inputs, jax.ShapeDtypeStruct((sizes.runs,), np.int32), *[number] * 3)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    traced = jax.jit(partial(advance, replace(kernel.program, cpu=cpu), sizes.tile), donate_argnums=0).trace(*shapes)
    return traced.lower(lowering_platforms=None if sharding else ("cpu" if cpu else "cuda",))


def compiled(plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, device: Any) -> Any:
    program, (leaves, layout) = kernel.program, jax.tree.flatten(plan.inputs)
    inputs = layout, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # Nothing shows when the Python behind a callback is edited, so such a kernel serves only its own plan.
    model = program.traced if kernel.identity.opaque else (kernel.identity, *program.traced.faults)
    key = (model, program.reducers, program.recorders, plan.request.precision, inputs, sizes, cpu, device)
    with _LOOKING_UP:
        entry = _ENTRIES.setdefault(key, _Entry())
        _ENTRIES.move_to_end(key)
        if len(_ENTRIES) > _KEPT:
            _ENTRIES.popitem(last=False)
    with entry.lock:
        if entry.compiled is None:
            with _TRACING:  # it holds Python's lock anyway, and may run the model's own code
                lowered = lower(plan, kernel, sizes, cpu, on(device))
            entry.compiled = lowered.compile(CPU_OPTIONS if device.platform == "cpu" else None)
        return entry.compiled
