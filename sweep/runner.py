"""`sweep.run`: validate, plan, execute, store."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .analysis.answers import unanswered
from .cluster.task import SubmittedModel
from .engine.capacity import check_memory
from .engine.devices import Devices, find_devices, on_the_cpu
from .engine.extending import extend_store, growth
from .engine.plan import Plan, make_plan
from .engine.progress import progress
from .engine.resuming import resume
from .engine.scheduler import execute
from .engine.skeleton import skeleton
from .engine.worker import Tally
from .kernels.errors import SweepError, SweepWarning
from .kernels.model import Model
from .kernels.runtime.tracing.noise import noise_of
from .request import experiments
from .request.execution import Execution, read_execution
from .request.keys import read_request
from .request.keywords import DEFAULT, given, suggesting
from .request.overlay import overlay
from .store.identity import accept, default_stem, own_path
from .store.memory import InMemory
from .store.reading import Store
from .store.variables import STATUSES, count_statuses
from .store.writing import Writer, check_disk, create, existing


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
    steps, dt, precision: by default, the model's. `dt` is the time in a step.
    solver: for a model with `rates`, any of stiff, rtol, atol and max_steps.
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
    base: Mapping[str, Any], overrides: Mapping[str, Any], stored: bool = False, distinct: bool = False
) -> tuple[Plan, Execution]:
    """Validate and plan.

    If the result must be `stored` and no output is given, it gets a name of its own; if `distinct`, even when one is.
    """
    keys = overlay(base, overrides)
    params = overrides.get("params")
    insisted = [name for name, value in params.items() if value is not None] if isinstance(params, Mapping) else []
    how = read_execution(keys)
    with on_the_cpu():
        request = read_request(keys, insisted)
        plan = make_plan(request)
    if request.source:
        request.source.warn_of(noise_of(next(iter(plan.kernels.values())).program.traced), request.params)
    check_memory(plan, stored=bool(how.output or stored or how.cluster or keys.get("shard")))
    if how.extend and not (how.output or stored or how.cluster or keys.get("shard")):
        raise SweepError("`extend` adds to a store, so give its path as output.")
    if distinct or (how.output is None and (stored or how.cluster or keys.get("shard"))):
        devices = find_devices("cpu" if how.cluster or how.dry_run else how.device, how.devices)
        attrs = skeleton(plan, devices.label).attrs
        usable = None if how.dry_run else devices

        def check(store: Store) -> object:
            return (how.extend and growth(plan, store, usable)) or resume(plan, store, attrs, usable)

        path = own_path(how.output or default_stem(request.name), attrs, None if how.overwrite else check)
        how = replace(how, output=path)
    return plan, how


def carry_out(plan: Plan, how: Execution) -> xr.Dataset:
    """Execute and store. A dry run, or a job left to a cluster, gives a Dataset with no variables."""
    if how.dry_run:
        return skeleton(plan, "none").assign_attrs(bytes=plan.layout.bytes, files=_count_files(plan))
    if how.cluster:
        from .cluster.submitting import submit

        return _warn_of_failures(submit(plan, how, _run_shard), Tally())
    devices = find_devices(how.device, how.devices)
    coverage = _verify(plan, devices) if how.verify else ""
    plan, sink, missing = _open_sink(plan, how, devices)
    index, shards = how.shard
    parts = [part for part in missing if part % shards == index]
    each, unit = plan.counted_in
    with progress(each * sum(missing[part] for part in parts), how.progress, unit) as report:
        tally = execute(plan, parts, devices, how.batch_size, sink, report)
    ds, computed = _warn_of_failures(sink.dataset(), tally), tally.statuses.total()
    ds.encoding.update(computed=computed, device=devices.label, figures=[], verified=coverage)
    if how.output and plan.request.figures is not None and not ds.attrs["missing_runs"]:
        from .figures import save_figures

        ds.encoding["figures"] = save_figures(ds, how.output, plan.request.figures, redraw=computed > 0)
    return ds


def _verify(plan: Plan, devices: Devices) -> str:
    from .verification.sweeps import verify  # it loads SciPy, which a sweep does not need

    return str(verify(plan, devices))


def _open_sink(plan: Plan, how: Execution, devices: Devices) -> tuple[Plan, InMemory | Writer, dict[int, int]]:
    """The plan as a store that was begun has it, where its results go, and the units that each part still lacks."""
    if how.output is None:
        return plan, InMemory(plan.layout, skeleton(plan, devices.label)), plan.tiling.sizes
    if how.extend:
        plan = extend_store(plan, how.output, devices)
    store = existing(how.output)
    if store is None or how.overwrite:
        check_disk(how.output, plan.layout.bytes)
    bare = skeleton(plan, devices.label)
    if store is None or how.overwrite:
        store = create(how.output, bare, how.overwrite, plan.layout)
        if all(store.attrs.get(key) == value for key, value in bare.attrs.items()):  # or another command was first
            return plan, Writer(store), store.lacking(store.absent())
    plan, missing, doubt = resume(plan, store, bare.attrs, devices)
    accept(store, bare.attrs, doubt, unfinished=bool(missing))
    return plan, Writer(store), missing


def _warn_of_failures(ds: xr.Dataset, tally: Tally) -> xr.Dataset:
    is_all = tally.statuses.total() == ds.attrs.get("runs")  # then the store need not be read
    counts = tally.statuses if is_all or not ds else count_statuses(ds)
    failed = " and ".join(f"{counts[name]:,} {name}" for name in STATUSES[1:] if counts.get(name))
    said = [f"Some runs failed ({failed}). Their results are NaN; see `status`."] * bool(failed)
    said += [f"For {count:,} run{'s' * (count > 1)}: {cause}." for cause, count in tally.causes.most_common(5)]
    for message in filter(None, [" ".join(said), unanswered(ds)]):
        warnings.warn(message, SweepWarning, stacklevel=5)
    return ds


def _run_shard(keys: dict[str, Any], submitted: SubmittedModel) -> None:
    """What a cluster's task does on its node."""
    plan, how = prepare({}, keys)
    plan = submitted.adopt(plan)
    carry_out(plan, how)


def _count_files(plan: Plan) -> int:
    """A chunk a part and a description for each variable, two files for each coordinate, and the group's own."""
    return len(plan.columns) * (plan.tiling.count + 1) + 2 * len(skeleton(plan, "none").coords) + 1
