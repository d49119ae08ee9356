"""Choosing a few cells of a sweep to check."""

from typing import Any

import numpy as np

from sweep.engine.kernel import Structure
from sweep.engine.plan import Plan
from sweep.request.checked import Request

_CANDIDATES = 4096  # cells, among which the structures are looked for
_MOST_NAMED = 6  # parameters, in a message


def evenly_spaced(items: Any, most: int) -> list[Any]:
    """Up to `most` of the items, with the first and the last."""
    places = np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))
    return [items[place] for place in places]


def cells_by_structure(plan: Plan, most_structures: int, most_cells: int) -> dict[Structure, list[int]]:
    """A few cells for each of a few structures, spread over the design."""
    cells = np.array(evenly_spaced(range(plan.request.design.cells), _CANDIDATES))
    structures = evenly_spaced(list(plan.by_structure(cells).items()), most_structures)
    return {structure: evenly_spaced(cells[is_own], most_cells) for structure, is_own in structures}


def values_of_cell(request: Request, cell: int, trial: np.ndarray) -> dict[str, Any]:
    """The parameters that a cell sets, with those that a threshold or a fit tries there."""
    values = {name: column[0] for name, column in request.design.values(np.array([cell])).items()}
    values |= dict(zip(request.searched, np.resize(trial, len(request.searched)), strict=True))
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def as_assignments(values: dict[str, Any]) -> list[str]:
    """The first few values, each as "r=0.5"."""
    return [f"{name}={value}" for name, value in list(values.items())[:_MOST_NAMED]]
