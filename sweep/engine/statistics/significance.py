"""Tests of whether a mean or a proportion lies above or below a level."""

import numpy as np
from numpy.typing import ArrayLike

from .pooling import BlockSums, Pools, norm

TAIL_PROBABILITY = 0.025  # on each side of an interval


def student_quantile(degrees_of_freedom: ArrayLike, tail: float = TAIL_PROBABILITY) -> np.ndarray:
    """Return the value that Student's t exceeds with the probability `tail`."""
    from scipy import special

    return special.stdtrit(degrees_of_freedom, 1 - tail)


def proportion_side(hits: np.ndarray, runs: np.ndarray, level: ArrayLike, tail: float = TAIL_PROBABILITY) -> np.ndarray:
    """Test whether each proportion is significantly above (1) or below (-1) the level, or neither (0).

    This is the exact binomial test (Clopper & Pearson 1934).
    """
    from scipy import special

    with np.errstate(all="ignore"):
        is_above = (hits > 0) & (special.betainc(hits, runs - hits + 1, level) <= tail)
        is_below = (hits < runs) & (special.betainc(runs - hits, hits + 1, 1 - np.asarray(level)) <= tail)
    return is_above.astype(int) - is_below


def mean_side(
    mean: np.ndarray, sem: np.ndarray, degrees_of_freedom: ArrayLike, level: ArrayLike, tail: float = TAIL_PROBABILITY
) -> np.ndarray:
    """Test whether each mean is significantly above (1) or below (-1) the level, or neither (0), by Student's t."""
    with np.errstate(all="ignore"):
        margin = np.where(np.isinf(mean), 0, student_quantile(degrees_of_freedom, tail) * sem)
        return (mean - margin >= level).astype(int) - (mean + margin < level)


def _effective_runs(pools: Pools, sums: BlockSums, sem: np.ndarray, tail: float) -> np.ndarray:
    """Return the number of independent runs that would give each proportion its error (Korn & Graubard 1998)."""
    runs = sums.successes.sum(-1, keepdims=True).astype(float)
    if pools.independent_runs == pools.runs:
        return runs
    proportion = sums.means
    with np.errstate(all="ignore"):
        for_few_blocks = (student_quantile(runs - 1, tail) / student_quantile(pools.blocks - 1, tail)) ** 2
        effective = proportion * (1 - proportion) / sem**2 * for_few_blocks
    return np.minimum(np.fmax(effective, pools.independent_runs), runs)


def pooled_side(
    pools: Pools, sums: BlockSums, is_proportion: np.ndarray, level: ArrayLike, tail: float = TAIL_PROBABILITY
) -> np.ndarray:
    """Test whether each mean in `sums` is significantly above (1) or below (-1) its level, or neither (0).

    The axes are (trial, quantity). A mean of a single block is taken as exact.
    """
    means = sums.means
    if pools.blocks == 1:
        return (means >= level).astype(int) - (means < level)
    sem = norm(sums.residuals)
    sides = mean_side(means, sem, pools.blocks - 1, level, tail)
    if not is_proportion.any():
        return sides
    runs = _effective_runs(pools, sums, sem, tail)
    return np.where(is_proportion, proportion_side(means * runs, runs, level, tail), sides)
