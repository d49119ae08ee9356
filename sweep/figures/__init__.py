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
from typing import Any

import xarray as xr

from sweep import __version__
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.kernels.runtime.digests import digest
from sweep.request.figures import ROLES, read_spec
from sweep.request.keywords import DEFAULT, given, suggesting
from sweep.store.zarr_files import METADATA

from .pool import share_out

_FORMATS = ("png", "pdf")
# A result that is not a sweep has one kind of figure. These are the variables that show which.
_KIND_BY_VARIABLE = {"fitted": "fit", "scores": "components", "S1": "sensitivity", "prcc": "sensitivity"}


def _own_kind(ds: xr.Dataset) -> str | None:
    if "status" in ds:
        return None
    return next((kind for name, kind in _KIND_BY_VARIABLE.items() if name in ds), None)


def _draw(ds: xr.Dataset, spec: dict[str, Any], new_figure: Callable[..., Any], ax: Any = None) -> Any:
    from . import facets, studies
    from .style import canvas

    own_kind = _own_kind(ds)
    kind = own_kind or spec.get("kind", "")
    if kind == "fit" and not own_kind:
        raise SweepError("A figure of kind 'fit' needs the result of sweep.fit.")
    draw = studies.KINDS.get(kind, facets.draw)
    return draw(ds, spec, canvas(new_figure, ax))


@suggesting
def plot(
    ds: xr.Dataset,
    figure: str | None = None,
    *,
    ax: Any = None,
    kind: str = DEFAULT,
    variable: str | Sequence[str] = DEFAULT,
    x: str = DEFAULT,
    y: str = DEFAULT,
    hue: str = DEFAULT,
    row: str = DEFAULT,
    col: str = DEFAULT,
    select: Mapping[str, Any] = DEFAULT,
    xscale: str = DEFAULT,
    yscale: str = DEFAULT,
    cscale: str = DEFAULT,
    contours: Sequence[float] | bool = DEFAULT,
    band: str | Sequence[float] = DEFAULT,
    runs: int = DEFAULT,
    label: str = DEFAULT,
    title: str = DEFAULT,
    baseline: float = DEFAULT,
    dots: int = DEFAULT,
    diagonal: bool = DEFAULT,
    mark: Mapping[str, Any] = DEFAULT,
) -> Any:
    """Draw a sweep, fit, sensitivity or match, and return the matplotlib figure.

    `figure` names one of an experiment's figures; with no name and no options, the first is drawn. `ax` gives the
    axes to draw in, one for each panel. The options are those of `figures:` in a request; see docs/reference.md.
    """
    options = given(locals(), "ds", "figure", "ax")
    import matplotlib.pyplot as plt

    from .style import STYLE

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
    return drawn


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
def _laid_out(ds: xr.Dataset, spec: dict[str, Any]) -> Iterator[Any]:
    """A figure that is ready to be saved, within this."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    from .style import STYLE, lay_out

    with mpl.rc_context(STYLE | {"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure = _draw(ds, spec, partial(Figure, dpi=STYLE["savefig.dpi"]))
        lay_out(figure)
        yield figure


def rehearse() -> None:
    """Draw a figure and throw it away. A process's first takes longest, as it loads fonts and fills caches."""
    ds = xr.Dataset({"N": (("time", "replicate"), [[0.0, 1.0], [1.0, 2.0]])}, {"time": [0, 1]})
    with _laid_out(ds, {}) as figure:
        for kind in _FORMATS:
            figure.savefig(io.BytesIO(), format=kind)


def save(ds: xr.Dataset, spec: dict[str, Any], files: list[Path]) -> str | None:
    """Draw one figure into some files. If that fails, give the reason.

    It raises nothing, since the results are safe, and must still be reported.
    """
    try:
        with _laid_out(ds, spec) as figure:
            for file in files:
                draft = file.with_name(f".{file.name}.{os.urandom(8).hex()}.partial")
                figure.savefig(draft, format=file.suffix[1:], metadata={"Keywords": _stamp(ds, spec)})
                draft.replace(file)
    except Exception as error:
        return str(error)
    return None


def save_figures(ds: xr.Dataset, store: Path, specs: dict[str, Any], redraw: bool = True) -> list[Path]:
    """Write figures beside a store, as PNG and PDF. If none of those asked for suits the data, the default one.

    Unless they are to be drawn again anyway, those that were made from this very result and options are kept.
    """
    wanted = specs or {"overview": {}}
    tasks = {}
    for name, spec in wanted.items():
        files = files_of(store.absolute(), name)
        if redraw or not all(_is_current(file, _stamp(ds, spec), store) for file in files):
            tasks[name] = partial(save, ds, spec, files)
    problems = dict(zip(tasks, share_out(list(tasks.values())), strict=True))
    written = []
    for name in wanted:
        if problems.get(name) is None:
            written += files_of(store, name)
        else:
            warnings.warn(f"The figure {name!r} was not drawn: {problems[name]}", SweepWarning, stacklevel=2)
    if specs and not written:
        return save_figures(ds, store, {}, redraw)
    return written
