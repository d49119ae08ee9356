"""Compiling kernels, several at once, and caching the most recently used."""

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
from .transfers import sharding_for

_CACHE_SIZE = 64  # compiled kernels

CompiledKernel: TypeAlias = Callable[..., tuple[Buffers, jax.Array]]  # `advance`, given its program and tile


@dataclass
class _CacheEntry:
    """A compiled kernel, or None until there is one, with the lock that is held while it is compiled."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: CompiledKernel | None = None


_ENTRIES: OrderedDict[Hashable, _CacheEntry] = OrderedDict()  # the most recently used is last
_CACHE_LOCK = threading.Lock()
_TRACING_LOCK = threading.Lock()


def _shapes_for_runs(one_run: Tree, count: int, axis: int = 0) -> Tree:
    """Turn shapes with one run along their first axis into shapes with `count` runs along the first or last axis."""

    def resized(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        shape = leaf.shape[1:]
        return jax.ShapeDtypeStruct((count, *shape) if axis == 0 else (*shape, count), leaf.dtype)

    return jax.tree.map(resized, one_run)


def buffer_shapes(kernel: Kernel, sizes: Sizes) -> Buffers:
    """Return the shapes and dtypes of the buffers that a kernel of these sizes works in."""
    return Buffers(
        batch=_shapes_for_runs(kernel.one_run, sizes.runs),
        unfinished=_shapes_for_runs(kernel.unfinished, sizes.runs, kernel.program.axis),
        shown=_shapes_for_runs(kernel.carry, min(SHOWN_RUNS, sizes.tile)),
    )


def lower(
    plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, sharding: jax.sharding.Sharding | None = None
) -> jax.stages.Lowered:
    """Lower a kernel in its form for a CPU or a GPU. Without a `sharding`, no such device need be present."""
    inputs = plan.inputs._replace(varying=_shapes_for_runs(plan.inputs.varying, sizes.cells))
    count = first = last = np.int32(0)
    arguments = (buffer_shapes(kernel, sizes), inputs, RunIndex.shapes(sizes.runs, sizes.cells), count, first, last)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    function = jax.jit(partial(advance, replace(kernel.program, cpu=cpu), sizes.tile), donate_argnums=0)
    platform = "cpu" if cpu else "cuda"
    return function.trace(*shapes).lower(lowering_platforms=None if sharding else (platform,))


def _cache_entry(key: Hashable) -> _CacheEntry:
    """Find or make the cache's entry for a key, and evict the least recently used if the cache is full."""
    with _CACHE_LOCK:
        entry = _ENTRIES.setdefault(key, _CacheEntry())
        _ENTRIES.move_to_end(key)
        if len(_ENTRIES) > _CACHE_SIZE:
            _ENTRIES.popitem(last=False)
    return entry


def is_compiling() -> bool:
    """Whether some thread is tracing or compiling a kernel."""
    with _CACHE_LOCK:
        return any(entry.lock.locked() and entry.compiled is None for entry in _ENTRIES.values())


def compile_kernel(plan: Plan, kernel: Kernel, sizes: Sizes, cpu: bool, device: jax.Device) -> CompiledKernel:
    """Compile a kernel for a device, or find it in the cache. Threads that want the same one wait for the first."""
    program = kernel.program
    leaves, layout = jax.tree.flatten(plan.inputs)
    inputs = layout, *((leaf.shape, leaf.dtype) for leaf in leaves)
    # Nothing shows when the Python behind a callback is edited, so such a kernel serves only its own plan.
    model = program.traced if kernel.identity.opaque else (kernel.identity, *program.traced.faults)
    observing = program.observers, program.recorders, program.rejects_held_state, program.is_searched
    entry = _cache_entry((model, observing, plan.request.precision, inputs, sizes, cpu, device))
    with entry.lock:
        if entry.compiled is None:
            with _TRACING_LOCK:  # tracing holds the GIL anyway, and may run the model's own code
                lowered = lower(plan, kernel, sizes, cpu, sharding_for(device))
            entry.compiled = lowered.compile(compiler.options_for(device))
        return entry.compiled
