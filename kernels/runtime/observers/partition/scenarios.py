"""The scenarios that a partition needs, and the partition's parts, computed from their growth rates."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

AT_MEAN = -1
ORIGINAL_ORDER = 0
# the target for the steps in all the shuffles of one set of quantities, within the limits below
_SHUFFLED_STEPS = 2**17
_MIN_SHUFFLES = 2
_MAX_SHUFFLES = 32
_MAX_BLOCKS = 64  # in continuous time, where a short dt must not make the blocks brief
# One for each quantity that can be shuffled. Their multiples fill the unit cube evenly, modulo 1 (Weyl's theorem).
_OFFSET_STRIDES = np.sqrt([2, 3, 5])

Varying = tuple[int, ...]  # the indexes of the quantities that are not at their means


class Scenario(NamedTuple):
    """One treatment of the quantities: each is at its mean, in its original order, or shuffled."""

    varying: Varying
    is_shuffled: bool
    orders: tuple[int, ...]  # for each quantity: AT_MEAN, or a row of `Scenarios.orders`


class Shifts(NamedTuple):
    """The rotation of each block of a shuffle by part of a step, in continuous time. The axes are (order, step).

    A season that repeats in every step would otherwise keep its covariance, however the steps were shuffled.
    """

    offsets: np.ndarray  # the fraction of its own step that a quantity skips
    following: np.ndarray  # the step whose beginning makes up for the skipped part


def _subsets(indexes: Varying) -> Iterator[Varying]:
    """Every subset of some quantities, from the smallest to the largest."""
    for size in range(len(indexes) + 1):
        yield from itertools.combinations(indexes, size)


@dataclass(frozen=True)
class Scenarios:
    """All the scenarios for a number of quantities, with the shuffles of the steps that they use."""

    quantities: int
    since: int
    steps: int
    has_stages: bool  # whether a species that is followed is more than one number
    is_continuous: bool = False

    @property
    def _all(self) -> Varying:
        return tuple(range(self.quantities))

    @property
    def _shuffles(self) -> int:
        """The number of shuffles over which each shuffled rate is averaged."""
        return min(max(_SHUFFLED_STEPS // self.steps, _MIN_SHUFFLES), _MAX_SHUFFLES)

    def _shuffle(self, rng: np.random.RandomState) -> np.ndarray:
        """One random order of the counted steps, extended over the transient.

        A species with stages is sensitive to the order of steps, so for it they are shuffled in long blocks.
        """
        counted = self.steps - self.since
        blocks = math.isqrt(counted) if self.has_stages else counted
        if self.has_stages and self.is_continuous:
            blocks = min(blocks, _MAX_BLOCKS)
        cuts = np.sort(rng.choice(np.arange(1, counted), blocks - 1, replace=False))
        block_of_step = np.searchsorted(cuts, np.arange(counted), "right")
        shuffled = np.argsort(rng.permutation(blocks)[block_of_step], kind="stable")
        return self._with_transient(self.since + shuffled)

    def _with_transient(self, counted: np.ndarray) -> np.ndarray:
        """Extend values for the counted steps to all steps. The steps before `since` reuse the last of the values."""
        return counted[np.arange(-self.since, len(counted)) % len(counted)]

    @cached_property
    def orders(self) -> np.ndarray:
        """The step, from 0, whose value each step takes, with the axes (order, step). Row 0 is the original order."""
        rng = np.random.RandomState(0)  # whose numbers NumPy promises to keep
        shuffled = [self._shuffle(rng) for _ in range(self._shuffles * (self.quantities - 1))]
        return np.array([np.arange(self.steps), *shuffled], np.int32)

    @cached_property
    def shifts(self) -> Shifts:
        """The rotations within steps that go with each row of `orders`."""
        offsets = np.zeros(self.orders.shape)
        following = self.orders.copy()
        blocks_so_far = 0
        for index, order in enumerate(self.orders[1:, self.since :]):
            begins_block = np.append(True, np.diff(order) != 1)
            block = np.cumsum(begins_block) - 1
            ends_block = np.roll(begins_block, -1)
            stride = _OFFSET_STRIDES[index // self._shuffles]
            offsets[1 + index] = self._with_transient((blocks_so_far + 1 + block) * stride % 1)
            following[1 + index] = self._with_transient(np.where(ends_block, order[begins_block][block], order + 1))
            blocks_so_far += block[-1] + 1
        return Shifts(offsets, following)

    def _scenario(self, varying: Varying, shuffle: int | None = None) -> Scenario:
        """The scenario in which these quantities vary. With `shuffle`, all but the first are shuffled independently."""
        orders = [ORIGINAL_ORDER if index in varying else AT_MEAN for index in self._all]
        if shuffle is not None:
            for rank, index in enumerate(varying[1:]):
                orders[index] = 1 + rank * self._shuffles + shuffle
        return Scenario(varying, shuffle is not None, tuple(orders))

    @cached_property
    def listed(self) -> list[Scenario]:
        """Every scenario except the unaltered one, which is the run itself."""
        together = [self._scenario(varying) for varying in _subsets(self._all) if varying != self._all]
        several = [varying for varying in _subsets(self._all) if len(varying) > 1]
        return together + [self._scenario(varying, shuffle) for varying in several for shuffle in range(self._shuffles)]

    @property
    def unaltered(self) -> Scenario:
        """The scenario in which every quantity varies in its original order."""
        return self._scenario(self._all)

    def _mean_rate(self, whole: np.ndarray, rates: np.ndarray, varying: Varying, is_shuffled: bool) -> np.ndarray:
        """Each run's rate when these quantities vary, averaged over any shuffles."""
        wanted = varying, is_shuffled and len(varying) > 1
        columns = [column for column, scenario in enumerate(self.listed) if scenario[:2] == wanted]
        return rates[:, columns].mean(1, dtype=float) if columns else whole.astype(float)

    def parts(self, names: list[str], whole: np.ndarray, rates: np.ndarray) -> dict[str, np.ndarray]:
        """The parts by label, from each run's own rate, `whole`, and `rates` with the axes (run, scenario).

        The label `baseline` has every quantity at its mean. `a & b` is the interaction of two that vary independently,
        and `a ~ b` is what their covariance adds.
        """

        def effect(varying: Varying, is_shuffled: bool) -> np.ndarray:
            """The interaction of these quantities: their joint effect beyond that of their subsets."""
            terms = [
                (-1) ** (len(varying) - len(fewer)) * self._mean_rate(whole, rates, fewer, is_shuffled)
                for fewer in _subsets(varying)
            ]
            return np.sum(terms, 0)

        parts = {}
        for varying in _subsets(self._all):
            own_names = [names[index] for index in varying]
            independent = effect(varying, is_shuffled=True)
            parts[" & ".join(own_names) or "baseline"] = independent
            if len(varying) > 1:
                parts[" ~ ".join(own_names)] = effect(varying, is_shuffled=False) - independent
        return parts
