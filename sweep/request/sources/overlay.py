"""Applying overrides to a request's keys."""

from collections.abc import Mapping
from typing import Any

from sweep import values as read

from ..keys import AXIS_FORMS


def _pick_cases(name: str, cases: Mapping[object, object], labels: object) -> dict[str, object]:
    """The axis of only those cases that `labels` name."""
    by_label = {str(label): case for label, case in cases.items()}
    listed = read.sequence(f"grid.{name}", labels)
    picked = [read.choice(f"case of grid.{name}:", str(label), by_label) for label in listed]
    return {"cases": {label: by_label[label] for label in picked}}


def replace_axis(name: str, old: object, new: object) -> object:
    """Override an axis with new values. It still sets the same parameters, and a list of labels picks its cases."""
    if new is None or not isinstance(old, Mapping):
        return new
    if not isinstance(new, Mapping) and isinstance(old.get("cases"), Mapping):
        return _pick_cases(name, old["cases"], new)
    spec = dict(new) if isinstance(new, Mapping) else {"values": new}
    if not any(form in spec for form in AXIS_FORMS):  # only options are given, so the values stay
        return {**old, **spec}
    if "sets" in old and "cases" not in spec:
        return {"sets": old["sets"], **spec}
    return spec


def _are_dicts(old: object, new: object) -> bool:
    """Whether both values are plain dicts. A Dataset is a mapping too, and must never be merged."""
    return type(old) is dict and type(new) is dict


def _amend_param(old: Any, new: Any) -> Any:
    """Override a parameter's value. A series or a table keeps those of its other options that suit its new source."""
    if not _are_dicts(old, new):
        return new
    if any(kind in new and kind not in old for kind in ("series", "table")):
        return new
    from ..axes.parameters import SERIES_TABLE_OPTIONS, is_table  # which loads pandas

    if "series" in new and not is_table(new["series"]):
        old = {option: value for option, value in old.items() if option not in SERIES_TABLE_OPTIONS}
    return old | new


def _merge_deeply(old: Any, new: Any) -> Any:
    """Merge two mappings at every level. Anything else is replaced."""
    if not _are_dicts(old, new):
        return new
    return old | {name: _merge_deeply(old.get(name), value) for name, value in new.items()}


def _merge_key(key: str, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Merge an override into the mapping under one of a request's keys, by that key's rule."""
    if key == "figures" or (key == "sample" and "table" in new):
        return new
    if key == "grid":
        return old | {name: replace_axis(name, old.get(name), axis) for name, axis in new.items()}
    if key == "params":
        return old | {name: _amend_param(old.get(name), value) for name, value in new.items()}
    if key == "optimum":
        return _merge_deeply(old, new)
    if key in ("sample", "fit"):
        nested = {name: old[name] | value for name, value in new.items() if _are_dicts(old.get(name), value)}
        return old | new | nested
    return old | new


def overlay(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A request's keys with `overrides` applied.

    Mappings merge by key, one level down, two under `sample` and `fit`, and all under `optimum`. Axes and parameters
    merge as in `replace_axis` and `_amend_param`. Anything else replaces, as do `figures` and a `sample` with a new
    table. A None is kept, and counts as a removal when the request is read.
    """
    keys = {**base, **overrides}
    for key, new in overrides.items():
        if _are_dicts(base.get(key), new):
            keys[key] = _merge_key(key, base[key], new)
    return keys
