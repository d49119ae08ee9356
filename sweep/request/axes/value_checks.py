"""Checks on a request's parameter values, taken together."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from sweep import values as read
from sweep.kernels.elements import declared_param, locate_param
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model, Params
from sweep.kernels.runtime.tracing.calls import call
from sweep.values import ParamValue

from .design import Axis, Design
from .forcing import Forcing

_MAX_COMBINATIONS = 10_000  # combinations of arrays and rows that a rule is tried on


def _evenly_spaced_indices(shape: tuple[int, ...], max_count: int) -> Iterator[tuple[int, ...]]:
    """Indices into an array of `shape`: all of them, or `max_count` that are evenly spaced."""
    size = math.prod(shape)
    count = min(size, max_count)
    for i in range(count):
        number = i * (size - 1) // max(count - 1, 1)
        yield tuple(map(int, np.unravel_index(number, shape)))


def _sets_arrays(model: Model, axis: Axis) -> bool:
    """Whether an axis sets an array, an element of one, or a series."""
    return any(name in axis.tables or name not in model.params for name in axis.values)


def _with_elements_in_place(model: Model, values: dict[str, ParamValue]) -> dict[str, ParamValue]:
    """The values by whole parameter, with any that are given for single elements written into their arrays."""
    assembled = {name: value for name, value in values.items() if name in model.params}
    for key, value in values.items():
        if key not in model.params:
            name, index = locate_param(model, key)
            assembled[name] = np.array(assembled[name])
            assembled[name][index] = value
    return assembled


def initial_values(model: Model, values: Mapping[str, ParamValue]) -> dict[str, ParamValue]:
    """Every parameter at time 0, from `values` or else its default, with any single elements put in their places."""
    defaults = {name: param.default for name, param in model.params.items()}
    at_first = {key: value.rows[0] if isinstance(value, Forcing) else value for key, value in values.items()}
    return _with_elements_in_place(model, defaults | at_first)


def _combinations(model: Model, params: Mapping[str, ParamValue], design: Design) -> Iterator[dict[str, ParamValue]]:
    """Yield the combinations of parameter values on which the model's rules are tested.

    Scalars come as arrays that broadcast over the design. Arrays and the rows of series come one value at a time.
    """
    array_axes = tuple(axis for axis in design.axes if _sets_arrays(model, axis))
    scalar_axes = tuple(axis for axis in design.axes if not _sets_arrays(model, axis))
    shared = {**params, **Design(scalar_axes).varying}
    every_value = itertools.chain(params.values(), *(cases for axis in array_axes for cases in axis.tables.values()))
    longest_series = max((len(value.rows) for value in every_value if isinstance(value, Forcing)), default=1)

    for *positions, row in _evenly_spaced_indices((*Design(array_axes).shape, longest_series), _MAX_COMBINATIONS):
        values = dict(shared)
        for axis, position in zip(array_axes, positions, strict=True):
            for name, column in axis.values.items():
                values[name] = axis.tables.get(name, column)[position]
        for name, value in values.items():
            if isinstance(value, Forcing):
                values[name] = value.rows[row % len(value.rows)]
        yield _with_elements_in_place(model, values)


def check_rules(model: Model, params: Mapping[str, ParamValue], design: Design) -> None:
    """Refuse parameter values that break one of the model's `rules`."""
    if not model.rules:
        return
    for values in _combinations(model, params, design):
        for message, rule in model.rules.items():
            if not np.all(call(rule, Params(values))):
                is_searched = any(axis.name in ("threshold", "optimum") for axis in design.axes)
                advice = " That must hold all over the ranges that are searched." if is_searched else ""
                raise SweepError(f"{message}.{advice}")


def obeys_rules(model: Model, params: Mapping[str, ParamValue], columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each row of `columns`, whether its values and `params` obey the model's `rules` at time 0."""
    count = len(next(iter(columns.values())))

    def obeys(values: Mapping[str, ParamValue]) -> np.ndarray:
        p = Params(initial_values(model, {**params, **values}))
        return functools.reduce(np.logical_and, [np.asarray(call(rule, p)) for rule in model.rules.values()])

    if not model.rules:
        return np.ones(count, bool)
    if all(name in model.params for name in columns) and not any(param.shape for param in model.params.values()):
        return np.broadcast_to(obeys(columns), count)
    return np.array([obeys({name: column[row] for name, column in columns.items()}).all() for row in range(count)])


def _numbers_in(value: Forcing | np.ndarray | float) -> np.ndarray:
    """All the numbers in a scalar, an array or a series, as a flat array."""
    return np.ravel(value.rows if isinstance(value, Forcing) else value)


def _warn_of_rounding(what: str) -> None:
    """Warn that `what` happens in float32, and advise float64."""
    warnings.warn(f"In float32, {what}. Give precision=float64.", SweepWarning, stacklevel=3)


def check_float32(model: Model, params: Mapping[str, ParamValue], design: Design) -> None:
    """Refuse a value that overflows float32, and warn of one that underflows or of an axis whose values merge."""
    tables = {name: cases for axis in design.axes for name, cases in axis.tables.items()}
    varying = design.varying
    for name, given in {**params, **varying}.items():
        param = declared_param(model, name)
        if param.structural or param.integer:
            continue
        exact = np.unique(np.concatenate([_numbers_in(case) for case in tables.get(name, [given])]))
        with np.errstate(over="ignore"):
            rounded = exact.astype(np.float32)
        if np.isinf(rounded).any():
            raise read.refuse(name, exact[np.isinf(rounded)][0], "it is too large for float32; give precision=float64")

        underflows = (exact != 0) & (abs(rounded) < np.finfo(np.float32).tiny)
        is_axis = name in varying and name not in tables
        if underflows.any():
            _warn_of_rounding(f"{name}={exact[underflows][0]:g} becomes 0")
        elif is_axis and len(np.unique(rounded)) <= 0.9 * len(exact):
            _warn_of_rounding(f"some values of {name} become the same")
