"""Continuous time with noise: stochastic differential equations, in `solver.substeps` fixed steps to a `dt`."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Rng
from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import Model, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.faults.taint import Taint, merge_taints, taint_or_zero
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import Checked, System
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.trees import Tree, fill_nones, is_finite, tree_max, tree_where, with_nones_of

from .flow import Flow
from .ode import solver
from .options import Option
from .phase import Phase, StepContext, StepResult
from .sde import accuracy, drift, noise, underflow
from .sde.accuracy import Accuracy
from .sde.conditions import Point
from .sde.crossings import Bridge, Search
from .sde.equations import Equations
from .sde.event_warnings import EventWarnings
from .sde.streams import Streams
from .tangents import ScaledTangent, mask_tangent
from .transitions.count_checks import first_code
from .transitions.rounding import compensated_add, valid_remainders

# The ODE solver's own options serve the deterministic skeleton.
OPTIONS = solver.OPTIONS | {"substeps": Option(16, integer_range=(1, accuracy.MAX_SUBSTEPS)), "calculus": Option("ito")}

_SMALL_CHANGE = 2.0**-10  # of the distance to a bound. A change below this is added by compensated summation.
_MAX_INVADER_CHANGE = 0.25  # relative, in half a substep. At this limit its growth rate is about 1% out.
_MIN_RESIDENT_ERROR = 0.02  # of its value, in a substep
_STREAM_STRIDE = 2**20  # more than the greatest number of substeps

_NAN_NOISE = (
    "the noise is NaN, as the square root of a negative number is. A variable stays within 0, or a frequency within 1, "
    "only if all its noise vanishes there and its drift does not point out. Otherwise give a `stop`, or write "
    "jnp.sqrt(jnp.maximum(x, 0))"
)
_LOST_PERTURBATION = (
    "the perturbation was lost when demographic noise took a variable to zero within a substep, and immigration then "
    "restored it. More solver.substeps make that rarer, if immigration is over half the variance per head. With less, "
    "the exponent is not finite"
)
_MIXED_NOISE = (
    "the noise of a variable at zero is in proportion neither to the variable nor to its square root. If it has both "
    "parts, give the demographic one in `diffusion`, as jnp.sqrt(p.v * N), and the environmental one in "
    "`common_noise`, as p.sigma * N, or leave the first out"
)


class ItoDrift(Flow):
    """The deterministic skeleton of stochastic differential equations: the flow of their Itô drift."""

    def _trace(self, system: System, state: State) -> Trace:
        return Equations(system, state).drift_trace


class _SolverState(NamedTuple):
    """What the substeps carry from one of the model's steps to the next."""

    remainders: State  # for compensated summation of the variables
    accuracy: Accuracy
    tracks: underflow.Tracks
    event_warnings: EventWarnings


class _LoopState(NamedTuple):
    """What the loop over substeps carries."""

    values: State  # of the variables that flow
    remainders: State
    accuracy: Accuracy
    fault: jax.Array
    streams: Streams
    search: Search | None  # None without an event detector


@dataclass(frozen=True)
class _Substeps:
    """The simulation of one run through the substeps of one step."""

    equations: Equations
    context: StepContext

    @property
    def count(self) -> int:
        return self.equations.model.solver["substeps"]

    @property
    def length(self) -> float:
        """The duration of one substep."""
        return self.equations.model.dt / self.count

    def _start_time(self, index: jax.Array) -> jax.Array:
        return self.context.start_time(self.equations.model.dt) + index.astype(float) * self.length

    @property
    def _rng(self) -> Rng:
        assert isinstance(self.context.rng, Rng)
        return self.context.rng

    def _materialised(self, tree: Tree) -> Tree:
        """Put values behind barriers, or XLA would compute them again for each of the loop's results."""
        return jax.tree.map(self._rng._barrier, tree)

    @cached_property
    def _spare_key(self) -> Key:
        """The key of the draws that are needed only near a bound. It must first be read outside the loop."""
        return self._rng._fuse_words(*self._rng._transition_key())

    def _draws(self, index: jax.Array, streams: Streams) -> tuple[noise.Draws, Streams]:
        """Make a substep's draws for the noise, and return the generators after them."""
        normals, streams = streams.draw_normals(self.equations, self._rng._barrier)
        counters = [index + source * _STREAM_STRIDE for source in range(len(normals))]
        return noise.Draws(normals, [Rng(self._spare_key, counter, self._rng._cpu) for counter in counters]), streams

    def _half_of_drift(self, index: jax.Array, half: int, values: State) -> drift.HalfStep:
        """Take the drift's first (0) or second (1) half of a substep."""
        start = self._start_time(index)
        mean_drift = partial(drift.mean_drift, self.equations, start=start, length=self.length, half=half)
        flow = drift.HalfDrift(self.equations, mean_drift, self.length / 2, self._rng._cpu)
        return flow.backward(values) if half else flow.forward(values)

    def _code(self, status: Status, cause: str) -> int:
        return self.equations.system.traced.code_of(Fault(status, cause))

    def _summed(self, current: _LoopState, rounded: State, changes: State) -> tuple[State, State]:
        """Return the values after a substep, and their remainders. Small changes are kept by compensated summation."""
        values, remainders = {}, {}
        for name, value in current.values.items():
            room = jnp.minimum(abs(value), abs(1 - value)) if name in self.equations.frequencies else abs(value)
            is_small = abs(changes[name]) < _SMALL_CHANGE * room
            total, remainder = compensated_add(value, current.remainders[name], changes[name])
            values[name] = jnp.where(is_small, total, rounded[name])
            remainders[name] = jnp.where(is_small, remainder, 0)
        return values, remainders

    def _one_substep(self, index: jax.Array, current: _LoopState) -> _LoopState:
        equations, length = self.equations, self.length
        start = self._start_time(index)
        middle = start + length / 2
        first = self._half_of_drift(index, 0, current.values)
        draws, streams = self._draws(index, current.streams)
        (shaken, shocks), noise_fault = noise.add_noise(equations, first.values, draws, middle, length)
        shaken = self._materialised(underflow.keep_off_zero(equations, first.values, shaken))
        second = self._half_of_drift(index, 1, shaken)
        changes = {name: first.changes[name] + shocks[name] + second.changes[name] for name in shocks}
        values, remainders = self._summed(current, second.values, self._materialised(changes))
        values = underflow.keep_off_one(equations, current.values, values, middle)

        fault = merge_taints(first.fault, noise_fault, second.fault)
        if equations.has_inexact_noise:
            is_nan = is_finite(first.values) & tree_max(jax.tree.map(jnp.isnan, shocks))
            nan_fault = jnp.where(is_nan, self._code(Status.out_of_domain, _NAN_NOISE), 0)
            fault = merge_taints(fault, nan_fault)
        drift_change = accuracy.drift_change(equations, first, second, length)
        drift_change = drift_change._replace(errors=self._materialised(drift_change.errors))
        measured = current.accuracy
        measured = measured._replace(drift=measured.drift.plus(drift_change))
        if measured.variance.errors:
            error = accuracy.variance_error(equations, first.values, middle, length)
            measured = measured._replace(variance=measured.variance.plus(error))
        if measured.time.errors:
            switches = drift.may_switch(equations, equations.noise_trace, current.values, start, length)
            measured = measured._replace(
                time=measured.time.plus(accuracy.time_curvature(equations, current.values, start, length)),
                noise_switches=measured.noise_switches | (False if switches is None else switches),
            )
        if fault is not None:
            fault = first_code(current.fault, fault).astype(jnp.int32)
        after = _LoopState(values, remainders, measured, current.fault if fault is None else fault, streams, None)
        if current.search is None:
            return after
        assert self.context.detector
        ends = Point(current.values, index.astype(float) * length), Point(values, (index + 1).astype(float) * length)
        bridge = Bridge(equations, self.context.detector, *ends, middle, length)
        bridge_draws, streams = streams.draw_for_bridge(self._rng._barrier)
        search = bridge.search(current.search, bridge_draws)
        after = after._replace(values=search.values, streams=streams, search=search)
        # The search leaves a finished run as it is, and its draws no longer matter.
        is_finished = self.context.detector.is_finished(current.search.detections)
        held = tree_where(is_finished, (current.accuracy, current.fault), (after.accuracy, after.fault))
        return after._replace(accuracy=held[0], fault=held[1])

    def run(self, solver_state: _SolverState) -> StepResult:
        """Take all the substeps of the step, from this solver state."""
        equations, detector = self.equations, self.context.detector
        system = equations.system
        _ = self._spare_key
        values = {name: equations.like[name] for name in equations.flowing}
        event_warnings = solver_state.event_warnings
        search = Search(detector.initial, values, jnp.int32(0), event_warnings) if detector else None
        remainders = valid_remainders(solver_state.remainders, values)
        streams = Streams.seeded(equations, self._rng, has_bridge=bool(detector))
        start = _LoopState(values, remainders, solver_state.accuracy, jnp.int32(0), streams, search)
        if self.count == 1:
            last = self._one_substep(jnp.int32(0), start)
        else:
            last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(self.count), self._one_substep, start)

        fault = last.fault
        if last.search:
            fault = first_code(fault, last.search.fault)
            event_warnings = last.search.warnings
        # A run that overflows because its substeps are too long must say so.
        blamed = jax.lax.cond(
            system.is_live & ~is_finite(last.values),
            lambda: last.accuracy.code(system, Status.out_of_domain),
            lambda: jnp.int32(0),
        )
        # Successive steps are sampled at all phases, so that no season is favoured.
        phase = jnp.asarray(self.context.t).astype(float) * accuracy.GOLDEN_SECTION % 1
        time = self._start_time(phase * self.count)
        values, tracks = underflow.follow(equations, solver_state.tracks, values, last.values, time)
        # A run that has ended goes on with its tile, which must not earn it a warning.
        updated = _SolverState(last.remainders, last.accuracy, tracks, event_warnings)
        solver_state = tree_where(system.is_live, updated, solver_state)
        detections = last.search.detections if last.search else None
        return StepResult(equations.like | values, first_code(fault, blamed), solver_state, detections)

    def _drift_with_tangent(
        self, index: jax.Array, half: int, state: State, tangent: ScaledTangent
    ) -> tuple[State, ScaledTangent, drift.HalfStep]:
        """Take half a substep of the drift, and propagate the tangent. Any invader stays at zero."""
        flowing = self.equations.flowing
        point = tangent.linearisation_point(state)

        def move(perturbed: State) -> tuple[State, drift.HalfStep]:
            whole = fill_nones(perturbed, point)
            substeps = _Substeps(Equations(self.equations.system, whole), self.context)
            moved = substeps._half_of_drift(index, half, {name: whole[name] for name in flowing})
            return with_nones_of(perturbed, whole | moved.values), moved

        _, vector, moved = jax.jvp(move, (with_nones_of(tangent.vector, point),), (tangent.vector,), has_aux=True)
        after = state | moved.values
        if tangent.density is not None:
            after = _without_invader(after, tangent)
        return after, tangent._replace(vector=mask_tangent(vector, tangent.within)), moved

    def _noise_with_tangent(
        self, index: jax.Array, draws: noise.Draws, state: State, tangent: ScaledTangent
    ) -> tuple[Checked, State]:
        """Apply a substep's noise, and propagate the tangent."""
        flowing = self.equations.flowing
        middle = self._start_time(index) + self.length / 2

        def shake(perturbed: State) -> tuple[State, Checked]:
            whole = fill_nones(perturbed, state)
            equations = Equations(self.equations.system, whole)
            values = {name: whole[name] for name in flowing}
            (values, _), fault = noise.add_noise(equations, values, draws, middle, self.length, holds_zeros=True)
            return with_nones_of(perturbed, whole | values), Checked(whole | values, fault)

        _, vector, after = jax.jvp(shake, (with_nones_of(tangent.vector, state),), (tangent.vector,), has_aux=True)
        values = {name: state[name] for name in flowing}
        fault = after.fault
        for name, factor in noise.factors_at_zero(self.equations, values, draws.normals, middle, self.length).items():
            if vector[name] is not None:
                is_undefined = ((vector[name] != 0) & jnp.isnan(factor)).any()
                fault = merge_taints(fault, jnp.where(is_undefined, self._code(Status.out_of_domain, _MIXED_NOISE), 0))
                vector[name] = jnp.where(vector[name] == 0, 0, vector[name] * factor)
        return Checked(after.value, fault), mask_tangent(vector, tangent.within)

    def _has_left_a_bound(self, before: State, after: State) -> jax.Array:
        bounds = [
            (name, bound) for name in self.equations.noisy for bound in noise.possible_bounds(self.equations, name)
        ]
        return tree_max(
            [jnp.bool_(False), *((before[name] == bound) & (after[name] != bound) for name, bound in bounds)]
        )

    def run_with_tangent(self, tangent: ScaledTangent) -> tuple[Checked, ScaledTangent]:
        """Take all the substeps with the run's own draws, rescaling the tangent after each."""
        _ = self._spare_key
        system = self.equations.system

        def size_of(vector: State) -> jax.Array:
            return jax.lax.stop_gradient(tree_max(jax.tree.map(abs, vector)))

        def one_substep(index: jax.Array, loop: _TangentLoop) -> _TangentLoop:
            now = tangent._replace(vector=loop.vector)
            halfway, now, first = self._drift_with_tangent(index, 0, loop.state, now)
            change = size_of(jax.tree.map(jnp.subtract, now.vector, loop.vector)) / size_of(loop.vector)
            draws, streams = self._draws(index, loop.streams)
            shaken, vector = self._noise_with_tangent(index, draws, halfway, now)
            state, now, second = self._drift_with_tangent(index, 1, shaken.value, now._replace(vector=vector))
            size = size_of(now.vector)
            fault = taint_or_zero(merge_taints(first.fault, shaken.fault, second.fault))
            if self.equations.has_inexact_noise:
                is_lost = (size == 0) & (size_of(loop.vector) > 0) & self._has_left_a_bound(shaken.value, state)
                fault = first_code(fault, jnp.where(is_lost, self._code(Status.out_of_domain, _LOST_PERTURBATION), 0))
            size = jnp.where(size > 0, size, 1)
            drift_change = accuracy.drift_change(self.equations, first, second, self.length)
            return _TangentLoop(
                state,
                jax.tree.map(lambda part: part / size, now.vector),
                loop.log_scale + jnp.log(size),
                jnp.fmax(loop.greatest_change, change),
                loop.drift_change.plus(jax.lax.stop_gradient(drift_change)),
                first_code(loop.fault, fault).astype(jnp.int32),
                streams,
            )

        zero = jnp.zeros(())
        state = self.equations.like
        no_change = accuracy.Ratio.zero({name: state[name] for name in self.equations.flowing})
        streams = Streams.seeded(self.equations, self._rng, has_bridge=False)
        start = _TangentLoop(state, tangent.vector, zero + tangent.log_scale, zero, no_change, jnp.int32(0), streams)
        last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(self.count), one_substep, start)
        fault = last.fault
        if tangent.density is not None:  # an invader's copy of the run has no solver state in which to keep a warning
            # One dt is too short to judge a resident whose drift is near 0, unless the error also shows in its value.
            errors = {
                name: jnp.where(error * self.length > _MIN_RESIDENT_ERROR * self.count * abs(state[name]), error, 0)
                for name, error in last.drift_change.errors.items()
            }
            residents_change = last.drift_change._replace(errors=errors).greatest
            factor = jnp.fmax(last.greatest_change, residents_change) / _MAX_INVADER_CHANGE
            fault = first_code(fault, accuracy.too_long_code(system, "the invasion", factor, Status.out_of_domain))
        return Checked(last.state, fault), tangent._replace(vector=last.vector, log_scale=last.log_scale)


class _TangentLoop(NamedTuple):
    """What the loop over substeps carries when it propagates a tangent."""

    state: State
    vector: State
    log_scale: jax.Array
    greatest_change: jax.Array  # in the tangent, relative to itself, by half a substep of the drift
    drift_change: accuracy.Ratio  # of the state
    fault: jax.Array
    streams: Streams


def _without_invader(state: State, tangent: ScaledTangent) -> State:
    """Return the state with the invader, whose tangent this is, at zero."""
    names = [name for name, part in tangent.vector.items() if jax.tree_util.all_leaves([part])]
    return state | {name: jnp.where((tangent.within or {}).get(name, True), 0, state[name]) for name in names}


class Diffusion(Phase):
    """The phase that simulates the model's `rates` with its `diffusion` and `common_noise`."""

    solver_options = OPTIONS
    timed_roles = ("rates", "noise", "common noise")
    is_continuous = True
    is_random = True
    copies_of_state = 12  # for the halves of a substep, and the sums by which substeps are judged
    work = 32  # with the usual number of substeps

    @staticmethod
    def applies_to(model: Model) -> bool:
        return model._has_noise

    def settle_options(self, options: dict[str, Any], params: Mapping[str, object]) -> dict[str, Any]:
        return solver.settle_options(options, self.model.dt)

    @property
    def finds_events(self) -> bool:
        return True

    def as_skeleton(self) -> Phase:
        return ItoDrift(self.model)

    def widen(self, system: System, state: State) -> State:
        return self.as_skeleton().widen(system, state)

    def initial_solver_state(self, system: System, state: State) -> _SolverState:
        equations = Equations(system, state)
        values = {name: state[name] for name in equations.flowing}
        zeros = jax.tree.map(jnp.zeros_like, values)
        tracks = underflow.Tracks.initial(equations, values)
        return _SolverState(zeros, Accuracy.initial(equations, values), tracks, EventWarnings.none())

    def advance(
        self, system: System, state: State, context: StepContext, solver_state: _SolverState | None
    ) -> StepResult:
        substeps = _Substeps(Equations(system, state), context)
        return substeps.run(solver_state or self.initial_solver_state(system, state))

    def advance_with_scaled_tangent(
        self, system: System, state: State, tangent: ScaledTangent, context: StepContext
    ) -> tuple[Checked, ScaledTangent]:
        return _Substeps(Equations(system, state), context).run_with_tangent(tangent)

    def advance_with_tangent(
        self, system: System, state: State, tangent: State, context: StepContext
    ) -> tuple[Checked, State]:
        after, grown = self.advance_with_scaled_tangent(system, state, ScaledTangent(tangent), context)
        return after, jax.tree.map(lambda part: part * jnp.exp(grown.log_scale), grown.vector)

    def constants(self, system: System, state: State) -> State:
        """For each array in the state, whether neither its drift nor its noise depends on the state."""
        trace = Equations(system, state).noise_trace
        depends = jaxprs.results_depend_on(trace.code, system.positions_of(state))
        is_constant = self.as_skeleton().constants(system, state)
        for source in jax.tree.unflatten(jax.tree.structure(trace.results), map(operator.not_, depends)):
            is_constant |= {name: is_constant[name] and is_free for name, is_free in source.items()}
        return is_constant

    def warning_code(self, system: System, solver_state: _SolverState) -> Taint:
        causes = solver_state.tracks.warnings
        return first_code(
            *(jnp.where(holds, system.traced.code_of(Fault(Status.ok, cause)), 0) for cause, holds in causes.items()),
            solver_state.accuracy.code(system, Status.ok),
            *solver_state.event_warnings.codes(system),
        )
