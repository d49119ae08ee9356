"""The coverage of the 95% intervals of a fit by particle filter, over simulated series."""

import argparse
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep
from examples import gompertz

RICKER = sweep.Model(
    init=lambda p, rng: {"N": p.N0},
    step=lambda s, p, t, rng: {"N": s["N"] * jnp.exp(p.r * (1 - s["N"] / p.K) + p.sigma * rng.normal())},
    params={
        "r": sweep.Param(1.0, low=0),
        "K": sweep.Param(50.0, above=0),
        "sigma": sweep.Param(0.3, low=0),
        "N0": 30.0,
    },
)
STUDIES = {  # (model, true values, the function that draws counts from N, the keys of the fit)
    "ricker": (RICKER, [1.0, 50.0, 0.3], lambda N, rng: rng.poisson(N), {"free": {"r": 0.5, "K": 80, "sigma": 0.6}}),
    "gompertz": (
        gompertz.model,
        [0.9, 0.7, 0.4, 0.3],
        lambda N, rng: N * np.exp(0.3 * rng.normal(size=len(N))),
        {"free": {"a": 0.4, "c": 0.5, "sigma": 0.3}, "transform": "log"},
    ),
}


def simulate(name, seed, steps=50):
    model, _, count, _ = STUDIES[name]
    N = sweep.run(model, steps=steps, seed=seed, progress=False)["N"].values[1:]
    return pd.DataFrame({"t": np.arange(1, steps + 1), "count": count(N, np.random.default_rng(seed))})


def fit(name, data, **keys):
    model, _, _, own = STUDIES[name]
    usual = {"method": "mle", "prediction": "filter", "time": "t", "columns": {"N": "count"}, "progress": False}
    return sweep.fit(model, data, **usual | own | keys)


def coverage(name, series, **keys):
    """Fit `series` simulated series, print each parameter's coverage, and return the fits."""
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        fits = [fit(name, simulate(name, seed), seed=seed, **keys) for seed in range(1, series + 1)]
    truth = np.array(STUDIES[name][1])
    covered = np.mean([(each["lower"] <= truth) & (truth <= each["upper"]) for each in fits], axis=0)
    shares = ", ".join(f"{name} {x:.1%}" for name, x in zip(fits[0]["parameter"].values, covered, strict=True))
    print(f"{name}: {shares}; {sum(bool(each.attrs['problems']) for each in fits)} of {series} fits warned", flush=True)
    return fits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--series", type=int, default=300)
    given = parser.parse_args()
    for each in given.names:
        coverage(each, given.series, starts=4, draws=200)
