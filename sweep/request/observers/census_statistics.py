"""Applying a request's `statistics` alike to a table of counts and to the runs that simulate it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Means
from sweep.kernels.elements import element_name, locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Params
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.observers.census_statistics import AppliedStatistic, CensusStatistics, as_outputs
from sweep.kernels.runtime.observers.interface import Moment, Recorder
from sweep.kernels.runtime.observers.statistic import outputs_read, trace_statistic
from sweep.kernels.runtime.tracing.contract import TracedParams, call_prepare, takes_second_argument
from sweep.kernels.runtime.tracing.counts import degree_in_counts, reads_a_count
from sweep.kernels.runtime.tracing.discontinuities import decides, reaches_discontinuity, with_prepared_dependents
from sweep.kernels.runtime.tracing.statistics import call_statistic
from sweep.request.axes.value_checks import initial_values
from sweep.request.counts.likelihoods import CensusData
from sweep.request.counts.statistics import ChosenStatistic, ChosenStatistics
from sweep.store.variables import steps_to_time
from sweep.values import ParamValue

from .context import ObserverContext

MAX_VALUES = 1000  # of all the statistics of one series
_ROUNDING = 1e-7  # float32's, as a fraction
_MAX_PROBED_SERIES = 20


class Comparison(NamedTuple):
    """What simulations are compared with, and the observer that finds the same of each simulation."""

    observer: CensusStatistics
    labels: list[str]  # of each number that the statistics give
    observed: np.ndarray  # by (series, label); NaN where a series has no value, and is not compared
    is_whole: np.ndarray  # for each label, whether the statistic gives whole numbers or truth values
    used: np.ndarray  # a mask of the counts that some statistic reads, by (series, time, variable)
    warnings: list[str]


class _OneStatistic(NamedTuple):
    """The part of a `Comparison` that comes from one statistic."""

    applied: AppliedStatistic
    labels: list[str]
    observed: np.ndarray
    is_whole: bool
    used: np.ndarray
    warnings: list[str]  # some of which may be empty


@dataclass(frozen=True)
class Comparer:
    """Sets up the comparison of one table with a model's runs."""

    context: ObserverContext
    counts: CensusData
    columns: tuple[str, ...]  # the counted outputs or elements, as the observer names them
    params: Mapping[str, ParamValue]  # the values of the parameters that are the same in every run
    changing: Collection[str]  # the parameters, or elements, that differ between runs or with time

    def _columns_read(self, chosen: ChosenStatistic, length: int) -> list[str]:
        """The counted columns that a statistic reads. Refuses one that reads what the table cannot give it."""
        context = self.context
        changing = {key.partition("[")[0] for key in self.changing}
        changing |= {name.partition("[")[0] for name, values in self.counts.inputs.items() if values.ndim > 1}

        def inspect(now: Moment) -> list[str]:
            trace = trace_statistic(now, chosen.name, length)
            names = sorted(now.system.values)
            owners = [name for name in names for _ in jax.tree.leaves(now.system.values[name])]
            for name in sorted(changing.intersection(names)):
                dependents = with_prepared_dependents(now.system.traced, [name])
                positions = [position for position, owner in enumerate(owners) if owner in dependents]
                if any(jaxprs.results_depend_on(trace.code, positions)):
                    raise SweepError(
                        f"The statistic `{chosen.label}` reads the parameter {name}, which is not the same in every "
                        "simulation and at every time, so the counts have no one value of it. Use a fixed number."
                    )
            return outputs_read(now, trace)

        outputs = set().union(*context.inspect_start(inspect))
        sources = {key: locate(context.model, key, context.outputs, "output").name for key in self.columns}
        if uncounted := outputs - set(sources.values()):
            raise SweepError(
                f"The statistic `{chosen.label}` reads {min(uncounted)!r}, which is not in `columns`, so it cannot be "
                f"applied to the counts. They have {', '.join(self.columns)}."
            )
        if not outputs:
            raise SweepError(f"The statistic `{chosen.label}` reads none of the counts. Remove it.")
        return [key for key, source in sources.items() if source in outputs]

    def _params_of(self, name: str, series: int) -> Params:
        """The parameters, and what `prepare` makes of them, that a statistic may read in one series."""
        model = self.context.model
        if not takes_second_argument(model.statistics[name], "p"):
            return Params({})
        inputs = {key: np.ravel(values[series])[0] for key, values in self.counts.inputs.items()}
        values = initial_values(model, {**self.params, **inputs})
        structure = {key: values.pop(key) for key, param in model.params.items() if param.structural}
        values = {key: jnp.asarray(value, int if model.params[key].integer else float) for key, value in values.items()}
        if model.prepare:
            values |= call_prepare(model.prepare, TracedParams(values, structure, model.dt), Means())
        return TracedParams(values, {key: structure[key] for key in structure if key not in self.changing}, model.dt)

    def apply(
        self, name: str, columns: Sequence[str], series: int, steps: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Apply the model's statistic `name`, in float64, to some columns of a series' counts by (step, variable)."""
        model = self.context.model
        with jax.enable_x64(True):
            by_column = {column: jnp.asarray(counts[:, self.columns.index(column)], float) for column in columns}
            outputs = as_outputs(model, self.context.outputs, by_column)
            time = steps_to_time(steps, model.dt)
            return np.asarray(call_statistic(model, name, outputs, time, self._params_of(name, series)))

    def _without_idle_elements(self, name: str, columns: list[str], is_counted: np.ndarray) -> list[str]:
        """Leave out the elements of an array that a statistic does not read, if their censuses differ from others'.

        A trace shows only which arrays are read, so this is found by trial, on made-up counts. An element that is left
        out is NaN in the counts and in the simulations alike, so a wrong guess could not bias the comparison.
        """
        by_schedule: dict[bytes, list[str]] = {}
        for column in columns:
            by_schedule.setdefault(is_counted[..., self.columns.index(column)].tobytes(), []).append(column)
        if len(by_schedule) == 1:
            return columns
        steps = self.counts.step_offset + np.flatnonzero(is_counted.any((0, 2)))
        sizes = np.nanmax(abs(self.counts.values), (0, 1), initial=0)
        made_up = np.where(sizes > 0, sizes, 1) * np.random.default_rng(0).random((len(steps), len(self.columns)))
        with_all = self.apply(name, columns, 0, steps, made_up)
        for alike in by_schedule.values():
            others = [column for column in columns if column not in alike or column in self.context.outputs]
            if others and np.array_equal(self.apply(name, others, 0, steps, made_up), with_all):
                columns = others
        return columns

    def _rounding_warning(self, chosen: ChosenStatistic, columns: list[str], is_used: np.ndarray) -> str:
        """Warn if a statistic jumps when fractional counts move by a rounding error, as a simulation's may."""
        counts = self.counts
        is_fractional = (np.nan_to_num(counts.values) % 1 != 0).any((0, 1))
        steps = counts.step_offset + np.arange(len(counts.times))

        def compares(now: Moment) -> bool:
            code = trace_statistic(now, chosen.name, int(is_used.sum(1).max())).code
            return reaches_discontinuity(code, now.system.positions_of(now.outputs), decides)

        if not is_fractional.any() or not any(self.context.inspect_start(compares)):
            return ""
        for series in np.flatnonzero(is_used.any(1))[:_MAX_PROBED_SERIES].tolist():
            at = is_used[series]
            moved = [counts.values[series, at] * (1 + _ROUNDING * ulps * is_fractional) for ulps in range(-2, 3)]
            values = np.array([self.apply(chosen.name, columns, series, steps[at], table) for table in moved], float)
            changes = abs(np.diff(values, axis=0))
            smooth_change = 10 * (changes[0] + changes[3]) + _ROUNDING * abs(values[2])
            if (changes[1] + changes[2] > smooth_change).any():
                return (
                    f"Some counts lie exactly on a threshold of the statistic `{chosen.label}`, and rounding may put a "
                    "simulated fraction such as 9 / 10 on its other side. Move the threshold to between two values."
                )
        return ""

    def _labels(self, chosen: ChosenStatistic, shape: tuple[int, ...]) -> list[str]:
        """A label for each number that a statistic of this shape gives."""
        if chosen.element_labels:
            return [f"{chosen.label}[{label}]" for label in chosen.element_labels]
        names = [element_name(self.context.model, chosen.name, shape, at) for at in np.ndindex(shape)]
        return [chosen.label + name.removeprefix(chosen.name) for name in names]

    def _set_up(self, chosen: ChosenStatistic, times: range) -> _OneStatistic:
        """Choose a statistic's censuses in each series, and apply it to them. `times` are the record's steps."""
        counts = self.counts
        steps = counts.step_offset + np.arange(len(counts.times))
        is_counted = ~np.isnan(counts.values) & np.array([step in chosen.steps for step in steps.tolist()])[:, None]
        if not is_counted.any():
            raise SweepError(
                f"No census lies in the window of the statistic `{chosen.label}`. Its `start` and `end` are the "
                f"model's steps, and the censuses are from step {steps[0]} to {steps[-1]}."
            )
        columns = self._columns_read(chosen, int(is_counted.any((0, 2)).sum()))
        columns = self._without_idle_elements(chosen.name, columns, is_counted)
        is_read = np.isin(self.columns, columns)
        is_used = is_counted[..., is_read].all(-1)

        values = {}
        errors = []
        for series in np.flatnonzero(is_used.any(1)).tolist():
            at = is_used[series]
            try:
                values[series] = self.apply(chosen.name, columns, series, steps[at], counts.values[series, at])
            except SweepError as error:  # a series may be too short for it
                errors.append(error)
        values = {series: value for series, value in values.items() if np.isfinite(value).any()}
        if not values:
            raise errors[0] if errors else SweepError(_no_value_message(chosen.label, columns, is_used.any()))

        largest = max(values.values(), key=np.size)
        observed = np.full((len(is_used), largest.size), np.nan)
        lacking = [label for series, label in enumerate(counts.series) if series not in values]
        for series, value in values.items():
            observed[series, : value.size] = np.where(np.isfinite(value), value, np.nan).ravel()
            lacking += [] if np.isfinite(value).all() else [counts.series[series]]
        is_used &= np.isfinite(observed).any(1, keepdims=True)
        rows = tuple(tuple(map(times.index, steps[at].tolist())) for at in is_used)
        warning = (
            f"The statistic `{chosen.label}` has no value for the counts of series {', '.join(lacking[:12])}, in whole "
            "or in part, and that is left out of the comparison."
        )
        return _OneStatistic(
            applied=AppliedStatistic(chosen.name, tuple(columns), rows, largest.size),
            labels=self._labels(chosen, largest.shape),
            observed=observed,
            is_whole=largest.dtype.kind != "f",
            used=is_used[..., None] & is_read,
            warnings=[warning if lacking else "", self._rounding_warning(chosen, columns, is_used)],
        )

    def _totals(self) -> dict[str, np.ndarray]:
        """For each column that is added up between censuses, whether each step is added, by (series, step from 0)."""
        model = self.context.model
        adds = self.counts.adds_to_total(model)
        if adds is None:
            return {}
        traced, _ = self.context.inspect_start(lambda now: (now.system.traced, now.outputs))[0]
        totals = {}
        for variable, name in enumerate(self.columns):
            if not (adds[..., variable].any() and reads_a_count(traced, name)):
                continue
            if degree_in_counts(traced, name) is not None:
                raise SweepError(
                    f"{name} is an output that is made from a transition's `count`, and its censuses are several steps "
                    "apart, so a statistic cannot tell how to add it up. Give the time between censuses as `dt`, or "
                    "change the count in `step` and fit the count itself."
                )
            totals[name] = adds[..., variable]
        return totals

    def compare_by(self, chosen: ChosenStatistics) -> Comparison:
        """Apply the statistics to the counts, and build the observer that applies them to a run."""
        counts = self.counts
        totals = self._totals()
        steps = counts.step_offset + np.flatnonzero(counts.schedule.has_value.any((0, 2)))
        stride = math.gcd(*(counts.steps - steps).tolist()) or 1
        times = range(counts.steps + 1) if totals else range(int(steps[0]), counts.steps + 1, stride)
        self.context.check_size(times, per_time=len(self.columns))

        parts = [self._set_up(statistic, times) for statistic in chosen.statistics]
        labels = [label for part in parts for label in part.labels]
        if len(labels) > MAX_VALUES:
            raise SweepError(
                f"The statistics give {len(labels):,} numbers, and the limit is {MAX_VALUES:,}. Use fewer."
            )
        observer = CensusStatistics(
            name="statistics",
            recorder=Recorder(self.columns, times, reduced_by="statistics"),
            time=steps_to_time(np.array(times), self.context.model.dt),
            applied=tuple(part.applied for part in parts),
            totals=tuple((name, tuple(map(tuple, adds.tolist()))) for name, adds in totals.items()),
        )
        return Comparison(
            observer=observer,
            labels=labels,
            observed=np.hstack([part.observed for part in parts]),
            is_whole=np.concatenate([np.full(len(part.labels), part.is_whole) for part in parts]),
            used=np.any([part.used for part in parts], axis=0),
            warnings=[warning for part in parts for warning in part.warnings if warning],
        )


def _no_value_message(label: str, columns: list[str], has_censuses: bool) -> str:
    """Say why a statistic has no value for any series."""
    if not has_censuses:
        return f"The statistic `{label}` reads {', '.join(columns)}, which were never all counted at the same time."
    return (
        f"The statistic `{label}` is NaN or infinite for the counts themselves. Look for a log of 0 or a 0 / 0 in it. "
        "An element of an array that is not in `columns` is NaN."
    )
