"""Choosing batches of a Markov chain's draws that are long enough for their means to be nearly independent."""

import numpy as np

_MIN_BATCHES = 6
_FALSE_ALARM_RATE = 1e-3  # of one test for autocorrelation. A false alarm only makes the errors less precise
_LENGTH_FACTOR = 4  # autocorrelation shows best in batches of about its own length, which are too short to contain it


def autocorrelation_length(values: np.ndarray) -> int:
    """Return about how many neighbouring draws are worth one independent draw. It is 1 if no autocorrelation shows.

    The means of batches of several lengths are tested for more scatter than independent draws would give. Unlike the
    correlation at a lag of 1, that also finds chains whose rows are interleaved.
    """
    import pandas as pd
    from scipy.special import chdtri

    ranks = pd.Series(values if values.dtype.kind in "fiub" else pd.factorize(values)[0]).rank(na_option="top")
    if not ranks.std() > 0:
        return 1
    scores = ((ranks - ranks.mean()) / ranks.std()).to_numpy()
    evidence = {}
    length = 2
    while (batches := len(scores) // length) >= _MIN_BATCHES:
        means = scores[: batches * length].reshape(batches, length).mean(1)
        evidence[length] = length * batches * means.var() / chdtri(batches - 1, _FALSE_ALARM_RATE)
        length *= 2
    return max(evidence, key=evidence.__getitem__) if max(evidence.values(), default=0) > 1 else 1


def batch_length(correlated: int, draws: int) -> int:
    """Return how many of a chain's `draws` a batch needs, to contain an autocorrelation length of `correlated`."""
    return min(_LENGTH_FACTOR * correlated, draws // _MIN_BATCHES) if correlated > 1 else 1
