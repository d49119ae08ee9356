"""The time of a fit with a parameter for each of 5 and of 50 sites, once compiled. The counts are simulated."""

import time
import warnings

import numpy as np
import pandas as pd

import sweep
from examples import gompertz

LOG_SCALE = sweep.Model(
    init=lambda p, rng: {"N": 20.0},
    step=lambda state, p, t, rng: {"N": sweep.power(state["N"], p.c) * np.e**p.a},
    params={"a": 0.9, "c": 0.7},
)
KEYS = {"time": "year", "series": "pond", "columns": {"N": "count"}, "transform": "log", "progress": False}
BY_SITE = {"start": 0.5, "by": "series"}
FILTER = {"prediction": "filter", "params": {"sd_N": 0.3}, "particles": 300, "starts": 2}
METHODS = {
    "cls, with 200 refits": (LOG_SCALE, {"free": {"a": BY_SITE, "c": 0.5}, "bootstrap": 200}),
    "mle": (LOG_SCALE, {"free": {"a": BY_SITE, "c": 0.5}, "method": "mle"}),
    "mcmc, pooled": (LOG_SCALE, {"free": {"a": BY_SITE | {"pool": "normal"}, "c": 0.5}, "method": "mcmc", "chains": 2}),
    "the filter's mle": (
        gompertz.model,
        FILTER | {"free": {"a": BY_SITE, "sigma": 0.3}, "method": "mle", "draws": 400},
    ),
    "the filter's mcmc, pooled": (
        gompertz.model,
        FILTER
        | {"free": {"a": BY_SITE | {"pool": "normal"}}, "method": "mcmc", "chains": 2, "draws": 100, "warmup": 50},
    ),
}


def _ponds(count, years=30):
    rng = np.random.default_rng(0)
    N = sweep.run(gompertz.model, grid={"a": rng.normal(0.9, 0.15, count)}, steps=years - 1, progress=False)["N"].values
    rows = {"pond": np.repeat(np.arange(count), years), "year": np.tile(2000 + np.arange(years), count)}
    return pd.DataFrame(rows | {"count": (N * np.exp(0.3 * rng.normal(size=N.shape))).ravel()})


def _seconds(model, table, keys):
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            sweep.fit(model, table, **KEYS, **keys)
    return time.perf_counter() - began


def sites():
    """Print each method's time for 5 sites and for 50."""
    print("\n| Method | 5 sites (s) | 50 sites (s) | Ratio |\n|---|---|---|---|")
    for name, (model, keys) in METHODS.items():
        few, many = (_seconds(model, _ponds(count), keys) for count in (5, 50))
        print(f"| {name} | {few:.2f} | {many:.2f} | {many / few:.1f} |", flush=True)
