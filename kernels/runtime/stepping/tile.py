"""A tile: runs that step together, few enough to stay in a CPU's cache or enough to fill a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws.threefry import threefry
from sweep.kernels.model import State
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, ParamSupply, SeriesTable
from sweep.kernels.runtime.statuses import Status
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.trees import tree_where

from .program import Carry, Program

# On a GPU, a loop whose length is not fixed reports to the host at every pass, and each kernel launch is costly.
# So steps are unrolled for XLA to fuse, and for a small state they go in segments of a fixed length.
GPU_SEGMENT = 32
GPU_UNROLL = 16
_LARGE_STATE = 128  # bytes a run
_LARGE_UNROLL = 4  # a longer stretch of such steps would take minutes to compile
_CACHE_LINE = 16  # float32 values

Records = tuple[State, ...]  # one for each recorder


class Censuses(NamedTuple):
    """The data of a filter."""

    counts: Any  # with the axes (series, step from 0, variable); NaN where missing
    inputs: dict[str, SeriesTable]  # a case for each series
    adds_to_total: Any = None  # as `counts`: whether a step's counts of transitions are added to those before


class Inputs(NamedTuple):
    """What runs are given. None of it is compiled in, so new values never compile again."""

    shared: State  # parameters with one value for the whole sweep
    varying: State  # the others
    identity: tuple[Any, Any]  # two uint32 words a run
    seed: tuple[Any, Any]
    steps: Any
    tables: dict[str, SeriesTable]  # series, and arrays that differ between cases
    censuses: Censuses | None = None
    nudges: ParamPerturbation | None = None  # if derivatives are asked for


def unrolled(program: Program, state_bytes: int) -> int:
    """The steps in a pass of the time loop. Round a solver's loop, more than one would only slow compilation."""
    if program.dynamics.is_continuous:
        return 1
    if program.cpu:
        # A shifted array cannot be written over itself, so it is copied at every pass. Two steps go there and back.
        return 2 if program.traced.shifts_an_array else 1
    return GPU_UNROLL if state_bytes < _LARGE_STATE else _LARGE_UNROLL


def _row_of(t: Any, times: range, otherwise: Any) -> jax.Array:
    is_wanted = (t >= times.start) & (t < times.stop) & ((t - times.start) % times.step == 0)
    return jnp.where(is_wanted, (t - times.start) // times.step, otherwise)


def keep(rows: State, values: State, times: range, t: Any) -> State:
    """Write this step's values to their row, or to a spare last row if the step is not recorded."""
    row = _row_of(t, times, otherwise=len(times))
    return {name: jax.lax.dynamic_update_index_in_dim(rows[name], values[name], row, 0) for name in rows}


def _keep_several(rows: State, values: State, times: range, steps: jax.Array) -> State:
    """The same for the values of several steps, in one launch. Those that are not recorded go past the end."""
    places = _row_of(steps, times, otherwise=len(times) + jnp.arange(len(steps), dtype=jnp.int32))
    return {name: rows[name].at[places].set(values[name], mode="drop", unique_indices=True) for name in rows}


class Tile:
    """Each method maps one of the program's, which are for one run, over the runs. They lie along `program.axis`."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self.program = program
        self.inputs = inputs
        self.runs = len(inputs.identity[0])
        # Without the barrier, XLA would make each run's key again for every draw.
        self.keys = jax.tree.map(jax.lax.optimization_barrier, threefry(inputs.seed, inputs.identity))
        # The runs' values are given as changing, since only those get fences, and no loop lies round this call.
        self.prepared = self._across(self._prepare, steady=None, changing=(inputs.varying, self.keys))

    def _prepare(self, _: None, run: tuple[State, Any], t: None) -> Checked:
        return self.program.prepare(self._supply(*run))

    def _supply(self, varying: State, key: Any) -> ParamSupply:
        return ParamSupply(self.inputs.shared | varying, self.inputs.tables, key, self.inputs.nudges)

    def _across(self, function: Callable[..., Any], steady: Any, changing: Any = None, shared: Any = None) -> Any:
        def for_runs(steady: Any, changing: Any, runs: int | None) -> Any:
            return lanes.map_runs(function, runs, steady, changing, shared, cpu=self.program.cpu)

        if self.program.axis == -1:
            return for_runs(steady, changing, self.runs)
        return jax.vmap(partial(for_runs, runs=None))(steady, changing)

    def map(self, function: Callable[..., Any], changing: Any = None, t: Any = None) -> Any:
        """function(system, key, changing, t) for each run."""

        def one_run(steady: tuple[State, Any, Any], *rest: Any) -> Any:
            varying, key, prepared = steady
            return function(self.program.bind(self._supply(varying, key), prepared), key, *rest)

        return self._across(one_run, (self.inputs.varying, self.keys, self.prepared), changing, t)

    def start(self) -> Carry:
        return self.map(lambda system, key, *_: self.program.start(system, key, self.inputs.steps))

    def _step(self, system: System, key: Any, before: Carry, t: Any) -> Carry:
        return self.program.step(system, key, self.inputs.steps, before, t)

    def _observe(self, carry: Carry, t: Any) -> Records:
        if not self.program.recorders:
            return ()
        return self.map(lambda system, _, run, t: self.program.record(system, run, t), carry, t)

    def _record(self, records: Records, seen: Records, t: Any) -> Records:
        """At one step or, if `t` is an array, at several."""
        write = _keep_several if jnp.ndim(t) else keep
        parts = zip(records, seen, self.program.recorders, strict=True)
        return tuple(write(rows, values, recorder.times, t) for rows, values, recorder in parts)

    def _clocks(self, t: Any) -> jax.Array:
        """A copy of the time for each run. On a GPU, arithmetic on a lone number would take a launch of its own."""
        return jax.lax.optimization_barrier(jnp.full(self.runs, t, jnp.int32))

    def _step_and_record(self, t: Any, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
        before, records = loop
        after = self.map(self._step, before, t)
        return after, self._record(records, self._observe(after, t), t)

    def _one_by_one(self, carry: Carry, records: Records, first: Any, last: Any) -> tuple[Carry, Records]:
        return jax.lax.fori_loop(first + 1, last + 1, self._step_and_record, (carry, records))

    def _until_all_have_ended(self, carry: Carry, first: Any, last: Any) -> Carry:
        """For runs that retire, which keep no records. A tile's runs are mostly of one cell, so often end together."""

        def goes_on(loop: tuple[Any, Carry]) -> jax.Array:
            t, before = loop
            return (t <= last) & (before.status == Status.unfinished).any()

        def step(loop: tuple[Any, Carry]) -> tuple[Any, Carry]:
            t, before = loop
            return t + 1, self.map(self._step, before, t)

        return jax.lax.while_loop(goes_on, step, (first + 1, carry))[1]

    def _in_passes(self, carry: Carry, records: Records, first: Any, last: Any, length: int) -> tuple[Carry, Records]:
        """Passes of `length` steps, and then any steps that are left."""
        zeros = self._clocks(0)

        def step_by_own_clock(system: System, key: Any, run: tuple[Carry, Any], _: Any) -> Carry:
            return self._step(system, key, *run)

        def pass_on_a_cpu(number: Any, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
            for i in range(1, length + 1):
                loop = self._step_and_record(first + number * length + i, loop)
            return loop

        def pass_on_a_gpu(number: Any, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
            carry, records = loop
            begun = first + number * length
            seen = []
            for i in range(1, length + 1):
                carry = self.map(step_by_own_clock, (carry, zeros + (begun + i)))
                seen.append(self._observe(carry, begun + i))
            stacked = jax.tree.map(lambda *values: jnp.stack(values), *seen)
            return carry, self._record(records, stacked, begun + jnp.arange(1, length + 1, dtype=jnp.int32))

        one_pass = pass_on_a_cpu if self.program.cpu else pass_on_a_gpu
        passes = (last - first) // length
        with jax.named_scope("steps"):  # by which benchmarks/launches.py finds the loop
            carry, records = jax.lax.fori_loop(jnp.int32(0), passes, one_pass, (carry, records))
        return self._one_by_one(carry, records, first + passes * length, last)

    def _in_segments(self, carry: Carry, records: Records, first: Any, last: Any) -> tuple[Carry, Records]:
        def step_until_last(system: System, key: Any, run: tuple[Carry, Any], _: Any) -> Carry:
            before, t = run
            return tree_where(t <= last, self._step(system, key, before, t), before)  # the last segment may overshoot

        def step(_: Any, loop: tuple[Carry, Records, Any, Any]) -> tuple[Carry, Records, Any, Any]:
            before, records, t, clocks = loop
            after = self.map(step_until_last, (before, clocks + 1))
            return after, self._record(records, self._observe(after, t + 1), t + 1), t + 1, clocks + 1

        def segment(_: Any, loop: Any) -> Any:
            with jax.named_scope("steps"):
                return jax.lax.fori_loop(0, GPU_SEGMENT, step, loop, unroll=GPU_UNROLL)

        segments = -((first - last) // GPU_SEGMENT)  # rounded up
        start = carry, records, first, self._clocks(first)
        carry, records, *_ = jax.lax.fori_loop(jnp.int32(0), segments, segment, start)
        return carry, records

    def _by_own_clocks(self, carry: Carry, records: Records, first: Any, last: Any) -> tuple[Carry, Records]:
        """Each run goes on to its next step when it is through with one, and does not wait for the slowest."""
        program = self.program

        def take_a_turn(system: System, key: Any, run: tuple[Carry, Records, Any], last: Any) -> Any:
            before, records, t = run
            is_due = t <= last
            after = program.step(system.only_if(is_due), key, self.inputs.steps, before, t, may_pause=True)
            is_through = is_due & ~program.dynamics.is_paused(after.notes)
            records = self._record(records, program.record(system, after, t), jnp.where(is_through, t, -1))
            return tree_where(is_due, after, before), records, t + is_through

        def turned(records: Records) -> Records:
            """Between the layout of records, in which time comes first, and that of all else."""
            return jax.tree.map(lambda rows: rows.swapaxes(0, 1), records) if program.axis == 0 else records

        def is_behind(loop: tuple[Carry, Records, Any]) -> jax.Array:
            return loop[2].min() <= last

        start = carry, turned(records), self._clocks(first + 1)
        carry, records, _ = jax.lax.while_loop(is_behind, lambda loop: self.map(take_a_turn, loop, last), start)
        return carry, turned(records)

    def advance(self, carry: Carry, first: Any, last: Any) -> tuple[Carry, Records]:
        """From time `first` to `last`. The records have the axes (run, time, ...)."""
        seen = self._observe(carry, first)
        blank = tuple(
            {name: jnp.zeros((len(recorder.times) + 1, *value.shape), value.dtype) for name, value in values.items()}
            for recorder, values in zip(self.program.recorders, seen, strict=True)
        )
        records = self._record(blank, seen, first)
        state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(carry.state)) // self.runs
        length = unrolled(self.program, state_bytes)
        if self.program.dynamics.can_pause:
            carry, records = self._by_own_clocks(carry, records, first, last)
        elif length == 1 and self.program.retires:
            carry = self._until_all_have_ended(carry, first, last)
        elif length == 1:
            carry, records = self._one_by_one(carry, records, first, last)
        elif length == GPU_UNROLL and not self.program.cpu:
            carry, records = self._in_segments(carry, records, first, last)
        else:
            carry, records = self._in_passes(carry, records, first, last, length)
        return carry, jax.tree.map(lambda rows: self._with_runs_first(rows[:-1]), records)

    def _with_runs_first(self, rows: jax.Array) -> jax.Array:
        """A record with the axes (run, time, ...). While it is being made, time comes first."""
        if self.program.axis == 0:
            return jnp.moveaxis(rows, 1, 0)
        if not self.program.cpu or self.runs <= _CACHE_LINE or self.runs % _CACHE_LINE:
            return jnp.moveaxis(rows, -1, 0)
        # One run's values lie a power of two apart, so they compete for a few sets of the cache. Blocks of runs are
        # therefore gathered first, each of which can then be transposed within the cache.
        blocks = jnp.moveaxis(rows.reshape(*rows.shape[:-1], self.runs // _CACHE_LINE, _CACHE_LINE), -2, 0)
        return jnp.moveaxis(jax.lax.optimization_barrier(blocks), -1, 1).reshape(self.runs, *rows.shape[:-1])

    def results(self, carry: Carry, t: Any) -> tuple[Any, tuple[State, ...]]:
        """Each run's status and each reducer's results, with runs along the first axis."""
        found = self.map(self.program.results, carry, t)
        return jax.tree.map(lambda values: jnp.moveaxis(values, self.program.axis, 0), found)
