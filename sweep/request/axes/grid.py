"""Reading the axes under `grid:`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import ELEMENT_PATTERN, locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.types import keys_of
from sweep.packing import pack
from sweep.request.types.axes import GridAxis
from sweep.values import ParamValue

from ..keys import AXIS_FORMS
from .design import Axis
from .forcing import Forcing, stored_value
from .parameters import ValueReader, merge_params


def _spaced_values(key: str, form: str, given: object) -> tuple[np.ndarray, list[float]]:
    """The values of a linspace or a geomspace, and its three numbers as they are stored."""
    items = read.sequence(key, given)
    if len(items) != 3:
        raise read.refuse(key, given, "give [first, last, count]")
    first = read.number(key, items[0])
    last = read.number(key, items[1])
    count = read.integer(f"the count of {key}", items[2], 1, read.MAX_LIST_LENGTH)
    if form == "geomspace" and first * last <= 0:
        raise read.refuse(key, given, "its ends must have one sign; to add a zero, use include: [0]")
    spaced = getattr(np, form)(first, last, count)
    if count <= 10**5:  # so that .sel(gamma=0.3) finds what linspace makes as 0.30000000000000004
        spaced = np.array([float(f"{value:.14g}") for value in spaced])
    return spaced, [first, last, count]


def _inherited_value(key: str, model: Model, params: dict[str, ParamValue], name: str) -> ParamValue:
    """The value that a case takes from `params`, for a parameter or an element that it leaves out."""
    element = locate_param(model, name)
    for other, value in params.items():
        if locate_param(model, other) == element:
            return value
    array = params[element.name]
    if isinstance(array, Forcing):
        raise SweepError(f"{element.name} is a series, so each case of {key} must give {name}, or none.")
    return array[element.at].item()


def _read_cases_axis(key: str, name: str, given: object, reader: ValueReader, params: dict[str, ParamValue]) -> Axis:
    """Read an axis of labelled cases, each of which sets some parameters."""
    if not isinstance(given, Mapping) or not given:
        raise read.refuse(key, given, "give at least one case, as {label: {parameter: value}}")
    for label in given:
        if isinstance(label, bool):
            raise read.refuse(f"a label of {key}", label, "give a word")
    model = reader.model
    cases = {str(label): reader.params(f"{key}.{label}", case) for label, case in given.items()}
    parameters = list(dict.fromkeys(parameter for case in cases.values() for parameter in case))

    partly_set = set()
    columns = {}
    tables = {}
    for parameter in parameters:
        for case in cases.values():
            if parameter not in case:
                partly_set.add(parameter)
                case[parameter] = _inherited_value(key, model, merge_params(model, params, case), parameter)
        values = [case[parameter] for case in cases.values()]
        if any(isinstance(value, Forcing | np.ndarray) for value in values):
            columns[parameter] = np.arange(len(values))
            tables[parameter] = values
        else:
            columns[parameter] = read.parameter_values(key, read.parameter(key, model, parameter), values)

    stored = {
        label: {parameter: stored_value(value) for parameter, value in case.items()} for label, case in cases.items()
    }
    labels = np.array(list(cases), dtype=object)
    return Axis(
        name, labels, columns, {"cases": stored}, lists_values=True, partly_sets=frozenset(partly_set), tables=tables
    )


def _check_distinct(key: str, labels: np.ndarray) -> None:
    """Refuse an axis that has some value twice."""
    comparable = labels.astype(str) if labels.dtype == object else labels
    in_order = np.sort(comparable)
    if (in_order[1:] == in_order[:-1]).any():
        distinct, counts = np.unique(in_order, return_counts=True)
        raise read.refuse(key, distinct[counts.argmax()], "it is there twice; to repeat a run, use replicates")


def _read_values_axis(key: str, name: str, form: str, spec: dict[str, Any], model: Model) -> Axis:
    """Read an axis of scalars, which `sets` one parameter or several. `spec` is normalised in place, to be stored."""
    names = read.sequence(f"{key}.sets", spec.get("sets", name))
    names = [normalise_key(parameter) if isinstance(parameter, str) else parameter for parameter in names]
    where = f"{key}.sets" if "sets" in spec else "grid"
    params = {parameter: read.scalar_parameter(where, model, parameter) for parameter in names}
    first = params[names[0]]

    values: Any
    if form == "values":
        values = read.column(key, spec[form])
    else:
        values, spec[form] = _spaced_values(f"{key}.{form}", form, spec[form])
        if first.integer:
            values = np.round(values, 9)
    if "include" in spec:
        included = read.sequence(f"{key}.include", spec["include"])
        spec["include"] = [read.number(f"{key}.include", value) for value in included]
        values = np.union1d(read.numbers(key, values), spec["include"])
    columns = {parameter: read.parameter_values(key, param, values) for parameter, param in params.items()}
    labels = columns[names[0]]
    _check_distinct(key, labels)

    attrs = {"long_name": first.doc if len(names) == 1 else " = ".join(names), "units": first.unit}
    if form == "geomspace":
        attrs["spacing"] = "log"
    if form == "values":
        spec[form] = pack(labels)
    if "sets" in spec:
        spec["sets"] = names
    is_plain_list = list(spec) == ["values"] and isinstance(spec["values"], list)
    return Axis(name, labels, columns, spec["values"] if is_plain_list else spec, attrs)


def read_axis(name: str, given: object, reader: ValueReader, params: dict[str, ParamValue]) -> Axis:
    """Read one axis of the grid. `params` supplies the values that its cases leave out."""
    key = f"grid.{name}"
    name = normalise_key(name)
    long_form = given if isinstance(given, Mapping) else {"values": given}
    spec = read.mapping(key, long_form, keys_of(GridAxis))
    forms = [form for form in AXIS_FORMS if form in spec]
    if len(forms) != 1 or ("cases" in spec and len(spec) > 1):
        raise read.refuse(key, given, f"give a list, or exactly one of {', '.join(AXIS_FORMS)}")
    if not name.isidentifier() and not ELEMENT_PATTERN.fullmatch(name):
        raise read.refuse("the axis name", name, "use letters, digits and _")
    if "cases" in spec:
        return _read_cases_axis(f"{key}.cases", name, spec["cases"], reader, params)
    return _read_values_axis(key, name, forms[0], spec, reader.model)
