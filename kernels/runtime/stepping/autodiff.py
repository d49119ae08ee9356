"""Automatic differentiation of a run's results with respect to its parameters, along the run's own draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import Model
from sweep.kernels.runtime.dynamics.ode import sensitivities
from sweep.kernels.runtime.observers.interface import Analysis, DeviceObserver, Moment, Recorder
from sweep.kernels.runtime.observers.statistic import Statistic
from sweep.kernels.runtime.parameter_supply import ParamPerturbation, zero_perturbation
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import Tree, tree_where

from .program import Carry, Program
from .tile import Records, write_row

_MAX_SIZE_WITHOUT_CHECKPOINTS = 2**15  # numbers a run, up to which reverse mode stores the carry of every step


class Direction(NamedTuple):
    """One element of a parameter with respect to which results are differentiated. It changes at every step alike."""

    name: str
    position: int  # in the flattened array
    is_relative: bool = False  # whether the change is a fraction of the element's value


class ObserverResult(NamedTuple):
    """One of an observer's results that is to be differentiated."""

    observer: DeviceObserver | Recorder
    key: str  # the key among the observer's results on the device


@dataclass(frozen=True)
class Derivatives(Analysis):
    """An analysis that runs the model again under automatic differentiation, for the Jacobian of some results.

    The Jacobian is returned as `slopes`, with the axes (element of the results, direction). In forward mode, the work
    grows with the directions. In reverse mode it grows with the results, but states must be stored for the backward
    pass, and JAX cannot reverse a loop of unknown length, such as a solver's.
    """

    wanted: tuple[ObserverResult, ...]
    size: int  # the number of elements in all those results
    directions: tuple[Direction, ...]
    steps: int
    is_driven: bool
    is_reverse_mode: bool
    carry_size: int

    @property
    def _runs_backwards(self) -> bool:
        """Whether reverse mode is used. It is not for a statistic, whose whole record it would store at every step."""
        return self.is_reverse_mode and not any(isinstance(wanted.observer, Statistic) for wanted in self.wanted)

    @property
    def _checkpoint_interval(self) -> int:
        """The number of steps between checkpoints in reverse mode.

        The square root of the steps needs the least memory.
        """
        if self.steps * self.carry_size <= _MAX_SIZE_WITHOUT_CHECKPOINTS:
            return max(self.steps, 1)
        return math.isqrt(self.steps - 1) + 1

    @property
    def working_set_size(self) -> int:
        copies = self.size + 2 * self._checkpoint_interval if self._runs_backwards else len(self.directions)
        return copies * self.carry_size

    def _perturbation(self, model: Model, amounts: jax.Array) -> ParamPerturbation:
        """The perturbation of the parameters by the given amount in each direction."""
        perturbation = zero_perturbation(model, {direction.name for direction in self.directions}, amounts.dtype)
        for is_relative, arrays in ((False, perturbation.absolute), (True, perturbation.relative)):
            for name, zeros in arrays.items():
                direction_at = {
                    direction.position: number
                    for number, direction in enumerate(self.directions)
                    if (direction.name, direction.is_relative) == (name, is_relative)
                }
                if direction_at:
                    sources = np.array([direction_at.get(position, 0) for position in range(zeros.size)], np.int32)
                    is_perturbed = np.isin(np.arange(zeros.size), list(direction_at))
                    arrays[name] = jnp.where(is_perturbed, amounts[sources], 0).reshape(zeros.shape)
        return perturbation

    def _program(self, now: Moment) -> Program:
        """A program with only the observers whose results are differentiated."""
        observers = dict.fromkeys(wanted.observer for wanted in self.wanted)
        others = tuple(observer for observer in observers if isinstance(observer, DeviceObserver))
        recorders = tuple(observer for observer in observers if isinstance(observer, Recorder))
        return Program(now.system.traced, others, recorders, now.cpu, self.is_driven)

    def _run_steps(self, step: Callable[..., Tree], start: tuple[Carry, Records]) -> tuple[Carry, Records]:
        """Apply `step` for every step of the run, with two levels of checkpoints in reverse mode."""
        if not self._runs_backwards:
            return jax.lax.fori_loop(jnp.int32(1), jnp.int32(self.steps + 1), step, start)

        length = self._checkpoint_interval
        segments = -(-self.steps // length)

        @partial(jax.checkpoint, prevent_cse=False)
        def one_step(before: Tree, t: jax.Array) -> tuple[Tree, None]:
            after = step(t, before)
            return tree_where(t <= self.steps, after, before) if self.steps % length else after, None

        def one_segment(before: Tree, first: jax.Array) -> tuple[Tree, None]:
            return jax.lax.scan(one_step, before, first + jnp.arange(length, dtype=jnp.int32))

        if segments == 1:
            return one_segment(start, jnp.int32(1))[0]
        firsts = 1 + length * jnp.arange(segments, dtype=jnp.int32)
        return jax.lax.scan(jax.checkpoint(one_segment, prevent_cse=False), start, firsts)[0]

    def _perturbed_results(self, now: Moment, amounts: jax.Array) -> jax.Array:
        """Run the model with its parameters perturbed by `amounts`, and return the wanted results as one vector."""
        assert now.system.perturbed
        program = self._program(now)
        system = now.system.perturbed(self._perturbation(program.model, amounts)).only_if(now.system.is_live)

        def recorded(records: Records, carry: Carry, t: jax.Array) -> Records:
            parts = zip(records, program.record(system, carry, t), program.all_recorders, strict=True)
            return tuple(write_row(rows, values, recorder.times, t) for rows, values, recorder in parts)

        def step(t: jax.Array, loop: tuple[Carry, Records]) -> tuple[Carry, Records]:
            carry = program.step(system, now.key, self.steps, loop[0], t)
            return carry, recorded(loop[1], carry, t)

        carry = program.start(system, now.key, self.steps)
        records = recorded(program.blank_records(program.record(system, carry, 0)), carry, jnp.int32(0))
        if self.steps and (program.all_recorders or program.reducers):
            carry, records = self._run_steps(step, (carry, records))

        carry, records = program.hand_over(carry, records)
        _, results = program.results(system, now.key, carry, jnp.int32(self.steps))
        records = jax.tree.map(lambda rows: rows[:-1], records)
        by_observer = dict(zip((*program.observers, *program.recorders), (*results, *records), strict=True))
        return jnp.concatenate([by_observer[observer][key].ravel() for observer, key in self.wanted])

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        if is_shape_only():
            return {"slopes": jnp.zeros((self.size, len(self.directions)))}
        jacobian = jax.jacrev if self._runs_backwards else sensitivities.jacfwd
        with explain_jvp_errors("Unless `derivatives` is given a `step`, for paired differences, it needs"):
            return {"slopes": jacobian(partial(self._perturbed_results, now))(jnp.zeros(len(self.directions)))}
