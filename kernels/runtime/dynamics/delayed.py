"""Continuous time with `delays`: the model's `rates` also depend on the state some time ago."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import history_size, jaxprs
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import Checked, FaultCollector, System
from sweep.kernels.runtime.tracing.calls import call
from sweep.kernels.runtime.tracing.contract import broadcast_rates, named_arrays
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.runtime.trees import Tree, tree_where

from .flow import Flow, FlowSolverState
from .ode import interval_arithmetic, solver
from .ode.delay_solver import Delays, DelaySolver, brief_pulse_warning
from .ode.history import HistoryBuffer, Lag, ends_per_corner, smoothness_at_step_start
from .ode.interpolants import Interpolant
from .ode.interval_arithmetic import Interval
from .options import Option
from .phase import StepContext, StepResult
from .tangents import ScaledTangent

_ROUNDING_ULPS = 16  # units in the last place, by which two ways to work out one time may differ


@jax.tree_util.register_pytree_node_class
class _ByDelay(dict[str, State]):
    """The `past` that `rates` is given: a state for each delay, with a helpful error for an unknown name."""

    def __missing__(self, name: str) -> State:
        raise unknown("delay, read from `past`:", name, self)

    def tree_flatten(self) -> tuple[list[State], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], states: list[State]) -> "_ByDelay":
        return cls(zip(names, states, strict=True))


def _as_floats(tree: Tree) -> Tree:
    return jax.tree.map(lambda array: array.astype(float), tree)


def _check_arguments(function: Callable[..., object], count: int, advice: str) -> None:
    """Refuse a function that cannot be called with `count` arguments."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # it has none, as some built-in functions do
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        raise SweepError(f"{advice} This one takes ({', '.join(signature.parameters)}).") from None


def _any_may_switch(answers: list[jax.Array | None]) -> jax.Array | None:
    """Combine several functions' answers to whether they may switch. None if none ever does."""
    known = [answer for answer in answers if answer is not None]
    return reduce(jnp.logical_or, known) if known else None


class Delayed(Flow):
    """The phase that integrates delay differential equations over one `dt`."""

    solver_options = solver.OPTIONS | {"max_history": Option(None, integer_range=(8, history_size.MAX_HISTORY))}
    copies_of_state = 64  # the solver's stages, and the interpolants in the history's window
    remembers_the_past = True
    work = 32

    @staticmethod
    def applies_to(model: Model) -> bool:
        return bool(model.delays)

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        """Fill in the default `max_history`, which depends on the delays, and check the options as a flow does."""
        if options["max_history"] is None:
            default = history_size.default_max_history(self.model, params, options["rtol"])
            options = options | {"max_history": default}
        return super().settle_options(options, params)

    def _state_argument(self, state: State) -> tuple[State, dict[str, State]]:
        """Return the state and a stand-in for the past. The present will do where only shapes or switches matter."""
        return state, dict.fromkeys(self.model.delays, state)

    def _trace(self, system: System, state: State) -> Trace:
        """Trace the model's `rates`, as a function of the pair (state, past states by delay) and the time."""
        rates = self.model.rates
        assert rates

        def apply(p: Params, rng: TracingRng, states: tuple[State, dict[str, State]], time: jax.Array) -> State:
            now, past = states
            derivatives = named_arrays(call(rates, now, p, time, _ByDelay(past)), "rates")
            return broadcast_rates(derivatives, state, may_omit=self.model.step is not None)

        return system.trace("rates", rates, apply, self._state_argument(state), jnp.zeros((), float))

    def _lagged_variables(self, system: System, state: State) -> State:
        """The variables that `rates` reads from the past, as floats."""
        code = self._trace(system, state).code
        arguments, layout = jax.tree.flatten((system.values, self._state_argument(state)))
        _, (_, positions) = jax.tree.unflatten(layout, range(len(arguments)))

        def is_read(name: str) -> bool:
            return any(jaxprs.results_depend_on(code, jax.tree.leaves([past[name] for past in positions.values()])))

        return _as_floats({name: value for name, value in state.items() if is_read(name)})

    def _past_states(self, system: System, state: State, time: jax.Array, by_delay: Tree) -> Checked:
        """Build the full state one delay before `time`, for each delay, from the solver's past and from `history`.

        `by_delay` maps each delay to the lagged variables that the solver read, and whether that was before time 0.
        """

        def full_state(lagged: State) -> State:
            return jax.tree.map(lambda then, now: then.astype(now.dtype), state | lagged, state)

        collector = FaultCollector()
        then = {}
        for name, (lagged, is_before_time_0) in by_delay.items():
            if self.model.history:
                given = self._history(system, state, self._time_in_history(system, name, time))
                lagged = tree_where(is_before_time_0, lagged | collector(given, unless=~is_before_time_0), lagged)
            then[name] = full_state(lagged)
        return Checked(then, collector.fault)

    def _rates(self, system: System, state: State, flowing: State, time: jax.Array, *past: Tree) -> Checked:
        collector = FaultCollector()
        then = collector(self._past_states(system, state, time, *past))
        derivative = collector(system.run(self._trace(system, state), (state | flowing, then), time))
        return Checked(derivative, collector.fault)

    def _crosses_threshold(
        self, system: System, state: State, old: State, new: State, time: jax.Array, *pasts: dict[str, State]
    ) -> jax.Array | None:
        """Whether the rates may switch as the state, or a past state, goes from one end of a step to the other.

        `pasts` has the past states that are read at each end.
        """
        if not pasts:  # the caller asks only whether there is any threshold
            return super()._crosses_threshold(system, state, old, new, time)

        def between(first: jax.Array, last: jax.Array) -> Interval | jax.Array:
            return Interval.hull(first, last) if jnp.issubdtype(first.dtype, jnp.floating) else first

        states = state | jax.tree.map(between, old, new), jax.tree.map(between, *pasts)
        arguments = jax.lax.stop_gradient((system.values, states, time))
        return interval_arithmetic.may_cross_threshold(self._trace(system, state), *arguments)

    def _may_switch(
        self, system: System, state: State, flowing: State, derivative: State, now: jax.Array, times: Interval
    ) -> jax.Array | None:
        """Whether the rates may switch within `times`: directly, or through a clock's past, or through `history`."""
        answers = [super()._may_switch(system, state, flowing, derivative, now, times)]
        clocks = self._clocks(system, state)
        if any(jax.tree.leaves([clocks.get(name) for name in self._lagged_variables(system, state)])):
            for name in self.model.delays:  # a steady clock's past is that of one which starts a delay later
                later = now + self._delay_length(system.at(0), name).value
                answers.append(super()._may_switch(system, state, flowing, derivative, later, times))
        if self.model.history:
            system_at_0 = system.at(0)
            for name in self.model.delays:
                then = Interval(*(self._time_in_history(system, name, time) for time in times.ends))
                arguments = jax.lax.stop_gradient((system_at_0.values, then))
                answers.append(interval_arithmetic.may_switch(self._trace_history(system_at_0, state), *arguments))
        return _any_may_switch(answers)

    def _rates_may_jump(self, system: System, state: State, context: StepContext) -> jax.Array | bool:
        """Whether the rates may jump just as a step begins, where the solver does not look for a switch."""
        if system.time_varying:
            return True
        if not self._has_switches(system, state):
            return False
        now = context.start_time(self.model.dt)
        margin = _ROUNDING_ULPS * jnp.finfo(now.dtype).eps * now
        flowing = self._flowing(system, state)
        present = dict.fromkeys(self.model.delays, (self._lagged_variables(system, state), jnp.bool_(False)))
        # Only the clocks' derivatives matter here, and those read no past.
        derivative = self._rates(system, state, flowing, now, present).value
        may_switch = self._may_switch(system, state, flowing, derivative, now, Interval(now - margin, now + margin))
        assert may_switch is not None
        return may_switch

    def _delay_length(self, system: System, name: str) -> Checked:
        """Evaluate one delay from the parameters."""
        delay = self.model.delays[name]

        def apply(p: Params, rng: TracingRng) -> jax.Array:
            advice = (
                f"The delay {name!r} must be a function of the parameters alone, as in lambda p: p.tau, since a delay "
                "cannot depend on the state or the time."
            )
            _check_arguments(delay, 1, advice)
            length = call(delay, p)
            if length is None or jnp.shape(length):
                raise SweepError(f"The delay {name!r} must be one number. For several, give each a name of its own.")
            return jnp.asarray(length, float)

        return system.run(system.trace(f"delay {name}", delay, apply))

    def _delay_lengths(self, system: System) -> tuple[State, jax.Array]:
        """Return every delay's length, and a fault code. An unusable delay is a fault, and gets the length 0.

        A delay is unusable if it is negative or not finite, or has changed since time 0.
        """
        collector = FaultCollector()
        lengths = {}
        for name in self.model.delays:
            length = collector(self._delay_length(system.at(0), name))
            problems = {"is negative, infinite or NaN": ~((length >= 0) & (length < jnp.inf))}
            if system.time_varying:
                # The two evaluations may be rounded differently.
                change = self._delay_length(system, name).value - length
                has_changed = abs(change) > _ROUNDING_ULPS * jnp.finfo(length.dtype).eps * length
                problems["changes during the run, as it depends on a series. A delay must be constant"] = has_changed
            for problem, holds in problems.items():
                code = system.traced.code_of(Fault(Status.out_of_domain, f"the delay {name!r} {problem}"))
                collector(Checked(None, jnp.where(holds, code, 0)))
            lengths[name] = jnp.where(reduce(jnp.logical_or, problems.values()), 0, length)
        return lengths, taint_or_zero(collector.fault)

    def _time_in_history(self, system: System, name: str, time: jax.Array) -> jax.Array:
        """Return the time one delay before `time`, at which to call the model's `history`.

        The result is always below 0, since time 0 belongs to the run and `history` may tell the two apart.
        """
        then = time - self._delay_length(system.at(0), name).value
        latest = -self.model.dt * float(jnp.finfo(then.dtype).eps) ** 2
        return jnp.where(then > latest, latest, then)

    def _trace_history(self, system: System, state: State) -> Trace:
        history = self.model.history
        assert history

        def apply(p: Params, rng: TracingRng, time: jax.Array) -> State:
            _check_arguments(history, 2, "The model's `history` must be a function of (p, t).")
            given = named_arrays(call(history, p, time), "history")
            for name, value in given.items():
                if name not in state:
                    raise unknown("variable, returned by the model's `history`:", name, state)
                was, now = (jax.tree.map(jnp.shape, part) for part in (state[name], value))
                if now not in (was, ()):
                    raise SweepError(f"{name!r} has the shape {was} after `init`, but {now} in `history`.")
            return broadcast_rates(given, state, may_omit=True)

        return system.trace("history", history, apply, jnp.zeros((), float))

    def _history(self, system: System, state: State, time: jax.Array) -> Checked:
        """Evaluate the model's `history` at a time, for the lagged variables that it gives."""
        system_at_0 = system.at(0)
        values, fault = system_at_0.run(self._trace_history(system_at_0, state), time)
        return Checked({name: values[name] for name in self._lagged_variables(system, state) if name in values}, fault)

    def initial_solver_state(self, system: System, state: State) -> FlowSolverState:
        is_rough = bool(self.model.step or system.time_varying) or self._has_switches(system, state)
        corner_ends = ends_per_corner(len(self.model.delays)) if is_rough else 1
        lagged = self._lagged_variables(system, state)
        entry_size = len(Interpolant._fields) * max(sum(array.size for array in jax.tree.leaves(lagged)), 1)
        capacity = system.traced.history_size.capacity(corner_ends, entry_size, jnp.result_type(float))
        past = HistoryBuffer.before_time_0(state, lagged, self._flowing(system, state), self.model.delays, capacity)
        return super().initial_solver_state(system, state)._replace(past=past)

    def _frequencies(self, system: System, state: State) -> list[str]:
        """Track no frequencies, since the rate at fixation would need a past of its own."""
        return []

    def _history_overflow(self, system: System, solution: solver.Solution) -> Taint:
        """Return a fault code if the history buffer was too small for a delay, and otherwise 0."""
        cause = (
            f"a delay spans more than the {solution.past.capacity:,} of the solver's own steps that a run remembers. "
            "Give a solver.max_history above that"
        )
        code = system.traced.code_of(Fault(Status.out_of_domain, cause))
        return jnp.where(solution.past.is_full, code, 0)

    def advance(
        self, system: System, state: State, context: StepContext, solver_state: FlowSolverState | None
    ) -> StepResult:
        """Integrate over one `dt`, extending the history. Raise a `SweepError` if there is no solver state."""
        if solver_state is None:
            raise SweepError("This takes one step from the counts alone, and a model with `delays` needs their past.")
        lengths, fault = self._delay_lengths(system)
        lagged = self._lagged_variables(system, state)
        lags = {name: Lag.from_length(length, self.model.dt) for name, length in lengths.items()}
        delays = Delays(lags, jnp.asarray(context.t - 1, jnp.int32), lagged, partial(self._past_states, system, state))
        smoothness = smoothness_at_step_start(
            solver_state.past, state, lagged, self._rates_may_jump(system, state, context)
        )
        past = solver_state.past._replace(smoothness=smoothness)
        problem = self.initial_value_problem(system, state, context, solver_state)
        ode_solver = self.solver_for(problem, context)
        solution = DelaySolver(**vars(ode_solver), delays=delays).solve(system.is_live & (fault == 0), past)
        solution = solution._replace(past=solution.past._replace(latest=state | solution.values))
        solution = solution._replace(
            fault=merge_taints(fault, solution.fault, self._history_overflow(system, solution))
        )
        result = self._step_result(state, solution, self._fault_code(system, problem, solution), solver_state)
        # A fit ignores statuses as it searches, so a run with an unusable delay must give it NaN.
        values_or_nan = jax.tree.map(lambda value: jnp.where(fault > 0, jnp.nan, value), solution.values)
        return result._replace(state=state | values_or_nan)

    def _warnings(self, solver_state: FlowSolverState) -> dict[str, jax.Array]:
        brief = {brief_pulse_warning(name): holds for name, holds in solver_state.past.had_brief_pulse.items()}
        return super()._warnings(solver_state) | brief

    def _problem_with_tangent(
        self, system: System, state: State, tangent: ScaledTangent, weight: jax.Array | None = None
    ) -> solver.InitialValueProblem:
        """Refuse to propagate a tangent, which would need a history of its own."""
        raise SweepError(
            "`lyapunov`, `invasion` and `growth` follow a small change in the state, and with `delays` they would need "
            "its whole past. Use `sd`, `period` or `orbit` to tell cycles from rest. For a rate of growth, start the "
            "population rare and observe its `trajectory`."
        )
