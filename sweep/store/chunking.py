"""Cutting an array into parts that are both boxes and unbroken stretches of its elements."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


def divide_up(number: Any, divisor: int) -> Any:
    """Whole numbers, or an array of them, divided and rounded up."""
    return -(-number // divisor)


@dataclass(frozen=True)
class Chunking:
    shape: tuple[int, ...]  # of the array
    chunk: tuple[int, ...]  # the shape of a part, unless an edge of the array cuts it short

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> "Chunking":
        """Even parts of at most `most` elements: whole along the last axes, split along one, single along the rest."""
        chunk: list[int] = []
        for size in reversed(shape):
            pieces = divide_up(size, max(most, 1))
            chunk.insert(0, divide_up(size, pieces))
            most //= size
        return cls(shape, tuple(chunk))

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of parts along each axis."""
        return tuple(divide_up(size, step) for size, step in zip(self.shape, self.chunk, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def sizes(self) -> dict[int, int]:
        """The number of elements in each part."""
        return {part: math.prod(self.box(part)) for part in range(self.count)}

    def position(self, part: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(part, self.grid)))

    def region(self, part: int) -> tuple[slice, ...]:
        edges = zip(self.position(part), self.chunk, self.shape, strict=True)
        return tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in edges)

    def box(self, part: int) -> tuple[int, ...]:
        return tuple(edge.stop - edge.start for edge in self.region(part))

    def span(self, part: int) -> range:
        """The part's elements, numbered with the last axis counting fastest."""
        start = 0
        for edge, size in zip(self.region(part), self.shape, strict=True):
            start = start * size + edge.start
        return range(start, start + math.prod(self.box(part)))

    def parts_of(self, elements: np.ndarray) -> np.ndarray:
        parts = np.zeros_like(elements)
        positions = np.unravel_index(elements, self.shape) if self.shape else ()
        for position, step, count in zip(positions, self.chunk, self.grid, strict=True):
            parts = parts * count + position // step
        return parts
