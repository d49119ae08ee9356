"""The optimisation problem of some cells: running the model at candidate values, and judging the results."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from sweep.engine.run_ranges import RunRanges
from sweep.engine.statistics.pooling import BlockSums, Pools, norm
from sweep.engine.statistics.quantities import Quantity
from sweep.engine.statistics.significance import TAIL_PROBABILITY, pooled_side
from sweep.engine.statistics.subtotals import Subtotals, SubtotalSpec
from sweep.kernels.runtime.statuses import Status
from sweep.numerics.search_box import SearchBox
from sweep.request.options.optimum import OptimumSpec
from sweep.store.checkpoints import Checkpoint
from sweep.store.variables import STATUSES

from .candidates import Candidates

_ROUNDING = 8  # units in the last place, by which the results of two nearly equal runs may differ
_LUCKY_SHARE = 0.5**0.5  # of a standard error. A block that contributes more makes over half the variance.
_LUCKY_FACTOR = 5.6  # the upper end of the 95% interval for the expectation of a Poisson count of 1

T = TypeVar("T")
Running: TypeAlias = Generator[RunRanges, Subtotals, T]  # a computation that yields the runs that it needs


class Effort(NamedTuple):
    """The size of each stage of a search. All grow with the number of points in the first scan."""

    scan: int
    peaks: int  # the most local maxima of the scan that are climbed
    climbing_rounds: int
    population: int
    edge_precision: float  # to which an end of the interval is found, as a fraction of its distance from the optimum

    @classmethod
    def choose(cls, spec: OptimumSpec, runs_per_value: int) -> "Effort":
        """Size a search. Unless `scan` is given, it is the more thorough the fewer runs a value takes."""
        dimensions = len(spec.ranges)
        affordable = 4096 * dimensions // runs_per_value
        scan = spec.scan or int(np.clip(affordable, max(64, 32 * dimensions), 1024 * dimensions))
        per_dimension = scan // dimensions
        return cls(
            scan=scan,
            peaks=int(np.clip(scan // 16, 4, 32)),
            climbing_rounds=int(np.clip(per_dimension // 6, 6, 36)),
            population=int(np.clip(scan // 4, 4 + 6 * dimensions, 10 + 20 * dimensions)),
            edge_precision=1 / 16 if per_dimension >= 128 else 1 / 4,
        )


@dataclass(frozen=True)
class Settings:
    """All that the searches of a sweep have in common."""

    spec: OptimumSpec
    pools: Pools
    subtotals: SubtotalSpec
    quantities: list[Quantity]  # those of `spec.names`, and then any that are only reported
    effort: Effort
    is_random: bool
    precision: str
    seed: int

    @property
    def rounding(self) -> float:
        """The relative error of a result that has no sampling error."""
        return _ROUNDING * float(np.finfo(self.precision).eps)


class Problem:
    """The searches of some cells on one set of draws. It keeps count of their runs, and their best safe candidates."""

    def __init__(self, settings: Settings, cells: np.ndarray, first_replicate: int, checkpoint: Checkpoint) -> None:
        self.settings = settings
        self.cells = cells
        self.first_replicate = first_replicate
        self.checkpoint = checkpoint
        self.statuses = np.zeros((len(cells), len(STATUSES)), np.int64)
        self.has_ruled_out = np.zeros(len(cells), bool)  # whether a candidate had a run with no usable result
        # The best score that a candidate might have, if its few outlying runs are rarer or commoner than they seem.
        self.best_but_for_outliers = np.full(len(cells), -np.inf)

        spec = settings.spec
        self._limited = np.array([1 + spec.constrained.index(limit.result) for limit in spec.limits], int)
        self._directions = np.array([1 if limit.side == "below" else -1 for limit in spec.limits])
        # A result that equals a level does not meet it, even if the model's precision has rounded it to the right side.
        levels = np.array([limit.level for limit in spec.limits])
        with np.errstate(over="ignore"):
            rounded = levels.astype(settings.precision)
        self._levels = self._directions * np.minimum(self._directions * levels, self._directions * rounded)
        self.excess_units: np.ndarray | None = None  # (cell, limit), which make the constraints' violations comparable
        self.safest = self._ruled_out(np.zeros((len(cells), 1, self.box.dimensions)))

    @property
    def box(self) -> SearchBox:
        return self.settings.spec.box

    def tolerance(self, positions: np.ndarray) -> np.ndarray:
        """Return the distance to which each parameter is to be found near some positions."""
        return self.box.tolerance(positions, self.settings.spec.resolution)

    def kept_inside(self, positions: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Put positions outside the box half way from their origins to the bound, so that they do not pile up on it."""
        return self.box.snapped(np.select([positions < 0, positions > 1], [origins / 2, (origins + 1) / 2], positions))

    def add_up(self, rows: np.ndarray, positions: np.ndarray) -> Running[BlockSums]:
        """Run the cell in each of `rows` at a position, unless the checkpoint has the sums, and count the runs."""
        settings = self.settings
        cells = self.cells[rows]
        values = self.box.values(positions)
        question = (cells, values, np.array(self.first_replicate))
        if saved := self.checkpoint.recall(question):
            sums = BlockSums(*saved)
        else:
            sums = yield from settings.pools.add_up(
                settings.subtotals, settings.quantities, cells, values, self.first_replicate
            )
            sums = BlockSums(*map(np.ascontiguousarray, sums))  # as the checkpoint's are, so that they round alike
            self.checkpoint.remember(question, sums)
        np.add.at(self.statuses, rows, sums.statuses)
        return sums

    def is_usable(self, sums: BlockSums) -> np.ndarray:
        """Whether each trial's means can be compared with another's.

        They cannot if any run failed or gave NaN, since those may be the bad ones. Nor can an objective that is
        infinitely good.
        """
        means = sums.means[:, : len(self.settings.spec.names)]
        all_succeeded = sums.statuses[:, Status.ok] == self.settings.pools.runs
        return all_succeeded & ~np.isnan(means).any(1) & (self._sign * means[:, 0] < np.inf)

    def constraint_sides(self, sums: BlockSums, tail: float = TAIL_PROBABILITY) -> np.ndarray:
        """Test whether each limit is significantly missed (1) or met (-1), or neither (0), by (trial, limit)."""
        if self.settings.pools.blocks == 1 or not len(self._levels):
            return np.where(self._excess(sums) >= 0, 1, -1)
        limited = sums._replace(sums=sums.sums[:, self._limited])
        is_proportion = np.array([self.settings.quantities[index].is_proportion for index in self._limited], bool)
        sides = pooled_side(self.settings.pools, limited, is_proportion, self._levels, tail)
        is_at_the_level = (limited.means == self._levels) & ~limited.residuals.any(-1)
        return np.where(is_at_the_level & ~is_proportion, 1, sides * self._directions)

    @property
    def _sign(self) -> int:
        return 1 if self.settings.spec.goal == "maximise" else -1

    def _excess(self, sums: BlockSums) -> np.ndarray:
        """Return how far each mean is beyond its limit, with the axes (trial, limit). It is negative within that."""
        return (sums.means[:, self._limited] - self._levels) * self._directions

    def _set_excess_units(self, excess: np.ndarray) -> None:
        """Take each limit's typical distance from its level, over the axes (cell, candidate, limit), as its unit."""
        distances = np.where(np.isfinite(excess), abs(excess), 0)
        typical = np.median(distances, axis=1)
        self.excess_units = np.select([typical > 0, distances.any(1)], [typical, distances.max(1)], 1)

    def rests_on_few_runs(self, sums: BlockSums) -> np.ndarray:
        """Whether each named mean rests on a few outlying runs, by (trial, name). A proportion has an exact test."""
        named = self.settings.quantities[: len(self.settings.spec.names)]
        return sums.rests_on_few_runs[:, : len(named)] & ~np.array([quantity.is_proportion for quantity in named])

    def _note_outliers(self, rows: np.ndarray, sums: BlockSums) -> None:
        """Update `best_but_for_outliers` with the trials whose objective or feasibility a few runs decided."""
        has_outliers = self.rests_on_few_runs(sums)
        chosen = np.asarray(has_outliers.any(1))
        if not chosen.any():
            return
        rows, has_outliers, sums = rows[chosen], has_outliers[chosen], sums.where(chosen)
        named = slice(has_outliers.shape[1])
        typical = np.where(has_outliers, sums.medians_of_means[:, named], sums.means[:, named])
        would_be_feasible = ((typical[:, self._limited] - self._levels) * self._directions < 0).all(1)
        were_decisive = would_be_feasible & (has_outliers[:, 0] | (self._excess(sums) >= 0).any(1))
        # Outliers may have been bad luck. Or one lucky run may be the tip of a tail that holds most of the true mean.
        residuals = self._sign * sums.residuals[:, 0]
        luck = residuals.max(1)
        is_lucky = has_outliers[:, 0] & (luck > _LUCKY_SHARE * norm(residuals))
        with np.errstate(all="ignore"):
            hoped_for = self._sign * typical[:, 0] + np.where(is_lucky, _LUCKY_FACTOR * luck, 0)
        np.maximum.at(self.best_but_for_outliers, rows[were_decisive], hoped_for[were_decisive])

    def _ruled_out(self, positions: np.ndarray) -> Candidates:
        """Return candidates at some positions that lose to any other."""
        shape = positions.shape[:2]
        residuals = np.zeros((*shape, self.settings.pools.blocks))
        never = np.zeros(shape, bool)
        return Candidates(positions, np.full(shape, -np.inf), residuals, np.full(shape, np.inf), never, never.copy())

    def evaluate(self, positions: np.ndarray, is_wanted: np.ndarray | bool = True) -> Running[Candidates]:
        """Run the model at positions with the axes (cell, candidate, parameter). Those not wanted are ruled out."""
        is_wanted = np.broadcast_to(is_wanted, positions.shape[:2])
        if not is_wanted.any():
            return self._ruled_out(positions)
        sums = yield from self.add_up(np.nonzero(is_wanted)[0], positions[is_wanted])
        return self.judge(positions, is_wanted, sums)

    def judge(self, positions: np.ndarray, was_run: np.ndarray, sums: BlockSums) -> Candidates:
        """Make candidates of positions, given the `sums` of those that were run. The others are ruled out."""
        candidates = self._ruled_out(positions)
        rows, columns = np.nonzero(was_run)
        is_usable = self.is_usable(sums)
        self.has_ruled_out[rows[~is_usable]] = True
        usable = rows[is_usable], columns[is_usable]
        sums = sums.where(is_usable)

        excess = np.full((*candidates.score.shape, len(self._levels)), np.inf)
        excess[usable] = self._excess(sums)
        if self.excess_units is None:
            self._set_excess_units(excess)
        assert self.excess_units is not None
        with np.errstate(over="ignore"):
            violation = (np.maximum(excess[usable], 0) / self.excess_units[usable[0]]).sum(1)
        violation = np.maximum(violation, np.finfo(float).tiny * (excess[usable] >= 0).any(1))
        sides = self.constraint_sides(sums)
        self._note_outliers(usable[0], sums)

        candidates.score[usable] = self._sign * sums.means[:, 0]
        candidates.residuals[usable] = np.nan_to_num(self._sign * sums.residuals[:, 0], posinf=0, neginf=0)
        candidates.violation[usable] = np.minimum(violation, np.finfo(float).max)
        candidates.is_safe[usable] = (sides < 0).all(1)
        candidates.may_be_feasible[usable] = (sides <= 0).all(1)

        safe = candidates._replace(violation=np.where(candidates.is_safe, 0, np.inf)).best()
        self.safest = self.safest.replaced(safe.is_safe & safe.beats(self.safest), safe)
        return candidates
