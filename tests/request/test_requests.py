"""Designs, and the errors that bad requests get."""

import inspect
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.engine.devices import _gpus
from sweep.fitting import request as fitting
from sweep.request.keys import KEYS
from sweep.request.options.figures import OPTIONS
from sweep.tables.series import TABLE_OPTIONS

echo = sweep.Model(
    outputs=lambda s, p: {"A": p.a, "B": p.b, "N": p.n},
    params={"a": sweep.Param(1.0, low=0), "b": 2.0, "n": sweep.Param(3, integer=True)},
    precision="float64",
)


def test_grids():
    grid = {"both": {"geomspace": [1, 100, 3], "include": [0], "sets": ["a", "b"]}, "n": {"linspace": [0, 4, 3]}}
    ds = sweep.run(echo, grid=grid)
    assert ds["A_final"].dims == ("both", "n")
    assert ds["A_final"][:, 0].values.tolist() == ds["B_final"][:, 2].values.tolist() == [0, 1, 10, 100]
    assert ds["N_final"][0].values.tolist() == [0, 2, 4]
    ds = sweep.run(echo, params={"b": ".5e3"}, grid={"kind": {"cases": {"one": {"a": 5}, "two": {"a": 6, "b": "-.5"}}}})
    assert ds["B_final"].sel(kind=["one", "two"]).values.tolist() == [500, -0.5]
    assert sweep.run(echo, grid={"a": {"linspace": [0, 1, 11]}})["A_final"].sel(a=0.3) == 0.3


@given(st.integers(2, 50), st.integers(0, 2**64 - 1))
def test_a_latin_hypercube_fills_each_stratum_once(n, seed):
    ranges = {"a": {"log": [1, 100]}, "b": [-1, 1], "n": [1, n]}
    ds = sweep.run(echo, sample={"method": "lhs", "n": n, "ranges": ranges}, seed=seed, dry_run=True)
    for stratum in (np.log10(ds["a"]) / 2 * n, (ds["b"] + 1) / 2 * n, ds["n"] - 1):
        assert sorted(np.floor(stratum.values)) == list(range(n))


@pytest.mark.parametrize("method", ["lhs", "sobol", "random"])
def test_samples_are_seeded_and_crossed_with_the_grid(method):
    keys = {"grid": {"b": [0, 1]}, "sample": {"method": method, "n": 8, "ranges": {"a": [2, 3]}}, "replicates": 2}
    ds = sweep.run(echo, **keys)
    assert ds["A_final"].dims == ("b", "sample", "replicate")
    assert (ds["A_final"] == ds["a"]).all()
    np.testing.assert_array_equal(ds["a"], sweep.run(echo, **keys)["a"])
    assert (ds["a"].values != sweep.run(echo, **keys, seed=1)["a"].values).all()


def test_a_table_of_sets():
    Path("sets.csv").write_text('"";" A ";"n";"note"\n"1";0,5;4;x\n"2";1,25;5;y\n')
    ds = sweep.run(echo, sample={"table": "sets.csv", "ignore": ["note"]})
    assert (ds["A_final"].values.tolist(), ds["n"].values.tolist()) == ([0.5, 1.25], [4, 5])
    with pytest.warns(sweep.SweepWarning, match="'note'.* left out as notes"):
        assert sweep.run(echo, sample={"table": "sets.csv", "where": {"n": 5}})["a"] == 1.25
    with pytest.raises(sweep.SweepError, match=r"'aa'.*sample\.ignore"):
        sweep.run(echo, sample=pd.DataFrame({"aa": [1], "b": 2}))
    with pytest.raises(sweep.SweepError, match="row 2, column 'a': '-1'"):
        sweep.run(echo, sample=pd.DataFrame({"a": [1, -1]}))


def test_overriding_an_experiments_axes():
    grid = {"bean": ["black_eye"], "gamma": [0, 0.6], "a": {"linspace": [0, 1, 3]}, "m": None, "noise": [0, 1]}
    ds = sweep.run(experiment="coexistence", grid=grid, params={"m": 0.5}, replicates=None, dry_run=True)
    assert dict(ds.sizes) == {"bean": 1, "gamma": 2, "a": 3, "noise": 2}
    assert ds["r_y"] == 3.58


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"replicate": 3}, "'replicate'. Did you mean 'replicates'"),
        ({"model": "learning_parasitod"}, "Did you mean 'learning_parasitoid'"),
        ({"model": "missing.py:m"}, "there is no file"),
        ({"model": "no.such.module:m"}, "Could not load no.such.module"),
        ({"experiment": "coexistance"}, "Did you mean 'coexistence'"),
        ({"params": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"params": {"U": 1.5}}, r"params.U=1.5 .* at least 0 and at most 1"),
        ({"params": {"U": math.nan}}, "params.U=nan"),
        ({"params": {"U": True}}, "give one finite number"),
        ({"params": {"U": [0.1, 0.2]}}, "give one finite number"),
        ({"params": {"crowding": "print"}}, "one of scaled, printed"),
        ({"observe": ["coexistance_time"]}, "Did you mean 'coexistence_time'"),
        ({"observe": [{"trajectory": {"variables": ["X"]}}]}, "Did you mean 'X_a'"),
        ({"observe": [{"mean": {"start": 501}}]}, "observe.mean.start=501"),
        ({"observe": ["final", "final"]}, "both called"),
        ({"grid": {"m": []}}, "grid.m=.*empty"),
        ({"grid": {"m": [0.1, 0.1]}}, "twice"),
        ({"grid": {"m": [0.1, 2]}}, "grid.m=2"),
        ({"grid": {"m": {"linspace": [0, 1]}}}, "first, last, count"),
        ({"grid": {"m": {"linspace": [0, 0.5, 10**12]}}}, "from 1 to 10,000,000"),
        ({"grid": {"m": {"geomspace": [0, 0.5, 3]}}}, "include"),
        (
            {"grid": {"a_x": [1], "a": {"values": [1], "sets": ["a_x", "a_y"]}}},
            "'a_x' is on two axes, grid.a_x and grid.a",
        ),
        ({"grid": {"m": [0.1]}, "sample": {"n": 2, "ranges": {"m": [0, 0.5]}}}, "on two axes"),
        ({"grid": {"m": [0.1]}, "params": {"m": 0.2}}, "params.m would be ignored"),
        ({"grid": {"time": {"values": [0.1], "sets": "m"}}}, "The name 'time'"),
        ({"sample": {"method": "sobol", "n": 100, "ranges": {"m": [0, 0.5]}}}, "such as 128"),
        ({"sample": {"n": 2, "ranges": {"m": [0.5, 0]}}}, "low below high"),
        ({"replicates": 0}, "replicates=0"),
        ({"summary": True}, "give replicates"),
        ({"shard": "2/2"}, "from 0 to n - 1"),
        ({"replicates": 2**30, "grid": {"m": {"linspace": [0, 0.5, 2000]}}}, "limit is 2"),
        ({"replicates": 10**6, "grid": {"m": {"linspace": [0, 0.5, 10**5]}}}, "too big for the disk"),
        ({"replicates": 10**6, "grid": {"m": {"linspace": [0, 0.5, 10**5]}}, "output": None}, "too big for memory"),
        ({"figures": {"mine": {"kind": "line"}}}, "Did you mean 'lines'"),
        pytest.param(
            {"device": "gpu"}, "finds no GPU", marks=pytest.mark.skipif(bool(_gpus()), reason="there is a GPU")
        ),
    ],
)
def test_bad_requests(keys, message):
    with pytest.raises(sweep.SweepError, match=message) as caught:
        sweep.run(**{"model": "learning_parasitoid", "output": "a.zarr"} | keys)
    assert "\n" not in str(caught.value)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, p, t, rng: {"N": jnp.ones(3)}, r"'N' is \(\) after `init` and \(3,\) after `step`"),
        (lambda s, p, t, rng: {"N": s["N"], "M": 1}, "'M' is absent after `init`"),
        (lambda s, p, t, rng: {"N": 0 if s["N"] < 1 else 1}, r"test_requests.py, line \d+ .*jnp.where"),
        (lambda s, p, t, rng: {"N": np.exp(s["N"])}, "jax.numpy"),
        (lambda s, p, t, rng: {"N": p.rr}, "Did you mean 'r'"),
        (lambda s, p, t, rng: {"N": s["n"]}, "KeyError"),
        (lambda s, p, t, rng: s["N"], "Return a dict"),
        (lambda s, p, t, rng: {"N": jax.lax.fori_loop(0, 3, lambda i, n: n + rng.normal(), s["N"])}, "same numbers"),
    ],
)
def test_bad_models(step, message):
    with pytest.raises(sweep.SweepError, match=message):
        sweep.run(sweep.Model(init=lambda p, rng: {"N": 1.0}, step=step, params={"r": 1.0}), output="a.zarr")
    assert not list(Path().iterdir())


def test_an_integer_start_does_not_truncate_later_values():
    model = sweep.Model(
        init=lambda p, rng: {"N": 5, "M": 0}, step=lambda s, p, t, rng: {"N": s["N"] / 2, "M": s["N"]}, params={}
    )
    assert sweep.run(model, steps=2)["M"].values.tolist() == [0, 5, 2.5]


def test_a_changed_constant_is_not_served_from_an_old_compilation():
    rate = [2.0]
    model = sweep.Model(outputs=lambda s, p: {"y": rate[0]}, params={})
    assert sweep.run(model)["y_final"] == 2
    rate[0] = 3.0
    assert sweep.run(model)["y_final"] == 3


def test_every_key_is_a_keyword_that_help_shows():
    for function, keys in (
        (sweep.run, KEYS),
        (sweep.fit, (*fitting.KEYS, *fitting.OUTER_KEYS)),
        (sweep.plot, OPTIONS),
        (sweep.probes, TABLE_OPTIONS),
    ):
        own = {"experiment", "config_dir", "ds", "figure", "ax", "data", "periods", "drop"}
        assert set(inspect.signature(function).parameters) - own == set(keys) - own
