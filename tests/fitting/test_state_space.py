"""Fits by the filter, priors and forecasts, against exact answers. Counts are simulated, but for the redstart's."""

import json
import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sweep
from examples import gompertz
from examples.ricker import ricker
from tests.conftest import assert_same_bits
from tests.toy import stepping

from . import exact

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

FILTER = {"method": "mle", "prediction": "filter", "transform": "log", "time": "year", "columns": {"N": "count"}}
ONLY_A = FILTER | {"free": {"a": 0.5}, "params": {"sigma": 0.4, "sd_N": 0.3}, "starts": 2, "draws": 2000}
CHAINS = FILTER | {"method": "mcmc", "params": {"sigma": 0.4, "sd_N": 0.3}, "starts": 2, "warmup": 60, "draws": 200}
FREE = {"a": 0.4, "c": 0.5, "sigma": 0.3}


@pytest.fixture(scope="module")
def table():
    N = sweep.run(gompertz.model, steps=39, seed=3)["N"].values
    counts = N * np.exp(0.3 * np.random.default_rng(0).normal(size=40))
    counts[[10, 11, 25]] = np.nan
    return pd.DataFrame({"year": range(1980, 2020), "count": counts})


@pytest.fixture(scope="module")
def only_a(table):
    """The likelihood is normal in `a`, so everything about this fit is known exactly."""
    fit = sweep.fit(gompertz.model, table, **ONLY_A)
    quadratic = np.polyfit(
        [0, 1, 2], [exact.gompertz(np.log(table["count"]), a, 0.7, 0.4, 0.3)[0] for a in (0, 1, 2)], 2
    )
    return fit, stats.norm(-quadratic[1] / quadratic[0] / 2, (-2 * quadratic[0]) ** -0.5)


@pytest.mark.thorough
def test_the_redstart(public_data):
    file = public_data / "redstart" / "redstart.csv"
    unbounded = replace(gompertz.model, params=FREE)
    fit = sweep.fit(unbounded, file, **FILTER, likelihood="normal", free=FREE)
    found = exact.gompertz(np.log(pd.read_csv(file)["count"].values), *fit["estimate"].values)[0]
    assert found == pytest.approx(-28.496, abs=0.1)
    assert fit["lower"].sel(parameter="c") < 0.43 < 0.79 < fit["upper"].sel(parameter="c")
    assert fit["lower"].sel(parameter="sigma") > 0
    assert fit["lower"].sel(parameter="sd_N") < 0.05  # the data hardly rule out counts without error


@pytest.mark.thorough
def test_estimates_and_profile_intervals_against_the_exact_likelihood(table):
    fit = sweep.fit(gompertz.model, table, **FILTER, free=FREE, params={"sd_N": 0.3}, starts=4, output="fit.zarr")
    logs, bounds = np.log(table["count"].values), [(-5, 5), (-0.99, 0.99), (0.01, 2)]

    def greatest(held=None, value=None):
        own = [(value, value) if i == held else each for i, each in enumerate(bounds)]
        return -optimize.minimize(lambda q: -exact.gompertz(logs, *q, 0.3)[0], fit["estimate"].values, bounds=own).fun

    top = greatest()
    assert exact.gompertz(logs, *fit["estimate"].values, 0.3)[0] > top - 0.05
    assert abs(fit["log_likelihood"] - top) < 0.05 + 3 * fit["log_likelihood_se"]
    assert fit["aic"] == 6 - 2 * fit["log_likelihood"]
    falls = [top - greatest(i, float(fit[end][i])) for i in range(3) for end in ("lower", "upper")]
    assert min(falls) > 1.6
    assert 1.92 < np.mean(falls) < 2.4
    assert sweep.open("fit.zarr").attrs["request"] == fit.attrs["request"]


@pytest.mark.thorough
def test_a_filters_fit_has_the_same_bits_on_several_devices(table, only_a):
    assert_same_bits(only_a[0], sweep.fit(gompertz.model, table, **ONLY_A, devices=3))


def test_draws_and_hidden_states_against_the_smoother(table, only_a):
    fit, posterior = only_a
    np.testing.assert_allclose(
        [fit["draws"].mean(), fit["draws"].std()], [posterior.mean(), posterior.std()], atol=0.006
    )
    logs = np.log(table["count"].values)
    (_, mean, sd), (_, other, _) = (
        exact.gompertz(logs, a, 0.7, 0.4, 0.3) for a in posterior.ppf(stats.norm.cdf([0, 1]))
    )
    sd = np.hypot(sd, other - mean)
    for name, z in (("state_lower", -1.96), ("state", 0), ("state_upper", 1.96)):
        assert (abs(np.log(fit[name].squeeze()) - mean - z * sd) < 0.35 * sd).all()


def test_a_forecast_has_the_uncertainty_of_parameters_and_state(table, only_a):
    fit, posterior = only_a
    ahead = sweep.run(
        gompertz.model, sample={"table": fit, "state": "last"}, replicates=20, steps=5, observe=["trajectory", "scarce"]
    )
    logs = np.append(np.log(table["count"]), [np.nan] * 5)
    (_, mean, sd), (_, other, _) = (
        exact.gompertz(logs, a, 0.7, 0.4, 0.3) for a in posterior.ppf(stats.norm.cdf([0, 1]))
    )
    np.testing.assert_allclose(np.log(ahead["N"]).mean(["sample", "replicate"]), mean[-6:], atol=0.03)
    np.testing.assert_allclose(
        np.log(ahead["N"]).std(["sample", "replicate"]), np.hypot(sd, other - mean)[-6:], rtol=0.06
    )
    risk = sweep.risk(ahead, "scarce")
    assert risk["risk"].dims == ("time",)
    assert risk["risk"][-1] == (~ahead["scarce_censored"]).mean()
    assert_same_bits(ahead, sweep.run(**json.loads(ahead.attrs["request"])))


@pytest.mark.thorough
def test_a_forecast_goes_on_in_the_models_own_time_and_needs_future_inputs():
    model = sweep.Model(
        init=lambda p, rng: {"x": 0.0, "steps": 0, "both": {"v": jnp.zeros(2)}},
        step=lambda s, p, t, rng: {"x": p.a * t + p.rain, "steps": s["steps"] + 1, "both": {"v": s["both"]["v"] + 1}},
        params={"a": 1.0, "rain": 0.0},
    )
    table = pd.DataFrame({"t": np.tile(range(7), 2), "site": np.repeat(["A", "B"], 7), "rain": np.repeat([0, 1], 7)})
    table["y"] = 2 * table["t"] + table["rain"] * (table["t"] > 0)
    keys = {"time": "t", "series": "site", "columns": {"x": "y"}, "inputs": {"rain": "rain"}, "likelihood": "normal"}
    fit = sweep.fit(
        model,
        table,
        **keys,
        method="mle",
        prediction="filter",
        free={"a": 1},
        params={"sd_x": 0.01},
        particles=30,
        draws=50,
    )
    with pytest.raises(sweep.SweepError, match="needs its values from the last census on"):
        sweep.run(model, sample={"table": fit, "state": "last", "series": "A"})
    with pytest.raises(sweep.SweepError, match="Say which to forecast"):
        sweep.run(model, sample={"table": fit, "state": "last"}, params={"rain": 5})
    ds = sweep.run(model, sample={"table": fit, "state": "last", "series": "B"}, params={"rain": 5}, steps=2).mean(
        "sample"
    )
    np.testing.assert_allclose(ds["x"], [13, 19, 21], atol=0.01)
    np.testing.assert_array_equal([ds["steps"], ds["both_v"][:, 0]], [[6, 7, 8]] * 2)


def test_particle_mcmc_with_a_prior_against_the_conjugate_posterior(table, only_a):
    _, likelihood = only_a
    free = {"a": {"start": 0.5, "prior": {"normal": [0.7, 0.05]}}}
    fit = sweep.fit(gompertz.model, table, **CHAINS, free=free)
    weights = np.array([likelihood.std(), 0.05]) ** -2
    expected = np.average([likelihood.mean(), 0.7], weights=weights), weights.sum() ** -0.5
    np.testing.assert_allclose([fit["draws"].mean(), fit["draws"].std()], expected, atol=0.006)


@pytest.mark.thorough
def test_particle_mcmc_forecasts_held_out_counts(table):
    held = sweep.fit(gompertz.model, table, **CHAINS, free={"a": {"start": 0.5, "low": 0, "high": 3}}, holdout=2005)
    assert held["forecast_coverage"] > 0.8
    assert held["used"] == 23


@pytest.mark.slow
def test_priors_without_a_filter_against_the_conjugate_posterior():
    table = pd.DataFrame({"y": [3, 5, 2, 6, 4]})
    curve = sweep.Model(params={"rate": 1.0}, outputs=lambda s, p: {"y": p.rate})
    free = {"rate": {"start": 1, "prior": {"gamma": [10, 5]}}}
    fit = sweep.fit(curve, table, method="mcmc", columns={"y": "y"}, free=free, chains=2, draws=3000)
    np.testing.assert_allclose([fit["lower"][0], fit["upper"][0]], stats.gamma(30, scale=0.1).interval(0.95), rtol=0.04)
    assert fit["log_likelihood"] == pytest.approx(stats.poisson.logpmf(table["y"], 2.9).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        ({"normal": [1, 2]}, stats.norm(1, 2)),
        ({"halfnormal": 2}, stats.halfnorm(0, 2)),
        ({"lognormal": [1, 0.5]}, stats.lognorm(0.5, scale=np.e)),
        ({"exponential": 4}, stats.expon(0, 0.25)),
        ({"gamma": [3, 2]}, stats.gamma(3, scale=0.5)),
        ({"beta": [3, 2]}, stats.beta(3, 2)),
        ({"uniform": [0, 3]}, stats.uniform(0, 3)),
    ],
)
def test_each_prior_against_scipy(prior, distribution):
    from sweep.request.axes.distributions import read_distribution

    found, x = read_distribution("prior", prior), np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(np.diff(found.log_density(np, x)), np.diff(distribution.logpdf(x)), atol=1e-12)
    assert tuple(found.support) == distribution.support()


@pytest.mark.thorough
def test_counts_that_no_particle_explains_are_named():
    model = stepping(lambda x, p, t, rng: rng.binomial(x, p.s), 20.0, s=sweep.Param(0.8, low=0, high=1))
    table = pd.DataFrame({"t": range(1, 6), "y": [12, 9, 30, 5, 4]})
    with pytest.raises(sweep.SweepError, match="No particle can explain the count at time 3"):
        sweep.fit(
            model,
            table,
            method="mle",
            prediction="filter",
            likelihood="binomial",
            time="t",
            columns={"x": "y"},
            free={"s": 0.8},
            starts=2,
        )


@pytest.mark.slow
def test_other_methods_say_what_they_assume(table):
    model = stepping(lambda x, p, t, rng: jnp.exp(p.a + p.c * jnp.log(x) + p.sigma * rng.normal()), 20.0, **FREE)
    keys = {"time": "year", "columns": {"x": "count"}, "transform": "log", "gaps": "bridge", "starts": 1}
    with pytest.warns(sweep.SweepWarning, match='Not estimated: sigma.*prediction="filter"') as caught:
        sweep.fit(model, table, **keys, free=FREE)
    assert "these data" not in str(caught[0].message)
    with pytest.warns(sweep.SweepWarning, match="bootstrap's 95% interval for . is too narrow.* 20 refits"):
        fit = sweep.fit(model, table, **keys, free={"a": 0.4, "c": 0.5}, bootstrap=20)
    with pytest.warns(
        sweep.SweepWarning, match=f"runs with sigma=0.3 as it stands.*SD is x {float(fit['noise'][0]):.3g}"
    ):
        sweep.run(model, sample=fit, dry_run=True)
    sweep.run(model, sample=fit, params={"sigma": 0.5}, dry_run=True)
    with pytest.raises(sweep.SweepError, match="needs the hidden state"):
        sweep.run(model, sample={"table": fit, "state": "last"})


@pytest.mark.parametrize(
    ("model", "only"),
    [
        (ricker, set()),
        ("learning_parasitoid", {"noise"}),
        (stepping(lambda x, p, t, rng: rng.negative_binomial(p.r * x, p.k), 1.0, r=1.0, k=1.0), {"k"}),
        (
            replace(
                stepping(lambda x, p, t, rng: p.r * x + p.sd * x * rng.normal(), 1.0, r=1.0, var=1.0),
                prepare=lambda p: {"sd": jnp.sqrt(p.var)},
            ),
            {"var"},
        ),
    ],
)
def test_which_parameters_only_scale_a_draw(model, only):
    from sweep.kernels.runtime.tracing.noise_parameters import find_noise_parameters
    from sweep.runner import prepare

    (kernel,) = prepare({}, {"model": model})[0].kernels.values()
    assert find_noise_parameters(kernel.program.traced).noise_only == only


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "cls"}, "needs prediction=.filter., and mle"),
        ({"prediction": None, "particles": 10}, "needs prediction"),
        ({"prediction": None, "likelihood": "binomial"}, "needs prediction"),
        ({"bootstrap": 10}, "does not go with"),
        ({"free": {"a": {"prior": {"normal": [0, 1]}}}}, "Use method=mcmc"),
        ({"method": "mcmc", "free": {"a": {"prior": {"normal": [0, -1]}}}}, "sd above 0"),
        ({"method": "mcmc", "free": {"a": {"prior": "normal"}}}, "give one of"),
        ({"method": "mcmc", "free": {"a": {"start": 2, "prior": {"beta": [1, 1]}}}}, "where its prior"),
    ],
)
def test_refusals(table, change, message):
    with pytest.raises(sweep.SweepError, match=message), warnings.catch_warnings(action="ignore"):
        sweep.fit(gompertz.model, table, **FILTER | {"free": FREE} | change)
