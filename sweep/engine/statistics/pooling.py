"""Means over the replicates of all the cells that `over` pools, with standard errors by the method of batch means.

A *pool* is the cells that differ only along the dimensions in `over`. With none, each cell is a pool. A pool's runs are
divided into a few *blocks* that are independent of each other, however the runs within one are related. The spread of
the blocks then gives the standard error of a mean, and of the difference between two means that had the same draws.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import RunRanges
from sweep.kernels.runtime.statuses import Status
from sweep.numerics.batch_means import autocorrelation_length, batch_length
from sweep.request.axes.design import Design, unravel_index
from sweep.store.variables import STATUSES

from .quantities import Quantity
from .subtotals import Statistic, Subtotals, SubtotalSpec

MAX_BLOCKS = 32  # Student's t is then within 4% of the normal quantile
MIN_RANDOM_ROWS = 30  # a shorter table is taken as a list of scenarios, and not as draws from a distribution
# Blocks have outliers if they pass both limits, as up to five equal ones among 32 do. Normal blocks have a kurtosis of
# 3 and an SD of 1.5 median absolute deviations, and the means of a few exponential numbers seldom pass.
_MAX_KURTOSIS = 4.5
_MAX_SD_OVER_MAD = 5
_MAX_RANGES = 2**16  # ranges of runs that are asked for at a time


class BlockSums(NamedTuple):
    """The sums of some quantities over the successful runs in each block, at each of some parameter values."""

    sums: np.ndarray  # (trial, quantity, block)
    successes: np.ndarray  # (trial, block)
    statuses: np.ndarray  # (trial, status): how many runs had each

    def where(self, mask: np.ndarray) -> "BlockSums":
        """Select some of the trials."""
        return BlockSums(*(field[mask] for field in self))

    @property
    def means(self) -> np.ndarray:
        """The means, with the axes (trial, quantity). They are NaN if every run failed."""
        with np.errstate(all="ignore"):
            return self.sums.sum(-1) / self.successes.sum(-1, keepdims=True)

    @property
    def residuals(self) -> np.ndarray:
        """Each block's contribution to the error of a mean, scaled so that their norm is the standard error.

        The norm of the difference of two trials' residuals is the standard error of the difference of their means.
        With one block they are 0.
        """
        blocks = self.sums.shape[-1]
        successes = self.successes[:, None]
        with np.errstate(all="ignore"):
            deviations = (self.sums - successes * self.means[..., None]) / successes.sum(-1, keepdims=True)
            return deviations * math.sqrt(blocks / (blocks - 1)) if blocks > 1 else np.zeros_like(deviations)

    @property
    def rests_on_few_runs(self) -> np.ndarray:
        """Whether a few outlying blocks make nearly all of each mean's error, so that Student's t does not hold."""
        residuals = self.residuals
        with np.errstate(all="ignore"):
            scores = residuals / norm(residuals)[..., None] * math.sqrt(residuals.shape[-1])  # with an SD of 1
            has_outliers = np.square(np.square(scores)).mean(-1) > _MAX_KURTOSIS
        scores = scores[has_outliers]
        deviations = abs(scores - np.median(scores, axis=-1, keepdims=True))
        has_outliers[has_outliers.copy()] = np.median(deviations, axis=-1) < 1 / _MAX_SD_OVER_MAD
        return has_outliers

    @property
    def medians_of_means(self) -> np.ndarray:
        """The median of the blocks' means, which is about what each mean would be without its few outlying runs."""
        with np.errstate(all="ignore"):
            return np.median(self.sums / self.successes[:, None], axis=-1)


def norm(residuals: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm along the last axis, which is right even where the squares would overflow."""
    with np.errstate(all="ignore"):
        unit = abs(residuals).max(-1, keepdims=True)
        return unit[..., 0] * np.sqrt(np.square(residuals / np.where(unit > 0, unit, 1)).sum(-1))


def _is_sorted(values: np.ndarray) -> bool:
    """Whether numbers rise or fall all the way, with too many levels to be the labels of a few chains."""
    if values.dtype.kind not in "fiu" or len(np.unique(values)) < MIN_RANDOM_ROWS:
        return False
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


@dataclass(frozen=True)
class Pools:
    """The division of a design into pools, and of each pool's runs into blocks.

    The sets of a `sample` stand for a distribution, so when they are pooled, they are what is divided into blocks, and
    their spread counts as error. The values on an axis of the grid, or in a short table, are fixed, and every block
    has them all.
    """

    design: Design
    over: tuple[str, ...]
    replicates: int = 1

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that is not pooled."""
        return {axis.name: len(axis.labels) for axis in self.design.axes if axis.name not in self.over}

    @property
    def pooled_sizes(self) -> dict[str, int]:
        """The length of each dimension that is pooled."""
        return {axis.name: len(axis.labels) for axis in self.design.axes if axis.name in self.over}

    @property
    def members(self) -> int:
        """The number of cells in a pool."""
        return math.prod(self.pooled_sizes.values())

    @property
    def runs(self) -> int:
        """The number of runs behind one mean."""
        return self.members * self.replicates

    @property
    def has_blocks_of_sets(self) -> bool:
        """Whether a block is some of the sample's sets, and not some of the replicates."""
        return self.pooled_sizes.get("sample", 1) >= (2 if self.design.drawn_sample else MIN_RANDOM_ROWS)

    @cached_property
    def independent_units(self) -> int:
        """The number of the sample's distinct draws, or else of replicates, that are divided into blocks."""
        return int(self.design.draw_of_each_set.max()) + 1 if self.has_blocks_of_sets else self.replicates

    @cached_property
    def _autocorrelation_length(self) -> int:
        """About how many neighbouring units are worth an independent one: over 1 if they are a Markov chain's draws."""
        if not self.has_blocks_of_sets or self.design.drawn_sample:
            return 1
        _, first_rows = np.unique(self.design.draw_of_each_set, return_index=True)
        sample = self.design.axes[-1]
        numbers = [values for name, values in sample.values.items() if name not in sample.tables and values.ndim == 1]
        columns = [values[first_rows] for values in numbers]
        if any(map(_is_sorted, columns)):  # the neighbours in a sorted table are alike, but it is not a chain
            return 1
        return max(map(autocorrelation_length, columns), default=1)

    @property
    def independent_runs(self) -> int:
        """A number of independent runs that a pool's runs are worth at the least."""
        if self.has_blocks_of_sets:
            return self.independent_units // self._autocorrelation_length
        unpaired = [size for dim, size in self.pooled_sizes.items() if not self.design.is_paired_along(dim)]
        return self.replicates * math.prod(unpaired)

    @property
    def blocks(self) -> int:
        """The number of blocks. A chain that mixes slowly has fewer, so that each is long enough to be independent."""
        units = self.independent_units
        return min(units // batch_length(self._autocorrelation_length, units), MAX_BLOCKS)

    @property
    def longest_range(self) -> int:
        """The most replicates of one cell that a block has."""
        return self.replicates if self.has_blocks_of_sets else -(-self.replicates // self.blocks)

    def cells(self, pools: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the design's number for each cell, given the number of its pool and its own within that."""
        positions: dict[str, np.ndarray] = {}
        for numbers, sizes in ((pools, self.sizes), (members, self.pooled_sizes)):
            positions |= dict(zip(sizes, unravel_index(numbers, list(sizes.values())), strict=True))
        cells = np.zeros_like(pools)
        for axis in self.design.axes:
            cells = cells * len(axis.labels) + positions[axis.name]
        return cells

    @cached_property
    def _ranges_per_trial(self) -> int:
        return self.members if self.has_blocks_of_sets else self.members * self.blocks

    def _ranges(self, pools: np.ndarray, numbers: np.ndarray) -> tuple[RunRanges, np.ndarray]:
        """List some ranges of runs, given their pools and their numbers within those, and the block of each."""
        if self.has_blocks_of_sets:
            draws = self.design.draw_of_each_set[numbers % self.pooled_sizes["sample"]]  # the sample is the last axis
            blocks = draws * self.blocks // self.independent_units  # neighbours go together, as a chain's are alike
            return RunRanges.from_cells(self.cells(pools, numbers), 0, self.replicates), blocks
        members, blocks = np.divmod(numbers, self.blocks)
        first, stop = (edge * self.replicates // self.blocks for edge in (blocks, blocks + 1))
        return RunRanges.from_cells(self.cells(pools, members), first, stop - first), blocks

    def add_up(
        self,
        spec: SubtotalSpec,
        quantities: Sequence[Quantity],
        pools: np.ndarray,
        values: np.ndarray,
        first_replicate: int = 0,
    ) -> Generator[RunRanges, Subtotals, BlockSums]:
        """Run each of some pools with a row of `values` for the searched parameters, and add up each block.

        A trial's sums are added in an order that depends on that trial alone.
        """
        trials = len(pools)
        sums = np.zeros((len(quantities), trials * self.blocks))
        successes = np.zeros(trials * self.blocks, np.int64)
        statuses = np.zeros((len(STATUSES), trials), np.int64)
        total = trials * self._ranges_per_trial
        for start in range(0, total, _MAX_RANGES):
            trial, numbers = np.divmod(np.arange(start, min(start + _MAX_RANGES, total)), self._ranges_per_trial)
            runs, blocks = self._ranges(pools[trial], numbers)
            runs = runs._replace(first=runs.first + first_replicate, trial=values[trial])
            range_sums, range_statuses = yield from _add_up_ranges(spec, quantities, runs)
            slots = trial * self.blocks + blocks
            np.add.at(successes, slots, range_statuses[:, Status.ok])
            with np.errstate(all="ignore"):
                for by_block, by_range in zip(sums, range_sums.T, strict=True):
                    np.add.at(by_block, slots, by_range)
            for by_trial, by_range in zip(statuses, range_statuses.T, strict=True):
                np.add.at(by_trial, trial, by_range)
        by_quantity = sums.reshape(len(quantities), trials, self.blocks)
        return BlockSums(by_quantity.swapaxes(0, 1), successes.reshape(trials, self.blocks), statuses.T)


def _add_up_ranges(
    spec: SubtotalSpec, quantities: Sequence[Quantity], runs: RunRanges
) -> Generator[RunRanges, Subtotals, tuple[np.ndarray, np.ndarray]]:
    """Return each range's sum of each quantity, and its number of runs with each status."""
    sums = np.zeros((len(runs.cell), len(quantities)))
    statuses = np.zeros((len(runs.cell), len(STATUSES)), np.int64)
    for groups, bundles in spec.rounds(runs):
        subtotals = yield bundles
        with np.errstate(all="ignore"):
            sums[groups.rows] += groups.reduce(np.hstack([named.subtotals(subtotals)[0] for named in quantities]))
        statuses[groups.rows] += groups.reduce(subtotals[Statistic.LABELS, "status"].astype(np.int64))
    return sums, statuses
