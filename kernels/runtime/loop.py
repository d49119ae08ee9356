"""The device loop: advance the unfinished runs of a batch, one tile at a time.

A batch holds one array per variable, with runs along the first axis. A tile is the fixed number of runs that step
together: few enough to stay in a CPU's cache, or enough to fill a GPU. Each call gathers only unfinished runs into
tiles, so finished ones cost nothing more.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..draws.threefry import threefry
from ..model import State
from .fusion import without_repeats
from .program import Carry, Program, choose

# On a GPU, a loop whose length is not fixed reports to the host at every pass, and each kernel launch is costly.
# So steps go in segments of a fixed length, unrolled for XLA to fuse. On a CPU, unrolling only slows compilation.
GPU_SEGMENT, GPU_UNROLL = 32, 16
_LARGE_STATE = 256  # values a run, from which one step outweighs its launches and is a segment by itself

_SKIPPED_PASSES = (
    "cse_barrier_expander",  # keeps our optimisation barriers through fusion
    "cpu-parallel-task-assigner",  # the caller shares out the cores
    "tree_reduction_rewriter",  # plain loops sum a run's small arrays faster than a tree, or a library call
    *(("small-while-loop-hoisting",) if jax.__version_info__ < (0, 12) else ()),  # it fails there on a barrier
)
CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
}


class Inputs(NamedTuple):
    """What a batch is given. None of it is compiled in, so new values never compile again."""

    shared: State  # parameters with one value for the whole sweep
    varying: State  # parameters with a value a run
    identity: tuple[Any, Any]  # two uint32 words a run
    seed: tuple[Any, Any]
    steps: Any


class Batch(NamedTuple):
    status: Any
    results: tuple[State, ...]  # one for each reducer
    records: tuple[State, ...]  # one for each recorder, with axes (run, time, ...)
    carry: Carry | None  # kept between calls only if runs can retire


def _take(tree: Any, slots: jax.Array) -> Any:
    return jax.tree.map(lambda array: array.at[slots].get(mode="clip"), tree)


def _keep(rows: State, values: State, times: range, t: Any) -> State:
    """Write this step's values to their row, or to a spare last row if the step is not recorded."""
    wanted = (t >= times.start) & (t < times.stop) & ((t - times.start) % times.step == 0)
    row = jnp.where(wanted, (t - times.start) // times.step, len(times))
    return {name: jax.lax.dynamic_update_index_in_dim(rows[name], values[name], row, 0) for name in rows}


def advance_tile(program: Program, inputs: Inputs, carry: Carry | None, first: Any, last: Any) -> Batch:
    """Take a tile from time `first` to `last`. At time 0, or with no `carry`, it starts afresh."""
    keys = threefry(inputs.seed, inputs.identity)
    values = {**inputs.shared, **inputs.varying}
    prepared = jax.vmap(lambda own, _: program.prepare({**inputs.shared, **own}))(inputs.varying, keys)

    def each(function: Any, *arrays: Any) -> Any:
        """Map function(system, key, ...) over the runs."""
        axes = {name: 0 if name in inputs.varying else None for name in values}
        one = lambda own, made, *rest: function(program.bind(own, made), *rest)  # noqa: E731
        return jax.vmap(one, in_axes=(axes, 0, 0, *[0] * len(arrays)))(values, prepared, keys, *arrays)

    def start() -> Carry:
        return each(lambda system, key: program.start(system, key, inputs.steps))

    def sample(carry: Carry) -> tuple[State, ...]:
        return each(lambda system, _, own: program.record(system, own), carry)

    def keep(records: Any, carry: Carry, t: Any) -> tuple[State, ...]:
        parts = zip(records, sample(carry), program.recorders, strict=True)
        return tuple(_keep(rows, now, recorder.times, t) for rows, now, recorder in parts)

    def cpu_step(t: Any, loop: tuple[Carry, Any]) -> tuple[Carry, Any]:
        after = each(
            lambda system, key, own: without_repeats(partial(program.step, system, key, inputs.steps), own, t), loop[0]
        )
        return after, keep(loop[1], after, t)

    def gpu_step(_: Any, loop: tuple[Carry, Any, Any, Any]) -> tuple[Carry, Any, Any, Any]:
        # Each run carries its own copy of the time: arithmetic on a lone number would take a launch of its own.
        def one(system: Any, key: Any, own: Carry, t: Any) -> Carry:
            return choose(t <= last, program.step(system, key, inputs.steps, own, t), own)  # a segment may overshoot

        before, records, t, clocks = loop
        after = each(one, before, clocks + 1)
        return after, keep(records, after, t + 1), t + 1, clocks + 1

    carry = start() if carry is None else jax.lax.cond(first == 0, start, lambda: carry)
    blank = tuple(
        {name: jnp.zeros((len(recorder.times) + 1, *value.shape), value.dtype) for name, value in now.items()}
        for recorder, now in zip(program.recorders, sample(carry), strict=True)
    )
    loop = carry, keep(blank, carry, first)
    if program.cpu:
        carry, records = jax.lax.fori_loop(first + 1, last + 1, cpu_step, loop)
    else:
        clocks = jax.lax.optimization_barrier(jnp.full_like(carry.status, first))
        large = sum(leaf.size for leaf in jax.tree.leaves(carry.state)) >= _LARGE_STATE * clocks.size
        length = 1 if large else GPU_SEGMENT
        carry, records, *_ = jax.lax.fori_loop(
            jnp.int32(0),
            -((first - last) // length),
            lambda _, now: jax.lax.fori_loop(0, length, gpu_step, now, unroll=min(length, GPU_UNROLL)),
            (*loop, first, clocks),
        )
    return Batch(
        status=carry.status,
        results=each(lambda system, _, own: program.results(system, own, last), carry),
        records=jax.tree.map(lambda rows: jnp.swapaxes(rows[:-1], 0, 1), records),
        carry=carry if program.retires else None,
    )


def advance(program: Program, batch: Batch, inputs: Inputs, slots: Any, tiles: Any, first: Any, last: Any) -> Batch:
    """Advance the runs in the first `tiles` rows of `slots`. A slot past the batch's end is padding."""

    def one(index: Any, batch: Batch) -> Batch:
        own = slots[index]
        given = inputs._replace(varying=_take(inputs.varying, own), identity=_take(inputs.identity, own))
        # The fences keep XLA from fusing the tile's arithmetic with the batch's gathers and scatters. It would then
        # round differently for batches of another size.
        given, carry = jax.tree.map(jax.lax.optimization_barrier, (given, _take(batch.carry, own)))
        tile = jax.tree.map(jax.lax.optimization_barrier, advance_tile(program, given, carry, first, last))
        return jax.tree.map(lambda whole, part: whole.at[own].set(part, mode="drop", unique_indices=True), batch, tile)

    return jax.lax.fori_loop(jnp.int32(0), tiles, one, batch)
