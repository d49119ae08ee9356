"""Sweeps and fits from the command line, composed by Hydra."""

import contextlib
import os
import shlex
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from sweep.kernels.errors import SweepError

filling: list[Path] = []  # the store being filled, for the message on stopping
may_fork = False  # true if the process is the command's own, so that JAX has not yet started its threads


def use_compile_cache() -> None:
    """This process is ours, so it may set JAX's options. A bad cache entry only costs a compilation."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "ecosweep"))
    # XLA's own caches for a GPU would go in the same folder, and for those a folder that cannot be written is fatal.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _count_drawing_processes(keys: dict[str, Any]) -> int:
    """For the figures that a request will draw here, as far as can be told before it is checked."""
    from sweep.engine.devices import cores
    from sweep.values import as_truth

    figures = as_truth(keys.get("figures", True))
    draws_here = figures is not False and not any(keys.get(key) for key in ("dry_run", "cluster", "shard"))
    if not draws_here or not may_fork or cores() < 2:
        return 0
    count = len(figures) if isinstance(figures, dict) and figures else 1
    return min(count, cores(), 4)


def run_sweep(base: dict[str, Any], overrides: dict[str, Any], multirun: bool = False) -> None:
    from sweep.figures.pool import drawing_pool
    from sweep.request.execution import Storing
    from sweep.runner import carry_out, prepare

    from . import reports

    began = time.monotonic()
    with drawing_pool(0 if multirun else _count_drawing_processes(base | overrides)):
        plan, how = prepare(base, overrides, Storing.apart if multirun else Storing.always)
        store = how.output
        assert store
        filling[:] = [store]
        ds = carry_out(plan, how)
    if how.dry_run:
        print(reports.dry_run(ds, store))
    elif ds.data_vars:
        print(reports.sweep_summary(ds, store, time.monotonic() - began), flush=True)
    else:
        print(f"To follow it: python -m sweep status {shlex.quote(str(store))}")


def job(config: Any) -> None:
    """One Hydra job. Under a launcher this runs in another process."""
    from hydra.core.hydra_config import HydraConfig
    from omegaconf import OmegaConf

    from sweep.request import experiments
    from sweep.request.overlay import overlay

    from . import overrides

    use_compile_cache()
    hydra = HydraConfig.get()
    given = overrides.given(config)
    base = {"name": hydra.runtime.choices.get("experiment"), **experiments.resolve(config, given)}
    multirun = not OmegaConf.is_missing(hydra.job, "num")  # only the jobs of a multirun are numbered
    if "fit" in base or "fit" in given:
        from sweep.fitting import fit_request
        from sweep.request.execution import Storing

        from . import reports

        ds = fit_request(overlay(base, given), Storing.apart if multirun else Storing.always)
        print(reports.fit_summary(ds), flush=True)
    else:
        run_sweep(base, given, multirun)


def _job_or_exit(config: Any) -> None:
    """Hydra would print its own account of an exception, but lets an exit pass."""
    try:
        job(config)
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def _show_request(arguments: list[str]) -> None:
    """In place of Hydra's --cfg job, which would show the overrides beside the keys that they replace."""
    import yaml

    from sweep.request.overlay import overlay

    from . import overrides

    keys: Any = overlay(*overrides.composed(arguments))
    package = overrides.flag_value(arguments, "--package", "-p") or ""
    for key in package.split("."):
        if isinstance(keys, dict) and key not in ("", "_global_"):
            keys = keys.get(key)
    print(yaml.safe_dump(keys, sort_keys=False, default_flow_style=None, allow_unicode=True), end="")


def through_hydra(arguments: list[str]) -> None:
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException
    from yaml import YAMLError

    from sweep.request import experiments

    from . import overrides

    if overrides.flag_value(arguments, "--cfg", "-c") == "job":
        return _show_request(arguments)
    sys.argv[1:] = overrides.for_hydra(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come to us to be worded
    with contextlib.ExitStack() as stack:
        if any(argument.startswith("hydra/launcher=submitit") for argument in arguments):
            from sweep.cluster.slurm import outside_any_job

            stack.enter_context(outside_any_job())
        try:
            hydra.main("pkg://sweep.conf", experiments.PRIMARY, version_base=None)(_job_or_exit)()
        except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError, RecursionError) as error:
            raise experiments.as_sweep_error(error) from None
