"""The hidden states of a fit, as variables."""

import json
from typing import Any

import jax
import numpy as np

from sweep.fitting.holdout import observe, score
from sweep.fitting.problem import fitted_times
from sweep.kernels.elements import element_name, tidy
from sweep.kernels.model import Model
from sweep.request.axes.forecasts import layout_of

from .samplers import Draws
from .surface import Surface


def _elements(model: Model, name: str, shape: tuple[int, ...]) -> list[str]:
    return [tidy(element_name(model, name, shape, at)) for at in np.ndindex(shape)]


def _paths(surface: Surface, draws: Draws) -> dict[str, np.ndarray]:
    """By output or element, with the axes (draw, series, time)."""
    request = surface.request
    found = dict[str, np.ndarray]()
    for name, values in draws.paths.items():
        flat = values[:, :, request.lead :].reshape(*values.shape[:2], len(request.series.times), -1)
        names = _elements(request.model, name, values.shape[3:])
        found |= zip(names, np.moveaxis(flat.astype(float), -1, 0), strict=True)
    # The observed ones come first.
    return {name: found[name] for name in (*map(tidy, request.series.names), *found)}


def _spreads(surface: Surface, draws: Draws, variable: str) -> Any:
    """The error's parameter in each draw that has a path."""
    assert surface.request.errors
    for name, its_variable in surface.request.errors.spreads.items():
        if its_variable != variable:
            continue
        if name not in surface.columns:
            return surface.request.fixed[name]
        values = surface.natural(draws.z[draws.of_paths])
        return values[:, surface.places[:, list(surface.columns).index(name)], None]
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
    held = np.flatnonzero(~fitted_times(request))
    expected = []
    forecasts = []
    for name, likelihood in request.errors.kinds.items():
        path = paths[tidy(name)]
        spread = _spreads(surface, draws, name)
        expected.append(path * spread if likelihood == "binomial" else path)
        if request.holdout is not None:
            forecasts.append(observe(likelihood, request.transform, np.nan_to_num(path[..., held]), spread, rng))
    if forecasts:
        variables |= score(request, np.stack(forecasts, -1), held)
    return variables, np.nanmedian(np.stack(expected, -1), axis=0)


def state_attrs(surface: Surface, draws: Draws) -> dict[str, Any]:
    """What a forecast needs to read `last_state`."""
    request = surface.request
    leaves = jax.tree.leaves(draws.states)
    names = layout_of(draws.states)
    layout = [[name, str(leaf.dtype), leaf.shape[2:]] for name, leaf in zip(names, leaves, strict=True)]
    return {
        "state_layout": json.dumps(layout),
        "precision": request.precision,
        "last_step": request.lead + len(request.series.times) - 1,
        "error_params": json.dumps(list(request.errors.params if request.errors else ())),
    }
