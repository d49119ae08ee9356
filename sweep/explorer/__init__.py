"""`sweep.explore`, which shows a sweep's heat maps in a browser. Bokeh is loaded only when it is called."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from sweep import values as read
from sweep.kernels.errors import SweepError, require
from sweep.kernels.model import Model
from sweep.request.keywords import with_keyword_suggestions
from sweep.store.paths import read_path

from .source import ExploredSweep
from .views import View, mappable_dims, read_frame, sampled_parameters


def _initial_view(source: ExploredSweep, variable: str | None, x: str | None, y: str | None) -> View:
    """The view that the explorer opens with. An `x` or `y` that the variable lacks is refused.

    The view's data are read here, so that a damaged store is refused at once.
    """
    view = View.with_defaults(source.ds, variable, x, y)
    dims = mappable_dims(source.ds, view.variable)
    for role, given, options in (("x", x, [*dims, *sampled_parameters(source.ds)]), ("y", y, dims)):
        if given:
            read.choice(f"dimension for {role}:", given, options)
    try:
        read_frame(source.ds, view)
    except Exception as error:
        raise SweepError(f"{source.path or 'The result'} is damaged, and cannot be shown: {error}") from error
    return view


@with_keyword_suggestions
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
) -> Any:  # an `Explorer`, or with `output` a path. A union would make every caller narrow it.
    """Browse a sweep's heat maps in a web browser, and click a cell to see its runs.

    See docs/exploring.md#interactive-explorer.

    Args:
        ds: The result of `sweep.run`, or the path of its store.
        model: The model that made the sweep, as given to `sweep.run`. It is needed to replay the runs of a model of
            your own, since code that a store names is never run unasked.
        variable: The name of the variable to show first. By default, the result's main variable.
        x, y: The dimensions to show first along the horizontal and vertical axes. `x` may also be a sampled parameter.
        port: The port on which to serve the explorer, to this machine only (127.0.0.1). With 0, any free port is used.
        output: The path of an `.html` file to write in place of starting a server. The page has the maps, with their
            sliders and hover text, but no runs. It holds at most 2,000 maps and a million cells of each variable.
        overwrite: True to replace the file at `output` if it exists.

    Returns:
        A running server, which has a `url` and a method `stop()`, and displays itself in Jupyter. With `output`, the
        path of the page.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> sweep.explore(ds, output="maps.html").name
        'maps.html'
    """
    require("bokeh", "explore")
    source = ExploredSweep(ds, model)
    first = _initial_view(source, variable, x, y)
    if output is not None:
        from .page import write_page

        path: Path = read_path("output", output, "page.html")
        if path.suffix.lower() not in (".html", ".htm"):
            raise read.refuse("output", str(path), "give a name that ends in .html")
        if path.exists() and not read.flag("overwrite", overwrite):
            raise SweepError(f"{path} exists, and is left alone. Choose another name, or add overwrite=true.")
        write_page(source, first, path)
        return path
    if model is not None:
        source.replayer  # noqa: B018 (this refuses a wrong model at once, and not at the first click)
    from .app import App
    from .server import Explorer

    return Explorer(lambda document: App(source, first, document), read.integer("port", port, 0, 65535))
