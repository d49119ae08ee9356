"""`sweep.plot`, and saving figures beside a store. matplotlib is loaded only when a figure is drawn."""

import contextlib
import io
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from sweep import __version__
from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.kernels.runtime.digests import digest
from sweep.request.keywords import explicit_arguments, sentinel, with_keyword_suggestions
from sweep.request.options.figures import ROLES, read_figure_options
from sweep.request.types.axes import Numbers
from sweep.request.types.figures import Band, DecisionOptions, FigureKind, MarkedPoint, Selection
from sweep.request.types.options import Scale
from sweep.store.descriptions import without_inherited_attrs
from sweep.store.files import replace_file
from sweep.store.reading import as_dataset
from sweep.store.zarr_files import METADATA

from .drawing_process import run_tasks
from .options import DECISION_PANELS, DrawnFigure, FigureSpec, inapplicable_options, unused_options_warning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .style import UserAxes

_FORMATS = ("png", "pdf")
# A result that is not a sweep has only one kind of figure, which these variables identify.
_KIND_BY_VARIABLE = {
    "observed_statistic": "posterior",
    "fitted": "fit",
    "scores": "components",
    "S1": "sensitivity",
    "prcc": "sensitivity",
}


def _required_kind(ds: xr.Dataset) -> str | None:
    """The only kind of figure that suits a fit, a match or a sensitivity analysis; None for any other result."""
    if "status" in ds:
        return None
    return next((kind for name, kind in _KIND_BY_VARIABLE.items() if name in ds), None)


def _shows_a_decision(ds: xr.Dataset, spec: FigureSpec) -> bool:
    """Whether to draw the figure of a decision. Its variables may also be drawn as a sweep's are, by giving roles."""
    if "kind" in spec:
        return spec["kind"] == "decision"
    variables = read.sequence("variable", spec.get("variable", DECISION_PANELS))
    is_a_decision = "among" in ds.attrs and {"expected", "evpi"} <= set(ds.data_vars)
    return is_a_decision and set(variables) <= set(DECISION_PANELS) and not set(spec) & set(ROLES)


def _draw(
    ds: xr.Dataset, spec: FigureSpec, new_figure: Callable[..., "Figure"], ax: "UserAxes | None" = None
) -> DrawnFigure:
    """Draw a result as `spec` asks, in the axes `ax` if they are given, and otherwise in a figure from `new_figure`."""
    from . import decisions, facets, studies
    from .style import axes_factory

    ds = without_inherited_attrs(ds)
    if "decide" in spec:
        ds, spec = decisions.decide_among_selected(ds, spec)
    if _shows_a_decision(ds, spec):
        figure = decisions.draw_decision(ds, spec, axes_factory(new_figure, ax))
        return DrawnFigure(figure, inapplicable_options("decision", spec), {})
    required_kind = _required_kind(ds)
    kind = required_kind or spec.get("kind", "")
    if kind == "posterior" and spec.get("kind") == "fit":  # a fit by statistics has counts to show too
        kind = "fit"
    if kind in ("fit", "posterior") and not required_kind:
        raise SweepError(f"A figure of kind {kind!r} needs the result of sweep.fit.")
    if kind not in studies.KINDS:
        return facets.draw_facets(ds, spec, axes_factory(new_figure, ax))
    unused = studies.unused_options(ds, kind, spec)
    return DrawnFigure(studies.KINDS[kind](ds, spec, axes_factory(new_figure, ax)), unused, {})


@with_keyword_suggestions
def plot(
    ds: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    figure: str | None = None,
    *,
    ax: "UserAxes | None" = None,
    kind: FigureKind = sentinel(None),
    variable: str | Sequence[str] = sentinel(None),
    x: str = sentinel(None),
    y: str = sentinel(None),
    hue: str = sentinel(None),
    row: str = sentinel(None),
    col: str = sentinel(None),
    over: str | Sequence[str] = sentinel(None),
    select: Selection = sentinel(None),
    xscale: Scale = sentinel(None),
    yscale: Scale = sentinel(None),
    cscale: Scale = sentinel("linear"),
    contours: Numbers | bool = sentinel(False),
    band: Band = sentinel("sem"),
    runs: int = sentinel(None),
    label: str = sentinel(None),
    title: str = sentinel(None),
    baseline: float = sentinel(None),
    dots: int = sentinel(None),
    diagonal: bool = sentinel(False),
    mark: MarkedPoint = sentinel(None),
    decide: DecisionOptions = sentinel(None),
) -> "Figure":
    """Draw a figure of a sweep, a fit, or a result of `sweep.risk`, `decide`, `sensitivity` or `match`.

    With no options, a figure that suits the result is chosen. The options from `kind` on are also those of `figures` in
    a request, and of the command `plot`. See docs/reference.md#figures. An option that the figure cannot use gets a
    warning.

    Args:
        ds: The result to draw, one of its variables, or the path of a store.
        figure: The name of a figure that the request or experiment defined under `figures`. With no name and no
            options, the first of those is drawn.
        ax: Your own matplotlib axes to draw in, one for each panel. By default, a new figure is made.
        kind: The kind of figure: "lines", "heatmap", "images" (one run's spatial lattice, over time), "points",
            "branches" (a bifurcation diagram of equilibria), "bars", "matrix" (derivatives with respect to a matrix's
            elements), "histogram", "risk" (an event's probability over time), "sensitivity", "components" (principal
            components of probes), "scatter" (one result against another), "decision", "fit" (counts and fitted
            values) or "posterior" (the draws and statistics of a fit by `statistics`).
        variable: The name of the variable to draw. Several names make a dimension called `variable`, which `hue`, `row`
            or `col` can take. `EVENT_risk` is the probability that the event EVENT has happened by the last step.
            A decision has the panels "expected", "pareto" and "evppi".
        x: The dimension along the horizontal axis, such as "time" or a parameter of the grid. Any of `x`, `y`, `hue`,
            `row` and `col` that you leave out is chosen from the remaining dimensions: time first, then the longest.
            It may also name a result, to draw `variable` (or a result named by `y`) against it, with a point for each
            cell.
        y: The dimension along the vertical axis. Giving it makes a heat map, with the variable as colour.
        hue, row, col: The dimensions whose values get a colour each, a row of panels each and a column of panels each.
            Give "replicate" to draw each run by itself, in place of their mean.
        over: The dimension, or dimensions, to pool, as replicates are. A line is then the median of all their runs, and
            its band holds the central 95%. For a result that is true or false, a risk or a summary, it is the mean, and
            the band holds 95% of the cells. By default, a `sample` that was drawn from a fit is pooled in a risk or a
            trajectory, which gives the posterior predictive band. `[]` pools nothing.
        select: The part of the result to draw, as `{dimension: value}`. In place of one value, give a list of values or
            `{"between": [low, high]}`. Numbers match within rounding.
        xscale, yscale: The scales of the horizontal and vertical axes: "linear" or "log". By default, an axis whose
            values were made by `geomspace` is logarithmic.
        cscale: The scale of a heat map's colours: "linear" or "log". On a log scale, values of 0 or less, and those
            over 8 powers of ten below the largest, are black.
        contours: Contour lines on a heat map: True for automatic levels, or a list of the levels.
        band: The shaded band about each line: "sem" for the mean over replicates plus and minus its standard error,
            or two quantiles, such as `[0.05, 0.95]`, for a band about the median. "none" leaves out the default band,
            and keeps its line. A risk or a threshold has its own interval in place of a standard error.
        runs: The number of individual runs to add to a figure of lines, each as a thin line.
        label: The label of the variable's axis, or of the colour bar. By default, the variable's description and units.
        title: The figure's title.
        baseline: A value of `x`, such as that of a control, whose result is drawn as a horizontal reference line and
            left out of the curve. A heat map only leaves that value out.
        dots: The spacing of dots on a line: 5 puts one at every fifth point. By default, only lines of up to 15 points
            and isolated points get dots.
        diagonal: True to draw the line y = x.
        mark: A point to add with error bars, such as a field estimate, as
            `{"x": [low, value, high], "y": [low, value, high]}`.
        decide: The arguments of `sweep.decide`, as `{"maximise": "catch_sum", "among": "h"}`, to draw that decision in
            place of the sweep. If `select` lists some of the alternatives, the decision is among those.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100)
        >>> sweep.plot(ds, x="time", col="r", band=[0.05, 0.95]).savefig("ricker.png")
    """
    options = explicit_arguments(locals(), "ds", "figure", "ax")
    import matplotlib.pyplot as plt

    from .panels import names_a_result
    from .style import STYLE

    ds = as_dataset(ds)
    stored = json.loads(ds.attrs.get("figures", "{}"))
    if figure is not None and figure not in stored:
        raise unknown("figure", figure, stored)
    spec = read_figure_options("plot", options)
    for role in ROLES if "decide" not in spec else ():
        is_a_result = role in ("x", "y") and names_a_result(ds, spec.get("x"))
        if role in spec and spec[role] not in (*ds.dims, "variable", "time") and not is_a_result:
            raise unknown(f"dimension for {role}:", spec[role], [*ds.dims, *(ds.data_vars if role == "x" else ())])
    if figure:
        spec = stored[figure] | spec
    elif not spec:
        spec = next(iter(stored.values()), {})
    with plt.rc_context(STYLE):
        drawn = _draw(ds, spec, plt.figure, ax)
        is_interactive = plt.isinteractive()
    # A notebook's backend turns interactive mode on with the first figure. If `rc_context` were left to turn it off
    # again, no later figure would show.
    plt.rcParams["interactive"] = is_interactive
    if unused := {option: why for option, why in (drawn.unused | drawn.lacking_data).items() if option in options}:
        warnings.warn(unused_options_warning(unused), SweepWarning, stacklevel=3)
    return drawn.figure


def figure_paths(store: Path, name: str) -> list[Path]:
    """The paths of a named figure's PNG and PDF files, which lie beside the store."""
    return [store.with_name(f"{store.name.removesuffix('.zarr')}.{name}.{suffix}") for suffix in _FORMATS]


def _provenance_stamp(ds: xr.Dataset, spec: FigureSpec) -> str:
    """A digest of a figure's inputs, which is saved in its file to tell later whether the file is up to date."""
    made_from = [ds.attrs.get(key) for key in ("request", "fingerprint", "versions", "data_digest")]
    return f"ecosweep {digest(made_from, spec, __version__, metadata.version('matplotlib'))}"


def _is_current(file: Path, stamp: str, store: Path) -> bool:
    """Whether a figure's file exists, is no older than the store's metadata, and contains `stamp`."""
    with contextlib.suppress(OSError):
        is_newer = file.stat().st_mtime >= (store / METADATA).stat().st_mtime
        return is_newer and stamp.encode() in file.read_bytes()
    return False


@contextlib.contextmanager
def _figure_to_save(ds: xr.Dataset, spec: FigureSpec) -> Iterator[DrawnFigure]:
    """Draw and lay out a figure without pyplot. Save it inside the `with` block, where our style applies."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    from .style import STYLE, freeze_layout

    with mpl.rc_context(STYLE | {"figure.autolayout": False, "figure.constrained_layout.use": False}):
        drawn = _draw(ds, spec, partial(Figure, dpi=STYLE["savefig.dpi"]))
        freeze_layout(drawn.figure)
        yield drawn


def warm_up() -> None:
    """Draw and discard a small figure, so that matplotlib loads its fonts and fills its caches ahead of need."""
    ds = xr.Dataset({"N": (("time", "replicate"), [[0.0, 1.0], [1.0, 2.0]])}, {"time": [0, 1]})
    with _figure_to_save(ds, {}) as drawn:
        for kind in _FORMATS:
            drawn.figure.savefig(io.BytesIO(), format=kind)


class SaveOutcome(NamedTuple):
    """What there is to report after an attempt to save a figure."""

    failure: str = ""  # why the figure was not saved, or "" if it was
    warning: str = ""  # which options had no effect or which characters the font lacks, or ""


def save_figure(ds: xr.Dataset, spec: FigureSpec, files: list[Path], is_stored: bool = False) -> SaveOutcome:
    """Draw one figure and write it to each of `files`, in the format of the file's suffix.

    Errors are returned and not raised, since the sweep's results are safe and must still be reported. `is_stored` says
    that `spec` came from the stored request. Such a figure adapts without a warning to a grid that has been cut down.
    """
    from .style import missing_glyphs

    try:
        with missing_glyphs() as characters, _figure_to_save(ds, spec) as drawn:
            for file in files:
                temporary = file.with_name(f".{file.name}.{os.urandom(8).hex()}.partial")
                drawn.figure.savefig(
                    temporary, format=file.suffix[1:], metadata={"Keywords": _provenance_stamp(ds, spec)}
                )
                replace_file(temporary, file)
    except Exception as error:
        return SaveOutcome(failure=str(error) or repr(error))
    warning = unused_options_warning(drawn.unused if is_stored else drawn.unused | drawn.lacking_data)
    if characters:
        warning += (
            f" The font lacks {''.join(characters[:10])!r}, so boxes are drawn instead. Name a font that has these "
            "characters as font.family in matplotlib's settings (matplotlibrc)."
        )
    return SaveOutcome(warning=warning.strip())


def save_figures(ds: xr.Dataset, store: Path, specs: dict[str, FigureSpec], redraw: bool = True) -> list[Path]:
    """Write the figures named in `specs` beside a store, as PNG and PDF, and return their paths.

    A figure that cannot be drawn gets a warning, and is left out. The default figure, "overview", is written if `specs`
    is empty, or if none of its figures can be drawn. Unless `redraw` is true, files that were made from the same result
    and options are kept.
    """
    wanted = specs or {"overview": {}}
    tasks = {}
    for name, spec in wanted.items():
        files = figure_paths(store.absolute(), name)
        if redraw or not all(_is_current(file, _provenance_stamp(ds, spec), store) for file in files):
            tasks[name] = partial(save_figure, ds, spec, files, is_stored=True)
    outcomes = dict(zip(tasks, run_tasks(list(tasks.values())), strict=True))
    written = []
    for name in wanted:
        failure, warning = outcomes.get(name, SaveOutcome())
        if failure:
            warnings.warn(f"The figure {name!r} was not drawn: {failure}", SweepWarning, stacklevel=2)
            continue
        written += figure_paths(store, name)
        if warning:
            warnings.warn(f"The figure {name!r}: {warning}", SweepWarning, stacklevel=2)
    if specs and not written:
        return save_figures(ds, store, {}, redraw)
    return written
