"""How a fit's result holds each draw's state at the last census, from which a forecast starts."""

import json
from typing import Any

import jax
import numpy as np

from sweep.fitting.request import FitRequest
from sweep.kernels.runtime.trees import Tree
from sweep.request.axes.forecasts import state_leaf_names
from sweep.store.variables import VariableSpec


def last_state_variable(states: Tree) -> VariableSpec:
    """The result's `last_state`, from states whose arrays have the axes (draw, series, ...)."""
    flat = [leaf.reshape(*leaf.shape[:2], -1).astype(float) for leaf in jax.tree.leaves(states)]
    return ("draw", "series", "state_element"), np.concatenate(flat, -1)


def last_state_attrs(request: FitRequest, states: Tree) -> dict[str, Any]:
    """The attributes that a forecast needs to read `last_state`."""
    pairs = zip(state_leaf_names(states), jax.tree.leaves(states), strict=True)
    layout = [[name, str(leaf.dtype), leaf.shape[2:]] for name, leaf in pairs]
    return {"state_layout": json.dumps(layout), "precision": request.precision, "last_step": request.counts.last_step}
