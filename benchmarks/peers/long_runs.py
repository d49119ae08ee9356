"""A few long runs in Numba, in float32. Each function gives the last value of x for each of its parameters."""

import math

import numpy as np
from numba import prange

from .with_numba import f32, parallel


@parallel
def logistic(rs, steps):
    out = np.empty(len(rs), f32)
    for run in prange(len(rs)):
        x = f32(0.3)
        for _ in range(steps):
            x = rs[run] * x * (f32(1) - x)
        out[run] = x
    return out


@parallel
def ricker(rs, steps):
    out = np.empty(len(rs), f32)
    for run in prange(len(rs)):
        x = f32(0.3)
        for _ in range(steps):
            x *= math.exp(rs[run] * (f32(1) - x) + f32(1e-3 * np.random.standard_normal()))
        out[run] = x
    return out
