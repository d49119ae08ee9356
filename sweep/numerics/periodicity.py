"""Detecting the period with which a trajectory repeats."""

import numpy as np


def shortest_period(values: np.ndarray, peaks: np.ndarray, tolerance: float) -> np.ndarray:
    """For each run, the shortest lag at which every output repeats within a relative `tolerance`; 0 if there is none.

    `values` has the axes (run, time, output), and lags up to half its length are tried. `peaks`, with the axes (run,
    output), is each output's greatest magnitude over the whole run. An output that never repeats is ignored if it has
    fallen to `tolerance` squared times its peak, or is NaN throughout.
    """
    magnitude = np.abs(values).max(1)
    atol = tolerance * magnitude[:, None]
    lags = np.arange(1, values.shape[1] // 2 + 1)
    repeats = np.stack([(np.abs(values[:, lag:] - values[:, :-lag]) <= atol).all(1) for lag in lags])
    # An output that is dying out never repeats, so it is ignored. So is one that is NaN throughout.
    has_died_out = (magnitude <= tolerance**2 * peaks) & ~repeats.any(0)
    all_repeat = (repeats | has_died_out | np.isnan(values).all(1)).all(-1)
    return np.where(all_repeat.any(0), lags[all_repeat.argmax(0)], 0).astype(np.float32)
