"""Continuous time: the model's `rates` are differential equations, which are solved over each `dt`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.taint import Taint, merge_taints
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing.calls import call
from sweep.kernels.runtime.tracing.contract import broadcast_rates, named_arrays
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.runtime.trees import Tree, fill_nones, tree_max, tree_where, with_nones_of

from .ode import fixation, interval_arithmetic, solver, troughs
from .ode.event_location import Watching
from .ode.interval_arithmetic import Span
from .ode.methods import Rates
from .ode.scaled_tangents import Pair, ScalingSolver
from .phase import Moved, Phase, Turn
from .tangents import ScaledTangent, dot, masked


class Notes(NamedTuple):
    memory: solver.Memory
    switch_doubts: dict[str, jax.Array]  # whether each has held so far
    approaches: State  # to fixation, for each variable that may be a frequency
    past: Tree = None  # with delays


class Flow(Phase):
    solver_options = solver.OPTIONS
    timed_roles: ClassVar[tuple[str, ...]] = ("rates",)
    is_continuous = True
    copies_of_state = 8  # the solver's stages

    @staticmethod
    def is_in(model: Model) -> bool:
        return model.rates is not None and not model.delays

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        return solver.settle_options(options, self.model.dt)

    @property
    def finds_events(self) -> bool:
        return bool(self.model.solver.get("locate"))

    @property
    def _options(self) -> Mapping[str, Any]:
        return self.model.solver

    def _as_given(self, state: State) -> Tree:
        """What the trace of `rates` takes between the parameters and the time. It begins with the state."""
        return state

    def _trace(self, system: System, state: State) -> Trace:
        rates = self.model.rates
        assert rates

        def apply(p: Params, rng: TracingRng, now: State, time: jax.Array) -> State:
            derivatives = named_arrays(call(rates, now, p, time), "rates")
            return broadcast_rates(derivatives, state, may_omit=self.model.step is not None)

        return system.trace("rates", rates, apply, state, jnp.zeros((), float))

    def _flowing(self, system: System, state: State) -> State:
        """The variables that `rates` gives a derivative for."""
        return {name: state[name] for name in self._trace(system, state).results}

    def _visible(self, flowing: State) -> State:
        """Those that are to be seen as they change."""
        return flowing

    def _afresh(self, flowing: State) -> State:
        """Those, or a small change to them, as a step begins."""
        return flowing

    def _rates(self, system: System, state: State, flowing: State, time: jax.Array) -> Checked:
        return system.run(self._trace(system, state), state | flowing, time)

    def _clocks(self, system: System, state: State) -> State:
        """For each array that flows, whether its rate is free of all that flows. It then keeps time, as an age does."""
        trace = self._trace(system, state)
        flows = {name: jax.tree.map(lambda _, own=name: own in trace.results, part) for name, part in state.items()}
        first = system.positions_of(state).start
        positions = [first + i for i, is_flowing in enumerate(jax.tree.leaves(self._as_given(flows))) if is_flowing]
        is_clock = [not depends for depends in jaxprs.results_depend_on(trace.code, positions)]
        return jax.tree.unflatten(jax.tree.structure(trace.results), is_clock)

    def _may_switch(
        self, system: System, state: State, flowing: State, slope: State, now: jax.Array, times: Span
    ) -> jax.Array | None:
        """Whether the rates may switch within some `times` after `now`. None if they never do."""

        def over_the_times(is_clock: bool, value: jax.Array, rate: jax.Array) -> Span | jax.Array:
            if not is_clock:
                return value
            # A little slow, so that the solver's own rounding cannot leave the clock for ever just short of a switch.
            rate = rate * (1 - 16 * jnp.finfo(rate.dtype).eps)
            return Span.around(*(value + rate * (time - now) for time in times.ends))

        moving = jax.tree.map(over_the_times, self._clocks(system, state), flowing, slope)
        arguments = jax.lax.stop_gradient((system.values, self._as_given(state | moving), times))
        trace = self._trace(system, state)
        return interval_arithmetic.may_switch(trace, *arguments)

    def _has_switches(self, system: System, state: State) -> bool:
        flowing = self._flowing(system, state)
        zero = jnp.zeros(())
        ask = partial(self._may_switch, system, state, flowing, flowing, zero, Span(zero, zero))
        return jax.eval_shape(ask) is not None

    def _crosses_a_threshold(
        self, system: System, state: State, old: State, new: State, time: jax.Array
    ) -> jax.Array | None:
        """Whether the rates may switch as the state goes from `old` to `new`. None if they never do."""
        between = jax.tree.map(Span.around, old, new)
        arguments = jax.lax.stop_gradient((system.values, self._as_given(state | between), time))
        return interval_arithmetic.may_jump_a_threshold(self._trace(system, state), *arguments)

    def _has_thresholds(self, system: System, state: State) -> bool:
        flowing = self._flowing(system, state)
        ask = partial(self._crosses_a_threshold, system, state, flowing, flowing, jnp.zeros(()))
        return jax.eval_shape(ask) is not None

    def solver_for(self, problem: solver.InitialValueProblem, turn: Turn) -> solver.Solver:
        dt = self.model.dt
        return solver.Solver(problem, self._options, turn.start_time(dt), jnp.asarray(dt, float), turn.rng._barrier)

    def _fault(self, system: System, problem: solver.InitialValueProblem, solution: solver.Solved) -> Taint:
        """A fault in `rates` comes before the failure that it may have caused."""
        cause = solver.failure(self._options, self.model.stop is not None, problem.crosses_a_threshold is not None)
        failure = Fault(Status.out_of_domain, cause)
        fault = jnp.where(solution.failed, system.traced.code_of(failure), 0)
        if solution.fault is None:
            return fault
        return jnp.where(solution.fault > 0, solution.fault, fault)

    def widen(self, system: System, state: State) -> State:
        return state | jax.tree.map(lambda array: array.astype(float), self._flowing(system, state))

    def first_notes(self, system: System, state: State) -> Notes:
        doubts = solver.SWITCH_DOUBTS if self._has_switches(system, state) else ()
        flowing = self._flowing(system, state)
        frequencies = {name: flowing[name] for name in self._frequencies(system, state)}
        approaches = jax.tree.map(fixation.Approach.first, frequencies)
        return Notes(solver.Memory.first(flowing), dict.fromkeys(doubts, jnp.bool_(False)), approaches)

    def _frequencies(self, system: System, state: State) -> list[str]:
        """The variables x that flow, and for which the rates work out 1 - x."""
        trace = self._trace(system, state)
        positions = jax.tree.unflatten(jax.tree.structure(state), system.positions_of(state))
        is_taken_from_one = partial(fixation.is_taken_from_one, trace.code)
        return [name for name in trace.results if any(map(is_taken_from_one, jax.tree.leaves(positions[name])))]

    def _approaches(
        self, system: System, state: State, notes: Notes, solution: solver.Solved, last_time: jax.Array
    ) -> State:
        """After the flow from a `state`."""

        def of_variable(name: str) -> Tree:
            def own_rates(value: Tree) -> Tree:
                return self._rates(system, state, solution.values | {name: value}, last_time).value[name]

            peaks = [troughs.peaks(memory.tracks[name]) for memory in (notes.memory, solution.memory)]
            passage = fixation.Passage(state[name], solution.values[name], *peaks)
            return fixation.after_a_flow(notes.approaches[name], passage, own_rates, self.model.dt, self._options)

        return {name: of_variable(name) for name in notes.approaches}

    def initial_value_problem(
        self, system: System, state: State, turn: Turn, notes: Notes | None
    ) -> solver.InitialValueProblem:
        start = self._afresh(self._flowing(system, state))
        has_thresholds = self._has_thresholds(system, state)
        return solver.InitialValueProblem(
            rates=partial(self._rates, system, state),
            start=start,
            may_switch=partial(self._may_switch, system, state) if self._has_switches(system, state) else None,
            memory=notes.memory if notes else None,
            follows_troughs=notes is not None,
            watching=Watching(turn.lookout, state, self._visible) if turn.lookout and self.finds_events else None,
            crosses_a_threshold=partial(self._crosses_a_threshold, system, state) if has_thresholds else None,
        )

    def _moved(self, state: State, solution: solver.Solved, fault: Taint, notes: Notes | None) -> Moved:
        if notes:
            doubts = jax.tree.map(jnp.logical_or, notes.switch_doubts, solution.doubts)
            notes = Notes(solution.memory, doubts, notes.approaches, solution.past)
        return Moved(state | solution.values, fault, notes, solution.seen)

    def advance(self, system: System, state: State, turn: Turn, notes: Notes | None) -> Moved:
        problem = self.initial_value_problem(system, state, turn, notes)
        over_dt = self.solver_for(problem, turn)
        solution = over_dt.solve(system.is_live)
        if notes:
            approaches = self._approaches(system, state, notes, solution, over_dt.last_time)
            notes = notes._replace(approaches=tree_where(system.is_live, approaches, notes.approaches))
        return self._moved(state, solution, self._fault(system, problem, solution), notes)

    def _problem_with_tangent(
        self, system: System, state: State, tangent: ScaledTangent, weight: jax.Array | None = None
    ) -> solver.InitialValueProblem:
        """The tangent is solved for beside the state, so that its error is controlled too, as at an equilibrium."""

        def may_switch(pair: Pair, slopes: Pair, now: jax.Array, times: Span) -> jax.Array | None:
            return self._may_switch(system, state, pair.state, slopes.state, now, times)

        def crosses_a_threshold(old: Pair, new: Pair, time: jax.Array) -> jax.Array | None:
            return self._crosses_a_threshold(system, state, old.state, new.state, time)

        flowing = self._flowing(system, state)
        start = Pair(self._afresh(flowing), self._afresh({name: tangent.vector[name] for name in flowing}), weight)
        memory = solver.Memory.first(start)
        given = {name: residual for name, residual in (tangent.residuals or {}).items() if name in flowing}
        return solver.InitialValueProblem(
            rates=_with_tangent(partial(self._rates, system, state), state, tangent),
            start=start,
            may_switch=may_switch if self._has_switches(system, state) else None,
            memory=memory._replace(residuals=memory.residuals._replace(state=memory.residuals.state | given)),
            crosses_a_threshold=crosses_a_threshold if self._has_thresholds(system, state) else None,
        )

    def advance_with_tangent(self, system: System, state: State, tangent: State, turn: Turn) -> tuple[Checked, State]:
        problem = self._problem_with_tangent(system, state, ScaledTangent(tangent))
        solution = self.solver_for(problem, turn).solve(system.is_live)
        end = solution.values
        return Checked(state | end.state, self._fault(system, problem, solution)), tangent | end.tangent

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, turn: Turn
    ) -> tuple[Checked, ScaledTangent]:
        flowing = self._flowing(system, state)
        steady = {name: part for name, part in tangent.vector.items() if name not in flowing}
        size = jax.lax.stop_gradient(tree_max(jax.tree.map(abs, steady))) if jax.tree.leaves(steady) else None
        if size is not None:  # the weight then stands for them, among the sizes of the tangent's elements
            steady = jax.tree.map(lambda part: part / jnp.where(size > 0, size, 1), steady)
            tangent = tangent._replace(vector=tangent.vector | steady)
        problem = self._problem_with_tangent(system, state, tangent, size)
        solution = ScalingSolver(**vars(self.solver_for(problem, turn)), rare=tangent.rare).solve(system.is_live)
        end, residuals = solution.values, solution.memory.residuals

        # Growth too slow to change the vector's last digit is all in the residuals.
        unseen = dot(problem.start.tangent, residuals.tangent) / dot(problem.start.tangent, end.tangent)
        unseen = jnp.where(abs(unseen) < jnp.finfo(unseen.dtype).eps, unseen, 0)
        grown = tangent._replace(
            vector=jax.tree.map(lambda part: part * end.weight, steady) | end.tangent,
            log_scale=tangent.log_scale + solution.log_scale + unseen,
            residuals=tangent.residuals
            and {name: residuals.state.get(name, x) for name, x in tangent.residuals.items()},
        )
        return Checked(state | end.state, self._fault(system, problem, solution)), grown

    def derivatives(self, system: System, state: State, time: float | jax.Array) -> State:
        return self._rates(system, state, {}, jnp.asarray(time, float)).value

    def constants(self, system: System, state: State) -> State:
        """Those that do not flow, or whose rates do not depend on the state."""
        trace = self._trace(system, state)
        is_free = [not depends for depends in jaxprs.results_depend_on(trace.code, system.positions_of(state))]
        return jax.tree.map(lambda _: True, state) | jax.tree.unflatten(jax.tree.structure(trace.results), is_free)

    def _warnings(self, notes: Notes) -> dict[str, jax.Array]:
        """Whether each warning is due."""
        causes = {
            troughs.warning(name, self.model.solver["atol"]): troughs.is_doubtful(tracks)
            for name, tracks in notes.memory.tracks.items()
        }
        causes |= {fixation.warning(name): fixation.is_doubtful(own) for name, own in notes.approaches.items()}
        return causes | notes.switch_doubts

    def doubt(self, system: System, notes: Notes) -> Taint:
        causes = self._warnings(notes)
        codes = {cause: system.traced.code_of(Fault(Status.ok, cause)) for cause in causes}
        return merge_taints(*(jnp.where(is_so, codes[cause], 0) for cause, is_so in causes.items()))


def _with_tangent(rates: Rates, state: State, tangent: ScaledTangent) -> Rates:
    """The rates of a pair: what flows, and a small change to it.

    The rest of the `state` is steady during a flow, but its part of the `tangent` still changes the rates.
    """

    def of_the_pair(pair: Pair, time: jax.Array) -> tuple[Pair, Taint]:
        steady = {name: part for name, part in tangent.vector.items() if name not in pair.tangent}
        if pair.weight is not None:
            steady = jax.tree.map(lambda part: part * pair.weight, steady)
        whole_tangent = steady | pair.tangent
        whole = tangent._replace(vector=whole_tangent).point_of_derivative(state | pair.state)

        def of_the_disturbed(disturbed: State) -> tuple[State, tuple[State, Taint]]:
            slope, fault = rates(fill_nones(disturbed, whole), time)
            return with_nones_of(pair.tangent, slope), (slope, fault)

        disturbed = with_nones_of(whole_tangent, whole)
        _, slope_of_tangent, (slope, fault) = jax.jvp(of_the_disturbed, (disturbed,), (whole_tangent,), has_aux=True)
        slope = tangent.without_the_invader(slope)
        return Pair(slope, masked(slope_of_tangent, tangent.within), jax.tree.map(jnp.zeros_like, pair.weight)), fault

    return of_the_pair
