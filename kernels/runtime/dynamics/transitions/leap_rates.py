"""The rates for one leap, if they read the time.

Those at the leap's middle stand for all of it, unless a season or a quick cycle makes their mean over the leap differ.
The mean is found by Gauss-Legendre quadrature, on panels that are halved until the rates are smooth within each.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.trees import tree_where

from .base import Transitions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)  # on [-1, 1]
_MIDDLE = 2
# The middle stands for a leap if it is this near to the mean, relative to that or to the rate's level in the step.
# A yearly wave in 16 leaps is within 0.7%, and a leap's other errors are some percent.
_MIDPOINT_RTOL = 0.02
_LEVEL_SAMPLES = 16  # times in a step, from which that level is taken
_MAX_CURVATURE = 0.05  # the most curvature in a panel, relative to the rate. Five nodes are then exact to rounding.
_NEGLIGIBLE = 1e-9  # transitions expected in a panel, as in the far tail of a pulse
_MIN_WIDTH = 2.0**-20  # of a leap. Fractions of it are then exact in float32.
_MAX_PANELS = 4096  # attempted in one leap: enough for about a hundred switches


class AveragedRates(NamedTuple):
    """The mean rates over one leap, and where they should replace the rates at its middle."""

    rates: State
    differs: State  # for each element, whether the rate at the middle will not do
    peak_time: jax.Array  # a time at which their total is about its greatest
    fault: jax.Array
    gave_up: jax.Array  # whether the panels ran out


class _Panel(NamedTuple):
    """A summary of each rate over one panel of the quadrature."""

    mean: State
    middle: State
    curvature: State  # how far the rates on both sides are from a straight line through the middle
    fault: jax.Array


class _Quadrature(NamedTuple):
    """The state of the adaptive quadrature. Times are fractions of the leap."""

    done: jax.Array
    width: jax.Array  # of the next panel
    was_smooth: jax.Array  # whether the last panel was accepted
    attempts: jax.Array
    integral: State
    peak: jax.Array  # of the total rate so far
    peak_time: jax.Array  # when that peak was
    fault: jax.Array


def _any(masks: State) -> jax.Array:
    return reduce(jnp.logical_or, [mask.any() for mask in masks.values()])


@dataclass(frozen=True)
class RateAveraging:
    """Averages time-dependent rates over one leap, with the state held as it is at the start."""

    transitions: Transitions
    state: State
    step_start: jax.Array
    start_time: jax.Array
    length: float

    @property
    def _time_error(self) -> jax.Array:
        """The rounding error of a time, as a fraction of the leap."""
        return 2 * jnp.finfo(self.start_time.dtype).eps * (abs(self.start_time) / self.length + 1)

    @property
    def _max_width(self) -> float:
        """The widest panel that `solver.max_step` allows, as a fraction of the leap."""
        return min(self.transitions.model.solver.get("max_step", self.length) / self.length, 1)

    def _may_switch(self, first: jax.Array, last: jax.Array) -> jax.Array:
        times = (self.start_time + fraction * self.length for fraction in (first, last))
        return self.transitions.may_switch(self.state, *times)

    def _panel(self, first: jax.Array | float, width: jax.Array | float) -> _Panel:
        """Evaluate the rates at the nodes of one panel, whose start and width are fractions of the leap."""

        def rates_at(time: jax.Array) -> tuple[State, jax.Array]:
            rates, fault = self.transitions.rates(self.state, time)
            return rates, taint_or_zero(fault)

        def mean(at_nodes: jax.Array) -> jax.Array:
            return reduce(jnp.add, [at_nodes[node] * (weight / 2) for node, weight in enumerate(_WEIGHTS.tolist())])

        def curvature(at_nodes: jax.Array) -> jax.Array:
            return jnp.maximum(
                *(abs((at_nodes[node] + at_nodes[-1 - node]) / 2 - at_nodes[_MIDDLE]) for node in range(_MIDDLE))
            )

        fractions = first + width * jnp.asarray((_NODES + 1) / 2, float)
        rates, faults = jax.vmap(rates_at)(self.start_time + fractions * self.length)
        middle = {name: at_nodes[_MIDDLE] for name, at_nodes in rates.items()}
        return _Panel(jax.tree.map(mean, rates), middle, jax.tree.map(curvature, rates), faults.max())

    def _is_curved(self, panel: _Panel, width: jax.Array | float, tolerance: float) -> jax.Array:
        """Whether any rate's curvature over a panel exceeds `tolerance` of its mean, and is not negligible."""

        def is_curved(mean: jax.Array, curvature: jax.Array) -> jax.Array:
            return (curvature > tolerance * mean) & (curvature * width * self.length > _NEGLIGIBLE)

        return _any(jax.tree.map(is_curved, panel.mean, panel.curvature))

    def _attempt_panel(self, current: _Quadrature) -> _Quadrature:
        """Add the next panel to the integral if the rates are smooth within it, and otherwise halve its width."""
        remaining = 1 - current.done
        is_last_attempt = current.attempts >= _MAX_PANELS
        width = jnp.where(is_last_attempt, remaining, jnp.minimum(current.width, remaining))
        panel = self._panel(current.done, width)
        is_rough = self._is_curved(panel, width, _MAX_CURVATURE) | self._may_switch(current.done, current.done + width)
        is_accepted = ~is_rough | is_last_attempt | (width <= jnp.maximum(_MIN_WIDTH, self._time_error / 4))
        integral = jax.tree.map(lambda so_far, mean: so_far + mean * width, current.integral, panel.mean)
        total = self.transitions.total(panel.middle)
        is_new_peak = is_accepted & (total > current.peak)
        factor = jnp.where(is_accepted, jnp.where(current.was_smooth, 2, 1), 0.5)
        return _Quadrature(
            done=jnp.where(is_accepted, current.done + width, current.done),
            width=jnp.minimum(width * factor, self._max_width),
            was_smooth=is_accepted,
            attempts=current.attempts + 1,
            integral=tree_where(is_accepted, integral, current.integral),
            peak=jnp.where(is_new_peak, total, current.peak),
            peak_time=jnp.where(is_new_peak, current.done + width / 2, current.peak_time),
            fault=jnp.maximum(current.fault, jnp.where(is_accepted, panel.fault, 0)),
        )

    def _step_mean(self, zeros: State, is_needed: jax.Array) -> State:
        """Estimate the mean rates over the whole step, or return `zeros` unless it `is_needed`.

        A leap's error is judged against these too, so that it is negligible where a wave touches 0.
        """

        def add_sample(sample_index: jax.Array, level: State) -> State:
            time = self.step_start + (sample_index.astype(float) + 0.5) * (self.transitions.model.dt / _LEVEL_SAMPLES)
            rates = self.transitions.rates(jax.lax.stop_gradient(self.state), time).value
            return jax.tree.map(lambda so_far, rate: so_far + rate / _LEVEL_SAMPLES, level, rates)

        return jax.lax.fori_loop(jnp.int32(0), jnp.where(is_needed, jnp.int32(_LEVEL_SAMPLES), 0), add_sample, zeros)

    def average(self) -> AveragedRates:
        """Average the rates over the leap. The quadrature is skipped where they are smooth and nearly straight."""
        whole_leap = self._panel(0.0, 1.0)
        margin = jnp.minimum(self._time_error, 0.25)  # a switch at either end is no part of the leap
        is_needed = (
            self._is_curved(whole_leap, 1.0, _MIDPOINT_RTOL)
            | self._may_switch(margin, 1 - margin)
            | (self._max_width < 1)
        )
        is_needed &= self.transitions.system.is_live

        zeros = jax.tree.map(jnp.zeros_like, whole_leap.mean)
        done = jnp.where(is_needed, 0, jnp.ones(()))
        width = jnp.full((), min(self._max_width, 0.5), float)
        middle = jnp.full((), 0.5, float)
        start = _Quadrature(done, width, jnp.bool_(False), jnp.int32(0), zeros, jnp.zeros(()), middle, jnp.int32(0))
        last = jax.lax.while_loop(lambda current: current.done < 1, self._attempt_panel, start)

        def differs(mean: jax.Array, middle: jax.Array, level: jax.Array) -> jax.Array:
            return abs(mean - middle) > _MIDPOINT_RTOL * jnp.maximum(mean, level)

        means = tree_where(is_needed, last.integral, whole_leap.middle)
        differing = jax.tree.map(differs, means, whole_leap.middle, self._step_mean(zeros, is_needed))
        return AveragedRates(
            rates=means,
            differs=differing,
            peak_time=self.start_time + last.peak_time * self.length,
            fault=jnp.where(_any(differing), last.fault, 0),
            gave_up=last.attempts > _MAX_PANELS,
        )
