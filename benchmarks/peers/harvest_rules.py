"""The best harvest rule in each cell, by SciPy's differential evolution over a Numba simulator, a cell to a thread."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from scipy.optimize import differential_evolution


@njit(fastmath=True, error_model="numpy", nogil=True)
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


def best_rules(cells, bounds, replicates, steps, generations):
    """Return the best (trigger, rate) for each (r, sigma). A cell's shocks are drawn once, and serve for every rule."""

    def search(number):
        r, sigma = cells[number]
        rng = np.random.default_rng(number)
        shocks = sigma * rng.standard_normal((steps, replicates))
        return differential_evolution(_loss, bounds, (r, shocks), maxiter=generations, tol=0, polish=False, rng=rng).x

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return np.array(list(pool.map(search, range(len(cells)))))
