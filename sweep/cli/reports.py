"""What the command line prints of a model or a result."""

from collections import Counter
from pathlib import Path
from typing import Any

import xarray as xr

from sweep.analysis.unresolved_cells import threshold_flags
from sweep.kernels.model import Model
from sweep.limits import in_words
from sweep.request.observers.catalogue import NAMES
from sweep.store.call_info import CallNotes
from sweep.store.reading import resume_command
from sweep.store.variables import RISK_TIME, count_statuses, extent, runs_per_unit, stored_request

from .help_text import table

_LARGE_PART = 0.15  # of the width of an interval


def _parameter_row(model: Model, name: str) -> tuple[Any, ...]:
    param = model.params[name]
    default = param.default
    if param.shape:
        default = " x ".join(map(str, model.dims.get(name, param.shape))) + " array"
    allowed = param.allowed.removeprefix("a finite number").strip()
    if param.structural:
        allowed += " (structural)"
    return name, default, param.unit, allowed, param.doc


def model_description(model: Model) -> str:
    params = [_parameter_row(model, name) for name in model.params]
    step = f"a {model.time_unit}" if model.dt == 1 else f"dt={model.dt:g} ({model.time_unit})"
    own = [*model.events, *model.outcomes, *model.measures]
    about = [(name, "observer" if name in own else "output", unit, text) for name, (text, unit) in model.about.items()]
    about += [(name, "observer", "", "") for name in own if name not in model.about]
    paragraphs = [
        model.doc,
        f"A step is {step}. Defaults: {model.steps:,} steps, {model.precision}.",
        f"Transitions: {', '.join(model.transitions)}" if model.transitions else "",
        f"Delays: {', '.join(model.delays)}" if model.delays else "",
        table([("parameter", "default", "unit", "allowed", ""), *params]),
        table([(dim, ", ".join(map(str, labels))) for dim, labels in model.coords.items()]),
        table(about),
        f"Observers for any model: {', '.join(NAMES)}",
    ]
    return "\n\n".join(filter(None, paragraphs))


def _shape(ds: xr.Dataset) -> str:
    """Without the dimensions that every summary has."""
    sizes = {dim: size for dim, size in ds.sizes.items() if dim not in (RISK_TIME, "status_label", "quantile")}
    return " x ".join(f"{dim} {size:,}" for dim, size in sizes.items()) or "one cell"


def dry_run(ds: xr.Dataset, output: Path | None) -> str:
    runs = f"{ds.attrs['runs']:,}"
    if runs_per_unit(stored_request(ds)) is None:
        runs += ", or as many as it takes"
    rows = [
        ("runs", runs),
        ("dimensions", _shape(ds)),
        ("disk", f"{in_words(ds.attrs['bytes'])} before compression, in {ds.attrs['files']:,} files"),
        ("store", output),
    ]
    return f"Dry run of {ds.attrs['name']}: nothing is computed or written.\n{table(rows)}"


def _rows_of(notes: CallNotes, store: str | Path | None) -> list[tuple[str, str]]:
    rows = []
    if notes.verified:
        rows.append(("verified", notes.verified))
    if store:
        rows.append(("store", str(store)))
    return rows + [("figure", f"{file} (and .pdf)") for file in notes.figures or () if file.suffix == ".png"]


def sweep_summary(ds: xr.Dataset, store: Path, seconds: float | None = None) -> str:
    notes = CallNotes.of(ds)
    total, unit = extent(ds)
    missing = ds.attrs["missing_runs"]
    rows = [
        (unit, f"{total - missing:,} of {total:,} done ({_shape(ds)})"),
        ("status", ", ".join(f"{count:,} {name}" for name, count in count_statuses(ds).items() if count)),
        ("device", notes.device or ds.attrs["device"]),
    ]
    if flags := threshold_flags(ds):
        rows.append(("threshold", ", ".join(f"{count:,} {label}" for label, count in flags.items())))
    if seconds is not None and notes.computed is not None:
        rows.append(("time", f"{seconds:.1f} s, with {notes.computed:,} runs computed now"))
    rows += _rows_of(notes, store)
    if notes.changed:
        rows.append(("note", "another tool has cut or changed this store, so it is only read"))
    elif missing:
        rows.append(("to finish", resume_command(store)))
    state = f"unfinished, {missing:,} {unit} missing" if missing else "complete"
    return f"{ds.attrs['name']}: {state}\n{table(rows)}"


def queue_summary(states: list[str]) -> str:
    return "SLURM tasks: " + ", ".join(f"{count} {state.lower()}" for state, count in Counter(states).items())


def _data_used(ds: xr.Dataset) -> str:
    counts = f"{int(ds['used'].sum()):,} values used, {int(ds['left_out'].sum()):,} left out"
    if unpicked := ds.attrs.get("rows_not_picked"):
        counts += f", {unpicked:,} rows not picked"
    return f"{counts}; {ds.attrs['timing']}"


def _unsure_estimates(ds: xr.Dataset) -> str:
    """Where the search's own noise is a large part of an interval."""
    if "estimate_error" not in ds:
        return ""
    is_large = 2 * ds["estimate_error"] > _LARGE_PART * (ds["upper"] - ds["lower"])
    if not is_large.any():
        return ""
    return (
        f"the likelihood is nearly flat in {', '.join(ds['parameter'].values[is_large.values][:12])}, so another seed "
        "may move the estimate by twice estimate_error, which is a large part of its interval. Report the interval"
    )


def fit_summary(ds: xr.Dataset) -> str:
    columns = [name for name in ("estimate", "lower", "upper", "estimate_error", "r_hat", "ess") if name in ds]
    rows = []
    for parameter in ds["parameter"].values:
        own = ds[columns].sel(parameter=parameter)
        rows.append((parameter, *(f"{float(own[column]):.5g}" for column in columns)))

    facts = [("intervals", f"{ds.attrs['level']:.0%}, {ds.attrs['interval']}"), ("data", _data_used(ds))]
    if "last_state" not in ds:  # a filter has its noise among the parameters
        sds = zip(ds["variable"].values, ds["noise"].values, strict=True)
        facts.append(("noise", ", ".join(f"{name} {sd:.4g}" for name, sd in sds)))
    for name in ("log_likelihood", "log_likelihood_se", "aic", "dic", "forecast_coverage"):
        if name in ds:
            facts.append((name, f"{float(ds[name]):.6g}"))
    if unsure := _unsure_estimates(ds):
        facts.append(("search", unsure))
    facts.append(("verdict", ds.attrs["problems"] or "converged"))
    notes = CallNotes.of(ds)
    facts += _rows_of(notes, notes.source)
    title = f"{ds.attrs['name']}: {ds.attrs['method']} fit. {ds.attrs['description']}".strip()
    return f"{title}\n{table([('parameter', *columns), *rows])}\n\n{table(facts)}"
