"""`sweep.run`: validate, plan, execute, store."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .analysis.unresolved_cells import unresolved_cells_warning
from .cluster.task import SubmittedModel
from .engine import cache
from .engine.capacity import check_memory
from .engine.compiling import is_compiling
from .engine.devices import Devices, on_the_cpu
from .engine.opening import devices_for, open_sink, unique_store_path
from .engine.plan import Plan, make_plan
from .engine.progress import progress
from .engine.result_layout import empty_result
from .engine.scheduler import execute
from .engine.worker import RunCounts
from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model
from .kernels.runtime.tracing.noise_parameters import find_noise_parameters
from .kernels.types import Precision, SolverOptions
from .request.keywords import explicit_arguments, sentinel, with_keyword_suggestions
from .request.options.execution import Execution, Storing, read_execution
from .request.sources import experiments
from .request.sources.overlay import overlay
from .request.types.axes import AxisValues, DrawnSample, GridAxis, ParamValue, TableSample
from .request.types.figures import FigureOptions
from .request.types.observers import Observe
from .request.types.options import ClusterProfile, Derivatives, Device, Optimum, ReplicateTarget, Summary, Threshold
from .request.validating import read_request
from .store.call_info import CallInfo
from .store.run_warnings import RunWarnings
from .store.variables import STATUSES, count_statuses
from .tables.types import TableSource


@with_keyword_suggestions
def run(
    model: Model | str | None = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    params: Mapping[str, ParamValue] | None = sentinel(None),
    grid: Mapping[str, AxisValues | GridAxis | None] | None = sentinel(None),
    sample: DrawnSample | TableSample | TableSource | xr.Dataset | None = sentinel(None),
    replicates: int | ReplicateTarget | None = sentinel(None),
    paired: bool | str | Sequence[str] = sentinel(False),
    threshold: Threshold | None = sentinel(None),
    optimum: Optimum | None = sentinel(None),
    derivatives: Derivatives | None = sentinel(None),
    steps: int | None = sentinel(None),
    dt: float | None = sentinel(None),
    solver: SolverOptions | None = sentinel(None),
    seed: int | None = sentinel(0),
    precision: Precision | None = sentinel(None),
    observe: Observe | None = sentinel(["trajectory"]),
    summary: Summary | bool | None = sentinel(False),
    name: str | None = sentinel(None),
    description: str | None = sentinel(None),
    figures: Mapping[str, FigureOptions | None] | bool | None = sentinel(True),
    output: str | os.PathLike[str] | None = sentinel(None),
    overwrite: bool = sentinel(False),
    extend: bool = sentinel(False),
    grown_from: Sequence[Mapping[str, Sequence[int]]] | None = sentinel(None),
    device: Device = sentinel("auto"),
    devices: int | None = sentinel(None),
    batch_size: int | None = sentinel(None),
    shard: str | None = sentinel(None),
    cluster: ClusterProfile | str | None = sentinel(None),
    dry_run: bool = sentinel(False),
    verify: bool = sentinel(False),
    compile_cache: bool = sentinel(False),
    progress: bool = sentinel(True),
) -> xr.Dataset:
    """Run a model over many parameter values, and return the results.

    The arguments are the keys of a request, and YAML and the command line take the same ones. Those from `output` on
    say how to run it. Apart from `extend` and `grown_from`, which keep the draws of a store's earlier cells, they never
    change a result on one kind of device.

    Args:
        model: The model to run: a `sweep.Model`, the name of a built-in one, "file.py:name" or "package.module:name".
        experiment: The name of an experiment, a request kept in a YAML file, to start from. The other arguments
            override its keys, and None removes one. See docs/reference.md#yaml-experiments-and-overrides.
        config_dir: The folder that holds your own experiments, as `experiment/NAME.yaml`.
        params: Parameter values that hold for the whole sweep: numbers, arrays or time series, as `{"K": 100, "A":
            {"table": "A.csv"}, "rain": {"series": [3, 0, 7]}}`. Other parameters keep the model's defaults.
        grid: The parameter values to sweep over, as `{"r": [1, 2], "K": {"linspace": [50, 150, 11]}}`. Each axis
            becomes a dimension of the result, and each combination of values is a cell. See
            docs/reference.md#grid-axes.
        sample: Parameter sets to run: sampled from ranges, as `{"n": 1000, "ranges": {"r": [1, 3]}}`, or taken from a
            table or a fit. Each set is crossed with the grid. See docs/studies.md.
        replicates: The number of runs for each combination of parameter values, along the dimension `replicate`. Or a
            target standard error, as `{"of": "extinction", "sem": 2}`, to give each as many runs as it needs. By
            default, each gets one run. See docs/questions.md#adaptive-number-of-replicates.
        paired: True to give every combination of parameter values the same random draws, replicate by replicate (common
            random numbers). Or the dimensions along which to share them, as `["harvest"]`.
        threshold: A search for the value of a parameter at which a result crosses a level, as `{"parameter": "h",
            "between": [0, 1], "of": "extinction"}`. See docs/questions.md#threshold-search.
        optimum: A search for the parameter values that make a result greatest or least, as `{"parameters": {"h": [0,
            1]}, "maximise": "catch_sum"}`. See docs/decisions.md.
        derivatives: The results whose sensitivities and elasticities are wanted, and the parameters to take them to, as
            `{"of": ["growth_rate"], "to": ["A"]}`. See docs/why.md#sensitivities-and-elasticities.
        steps: The number of time steps in each run. By default, the model's.
        dt: The length of one time step, in the model's unit of time. By default, the model's.
        solver: Numerical options for a model in continuous time, such as `{"stiff": True}` for `rates`, or `{"method":
            "leap"}` for `transitions`. See docs/model_details.md#ode-solver.
        seed: The seed of the random draws, from 0 to 2^64 - 1. See docs/reference.md#random-seeds.
        precision: The floating-point precision, "float32" or "float64". By default, the model's.
        observe: The observers, which say what to keep of each run, as `["final", {"mean": {"start": 100}}]`. See
            docs/observers.md.
        summary: True, or `{"quantiles": [...]}`, to keep only means, standard errors and quantiles over replicates, in
            place of each run's results. See docs/reference.md#summary-statistics.
        name: A name for the sweep, used in file names and listings. By default, the experiment's or the model's.
        description: A line of text that is stored with the result.
        figures: The figures to save beside stored results, by name, each with the options of `sweep.plot`. True draws
            one that suits the result, and False none.
        output: The path of a store, the zarr folder in which results are saved. Repeating the call resumes an
            unfinished store. Without a path, Python keeps the result in memory, and the command line writes
            `results/NAME-HASH.zarr`.
        overwrite: True to replace an existing store, whatever request it holds, and compute afresh. A folder that is
            not a store is never touched.
        extend: True to add replicates, or values on an axis, to an existing store. See
            docs/questions.md#extending-a-store.
        grown_from: The earlier designs of an extended store, which `extend` records in the stored request so that
            repeating it gives the same random draws. You need not give it.
        device: Where to compute: "cpu", "gpu", or "auto" for a GPU if there is one and the work is large enough.
        devices: How many CPU cores or GPUs to use. By default, all.
        batch_size: How many runs a core or GPU takes at a time. It is rounded up to whole tiles (the runs that step
            together), and capped by memory.
        shard: "i/n", to compute only piece i of a sweep that is divided among n jobs. See
            docs/cluster.md#other-schedulers-pbs-sge-lsf.
        cluster: A SLURM profile, by name or as a dict, to run the sweep as jobs on a cluster. See
            docs/cluster.md#slurm-profiles.
        dry_run: True to check the request and report its size, without computing anything.
        verify: True to check a few runs before the sweep, against the slow and simple reference implementation and
            against finer numerical settings. See docs/checking.md.
        compile_cache: True to keep compiled code on the disk from now on, so that later sessions start sooner. The
            command line does so already.
        progress: False to hide the progress display.

    Returns:
        An `xarray.Dataset` with each observer's results and each run's `status`. With `output`, values are read from
        the store when they are used.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> dict(ds["extinction"].sizes)
        {'r': 3, 'replicate': 100}
    """
    overrides = explicit_arguments(locals(), "experiment", "config_dir")
    if model is None:
        del overrides["model"]
    groups = {} if experiment is None else {"experiment": experiment}
    if isinstance(overrides.get("cluster"), str):
        groups["cluster"] = overrides.pop("cluster")
    base = experiments.load(groups, config_dir, overrides) if groups else {}
    if "fit" in base:
        raise SweepError(f"The experiment {experiment!r} is a fit. Use sweep.fit(experiment={experiment!r}).")
    plan, execution = prepare({"name": experiment, **base}, overrides)
    return execute_plan(plan, execution)


def prepare(
    base: Mapping[str, Any], overrides: Mapping[str, Any], storing: Storing = Storing.if_asked
) -> tuple[Plan, Execution]:
    """Validate a request, plan it, check that it fits in memory, and choose its store's path if it needs one.

    `base` holds an experiment's keys, and `overrides` the caller's. Returns the plan and the options for executing it.
    No results are written, but choosing a path may recompute a few of an earlier store's runs as a check. JAX's
    compilation cache is turned on if the request asks for that.
    """
    keys = overlay(base, overrides)
    execution = read_execution(keys)
    if execution.compile_cache:
        cache.enable()
    with on_the_cpu():
        request = read_request(keys, _params_given_on_purpose(overrides))
        plan = make_plan(request)
    if request.fitted_noise:
        first_kernel = next(iter(plan.kernels.values()))
        request.fitted_noise.warn_if_undetermined(find_noise_parameters(first_kernel.program.traced), request.params)

    is_stored = bool(execution.output or execution.cluster or keys.get("shard")) or storing != Storing.if_asked
    check_memory(plan, is_stored)
    if execution.extend and not is_stored:
        raise SweepError("`extend` adds to a store, so give its path as output.")
    if storing == Storing.apart or (is_stored and execution.output is None):
        execution = replace(execution, output=unique_store_path(plan, execution))
    return plan, execution


def execute_plan(plan: Plan, execution: Execution) -> xr.Dataset:
    """Compute a plan's missing results, or submit them to a cluster, and return the dataset.

    This also warns of failed runs, and saves the figures of a finished store. A dry run, or a submission that is not
    waited for, gives a dataset with no variables.
    """
    if execution.dry_run:
        return empty_result(plan, "none").assign_attrs(bytes=plan.layout.bytes, files=_count_files(plan))
    if execution.cluster:
        from .cluster.submitting import submit

        ds = submit(plan, execution, _run_shard)
        _warn_of_failures(ds, RunCounts())
        return ds

    devices = devices_for(plan, execution)
    if execution.progress:
        devices.announce()
    verified = _verify(plan, devices) if execution.verify else ""
    plan, sink, missing = open_sink(plan, execution, devices)

    shard, shards = execution.shard
    parts = [part for part in missing if part % shards == shard]
    per_unit, unit_name = plan.kind.progress_unit
    total = per_unit * sum(missing[part] for part in parts)
    with progress(total, execution.progress, unit_name, is_compiling=is_compiling) as report:
        run_counts = execute(plan, parts, devices, execution.batch_size, sink, report)

    ds = sink.dataset()
    _warn_of_failures(ds, run_counts)
    computed = run_counts.statuses.total()
    figures = []
    if execution.output and plan.request.figures is not None and not ds.attrs["missing_runs"]:
        from .figures import save_figures

        figures = save_figures(ds, execution.output, plan.request.figures, redraw=computed > 0)
    CallInfo(computed=computed, device=devices.label, verified=verified, figures=figures).add_to(ds)
    return ds


def _params_given_on_purpose(overrides: Mapping[str, Any]) -> list[str]:
    """List the parameters that the caller set explicitly.

    An axis may quietly take over a parameter from an experiment's file, but not one of these.
    """
    params = overrides.get("params")
    if not isinstance(params, Mapping):
        return []
    return [name for name, value in params.items() if value is not None]


def _verify(plan: Plan, devices: Devices) -> str:
    """Compare a few runs with the reference implementation and with finer settings, and return the report."""
    from .verification.sweeps import verify  # it loads SciPy, which a sweep does not need

    return str(verify(plan, devices))


def _failure_message(ds: xr.Dataset, run_counts: RunCounts) -> str:
    """Say how many runs failed, and list the causes, with those that earlier calls found. It may be empty."""
    counts: Mapping[str, int] = run_counts.statuses
    if ds.data_vars and run_counts.statuses.total() != ds.attrs.get("runs"):
        counts = count_statuses(ds)  # some runs were computed before, so the store must be read
    sentences = []
    if failed := " and ".join(f"{counts[name]:,} {name}" for name in STATUSES[1:] if counts.get(name)):
        sentences.append(f"Some runs failed ({failed}). Their results are NaN; see `status`.")
    if causes := RunWarnings.from_attrs(ds.attrs).message(run_counts.causes.most_common()):
        sentences.append(causes)
    return " ".join(sentences)


def _warn_of_failures(ds: xr.Dataset, run_counts: RunCounts) -> None:
    """Warn of runs that failed or gave warnings, and of cells that an adaptive sweep left unresolved."""
    for message in (_failure_message(ds, run_counts), unresolved_cells_warning(ds)):
        if message:
            warnings.warn(message, SweepWarning, stacklevel=5)  # at the line that called `run`


def _run_shard(keys: dict[str, Any], submitted: SubmittedModel) -> None:
    """Compute one shard of a sweep, as a cluster's task does on its node."""
    plan, execution = prepare({}, keys)
    execute_plan(submitted.adopt(plan), execution)


def _count_files(plan: Plan) -> int:
    """Count the files in the plan's store.

    Each variable has a chunk for each part and a metadata file, each coordinate has two files, and the group has one.
    """
    variables = len(plan.kind.columns)
    coordinates = len(empty_result(plan, "none").coords)
    return variables * (plan.chunking.count + 1) + 2 * coordinates + 1
