"""Sampling designs in the unit cube, and their scaling to the ranges of parameters."""

import numpy as np

from sweep.kernels.errors import require


def sample_unit_cube(method: str, n: int, dimensions: int, seed: int) -> np.ndarray:
    """Draw points in the unit cube, with the axes (point, dimension), by "random", "lhs", "sobol" or "saltelli".

    There are `n` points, or `n * (dimensions + 2)` for "saltelli". For that and "sobol", `n` should be a power of 2.
    """
    if method == "random":
        return np.random.default_rng(seed).random((n, dimensions))
    if method == "saltelli":
        problem = {"num_vars": dimensions, "names": list(range(dimensions)), "bounds": [[0, 1]] * dimensions}
        sampler = require("SALib.sample.sobol", "sensitivity")
        return sampler.sample(problem, n, calc_second_order=False, seed=np.random.default_rng(seed))
    from scipy.stats import qmc

    design = qmc.LatinHypercube if method == "lhs" else qmc.Sobol
    return design(dimensions, rng=seed).random(n)


def scale_to_range(unit: np.ndarray, scale: str, low: float, high: float) -> np.ndarray:
    """Map values between 0 and 1 to a range with both ends included, on a "linear", "log" or "integer" scale."""
    if scale == "integer":
        return np.minimum(np.floor(low + unit * (high - low + 1)), high)
    if scale == "log":
        return np.clip(low * (high / low) ** unit, low, high)
    return np.clip(low + unit * (high - low), low, high)
