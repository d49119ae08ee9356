"""A design: axes crossed into cells. Cells are looked up by number, never built whole."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np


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

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels) for axis in self.axes)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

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
        positions = np.unravel_index(cells, self.shape) if self.axes else ()
        return {
            name: values[position]
            for axis, position in zip(self.axes, positions, strict=True)
            for name, values in axis.values.items()
        }
