"""What the three methods share: the traces of a model's transitions, and the variables that those need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels.draws.inversion import rounding_tolerance
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs, lanes
from sweep.kernels.runtime.dynamics.ode import interval_arithmetic, solver
from sweep.kernels.runtime.dynamics.options import Option
from sweep.kernels.runtime.faults.taint import merge_taints, taint_or_zero
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing.contract import without_counts
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.types import TransitionMethod

from .contract import Shape, changes_at, evaluate_rates, fixed_amounts, fixed_changes
from .rounding import round_count

MAX_SUBSTEPS = 10**6
_DEFAULT_METHOD: TransitionMethod = "exact"
OPTIONS = solver.OPTIONS | {
    "max_steps": Option(100_000),
    "method": Option(_DEFAULT_METHOD),
    "substeps": Option(16, integer_range=(1, MAX_SUBSTEPS)),
}
TIMED_ROLES = ("transitions", "rates")  # the second is the mean-field equations, which are traced from the first
_MAX_RATES = 2**20
_MAX_KINDS = 2000  # of transition. Each is compiled by itself, and these take many minutes.
_MAX_BROOD = 1000  # A larger integer change is taken for an amount in small units, and not for individuals.
# Operations that give integers if they are given integers.
_INTEGER_PRESERVING = {
    *("add", "sub", "neg", "mul", "max", "min", "select_n", "convert_element_type", "iota", "jit", "copy"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "concatenate", "stack", "slice", "dynamic_slice"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "dynamic_update_slice"),
}


def method_of(model: Model) -> str | None:
    """Return the `solver.method` of a model's transitions, or None if it has none."""
    return model.solver.get("method", _DEFAULT_METHOD) if model.transitions else None


def settle_options(options: dict[str, Any], dt: float) -> dict[str, Any]:
    """Check the options of any method together. Only "leap" keeps `substeps`, and it refuses `locate`."""
    settled = solver.settle_options(options, dt)
    if options["method"] != "leap":
        del settled["substeps"]
    elif options["locate"]:
        raise SweepError("Leaps have no times between them, so solver.locate needs the method exact or mean.")
    return settled


def first_rate_function(model: Model) -> Callable[..., ArrayLike]:
    """Return the first transition's rate function, which stands for all where a trace needs a function to name."""
    return next(iter(model.transitions.values())).rate


def total_of(array: jax.Array) -> jax.Array:
    """Sum an array's elements in its own dtype. A scalar is returned as it is."""
    return array.sum(dtype=array.dtype) if array.shape else array


def _are_individuals(amounts: np.ndarray) -> bool:
    """Whether all the amounts are integers small enough to be numbers of individuals."""
    return bool(np.all((amounts == np.round(amounts)) & (abs(amounts) <= _MAX_BROOD)))


def _gives_individuals(change: Trace) -> bool:
    """Whether a change function only places small integers by its index, as one for moves does."""
    code = change.code
    floats = [constant for constant in jaxprs.constants(code) if np.issubdtype(constant.dtype, np.floating)]
    operations = {
        equation.primitive.name
        for equation in jaxprs.equations(code)
        if any(jnp.issubdtype(result.aval.dtype, jnp.floating) for result in equation.outvars)
    }
    reads_state_or_params = any(jaxprs.results_depend_on(code, range(len(code.jaxpr.invars) - 1)))
    return not reads_state_or_params and operations <= _INTEGER_PRESERVING and all(map(_are_individuals, floats))


@dataclass(frozen=True)
class Transitions:
    """One run's transitions: their traced rates and changes. `like` is any of its states, and gives the shapes."""

    system: System
    like: State

    @property
    def model(self) -> Model:
        return self.system.model

    def _without_counts(self, state: State) -> State:
        return without_counts(self.model, state)

    @cached_property
    def trace(self) -> Trace:
        """The trace of all the transitions' rates, as a function of the state and the time."""
        if len(self.model.transitions) > _MAX_KINDS:
            raise SweepError(
                f"The model has {len(self.model.transitions):,} kinds of transition, and more than {_MAX_KINDS:,} "
                "take too long to compile. Keep the patches or classes in one array, and give one transition an array "
                "of rates. See docs/transitions_and_delays.md#patches-and-classes."
            )

        def apply(p: Params, rng: TracingRng, state: State, time: jax.Array) -> State:
            return evaluate_rates(self.model, state, p, time)

        time = jnp.zeros((), float)
        return self.system.trace(
            "transitions", first_rate_function(self.model), apply, self._without_counts(self.like), time
        )

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each transition's rate, in the model's order."""
        shapes = {name: self.trace.results[name].shape for name in self.model.transitions}
        sizes = list(map(math.prod, shapes.values()))
        if not all(sizes) or sum(sizes) > _MAX_RATES:
            raise SweepError(f"The rates of the transitions have the sizes {sizes}. Give from 1 to {_MAX_RATES:,}.")
        return shapes

    @property
    def is_time_dependent(self) -> bool:
        return any(jaxprs.results_depend_on(self.trace.code, [len(self.trace.code.jaxpr.invars) - 1]))

    @property
    def is_differentiable(self) -> bool:
        """Whether the rates surely have derivatives. A callback, or an operation of a library's own, may have none."""
        names = {equation.primitive.name for equation in jaxprs.equations(self.trace.code)}
        return lanes.is_supported(self.trace.code) and not any(name.startswith("custom_vjp") for name in names)

    def may_switch(self, state: State, first: jax.Array, last: jax.Array) -> jax.Array:
        """Whether the rates may switch between two times, with the state held fixed."""
        arguments = jax.lax.stop_gradient(
            (self.system.values, self._without_counts(state), interval_arithmetic.Interval(first, last))
        )
        found = interval_arithmetic.may_switch(self.trace, *arguments)
        return jnp.bool_(False) if found is None else found

    def bad_rate_code(self, name: str) -> int:
        """Return the fault code for a transition whose rate is negative, infinite or NaN."""
        cause = (
            f"the rate of the transition {name!r} is negative, infinite or NaN. A rate must fall to 0 with what "
            "it takes from; if it should simply stay at 0, write jnp.maximum(rate, 0)"
        )
        return self.system.traced.code_of(Fault(Status.out_of_domain, cause))

    def rates(self, state: State, time: jax.Array) -> Checked:
        """Evaluate the rates (Gillespie's propensities), in the model's order, with 0 for any that is negative or NaN.

        A rate that is negative, infinite or NaN is a fault, unless it is below 0 by no more than rounding.
        """
        found, fault = self.system.run(self.trace, self._without_counts(state), time)
        rates = {name: jnp.where(found[name] > 0, found[name], 0) for name in self.shapes}
        lowest = -rounding_tolerance(time) * self.total(rates)
        for name in rates:
            below_0 = total_of(jnp.where(found[name] > 0, 0, found[name]))  # NaN, if any rate is
            is_usable = (below_0 >= lowest) & (total_of(rates[name]) < jnp.inf)
            fault = merge_taints(fault, jnp.where(is_usable, 0, self.bad_rate_code(name)))
        return Checked(rates, taint_or_zero(fault).astype(jnp.int32))

    @staticmethod
    def total(rates: State) -> jax.Array:
        """Sum the rates over all transitions and elements."""
        return reduce(jnp.add, map(total_of, rates.values()))

    def is_fixed(self, name: str) -> bool:
        """Whether a transition's change is a dict, and not a function."""
        return not callable(self.model.transitions[name].change)

    def _trace_change(self, name: str) -> Trace:
        """Trace one transition's change. A dict is traced too, which makes its numbers part of the model's identity."""
        model = self.model
        shape = self.shapes[name]
        transition = model.transitions[name]
        role = f"transition {list(model.transitions).index(name)}: {name}, counted as {transition.count}"
        state = self._without_counts(self.like)
        if callable(transition.change):

            def apply(p: Params, rng: TracingRng, state: State, flat_index: jax.Array) -> State:
                return changes_at(model, name, state, p, shape, flat_index)

            return self.system.trace(role, transition.change, apply, state, np.int32(0))
        return self.system.trace(
            role, transition.rate, lambda p, rng, variables: fixed_changes(model, name, variables, shape), state
        )

    def fixed_changes(self, name: str) -> tuple[State, State]:
        """Return a dict's changes to the element that fired, and those that are the same whichever element did."""
        return self.system.run(self._trace_change(name), self._without_counts(self.like)).value

    def changes_at(self, name: str, state: State, flat_index: jax.Array) -> Checked:
        """Evaluate a change function for a firing of the element at `flat_index`."""
        return self.system.run(self._trace_change(name), self._without_counts(state), flat_index)

    @cached_property
    def changed(self) -> list[str]:
        """The variables that some transition changes."""
        found = set[str]()
        for name in self.shapes:
            results = self._trace_change(name).results
            found.update(*(results if self.is_fixed(name) else [results]))
        return sorted(found)

    @cached_property
    def consumers(self) -> dict[str, list[str]]:
        """For each variable that can fall, the transitions that may take from it."""
        found: dict[str, list[str]] = {}
        for name in self.shapes:
            for variable in self.consumed_by(name) if self.is_fixed(name) else self._trace_change(name).results:
                found.setdefault(variable, []).append(name)
        return found

    def consumed_by(self, name: str) -> dict[str, float]:
        """Return the variables that a dict of changes takes from, each with the most that it takes from an element.

        If several keys take from one variable, the amount is that of the last.
        """
        amounts = fixed_amounts(self.model, name, self.like)
        return {variable: -float(amount.min()) for variable, amount in amounts if (amount < 0).any()}

    @cached_property
    def integer_valued(self) -> list[str]:
        """The variables that are known to change only by integers, and so are counts of individuals."""
        others = set[str]()
        for name in self.shapes:
            if self.is_fixed(name):
                amounts = fixed_amounts(self.model, name, self.like)
                others.update(variable for variable, amount in amounts if not _are_individuals(amount))
            elif not _gives_individuals(change := self._trace_change(name)):
                others.update(change.results)
        return [name for name in self.changed if name not in others]

    def with_rounded_counts(self, state: State) -> State:
        """Remove the rounding errors that `init` or `step` has left in the state's counts of individuals."""
        floats = [name for name in self.integer_valued if jnp.issubdtype(state[name].dtype, jnp.floating)]
        return state | {name: round_count(state[name]) for name in floats}

    def rounded_after_step(self, state: State) -> State:
        """Round the counts of individuals again if the model has a `step`, which alone can have spoilt them."""
        return self.with_rounded_counts(state) if self.model.step else state

    def zero_counts(self) -> State:
        """Return zeros for each count of firings that the model asks for, in the shape of its transitions' rates."""
        counts: State = {}
        for name, transition in self.model.transitions.items():
            if transition.count is None:
                continue
            zeros = counts.setdefault(transition.count, jnp.zeros(self.shapes[name]))
            if zeros.shape != self.shapes[name]:
                raise SweepError(
                    f"The transitions that are counted as {transition.count!r} have rates of the shapes {zeros.shape} "
                    f"and {self.shapes[name]}. Count them apart, and add them up in `outputs`."
                )
        return counts

    def add_firings(self, counts: State, name: str, firings: ArrayLike) -> State:
        """Add a transition's firings to its count, if it has one."""
        count = self.model.transitions[name].count
        return counts | {count: counts[count] + firings} if count else counts


def with_counts(system: System, state: State) -> State:
    """Add to the state from `init` a zero for each count of firings that the model asks for."""
    for name in system.model._counts:
        if name in state:
            raise SweepError(f"A transition's count names a new output, and {name!r} is a variable of `init`.")
    return state | Transitions(system, state).zero_counts()


def with_float_variables(system: System, state: State) -> State:
    """Convert the variables that transitions change to floats, since integers could wrap round."""
    as_float = partial(jnp.asarray, dtype=float)
    return state | {name: as_float(state[name]) for name in Transitions(system, state).changed}


def apply_changes(state: State, changes: State, times: ArrayLike) -> State:
    """Add `times` copies of the changes to a state. Where `times` is 0, a change that is NaN does no harm."""
    return state | {name: state[name] + jnp.where(times != 0, times * change, 0) for name, change in changes.items()}
