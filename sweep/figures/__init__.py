"""Figures. matplotlib is loaded only when one is drawn."""

import contextlib
import io
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from sweep import __version__
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.kernels.runtime.digests import digest
from sweep.request.keywords import given, suggesting, unset
from sweep.request.options.figures import ROLES, read_spec
from sweep.store.descriptions import with_own_attrs
from sweep.store.reading import as_dataset
from sweep.store.zarr_files import METADATA

from .drawing_process import share_out
from .options import Drawn, in_words

_FORMATS = ("png", "pdf")
# A result that is not a sweep has one kind of figure. These are the variables that show which.
_KIND_BY_VARIABLE = {"fitted": "fit", "scores": "components", "S1": "sensitivity", "prcc": "sensitivity"}


def _own_kind(ds: xr.Dataset) -> str | None:
    if "status" in ds:
        return None
    return next((kind for name, kind in _KIND_BY_VARIABLE.items() if name in ds), None)


def _draw(ds: xr.Dataset, spec: dict[str, Any], new_figure: Callable[..., Any], ax: Any = None) -> Drawn:
    from . import facets, studies
    from .style import canvas

    ds = with_own_attrs(ds)
    own_kind = _own_kind(ds)
    kind = own_kind or spec.get("kind", "")
    if kind == "fit" and not own_kind:
        raise SweepError("A figure of kind 'fit' needs the result of sweep.fit.")
    if kind not in studies.KINDS:
        return facets.draw(ds, spec, canvas(new_figure, ax))
    unused = studies.unused_options(ds, kind, spec)
    return Drawn(studies.KINDS[kind](ds, spec, canvas(new_figure, ax)), unused, {})


@suggesting
def plot(
    ds: xr.Dataset | xr.DataArray | str | os.PathLike[str],
    figure: str | None = None,
    *,
    ax: Any = None,
    kind: str = unset(None),
    variable: str | Sequence[str] = unset(None),
    x: str = unset(None),
    y: str = unset(None),
    hue: str = unset(None),
    row: str = unset(None),
    col: str = unset(None),
    select: Mapping[str, Any] = unset(None),
    xscale: str = unset(None),
    yscale: str = unset(None),
    cscale: str = unset("linear"),
    contours: Sequence[float] | bool = unset(False),
    band: str | Sequence[float] = unset("sem"),
    runs: int = unset(None),
    label: str = unset(None),
    title: str = unset(None),
    baseline: float = unset(None),
    dots: int = unset(None),
    diagonal: bool = unset(False),
    mark: Mapping[str, Any] = unset(None),
) -> Any:
    """Draw a sweep, a fit, a risk, a sensitivity or a match. With no options, it picks a figure that suits the result.

    The options from `kind` on are also those of `figures` in a request, and of the command `plot`. See
    docs/reference.md#figures. An option that the figure cannot use gets a warning.

    Args:
        ds: The result to draw, one of its variables, or the path of a store.
        figure: The name of one of an experiment's figures. With no name and no options, the first is drawn.
        ax: Your own matplotlib axes to draw in, one for each panel.
        kind: "lines", "heatmap", "images" (a lattice of one run, over time), "points", "branches" (of equilibria),
            "bars", "matrix" (of derivatives), "histogram", "risk" (over time), "sensitivity", "components" or "fit".
        variable: One name, or several, which make a dimension called `variable`. `EVENT_risk` is the probability of an
            event by the last step.
        x, y: The dimensions along the axes; `y` makes a heat map. A role that is left open goes to the longest
            dimension.
        hue, row, col: The dimensions that colours, rows of panels and columns of panels tell apart. With
            "replicate", each run is drawn by itself.
        select: `{dimension: value}`, a list of values, or `{"between": [low, high]}`. Numbers match within rounding.
        xscale, yscale: "linear" or "log". By default, an axis made by `geomspace` is logarithmic.
        cscale: "log" for colours. What lies at 0, or 8 powers of ten below the top, is then black.
        contours: On a heat map: True, or the levels.
        band: About a line: "sem" for the mean and its standard error, "none", or two quantiles about the median, such
            as `[0.05, 0.95]`.
        runs: So many single runs, as thin lines.
        label: Of the values' axis, or of the colour bar.
        title: Of the figure.
        baseline: A value of `x` to draw as a level line.
        dots: A dot at every nth point of a line.
        diagonal: True to draw the line y = x.
        mark: A point with error bars, as `{"x": [low, value, high], "y": [low, value, high]}`.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100)
        >>> sweep.plot(ds, x="time", col="r", band=[0.05, 0.95]).savefig("ricker.png")
    """
    options = given(locals(), "ds", "figure", "ax")
    import matplotlib.pyplot as plt

    from .style import STYLE

    ds = as_dataset(ds)
    stored = json.loads(ds.attrs.get("figures", "{}"))
    if figure is not None and figure not in stored:
        raise unknown("figure", figure, stored)
    spec = read_spec("plot", options)
    for role in ROLES:
        if role in spec and spec[role] not in (*ds.dims, "variable", "time"):
            raise unknown(f"dimension for {role}:", spec[role], ds.dims)
    if figure:
        spec = stored[figure] | spec
    elif not spec:
        spec = next(iter(stored.values()), {})
    with plt.rc_context(STYLE):
        drawn = _draw(ds, spec, plt.figure, ax)
        is_interactive = plt.isinteractive()
    # A notebook's backend switches this on with the first figure. Were it put back, no later one would show.
    plt.rcParams["interactive"] = is_interactive
    if unused := {option: why for option, why in (drawn.unused | drawn.lacking).items() if option in options}:
        warnings.warn(in_words(unused), SweepWarning, stacklevel=3)
    return drawn.figure


def files_of(store: Path, name: str) -> list[Path]:
    return [store.with_name(f"{store.name.removesuffix('.zarr')}.{name}.{suffix}") for suffix in _FORMATS]


def _stamp(ds: xr.Dataset, spec: dict[str, Any]) -> str:
    """A digest of all that a figure is made from. It is kept in the file, to tell later if it is current."""
    made_from = [ds.attrs.get(key) for key in ("request", "fingerprint", "versions", "data_digest")]
    return f"ecosweep {digest(made_from, spec, __version__, metadata.version('matplotlib'))}"


def _is_current(file: Path, stamp: str, store: Path) -> bool:
    with contextlib.suppress(OSError):
        is_newer = file.stat().st_mtime >= (store / METADATA).stat().st_mtime
        return is_newer and stamp.encode() in file.read_bytes()
    return False


@contextlib.contextmanager
def _laid_out(ds: xr.Dataset, spec: dict[str, Any]) -> Iterator[Drawn]:
    """A figure that is ready to be saved, within this."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    from .style import STYLE, lay_out

    with mpl.rc_context(STYLE | {"figure.autolayout": False, "figure.constrained_layout.use": False}):
        drawn = _draw(ds, spec, partial(Figure, dpi=STYLE["savefig.dpi"]))
        lay_out(drawn.figure)
        yield drawn


def rehearse() -> None:
    """Draw a figure and throw it away. A process's first takes longest, as it loads fonts and fills caches."""
    ds = xr.Dataset({"N": (("time", "replicate"), [[0.0, 1.0], [1.0, 2.0]])}, {"time": [0, 1]})
    with _laid_out(ds, {}) as drawn:
        for kind in _FORMATS:
            drawn.figure.savefig(io.BytesIO(), format=kind)


class Saved(NamedTuple):
    failure: str = ""  # why there is no figure
    remark: str = ""  # which options had no effect


def save(ds: xr.Dataset, spec: dict[str, Any], files: list[Path], is_stored: bool = False) -> Saved:
    """Draw one figure into some files. It raises nothing, since the results are safe, and must still be reported.

    A figure that `is_stored` with its request adapts without remark to a grid that has been cut down.
    """
    try:
        with _laid_out(ds, spec) as drawn:
            for file in files:
                draft = file.with_name(f".{file.name}.{os.urandom(8).hex()}.partial")
                drawn.figure.savefig(draft, format=file.suffix[1:], metadata={"Keywords": _stamp(ds, spec)})
                draft.replace(file)
    except Exception as error:
        return Saved(failure=str(error) or repr(error))
    return Saved(remark=in_words(drawn.unused if is_stored else drawn.unused | drawn.lacking))


def save_figures(ds: xr.Dataset, store: Path, specs: dict[str, Any], redraw: bool = True) -> list[Path]:
    """Write figures beside a store, as PNG and PDF. If none of those asked for suits the data, the default one.

    Unless they are to be drawn again anyway, those that were made from this very result and options are kept.
    """
    wanted = specs or {"overview": {}}
    tasks = {}
    for name, spec in wanted.items():
        files = files_of(store.absolute(), name)
        if redraw or not all(_is_current(file, _stamp(ds, spec), store) for file in files):
            tasks[name] = partial(save, ds, spec, files, is_stored=True)
    outcomes = dict(zip(tasks, share_out(list(tasks.values())), strict=True))
    written = []
    for name in wanted:
        failure, remark = outcomes.get(name, Saved())
        if failure:
            warnings.warn(f"The figure {name!r} was not drawn: {failure}", SweepWarning, stacklevel=2)
            continue
        written += files_of(store, name)
        if remark:
            warnings.warn(f"The figure {name!r}: {remark}", SweepWarning, stacklevel=2)
    if specs and not written:
        return save_figures(ds, store, {}, redraw)
    return written
