"""The observer `log_likelihood`, against exact likelihoods. All counts are simulated."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import sweep
from examples import gompertz
from sweep.kernels.runtime.filtering import densities
from sweep.kernels.runtime.filtering.particles import resample
from tests.conftest import ROOT, assert_same_bits, cli
from tests.toy import stepping

from . import exact

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

LOGS = 3 + 0.5 * np.random.default_rng(0).normal(size=(2, 2, 20))
LOGS[0, 0, [3, 7, 8, 9]] = LOGS[1, 0, :4] = LOGS[1, 1, -3:] = np.nan
TABLE = pd.DataFrame({"year": range(2000, 2020), "count": np.exp(LOGS[0, 0])}).dropna()
NORMAL = {"data": TABLE, "time": "year", "columns": {"N": "count"}, "transform": "log", "sd_N": 0.4}
COUNTS = pd.DataFrame({"t": range(1, 11), "y": [4, 6, np.nan, 3, 0, 5, 7, np.nan, np.nan, 4]})
IMMIGRATION = stepping(lambda x, p, t, rng: rng.binomial(x, p.s) + rng.poisson(p.b), 5.0, s=0.6, b=2.5)


def surface(model, options, **keys):
    return sweep.run(model, **{"replicates": 100, **keys}, observe=[{"log_likelihood": options}])


def assert_unbiased(found, expected):
    """It is the likelihood that is unbiased, and not its log."""
    ratios = np.exp(found.values.astype(float) - np.expand_dims(expected, -1))
    error = ratios.std(-1, ddof=1) / np.sqrt(ratios.shape[-1])
    assert (error < 0.04).all()
    assert (abs(ratios.mean(-1) - 1) < 4 * error).all(), ratios.mean(-1)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.thorough)])
def test_a_surface_against_kalmans_with_gaps(precision):
    options = {key: value for key, value in NORMAL.items() if key != "sd_N"}
    ds = surface(gompertz.model, options, grid={"c": [0.65, 0.7], "sd_N": [0.3, 0.5]}, precision=precision)
    expected = [[exact.gompertz(LOGS[0, 0], 0.9, c, 0.4, tau)[0] for tau in (0.3, 0.5)] for c in (0.65, 0.7)]
    assert_unbiased(ds["log_likelihood"], np.array(expected))


@pytest.mark.thorough
def test_several_series_and_variables_an_array_state_and_covariates():
    model = sweep.Model(
        init=lambda p, rng: {"x": 3 + 0.4 / np.sqrt(1 - 0.7**2) * rng.normal(2)},
        step=lambda s, p, t, rng: {"x": 0.9 + 0.7 * s["x"] + p.rain * p.area + 0.4 * rng.normal(2)},
        params={"rain": 0.0, "area": 1.0},
        coords={"kind": ["hare", "lynx"]},
        dims={"x": ["kind"]},
    )
    rain, areas = np.random.default_rng(1).normal(0, 0.2, (2, 20)), [1, 0.5]
    table = pd.concat(
        pd.DataFrame({"site": site, "t": range(20), "H": logs[0], "L": logs[1], "rain": own, "area": area})
        for site, logs, own, area in zip("AB", LOGS, rain, areas, strict=True)
    )
    options = {"data": table, "time": "t", "series": "site", "columns": {"x[hare]": "H", "x[lynx]": "L"}}
    options |= {"inputs": {"rain": "rain", "area": "area"}, "likelihood": "normal", "particles": 4000}
    ds = surface(model, options, params={"sd_x_hare": 0.5, "sd_x_lynx": 0.6})
    expected = [
        exact.gompertz(LOGS[site, kind], 0.9, 0.7, 0.4, (0.5, 0.6)[kind], rain[site] * areas[site])[0]
        for site, kind in np.ndindex(2, 2)
    ]
    assert_unbiased(ds["log_likelihood"], sum(expected))
    assert sweep.replay(ds, model, replicate=[0, 1]).attrs["differing"] == 0


def inflated(count, value, p, zeros=0.2):
    return jnp.log(zeros * (count == 0) + (1 - zeros) * jax.scipy.stats.poisson.pmf(count, value))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, stats.poisson.pmf),
        ({"likelihood": "binomial", "p_x": 0.7}, lambda k, N: stats.binom.pmf(k, N, 0.7)),
        ({"likelihood": "negative_binomial", "size_x": 3}, lambda k, N: stats.nbinom.pmf(k, 3, 3 / (3 + N))),
        ({"likelihood": inflated, "zeros": 0.3}, lambda k, N: 0.3 * (k == 0) + 0.7 * stats.poisson.pmf(k, N)),
    ],
    ids=["poisson", "binomial", "negative_binomial", "own"],
)
@pytest.mark.thorough
def test_a_count_model_against_a_sum_over_its_states(options, error):
    ds = surface(IMMIGRATION, {"data": COUNTS, "time": "t", "columns": {"x": "y"}, "particles": 5000, **options})
    assert_unbiased(ds["log_likelihood"], exact.immigration_and_death(COUNTS["y"], error, 5, 0.6, 2.5))


@pytest.mark.thorough
def test_a_particle_keeps_its_random_constants():
    model = replace(stepping(lambda x, p, t, rng: p.level, 0.0), prepare=lambda p, rng: {"level": rng.normal()})
    table = pd.DataFrame({"t": range(1, 9), "y": np.linspace(0.5, 1.5, 8)})
    ds = surface(model, {"data": table, "time": "t", "columns": {"x": "y"}, "likelihood": "normal", "sd_x": 1})
    assert_unbiased(ds["log_likelihood"], stats.multivariate_normal.logpdf(table["y"], None, 1 + np.eye(8)))


@pytest.mark.thorough
def test_an_ode_with_no_noise_has_its_plain_likelihood():
    model = sweep.Model(init=lambda p, rng: {"x": 5.0}, rates=lambda s, p, t: {"x": -0.1 * s["x"]}, params={})
    ds = surface(model, {"data": COUNTS, "time": "t", "columns": {"x": "y"}, "particles": 20}, replicates=None)
    expected = np.nansum(stats.poisson.logpmf(COUNTS["y"], 5 * np.exp(-0.1 * COUNTS["t"])))
    assert float(ds["log_likelihood"]) == pytest.approx(expected, abs=1e-3)


@given(st.integers(0, 7), st.floats(-3, 3), st.floats(-1, 6), st.floats(0.01, 0.99))
def test_densities_keep_their_digits_in_float32(power, distance, log_size, chance):
    k, size = np.float32(10**power - 1), np.float32(10**log_size)
    mean = np.float32(max(k + distance * np.sqrt(k + 1), 0.1))
    trials, chance = np.float32(max(np.round(mean / chance), k)), np.float32(chance)
    k64, mean64, size64 = map(float, (k, mean, size))
    assert densities.poisson(k, mean) == pytest.approx(stats.poisson.logpmf(k64, mean64), abs=3e-3)
    expected = stats.nbinom.logpmf(k64, size64, size64 / (size64 + mean64))
    assert densities.negative_binomial(k, mean, size) == pytest.approx(expected, abs=3e-3)
    if trials < 2**24:
        expected = stats.binom.logpmf(k64, float(trials), float(chance))
        assert densities.binomial(k, trials, chance) == pytest.approx(expected, abs=3e-3, rel=1e-3)


@given(st.integers(0, 99), st.sampled_from([1e-7, 0.5, 1 - 1e-7]), st.booleans())
def test_each_particle_gets_its_share_of_offspring_to_within_one(seed, u, cpu):
    rng = np.random.default_rng(seed)
    shares = special.softmax(3 * rng.normal(size=100) - 1e9 * (rng.random(100) < 0.5)).astype(np.float32)
    offspring = np.bincount(resample(jnp.asarray(shares), u, cpu), minlength=100)
    assert (abs(offspring - 100 * shares) < 1 + 1e-4).all()
    assert not offspring[shares == 0].any()


@pytest.mark.thorough
def test_a_collapse_names_its_census():
    table = pd.DataFrame({"day": pd.date_range("2020-03-01", periods=4).repeat(2), "pond": list("ab") * 4, "y": 4})
    table.loc[5, "y"] = 400
    options = {
        "data": table,
        "time": "day",
        "series": "pond",
        "columns": {"x": "y"},
        "likelihood": "binomial",
        "p_x": 0.7,
    }
    with pytest.warns(sweep.SweepWarning, match="For 3 runs: the particles collapsed at time 2020-03-03 of series b"):
        ds = surface(IMMIGRATION, options, replicates=3)
    assert (ds["log_likelihood"] == -np.inf).all()
    assert (ds["log_likelihood_ess"] == 0).all()


@pytest.mark.thorough
def test_if_every_particle_fails_the_run_does_and_says_why():
    model = stepping(lambda x, p, t, rng: jnp.array([4.0, 5.0])[t - 1], 5.0)
    with pytest.warns(sweep.SweepWarning, match="1 out_of_domain.*index"):
        assert surface(model, {"data": COUNTS, "time": "t", "columns": {"x": "y"}}, replicates=1)[
            "log_likelihood"
        ].isnull()


@pytest.mark.thorough
def test_a_store_holds_the_counts_and_has_the_same_bits_however_it_is_run():
    TABLE.to_csv("counts.csv", index=False)
    options, keys = NORMAL | {"data": "counts.csv"}, {"grid": {"c": [0.65, 0.7]}, "replicates": 30, "figures": False}
    whole = surface(gompertz.model, options, **keys)
    surface(gompertz.model, options, **keys | {"replicates": 20}, output="a.zarr", shard="1/2", devices=3, batch_size=3)
    assert_same_bits(whole, surface(gompertz.model, options, **keys, output="a.zarr", extend=True))
    TABLE.assign(count=TABLE["count"] + 1).to_csv("counts.csv", index=False)
    with pytest.raises(sweep.SweepError, match="different request: observe was"):
        surface(gompertz.model, options, **keys, output="a.zarr")
    assert_same_bits(whole, sweep.run(**json.loads(whole.attrs["request"])))
    beside = sweep.run(gompertz.model, **keys, observe=["final", {"log_likelihood": NORMAL}])
    np.testing.assert_allclose(beside["log_likelihood"], whole["log_likelihood"], atol=1)
    np.testing.assert_allclose(
        beside["N_final"], sweep.run(gompertz.model, **keys, observe=["final"])["N_final"], rtol=1e-4
    )


@pytest.mark.slow
def test_from_the_command_line_with_a_likelihood_in_a_file():
    COUNTS.to_csv("counts.csv", index=False)
    Path("own.py").write_text("def flat(count, value, p, height=-1.0):\n    return height + 0 * value\n")
    observe = "observe=[{log_likelihood:{data:counts.csv,time:t,columns:{N:y},likelihood:'own.py:flat'}}]"
    cli(f"model={ROOT}/examples/gompertz.py:model", observe, "grid.height=[-1,-2]", "output=a.zarr")
    np.testing.assert_allclose(sweep.open("a.zarr")["log_likelihood"], [-7, -14], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd_N": None}, "needs sd_N"),
        ({"time": None}, "needs .* `time`"),
        ({"columns": {"M": "count"}, "sd_N": None, "sd_M": 1}, "output"),
        ({"likelihood": "poisson", "transform": None, "sd_N": None}, "whole counts"),
        ({"likelihood": "poisson"}, "only the normal"),
        ({"particles": 10**7}, "particles"),
        ({"partciles": 10}, "particles"),
        ({"likelihood": lambda count, value: 0.0, "transform": None, "sd_N": None}, r"f\(count, value, p\)"),
        ({"likelihood": lambda count, value, p: jnp.zeros(2), "transform": None, "sd_N": None}, "one number"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(sweep.SweepError, match=message):
        surface(gompertz.model, {key: value for key, value in (NORMAL | change).items() if value is not None})
