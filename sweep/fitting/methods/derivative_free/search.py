"""The global maximum of a noisy log-likelihood."""

import numpy as np

from sweep.kernels.errors import SweepError

from .evaluator import Evaluator
from .response_surface import CloudOptimiser, maximise


def search_rng(seed: int) -> np.random.Generator:
    """The generator for all of a derivative-free fit's own draws, from its starts to its forecasts."""
    return np.random.default_rng([seed, 4])


def find_maximum(evaluator: Evaluator, starts: int, rng: np.random.Generator) -> CloudOptimiser:
    """Maximise from the user's start and others scattered about it. Returns the optimiser that ended highest.

    Raises an error if the search finds no likelihood above 0.
    """
    vector = evaluator.vector
    is_bounded = evaluator.bounds.is_bounded
    centres = rng.normal(0, np.where(is_bounded, 0.7, 0.5), (starts, vector.size))
    centres[0] = 0
    site_indices = vector.sites.indices if vector.sites else None
    optimisers = [
        CloudOptimiser(centre, 0.2 * np.eye(vector.size), is_bounded, site_indices=site_indices) for centre in centres
    ]
    with evaluator.stage("Searching"):
        best = maximise(optimisers, evaluator.log_target, rng)
    if best.value == -np.inf:
        explanation = evaluator.noise.explain_zero(evaluator.average(evaluator.bounds.start).repeats)
        raise SweepError(f"The likelihood is 0 at and around the starting values in `free`. {explanation}")
    return best
