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
from .ode.event_location import EventSearchSetup
from .ode.interval_arithmetic import Interval
from .ode.methods import Rates
from .ode.scaled_tangents import ScalingSolver, TangentPair
from .options import OptionValues
from .phase import Phase, StepContext, StepResult
from .tangents import ScaledTangent, mask_tangent, tree_dot


class FlowSolverState(NamedTuple):
    """What a flow carries from one of the model's steps to the next."""

    memory: solver.SolverMemory
    switch_warnings: dict[str, jax.Array]  # for each warning's text, whether it has applied so far
    approaches: State  # a `fixation.Approach` for each variable that may be a frequency
    past: Tree = None  # a `HistoryBuffer`, with delays


class Flow(Phase):
    """The phase that integrates the model's `rates` over one `dt`."""

    solver_options = solver.OPTIONS
    timed_roles: ClassVar[tuple[str, ...]] = ("rates",)
    is_continuous = True
    copies_of_state = 8  # the solver's stages

    @staticmethod
    def applies_to(model: Model) -> bool:
        return model.rates is not None and not model.delays and not model._has_noise

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        return solver.settle_options(options, self.model.dt)

    @property
    def finds_events(self) -> bool:
        """Whether `solver.locate` asks for events to be found between steps."""
        return bool(self.model.solver.get("locate"))

    @property
    def _options(self) -> OptionValues:
        return self.model.solver

    def _state_argument(self, state: State) -> Tree:
        """Return what the trace of `rates` takes between the parameters and the time. The state comes first in it."""
        return state

    def _trace(self, system: System, state: State) -> Trace:
        """Trace the model's `rates`, as a function of the state and the time."""
        rates = self.model.rates
        assert rates

        def apply(p: Params, rng: TracingRng, now: State, time: jax.Array) -> State:
            derivatives = named_arrays(call(rates, now, p, time), "rates")
            return broadcast_rates(derivatives, state, may_omit=self.model.step is not None)

        return system.trace("rates", rates, apply, state, jnp.zeros((), float))

    def _flowing(self, system: System, state: State) -> State:
        """The variables that `rates` gives a derivative for."""
        return {name: state[name] for name in self._trace(system, state).results}

    def _observable(self, flowing: State) -> State:
        """Select the flowing variables that an event detector sees change within a step."""
        return flowing

    def _reset_counts(self, flowing: State) -> State:
        """Prepare the flowing variables, or their tangent, for a new step. Only transitions have counts to reset."""
        return flowing

    def _rates(self, system: System, state: State, flowing: State, time: jax.Array) -> Checked:
        """Evaluate `rates` at a time, with `flowing` in place of those variables of the `state`."""
        return system.run(self._trace(system, state), state | flowing, time)

    def _clocks(self, system: System, state: State) -> State:
        """For each array that flows, whether it is a clock, as an age is: its rate depends on nothing that flows."""
        trace = self._trace(system, state)
        flows = {
            name: jax.tree.map(lambda _, variable=name: variable in trace.results, part) for name, part in state.items()
        }
        first = system.positions_of(state).start
        positions = [
            first + i for i, is_flowing in enumerate(jax.tree.leaves(self._state_argument(flows))) if is_flowing
        ]
        is_clock = [not depends for depends in jaxprs.results_depend_on(trace.code, positions)]
        return jax.tree.unflatten(jax.tree.structure(trace.results), is_clock)

    def _may_switch(
        self, system: System, state: State, flowing: State, derivative: State, now: jax.Array, times: Interval
    ) -> jax.Array | None:
        """Whether the rates may switch within `times`, an interval of the model's time. None if they never do.

        Clocks are extrapolated from `now` at their present derivatives, and the other variables are held fixed.
        """

        def range_over_times(is_clock: bool, value: jax.Array, rate: jax.Array) -> Interval | jax.Array:
            if not is_clock:
                return value
            # A little slow, so that the solver's own rounding cannot leave the clock for ever just short of a switch.
            rate = rate * (1 - 16 * jnp.finfo(rate.dtype).eps)
            return Interval.hull(*(value + rate * (time - now) for time in times.ends))

        ranges = jax.tree.map(range_over_times, self._clocks(system, state), flowing, derivative)
        arguments = jax.lax.stop_gradient((system.values, self._state_argument(state | ranges), times))
        trace = self._trace(system, state)
        return interval_arithmetic.may_switch(trace, *arguments)

    def _has_switches(self, system: System, state: State) -> bool:
        """Whether the rates can ever switch with the time or with a clock."""
        flowing = self._flowing(system, state)
        zero = jnp.zeros(())
        query = partial(self._may_switch, system, state, flowing, flowing, zero, Interval(zero, zero))
        return jax.eval_shape(query) is not None

    def _crosses_threshold(
        self, system: System, state: State, old: State, new: State, time: jax.Array
    ) -> jax.Array | None:
        """Whether the rates may switch as the state goes from `old` to `new`. None if they never do."""
        between = jax.tree.map(Interval.hull, old, new)
        arguments = jax.lax.stop_gradient((system.values, self._state_argument(state | between), time))
        return interval_arithmetic.may_cross_threshold(self._trace(system, state), *arguments)

    def _has_thresholds(self, system: System, state: State) -> bool:
        """Whether the rates can ever switch with the variables that flow."""
        flowing = self._flowing(system, state)
        query = partial(self._crosses_threshold, system, state, flowing, flowing, jnp.zeros(()))
        return jax.eval_shape(query) is not None

    def solver_for(self, problem: solver.InitialValueProblem, context: StepContext) -> solver.Solver:
        """Build the solver for a problem over the `dt` of this step."""
        dt = self.model.dt
        return solver.Solver(
            problem, self._options, context.start_time(dt), jnp.asarray(dt, float), context.rng._barrier
        )

    def _fault_code(self, system: System, problem: solver.InitialValueProblem, solution: solver.Solution) -> Taint:
        """Return a solution's fault code. A fault in `rates` outranks the solver's failure, as its likely cause."""
        cause = solver.failure_message(
            self._options, self.model.stop is not None, problem.crosses_threshold is not None
        )
        failure = Fault(Status.out_of_domain, cause)
        fault = jnp.where(solution.failed, system.traced.code_of(failure), 0)
        if solution.fault is None:
            return fault
        return jnp.where(solution.fault > 0, solution.fault, fault)

    def widen(self, system: System, state: State) -> State:
        return state | jax.tree.map(lambda array: array.astype(float), self._flowing(system, state))

    def initial_solver_state(self, system: System, state: State) -> FlowSolverState:
        warnings = solver.SWITCH_WARNINGS if self._has_switches(system, state) else ()
        flowing = self._flowing(system, state)
        frequencies = {name: flowing[name] for name in self._frequencies(system, state)}
        approaches = jax.tree.map(fixation.Approach.initial, frequencies)
        return FlowSolverState(
            solver.SolverMemory.initial(flowing), dict.fromkeys(warnings, jnp.bool_(False)), approaches
        )

    def _frequencies(self, system: System, state: State) -> list[str]:
        """List the flowing variables x for which the rates compute 1 - x, and which may therefore be frequencies."""
        trace = self._trace(system, state)
        positions = jax.tree.unflatten(jax.tree.structure(state), system.positions_of(state))
        computes_complement = partial(fixation.computes_complement, trace.code)
        return [name for name in trace.results if any(map(computes_complement, jax.tree.leaves(positions[name])))]

    def _updated_approaches(
        self,
        system: System,
        state: State,
        solver_state: FlowSolverState,
        solution: solver.Solution,
        last_time: jax.Array,
    ) -> State:
        """Update each frequency's approach to fixation, after the flow from `state` to `solution`."""

        def update_variable(name: str) -> Tree:
            def variable_rates(value: Tree) -> Tree:
                return self._rates(system, state, solution.values | {name: value}, last_time).value[name]

            peaks = [troughs.peaks(memory.tracks[name]) for memory in (solver_state.memory, solution.memory)]
            change = fixation.FlowChange(state[name], solution.values[name], *peaks)
            return fixation.update_approaches(
                solver_state.approaches[name], change, variable_rates, self.model.dt, self._options
            )

        return {name: update_variable(name) for name in solver_state.approaches}

    def initial_value_problem(
        self, system: System, state: State, context: StepContext, solver_state: FlowSolverState | None
    ) -> solver.InitialValueProblem:
        """Pose the ODE for one step from `state`, with its tests for switches and any event detector."""
        start = self._reset_counts(self._flowing(system, state))
        has_thresholds = self._has_thresholds(system, state)
        return solver.InitialValueProblem(
            rates=partial(self._rates, system, state),
            start=start,
            may_switch=partial(self._may_switch, system, state) if self._has_switches(system, state) else None,
            memory=solver_state.memory if solver_state else None,
            tracks_troughs=solver_state is not None,
            event_setup=EventSearchSetup(context.detector, state, self._observable)
            if context.detector and self.finds_events
            else None,
            crosses_threshold=partial(self._crosses_threshold, system, state) if has_thresholds else None,
        )

    def _step_result(
        self, state: State, solution: solver.Solution, fault: Taint, solver_state: FlowSolverState | None
    ) -> StepResult:
        """Package a solution as the phase's result, with the updated solver state."""
        if solver_state:
            warnings = jax.tree.map(jnp.logical_or, solver_state.switch_warnings, solution.warnings)
            solver_state = FlowSolverState(solution.memory, warnings, solver_state.approaches, solution.past)
        return StepResult(state | solution.values, fault, solver_state, solution.detections)

    def advance(
        self, system: System, state: State, context: StepContext, solver_state: FlowSolverState | None
    ) -> StepResult:
        problem = self.initial_value_problem(system, state, context, solver_state)
        integrator = self.solver_for(problem, context)
        solution = integrator.solve(system.is_live)
        if solver_state:
            approaches = self._updated_approaches(system, state, solver_state, solution, integrator.last_time)
            solver_state = solver_state._replace(
                approaches=tree_where(system.is_live, approaches, solver_state.approaches)
            )
        return self._step_result(state, solution, self._fault_code(system, problem, solution), solver_state)

    def _problem_with_tangent(
        self, system: System, state: State, tangent: ScaledTangent, weight: jax.Array | None = None
    ) -> solver.InitialValueProblem:
        """Pose the ODE for the state together with its variational equation.

        The tangent is solved for beside the state so that its error is controlled too, as it must be at an equilibrium.
        `weight`, if given, multiplies the tangent of the variables that do not flow, and is rescaled with the rest.
        """

        def may_switch(
            pair: TangentPair, derivatives: TangentPair, now: jax.Array, times: Interval
        ) -> jax.Array | None:
            return self._may_switch(system, state, pair.state, derivatives.state, now, times)

        def crosses_threshold(old: TangentPair, new: TangentPair, time: jax.Array) -> jax.Array | None:
            return self._crosses_threshold(system, state, old.state, new.state, time)

        flowing = self._flowing(system, state)
        start = TangentPair(
            self._reset_counts(flowing), self._reset_counts({name: tangent.vector[name] for name in flowing}), weight
        )
        memory = solver.SolverMemory.initial(start)
        given = {name: residual for name, residual in (tangent.residuals or {}).items() if name in flowing}
        return solver.InitialValueProblem(
            rates=_variational_rates(partial(self._rates, system, state), state, tangent),
            start=start,
            may_switch=may_switch if self._has_switches(system, state) else None,
            memory=memory._replace(residuals=memory.residuals._replace(state=memory.residuals.state | given)),
            crosses_threshold=crosses_threshold if self._has_thresholds(system, state) else None,
        )

    def advance_with_tangent(
        self, system: System, state: State, tangent: State, context: StepContext
    ) -> tuple[Checked, State]:
        problem = self._problem_with_tangent(system, state, ScaledTangent(tangent))
        solution = self.solver_for(problem, context).solve(system.is_live)
        end = solution.values
        return Checked(state | end.state, self._fault_code(system, problem, solution)), tangent | end.tangent

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, context: StepContext
    ) -> tuple[Checked, ScaledTangent]:
        flowing = self._flowing(system, state)
        non_flowing = {name: part for name, part in tangent.vector.items() if name not in flowing}
        size = jax.lax.stop_gradient(tree_max(jax.tree.map(abs, non_flowing))) if jax.tree.leaves(non_flowing) else None
        if size is not None:  # the weight then stands for the non-flowing part when the tangent is rescaled
            non_flowing = jax.tree.map(lambda part: part / jnp.where(size > 0, size, 1), non_flowing)
            tangent = tangent._replace(vector=tangent.vector | non_flowing)
        problem = self._problem_with_tangent(system, state, tangent, size)
        solution = ScalingSolver(**vars(self.solver_for(problem, context)), rare=tangent.rare).solve(system.is_live)
        end, residuals = solution.values, solution.memory.residuals

        # Growth too slow to change the vector's last digit is all in the residuals.
        residual_growth = tree_dot(problem.start.tangent, residuals.tangent) / tree_dot(
            problem.start.tangent, end.tangent
        )
        residual_growth = jnp.where(abs(residual_growth) < jnp.finfo(residual_growth.dtype).eps, residual_growth, 0)
        grown = tangent._replace(
            vector=jax.tree.map(lambda part: part * end.weight, non_flowing) | end.tangent,
            log_scale=tangent.log_scale + solution.log_scale + residual_growth,
            residuals=tangent.residuals
            and {name: residuals.state.get(name, x) for name, x in tangent.residuals.items()},
        )
        return Checked(state | end.state, self._fault_code(system, problem, solution)), grown

    def derivatives(self, system: System, state: State, time: float | jax.Array) -> State:
        return self._rates(system, state, {}, jnp.asarray(time, float)).value

    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether it does not flow, or has a rate that is independent of the state."""
        trace = self._trace(system, state)
        is_free = [not depends for depends in jaxprs.results_depend_on(trace.code, system.positions_of(state))]
        return jax.tree.map(lambda _: True, state) | jax.tree.unflatten(jax.tree.structure(trace.results), is_free)

    def _warnings(self, solver_state: FlowSolverState) -> dict[str, jax.Array]:
        """Map the text of each possible warning to whether it applies."""
        causes = {
            troughs.warning_message(name, self.model.solver["atol"]): troughs.needs_warning(tracks)
            for name, tracks in solver_state.memory.tracks.items()
        }
        causes |= {
            fixation.warning_message(name): fixation.needs_warning(approach)
            for name, approach in solver_state.approaches.items()
        }
        return causes | solver_state.switch_warnings

    def warning_code(self, system: System, solver_state: FlowSolverState) -> Taint:
        causes = self._warnings(solver_state)
        codes = {cause: system.traced.code_of(Fault(Status.ok, cause)) for cause in causes}
        return merge_taints(*(jnp.where(holds, codes[cause], 0) for cause, holds in causes.items()))


def _variational_rates(rates: Rates, state: State, tangent: ScaledTangent) -> Rates:
    """Extend `rates` to a `TangentPair`: the flowing variables, and their tangent by the variational equation.

    The rest of the `state` is constant during a flow, but its part of the `tangent` still changes the rates.
    """

    def pair_rates(pair: TangentPair, time: jax.Array) -> tuple[TangentPair, Taint]:
        non_flowing = {name: part for name, part in tangent.vector.items() if name not in pair.tangent}
        if pair.weight is not None:
            non_flowing = jax.tree.map(lambda part: part * pair.weight, non_flowing)
        full_tangent = non_flowing | pair.tangent
        point = tangent._replace(vector=full_tangent).linearisation_point(state | pair.state)

        def perturbed_rates(perturbed: State) -> tuple[State, tuple[State, Taint]]:
            derivative, fault = rates(fill_nones(perturbed, point), time)
            return with_nones_of(pair.tangent, derivative), (derivative, fault)

        perturbed = with_nones_of(full_tangent, point)
        _, tangent_derivative, (derivative, fault) = jax.jvp(
            perturbed_rates, (perturbed,), (full_tangent,), has_aux=True
        )
        derivative = tangent.without_invader_rates(derivative)
        return TangentPair(
            derivative, mask_tangent(tangent_derivative, tangent.within), jax.tree.map(jnp.zeros_like, pair.weight)
        ), fault

    return pair_rates
