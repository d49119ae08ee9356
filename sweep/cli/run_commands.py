"""Sweeps and fits from the command line, composed by Hydra."""

import contextlib
import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.kernels.errors import SweepError
from sweep.store import shell

if TYPE_CHECKING:
    from omegaconf import DictConfig

stores_in_progress: list[Path] = []  # the store being filled, for the message on stopping
may_fork = False  # true if the process is the command's own, so that JAX has not yet started its threads


def use_compile_cache() -> None:
    """Switch on JAX's persistent compilation cache. The command line owns its process, so it may set JAX's options."""
    from sweep.engine import cache

    cache.enable()


def _figure_pool(keys: dict[str, Any]) -> contextlib.AbstractContextManager[None]:
    """Return a context that forks processes to draw a request's figures, or an empty one if none will be drawn here.

    The request has not been validated yet, so whether it draws figures is judged from its raw keys.
    """
    from sweep.values import parse_bool

    has_figures = parse_bool(keys.get("figures", True)) is not False
    if not may_fork or not has_figures or any(keys.get(key) for key in ("dry_run", "cluster", "shard")):
        return contextlib.nullcontext()
    # Both processes need xarray and zarr, so those are loaded before the fork.
    import sweep.store.reading  # noqa: F401
    from sweep.figures import warm_up
    from sweep.figures.drawing_process import drawing_pool

    return drawing_pool(warm_up)


def run_sweep(base: dict[str, Any], overrides: dict[str, Any], multirun: bool = False) -> None:
    """Run the sweep that `overrides`, laid over the keys `base`, describe, and print its report.

    The results go to a store, and the compilation cache is switched on. A dry run is only described, and a sweep for a
    cluster is submitted.
    """
    with contextlib.nullcontext() if multirun else _figure_pool(base | overrides):
        from sweep.request.options.execution import Storing
        from sweep.runner import execute_plan, prepare

        from . import reports

        use_compile_cache()
        began = time.monotonic()
        plan, execution = prepare(base, overrides, Storing.apart if multirun else Storing.always)
        store = execution.output
        assert store
        stores_in_progress[:] = [store]
        ds = execute_plan(plan, execution)
    if execution.dry_run:
        print(reports.dry_run_summary(ds, store))
    elif ds.data_vars:
        print(reports.sweep_summary(ds, store, time.monotonic() - began), flush=True)
    else:
        print(f"To follow it: {shell.command('status', store)}")


def run_job(config: "DictConfig") -> None:
    """Run the sweep or fit of one Hydra job, and print its report. Under a launcher this is in another process."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from sweep.request.sources import experiments
    from sweep.request.sources.overlay import overlay

    from . import overrides

    hydra = HydraConfig.get()
    given = overrides.extract_overrides(config)
    base = {"name": hydra.runtime.choices.get("experiment"), **experiments.resolve(config, given)}
    multirun = not OmegaConf.is_missing(hydra.job, "num")  # only the jobs of a multirun are numbered
    if "fit" in base or "fit" in given:
        from sweep.fitting import fit_request
        from sweep.request.options.execution import Storing

        from . import reports

        use_compile_cache()
        ds = fit_request(overlay(base, given), Storing.apart if multirun else Storing.always)
        print(reports.fit_summary(ds), flush=True)
    else:
        run_sweep(base, given, multirun)


def _run_job_or_exit(config: "DictConfig") -> None:
    """Run one Hydra job and, on a SweepError, print its message and exit with the code 2.

    Hydra would print its own account of an exception, but lets an exit pass.
    """
    try:
        run_job(config)
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def _show_request(arguments: list[str]) -> None:
    """Print the request as YAML, with its overrides applied.

    This replaces Hydra's --cfg job, which would show the overrides beside the keys that they replace.
    """
    import yaml

    from sweep.request.sources.overlay import overlay

    from . import overrides

    keys: Any = overlay(*overrides.compose_keys(arguments))
    package = overrides.flag_value(arguments, "--package", "-p") or ""
    for key in package.split("."):
        if isinstance(keys, dict) and key not in ("", "_global_"):
            keys = keys.get(key)
    is_utf8 = (sys.stdout.encoding or "utf-8").lower() == "utf-8"  # otherwise YAML's escapes keep every label intact
    print(yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=is_utf8), end="")


def run_with_hydra(arguments: list[str]) -> None:
    """Run the sweep, fit or multirun that the arguments describe, with Hydra composing its config.

    It replaces `sys.argv`, from which Hydra reads. With `--cfg job`, it only prints the request.
    """
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from sweep.request.sources import experiments, hydra_versions

    from . import overrides

    if overrides.flag_value(arguments, "--cfg", "-c") == "job":
        return _show_request(arguments)
    sys.argv[1:] = overrides.to_hydra_arguments(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra re-raises errors, and we can word them
    with contextlib.ExitStack() as stack:
        stack.enter_context(hydra_versions.help_as_text())
        if any(argument.startswith("hydra/launcher=submitit") for argument in arguments):
            from sweep.cluster.slurm import outside_any_job

            stack.enter_context(outside_any_job())
        try:
            hydra.main("pkg://sweep.conf", experiments.PRIMARY, **hydra_versions.CURRENT_DEFAULTS)(_run_job_or_exit)()
        except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError, RecursionError) as error:
            raise experiments.as_sweep_error(error) from None
