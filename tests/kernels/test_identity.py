"""A result never belongs to another model."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from tests.toy import stepping


def final(model, **keys):
    return sweep.run(model, **{"steps": 10, "observe": ["final"], "figures": False} | keys)["x_final"].values.tolist()


def ways_to_read(holder):
    """Helpers that JAX remembers, as it does those at the top of a file."""

    def read(t):
        return jnp.asarray(holder["rain"])[t]

    jitted, body = jax.jit(read), lambda _, t: (_, read(t))
    return {
        "directly": read,
        "jitted": jitted,
        "in a scan": lambda t: jax.lax.scan(body, None, t[None])[1][0],
        "in a branch": lambda t: jax.lax.cond(t > 0, read, jitted, t),
        "by a callback": lambda t: jax.pure_callback(
            lambda t: np.float32(holder["rain"][int(t)]),
            jax.ShapeDtypeStruct((), np.float32),
            t,
            vmap_method="sequential",
        ),
    }


@pytest.mark.parametrize("way", ways_to_read({}))
@pytest.mark.thorough
def test_an_edited_array_counts_however_it_is_read(way):
    holder = {"rain": np.ones(365)}
    read = ways_to_read(holder)[way]
    model = stepping(lambda x, p, t, rng: x + read(t))
    assert final(model, output="a.zarr") == 10
    holder["rain"][:] = 5
    assert final(model) == 50
    with pytest.raises(sweep.SweepError, match="has changed"):
        final(model, output="a.zarr")
    holder["rain"] = jnp.full(365, 7.0) if way != "by a callback" else np.full(365, 7.0)
    assert final(model) == 70


def test_a_choice_between_two_arrays():
    rain = {"dry": jnp.ones(365), "wet": jnp.full(365, 5.0)}
    model = stepping(lambda x, p, t, rng: x + rain[p.year][t], year=sweep.Param("dry", choices=["dry", "wet"]))
    assert final(model, grid={"year": ["dry", "wet"]}) == [10, 50]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_float32_run_does_not_round_the_arrays_of_a_float64_one(wrap):
    table = np.array([0.1])
    read = wrap(lambda: jnp.asarray(table)[0])
    model = stepping(lambda x, p, t, rng: read())
    assert [final(model, precision=each) for each in ("float32", "float64")] == [np.float32(0.1), 0.1]


@pytest.mark.thorough
def test_an_edited_rule_for_a_derivative_counts():
    slope = [0.5]
    halve = jax.custom_jvp(lambda x: x / 2)
    halve.defjvp(lambda at, along: (at[0] / 2, slope[0] * along[0]))
    model = stepping(lambda x, p, t, rng: halve(x))
    for slope[0] in (0.5, 0.25):
        assert sweep.run(model, observe=["lyapunov"])["lyapunov"] == pytest.approx(np.log(slope[0]))


BASE = {
    "start": 1.0,
    "scale": 2.0,
    "table": 3.0,
    "at": 7,
    "prepared": 4.0,
    "shown": 5.0,
    "stop": 99.0,
    "sign": 1,
    "skip": 0,
}


def build(start, scale, table, at, prepared, shown, stop, sign, skip):
    values = np.zeros(400)
    values[at] = table
    combine = jnp.add if sign == 1 else jnp.subtract

    def step(state, p, t, rng):
        rng.uniform(skip)
        return {"x": combine(state["x"] + scale + p.made, jnp.asarray(values)[t] * t)}

    return sweep.Model(
        init=lambda p, rng: {"x": start},
        step=step,
        prepare=lambda p: {"made": prepared},
        outputs=lambda state, p: {"x": shown * state["x"]},
        stop=lambda state, p, t: t >= stop,
        params={},
    )


def by_hand(start, scale, table, at, prepared, shown, stop, sign, skip):
    steps = min(10, stop)
    return shown * (start + steps * (scale + prepared) + sign * table * at * (at <= steps))


@settings(max_examples=14)
@given(st.sampled_from(list(BASE)), st.sampled_from([6, 8, 9]))
@pytest.mark.thorough
def test_a_model_changed_in_any_one_way_never_gets_the_others_result(tmp_path_factory, name, value):
    store, changed = tmp_path_factory.mktemp("store") / "a.zarr", BASE | {name: -1 if name == "sign" else value}
    assert final(build(**BASE), output=store) == by_hand(**BASE)
    assert final(build(**changed)) == by_hand(**changed)
    with pytest.raises(sweep.SweepError, match="code has changed"):
        final(build(**changed), output=store)
    assert final(build(**BASE), output=store) == by_hand(**BASE)


@pytest.mark.thorough
def test_the_identity_is_the_same_in_another_process_and_with_another_engine():
    script = """
import sys, jax, sweep
from sweep.kernels.draws import inversion
from sweep.kernels.runtime.stepping import program
if sys.argv[1] == "tuned":
    inversion._TERMS, finite = 40, program.is_finite
    program.is_finite = lambda state: finite(state) & finite(state)
print(sweep.run("defence_polymorphism", observe=["mean", "equilibrium"], dry_run=True).attrs["fingerprint"])
"""
    tuned = subprocess.check_output([sys.executable, "-c", script, "tuned"], env=os.environ | {"PYTHONHASHSEED": "1"})
    here = sweep.run("defence_polymorphism", observe=["mean", "equilibrium"], dry_run=True)
    assert tuned.decode().strip() == here.attrs["fingerprint"]


@pytest.mark.thorough
def test_a_fit_follows_an_edited_array_and_an_edited_default():
    weights, data = np.ones(365), pd.DataFrame({"x": [1.0, 2, 3], "y": [6.0, 12, 18]})
    keys = {"inputs": {"x": "x"}, "columns": {"y": "y"}, "free": {"a": 1}, "starts": 1, "figures": False}

    def model(b):
        return sweep.Model(
            outputs=lambda s, p: {"y": p.a * p.b * p.x * jnp.mean(weights)}, params={"a": 1, "b": b, "x": 1}
        )

    assert sweep.fit(model(1), data, **keys, output="a.zarr")["estimate"] == pytest.approx(6)
    with pytest.raises(sweep.SweepError, match="code has changed"):
        sweep.fit(model(2), data, **keys, output="a.zarr")
    weights[:] = 3
    with pytest.raises(sweep.SweepError, match="code has changed"):
        sweep.fit(model(1), data, **keys, output="a.zarr")
    assert sweep.fit(model(1), data, **keys)["estimate"] == pytest.approx(2)


@pytest.fixture
def helper_name(tmp_path):
    name = f"helper_{abs(hash(tmp_path))}"
    yield name
    sys.modules.pop(name, None)


def write_model(folder, helper, rate):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, f"{helper}.py").write_text(f"RATE = {rate}")
    Path(folder, "my.py").write_text(
        f"import sweep\nfrom {helper} import RATE\nm = sweep.Model(outputs=lambda s, p: {{'x': RATE}}, params={{}})"
    )
    return f"{folder}/my.py:m"


def test_a_module_that_the_model_imports_is_read_afresh(helper_name):
    assert [final(write_model(folder, helper_name, rate)) for folder, rate in zip("aab", (2, 3, 4), strict=True)] == [
        2,
        3,
        4,
    ]


def test_an_edited_module_that_the_user_imported_gets_a_warning(helper_name, monkeypatch):
    model = write_model("a", helper_name, 2)
    monkeypatch.syspath_prepend("a")
    importlib.import_module(helper_name)
    assert final(model) == 2
    write_model("a", helper_name, 30)
    with pytest.warns(sweep.SweepWarning, match=f"{helper_name} was edited"):
        final(model)
    importlib.reload(sys.modules[helper_name])
    assert final(model) == 30
