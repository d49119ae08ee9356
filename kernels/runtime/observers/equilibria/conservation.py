"""Linear conservation laws, such as a constant total of hosts, or a variable that nothing moves.

A model with one has a line of equilibria, and a run can reach only those with the total that it starts from. The laws
are found for each run, since a parameter at 0 can make one. They are the combinations of rows that cancel, to within
rounding, in the drift and its Jacobian at several points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .skeleton import Skeleton
from .starts import low_discrepancy_points

_ULPS = 16  # a sum has cancelled if it is within this many units in the last place of its terms
_ULPS_IN_A_LAW = 64  # the same tolerance after a whole elimination
_RARE = 1e-6  # as a fraction of the typical point. This near to 0, a slow leak is not hidden behind fast interactions.
_SWEEPS = 20  # passes through the laws, which may share variables, to fit their totals


class ConservationLaws(NamedTuple):
    """Linear conservation laws, `weights @ point == totals`.

    Each law is stored in the row of one *dependent* element, whose weight is 1 in that law and 0 in the others.
    """

    is_dependent: jax.Array
    weights: jax.Array  # with the axes (law, element); 0 in the other rows
    totals: jax.Array


class _Elimination(NamedTuple):
    """The state of a Gaussian elimination. `weights` gives each row as a combination of the original rows."""

    rows: jax.Array
    sizes: jax.Array  # the magnitude of the terms that went into each entry
    weights: jax.Array
    sizes_of_weights: jax.Array
    is_unpivoted: jax.Array  # whether a row has yet to be a pivot


def typical_point(skeleton: Skeleton) -> jax.Array:
    """The initial state, with each 0 replaced by a third of that element's fallback scale."""
    return jnp.where(skeleton.initial_point == 0, skeleton.fallback_scales / 3, skeleton.initial_point)


def _sample_points(skeleton: Skeleton) -> jax.Array:
    """Pairs of points, with the axes (pair, 2, element): near the start, near 0, and low and high in the box."""
    typical = typical_point(skeleton)
    fractions = 0.5 + low_discrepancy_points(8, skeleton.size + 1)[:, 1:].reshape(4, 2, -1) / 2
    in_the_box = skeleton.low + (skeleton.high - skeleton.low) * fractions[2:] * np.array([0.3, 1])[:, None, None]
    near = typical * fractions[:2] * np.array([1, _RARE])[:, None, None]
    return jnp.concatenate([near, jnp.where(skeleton.is_in_the_box, in_the_box, typical * fractions[2:])])


def _sampled_columns(skeleton: Skeleton) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The matrix whose left null vectors are the laws: the Jacobians and drifts at the sample points, side by side.

    Also returned are the magnitudes of the terms in its entries, and the noise in each row near the initial state.
    """
    samples = _sample_points(skeleton)
    size = skeleton.size
    drifts, jacobians, noises = jax.lax.map(lambda x: skeleton.linearise(x, True), samples.reshape(-1, size))
    terms = abs(jacobians) if skeleton.is_a_flow else abs(jacobians) + jnp.eye(size)
    # An entry may be small at one point because its own terms cancel there, but hardly at both of a pair.
    terms = jnp.repeat(terms.reshape(-1, 2, size, size).max(1), 2, 0)
    columns = jnp.hstack([*jacobians, drifts.T])
    sizes = jnp.hstack([*terms, jnp.maximum(noises / jnp.finfo(noises.dtype).eps, abs(drifts)).T])
    if skeleton.rtol:
        sizes *= _ULPS_IN_A_LAW / _ULPS  # for the rounding in the solver's many steps
    is_usable = jnp.isfinite(columns).all(0) & jnp.isfinite(sizes).all(0)
    return jnp.where(is_usable, columns, 0), jnp.where(is_usable, sizes, 0), noises[0]


def _one_hot_argmax(scores: jax.Array) -> jax.Array:
    """A one-hot mask of the highest score."""
    return jnp.arange(len(scores)) == jnp.argmax(scores)


def _eliminate(noise: jax.Array, current: _Elimination) -> _Elimination:
    """One step of Gaussian elimination, with pivots that do not depend on the units of rows or columns.

    The pivot column has the least cancellation. The pivot row has the least noise, so that the noisiest equations
    are the ones to be replaced by laws.
    """
    eps = jnp.finfo(noise.dtype).eps
    is_significant = current.is_unpivoted[:, None] & (abs(current.rows) > _ULPS * eps * current.sizes)
    intact = jnp.where(is_significant, abs(current.rows) / current.sizes, jnp.inf).min(0)
    is_column = _one_hot_argmax(jnp.where(is_significant.any(0), intact, -1))
    column = jnp.where(is_significant & is_column, current.rows, 0).sum(1)
    signal_to_noise = jnp.nan_to_num(abs(column) / noise)
    is_pivot = _one_hot_argmax(jnp.where(column != 0, signal_to_noise, -1)) & (column != 0)
    multiples = jnp.where((column != 0) & ~is_pivot, column / jnp.where(is_pivot, column, 0).sum(), 0)

    def pivot_multiples(matrix: jax.Array) -> jax.Array:
        """The multiple of a matrix's pivot row that is to be subtracted from each row."""
        return multiples[:, None] * jnp.where(is_pivot[:, None], matrix, 0).sum(0)

    return _Elimination(
        current.rows - pivot_multiples(current.rows),
        jnp.hypot(current.sizes, pivot_multiples(current.sizes)),
        current.weights - pivot_multiples(current.weights),
        jnp.maximum(current.sizes_of_weights, abs(pivot_multiples(current.sizes_of_weights))),
        current.is_unpivoted & ~is_pivot,
    )


def find_conservation_laws(skeleton: Skeleton) -> ConservationLaws:
    """Find the skeleton's linear conservation laws, with the totals of its initial state."""
    columns, sizes, noise = _sampled_columns(skeleton)
    identity = jnp.eye(skeleton.size)
    first = _Elimination(columns, sizes, identity, identity, jnp.ones(skeleton.size, bool))
    last = jax.lax.fori_loop(0, skeleton.size, lambda _, current: _eliminate(noise, current), first)
    tolerance = _ULPS_IN_A_LAW * jnp.finfo(noise.dtype).eps
    weights = jnp.where(abs(last.weights) > tolerance * last.sizes_of_weights, last.weights, 0)
    terms = weights[..., None] * columns  # not a matrix product, which a GPU may round more coarsely
    holds = (abs(terms.sum(1)) <= tolerance * (abs(weights[..., None]) * sizes).sum(1)).all(1)
    # A lone variable that a step moves by very little is slow, and not constant.
    is_slow = ((weights != 0).sum(1) == 1) & (columns != 0).any(1)
    is_dependent = last.is_unpivoted & holds & ~is_slow & (sizes != 0).any()
    weights = jnp.where(is_dependent[:, None], weights, 0)
    return ConservationLaws(is_dependent, weights, (weights * skeleton.initial_point).sum(1))


def rescale_to_totals(laws: ConservationLaws, point: jax.Array) -> jax.Array:
    """Rescale a point to have the conserved totals, by iterative proportional fitting, which keeps its signs.

    Each law's dependent element then takes up any difference that remains, even if that changes its sign.
    """
    size = len(point)

    def fit_one(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        iteration, point = loop
        is_due = jnp.arange(size) == iteration % size
        total = jnp.where(is_due, laws.totals, 0).sum()
        terms = jnp.where(is_due[:, None], laws.weights, 0).sum(0) * point
        gains, losses = jnp.maximum(terms, 0).sum(), jnp.maximum(-terms, 0).sum()
        # The positive root of gains * factor - losses / factor = total, in the form that does not cancel.
        root = jnp.hypot(total, 2 * jnp.sqrt(gains) * jnp.sqrt(losses))
        factor = jnp.where(total > 0, (root + total) / (2 * gains), 2 * losses / (root - total))
        fitted = jnp.where(terms > 0, point * factor, jnp.where(terms < 0, point / factor, point))
        return iteration + 1, jnp.where(jnp.isfinite(fitted), fitted, point)

    count = laws.is_dependent.sum(dtype=jnp.int32)
    passes = size * jnp.where(count > 1, _SWEEPS, count)
    _, point = jax.lax.while_loop(lambda loop: loop[0] < passes, fit_one, (jnp.int32(0), point))
    others = (jnp.where(jnp.eye(size, dtype=bool), 0, laws.weights) * point).sum(1)
    exact = laws.totals - others
    # Rounding must not make a rare class negative, or bring an absent one in.
    is_off = abs(exact - point) > _ULPS * jnp.finfo(point.dtype).eps * abs(others)
    return jnp.where(laws.is_dependent & is_off, exact, point)
