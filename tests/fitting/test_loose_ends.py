"""Small promises of fits: random constants in forecasts, `rng.choice`, replays of own likelihoods, and figures."""

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import sweep

TABLE = pd.DataFrame({"t": range(6), "x": [3.1, 2.9, 3.0, 3.2, 2.8, 3.0]})
KEYS = {"time": "t", "columns": {"x": "x"}}
STEADY = sweep.Model(
    prepare=lambda p, rng: {"level": p.mean + 2 * rng.normal()},
    init=lambda p, rng: {"x": p.level},
    step=lambda state, p, t, rng: {"x": p.level + p.shift},
    params={"mean": 0.0, "shift": 0.0},
)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_a_forecast_keeps_the_random_constants_of_each_draw():
    keys = {"method": "mle", "prediction": "filter", "likelihood": "normal", "starts": 1, "draws": 100}
    fit = sweep.fit(STEADY, TABLE, **KEYS, **keys, free={"mean": 1.0}, params={"sd_x": 0.3}, precision="float64")
    sample = {"table": fit, "state": "last"}
    x = sweep.run(STEADY, sample=sample, grid={"shift": [0, 1]}, replicates=2, steps=1, verify=True)["x"]
    np.testing.assert_allclose(x.isel(time=1) - x["shift"], x.isel(time=0), rtol=1e-12)
    assert 0.05 < x.isel(time=0).std() < 0.3
    with pytest.raises(sweep.SweepError, match="precision=float64"):
        sweep.run(STEADY, sample=sample, precision="float32")


def test_a_choice_in_a_fit_points_to_the_filter():
    model = sweep.Model(
        init=lambda p, rng: {"x": 1.0}, step=lambda state, p, t, rng: {"x": p.a * rng.choice(3)}, params={"a": 1.0}
    )
    with pytest.raises(sweep.SweepError, match='prediction="filter"'):
        sweep.fit(model, TABLE, **KEYS, free={"a": 1})


@pytest.mark.thorough
def test_a_replay_takes_a_users_likelihood():
    def own(count, value, p):
        return norm.logpdf(count, value, 1.0)

    ds = sweep.run(STEADY, replicates=3, observe=[{"log_likelihood": {"data": TABLE, **KEYS, "likelihood": own}}])
    assert sweep.replay(ds, STEADY, likelihood=own).attrs["verdict"].startswith("All 3")
    with pytest.raises(sweep.SweepError, match="likelihood="):
        sweep.replay(ds, STEADY)
    with pytest.raises(sweep.SweepError, match="not the model of this sweep"):
        sweep.replay(ds, STEADY, likelihood=lambda count, value, p: norm.logpdf(count, value, 2.0))


@pytest.mark.thorough
def test_a_one_step_fits_figure_begins_with_its_first_prediction():
    fit = sweep.fit(STEADY, TABLE.assign(x=[np.nan, *TABLE["x"][1:]]), **KEYS, free={"mean": 1.0})
    (fitted,) = [line for line in sweep.plot(fit).axes[0].lines if line.get_label() == "fitted"]
    assert np.isnan(fitted.get_ydata()).tolist() == [True, True, False, False, False, False]
