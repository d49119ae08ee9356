"""`sum`, the options `end` and `name`, and `Model.replace`."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from tests.toy import stepping, toy

WALK = sweep.Model(
    init=lambda p, rng: {"x": 1.0, "pair": jnp.zeros(2)},
    step=lambda s, p, t, rng: {"x": s["x"] + rng.normal(), "pair": s["pair"] + rng.uniform(2)},
    params={},
    dt=0.25,
    steps=30,
)
RICKER = sweep.Model(
    init=lambda p, rng: {"N": 0.5, "M": 0.1},
    step=lambda s, p, t, rng: {
        "N": s["N"] * jnp.exp(1.5 * (1 - s["N"]) + 0.1 * rng.normal()),
        "M": s["M"] * jnp.exp(0.6 - 0.5 * s["N"] - s["M"]),
    },
    params={},
)


def test_a_replaced_model_is_a_checked_copy():
    longer = toy.replace(steps=9, params={"a": 1.0, "b": 2.0})
    assert (longer.steps, longer.params["b"].default, longer.step) == (9, 2, toy.step)
    assert (toy.steps, toy.params["b"].default) == (4, 0)
    with pytest.raises(sweep.SweepError, match="Did you mean 'steps'"):
        toy.replace(stepss=3)
    with pytest.raises(sweep.SweepError, match="needs `init`"):
        toy.replace(step=None)


def test_named_windows_match_the_trajectory():
    window = {"start": 4, "end": 17}
    observe = ["trajectory", "sum", {"sum": window | {"discount": 0.8, "name": "value"}}]
    observe += [{kind: window | {"name": f"early_{kind}"}} for kind in ("mean", "sd", "min", "max")]
    observe += [{"trajectory": window | {"stride": 3, "name": "early"}}]
    ds = sweep.run(WALK, replicates=20, observe=observe)
    for name in ("x", "pair"):
        early = ds[name].isel(time=slice(4, 18)).astype(float)
        np.testing.assert_allclose(ds[f"{name}_sum"], ds[name].astype(float).sum("time"), rtol=1e-7)
        np.testing.assert_allclose(ds[f"{name}_value"], (early * 0.8**early.time).sum("time"), atol=1e-5)
        np.testing.assert_allclose(ds[f"{name}_early_mean"], early.mean("time"), atol=1e-5)
        np.testing.assert_allclose(ds[f"{name}_early_sd"], early.std("time", ddof=1), atol=1e-5)
        np.testing.assert_array_equal(ds[f"{name}_early_min"], early.min("time"))
        np.testing.assert_array_equal(ds[f"{name}_early_max"], early.max("time"))
        np.testing.assert_array_equal(ds[f"{name}_early"], early.isel(time=slice(None, None, 3)))
    assert ds["time_of_early"].values.tolist() == [1, 1.75, 2.5, 3.25, 4]


def test_a_float32_sum_keeps_small_terms_beside_great_ones_that_cancel():
    cash_flow = stepping(lambda x, p, t, rng: jnp.where(t == 50, 1e9, jnp.where(t == 90_000, -1e9, 0.125)))
    assert sweep.run(cash_flow, steps=100_002, observe="sum")["x_sum"].item() == 12_500


@pytest.mark.thorough
def test_a_sum_counts_the_state_that_a_stop_holds_and_warns_if_it_would_have_moved():
    model = stepping(lambda x, p, t, rng: x + 1).replace(stop=lambda s, p, t: s["x"] >= 3, steps=10)
    assert sweep.run(model, observe={"sum": {"end": 3}})["x_sum"].item() == 6
    with pytest.warns(sweep.SweepWarning, match="`sum` counts that value"):
        assert sweep.run(model, observe={"sum": {"end": 5, "discount": 0.5}})["x_sum"].item() == pytest.approx(53 / 32)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")
def test_an_end_gives_the_growth_rates_and_spectra_of_a_run_that_long():
    options = {"lyapunov": {}, "invasion": {"invader": "M"}, "growth": {"variable": "M"}, "probes": {}, "wavelet": {}}
    short = sweep.run(RICKER, steps=40, replicates=2, observe=options)
    observe = [{kind: given | {"end": 40, "name": f"early_{kind}"}} for kind, given in options.items()]
    ended = sweep.run(RICKER, steps=60, replicates=2, observe=[*observe, "lyapunov", "probes", "wavelet"], verify=True)
    same = {
        "lyapunov": "early_lyapunov",
        "invasion": "early_invasion",
        "growth_rate": "early_growth_rate",
        "N_power": "N_early_probes_power",
        "N_wavelet": "N_early_wavelet",
    }
    for name, other in same.items():
        np.testing.assert_allclose(ended[other], short[name], rtol=1e-4, atol=1e-6)
    assert (ended["lyapunov"] != ended["early_lyapunov"]).all()


@pytest.mark.thorough
def test_an_end_gives_the_lyapunov_exponent_of_a_run_that_long():
    model = stepping(lambda x, p, t, rng: x * jnp.where(t <= 10, 2, 0.5), start=1.0)
    ds = sweep.run(model, steps=20, observe=[{"lyapunov": {"end": 10, "name": "early"}}, {"lyapunov": {"start": 10}}])
    assert [ds["early"].item(), ds["lyapunov"].item()] == pytest.approx([np.log(2), -np.log(2)])


@pytest.mark.thorough
def test_an_extreme_between_steps_is_not_counted_after_the_end():
    births = {"birth": sweep.Transition(lambda s, p, t: 5.0, {"N": 1})}
    model = sweep.Model(init=lambda p, rng: {"N": 0}, transitions=births, params={}, steps=8)
    ds = sweep.run(model, replicates=8, observe=["trajectory", {"max": {"end": 3}}, {"sum": {"end": 3}}], verify=True)
    np.testing.assert_array_equal(ds["N_max"], ds["N"].sel(time=3))
    np.testing.assert_array_equal(ds["N_sum"], ds["N"].sel(time=slice(3)).sum("time"))


@pytest.mark.thorough
def test_a_named_growth_rate_has_the_elasticity_of_lambda():
    model = stepping(lambda x, p, t, rng: p.r**2 * x, start=1.0, r=1.5)
    ds = sweep.run(model, observe={"growth": {"name": "rare"}}, derivatives={"of": "rare_rate", "to": "r"})
    assert ds["rare_rate_elasticity"].item() == pytest.approx(2)


def test_a_measure_called_sum_keeps_its_name():
    model = toy.replace(measures={"sum": lambda s, p: s["M"] + 2})
    assert sweep.run(model, observe="sum")["sum"].item() == 2


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ({"mean": {"end": 5}}, "only 4 steps"),
        ({"sum": {"start": 3, "end": 2}}, "no step would count"),
        ({"trajectory": {"start": 3, "end": 2}}, "no step would count"),
        ({"sd": {"start": 2, "end": 2}}, "needs two values"),
        ({"lyapunov": {"end": 0}}, "at least one step"),
        ({"sum": {"discount": 5}}, "above 0 and up to 1"),
        ({"sum": {"discount": 0}}, "above 0 and up to 1"),
        ({"mean": {"name": "a b"}}, "letters, digits"),
        ([{"mean": {"name": "a"}}, {"sum": {"name": "a"}}], "both called"),
    ],
)
def test_bad_windows_are_refused(observe, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(toy, observe=observe)
