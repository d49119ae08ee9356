"""Every observer by name, with its options."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sweep import values as read
from sweep.kernels.errors import unknown
from sweep.kernels.runtime.observers.reducers import TimeTo
from sweep.request.counts.likelihoods import OBSERVER

from . import equilibria, exponents, growth, partition, recorded, reductions
from .context import Context, Observer

_WINDOW = ("variables", "start")
_SERIES = ("variables", "start", "stride")
BUILT_IN: dict[str, tuple[Callable[[Context], Observer], tuple[str, ...]]] = {
    "trajectory": (recorded.trajectory, _SERIES),
    "final": (reductions.final, ("variables",)),
    "mean": (reductions.mean, _WINDOW),
    "sd": (reductions.sd, _WINDOW),
    "min": (reductions.least, _WINDOW),
    "max": (reductions.greatest, _WINDOW),
    "time_to": (reductions.time_to, ("variable", "below", "above", "name")),
    "probes": (recorded.probes, (*_SERIES, "periods")),
    "wavelet": (recorded.wavelet, (*_SERIES, "periods")),
    "lyapunov": (exponents.lyapunov, _WINDOW),
    "invasion": (exponents.invasion, ("invader", "start", "name", *partition.OPTIONS)),
    "period": (recorded.period, ("variables", "stride", "longest", "tolerance")),
    "orbit": (recorded.orbit, ("variables", "stride", "samples")),
    "equilibria": (equilibria.equilibria, equilibria.OPTIONS),
    "growth": (growth.growth, growth.OPTIONS),
}
# What an option means, for the manual, unless an observer's own docstring says.
USUAL_OPTIONS = {
    "variables": "The outputs, or elements of them. By default, all.",
    "start": "The first step that counts. By default 0.",
    "stride": "The steps from one value to the next. By default 1.",
}
NAMES = (*BUILT_IN, OBSERVER)


def _declared(context: Context, name: str) -> Observer:
    """One of the model's own observers."""
    if name in context.model.events:
        return reductions.event(context, TimeTo(name), name)
    if name in context.model.measures:
        return reductions.measure(context, name)
    return reductions.outcome(context, name)


def read_observer(given: Any, context: Context) -> Observer:
    if isinstance(given, Mapping) and len(given) != 1:
        raise read.refuse("observe", given, "give each observer as a name, or as {name: {option: value}}")
    name, options = next(iter(given.items())) if isinstance(given, Mapping) else (str(given), None)
    key = f"observe.{name}"
    model = context.model
    declared = [*model.events, *model.outcomes, *model.measures]
    if name in declared:
        read.mapping(key, options, ())
        return _declared(context, name)
    if name not in BUILT_IN:
        raise unknown("observer", name, [*declared, *NAMES])
    build, allowed = BUILT_IN[name]
    return build(replace(context, key=key, options=read.mapping(key, options, allowed)))
