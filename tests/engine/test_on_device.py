"""Summaries, precisions and thresholds that a device adds up, against NumPy on all the runs."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweep
from sweep.engine import plan
from sweep.engine.statistics.on_device import DeviceAggregator
from sweep.kernels.runtime.order_statistics import adjacent_order_statistics
from tests.conftest import assert_same_bits
from tests.toy import hazard, stepping

LEVELS = [0, 0.025, 0.5, 0.9, 1]


@pytest.fixture
def on_the_device(monkeypatch):
    """Switches even small work to the device, and fails if none goes there."""
    batches = []
    add_up = DeviceAggregator.add_up

    def switch():
        monkeypatch.setattr(plan, "_MIN_VALUES_FOR_DEVICE", 0)
        monkeypatch.setattr(DeviceAggregator, "add_up", lambda *arguments: batches.append(1) or add_up(*arguments))

    yield switch
    assert batches


def _step(state, p, t, rng):
    """A walk far from 0 in any unit, which may overflow or read past the end of an array."""
    slip = jnp.array([0.0, 0.0])[(2 * (rng.uniform() < p.risk / 4)).astype(int)]
    return {"x": jnp.where(rng.uniform() < p.risk, jnp.inf, state["x"] + slip + p.unit * rng.normal(2))}


WALK = sweep.Model(
    init=lambda p, rng: {"x": p.unit * jnp.array([1e5, 0.0]) * p.sign},
    step=_step,
    events={"high": lambda state, p, t: state["x"][1] > p.unit},
    outcomes={"end": {"up": lambda s, p: s["x"][1] > p.unit, "down": lambda s, p: s["x"][1] < -p.unit}},
    measures={"odds": lambda s, p: jnp.where(s["x"][1] > 4 * p.unit, jnp.inf, 1.0)},
    params={"unit": 1.0, "risk": 0.0, "sign": sweep.Param(1, structural=True)},
    steps=6,
    dt=0.1,
)
GRID = {"risk": [0, 0.05, 1], "unit": [1e-20, 1, 1e20]}


def quietly(model, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ds = sweep.run(model, **keys)
    return ds, sorted(str(each.message) for each in caught)


def assert_summarises(ds, runs):
    ok = runs["status"] == 0
    for code, label in enumerate(ds["status_label"].values):
        np.testing.assert_array_equal(
            ds["status_count"].sel(status_label=label), (runs["status"] == code).sum("replicate")
        )
    np.testing.assert_allclose(ds["end_share"].sel(end_label="down"), (runs["end"] == 1).where(ok).mean("replicate"))
    came = runs["high"].where(ok & ~runs["high_censored"])
    np.testing.assert_array_equal(
        ds["high_count"], (came == ds["risk_time"]).sum("replicate").transpose(..., "risk_time")
    )
    np.testing.assert_array_equal(ds["odds_mean"], runs["odds"].where(ok).mean("replicate"))
    for name in ("x", "x_max", "high"):
        values = runs[name].astype(float).where(ok)
        spread = values.std("replicate", ddof=1)
        np.testing.assert_allclose(ds[f"{name}_mean"], values.mean("replicate"), rtol=1e-11)
        np.testing.assert_allclose(ds[f"{name}_sem"], spread / ok.sum("replicate") ** 0.5, rtol=1e-9)
        expected = values.quantile(LEVELS, "replicate").transpose(..., "quantile")
        np.testing.assert_allclose(ds[f"{name}_quantile"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of NumPy, about cells in which every run fails
@pytest.mark.parametrize(
    ("replicates", "signs", "is_a_gpu"),
    [
        (1500, [1], False),
        pytest.param(21, [1, -1], False, marks=pytest.mark.exhaustive),
        pytest.param(300, [1], True, marks=pytest.mark.exhaustive),
    ],
)
def test_a_summary(replicates, signs, is_a_gpu, on_the_device, as_on_a_gpu):
    keys = {"grid": GRID | {"sign": signs}, "replicates": replicates, "device": "cpu"}
    keys["observe"] = ["high", "trajectory", "max", "end", "odds"]
    if is_a_gpu:
        as_on_a_gpu()
    runs, warned = quietly(WALK, **keys)
    keys["summary"] = {"quantiles": LEVELS}
    assert_summarises(quietly(WALK, **keys)[0], runs)
    on_the_device()
    ds, also_warned = quietly(WALK, **keys)
    assert_summarises(ds, runs)
    assert also_warned == warned != []
    assert_same_bits(ds, quietly(WALK, **keys, batch_size=1, devices=3)[0])
    assert_same_bits(ds, quietly(WALK, **keys, batch_size=10**6, devices=1)[0])


BIRTHS = sweep.Model(
    init=lambda p, rng: {"N": 0.0},
    transitions={"birth": sweep.Transition(lambda state, p, t: p.b, {"N": 1})},
    events={"third": lambda state, p, t: state["N"] >= 3},
    params={"b": 1.0},
    steps=10,
    dt=0.3,
)
DRIFT = stepping(lambda x, p, t, rng: x + p.a + rng.normal(), a=0.0)
QUESTIONS = {
    "a precision": (DRIFT, {"grid": {"a": [0, 5]}, "observe": ["final"], "replicates": {"of": "x_final", "sem": 0.1}}),
    "a share's threshold": (
        hazard,
        {"observe": ["death"], "threshold": {"parameter": "h", "between": [0, 1], "of": "death"}},
    ),
    "a mean's threshold": (
        DRIFT,
        {"observe": ["final"], "threshold": {"parameter": "a", "between": [0, 1], "of": "x_final", "level": 3}},
    ),
    "events between steps": (BIRTHS, {"grid": {"b": [1, 3]}, "observe": ["third"], "replicates": 700, "summary": True}),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.thorough
def test_the_device_gives_what_the_host_does(question, on_the_device):
    model, keys = QUESTIONS[question]
    expected = sweep.run(model, steps=10, **keys)
    on_the_device()
    found = sweep.run(model, steps=10, **keys)
    for name in expected.data_vars:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, err_msg=name)


@pytest.mark.exhaustive
def test_what_comes_back_from_a_gpu_is_a_sliver_of_the_runs(on_the_device, as_on_a_gpu):
    crossed = as_on_a_gpu()
    on_the_device()
    ds = sweep.run(replace(DRIFT, steps=50), grid={"a": [0, 1, 2]}, replicates=8192, summary=True, device="cpu")
    np.testing.assert_allclose(ds["x_quantile"].sel(time=50, quantile=0.5), [0, 50, 100], atol=0.5)
    assert crossed["device_get"] < 3 * 8192 * 51 * 4 / 30


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_selection_against_a_sort(dtype):
    rng = np.random.default_rng(0)
    values = (rng.integers(-3, 4, (40, 9)) * 10.0 ** rng.choice([-30, 0, 30], (40, 9))).astype(dtype)
    values[rng.random(values.shape) < 0.1] = np.inf
    values[rng.random(values.shape) < 0.1] = -np.inf
    values[rng.random(values.shape) < 0.02] = -np.nan
    values[:10] = rng.normal(size=(10, 9))
    values[10] = 3
    counts = rng.random(values.shape) < 0.8
    counts[11] = False
    with jax.enable_x64(True):
        found = np.array(jax.jit(adjacent_order_statistics)(values, counts, np.tile(np.arange(9), (40, 1))))
    for own, counted, pairs in zip(values, counts, found, strict=True):
        ordered = np.append(np.sort(own[counted]), np.nan)
        expected = np.nan if np.isnan(own[counted]).any() else np.column_stack([ordered[:-1], ordered[1:]])
        np.testing.assert_array_equal(pairs[: counted.sum()], expected)
