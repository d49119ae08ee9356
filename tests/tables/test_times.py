"""Time as ecologists record it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.tables.series import read_series

pytestmark = pytest.mark.filterwarnings("error")
DAYS, MONTHS = pd.date_range("2019-12-20", periods=25), pd.date_range("2019-03-01", periods=15, freq="MS")


def read(times, **layout):
    times = times if isinstance(times, dict) else {"t": list(times)}
    table = pd.DataFrame(times)
    return read_series(table.assign(N=range(len(table))), {"time": list(times), "columns": {"N": "N"}, **layout})


def places(times, **layout):
    """The step of each row."""
    values = read(times, **layout).values.ravel()
    return np.argsort(values)[: np.isfinite(values).sum()].tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y%j", "%Y-%m-%dT09:30:00+02:00", "%Y年%m月%d日"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%-m/%-d/%y", "%d/%m/%Y 2:30 PM", "%d. %m. %Y"),
        *("%-d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %-d, %Y", "%A, %-dth of %B %Y", "%b. %d %Y 14:00:00"),
    ],
)
def test_days_in_any_spelling(form):
    series = read(DAYS.delete(5).strftime(form))
    assert np.isnan(series.values.ravel()).nonzero()[0].tolist() == [5]
    assert (series.time_grid.dates(series.times).astype("datetime64[D]") == DAYS.values).all()


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m", "%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%Y%m", "%Y%m15", "%d.%m.%Y", "15/%m/%Y"]
)
def test_months_are_even_steps(form):
    assert places(MONTHS.delete(3).strftime(form)) == [0, 1, 2, *range(4, 15)]


@pytest.mark.parametrize(
    ("times", "layout", "steps"),
    [
        (pd.date_range("2019-01-31", periods=5, freq="ME"), {}, range(5)),
        (pd.date_range("1821-06-01", periods=200, freq="YS-JUN"), {}, range(200)),
        (pd.date_range("2019-01-01", periods=5, freq="QS"), {"time_step": "1 month"}, range(0, 15, 3)),
        (pd.date_range("2019-01-01", periods=20, freq="28D"), {}, range(20)),
        (pd.date_range("2019-01-01", periods=3, freq="7D"), {"time_step": "day"}, [0, 7, 14]),
        (["2019-11", "2020-01", "2020-03"], {"time_step": "month"}, [0, 2, 4]),
        (["01/06/67", "01/06/68", "01/06/69", "01/06/70"], {"dayfirst": True}, range(4)),
        (["2010/11", "2011/12", "2013/14"], {}, [0, 1, 3]),
        (["Autumn 2019", "Winter 2019", "Spring 2020", "Autumn 2020"], {}, [0, 1, 2, 4]),
        (["fall 2019", "winter 2020", "spring 2020"], {}, range(3)),
        (["spring 2019", "autumn 2019", "spring 2020"], {}, range(3)),
        (["2019-Q3", "2019-Q4", "2020-Q1"], {}, range(3)),
        (["2020-W52", "2020-W53", "2021-W01"], {}, range(3)),
        ({"year": [2019, 2019, 2020], "season": ["wet", "dry", "wet"]}, {"seasons": ["wet", "dry"]}, range(3)),
        ({"year": [2019, 2019, 2020], "month": [11, 12, 1]}, {}, range(3)),
        ({"Month": ["Nov", "Dec", "Jan"], "Year": [2019, 2019, 2020]}, {}, range(3)),
        ({"day": [28, 29, 1], "month": [2, 2, 3], "year": 2020}, {}, range(3)),
        ({"year": [2019, 2019, 2020], "DOY": [364, 365, 1]}, {}, range(3)),
        ({"year": [2019, 2019, 2020], "week": [51, 52, 1]}, {}, range(3)),
        ({"date": ["13/1/2020", "13/1/2020", "14/1/2020"], "time": ["6:00", "18:00", "6:00"]}, {}, range(3)),
        (np.round(2019 + np.arange(100) / 12, 4), {}, range(100)),
        ([100000, 200000, 400000], {}, [0, 1, 3]),
    ],
)
def test_calendars(times, layout, steps):
    assert places(times, **layout) == list(steps)


@pytest.mark.parametrize(
    ("times", "layout", "steps", "largest"),
    [
        ([0, 0.97, 2.05, 3.02], {"time_step": 1}, range(4), "0.05, in row 3"),
        ([0, 0.97, 2.05, 3.02], {}, range(4), "0.05, in row 3"),
        (["2020-01-06", "2020-01-13", "2020-01-21", "2020-01-27", "2020-02-03"], {}, range(5), "1.00. days, in row 3"),
        (["2015-05-03", "2016-06-10", "2017-05-20", "2019-05-12"], {}, [0, 1, 2, 4], "month"),
        (np.round(2019 + np.arange(100) / 12, 2), {}, range(100), "0.00"),
    ],
)
def test_times_a_little_off_the_step_are_moved_and_that_is_reported(times, layout, steps, largest):
    with pytest.warns(sweep.SweepWarning, match=f"largest shift is .*{largest}"):
        assert places(times, **layout) == list(steps)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["01/02/2020", "02/02/2020", "04/02/2020"], [0, 1, 3]),
        (["190330", "190331", "190401"], range(3)),
        ([30032019, 31032019, 1042019], range(3)),
        (["2019.11", "2019.12", "2020.01"], range(3)),
        (["19-03-30", "19-03-31", "19-04-01"], range(3)),
        (["summer 2019", "winter 2020"], [0, 1]),
        ({"Jahr": [2019, 2019, 2020], "Monat": [11, 12, 1]}, range(3)),
        ([0, 2, 4, 6, 7, 9], [0, 2, 4, 6, 7, 9]),
        ([0, 2.5, 5, 6, 10.5, 13], [0, 5, 10, 12, 21, 26]),
    ],
)
def test_what_is_ambiguous_gets_advice_that_works(times, steps):
    with pytest.raises(sweep.SweepError) as caught:
        read(times)
    option, value = re.search(
        r"(dayfirst|time_format|time_step|seasons)(?:=|, such as )('.*?'|\S+)", str(caught.value)
    ).groups()
    value = value.strip("[],").split(",") if option == "seasons" else value.strip("'")
    assert places(times, **{option: value}) == list(steps)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2019-02-28", "2019-02-30"], "row 2, .*not a date"),
        (["13/01/2020", "01/14/2020", "15/01/2020"], "row 2, .*as the other dates"),
        (["Mar 19", "Mar 26", "Apr 02"], "which part is the year"),
        ([20190227, 20190228, 20190230, 20190301], "row 3, .*the other times look like dates"),
        (["Jan", "Feb"], "date with its year"),
        (["now", "today"], "date with its year"),
        ({"year": [2019, 2019], "month": [12, 13]}, "row 2, .*from 1 to 12"),
    ],
)
def test_what_is_wrong_is_named(times, message):
    with pytest.raises(sweep.SweepError, match=message):
        read(times)


def test_numbers_that_the_release_read_rightly_keep_their_scale():
    assert read([20190320, 20190321, 20190323]).times[0] == 20190320
    assert read(["2024-02-28", "2024-03-01"], time_step=1).times.tolist() == [0, 1, 2]


@given(
    st.dates(pd.Timestamp(1800, 1, 1).date(), pd.Timestamp(2100, 1, 1).date()),
    st.integers(1, 400),
    st.sampled_from(["%Y-%m-%d", "%d %B %Y", "%d.%m.%Y"]),
)
def test_any_even_run_of_dates_is_one_step_a_row(first, days, form):
    assert places(pd.date_range(first, periods=6, freq=f"{days}D").strftime(form)) == list(range(6))


@given(st.lists(st.text("0123456789-/.: TWQemarchspring", max_size=12) | st.floats().map(str), min_size=1, max_size=4))
def test_any_times_are_read_or_refused(cells):
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        try:
            assert sorted(read(cells).values[~np.isnan(read(cells).values)]) == list(range(len(cells)))
        except sweep.SweepError as error:
            assert "\n" not in str(error)
