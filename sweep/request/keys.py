"""The one validator behind YAML, the command line and Python."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep import values as read
from sweep.kernels.elements import Place, locate_param
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model

from .checks import check_float32, check_rules
from .design import Axis, Design
from .figures import read_figures
from .grid import read_axis
from .loading import load_model
from .parameters import Forcing, ValueReader, as_plain, check_series, merge
from .sampling import held_in_fit, read_sample, sample_spec
from .timing import timing, with_timing

MOST_RUNS, MOST_STEPS, MOST_AXES = 2**40, 10**9, 50

# What is computed; how it is presented; and how it is run, which never changes a result.
SCIENCE = (
    "model",
    "params",
    "grid",
    "sample",
    "replicates",
    "steps",
    "seed",
    "precision",
    "observe",
    "summary",
    "dt",
    "solver",
)
PRESENTATION = ("name", "description", "figures")
EXECUTION = ("output", "overwrite", "device", "devices", "batch_size", "shard", "cluster", "dry_run", "progress")
KEYS = (*SCIENCE, *PRESENTATION, *EXECUTION)


@dataclass(frozen=True)
class Request:
    """What to compute, checked and with every default filled in."""

    model: Model
    reference: str
    params: dict[str, Any]  # those that no axis sets
    design: Design
    replicates: int | None
    steps: int
    seed: int
    precision: str
    observe: list[Any]
    quantiles: list[float] | None  # None unless only summaries over replicates are kept
    name: str
    description: str
    figures: dict[str, Any] | None  # None for no figures; empty for the default one

    @property
    def runs(self) -> int:
        return self.design.cells * (self.replicates or 1)

    @property
    def tables(self) -> dict[str, list[Any]]:
        """Each case's value, for parameters that are held once for all runs: series, and arrays in an axis's cases."""
        shared = {name: [value] for name, value in self.params.items() if isinstance(value, Forcing)}
        return shared | {name: cases for axis in self.design.axes for name, cases in axis.tables.items()}

    def resolved(self) -> dict[str, Any]:
        """As plain data, which `sweep.run(**resolved)` runs again."""
        axes = {axis.name: axis.spec for axis in self.design.axes}
        return {
            "model": self.reference,
            "params": {name: as_plain(value) for name, value in self.params.items()},
            "sample": axes.pop("sample", None),
            "grid": axes,
            "replicates": self.replicates,
            "steps": self.steps,
            "seed": self.seed,
            "precision": self.precision,
            "observe": self.observe,
            "summary": None if self.quantiles is None else {"quantiles": self.quantiles},
            **timing(self.model),
        }


@dataclass(frozen=True)
class Execution:
    output: Path | None
    overwrite: bool
    device: str
    devices: int | None
    batch_size: int | None
    shard: tuple[int, int]
    cluster: Any
    dry_run: bool
    progress: bool


def _check_overlaps(model: Model, axes: list[Axis], insisted: Collection[str]) -> None:
    owners: dict[Place, str] = {}
    fixed = {locate_param(model, name): name for name in insisted}
    for axis in axes:
        key = "sample" if axis.name == "sample" and "method" in axis.spec else f"grid.{axis.name}"
        for name in axis.values:
            place = locate_param(model, name)
            if place in owners:
                raise SweepError(f"The parameter {name!r} is on two axes, {owners[place]} and {key}. Take it off one.")
            if place in fixed and name not in axis.partly_sets:
                raise SweepError(
                    f"params.{fixed[place]} would be ignored, because {key} sets {name!r}. Give that axis the values "
                    f"you want, or remove it with {key}=null."
                )
            owners[place] = key
            others = [other for other in axes if other is not axis and place.name in other.values]
            if place.at and name in axis.partly_sets and others:
                raise SweepError(
                    f"grid.{others[0].name} sets all of {place.name}, so each case of {key} must give {name}."
                )


def _read_quantiles(given: Any, replicates: int | None) -> list[float] | None:
    if given is None or given is False:
        return None
    if replicates is None:
        raise read.refuse("summary", "true", "it summarises over replicates, so give replicates too")
    spec = {} if given is True else read.mapping("summary", given, ("quantiles",))
    levels = spec.get("quantiles", [0.025, 0.5, 0.975])
    if isinstance(levels, list) and not levels:
        return []
    quantiles = sorted({read.number("summary.quantiles", x) for x in read.sequence("summary.quantiles", levels)})
    if quantiles[0] < 0 or quantiles[-1] > 1:
        raise read.refuse("summary.quantiles", levels, "give shares from 0 to 1")
    return quantiles


def _read_observe(given: Any) -> list[Any]:
    """Observers as names or {name: options}, in plain data. Their options are checked once outputs are known."""
    items = [{name: each} for name, each in given.items()] if isinstance(given, Mapping) else given
    return read.plain("observe", read.sequence("observe", items))


def _read_grid(given: Any, reader: ValueReader, params: dict[str, Any]) -> list[Axis]:
    grid, axes = read.mapping("grid", given), []
    if "sample" in grid:
        raise read.refuse("the axis name", "sample", "that is the name of a sampled design's axis; choose another")
    if len(grid) > MOST_AXES:
        raise SweepError(f"The grid has {len(grid):,} axes, and the limit is {MOST_AXES}. Put single values in params.")
    for name, spec in grid.items():
        axes.append(read_axis(name, spec, reader, params))
        _check_runs(Design(tuple(axes)).cells)
    return axes


def _check_runs(runs: int) -> None:
    if runs > MOST_RUNS:
        raise SweepError(
            f"The sweep is too big: it has at least {runs:,} runs, and the limit is 2^40. "
            "Use fewer grid values or replicates."
        )


def read_request(keys: Mapping[str, Any], insisted: Collection[str] | None = None) -> Request:
    """Check a request. An axis takes over a parameter from `params`, unless the caller `insisted` on its value."""
    keys = read.mapping("the request", keys, KEYS)
    model, reference = load_model(keys.get("model"))
    seed = read.whole("seed", keys.get("seed", 0), 0, 2**64 - 1)
    sample = sample_spec(keys["sample"]) if "sample" in keys else {}
    held = held_in_fit(sample)
    model = with_timing(model, {key: value for key, value in held.items() if model.rates or key != "solver"} | keys)
    reader = ValueReader(model)
    given = reader.params("params", keys.get("params"))
    params = merge(model, reader.defaults(), reader.params("params", held.get("params")), given)
    axes = _read_grid(keys.get("grid"), reader, params)
    axes += [read_sample(sample, model, seed)] if sample else []
    _check_overlaps(model, axes, given if insisted is None else insisted)
    design = Design(tuple(axes))
    replicates = read.whole("replicates", keys["replicates"], 1, MOST_RUNS) if "replicates" in keys else None
    _check_runs(design.cells * (replicates or 1))
    precision = read.choice("precision", keys.get("precision", model.precision), ("float32", "float64"))
    if precision == "float32":
        check_float32(model, params, design)
    swept = {locate_param(model, name) for name in design.varying}
    params = {name: value for name, value in params.items() if locate_param(model, name) not in swept}
    check_rules(model, params, design)
    request = Request(
        model=model,
        reference=reference,
        params=params,
        design=design,
        replicates=replicates,
        steps=read.whole("steps", keys.get("steps", model.steps), 0, MOST_STEPS),
        seed=seed,
        precision=precision,
        observe=_read_observe(keys.get("observe", ["final" if model.is_curve else "trajectory"])),
        quantiles=_read_quantiles(read.as_truth(keys.get("summary")), replicates),
        name=str(keys.get("name", reference.rpartition(":")[2] if "<" not in reference else "sweep")),
        description=str(keys.get("description", "")),
        figures=read_figures(keys.get("figures", True)),
    )
    check_series(model, request.tables, request.steps)
    return request


def _read_shard(given: Any) -> tuple[int, int]:
    index, _, count = str(given).partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise read.refuse("shard", given, "give i/n with i from 0 to n - 1, such as 0/8")
    return int(index), int(count)


def read_path(key: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given).strip() or "://" in str(given):
        raise read.refuse(key, given, "give a path on this machine, such as results/mine.zarr")
    return Path(given).expanduser()


def read_execution(keys: Mapping[str, Any]) -> Execution:
    keys = read.mapping("the request", keys, KEYS)
    overwrite = read.flag("overwrite", keys.get("overwrite", False))
    if "shard" in keys and (overwrite or "cluster" in keys):
        raise read.refuse("shard", keys["shard"], "shards share a store, so it cannot go with overwrite or cluster")
    return Execution(
        output=read_path("output", keys["output"]) if "output" in keys else None,
        overwrite=overwrite,
        device=read.choice("device", keys.get("device", "auto"), ("auto", "cpu", "gpu")),
        devices=read.whole("devices", keys["devices"], 1, 1024) if "devices" in keys else None,
        batch_size=read.whole("batch_size", keys["batch_size"], 1, 2**26) if "batch_size" in keys else None,
        shard=_read_shard(keys.get("shard", "0/1")),
        cluster=keys.get("cluster"),
        dry_run=read.flag("dry_run", keys.get("dry_run", False)),
        progress=read.flag("progress", keys.get("progress", True)),
    )
