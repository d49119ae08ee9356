"""Bifurcation diagrams, with stable branches of equilibria solid and unstable ones dashed."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .options import FigureSpec
from .panels import Arrangement, Indexer
from .plots import axis_values, hue_groups, sorted_along
from .style import Legend

_MAX_JUMP = 0.25  # along a branch from one cell to the next, as a fraction of the equilibria's range


def _scaled_equilibria(view: Arrangement, indexer: Indexer) -> np.ndarray:
    """The equilibria at `indexer`, with the axes (x, equilibrium, element), each element divided by its range."""
    x = view.roles["x"]
    design = {dim: i for dim, i in indexer.items() if dim in view.ds["equilibrium_growth"].dims}
    arrays = [array for name, array in view.ds.items() if str(name).endswith("_equilibrium")]
    parts = [sorted_along(array.isel(design), x, "equilibrium").values for array in arrays]
    states = np.ma.masked_invalid(np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1))
    ranges = (states.max((0, 1)) - states.min((0, 1))).filled(0)
    return (states / np.where(ranges > 0, ranges, 1)).filled(np.nan)


def link_branches(states: np.ndarray) -> list[list[tuple[int, int]]]:
    """Join the equilibria of successive cells into branches, each a list of (cell, equilibrium) indices.

    `states` has the axes (cell, equilibrium, element), and is NaN where there is no equilibrium. Their order can change
    from cell to cell, so they are matched by distance.
    """
    from scipy.optimize import linear_sum_assignment

    branches: list[list[tuple[int, int]]] = []
    open_branches: list[list[tuple[int, int]]] = []
    for cell, cell_states in enumerate(states):
        present = np.flatnonzero(np.isfinite(cell_states).all(1))
        ends = np.array([states[branch[-1]] for branch in open_branches]).reshape(-1, states.shape[2])
        distances = abs(ends[:, None] - cell_states[present]).max(-1, initial=0)
        pairs = zip(*linear_sum_assignment(np.minimum(distances, _MAX_JUMP) ** 2), strict=True)
        continued = {new: open_branches[old] for old, new in pairs if distances[old, new] < _MAX_JUMP}
        open_branches = [continued.get(new, []) for new in range(len(present))]
        branches += [branch for branch in open_branches if not branch]
        for branch, equilibrium in zip(open_branches, present.tolist(), strict=True):
            branch.append((cell, equilibrium))
    return branches


def _draw_branch(ax: Axes, x: np.ndarray, y: np.ndarray, is_stable: np.ndarray, colour: ColorType) -> None:
    """Draw one branch, solid where it is stable and dashed where it is not. A branch of one point is a dot."""
    if len(x) == 1:
        ax.plot(x, y, "o", ms=3, color=colour, mfc=colour if is_stable[0] else "white")
        return
    changes = np.flatnonzero(np.diff(is_stable)) + 1
    for first, end in zip([0, *changes], [*changes, len(x)], strict=True):
        segment = slice(first, end + 1)  # includes the next segment's first point, so that they join
        ax.plot(x[segment], y[segment], color=colour, **_branch_style(is_stable[first]))


def _branch_style(is_stable: bool) -> dict[str, Any]:
    """The line style and width of a stable or an unstable branch, as keywords for matplotlib."""
    return {"ls": "-", "lw": 1.6} if is_stable else {"ls": "--", "lw": 1}


def draw_branches(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel of a bifurcation diagram."""
    x = view.roles["x"]
    legend = Legend()

    def arranged(array: xr.DataArray) -> xr.DataArray:
        return sorted_along(array, x, "equilibrium")

    for hue in hue_groups(view, indexer):
        values = arranged(view.array(hue.indexer)).compute()
        growth = arranged(view.ds["equilibrium_growth"].isel(hue.indexer, missing_dims="ignore")).values
        for branch in link_branches(_scaled_equilibria(view, hue.indexer)):
            cells, equilibria = np.transpose(branch)
            y = values.values[cells, equilibria]
            _draw_branch(ax, axis_values(values[x])[cells], y, growth[cells, equilibria] < 0, hue.colour)
        legend[hue.name] = Line2D([], [], color=hue.colour)
    kinds = {"stable": True, "unstable": False}
    return legend | {
        name: Line2D([], [], color="black", **_branch_style(is_stable)) for name, is_stable in kinds.items()
    }
