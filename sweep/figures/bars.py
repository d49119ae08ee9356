"""Bar charts and matrix plots of a value for each label, such as each parameter or each part of an invasion rate."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patches import Patch

from .labelled import is_partition_dim, parse_matrix_labels
from .options import FigureSpec
from .panels import Arrangement, Indexer
from .plots import hue_groups
from .style import Legend, axis_label, escape_mathtext, format_values

_MAX_ANNOTATED_SIZE = 10  # a matrix with more rows or columns than this has no numbers written in it
_MAX_LABELLED_SIZE = 20  # and with more than this, its rows or columns are not named


def _bar_labels(view: Arrangement) -> list[str]:
    """The label of each bar. The names of parameters and parts keep their underscores."""
    coord = view.ds[view.roles["x"]]
    are_identifiers = coord.name == "parameter" or is_partition_dim(coord.name)
    return [escape_mathtext(label) for label in coord.values] if are_identifiers else format_values(coord.values)


def draw_bars(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw one panel of horizontal bars, each the mean over replicates with its standard error."""
    legend = Legend()
    labels = _bar_labels(view)
    rows = np.arange(len(labels))
    groups = hue_groups(view, indexer)
    height = 0.8 / len(groups)
    for number, hue in enumerate(groups):
        mean, sem = view.average(hue.indexer)
        errors = None if sem is None or spec.get("band") == "none" else sem.values
        centres = rows - 0.4 + height * (number + 0.5)
        ax.barh(centres, mean.values, height, xerr=errors, color=hue.colour, error_kw={"lw": 0.8})
        for centre in centres[~np.isfinite(mean.values)]:
            ax.text(0, centre, " no result", va="center", fontsize=7, color="grey")
        legend[hue.name] = Patch(color=hue.colour)
    ax.axvline(0, color="grey", lw=0.6)
    ax.set_yticks(rows, labels, fontsize=min(9, 150 / len(rows)))
    ax.yaxis.set_inverted(True)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)  # signed decimals are too wide for more
    ax.set_xlabel(escape_mathtext(spec.get("label", "")) or axis_label(view.variable(indexer)))
    ax.set_ylabel("")
    return legend


def _label_classes(axis: Axis, labels: list[str], **style: Any) -> None:
    """Label each row or column of a matrix with its class, unless there are too many."""
    if len(labels) <= _MAX_LABELLED_SIZE:
        axis.set_ticks(range(len(labels)), format_values(labels), fontsize=8, **style)


def draw_matrix(ax: Axes, view: Arrangement, indexer: Indexer, spec: FigureSpec) -> Legend:
    """Draw the derivatives with respect to one matrix's elements as an image of that matrix. Zeros are left white."""
    layout = parse_matrix_labels(view.ds["parameter"].values)
    assert layout
    values = view.average(indexer).mean.values.reshape(len(layout.rows), -1)
    all_values = np.ma.masked_invalid(view.average({"variable": indexer.get("variable", 0)}).mean.values).filled(0)
    largest = float(abs(all_values).max()) or 1.0
    has_negatives = all_values.min() < -0.01 * largest
    norm = CenteredNorm(halfrange=largest) if has_negatives else Normalize(0, largest)
    colours = mpl.colormaps["RdBu" if has_negatives else "Blues"].with_extremes(bad="0.6", under="white")
    shown = values if has_negatives else np.where(values == 0, -largest, values)
    image = ax.imshow(shown, cmap=colours, norm=norm, aspect="auto", interpolation="nearest")
    if max(values.shape) <= _MAX_ANNOTATED_SIZE:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * largest else "black"
            ax.text(column, row, f"{value:.2g}" if value else "", ha="center", va="center", size=6, color=colour)
    _label_classes(ax.xaxis, layout.columns, rotation=40, ha="right", rotation_mode="anchor")
    _label_classes(ax.yaxis, layout.rows)
    ax.set_xlim(-0.5, len(layout.columns) - 0.5)
    ax.set_ylim(len(layout.rows) - 0.5, -0.5)
    ax.set_xlabel(f"column of {layout.name}")
    ax.set_ylabel(f"row of {layout.name}")
    ax.figure.colorbar(
        image, ax=ax, label=escape_mathtext(spec.get("label", "")) or axis_label(view.variable(indexer)), aspect=30
    )
    return {}


KINDS = {"bars": draw_bars, "matrix": draw_matrix}
