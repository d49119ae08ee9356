"""The attribute that records which outputs `stop` held at values that the model would have left.

The runs themselves only warn of that. A decision that is made later, from the store, needs to know it too.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any

ATTRIBUTE = "held_after_stop"

HeldOutput = tuple[str, str]  # the output, and the observer that counted its held value


def held_outputs(attrs: Mapping[Any, Any]) -> set[HeldOutput]:
    """Return the held outputs that a result's attributes record."""
    return {(output, observer) for output, observer in json.loads(attrs.get(ATTRIBUTE, "[]"))}


def attribute_with(attrs: Mapping[Any, Any], added: Iterable[HeldOutput] = ()) -> dict[str, str]:
    """Return the attribute for the held outputs in `attrs` and any `added` ones, or no attribute if there are none."""
    held = held_outputs(attrs) | set(added)
    return {ATTRIBUTE: json.dumps(sorted(held))} if held else {}
