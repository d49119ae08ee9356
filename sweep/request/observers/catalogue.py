"""The built-in observers by name, and the reading of one entry of `observe`."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from sweep import values as read
from sweep.kernels.errors import unknown
from sweep.kernels.runtime.observers.reducers import TimeTo
from sweep.kernels.types import keys_of
from sweep.request.counts.likelihoods import FILTER_OBSERVER
from sweep.request.types.observers import ObserverOptions, StatisticOptions

from . import equilibria, exponents, growth, recorded, reductions, statistics
from .context import Observer, ObserverContext

# Each observer's options are those of its type in `ObserverOptions`.
BUILT_IN: dict[str, Callable[[ObserverContext], Observer]] = {
    "trajectory": recorded.trajectory,
    "final": reductions.final,
    "mean": reductions.mean,
    "sd": reductions.sd,
    "sum": reductions.total,
    "min": reductions.minimum,
    "max": reductions.maximum,
    "time_to": reductions.time_to,
    "probes": recorded.probes,
    "wavelet": recorded.wavelet,
    "lyapunov": exponents.lyapunov,
    "invasion": exponents.invasion,
    "period": recorded.period,
    "orbit": recorded.orbit,
    "equilibria": equilibria.equilibria,
    "growth": growth.growth,
}
NAMES = (*BUILT_IN, FILTER_OBSERVER)


def _model_observer(context: ObserverContext, name: str) -> Observer:
    """The observer of one of the model's own events, measures or outcomes."""
    if name in context.model.events:
        return reductions.event(context, TimeTo(name), name)
    if name in context.model.measures:
        return reductions.measure(context, name)
    return reductions.outcome(context, name)


def read_observer(given: object, context: ObserverContext) -> Observer:
    """Build the observer for one entry of `observe`, which is a name or {name: options}."""
    if isinstance(given, Mapping) and len(given) != 1:
        raise read.refuse("observe", given, "give each observer as a name, or as {name: {option: value}}")
    name, options = next(iter(given.items())) if isinstance(given, Mapping) else (str(given), None)
    key = f"observe.{name}"
    model = context.model
    declared = model._observers
    if name in model.statistics:
        options = read.mapping(key, options, keys_of(StatisticOptions))
        return statistics.statistic(replace(context, key=key, options=options), name)
    if name in declared:
        read.mapping(key, options, ())
        return _model_observer(context, name)
    if name not in BUILT_IN:
        raise unknown("observer", name, [*declared, *NAMES])
    allowed = keys_of(ObserverOptions.__annotations__[name])
    return BUILT_IN[name](replace(context, key=key, options=read.mapping(key, options, allowed)))
