"""A noisy Ricker map in Numba, which adds up its runs as it goes."""

import numpy as np

from .threads import with_generators


@with_generators
def _sums(rng, rates, replicates, steps):
    sums = np.zeros((len(rates), steps + 1, 2))
    for cell, r in enumerate(rates):
        for _ in range(replicates):
            n = np.float32(50)
            for t in range(steps + 1):
                if t:
                    noise = np.float32(0.1) * np.float32(rng.standard_normal())
                    n *= np.exp(r * (np.float32(1) - n * np.float32(0.01)) + noise)
                sums[cell, t, 0] += n
                sums[cell, t, 1] += np.float64(n) * n
    return sums


def ricker(rates, replicates, steps):
    """Sum the runs at every step, and return each cell's mean at the last step and its standard error."""
    mean, mean_square = _sums(np.float32(rates), replicates, steps)[:, -1].T / replicates
    return mean, np.sqrt((mean_square - mean**2) / (replicates - 1))
