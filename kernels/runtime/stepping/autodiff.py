"""The derivatives of a run's results to its parameters, by automatic differentiation along its own draws."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics.ode import sensitivities
from sweep.kernels.runtime.observers.interface import Analysis, DeviceObserver, Moment, Recorder
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, zero_perturbation
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import Tree, tree_where

from .program import Carry, Program
from .tile import Records, keep

_KEPT_AT_ONCE = 2**15  # numbers of a run, up to which every state is kept for the way back


class Direction(NamedTuple):
    """A change to one number among the parameters, at every step."""

    name: str
    position: int  # in the flattened array
    is_relative: bool = False


class Wanted(NamedTuple):
    observer: DeviceObserver | Recorder
    key: str  # among its raw results


@dataclass(frozen=True)
class Derivatives(Analysis):
    """It runs the model again by itself, and gives `slopes` with the axes (number in the results, direction).

    Going forward, the work grows with the directions. Going backward it grows with the results, but the states must be
    kept for the way back, and JAX cannot go back through a loop of unknown length, such as a solver's.
    """

    wanted: tuple[Wanted, ...]
    size: int  # of those results together
    directions: tuple[Direction, ...]
    steps: int
    is_driven: bool
    goes_backward: bool
    carry_size: int

    @property
    def _stretch(self) -> int:
        """The steps between checkpoints. With as many of those as of these, the fewest states are held."""
        if self.steps * self.carry_size <= _KEPT_AT_ONCE:
            return max(self.steps, 1)
        return math.isqrt(self.steps - 1) + 1

    @property
    def numbers_held(self) -> int:
        copies = self.size + 2 * self._stretch if self.goes_backward else len(self.directions)
        return copies * self.carry_size

    def _nudges(self, model: Model, amounts: jax.Array) -> ParamPerturbation:
        nudges = zero_perturbation(model, {direction.name for direction in self.directions}, amounts.dtype)
        for is_relative, arrays in ((False, nudges.absolute), (True, nudges.relative)):
            for name, zeros in arrays.items():
                own = {
                    direction.position: number
                    for number, direction in enumerate(self.directions)
                    if (direction.name, direction.is_relative) == (name, is_relative)
                }
                if own:
                    sources = np.array([own.get(position, 0) for position in range(zeros.size)], np.int32)
                    is_own = np.isin(np.arange(zeros.size), list(own))
                    arrays[name] = jnp.where(is_own, amounts[sources], 0).reshape(zeros.shape)
        return nudges

    def _program(self, now: Moment) -> Program:
        observers = dict.fromkeys(wanted.observer for wanted in self.wanted)
        others = tuple(observer for observer in observers if isinstance(observer, DeviceObserver))
        recorders = tuple(observer for observer in observers if isinstance(observer, Recorder))
        return Program(now.system.traced, others, recorders, now.cpu, self.is_driven)

    def _through_the_steps(self, step: Tree, start: tuple[Carry, Records]) -> tuple[Carry, Records]:
        if not self.goes_backward:
            return jax.lax.fori_loop(jnp.int32(1), jnp.int32(self.steps + 1), step, start)

        length = self._stretch
        stretches = -(-self.steps // length)

        @partial(jax.checkpoint, prevent_cse=False)
        def one_step(before: Tree, t: jax.Array) -> tuple[Tree, None]:
            after = step(t, before)
            return tree_where(t <= self.steps, after, before) if self.steps % length else after, None

        def one_stretch(before: Tree, first: jax.Array) -> tuple[Tree, None]:
            return jax.lax.scan(one_step, before, first + jnp.arange(length, dtype=jnp.int32))

        if stretches == 1:
            return one_stretch(start, jnp.int32(1))[0]
        firsts = 1 + length * jnp.arange(stretches, dtype=jnp.int32)
        return jax.lax.scan(jax.checkpoint(one_stretch, prevent_cse=False), start, firsts)[0]

    def _results_with(self, now: Moment, amounts: jax.Array) -> jax.Array:
        assert now.system.nudged
        program = self._program(now)
        system = now.system.nudged(self._nudges(program.model, amounts)).only_if(now.system.is_live)

        def recorded(records: Records, carry: Carry, t: jax.Array) -> Records:
            parts = zip(records, program.record(system, carry, t), program.recorders, strict=True)
            return tuple(keep(rows, values, recorder.times, t) for rows, values, recorder in parts)

        def step(t: jax.Array, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
            carry = program.step(system, now.key, self.steps, loop[0], t)
            return carry, recorded(loop[1], carry, t)

        carry = program.start(system, now.key, self.steps)
        blank = tuple(
            {name: jnp.zeros((len(recorder.times) + 1, *value.shape)) for name, value in values.items()}
            for recorder, values in zip(program.recorders, program.record(system, carry, 0), strict=True)
        )
        records = recorded(blank, carry, jnp.int32(0))
        if self.steps and (program.recorders or program.reducers):
            carry, records = self._through_the_steps(step, (carry, records))

        _, results = program.results(system, now.key, carry, jnp.int32(self.steps))
        records = jax.tree.map(lambda rows: rows[:-1], records)
        by_observer = dict(zip((*program.observers, *program.recorders), (*results, *records), strict=True))
        return jnp.concatenate([by_observer[observer][key].ravel() for observer, key in self.wanted])

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        if is_shape_only():
            return {"slopes": jnp.zeros((self.size, len(self.directions)))}
        jacobian = jax.jacrev if self.goes_backward else sensitivities.jacfwd
        with explain_jvp_errors("Unless `derivatives` is given a `step`, for paired differences, it needs"):
            return {"slopes": jacobian(partial(self._results_with, now))(jnp.zeros(len(self.directions)))}
