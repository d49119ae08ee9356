"""Which options each kind of figure uses, so that an option with no effect gets a warning."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_OPTIONS = ("variable", "row", "col", "label", "xscale", "yscale", "diagonal", "mark")
# Every kind also takes `kind`, `select` and `title`.
_OPTIONS_BY_KIND = {
    "lines": (*_PANEL_OPTIONS, "x", "hue", "over", "band", "runs", "baseline", "dots"),
    "points": (*_PANEL_OPTIONS, "x", "hue", "over"),
    "scatter": (*_PANEL_OPTIONS, "x", "hue", "over", "band"),
    "branches": (*_PANEL_OPTIONS, "x", "hue"),
    "bars": ("variable", "row", "col", "label", "xscale", "x", "hue", "over", "band"),
    "matrix": ("variable", "row", "col", "label", "x", "over"),
    "heatmap": (*_PANEL_OPTIONS, "x", "y", "over", "cscale", "contours", "baseline"),
    "images": (*_PANEL_OPTIONS, "x", "y", "over", "cscale", "contours", "baseline"),
    "histogram": (*_PANEL_OPTIONS, "hue", "over"),
    "sensitivity": ("variable",),
    "components": (),
    "fit": ("variable", "label", "yscale"),
    "posterior": ("variable",),
    "decision": ("variable",),
}
DECISION_PANELS = ("expected", "pareto", "evppi")  # the values of `variable` in a figure of a decision
# These values ask for nothing to be changed, so no kind of figure warns of them.
_NEUTRAL_VALUES: dict[str, Any] = {"band": "none", "contours": False, "diagonal": False, "over": []}
_NEUTRAL_VALUES |= dict.fromkeys(("xscale", "yscale", "cscale"), "linear")

FigureSpec = dict[str, Any]  # a figure's options by name, as `sweep.plot` takes them
UnusedOptions = dict[str, str]  # the options that had no effect, each with the reason


class DrawnFigure(NamedTuple):
    """A figure, and the options that had no effect on it, in two groups by cause."""

    figure: "Figure"
    unused: UnusedOptions  # they do not apply to this figure
    lacking_data: UnusedOptions  # the result lacks a dimension or value for them, as when a grid is cut down


def inapplicable_options(kind: str, spec: Mapping[str, Any]) -> UnusedOptions:
    """The options in `spec` that this kind of figure does not use, each with the reason."""
    unused = {}
    for option, value in spec.items():
        if option in ("kind", "select", "title", *_OPTIONS_BY_KIND[kind]) or _NEUTRAL_VALUES.get(option) == value:
            continue
        kinds = " or ".join(other for other, options in _OPTIONS_BY_KIND.items() if option in options)
        unused[option] = f"the figure is of kind {kind}, and that is for {kinds}"
    if kind in ("bars", "scatter") and isinstance(spec.get("band"), list):
        unused["band"] = "bars show the mean and its standard error, and quantiles are for lines"
    return unused


def unused_options_warning(unused: UnusedOptions) -> str:
    """The text of a warning about options that had no effect, or "" if there are none."""
    return " ".join(f"The option `{option}` had no effect: {reason}." for option, reason in unused.items())
