"""`sweep.run`: validate, plan, execute, store."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .analysis.answers import unanswered
from .cluster.task import SubmittedModel
from .engine import cache
from .engine.capacity import check_memory
from .engine.devices import Devices, find_devices, on_the_cpu
from .engine.opening import open_sink, path_of_its_own
from .engine.plan import Plan, make_plan
from .engine.progress import progress
from .engine.scheduler import execute
from .engine.skeleton import skeleton
from .engine.worker import Tally
from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model
from .kernels.runtime.tracing.noise import noise_of
from .request import experiments
from .request.execution import Execution, Storing, read_execution
from .request.keywords import DEFAULT, given, suggesting
from .request.overlay import overlay
from .request.validating import read_request
from .store.notes import CallNotes
from .store.variables import STATUSES, count_statuses

_MOST_CAUSES = 5  # of failure, in a warning


@suggesting
def run(
    model: Model | str | None = None,
    *,
    experiment: str | None = None,
    config_dir: str | os.PathLike[str] | None = None,
    params: Mapping[str, Any] | None = DEFAULT,
    grid: Mapping[str, Any] | None = DEFAULT,
    sample: Any = DEFAULT,
    replicates: int | Mapping[str, Any] | None = DEFAULT,
    paired: bool = DEFAULT,
    threshold: Mapping[str, Any] | None = DEFAULT,
    derivatives: Mapping[str, Any] | None = DEFAULT,
    steps: int | None = DEFAULT,
    dt: float | None = DEFAULT,
    solver: Mapping[str, Any] | None = DEFAULT,
    seed: int | None = DEFAULT,
    precision: str | None = DEFAULT,
    observe: Any = DEFAULT,
    summary: Mapping[str, Any] | bool | None = DEFAULT,
    name: str | None = DEFAULT,
    description: str | None = DEFAULT,
    figures: Mapping[str, Any] | bool | None = DEFAULT,
    output: str | os.PathLike[str] | None = DEFAULT,
    overwrite: bool = DEFAULT,
    extend: bool = DEFAULT,
    grown_from: Sequence[Mapping[str, Sequence[int]]] | None = DEFAULT,
    device: str = DEFAULT,
    devices: int | None = DEFAULT,
    batch_size: int | None = DEFAULT,
    shard: str | None = DEFAULT,
    cluster: Mapping[str, Any] | str | None = DEFAULT,
    dry_run: bool = DEFAULT,
    verify: bool = DEFAULT,
    compile_cache: bool = DEFAULT,
    progress: bool = DEFAULT,
) -> xr.Dataset:
    """Run a sweep, and return its results: in memory, or read lazily from `output`. See docs/reference.md.

    model: a `sweep.Model`, a built-in name, or "file.py:name".
    experiment, config_dir: a YAML request to start from, and the folder of your own. The other arguments override
        its keys, and None removes one.
    params: values for the whole sweep, as {"K": 100, "A": {"table": "A.csv"}, "rain": {"series": [3, 0, 7]}}.
    grid: axes, as {"r": [1, 2], "K": {"linspace": [50, 150, 11]}}.
    sample: a sampled design, as {"n": 1000, "ranges": {"r": [1, 3]}}; or a table, or a fit.
    replicates: runs of each cell; or as many as a precision needs, as {"of": "extinction", "sem": 2, "most": 100000}.
    paired: True to give every cell the same draws, replicate by replicate.
    threshold: where a result crosses a level, as {"parameter": "h", "between": [0, 1], "of": "extinction"}.
    derivatives: sensitivities and elasticities, as {"of": ["growth_rate"], "to": ["A"]}.
    steps, dt, precision: by default, the model's. `dt` is the time in a step.
    solver: for `rates`, such as {"stiff": True, "locate": True}; for `transitions`, such as {"method": "leap"}.
    seed: 0 by default.
    observe: what to keep of each run, as ["final", {"mean": {"start": 100}}]. By default, the trajectory.
    summary: True to keep only means, errors and quantiles over replicates.
    name, description, figures: how a stored result is presented.
    output, overwrite: the store's path, and whether to replace another result there. The same call again resumes.
    extend: True to add replicates, or values on an axis, to the store at `output`.
    grown_from: what `extend` notes in the stored request, so that each cell gets its draws again.
    device, devices, batch_size: "auto", "cpu" or "gpu"; how many; and the runs that each takes at a time.
    shard, cluster: "i/n" to run one share of n; a SLURM profile, by name or as a dict.
    dry_run: check the request and give its size, with nothing computed.
    verify: True to hold a few runs to a plain run of the model first, and raise an error if they differ.
    compile_cache: True to keep compiled code on the disk from now on, as the command line does.
    progress: False to show none.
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
        request.fitted_noise.warn_of(noise_of(first_kernel.program.traced), request.params)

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

    devices = find_devices(how.device, how.devices)
    verified = _verify(plan, devices) if how.verify else ""
    plan, sink, missing = open_sink(plan, how, devices)

    shard, shards = how.shard
    parts = [part for part in missing if part % shards == shard]
    per_unit, counted = plan.kept.progress_unit
    total = per_unit * sum(missing[part] for part in parts)
    with progress(total, how.progress, counted) as report:
        tally = execute(plan, parts, devices, how.batch_size, sink, report)

    ds = sink.dataset()
    _warn_of_failures(ds, tally)
    computed = tally.statuses.total()
    figures = []
    if how.output and plan.request.figures is not None and not ds.attrs["missing_runs"]:
        from .figures import save_figures

        figures = save_figures(ds, how.output, plan.request.figures, redraw=computed > 0)
    CallNotes(computed=computed, device=devices.label, verified=verified, figures=figures).add_to(ds)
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
    for message in (_failures_in_words(ds, tally), unanswered(ds)):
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
