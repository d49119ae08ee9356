"""The commands that act on a model or a store. Each imports only what it needs, to start quickly."""

import json
from collections.abc import Callable
from pathlib import Path

from sweep.kernels.errors import SweepError

from .run_commands import run_sweep
from .store_commands import decide, explore, plot, replay


def describe(model: str) -> None:
    """List a model's parameters, with their defaults and limits, and its own observers."""
    from sweep.request.sources.model_loading import load_model

    from . import reports

    print(reports.model_description(load_model(model)[0]))


def status(store: str) -> None:
    """Say how much of a store is done, and what its cluster's tasks are doing. For a fit, print its report."""
    from sweep.cluster.slurm import queued_task_states
    from sweep.cluster.task import stall_reason_file
    from sweep.store.call_info import CallInfo
    from sweep.store.reading import Store

    from . import reports

    path = Path(store)
    if states := queued_task_states(path.resolve()):
        print(reports.queue_summary(states))
    if stall_reason_file(path.resolve()).exists():
        print(stall_reason_file(path.resolve()).read_text())
    if path.exists() or not states:
        ds = Store(path).dataset(thorough=True)
        if CallInfo.from_dataset(ds).changed and "status" not in ds:
            print(f"{path} has been cut or changed by another tool, so it is only read.\n{ds}")
        else:
            print(reports.sweep_summary(ds, path) if "status" in ds else reports.fit_summary(ds))


def resume(store: str, *changes: str) -> None:
    """Finish a store from its stored request, with any changes such as `extend=true`.

    It loads the model that the store names, so resume only stores that you trust.
    """
    from sweep.store.reading import Store

    from . import overrides

    attrs = Store(Path(store)).attrs
    if "runs" not in attrs:
        raise SweepError(f"{store} holds a fit, which is never partly done.")
    base = {
        **json.loads(attrs["request"]),
        "output": store,
        "name": attrs["name"],
        "figures": json.loads(attrs["figures"]) if attrs.get("draws_figures", 1) else False,
    }
    config_keys, given = overrides.compose_keys(list(changes)) if changes else ({}, {})
    base |= config_keys
    run_sweep(base, given)


def export(store: str, file: str, *options: str) -> None:
    """Write a store to CSV or netCDF, as `sweep.export` does. It takes `overwrite=true` and `exact=true`."""
    from sweep.store.export import export as write

    given = {option.lower() for option in options}
    if given - {f"{key}={value}" for key in ("overwrite", "exact") for value in ("true", "false")}:
        raise SweepError(f"export takes only overwrite=true and exact=true, and got {' '.join(options)}.")
    print(*write(store, file, overwrite="overwrite=true" in given, exact="exact=true" in given), sep="\n")


def check(model: str, *changes: str) -> None:
    """Compare a model, or a request, with the reference implementation and finer settings. See docs/checking.md."""
    from .check import check as check_model

    check_model(model, *changes)


def check_gpu() -> None:
    """Run every kind of model on this machine's GPU and its CPU, and fail if they disagree. See docs/cluster.md."""
    from .gpu_check import check

    if not check():
        raise SweepError("The GPU has failed a check. Do not trust results from this GPU, driver and JAX.")


COMMANDS: dict[str, Callable[..., None]] = {
    "describe": describe,
    "status": status,
    "resume": resume,
    "plot": plot,
    "decide": decide,
    "replay": replay,
    "explore": explore,
    "export": export,
    "check": check,
    "check-gpu": check_gpu,
}
