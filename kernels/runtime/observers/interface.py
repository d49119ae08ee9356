"""The kinds of observer on the device, each written for one run.

A `Reducer` or a `Recorder` follows the run through its steps. An `Analysis` studies the model itself. For an observer
that simulates many copies of the model for each run, see `stepping/ensembles.py`. For one that is a
function of a run's whole record, see `statistic.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.draws import Rng
from sweep.kernels.elements import value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime.system import Checked, FaultCollector, System
from sweep.kernels.runtime.trees import Tree


class RepeatStep(Protocol):
    """Repeats a run's last step, with the same draws, from any state. Returns the new state and the new tangent."""

    def __call__(self, state: Tree, tangent: Tree, even_if_stopped: bool) -> tuple[Checked, Tree]: ...


@dataclass(frozen=True)
class Moment:
    """One run at step t, or at a time within the next step, as observers see it."""

    system: System
    state: State
    t: Any  # the step: a traced integer in a kernel, and a Python or NumPy one outside it
    collector: FaultCollector
    stopped: Any = False  # whether the model's `stop` has been true, in this step or before
    was_stopped: jax.Array | bool = False  # whether the run had stopped before this step
    previous: State | None = None  # the state before this step
    repeat_step: RepeatStep | None = None  # None unless a step has just been taken
    elapsed: ArrayLike = 0.0  # the time since step t, at a moment between steps
    fraction: ArrayLike | None = None  # of the step, if that is to be added to the t that conditions are given
    key: Any = None  # the run's random key
    cpu: bool = True

    def rng(self, t: ArrayLike) -> Rng:
        """The run's random number generator for step t."""
        return Rng(self.key, t, self.cpu)

    @cached_property
    def outputs(self) -> State:
        """The outputs in this state. Any fault in computing them goes to `collector`."""
        return self.collector(self.system.outputs(self.state))

    def no_later_than(self, step: int | None) -> "Moment":
        """This moment with the time and the parameters of `step`, if that is given and is earlier."""
        if step is None:
            return self
        t = jnp.minimum(self.t, step)
        return replace(self, system=self.system.at(t), t=t)

    def output(self, name: str) -> jax.Array:
        """The value of an output, or of one element such as `N[0]`."""
        return value_for_key(self.system.model, self.outputs, name)

    def holds(self, role: str, condition: Callable[..., ArrayLike], t: ArrayLike | None = None) -> jax.Array:
        """Evaluate one of the model's conditions on this state.

        Its faults are ignored if the run had already stopped.
        """
        return self.collector(self.system.holds(role, condition, self.state, t, self.fraction), unless=self.was_stopped)


class StoppedStateUse(NamedTuple):
    """How an observer's results depend on the state that is held after `stop`."""

    label: str  # the observer's name, for the warning
    until: ArrayLike  # the last step at which the held state enters the results
    scales: State  # for each output that enters them, the scale against which a change is judged


class DeviceObserver:
    """What the engine needs to know of any observer that gives one set of named results for each run."""

    # False if the results depend on no draws, other than those of `prepare`.
    uses_draws: ClassVar[bool] = True
    needs_derivatives: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The observer's name in a request, for messages."""
        return getattr(self, "name", type(self).__name__.lower())

    @property
    def working_set_size(self) -> int:
        """Roughly how many numbers this observer needs in memory for each run, beyond what it carries between steps."""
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

        Another observer may have moved `now.state` on. `Dynamics.initial_state` gives the state as it began.
        """


class Reducer(DeviceObserver):
    """An observer that carries a small `memory` through a run's steps, and turns it into named results."""

    # True if a stopped run's later steps, which all hold one state, cannot change the result.
    ends_at_stop: ClassVar[bool] = False
    # False if the reducer follows its own copy of the run. If no observer reads the run's state, it is not stepped.
    reads_run_state: ClassVar[bool] = True
    # The last step that counts, if that is before the run's last. The engine holds the memory from then on.
    until: int | None = None

    def start(self, now: Moment) -> Tree:
        """The memory at time 0."""
        return ()

    def update(self, memory: Tree, now: Moment) -> Tree:
        """The memory after a step."""
        return memory

    def update_between_steps(self, memory: Tree, now: Moment) -> Tree:
        """Update the memory at a time between steps. Only the reducers that the event detector serves need this."""
        raise NotImplementedError

    def is_settled(self, memory: Tree, now: Moment) -> jax.Array:
        """Whether the result is known, so that the run may be retired, that is, ended before its last step."""
        return now.stopped & self.ends_at_stop

    def results(self, memory: Tree, now: Moment) -> dict[str, jax.Array]:
        """The named results, from the memory at the end of the run."""
        raise NotImplementedError

    @property
    def uses_stopped_state(self) -> bool:
        """Whether the results count the steps after a stop as if the model had taken them."""
        return False

    def stopped_state_use(self, memory: Tree, now: Moment) -> StoppedStateUse:
        """Describe how the results use the held state. It is called at the end of a run, if `uses_stopped_state`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Recorder:
    """An observer that keeps outputs at given times. The time loop writes them, a row for the whole tile at once."""

    names: tuple[str, ...]
    times: range
    # the name of the observer that reduces the record, if the user sees only its result
    reduced_by: str = ""

    @property
    def uses_stopped_state(self) -> bool:
        """Whether the steps after a stop enter a result in which the user cannot see them."""
        return bool(self.reduced_by)

    def stopped_state_use(self, now: Moment) -> StoppedStateUse:
        """Describe how the reduced record uses the state that is held after `stop`."""
        return StoppedStateUse(self.reduced_by, self.times[-1], {name: abs(now.output(name)) for name in self.names})
