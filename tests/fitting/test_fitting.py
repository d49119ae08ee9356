from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sweep
from examples.fits import EXAMPLES
from examples.ricker import ricker
from tests.conftest import ROOT
from tests.toy import stepping

COUNTS = pd.read_csv(ROOT / "examples" / "simulated_counts.csv", comment="#")
RICKER = {"time": "Day", "columns": {"N": "Individuals"}, "free": {"r": 1.0, "K": 100.0}}
line = sweep.Model(
    outputs=lambda s, p: {"y": p.a + p.b * p.c * p.x},
    params={"a": sweep.Param(1.0, low=0), "b": 1.0, "c": 1.0, "x": 0.0},
)
LINE = {"method": "curve", "inputs": {"x": "x"}, "columns": {"y": "y"}, "allow_negative": True}
POINTS = pd.DataFrame({"x": np.arange(30.0), "y": 4 + 2 * np.arange(30) + np.random.default_rng(0).normal(size=30)})


@pytest.mark.thorough
def test_gause(public_data):
    def step(s, p, t, rng):
        prey, predator = s["prey"], s["predator"]
        return {
            "prey": prey * jnp.exp(p.r + p.a * prey + p.b * predator),
            "predator": predator * jnp.exp(p.s + p.c * prey + p.d * predator),
        }

    model = sweep.Model(
        init=lambda p, rng: {"prey": 1.0, "predator": 1.0}, step=step, params=dict.fromkeys("rabscd", 0.0)
    )
    columns = {"prey": "Individuals_Prey", "predator": "Individuals_Predator"}
    data = public_data / "gause" / "gause_1934_book_f32.csv"
    fit = sweep.fit(
        model, data, method="cls", transform="log", time="Day", columns=columns, free=dict.fromkeys("rabscd", 0.0)
    )
    np.testing.assert_allclose(fit["estimate"], [0.99795, -0.02061, -0.06758, -0.06931, 0.03895, -0.02602], atol=1e-5)
    assert (fit["used"].values.tolist(), fit["left_out"].values.tolist()) == ([13, 10], [3, 6])
    assert fit["converged"]


@pytest.mark.parametrize(
    ("transform", "scale"), [("sqrt", np.sqrt), pytest.param("plain", np.asarray, marks=pytest.mark.thorough)]
)
def test_conditional_least_squares_against_scipy(transform, scale):
    data = COUNTS.drop(index=[10])
    with pytest.warns(sweep.SweepWarning, match="1 of 38 values follow a gap"):
        fit = sweep.fit(ricker, data, method="cls", transform=transform, **RICKER)
    paired = np.diff(data["Day"]) == 1
    before, after = data["Individuals"].values[:-1][paired], data["Individuals"].values[1:][paired]
    theirs = optimize.least_squares(
        lambda x: scale(after) - scale(before * np.exp(x[0] * (1 - before / x[1]))), [1, 100], xtol=1e-12
    )
    np.testing.assert_allclose(fit["estimate"], theirs.x, rtol=1e-5)
    assert fit["noise"] == pytest.approx(np.sqrt(2 * theirs.cost / (37 - 2)), rel=1e-5)
    assert fit["used"] == 37


@pytest.mark.thorough
def test_a_fit_is_stored_drawn_and_swept_over():
    keys = {"method": "cls", "transform": "sqrt", "bootstrap": 200, "params": {"N0": 7}, "output": "fit.zarr", **RICKER}
    fit = sweep.fit(ricker, COUNTS, **keys, devices=2)
    assert [file.name for file in fit.encoding["figures"]] == ["fit.fit.png", "fit.fit.pdf"]
    assert fit["draws"].notnull().all()
    assert ((fit["lower"] < fit["estimate"]) & (fit["estimate"] < fit["upper"])).all()
    for source in (fit, {"table": "fit.zarr"}):
        ds = sweep.run(ricker, sample=source, steps=3)
        np.testing.assert_array_equal(ds["r"], fit["draws"].sel(parameter="r"))
        assert (ds["N"].sel(time=0) == 7).all()
    np.testing.assert_array_equal(sweep.fit(ricker, COUNTS, **keys)["draws"], fit["draws"])
    with pytest.raises(sweep.SweepError, match="the data changed"):
        sweep.fit(ricker, COUNTS.assign(Individuals=COUNTS["Individuals"] + 1), **keys)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_hidden_stages_are_carried_exactly():
    """With no noise, one-step predictions are exact at the true values, through gaps and unequal lengths."""
    example = EXAMPLES["attack_rates"]
    ds = sweep.run("learning_parasitoid", params={"preference": "fixed"}, replicates=2, steps=30, precision="float64")
    data = ds.to_dataframe().reset_index().query("time > 0 and time != 17 and (replicate == 0 or time < 22)")
    fit = sweep.fit(example.model, data, **example.keys | {"bootstrap": 0})
    np.testing.assert_allclose(fit["estimate"], example.truth, rtol=1e-5)
    assert fit["converged"]


def test_a_trajectory_against_its_closed_form():
    model = sweep.Model(
        init=lambda p, rng: {"N": p.N0}, step=lambda s, p, t, rng: {"N": s["N"] * p.R}, params={"N0": 1.0, "R": 1.0}
    )
    data = pd.DataFrame(
        {
            "year": np.arange(1990, 2010),
            "N": 5 * np.exp(0.1 * np.arange(20) + np.random.default_rng(0).normal(0, 0.1, 20)),
        }
    )
    fit = sweep.fit(
        model, data, method="trajectory", transform="log", time="year", columns={"N": "N"}, free={"N0": 2, "R": 1}
    )
    np.testing.assert_allclose(
        fit["estimate"], np.exp(np.polyfit(np.arange(20), np.log(data["N"]), 1))[::-1], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_bootstrap_intervals_cover():
    covered = []
    for seed in range(60):
        data = POINTS.assign(y=9 + 2 * POINTS["x"] + np.random.default_rng(seed).normal(size=len(POINTS)))
        fit = sweep.fit(line, data, **LINE, free={"a": 1, "b": 1}, bootstrap=200, level=0.8, seed=seed)
        covered.append((fit["lower"] < [9, 2]) & (fit["upper"] > [9, 2]))
    assert np.mean(covered) == pytest.approx(0.8, abs=0.12)


@pytest.mark.slow
def test_a_doubtful_fit_says_so(monkeypatch):
    with pytest.warns(sweep.SweepWarning, match="On a bound: a"):
        fit = sweep.fit(line, POINTS.assign(y=POINTS["y"] - 10), **LINE, free={"a": 1, "b": 1})
    assert fit["at_bound"].values.tolist() == [True, False]
    with pytest.warns(sweep.SweepWarning, match="Not identifiable from these data: b, c"):
        sweep.fit(line, POINTS, **LINE, free={"a": 1, "b": 1, "c": 1})
    monkeypatch.setattr("sweep.fitting.methods.gradient.optimisers._MAX_STEPS", 2)
    with pytest.warns(sweep.SweepWarning, match="did not converge"):
        assert not sweep.fit(line, POINTS[:20], **LINE, free={"a": 100, "b": 50})["converged"]


@pytest.fixture
def tallies():
    return pd.DataFrame({"x": 0.0, "y": np.random.default_rng(0).poisson(3, 12)})


def test_a_poisson_profile_interval_against_its_closed_form(tallies):
    fit = sweep.fit(line, tallies, **LINE | {"method": "mle"}, free={"a": 1})
    mean = tallies["y"].mean()
    excess = lambda a: 24 * (a - mean - mean * np.log(a / mean)) - stats.chi2.ppf(0.95, 1)  # noqa: E731
    expected = [mean, optimize.brentq(excess, 0.1, mean), optimize.brentq(excess, mean, 20)]
    np.testing.assert_allclose([fit[name].item() for name in ("estimate", "lower", "upper")], expected, rtol=1e-4)
    assert fit["log_likelihood"] == pytest.approx(stats.poisson.logpmf(tallies["y"], mean).sum())


@pytest.mark.slow
def test_a_profile_over_nuisance_parameters_against_its_closed_form():
    fit = sweep.fit(line, POINTS, **LINE | {"method": "mle"}, likelihood="normal", free={"a": 1, "b": 1}).sel(
        parameter="b"
    )
    theirs = stats.linregress(POINTS["x"], POINTS["y"])
    half = theirs.stderr * np.sqrt(28 * np.expm1(stats.chi2.ppf(0.95, 1) / 30))
    np.testing.assert_allclose([fit["lower"] - theirs.slope, fit["upper"] - theirs.slope], [-half, half], rtol=2e-3)


@pytest.mark.slow
def test_the_negative_binomial_likelihood_against_scipy():
    data = pd.DataFrame({"x": 0.0, "y": np.random.default_rng(0).negative_binomial(2, 0.2, 80)})
    fit = sweep.fit(line, data, **LINE | {"method": "mle"}, likelihood="negative_binomial", free={"a": 1})
    mean, size = fit["estimate"].values
    assert mean == pytest.approx(data["y"].mean(), rel=1e-4)
    assert fit["log_likelihood"] == pytest.approx(stats.nbinom.logpmf(data["y"], size, size / (size + mean)).sum())


def test_mcmc_against_a_conjugate_posterior(tallies):
    fit = sweep.fit(line, tallies, **LINE | {"method": "mcmc"}, free={"a": 1})
    posterior = stats.gamma(tallies["y"].sum() + 1, scale=1 / 12)
    np.testing.assert_allclose(
        [fit[name].item() for name in ("lower", "estimate", "upper")], posterior.ppf([0.025, 0.5, 0.975]), rtol=0.025
    )
    assert fit["r_hat"] < 1.01
    assert fit["ess"] > 1000
    assert np.unique(fit["chain"]).size == 8
    assert fit["dic"] == pytest.approx(-2 * float(fit["log_likelihood"]) + 2, abs=0.3)


@pytest.mark.slow
def test_a_forecast_of_held_out_counts():
    fit = sweep.fit(ricker, COUNTS, method="mcmc", holdout=25, **RICKER)
    assert fit["used"] == 24
    assert fit["forecast"].notnull().sum() == 15
    assert fit["forecast_coverage"] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * (x in ("patches", "host_only", "attack_rates")))
        for x in EXAMPLES
    ],
)
def test_the_examples_recover_the_published_values_from_simulated_data(name):
    example = EXAMPLES[name]
    fit = example.fit(level=0.999, **{"bootstrap": 0} if "bootstrap" in example.keys else {})
    assert fit["converged"]
    assert ((fit["lower"] < example.truth) & (example.truth < fit["upper"])).all()
    assert sweep.plot(fit).get_suptitle().startswith("Simulated")
    if name == "patches":
        assert example.fit(params={"h": 1, "e": 1}, draws=400)["dic"] > fit["dic"]
        assert fit["forecast_coverage"] > 0.95


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "csl"}, "Did you mean 'cls'"),
        ({"free": {"k": 1}}, "Did you mean 'K'"),
        ({"free": {"r": -1}}, "at least 0"),
        ({"free": {}}, "parameters to fit"),
        ({"columns": {"M": "Individuals"}}, "Unknown state variable"),
        ({"columns": {"N": "Individual"}}, "Did you mean 'Individuals'"),
        ({"params": {"r": 2}}, "just one of"),
        ({"chains": 2}, "does not go with method=cls"),
        ({"bootstraps": 2}, "Did you mean 'bootstrap'"),
        ({"time_step": 0.5}, 'Only 0 values .* method="trajectory"'),
        ({"prediction": "trajectory"}, 'give method="trajectory" in its place'),
    ],
)
def test_bad_requests(keys, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.fit(ricker, COUNTS, **RICKER | keys)


@pytest.mark.thorough
def test_a_model_with_its_own_likelihood_is_still_written_for_one_run():
    def log_likelihood(before, after, p):
        return jax.scipy.stats.poisson.logpmf(np.nan_to_num(after["x"]), p.lam)

    model = replace(stepping(lambda x, p, t, rng: rng.poisson(p.lam), lam=1.0), log_likelihood=log_likelihood)
    data = pd.DataFrame({"cage": list("aaabbb"), "t": [0, 1, 2] * 2, "x": [9, 2, 4, 9, 3, 7]})
    fit = sweep.fit(model, data, method="mle", time="t", series="cage", columns={"x": "x"}, free={"lam": 1}, starts=1)
    np.testing.assert_allclose(fit["fitted"].sel(time=[1, 2]), 4, rtol=1e-4)


def test_a_fit_names_an_index_outside_its_array():
    model = stepping(lambda x, p, t, rng: p.a * jnp.ones(5)[t], a=1.0)
    with pytest.raises(sweep.SweepError, match="index was outside its array"):
        sweep.fit(model, COUNTS, time="Day", columns={"x": "Individuals"}, free={"a": 1})
