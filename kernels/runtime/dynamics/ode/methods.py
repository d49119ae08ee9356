"""One try at a step of length h, by an explicit method or a stiff one.

They are written out because diffrax, started afresh for each step of a model, takes several times as long
(`python -m benchmarks ode stiff`).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from sweep.kernels.runtime.faults.taint import merge_taints

from .interpolants import Piece
from .rounding import rounding_errors

Rates = Callable[..., tuple[Any, Any]]  # from values, a time and any past states, to their derivatives and a fault


class Try(NamedTuple):
    values: Any
    slope: Any
    error: Any
    fault: Any
    piece: Callable[[], Piece]  # few models need it, so it is traced only on demand
    residuals: Any  # what rounding left out of the values, which is added to the next step (Kahan 1965)
    noise: Any  # the most that rounding in the rates can change the values
    last_rates: Callable[[Any], Any]  # of any values, at the end of the step


def _combine(weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    def total(*parts: jax.Array) -> jax.Array:
        first, *rest = (weight * part for weight, part in zip(weights, parts, strict=True) if weight)
        return sum(rest, first)

    return jax.tree.map(total, *slopes)


def _plus(tree: Any, other: Any) -> Any:
    return tree if other is None else jax.tree.map(jnp.add, tree, other)


def _residuals(start: Any, rise: Any, end: Any) -> Any:
    return jax.tree.map(lambda start, rise, end: rise - (end - start), start, rise, end)


def _noise_in(rates: Rates, values: Any, time: Any) -> Any:
    return rounding_errors(lambda values, time: rates(values, time)[0], values, jnp.asarray(time))


# Dormand & Prince (1980), of orders 5 and 4.
_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),  # the solution itself
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_QUARTIC = (  # for the solution within the step, to order 4 (Shampine 1986)
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


def explicit(rates: Rates, start: Any, slope: Any, time: Any, h: Any, fence: Any, residuals: Any = None) -> Try:
    def over_the_step(slope: Any) -> Any:
        return jax.tree.map(lambda k: h * k, slope)

    slopes = [slope]
    fault = None
    for share, weights in zip(_TIMES, _STAGES, strict=True):
        change = _plus(over_the_step(_combine(weights, slopes)), residuals)
        values = jax.tree.map(fence, _plus(start, change))
        slope, own = rates(values, time + share * h)
        slopes.append(jax.tree.map(fence, slope))
        fault = merge_taints(fault, own)

    def piece() -> Piece:
        rise = over_the_step(_combine(_STAGES[-1], slopes[:-1]))
        square = _combine((1, -1), [over_the_step(slopes[0]), rise])
        cubic = _combine((1, -1, -1), [rise, over_the_step(slopes[-1]), square])
        return Piece(start, rise, square, cubic, over_the_step(_combine(_QUARTIC, slopes)))

    return Try(
        values=values,
        slope=slopes[-1],
        error=over_the_step(_combine(_ERROR, slopes)),
        fault=fault,
        piece=piece,
        residuals=_residuals(start, change, values),
        noise=over_the_step(_noise_in(rates, start, time)),
        last_rates=lambda values: rates(values, time + h)[0],
    )


# RODAS (Hairer & Wanner 1996), a Rosenbrock method of orders 4 and 3. It has no iteration that could fail to converge.
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS = (  # for each stage after the first: its time, the weight of d/dt, and those of earlier stages in and beside f
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (1, 0, _LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        1,
        0,
        (*_LAST, 1),
        (8.083246795922522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
_DIAGONAL = 0.25
# The stages pass up to 5.9 times an error in the rates on to the estimate of the error. `tolerances` allows for 0.25.
_RODAS_NOISE = 24
_NOISE_DECAY = 16  # the factor by which the noise in a rate may fall over a step, and still be taken to last
# For the solution within the step, to order 3.
_RODAS_SQUARE = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_RODAS_CUBIC = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)


def _is_first_greatest(scores: jax.Array) -> jax.Array:
    """A mask for `argmax`, which XLA would find for one run at a time."""
    places = jnp.arange(len(scores))
    return places == jnp.where(scores == scores.max(), places, len(scores)).min()


def _inverse(matrix: jax.Array) -> jax.Array:
    """By Gauss-Jordan elimination with pivoting. LAPACK would be called once for each run.

    An element's size depends on the units of two variables, and its product with the opposite element does not. So
    pivots are chosen by those products, and the rounding errors of a large variable are kept out of a rare one.
    """
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(i: Any, both: jax.Array) -> jax.Array:
        is_own = (rows == i)[:, None]
        diagonal = jnp.where(rows[:, None] == rows, both[:, :size], 0).sum(1)
        merits = abs(both[:, i] / diagonal * both[i, :size])
        is_best = _is_first_greatest(jnp.where(rows >= i, jnp.where(merits > 0, merits, 0), -1))[:, None]
        best = jnp.where(is_best, both, 0).sum(0)
        both = jnp.where(is_best, both[i], both)
        pivot = best / best[i]
        return jnp.where(is_own, pivot, both - both[:, i, None] * pivot)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def stiff(rates: Rates, start: Any, slope: Any, time: Any, h: Any, fence: Any, residuals: Any = None) -> Try:
    y, unflatten = ravel_pytree(start)

    def flat(y: jax.Array, time: Any) -> tuple[jax.Array, Any]:
        slope, fault = rates(unflatten(y), time)
        return ravel_pytree(slope)[0], fault

    (jacobian, drift), fault = jax.jacfwd(flat, (0, 1), has_aux=True)(y, time)
    # A slope that is infinite at zero, as that of a root is, leaves that part of the step explicit.
    jacobian, drift = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in (jacobian, drift))
    inverse = fence(_inverse(jnp.eye(len(y)) / (_DIAGONAL * h) - jacobian))
    stages = [fence((inverse * (ravel_pytree(slope)[0] + _DIAGONAL * h * drift)).sum(1))]
    for share, drifting, within, beside in _RODAS:
        there = fence(y + _combine(within, stages))
        f, own = flat(there, time + share * h)
        stages.append(fence((inverse * fence(f + _combine(beside, stages) / h + drifting * h * drift)).sum(1)))
        fault = merge_taints(fault, own)
    rise = _combine((*_LAST, 1, 1), stages)
    change = _plus(unflatten(rise), residuals)
    values = jax.tree.map(fence, _plus(start, change))
    # A variable that relaxes within the step forgets the noise of all but its last moments.
    memory = unflatten(jax.lax.stop_gradient(_RODAS_NOISE * h / (1 + h * abs(jnp.diagonal(jacobian)))))

    # Noise that dies with a fast transient is no excuse for an error, since shorter steps would follow the transient.
    noise_at_ends = _noise_in(rates, start, time), _noise_in(rates, values, time + h)
    lasting_noise = jax.tree.map(lambda first, last: jnp.fmin(first, _NOISE_DECAY * last), *noise_at_ends)

    def piece() -> Piece:
        square = _combine(_RODAS_SQUARE, stages[:-1])
        cubic = _combine(_RODAS_CUBIC, stages[:-1])
        return Piece(start, *map(unflatten, (rise, square, cubic, jnp.zeros_like(y))))

    return Try(
        values=values,
        slope=rates(values, time + h)[0],
        error=unflatten(stages[-1]),
        fault=fault,
        piece=piece,
        residuals=_residuals(start, change, values),
        noise=jax.tree.map(jnp.multiply, memory, lasting_noise),
        last_rates=lambda values: rates(values, time + h)[0],
    )
