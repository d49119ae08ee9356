"""The device loop: advance the unfinished runs of a batch, one tile at a time.

A batch holds one array per variable, with runs along the first axis. A tile is the fixed number of runs that step
together: few enough to stay in a CPU's cache, or enough to fill a GPU. Each call gathers only unfinished runs into
tiles, so finished ones cost nothing more.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..draws.threefry import threefry
from ..model import State
from .fusion import without_repeats
from .program import Carry, Program, choose
from .supply import Supply, Table
from .system import System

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


Records = tuple[State, ...]  # one for each recorder


class Inputs(NamedTuple):
    """What a batch is given. None of it is compiled in, so new values never compile again."""

    shared: State  # parameters with one value for the whole sweep
    varying: State  # parameters with a value a run
    identity: tuple[Any, Any]  # two uint32 words a run
    seed: tuple[Any, Any]
    steps: Any
    tables: dict[str, Table]  # series, and arrays that differ between cases


class Batch(NamedTuple):
    status: Any
    results: tuple[State, ...]  # one for each reducer
    records: Records  # with the axes (run, time, ...)
    carry: Carry | None  # kept between calls only if runs can retire


def _take(tree: Any, slots: jax.Array) -> Any:
    return jax.tree.map(lambda array: array.at[slots].get(mode="clip"), tree)


def _keep(rows: State, values: State, times: range, t: Any) -> State:
    """Write this step's values to their row, or to a spare last row if the step is not recorded."""
    wanted = (t >= times.start) & (t < times.stop) & ((t - times.start) % times.step == 0)
    row = jnp.where(wanted, (t - times.start) // times.step, len(times))
    return {name: jax.lax.dynamic_update_index_in_dim(rows[name], values[name], row, 0) for name in rows}


class _Tile:
    """Runs that step together. Each method maps one of the program's, which are for one run, over them."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self.program, self.inputs = program, inputs
        self.keys = threefry(inputs.seed, inputs.identity)
        self.prepared = jax.vmap(lambda *run: program.prepare(self._supply(*run)))(inputs.varying, self.keys)

    def _supply(self, varying: State, key: Any) -> Supply:
        return Supply(self.inputs.shared | varying, self.inputs.tables, key)

    def _map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """function(system, key, *values) for each run."""

        def one_run(varying: State, prepared: Any, key: Any, *rest: Any) -> Any:
            return function(self.program.bind(self._supply(varying, key), prepared), key, *rest)

        return jax.vmap(one_run)(self.inputs.varying, self.prepared, self.keys, *arrays)

    def start(self) -> Carry:
        return self._map(lambda system, key: self.program.start(system, key, self.inputs.steps))

    def step(self, carry: Carry, t: Any) -> Carry:
        def one_run(system: System, key: Any, before: Carry) -> Carry:
            return without_repeats(partial(self.program.step, system, key, self.inputs.steps), before, t)

        return self._map(one_run, carry)

    def step_until(self, carry: Carry, clocks: jax.Array, last: Any) -> Carry:
        """Step each run to the time on its own clock, unless that is past `last`."""

        def one_run(system: System, key: Any, before: Carry, t: Any) -> Carry:
            return choose(t <= last, self.program.step(system, key, self.inputs.steps, before, t), before)

        return self._map(one_run, carry, clocks)

    def _observe(self, carry: Carry, t: Any) -> Records:
        return self._map(lambda system, _, run: self.program.record(system, run, t), carry)

    def blank_records(self, carry: Carry) -> Records:
        """With the axes (time, run, ...), and a spare last row."""
        return tuple(
            {name: jnp.zeros((len(recorder.times) + 1, *value.shape), value.dtype) for name, value in seen.items()}
            for recorder, seen in zip(self.program.recorders, self._observe(carry, 0), strict=True)
        )

    def record(self, records: Records, carry: Carry, t: Any) -> Records:
        parts = zip(records, self._observe(carry, t), self.program.recorders, strict=True)
        return tuple(_keep(rows, seen, recorder.times, t) for rows, seen, recorder in parts)

    def results(self, carry: Carry, t: Any) -> tuple[Any, tuple[State, ...]]:
        return self._map(lambda system, _, run: self.program.results(system, run, t), carry)


def _loop_on_cpu(tile: _Tile, carry: Carry, records: Records, first: Any, last: Any) -> tuple[Carry, Records]:
    def step(t: Any, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
        before, records = loop
        after = tile.step(before, t)
        return after, tile.record(records, after, t)

    return jax.lax.fori_loop(first + 1, last + 1, step, (carry, records))


def _loop_on_gpu(tile: _Tile, carry: Carry, records: Records, first: Any, last: Any) -> tuple[Carry, Records]:
    # Each run carries its own copy of the time: arithmetic on a lone number would take a launch of its own.
    clocks = jax.lax.optimization_barrier(jnp.full_like(carry.status, first))
    large = sum(leaf.size for leaf in jax.tree.leaves(carry.state)) >= _LARGE_STATE * clocks.size
    length = 1 if large else GPU_SEGMENT

    def step(_: Any, loop: tuple[Carry, Records, Any, Any]) -> tuple[Carry, Records, Any, Any]:
        before, records, t, clocks = loop
        after = tile.step_until(before, clocks + 1, last)  # the last segment may overshoot
        return after, tile.record(records, after, t + 1), t + 1, clocks + 1

    def segment(_: Any, loop: Any) -> Any:
        return jax.lax.fori_loop(0, length, step, loop, unroll=min(length, GPU_UNROLL))

    segments = -((first - last) // length)
    carry, records, *_ = jax.lax.fori_loop(jnp.int32(0), segments, segment, (carry, records, first, clocks))
    return carry, records


def advance_tile(program: Program, inputs: Inputs, carry: Carry | None, first: Any, last: Any) -> Batch:
    """Take a tile from time `first` to `last`. At time 0, or with no `carry`, it starts afresh."""
    tile = _Tile(program, inputs)
    carry = tile.start() if carry is None else jax.lax.cond(first == 0, tile.start, lambda: carry)
    records = tile.record(tile.blank_records(carry), carry, first)
    carry, records = (_loop_on_cpu if program.cpu else _loop_on_gpu)(tile, carry, records, first, last)
    status, results = tile.results(carry, last)
    return Batch(
        status=status,
        results=results,
        records=jax.tree.map(lambda rows: jnp.swapaxes(rows[:-1], 0, 1), records),
        carry=carry if program.retires else None,
    )


def advance(program: Program, batch: Batch, inputs: Inputs, slots: Any, tiles: Any, first: Any, last: Any) -> Batch:
    """Advance the runs in the first `tiles` rows of `slots`. A slot past the batch's end is padding."""

    def one_tile(index: Any, batch: Batch) -> Batch:
        places = slots[index]

        def put_back(whole: jax.Array, part: jax.Array) -> jax.Array:
            return whole.at[places].set(part, mode="drop", unique_indices=True)

        given = inputs._replace(varying=_take(inputs.varying, places), identity=_take(inputs.identity, places))
        # The fences keep XLA from fusing the tile's arithmetic with the batch's gathers and scatters. It would then
        # round differently for batches of another size.
        given, carry = jax.tree.map(jax.lax.optimization_barrier, (given, _take(batch.carry, places)))
        advanced = jax.tree.map(jax.lax.optimization_barrier, advance_tile(program, given, carry, first, last))
        return jax.tree.map(put_back, batch, advanced)

    return jax.lax.fori_loop(jnp.int32(0), tiles, one_tile, batch)
