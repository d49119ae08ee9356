"""Gillespie's direct method in Numba, written out for each model: fastmath, and no allocation in the loop.

Each function fills one run's x at the times 0, 1, 2 and so on. It draws from a NumPy Generator if it is given one, and
otherwise from Numba's own, which is slower but is the only kind that `prange` can share.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit, parallel_chunksize, prange

from sweep.resources import cores

from ..transitions import MOVES
from .with_numba import f32, fast, parallel


@fast
def _draws(generator):
    if generator is None:
        return np.random.standard_exponential(), np.random.random()
    return generator.standard_exponential(), generator.random()


@fast
def sir(K, out, generator):
    x, y, time, recorded = K - 1, 1.0, 0.0, 0
    while y > 0:
        wait, mark = _draws(generator)
        infection = 1.5 / K * x * y
        total = infection + 0.5 * y
        time += wait / total
        while recorded <= time:
            out[recorded] = x
            recorded += 1
            if recorded == len(out):
                return
        infects = mark * total < infection
        x -= infects
        y += 2 * infects - 1
    out[recorded:] = x


@fast
def lotka_volterra(K, out, generator):
    x, y, time, recorded = K, K // 2, 0.0, 0
    while x + y > 0:
        wait, mark = _draws(generator)
        predation = x * y / K
        total = x + predation + y
        time += wait / total
        while recorded <= time:
            out[recorded] = x
            recorded += 1
            if recorded == len(out):
                return
        is_born, dies = mark * total < x, mark * total >= x + predation
        x += 2 * is_born + dies - 1
        y += 1 - is_born - 2 * dies
    out[recorded:] = x


@fast
def birth_death(K, out, generator):
    x, time, recorded = K, 0.0, 0
    while x > 0:
        wait, mark = _draws(generator)
        total = 3 * x + x * x / K
        time += wait / total
        while recorded <= time:
            out[recorded] = x
            recorded += 1
            if recorded == len(out):
                return
        x += 1 if mark * total < 2 * x else -1
    out[recorded:] = x


@fast
def moves(K, out, generator):
    """The model of 20 patches. Every rate is recomputed at each transition, as the model is written."""
    n, rates, time, recorded = np.full(20, K, f32), np.empty(440, f32), 0.0, 0
    while True:
        wait, mark = _draws(generator)
        for i in range(20):
            rates[i] = 2 * n[i]
            rates[20 + i] = n[i] + n[i] * n[i] / f32(K)
        for i in range(20):
            for j in range(20):
                rates[40 + 20 * i + j] = n[i] * MOVES[i, j]
        total = f32(0)
        for k in range(440):
            total += rates[k]
        time += wait / total
        while recorded <= time:
            out[recorded] = n.sum()
            recorded += 1
            if recorded == len(out):
                return
        mark, k = mark * total, 0
        while k < 438 and mark >= rates[k]:
            mark -= rates[k]
            k += 1
        if k < 20:
            n[k] += 1
        elif k < 40:
            n[k - 20] -= 1
        elif rates[k] > 0:
            n[(k - 40) // 20] -= 1
            n[(k - 40) % 20] += 1


@parallel
def _runs(one_run, sizes, out):
    replicates = out.shape[1]
    for run in prange(len(sizes) * replicates):
        one_run(sizes[run // replicates], out[run // replicates, run % replicates], None)


def with_prange(name, sizes, replicates, steps):
    out = np.empty((len(sizes), replicates, steps + 1), f32)
    with parallel_chunksize(16):  # or one core would get all the large cells
        _runs(globals()[name], sizes, out)
    return out


@njit(nogil=True)
def _cell(one_run, K, out, generator):
    for run in out:
        one_run(K, run, generator)


def with_generators(name, sizes, replicates, steps):
    out = np.empty((len(sizes), replicates, steps + 1), f32)

    def one_cell(cell):
        _cell(globals()[name], sizes[cell], out[cell], np.random.default_rng(cell))

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(one_cell, reversed(range(len(sizes)))))
    return out
