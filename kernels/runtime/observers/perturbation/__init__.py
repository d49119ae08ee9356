"""Observers that follow a small perturbation through the model's own step, by automatic differentiation.

The perturbation is scaled back to length 1 at each step, and the logs of the factors are added (Benettin et al. 1980).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.dynamics.tangents import ScaledTangent, mask_tangent
from sweep.kernels.runtime.observers.interface import Moment, Reducer
from sweep.kernels.runtime.observers.low_density import DensityTester, LowDensity, has_a_varying_environment
from sweep.kernels.runtime.observers.model_checks import fraction_of_conserved_total, has_random_stop, rounds_numbers
from sweep.kernels.runtime.observers.reducers import KahanSum, accumulate
from sweep.kernels.runtime.observers.selection import Selection
from sweep.kernels.runtime.system import Checked
from sweep.kernels.runtime.tracing.calls import explain_jvp_errors
from sweep.kernels.runtime.trees import tree_max, tree_where, with_nones_of

from .control import Control, PerturbationStep
from .directions import (
    from_units,
    initial_direction,
    log_growth_between,
    peaks_of,
    to_units,
    tree_norm,
    units_from_peaks,
)
from .establishment import Establishment, late_steps


def _differentiable_part(state: State, left_out: State) -> State:
    """The state with None in place of integer arrays, and of those that are left out."""
    return jax.tree.map(lambda x, out: None if out or not jnp.issubdtype(x.dtype, jnp.floating) else x, state, left_out)


def initial_residuals(model: Model, residents: State) -> State:
    """The initial rounding errors of a copy of the run: zeros if a solver advances it, and otherwise none."""
    return jax.tree.map(jnp.zeros_like, residents) if Dynamics(model).is_continuous else {}


def _invader_density(low_density: LowDensity) -> jax.Array:
    """The density at which to differentiate for an invader.

    It is 0 wherever the derivative there is the limit, since that is exact. It is also 0 where growth is undefined, so
    that the result is undefined too.
    """
    return jnp.where(
        low_density.limit_is_at_zero | (low_density.has_no_limit & ~low_density.is_finite_at_zero),
        0,
        low_density.density,
    )


class _Step(NamedTuple):
    """The state and one perturbation after a step."""

    after: Checked
    residuals: State
    peaks: State | None
    direction: State
    log_growth: jax.Array
    is_gone: jax.Array

    @property
    def grown(self) -> PerturbationStep:
        return PerturbationStep(self.direction, self.log_growth)


class PerturbationMemory(NamedTuple):
    """What `PerturbationGrowth` carries from step to step."""

    residents: State  # the copy of the run that an invader meets
    direction: State  # of length 1, in the `units`
    total: KahanSum  # of the log growth
    steps: jax.Array  # the number that have been counted
    vanished: jax.Array  # whether the perturbation became 0 in a counted step
    residuals: State  # the rounding errors in the residents, which a solver carries forward
    low_density: LowDensity | None = None  # for an invader
    start: State | None = None  # the run's initial state, which sets the scale of rarity
    peaks: State | None = None  # each variable's peak up to `since`, if `lyapunov` perturbs several
    control: Control | None = None  # if several elements are perturbed
    establishment: Establishment | None = None  # for an invader's residents

    @property
    def units(self) -> State | None:
        """Each variable's unit, without which a large one would hide a perturbation of the others for long."""
        return None if self.peaks is None else units_from_peaks(self.peaks)

    @property
    def density(self) -> jax.Array | None:
        """The invader's total density, as `ScaledTangent` takes it, or None if there is no invader."""
        return None if self.low_density is None else _invader_density(self.low_density)


@dataclass(frozen=True)
class PerturbationGrowth(Reducer):
    """The observers `lyapunov` and `invasion`: a perturbation's mean log growth per step after time `since`.

    The perturbation lies in the state's `variables`, or else in all that the step can change. Its growth is the
    largest Lyapunov exponent, until the run stops. If the variables are `invading`, they are held at zero in a copy of
    the run, which never stops, and the growth is that of a rare invader. It is minus infinity if the perturbation
    vanishes.
    """

    since: int
    steps: int  # the last that counts
    variables: tuple[str, ...] = ()
    invading: bool = False
    # whether to follow a copy even without an invader, since the run's transitions are random and the copy's are not
    has_a_copy: bool = False
    is_rate_only: bool = False
    until: int | None = None

    needs_derivatives = True

    @property
    def reads_run_state(self) -> bool:  # type: ignore[override]
        """False for an invasion, since in the run itself an invader that nothing limits would overflow."""
        return not self.invading

    def for_derivatives(self) -> "PerturbationGrowth":
        return replace(self, is_rate_only=True)

    @property
    def label(self) -> str:
        return "invasion" if self.invading else "lyapunov"

    @property
    def follows_a_copy(self) -> bool:
        """Whether the perturbation is applied to a separate copy of the run."""
        return self.invading or self.has_a_copy

    def mask(self, now: Moment) -> State:
        """A boolean mask for each array of which `variables` names only some elements."""
        shapes = {name: getattr(value, "shape", ()) for name, value in now.state.items()}
        elements = [locate(now.system.model, key, shapes, "state variable") for key in self.variables]
        mask = {name: np.zeros(shapes[name], bool) for name, at in elements if at and name not in self.variables}
        for name, at in elements:
            if name in mask:
                mask[name][at] = True
        return mask

    def residents(self, state: State, mask: State) -> State:
        """The state of the run's copy, with any invader set to 0. It is empty if no copy is followed."""
        if not self.invading:
            return state if self.has_a_copy else {}
        whole = {name: jax.tree.map(jnp.zeros_like, state[name]) for name in self.variables if name in state}
        return state | whole | {name: jnp.where(within, 0, state[name]) for name, within in mask.items()}

    def _left_out(self, now: Moment) -> State:
        """For each array of the state, whether it is left unperturbed."""
        if self.variables:
            named = {*self.variables, *self.mask(now)}
            return {name: jax.tree.map(lambda _, n=name: n not in named, x) for name, x in now.state.items()}
        # A perturbation to a constant never shrinks, which would hide any exponent below zero.
        constants = Dynamics(now.system.model).constants(now.system, now.state)
        return (
            constants
            if jax.tree.leaves(_differentiable_part(now.state, constants))
            else jax.tree.map(lambda _: False, constants)
        )

    def _perturbed_size(self, memory: PerturbationMemory, now: Moment) -> int:
        """The number of elements that are perturbed."""
        if self.variables:
            return Selection.from_keys(now.system.model, self.variables, now.state).size
        return sum(part.size for part in jax.tree.leaves(memory.direction))

    def start(self, now: Moment) -> PerturbationMemory:
        memory = self.at_zero_density(now)
        if not self.is_rate_only and self._perturbed_size(memory, now) > 1:
            memory = memory._replace(control=Control.initial(memory.direction))
        if not self.invading:
            return memory
        tester = DensityTester(now, self.variables, now.state)
        low_density = LowDensity.usual()
        if tester.can_evaluate and not tester.is_smooth:
            low_density = tester.find_low_density(tester.most_density_dependent_step(self.steps))
        if not self.is_rate_only:
            memory = memory._replace(establishment=Establishment.initial(memory.residents))
        return memory._replace(low_density=low_density, start=now.state)

    def at_zero_density(self, now: Moment) -> PerturbationMemory:
        """The initial memory, before any density is chosen for an invader."""
        perturbed = _differentiable_part(now.state, self._left_out(now))
        mask = self.mask(now)
        if not jax.tree.leaves(perturbed) or any(perturbed[name] is None for name in mask):
            Dynamics(now.system.model).constants(now.system, now.state)  # traces the step, which may have births
            if self.invading:
                now.system.traced.refuse_individuals("invasion")
            elif now.system.traced.has_individuals:
                raise SweepError("With individuals, `lyapunov` can follow only traits that are floats, and not a mask.")
            raise SweepError(
                "`lyapunov` and `invasion` follow a small change in the state, and whole numbers have none. "
                "Keep the variables as floats, starting from 5.0 and not 5."
            )
        residents = self.residents(now.state, mask)
        zero = jnp.zeros(())
        return PerturbationMemory(
            residents=residents,
            direction=initial_direction(perturbed, mask),
            total=(zero, zero),
            steps=jnp.int32(0),
            vanished=jnp.bool_(False),
            residuals=initial_residuals(now.system.model, residents),
            peaks=peaks_of(perturbed) if len(jax.tree.leaves(perturbed)) > 1 and not self.invading else None,
        )

    def _update_peaks(self, peaks: State | None, state: State, t: jax.Array) -> State | None:
        """Update each variable's peak. Peaks are fixed after `since`, so growth is measured in one set of units."""
        if peaks is None:
            return None
        latest = peaks_of(with_nones_of(peaks, state))
        return jax.tree.map(lambda old, new: jnp.where(t > self.since, old, jnp.maximum(old, new)), peaks, latest)

    def _step(self, memory: PerturbationMemory, now: Moment, direction: State) -> _Step:
        """Propagate one direction through the step, and normalise it."""
        assert now.repeat_step is not None
        base = memory.residents if self.follows_a_copy else now.previous
        mask = self.mask(now)
        change = from_units(direction, memory.units)
        tangent = ScaledTangent(change, within=mask, residuals=memory.residuals, density=memory.density)
        with explain_jvp_errors("`lyapunov` and `invasion` need"):
            after, grown = now.repeat_step(base, tangent, even_if_stopped=self.follows_a_copy)
        if self.invading:
            now.system.traced.refuse_individuals("invasion")
        memory = memory._replace(peaks=self._update_peaks(memory.peaks, after.value, now.t))
        grown_change = mask_tangent(grown.vector, mask)
        direction = to_units(grown_change, memory.units)
        length = tree_norm(direction)
        gone = length == 0
        length = jnp.where(gone, 1, length)
        if Dynamics(now.system.model).is_continuous:
            log_remainder = log_growth_between(change, grown_change, memory.units, length)
            log_growth = jnp.where(gone, 0, grown.log_scale + log_remainder)
        else:
            log_growth = jnp.log(length)
        fresh = initial_direction(direction, mask)  # one that vanishes before `since` starts again
        direction = jax.tree.map(lambda part, anew: jnp.where(gone, anew, part / length), direction, fresh)
        return _Step(after, grown.residuals, memory.peaks, direction, log_growth, gone)

    def _step_both_batched(self, memory: PerturbationMemory, now: Moment, other: State) -> tuple[_Step, _Step]:
        """Step the perturbation and another direction under `jax.vmap`, so that the model is compiled once."""
        directions = jax.tree.map(lambda *parts: jnp.stack(parts), memory.direction, other)
        both = jax.vmap(lambda direction: self._step(memory, now, direction))(directions)
        return jax.tree.map(lambda rows: rows[0], both), jax.tree.map(lambda rows: rows[1], both)

    def _step_both_in_turn(self, memory: PerturbationMemory, now: Moment, other: State) -> tuple[_Step, _Step]:
        """Step the perturbation and another direction one after the other, where each costs a solution of the flow.

        The second solution is skipped if the two are equal, as is usual.
        """
        differs = tree_max(jax.tree.map(jnp.not_equal, memory.direction, other))
        take_step = jax.jit(lambda direction: self._step(memory, now, direction))  # so that it is traced once

        def one_pass(loop: tuple[jax.Array, _Step, _Step]) -> tuple[jax.Array, _Step, _Step]:
            passes_left, latest, _ = loop
            return passes_left - 1, take_step(tree_where(passes_left > 1, other, memory.direction)), latest

        blank = jax.tree.map(jnp.zeros_like, take_step.eval_shape(other))
        start = jnp.where(differs, 2, 1), blank, blank
        _, first, second = jax.lax.while_loop(lambda loop: loop[0] > 0, one_pass, start)
        return first, tree_where(differs, second, first)

    def _step_with_control(self, memory: PerturbationMemory, now: Moment, control: Control) -> tuple[_Step, Control]:
        """Step the perturbation and its control.

        An invader's control restarts halfway to `since`, so it also reveals a structure that has not converged.
        """
        is_continuous = Dynamics(now.system.model).is_continuous
        take_both = self._step_both_in_turn if is_continuous and not self.invading else self._step_both_batched
        first, second = take_both(memory, now, control.direction)
        control = control.updated(first.grown, second.grown, self._is_counted(now), is_continuous, memory.units)
        if not self.invading:  # on a chaotic orbit, two directions can take long to agree
            return first, control
        restarted = initial_direction(control.direction, self.mask(now))
        return first, control._replace(direction=tree_where(now.t == self.since // 2, restarted, control.direction))

    def _is_counted(self, now: Moment) -> jax.Array:
        """Whether this step counts towards the mean.

        A step that is cut short by a located stop does not, since the perturbation continues past the stop.
        """
        has_ended = now.stopped if Dynamics(now.system.model).finds_events else now.was_stopped
        return (now.t > self.since) & (self.follows_a_copy | ~has_ended)

    def update(self, memory: PerturbationMemory, now: Moment) -> PerturbationMemory:
        if memory.control is None:
            step, control = self._step(memory, now, memory.direction), None
        else:
            step, control = self._step_with_control(memory, now, memory.control)
        counted = self._is_counted(now)
        if now.system.model._has_noise and not self.follows_a_copy:  # a tangent can then fail where its run does not
            now.collector(step.after, unless=now.stopped | (now.t <= self.since))
        residents = self.residents(now.collector(step.after), self.mask(now)) if self.follows_a_copy else {}
        establishment = memory.establishment
        if establishment is not None:
            establishment = establishment.updated(residents, step.log_growth, now.t, self.since, self.steps)
        return memory._replace(
            residents=residents,
            direction=step.direction,
            total=accumulate(memory.total, jnp.where(counted, step.log_growth, 0)),
            steps=memory.steps + counted,
            vanished=memory.vanished | (step.is_gone & counted),
            residuals=step.residuals,
            peaks=step.peaks,
            control=control,
            establishment=establishment,
        )

    def _was_misjudged(self, memory: PerturbationMemory, now: Moment) -> jax.Array:
        """Whether the residents at the end call for another density than those at the start did."""
        assert memory.start and memory.density is not None
        tester = DensityTester(replace(now, state=memory.residents), self.variables, memory.start)
        if not tester.can_evaluate or tester.is_smooth:
            return jnp.bool_(False)
        last = jnp.int32(self.steps)
        return tester.differs_at(last, memory.density, _invader_density(tester.find_low_density(last)))

    def results(self, memory: PerturbationMemory, now: Moment) -> dict[str, jax.Array]:
        """The mean log growth per step as `value`, with the diagnostics from which the host makes its warnings."""
        value = jnp.where(memory.vanished, -jnp.inf, memory.total[0] / memory.steps)
        control = memory.control or Control.initial({})
        results = {
            "value": value,
            "counted_steps": memory.steps.astype(float),
            "is_rounded": memory.vanished & rounds_numbers(now),
            **control.results(),
        }
        if memory.low_density is None:
            has_stopped = memory.steps < self.steps - self.since
            return results | {"has_stopped_by_chance": has_stopped & has_random_stop(now)}
        assert memory.start
        mask = self.mask(now)
        establishment = memory.establishment or Establishment.initial(memory.residents)
        return results | {
            "residents_have_risen": establishment.has_risen,
            "late_value": establishment.late_growth / late_steps(self.since, self.steps),
            "distance_from_late_growths": establishment.late_growths.distance_to(value),
            "has_a_varying_environment": jnp.bool_(has_a_varying_environment(now.system)),
            "share_of_a_total": fraction_of_conserved_total(
                now, memory.start, lambda state: self.residents(state, mask)
            ),
            "density": _invader_density(memory.low_density),
            "has_no_limit": memory.low_density.has_no_limit,
            "may_be_under_a_guard": memory.low_density.may_be_under_a_guard,
            "was_misjudged": self._was_misjudged(memory, now),
        }
