"""How a run moves from one step to the next.

Each kind of dynamics is a file here, with a subclass of `Phase`. A step goes through the phases that the model has, in
the order of `KINDS`. The loop, the filter, the fits and the observers use `Dynamics`, and know no kind.
"""

import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.draws import Means, Rng
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.faults.marks import Mark, worst
from sweep.kernels.runtime.system import Checked, System, Watch
from sweep.kernels.runtime.trees import Tree

from .flow import Flow
from .map import Map
from .phase import Moved, Phase

KINDS: tuple[type[Phase], ...] = (Flow, Map)


class Dynamics:
    """The phases of one model's step. A curve has none."""

    def __init__(self, model: Model) -> None:
        self.phases = tuple(kind(model) for kind in KINDS if kind.is_in(model))

    @property
    def solver_defaults(self) -> Mapping[str, Any]:
        """The keys that `solver` may have. None at all, for a model that needs no solver."""
        return {key: value for phase in self.phases for key, value in phase.solver_defaults.items()}

    @property
    def is_continuous(self) -> bool:
        """Whether the model runs in its own time between steps, in a loop whose length differs between runs."""
        return any(phase.is_continuous for phase in self.phases)

    @property
    def copies_of_state(self) -> int:
        """About how many a step holds at once."""
        return max((phase.copies_of_state for phase in self.phases), default=1)

    def start(self, system: System, rng: Rng | Means) -> Checked:
        """The state at time 0, with whole numbers made floats wherever a step would make them so."""
        state, fault = system.init(rng)
        while True:
            widened = state
            for phase in self.phases:
                widened = phase.widen(system, widened)
            if jax.tree.all(jax.tree.map(lambda old, new: old.dtype == new.dtype, state, widened)):
                return Checked(state, fault)
            state = widened

    def first_notes(self, system: System, state: State) -> tuple[Tree, ...]:
        """What the phases remember of a run, to tell in the end whether its results are in doubt."""
        return tuple(phase.first_notes(system, state) for phase in self.phases)

    def step(
        self, system: System, state: State, t: ArrayLike, rng: Rng | Means, notes: tuple[Tree, ...] | None = None
    ) -> Moved:
        """Step t, from the state before it."""
        before = system.at(t - 1)
        watch = Watch(before.fault if system.later else None)  # `prepare` is done again for each step
        new_notes = []
        for phase, own_notes in zip(self.phases, notes or [None] * len(self.phases), strict=True):
            moved = phase.advance(before, state, t, rng, own_notes)
            state = watch(Checked(moved.state, moved.fault))
            new_notes.append(moved.notes)
        return Moved(state, watch.fault, tuple(new_notes))

    def step_with_tangent(
        self, system: System, state: State, tangent: State, t: ArrayLike, rng: Rng | Means
    ) -> tuple[Checked, State]:
        """Step t, and what becomes of a small change to the state. That has None for what it leaves as it is."""
        before = system.at(t - 1)
        watch = Watch()
        for phase in self.phases:
            after, tangent = phase.advance_with_tangent(before, state, tangent, t, rng)
            state = watch(after)
        return Checked(state, watch.fault), tangent

    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether a step leaves any change to it as it is."""
        found = jax.tree.map(lambda _: True, state)
        for phase in self.phases:
            found = jax.tree.map(operator.and_, found, phase.constants(system, state))
        return found

    def doubt(self, system: System, notes: tuple[Tree, ...]) -> Mark:
        """The code of a doubt about a run: 0 if there is none, and None if there can be none."""
        doubts = [phase.doubt(system, own_notes) for phase, own_notes in zip(self.phases, notes, strict=True)]
        doubt = worst(*doubts)
        return None if doubt is None else jnp.asarray(doubt, jnp.int32)
