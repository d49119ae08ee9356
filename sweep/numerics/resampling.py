"""Drawing from a weighted sample."""

import numpy as np


def systematic_resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` draws by systematic resampling, in a random order. `weights` must add up to 1."""
    evenly_spaced = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), evenly_spaced), len(weights) - 1))
