"""Laying overrides on a request."""

from collections.abc import Mapping
from typing import Any

from sweep import values as read

from .grid import FORMS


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
        elif key == "params":  # an option of a series may be changed alone, while another source replaces it
            amended = [
                name
                for name in new
                if type(old.get(name)) is dict and type(new[name]) is dict and not {"series", "table"} & set(new[name])
            ]
            new = {**new, **{name: {**old[name], **new[name]} for name in amended}}
        elif key in ("sample", "fit"):
            nested = [name for name in new if type(old.get(name)) is dict and type(new[name]) is dict]
            new = {**new, **{name: {**old[name], **new[name]} for name in nested}}
        keys[key] = {**old, **new}
    return keys
