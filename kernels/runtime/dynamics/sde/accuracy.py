"""Whether a run's substeps were short enough, and how many it needs if not.

Each measure is a ratio of two sums over the run, for one element. So it has no units, and a moment at which a rate
passes through zero does not count for much.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.statuses import Fault, Status
from sweep.kernels.runtime.system import System, reads_time
from sweep.kernels.runtime.trees import tree_max

from .drift import HalfStep, may_switch
from .equations import Equations

MAX_SUBSTEPS = 10**6
# The drift's relative change over half a substep. At this limit a stationary variance is about 1% too large.
_MAX_DRIFT_CHANGE = 0.125
# In one substep's noise, which takes the amplitude to be constant. The noise's effect on a growth rate, -σ²/2, is then
# out by three times this.
_MAX_VARIANCE_ERROR = 0.004
_CONCAVE_WEIGHT = 1 / 3  # under genetic drift, whose variance is concave, the rate of fixation is out by only the error
_MAX_TIME_CURVATURE = 0.02  # reached by a sine wave with about seven substeps in its period
GOLDEN_SECTION = 0.381966  # a fraction of a span of time at which no cycle is likely to repeat
_ROUNDING_ULPS = 64  # a change in the drift that moves a value by less than this may be only rounding
_SUBSTEPS_FOR_SWITCHING_NOISE = 256  # a season's edge then misplaces under 0.2% of a dt's noise
_MAX_DOUBLINGS = 16


class Ratio(NamedTuple):
    """An error and the size that it is measured against, for each element, summed over a run so far."""

    errors: State
    sizes: State

    @classmethod
    def zero(cls, values: State) -> "Ratio":
        zeros = jax.tree.map(jnp.zeros_like, values)
        return cls(zeros, zeros)

    def plus(self, other: "Ratio") -> "Ratio":
        """Add another's terms. Any that is not finite is left out, so that a run which overflows can be judged."""
        errors, sizes = dict(self.errors), dict(self.sizes)
        for name in other.errors:
            is_finite = errors[name] + other.errors[name] + sizes[name] + other.sizes[name] < jnp.inf
            errors[name] += jnp.where(is_finite, other.errors[name], 0)
            sizes[name] += jnp.where(is_finite, other.sizes[name], 0)
        return Ratio(errors, sizes)

    @property
    def greatest(self) -> jax.Array:
        """The greatest ratio of any element."""
        return tree_max(jax.tree.map(lambda error, size: jnp.where(size > 0, error / size, 0), *self))


def drift_change(equations: Equations, first: HalfStep, second: HalfStep, length: float) -> Ratio:
    """Measure how much the drift changed within one substep, whose halves these are.

    Totals are left out: the two halves sum them by the trapezium rule, so they are as accurate as what they add up.
    """
    errors, sizes = {}, {}
    for name, value in second.values.items():
        if name in equations.totals:
            continue
        error = abs(first.corrections[name]) + abs(second.corrections[name])
        is_rounding = error * length <= _ROUNDING_ULPS * jnp.finfo(value.dtype).eps * abs(value)
        errors[name] = jnp.where(is_rounding, 0, error)
        sizes[name] = abs(first.corrections[name]) + abs(second.rates[name])
    return Ratio(errors, sizes)


def variance_error(equations: Equations, values: State, time: jax.Array, length: float) -> Ratio:
    """Estimate the relative error in a substep's variance, from the second difference of the squared amplitudes.

    It is 0 for demographic noise, whose variance is linear in the population. Errors are weighted by the noise's
    size beside the distance to a bound, so that a run's time at low numbers counts for as much as that at high ones.
    """
    amplitudes = equations.amplitudes(values, time).value
    total = Ratio.zero(values)
    shifts = {}  # one standard deviation, away from the nearer bound
    for name in equations.noisy:
        sd = math.sqrt(length) * reduce(jnp.hypot, [abs(each[name]) for each in amplitudes if name in each])
        shifts[name] = jnp.where(values[name] > 0.5, -sd, sd) if name in equations.frequencies else sd
    shifted = [
        equations.amplitudes(
            values | {name: values[name] + times * shift for name, shift in shifts.items()}, time
        ).value
        for times in (1, 2)
    ]
    for source, here in enumerate(amplitudes):
        for name, amplitude in here.items():
            if equations.is_geometric(source, name):
                continue
            three = [abs(amplitude), *(abs(each[source][name]) for each in shifted)]
            unit = reduce(jnp.fmax, three)  # which keeps the squares in range
            here_squared, near, far = ((value / unit) ** 2 for value in three)
            error = (here_squared - 2 * near + far) / (4 * jnp.maximum(here_squared, near))
            error = jnp.maximum(error, -_CONCAVE_WEIGHT * error)
            error = jnp.where(error < 1, error, 1)  # it is NaN if the shift has passed a bound
            weight = unit
            if equations.own_dependence(source, name):
                value = values[name]
                room = jnp.minimum(abs(value), abs(1 - value)) if name in equations.frequencies else abs(value)
                weight = unit / (room + abs(shifts[name]))
                if name in equations.frequencies:  # near 1, the rounding of the shifted values passes for curvature
                    error = jnp.maximum(error - jnp.finfo(value.dtype).eps * abs(value) / (room + abs(shifts[name])), 0)
            total = total.plus(Ratio({name: weight * error}, {name: weight}))
    return total


def time_curvature(equations: Equations, values: State, start: jax.Array, length: float) -> Ratio:
    """Measure how far the drift and the amplitudes are from linear in time within a substep, apart from switches."""
    total = Ratio.zero(values)
    for trace, function in ((equations.drift_trace, equations.drift), (equations.noise_trace, equations.amplitudes)):
        if not reads_time(trace):
            continue
        switches = may_switch(equations, trace, values, start, length)
        samples = [function(values, start + fraction * length).value for fraction in (0.25, GOLDEN_SECTION, 0.75)]
        by_source = [sample if isinstance(sample, list) else [sample] for sample in samples]
        for early, between, late in zip(*by_source, strict=True):
            scale = 1 if trace is equations.drift_trace else length**-0.5  # which gives noise the drift's units
            errors, sizes = {}, {}
            for name in early:
                line = early[name] + (late[name] - early[name]) * (2 * GOLDEN_SECTION - 0.5)
                errors[name] = scale * jnp.where(False if switches is None else switches, 0, abs(between[name] - line))
                sizes[name] = scale * jnp.maximum(abs(between[name]), abs(line))
            total = total.plus(Ratio(errors, sizes))
    return total


class Accuracy(NamedTuple):
    """What a run has shown so far of the accuracy of its substeps. A measure that cannot apply has no elements."""

    drift: Ratio
    variance: Ratio
    time: Ratio
    noise_switches: jax.Array  # whether the noise has switched within a substep

    @classmethod
    def initial(cls, equations: Equations, values: State) -> "Accuracy":
        is_timed = reads_time(equations.drift_trace) or reads_time(equations.noise_trace)
        return cls(
            Ratio.zero(values),
            Ratio.zero(values if equations.has_inexact_noise else {}),
            Ratio.zero(values if is_timed else {}),
            jnp.bool_(False),
        )

    def code(self, system: System, status: Status) -> jax.Array:
        """Return the code of a warning or failure that gives the number of substeps needed, or 0 if there is none."""
        substeps = system.model.solver["substeps"]
        factors = {"the drift": self.drift.greatest / _MAX_DRIFT_CHANGE}
        if self.variance.errors:
            factors["the noise"] = self.variance.greatest / _MAX_VARIANCE_ERROR
        if self.time.errors:
            curvature = self.time.greatest / _MAX_TIME_CURVATURE
            switching = jnp.where(self.noise_switches, _SUBSTEPS_FOR_SWITCHING_NOISE / substeps, 0)
            factors["the changes with time"] = jnp.maximum(jnp.sqrt(curvature), switching)
        greatest = reduce(jnp.maximum, factors.values())
        code = jnp.int32(0)
        for subject, factor in factors.items():
            code = jnp.where(factor == greatest, too_long_code(system, subject, factor, status), code)
        return code


def too_long_code(system: System, subject: str, factor: jax.Array, status: Status) -> jax.Array:
    """Return the code that asks for at least `factor` times the substeps, or 0 if that is no more than 1."""
    substeps = system.model.solver["substeps"]
    multiples = 2 ** np.arange(_MAX_DOUBLINGS)
    codes = [0]
    for needed in 2 * substeps * multiples:
        advice = f"solver.substeps={needed} or more" if needed <= MAX_SUBSTEPS else "a smaller dt"
        codes.append(system.traced.code_of(Fault(status, f"the substeps are too long for {subject}. Give {advice}")))
    return jnp.asarray(codes, jnp.int32)[(factor > multiples).sum()]
