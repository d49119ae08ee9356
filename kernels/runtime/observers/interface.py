"""The kinds of observer on the device, each written for one run.

A `Reducer` or a `Recorder` follows the run through its steps. An `Analysis` studies the model itself. For an observer
that simulates many copies of the model for each run, see `stepping/ensembles.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax

from sweep.kernels.draws import Rng
from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime.system import System, Watch


@dataclass(frozen=True)
class Moment:
    """A run at step t.

    `repeat(state, tangent, even_if_stopped)` takes the step that led here again, draws and all, from any state. It also
    gives what becomes of a small change to that state.
    """

    system: System
    state: State
    t: Any
    watch: Watch
    stopped: Any = False
    held: Any = False  # whether it had stopped before this step
    previous: Any = None
    repeat: Any = None
    elapsed: Any = 0.0  # the time since step t, at a moment between steps
    key: Any = None  # of the run's draws
    cpu: bool = True

    def rng(self, t: Any) -> Rng:
        """The run's own draws at a step."""
        return Rng(self.key, t, self.cpu)

    @cached_property
    def outputs(self) -> State:
        return self.watch(self.system.outputs(self.state))

    def output(self, name: str) -> jax.Array:
        """An output, or an element of one."""
        return value_for_key(self.system.model, self.outputs, name)

    def holds(self, role: str, condition: Callable[..., Any], t: Any = None) -> jax.Array:
        return self.watch(self.system.holds(role, condition, self.state, t), unless=self.held)


class HeldUse(NamedTuple):
    """How the state that `stop` holds enters an observer's results."""

    label: str  # the observer's
    until: Any  # the last step at which it does
    scales: State  # for each output that does, the size beside which a change to it is judged


class DeviceObserver:
    """What the engine needs to know of any observer that gives one set of named results for each run."""

    # False if no draw matters to it but those of `prepare`.
    uses_draws: ClassVar[bool] = True
    needs_derivatives: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The observer's name in a request, for messages."""
        return getattr(self, "name", type(self).__name__.lower())

    @property
    def numbers_held(self) -> int:
        """Roughly how many numbers a run needs at hand for this observer, beside any memory that it carries."""
        return 0

    def for_derivatives(self) -> Self:
        """A copy without the work that serves only results which are not differentiated automatically."""
        return self


class Analysis(DeviceObserver, ABC):
    """An observer that studies the model at a run's parameters, in loops of its own, as `equilibria` does.

    It carries nothing through the run's steps. If a request has only analyses, the run's own state never moves.
    """

    @abstractmethod
    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        """The named results for one run.

        Another observer may have moved `now.state` on. `Dynamics.start` gives the state as it began.
        """


class Reducer(DeviceObserver):
    """An observer that carries a small `memory` through a run's steps, and turns it into named results."""

    # True if a stopped run's later steps, which all hold one state, cannot change the result.
    ends_at_stop: ClassVar[bool] = False
    # False if it follows a copy of the run. If no other observer looks, the run's own state stands still.
    looks_at_the_state: ClassVar[bool] = True

    def start(self, now: Moment) -> Any:
        return ()

    def update(self, memory: Any, now: Moment) -> Any:
        return memory

    def glimpse(self, memory: Any, now: Moment) -> Any:
        """At a moment between steps, for the few observers that are shown those."""
        raise NotImplementedError

    def settled(self, memory: Any, now: Moment) -> Any:
        """Whether the result is known, so that the run may be retired."""
        return now.stopped & self.ends_at_stop

    def results(self, memory: Any, now: Moment) -> dict[str, jax.Array]:
        raise NotImplementedError

    @property
    def uses_held_state(self) -> bool:
        """Whether its results take the steps after a stop for steps of the model."""
        return False

    def held_use(self, memory: Any, now: Moment) -> HeldUse:
        """At the end of a run, for an observer that `uses_held_state`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Recorder:
    """Keeps outputs at the given times. The loop writes these itself, a row for the whole batch at once."""

    names: tuple[str, ...]
    times: range
    reduced_by: str = ""  # the observer, if the user sees only what that makes of the values

    @property
    def uses_held_state(self) -> bool:
        return bool(self.reduced_by)

    def held_use(self, now: Moment) -> HeldUse:
        return HeldUse(self.reduced_by, self.times[-1], {name: abs(now.output(name)) for name in self.names})
