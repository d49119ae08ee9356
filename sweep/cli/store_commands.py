"""The commands that look into a store: plot, decide, replay and explore. Their options are key=value."""

import contextlib
import json
import signal
import threading
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.store.paths import read_path

from .run_commands import use_compile_cache

if TYPE_CHECKING:
    import xarray as xr

_IMAGE_SUFFIXES = (".png", ".pdf")


def _parse_option_value(text: str) -> object:
    """Parse a list, a mapping or quoted text, as JSON or as an override. Anything else stays text until it is used."""
    from . import overrides

    if len(text) > 1 and text[0] == text[-1] == "'":
        return text[1:-1]
    if text[:1] not in ("[", "{", '"'):
        return text
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text)
    return overrides.parse_value(text)


def _parse_range(text: str) -> list[str | None] | None:
    """Return the two ends of a range such as 0:19 or 2.5:, with None for an open end. Return None for other text."""
    ends = text.split(":")
    if len(ends) == 2 and all(end.lstrip("-")[:1] in "0123456789." for end in ends):
        return [end or None for end in ends]
    return None


def _parse_options(arguments: Sequence[str], keys: Collection[str] | None = None) -> dict[str, Any]:
    """Parse key=value arguments, allowing only `keys`. In a selection, a range a:b becomes {between: [a, b]}.

    The selections are the keys that start with "select.". With no `keys`, any key is allowed, and each is a selection.
    """
    options: dict[str, Any] = {}
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if not equals:
            raise SweepError(f"{argument!r} is not key=value.")
        if keys is not None and key.partition(".")[0] not in keys:
            raise unknown("key", key, keys)
        options[key] = _parse_option_value(text)
        is_a_selection = keys is None or key.startswith("select.")
        if is_a_selection and (ends := _parse_range(text)):
            options[key] = {"between": ends}
    return options


def _save_figure(ds: "xr.Dataset", spec: dict[str, Any], store: str, name: str, output: str | None) -> None:
    """Draw the figure `spec` to `output`, or else to files named after the store and `name`, and print their paths."""
    from sweep.figures import figure_paths, save_figure

    files = [read_path("output", output, "view.png")] if output else figure_paths(Path(store), name)
    if files[0].suffix not in _IMAGE_SUFFIXES:
        raise SweepError(f"output={output} cannot be used: give a name that ends in {' or '.join(_IMAGE_SUFFIXES)}.")
    failure, remark = save_figure(ds, spec, files)
    if failure:
        raise SweepError(f"The figure was not drawn: {failure}")
    if remark:
        warnings.warn(remark, SweepWarning, stacklevel=2)
    print(*files, sep="\n")


def plot(store: str, *arguments: str) -> None:
    """Draw a store's figures again.

    With the options of `sweep.plot`, as in `x=a select.m=0.8`, it draws that one figure, to `STORE.view.png` or to
    `output`.
    """
    from sweep.figures import save_figures
    from sweep.request.options.figures import OPTIONS, read_figure_options
    from sweep.store.reading import open as open_store

    options = _parse_options(arguments, (*OPTIONS, "output"))
    ds = open_store(store)
    if not options:
        files = save_figures(ds, Path(store), json.loads(ds.attrs.get("figures", "{}")))
        if not files:
            raise SweepError(f"No figure could be drawn from {store}.")
        return print(*files, sep="\n")
    select = {key.removeprefix("select."): options.pop(key) for key in list(options) if key.startswith("select.")}
    output = options.pop("output", None)
    return _save_figure(ds, read_figure_options("plot", {"select": select, **options}), store, "view", output)


def decide(store: str, *arguments: str) -> None:
    """Compare a store's alternatives, as `sweep.decide` does, and draw them to `STORE.decision.png`.

    It takes that function's options, as in `maximise=catch_sum among=h "weights=[0.2,0.8]"`, and selections such as
    `select.r=0.5`. `output` names another picture, or a table to export the result to.
    """
    from sweep import values as read
    from sweep.analysis.decisions import decide as compare
    from sweep.analysis.selecting import select
    from sweep.kernels.types import keys_of
    from sweep.request.types.figures import DecisionOptions
    from sweep.store.export import export
    from sweep.store.reading import open as open_store

    from .decision_report import decision_report

    options = _parse_options(arguments, (*keys_of(DecisionOptions), "select", "output", "overwrite"))
    selection = read.mapping("select", options.pop("select", None))
    selection |= {key.removeprefix("select."): options.pop(key) for key in list(options) if key.startswith("select.")}
    output = options.pop("output", None)
    overwrite = read.flag("overwrite", options.pop("overwrite", False))
    if options.get("over") == "null":
        options["over"] = None
    ds = compare(select(open_store(store), selection)[0], **options)
    print(decision_report(ds))
    if output and Path(output).suffix not in _IMAGE_SUFFIXES:
        return print(*export(ds, output, overwrite=overwrite), sep="\n")
    return _save_figure(ds, {}, store, "decision", output)


def _replay_figure_spec(ds: "xr.Dataset") -> dict[str, Any]:
    """Return the options of a replay's figure, which shows up to four variables over time.

    Single runs and a quantile band are shown too, if there are replicates and no variable is a lattice.
    """
    shown = [str(name) for name, array in ds.data_vars.items() if "time" in array.dims][:4]
    if not shown:
        return {}
    can_be_lines = all(ds[name].ndim <= ds["status"].ndim + 2 for name in shown)
    if ds.sizes.get("replicate", 0) > 1 and can_be_lines:
        return {"variable": shown, "runs": 20, "band": [0.05, 0.95]}
    return {"variable": shown}


def replay(store: str, *arguments: str) -> None:
    """Run some runs again, as `sweep.replay` does, and draw them to `STORE.replay.png`.

    A range is written `replicate=0:19`. `output` names another picture, or a table to export them to.
    """
    from sweep import values as read
    from sweep.analysis.replay import replay as replay_runs
    from sweep.store.export import export

    options = _parse_options(arguments)
    output = options.pop("output", None)
    overwrite = read.flag("overwrite", options.pop("overwrite", False))
    use_compile_cache()
    ds = replay_runs(store, **options)
    if not ds.attrs["differing"]:  # otherwise the verdict has already been issued as a warning
        print(ds.attrs["verdict"])
    if output and Path(output).suffix not in _IMAGE_SUFFIXES:
        return print(*export(ds, output, overwrite=overwrite), sep="\n")
    return _save_figure(ds, _replay_figure_spec(ds), store, "replay", output)


def explore(store: str, *arguments: str) -> None:
    """Serve a store to the browser until Ctrl-C, or write a page to `output`. It takes `sweep.explore`'s options."""
    from sweep.explorer import explore as start_explorer

    options = _parse_options(arguments, ("model", "variable", "x", "y", "port", "output", "overwrite"))
    use_compile_cache()
    print(start_explorer(store, **options), flush=True)
    if "output" not in options:
        print("Ctrl-C stops it.", flush=True)
        stopped = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopped.set())
        while not stopped.wait(1):
            pass
