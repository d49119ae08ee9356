"""The one validator behind YAML, the command line and Python."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import xarray as xr

from sweep import values as read
from sweep.kernels.elements import Place, locate_param
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model

from .checks import check_float32, check_rules
from .design import Axis, Design
from .figures import read_figures
from .forcing import Forcing, as_plain
from .forecasts import Forecast, from_state
from .from_fits import Source, held_in_fit
from .grid import read_axis
from .likelihoods import OBSERVER, Filtering, read_observer
from .loading import load_model
from .parameters import ValueReader, check_series, merge
from .questions import Search, Target, read_replicates, read_search, with_observers
from .sampling import read_sample, sample_spec
from .timing import timing, with_timing

MOST_RUNS, MOST_STEPS, MOST_AXES = 2**40, 10**9, 50
MOST_EXTENSIONS = 255  # so that a cell's number grows by at most a byte, which a run's identity has to spare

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
    "paired",
    "threshold",
    "grown_from",
)
PRESENTATION = ("name", "description", "figures")
EXECUTION = (
    "output",
    "overwrite",
    "extend",
    "device",
    "devices",
    "batch_size",
    "shard",
    "cluster",
    "dry_run",
    "verify",
    "progress",
)
KEYS = (*SCIENCE, *PRESENTATION, *EXECUTION)


@dataclass(frozen=True)
class Request:
    """What to compute, checked and with every default filled in."""

    model: Model
    reference: str
    params: dict[str, Any]  # those that no axis sets
    design: Design
    replicates: int | None  # with a `target`, the most; in a `search`, at each value
    target: Target | None
    search: Search | None
    steps: int
    seed: int
    precision: str
    observe: list[Any]
    quantiles: list[float] | None  # None unless only summaries over replicates are kept
    name: str
    description: str
    figures: dict[str, Any] | None  # None for no figures; empty for the default one
    steered: tuple[str, ...] = ()  # parameters whose values come with each stretch of runs: a search's, or a fit's
    filtering: Filtering | None = None
    source: Source | None = None  # the fit that the sample is drawn from
    given_model: Model | None = None  # before a filter or a starting state added to it

    @property
    def is_for_a_fit(self) -> bool:
        return bool(self.steered) and not self.search

    @property
    def runs(self) -> int:
        """If that is uneven, an estimate that errs on the high side."""
        values = self.search.scan + self.search.resolution.bit_length() * len(self.search.names) if self.search else 1
        return self.design.cells * (self.replicates or 1) * values

    @property
    def tables(self) -> dict[str, list[Any]]:
        """Each case's value, for parameters that are held once for all runs: series, and arrays in an axis's cases."""
        shared = {name: [value] for name, value in self.params.items() if isinstance(value, Forcing)}
        return shared | {name: cases for axis in self.design.axes for name, cases in axis.tables.items()}

    def resolved(self) -> dict[str, Any]:
        """As plain data, which `sweep.run(**resolved)` runs again."""
        axes = {axis.name: axis.spec for axis in self.design.axes}
        if_used = {
            "paired": self.design.paired,
            "threshold": self.search and self.search.resolved(),
            "grown_from": list(self.design.earlier),
        }
        return {
            "model": self.reference,
            "params": {name: as_plain(value) for name, value in self.params.items()},
            "sample": axes.pop("sample", None),
            "grid": axes,
            "replicates": asdict(self.target) if self.target else self.replicates,
            "steps": self.steps,
            "seed": self.seed,
            "precision": self.precision,
            "observe": self.observe,
            "summary": None if self.quantiles is None else {"quantiles": self.quantiles},
            **timing(self.model),
            **{key: value for key, value in if_used.items() if value},
        }


def _check_overlaps(model: Model, axes: Sequence[Axis], insisted: Collection[str]) -> None:
    owners: dict[Place, str] = {}
    fixed = {locate_param(model, name): name for name in insisted}
    for axis in axes:
        key = axis.name if isinstance(axis.spec, dict) and "method" in axis.spec else f"grid.{axis.name}"
        for name in axis.values:
            place = locate_param(model, name)
            if place in owners:
                raise SweepError(
                    f"The parameter {name!r} is on two axes, {owners[place]} and {key}. Take it off one, as with "
                    f"{owners[place]}=null."
                )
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


def _read_earlier(given: Any, axes: list[Axis]) -> tuple[dict[str, list[int]], ...]:
    sizes, earlier = {axis.name: len(axis.labels) for axis in axes}, []
    designs = [] if given is None else read.sequence("grown_from", given)
    if len(designs) > MOST_EXTENSIONS:
        raise SweepError(f"A store's axes can be extended {MOST_EXTENSIONS} times. Begin another.")
    for design in designs:
        earlier.append(read.mapping("grown_from", design, sizes))
        for name, listed in earlier[-1].items():
            key = f"grown_from.{name}"
            earlier[-1][name] = [read.whole(key, each, 0, sizes[name] - 1) for each in read.sequence(key, listed)]
            if len(set(earlier[-1][name])) < len(earlier[-1][name]):
                raise read.refuse(key, listed, "give each position once, as the store's request does")
    return tuple(earlier)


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


def _read_observe(given: Any, model: Model) -> tuple[list[Any], Filtering | None]:
    """Observers as names or {name: options}, in plain data. Most options are checked once outputs are known."""
    items = [{name: each} for name, each in given.items()] if isinstance(given, Mapping) else given
    items = [] if items is None else read.sequence("observe", items)
    is_ours = OBSERVER not in (*model.events, *model.outcomes, *model.measures)
    names = [next(iter(each)) if isinstance(each, Mapping) and len(each) == 1 else each for each in items]
    filters = [is_ours and isinstance(name, str) and name == OBSERVER for name in names]
    observe = read.plain("observe", [each for each, is_filter in zip(items, filters, strict=True) if not is_filter])
    if not any(filters):
        return observe, None
    if sum(filters) > 1:
        raise SweepError(f"{OBSERVER} is observed twice. Put the data in one table, as several series.")
    place = filters.index(True)
    filtering = read_observer(items[place][OBSERVER] if isinstance(items[place], Mapping) else None, model)
    observe.insert(place, {OBSERVER: filtering.options})
    return observe, filtering


def _check_filtering(request: Request, filtering: Filtering, settled: Collection[str]) -> None:
    assert request.given_model
    for name in filtering.errors.spreads:
        if name not in (*settled, *request.given_model.params):
            raise SweepError(f"The likelihood needs {name}. Give it in params, or as an axis of the grid.")
    for name in filtering.counts.inputs:
        if name in (*request.design.varying, *request.steered):
            raise SweepError(f"{name} is an input of {OBSERVER}, so the data set it. Take it off its axis.")
    check_series(request.model, request.tables, filtering.counts.steps)


def _read_design(
    keys: dict[str, Any],
    sample: dict[str, Any],
    forecast: Forecast | None,
    reader: ValueReader,
    params: dict[str, Any],
    seed: int,
) -> tuple[Model, Design]:
    """And the model, which has another start if the sample gives it a state."""
    model, axes = reader.model, _read_grid(keys.get("grid"), reader, params)
    axes += [read_sample(sample, model, seed)] if sample else []
    if (state := sample.get("state")) is not None:
        if forecast:
            settled = [*read.mapping("params", keys.get("params")), *Design(tuple(axes)).varying]
            state = forecast.states(model.dt, settled)
        model, axes[-1] = from_state(model, axes[-1], state)
    paired = read.flag("paired", keys.get("paired", False))
    return model, Design(tuple(axes), paired, _read_earlier(keys.get("grown_from"), axes))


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
    fit = sample["table"] if isinstance(sample.get("table"), xr.Dataset) else None
    given_model = model = with_timing(model, held_in_fit(fit, model) | keys)
    observe, filtering = _read_observe(keys.get("observe"), model)
    forecast = Forecast.of(fit, sample.get("series")) if fit is not None and sample.get("state") == "last" else None
    calendar = forecast.calendar if forecast else None
    reader = ValueReader(filtering.errors.added_to(model) if filtering else model, calendar)
    inherited = forecast.inherited() if forecast else {}
    held = reader.params("params", held_in_fit(fit, reader.model)["params"] | inherited)
    given = reader.params(
        "params", (filtering.params if filtering else {}) | read.mapping("params", keys.get("params"))
    )
    params = merge(reader.model, reader.defaults(), held, forecast.in_phase(given) if forecast else given)
    model, design = _read_design(keys, sample, forecast, reader, params, seed)
    search = read_search(keys.get("threshold"), model)
    observe = with_observers(search, model, observe) if search else observe
    tried = replace(design, axes=(*design.axes, search.axis)) if search else design
    _check_overlaps(model, tried.axes, given if insisted is None else insisted)
    replicates, target = read_replicates(keys.get("replicates"))
    _check_runs(design.cells * (replicates or 1))
    summary = read.as_truth(keys.get("summary"))
    if search and (target or summary):
        raise SweepError("`threshold` takes a plain number of replicates, and keeps no summary. Remove the other key.")
    precision = read.choice("precision", keys.get("precision", model.precision), ("float32", "float64"))
    if precision == "float32":
        check_float32(model, params, tried)
    swept = {locate_param(model, name) for name in tried.varying}
    params = {name: value for name, value in params.items() if locate_param(model, name) not in swept}
    check_rules(model, params, tried)
    request = Request(
        model=model,
        reference=reference,
        params=params,
        design=design,
        replicates=replicates,
        target=target,
        search=search,
        steps=read.whole(
            "steps", keys.get("steps", 0 if filtering and len(observe) == 1 else model.steps), 0, MOST_STEPS
        ),
        seed=seed,
        precision=precision,
        observe=observe or ["final" if model.is_curve else "trajectory"],
        quantiles=_read_quantiles((summary or True) if target else summary, replicates),
        name=str(keys.get("name", reference.rpartition(":")[2] if "<" not in reference else "sweep")),
        description=str(keys.get("description", "")),
        figures=read_figures(keys.get("figures", True)),
        steered=tuple(search.parameter) if search else (),
        filtering=filtering,
        given_model=given_model,
    )
    if fit is not None:
        on_axes = [name for axis in tried.axes if axis.name != "sample" for name in axis.values]
        request = replace(request, source=Source.of(fit, [*held, *given, *on_axes]))
    if filtering:
        _check_filtering(request, filtering, [*held, *given, *tried.varying])
    check_series(model, request.tables, request.steps)
    return request
