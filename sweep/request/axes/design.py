"""A design: axes crossed into cells. Cells are looked up by number, never built whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sweep.numerics.repeated_rows import draw_of_each_row
from sweep.values import ParamValue

# A design from which another was extended: for each axis that has grown since, its values' positions in the new design.
EarlierDesign = dict[str, list[int]]


@dataclass(frozen=True)
class Axis:
    """One dimension, and the value that each of its positions gives to one or more parameters."""

    name: str
    labels: np.ndarray
    values: dict[str, np.ndarray]
    spec: Any  # the axis as a stored request holds it
    attrs: dict[str, str] = field(default_factory=dict)
    lists_values: bool = False  # whether the store holds the parameters' values as coordinates of their own
    partly_sets: frozenset[str] = frozenset()  # parameters that some positions take from `params`
    # The parameters that are arrays or series, with one value for each position. Their `values` index these lists.
    tables: dict[str, list[ParamValue]] = field(default_factory=dict)


@dataclass(frozen=True)
class Design:
    """The Cartesian product of some axes. Its cells are numbered in row-major order."""

    axes: tuple[Axis, ...]
    paired: bool | tuple[str, ...] = False  # whether every cell gets the same draws, or the axes along which cells do
    earlier: tuple[EarlierDesign, ...] = ()  # oldest first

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

    @cached_property
    def draw_of_each_set(self) -> np.ndarray:
        """For each of the sample's sets, the number of the draw that it is. A table may have copies of one draw."""
        sample = self.axes[-1]
        columns = [values for name, values in sample.values.items() if name not in sample.tables and values.ndim == 1]
        return draw_of_each_row([] if self.drawn_sample else columns, len(sample.labels))

    def with_sample(self, values: dict[str, np.ndarray]) -> "Design":
        """A copy of the design whose last axis, the sample, has other values."""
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
            for axis, position in zip(self.axes, unravel_index(cells, self.shape), strict=True)
            for name, values in axis.values.items()
        }

    @cached_property
    def _earlier_indices(self) -> list[list[np.ndarray]]:
        """For each earlier design and each axis, the position that each value had there, or -1."""
        return [
            [subset_indices(len(axis.labels), design.get(axis.name)) for axis in self.axes] for design in self.earlier
        ]

    @property
    def earlier_cells(self) -> list[int]:
        """How many cells each earlier design had."""
        return [math.prod(len(design.get(axis.name, axis.labels)) for axis in self.axes) for design in self.earlier]

    def is_paired_along(self, dim: str) -> bool:
        """Whether cells that differ only along this dimension get the same draws."""
        return self.paired if isinstance(self.paired, bool) else dim in self.paired

    @cached_property
    def _unpaired(self) -> "Design":
        """The design without the axes along which it is paired."""
        return Design(tuple(axis for axis in self.axes if not self.is_paired_along(axis.name)), earlier=self.earlier)

    def streams(self, cells: np.ndarray) -> np.ndarray:
        """The number of each cell's random stream, from which its draws are made.

        Each design's numbers follow on from those of the one before. A cell keeps its number in the first design that
        had it, so extending a store changes none of its draws.
        """
        if self.paired is True:
            return np.zeros_like(cells)
        if self.paired:
            unpaired_cells = np.zeros_like(cells)
            for axis, position in zip(self.axes, unravel_index(cells, self.shape), strict=True):
                if not self.is_paired_along(axis.name):
                    unpaired_cells = unpaired_cells * len(axis.labels) + position
            return self._unpaired.streams(unpaired_cells)
        if not self.earlier:
            return cells
        *earlier_starts, current_start = np.cumsum([0, *self.earlier_cells])
        streams = current_start + cells
        for start, earlier_indices in zip(earlier_starts[::-1], self._earlier_indices[::-1], strict=True):
            earlier_numbers = renumber(cells, earlier_indices)
            streams = np.where(earlier_numbers < 0, streams, start + earlier_numbers)
        return streams


def unravel_index(numbers: Any, shape: Sequence[int]) -> list[Any]:
    """Turn flat indices into a position along each axis, as `np.unravel_index` does, in NumPy or JAX.

    In NumPy this is several times as quick as that function.
    """
    positions = []
    for size in reversed(shape[1:]):
        quotients = numbers // size
        positions.append(numbers - quotients * size)
        numbers = quotients
    return [numbers, *reversed(positions)] if shape else []


def subset_indices(size: int, positions: Sequence[int] | None) -> np.ndarray:
    """For each position on an axis, its index in `positions`, or -1 if it is not there. None lists them all."""
    if positions is None:
        return np.arange(size)
    indices = np.full(size, -1)
    indices[positions] = np.arange(len(positions))
    return indices


def renumber(numbers: np.ndarray, indices_by_axis: Sequence[np.ndarray]) -> np.ndarray:
    """Turn flat indices into those of a sub-array, given each axis's `subset_indices`. An element outside gets -1."""
    shape = [len(axis_indices) for axis_indices in indices_by_axis]
    renumbered = np.zeros_like(numbers)
    is_there = np.ones(len(numbers), bool)
    for position, axis_indices in zip(unravel_index(numbers, shape), indices_by_axis, strict=True):
        smaller_size = axis_indices.max() + 1
        renumbered = renumbered * smaller_size + axis_indices[position]
        is_there &= axis_indices[position] >= 0
    return np.where(is_there, renumbered, -1)
