"""Which parameter sets of `development_delay` behave as the unpublished set of Cronin et al. (2016) does.

`python -m replication.delay_behaviours` searches Table S2's ranges for a set that shows them all.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr

import sweep
from sweep.request.sources import experiments

CYCLING = 0.1  # SD of log10(hosts + 1) at censuses
FIRST_SETS = 2000
ROUNDS = 12
PARENTS = 24
OFFSPRING = 320


def latin_hypercube(n: int, seed: int = 0) -> pd.DataFrame:
    design = sweep.run(experiment="latin_hypercube", sample={"n": n, "seed": seed}, dry_run=True)
    return pd.DataFrame(
        {name: c.values for name, c in design.coords.items() if c.dims == ("sample",) and name != "sample"}
    )


def found_by_search() -> tuple[pd.DataFrame, str]:
    """Return the parameter set of the experiment `delay_found_set`, and its choice of `extinction`."""
    params = dict(experiments.load({"experiment": "delay_found_set"}, None, {})["params"])
    extinction = params.pop("extinction")
    return pd.DataFrame([params]), extinction


def simulate(sets: pd.DataFrame, **params: object) -> xr.Dataset:
    return sweep.run(experiment="latin_hypercube", sample={"table": sets}, params=params, progress=False)


def persists(ds: xr.Dataset) -> np.ndarray:
    """Whether both species last to the end, for each set."""
    return (ds["host_extinction_censored"] & ds["wasp_extinction_censored"]).values


def period_two(ds: xr.Dataset) -> np.ndarray:
    """Whether both species persist and the hosts cycle with period 2, for each set."""
    return persists(ds) & ((ds["H4_log_sd"] > CYCLING) & (ds["H4_power"][:, 0] > ds["H4_power"][:, 1])).values


def steadier(a: xr.Dataset, b: xr.Dataset) -> np.ndarray:
    """Whether the hosts fluctuate less in `a` than in `b`, for each set."""
    return (a["H4_log_sd"] < b["H4_log_sd"]).values


def variable_H2(sets: pd.DataFrame, shape: float = 2.0) -> pd.DataFrame:
    """Return the sets with another gamma shape for the duration of H2, at the same mean (Fig. S14)."""
    return sets.assign(shape_H2=shape, rate_H2=sets.rate_H2 * shape / sets.shape_H2)


def treatment(sets: pd.DataFrame, sd: float) -> pd.DataFrame:
    """Return the sets with H1 fixed at 12 days, and H2 with a mean of 2.6 days and this SD (Figs. S15 and S16)."""
    gamma_mean = 2.6 - sets.tau_H2
    return sets.assign(tau_H1=12.0, shape_H1=0.0, shape_H2=(gamma_mean / sd) ** 2, rate_H2=gamma_mean / sd**2)


def two_modes(sets: pd.DataFrame, apart: bool) -> pd.DataFrame:
    """Return the sets with H2 as an equal mixture of two gammas, with a mean of 2.75 days (Fig. S17).

    Both have the control's rate. If they are `apart`, one has its mean 0.2 days over the minimum. Otherwise they are
    alike.
    """
    middle = 2.75 - sets.tau_H2
    first = 0.2 if apart else middle
    shapes = {"shape_H2": first * sets.rate_H2, "second_shape_H2": (2 * middle - first) * sets.rate_H2}
    return sets.assign(tau_H1=12.0, shape_H1=0.0, **shapes)


def behaviours(sets: pd.DataFrame, extinction: str = "all_stages") -> pd.DataFrame:
    """Return a table with a row for each set, and a boolean column for each behaviour. k takes the paper's values."""

    def at(k: float, changed: pd.DataFrame, **params: object) -> xr.Dataset:
        return simulate(changed.assign(k=k), extinction=extinction, **params)

    weak, spread = at(0.6625, sets), at(0.6625, variable_H2(sets))
    high, normal = (at(0.6128, treatment(sets, sd)) for sd in (1.45, 0.4))
    apart, alike = (at(0.6128, two_modes(sets, apart), bimodal=True) for apart in (True, False))
    short = at(0.9128, sets.assign(tau_H1=10.5, shape_H1=0.0))
    at_mean = sets.assign(tau_H1=sets.tau_H1 + sets.shape_H1 / sets.rate_H1, shape_H1=0.0)
    return pd.DataFrame(
        {
            "A period-2 cycle (S12, S13)": period_two(at(0.9128, sets)),
            "Variable H2 ends the cycle (S14)": period_two(weak)
            & persists(spread)
            & (spread["H4_log_sd"] < CYCLING).values,
            "Only high variance persists at k = 0.9128 (S15)": (
                persists(at(0.9128, treatment(sets, 1.45))) & ~persists(at(0.9128, treatment(sets, 0.4)))
            ),
            "Both persist at k = 0.6128, high variance steadier (S16)": (
                persists(high) & persists(normal) & steadier(high, normal) & (normal["H4_log_sd"] > CYCLING).values
            ),
            "Bimodal H2 is steadier than normal (S17)": (
                persists(apart) & steadier(apart, alike) & (alike["H4_log_sd"] > CYCLING).values
            ),
            "H1 fixed at its mean keeps the cycle": period_two(at(0.9128, at_mean)),
            "H1 fixed at 10.5 days ends in extinction": ~persists(short),
            "The hosts go first": (
                ~short["host_extinction_censored"] & (short["host_extinction"] <= short["wasp_extinction"])
            ).values,
        }
    )


def _offspring(parents: pd.DataFrame, ranges: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return mutated copies of random parents, each with some of its values moved within their ranges."""
    chosen = parents.sample(OFFSPRING, replace=True, random_state=rng).reset_index(drop=True)
    width = (ranges.max() - ranges.min()).values
    moves = rng.normal(0, 0.15, chosen.shape) * (rng.random(chosen.shape) < 0.4) * width
    return (chosen + moves).clip(ranges.min(), ranges.max(), axis=1).round(3).assign(k=0.9128)


def search(extinction: str, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Search by an evolutionary algorithm. Returns every set that was tried, the best first, and their behaviours."""
    rng = np.random.default_rng(seed)
    first = latin_hypercube(FIRST_SETS, seed).round(3)
    sets = first.assign(k=0.9128)
    shown = behaviours(sets, extinction)
    weights = -np.log(shown.mean().clip(lower=1 / FIRST_SETS))  # a rare behaviour counts for more
    for _ in range(ROUNDS):
        if shown.all(axis=1).any():
            break
        scores = shown.astype(float) @ weights + rng.uniform(0, 0.5, len(sets))  # the noise breaks ties
        new = _offspring(sets.loc[scores.nlargest(PARENTS).index], first, rng)
        sets = pd.concat([sets, new], ignore_index=True)
        shown = pd.concat([shown, behaviours(new, extinction)], ignore_index=True)
    order = (shown.astype(float) @ weights).sort_values(ascending=False, kind="stable").index
    return sets.loc[order], shown.loc[order]


if __name__ == "__main__":
    for reading in sys.argv[1:] or ("adults", "all_stages"):
        tried, shown = search(reading)
        print(f"extinction: {reading}. Of {len(tried)} sets, {shown.all(axis=1).sum()} show every behaviour.")
        print(shown.head(3).T.to_string(), tried.head(3).T.to_string(), sep="\n", flush=True)
