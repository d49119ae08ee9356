"""Reading `figures:`. Kept apart from the drawing, so that a request is checked without loading matplotlib."""

import sys
from typing import Any

from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.types import choices_of, keys_of
from sweep.request.types.figures import DecisionOptions, FigureKind, FigureOptions, MarkedPoint, NamedBand
from sweep.request.types.options import Scale
from sweep.store.naming import folded

KINDS = choices_of(FigureKind)
SCALES = choices_of(Scale)
ROLES = ("x", "y", "hue", "row", "col")
OPTIONS = keys_of(FigureOptions)
DISKS_IGNORE_CASE = sys.platform in ("win32", "darwin")


def _read_band(key: str, given: object) -> str | list[float]:
    """Read `band`: the name of one, or its lower and upper quantiles."""
    if isinstance(given, str) and given in choices_of(NamedBand):
        return given
    ends = read.sequence(key, given)
    if len(ends) == 2:
        low, high = (read.number(key, end) for end in ends)
        if 0 <= low < high <= 1:
            return [low, high]
    raise read.refuse(key, given, "give sem, none, or two quantiles such as [0.05, 0.95]")


def _read_contours(key: str, given: object) -> bool | list[float]:
    """Read `contours`: a flag, or the levels, which are sorted."""
    levels = read.parse_bool(given)
    if isinstance(levels, bool):
        return levels
    return sorted({read.number(key, level) for level in read.sequence(key, levels)})


def read_dimensions(key: str, given: object) -> list[str]:
    """Read a dimension's name, or a list of them. None and an empty list name none."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return []
    return list(dict.fromkeys(normalise_key(str(name)) for name in read.sequence(key, given)))


def read_figure_options(key: str, given: object) -> dict[str, Any]:
    """Read and check the options of one figure."""
    spec = read.mapping(key, given, OPTIONS)
    for option, allowed in (("kind", KINDS), ("xscale", SCALES), ("yscale", SCALES), ("cscale", SCALES)):
        if option in spec:
            read.choice(f"{key}.{option}", spec[option], allowed)
    read.mapping(f"{key}.select", spec.get("select"))
    for option, most in (("dots", 10**9), ("runs", 1000)):
        if option in spec:
            spec[option] = read.integer(f"{key}.{option}", spec[option], 1, most)
    if "over" in spec:
        spec["over"] = read_dimensions(f"{key}.over", spec["over"])
    if "decide" in spec:
        spec["decide"] = read.mapping(f"{key}.decide", spec["decide"], keys_of(DecisionOptions))
    if "band" in spec:
        spec["band"] = _read_band(f"{key}.band", spec["band"])
    if "contours" in spec:
        spec["contours"] = _read_contours(f"{key}.contours", spec["contours"])
    if "diagonal" in spec:
        spec["diagonal"] = read.flag(f"{key}.diagonal", spec["diagonal"])
    if "mark" in spec:
        mark = read.mapping(f"{key}.mark", spec["mark"], keys_of(MarkedPoint))
        if any(len(read.sequence(f"{key}.mark", mark.get(axis))) != 3 for axis in "xy"):
            raise read.refuse(f"{key}.mark", mark, "give {x: [low, value, high], y: [low, value, high]}")
    return spec


def _check_names(names: list[str]) -> None:
    """Check that each figure can have files of its own. Windows allows a word such as aux inside STORE.aux.png."""
    first_names: dict[str, str] = {}
    for name in names:
        if not name.isidentifier():
            raise read.refuse("the figure name", name, "use letters, digits and _")
        first = first_names.setdefault(folded(name), name)
        if first != name and DISKS_IGNORE_CASE:
            fix = f"its files would replace those of the figure {first!r}, since this system ignores case; rename one"
            raise read.refuse("the figure name", name, fix)


def read_figures(given: object) -> dict[str, Any] | None:
    """Read `figures` into each figure's options, by name. Empty for the default figure, and None for no figures."""
    if isinstance(read.parse_bool(given), bool):
        return {} if read.parse_bool(given) else None
    figures = {
        name: read_figure_options(f"figures.{name}", spec) for name, spec in read.mapping("figures", given).items()
    }
    _check_names(list(figures))
    return read.json_value("figures", figures)
