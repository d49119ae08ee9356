"""Stochastic differential equations by Euler–Maruyama in Numba, in float32, with a `Generator` for each thread."""

import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

f32 = np.float32
compiled = numba.njit(nogil=True, fastmath=True)


@compiled
def _logistic(rng, runs, substeps, h, sigma):
    out = np.empty(runs, f32)
    sd = f32(sigma * math.sqrt(h))
    for run in range(runs):
        n = f32(0.5)
        for _ in range(substeps):
            n += n * ((f32(1) - n) * h + sd * rng.standard_normal(dtype=f32))
        out[run] = n
    return out


@compiled
def _patches(rng, runs, substeps, h, sigma):
    out = np.empty(runs, f32)
    sd = f32(sigma * math.sqrt(h))
    n = np.empty(10, f32)
    for run in range(runs):
        n[:] = 0.5
        for _ in range(substeps):
            mean = n.sum() * f32(0.1)
            for i in range(10):
                drift = n[i] * (f32(1) - n[i]) + f32(0.1) * (mean - n[i])
                n[i] += drift * h + sd * n[i] * rng.standard_normal(dtype=f32)
        out[run] = n[0]
    return out


@compiled
def _passage(rng, runs, substeps, h, sigma):
    """The time at which Brownian motion with drift falls from 1 to 0, with the bridge's test between steps."""
    out = np.full(runs, substeps * h, f32)
    sd = f32(sigma * math.sqrt(h))
    for run in range(runs):
        x = f32(1)
        for step in range(substeps):
            after = x - f32(0.05) * h + sd * rng.standard_normal(dtype=f32)
            exponent = f32(2) * x * after / (sd * sd)
            if after < 0 or (exponent < 17 and rng.random(dtype=f32) < math.exp(-exponent)):
                out[run] = (step + 0.5) * h
                break
            x = after
    return out


def simulate(name, runs, substeps, h, sigma):
    function = {"logistic": _logistic, "patches": _patches, "passage": _passage}[name]
    threads = numba.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        generators = np.random.default_rng(0).spawn(threads)
        parts = pool.map(lambda rng: function(rng, runs // threads, substeps, f32(h), f32(sigma)), generators)
        return np.concatenate(list(parts))
