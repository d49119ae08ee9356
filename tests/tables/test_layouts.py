"""Tables with a column for each site or for each time must read as their long forms do."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sweep
from sweep.tables.series import read_series
from tests.toy import stepping

YEARS = [2001, 2002, 2003, 2004, 2005]
COUNTS = np.array([[12, 15, 14, 18, 16], [30, np.nan, 35, 31, 33]])
SITES = ["north", "south"]
growing = stepping(lambda x, p, t, rng: p.r * x, start=10.0, r=1.0)


def read(content, inputs=None, **options):
    Path("t.csv").write_text(content)
    return read_series("t.csv", options, inputs)


def by_year(headings):
    return pd.DataFrame(COUNTS, pd.Index(SITES, name="site"), headings)


def test_a_column_for_each_site():
    by_year(YEARS).T.rename_axis("year").to_csv("t.csv")
    series = read_series("t.csv", {"time": "year", "columns": {"N": SITES}})
    assert (series.labels, series.times.tolist()) == (SITES, YEARS)
    np.testing.assert_array_equal(series.values[..., 0], COUNTS)


@pytest.mark.parametrize("form", ["{}", "y{}", "X{}", "count_{}", "{} count", "X{}.06.01", "{}-06-01"])
@pytest.mark.parametrize("source", ["frame", "t.csv", "t.xlsx"])
def test_a_column_for_each_year(form, source):
    headings = [form.format(year) for year in YEARS] if form != "{}" else YEARS
    frame = by_year(headings)
    frame.to_csv("t.csv")
    frame.to_excel("t.xlsx")
    options = {"series": "site", "time": headings, "columns": {"N": headings}}
    series = read_series(frame if source == "frame" else source, options)
    assert series.labels == SITES
    assert [series.time_grid.format_time(step)[:4] for step in range(5)] == list(map(str, YEARS))
    np.testing.assert_array_equal(series.values[..., 0], COUNTS)


def test_times_may_be_listed_apart_and_rows_keep_their_names():
    content = '"","first","last"\n"pond",1,2\n"lake",3,4\n'
    series = read(content, time=[1990, 1992], time_step=1, columns={"N": ["first", "last"]})
    assert (series.labels, series.times.tolist()) == (["pond", "lake"], [1990, 1991, 1992])
    np.testing.assert_array_equal(series.values[..., 0], [[1, np.nan, 2], [3, np.nan, 4]])


def test_every_arrangement_of_a_random_table_reads_alike():
    values = np.random.default_rng(0).integers(0, 99, (3, 4, 2))
    sites, years, species = list("abc"), [1, 2, 3, 4], ["hare", "lynx"]
    index = pd.MultiIndex.from_product([sites, years, species], names=["site", "year", "species"])
    long = pd.Series(values.ravel(), index)

    def spread(*levels):
        wide = long.unstack(list(levels))
        return wide.set_axis(["_".join(map(str, np.atleast_1d(name))) for name in wide.columns], axis=1).reset_index()

    def paired(others):
        return {name: [f"{name}_{other}" for other in others] for name in species}

    by_name = {"variable": "species", "columns": {name: name for name in species}}
    for table, options in [
        (spread("species", "site"), {"time": "year", "columns": paired(sites)}),
        (spread("species", "year"), {"series": "site", "time": years, "columns": paired(years)}),
        (spread("site"), {"time": "year", "value": sites, **by_name}),
        (spread("year"), {"series": "site", "time": years, "value": years, **by_name}),
    ]:
        np.testing.assert_array_equal(read_series(table, options).values, values)


def test_inputs_are_shared_or_listed_and_series_may_lie_both_ways():
    content = "pen,t,rain,a,b,area_a,area_b\nx,1,5,1,2,10,20\nx,2,6,3,4,10,20\ny,1,7,5,6,30,40\ny,2,8,7,8,30,40\n"
    inputs = {"rain": "rain", "area": ["area_a", "area_b"]}
    series = read(content, inputs, time="t", series="pen", columns={"N": ["a", "b"]})
    assert series.labels == ["x, a", "x, b", "y, a", "y, b"]
    assert series.values[..., 0].tolist() == [[1, 3], [2, 4], [5, 7], [6, 8]]
    assert series.inputs["area"].tolist() == [10, 20, 30, 40]
    assert series.inputs["rain"].tolist() == [[5, 6], [5, 6], [7, 8], [7, 8]]


def test_a_curve_may_have_a_column_for_each_site():
    table = {"dose": [1, 2], "a": [3, 4], "b": [5, 6]}
    series = read_series(table, {"columns": {"y": ["a", "b"]}}, {"x": "dose"}, by_site=True)
    found = zip(series.sites, series.inputs["x"], series.values.ravel(), strict=True)
    assert sorted(found) == [("a", 1, 3), ("a", 2, 4), ("b", 1, 5), ("b", 2, 6)]


def across(*headings, **more):
    return {"time": list(headings), "columns": {"N": list(headings)}, **more}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a,b\n1,2,x\n", {"time": "t", "columns": {"N": ["a", "b"]}}, "row 2, column 'b': 'x'"),
        ("t,a,b\n1,2,3\n", {"time": "t", "columns": {"N": ["a", "a"]}}, "listed twice"),
        ("t,a,b\n1,2,3\n", {"time": "t", "columns": {"N": ["a", "b"], "P": "a"}}, "each variable needs 2"),
        ("y1,y2,all\n1,2,3\n", across("y1", "y2", "all"), "cannot be used as a time"),
        ("y99,y00\n1,2\n", across("y99", "y00"), "'y99' cannot be used as a time"),
        ("t-2,t-1\n1,2\n", across("t-2", "t-1"), "cannot be used as a time"),
        ("y1,y01\n1,2\n", across("y1", "y01"), "'y01' .* another column"),
        ("y1,y2\n1,2\n", across("y1", "y2", time=["y2", "y1"]), "in the same order"),
        ("y1,y2\n1,2\n", across("y1", "y2", time=[1, 2, 3]), "3 times for 2 columns"),
        ("s,y1,y2\na,1,2\nTotal,1,2\n", across("y1", "y2"), "row 3.* row of totals"),
        ("s,y1,y2\na,1,2\na,1,2\n", across("y1", "y2", series="s"), "row 3, column 's'.* repeated from row 2"),
        (
            "s,t,n\na,1,3\nb,1,3\na,1,4\n",
            {"time": "t", "series": "s", "columns": {"N": "n"}},
            "row 4.* repeated from row 2, in the series a. If one census",
        ),
        ("s,t,n\na,1,3\n,2,3\n", {"time": "t", "series": "s", "columns": {"N": "n"}}, "needs its series"),
        ("s,t,n\n1,1,3\nNA,2,3\n", {"time": "t", "series": "s", "columns": {"N": "n"}}, "needs its series"),
    ],
)
def test_a_mistake_is_named(content, options, message):
    with pytest.raises(sweep.SweepError, match=message):
        read(content, **options)


@pytest.mark.parametrize("label", ["None", "NA", "ND", "Nan", "-"])
def test_a_site_may_have_the_name_of_a_missing_value(label):
    content = f"site,t,n\n{label},1,3\n{label},2,NA\nLow,1,6\n"
    assert read(content, time="t", series="site", columns={"N": "n"}).labels == [label, "Low"]


@pytest.mark.parametrize("label", ["Low.", "\uff2cow"])
def test_a_label_that_may_be_a_slip_gets_a_warning(label):
    with pytest.warns(sweep.SweepWarning, match="row 3: .* another series than 'Low'"):
        read_series(
            {"s": ["Low", "Low", label], "t": [1, 2, 3], "n": [1, 2, 3]},
            {"time": "t", "series": "s", "columns": {"N": "n"}},
        )


def test_a_column_may_stand_twice_unless_it_is_read():
    Path("t.csv").write_text("t,a,b,b\n1,2,3,4\n")
    for source in ("t.csv", pd.DataFrame([[1, 2, 3, 4]], columns=list("tabb"))):
        assert read_series(source, {"time": "t", "columns": {"N": "a"}}).values.item() == 2
        with pytest.raises(sweep.SweepError, match="'b' is there twice"):
            read_series(source, {"time": "t", "columns": {"N": "B"}})


@pytest.mark.thorough
def test_a_fit_by_site_takes_either_table_and_finds_each_sites_regression():
    pairs = COUNTS[:, :-1] * COUNTS[:, 1:]
    slopes = np.nansum(pairs, 1) / np.where(np.isnan(pairs), 0, COUNTS[:, :-1] ** 2).sum(1)
    frame = by_year(YEARS)
    for table, options in [
        (frame.T.rename_axis("year"), {"time": "year", "columns": {"x": SITES}}),
        (frame, {"time": frame.columns, "series": "site", "columns": {"x": frame.columns}}),
    ]:
        with pytest.warns(sweep.SweepWarning, match="follow a gap"):
            fit = sweep.fit(growing, table, **options, free={"r": {"start": 1.0, "by": "series"}}, starts=1)
        assert fit["parameter"].values.tolist() == ["r[north]", "r[south]"]
        assert fit["time"].attrs["long_name"] in ("year", "time")
        np.testing.assert_allclose(fit["estimate"], slopes, rtol=1e-6)


@pytest.mark.thorough
def test_a_series_that_zeros_keep_off_the_log_scale_is_told_so_and_the_advice_works():
    table = {"t": [1, 2, 3, 4], "a": [3, 5, 4, 8], "b": [1, 0, 2, 0]}
    options = {"time": "t", "columns": {"x": ["a", "b"]}, "free": {"r": 1.0}, "starts": 1}
    with pytest.warns(sweep.SweepWarning, match='series b: the log scale .* transform="sqrt"'):
        sweep.fit(growing, table, **options, transform="log")
    assert sweep.fit(growing, table, **options, transform="sqrt")["residual"].sel(series="b").count() == 3
