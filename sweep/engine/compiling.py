"""Compiling kernels, several at once, and keeping the latest."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import jax
import numpy as np

from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.loop import SHOWN_RUNS, Buffers, advance
from sweep.kernels.runtime.run_indexing import RunIndex
from sweep.kernels.runtime.trees import Tree

from .batch_sizes import Sizes
from .kernel import Kernel
from .plan import Plan
from .transfers import on

_KEPT = 64  # compiled kernels

CompiledKernel: TypeAlias = Callable[..., tuple[Buffers, jax.Array]]  # `advance`, given its program and tile


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: CompiledKernel | None = None


_ENTRIES: OrderedDict[Hashable, _Entry] = OrderedDict()  # the latest used is last
_LOOKING_UP = threading.Lock()
_TRACING = threading.Lock()


def _for_runs(one_run: Tree, count: int, axis: int = 0) -> Tree:
    """Shapes with one run along their first axis, for `count` runs along the first or the last."""

    def resized(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        own = leaf.shape[1:]
        return jax.ShapeDtypeStruct((count, *own) if axis == 0 else (*own, count), leaf.dtype)

    return jax.tree.map(resized, one_run)


def buffer_shapes(kernel: Kernel, sizes: Sizes) -> Buffers:
    return Buffers(
        batch=_for_runs(kernel.one_run, sizes.runs),
        unfinished=_for_runs(kernel.unfinished, sizes.runs, kernel.program.axis),
        shown=_for_runs(kernel.carry, min(SHOWN_RUNS, sizes.tile)),
    )


def lower(
    plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, sharding: jax.sharding.Sharding | None = None
) -> jax.stages.Lowered:
    """The kernel in its form for a CPU or a GPU. With no device to put it on, it is lowered for that kind."""
    inputs = plan.inputs._replace(varying=_for_runs(plan.inputs.varying, sizes.cells))
    count = first = last = np.int32(0)
    arguments = (buffer_shapes(kernel, sizes), inputs, RunIndex.shapes(sizes.runs, sizes.cells), count, first, last)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    function = jax.jit(partial(advance, replace(kernel.program, cpu=cpu), sizes.tile), donate_argnums=0)
    platform = "cpu" if cpu else "cuda"
    return function.trace(*shapes).lower(lowering_platforms=None if sharding else (platform,))


def _entry(key: Hashable) -> _Entry:
    with _LOOKING_UP:
        entry = _ENTRIES.setdefault(key, _Entry())
        _ENTRIES.move_to_end(key)
        if len(_ENTRIES) > _KEPT:
            _ENTRIES.popitem(last=False)
    return entry


def is_compiling() -> bool:
    """Whether some thread is tracing or compiling a kernel."""
    with _LOOKING_UP:
        return any(entry.lock.locked() and entry.compiled is None for entry in _ENTRIES.values())


def compiled(plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, device: jax.Device) -> CompiledKernel:
    """The kernel for a device. Threads that ask for the same one wait for the first to compile it."""
    program = kernel.program
    leaves, layout = jax.tree.flatten(plan.inputs)
    inputs = layout, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # Nothing shows when the Python behind a callback is edited, so such a kernel serves only its own plan.
    model = program.traced if kernel.identity.opaque else (kernel.identity, *program.traced.faults)
    entry = _entry((model, program.observers, program.recorders, plan.request.precision, inputs, sizes, cpu, device))
    with entry.lock:
        if entry.compiled is None:
            with _TRACING:  # it holds Python's lock anyway, and may run the model's own code
                lowered = lower(plan, kernel, sizes, cpu, on(device))
            entry.compiled = lowered.compile(compiler.options_for(device))
        return entry.compiled
