"""Reading the axes under `grid:`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import ELEMENT, locate_param, tidy
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model

from .design import Axis
from .forcing import Forcing, as_plain
from .parameters import ValueReader, merge

FORMS = ("values", "linspace", "geomspace", "cases")


def _spaced(key: str, form: str, given: Any) -> tuple[np.ndarray, list[float]]:
    items = read.sequence(key, given)
    if len(items) != 3:
        raise read.refuse(key, given, "give [first, last, count]")
    first = read.number(key, items[0])
    last = read.number(key, items[1])
    count = read.whole(f"the count of {key}", items[2], 1, read.MOST_IN_A_LIST)
    if form == "geomspace" and first * last <= 0:
        raise read.refuse(key, given, "its ends must have one sign; to add a zero, use include: [0]")
    spaced = getattr(np, form)(first, last, count)
    if count <= 10**5:  # so that .sel(gamma=0.3) finds what linspace makes as 0.30000000000000004
        spaced = np.array([float(f"{value:.14g}") for value in spaced])
    return spaced, [first, last, count]


def _inherited(key: str, model: Model, params: dict[str, Any], name: str) -> Any:
    """What a case that leaves out a parameter, or an element, takes from `params`."""
    place = locate_param(model, name)
    for other, value in params.items():
        if locate_param(model, other) == place:
            return value
    whole = params[place.name]
    if isinstance(whole, Forcing):
        raise SweepError(f"{place.name} is a series, so each case of {key} must give {name}, or none.")
    return whole[place.at].item()


def _cases(key: str, name: str, given: Any, reader: ValueReader, params: dict[str, Any]) -> Axis:
    if not isinstance(given, Mapping) or not given:
        raise read.refuse(key, given, "give at least one case, as {label: {parameter: value}}")
    if any(isinstance(label, bool) for label in given):
        raise read.refuse(f"a label of {key}", next(x for x in given if isinstance(x, bool)), "give a word")
    cases = {str(label): reader.params(f"{key}.{label}", case) for label, case in given.items()}
    names = list(dict.fromkeys(each for case in cases.values() for each in case))
    partly = frozenset(each for each in names if any(each not in case for case in cases.values()))
    columns = {}
    tables = {}
    for each in names:
        for case in cases.values():
            if each not in case:
                case[each] = _inherited(key, reader.model, merge(reader.model, params, case), each)
        values = [case[each] for case in cases.values()]
        if any(isinstance(value, Forcing | np.ndarray) for value in values):
            columns[each] = np.arange(len(values))
            tables[each] = values
        else:
            columns[each] = read.settings(key, read.parameter(key, reader.model, each), values)
    spec = {label: {each: as_plain(value) for each, value in case.items()} for label, case in cases.items()}
    labels = np.array(list(cases), dtype=object)
    return Axis(name, labels, columns, {"cases": spec}, lists_values=True, partly_sets=partly, tables=tables)


def read_axis(name: str, given: Any, reader: ValueReader, params: dict[str, Any]) -> Axis:
    key = f"grid.{name}"
    model = reader.model
    name = tidy(name)
    spec = read.mapping(key, given if isinstance(given, Mapping) else {"values": given}, (*FORMS, "sets", "include"))
    forms = [form for form in FORMS if form in spec]
    if len(forms) != 1 or ("cases" in spec and len(spec) > 1):
        raise read.refuse(key, given, f"give a list, or exactly one of {', '.join(FORMS)}")
    if not name.isidentifier() and not ELEMENT.fullmatch(name):
        raise read.refuse("the axis name", name, "use letters, digits and _")
    form = forms[0]
    if form == "cases":
        return _cases(f"{key}.cases", name, spec[form], reader, params)

    sets = [
        tidy(each) if isinstance(each, str) else each for each in read.sequence(f"{key}.sets", spec.get("sets", name))
    ]
    declared = [read.single(f"{key}.sets" if "sets" in spec else "grid", model, each) for each in sets]
    raw: Any
    if form == "values":
        raw = read.sequence(key, spec[form])
    else:
        raw, spec[form] = _spaced(f"{key}.{form}", form, spec[form])
        raw = np.round(raw, 9) if declared[0].integer else raw
    if "include" in spec:
        spec["include"] = [read.number(f"{key}.include", x) for x in read.sequence(f"{key}.include", spec["include"])]
        raw = np.union1d([read.number(key, x) for x in raw], spec["include"])
    columns = {each: read.settings(key, param, raw) for each, param in zip(sets, declared, strict=True)}
    labels = columns[sets[0]]
    distinct, counts = np.unique(labels.astype(str) if labels.dtype == object else labels, return_counts=True)
    if counts.max() > 1:
        raise read.refuse(key, distinct[counts.argmax()], "it is there twice; to repeat a run, use replicates")

    attrs = {"long_name": declared[0].doc if len(sets) == 1 else " = ".join(sets), "units": declared[0].unit}
    if form == "values":
        spec[form] = labels.tolist()
    elif form == "geomspace":
        attrs["spacing"] = "log"
    if "sets" in spec:
        spec["sets"] = sets
    return Axis(name, labels, columns, spec["values"] if list(spec) == ["values"] else spec, attrs)
