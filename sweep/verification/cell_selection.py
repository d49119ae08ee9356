"""Choosing a few cells of a sweep to check."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from sweep.engine.kernel import Structure
from sweep.engine.plan import Plan
from sweep.request.checked import Request
from sweep.values import ParamValue

_CANDIDATES = 4096  # cells that are searched for distinct structures
_MAX_NAMED = 6  # parameters that a message names

Item = TypeVar("Item")


def evenly_spaced(items: Sequence[Item] | np.ndarray, max_items: int) -> list[Item]:
    """Return up to `max_items` evenly spaced items, from the first to the last."""
    indices = np.unique(np.linspace(0, len(items) - 1, max_items).round().astype(int))
    return [items[index] for index in indices]


def cells_by_structure(plan: Plan, max_structures: int, max_cells: int) -> dict[Structure, list[int]]:
    """Choose a few cells for each of a few combinations of structural parameters, spread over the design."""
    cells = np.array(evenly_spaced(range(plan.request.design.cells), _CANDIDATES))
    structures = evenly_spaced(list(plan.by_structure(cells).items()), max_structures)
    return {structure: evenly_spaced(cells[has_structure], max_cells) for structure, has_structure in structures}


def cell_parameters(request: Request, cell: int, trial: np.ndarray) -> dict[str, ParamValue]:
    """Return the parameters that a cell sets, with the `trial` values of those that a threshold or a fit varies."""
    values = {name: column[0] for name, column in request.design.values(np.array([cell])).items()}
    values |= dict(zip(request.searched, np.resize(trial, len(request.searched)), strict=True))
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}


def format_assignments(values: dict[str, ParamValue]) -> list[str]:
    """Format the first few values for a message, each as "r=0.5"."""
    return [f"{name}={value}" for name, value in list(values.items())[:_MAX_NAMED]]
