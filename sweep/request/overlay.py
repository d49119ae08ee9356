"""Laying overrides on a request."""

from collections.abc import Mapping
from typing import Any

from sweep import values as read

from .grid import FORMS
from .parameters import OF_A_FILE, is_table


def replace_axis(name: str, old: Any, new: Any) -> Any:
    """New values replace an axis. It goes on setting the same parameters, and a list of labels picks its cases."""
    if new is None or not isinstance(old, Mapping):
        return new
    if not isinstance(new, Mapping) and isinstance(old.get("cases"), Mapping):
        cases = {str(label): case for label, case in old["cases"].items()}
        picked = [
            read.choice(f"case of grid.{name}:", str(label), cases) for label in read.sequence(f"grid.{name}", new)
        ]
        return {"cases": {label: cases[label] for label in picked}}
    spec = dict(new) if isinstance(new, Mapping) else {"values": new}
    if not any(form in spec for form in FORMS):
        return {**old, **spec}
    return {"sets": old["sets"], **spec} if "sets" in old and "cases" not in spec else spec


def _amend(old: Any, new: Any) -> Any:
    """A series or a table keeps the options that are not given again, as far as they suit its new source."""
    if type(old) is not dict or type(new) is not dict or ({"series", "table"} & set(new)) - set(old):
        return new
    is_list = "series" in new and not is_table(new["series"])
    return {option: each for option, each in old.items() if not (is_list and option in OF_A_FILE)} | new


def overlay(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Mappings merge by key, one level down (two for a sample's ranges). Anything else replaces, and null removes."""
    keys = {**base, **overrides}
    for key, new in overrides.items():
        old = base.get(key)
        if type(old) is not dict or type(new) is not dict or key == "figures":
            continue
        if key == "grid":
            new = {name: replace_axis(name, old.get(name), each) for name, each in new.items()}
        elif key == "sample" and "table" in new:
            continue
        elif key == "params":
            new = {name: _amend(old.get(name), each) for name, each in new.items()}
        elif key in ("sample", "fit"):
            nested = [name for name in new if type(old.get(name)) is dict and type(new[name]) is dict]
            new = {**new, **{name: {**old[name], **new[name]} for name in nested}}
        keys[key] = {**old, **new}
    return keys
