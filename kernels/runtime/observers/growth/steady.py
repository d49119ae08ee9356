"""Growth where every step has the same matrix. It is that matrix's, so it takes no steps and has no transient."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.dynamics.tangents import log_of_a_factor
from sweep.kernels.runtime.observers.interface import Analysis, Moment
from sweep.kernels.runtime.tracing.traces import is_shape_only
from sweep.kernels.runtime.trees import tree_where

from . import matrices
from .matrices import Eigenvectors
from .rare import Projected, Rare

_MOST_PASSES = 32
_TRACE_OF_ROUNDING = 1e-5  # of the largest element, by which a solver may leave another below 0
_WIDE_GAP = 5  # between the first two log rates in a step, from which the solver's error begins to hide the second
_SHORT_STEP = 0.1  # the fastest rate times `dt`, below which the step's matrix has a digit fewer than the rates


class _Solution(NamedTuple):
    matrix: jax.Array  # of a step, in the units of `scales`, and divided by the exponential of `log_scale`
    log_scale: jax.Array
    scales: jax.Array
    vectors: Eigenvectors  # in the model's units
    is_defective: jax.Array
    for_the_rate: Eigenvectors  # the same or, if the matrix is defective, those of its leading block alone
    passes: jax.Array
    is_off: jax.Array  # whether a step changes the structure
    is_moving: jax.Array  # whether the matrix is still that of another structure


def _less_the_identity(columns: Projected, log_scale: jax.Array) -> jax.Array:
    """The step's matrix, less as much of the identity as it has if that is most of it. The eigenvectors are the same.

    If rates are slow beside `dt`, what tells the classes apart is in the last digits of the diagonal, or beyond them.
    """
    matrix = columns.relative_to(log_scale).T
    staying = jnp.diagonal(columns.vectors)
    less_one = staying - 1 + staying * jnp.expm1(columns.log_scales - log_scale)
    is_replaced = jnp.eye(len(matrix), dtype=bool) & (less_one.min() > -0.5)
    return jnp.where(is_replaced, less_one - less_one.min(), matrix)


def _shares(numbers: jax.Array) -> jax.Array:
    total = abs(numbers).sum()
    return numbers / jnp.where(total > 0, total, 1)


def _solve(rare: Rare) -> _Solution:
    """A matrix may depend on the structure, as with two sexes. The two are then found in turn, until they agree."""
    basis = jnp.eye(len(rare.evenly))
    tolerance = max(1000 * jnp.finfo(basis.dtype).eps, 20 * rare.now.system.model.solver.get("rtol", 0))
    # Above a guard, the matrix changes a little with the density too, which a flow does not hold quite still.
    allowed_change = jnp.maximum(tolerance, rare.rarity.unevenness)

    def one_pass(before: _Solution) -> _Solution:
        columns = rare.project(rare.residents, before.for_the_rate.right, basis)
        log_scale = columns.log_scales.max()
        matrix = columns.relative_to(log_scale).T
        alike = _less_the_identity(columns, log_scale) if rare.is_continuous else matrix
        # Classes that all turn over at one rate leave nothing on the diagonal of `alike`, so that rate sets the size.
        log_staying = jnp.log(abs(jnp.diagonal(columns.vectors))) + columns.log_scales
        turnover = jnp.minimum(abs(log_staying).max(), 1) * abs(jnp.diagonal(matrix)).max()
        scales = matrices.balancing_scales(alike, least_size=turnover)
        alike = matrices.in_units(alike, scales)
        balanced = matrices.leading_eigenvectors(alike)
        is_defective = matrices.is_defective(balanced) & ~rare.rarity.depends_on_structure
        for_the_rate = tree_where(is_defective, matrices.leading_block(alike, is_defective), balanced).in_units(
            1 / scales
        )
        (grown,) = rare.project(rare.residents, for_the_rate.right, for_the_rate.right[None]).vectors
        expected = (matrix * for_the_rate.right).sum(1)
        # Only the shares are compared, since any error in the rate adds up over a long `dt`.
        change = abs(_shares(grown / scales) - _shares(expected / scales)).sum()
        is_off = change > allowed_change * (1 + abs(log_scale))
        # An error in the structure shows only as its square in `is_off`, but in full in the reproductive values.
        moved = abs(balanced.right - before.vectors.in_units(scales).right).sum()
        return _Solution(
            matrix=matrices.in_units(matrix, scales),
            log_scale=log_scale,
            scales=scales,
            vectors=balanced.in_units(1 / scales),
            is_defective=is_defective,
            for_the_rate=for_the_rate,
            passes=before.passes + 1,
            is_off=is_off,
            is_moving=rare.rarity.depends_on_structure & (moved > tolerance / 10),
        )

    def goes_on(found: _Solution) -> jax.Array:
        return (found.is_off | found.is_moving) & (found.passes < _MOST_PASSES)

    evenly = Eigenvectors(rare.evenly, rare.evenly)
    yes = jnp.bool_(True)
    start = _Solution(basis, jnp.zeros(()), rare.evenly, evenly, ~yes, evenly, jnp.int32(0), yes, yes)
    return jax.lax.while_loop(goes_on, one_pass, start)


def _second_rate(rare: Rare, found: _Solution, rate: jax.Array) -> dict[str, jax.Array]:
    """The second eigenvalue is taken from the rates themselves where a step's matrix would lose it.

    Over a long `dt` it is lost beside the first, and over a short one the two differ only in their last digits.
    """
    vectors = found.for_the_rate.in_units(found.scales)
    blocks, block_vectors = matrices.irreducible_blocks(found.matrix, vectors)
    second = found.log_scale + matrices.log_of_second_modulus(blocks, jnp.exp(rate - found.log_scale), block_vectors)
    generator = rare.generator(found.for_the_rate.right) if len(found.matrix) > 1 else None
    if generator is not None:
        over_a_step = matrices.in_units(generator, found.scales) * rare.now.system.model.dt
        over_a_step, block_vectors = matrices.irreducible_blocks(over_a_step, vectors)
        fastest = abs(over_a_step - rate * jnp.eye(len(over_a_step))).sum(1).max()
        is_lost = (rate - second > _WIDE_GAP) | ((fastest > 0) & (fastest < _SHORT_STEP))
        second = jnp.where(is_lost, matrices.second_real_part(over_a_step, rate, block_vectors), second)
    return {"second_rate": second, "is_second_exact": jnp.bool_(generator is not None or not rare.is_continuous)}


@dataclass(frozen=True)
class SteadyGrowth(Analysis):
    """Its rates are logs, a step."""

    names: tuple[str, ...]
    classes: int
    is_rate_only: bool = False

    label = "growth"
    uses_draws = False
    needs_derivatives = True

    @property
    def numbers_held(self) -> int:
        return 3 * self.classes**2

    def for_derivatives(self) -> "SteadyGrowth":
        return replace(self, is_rate_only=True)

    def _blank_results(self, rare: Rare) -> dict[str, jax.Array]:
        """A sketch needs only their shapes, and tracing the squarings would double the time that planning takes."""
        of_the_matrix = ("is_unsettled", "is_reducible", "has_negatives", "has_survivors", "depends_on_structure")
        flags = dict.fromkeys((*of_the_matrix, "is_second_exact"), jnp.bool_(False))
        numbers = dict.fromkeys(("rate", "second_rate", "density"), jnp.zeros(()))
        vectors = dict.fromkeys(("stable", "reproductive_value"), rare.evenly)
        return rare.doubts(rare.residents, rare.evenly) | flags | numbers | vectors

    def _initial_population(self, now: Moment) -> State:
        """The population at time 0, by which its rarity is judged. Another observer may have had the run go on."""
        start = Dynamics(now.system.model).start(now.system.at(0), now.rng(0)).value
        return {name: start[name] for name in self.names}

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        rare = Rare(replace(now, t=jnp.int32(1)), self.names)
        if is_shape_only():
            return self._blank_results(rare)
        # A small change to the eigenvectors makes none to the quotient below, so a derivative need not follow them.
        values, state = jax.lax.stop_gradient((now.system.values, now.state | self._initial_population(now)))
        held = replace(rare.now, system=replace(now.system, values=values), state=state)
        steady = Rare(held, self.names).at_its_own_density(steps=1)
        found = _solve(steady)
        rare = replace(rare, rarity=steady.rarity)
        right, left = found.for_the_rate
        projected = rare.project(rare.residents, right, right[None])
        now.watch(projected.residents)
        (grown,) = projected.vectors
        value = (left * right).sum()
        factor = (left * grown).sum() / value
        if rare.is_continuous:
            rate = projected.log_scales[0] + log_of_a_factor(factor, (left * (grown - right)).sum() / value)
        else:
            rate = jnp.log(factor)
        if self.is_rate_only:
            return {"rate": rate * jnp.where(found.is_defective, jnp.nan, 1)}  # such an eigenvalue has no derivative
        matrix = found.matrix
        stable, reproductive = found.vectors
        return {
            **rare.doubts(rare.residents, right),
            **_second_rate(rare, found, rate),
            "rate": rate,
            "stable": stable,
            # A sex in surplus has none, but for a trace of the crowding that it causes.
            "reproductive_value": jnp.where(
                rare.rarity.depends_on_structure, jnp.maximum(reproductive, 0), reproductive
            ),
            "density": rare.rarity.density,
            "depends_on_structure": rare.rarity.depends_on_structure,
            "is_unsettled": found.is_off,
            # Where one sex limits births, the other leads to nothing only for as long as it is in surplus.
            "is_reducible": matrices.is_reducible(matrix) & ~rare.rarity.depends_on_structure,
            "has_negatives": matrix.min() < -_TRACE_OF_ROUNDING * matrix.max(),
            "has_survivors": jnp.trace(matrix) > 0,
        }
