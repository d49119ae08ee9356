"""Fitting counts as they were taken: with gaps, dates, and several sets in one file."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sweep
from tests.toy import stepping

growing = stepping(lambda x, p, t, rng: x * jnp.exp(p.r), start=1.0, r=0.0)
KEYS = {"time": "t", "columns": {"x": "x"}, "free": {"r": 0.01}, "transform": "log", "starts": 1}
DAYS = np.array([0, 1, 2, 3, 5, 7, 10, 14, 21])
UNEVEN = pd.DataFrame({"t": DAYS, "x": 20 * np.exp(0.05 * DAYS + np.random.default_rng(0).normal(0, 0.05, 9))})


@pytest.mark.thorough
def test_gaps_are_counted_and_can_be_bridged():
    rises, gaps = np.diff(np.log(UNEVEN["x"])), np.diff(DAYS)
    with pytest.warns(sweep.SweepWarning, match='5 of 8 values follow a gap.*gaps="bridge"'):
        fit = sweep.fit(growing, UNEVEN, **KEYS)
    assert [fit[name].item() for name in ("used", "left_out", "skipped")] == [3, 5, 5]
    assert fit["estimate"] == pytest.approx(rises[:3].mean(), rel=1e-5)
    fit = sweep.fit(growing, UNEVEN, **KEYS, gaps="bridge")
    assert (fit["used"], fit["left_out"], fit.attrs["problems"]) == (8, 0, "")
    assert fit["estimate"] == pytest.approx(rises @ gaps / (gaps @ gaps), rel=1e-5)


@pytest.mark.thorough
def test_weekly_counts_for_a_daily_model_with_packed_dates():
    days = pd.date_range("2019-03-20", periods=4, freq="7D")
    data = pd.DataFrame({"t": days.strftime("%Y%m%d").astype(int), "x": np.exp(0.05 * 7 * np.arange(4))})
    with pytest.raises(sweep.SweepError, match='gaps="bridge"'):
        sweep.fit(growing, data, **KEYS, time_step=1)
    fit = sweep.fit(growing, data, **KEYS, time_step=1, gaps="bridge", start="2019-03-20")
    assert fit["estimate"] == pytest.approx(0.05, rel=1e-5)
    assert fit["date"][-1] == days[-1]


@pytest.mark.thorough
def test_a_tiny_rate_is_not_on_its_bound():
    model = sweep.Model(outputs=lambda s, p: {"y": p.a * p.x}, params={"a": sweep.Param(1.0, low=0), "x": 0.0})
    x = np.arange(1, 21) * 1e5
    data = pd.DataFrame({"x": x, "y": 5e-5 * x + np.random.default_rng(0).normal(size=20)})
    fit = sweep.fit(model, data, inputs={"x": "x"}, columns={"y": "y"}, free={"a": 1}, starts=1)
    assert not fit["at_bound"]
    assert 4.8e-5 < fit["lower"] < x @ data["y"] / (x @ x) < fit["upper"] < 5.2e-5


@pytest.mark.slow
def test_a_profile_that_never_closes_is_not_identifiable():
    model = sweep.Model(outputs=lambda s, p: {"y": 5 + p.q / 10}, params={"q": sweep.Param(0.3, low=0, high=1)})
    with pytest.warns(sweep.SweepWarning, match="Not identifiable from these data: q"):
        fit = sweep.fit(model, {"y": [5] * 19 + [6]}, method="mle", columns={"y": "y"}, free={"q": 0.3})
    assert (fit["lower"], fit["upper"]) == (0, 1)


@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
@pytest.mark.parametrize(
    ("file", "time", "count", "keys"),
    [
        ("chemostat/C1.csv", "time (days)", "rotifers (animals/ml)", {}),
        ("pomp/blowflies.csv", "day", "count", {"where": {"set": 2}}),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [
                ("gause/gause_1934_book_f32.csv", "Day", "Individuals_Prey", {}),
                (
                    "gpdd/callosobruchus_parasitoids_gpdd9517-9519.csv",
                    "SeriesStep",
                    "Population",
                    {"where": {"MainID": 9517}},
                ),
                ("lynx_hare/hudson_bay.csv", "Year", "Hare", {}),
                ("pomp/parus.csv", "year", "pop", {}),
                ("redstart/redstart.csv", "year", "count", {}),
            ]
        ),
    ],
)
@pytest.mark.thorough
def test_every_public_file_is_fitted_as_it_was_saved(public_data, file, time, count, keys):
    """A Gompertz model, against SciPy on what pandas reads."""
    gompertz = stepping(lambda x, p, t, rng: jnp.exp(p.a) * sweep.power(x, p.c), start=1.0, a=0.0, c=0.5)
    options = {"time": time, "columns": {"x": count}, "free": {"a": 1, "c": 0.5}, "gaps": "bridge"}
    fit = sweep.fit(gompertz, public_data / file, **KEYS | options | keys)
    rows = pd.read_csv(public_data / file, sep=";" if "pomp" in file else ",", comment="#", skipinitialspace=True)
    for column, value in keys.get("where", {}).items():
        rows = rows[rows[column] == value]
    rows = rows.dropna(subset=count)
    gaps, counts = np.diff(rows[time].round()), rows[count].to_numpy(float)
    used = (counts[:-1] > 0) & (counts[1:] > 0)
    before, after, steps = np.log(counts[:-1][used]), np.log(counts[1:][used]), gaps[used] / gaps.min()
    residuals = lambda x: after - x[0] * (1 - x[1] ** steps) / (1 - x[1]) - x[1] ** steps * before  # noqa: E731
    np.testing.assert_allclose(fit["estimate"], optimize.least_squares(residuals, [1, 0.5], xtol=1e-12).x, rtol=1e-3)
    assert fit["used"] == used.sum()
