"""Differential evolution (Storn & Price 1997), with the mutation "current to p-best" of Zhang & Sanderson (2009).

It needs only the order of the candidates, so it copes with cliffs, steps and constraints. SciPy's is not used because
it takes one problem at a time, and a round of one cell's candidates would leave most of a device idle.

Where a quadratic fits a generation, the next is placed round its maximum, which saves most of the later generations.
"""

from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .problem import Problem, Running
from .quadratics import Quadratics, can_be_modelled

_CROSSOVER = 0.9  # the probability that a parameter is taken from the mutant. A high one can follow a ridge.
_WEIGHTS = 0.4, 0.9  # the range of the weight of a difference
_ELITE = 0.2  # the fraction of the population towards which the others move
_JUMPS = 0.5  # the probability of going all the way to one of those, which a member on a lower peak may need
_QUORUM = 0.75  # the fraction of the population that must have converged
_MARGIN_FRACTION = 0.1  # of what a safe margin on the constraints costs: a loss that sampling error makes moot
_MAX_LEVERAGE = 4  # at the maximum of a quadratic, beyond which it is too far outside the population
_GUIDED_RADIUS = 0.5  # of the offspring round that maximum, in lengths of its axes
# The greatest SD of a last generation's scores, in standard errors. A wider one could straddle a second, narrow peak.
_MAX_FINAL_VARIATION = 4


class Evolved(NamedTuple):
    """The last generation, from best to worst, and why each cell's search ended."""

    population: Candidates
    has_contracted: np.ndarray  # to within the tolerance of one point
    has_levelled: np.ndarray  # so that the runs cannot tell its members apart, or a quadratic has found their peak


class _Guidance(NamedTuple):
    """The offspring that a quadratic proposes for each cell. The last of them is at its maximum."""

    positions: np.ndarray
    is_useful: np.ndarray  # whether the quadratic fits well enough for them to be tried
    is_final: np.ndarray  # whether it places the maximum far more precisely than the sampling error does


def max_generations(dimensions: int) -> int:
    """Return the limit on generations: several times what a curved ridge or constraint needs."""
    return 200 + 100 * dimensions


def is_level_with(problem: Problem, best: Candidates, others: Candidates) -> np.ndarray:
    """Whether each of the `others` is as good as the `best`, to within rounding or one standard error."""
    settings = problem.settings
    lead, error = best.lead_over(others)
    allowed = settings.rounding * np.nan_to_num(abs(best.score), posinf=0)
    if settings.is_random:
        cost_of_safety, _ = best.lead_over(problem.safest)
        allowed = np.maximum(allowed, error + _MARGIN_FRACTION * np.nan_to_num(cost_of_safety, posinf=0, neginf=0))
    violates_alike = others.violation <= best.violation * (1 + settings.rounding)
    return violates_alike & ((best.violation > 0) | (lead <= allowed))


def _offspring(problem: Problem, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make one trial position for each member of a population that is ordered from best to worst."""
    _, size, dimensions = positions.shape
    elite = rng.integers(max(round(_ELITE * size), 2), size=size)
    first = rng.integers(size, size=size)
    second = (first + rng.integers(1, size, size=size)) % size
    weight = rng.uniform(*_WEIGHTS, size=(size, 1))
    is_mutated = rng.random((size, dimensions)) < _CROSSOVER
    is_mutated[np.arange(size), rng.integers(dimensions, size=size)] = True

    attraction = np.where(rng.random((size, 1)) < _JUMPS, 1, weight)
    steps = attraction * (positions[:, elite] - positions) + weight * (positions[:, first] - positions[:, second])
    return problem.kept_inside(positions + np.where(is_mutated, steps, 0), positions)


def _guidance(problem: Problem, population: Candidates) -> _Guidance:
    """Fit a quadratic to each population, and propose offspring close round its maximum."""
    if not can_be_modelled(problem):
        nowhere = np.zeros(len(population.score), bool)
        return _Guidance(population.position, nowhere, nowhere)
    quadratics = Quadratics.fit(population)
    peaks = quadratics.peaks()
    leverage = quadratics.leverage(peaks.position)[:, 0]
    is_useful = peaks.is_found & (leverage < _MAX_LEVERAGE)
    scattered = peaks.scatter(problem, population.per_cell - 1, peaks.position, _GUIDED_RADIUS)
    positions = np.concatenate([scattered, peaks.position], 1)
    is_narrow = quadratics.variation < _MAX_FINAL_VARIATION * quadratics.noise
    return _Guidance(positions, is_useful, is_useful & is_narrow & quadratics.is_precise & (leverage < 1))


def evolve(
    problem: Problem, population: Candidates, is_active: np.ndarray, rng: np.random.Generator
) -> Running[Evolved]:
    """Evolve the population of each active cell until it contracts, stays level, or reaches the limit."""
    dimensions = problem.box.dimensions
    patience = 2 + dimensions  # generations for which a population must stay level
    level_generations = np.zeros(len(is_active), int)
    has_contracted = np.zeros(len(is_active), bool)
    has_peaked = np.zeros(len(is_active), bool)
    was_misled = np.zeros(len(is_active), bool)
    is_last = np.arange(population.per_cell) == population.per_cell - 1
    population = population.best(population.per_cell)
    for _ in range(max_generations(dimensions)):
        best = population.best()
        is_close = (abs(population.position - best.position) <= problem.tolerance(best.position)).all(-1)
        is_level = is_level_with(problem, best, population).mean(1) >= _QUORUM
        level_generations = np.where(is_active, (level_generations + 1) * is_level, level_generations)
        has_contracted |= is_active & (is_close.mean(1) >= _QUORUM)
        is_active = is_active & ~has_contracted & ~has_peaked & (level_generations <= patience)
        if not is_active.any():
            break

        guidance = _guidance(problem, population)
        is_guided = is_active & guidance.is_useful & ~was_misled
        is_final = is_guided & guidance.is_final
        mutants = _offspring(problem, population.position, rng)
        positions = np.where(is_guided[:, None, None], guidance.positions, mutants)
        is_wanted = is_active[:, None] & (is_last | ~is_final[:, None])
        offspring = yield from problem.evaluate(positions, is_wanted)
        was_misled = is_guided & best.beats(offspring)[:, -1]
        has_peaked |= is_final & ~was_misled

        # An offspring that ties is taken, so that a population can drift across a plateau.
        population = population.replaced(is_wanted & ~population.beats(offspring), offspring)
        population = population.best(population.per_cell)
    return Evolved(population, has_contracted, has_peaked | (level_generations > patience))
