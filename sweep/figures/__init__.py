"""Figures. matplotlib is loaded only when one is drawn."""

import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.request.figures import ROLES, read_spec
from sweep.request.keywords import DEFAULT, given, suggesting

_OWN_KIND = {"fitted": "fit", "scores": "components", "S1": "sensitivity", "prcc": "sensitivity"}


def _draw(ds: xr.Dataset, spec: dict[str, Any], new_figure: Callable[..., Any], ax: Any = None) -> Any:
    from . import facets, studies
    from .style import canvas

    own = [kind for name, kind in _OWN_KIND.items() if name in ds and "status" not in ds]
    kind = own[0] if own else spec.get("kind", "")
    if kind == "fit" and not own:
        raise SweepError("A figure of kind 'fit' needs the result of sweep.fit.")
    return (getattr(studies, kind) if kind in _OWN_KIND.values() else facets.draw)(ds, spec, canvas(new_figure, ax))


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
        if role in spec and spec[role] not in (*ds.dims, "variable"):
            raise unknown(f"dimension for {role}:", spec[role], ds.dims)
    base = stored[figure] if figure else {} if spec else next(iter(stored.values()), {})
    with plt.rc_context(STYLE):
        return _draw(ds, {**base, **spec}, plt.figure, ax)


def save_figures(ds: xr.Dataset, store: Path, specs: dict[str, Any]) -> list[Path]:
    """Write figures beside a store, as PNG and PDF. If none of those asked for suits the data, the default one."""
    import matplotlib as mpl
    from matplotlib.figure import Figure

    from .style import STYLE

    written = []
    for name, spec in (specs or {"overview": {}}).items():
        try:
            with mpl.rc_context(STYLE):
                figure = _draw(ds, spec, Figure)
                for suffix in ("png", "pdf"):
                    path = store.with_name(f"{store.name.removesuffix('.zarr')}.{name}.{suffix}")
                    draft = path.with_name(f".{store.name}.{os.urandom(8).hex()}.partial")
                    figure.savefig(draft, format=suffix)
                    figure.set_layout_engine("none")  # laying out is most of the cost, and once is enough
                    written.append(draft.replace(path))
        except Exception as error:  # the results are safe, and must still be reported
            warnings.warn(f"The figure {name!r} was not drawn: {error}", SweepWarning, stacklevel=2)
    return written if written or not specs else save_figures(ds, store, {})
