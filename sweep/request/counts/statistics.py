"""Reading `statistics`: those by which simulations are compared with counts, in a fit or a likelihood surface."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Model, State
from sweep.kernels.types import keys_of
from sweep.numerics import morlet
from sweep.request.types.observers import ProbesOptions, StatisticOptions

SYNTHETIC = "synthetic"
DEFAULT_SIMULATIONS = 500  # for one value of a synthetic likelihood
MAX_SIMULATIONS = 10**5
_PROBES = "probes"
_LAST_STEP = 2**31


class ChosenStatistic(NamedTuple):
    """One statistic of a request."""

    label: str  # in results and messages
    name: str  # among the model's `statistics`
    steps: range  # those whose censuses count
    element_labels: tuple[str, ...] = ()  # for an array that the model's `dims` do not describe


class ChosenStatistics(NamedTuple):
    """The checked option `statistics`."""

    statistics: tuple[ChosenStatistic, ...]
    probes: dict[str, Callable[..., jax.Array]]  # those that the model does not define

    def add_to(self, model: Model) -> Model:
        """The model with the probes among its statistics."""
        return replace(model, statistics={**model.statistics, **self.probes}) if self.probes else model


def read_periods(key: str, given: object) -> np.ndarray:
    """Read a list of periods, which must be above 0."""
    periods = np.array([read.number(key, period) for period in read.sequence(key, given)])
    if periods.min() <= 0:
        raise read.refuse(key, given, "give periods above 0")
    return periods


def _read_window(key: str, options: Mapping[str, Any]) -> range:
    """The steps that the options `start`, `end` and `stride` pick."""
    start = read.integer(f"{key}.start", options.get("start", 0), 0, _LAST_STEP)
    end = read.integer(f"{key}.end", options.get("end", _LAST_STEP), start, _LAST_STEP)
    return range(start, end + 1, read.integer(f"{key}.stride", options.get("stride", 1), 1, _LAST_STEP))


def _probe_function(variable: str, probe: str, periods: np.ndarray) -> Callable[[State], jax.Array]:
    """One of the probes of a counted variable, as a statistic."""

    def statistic(run: State) -> jax.Array:
        counts = run[variable]
        if len(counts) < morlet.MIN_LENGTH:
            raise SweepError(f"It needs {morlet.MIN_LENGTH} censuses, and gets {len(counts)}.")
        return morlet.probe(counts, periods, jnp)[probe][0]

    return statistic


def _read_probes(key: str, given: object, columns: list[str], number: int) -> ChosenStatistics:
    """Read the entry `probes`, which is at position `number` in the list."""
    options = read.mapping(key, given, keys_of(ProbesOptions))
    periods = read_periods(f"{key}.periods", options.get("periods", [2, 4]))
    variables = read.sequence(f"{key}.variables", options.get("variables", columns))
    prefix = f"{options['name']}_" if "name" in options else ""
    statistics = []
    functions = {}
    for variable in variables:
        read.choice(f"{key}.variables", variable, columns)
        for probe in morlet.PROBES:
            name = f"probes_{number}_{columns.index(variable)}_{probe}"
            functions[name] = _probe_function(variable, probe, periods)
            elements = tuple(f"{period:g}" for period in periods) if probe == "power" else ()
            statistics.append(
                ChosenStatistic(f"{variable}_{prefix}{probe}", name, _read_window(key, options), elements)
            )
    return ChosenStatistics(tuple(statistics), functions)


def _entries(given: object) -> Iterable[tuple[str, object]]:
    """The name and options of each entry of `statistics`, which are written as those of `observe` are."""
    for entry in [given] if isinstance(given, Mapping) else read.sequence("statistics", given):
        pairs = list(entry.items()) if isinstance(entry, Mapping) else [(entry, None)]
        for name, options in pairs:
            if callable(name) or callable(options):
                raise SweepError(
                    "`statistics` takes names. Add each function to the model, as in "
                    'model.replace(statistics={"cv": cv}), and give statistics=["cv"].'
                )
            yield str(name), options


def read_statistics(given: object, model: Model, columns: list[str]) -> ChosenStatistics:
    """Read `statistics`. `columns` are the outputs, or elements, that were counted."""
    known = [*model.statistics, _PROBES]
    if given is None:
        raise SweepError(
            f"Give `statistics`, by which simulations are compared with the counts: any of {', '.join(known)}. "
            "See docs/abc.md."
        )
    statistics: list[ChosenStatistic] = []
    probes: dict[str, Callable[..., jax.Array]] = {}
    for number, (name, options) in enumerate(_entries(given)):
        key = f"statistics.{name}"
        if name in model.statistics:
            options = read.mapping(key, options, keys_of(StatisticOptions))
            statistics.append(ChosenStatistic(str(options.get("name", name)), name, _read_window(key, options)))
        elif name == _PROBES:
            of_probes = _read_probes(key, options, columns, number)
            statistics += of_probes.statistics
            probes |= of_probes.probes
        else:
            raise unknown("statistic", name, known)
    labels = [statistic.label for statistic in statistics]
    if not labels:
        raise read.refuse("statistics", given, f"give at least one of {', '.join(known)}")
    for label in labels:
        if labels.count(label) > 1:
            raise SweepError(f"`statistics` has {label!r} twice. Remove one, or give it a window and a `name`.")
    return ChosenStatistics(tuple(statistics), probes)
