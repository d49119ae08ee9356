"""Features of a model that make a Lyapunov exponent or an invasion rate misleading."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs

from .interface import Moment
from .low_density import Probe
from .low_density.ladder import rounding

_ROUNDINGS = {"round", "floor", "ceil"}
_CLEAR_OF_ROUNDING = 16  # times


def _probe_of_all(now: Moment) -> Probe | None:
    """A probe of every float in the state but the tallies of transitions, if the model can be tried."""
    probe = Probe(now, tuple(name for name in now.state if name not in now.system.model._counts), now.state)
    return probe if probe.can_be_tried and probe.stages.size else None


def rounds_numbers(now: Moment) -> bool:
    """Whether the model's code rounds anything to a whole number, which has a derivative of 0."""
    probe = _probe_of_all(now)
    if probe is None:
        return False
    code = jax.make_jaxpr(lambda numbers: probe.changes(jnp.int32(1), numbers))(probe.stages.take(now.state))
    return any(equation.primitive.name in _ROUNDINGS for equation in jaxprs.equations(code))


def stops_by_chance(now: Moment) -> bool:
    """Whether the model's `stop` reads a state that draws or a series drive."""
    system = now.system
    if system.model.stop is None or not (system.later or system.traced.draws_in("step")):
        return False
    trace = system.trace_condition("stop", system.model.stop, now.state, jnp.int32(0))
    return any(jaxprs.results_depend_on(trace.code, system.positions_of(now.state)))


def share_of_a_conserved_total(now: Moment, start: State, without_invader: Callable[[State], State]) -> jax.Array:
    """The invader's share of the starting state, if it trades with the residents and their sum is conserved; else 0."""
    probe = _probe_of_all(replace(now, state=start))
    if probe is None:
        return jnp.zeros(())
    numbers = probe.stages.take(start)
    is_invader = probe.stages.take(without_invader(jax.tree.map(jnp.ones_like, start))) == 0
    # Away from the start, which may be an equilibrium, or have the one total to which the model returns.
    point = numbers * (0.7 + 0.2 * np.sin(1 + np.arange(len(numbers)) ** 2)).astype(numbers.dtype)
    before = jnp.where(probe.is_a_step[:, None], point, 0)
    changes = probe.changes(jnp.int32(1), point) - before
    noise = rounding() * (abs(changes) + abs(before)).sum(1)
    is_conserved = (abs(changes.sum(1)) <= noise).all()
    is_traded = (abs(jnp.where(is_invader, changes, 0).sum(1)) > _CLEAR_OF_ROUNDING * noise).any()
    total = jnp.where(is_conserved & is_traded, abs(numbers).sum(), jnp.inf)
    return jnp.where(is_invader, abs(numbers), 0).sum() / total
