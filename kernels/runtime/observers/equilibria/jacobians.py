"""The Jacobian at an equilibrium, with a bound on its error and a test of its smoothness."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .skeleton import Skeleton

_ULPS = 2  # units in the last place of rounding in an entry, apart from the effect of the error in the point
_ULPS_IN_A_SOLVED_STEP = 16
_SOLVER_ERROR = 5  # times rtol, for each unit of change or radian of a cycle
_PERTURBATION = 1e-5  # as a fraction of each element's scale, to either side of the equilibrium
# A second perturbation is this many times larger.
# A smooth Jacobian changes in proportion, and one with a kink no more than before.
_FAR_FACTOR = 30
# A jump is this many times the rate that the Jacobian accounts for. A root, such as N ** 0.1, gives ten times.
_JUMP_FACTOR = 100
_MIN_KINK = 0.05  # the smallest change that counts as a kink, as a fraction of the largest term in its row

_Pair = tuple[jax.Array, jax.Array]


class Jacobian(NamedTuple):
    """The Jacobian at an equilibrium, with what is known of its accuracy."""

    matrix: jax.Array  # of the rates of a flow, or else of a step
    error: jax.Array  # a bound for each entry
    damping: jax.Array  # how much the solver may have added to the log of a multiplier, or taken from it
    is_smooth: jax.Array


def _solver_damping(skeleton: Skeleton, point: jax.Array, is_live: jax.Array) -> jax.Array:
    """A bound on the solver's error in the log of a multiplier, or 0 if no solver is used.

    The error in a cycle's amplitude grows with the angle turned in a step, which the step's Jacobian does not show.
    """
    if not skeleton.rtol:
        return jnp.zeros(())
    jacobian = jax.jacfwd(skeleton.rates)(point, is_live) * skeleton.system.model.dt
    angle = jnp.sqrt(jnp.maximum(-jacobian * jacobian.T, 0).sum() / 2)  # exact for a centre of two variables
    ulp = jnp.finfo(point.dtype).eps
    return _SOLVER_ERROR * (skeleton.rtol + ulp) * jnp.where(jnp.isfinite(angle), angle, 0)


def _jacobian_at(skeleton: Skeleton, point: jax.Array, error: jax.Array, scales: jax.Array) -> Jacobian:
    """The Jacobian at one equilibrium, with its error and smoothness judged from the Jacobians at nearby points.

    An absent species is never perturbed below 0. Where one is absent and the model is not smooth, the Jacobian is taken
    with a few individuals present, since that tells whether they can invade.
    """
    size = skeleton.size
    eps = jnp.finfo(point.dtype).eps
    is_live = jnp.isfinite(point).all()

    def at_shifted_point(gain: jax.Array, shift: _Pair) -> tuple[jax.Array, _Pair]:
        """Differentiate at a shifted point. The perturbation is divided by the gain of the unshifted Jacobian.

        A step that multiplies a perturbation a millionfold is linear only in one that is smaller by as much.
        """
        perturbation, rounding = shift
        values, matrix = skeleton.differentiate(point + perturbation / gain + rounding, is_live)
        new_gain = 1 if skeleton.is_a_flow else abs(matrix * scales / scales[:, None]).max()
        is_unshifted = (perturbation == 0).all() & (rounding == 0).all()
        return jnp.where(is_unshifted & jnp.isfinite(new_gain), jnp.maximum(new_gain, 1), gain), (values, matrix)

    # The elements move by different fractions, or a kink along a ratio of two would be missed.
    fractions = _PERTURBATION * np.linspace(1, 0.5, size)[np.argsort(skeleton.order_by_name)]
    sides = np.array([0, 1, -1, _FAR_FACTOR, -_FAR_FACTOR])[:, None]
    perturbations = jnp.where(point == 0, abs(sides), sides) * fractions * scales
    roundings = jnp.diag(jnp.maximum(error, 2 * eps * abs(point)))
    shifts = jnp.pad(perturbations, ((0, size), (0, 0))), jnp.pad(roundings, ((len(sides), 0), (0, 0)))
    _, shifted = jax.lax.scan(at_shifted_point, jnp.ones(()), shifts)
    values, matrices = shifted
    matrix = matrices[0]
    changes = abs(matrices - matrix)

    drift_jacobian = matrix if skeleton.is_a_flow else matrix - jnp.eye(size)
    rounding = (_ULPS_IN_A_SOLVED_STEP if skeleton.rtol else _ULPS) * eps * abs(matrix)
    rounding += _SOLVER_ERROR * skeleton.rtol * jnp.minimum(abs(drift_jacobian), abs(matrix))
    near, far = changes[1:3].max(0), changes[3:5].max(0)
    matters = near * scales > _MIN_KINK * abs(drift_jacobian * scales).max(1, keepdims=True)
    has_a_kink = matters & (near > 4 * rounding) & (near > far / np.sqrt(_FAR_FACTOR))
    is_smooth = ~has_a_kink.any() & jnp.isfinite(matrices[:3]).all()

    matrix = jnp.where(is_smooth | (point != 0).all(), matrix, matrices[1])
    if skeleton.is_a_flow:
        # A fixed quota jumps as a species appears, which no derivative shows. The secant has the right sign.
        linear = (abs(matrices[1]) * abs(perturbations[1])).sum(1)
        rate_near, rate_far = abs(values[1]), abs(values[3])
        jumps = (point == 0) & (rate_near > _JUMP_FACTOR * linear) & (rate_near > rate_far / np.sqrt(_FAR_FACTOR))
        matrix = jnp.where(jnp.diag(jumps), jnp.diag(values[1] / perturbations[1]), matrix)
        is_smooth &= ~jumps.any()
    bound = jnp.where(is_smooth, rounding + changes[len(sides) :].sum(0), _ULPS * eps * abs(matrix))
    bound = jnp.where(jnp.isfinite(bound), bound, 0)
    return Jacobian(matrix, bound, _solver_damping(skeleton, point, is_live), is_smooth)


def jacobians_at(skeleton: Skeleton, points: jax.Array, errors: jax.Array, scales: jax.Array) -> Jacobian:
    """The Jacobian at each point, along a first axis. Rows of NaN, which pad `points`, are skipped."""
    blank = jnp.full((skeleton.size, skeleton.size), jnp.nan, float)

    def if_found(equilibrium: tuple[jax.Array, jax.Array, jax.Array]) -> Jacobian:
        missing = Jacobian(blank, blank, jnp.zeros(()), jnp.bool_(True))
        return jax.lax.cond(
            jnp.isfinite(equilibrium[0]).all(), lambda: _jacobian_at(skeleton, *equilibrium), lambda: missing
        )

    return jax.lax.map(if_found, (points, errors, scales))
