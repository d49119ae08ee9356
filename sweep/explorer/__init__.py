"""`sweep.explore`: a sweep's maps in a browser. Bokeh is loaded only when it is called."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, require
from sweep.kernels.model import Model
from sweep.request.keywords import suggesting
from sweep.request.options.execution import read_path

from .source import Source
from .views import View, dimensions, frame, sampled


def _first_view(source: Source, variable: str | None, x: str | None, y: str | None) -> View:
    """It is read here, so that a store which cannot be is refused at once."""
    view = View.of(source.ds, variable, x, y)
    dims = dimensions(source.ds, view.variable)
    for role, given, options in (("x", x, [*dims, *sampled(source.ds)]), ("y", y, dims)):
        if given:
            read.choice(f"dimension for {role}:", given, options)
    try:
        frame(source.ds, view)
    except Exception as error:
        raise SweepError(f"{source.path or 'The result'} is damaged, and cannot be shown: {error}") from error
    return view


@suggesting
def explore(
    ds: xr.Dataset | str | os.PathLike[str],
    model: Model | str | None = None,
    *,
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    port: int = 0,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Any:
    """Browse a result's maps, and click a cell to see its runs. See docs/exploring.md#the-explorer.

    Args:
        ds: A sweep, or the path of a store.
        model: Needed to replay the runs of a model of your own. Without it, no code that the store names is run.
        variable, x, y: What is shown first.
        port: On loopback. With 0, any that is free.
        output: Write one `.html` page of the maps, with their sliders and hovering, and start no server. It takes at
            most 2,000 maps and a million cells of each variable.
        overwrite: True to replace that page.

    Returns:
        A running server, with `url` and `stop()`, which shows itself in Jupyter. With `output`, the page's path.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> sweep.explore(ds, output="maps.html").name
        'maps.html'
    """
    require("bokeh", "explore")
    source = Source(ds, model)
    first = _first_view(source, variable, x, y)
    if output is not None:
        from .page import write_page

        path: Path = read_path("output", output)
        if path.suffix.lower() not in (".html", ".htm"):
            raise read.refuse("output", str(path), "give a name that ends in .html")
        if path.exists() and not read.flag("overwrite", overwrite):
            raise SweepError(f"{path} exists, and is left alone. Choose another name, or add overwrite=true.")
        write_page(source, first, path)
        return path
    if model is not None:
        source.replayer  # noqa: B018 (a wrong model is refused now, and not at the first click)
    from .app import App
    from .server import Explorer

    return Explorer(lambda document: App(source, first, document), read.whole("port", port, 0, 65535))
