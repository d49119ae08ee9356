"""A design: axes crossed into cells. Cells are looked up by number, never built whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

# A design from which another was extended. For each axis that has grown since, where its values now stand.
Earlier = dict[str, list[int]]


@dataclass(frozen=True)
class Axis:
    """One dimension, and the value that each of its positions gives to one or more parameters."""

    name: str
    labels: np.ndarray
    values: dict[str, np.ndarray]
    spec: Any  # as the store records it
    attrs: dict[str, str] = field(default_factory=dict)
    lists_values: bool = False  # whether the store holds the parameters' values as coordinates of their own
    partly_sets: frozenset[str] = frozenset()  # parameters that some positions take from `params`
    # Arrays and series, a value a position. For those, `values` holds the positions.
    tables: dict[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Design:
    axes: tuple[Axis, ...]
    paired: bool = False  # whether every cell gets the same draws
    earlier: tuple[Earlier, ...] = ()  # oldest first

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels) for axis in self.axes)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def drawn_sample(self) -> Axis | None:
        """The axis of a sample that was drawn from ranges, and not given as a table."""
        if self.axes and self.axes[-1].name == "sample" and "ranges" in self.axes[-1].spec:
            return self.axes[-1]
        return None

    def with_sample(self, values: dict[str, np.ndarray]) -> "Design":
        *grid, sample = self.axes
        return replace(self, axes=(*grid, replace(sample, values=values)))

    @property
    def varying(self) -> dict[str, np.ndarray]:
        """Each varying parameter's values, shaped to broadcast over the design."""
        return {
            name: values.reshape([-1 if other is axis else 1 for other in self.axes])
            for axis in self.axes
            for name, values in axis.values.items()
        }

    def values(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The varying parameters of the numbered cells. The last axis counts fastest."""
        return {
            name: values.take(position, axis=0)
            for axis, position in zip(self.axes, positions_of(cells, self.shape), strict=True)
            for name, values in axis.values.items()
        }

    @cached_property
    def _earlier_ranks(self) -> list[list[np.ndarray]]:
        """For each earlier design and each axis, the position that each value had there, or -1."""
        return [[ranks(len(axis.labels), design.get(axis.name)) for axis in self.axes] for design in self.earlier]

    @property
    def earlier_cells(self) -> list[int]:
        """How many cells each earlier design had."""
        return [math.prod(len(design.get(axis.name, axis.labels)) for axis in self.axes) for design in self.earlier]

    def streams(self, cells: np.ndarray) -> np.ndarray:
        """The numbers from which cells' draws are made.

        Each design's numbers follow on from those of the one before. A cell keeps its number in the first design that
        had it, so extending a store changes none of its draws.
        """
        if self.paired:
            return np.zeros_like(cells)
        if not self.earlier:
            return cells
        *earlier_starts, own_start = np.cumsum([0, *self.earlier_cells])
        streams = own_start + cells
        for start, earlier_ranks in zip(earlier_starts[::-1], self._earlier_ranks[::-1], strict=True):
            numbers_then = renumber(cells, earlier_ranks)
            streams = np.where(numbers_then < 0, streams, start + numbers_then)
        return streams


def positions_of(numbers: Any, shape: Sequence[int]) -> list[Any]:
    """As `np.unravel_index`, for arrays of NumPy or of JAX. NumPy is several times as quick at this as at that."""
    positions = []
    for size in reversed(shape[1:]):
        quotients = numbers // size
        positions.append(numbers - quotients * size)
        numbers = quotients
    return [numbers, *reversed(positions)] if shape else []


def ranks(size: int, positions: Sequence[int] | None) -> np.ndarray:
    """Along an axis, the place of each position in a list of some of them, or -1. By default the list has them all."""
    if positions is None:
        return np.arange(size)
    found = np.full(size, -1)
    found[positions] = np.arange(len(positions))
    return found


def renumber(numbers: np.ndarray, ranks_by_axis: Sequence[np.ndarray]) -> np.ndarray:
    """Elements' numbers in a smaller array, which has those ranks along each axis; or -1 if it lacks them."""
    shape = [len(axis_ranks) for axis_ranks in ranks_by_axis]
    found = np.zeros_like(numbers)
    is_there = np.ones(len(numbers), bool)
    for position, axis_ranks in zip(positions_of(numbers, shape), ranks_by_axis, strict=True):
        smaller_size = axis_ranks.max() + 1
        found = found * smaller_size + axis_ranks[position]
        is_there &= axis_ranks[position] >= 0
    return np.where(is_there, found, -1)
