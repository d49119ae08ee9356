"""Exact likelihoods, written apart from the filter."""

import numpy as np
from scipy import stats


def gompertz(logs, a, c, sigma, tau, drive=0.0):
    """What Kalman's filter and smoother give, from the joint normal: the log-likelihood, and log N's means and SDs."""
    size = len(logs)
    mean, drive = np.full(size, a / (1 - c)), np.broadcast_to(drive, size)
    for t in range(1, size):
        mean[t] = a + c * mean[t - 1] + drive[t - 1]
    cov = sigma**2 / (1 - c**2) * c ** abs(np.subtract.outer(range(size), range(size)))
    seen = ~np.isnan(logs)
    of_counts = cov[np.ix_(seen, seen)] + tau**2 * np.eye(seen.sum())
    gain = cov[:, seen] @ np.linalg.inv(of_counts)
    smoothed = mean + gain @ (logs - mean)[seen], np.sqrt(np.diag(cov - gain @ cov[seen]))
    return stats.multivariate_normal.logpdf(logs[seen], mean[seen], of_counts), *smoothed


def immigration_and_death(counts, error, start, survival, arrivals, most=80):
    """A sum over every hidden number. `error(count, N)` is a probability, and the counts begin at time 1."""
    N = np.arange(most)
    step = stats.binom.pmf(N, N[:, None], survival) @ stats.poisson.pmf(N - N[:, None], arrivals)
    chances = 1.0 * (start == N)
    for count in counts:
        chances = chances @ step * (1 if np.isnan(count) else error(count, N))
    return np.log(chances.sum())
