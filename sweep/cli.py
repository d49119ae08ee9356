"""The command line."""

import json
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from .kernels.errors import SweepError, SweepWarning

_current: list[Path] = []  # the store being filled, for the message on stopping


def _use_compile_cache() -> None:
    """This process is ours, so it may set JAX's options. A bad cache entry only costs a compilation."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "ecosweep"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _sweep(base: dict[str, Any], overrides: dict[str, Any], multirun: bool = False) -> None:
    from . import reports
    from .request import short_hash
    from .runner import carry_out, prepare

    began = time.monotonic()
    plan, how = prepare(base, overrides, stored=True)
    store = how.output
    assert store
    if multirun and (overrides.get("output") or base.get("output")):
        store = store.with_stem(f"{store.stem}-{short_hash(plan.request.resolved(), plan.fingerprint)}")
    _current[:] = [store]
    ds = carry_out(plan, replace(how, output=store))
    if how.dry_run:
        print(reports.dry_run(ds, store))
    elif ds.data_vars:
        print(reports.sweep_summary(ds, store, time.monotonic() - began), flush=True)
    else:
        print(f"To follow it: {reports.resume_hint(store).replace(' resume ', ' status ', 1)}")


def job(config: Any) -> None:
    """One Hydra job. Under a launcher this runs in another process."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from . import experiments, overrides

    _use_compile_cache()
    hydra, given = HydraConfig.get(), overrides.given(config)
    base = {"name": hydra.runtime.choices.get("experiment"), **experiments.resolve(config, given)}
    multirun = not OmegaConf.is_missing(hydra.job, "num")  # only the jobs of a multirun are numbered
    if "fit" in base or "fit" in given:
        from . import reports
        from .fitting import fit_request

        ds = fit_request(experiments.overlay(base, given), stored=True, distinct=multirun)
        print(reports.fit_summary(ds, ds.encoding["source"]), flush=True)
    else:
        _sweep(base, given, multirun)


def _job_or_exit(config: Any) -> None:
    """Hydra would print its own account of an exception, but lets an exit pass."""
    try:
        job(config)
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def _through_hydra(arguments: list[str]) -> None:
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from . import experiments, overrides

    sys.argv[1:] = overrides.for_hydra(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come to us to be worded
    try:
        hydra.main("pkg://sweep.conf", experiments.PRIMARY, version_base=None)(_job_or_exit)()
    except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError) as error:
        raise experiments.as_sweep_error(error) from error


def describe(model: str) -> None:
    from . import reports
    from .loading import load_model

    print(reports.model_description(load_model(model)[0]))


def status(store: str) -> None:
    from . import reports
    from .cluster import queued
    from .store import Store

    path = Path(store)
    if states := queued(path.resolve()):
        print(reports.queue_summary(states))
    if path.exists() or not states:
        ds = Store(path).dataset(thorough=True)
        print(reports.sweep_summary(ds, path) if "status" in ds else reports.fit_summary(ds, path))


def resume(store: str, *changes: str) -> None:
    from . import experiments, overrides
    from .store import Store

    attrs = Store(Path(store)).attrs
    if "runs" not in attrs:
        raise SweepError(f"{store} holds a fit, which is never partly done.")
    base = {
        **json.loads(attrs["request"]),
        "output": store,
        "name": attrs["name"],
        "figures": json.loads(attrs["figures"]),
    }
    given = {}
    if changes:
        arguments = list(changes)
        config = experiments.compose(
            {}, overrides.config_dir(arguments), [a for a in overrides.for_hydra(arguments) if a[0] == "+"]
        )
        given = overrides.given(config)
        base |= experiments.resolve(config, {})
    _use_compile_cache()
    _sweep(base, given)


def plot(store: str) -> None:
    from .figures import save_figures
    from .store import open as open_store

    ds = open_store(store)
    files = save_figures(ds, Path(store), json.loads(ds.attrs.get("figures", "{}")))
    if not files:
        raise SweepError(f"No figure could be drawn from {store}.")
    print(*files, sep="\n")


def export(store: str, file: str, *options: str) -> None:
    from . import exporting

    if set(options) - {"overwrite=true"}:
        raise SweepError(f"export takes only overwrite=true, and got {' '.join(options)}.")
    print(*exporting.export(store, file, overwrite=bool(options)), sep="\n")


def check_gpu() -> None:
    from .gpu_check import check

    if not check():
        raise SweepError("The GPU and the CPU disagree. Do not trust results from this GPU, driver and JAX.")


COMMANDS: dict[str, Callable[..., None]] = {
    "describe": describe,
    "status": status,
    "resume": resume,
    "plot": plot,
    "export": export,
    "check-gpu": check_gpu,
}


def _dispatch(arguments: list[str]) -> None:
    import inspect

    from . import overrides, reports

    if arguments and arguments[0] in COMMANDS:
        command = COMMANDS[arguments[0]]
        try:
            inspect.signature(command).bind(*arguments[1:])
        except TypeError as error:
            usage = next(line for line in reports.USAGE.splitlines() if f"sweep {arguments[0]}" in line)
            raise SweepError(f"Use it as: {' '.join(usage.split())}") from error
        command(*arguments[1:])
    elif {"-h", "--help", "help"} & set(arguments) or not any(
        a[:1] != "-" and a != overrides.config_dir(arguments) for a in arguments
    ):
        print(reports.listing(overrides.config_dir(arguments)))
    else:
        _through_hydra(arguments)


def _stop(number: int, frame: Any) -> None:
    """Leave at once. Chunks are moved into place whole, so there is nothing to tidy, and XLA cannot be interrupted."""
    import shlex

    hint = "".join(f" or: python -m sweep resume {shlex.quote(str(store))}" for store in _current if store.exists())
    os.write(
        2,
        f"\nStopped. Finished parts are kept, and submitted jobs go on. "
        f"To resume, run the same command{hint}\n".encode(),
    )
    os._exit(128 + number)


def main(arguments: list[str]) -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest, **more: (
        f"Warning: {message}\n" if issubclass(category, SweepWarning) else usual(message, category, *rest, **more)
    )
    try:
        _dispatch(arguments)
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except SystemExit as leaving:
        return int(leaving.code or 0)
    return 0
