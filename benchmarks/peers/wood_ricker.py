"""Wood's (2010) Ricker map, his 13 statistics and their synthetic likelihood, in Numba."""

import numpy as np
from numba import njit

from .threads import with_generators

STATISTICS = 13
_compiled = njit(fastmath=True, error_model="numpy", nogil=True)


@_compiled
def summarise(counts, cubic, work, out):
    """Write the statistics of `counts` into `out`. `work` is scratch space as long as `counts`."""
    n = len(counts)
    mean = counts.mean()
    out[:] = 0
    out[0] = mean
    for t in range(n):
        out[1] += counts[t] == 0
        work[t] = counts[t] - mean
    for lag in range(6):
        total = 0.0
        for t in range(n - lag):
            total += work[t] * work[t + lag]
        out[2 + lag] = total / (n - lag)

    for t in range(n):
        work[t] = counts[t] ** 0.3 if counts[t] else 0.0
    work -= work.mean()
    x2 = x3 = x4 = xy = x2y = 0.0
    for t in range(n - 1):
        x, y = work[t], work[t + 1]
        x2, x3, x4, xy, x2y = x2 + x**2, x3 + x**3, x4 + x**4, xy + x * y, x2y + x**2 * y
    determinant = max(x2 * x4 - x3**2, 1e-30)  # which is 0 if the counts never change
    out[8] = (x4 * xy - x3 * x2y) / determinant
    out[9] = (x2 * x2y - x3 * xy) / determinant

    # An insertion sort, which allocates nothing.
    for t in range(n - 1):
        change, place = counts[t + 1] - counts[t], t
        while place and work[place - 1] > change:
            work[place] = work[place - 1]
            place -= 1
        work[place] = change
    mean_change = (counts[-1] - counts[0]) / (n - 1)
    for k in range(3):
        total = 0.0
        for t in range(n - 1):
            total += cubic[k, t] * (work[t] - mean_change)
        out[10 + k] = total


@_compiled
def _simulate(rng, values, counts):
    log_r, sigma, phi = values
    log_N, N = 0.0, 1.0
    for t in range(len(counts)):
        log_N += log_r - N + sigma * rng.standard_normal()
        N = np.exp(log_N)
        counts[t] = rng.poisson(phi * N)


@_compiled
def simulated_statistics(rng, values, cubic, simulations):
    """The statistics of some simulations at (log r, sigma, phi), with a row for each."""
    counts, work = np.empty((2, cubic.shape[1] + 1))
    statistics = np.empty((simulations, STATISTICS))
    for row in statistics:
        _simulate(rng, values, counts)
        summarise(counts, cubic, work, row)
    return statistics


def observed_statistics(counts, cubic):
    statistics = np.empty(STATISTICS)
    summarise(counts, cubic, np.empty(len(counts)), statistics)
    return statistics


@with_generators
def statistics_at(rng, sets, cubic):
    """The statistics of one simulation at each set of values."""
    statistics = np.empty((len(sets), STATISTICS))
    for i, values in enumerate(sets):
        statistics[i] = simulated_statistics(rng, values, cubic, 1)[0]
    return statistics


@with_generators
def log_likelihoods(rng, sets, cubic, observed, simulations):
    """The synthetic log-likelihood at each set of values."""
    found = np.empty(len(sets))
    for i, values in enumerate(sets):
        differences = simulated_statistics(rng, values, cubic, simulations) - observed
        mean = differences.sum(0) / simulations
        covariance = np.cov(differences.T)
        distance = mean @ np.linalg.solve(covariance, mean)
        found[i] = -(distance + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return found
