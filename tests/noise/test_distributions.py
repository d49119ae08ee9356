"""Stochastic differential equations against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import sweep

from .models import assert_mean, finals, scalar

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.mark.parametrize(("calculus", "log_growth"), [("ito", 0.1 - 0.32), ("stratonovich", 0.1)])
@pytest.mark.exhaustive
def test_geometric_brownian_motion_is_lognormal_in_any_unit(calculus, log_growth):
    model = scalar(lambda p: p.unit, lambda n, p: 0.1 * n, lambda n, p: 0.8 * n, {"unit": 1.0})
    units = np.array([1e-25, 1, 1e25])
    ends = finals(model, grid={"unit": units}, steps=5, replicates=20_000, solver={"calculus": calculus, "substeps": 4})
    for logs in np.log(ends / units[:, None]):
        assert stats.kstest(logs, stats.norm(5 * log_growth, 0.8 * 5**0.5).cdf).pvalue > 1e-3


@pytest.mark.exhaustive
def test_a_correlated_ornstein_uhlenbeck_process_has_its_stationary_covariance():
    matrix, own, shared = np.array([[-1, 0.5], [-0.8, -0.6]]), np.array([0.3, 0.5]), np.array([0.6, -0.4])
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"x": jnp.zeros(2)},
        rates=lambda s, p, t: {"x": matrix @ s["x"]},
        diffusion=lambda s, p, t: {"x": own},
        common_noise={"weather": lambda s, p, t: {"x": shared}},
    )
    x = finals(model, "x", steps=10, replicates=40_000).T
    expected = linalg.solve_continuous_lyapunov(matrix, -np.diag(own**2) - np.outer(shared, shared))
    assert_mean(x[:, None] * x, expected)


LOGISTIC = scalar(1.0, lambda n, p: n * (1 - n), lambda n, p: 0.8 * n)


@pytest.mark.thorough
def test_the_stochastic_logistic_settles_to_a_gamma_distribution():
    ends = finals(LOGISTIC, steps=30, replicates=20_000, solver={"substeps": 32})
    assert stats.kstest(ends, stats.gamma(2 / 0.64 - 1, scale=0.32).cdf).pvalue > 1e-3


@pytest.mark.thorough
def test_the_stochastic_logistic_grows_when_rare_at_r_less_half_the_variance():
    ds = sweep.run(LOGISTIC, steps=200, replicates=400, observe=[{"invasion": {"invader": "N"}}, "lyapunov"])
    assert_mean(ds["invasion"].values, 1 - 0.32)
    assert_mean(ds["lyapunov"].values, -(1 - 0.32))  # r - 2 E[N] - sigma^2 / 2


@pytest.mark.thorough
def test_fellers_diffusion_has_its_mean_and_its_chance_of_extinction():
    model = scalar(lambda p: p.start, lambda n, p: p.r * n, lambda n, p: jnp.sqrt(n), {"r": 0.5, "start": 1.0})
    r, start = np.array([-0.3, 0.5])[:, None], np.array([0.01, 1.0])
    ends = finals(model, grid={"r": r.ravel(), "start": start}, steps=4, replicates=100_000)
    assert ends.min() == 0
    assert_mean(ends, start * np.exp(4 * r))
    assert_mean(ends == 0, np.exp(-2 * r * start / (1 - np.exp(-4 * r))))


@pytest.mark.exhaustive
def test_a_neutral_allele_fixes_with_the_chance_of_its_frequency():
    model = scalar(0.2, lambda x, p: 0, lambda x, p: jnp.sqrt(x * (1 - x) / 4))
    ends = finals(model, steps=80, replicates=20_000)
    assert set(ends) == {0, 1}
    assert_mean(ends, 0.2)


@pytest.mark.exhaustive
def test_the_error_falls_with_the_square_of_the_substep():
    model = scalar(0.0, lambda x, p: -x, lambda x, p: 2**0.5)
    with pytest.warns(sweep.SweepWarning, match="too long"):
        errors = [1 - finals(model, steps=4, dt=2, replicates=2**21, solver={"substeps": n}).var() for n in (3, 6)]
    assert 2 < np.log2(errors[0] / errors[1]) < 2.7  # with substeps this long, the next power still shows


@pytest.mark.exhaustive
def test_noise_that_moves_individuals_conserves_their_total():
    def infections(s, p, t):
        sd = jnp.sqrt(0.02 * s["S"] * s["I"])
        return {"S": -sd, "I": sd}

    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"S": 48.0, "I": 2.0},
        rates=lambda s, p, t: {"S": -0.02 * s["S"] * s["I"], "I": 0.02 * s["S"] * s["I"]},
        common_noise={"infections": infections},
    )
    ds = sweep.run(model, steps=15, replicates=2000)
    assert float(ds["S"].min()) == float(ds["I"].min()) == 0
    np.testing.assert_allclose(ds["S"] + ds["I"], 50, rtol=1e-5)


@pytest.mark.exhaustive
def test_stratonovich_noise_may_depend_on_other_elements_and_take_them_below_zero():
    """This noise turns a point round a circle, so its mean decays as exp(-t / 2)."""
    model = sweep.Model(
        params={"unused": 0.0},
        init=lambda p, rng: {"x": jnp.array([1.0, 0.0])},
        rates=lambda s, p, t: {"x": 0},
        common_noise={"turn": lambda s, p, t: {"x": jnp.stack([-s["x"][1], s["x"][0]])}},
        solver={"calculus": "stratonovich", "substeps": 64},
    )
    with pytest.warns(sweep.SweepWarning, match="for the noise"):  # in runs that stay where one amplitude is near 0
        x = finals(model, "x", steps=2, replicates=20_000).T
    assert_mean(x, [np.exp(-1), 0])
    assert_mean((x**2).sum(0), 1, bias=0.01)


@pytest.mark.exhaustive
def test_small_changes_to_a_large_value_are_kept_in_float32():
    ends = finals(scalar(1e8, lambda n, p: 1.0, lambda n, p: 3.0), steps=1000, replicates=2000) - 1e8
    assert_mean(ends, 1000)
    assert_mean((ends - 1000) ** 2, 9000)


@pytest.mark.exhaustive
def test_a_season_shorter_than_a_substep_is_not_missed():
    model = scalar(0.0, lambda n, p: 0, lambda n, p: 0).replace(
        rates=lambda s, p, t: {"N": jnp.where((t % 1 > 0.3) & (t % 1 < 0.302), 500.0, 0)}
    )
    assert finals(model, steps=3) == pytest.approx(3, rel=2e-3)


@pytest.mark.exhaustive
def test_a_smooth_pulse_shorter_than_a_substep_has_its_integral():
    model = scalar(0.0, None, lambda n, p: 0, {"width": 0.002, "peak": 0.5}).replace(
        rates=lambda s, p, t: {"N": jnp.exp(-(((t - p.peak) / p.width) ** 2)) / p.width}
    )
    grid = {"width": np.geomspace(1e-4, 0.007, 12), "peak": np.linspace(0.5, 0.56, 13)}
    np.testing.assert_allclose(finals(model, grid=grid, steps=1), np.pi**0.5, rtol=5e-3)


@pytest.mark.exhaustive
def test_the_filter_gives_kalmans_likelihood():
    rng = np.random.default_rng(1)
    decay, variance, error = np.exp(-0.5), 1 - np.exp(-1), 0.5
    state, mean, spread, expected, counts = 0.0, 0.0, 0.0, 0.0, []
    for _ in range(30):
        state = decay * state + variance**0.5 * rng.normal()
        counts.append(state + error * rng.normal())
        mean, spread = decay * mean, decay**2 * spread + variance
        expected += stats.norm.logpdf(counts[-1], mean, (spread + error**2) ** 0.5)
        gain = spread / (spread + error**2)
        mean, spread = mean + gain * (counts[-1] - mean), (1 - gain) * spread
    model = scalar(20.0, lambda x, p: 0.5 * (20 - x), lambda x, p: 1.0)
    data = {"t": list(range(31)), "y": [np.nan, *(20 + count for count in counts)]}
    options = {"data": data, "time": "t", "columns": {"N": "y"}, "likelihood": "normal", "sd_N": error}
    options |= {"particles": 2000}
    ds = sweep.run(model, observe=[{"log_likelihood": options}], replicates=40)
    assert_mean(np.exp(ds["log_likelihood"].values - expected), 1)
    assert float(ds["log_likelihood"].std()) < 0.45  # it is about 0.3, with a standard error of 0.035


@pytest.mark.exhaustive
def test_equilibria_are_those_of_the_ito_drift():
    ds = sweep.run(LOGISTIC, solver={"calculus": "stratonovich"}, observe=[{"equilibria": {"within": {"N": [0, 3]}}}])
    assert float(ds["N_equilibrium"].max()) == pytest.approx(1.32, rel=1e-4)
