"""A user's program, written against release 0.1.0. Nothing in it may be edited to make a test pass.

`0.1.0.zip` holds what that release (commit a2a7d8b, on JAX 0.10.2) made of it. With the release on the path, from an
empty folder: python -m tests.release.program
"""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep
from sweep.kernels.models import learning_parasitoid
from sweep.loading import load_model

ricker = sweep.Model(
    init=lambda p, rng: {"N": p.N0},
    step=lambda state, p, t, rng: {
        "N": rng.poisson(state["N"] * jnp.exp(p.r * (1 - sweep.power(state["N"] / p.K, 1.0))))
    },
    events={"extinction": lambda state, p, t: state["N"] == 0},
    outcomes={"fate": {"gone": lambda state, p: state["N"] == 0, "here": lambda state, p: True}},
    params={"r": sweep.Param(1.5, low=0, doc="growth rate", unit="1/year"), "K": sweep.Param(30.0, above=0), "N0": 9.0},
)


def _draw_all(state, p, t, rng):
    rng.normal()  # an unused draw takes its place in the stream too
    return {
        "uniform": rng.uniform(),
        "normal": rng.normal(3),
        "poisson": rng.poisson(jnp.array([0.005, 0.4, 7.0, 40.0, 3000.0])),
        "binomial": rng.binomial(jnp.array([1, 2, 12, 200, 200]), jnp.array([0.5, 0.002, 0.25, 0.3, 0.98])),
        "gamma": rng.gamma(jnp.array([0.3, 4.0])),
        "key": jax.random.key_data(rng.key()) % 1000.0,
    }


draws = sweep.Model(init=lambda p, rng: _draw_all(None, p, 0, rng), step=_draw_all, params={"x": 0.0})

MODEL = "tests.release.program:ricker"
COUNTS = pd.DataFrame({"year": range(1990, 2006), "N": [9, 24, 35, 25, 33, 22, 38, 27, 29, 36, 20, 31, 28, 34, 26, 30]})
TABLE = {"time": "year", "columns": {"N": "N"}}
_LONG = {"grid": {"r": [2.9, 3.1]}, "replicates": 2000, "steps": 2000, "observe": ["extinction"]}
SWEEPS = {
    "grid": {"grid": {"r": [0.5, 2.0], "K": {"linspace": [20, 40, 3]}}, "replicates": 3, "steps": 6},
    "summary": {"grid": {"r": [1, 3]}, "replicates": 20, "observe": ["extinction", "fate"], "summary": True},
    "sample": {"sample": {"n": 6, "ranges": {"r": [0.5, 2], "K": {"log": [10, 90]}}}, "observe": ["mean"]},
    "half": _LONG,
    "half_summary": _LONG | {"summary": True},
}
FIT = {"method": "cls", "transform": "sqrt", "free": {"r": 1.0, "K": 20.0}, "bootstrap": 16, **TABLE}


def sweeps():
    found = {name: sweep.run(MODEL, **SWEEPS[name]) for name in ("grid", "summary", "sample", "half", "half_summary")}
    observe = ["final", "sd", "min", "max", "period", "orbit", {"time_to": {"variable": "N", "above": 35}}]
    found["observers"] = sweep.run(ricker, steps=12, replicates=2, seed=7, observe=observe, batch_size=64, devices=1)
    found["experiment"] = sweep.run(experiment="coexistence", grid={"m": [0.8], "a": [0, 0.7]}, replicates=2, steps=40)
    found["built_in"] = sweep.run(load_model("learning_parasitoid")[0], steps=20, params={"noise": 0.3})
    assert load_model("learning_parasitoid")[0] is learning_parasitoid.model
    return found


def random_draws():
    keys = {"grid": {"x": [0, 1]}, "replicates": 40, "steps": 2, "seed": 2**40 + 5}
    return {precision: sweep.run(draws, precision=precision, **keys) for precision in ("float32", "float64")}


def studies():
    design = {"method": "saltelli", "n": 8, "ranges": {"r": [0.5, 1.5], "K": [20, 60]}}
    ds = sweep.run(ricker, sample=design, steps=15, observe=["probes", "fate"])
    observed = sweep.probes(COUNTS, **TABLE)
    table = pd.read_csv(*sweep.export(ds[["N_log_mean", "fate"]], "studies.csv", overwrite=True))
    assert table["fate"].tolist() == sweep.labels(ds["fate"]).values.tolist()
    assert sweep.plot(ds, variable="N_log_mean", kind="points").axes
    return {
        "exported": table.select_dtypes("number").to_xarray(),
        "probes": observed,
        "match": sweep.match(ds, observed, nearest=2),
        "sensitivity": sweep.sensitivity(ds, "N_log_mean")[["S1", "ST"]],
        "wavelet": sweep.wavelet(COUNTS["N"], dt=1.0, periods=[2, 4]),
    }


def fits():
    fit = sweep.fit(MODEL, COUNTS, **FIT)
    return {"fit": fit, "over_fit": sweep.run(ricker, sample=fit, steps=0)}


def write_stores():
    for name, keys in SWEEPS.items():
        sweep.run(MODEL, **keys, output=f"{name}.zarr", figures=False, shard="0/2" if "half" in name else None)
    sweep.fit(MODEL, COUNTS, **FIT, output="fit.zarr", figures=False)
    sweep.run(MODEL, **SWEEPS["grid"], shard="0/1", figures=False)  # under the name that the command line gives


def numbers(results):
    return {
        f"{name}.{variable}": np.asarray(values).tolist()
        for name, ds in results.items()
        for variable, values in ds.variables.items()
    }


STEPS = (sweeps, random_draws, studies, fits)

if __name__ == "__main__":
    expected = {step.__name__: numbers(step()) for step in STEPS}
    Path("studies.csv").unlink()
    write_stores()
    expected["stores"] = {path.stem: numbers({"": sweep.open(path)}) for path in Path().glob("*.zarr")}
    Path("expected.json").write_text(json.dumps(expected))
    shutil.make_archive(str(Path(__file__).with_name(sweep.__version__)), "zip")
