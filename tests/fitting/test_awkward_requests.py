"""Fits and likelihoods at the edge of what is usual, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweep

LINEAR = sweep.Model(
    init=lambda p, rng: {"N": 10.0},
    step=lambda state, p, t, rng: {"N": p.a * state["N"] + p.b},
    params={"a": sweep.Param(0.5, low=0), "b": sweep.Param(10.0, low=0)},
)


@pytest.mark.thorough
def test_least_squares_with_its_optimum_on_a_bound_has_converged():
    rng = np.random.default_rng(1)
    counts = np.full(30, 10.0)
    for t in range(29):
        counts[t + 1] = rng.poisson(0.6 * counts[t] + 20)
    table = pd.DataFrame({"t": range(30), "N": counts})
    with pytest.warns(sweep.SweepWarning, match="^On a bound: a"):
        fit = sweep.fit(LINEAR, table, time="t", columns={"N": "N"}, free={"a": {"start": 0.1, "high": 0.2}, "b": 10})
    assert fit["converged"]
    np.testing.assert_allclose(fit["estimate"], [0.2, (counts[1:] - 0.2 * counts[:-1]).mean()], rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::sweep.SweepWarning")
def test_a_likelihood_beside_an_analysis_does_not_run_the_model_into_overflow():
    table = pd.DataFrame({"t": [1, 2], "N": [30, 90]})
    likelihood = {"log_likelihood": {"data": table, "time": "t", "columns": {"N": "N"}, "particles": 10}}
    ds = sweep.run(LINEAR, params={"a": 3, "b": 0}, steps=100, observe=[likelihood, "growth"])
    np.testing.assert_allclose(ds["log_likelihood"], stats.poisson.logpmf([30, 90], [30, 90]).sum(), rtol=1e-5)
    np.testing.assert_allclose(ds["growth_rate"], np.log(3), rtol=1e-5)


def test_fit_that_is_no_mapping_is_refused():
    with pytest.raises(sweep.SweepError, match="fit=3 cannot be used"):
        sweep.fit(LINEAR, fit=3)


def test_a_relative_tolerance_of_1_or_more_is_refused():
    model = sweep.Model(init=lambda p, rng: {"N": 1.0}, rates=lambda state, p, t: {"N": -state["N"]}, params={})
    with pytest.raises(sweep.SweepError, match="below 1"):
        sweep.run(model, solver={"rtol": 2})
