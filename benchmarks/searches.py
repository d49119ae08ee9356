"""How close a filter's search comes to the exact answer, on Gompertz models, whose likelihood is Kalman's.

python -m benchmarks.searches [redstart] [peaked] [ends]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, stats

import sweep
from examples import gompertz
from tests.fitting import exact

from . import coverage

REDSTART = Path(__file__).parents[2] / "shared" / "data" / "redstart" / "redstart.csv"
KEYS = {"method": "mle", "prediction": "filter", "transform": "log", "columns": {"N": "count"}, "progress": False}
FREE = {"a": 0.4, "c": 0.5, "sigma": 0.3}
BOUNDS = [(-10, 10), (-0.999, 0.999), (1e-4, 3), (1e-4, 3)]


def exact_maximum(logs, starts, held=None, value=None, error=None):
    """The exact maximum, perhaps with one parameter held, or with the SD of the error known."""
    bounds = [(value, value) if index == held else limits for index, limits in enumerate(BOUNDS[: len(starts[0])])]

    def loss(values):
        return -exact.gompertz(logs, *values, *[error] * bool(error))[0]

    return min((optimize.minimize(loss, start, bounds=bounds) for start in starts), key=lambda found: found.fun)


def _report(title, fits, maximum):
    """Print how far the estimates are from the exact maximum, beside their own `estimate_error`."""
    misses = np.array([abs(fit["estimate"].values - maximum) for fit in fits])
    errors = np.array([fit["estimate_error"].values for fit in fits])
    widths = np.array([(fit["upper"] - fit["lower"]).values for fit in fits])
    table = {
        "median miss": np.median(misses, 0),
        "median estimate_error": np.median(errors, 0),
        "its share of the interval": np.median(errors / widths, 0),
        "within twice that": (misses <= 2 * errors).mean(0),
    }
    print(
        f"\n{title}, {len(fits)} seeds\n{pd.DataFrame(table, fits[0]['parameter'].values).round(3).to_string()}",
        flush=True,
    )


def redstart(seeds):
    """Search the flat likelihood of the redstart's counts, once for each seed."""
    logs = np.log(pd.read_csv(REDSTART)["count"].values)
    fits = [sweep.fit(gompertz.model, REDSTART, **KEYS, time="year", free=FREE, seed=seed) for seed in range(seeds)]
    _report("The redstart", fits, exact_maximum(logs, [[0.39, 0.79, 0.31, 0.48]]).x)


def peaked(seeds):
    """Search the sharp likelihood of a long simulated series, once for each seed."""
    table = coverage.simulate("gompertz", 0, steps=150)
    keys = KEYS | {"time": "t", "free": FREE, "params": {"sd_N": 0.3}, "start": 1, "starts": 4, "draws": 100}
    fits = [sweep.fit(gompertz.model, table, **keys, seed=seed) for seed in range(seeds)]
    _report("150 simulated counts", fits, exact_maximum(np.log(table["count"].values), [[0.9, 0.7, 0.4]], error=0.3).x)


def ends(seeds):
    """Print how far the exact profile has fallen at each end of an interval that the filter found."""
    falls = []
    for seed in range(1, seeds + 1):
        table = coverage.simulate("gompertz", seed)
        logs = np.log(table["count"].values)
        fit = coverage.fit("gompertz", table, seed=seed, starts=4, draws=100, start=1)
        level = logs.mean()
        starts = [
            fit["estimate"].values,
            [0.3 * level, 0.7, 0.5, 0.01],
            [0.1 * level, 0.9, 0.1, 0.5],
            [level, 0, 0.5, 0.3],
        ]
        maximum = exact_maximum(logs, starts)
        for end in ("lower", "upper"):
            for index, (name, value) in enumerate(fit[end].to_series().items()):
                if BOUNDS[index][0] < value < BOUNDS[index][1]:
                    found = exact_maximum(logs, starts, index, value)
                    falls.append((seed, name, end, value, found.fun - maximum.fun, found.x.round(2)))
    falls = pd.DataFrame(falls, columns=["seed", "parameter", "end", "value", "fall", "the exact profile's point"])
    critical = stats.chi2.ppf(0.95, 1) / 2
    is_short = falls["fall"] < 0.9 * critical
    print(
        f"\nOf {len(falls)} ends, {(falls['fall'] < critical).sum()} stop short, and {is_short.sum()} by over a tenth."
    )
    print(f"The median fall is {falls['fall'].median():.2f}, where {critical:.2f} is due.")
    print(falls[is_short].round(2).to_string(index=False), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["redstart", "peaked", "ends"])
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sweep.SweepWarning)
    for study in given.names:
        {"redstart": redstart, "peaked": peaked, "ends": ends}[study](given.seeds)
