"""Optima against closed forms, and their flags, stores and replays."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import sweep
from sweep.engine.optimising import evolution, intervals
from sweep.engine.worker import Worker
from sweep.store import checkpoints
from tests.conftest import assert_same_bits

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")

X = {"x": [0, 1]}
XY = {"x": [0, 1], "y": [0, 1]}
CENTRES = {"a": {"linspace": [0.4, 0.6, 400]}}


def landscapes(p):
    x, y, n = p.x / p.unit, p.y, p.n
    return {
        "hill": p.size * (1 - (x - p.a) ** 2),
        "peaks": jnp.exp(-(((x - 0.3) / 0.2) ** 2)) + 1.1 * jnp.exp(-(((x - 0.8317) / 0.002) ** 2)),
        "cliff": jnp.where(x + y**2 < 0.7, x + y, 0),
        "valley": 100 * (y - x**2) ** 2 + (1 - x) ** 2,
        "eggbox": (x - 1) ** 2 + (y + 2) ** 2 - 10 * jnp.cos(2 * np.pi * x) - 10 * jnp.cos(2 * np.pi * y),
        "ridge": x * y * (1 - 2.5 * x * y),
        "plane": x + 2 * y,
        "radius": p.size * (x**2 + y**2),
        "mixed": 500 * (x - n / 50) ** 2 + (n - 17.3) ** 2 / 300,
        "drift": y + n,
        "cost": 0.1 * n,
        "utility": jnp.sqrt(p.shares) @ jnp.arange(1.0, 4),
        "spent": p.shares.sum(),
    }


exact = sweep.Model(
    outputs=lambda state, p: landscapes(p),
    params={
        "x": 0.0,
        "y": 0.0,
        "a": 0.3,
        "unit": 1.0,
        "size": 1.0,
        "n": sweep.Param(0, integer=True),
        "shares": np.ones(3),
    },
)


def noisy_start(p, rng):
    z = rng.normal()
    noise = jnp.sin(1e4 * p.x * z + 2 * np.pi * rng.uniform())  # unrelated at any two values, as under chaos
    squared_distance = (p.x - p.a) ** 2 + (p.y - p.a) ** 2
    slope = 0.2 * z * (p.x - p.y)
    return {
        "smooth": -((p.x - p.a - 0.3 * z) ** 2),
        "bowl": -((p.x - p.a - 0.3 * z) ** 2) - (p.x + p.y - 2 * p.a - 0.3 * rng.normal()) ** 2,
        "chaotic": noise - 10 * (p.x - p.a) ** 2,
        "skewed": p.x * jnp.exp(1.5 * z - 1.125) - p.x**2 / (2 * p.a),
        "hit": 1.0 * (abs(p.x - p.a - 0.2 * z) < 0.1),
        "noise": noise,
        "load": p.x + 0.1 * z,
        "x": p.x,
        "loss": 1000.0 * (rng.uniform() < 0.002 * p.x),
        "net": p.x - 1000.0 * (rng.uniform() < 0.004 * p.x**2),
        "windfall": jnp.exp(10 * p.x * z - 50 * p.x**2 + p.x),  # whose mean is exp(x)
        "survivor": jnp.where(z > 8 * p.x - 4, p.x, 0),
        "twins": jnp.maximum(1 - 20 * squared_distance, 0.97 - 3 * ((p.x - 0.8) ** 2 + (p.y - 0.15) ** 2)) + slope,
        "kink": slope - abs(p.x - p.a) - 2 * abs(p.y - p.a),
        "crest": -((p.x - p.a - 0.5 * z) ** 2) - 10 * abs(p.y - p.x**2),
        "ramp": -((p.x - p.a - 0.5 * z) ** 2) + 3 * (p.y - p.x**2),
        "height": p.y - p.x**2,
        "product": -((p.x * p.y - p.a / 2 - 0.03 * z) ** 2),
        "gamble": jnp.where(z > p.fails_beyond - 10 * p.x, jnp.nan, p.x),
    }


noisy = sweep.Model(
    init=noisy_start,
    step=lambda state, p, t, rng: state,
    events={"collapse": lambda state, p, t: state["load"] > p.a},
    params={"x": 0.0, "y": 0.0, "a": 0.5, "fails_beyond": 100.0},
    steps=0,
)


def find(model, parameters, observe=("final",), **keys):
    options = {key: keys.pop(key) for key in ("maximise", "minimise", "subject_to", "over", "scan") if key in keys}
    return sweep.run(model, optimum={"parameters": parameters, **options}, observe=list(observe), **keys)


def flags(ds):
    return set(sweep.labels(ds["optimum_flag"]).values.ravel())


def coverage(ds, truth):
    return float(((ds["optimum_low"] <= truth) & (truth <= ds["optimum_high"])).mean())


@pytest.mark.parametrize(
    ("parameters", "goal", "best"),
    [
        (X, {"maximise": "hill_final"}, [0.3]),
        ({"x": [-1e6, 1e6]}, {"maximise": "hill_final"}, [0.3]),
        ({"x": {"log": [1e-6, 1e3]}}, {"maximise": "hill_final"}, [0.3]),
        (X, {"maximise": "peaks_final"}, [0.8317]),
        (XY, {"maximise": "cliff_final"}, [0.45, 0.5]),
        ({"x": [-2, 2], "y": [-2, 2]}, {"minimise": "valley_final"}, [1, 1]),
        ({"x": [-5, 5], "y": [-5, 5]}, {"minimise": "eggbox_final"}, [1, -2]),
        (XY, {"maximise": "plane_final", "subject_to": {"radius_final": {"below": 0.5}}}, [0.1**0.5, 0.4**0.5]),
        ({"x": [0, 1], "n": [0, 50]}, {"minimise": "mixed_final"}, [0.34, 17]),
        ({"n": [0, 10**6]}, {"minimise": "mixed_final", "params": {"x": 0.34}}, [17]),
        ({"n": [0, 9]}, {"maximise": "cost_final", "subject_to": {"cost_final": {"below": 0.7}}}, [6]),
    ],
)
def test_awkward_objectives_with_no_noise(parameters, goal, best):
    ds = find(exact, parameters, **goal)
    assert flags(ds) == {"found"}
    np.testing.assert_allclose(ds["optimum"], best, atol=1e-3)
    assert coverage(ds, np.array(best)) == 1
    assert (ds["optimum_high"] - ds["optimum_low"]).max() < 0.02


@pytest.mark.thorough
def test_elements_of_an_array_under_a_budget():
    shares = {f"shares[{i}]": [0, 1] for i in range(3)}
    ds = find(exact, shares, maximise="utility_final", subject_to={"spent_final": {"below": 1}})
    np.testing.assert_allclose(ds["optimum"], np.array([1, 4, 9]) / 14, atol=1e-3)
    assert ds["optimum_value"] == pytest.approx(14**0.5, rel=1e-5)
    assert ds["spent_final_at_optimum"] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(("unit", "size"), [(1e-9, 1e20), (1e9, 1e-20)])
def test_the_units_do_not_matter(unit, size):
    budget = {"radius_final": {"below": 0.5 * size}}
    parameters = {"x": [0, unit], "y": [0, 1]}
    ds = find(exact, parameters, maximise="plane_final", subject_to=budget, params={"unit": unit, "size": size})
    np.testing.assert_allclose(ds["optimum"], [unit * 0.1**0.5, 0.4**0.5], rtol=2e-3)


def test_a_bound_is_met_exactly():
    ds = find(exact, {"x": [0.1, 0.7]}, maximise="hill_final", grid={"a": [-1, 2]})
    assert flags(ds) == {"on_a_bound"}
    assert ds["optimum"].values.ravel().tolist() == [0.1, 0.7]


def test_a_ridge_is_flat_from_end_to_end():
    with pytest.warns(sweep.SweepWarning, match="1 flat"):
        ds = find(exact, XY, maximise="ridge_final")
    assert ds["optimum"].prod() == pytest.approx(0.2, rel=2e-3)
    assert (ds["optimum_low"] < 0.201).all()
    assert (ds["optimum_high"] == 1).all()


def test_a_constraint_that_nothing_meets():
    with pytest.warns(sweep.SweepWarning, match="1 nothing_feasible"):
        ds = find(exact, XY, maximise="plane_final", subject_to={"radius_final": {"above": 3}})
    assert ds[["optimum", "optimum_value", "radius_final_at_optimum"]].to_dataarray().isnull().all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("objective", "parameters"),
    [("smooth", X), ("hit", X), ("chaotic", X), ("skewed", {"x": [0, 5]}), ("bowl", XY)],
)
def test_the_interval_covers_the_optimum(objective, parameters):
    with warnings.catch_warnings(action="ignore"):  # of the few cells with an outlying run
        ds = find(noisy, parameters, maximise=f"{objective}_final", grid=CENTRES, replicates=200)
    assert (ds["optimum_flag"] > 0).mean() < (0.25 if objective == "skewed" else 0.01)
    errors = ds["optimum"] - ds["a"]
    assert coverage(ds, ds["a"]) >= 0.92
    assert (ds["optimum_high"] - ds["optimum_low"]).mean() < 9 * errors.std()
    assert abs(errors.mean()) < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("objective", ["twins", "kink"])
def test_a_quadratic_does_not_hide_the_peak_of_a_noisy_objective(objective):
    ds = find(noisy, XY, maximise=f"{objective}_final", grid={"a": {"linspace": [0.4, 0.6, 30]}}, replicates=128)
    assert abs(ds["optimum"] - ds["a"]).max() < {"twins": 0.003, "kink": 0.001}[objective]
    assert coverage(ds, ds["a"]) >= 0.92


@pytest.mark.thorough
@pytest.mark.parametrize(
    "question",
    [{"maximise": "crest_final"}, {"maximise": "ramp_final", "subject_to": {"height_final": {"below": 0}}}],
)
def test_the_interval_follows_a_curved_kink_or_constraint(question):
    ds = find(noisy, XY, grid={"a": {"linspace": [0.4, 0.6, 60]}}, replicates=256, **question)
    x, y = ds.sel(parameter="x"), ds.sel(parameter="y")
    assert min(coverage(x, ds["a"]), coverage(y, ds["a"] ** 2)) >= 0.88  # 2.5 standard errors below 0.95
    assert (x["optimum_high"] - x["optimum_low"]).mean() < 9 * (x["optimum"] - ds["a"]).std()


@pytest.mark.thorough
def test_a_noisy_curved_ridge_is_flat_from_end_to_end():
    with pytest.warns(sweep.SweepWarning, match="60 flat"):
        ds = find(noisy, XY, maximise="product_final", grid={"a": {"linspace": [0.3, 0.45, 60]}}, replicates=256)
    assert (ds["optimum_low"] < ds["a"] / 2 + 0.01).all()
    assert (ds["optimum_high"] == 1).all()


@pytest.mark.thorough
def test_quadratics_save_runs_and_give_the_same_intervals(monkeypatch):
    keys = {"maximise": "bowl_final", "grid": {"a": {"linspace": [0.4, 0.6, 30]}}, "replicates": 200}
    guided = find(noisy, XY, **keys)
    for stage in (evolution, intervals):
        monkeypatch.setattr(stage, "can_be_modelled", lambda problem: False)
    unguided = find(noisy, XY, **keys)
    assert guided["status_count"].sum() < unguided["status_count"].sum() / 2
    width = (unguided["optimum_high"] - unguided["optimum_low"]).mean("a")
    for name in ("optimum", "optimum_low", "optimum_high"):
        assert (abs(guided[name] - unguided[name]).mean("a") < 0.1 * width).all()


@pytest.mark.thorough
def test_the_value_of_pure_noise_is_unbiased():
    with pytest.warns(sweep.SweepWarning, match="flat"):
        ds = find(noisy, X, maximise="noise_final", grid=CENTRES, replicates=100)
    error = (0.5 / 100) ** 0.5
    assert abs(ds["optimum_value"].mean()) < 3 * error / 400**0.5
    assert ds["optimum_value_sem"].mean() == pytest.approx(error, rel=0.03)
    assert (sweep.labels(ds["optimum_flag"]) == "flat").mean() > 0.9


@pytest.mark.thorough
def test_a_limit_on_a_risk():
    limit = {"collapse": {"below": 0.05}}
    with warnings.catch_warnings(action="ignore"):  # of the few cells whose search had the luckiest draws
        ds = find(noisy, X, maximise="x_final", subject_to=limit, grid=CENTRES, replicates=500)
    assert flags(ds) <= {"found", "constraint_missed"}
    assert (ds["optimum_flag"] > 0).mean() < 0.02
    best = ds["a"] - 0.1 * stats.norm.ppf(0.95)
    assert 0.93 <= coverage(ds, best) <= 0.99
    assert abs((ds["optimum"] - best).mean()) < 0.003
    assert ds["collapse_at_optimum"].mean() == pytest.approx(0.05, abs=0.004)
    with pytest.warns(sweep.SweepWarning, match="too_few_replicates"):
        find(noisy, X, maximise="x_final", subject_to=limit, replicates=20)


@pytest.mark.thorough
def test_a_policy_does_not_win_because_its_bad_runs_fail():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ds = find(noisy, X, maximise="gamble_final", params={"fails_beyond": 9}, grid=CENTRES, replicates=100)
    assert "some_failed" in str(caught[-1].message)
    assert flags(ds) == {"some_failed", "failed"}  # which the fresh draws can be too
    assert ds["optimum"].max() < 0.8  # at which one run in six fails; the others would do best at 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    "question", [{"maximise": "net_final"}, {"maximise": "x_final", "subject_to": {"loss_final": {"below": 0.5}}}]
)
def test_an_optimum_that_a_few_catastrophes_decide_is_flagged(question):
    with pytest.warns(sweep.SweepWarning, match="a few outlying runs"):
        ds = find(noisy, X, grid={"a": {"linspace": [0.1, 1, 50]}}, **question)
    assert (sweep.labels(ds["optimum_flag"]) == "too_few_replicates").mean() > 0.9  # the rest may never have seen one


@pytest.mark.thorough
def test_a_heavy_tail_that_may_hide_a_better_value_is_flagged():
    grid = {"a": {"linspace": [0.1, 1, 50]}}
    with pytest.warns(sweep.SweepWarning, match="a few outlying runs"):
        ds = find(noisy, X, maximise="windfall_final", grid=grid)
    assert (sweep.labels(ds["optimum_flag"]) == "too_few_replicates").mean() > 0.7  # in the rest, no run stood out
    assert flags(find(noisy, X, maximise="survivor_final", grid=grid)) == {"found"}  # whose rare runs could not win


def test_a_small_risk_needs_many_sampled_sets():
    sample = {"n": 40, "ranges": {"a": [0.4, 0.6]}}
    with pytest.warns(sweep.SweepWarning, match="more sampled sets"):
        find(noisy, X, maximise="x_final", subject_to={"collapse": {"below": 0.05}}, sample=sample, over="sample")


@pytest.mark.exhaustive
def test_a_knapsack_against_dynamic_programming():
    rng = np.random.default_rng(0)
    costs = rng.integers(5, 40, 20)
    values = costs + rng.integers(0, 8, 20)
    best = np.zeros(151)
    for cost, value in zip(costs, values, strict=True):
        best[cost:] = np.maximum(best[cost:], best[:-cost] + value)
    model = sweep.Model(
        outputs=lambda state, p: {"value": p.take @ values, "cost": p.take @ costs},
        params={"take": sweep.Param([0] * 20, integer=True)},
    )
    choices = {f"take[{site}]": [0, 1] for site in range(20)}
    ds = find(model, choices, maximise="value_final", subject_to={"cost_final": {"below": 150.5}})
    assert ds["optimum_value"] == best[-1]


def test_one_replicate_of_a_random_model_gives_no_interval():
    with pytest.warns(sweep.SweepWarning, match="too_few_replicates"):
        ds = find(noisy, X, maximise="smooth_final", replicates=1)
    assert ds["optimum_low"].isnull().all()


def test_pooling_over_scenarios_gives_the_best_compromise():
    centres = [0.1, 0.2, 0.9]
    on_the_grid = find(exact, X, maximise="hill_final", grid={"a": centres, "size": [1, 2]}, over="a")
    in_a_table = find(exact, X, maximise="hill_final", sample=pd.DataFrame({"a": centres}), over="sample")
    assert on_the_grid["optimum"].dims == ("size", "parameter")
    for ds in (on_the_grid.sel(size=1), in_a_table):
        assert ds["optimum"].item() == pytest.approx(0.4, abs=1e-3)
        assert ds["optimum_value"] == pytest.approx(1 - np.var(centres))
        assert ds["optimum_value_sem"] == 0


def test_rows_at_a_point_mass_are_not_copies_of_one_draw():
    rng = np.random.default_rng(0)
    a = np.where(rng.random(1000) < 0.8, 0, rng.random(1000))
    ds = find(exact, X, maximise="hill_final", sample=pd.DataFrame({"a": a}), over="sample")
    assert flags(ds) == {"found"}
    assert ds["optimum_value_sem"] == pytest.approx(((a - a.mean()) ** 2).std() / 1000**0.5, rel=0.3)


def test_the_spread_of_a_sample_counts_as_error():
    sample = {"n": 320, "ranges": {"a": [0.2, 0.8]}, "method": "random"}
    ds = find(exact, X, maximise="hill_final", sample=sample, over="sample")
    assert ds["optimum"].item() == pytest.approx(ds["a"].mean().item(), abs=1e-3)
    assert ds["optimum_value_sem"] == pytest.approx(((ds["a"].values - 0.5) ** 2).std() / 320**0.5, rel=0.35)
    assert 0.01 < (ds["optimum_high"] - ds["optimum_low"]).item() < 0.1


@pytest.mark.thorough
@pytest.mark.parametrize("correlation", [0, 0.99])
def test_the_error_allows_for_a_chains_autocorrelation(correlation):
    """The objective is linear in a stationary AR(1) chain, so the variance of its mean has a closed form."""
    draws = 4000
    lags = np.arange(1, draws)
    variance = (1 + 2 * ((1 - lags / draws) * correlation**lags).sum()) / draws
    errors = []
    for seed in range(12):
        shocks = np.random.default_rng(seed).normal(size=2 * draws)
        chain = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], shocks)[draws:]
        ds = find(exact, {"n": [0, 1]}, maximise="drift_final", sample=pd.DataFrame({"y": chain}), over="sample")
        errors.append(ds["optimum_value_sem"].item())
    assert np.square(errors).mean() ** 0.5 == pytest.approx(variance**0.5, rel=0.25)


def fishery(state, p, t, rng):
    catch = p.effort * state["N"]
    return {"N": state["N"] + p.r * state["N"] * (1 - state["N"] / 100) - catch, "catch": catch}


SCHAEFER = sweep.Model(
    init=lambda p, rng: {"N": 100.0, "catch": 0.0},
    step=fishery,
    events={"scarce": lambda state, p, t: state["N"] < 30},
    params={"r": 0.5, "effort": 0.1},
    steps=300,
)


@pytest.mark.thorough
def test_maximum_sustainable_yield():
    ds = sweep.run(
        SCHAEFER, grid={"r": [0.3, 1]}, optimum={"parameters": {"effort": [0, 1]}, "maximize": "catch_final"}
    )
    np.testing.assert_allclose(ds["optimum"].squeeze(), ds["r"] / 2, rtol=2e-3)
    np.testing.assert_allclose(ds["optimum_value"], 25 * ds["r"], rtol=1e-5)


@pytest.mark.thorough
def test_a_policy_does_not_win_by_holding_its_last_catch():
    stopping = SCHAEFER.replace(stop=lambda state, p, t: state["N"] < 30)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ds = sweep.run(stopping, optimum={"parameters": {"effort": [0, 1]}, "maximise": "catch_mean"})
    assert "`stop` held catch" in str(caught[0].message)
    assert ds["optimum"].item() == pytest.approx(0.25, abs=0.01)


@pytest.mark.thorough
def test_a_final_catch_that_stop_holds_gets_a_warning():
    stopping = SCHAEFER.replace(stop=lambda state, p, t: state["N"] < 30)
    with pytest.warns(sweep.SweepWarning, match="`stop` held catch.*`final`"):
        sweep.run(stopping, optimum={"parameters": {"effort": [0, 1]}, "maximise": "catch_final"})


@pytest.mark.thorough
def test_the_mean_of_a_named_time_to():
    observe = [{"time_to": {"variable": "N", "below": 50, "name": "halved"}}]
    ds = find(
        SCHAEFER, {"effort": [0.4, 0.45]}, observe, maximise="catch_mean", subject_to={"halved_mean": {"below": 9}}
    )
    assert ds["halved_mean_at_optimum"] == 2  # from 100 to 60, and then 48


@pytest.mark.thorough
def test_a_censored_time_is_flagged():
    with pytest.warns(sweep.SweepWarning, match="1 censored"):
        ds = sweep.run(SCHAEFER, optimum={"parameters": {"effort": [0, 1]}, "maximise": "scarce_mean"})
    assert ds["optimum_value"] == 300


@pytest.mark.thorough
def test_reeds_constant_escapement():
    """The best escapement S solves 0.95 f'(S) = 1 (Reed 1979), if the stock always recovers to it."""

    def step(state, p, t, rng):
        stock = jnp.exp(0.1 * rng.normal() - 0.005) * 6 * state["S"] / (1 + 0.05 * state["S"])
        escapement = jnp.minimum(stock, p.escapement)
        return {"S": escapement, "catch": stock - escapement}

    model = sweep.Model(init=lambda p, rng: {"S": 100.0, "catch": 0.0}, step=step, params={"escapement": 0.0})
    observe = [{"sum": {"variables": ["catch"], "discount": 0.95}}]
    ds = find(model, {"escapement": [0, 100]}, observe, maximise="catch_sum", steps=300, replicates=2000)
    assert ds["optimum"].item() == pytest.approx(27.749, abs=0.04)
    assert coverage(ds, ((6 * 0.95) ** 0.5 - 1) / 0.05) == 1


SEARCH = {"maximise": "smooth_final", "replicates": 100, "figures": False}


@pytest.mark.thorough
def test_the_bits_do_not_depend_on_how_it_is_run():
    grid = {"a": [0.3, 0.5, 0.7]}
    whole = find(noisy, X, grid=grid, **SEARCH)
    assert_same_bits(whole, find(noisy, X, grid=grid, devices=1, batch_size=1, **SEARCH))
    find(noisy, X, grid={"a": [0.3]}, output="a.zarr", **SEARCH)
    extended = find(noisy, X, grid={"a": [0.3, 0.6]}, output="a.zarr", extend=True, **SEARCH)
    assert_same_bits(whole.isel(a=0), extended.isel(a=0))


@pytest.mark.thorough
def test_more_pooled_values_give_a_new_optimum():
    find(exact, X, maximise="hill_final", grid={"a": [0.2]}, over="a", output="a.zarr", figures=False)
    ds = find(exact, X, maximise="hill_final", grid={"a": [0.2, 0.6]}, over="a", output="a.zarr", extend=True)
    assert ds["optimum"].item() == pytest.approx(0.4, abs=1e-3)


def test_an_interrupted_search_goes_on_from_its_checkpoint(monkeypatch):
    monkeypatch.setattr(checkpoints, "_INTERVAL", 0)
    rounds = []
    results_for = Worker.results_for

    def counting(worker, runs):
        rounds.append(runs)
        if len(rounds) == last_round:
            raise MemoryError
        return results_for(worker, runs)

    monkeypatch.setattr(Worker, "results_for", counting)
    keys = SEARCH | {"devices": 1, "batch_size": 10**6}
    last_round = None
    whole = find(noisy, X, **keys)
    needed = len(rounds)

    rounds.clear()
    last_round = needed - 2
    with pytest.raises(MemoryError):
        find(noisy, X, output="a.zarr", **keys)
    (file,) = Path("a.zarr").glob("*/*.checkpoint")
    file.write_bytes(file.read_bytes()[:-10])  # as a kill in the middle of a save would leave it
    assert_same_bits(whole, find(noisy, X, output="a.zarr", **keys))
    assert len(rounds) - last_round == 4
    assert not file.exists()


@pytest.mark.thorough
def test_a_replay_shows_the_runs_behind_the_value():
    sample = {"n": 40, "ranges": {"a": [0.4, 0.6]}}
    grid = {"fails_beyond": [100, 200]}
    ds = find(noisy, X, maximise="smooth_final", sample=sample, grid=grid, over="sample", replicates=3, verify=True)
    runs = sweep.replay(ds, noisy)
    assert (runs.attrs["checked"], runs.attrs["differing"]) == (2, 0)
    np.testing.assert_allclose(runs["smooth_final"].mean(["sample", "replicate"]), ds["optimum_value"], rtol=1e-5)
    assert sweep.replay(ds, noisy, sample=3, fails_beyond=100, x=0.25)["x_final"].values.tolist() == [0.25] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"x": [1, 1]}}, "low below high"),
        ({"parameters": {}}, "give from 1 to 32"),
        ({"parameters": {"x": {"log": [0, 1]}}}, "start above 0"),
        ({"parameters": {"a": [0, 1]}}, "on two axes"),
        ({"minimise": "x_final"}, "one of `maximise` and `minimise`"),
        ({"maximise": ["x_final", "load_final"]}, "one objective"),
        ({"subject_to": {"collapse": 0.05}}, "below: LEVEL"),
        ({"subject_to": {"collapse": {"below": 5}}}, "fraction of runs"),
        ({"subject_to": {"x_final": {"below": 1, "above": 2}}}, "nothing lies between"),
        ({"over": "sample"}, "optimum.over"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(noisy, grid={"a": [1, 2]}, optimum={"parameters": X, "maximise": "x_final"} | changes)


@pytest.mark.thorough
def test_a_decision_from_a_store_is_not_won_by_a_held_catch():
    stopping = SCHAEFER.replace(stop=lambda state, p, t: state["N"] < 30)
    keys = {"observe": [{"mean": {"variables": ["catch"]}}, "scarce"], "output": "a.zarr", "figures": False}
    with pytest.warns(sweep.SweepWarning, match="`stop` held catch"):
        sweep.run(stopping, grid={"effort": [0.25, 1]}, **keys)
    with pytest.warns(sweep.SweepWarning, match="`stop` held catch"):
        ds = sweep.run(stopping, grid={"effort": [0.1, 0.25, 1]}, extend=True, **keys)
    with pytest.raises(sweep.SweepError, match="could win by stopping"):
        sweep.decide(ds, maximise="catch_mean")
    assert sweep.decide(ds, minimise="scarce")["best"].values.tolist() == [True, True, False]
