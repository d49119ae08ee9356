"""Which time is which, in fits and in their forecasts. The counts and the rain are invented."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sweep
from tests.toy import stepping

pytestmark = pytest.mark.filterwarnings("ignore::sweep.SweepWarning")

YEARS = np.arange(1990, 2030)
RAIN = pd.DataFrame({"year": YEARS, "rain": YEARS - 1900.0})
FILTER = {"method": "mle", "prediction": "filter", "free": {"a": 10.0}, "particles": 8, "starts": 1, "draws": 10}
# `felt` is the rain that drove the last step, and `clock` the time that the model has reached.
model = sweep.Model(
    init=lambda p, rng: {"N": 10.0, "felt": 0.0, "clock": 0.0, "t": 0.0},
    rates=lambda state, p, t: {"clock": 2 * t},
    step=lambda state, p, t, rng: state | {"N": p.a + 0.1 * rng.normal(), "felt": p.rain, "t": 1.0 * t},
    params={"a": sweep.Param(10.0, low=1), "rain": 0.0},
)
in_steps = replace(model, rates=None)


def fitted(model, times, **keys):
    counts = pd.DataFrame({"year": times, "N": 10 + np.arange(len(times)) % 3}).assign(**keys.pop("more", {}))
    return sweep.fit(model, counts, time="year", columns={"N": "N"}, **FILTER, **keys)


def forecast(fit, model=in_steps, variable="felt", steps=4, **keys):
    ds = sweep.run(model, sample={"table": fit, "state": "last"}, steps=steps, **keys)
    return ds[variable][0, 1:].values.tolist()


@pytest.fixture(scope="module")
def with_rain_as_an_input():
    return fitted(in_steps, YEARS[:30], inputs={"rain": "rain"}, more={"rain": RAIN["rain"][:30]})


@pytest.mark.parametrize("first", [1990, 2019, 2020])
@pytest.mark.thorough
def test_a_forecast_takes_the_rain_of_its_own_years(with_rain_as_an_input, first):
    """The step from 2019 to 2020 has the rain of 2019. If the table lacks that, the fit's data have it."""
    table = {"series": RAIN[RAIN["year"] >= first], "time": "year"}
    assert forecast(with_rain_as_an_input, params={"rain": table}) == [119, 120, 121, 122]
    cases = {"climate": {"cases": {"as given": {"rain": table}}}}
    ds = sweep.run(in_steps, sample={"table": with_rain_as_an_input, "state": "last"}, grid=cases, steps=1)
    assert (ds["felt"][..., 1] == 119).all()


@pytest.mark.thorough
def test_a_table_that_begins_too_late_or_in_other_terms_is_refused(with_rain_as_an_input):
    with pytest.raises(sweep.SweepError, match="runs from 2021 to 2029, and is needed from 2019, which is the last"):
        forecast(with_rain_as_an_input, params={"rain": {"series": RAIN[31:], "time": "year"}})
    dated = RAIN.assign(year=[f"{year}-07-01" for year in YEARS])
    with pytest.raises(sweep.SweepError, match="are dates, and those of the counts are not"):
        forecast(with_rain_as_an_input, params={"rain": {"series": dated, "time": "year"}})
    chosen = {"series": RAIN, "time": "year", "start": 1995}
    assert forecast(with_rain_as_an_input, params={"rain": chosen}) == [95, 96, 97, 98]


@pytest.mark.thorough
def test_a_cycle_goes_on_in_phase():
    cycle = {"series": [1, 2, 3], "beyond": "repeat", "every": 2}
    fit = fitted(in_steps, range(10), params={"rain": cycle})
    assert forecast(fit) == forecast(fit, params={"rain": cycle}) == [2, 3, 3, 1]
    with pytest.warns(sweep.SweepWarning, match="starts anew at the last census"):
        assert forecast(fit, params={"rain": cycle | {"series": [4, 5, 6]}}) == [4, 4, 5, 5]


@pytest.mark.thorough
def test_yearly_rain_keeps_its_place_among_monthly_counts():
    months = pd.date_range("2000-08-01", "2001-10-01", freq="MS").strftime("%Y-%m-%d")
    yearly = {"series": RAIN.assign(year=[f"{year}-01-01" for year in YEARS]), "time": "year"}
    fit = fitted(in_steps, months, params={"rain": yearly})
    assert fit["state"].sel(output="felt")[0, 1:].values.tolist() == [100] * 5 + [101] * 9
    assert forecast(fit) == forecast(fit, params={"rain": yearly}) == [101, 101, 101, 102]


@pytest.mark.thorough
def test_a_forecast_with_another_dt_goes_on_from_the_same_time():
    fit = fitted(model, np.arange(0, 8.5, 0.5), dt=0.5)
    assert forecast(fit, model, "clock", steps=2, dt=1) == pytest.approx([9**2, 10**2], rel=1e-5)
    assert forecast(fit, model, "t", steps=2, dt=1) == [9, 10]
    with pytest.raises(sweep.SweepError, match="time 8, which is not a whole number of steps"):
        forecast(fit, model, dt=3)


growing = stepping(lambda x, p, t, rng: x * jnp.exp(p.r), 1.0, r=0.01)


@pytest.mark.thorough
def test_a_fit_says_when_it_has_guessed_the_time_of_step_0():
    def fit(first, **keys):
        t = first + np.arange(10)
        counts = {"t": t, "x": np.exp(0.03 * (t % 1000))}
        return sweep.fit(growing, counts, time="t", columns={"x": "x"}, free={"r": 0.01}, starts=1, **keys)

    guessed = fit(101, method="trajectory")
    assert "step 0 was taken to be time 101, the first census, which is a guess" in guessed.attrs["problems"]
    assert "counted from 101" in guessed.attrs["timing"]
    for sound in (fit(101, method="trajectory", start=0), fit(2000, method="trajectory"), fit(101, method="cls")):
        assert sound.attrs["problems"] == ""
        assert sound["estimate"] == pytest.approx(0.03, rel=1e-4)


@pytest.mark.parametrize("times", [np.arange(8), pd.date_range("2020-01-01", periods=8)], ids=["numbers", "dates"])
@pytest.mark.thorough
def test_the_advice_for_counts_several_steps_apart_gives_the_true_rate(times):
    quarters = replace(growing, step=lambda s, p, t, rng: {"x": s["x"] * jnp.exp(p.r * p.dt)}, dt=0.25, time_unit="day")
    keys = {"time": "t", "columns": {"x": "x"}, "free": {"r": 0.01}, "starts": 1}
    counts = pd.DataFrame({"t": times, "x": np.exp(0.2 * np.arange(8))})
    with pytest.raises(sweep.SweepError, match=r'give time_step=0.25 .*gaps="bridge"') as refusal:
        sweep.fit(quarters, counts, **keys)
    assert "time_step='1" not in str(refusal.value)
    assert sweep.fit(quarters, counts, **keys, time_step=0.25, gaps="bridge")["estimate"] == pytest.approx(
        0.2, rel=1e-4
    )
