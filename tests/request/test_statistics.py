"""A model's own statistics, against NumPy on the same trajectories."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.engine.plan import make_plan
from sweep.kernels.runtime.long_sums import with_tree_sums
from sweep.kernels.runtime.observers.statistic import Statistic
from sweep.kernels.runtime.tracing.statistics import call_statistic
from sweep.request.validating import read_request
from sweep.verification.agreement import Mismatch
from tests.toy import stepping, toy


def written_with(xp):
    """The same statistics in JAX or in NumPy."""
    return {
        "cv": lambda run: run["N"].std() / run["N"].mean(),
        "acf": lambda run: xp.corrcoef(run["N"][:-1], run["N"][1:])[0, 1],
        "trend": lambda run: xp.polyfit(run["time"], run["N"], 1)[0],
        "peak_time": lambda run: run["time"][run["N"].argmax()],
        "steps_high": lambda run: (run["N"] > 14).sum(),
        "was_low": lambda run: (run["N"] < 12).any(),
        "ranges": lambda run: xp.ptp(run["pair"], axis=0),
    }


def logistic(N, p, crowding):
    return p.r * N * (1 - crowding / 20)


BIRTHS_AND_DEATHS = {
    "birth": sweep.Transition(lambda s, p, t: 20 * p.r, {"N": 1}),
    "death": sweep.Transition(lambda s, p, t: p.r * s["N"], {"N": -1}),
}
DYNAMICS = {
    "map": {"step": lambda s, p, t, rng: {"N": s["N"] * jnp.exp(p.r * (1 - s["N"] / 20) + 0.1 * rng.normal())}},
    "rates": {"rates": lambda s, p, t: {"N": logistic(s["N"], p, s["N"]) + 3 * jnp.sin(t)}},
    "delays": {
        "rates": lambda s, p, t, past: {"N": logistic(s["N"], p, past["lag"]["N"])},
        "delays": {"lag": lambda p: 1.7},
    },
    "exact": {"transitions": BIRTHS_AND_DEATHS},
    "leap": {"transitions": BIRTHS_AND_DEATHS, "solver": {"method": "leap"}},
}


def model_with(dynamics):
    return sweep.Model(
        init=lambda p, rng: {"N": 5.0},
        outputs=lambda s, p: {"N": s["N"], "pair": s["N"] * jnp.array([1.0, -2.0])},
        params={"r": 0.8},
        statistics=written_with(jnp),
        dt=0.1,
        steps=150,
        **DYNAMICS[dynamics],
    )


def assert_matches_numpy(ds, steps):
    runs = ds.isel(time=steps).stack(run=ds["status"].dims)
    for number in range(runs.sizes["run"]):
        run = runs.isel(run=number)
        series = {name: run[name].values.astype(float) for name in ("N", "pair", "time")}
        for name, function in written_with(np).items():
            np.testing.assert_allclose(run[name], function(series), rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.filterwarnings("ignore::sweep.SweepWarning")  # some leaps are long
def test_statistics_match_numpy_and_the_reference_implementation(dynamics):
    window = {"start": 3, "end": 140, "stride": 2}
    observe = ["trajectory", *({name: window} for name in written_with(jnp))]
    ds = sweep.run(model_with(dynamics), grid={"r": [0.5, 0.8]}, replicates=3, observe=observe, verify=True)
    assert_matches_numpy(ds, slice(3, 141, 2))
    assert "not compared" not in ds.encoding["verified"]


@pytest.mark.thorough
@pytest.mark.parametrize(("dynamics", "axis"), [("map", -1), ("exact", 0)])
def test_statistics_match_numpy_with_the_runs_first_or_last(dynamics, axis, monkeypatch):
    monkeypatch.setattr("sweep.engine.kernel._run_axis", lambda program, state: axis)
    ds = sweep.run(model_with(dynamics), replicates=3, steps=151, observe=["trajectory", *written_with(jnp)])
    assert_matches_numpy(ds, slice(None))


def counting(**statistics):
    """x is a at time 0, and rises by 1 in each of 4 steps."""
    model = stepping(lambda x, p, t, rng: x + 1, a=0.0)
    return model.replace(init=lambda p, rng: {"x": p.a}, statistics=statistics, steps=4)


def test_a_statistic_can_be_listed_twice_and_reads_the_parameters_at_its_end():
    model = counting(scaled=lambda run, p: run["x"] * p.b, mean=lambda run, scale=10: scale * run["time"].mean())
    model = model.replace(params={"a": 0.0, "b": 1.0})
    observe = ["scaled", {"scaled": {"end": 2, "name": "early"}}, "mean"]
    ds = sweep.run(model, params={"b": {"series": [1, 2, 3, 4, 5]}}, observe=observe)
    assert ds["scaled"].values.tolist() == [0, 5, 10, 15, 20]
    assert ds["early"].values.tolist() == [0, 3, 6]
    assert ds["mean"].item() == 20


def test_only_the_outputs_that_are_read_are_recorded_and_none_is_fetched():
    model = toy.replace(statistics={"a": lambda run: run["N"].sum() / len(run["M"]), "b": lambda run: run["N"][0]})
    (kernel,) = make_plan(read_request({"model": model, "observe": ["a", "b"]})).kernels.values()
    assert [list(record) for record in kernel.carry.records] == [["N"]]
    assert kernel.one_run.records == ()


def test_a_statistic_can_be_applied_to_given_counts():
    model = model_with("map").replace(
        statistics={"last": lambda run: run["pair[adult]"][-1] / run["time"][-1]},
        dims={"pair": ["stage"]},
        coords={"stage": ["young", "adult"]},
    )
    assert call_statistic(model, "last", {"pair": np.array([[1, 2], [3, 8]])}, [0, 4], None) == 2


def test_failed_runs_are_nan_and_a_statistic_that_is_not_finite_is_never_left_out():
    model = counting(ratio=lambda run: run["x"][0] / run["x"][0], is_high=lambda run: run["x"].max() > 5)
    model = model.replace(domain=lambda s, p: s["x"] < 10)
    observe = [{"ratio": {"end": 1}}, "is_high"]
    with pytest.warns(sweep.SweepWarning, match="1 out_of_domain.*For 1 run: the statistic `ratio` is NaN"):
        ds = sweep.run(model, grid={"a": [0, 2, 7]}, observe=observe)
    np.testing.assert_array_equal(ds["ratio"], [np.nan, 1, np.nan])
    np.testing.assert_array_equal(ds["is_high"], [0, 1, np.nan])
    assert sweep.labels(ds["status"]).values.tolist() == ["ok", "ok", "out_of_domain"]


@pytest.mark.thorough
def test_one_undefined_run_makes_a_summary_nan():
    model = stepping(lambda x, p, t, rng: rng.uniform() - p.h, h=0.0)
    model = model.replace(statistics={"log": lambda run: jnp.log(run["x"][-1])}, steps=1)
    with pytest.warns(sweep.SweepWarning, match="the statistic `log` is NaN"):
        ds = sweep.run(model, grid={"h": [0, 0.02]}, replicates=1000, summary=True, observe="log")
    assert ds["log_mean"][0] == pytest.approx(-1, abs=0.1)
    assert np.isnan(ds["log_mean"][1]) and np.isnan(ds["log_quantile"][1]).all()


@pytest.mark.thorough
def test_a_stopped_run_is_held_as_for_mean():
    model = counting(average=lambda run: run["x"].mean()).replace(stop=lambda s, p, t: s["x"] >= 2)
    assert sweep.run(model, observe={"average": {"end": 2}})["average"].item() == 1
    with pytest.warns(sweep.SweepWarning, match="`average` counts that value.*out of the statistic"):
        ds = sweep.run(model, observe="average")
    assert ds["average"].item() == pytest.approx(7 / 5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("function", "status", "cause"),
    [
        (lambda run: run["x"][5], "out_of_domain", "an index was outside"),
        (lambda run: run["x"][run["x"].argmax() + 1], "out_of_domain", "an index was outside"),
        (lambda run: (run["x"].astype(int) * 500_000_000).sum(), "overflow", "a whole number grew too large"),
    ],
)
def test_a_bad_index_or_an_overflow_fails_the_run(function, status, cause):
    with pytest.warns(sweep.SweepWarning, match=f"in `statistic f`, {cause}"):
        ds = sweep.run(counting(f=function), observe="f")
    assert np.isnan(ds["f"]) and sweep.labels(ds["status"]) == status


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda run: 1 / 0, "ZeroDivisionError"),
        (lambda run: np.corrcoef(run["x"], run["time"])[0, 1], "Use jax.numpy"),
        (lambda run: 1 if run["x"][0] > 0 else 0, "Use jnp.where"),
        (lambda run: run["x"][run["x"] > 2], "size that differs between runs"),
        (lambda run: {"a": run["x"][0]}, "returns a dict"),
        (lambda run: None, "returns nothing"),
        (lambda run: "high", "returns a str"),
        (lambda run: (run["x"], 1.0), "returns a tuple"),
        (lambda run: jnp.fft.rfft(run["x"]), "complex numbers"),
        (lambda run: run["x"][9:], "empty array"),
        (lambda run: run["X"].mean(), "Did you mean 'x'"),
        (lambda run, p: p.b, "'b'"),
        (lambda state, p, t: 0, "missing 1 required"),
    ],
)
def test_a_mistake_in_a_statistic_is_explained(function, message):
    with pytest.raises(sweep.SweepError, match=f"The statistic `f` cannot be used.*{message}"):
        sweep.run(counting(f=function), observe="f")


def test_names_and_shapes_that_clash_are_refused():
    first = {"first": lambda run: run["time"][0]}
    for changes, message in [
        ({"statistics": {"high": first["first"]}}, "name of an event"),
        ({"statistics": {"a b": first["first"]}}, "letters, digits"),
        ({"statistics": [first["first"]]}, "dict of functions"),
        ({"statistics": first, "outputs": lambda s, p: {"time": s["N"]}}, "Rename that output"),
    ]:
        with pytest.raises(sweep.SweepError, match=message):
            sweep.run(toy.replace(**changes), observe="first")
    model = toy.replace(
        statistics={"N": lambda run, p: run["N"][: p.n]}, params=toy.params | {"n": sweep.Param(1, structural=True)}
    )
    with pytest.raises(sweep.SweepError, match="changes shape with a structural parameter"):
        sweep.run(model, grid={"n": [1, 2]}, observe="N")
    with pytest.raises(sweep.SweepError, match="both called 'N'"):
        sweep.run(model, observe=["N", "trajectory"])
    with pytest.raises(sweep.SweepError, match="variables"):
        sweep.run(model, observe={"N": {"variables": ["M"]}})


@pytest.mark.thorough
def test_a_store_notices_an_edited_statistic_and_ignores_an_unused_one(tmp_path):
    keys = {"grid": {"a": [0, 1]}, "observe": "f", "output": tmp_path / "f.zarr", "figures": False}
    model = counting(f=lambda run: 2 * run["x"].max())
    assert sweep.run(model, **keys)["f"].values.tolist() == [8, 10]
    with_another = model.replace(statistics={**model.statistics, "g": lambda run: run["x"].min()})
    assert sweep.run(with_another, **keys).encoding["computed"] == 0
    edited = counting(f=lambda run: 3 * run["x"].max())
    with pytest.raises(sweep.SweepError, match="model"):
        sweep.run(edited, **keys)
    assert sweep.run(edited, observe="f")["f"].item() == 12
    replayed = sweep.replay(sweep.open(keys["output"]), model=model, a=1)
    assert replayed["f"] == 2 * replayed["x"].max()


@pytest.mark.thorough
def test_thresholds_and_derivatives_of_a_statistic_match_closed_forms():
    model = counting(squares=lambda run: (run["x"] ** 2).sum(), growth_rate=lambda run, p: p.a * run["x"][-1])
    search = {"parameter": "a", "between": [0, 4], "of": "squares", "level": 55}
    assert sweep.run(model, observe="squares", threshold=search)["threshold"].item() == pytest.approx(1, abs=2e-3)
    wanted = ["squares", "growth_rate"]
    ds = sweep.run(model, params={"a": 1}, observe=wanted, derivatives={"of": wanted, "to": "a"})
    assert ds["squares_sensitivity"].item() == pytest.approx(30)
    assert ds["growth_rate_elasticity"].item() == pytest.approx(6 / 5)  # and not that of exp(growth_rate)
    with pytest.raises(sweep.SweepError, match="only in jumps"):
        sweep.run(counting(n=lambda run: (run["x"] > 2).sum()), observe="n", derivatives={"of": "n", "to": "a"})


@pytest.mark.thorough
def test_a_float32_statistic_of_a_million_steps_keeps_its_digits():
    model = stepping(lambda x, p, t, rng: 100 + rng.normal(), start=100.0)
    statistics = {"average": lambda run: run["x"].mean(), "square": lambda run: run["x"] @ run["x"]}
    ds = sweep.run(model.replace(statistics=statistics), steps=10**6, observe=["trajectory", *statistics])
    for name, function in statistics.items():
        assert ds[name].item() == pytest.approx(function({"x": ds["x"].values.astype(float)}), rel=5e-7)


@pytest.mark.parametrize("subscripts", ["ta,tb->ab", "atb,cta->abc", "tua,ut->a", "atu->a"])
def test_tree_sums_equal_numpy(subscripts):
    sizes = {"t": 67, "u": 2, "a": 2, "b": 3, "c": 4}
    rng = np.random.default_rng(0)
    operands = [rng.normal(size=[sizes[axis] for axis in axes]) for axes in subscripts.split("->")[0].split(",")]
    found = jax.jit(lambda *given: with_tree_sums(lambda: jnp.einsum(subscripts, *given)))(*operands)
    np.testing.assert_allclose(found, np.einsum(subscripts, *operands), atol=1e-5)


@pytest.mark.thorough
def test_verify_finds_a_statistic_that_the_engine_gets_wrong(monkeypatch):
    results = Statistic.results

    def a_step_late(self, record, now):
        return results(self, {name: rows[1:] for name, rows in record.items()}, now)

    monkeypatch.setattr(Statistic, "results", a_step_late)
    with pytest.raises(Mismatch, match="in the statistic `slipped`"):
        sweep.run(
            counting(slipped=lambda run: run["x"].sum()), observe={"slipped": {"start": 1}}, steps=300, verify=True
        )


def test_the_axes_of_a_statistic_can_be_named_without_changing_the_identity_of_other_requests():
    model = toy.replace(
        statistics={"ends": lambda run: run["time"][::4]}, dims={"ends": ["end"]}, coords={"end": ["first", "last"]}
    )
    assert sweep.run(model, observe="ends")["ends"].to_series().to_dict() == {"first": 0, "last": 4}
    with_unused, without = (make_plan(read_request({"model": each})).identity for each in (model, toy))
    assert with_unused == without
    with pytest.raises(sweep.SweepError, match="the trajectory's"):
        sweep.run(model.replace(dims={"ends": ["time"]}), observe="ends")


@pytest.mark.thorough
def test_sums_and_statistics_at_the_limits_of_float32():
    doubling = sweep.Model(
        init=lambda p, rng: {"N": 1e-30},
        step=lambda state, p, t, rng: {"N": 2 * state["N"]},
        params={},
        statistics={"cv": lambda run: run["N"].std() / run["N"].mean()},
    )
    with pytest.warns(sweep.SweepWarning, match="squares are lost"):
        ds = sweep.run(doubling, steps=200, observe=[{"sum": {"discount": 0.5}}, {"cv": {"end": 20}}])
    assert ds["N_sum"].item() * 1e30 == pytest.approx(201, rel=1e-4)


@pytest.mark.thorough
def test_a_held_quota_is_noticed_however_long_the_stock_would_last():
    quota = sweep.Model(
        init=lambda p, rng: {"N": 100.0, "catch": 0.0},
        step=lambda state, p, t, rng: {"N": jnp.maximum(state["N"] - 1, 0), "catch": jnp.minimum(state["N"], 1)},
        stop=lambda state, p, t: state["N"] <= 70,
        params={},
    )
    with pytest.warns(sweep.SweepWarning, match="`stop` held catch"):
        sweep.run(quota, steps=200, observe=[{"sum": {"variables": ["catch"]}}])
