"""What a model's own statistics cost, beside keeping only each run's last value."""

from functools import partial

import numpy as np

import sweep

from .race import Race
from .summaries import RATES, REPLICATES, STEPS, noisy_ricker


def autocorrelation(run):
    """The autocorrelation at lag 1, for one run in JAX or for many, along a second axis, in NumPy."""
    deviations = run["N"] - run["N"].mean(0)
    return (deviations[1:] * deviations[:-1]).sum(0) / (deviations**2).sum(0)


def trend(run):
    """The least-squares slope against time."""
    centred = run["time"] - run["time"].mean()
    return centred @ run["N"] / (centred @ centred)


MODEL = noisy_ricker.replace(statistics={"autocorrelation": autocorrelation, "trend": trend})


def _run(observe):
    return sweep.run(MODEL, grid={"r": RATES}, replicates=REPLICATES, steps=STEPS, observe=observe, progress=False)


def _on_the_device():
    ds = _run(list(MODEL.statistics))
    return np.array([ds[name].values for name in MODEL.statistics])


def _in_numpy():
    ds = _run("trajectory")
    cells = [{"N": counts.T, "time": ds["time"].values.astype(counts.dtype)} for counts in ds["N"].values]
    return np.array([[statistic(cell) for cell in cells] for statistic in MODEL.statistics.values()])


def _agree(ours, theirs):
    """Whether two sets of statistics are the same run by run. `final` gives none to compare."""
    return not isinstance(theirs, np.ndarray) or np.allclose(ours, theirs, atol=1e-4)


def statistics():
    peers = {
        "`final`": (lambda: partial(_run, "final"), 1 / 3),
        "our trajectories, and then NumPy": (lambda: _in_numpy, None),
    }
    return Race("An autocorrelation and a trend for each of 500,000 runs", _on_the_device, peers, _agree)


OWN_STATISTICS = {"statistics": statistics}
