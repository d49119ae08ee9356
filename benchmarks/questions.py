"""Sweeps to a precision and searches for a threshold, timed against the fixed sweeps that would give the same."""

import numpy as np

import sweep

from .race import Race

QUIET = {"progress": False, "figures": False}


def adaptive():
    """Race adaptive replicates against equal ones, with just enough for the worst cell, as only hindsight can tell."""
    keys, target = {"experiment": "coexistence", **QUIET}, {"of": "coexistence_time", "sem": 2}

    def ours():
        return sweep.run(**keys, replicates=target)

    def with_equal():
        ds = ours()
        replicates = int(((ds["coexistence_time_sem"] / 2) ** 2 * ds["replicates_used"]).max() * 1.03)
        return lambda: sweep.run(**keys, replicates=replicates, summary=True)

    def agree(a, b):
        worst = max(each["coexistence_time_sem"].max() for each in (a, b))
        return bool(worst < 2 and abs(a["coexistence_time_mean"] - b["coexistence_time_mean"]).max() < 10)

    return Race("`coexistence`, every SEM under 2 weeks", ours, {"equal replicates": (with_equal, 4)}, agree)


def boundaries():
    """Race a search for thresholds against a grid that is fine enough to locate them as precisely."""
    x0, y0 = {"linspace": [1, 300, 1024]}, np.linspace(1, 300, 4097)

    def ours():
        return sweep.run(experiment="outcome_boundaries", grid={"x0": x0}, **QUIET)["threshold"].values

    def from_the_grid():
        outcome = sweep.run(experiment="outcome_map", grid={"x0": x0, "y0": y0}, **QUIET)["outcome"].values
        changes = np.diff(np.stack([outcome == 1, outcome == 2], -2))
        return np.where(changes.sum(-1) == 1, (y0[1:] + y0[:-1])[changes.argmax(-1)] / 2, np.nan)

    def agree(a, b):
        return np.isclose(a, b, rtol=0, atol=299 / 4096, equal_nan=True).mean() > 0.999

    peers = {"that grid": (lambda: from_the_grid, 50)}
    return Race("Fig. S1's boundaries to 1 in 4,096, at 1,024 starts", ours, peers, agree)


QUESTIONS = {f.__name__: f for f in (adaptive, boundaries)}
