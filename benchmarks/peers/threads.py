"""The quickest way to draw in Numba: threads that each have a NumPy Generator, in place of `prange` and `np.random`."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import numpy as np
from numba import njit

_SHARES = 256  # chunks of the work, so that threads end together though some runs are longer


def with_generators(function):
    """Compile `function(rng, rows, ...)`, which gives a result for each row, to run on every core.

    The function that is returned takes no `rng`.
    """
    compiled = njit(fastmath=True, error_model="numpy", nogil=True)(function)

    @wraps(function)
    def in_threads(rows, *arguments):
        shares = np.array_split(rows, min(_SHARES, len(rows)))
        generators = np.random.default_rng(0).spawn(len(shares))
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            return np.concatenate(list(pool.map(lambda rng, own: compiled(rng, own, *arguments), generators, shares)))

    return in_threads
