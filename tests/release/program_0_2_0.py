"""A user's program, written against release 0.2.0. Nothing in it may be edited to make a test pass.

`0.2.0.zip` holds what that release (commit 9a078b7, on JAX 0.10.2) made of it. With the release on the path, from an
empty folder: python -m tests.release.program_0_2_0

The counts and the rainfall are invented.
"""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep

from .program import numbers

HERE = "tests.release.program_0_2_0"

stages = sweep.Model(
    init=lambda p, rng: {"n": p.n0},
    step=lambda state, p, t, rng: {"n": p.A @ state["n"] * p.season * p.luck},
    prepare=lambda p, rng: {"luck": 1 + 0.1 * rng.uniform()},
    outputs=lambda state, p: {"n": state["n"], "total": state["n"].sum()},
    params={"A": sweep.Param([[0.0, 2.0], [0.3, 0.6]], low=0), "n0": [10.0, 5.0], "season": 1.0},
    coords={"stage": ["young", "adult"]},
    dims={"n": ["stage"], "n0": ["stage"], "A": ["stage", "stage"]},
    steps=6,
)
survival = sweep.Model(
    init=lambda p, rng: {"N": p.N0},
    step=lambda state, p, t, rng: {"N": rng.binomial(state["N"], 1 - p.mortality)},
    stop=lambda state, p, t: state["N"] == 0,
    events={"extinction": lambda state, p, t: state["N"] == 0},
    params={"N0": 5.0, "mortality": sweep.Param(0.2, low=0, high=1)},
    steps=12,
    time_unit="year",
)
predation = sweep.Model(
    init=lambda p, rng: {"N": 1.0, "P": 0.5},
    rates=lambda state, p, t: {
        "N": state["N"] * (1 + 0.2 * jnp.sin(t) - state["N"] / p.K - state["P"]),
        "P": state["P"] * (state["N"] - 0.5),
    },
    params={"K": 2.0},
    dt=0.5,
    steps=10,
)
gompertz = sweep.Model(
    init=lambda p, rng: {"x": 3.0 + 0.2 * rng.normal()},
    step=lambda state, p, t, rng: {"x": p.a + 0.5 * state["x"] + p.sigma * rng.normal()},
    outputs=lambda state, p: {"N": jnp.exp(state["x"])},
    events={"scarce": lambda state, p, t: state["x"] < 2.6},
    params={"a": 1.5, "sigma": sweep.Param(0.3, low=0)},
)


def _draw_the_new_kinds(state, p, t, rng):
    return {
        "exponential": rng.exponential(2),
        "beta": rng.beta(2.0, jnp.array([0.5, 3.0])),
        "negative_binomial": rng.negative_binomial(jnp.array([2.0, 40.0]), 1.5),
        "choice": rng.choice(7),
        "weighted_choice": rng.choice(3, jnp.array([0.2, 0.5, 0.3])),
        "multinomial": rng.multinomial(30, jnp.array([0.2, 0.5, 0.3])),
        "multivariate_normal": rng.multivariate_normal(jnp.zeros(2), jnp.array([[1.0, 0.5], [0.5, 2.0]])),
    }


draws = sweep.Model(
    init=lambda p, rng: _draw_the_new_kinds(None, p, 0, rng), step=_draw_the_new_kinds, params={"x": 0.0}
)

COUNTS = pd.DataFrame(
    {"year": range(2001, 2017), "N": [21, 14, 25, 33, 19, 12, 16, 28, 22, 41, 26, 17, 11, 20, 24, 18]}
)
TABLE = {"time": "year", "columns": {"N": "N"}}
_SEASONS = {
    "wet": {"season": {"series": [1.2, 0.9, 1.0], "beyond": "repeat"}},
    "dry": {"season": {"series": [1.0, 0.7], "beyond": "hold"}},
    "random": {"season": {"series": [0.6, 1.0, 1.3], "resample": True}},
}
_MORTALITIES = {"mortality": [0.1, 0.3]}
SWEEPS = {
    "arrays": {"model": f"{HERE}:stages", "grid": {"A[adult,adult]": [0.5, 0.8]}, "observe": ["trajectory", "max"]},
    "series": {"model": f"{HERE}:stages", "grid": {"climate": {"cases": _SEASONS}}, "replicates": 3},
    "paired": {"model": f"{HERE}:survival", "grid": _MORTALITIES, "replicates": 6, "paired": True},
    "rates": {"model": f"{HERE}:predation", "grid": {"K": [1, 3]}, "observe": ["trajectory", "lyapunov"]},
    "stiff": {"model": f"{HERE}:predation", "grid": {"K": [1, 3]}, "solver": {"stiff": True}, "precision": "float64"},
    "precision": {
        "model": f"{HERE}:survival",
        "grid": _MORTALITIES,
        "replicates": {"of": "extinction", "sem": 0.2, "most": 2000},
        "observe": ["extinction"],
    },
    "threshold": {
        "model": f"{HERE}:survival",
        "grid": {"N0": [2, 8]},
        "replicates": 200,
        "threshold": {"parameter": "mortality", "between": [0, 0.5], "of": "extinction", "level": 0.5},
    },
    "surface": {
        "model": f"{HERE}:gompertz",
        "grid": {"a": [1.4, 1.6]},
        "observe": [{"log_likelihood": {"data": COUNTS, **TABLE, "particles": 32}}],
    },
}
BEFORE_EXTENDING = {"model": f"{HERE}:survival", "grid": _MORTALITIES, "replicates": 4, "observe": ["extinction"]}
EXTENDED = BEFORE_EXTENDING | {"grid": {"mortality": [0.1, 0.2, 0.3]}, "replicates": 7, "extend": True}
FIT = {
    "method": "mle",
    "prediction": "filter",
    "free": {"a": 1.4, "sigma": 0.3},
    "particles": 200,
    "starts": 2,
    "draws": 100,
    **TABLE,
}
FORECAST = {"model": f"{HERE}:gompertz", "steps": 4, "observe": ["trajectory", "scarce"]}


def sweeps():
    return {name: sweep.run(**keys) for name, keys in SWEEPS.items()}


def random_draws():
    keys = {"replicates": 12, "steps": 2, "seed": 11}
    return {precision: sweep.run(draws, precision=precision, **keys) for precision in ("float32", "float64")}


def questions():
    ds = sweep.run(**BEFORE_EXTENDING | {"replicates": 50})
    sweep.run(**BEFORE_EXTENDING, output="again.zarr", overwrite=True, figures=False)
    extended = sweep.run(**EXTENDED, output="again.zarr", figures=False).load()
    shutil.rmtree("again.zarr")
    return {
        "risk": sweep.risk(ds, times=[4, 12]),
        "replay": sweep.replay(ds, survival, mortality=0.3, replicate=slice(0, 2)),
        "extended": extended,
    }


def fit():
    return sweep.fit(f"{HERE}:gompertz", COUNTS, **FIT)


def forecasts():
    """From the stored fit, since a search that meets other rounding ends elsewhere."""
    ahead = sweep.run(**FORECAST, sample={"table": "fit.zarr", "state": "last"})
    return {"forecast": ahead, "risk": sweep.risk(ahead)}


def write_stores():
    for name, keys in SWEEPS.items():
        sweep.run(**keys, output=f"{name}.zarr", figures=False)
    sweep.run(**BEFORE_EXTENDING, output="extended.zarr", figures=False)
    sweep.run(**EXTENDED, output="extended.zarr", figures=False)
    sweep.fit(f"{HERE}:gompertz", COUNTS, **FIT, output="fit.zarr", figures=False)
    sweep.run(**FORECAST, sample={"table": "fit.zarr", "state": "last"}, output="forecast.zarr", figures=False)


STEPS = (sweeps, random_draws, questions, forecasts)
STORES = (*SWEEPS, "extended", "fit", "forecast")

if __name__ == "__main__":
    write_stores()
    expected = {step.__name__: numbers(step()) for step in STEPS}
    expected["stores"] = {name: numbers({"": sweep.open(f"{name}.zarr")}) for name in STORES}
    assert np.array_equal(fit()["estimate"], expected["stores"]["fit"][".estimate"])
    Path("expected.json").write_text(json.dumps(expected))
    shutil.make_archive(str(Path(__file__).with_name(sweep.__version__)), "zip")
