"""Splitting an array into parts, each of which is both a rectangular block and contiguous in row-major order."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


def ceil_div(number: Any, divisor: int) -> Any:
    """Divide an integer, or a NumPy or JAX array of integers, and round up."""
    return -(-number // divisor)


@dataclass(frozen=True)
class Chunking:
    """A division of an array into rectangular parts, which are numbered in row-major order."""

    shape: tuple[int, ...]  # the shape of the whole array
    chunk: tuple[int, ...]  # the shape of a part, unless an edge of the array cuts it short

    @classmethod
    def with_max_size(cls, shape: tuple[int, ...], max_elements: int) -> "Chunking":
        """Split an array of `shape` into nearly equal parts of at most `max_elements` elements.

        A part spans the last axes in full, some of one axis, and a single index of each axis before that.
        """
        chunk: list[int] = []
        for size in reversed(shape):
            pieces = ceil_div(size, max(max_elements, 1))
            chunk.insert(0, ceil_div(size, pieces))
            max_elements //= size
        return cls(shape, tuple(chunk))

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of parts along each axis."""
        return tuple(ceil_div(size, step) for size, step in zip(self.shape, self.chunk, strict=True))

    @property
    def count(self) -> int:
        """The total number of parts."""
        return math.prod(self.grid)

    @property
    def sizes(self) -> dict[int, int]:
        """The number of elements in each part, by the part's number."""
        return {part: math.prod(self.part_shape(part)) for part in range(self.count)}

    def position(self, part: int) -> tuple[int, ...]:
        """Return a part's index along each axis of the grid of parts."""
        return tuple(map(int, np.unravel_index(part, self.grid)))

    def region(self, part: int) -> tuple[slice, ...]:
        """Return the slices that select a part from the array, one for each axis."""
        edges = zip(self.position(part), self.chunk, self.shape, strict=True)
        return tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in edges)

    def part_shape(self, part: int) -> tuple[int, ...]:
        """Return the shape of a part, which is smaller than `chunk` at an edge of the array."""
        return tuple(edge.stop - edge.start for edge in self.region(part))

    def flat_range(self, part: int) -> range:
        """Return the flat (row-major) indexes of a part's elements."""
        start = 0
        for edge, size in zip(self.region(part), self.shape, strict=True):
            start = start * size + edge.start
        return range(start, start + math.prod(self.part_shape(part)))

    def parts_containing(self, elements: np.ndarray) -> np.ndarray:
        """Return the number of the part that holds each element, given the elements' flat indexes."""
        parts = np.zeros_like(elements)
        positions = np.unravel_index(elements, self.shape) if self.shape else ()
        for position, step, count in zip(positions, self.chunk, self.grid, strict=True):
            parts = parts * count + position // step
        return parts
