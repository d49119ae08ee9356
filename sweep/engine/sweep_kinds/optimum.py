"""The sweep that keeps each cell's optimum: the parameter values at which a mean or a probability is best."""

import re
import warnings
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sweep import values as read
from sweep.engine.optimising.candidates import Candidates
from sweep.engine.optimising.intervals import find_intervals
from sweep.engine.optimising.problem import Effort, Problem, Running, Settings
from sweep.engine.optimising.search import Found, find_optimum
from sweep.engine.readout import Columns
from sweep.engine.statistics.pooling import BlockSums, norm
from sweep.engine.statistics.quantities import Quantity
from sweep.engine.statistics.subtotals import SubtotalSpec
from sweep.engine.statistics.summaries import status_columns
from sweep.kernels.elements import declared_param
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.request.checked import Request
from sweep.request.options.optimum import OptimumSpec
from sweep.store.checkpoints import Checkpoint
from sweep.store.variables import STATUSES, Column, VariableSpec, event_names

from .interface import Job, Units
from .searching import SearchSweep, min_runs_for_test

_FLAT = 0.75  # an interval that spans this fraction of a range says next to nothing of that parameter
# A winner on a constraint errs by one standard error and the fresh runs by another, so the usual 2.5% would mislead.
_MISSED_TAIL_PROBABILITY = 1e-4
_MIN_STEPS_PER_ROUND = 2**23  # over all a round's runs, so that a round is worth its overhead
_TRIALS_PER_MEMBER = 20  # about how many values a search tries for each member of its population


class OptimumFlag(IntEnum):
    """The outcome of one search. Of several, the last is given. The names are the labels of `optimum_flag`."""

    found = 0
    on_a_bound = 1
    some_failed = 2  # some values were ruled out, since a run failed or gave NaN
    not_converged = 3
    flat = 4
    censored = 5
    constraint_missed = 6  # on the fresh draws
    too_few_replicates = 7
    nothing_feasible = 8
    failed = 9


class _Optima(NamedTuple):
    """The results of some cells' searches."""

    values: np.ndarray  # (cell, parameter)
    low: np.ndarray
    high: np.ndarray
    means: np.ndarray  # (cell, name): of the objective, and then of each constrained result
    sems: np.ndarray
    flags: np.ndarray  # (cell,)
    statuses: np.ndarray  # (cell, status): how many runs had each


def _stored_name(result: str) -> str:
    """Return the name under which a constrained result is stored, such as outcome_coexistence_at_optimum."""
    return re.sub(r"[^\w\[\]]+(?![^\[]*\])", "_", result) + "_at_optimum"


class Optimum(SearchSweep):
    """A sweep that searches each cell for the best parameter values, and then runs those again on fresh draws."""

    keeps_checkpoints = True

    @staticmethod
    def is_asked_for(request: Request) -> bool:
        return request.optimum is not None

    @property
    def spec(self) -> OptimumSpec:
        assert self.request.optimum
        return self.request.optimum

    @cached_property
    def _named(self) -> list[Quantity]:
        """What the objective and each constrained result stand for."""
        spec = self.spec
        constrained = {name: self.scalar_quantity("optimum.subject_to", name) for name in spec.constrained}
        for result, side, level in spec.limits:
            if constrained[result].is_proportion and not 0 < level < 1:
                fix = f"{result} is a fraction of runs, so give a level above 0 and below 1"
                if result in event_names(self.readout.one_run):
                    fix += f". For its mean time, name {result}_mean"
                raise read.refuse(f"optimum.subject_to.{result}.{side}", level, fix)
        return [self.scalar_quantity(f"optimum.{spec.goal}", spec.objective), *constrained.values()]

    @cached_property
    def quantities(self) -> list[Quantity]:
        """The named results, and then whether a run is censored, for each of them that is the time of an event."""
        return [*self._named, *self.censoring_of(self._named).values()]

    @property
    def min_runs(self) -> int:
        is_proportion = dict(zip(self.spec.constrained, (q.is_proportion for q in self._named[1:]), strict=True))
        levels = [limit.level for limit in self.spec.limits if is_proportion[limit.result]]
        return max(map(min_runs_for_test, levels), default=2)

    def finalised_request(self) -> Request:
        """Return the request with only the observers that are needed, and warn of an objective that may mislead."""
        objective = self.spec.objective
        if "parameter" in (axis.name for axis in self.request.design.axes):
            raise SweepError("An optimum has a dimension called `parameter`, so rename that axis of the grid.")
        if objective in event_names(self.readout.one_run) and "time" in objective.split("_"):
            warnings.warn(
                f"optimum.{self.spec.goal}={objective} is the probability that this event happens, and not its time. "
                f"Name {objective}_mean for the time, or {objective}_censored for the probability that it does not.",
                SweepWarning,
                stacklevel=2,
            )
        return super().finalised_request()

    # What is stored

    def _description(self, name: str, named: Quantity) -> tuple[str, str]:
        """Return the long name and the units of a result's probability or mean."""
        if named.is_proportion:
            return f"probability of {name}", ""
        column = self.readout.one_run[named.column]
        return f"expected {column.long_name if named.position is None else name}", column.units

    def _as_columns(self, optima: _Optima) -> Columns:
        params = [declared_param(self.request.model, name) for name in self.spec.ranges]
        unit = params[0].unit if len({param.unit for param in params}) == 1 else ""
        dims = ("parameter",)
        columns = status_columns(optima.statuses) | {
            "optimum": Column(optima.values, "best value", unit, dims),
            "optimum_low": Column(optima.low, "best value: lower end of the 95% interval", unit, dims),
            "optimum_high": Column(optima.high, "best value: upper end of the 95% interval", unit, dims),
        }
        stored_names = ["optimum_value", *map(_stored_name, self.spec.constrained)]
        for index, stored in enumerate(stored_names):
            what, units = self._description(self.spec.names[index], self._named[index])
            columns[stored] = Column(optima.means[:, index], f"{what} at the optimum", units)
            columns[f"{stored}_sem"] = Column(optima.sems[:, index], f"{what} at the optimum: standard error", units)
        replicates = np.full(len(optima.flags), self.pools.replicates, np.int64)
        return columns | {
            "optimum_flag": Column(optima.flags, "what the search found", labels=tuple(OptimumFlag.__members__)),
            "replicates_used": Column(replicates, "replicates at each value that was tried"),
        }

    @cached_property
    def columns(self) -> Columns:
        values = np.zeros((1, len(self.spec.ranges)))
        means = np.zeros((1, len(self.spec.names)))
        statuses = np.zeros((1, len(STATUSES)), np.int64)
        return self._as_columns(_Optima(values, values, values, means, means, np.zeros(1, np.int8), statuses))

    @property
    def kind_coords(self) -> dict[str, VariableSpec]:
        return {"status_label": np.array(STATUSES, object), "parameter": np.array(list(self.spec.ranges), object)}

    # How large it is

    @cached_property
    def _effort(self) -> Effort:
        return Effort.choose(self.spec, self.pools.runs)

    @property
    def runs_per_unit(self) -> int:
        return self.pools.runs * (self._effort.scan + _TRIALS_PER_MEMBER * self._effort.population)

    @property
    def expected_runs(self) -> int:
        return self.runs_per_unit * (self.request.design.cells // self.pools.members)

    @property
    def runs_held_per_unit(self) -> int:
        """As many runs as would take the memory of a cell's scan."""
        numbers = len(self.spec.ranges) + len(STATUSES) + (len(self.quantities) + 2) * self.pools.blocks
        return 8 * numbers * self._effort.scan // self.readout.run_bytes + 1

    @property
    def min_units_per_part(self) -> int:
        return _MIN_STEPS_PER_ROUND // (self._effort.population * self.pools.runs * (self.request.steps + 1))

    # How it is computed

    @cached_property
    def subtotal_spec(self) -> SubtotalSpec:
        return self.subtotals_for(self.quantities, self.pools.longest_range)

    def trial_values(self, count: int) -> np.ndarray:
        points = self.spec.box.spread_points(count)
        return self.spec.box.values(np.resize(points, (count, points.shape[1])))

    @cached_property
    def _settings(self) -> Settings:
        return Settings(
            self.spec,
            self.pools,
            self.subtotal_spec,
            self.quantities,
            self._effort,
            self.is_random,
            self.request.precision,
            self.request.seed,
        )

    def _has_too_few_replicates(
        self, search: Problem, trial: Problem, found: Found, best: Candidates, fresh: BlockSums
    ) -> np.ndarray:
        """Whether each cell's runs are too few for its interval and its errors to be trusted.

        `best` is the winner as it did in the `trial` on fresh draws, and `fresh` has its sums there.
        """
        if self.pools.blocks == 1:  # which is enough only if the model has no noise, or it is switched off
            return (best.score != found.best.score)[:, 0]
        runs = self.pools.independent_runs if self.pools.has_blocks_of_sets else self.pools.runs
        is_too_few = (runs < self.min_runs) | ~search.safest.is_safe[:, 0]
        is_too_few |= search.best_but_for_outliers > found.best.score[:, 0]
        is_too_few |= trial.best_but_for_outliers > np.maximum(trial.safest.score, best.score)[:, 0]
        has_outliers = trial.rests_on_few_runs(fresh)
        return is_too_few | has_outliers[:, 0] | (has_outliers.any(1) & ~best.is_safe[:, 0])

    def _standard_errors(self, fresh: BlockSums) -> np.ndarray:
        """Return the errors of the named means. A probability of 0 or 1 gets that which one other run would give."""
        named = slice(len(self._named))
        errors = norm(fresh.residuals)[:, named]
        if self.pools.blocks == 1:
            return errors
        is_extreme = np.isin(fresh.means[:, named], (0, 1)) & [quantity.is_proportion for quantity in self._named]
        return np.where(is_extreme, 1 / self.pools.independent_runs, errors)

    def _verdicts(self, search: Problem, found: Found, fresh: BlockSums) -> dict[OptimumFlag, np.ndarray]:
        """Return, for each flag that does not depend on the interval, a mask of the cells that it applies to."""
        box = self.spec.box
        values = box.values(found.best.position[:, 0])
        violation = found.best.violation[:, 0]
        is_missed = search.constraint_sides(fresh, tail=_MISSED_TAIL_PROBABILITY) > 0
        has_no_result = np.isinf(violation) | ((violation == 0) & ~search.is_usable(fresh))
        return {
            OptimumFlag.on_a_bound: ((values == box.low) | (values == box.high)).any(1),
            OptimumFlag.some_failed: search.has_ruled_out,
            OptimumFlag.not_converged: ~found.is_converged,
            OptimumFlag.censored: (fresh.means[:, len(self._named) :] > 0).any(1),
            OptimumFlag.constraint_missed: is_missed.any(1),
            OptimumFlag.nothing_feasible: violation > 0,
            OptimumFlag.failed: has_no_result | ((violation == 0) & np.isinf(fresh.means[:, 0])),
        }

    def _find(self, cells: np.ndarray, checkpoint: Checkpoint) -> Running[_Optima]:
        """Search on one set of replicates, and judge the winners on another.

        The fresh replicates are numbered from 0, so that they are the ones that a replay shows.
        """
        box = self.spec.box
        search = Problem(self._settings, cells, self.pools.replicates if self.is_random else 0, checkpoint)
        found = yield from find_optimum(search)

        trial = Problem(self._settings, cells, 0, checkpoint)
        trial.excess_units = search.excess_units
        fresh = yield from trial.add_up(np.arange(len(cells)), found.best.position[:, 0])
        is_feasible = found.best.violation == 0
        best = trial.judge(found.best.position, is_feasible, fresh.where(is_feasible[:, 0]))
        low, high = yield from find_intervals(trial, found, best, search.safest)

        verdicts = self._verdicts(search, found, fresh)
        spans = box.positions(box.values(high)) - box.positions(box.values(low))
        verdicts[OptimumFlag.flat] = (spans >= _FLAT * (box.positions(box.high) - box.positions(box.low))).any(1)
        verdicts[OptimumFlag.too_few_replicates] = self._has_too_few_replicates(search, trial, found, best, fresh)
        flags = np.max([np.where(applies, flag, 0) for flag, applies in verdicts.items()], 0).astype(np.int8)

        has_a_winner = flags[:, None] < OptimumFlag.nothing_feasible
        has_an_error = has_a_winner & ((flags[:, None] != OptimumFlag.too_few_replicates) | (self.pools.blocks > 1))
        named = slice(len(self._named))
        return _Optima(
            values=np.where(has_a_winner, box.values(found.best.position[:, 0]), np.nan),
            low=np.where(has_an_error, box.values(low), np.nan),
            high=np.where(has_an_error, box.values(high), np.nan),
            means=np.where(has_a_winner, fresh.means[:, named], np.nan),
            sems=np.where(has_an_error, self._standard_errors(fresh), np.nan),
            flags=flags,
            statuses=search.statuses + trial.statuses,
        )

    def job(self, units: Units) -> Job:
        return self.resumable_job(units, Checkpoint())

    def resumable_job(self, units: Units, checkpoint: Checkpoint) -> Job:
        return self._as_columns((yield from self._find(np.asarray(units), checkpoint)))
