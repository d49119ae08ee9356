"""Searches for the best harvest rule, timed against SciPy over Numba, and against a grid."""

import functools
import itertools
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep

from .race import Race

REPLICATES = 200
STEPS = 100
RULES = {"trigger": [0, 100], "rate": [0, 1]}
KEYS = {"steps": STEPS, "observe": ["final"], "progress": False, "figures": False}
SEARCH = {"parameters": RULES, "maximise": "utility_final"}
_TUNING_SIDE = 6  # regrets are compared on a coarser grid, since the rules that they are measured from are slow to find
_SAME_REGRET = 1.5  # regrets within this factor count as the same, as a mean over so few cells is itself uncertain


def _step(state, p, t, rng):
    catch = p.rate * jnp.maximum(state["N"] - p.trigger, 0)
    left = state["N"] - catch
    growth = p.r * (1 - left / 100) + p.sigma * rng.normal()
    return {"N": left * jnp.exp(growth), "utility": state["utility"] + jnp.sqrt(catch)}


FISHERY = sweep.Model(
    init=lambda p, rng: {"N": 100.0, "utility": 0.0},
    step=_step,
    outputs=lambda state, p: {"utility": state["utility"]},
    params={"r": 0.5, "sigma": 0.2, "trigger": 0.0, "rate": 0.0},
)


def _grid(side):
    return {"r": np.linspace(0.3, 1.2, side), "sigma": np.linspace(0.1, 0.4, side)}


def _cells(side):
    return np.array(list(itertools.product(*_grid(side).values())))


def _search(side, replicates=REPLICATES, seed=0, **options):
    """Return the best rule in each cell, with the axes (cell, parameter)."""
    ds = sweep.run(FISHERY, grid=_grid(side), replicates=replicates, optimum=SEARCH | options, seed=seed, **KEYS)
    return ds["optimum"].values.reshape(-1, 2)


def _utility(side, rules):
    """Return the mean utility of each cell's rule, on many draws that no search has had."""
    table = pd.DataFrame(np.column_stack([_cells(side), rules]), columns=["r", "sigma", *RULES])
    ds = sweep.run(FISHERY, sample=table, replicates=20_000, summary={"quantiles": []}, seed=2, **KEYS)
    return ds["utility_final_mean"].values


@functools.cache
def _best_utility(side):
    return _utility(side, _search(side, 16 * REPLICATES, seed=1))


def regret(side, rules):
    """Return the mean fraction of utility that rules lose, beside those found with 16 times the replicates."""
    return float(np.mean(1 - _utility(side, rules) / _best_utility(side)))


def harvest_rules():
    """Race the search against differential evolution, with only as many generations as give it the same regret."""
    side = 16

    def with_scipy():
        from .peers.harvest_rules import best_rules

        def search(side, generations):
            return best_rules(_cells(side), list(RULES.values()), REPLICATES, STEPS, generations)

        allowed = _SAME_REGRET * regret(_TUNING_SIDE, _search(_TUNING_SIDE))
        for generations in (8, 12, 16, 20, 24, 32):
            if regret(_TUNING_SIDE, search(_TUNING_SIDE, generations)) <= allowed:
                break
        print(f"SciPy takes {generations} generations, for a regret of up to {allowed:.1e}.", file=sys.stderr)
        return lambda: search(side, generations)

    def agree(ours, theirs):
        return abs(np.mean(1 - _utility(side, theirs) / _utility(side, ours))) < 1e-5  # a few times either's regret

    work = "The best two-parameter harvest rule in each of 256 cells"
    return Race(work, lambda: _search(side), {"SciPy and Numba": (with_scipy, 10)}, agree)


def harvest_rules_on_a_grid():
    """Race the search against a grid of the same resolution, in fewer cells, since the grid is slow."""
    side = 4
    resolution = 128
    axes = {name: np.linspace(*ends, resolution + 1) for name, ends in RULES.items()}

    def from_the_grid():
        keys = {"replicates": REPLICATES, "paired": list(RULES), "summary": {"quantiles": []}}
        utility = sweep.run(FISHERY, grid=_grid(side) | axes, **keys, **KEYS)["utility_final_mean"]
        best = utility.argmax(list(RULES))
        return np.column_stack([axes[name][best[name].values.ravel()] for name in RULES])

    def agree(ours, theirs):
        return regret(side, ours) < 3 * regret(side, theirs)  # each is a mean of only 16 skewed losses

    work = "That rule to 1 in 128, in each of 16 cells"
    return Race(work, lambda: _search(side, resolution=resolution), {"that grid": (lambda: from_the_grid, 20)}, agree)


OPTIMA = {f.__name__: f for f in (harvest_rules, harvest_rules_on_a_grid)}
