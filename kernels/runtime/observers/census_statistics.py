"""The statistics of a run as it would have been counted: at the times, and of the variables, of one series of data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import locate
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.faults.taint import taint_or_zero
from sweep.kernels.runtime.long_sums import with_tree_sums
from sweep.kernels.runtime.parameter_supply import PREPARED_BY, SITE
from sweep.kernels.runtime.system import Checked, System

from .interface import Moment
from .statistic import Statistic


def as_outputs(model: Model, shapes: Mapping[str, tuple[int, ...]], columns: State) -> State:
    """Lay out counted series as a statistic takes them: an array for each output, with time as its first axis.

    `columns` are by output or element. Whatever is not among them is NaN.
    """
    stacked = jnp.stack([*columns.values(), jnp.full_like(next(iter(columns.values())), jnp.nan)], 1)
    sources = {name: np.full(shape, len(columns)) for name, shape in shapes.items()}
    for number, key in enumerate(columns):
        name, at = locate(model, key, shapes, "output")
        sources[name][at] = number
    return {name: columns[name] if name in columns else stacked[:, source] for name, source in sources.items()}


@dataclass(frozen=True)
class AppliedStatistic:
    """One of the model's statistics, with the censuses to which it is applied in each series."""

    name: str
    columns: tuple[str, ...]  # the counted outputs or elements that it reads
    rows: tuple[tuple[int, ...], ...]  # for each series, the rows of the record; none if it has no value there
    size: int  # the most numbers that it gives for any series


@dataclass(frozen=True)
class CensusStatistics(Statistic):
    """Several statistics of one run, which stands for one series of a table of counts.

    The series is the run's parameter `SITE`, unless `series` is given.
    """

    applied: tuple[AppliedStatistic, ...]
    # For each column that is a total of transitions: by series and row, whether that step is added to those before.
    totals: tuple[tuple[str, tuple[tuple[bool, ...], ...]], ...] = ()
    keeps_counts: bool = False  # whether to return the simulated counts too
    keeps_state: bool = False  # whether to return the last state too
    series: Any = field(default=None, compare=False)

    def results(self, record: State, now: Moment) -> dict[str, Any]:
        """All the statistics, end to end, as `value`. One is NaN if the run had failed by a census that it reads."""
        series = now.system.values[SITE] if self.series is None else self.series
        counts = {name: record[name][: len(self.time)] for name in self.recorder.names}
        for name, adds in self.totals:
            counts[name] = _running_totals(counts[name], jnp.asarray(np.array(adds))[series])
        shapes = {name: value.shape for name, value in now.outputs.items()}
        values = [now.collector(self._value(now.system, shapes, counts, one, series)) for one in self.applied]

        results: dict[str, Any] = {"value": jnp.concatenate(values)}
        if self.keeps_counts:
            results["counts"] = counts
        if self.keeps_state:
            has_random_constants = now.system.traced.draws_in("prepare")
            results["state"] = now.state | ({PREPARED_BY: jnp.stack(now.key)} if has_random_constants else {})
        return results

    def _value(
        self,
        system: System,
        shapes: Mapping[str, tuple[int, ...]],
        counts: State,
        statistic: AppliedStatistic,
        series: jax.Array,
    ) -> Checked:
        """One statistic of the run, flattened and padded with NaN. There is code for each length of series."""

        def of_length(length: int) -> tuple[jax.Array, jax.Array]:
            if not length:
                return jnp.full(statistic.size, jnp.nan, float), jnp.int32(0)
            schedules = sorted({rows for rows in statistic.rows if len(rows) == length})
            rows: Any = np.array(schedules[0])
            if len(schedules) > 1:
                rows = jnp.asarray([own if len(own) == length else schedules[0] for own in statistic.rows])[series]
            columns = {name: _take(counts[name], rows) for name in statistic.columns}
            outputs = as_outputs(system.model, shapes, columns)
            time = _take(jnp.asarray(self.time, float), rows)
            trace = system.trace_statistic(statistic.name, outputs, time)
            value, fault = with_tree_sums(lambda: system.run(trace, outputs, time))

            fault = jnp.asarray(taint_or_zero(fault), jnp.int32)
            has_failed = fault > 0
            for values in columns.values():
                has_failed |= jnp.isnan(values).any()
            if trace.while_loops:  # which are skipped in a run that has failed at any time
                has_failed |= jnp.logical_not(system.is_live)
            value = jnp.where(has_failed, jnp.nan, jnp.ravel(value).astype(float))
            return jnp.pad(value, (0, statistic.size - value.size), constant_values=jnp.nan), fault

        lengths, branches = np.unique([len(rows) for rows in statistic.rows], return_inverse=True)
        branch = jnp.asarray(branches, jnp.int32)[series]
        return Checked(*jax.lax.switch(branch, [partial(of_length, length) for length in lengths.tolist()]))


def _take(values: jax.Array, rows: Any) -> jax.Array:
    """Some rows of a record. Consecutive ones are sliced, which is quicker than looking each up."""
    if isinstance(rows, np.ndarray) and rows[-1] - rows[0] == len(rows) - 1:
        return values[rows[0] : rows[-1] + 1]
    return values[rows]


def _running_totals(per_step: jax.Array, adds: jax.Array) -> jax.Array:
    """Add up a count over the steps, starting again at each step where `adds` is false."""

    def add(total: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, continues = step
        total = count + jnp.where(continues, total, 0)
        return total, total

    return jax.lax.scan(add, jnp.zeros_like(per_step[0]), (per_step, adds))[1]
