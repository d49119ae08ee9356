"""Checks on a request's parameter values, taken together."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import declared, locate_param
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model, Params
from sweep.kernels.runtime.tracing.calls import call

from .design import Design
from .forcing import Forcing

_MOST_TRIED = 10_000  # combinations of arrays and rows that a rule is tried on


def _spread(shape: tuple[int, ...], most: int) -> Iterator[tuple[int, ...]]:
    count = math.prod(shape)
    for number in sorted({i * (count - 1) // max(min(count, most) - 1, 1) for i in range(min(count, most))}):
        yield tuple(map(int, np.unravel_index(number, shape)))


def _combinations(model: Model, params: Mapping[str, Any], design: Design) -> Iterator[dict[str, Any]]:
    """Values for the rules. Single numbers come as arrays over the design; arrays and series, one value at a time."""
    stepped = [
        axis for axis in design.axes if any(name in axis.tables or name not in model.params for name in axis.values)
    ]
    spread = {
        **params,
        **Design(tuple(axis for axis in design.axes if all(axis is not each for each in stepped))).varying,
    }
    everything = itertools.chain(params.values(), *(cases for axis in stepped for cases in axis.tables.values()))
    rows = max((len(each.rows) for each in everything if isinstance(each, Forcing)), default=1)
    for *positions, row in _spread((*Design(tuple(stepped)).shape, rows), _MOST_TRIED):
        values = dict(spread)
        for axis, i in zip(stepped, positions, strict=True):
            values |= {name: axis.tables.get(name, column)[i] for name, column in axis.values.items()}
        values = {name: x.rows[row % len(x.rows)] if isinstance(x, Forcing) else x for name, x in values.items()}
        for key in [key for key in values if key not in model.params]:
            name, at = locate_param(model, key)
            values[name] = np.array(values[name])
            values[name][at] = values.pop(key)
        yield values


def check_rules(model: Model, params: Mapping[str, Any], design: Design) -> None:
    for values in _combinations(model, params, design) if model.rules else ():
        for message, rule in model.rules.items():
            if not np.all(call(rule, Params(values))):
                raise SweepError(f"{message}.")


def check_float32(model: Model, params: Mapping[str, Any], design: Design) -> None:
    """Beyond its rounding, float32 must not change a value in silence."""
    tables = {name: cases for axis in design.axes for name, cases in axis.tables.items()}
    for name, given in {**params, **design.varying}.items():
        if declared(model, name).structural or declared(model, name).integer:
            continue
        exact = np.unique(np.concatenate([np.ravel(getattr(each, "rows", each)) for each in tables.get(name, [given])]))
        is_axis = name in design.varying and name not in tables
        with np.errstate(over="ignore"):
            rounded = exact.astype(np.float32)
        if np.isinf(rounded).any():
            raise read.refuse(name, exact[np.isinf(rounded)][0], "it is too large for float32; give precision=float64")
        lost = (exact != 0) & (abs(rounded) < np.finfo(np.float32).tiny)
        if lost.any() or (is_axis and len(np.unique(rounded)) <= 0.9 * len(exact)):
            what = f"{name}={exact[lost][0]:g} becomes 0" if lost.any() else f"some values of {name} become the same"
            warnings.warn(f"In float32, {what}. Give precision=float64.", SweepWarning, stacklevel=2)
