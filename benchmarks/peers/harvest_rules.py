"""The best harvest rule in each cell, by SciPy's differential evolution over a Numba simulator, on every core."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from numba import njit
from scipy.optimize import differential_evolution


@njit(fastmath=True, error_model="numpy")
def _loss(rule, r, shocks):
    """Minus the mean utility of a rule, on shocks with the axes (step, replicate)."""
    trigger, rate = rule
    stock = np.full(shocks.shape[1], 100.0)
    total = 0.0
    for step in range(len(shocks)):
        for run in range(len(stock)):
            catch = rate * max(stock[run] - trigger, 0.0)
            left = stock[run] - catch
            stock[run] = left * np.exp(r * (1 - left / 100) + shocks[step, run])
            total += np.sqrt(catch)
    return -total / len(stock)


def _best_rule(number, cell, bounds, replicates, steps, generations):
    """Search one cell. Its shocks are drawn once, and serve for every rule."""
    r, sigma = cell
    rng = np.random.default_rng(number)
    shocks = sigma * rng.standard_normal((steps, replicates))
    return differential_evolution(_loss, bounds, (r, shocks), maxiter=generations, tol=0, polish=False, rng=rng).x


@functools.cache
def _pool():
    """Return a process for each core, which stays for later calls. Threads would wait for each other's Python."""
    return ProcessPoolExecutor(len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn"))


def best_rules(cells, bounds, replicates, steps, generations):
    """Return the best (trigger, rate) for each (r, sigma)."""
    search = functools.partial(_best_rule, bounds=bounds, replicates=replicates, steps=steps, generations=generations)
    return np.array(list(_pool().map(search, range(len(cells)), cells, chunksize=4)))
