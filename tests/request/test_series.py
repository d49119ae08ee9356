"""Parameters that change with time."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweep
from sweep.engine.kernel import count_bytes
from sweep.engine.plan import make_plan
from sweep.request.sources.overlay import overlay
from sweep.request.validating import read_request
from tests.conftest import assert_same_bits
from tests.toy import stepping

echo = sweep.Model(
    prepare=lambda p, rng: {"twice": 2 * p.rain, "z": rng.normal()},
    init=lambda p, rng: {"rain": p.rain, "heat": p.heat, "twice": p.twice, "z": p.z},
    step=lambda s, p, t, rng: {"rain": p.rain, "heat": p.heat, "twice": p.twice, "z": p.z},
    outputs=lambda s, p: {**s, "now": p.rain},
    params={"rain": sweep.Param(1.0, low=0), "heat": 0.0, "size": sweep.Param(1, structural=True)},
    steps=3,
)


@pytest.fixture(autouse=True)
def weather():
    Path("w.csv").write_text("year,rain,heat\n2001,0,-10\n2000,3,-13\n2002,7,-17\n")


def test_the_value_at_a_time_holds_until_the_next():
    for rain in ({"series": [3, 0, 7]}, {"series": "w.csv", "time": "year"}):
        ds = sweep.run(echo, params={"rain": rain})
        assert [ds[name].values.tolist() for name in ("rain", "twice", "now")] == [
            [3, 3, 0, 7],
            [6, 6, 0, 14],
            [3, 0, 7, 7],
        ]
        assert np.ptp(ds["z"].values) == 0


@pytest.mark.thorough
def test_scenarios_are_stored_with_their_values():
    cases = {
        "constant": {},
        "held": {"rain": {"series": [3, 0], "beyond": "hold"}},
        "repeated": {"rain": {"series": "w.csv", "time": "year", "start": 2001, "beyond": "repeat"}},
        "slow": {"rain": {"series": [4, 5, 6], "every": 2}},
    }
    ds = sweep.run(echo, grid={"climate": {"cases": cases}}, steps=5, output="a.zarr", figures=False)
    assert ds["rain"][:, 1:].values.tolist() == [[1] * 5, [3, 0, 0, 0, 0], [0, 7, 0, 7, 0], [4, 4, 5, 5, 6]]
    Path("w.csv").write_text("year,rain\n2001,0\n2002,8\n")
    assert_same_bits(ds, sweep.run(**json.loads(ds.attrs["request"]) | {"model": echo}))
    with pytest.raises(sweep.SweepError, match=r"repeated.rain.series was \[0.0, 7.0\]"):
        sweep.run(echo, grid={"climate": {"cases": cases}}, steps=5, output="a.zarr")


@pytest.mark.thorough
def test_resampled_years_keep_a_tables_rows_together():
    keys = {"replicates": 1500, "steps": 4, "figures": False}
    together = dict.fromkeys(("rain", "heat"), {"series": "w.csv", "resample": True})  # noqa: RUF024
    ds = sweep.run(echo, params=together, **keys)
    assert (ds["heat"] == -10 - ds["rain"]).all()
    rain = ds["rain"].values[:, 1:]
    assert stats.chisquare(np.unique(10 * rain[:, ::2] + rain[:, 1::2], return_counts=True)[1]).pvalue > 1e-3
    assert_same_bits(ds, sweep.run(**json.loads(ds.attrs["request"]) | {"model": echo}, batch_size=1, devices=1))
    np.testing.assert_array_equal(ds["z"], sweep.run(echo, **keys)["z"])
    apart = sweep.run(echo, params=dict.fromkeys(together, {"series": [0, 1], "resample": True}), **keys)  # noqa: RUF024
    assert (apart["rain"] == apart["heat"]).mean() == pytest.approx(0.5, abs=0.03)


def test_an_element_may_be_a_series():
    model = stepping(lambda x, p, t, rng: p.v, start=np.zeros(2), v=[1.0, 2.0])
    assert sweep.run(model, params={"v[1]": {"series": [5, 6]}}, steps=2)["x"][1:].values.tolist() == [[1, 5], [1, 6]]


def test_a_long_series_is_held_once():
    plan = make_plan(read_request({"model": echo, "params": {"rain": {"series": np.ones(10**5)}}, "replicates": 10**4}))
    (kernel,) = plan.kernels.values()
    assert count_bytes(plan.inputs) + count_bytes(kernel.one_run) < 4.1 * 10**5
    assert not plan.inputs.varying


def test_a_stopped_run_ends_with_the_last_value_whatever_the_batch():
    model = replace(echo, stop=lambda s, p, t: t >= 1)
    assert sweep.run(model, params={"rain": {"series": range(201)}}, steps=200, observe=["final"])["now_final"] == 200


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"rain": {"series": [1, 2]}}, "has 2 values, and 3 steps need 3.*beyond=hold"),
        ({"rain": {"series": [1, None, 2]}}, "no value at time 1"),
        ({"rain": {"series": np.array([1, np.nan, 2])}}, "no value at time 1"),
        ({"rain": {"series": [1, -1, 2]}}, "at least 0"),
        ({"rain": {"series": [[1, 2]] * 3}}, "one finite number"),
        ({"rain": {"series": []}}, "empty"),
        ({"rain": {"series": pd.DataFrame({"t": [0, 1, 3, 4], "rain": 1}), "time": "t"}}, "no value at time 2"),
        ({"rain": {"series": "w.csv", "column": "rian"}}, "Did you mean 'rain'"),
        ({"rain": {"series": "w.csv", "time": "year", "start": 1990}}, "runs from 2000 to 2002"),
        ({"rain": {"series": [1], "beyond": "wrap"}}, "hold, repeat"),
        ({"rain": {"series": [1], "every": 0.5}}, "whole number of steps"),
        ({"rain": {"series": pd.DataFrame({"t": [0, 7, 14], "rain": 1}), "time": "t"}}, "7 apart.*every=7"),
        ({"rain": [1, 2, 3]}, "series"),
        ({"size": {"series": [1, 2, 3]}}, "structural"),
    ],
)
def test_bad_series(params, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(echo, params=params, dry_run=True)


@pytest.mark.thorough
def test_a_fit_takes_its_covariate_from_a_column_or_another_file():
    model = stepping(lambda x, p, t, rng: x + p.b * p.rain, b=1.0, rain=0.0)
    data = pd.DataFrame({"year": [2001, 2002, 2003], "x": [1, 1, 15], "rain": [0, 7, None]})
    keys = {"time": "year", "columns": {"x": "x"}, "free": {"b": 1}, "starts": 1}
    for source in ({"inputs": {"rain": "rain"}}, {"params": {"rain": {"series": "w.csv", "time": "year"}}}):
        assert sweep.fit(model, data, **keys, **source)["estimate"] == pytest.approx(2)
    with pytest.raises(sweep.SweepError, match="rain has no value at time 2002"):
        sweep.fit(model, data.assign(rain=[0, None, 7]), **keys, inputs={"rain": "rain"})


@pytest.mark.filterwarnings("error::sweep.SweepWarning")
@pytest.mark.thorough
@pytest.mark.exhaustive
def test_a_weekly_covariate_keeps_time_with_daily_counts():
    model, days = (
        stepping(lambda x, p, t, rng: x + p.b * p.rain, b=1.0, rain=0.0),
        pd.date_range("2020-03-08", periods=15),
    )
    rain = {
        "series": pd.DataFrame({"day": pd.date_range("2020-03-01", periods=4, freq="7D"), "rain": [9, 1, 5, 9]}),
        "time": "day",
    }
    data = pd.DataFrame({"day": days, "x": np.cumsum([0, *[2] * 7, *[10] * 7])})
    keys = {"time": "day", "columns": {"x": "x"}, "free": {"b": 1}, "starts": 1, "params": {"rain": rain}}
    for _ in range(2):  # the second time, from its store
        fit = sweep.fit(model, data, **keys, output="fit.zarr")
        assert (fit["estimate"], fit["date"][-1], len(fit.encoding["figures"])) == (pytest.approx(2), days[-1], 2)
    with pytest.raises(sweep.SweepError, match="not a whole number of the data's steps of 2 days"):
        sweep.fit(model, data[::2], **keys)


def test_an_override_keeps_a_series_other_options():
    base = {"params": {"rain": {"series": "w.csv", "time": "year", "resample": True}}}
    for new, kept in [
        ({"series": "x.csv"}, {"time", "resample"}),
        ({"series": [1]}, {"resample"}),
        ({"table": "x"}, set()),
    ]:
        assert set(overlay(base, {"params": {"rain": new}})["params"]["rain"]) == {*new, *kept}
