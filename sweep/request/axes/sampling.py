"""Reading `sample:`, a design drawn over ranges or taken from a table."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep import limits
from sweep import values as read
from sweep.kernels.elements import ELEMENT_PATTERN, declared_param, normalise_key
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.kernels.model import Model, Param
from sweep.kernels.types import choices_of, keys_of
from sweep.numerics.distributions import FAMILIES, Distribution
from sweep.numerics.unit_cube import sample_unit_cube, scale_to_range
from sweep.packing import pack
from sweep.request.types.axes import DrawnSample, SampleMethod, ScaledRange, TableSample
from sweep.tables.files import normalise_name
from sweep.tables.headers import read_table
from sweep.tables.table import Table

from .correlation import read_correlations, with_rank_correlations
from .design import Axis
from .distributions import read_distribution, truncation, values_within_limits
from .fit_draws import parameter_draws, usable_draws

METHODS = choices_of(SampleMethod)
RANGE_KEYS = keys_of(ScaledRange)
_MAX_VALUES = 10**8  # sets times parameters: a sample, unlike a grid, is held whole
_TRUNCATED = "truncated"  # the key under which a stored request records the limits that cut its distributions


def _read_range(key: str, given: object, model: Model, name: str) -> dict[str, list[float]]:
    """Read one parameter's range, into {scale: [low, high]} or {family: arguments}."""
    param = read.scalar_parameter("sample.ranges", model, name)
    default_scale = "integer" if param.integer else "linear"
    spec = read.mapping(key, given if isinstance(given, Mapping) else {default_scale: given}, RANGE_KEYS)
    if len(spec) != 1 or param.choices is not None:
        fix = "give a numeric parameter [low, high], {log: [low, high]}, {integer: [low, high]} or one distribution"
        raise read.refuse(key, given, fix)
    ((scale, ends),) = spec.items()
    if scale in FAMILIES:
        return {scale: list(read_distribution(key, spec).arguments)}
    ends = read.parameter_values(key, param, read.sequence(key, ends)).tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise read.refuse(key, given, "give [low, high], with low below high")
    if scale == "log" and ends[0] <= 0:
        raise read.refuse(key, given, "a log range must start above 0")
    if (scale == "integer" and any(end != int(end) for end in ends)) or (param.integer and scale != "integer"):
        raise read.refuse(key, given, "a whole-number range is {integer: [low, high]}, with whole ends")
    return {scale: ends}


def _range_values(key: str, checked: dict[str, list[float]], param: Param, unit: np.ndarray) -> np.ndarray:
    """Map one column of a design in the unit cube to the parameter's range or distribution."""
    ((name, arguments),) = checked.items()
    if name in FAMILIES:
        values = values_within_limits(key, Distribution(name, tuple(arguments)), param, unit)
    else:
        values = scale_to_range(unit, name, *arguments)
    return read.parameter_values(key, param, values)


def _truncations(ranges: dict[str, dict[str, list[float]]], model: Model, recorded: object) -> dict[str, Any]:
    """The limits that cut each distribution. They must be those `recorded`, if the sample is from a stored request.

    A model's fingerprint does not cover its parameters' limits, so only this tells two such samples apart.
    """
    truncations = {}
    for name, checked in ranges.items():
        ((family, arguments),) = checked.items()
        if family in FAMILIES and (
            cut := truncation(Distribution(family, tuple(arguments)), declared_param(model, name))
        ):
            truncations[name] = cut
    if recorded is not None and recorded != truncations:
        raise SweepError(
            f"sample.{_TRUNCATED} records that the sample was drawn within the limits {recorded}, and this model's are "
            f"{truncations or 'none'}. Give the model that drew it or, for a new sample, leave that key out."
        )
    return truncations


def _unit_cube(method: str, n: int, dimensions: int, seed: int) -> np.ndarray:
    """Check that `n` suits the method, and draw its design in the unit cube."""
    if method in ("sobol", "saltelli") and n.bit_count() > 1:
        fix = f"a Sobol sequence is balanced only at a power of 2, such as {2 ** n.bit_length()}"
        raise read.refuse("sample.n", n, fix)
    return sample_unit_cube(method, n, dimensions, seed)


def _draw_sample(spec: dict[str, Any], model: Model, seed: int) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Draw a sample over ranges. Return each parameter's values, and the spec as a stored request holds it."""
    read.mapping("sample", spec, (*keys_of(DrawnSample), _TRUNCATED))
    given = read.mapping("sample.ranges", spec.get("ranges"))
    if not given:
        raise read.refuse("sample.ranges", given, "give at least one, as {parameter: [low, high]}")
    ranges = {
        normalise_key(name): _read_range(f"sample.ranges.{name}", ends, model, name) for name, ends in given.items()
    }
    pairs = read_correlations(spec.get("correlation"), list(ranges))
    if pairs and spec["method"] == "saltelli":
        raise SweepError(
            "A `saltelli` sample is for the Sobol indices of `sensitivity`, which assume that the parameters are "
            "independent. With sample.correlation use `lhs`, which gives partial rank correlations."
        )
    sets_per_point = len(ranges) + 2 if spec["method"] == "saltelli" else 1
    n = read.integer("sample.n", spec.get("n"), 1, _MAX_VALUES // (len(ranges) * sets_per_point))
    seed = read.integer("sample.seed", spec.get("seed", seed), 0, 2**64 - 1)
    limits.check_free_memory(40 * n * len(ranges) * sets_per_point, "The sample", "Use a smaller sample.n")
    cube = _unit_cube(spec["method"], n, len(ranges), seed)
    resolved = {"method": spec["method"], "n": n, "seed": seed, "ranges": ranges}
    if truncations := _truncations(ranges, model, spec.get(_TRUNCATED)):
        resolved[_TRUNCATED] = truncations
    columns = {}
    for unit, (name, scaled_range) in zip(cube.T, ranges.items(), strict=True):
        columns[name] = _range_values(f"sample.ranges.{name}", scaled_range, declared_param(model, name), unit)
    if pairs:
        columns = with_rank_correlations(columns, pairs, seed)
        resolved["correlation"] = {",".join(pair): value for pair, value in pairs.items()}
    return columns, resolved


def _table_column(table: Table, heading: str, model: Model, name: str) -> np.ndarray:
    """Read and check the values of the parameter `name` from the column `heading`."""
    param = read.scalar_parameter(f"the header of {table.name}", model, name)
    if param.choices is not None:
        options = {str(option).lower(): option for option in param.choices}
        words = [word.lower() for word in table.text(heading)]
        table.refuse_any(np.array([word not in options for word in words]), heading, f"give {param.allowed}")
        return np.array([options[word] for word in words], dtype=object)
    numbers = table.numbers(heading)
    table.refuse_any(np.isnan(numbers), heading, "every set needs a value")
    table.refuse_any(read.is_disallowed(param, numbers), heading, f"give {param.allowed}")
    return read.parameter_values(heading, param, numbers)


def _is_free_text(table: Table, heading: str, model: Model) -> bool:
    """Whether a column is free text. One of numbers, or of a parameter's choices, may be a misspelt parameter."""
    choices = {str(choice).lower() for param in model.params.values() for choice in param.choices or ()}
    return not table.holds_numbers(heading) and not {cell.lower() for cell in table.text(heading)} & choices


def _matching_parameters(heading: str, model: Model) -> list[str]:
    """The parameters that a heading could name: by its exact spelling or, failing that, ignoring case and spacing."""
    if ELEMENT_PATTERN.fullmatch(heading):
        return [normalise_key(heading)]
    if heading in model.params:
        return [heading]
    return [name for name in model.params if normalise_name(name) == normalise_name(heading)]


def _read_table_sample(spec: dict[str, Any], model: Model) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Read a sample from a table or a fit. Return each parameter's values, and the spec to store.

    A column of free text is left out with a warning, and any other that names no parameter is refused.
    """
    read.mapping("sample", spec, keys_of(TableSample))
    source = spec.get("table")
    if isinstance(source, xr.Dataset):
        source = parameter_draws(source, model, spec.get("series"))
    expected = [*model.params, *read.mapping("where", spec.get("where"))]
    table = read_table(source, expected, spec, key="sample.table").where(spec.get("where"))
    ignored = {table.find(name) for name in read.sequence("sample.ignore", spec["ignore"])} if "ignore" in spec else ()
    columns = {}
    for heading in table.headings:
        if heading in ignored:
            continue
        names = _matching_parameters(heading, model)
        if not names and _is_free_text(table, heading, model):
            message = (
                f"The column {heading!r} of {table.name} is no parameter, and is left out as notes. If that is right, "
                "list it in sample.ignore."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)
            continue
        if len(names) != 1 or names[0] in columns:
            problem = unknown(f"parameter, or one named twice, in the header of {table.name}:", heading, model.params)
            raise SweepError(f"{problem} To skip a column, list it in sample.ignore.")
        columns[names[0]] = _table_column(table, heading, model, names[0])
    if not columns:
        raise SweepError(f"{table.name} has no column of parameters.")
    return columns, {"method": "table", "table": {name: pack(column) for name, column in columns.items()}}


def sample_spec(given: object) -> dict[str, Any]:
    """The long form of `sample`, with its `method` filled in. A fit, a table or a path may stand alone.

    A stored fit is opened, and a fit's draws that did not converge are left out with a warning.
    """
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        spec = read.mapping("sample", given)
    else:
        spec = {"table": given}
    source = spec.get("table")
    if isinstance(source, str | Path) and Path(source).is_dir():
        from sweep.store.reading import open as open_store

        source = spec["table"] = open_store(source)
    if isinstance(source, xr.Dataset) and not source.sizes.get("draw"):
        raise SweepError("sample.table is a Dataset with no draws. Give a fit made with bootstrap=N or method=mcmc.")
    if isinstance(source, xr.Dataset):
        spec["table"] = usable_draws(source)
    if "series" in spec and not isinstance(source, xr.Dataset):
        raise SweepError("sample.series says which of a fit's series to sweep, so it needs a fit as sample.table.")
    if "state" in spec and {"where", "ignore"} & set(spec):
        raise SweepError("sample.state needs all of a fit's draws. To take some, give fit.isel(draw=...).")
    spec["method"] = read.choice("sample.method", spec.get("method", "lhs" if source is None else "table"), METHODS)
    return spec


def read_sample(spec: dict[str, Any], model: Model, seed: int) -> Axis:
    """The axis `sample`, from the long form that `sample_spec` gives. `seed` serves if the sample has none."""
    if spec["method"] == "table":
        columns, resolved = _read_table_sample(spec, model)
    else:
        columns, resolved = _draw_sample(spec, model, seed)
    sets = np.arange(len(next(iter(columns.values()))))
    attrs = {"long_name": "parameter set"}
    if isinstance(spec.get("table"), xr.Dataset) or "state" in spec:
        attrs["drawn_from"] = "a fit"
    return Axis("sample", sets, columns, resolved, attrs, lists_values=True)
