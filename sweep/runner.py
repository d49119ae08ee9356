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
from .engine.opening import devices_for, open_sink, path_of_its_own
from .engine.plan import Plan, make_plan
from .engine.progress import progress
from .engine.result_layout import skeleton
from .engine.scheduler import execute
from .engine.worker import Tally
from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model
from .kernels.runtime.tracing.noise_parameters import find_noise_parameters
from .kernels.types import Precision, SolverOptions
from .request.keywords import given, suggesting, unset
from .request.options.execution import Execution, Storing, read_execution
from .request.sources import experiments
from .request.sources.overlay import overlay
from .request.types.axes import AxisValues, DrawnSample, GridAxis, ParamValue, TableSample
from .request.types.figures import FigureOptions
from .request.types.observers import Observe
from .request.types.options import ClusterProfile, Derivatives, Device, ReplicateTarget, Summary, Threshold
from .request.validating import read_request
from .store.call_info import CallInfo
from .store.variables import STATUSES, count_statuses
from .tables.types import TableSource

_MOST_CAUSES = 5  # of failure, in a warning


@suggesting
def run(
    model: Model | str | None = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    params: Mapping[str, ParamValue] | None = unset(None),
    grid: Mapping[str, AxisValues | GridAxis | None] | None = unset(None),
    sample: DrawnSample | TableSample | TableSource | xr.Dataset | None = unset(None),
    replicates: int | ReplicateTarget | None = unset(None),
    paired: bool = unset(False),
    threshold: Threshold | None = unset(None),
    derivatives: Derivatives | None = unset(None),
    steps: int | None = unset(None),
    dt: float | None = unset(None),
    solver: SolverOptions | None = unset(None),
    seed: int | None = unset(0),
    precision: Precision | None = unset(None),
    observe: Observe | None = unset(["trajectory"]),
    summary: Summary | bool | None = unset(False),
    name: str | None = unset(None),
    description: str | None = unset(None),
    figures: Mapping[str, FigureOptions | None] | bool | None = unset(True),
    output: str | os.PathLike[str] | None = unset(None),
    overwrite: bool = unset(False),
    extend: bool = unset(False),
    grown_from: Sequence[Mapping[str, Sequence[int]]] | None = unset(None),
    device: Device = unset("auto"),
    devices: int | None = unset(None),
    batch_size: int | None = unset(None),
    shard: str | None = unset(None),
    cluster: ClusterProfile | str | None = unset(None),
    dry_run: bool = unset(False),
    verify: bool = unset(False),
    compile_cache: bool = unset(False),
    progress: bool = unset(True),
) -> xr.Dataset:
    """Run a model over many parameter values, and return the results.

    The arguments are the keys of a request, and YAML and the command line take the same ones. Those from `output` on
    say how to run it, and never change a result on one kind of device.

    Args:
        model: A `sweep.Model`, a built-in name, "file.py:name" or "package.module:name".
        experiment: The name of a request in YAML to start from. The other arguments override its keys, and None removes
            one. See docs/reference.md#yaml-experiments-and-overrides.
        config_dir: The folder that holds your own `experiment/NAME.yaml`.
        params: Values for the whole sweep: numbers, arrays or series, as `{"K": 100, "A": {"table": "A.csv"}, "rain":
            {"series": [3, 0, 7]}}`. The others keep the model's defaults.
        grid: Axes, each of which becomes a dimension, as `{"r": [1, 2], "K": {"linspace": [50, 150, 11]}}`. See
            docs/reference.md#grid-axes.
        sample: A sampled design, as `{"n": 1000, "ranges": {"r": [1, 3]}}`; or a table, or a fit. It is crossed with
            the grid. See docs/studies.md.
        replicates: Runs of each cell, along the dimension `replicate`. Or as many as a standard error needs, as `{"of":
            "extinction", "sem": 2}`. Without it, a cell gets one run.
            See docs/questions.md#adaptive-number-of-replicates.
        paired: True to give every cell the same draws, replicate by replicate (common random numbers).
        threshold: Find where a result crosses a level, as `{"parameter": "h", "between": [0, 1], "of": "extinction"}`.
            See docs/questions.md#threshold-search.
        derivatives: Sensitivities and elasticities, as `{"of": ["growth_rate"], "to": ["A"]}`. See
            docs/why.md#sensitivities-and-elasticities.
        steps: The steps of each run. By default, the model's.
        dt: The time in one step. By default, the model's.
        solver: For `rates`, such as `{"stiff": True}`; for `transitions`, such as `{"method": "leap"}`. See
            docs/model_details.md#ode-solver.
        seed: From 0 to 2^64 - 1. See docs/reference.md#random-seeds.
        precision: "float32" or "float64". By default, the model's.
        observe: What to keep of each run, as `["final", {"mean": {"start": 100}}]`. See docs/observers.md.
        summary: True, or `{"quantiles": [...]}`, to keep only means, standard errors and quantiles over replicates. See
            docs/reference.md#summary-statistics.
        name: For file names and listings. By default, the experiment's or the model's.
        description: A line that is stored with the result.
        figures: Named figures, each with the options of `sweep.plot`, to draw beside a store. True draws one that suits
            the result, and False none.
        output: The path of a store. The same call again resumes it. Without it, Python keeps the result in memory, and
            the command line writes `results/NAME-HASH.zarr`.
        overwrite: True to replace a store that holds another request. No other folder is ever touched.
        extend: True to add replicates, or values on an axis, to the store. See docs/questions.md#extending-a-store.
        grown_from: What `extend` notes in the stored request, so that each cell gets its draws again. You need not give
            it.
        device: "cpu", "gpu", or "auto" for a GPU if there is one and the work is large enough.
        devices: How many cores or GPUs to use. By default, all.
        batch_size: The runs that a worker takes at a time. It is rounded up to whole tiles, and capped by memory.
        shard: "i/n", to run one share of n. See docs/cluster.md#other-schedulers-pbs-sge-lsf.
        cluster: A SLURM profile, by name or as a dict. See docs/cluster.md#slurm-profiles.
        dry_run: True to check the request and give its size, with nothing computed.
        verify: True to compare a few runs first with a plain run of the model, and with finer settings. See
            docs/checking.md.
        compile_cache: True to keep compiled code on the disk from now on, as the command line does.
        progress: False to show none.

    Returns:
        An `xarray.Dataset` with each observer's results and each run's `status`. With `output`, values are read from
        the store when they are used.

    Example:
        >>> import sweep
        >>> ds = sweep.run("examples/ricker.py:ricker", grid={"r": [1, 2, 3]}, replicates=100, observe=["extinction"])
        >>> dict(ds["extinction"].sizes)
        {'r': 3, 'replicate': 100}
    """
    overrides = given(locals(), "experiment", "config_dir")
    if model is None:
        del overrides["model"]
    groups = {} if experiment is None else {"experiment": experiment}
    if isinstance(overrides.get("cluster"), str):
        groups["cluster"] = overrides.pop("cluster")
    base = experiments.load(groups, config_dir, overrides) if groups else {}
    if "fit" in base:
        raise SweepError(f"The experiment {experiment!r} is a fit. Use sweep.fit(experiment={experiment!r}).")
    plan, how = prepare({"name": experiment, **base}, overrides)
    return carry_out(plan, how)


def prepare(
    base: Mapping[str, Any], overrides: Mapping[str, Any], storing: Storing = Storing.if_asked
) -> tuple[Plan, Execution]:
    """Validate a request, and plan it. Nothing is compiled or written."""
    keys = overlay(base, overrides)
    how = read_execution(keys)
    if how.compile_cache:
        cache.switch_on()
    with on_the_cpu():
        request = read_request(keys, _params_given_on_purpose(overrides))
        plan = make_plan(request)
    if request.fitted_noise:
        first_kernel = next(iter(plan.kernels.values()))
        request.fitted_noise.warn_of(find_noise_parameters(first_kernel.program.traced), request.params)

    is_stored = bool(how.output or how.cluster or keys.get("shard")) or storing != Storing.if_asked
    check_memory(plan, is_stored)
    if how.extend and not is_stored:
        raise SweepError("`extend` adds to a store, so give its path as output.")
    if storing == Storing.apart or (is_stored and how.output is None):
        how = replace(how, output=path_of_its_own(plan, how))
    return plan, how


def carry_out(plan: Plan, how: Execution) -> xr.Dataset:
    """Execute a plan, and store its results. A dry run, or a job left to a cluster, gives no variables."""
    if how.dry_run:
        return skeleton(plan, "none").assign_attrs(bytes=plan.layout.bytes, files=_count_files(plan))
    if how.cluster:
        from .cluster.submitting import submit

        ds = submit(plan, how, _run_shard)
        _warn_of_failures(ds, Tally())
        return ds

    devices = devices_for(plan, how)
    if how.progress:
        devices.announce()
    verified = _verify(plan, devices) if how.verify else ""
    plan, sink, missing = open_sink(plan, how, devices)

    shard, shards = how.shard
    parts = [part for part in missing if part % shards == shard]
    per_unit, counted = plan.kept.progress_unit
    total = per_unit * sum(missing[part] for part in parts)
    with progress(total, how.progress, counted, is_compiling=is_compiling) as report:
        tally = execute(plan, parts, devices, how.batch_size, sink, report)

    ds = sink.dataset()
    _warn_of_failures(ds, tally)
    computed = tally.statuses.total()
    figures = []
    if how.output and plan.request.figures is not None and not ds.attrs["missing_runs"]:
        from .figures import save_figures

        figures = save_figures(ds, how.output, plan.request.figures, redraw=computed > 0)
    CallInfo(computed=computed, device=devices.label, verified=verified, figures=figures).add_to(ds)
    return ds


def _params_given_on_purpose(overrides: Mapping[str, Any]) -> list[str]:
    """An axis may quietly take over a parameter from an experiment's file, but not one that the caller has set."""
    params = overrides.get("params")
    if not isinstance(params, Mapping):
        return []
    return [name for name, value in params.items() if value is not None]


def _verify(plan: Plan, devices: Devices) -> str:
    from .verification.sweeps import verify  # it loads SciPy, which a sweep does not need

    return str(verify(plan, devices))


def _failures_in_words(ds: xr.Dataset, tally: Tally) -> str:
    counts: Mapping[str, int] = tally.statuses
    if ds.data_vars and tally.statuses.total() != ds.attrs.get("runs"):
        counts = count_statuses(ds)  # some runs were computed before, so the store must be read
    sentences = []
    if failed := " and ".join(f"{counts[name]:,} {name}" for name in STATUSES[1:] if counts.get(name)):
        sentences.append(f"Some runs failed ({failed}). Their results are NaN; see `status`.")
    for cause, count in tally.causes.most_common(_MOST_CAUSES):
        runs = "run" if count == 1 else "runs"
        sentences.append(f"For {count:,} {runs}: {cause}.")
    return " ".join(sentences)


def _warn_of_failures(ds: xr.Dataset, tally: Tally) -> None:
    for message in (_failures_in_words(ds, tally), unresolved_cells_warning(ds)):
        if message:
            warnings.warn(message, SweepWarning, stacklevel=5)  # at the line that called `run`


def _run_shard(keys: dict[str, Any], submitted: SubmittedModel) -> None:
    """What a cluster's task does on its node."""
    plan, how = prepare({}, keys)
    carry_out(submitted.adopt(plan), how)


def _count_files(plan: Plan) -> int:
    """Each variable has a chunk for each part and a description, each coordinate has two files, and the group one."""
    variables = len(plan.kept.columns)
    coordinates = len(skeleton(plan, "none").coords)
    return variables * (plan.chunking.count + 1) + 2 * coordinates + 1
