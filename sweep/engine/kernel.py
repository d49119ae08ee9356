"""Tracing a model into a kernel: the program that a device will run, and the shapes of what it holds and returns."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError
from sweep.kernels.runtime import lanes
from sweep.kernels.runtime.loop import Batch, Unfinished
from sweep.kernels.runtime.parameter_supply import ParamSupply
from sweep.kernels.runtime.stepping.ensembles import EnsembleAnalysis
from sweep.kernels.runtime.stepping.program import Carry, Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.kernels.runtime.tracing.traces import shape_only_tracing
from sweep.kernels.runtime.trees import Tree
from sweep.request.checked import Request

MAX_STRUCTURES = 256
_LONG_AXIS = 256  # elements, which are enough to fill the vector lanes
_HUGE_ARRAY = 2**16  # bytes
_STATISTIC_TEMPORARIES = 3  # arrays as large as its largest that a statistic is taken to hold at once

# A value for each structural parameter, as (name, value). These are compiled in, so each structure has its own kernel.
Structure = tuple[tuple[str, Hashable], ...]


def count_bytes(tree: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@dataclass(frozen=True)
class Kernel:
    """The traced program for one structure, with the shapes and sizes of what a run holds and returns."""

    program: Program
    one_run: Batch  # the shapes and types of a run's results
    carry: Carry  # the shapes and types of what a run carries from step to step
    state_bytes: int
    held_bytes: int  # a run's working memory during a step
    identity: Identity

    @property
    def unfinished(self) -> Unfinished | None:
        """The shapes and types of what is kept of a run between two calls of the kernel.

        None unless a run's results can all be known before its last step, so that it can leave its batch early.
        """
        if not self.program.retires:
            return None
        return Unfinished(self.carry.status, self.carry)

    @property
    def run_bytes(self) -> int:
        """The bytes that one run takes in the kernel's buffers."""
        return count_bytes((self.one_run, self.unfinished))

    @property
    def statistic_bytes(self) -> int:
        """An estimate of the memory in which one run's statistics are recorded and computed. 0 if there are none."""
        if not self.program.statistics:
            return 0
        return count_bytes(self.carry.records) + _STATISTIC_TEMPORARIES * self.program.traced.largest_statistic_bytes

    @property
    def ensemble_size(self) -> int:
        """How many copies of the model each run simulates, such as a filter's particles. Usually 0."""
        observers = self.program.observers
        return sum(observer.ensemble_size for observer in observers if isinstance(observer, EnsembleAnalysis))


def structures_of(request: Request) -> list[Structure]:
    """List every combination of structural values in the design."""
    structural = {name for name, param in request.model.params.items() if param.structural}
    fixed = tuple((name, value) for name, value in request.params.items() if name in structural)
    choices = [[fixed]]
    for axis in request.design.axes:
        names = [name for name in axis.values if name in structural]
        if names:
            rows = zip(*(axis.values[name].tolist() for name in names), strict=True)
            choices.append([tuple(zip(names, row, strict=True)) for row in dict.fromkeys(rows)])
    count = math.prod(map(len, choices))
    if count > MAX_STRUCTURES:
        raise SweepError(
            f"The structural parameters ({', '.join(sorted(structural))}) take {count} "
            f"combinations, and each compiles on its own. Use at most {MAX_STRUCTURES}."
        )
    return [tuple(sorted(itertools.chain(*parts))) for parts in itertools.product(*choices)]


def _first_run_inputs(inputs: Inputs) -> Inputs:
    return inputs._replace(varying={name: values[0] for name, values in inputs.varying.items()})


def first_system(program: Program, inputs: Inputs) -> System:
    """Bind the model to the parameters of the first run in `inputs`."""
    values = inputs.shared | _first_run_inputs(inputs).varying
    return program.bind(ParamSupply(values, inputs.tables, inputs.seed, inputs.perturbation))


def _run_axis(program: Program, state: Tree) -> int:
    """Choose the array axis for runs, 0 or -1. Last is faster, since even a short array then fills the vector lanes."""
    if not all(map(lanes.is_supported, program.traced.codes)):
        return 0  # only jax.vmap knows how to batch a library's own operations
    if max(count_bytes(state), program.traced.largest_array_bytes) > _HUGE_ARRAY:
        return 0
    long_arrays = [leaf for leaf in jax.tree.leaves(state) if leaf.shape and leaf.shape[-1] >= _LONG_AXIS]
    if count_bytes(long_arrays) > count_bytes(state) / 2:
        return 0
    return -1


def _held_bytes(program: Program, carry: Carry) -> int:
    """Estimate a run's working memory during a step.

    A solver holds its stages, and a sampler holds several arrays of the size of its draws.
    """
    # This sets the size of a tile, which can change a result's last bit. So it leaves out what only a note needs.
    carry = carry._replace(steps=None, stopped_at=carry.stopped_at if program.counts_held_state else None)
    dynamics_bytes = count_bytes(carry._replace(solver_state=(), records=())) * program.dynamics.copies_of_state
    model_bytes = program.traced.largest_array_bytes * program.dynamics.copies_of_largest
    observer_bytes = sum(observer.working_set_size for observer in program.observers) * jnp.result_type(float).itemsize
    return max(dynamics_bytes, model_bytes, observer_bytes, 4 * program.traced.largest_draw_bytes)


def _add_ensembles(program: Program, results: tuple[Tree, ...], inputs: Inputs) -> tuple[Tree, ...]:
    """Return one run's results, with those of observers that simulate an ensemble, such as a filter, filled in."""
    filled = []
    for observer, result in zip(program.observers, results, strict=True):
        if isinstance(observer, EnsembleAnalysis):
            result, _ = observer.analyse(replace(program, axis=0), _first_run_inputs(inputs), inputs.seed)
        filled.append(result)
    return tuple(filled)


def _with_leading_axes(tree: Tree, *sizes: int) -> Tree:
    """Return the shapes and types of a tree, with axes of these sizes in front."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*sizes, *leaf.shape), leaf.dtype), tree)


def trace_kernel(program: Program, inputs: Inputs) -> Kernel:
    """Trace the start, one step and the end of a run, which finds the model's mistakes. Nothing is compiled."""

    def one_step(inputs: Inputs) -> tuple[Batch, Carry]:
        system = first_system(program, inputs)
        t = inputs.steps
        carry = program.start(system, inputs.seed, t)
        carry = program.step(system, inputs.seed, t, carry, t)
        rows = program.record(system, carry, t)
        carry, _ = program.hand_over(carry, program.blank_records(rows))
        return Batch(*program.results(system, inputs.seed, carry, t), rows[: len(program.recorders)]), carry

    with shape_only_tracing():
        run, carry = jax.eval_shape(one_step, inputs)
        if program.has_ensembles:
            run = run._replace(results=jax.eval_shape(partial(_add_ensembles, program), run.results, inputs))
    needs_derivatives = any(observer.needs_derivatives for observer in program.observers)
    if needs_derivatives and program.traced.may_lack_derivatives:
        # JAX reports a missing derivative only in a batch.
        jax.eval_shape(jax.vmap(one_step), _with_leading_axes(inputs, 1))
    records = tuple(
        _with_leading_axes(record, 1, len(recorder.times))
        for record, recorder in zip(run.records, program.recorders, strict=True)
    )
    return Kernel(
        program=replace(program, axis=_run_axis(program, carry.state)),
        one_run=_with_leading_axes(run, 1)._replace(records=records),
        carry=_with_leading_axes(carry, 1),
        state_bytes=count_bytes(carry.state),
        held_bytes=_held_bytes(program, carry),
        identity=program.traced.identity(needs_derivatives or inputs.perturbation is not None),
    )
