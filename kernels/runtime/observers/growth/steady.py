"""Growth where every step has the same projection matrix.

The results come from that matrix, so there is no transient.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.dynamics.tangents import accurate_log
from sweep.kernels.runtime.observers.interface import Analysis, Moment
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import tree_where

from . import matrices
from .matrices import Eigenvectors
from .rare import Projected, RarePopulation

_MAX_PASSES = 32
_NEGATIVE_TOLERANCE = 1e-5  # the fraction of the largest element by which a solver may leave another below 0
_WIDE_GAP = 5  # between the first two log rates per step, above which the solver's error begins to hide the second
_SHORT_STEP = 0.1  # the fastest rate times `dt`, below which the step's matrix has a digit fewer than the rates


class _Solution(NamedTuple):
    """The projection matrix and its eigenvectors, as the loop state of `_solve`."""

    matrix: jax.Array  # one step's matrix, in the units of `scales`, and divided by exp(`log_scale`)
    log_scale: jax.Array
    scales: jax.Array
    vectors: Eigenvectors  # in the model's units
    is_tied: jax.Array  # whether the precision cannot tell the leading eigenvalue from the next
    is_defective: jax.Array
    rate_vectors: Eigenvectors  # `vectors` or, if the matrix is defective, those of its leading block alone
    passes: jax.Array
    is_unsettled: jax.Array  # whether a step changes the structure
    is_moving: jax.Array  # whether the structure has moved since the matrix was computed


def _minus_identity(columns: Projected, log_scale: jax.Array) -> jax.Array:
    """The step's matrix, less its smallest diagonal element times the identity. The eigenvectors are the same.

    The matrix is in units of exp(`log_scale`), and is left as it is unless its whole diagonal is above 1/2.
    If rates are slow beside `dt`, what tells the classes apart is in the last digits of the diagonal, or beyond them.
    """
    matrix = columns.relative_to(log_scale).T
    staying = jnp.diagonal(columns.vectors)
    less_one = staying - 1 + staying * jnp.expm1(columns.log_scales - log_scale)
    is_replaced = jnp.eye(len(matrix), dtype=bool) & (less_one.min() > -0.5)
    return jnp.where(is_replaced, less_one - less_one.min(), matrix)


def _proportions(numbers: jax.Array) -> jax.Array:
    """Normalise a vector so that its absolute values sum to 1. A vector of zeros is unchanged."""
    total = abs(numbers).sum()
    return numbers / jnp.where(total > 0, total, 1)


def _solve(rare: RarePopulation) -> _Solution:
    """Find the projection matrix and its leading eigenvectors.

    The matrix may depend on the structure, as with two sexes. Matrix and structure are then found in turn, until they
    agree. If they still differ after `_MAX_PASSES` passes, the last pass is returned.
    """
    basis = jnp.eye(len(rare.uniform_structure))
    tolerance = max(1000 * jnp.finfo(basis.dtype).eps, 20 * rare.now.system.model.solver.get("rtol", 0))
    # Above a guard, the matrix changes a little with the density too, which a flow does not hold quite still.
    allowed_change = jnp.maximum(tolerance, rare.low_density.variation)

    def one_pass(before: _Solution) -> _Solution:
        columns = rare.project(rare.residents, before.rate_vectors.right, basis)
        log_scale = columns.log_scales.max()
        matrix = columns.relative_to(log_scale).T
        shifted = _minus_identity(columns, log_scale) if rare.is_continuous else matrix
        # Classes that all turn over at one rate leave nothing on the diagonal of `shifted`, so that rate sets the size.
        log_staying = jnp.log(abs(jnp.diagonal(columns.vectors))) + columns.log_scales
        turnover = jnp.minimum(abs(log_staying).max(), 1) * abs(jnp.diagonal(matrix)).max()
        scales = matrices.balancing_scales(shifted, least_size=turnover)
        shifted = matrices.rescale(shifted, scales)
        balanced, is_tied = matrices.leading_eigenvectors(shifted)
        is_defective = matrices.is_defective(balanced, is_tied) & ~rare.low_density.depends_on_structure
        of_one_block = matrices.leading_block(shifted, is_defective)
        rate_vectors = tree_where(is_defective, of_one_block, balanced).rescale(1 / scales)
        (grown,) = rare.project(rare.residents, rate_vectors.right, rate_vectors.right[None]).vectors
        expected = (matrix * rate_vectors.right).sum(1)
        # Only the proportions are compared, since any error in the rate adds up over a long `dt`.
        change = abs(_proportions(grown / scales) - _proportions(expected / scales)).sum()
        is_unsettled = change > allowed_change * (1 + abs(log_scale))
        # An error in the structure shows only as its square in `is_unsettled`, but in full in the reproductive values.
        moved = abs(balanced.right - before.vectors.rescale(scales).right).sum()
        return _Solution(
            matrix=matrices.rescale(matrix, scales),
            log_scale=log_scale,
            scales=scales,
            vectors=balanced.rescale(1 / scales),
            is_tied=is_tied,
            is_defective=is_defective,
            rate_vectors=rate_vectors,
            passes=before.passes + 1,
            is_unsettled=is_unsettled,
            is_moving=rare.low_density.depends_on_structure & (moved > tolerance / 10),
        )

    def is_active(solution: _Solution) -> jax.Array:
        return (solution.is_unsettled | solution.is_moving) & (solution.passes < _MAX_PASSES)

    uniform = Eigenvectors(rare.uniform_structure, rare.uniform_structure)
    start = _Solution(
        matrix=basis,
        log_scale=jnp.zeros(()),
        scales=rare.uniform_structure,
        vectors=uniform,
        is_tied=jnp.bool_(False),
        is_defective=jnp.bool_(False),
        rate_vectors=uniform,
        passes=jnp.int32(0),
        is_unsettled=jnp.bool_(True),
        is_moving=jnp.bool_(True),
    )
    return jax.lax.while_loop(is_active, one_pass, start)


def _second_rate(rare: RarePopulation, solution: _Solution, rate: jax.Array) -> dict[str, jax.Array]:
    """The log modulus of the second eigenvalue, and whether that is exact.

    The eigenvalue comes from the matrix of rates, if there is one, where the step's matrix would lose it. Over a long
    `dt` it is lost beside the first eigenvalue, and over a short one the two differ only in their last digits.
    """
    vectors = solution.rate_vectors.rescale(solution.scales)
    blocks, block_vectors = matrices.irreducible_blocks(solution.matrix, vectors)
    second = solution.log_scale + matrices.log_of_second_modulus(
        blocks, jnp.exp(rate - solution.log_scale), block_vectors
    )
    generator = rare.generator(solution.rate_vectors.right) if len(solution.matrix) > 1 else None
    if generator is not None:
        over_a_step = matrices.rescale(generator, solution.scales) * rare.now.system.model.dt
        over_a_step, block_vectors = matrices.irreducible_blocks(over_a_step, vectors)
        fastest = abs(over_a_step - rate * jnp.eye(len(over_a_step))).sum(1).max()
        is_lost = (rate - second > _WIDE_GAP) | ((fastest > 0) & (fastest < _SHORT_STEP))
        second = jnp.where(is_lost, matrices.second_real_part(over_a_step, rate, block_vectors), second)
    return {"second_rate": second, "is_second_exact": jnp.bool_(generator is not None or not rare.is_continuous)}


@dataclass(frozen=True)
class SteadyGrowth(Analysis):
    """The observer `growth` for a constant projection matrix. Its rates are log growth per step."""

    names: tuple[str, ...]
    classes: int
    is_rate_only: bool = False

    label = "growth"
    uses_draws = False
    needs_derivatives = True

    @property
    def working_set_size(self) -> int:
        return 3 * self.classes**2

    def for_derivatives(self) -> "SteadyGrowth":
        return replace(self, is_rate_only=True)

    def _blank_results(self, rare: RarePopulation) -> dict[str, jax.Array]:
        """Placeholder results for a shape-only trace. Tracing the squarings would double the time of planning."""
        matrix_flags = ("is_unsettled", "is_reducible", "has_negatives", "has_survivors", "depends_on_structure")
        flags = dict.fromkeys((*matrix_flags, "is_tied", "is_second_exact"), jnp.bool_(False))
        numbers = dict.fromkeys(("rate", "second_rate", "density"), jnp.zeros(()))
        vectors = dict.fromkeys(("stable", "reproductive_value"), rare.uniform_structure)
        return rare.diagnostics(rare.residents, rare.uniform_structure) | flags | numbers | vectors

    def _initial_population(self, now: Moment) -> State:
        """The population at time 0, which sets the scale of rarity. Another observer may have advanced `now.state`."""
        start = Dynamics(now.system.model).initial_state(now.system.at(0), now.rng(0)).value
        return {name: start[name] for name in self.names}

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        rare = RarePopulation(replace(now, t=jnp.int32(1)), self.names)
        if is_shape_only():
            return self._blank_results(rare)
        # The Rayleigh quotient below is stationary in the eigenvectors, so derivatives need not pass through them.
        values, state = jax.lax.stop_gradient((now.system.values, now.state | self._initial_population(now)))
        constant = replace(rare.now, system=replace(now.system, values=values), state=state)
        steady = RarePopulation(constant, self.names).with_low_density(steps=1)
        solution = _solve(steady)
        rare = replace(rare, low_density=steady.low_density)
        right, left = solution.rate_vectors
        projected = rare.project(rare.residents, right, right[None])
        now.collector(projected.residents)
        (grown,) = projected.vectors
        value = (left * right).sum()
        factor = (left * grown).sum() / value
        if rare.is_continuous:
            rate = projected.log_scales[0] + accurate_log(factor, (left * (grown - right)).sum() / value)
        else:
            rate = jnp.log(factor)
        if self.is_rate_only:
            return {"rate": rate * jnp.where(solution.is_defective, jnp.nan, 1)}  # such an eigenvalue has no derivative
        matrix = solution.matrix
        stable, reproductive = solution.vectors
        return {
            **rare.diagnostics(rare.residents, right),
            **_second_rate(rare, solution, rate),
            "rate": rate,
            "stable": stable,
            # A sex in surplus has no reproductive value, apart from a tiny negative one through its crowding.
            "reproductive_value": jnp.where(
                rare.low_density.depends_on_structure, jnp.maximum(reproductive, 0), reproductive
            ),
            "density": rare.low_density.density,
            "depends_on_structure": rare.low_density.depends_on_structure,
            "is_unsettled": solution.is_unsettled,
            # Where one sex limits births, the other leads to nothing only for as long as it is in surplus.
            "is_reducible": matrices.is_reducible(matrix) & ~rare.low_density.depends_on_structure,
            "is_tied": (solution.is_tied | solution.is_defective) & ~rare.low_density.depends_on_structure,
            "has_negatives": matrix.min() < -_NEGATIVE_TOLERANCE * matrix.max(),
            "has_survivors": jnp.trace(matrix) > 0,
        }
