"""Censuses of a transition's `count` that are several steps apart, and so are totals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sweep
from sweep.request.counts.totals import Schedule, adds_to_total, gap_warnings
from sweep.tables.series import read_series

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

OUTBREAK = sweep.Model(
    init=lambda p, rng: {"I": p.I0},
    transitions={
        "infection": sweep.Transition(lambda state, p, t: p.b * state["I"], {"I": 1}, count="cases"),
        "recovery": sweep.Transition(lambda state, p, t: 0.2 * state["I"], {"I": -1}),
    },
    params={"b": sweep.Param(0.25, low=0), "I0": sweep.Param(20.0, low=0)},
)
ARRIVALS = sweep.Model(
    init=lambda p, rng: {"N": 0.0},
    transitions={"arrival": sweep.Transition(lambda state, p, t: p.a, {"N": 1}, count="new")},
    params={"a": sweep.Param(2.0, low=0)},
)
DAILY = {"time": "day", "time_step": 1}


def cases(first, last):
    return 100 * (np.exp(0.05 * last) - np.exp(0.05 * first))


@pytest.mark.parametrize(
    ("censuses", "lengths"),
    [
        ([7, 14, 21], [7, 7, 7]),
        ([7, 14, 28, 35], [7, 7, 7, 7]),  # a week is missing
        ([70, 77], [7, 7]),
        ([3, 10, 17], [3, 7, 7]),  # the model starts within the first
        ([31, 59, 90, 151, 181, 212], [31, 28, 31, 31, 30, 31]),  # months, without April
        ([4, 7, 17, 22], [4, 3, 10, 5]),
        ([1, 2, 3, 6, 7], [1, 1, 1, 1, 1]),
    ],
)
def test_the_steps_that_a_census_adds_up(censuses, lengths):
    is_census = np.isin(np.arange(censuses[0], censuses[-1] + 1), censuses)
    adds = adds_to_total(ARRIVALS, Schedule.from_mask(is_census[None, :, None]), step_offset=censuses[0])
    totals = [0]
    for step in range(1, censuses[-1] + 1):
        totals.append(1 + (totals[-1] if adds is not None and adds[0, step, 0] else 0))
    assert [totals[step] for step in censuses] == lengths


NA = np.nan


def daily(counts):
    return {day: counts.get(day, NA) for day in range(1, max(counts) + 1)}


@pytest.mark.parametrize(
    ("rows", "other", "warning"),
    [
        # Each count is the number of days that it is meant to cover.
        ({7: 7, 14: NA, 21: 7, 30: 9, 35: 5}, None, None),
        ({7: 7, 14: NA, 21: 7, 30: 9, 35: 5}, 1, None),
        ({7: 7, 14: NA, 21: 7}, None, None),
        ({4: 4, 7: NA, 17: 10, 22: 5}, None, None),
        ({7: 7, 14: 7, 21: NA, 28: 7, 35: 7}, None, None),
        ({7: 7, 14: 7, 21: "next", 28: 14, 35: 7}, None, None),
        ({7: "next", 14: 14, 21: NA, 28: "Next", 35: 14, 44: 9}, None, None),
        ({7: 7, 14: 7, 28: 7, 35: 7}, None, "from 14 to 28 was taken to have censuses missing"),
        ({7: 7, 14: 7, 28: 14, 35: 7, 44: 9}, None, "from 14 to 28 was taken to be one period"),
        ({1: 1, 2: 1, 4: 1, 5: 1}, None, "from 2 to 4 was taken to have censuses missing"),
        ({1: 1, 2: 1, 3: "next", 4: 2, 5: NA, 6: 1}, None, None),
        ({4: 4, 7: 3, 17: 10, 22: 5}, None, None),
        # Rows that are there for the sake of another column.
        (daily({7: 7, 14: 7, 28: 7, 35: 7, 44: 9}), None, None),
        (daily({7: 7, 14: 7, 21: "next", 28: 14, 35: 7}), 1, None),
        ({3: NA, 7: 7, 10: NA, 14: 7, 21: 7, 28: 7}, 1, None),
        ({7: NA, 14: 14, 21: NA, 28: 14, 35: NA, 42: 14}, 1, None),
        ({7: 7, 10: NA, 14: 4, 21: 7, 28: 7}, None, "from 7 to 14 was taken to have a census missing"),
    ],
)
def test_what_the_rows_of_a_table_say_of_its_periods(rows, other, warning):
    table = {"day": list(rows), "new": list(rows.values())} | ({"N": [other] * len(rows)} if other else {})
    series = read_series(table, DAILY | {"columns": {name: name for name in table if name != "day"}})
    adds = adds_to_total(ARRIVALS, Schedule.from_series(series), step_offset=min(rows))
    totals = [0]
    for step in range(1, max(rows) + 1):
        totals.append(1 + (totals[-1] if adds is not None and adds[0, step, 0] else 0))
    lengths = {day: count for day, count in rows.items() if isinstance(count, int)}
    assert {day: totals[day] for day in lengths} == lengths
    said = gap_warnings(ARRIVALS, series).get("new")
    assert warning in said if warning else said is None


@pytest.mark.exhaustive
def test_a_fortnight_among_weeks_is_fitted_as_it_is_written():
    model = replace(ARRIVALS, outputs=lambda state, p: {"N": state["N"], "seen": state["new"] / 2})
    keys = DAILY | {"free": {"a": 1}, "starts": 1, "method": "trajectory", "figures": False}

    def estimate(rows, name="seen", **more):
        table = {"day": list(rows), "y": list(rows.values())}
        return sweep.fit(model, table, columns={name: "y"}, **keys, **more)["estimate"].item()

    with pytest.warns(sweep.SweepWarning, match="gap from 14 to 28 was taken to have censuses missing"):
        assert estimate({7: 7, 14: 7, 28: 7, 35: 7}) == pytest.approx(2)
    assert estimate({7: 14, 14: 28, 28: 56, 35: 70}, "N") == pytest.approx(2)  # which is no total, so has no warning
    assert estimate({7: 7, 14: 7, 21: "next", 28: 14, 35: 7}, output="a.zarr", verify=True) == pytest.approx(2)
    with pytest.raises(sweep.SweepError, match="data"):
        estimate({7: 7, 14: 7, 21: NA, 28: 14, 35: 7}, output="a.zarr")


@pytest.mark.slow
def test_weekly_reports_and_daily_prevalence_give_the_true_parameters():
    model = replace(OUTBREAK, outputs=lambda state, p: {"I": state["I"], "reported": 1 + state["cases"] / 2})
    days = np.arange(1, 57)
    reported = np.where((days % 7 == 0) & (days != 28), 1 + cases(days - 7, days) / 2, np.nan)
    table = {"day": days, "reported": reported, "ill": 20 * np.exp(0.05 * days)}
    keys = {"columns": {"reported": "reported", "I": "ill"}, "free": {"b": 0.3, "I0": 10}, "starts": 1}
    fit = sweep.fit(model, table, **DAILY, **keys, method="trajectory", verify=True)
    assert_allclose(fit["estimate"], [0.25, 20], rtol=1e-4)


@pytest.mark.exhaustive
def test_a_total_at_the_models_start_is_left_out_until_the_start_is_given():
    days = np.arange(7, 57, 7)
    table = {"day": days + 2000, "cases": cases(days - 7, days)}
    keys = DAILY | {"columns": {"cases": "cases"}, "free": {"b": 0.3, "I0": 10}, "starts": 1, "method": "trajectory"}
    with pytest.warns(sweep.SweepWarning, match="Give as `start` the time at which the counting began"):
        late = sweep.fit(OUTBREAK, table, **keys)
    assert_allclose(late["estimate"], [0.25, 20 * np.exp(0.35)], rtol=1e-4)
    assert_allclose(sweep.fit(OUTBREAK, table, **keys, start=2000)["estimate"], [0.25, 20], rtol=1e-4)


WEEKLY = DAILY | {"data": {"day": [7, 14, 21, 28, 35], "y": [12, 17, NA, 9, 14]}, "columns": {"new": "y"}}


@pytest.mark.thorough
def test_the_filter_adds_up_each_particles_own_counts():
    """Poisson arrivals that are seen with a chance of a half are Poisson."""
    observer = WEEKLY | {"likelihood": "binomial", "p_new": 0.5, "particles": 100}
    ds = sweep.run(ARRIVALS, params={"a": 4}, replicates=100, observe=[{"log_likelihood": observer}], verify=True)
    right = stats.poisson.logpmf([12, 17, 9, 14], 7 * 4 / 2).sum()
    assert special.logsumexp(ds["log_likelihood"]) - np.log(100) == pytest.approx(right, abs=0.08)


@pytest.mark.exhaustive
def test_the_filter_reads_a_gap_as_other_fits_do():
    keys = DAILY | {"columns": {"new": "y"}, "likelihood": "binomial", "p_new": 0.5, "particles": 100}

    def run(data):
        return sweep.run(ARRIVALS, params={"a": 4}, replicates=100, observe=[{"log_likelihood": keys | {"data": data}}])

    with pytest.warns(sweep.SweepWarning, match="gap from 14 to 28"):
        run({"day": [7, 14, 28], "y": [12, 17, 9]})
    ds = run({"day": [7, 14, 21, 28, 35, 44], "y": [12, NA, 17, "next", 30, 20]})
    right = stats.poisson.logpmf([12, 17, 30, 20], 2 * np.array([7, 7, 14, 9])).sum()
    assert special.logsumexp(ds["log_likelihood"]) - np.log(100) == pytest.approx(right, abs=0.08)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_a_filter_forecasts_totals_that_are_held_out():
    effort = {"starts": 1, "particles": 100, "chains": 2, "draws": 200, "warmup": 50}
    fit = sweep.fit(ARRIVALS, **WEEKLY, **effort, method="mcmc", prediction="filter", free={"a": 1}, holdout=28)
    assert_allclose(fit["forecast"].sel(time=[28, 35]), 15, atol=4)
