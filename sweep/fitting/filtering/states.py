"""The hidden states of a fit, as variables."""

import json
from typing import Any

import jax
import numpy as np

from sweep.fitting.forecast import observe, score
from sweep.kernels.elements import element_name, tidy
from sweep.kernels.model import Model
from sweep.request.forecasts import layout_of

from .sampling import Draws
from .surface import Surface


def _elements(model: Model, name: str, shape: tuple[int, ...]) -> list[str]:
    return [tidy(element_name(model, name, shape, at)) for at in np.ndindex(shape)]


def _paths(surface: Surface, draws: Draws) -> dict[str, np.ndarray]:
    """By output or element, with the axes (draw, series, time)."""
    request = surface.request
    found = dict[str, np.ndarray]()
    for name, values in draws.paths.items():
        flat = values[:, :, request.lead :].reshape(*values.shape[:2], len(request.series.times), -1)
        found |= zip(
            _elements(request.model, name, values.shape[3:]), np.moveaxis(flat.astype(float), -1, 0), strict=True
        )
    return {name: found[name] for name in (*map(tidy, request.series.names), *found)}


def _spreads(surface: Surface, draws: Draws, variable: str) -> Any:
    """The error's parameter in each draw that has a path."""
    assert surface.request.errors
    for name, own in surface.request.errors.spreads.items():
        if own == variable and name in surface.free:
            return surface.natural(draws.z[draws.of_paths])[:, list(surface.free).index(name), None, None]
        if own == variable:
            return surface.request.fixed[name]
    return 1.0


def state_variables(surface: Surface, draws: Draws, rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray]:
    """And the fitted values: the median of what each count is expected to be."""
    request = surface.request
    paths = _paths(surface, draws)
    assert request.errors
    tail = (1 - request.level) / 2
    dims = ("series", "time", "output")
    middle, lower, upper = np.nanquantile(np.stack(list(paths.values()), -1), [0.5, tail, 1 - tail], axis=0)
    last = [leaf.reshape(*leaf.shape[:2], -1).astype(float) for leaf in jax.tree.leaves(draws.states)]
    variables = {
        "output": np.array(list(paths), object),
        "state": (dims, middle, {"long_name": "hidden state, given all the counts"}),
        "state_lower": (dims, lower),
        "state_upper": (dims, upper),
        "last_state": (("draw", "series", "state_element"), np.concatenate(last, -1)),
    }
    observed = [
        (kind, paths[tidy(name)], _spreads(surface, draws, name)) for name, kind in request.errors.kinds.items()
    ]
    if request.holdout is not None:
        held = np.flatnonzero(request.series.times >= request.holdout)
        counts = [
            observe(kind, request.transform, np.nan_to_num(x[..., held]), spread, rng) for kind, x, spread in observed
        ]
        variables |= score(request, np.stack(counts, -1), held)
    expected = [x * spread if kind == "binomial" else x for kind, x, spread in observed]
    return variables, np.nanmedian(np.stack(expected, -1), axis=0)


def state_attrs(surface: Surface, draws: Draws) -> dict[str, Any]:
    """What a forecast needs to read `last_state`."""
    request = surface.request
    leaves = jax.tree.leaves(draws.states)
    layout = [[name, str(x.dtype), x.shape[2:]] for name, x in zip(layout_of(draws.states), leaves, strict=True)]
    return {
        "state_layout": json.dumps(layout),
        "last_step": request.lead + len(request.series.times) - 1,
        "error_params": json.dumps(list(request.errors.params if request.errors else ())),
    }
