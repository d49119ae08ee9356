"""One attempted step of size h, by an explicit Runge-Kutta method or a stiff Rosenbrock one.

They are written out because diffrax, started afresh for each step of a model, takes several times as long
(`python -m benchmarks ode stiff`).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws.inversion import Barrier
from sweep.kernels.runtime.faults.taint import Taint, merge_taints
from sweep.kernels.runtime.trees import Tree

from .interpolants import Interpolant
from .rounding import rounding_errors

Rates = Callable[..., tuple[Tree, Taint]]  # from values, a time and any past states, to derivatives and a fault


class AttemptedStep(NamedTuple):
    """The result of one step, before it is accepted or rejected. `values` and `derivative` are at its end."""

    values: Tree
    derivative: Tree
    error: Tree  # the embedded estimate of the local error
    fault: Taint
    interpolant: Callable[[], Interpolant]  # few models need dense output, so it is traced only on demand
    residuals: Tree  # what rounding left out of the values, which is added to the next step (Kahan 1965)
    noise: Tree  # the most that rounding in the rates can change the values
    rates_at_end: Callable[[Tree], Tree]  # evaluates the rates for any values, at the step's end


def _weighted_sum(weights: Sequence[float], derivatives: Sequence[Tree]) -> Tree:
    """Return a linear combination of pytrees, skipping those with a weight of 0."""

    def total(*parts: jax.Array) -> jax.Array:
        first, *rest = (weight * part for weight, part in zip(weights, parts, strict=True) if weight)
        return sum(rest, first)

    return jax.tree.map(total, *derivatives)


def _add(tree: Tree, other: Tree) -> Tree:
    """Add two pytrees, of which the second may be None."""
    return tree if other is None else jax.tree.map(jnp.add, tree, other)


def _residuals(start: Tree, increment: Tree, end: Tree) -> Tree:
    """Return what rounding lost when `increment` was added to `start` to give `end`."""
    return jax.tree.map(lambda start, increment, end: increment - (end - start), start, increment, end)


def _rounding_noise(rates: Rates, values: Tree, time: jax.Array) -> Tree:
    """Bound the rounding error in the rates at these values."""
    return rounding_errors(lambda values, time: rates(values, time)[0], values, jnp.asarray(time))


# Dormand & Prince (1980), of orders 5 and 4.
_DOPRI_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_DOPRI_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),  # the solution itself
)
_DOPRI_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DOPRI_QUARTIC = (  # for the solution within the step, to order 4 (Shampine 1986)
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


def explicit(
    rates: Rates, start: Tree, derivative: Tree, time: jax.Array, h: jax.Array, barrier: Barrier, residuals: Tree = None
) -> AttemptedStep:
    """Attempt a step by the Dormand-Prince 5(4) method, from `start` and its `derivative`."""

    def times_h(derivative: Tree) -> Tree:
        return jax.tree.map(lambda k: h * k, derivative)

    derivatives = [derivative]
    fault: Taint = None
    for fraction, weights in zip(_DOPRI_NODES, _DOPRI_STAGES, strict=True):
        change = _add(times_h(_weighted_sum(weights, derivatives)), residuals)
        values = jax.tree.map(barrier, _add(start, change))
        derivative, stage_fault = rates(values, time + fraction * h)
        derivatives.append(jax.tree.map(barrier, derivative))
        fault = merge_taints(fault, stage_fault)

    def interpolant() -> Interpolant:
        increment = times_h(_weighted_sum(_DOPRI_STAGES[-1], derivatives[:-1]))
        square = _weighted_sum((1, -1), [times_h(derivatives[0]), increment])
        cubic = _weighted_sum((1, -1, -1), [increment, times_h(derivatives[-1]), square])
        return Interpolant(start, increment, square, cubic, times_h(_weighted_sum(_DOPRI_QUARTIC, derivatives)))

    return AttemptedStep(
        values=values,
        derivative=derivatives[-1],
        error=times_h(_weighted_sum(_DOPRI_ERROR, derivatives)),
        fault=fault,
        interpolant=interpolant,
        residuals=_residuals(start, change, values),
        noise=times_h(_rounding_noise(rates, start, time)),
        rates_at_end=lambda values: rates(values, time + h)[0],
    )


# RODAS (Hairer & Wanner 1996), a Rosenbrock method of orders 4 and 3. It has no iteration that could fail to converge.
_RODAS_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS = (  # for each stage after the first: its time, the weight of d/dt, and earlier stages' weights a and c
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (1, 0, _RODAS_LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        1,
        0,
        (*_RODAS_LAST, 1),
        (8.083246795922522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
_RODAS_GAMMA = 0.25
# The stages pass up to 5.9 times an error in the rates on to the estimate of the error. `tolerances` allows for 0.25.
_RODAS_NOISE = 24
_NOISE_DECAY = 16  # the factor by which the noise in a rate may fall over a step, and still be taken to last
# For the solution within the step, to order 3.
_RODAS_SQUARE = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_RODAS_CUBIC = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)


def _argmax_mask(scores: jax.Array) -> jax.Array:
    """Return a mask of the first greatest score. XLA would find an `argmax` for one run at a time."""
    indexes = jnp.arange(len(scores))
    return indexes == jnp.where(scores == scores.max(), indexes, len(scores)).min()


def _inverse(matrix: jax.Array) -> jax.Array:
    """Invert a matrix by Gauss-Jordan elimination with pivoting. LAPACK would be called once for each run.

    An element's size depends on the units of two variables, and its product with the opposite element does not. So
    pivots are chosen by those products, and the rounding errors of a large variable are kept out of a rare one.
    """
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(i: jax.Array, augmented: jax.Array) -> jax.Array:
        is_row_i = (rows == i)[:, None]
        diagonal = jnp.where(rows[:, None] == rows, augmented[:, :size], 0).sum(1)
        merits = abs(augmented[:, i] / diagonal * augmented[i, :size])
        is_best = _argmax_mask(jnp.where(rows >= i, jnp.where(merits > 0, merits, 0), -1))[:, None]
        best = jnp.where(is_best, augmented, 0).sum(0)
        augmented = jnp.where(is_best, augmented[i], augmented)
        pivot = best / best[i]
        return jnp.where(is_row_i, pivot, augmented - augmented[:, i, None] * pivot)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def stiff(
    rates: Rates, start: Tree, derivative: Tree, time: jax.Array, h: jax.Array, barrier: Barrier, residuals: Tree = None
) -> AttemptedStep:
    """Attempt a step by the Rosenbrock method RODAS 4(3), from `start` and its `derivative`."""
    y, unflatten = ravel_pytree(start)

    def flat_rates(y: jax.Array, time: jax.Array) -> tuple[jax.Array, Taint]:
        derivative, fault = rates(unflatten(y), time)
        return ravel_pytree(derivative)[0], fault

    (jacobian, time_derivative), fault = jax.jacfwd(flat_rates, (0, 1), has_aux=True)(y, time)
    # A derivative that is infinite at zero, as that of a root is, leaves that part of the step explicit.
    jacobian, time_derivative = (
        jnp.where(jnp.isfinite(derivative), derivative, 0) for derivative in (jacobian, time_derivative)
    )
    inverse = barrier(_inverse(jnp.eye(len(y)) / (_RODAS_GAMMA * h) - jacobian))
    stages = [barrier((inverse * (ravel_pytree(derivative)[0] + _RODAS_GAMMA * h * time_derivative)).sum(1))]
    for fraction, time_weight, a_weights, c_weights in _RODAS:
        stage_values = barrier(y + _weighted_sum(a_weights, stages))
        f, stage_fault = flat_rates(stage_values, time + fraction * h)
        stages.append(
            barrier(
                (inverse * barrier(f + _weighted_sum(c_weights, stages) / h + time_weight * h * time_derivative)).sum(1)
            )
        )
        fault = merge_taints(fault, stage_fault)
    increment = _weighted_sum((*_RODAS_LAST, 1, 1), stages)
    change = _add(unflatten(increment), residuals)
    values = jax.tree.map(barrier, _add(start, change))
    # A variable that relaxes within the step forgets the noise of all but its last moments.
    noise_gain = unflatten(jax.lax.stop_gradient(_RODAS_NOISE * h / (1 + h * abs(jnp.diagonal(jacobian)))))

    # Noise that dies with a fast transient is no excuse for an error, since shorter steps would follow the transient.
    noise_at_ends = _rounding_noise(rates, start, time), _rounding_noise(rates, values, time + h)
    lasting_noise = jax.tree.map(lambda first, last: jnp.fmin(first, _NOISE_DECAY * last), *noise_at_ends)

    def interpolant() -> Interpolant:
        square = _weighted_sum(_RODAS_SQUARE, stages[:-1])
        cubic = _weighted_sum(_RODAS_CUBIC, stages[:-1])
        return Interpolant(start, *map(unflatten, (increment, square, cubic, jnp.zeros_like(y))))

    return AttemptedStep(
        values=values,
        derivative=rates(values, time + h)[0],
        error=unflatten(stages[-1]),
        fault=fault,
        interpolant=interpolant,
        residuals=_residuals(start, change, values),
        noise=jax.tree.map(jnp.multiply, noise_gain, lasting_noise),
        rates_at_end=lambda values: rates(values, time + h)[0],
    )
