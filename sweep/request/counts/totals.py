"""Which steps a census of a transition's `count` adds up, such as the seven days behind a week's cases."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep.kernels.model import Model
from sweep.tables.series import DEFERRED, Series

_GAP_TOLERANCE = 0.15  # the fraction of a gap by which regular censuses may be early or late, as months differ
# A column with censuses of its own among the rows of others, as weekly cases among daily weather, has next to no
# values in adjacent rows. One that only misses some has more than this fraction.
_MIN_ADJACENT_FRACTION = 0.25


class Schedule(NamedTuple):
    """Which entries of a table hold a count, are NA, or are deferred, meaning that the next total includes them.

    The masks have the axes (series, time, variable), and are all false at a time that has no row.
    """

    has_value: np.ndarray
    is_blank: np.ndarray  # whether its row says NA
    is_deferred: np.ndarray  # whether its row says that the count is in the next total

    @classmethod
    def from_series(cls, series: Series) -> "Schedule":
        return cls(~np.isnan(series.values), series.is_blank, series.is_deferred)

    @classmethod
    def from_mask(cls, has_value: np.ndarray) -> "Schedule":
        """The schedule of a table that has no blank or deferred cells."""
        return cls(has_value, np.zeros_like(has_value), np.zeros_like(has_value))


class _Ambiguity(NamedTuple):
    """A gap between two censuses whose meaning the table leaves open. `start` and `stop` are steps."""

    start: int
    stop: int
    interpretation: str  # what the gap was taken to be, as the text of a warning


_AS_MISSED = (
    "have censuses missing, so that the total at {stop} covers only the last period. If that is right, add a row with "
    f"NA for each missing census. If the total covers the whole gap, write `{DEFERRED}` in those rows in place of NA"
)
_AS_WHOLE = (
    f"be one period, so that the total at {{stop}} covers all of it. If that is right, write `{DEFERRED}` as the count "
    "of each census that was skipped, in a row at its time. If censuses are missing, give each a row with NA, in a "
    "table that has rows only for its censuses"
)
_AS_SPLIT = (
    "have a census missing at each row with NA, so that the total at {stop} covers only the time since the last of "
    f"those. If it covers the whole gap, delete those rows, or write `{DEFERRED}` in them in place of NA"
)


class _Periods(NamedTuple):
    """The periods over which one series' totals are taken, and the gaps that had to be guessed at."""

    restarts: np.ndarray  # the steps after which a total starts again from 0
    ambiguities: list[_Ambiguity]


def _modal_gap(gaps: np.ndarray) -> int:
    """The commonest gap, or the shortest of the commonest."""
    lengths, counts = np.unique(gaps, return_counts=True)
    return int(lengths[counts.argmax()])


def _nearest_step(times: np.ndarray) -> np.ndarray:
    """Round to steps. A half goes down, since to round it to an even step would depend on the origin."""
    return np.ceil(times - 0.5).astype(int)


def _periods_per_gap(gaps: np.ndarray, usual: int) -> np.ndarray:
    """The number of `usual` gaps in each gap, or 0 if it is not near an integer."""
    periods = np.maximum(np.round(gaps / usual), 1).astype(int)
    return np.where(abs(gaps / periods - usual) <= _GAP_TOLERANCE * usual, periods, 0)


def _is_mostly_regular(gaps: np.ndarray) -> bool:
    """Whether most censuses keep to a schedule, although some may be late or missing."""
    if len(gaps) < 2:
        return False
    periods = _periods_per_gap(gaps, _modal_gap(gaps))
    return bool((periods == 1).sum() >= 2 and np.isin(periods, (1, 2)).mean() >= 0.5)


def _missed_censuses(schedule: Schedule, variable: int) -> tuple[np.ndarray, list[_Ambiguity]]:
    """The steps of one series' missed censuses, and the gaps that they split ambiguously.

    A missed census is a row with NA that ends a period, and is not there just for another column's sake.
    """
    is_filled = schedule.has_value | schedule.is_deferred
    filled = np.flatnonzero(is_filled[:, variable])
    blanks = np.flatnonzero(schedule.is_blank[:, variable])
    if not len(blanks):
        return blanks, []
    rows = np.flatnonzero((is_filled | schedule.is_blank).any(1))
    has_every_step = _modal_gap(np.diff(rows)) == 1  # as a table of inputs must
    is_bare = ~is_filled[blanks].any(1) & (not has_every_step)

    gaps = np.diff(filled)
    following = np.searchsorted(filled, blanks)  # for each blank, the index of the next value
    is_in_a_usual_gap = np.zeros(len(blanks), bool)
    if _is_mostly_regular(gaps):
        usual = _modal_gap(gaps)
        is_usual = np.concatenate([[False], gaps <= (1 + _GAP_TOLERANCE) * usual, [False]])
        is_in_a_usual_gap = is_usual[following] | (
            (following == 0) & (filled[0] - blanks < (1 - _GAP_TOLERANCE) * usual)
        )
    is_adjacent = ~np.isin(np.arange(1, len(filled)), following)
    is_in_most_rows = len(gaps) > 0 and is_adjacent.mean() >= _MIN_ADJACENT_FRACTION
    is_missed = is_bare | (is_in_most_rows & ~is_in_a_usual_gap)

    split = np.unique(following[is_bare & is_in_a_usual_gap & (following > 0)])
    return blanks[is_missed], [_Ambiguity(int(filled[after - 1]), int(filled[after]), _AS_SPLIT) for after in split]


def _divide_into_periods(
    censuses: np.ndarray, is_blank: np.ndarray, is_deferred: np.ndarray, default_gap: int
) -> _Periods:
    """Divide one series into the periods that its totals cover, from the one that ends at its first census.

    `censuses` are steps, and include those that were missed. A gap of several usual ones is split into that many
    periods, as if censuses were missing, if every gap is a multiple of the usual one, or if most are regular and there
    is a row with NA where the last was due. A deferred census ends no period. The first period is as long as the
    longest of the others, or `default_gap` if there is only one census.
    """
    gaps = np.diff(censuses)
    if not len(gaps):
        return _Periods(np.array([censuses[0] - default_gap, censuses[0]]), [])
    is_undeferred = ~is_deferred[censuses[:-1]] & ~is_deferred[censuses[1:]]
    informative_gaps = gaps[is_undeferred] if is_undeferred.any() else gaps
    usual = _modal_gap(informative_gaps)
    is_regular = _periods_per_gap(informative_gaps, usual).all()
    periods = np.ones(len(gaps), int)
    ambiguities = []
    if is_regular or _is_mostly_regular(informative_gaps):
        multiples = _periods_per_gap(gaps, usual)
        for gap in np.flatnonzero(gaps >= 2 * (1 - _GAP_TOLERANCE) * usual):
            start, stop = censuses[gap : gap + 2]
            last_due = _nearest_step(stop - gaps[gap] / max(multiples[gap], 1))
            has_a_row = multiples[gap] > 1 and is_blank[last_due]
            if multiples[gap] > 1 and (is_regular or has_a_row):
                periods[gap] = multiples[gap]
            if not has_a_row:
                ambiguities.append(_Ambiguity(start, stop, _AS_MISSED if periods[gap] > 1 else _AS_WHOLE))
    first = censuses[0] - round((gaps / periods).max())
    ends = _nearest_step(np.interp(np.arange(periods.sum() + 1), np.append(0, periods.cumsum()), censuses))
    return _Periods(np.append(first, ends[~is_deferred[ends]]), ambiguities)


def _periods_by_series(schedule: Schedule, variable: int) -> Iterator[tuple[int, _Periods]]:
    """The periods of each series that has a value of this variable, in steps from the table's first time."""
    by_series = {}
    for series in np.flatnonzero(schedule.has_value[..., variable].any(1)):
        one_series = Schedule(*(field[series] for field in schedule))
        missed, ambiguities = _missed_censuses(one_series, variable)
        filled = np.flatnonzero((one_series.has_value | one_series.is_deferred)[:, variable])
        by_series[int(series)] = np.union1d(filled, missed), ambiguities
    gaps = [gap for censuses, _ in by_series.values() for gap in np.diff(censuses)]
    usual = _modal_gap(np.array(gaps)) if gaps else 1
    for number, (censuses, ambiguities) in by_series.items():
        is_blank = schedule.is_blank[number, :, variable]
        periods = _divide_into_periods(censuses, is_blank, schedule.is_deferred[number, :, variable], usual)
        yield number, periods._replace(ambiguities=ambiguities + periods.ambiguities)


def adds_to_total(model: Model, schedule: Schedule, step_offset: int) -> np.ndarray | None:
    """Whether each step's counts of transitions are added to those of the step before. None if they never are.

    The result has the axes (series, time, variable), with `step_offset` more steps at the start than the schedule.
    """
    if not model._counts:
        return None
    count, times, variables = schedule.has_value.shape
    adds = np.zeros((count, step_offset + times, variables), bool)
    for variable in range(variables):
        for series, periods in _periods_by_series(schedule, variable):
            restarts = step_offset + periods.restarts
            steps = np.arange(max(restarts[0], 0) + 2, restarts[-1] + 1)
            adds[series, steps, variable] = ~np.isin(steps - 1, restarts)
    return adds if adds.any() else None


def empty_rows_matter(model: Model, series: Series, step_offset: int) -> bool:
    """Whether rows without a value may change what a value is the total of. If so, a store must record them."""
    if not (series.is_blank.any() or series.is_deferred.any()):
        return False
    schedule = Schedule.from_series(series)
    with_rows, without = (
        adds_to_total(model, variant, step_offset) for variant in (schedule, Schedule.from_mask(schedule.has_value))
    )
    if with_rows is None and without is None:
        return False
    differs = np.logical_xor(False if with_rows is None else with_rows, False if without is None else without)
    may_be_a_total = [model.outputs is not None or name.partition("[")[0] in model._counts for name in series.names]
    return bool((differs[:, step_offset:] & may_be_a_total).any())


def gap_warnings(model: Model, series: Series) -> dict[str, str]:
    """A warning for each variable with gaps whose meaning the table leaves open, to give if it is a total."""
    if not model._counts or len(series.times) == 1:
        return {}
    schedule = Schedule.from_series(series)
    messages = {}
    for variable, name in enumerate(series.names):
        by_interpretation: dict[str, list[tuple[int, _Ambiguity]]] = {}
        for number, periods in _periods_by_series(schedule, variable):
            for gap in periods.ambiguities:
                if not schedule.is_blank[number, gap.stop, variable]:  # or no total depends on it
                    by_interpretation.setdefault(gap.interpretation, []).append((number, gap))
        if by_interpretation:
            messages[name] = " ".join(_gap_warning(series, name, gaps) for gaps in by_interpretation.values())
    return messages


def _gap_warning(series: Series, name: str, gaps: list[tuple[int, _Ambiguity]]) -> str:
    """The warning for some gaps that were interpreted alike. Each comes with the index of its series."""
    number, gap = gaps[0]
    start = series.time_grid.format_time(gap.start)
    stop = series.time_grid.format_time(gap.stop)
    where = f" in series {series.labels[number]}" if len(series.labels) > 1 else ""
    others = f" There are {len(gaps):,} such gaps." if len(gaps) > 1 else ""
    return (
        f"{name} is added up between censuses, and its gap from {start} to {stop}{where} was taken to "
        f"{gap.interpretation.format(stop=stop)}.{others}"
    )
