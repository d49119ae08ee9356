"""Replicates to a precision, against exact means."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.conftest import assert_same_bits
from tests.toy import hazard, stepping, toy

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


def assert_errors(found, exact, sem):
    errors = ((found - exact) / sem).values
    assert errors.size >= 200
    assert np.sqrt(np.mean(errors**2)) < 1.08
    assert np.mean(abs(errors) < 1.96) >= 0.93
    assert abs(errors).max() < 5


def test_rare_events():
    target = {"of": "death_censored", "sem": 0.001}
    ds = sweep.run(hazard, grid={"h": {"geomspace": [3e-4, 0.03, 400]}}, replicates=target, steps=1, observe=["death"])
    assert_errors(ds["death_censored_share"], 1 - ds["h"], 0.001)
    ideal = ds["h"] * (1 - ds["h"]) / 0.001**2
    assert 1 < ds["replicates_used"].sum() / ideal.sum() < 1.25


@pytest.mark.thorough
def test_skewed_and_censored_times():
    grid = {"h": {"geomspace": [1e-6, 0.3, 400]}}
    ds = sweep.run(hazard, grid=grid, replicates={"of": "death", "sem": 2}, steps=500, observe=["death"])
    assert_errors(ds["death_mean"], (1 - (1 - ds["h"]) ** 500) / ds["h"], 2)
    assert (ds["death_sem"] <= 2).all()
    assert ds["replicates_used"].max() > 15 * ds["replicates_used"].min()
    assert ds.attrs["runs"] == ds["replicates_used"].sum() == ds["status_count"].sum()
    np.testing.assert_allclose(sweep.risk(ds)["risk"][:, -1], 1 - ds["death_censored_share"], atol=1e-12)


@pytest.mark.parametrize(
    ("step", "exact", "sem"),
    [
        (lambda x, p, t, rng: jnp.exp((1 + p.a) * rng.normal()), lambda a: np.exp((1 + a) ** 2 / 2), 0.25),
        (lambda x, p, t, rng: 1.0 * (rng.uniform() < p.a / 100), lambda a: a / 100, 0.001),
    ],
    ids=["lognormal", "rarely one"],
)
@pytest.mark.thorough
def test_numbers_of_unknown_range(step, exact, sem):
    grid, target = {"a": {"linspace": [0.05, 0.5, 300]}}, {"of": "x_final", "sem": sem}
    ds = sweep.run(stepping(step, a=0.0), grid=grid, replicates=target, steps=1, observe=["final"])
    assert_errors(ds["x_final_mean"], exact(ds["a"]), sem)


def test_cells_that_reach_the_most_are_reported_and_are_the_first_replicates_of_a_plain_sweep():
    keys = {"grid": {"b": [-3, 0, 3]}, "observe": ["final", "sign"]}
    with pytest.warns(sweep.SweepWarning, match="1 of 3 cells reached most=900"):
        ds = sweep.run(toy, **keys, replicates={"of": "sign.up", "sem": 0.01, "most": 900})
    assert (ds["replicates_used"] == 900).values.tolist() == [False, True, False]
    plain = sweep.run(toy, **keys, replicates=900)
    first = plain["N_final"].where(plain["replicate"] < ds["replicates_used"]).astype(float)
    np.testing.assert_allclose(ds["N_final_mean"], first.mean("replicate"), rtol=1e-12)
    np.testing.assert_allclose(ds["N_final_quantile"].sel(quantile=0.5), first.median("replicate"), rtol=1e-6)


def test_cells_that_fail():
    model = stepping(lambda x, p, t, rng: rng.normal() / (rng.uniform() > p.lost), lost=0.0)
    with pytest.warns(sweep.SweepWarning, match="Some runs failed"):
        ds = sweep.run(
            model, grid={"lost": [0.9, 1]}, replicates={"of": "x_final", "sem": 0.05}, steps=1, observe="final"
        )
    assert ds["x_final_sem"][0] < 0.05
    assert ds["x_final_mean"][1].isnull()
    assert ds["replicates_used"][1] < 2000


@pytest.mark.thorough
def test_the_same_bits_however_it_is_run():
    keys = {"grid": {"h": {"geomspace": [1e-3, 0.3, 40]}}, "replicates": {"of": "death", "sem": 4}, "steps": 300}
    keys |= {"observe": ["death"], "figures": False}
    whole = sweep.run(hazard, **keys)
    half = sweep.run(hazard, **keys, output="a.zarr", shard="1/2", devices=3, batch_size=1)
    with pytest.warns(sweep.SweepWarning, match=f"{half.attrs['missing_runs']} of 40 cells are missing"):
        assert 0 < sweep.open("a.zarr").attrs["missing_runs"] < 40
    assert_same_bits(whole, sweep.run(hazard, **keys, output="a.zarr", devices=1))
    assert_same_bits(whole, sweep.run(**json.loads(half.attrs["request"]) | {"model": hazard}))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"sem": 1}, "of: RESULT"),
        ({"of": "hihg", "sem": 1}, "high"),
        ({"of": "high", "sem": 0}, "above 0"),
        ({"of": "high", "sem": 1, "most": 10, "least": 11}, "from 2 to 10"),
        ({"of": "high", "sem": 1, "max": 10}, "most"),
    ],
)
def test_refusals(target, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(toy, replicates=target, observe=["high"])


def test_runs_that_all_agree_are_as_many_in_any_unit():
    model = sweep.Model(
        init=lambda p, rng: {"N": p.unit * jnp.where(rng.uniform() < 2, 3.0, 0.0)},
        step=lambda state, p, t, rng: state,
        params={"unit": 1.0},
    )
    for unit in (1e-9, 1e9):
        target = {"of": "N_final", "sem": 0.01 * unit}
        ds = sweep.run(model, params={"unit": unit}, steps=1, observe=["final"], replicates=target)
        assert 1000 <= ds["replicates_used"] < 1100


@pytest.mark.thorough
def test_a_result_that_is_not_finite_reaches_no_precision():
    counts = stepping(lambda x, p, t, rng: rng.poisson(p.a), a=1.0)
    model = replace(counts, outputs=lambda state, p: {"log": jnp.log(state["x"])})
    keys = {"grid": {"a": [1, 100]}, "steps": 1, "observe": ["final"]}
    with pytest.warns(sweep.SweepWarning, match="In 1 of 2 cells, log_final is infinite or NaN"):
        sweep.run(model, **keys, replicates={"of": "log_final", "sem": 0.1})
    with pytest.raises(sweep.SweepError, match="other units"):
        sweep.run(model, **keys, replicates={"of": "log_final", "sem": 1e160})
