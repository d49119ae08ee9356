"""Fits, the filter and forecasts, for models with transitions or delays."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import sweep
from tests.kernels.test_delays import after_a_jump, decay

from . import exact

pytestmark = pytest.mark.thorough

arrivals = sweep.Model(
    init=lambda p, rng: {"N": 5.0},
    transitions={
        "arrival": sweep.Transition(lambda state, p, t: p.a, {"N": 1}, count="new"),
        "death": sweep.Transition(lambda state, p, t: p.d * state["N"], {"N": -1}),
    },
    params={"a": 4.0, "d": 0.5},
)
COUNTS = np.array([7, 4, 9, np.nan, 12, 6, 8, 11])
TABLE = {"data": {"t": range(1, 9), "y": COUNTS}, "time": "t", "columns": {"N": "y"}}


@pytest.mark.parametrize("solver", [{}, {"method": "leap", "substeps": 64}])
def test_the_filter_gives_the_exact_likelihood(solver):
    """Seen at whole times, this is binomial survival with Poisson arrivals."""
    ds = sweep.run(arrivals, grid={"a": [3, 6]}, replicates=40, observe=[{"log_likelihood": TABLE}], solver=solver)
    survival = np.exp(-0.5)
    for a in (3, 6):
        right = exact.immigration_and_death(COUNTS, stats.poisson.pmf, 5, survival, a * (1 - survival) / 0.5)
        assert special.logsumexp(ds["log_likelihood"].sel(a=a)) - np.log(40) == pytest.approx(right, abs=0.05)


@pytest.mark.exhaustive
def test_a_fit_by_means_uses_the_mean_equations():
    """Counts of arrivals are then Poisson about a, whose estimate is their mean."""
    keys = TABLE | {"columns": {"new": "y"}, "method": "mle", "prediction": "trajectory", "likelihood": "poisson"}
    fit = sweep.fit(arrivals, **keys, free={"a": 3}, starts=1, verify=True)
    assert fit["estimate"].item() == pytest.approx(np.nanmean(COUNTS), rel=1e-4)


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_last_state_and_time():
    arriving = sweep.Transition(lambda state, p, t: p.a * (t < 9.5), {"N": 1}, count="new")
    model = replace(arrivals, transitions=arrivals.transitions | {"arrival": arriving})
    fit = sweep.fit(
        model, **TABLE, method="mle", prediction="filter", free={"a": 3}, starts=2, particles=200, draws=300
    )
    ahead = sweep.run(model, sample={"table": fit, "state": "last"}, replicates=50, steps=3)
    np.testing.assert_array_equal(ahead["N"].sel(time=0, replicate=0), fit["last_state"][:, 0, 0])
    np.testing.assert_allclose(
        ahead["new"].mean(("sample", "replicate")) / ahead["a"].mean(), [0, 1, 0.5, 0], atol=0.02
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_delay_is_fitted_with_the_right_slope():
    """The past jumps, and so does the rate a delay later. The slope must follow that moment as it moves."""
    seen = {"outputs": lambda state, p: {"x": state["x"] + 9}}  # as counts are never negative
    model = replace(decay, history=lambda p, t: {"x": jnp.zeros(())}, **seen)
    solution = np.vectorize(after_a_jump, [float])
    times = np.arange(9)
    data = solution(times, 1.23) + 0.03 * np.cos(2.5 * times)
    keys = {"time": "t", "columns": {"x": "y"}, "method": "trajectory", "free": {"tau": 1.1}, "starts": 1}
    fit = sweep.fit(model, {"t": times, "y": data + 9}, **keys, verify=True)
    taus = np.linspace(1.2, 1.26, 601)
    best = taus[np.argmin([np.sum((solution(times, tau) - data) ** 2) for tau in taus])]
    assert fit["estimate"].item() == pytest.approx(best, abs=1e-4)
