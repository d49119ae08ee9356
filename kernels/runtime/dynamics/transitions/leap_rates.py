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
# The middle stands for a leap if it is this near to the mean, as a share of that or of the rate's level in the step.
# A yearly wave in 16 leaps is within 0.7%, and a leap's other errors are some percent.
_NEAR = 0.02
_LEVEL_SAMPLES = 16  # times in a step, from which that level is taken
_SMOOTH = 0.05  # the most curvature in a panel, as a share of the rate. Five nodes are then exact to rounding.
_NEGLIGIBLE = 1e-9  # transitions expected in a panel, as in the far tail of a pulse
_NARROWEST = 2.0**-20  # of a leap. Shares of it are then exact in float32.
_MOST_PANELS = 4096  # that are tried in one leap: enough for about a hundred switches


class Averaged(NamedTuple):
    rates: State
    differs: State  # for each element, whether the rate at the middle will not do
    busiest: jax.Array  # a time at which their total is about its greatest
    fault: jax.Array
    gave_up: jax.Array


class _Panel(NamedTuple):
    mean: State
    middle: State
    curvature: State  # how far the rates on both sides are from a straight line through the middle
    fault: jax.Array


class _Progress(NamedTuple):
    """In shares of the leap."""

    done: jax.Array
    width: jax.Array  # of the next panel
    was_smooth: jax.Array  # whether the last one was
    tried: jax.Array
    integral: State
    peak: jax.Array  # of the total rate so far
    busiest: jax.Array  # where that was
    fault: jax.Array


def _any(truths: State) -> jax.Array:
    return reduce(jnp.logical_or, [truth.any() for truth in truths.values()])


@dataclass(frozen=True)
class Averaging:
    """Over one leap, with the state held as it is at the start."""

    transitions: Transitions
    state: State
    step_began: jax.Array
    began: jax.Array
    length: float

    @property
    def _blur(self) -> jax.Array:
        """The rounding error of a time, as a share of the leap."""
        return 2 * jnp.finfo(self.began.dtype).eps * (abs(self.began) / self.length + 1)

    @property
    def _widest(self) -> float:
        return min(self.transitions.model.solver.get("max_step", self.length) / self.length, 1)

    def _may_switch(self, first: jax.Array, last: jax.Array) -> jax.Array:
        times = (self.began + share * self.length for share in (first, last))
        return self.transitions.may_switch(self.state, *times)

    def _panel(self, first: jax.Array | float, width: jax.Array | float) -> _Panel:
        def rates_at(time: jax.Array) -> tuple[State, jax.Array]:
            rates, fault = self.transitions.rates(self.state, time)
            return rates, taint_or_zero(fault)

        def mean(at: jax.Array) -> jax.Array:
            return reduce(jnp.add, [at[node] * (weight / 2) for node, weight in enumerate(_WEIGHTS.tolist())])

        def curvature(at: jax.Array) -> jax.Array:
            return jnp.maximum(*(abs((at[node] + at[-1 - node]) / 2 - at[_MIDDLE]) for node in range(_MIDDLE)))

        shares = first + width * jnp.asarray((_NODES + 1) / 2, float)
        rates, faults = jax.vmap(rates_at)(self.began + shares * self.length)
        middle = {name: at[_MIDDLE] for name, at in rates.items()}
        return _Panel(jax.tree.map(mean, rates), middle, jax.tree.map(curvature, rates), faults.max())

    def _bends(self, panel: _Panel, width: jax.Array | float, tolerance: float) -> jax.Array:
        def bends(mean: jax.Array, curvature: jax.Array) -> jax.Array:
            return (curvature > tolerance * mean) & (curvature * width * self.length > _NEGLIGIBLE)

        return _any(jax.tree.map(bends, panel.mean, panel.curvature))

    def _try_a_panel(self, now: _Progress) -> _Progress:
        left = 1 - now.done
        is_last_try = now.tried >= _MOST_PANELS
        width = jnp.where(is_last_try, left, jnp.minimum(now.width, left))
        panel = self._panel(now.done, width)
        is_rough = self._bends(panel, width, _SMOOTH) | self._may_switch(now.done, now.done + width)
        is_taken = ~is_rough | is_last_try | (width <= jnp.maximum(_NARROWEST, self._blur / 4))
        integral = jax.tree.map(lambda so_far, mean: so_far + mean * width, now.integral, panel.mean)
        total = self.transitions.total(panel.middle)
        is_busier = is_taken & (total > now.peak)
        factor = jnp.where(is_taken, jnp.where(now.was_smooth, 2, 1), 0.5)
        return _Progress(
            done=jnp.where(is_taken, now.done + width, now.done),
            width=jnp.minimum(width * factor, self._widest),
            was_smooth=is_taken,
            tried=now.tried + 1,
            integral=tree_where(is_taken, integral, now.integral),
            peak=jnp.where(is_busier, total, now.peak),
            busiest=jnp.where(is_busier, now.done + width / 2, now.busiest),
            fault=jnp.maximum(now.fault, jnp.where(is_taken, panel.fault, 0)),
        )

    def _level(self, zeros: State, is_needed: jax.Array) -> State:
        """Roughly, the mean rates over the whole step. Beside those, an error where a wave touches 0 is nothing."""

        def add_a_sample(number: jax.Array, level: State) -> State:
            time = self.step_began + (number.astype(float) + 0.5) * (self.transitions.model.dt / _LEVEL_SAMPLES)
            rates = self.transitions.rates(jax.lax.stop_gradient(self.state), time).value
            return jax.tree.map(lambda so_far, rate: so_far + rate / _LEVEL_SAMPLES, level, rates)

        return jax.lax.fori_loop(jnp.int32(0), jnp.where(is_needed, jnp.int32(_LEVEL_SAMPLES), 0), add_a_sample, zeros)

    def find(self) -> Averaged:
        whole = self._panel(0.0, 1.0)
        margin = jnp.minimum(self._blur, 0.25)  # a switch at either end is no part of the leap
        is_needed = self._bends(whole, 1.0, _NEAR) | self._may_switch(margin, 1 - margin) | (self._widest < 1)
        is_needed &= self.transitions.system.is_live

        zeros = jax.tree.map(jnp.zeros_like, whole.mean)
        done = jnp.where(is_needed, 0, jnp.ones(()))
        width = jnp.full((), min(self._widest, 0.5), float)
        middle = jnp.full((), 0.5, float)
        start = _Progress(done, width, jnp.bool_(False), jnp.int32(0), zeros, jnp.zeros(()), middle, jnp.int32(0))
        last = jax.lax.while_loop(lambda now: now.done < 1, self._try_a_panel, start)

        def differs(mean: jax.Array, middle: jax.Array, level: jax.Array) -> jax.Array:
            return abs(mean - middle) > _NEAR * jnp.maximum(mean, level)

        means = tree_where(is_needed, last.integral, whole.middle)
        differing = jax.tree.map(differs, means, whole.middle, self._level(zeros, is_needed))
        return Averaged(
            rates=means,
            differs=differing,
            busiest=self.began + last.busiest * self.length,
            fault=jnp.where(_any(differing), last.fault, 0),
            gave_up=last.tried > _MOST_PANELS,
        )
