"""The papers' fits, on SIMULATED data: their raw counts are not available.

Each example simulates data at the published values, and fits them. Sample sizes and noise are our choices, and so is
any value that a paper does not give.

    python -m examples.fits [NAME ...]                  fit one simulated data set each, and draw it in results/
    python -m examples.fits --coverage 200 [NAME ...]   how often the 95% intervals cover the true values
    python -m examples.fits --coverage 200 --robust     the same for robust intervals, in place of the bootstrap's
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import sweep
from sweep.loading import load_model

from . import curves


@dataclass(frozen=True)
class Example:
    source: str
    model: object
    simulate: Callable[[int], pd.DataFrame]
    keys: dict

    def fit(self, seed=0, **changes):
        keys = {"description": f"Simulated data, after {self.source}", "seed": seed, **self.keys, **changes}
        return sweep.fit(self.model, self.simulate(seed), **keys)

    @property
    def truth(self):
        """The true values of the free parameters: the published ones, which are the models' defaults."""
        params = load_model(self.model)[0].params
        return np.array([params[name].default for name in self.keys["free"]])


def _expected(model, repeats, params=None, **grid):
    """A curve's values at every combination of the inputs, a row for each repeat."""
    ds = sweep.run(model, grid=grid, params=params, replicates=repeats, precision="float64", progress=False)
    return ds.drop_vars("status").to_dataframe().reset_index().rename(columns=lambda name: name.removesuffix("_final"))


def weevil_series(seed):
    """Simulate nine cages for 60 weeks, with a wasp that does not learn."""
    params = {"preference": "fixed", "noise": 0.3}
    ds = sweep.run("learning_parasitoid", params=params, replicates=9, steps=60, seed=seed, progress=False)
    return ds.drop_vars("status").to_dataframe().reset_index()


def recruitment_counts(seed):
    rows = _expected(curves.recruitment, 4, X=[0, 2, 8, 32, 128, 512], Y=[0, 2, 8, 32, 128, 512])
    rng = np.random.default_rng(seed)
    return rows.assign(X_next=rng.poisson(rows.X_next), Y_next=rng.poisson(rows.Y_next))


def host_only_counts(seed):
    """Simulate three microcosms, counted daily for 49 days."""
    ds = sweep.run("development_delay", params={"P0": 0}, replicates=3, steps=49, progress=False)
    rows = ds["H4"].to_dataframe().reset_index()
    return rows.assign(H4=np.random.default_rng(seed).poisson(rows.H4))


def parasitism_trials(seed):
    rows = _expected(curves.functional_response, 10, P=[1, 3, 6, 12], N=[25, 50, 100, 200])
    return rows.assign(parasitised=np.random.default_rng(seed).binomial(rows.N.astype(int), rows.parasitised) / rows.N)


def dissections(seed):
    """Simulate the dissection of eight batches of 100 beans at each age."""
    rows = _expected(curves.stage_duration, 8, day=np.arange(14, 22, 0.5))
    return rows.assign(matured=np.random.default_rng(seed).binomial(100, rows.matured) / 100)


def damage_scores(seed):
    rows = _expected(curves.leaf_damage, 40, {"v": 1.0}, f0=[0.1, 0.25, 0.5, 0.75, 0.9])
    noise = np.random.default_rng(seed).gamma(100, 0.01, (2, len(rows)))
    return rows.assign(hairy=rows.hairy * noise[0], glabrous=rows.glabrous * noise[1])


def patch_counts(seed):
    """Simulate the counts in eighty patches, from 2013 to 2016."""
    plants = load_model("defence_polymorphism")[0]
    by_patch = sweep.Model(params=plants.params, init=plants.init, step=plants.step)
    ds = sweep.run(by_patch, params={"patches": 80}, steps=3, seed=seed, progress=False)
    rows = pd.DataFrame(itertools.product(range(2013, 2017), range(80)), columns=["year", "patch"])
    return rows.assign(hairy=ds["hairy"].values.ravel(), glabrous=ds["glabrous"].values.ravel())


def _same(*names):
    return {name: name for name in names}


EXAMPLES = {
    "attack_rates": Example(
        "Ishii & Shimada (2012), Table S2",
        "learning_parasitoid",
        weevil_series,
        {
            "method": "cls",
            "transform": "sqrt",
            "time": "time",
            "series": "replicate",
            "columns": _same("X_a", "Y_a", "P_a"),
            "params": {"preference": "fixed"},
            "free": {"a_x": 0.5, "a_y": 0.5, "m": 0.7, "U": 0.5},
            "bootstrap": 2000,
        },
    ),
    "recruitment": Example(
        "Ishii & Shimada (2012), Table S1",
        curves.recruitment,
        recruitment_counts,
        {
            "method": "mle",
            "likelihood": "poisson",
            "inputs": _same("X", "Y"),
            "columns": _same("X_next", "Y_next"),
            "free": {"r_x": 3, "r_y": 3, "c_x": 0.05, "c_y": 0.05, "b_x": 1, "b_y": 1, "alpha_xy": 1, "alpha_yx": 1},
        },
    ),
    "host_only": Example(
        "Cronin et al. (2016), Fig. S8",
        "development_delay",
        host_only_counts,
        {
            "method": "trajectory",
            "time": "time",
            "series": "replicate",
            "columns": _same("H4"),
            "params": {"P0": 0},
            "free": {"c": 0.03, "b": 1.0},
            "bootstrap": 1000,
        },
    ),
    "functional_response": Example(
        "Cronin et al. (2016), Fig. S4",
        curves.functional_response,
        parasitism_trials,
        {
            "method": "curve",
            "inputs": _same("P", "N"),
            "columns": _same("parasitised"),
            "free": {"a": 0.1, "k": 2},
            "bootstrap": 2000,
        },
    ),
    "stage_duration": Example(
        "Cronin et al. (2016), Table S1",
        curves.stage_duration,
        dissections,
        {
            "method": "curve",
            "inputs": _same("day"),
            "columns": _same("matured"),
            "free": {"tau": 13, "shape": 4, "rate": 1},
            "bootstrap": 2000,
        },
    ),
    "leaf_damage": Example(
        "Sato et al. (2017), Table 1a",
        curves.leaf_damage,
        damage_scores,
        {
            "method": "curve",
            "inputs": _same("f0"),
            "columns": _same("hairy", "glabrous"),
            "params": {"v": 1.0},
            "free": {"h": 1.5, "e": 0.5, "s": 1, "alpha": 1},
            "bootstrap": 2000,
        },
    ),
    "patches": Example(
        "Sato et al. (2017), Table 1b",
        "defence_polymorphism",
        patch_counts,
        {
            "method": "mcmc",
            "time": "year",
            "series": "patch",
            "columns": _same("hairy", "glabrous"),
            # Beyond v = 2.87 the beetles eat a glabrous plant whole. R trades off against m_c along a ridge that
            # narrows without end, so its flat prior needs a ceiling: we put it just above the paper's 21.84.
            "free": {"v": {"start": 1, "high": 2.87}, "R": {"start": 5, "high": 25}, "c": 0.1, "d": 0.5, "m_c": 0.5},
            "holdout": 2016,
        },
    ),
}


def show(name):
    example = EXAMPLES[name]
    fit = example.fit(output=f"results/simulated_{name}.zarr", overwrite=True)
    table = fit[["estimate", "lower", "upper"]].reset_coords(drop=True).to_dataframe()
    print(f"\n{name}: {fit.attrs['description']}\n{table.assign(truth=example.truth).round(4)}")
    if name == "patches":
        without = example.fit(params={"h": 1, "e": 1})
        print(f"R-hat at most {float(fit['r_hat'].max()):.3f}; effective size at least {float(fit['ess'].min()):.0f}")
        print(f"DIC is {float(without['dic'] - fit['dic']):.1f} higher without diet choice")
        print(f"{float(fit['forecast_coverage']):.0%} of 2016's counts lie within their 95% forecast intervals")
        ds = sweep.run("defence_polymorphism", sample=fit, params={"patches": 1}, steps=0, observe=["equilibrium"])
        print(
            "equilibrium frequency (2.5%, 50%, 97.5%):", ds["equilibrium"].quantile([0.025, 0.5, 0.975]).values.round(3)
        )


def _coverage_in_words(name, covered, warned):
    shares = dict(zip(EXAMPLES[name].keys["free"], np.mean(covered, axis=0), strict=True))
    each = ", ".join(f"{parameter} {share:.1%}" for parameter, share in shares.items())
    return f"{name}: {np.mean(covered):.1%} over {len(covered)} simulated data sets ({each}); {warned} fits warned"


def coverage(name, sets, is_robust):
    """Fit `sets` simulated data sets, and print the intervals' coverage so far after each tenth of them."""
    example = EXAMPLES[name]
    smaller = {"bootstrap": 96 if name == "host_only" else 400} if "bootstrap" in example.keys else {}
    if smaller and is_robust:
        smaller = {"bootstrap": 0, "interval": "robust"}
    if name == "patches":
        smaller = {"chains": 2, "draws": 500, "warmup": 300}
    covered = []
    warned = 0
    for seed in range(1, sets + 1):
        with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
            fit = example.fit(seed, **smaller)
        covered.append((fit["lower"].values <= example.truth) & (example.truth <= fit["upper"].values))
        warned += bool(fit.attrs["problems"])
        if seed == sets or seed % math.ceil(sets / 10) == 0:
            print(_coverage_in_words(name, covered, warned), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=", ".join(EXAMPLES))
    parser.add_argument("--coverage", type=int, metavar="SETS")
    parser.add_argument("--robust", action="store_true", help="count robust intervals in place of the bootstrap's")
    arguments = parser.parse_args()
    for chosen in arguments.names or EXAMPLES:
        coverage(chosen, arguments.coverage, arguments.robust) if arguments.coverage else show(chosen)
