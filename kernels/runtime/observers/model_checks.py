"""Features of a model that make a Lyapunov exponent or an invasion rate misleading."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime import jaxprs

from .interface import Moment
from .low_density import DensityTester
from .low_density.density_scan import relative_rounding

_ROUNDING_PRIMITIVES = {"round", "floor", "ceil"}
_ROUNDING_MARGIN = 16  # how many times the rounding error an exchange must be, to count


def _tester_for_whole_state(now: Moment) -> DensityTester | None:
    """A tester over every float in the state except counts of transitions, or None if the model cannot be evaluated."""
    tester = DensityTester(now, tuple(name for name in now.state if name not in now.system.model._counts), now.state)
    return tester if tester.can_evaluate and tester.stages.size else None


def rounds_numbers(now: Moment) -> bool:
    """Whether the model's code rounds anything to an integer, which has a derivative of 0."""
    tester = _tester_for_whole_state(now)
    if tester is None:
        return False
    code = jax.make_jaxpr(lambda numbers: tester.changes(jnp.int32(1), numbers))(tester.stages.take(now.state))
    return any(equation.primitive.name in _ROUNDING_PRIMITIVES for equation in jaxprs.equations(code))


def has_random_stop(now: Moment) -> bool:
    """Whether the model's `stop` reads the state, in a model with a series, noise or draws in its `step`."""
    system = now.system
    has_draws = system.traced.draws_in("step") or system.model._has_noise
    if system.model.stop is None or not (system.time_varying or has_draws):
        return False
    trace = system.trace_condition("stop", system.model.stop, now.state, jnp.int32(0))
    return any(jaxprs.results_depend_on(trace.code, system.positions_of(now.state)))


def fraction_of_conserved_total(now: Moment, start: State, without_invader: Callable[[State], State]) -> jax.Array:
    """The invader's fraction of the initial total, if it exchanges with the residents and their sum is conserved.

    Otherwise the result is 0. `without_invader` sets the invader's elements of a state to 0.
    """
    tester = _tester_for_whole_state(replace(now, state=start))
    if tester is None:
        return jnp.zeros(())
    numbers = tester.stages.take(start)
    is_invader = tester.stages.take(without_invader(jax.tree.map(jnp.ones_like, start))) == 0
    # The test is made away from the initial state, which may be an equilibrium, or have the one total to which the
    # model returns.
    point = numbers * (0.7 + 0.2 * np.sin(1 + np.arange(len(numbers)) ** 2)).astype(numbers.dtype)
    before = jnp.where(tester.is_a_step[:, None], point, 0)
    changes = tester.changes(jnp.int32(1), point) - before
    rounding_error = relative_rounding() * (abs(changes) + abs(before)).sum(1)
    is_conserved = (abs(changes.sum(1)) <= rounding_error).all()
    is_exchanged = (abs(jnp.where(is_invader, changes, 0).sum(1)) > _ROUNDING_MARGIN * rounding_error).any()
    total = jnp.where(is_conserved & is_exchanged, abs(numbers).sum(), jnp.inf)
    return jnp.where(is_invader, abs(numbers), 0).sum() / total
