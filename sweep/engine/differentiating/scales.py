"""The scale of a parameter, of which a finite difference takes a small fraction for its step.

It is usually the parameter's own value. That fails for a value of 0, for one that is too small to matter, and for one
such as a daily survival of 0.999, of which a small fraction changes everything. Then pilot runs find the move that
would change a result by about its own size, so that the step does not depend on the parameter's units.

Random runs have pilots of their own, with other draws. A step that depended on a run's own draws would bias the mean.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep.engine.run_ranges import RunRanges
from sweep.request.options.adaptive import MAX_REPLICATES

from .base_points import RESOLUTION_FACTOR, BasePoints, Rerun
from .perturbed_runs import ParamLine

_PILOTS = 32  # for each cell of a random model
_STRONG_EFFECT = 0.3  # an effect over which a central difference of an exponential is off by about 1%
_SLIGHT_EFFECT = 0.03  # an effect under which a parameter might as well be 0
_MIN_GAIN = 32  # times a parameter's value. A smaller scale than that does no better than the value itself.
_ALL_BUT_REMOVED = 2**-20 - 1  # a move to just above 0, which is often a limit
_MIN_SIZE = 300  # times a result's error, so that one which is 0 but for that error sets no scale

# Moves are powers of 2, so that cells share them. These are their exponents.
_FIRST_AT_ZERO = -36  # a search starts low, since far too large a rate makes a run slow
_RANGE_AT_ZERO = (-90, 60)
_RELATIVE_RANGE = (-16, 100)
_MAX_STRIDE = 12
_MAX_RANDOM_STRIDE = 5  # with counts, a move may change no pilot and yet be nearly large enough


class Scales(NamedTuple):
    """A parameter's scale for each run and result, as a move. Each array has the axes (run, result)."""

    moves: np.ndarray
    is_measured: np.ndarray  # whether the pilots found a strong effect near there
    is_unknown: np.ndarray  # whether the pilots changed, but never enough to show the scale of a parameter at 0


class _Effects(NamedTuple):
    """The effects of a move, as fractions of the results' sizes. Each array has the axes (cell, result)."""

    significant: np.ndarray  # 0 if it could be noise
    gross: np.ndarray  # with the noise, but 0 if rounding could hide it


class Pilots:
    """The runs by which scales are found: some for each cell of a random model, and otherwise the runs themselves."""

    def __init__(self, points: BasePoints, rerun: Rerun) -> None:
        self.is_random = any(result.is_random for result in points.planned.results)
        self.count = _PILOTS if self.is_random else 1
        self.points = points
        self.cell_of_run = np.arange(len(points.results))
        if self.is_random:
            runs = points.runs
            _, firsts, cells = np.unique(
                np.column_stack([runs.cell, runs.trial]), return_index=True, return_inverse=True, axis=0
            )
            pilot_runs = RunRanges.from_cells(runs.cell[firsts], MAX_REPLICATES - _PILOTS, _PILOTS, runs.trial[firsts])
            self.points = BasePoints.from_runs(
                points.plan, pilot_runs, rerun(pilot_runs, points.perturbation("absolute", {}))
            )
            self.cell_of_run = np.repeat(cells, runs.length)

    def scales(self, line: ParamLine, is_wanted: np.ndarray, span: float) -> Scales:
        """Find a parameter's scales where the (run, result) mask `is_wanted` is set.

        The differences will reach a fraction `span` of a scale either way.
        """
        wanted_by_cell = np.zeros((len(self.points.results) // self.count, is_wanted.shape[1]), bool)
        np.logical_or.at(wanted_by_cell, self.cell_of_run, is_wanted)
        by_cell = _ScaleSearch(self, replace(line, points=self.points)).scales(wanted_by_cell, span)
        return Scales(*(field[self.cell_of_run] for field in by_cell))


def _mean(values: np.ndarray) -> np.ndarray:
    """Average over the pilots that did not fail, given an array with the axes (cell, pilot, number)."""
    return np.nansum(values, 1) / np.isfinite(values).sum(1)


def _sd(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation over the pilots that did not fail."""
    return np.sqrt(_mean((values - _mean(values)[:, None]) ** 2))


class _ScaleSearch:
    """The search for one parameter's scales. Unless they say otherwise, arrays have the axes (cell, result)."""

    def __init__(self, pilots: Pilots, line: ParamLine) -> None:
        self.line = line
        self.count = pilots.count
        self.is_random = pilots.is_random
        results = line.points.planned.results
        self.firsts = [result.numbers.start for result in results]
        self.results = self._by_cell(line.points.results)
        self.error = np.nan_to_num(_mean(self._by_cell(line.points.error)))
        self.sizes = np.fmax(_mean(abs(self.results)), _sd(self.results))
        self.has_size = self.sizes > 0
        self.sizes = np.where(_sd(self.results) > 0, self.sizes, np.maximum(self.sizes, _MIN_SIZE * self.error))
        # In standard errors. The more numbers a result has, the further out the largest of them lies by chance.
        counts = [result.column.values.size for result in results]
        self.critical = np.repeat(np.sqrt(9 + 4 * np.log(counts)), counts)
        self.is_at_zero = line.is_at_zero[:: self.count, None]
        self.natural_scales = line.natural_scales[:: self.count, None]

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Reshape the axes (run, number) to (cell, pilot, number)."""
        return values.reshape(-1, self.count, values.shape[1])

    def _greatest(self, by_number: np.ndarray) -> np.ndarray:
        """Reduce each result's numbers to their greatest, taking NaN as 0 and infinity as 1."""
        return np.maximum.reduceat(np.nan_to_num(by_number, posinf=1), self.firsts, axis=1)

    def _allows(self, moves: np.ndarray) -> np.ndarray:
        """Whether each move keeps the parameter within its limits."""
        columns = [self.line.allows(np.repeat(column, self.count))[:: self.count] for column in moves.T]
        return np.column_stack(columns)

    def _changes(self, cells: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the changes that one move for each chosen cell makes, with the axes (cell, pilot, number)."""
        return self._by_cell(self.line.changes(np.repeat(cells, self.count), np.repeat(moves, self.count)))

    def _is_significant(self, changes: np.ndarray) -> np.ndarray:
        """Whether the pilots' mean change stands out from their noise and from rounding, by (cell, number)."""
        noise = self.critical * _sd(changes) / math.sqrt(self.count)
        return abs(_mean(changes)) > noise + RESOLUTION_FACTOR * self.error

    def _saturation(self, changes: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the fraction by which each number's change falls short of twice the change over half the move."""
        is_clear = self._is_significant(changes)
        linear = 2 * self._changes(np.any(is_clear, axis=1), moves / 2)
        shortfall = np.clip(1 - _mean(changes) / _mean(linear), 0, 1)
        return np.where(is_clear & self._is_significant(changes - linear) & (_mean(linear) != 0), shortfall, 0)

    def _effects_of_one_move(self, cells: np.ndarray, moves: np.ndarray, may_saturate: bool) -> _Effects:
        """Measure the effects of one move for each cell in the mask `cells`."""
        changes = self._changes(cells, moves)
        typical = np.sqrt(_mean(changes**2))
        is_resolved = typical > RESOLUTION_FACTOR * self.error
        effect_on_mean = np.where(self._is_significant(changes), abs(_mean(changes)), 0)
        effect_on_spread = np.where(is_resolved, typical - 3 * _sd(self.results), 0)  # beyond that of unpaired runs
        # A count that is always 0 has no size, so its effect is the fraction of runs in which it is no longer 0.
        fraction_changed = (abs(changes) > 0).mean(1)
        effect_from_zero = np.where(fraction_changed < 1, fraction_changed, 0)
        fraction_failed = (np.isfinite(self.results) & ~np.isfinite(changes)).mean(1)

        significant = np.where(
            self.has_size, np.maximum(effect_on_mean, effect_on_spread) / self.sizes, effect_from_zero
        )
        significant = np.fmax(significant, fraction_failed)
        if may_saturate:
            significant = np.fmax(significant, self._saturation(changes, moves))
        gross = np.where(self.has_size, typical / self.sizes, _STRONG_EFFECT)  # so no long stride passes its bend
        return _Effects(self._greatest(significant), self._greatest(np.where(is_resolved, gross, 0)))

    def _effects(self, is_wanted: np.ndarray, moves: np.ndarray, may_saturate: bool = True) -> _Effects:
        """Measure the effects of a move for each wanted result.

        Results of a cell that want the same move share its runs. A move beyond the limits has no effect. With
        `may_saturate`, half the move is run too, and a response that levels off counts as an effect.
        """
        moves = np.broadcast_to(moves, is_wanted.shape)
        all_effects = _Effects(*np.zeros((2, *is_wanted.shape)))
        is_pending = is_wanted & self._allows(moves)
        while is_pending.any():
            next_moves = moves[np.arange(len(moves)), is_pending.argmax(1)]
            is_served = is_pending & (moves == next_moves[:, None])
            effects = self._effects_of_one_move(is_served.any(1), next_moves, may_saturate)
            for whole, part in zip(all_effects, effects, strict=True):
                whole[is_served] = part[is_served]
            is_pending &= ~is_served
        return all_effects

    def _measure(self, is_wanted: np.ndarray, first_moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bracket the least move with a strong effect. Returns the scale or NaN, and whether any move had an effect."""
        lowest, highest = (
            np.where(self.is_at_zero, *ends) for ends in zip(_RANGE_AT_ZERO, _RELATIVE_RANGE, strict=True)
        )
        longest = _MAX_RANDOM_STRIDE if self.is_random else _MAX_STRIDE
        unit = np.sign(first_moves) * np.where(self.is_at_zero, 1, self.natural_scales)
        exponents = np.broadcast_to(np.round(np.log2(first_moves / unit)), is_wanted.shape)
        weak = np.full(is_wanted.shape, -np.inf)
        strong = np.full(is_wanted.shape, np.inf)
        effect_at_strong = np.zeros(is_wanted.shape)
        has_changed = np.zeros(is_wanted.shape, bool)
        is_active = is_wanted.copy()
        while is_active.any():
            moves = unit * 2**exponents
            effects = self._effects(is_active, moves)
            is_strong = is_active & ((effects.significant >= _STRONG_EFFECT) | ~self._allows(moves))
            strong = np.where(is_strong, exponents, strong)
            weak = np.where(is_active & ~is_strong, exponents, weak)
            effect_at_strong = np.where(is_strong, effects.significant, effect_at_strong)
            has_changed |= effects.gross > 0

            stride = np.clip(np.ceil(np.log2(_STRONG_EFFECT / effects.gross)), 2, longest)
            is_unbracketed = [np.isinf(strong), np.isinf(weak)]
            exponents = np.select(is_unbracketed, [weak + stride, strong - 4], np.floor((weak + strong) / 2))
            is_active &= (strong - weak > 1) & (lowest <= exponents) & (exponents <= highest)

        # At a limit with no strong effect, the parameter's range is its scale.
        exponents = strong - np.ceil(np.log2(np.where(effect_at_strong > 0, np.minimum(effect_at_strong, 2), 1)))
        return np.where(strong - weak == 1, abs(unit) * 2**exponents, np.nan), has_changed

    def _is_negligible(self, is_faint: np.ndarray) -> np.ndarray:
        """Whether the results are much the same with the parameter all but removed.

        That tells a parameter that is too small to matter from one whose exact value the run has only forgotten. Only
        the results in the mask `is_faint`, on which the usual step had no effect, are tested.
        """
        removal = np.full(is_faint.shape, _ALL_BUT_REMOVED)
        is_asked = is_faint & ~self.line.is_absolute[:: self.count, None] & self._allows(removal)
        return is_asked & (np.maximum(*self._effects(is_asked, removal, may_saturate=False)) < _SLIGHT_EFFECT)

    def scales(self, is_wanted: np.ndarray, span: float) -> Scales:
        """Find each cell's scales: the parameter's own size, unless that is 0, negligible or too large a move."""
        at_zero = is_wanted & self.is_at_zero
        usual = np.where(self.is_at_zero, 2.0**_FIRST_AT_ZERO, span * self.natural_scales)
        usual = np.where(self._allows(usual), usual, -usual)
        is_too_long = is_negligible = np.zeros_like(is_wanted)
        if not self.line.points.asked.step:
            elsewhere = is_wanted & ~at_zero
            effects = self._effects(elsewhere, usual, may_saturate=self.is_random)
            # Without randomness, a run's own roughness shows that a step is too long.
            is_too_long = (effects.significant >= _STRONG_EFFECT) & self.is_random
            is_negligible = self._is_negligible(elsewhere & (np.maximum(*effects) == 0))

        measured, has_changed = self._measure(at_zero | is_too_long | is_negligible, usual)
        is_better = at_zero | is_too_long | (has_changed & (measured >= _MIN_GAIN * self.natural_scales))
        is_measured = is_better & np.isfinite(measured)
        is_unknown = at_zero & has_changed & ~is_measured
        moves = np.where(is_measured, measured, self.natural_scales)
        # Where pilots failed before they showed any effect, runs would be slow at that scale, and for nothing.
        moves = np.where(at_zero & ~has_changed, np.minimum(moves, self.natural_scales), moves)
        return Scales(moves, is_measured, is_unknown)
